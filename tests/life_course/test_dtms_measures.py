"""Every measure in the references computed with the R package dtms, to 1e-8."""

import numpy as np
import pandas as pd
import pytest
from life_course.cases import values

import mslt

from support import pick, reference, shared

PROFILES = [
    ("dtms_simple_logit", "all"),
    ("dtms_simple_nonparametric", "all"),
    ("dtms_work_logit", "men"),
    ("dtms_work_logit", "women"),
    ("dtms_work_nonparametric_50_75", "all"),
]
TOLERANCE = 1e-8


class Case:
    def __init__(self, name, profile):
        found = reference(name)
        self.first, self.last = found["first_age"], found["last_age"]
        profile = found["profiles"][profile]
        self.results, self.mix = profile["results"], pd.Series(profile["start_distribution"])
        path = shared(profile["probabilities"])
        settings = {"radix": self.mix.to_dict(), "absorbing": found["dead_state"], "close": "die"}
        self.mid = mslt.from_probabilities(path, **settings)
        self.end = mslt.from_probabilities(path, timing="end", **settings)

    def each(self, quantity):
        found = [result for result in self.results if result["quantity"] == quantity]
        assert found
        return found

    def rows(self, result, ours, state=None):
        """Pair dtms's rows with ours, which is indexed by start."""
        for name, expected in result["values"].items():
            if name == "weighted_outside":
                weights = self.mix.drop(state)
                mean = sum(ours.loc[start] * share for start, share in weights.items())
                yield mean / weights.sum(), expected
            else:
                yield ours.loc["all" if name == "weighted" else name], expected


@pytest.fixture(scope="module", params=PROFILES, ids="-".join)
def case(request):
    return Case(*request.param)


def assert_close(ours, expected):
    np.testing.assert_allclose(ours, expected, rtol=0, atol=TOLERANCE)


def assert_distribution(ours, result, expected):
    """`ours` is indexed by years since the first age, and must have no chance elsewhere."""
    if result.get("conditional"):
        ours = ours / ours.sum()
    assert_close(*ours.align(pd.Series(expected, result["support"]), fill_value=0.0))


def by_years(case, frame, **labels):
    """dtms puts an event in the middle of its step; we name the step by its start."""
    frame = frame.assign(years=frame["later_age"] - case.first + 0.5)
    return values(frame, ["start", "years"], **labels)


def mean_and_sd(support, chances):
    mean = np.average(support, weights=chances)
    return mean, np.sqrt(np.average((np.array(support) - mean) ** 2, weights=chances))


def test_lifetime_risk(case):
    for result in case.each("lifetime_risk"):
        risk = case.mid.measure("risk", until=result.get("end_age"))
        ours = values(risk, "start", state=result["state"])
        for found, expected in case.rows(result, ours, result["state"]):
            assert_close(found, expected)


@pytest.mark.parametrize("quantity", ["time_in_state", "visits"])
def test_time_in_state(case, quantity):
    # dtms's visits count the steps begun in a state, which is its time with moves at the end.
    table = case.mid if quantity == "time_in_state" else case.end
    chances = table.measure("distribution-by-years")
    spread, summary = table.measure("sd"), table.measure("distribution", quantiles=0.5)
    for result in case.each(quantity):
        state = result["state"]
        ours = values(chances, ["start", "years_spent"], state=state)
        for found, expected in case.rows(result, ours, state):
            assert_distribution(found, result, expected)
        for start in [*case.mix.index, "all"]:
            expected = result["values"]["weighted" if start == "all" else start]
            sd = mean_and_sd(result["support"], expected)[1]
            assert_close(pick(spread, start=start, state=state)["value"], sd)
            median = result["support"][int(np.argmax(np.cumsum(expected) > 0.5))]
            found = values(summary, "statistic", start=start, state=state)
            assert_close(found[["none", "q50"]], [expected[0], median])


def test_first_entry(case):
    chances, summary = case.mid.measure("first-entry-by-age"), case.mid.measure("first-entry")
    for result in case.each("first_entry"):
        state = result["state"]
        ours = by_years(case, chances, state=state)
        # Our `all` leaves out those who start in the state; dtms has them enter at time 0.
        inside = pd.Series([case.mix[state]], [0.0])
        everyone = pd.concat([inside, ours["all"] * (1 - case.mix[state])])
        special = {"weighted": everyone, "weighted_outside": ours["all"], state: inside / inside}
        for name, expected in result["values"].items():
            assert_distribution(special[name] if name in special else ours[name], result, expected)
            if name not in ("weighted", state):
                start = "all" if name in special else name
                found = values(summary, "statistic", start=start, state=state)
                mean, sd = mean_and_sd(result["support"], expected)
                assert_close(found[["mean", "sd"]], [case.first + mean, sd])


def test_last_exit(case):
    for result in case.each("last_exit"):
        # dtms does not count the forced death after its last age as an exit.
        settings = {"until": case.last, "exit_to": result.get("to")}
        state = result["state"]
        ours = by_years(case, case.mid.measure("last-exit-by-age", **settings), state=state)
        for found, expected in case.rows(result, ours, state):
            never = pd.Series([0.0 if result["conditional"] else 1 - found.sum()], [0.0])
            assert_distribution(pd.concat([never, found]), result, expected)
        if result["conditional"]:
            summary = case.mid.measure("last-exit", **settings)
            found = values(summary, "statistic", start="all", state=state)
            mean, sd = mean_and_sd(result["support"], result["values"]["weighted"])
            assert_close(found[["mean", "sd"]], [case.first + mean, sd])
        if forced := result.get("weighted_mean_if_forced_death_were_an_exit_numpy"):
            found = pick(case.mid.measure("last-exit"), start="all", state=state, statistic="mean")
            assert_close(found["value"], case.first + forced)


def test_time_to_death(case):
    (result,) = case.each("time_to_absorption")
    ours = by_years(case, case.mid.measure("death-by-age"), state="total")
    for found, expected in case.rows(result, ours):
        assert_distribution(found, result, expected)
    found = values(case.mid.measure("death"), "statistic", start="all", state="total")
    mean, sd = mean_and_sd(result["support"], result["values"]["weighted"])
    assert_close(found, [1, case.first + mean, sd])


def test_survivorship(case):
    (result,) = case.each("survivorship")
    ours = values(case.mid.measure("survival"), ["start", "later_age"], state="total")
    for found, expected in case.rows(result, ours):
        assert_close([*found, 0.0], expected)


def test_rewards(case):
    (arrival,), (move,) = case.each("reward_on_arrival"), case.each("reward_per_move")
    # Paying at each age at which a state is occupied is paying for each step that ends in it.
    on_arrival = [(i, j, pay) for i in case.mix.index for j, pay in arrival["amounts"].items()]
    for result, rows in ((arrival, on_arrival), (move, [(move["from"], move["to"], 1)])):
        rewards = pd.DataFrame(rows, columns=["from", "to", "reward"])
        ours = values(case.mid.measure("reward", rewards=rewards), "start")
        for found, expected in case.rows(result, ours):
            assert_close(found, expected)
