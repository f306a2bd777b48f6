import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import mslt
from mslt.core import parallel
from mslt.stats.resampling import Clusters

from support import frame, noted, pick, years

AJ = "aalen-johansen"
HEADER = "id,age_start,age_end,from,to\n"
FOUR = """
    id,age_start,age_end,from,to
    1,60,62,H,U
    1,62,66,U,dead
    2,60,65,H,dead
    3,61,68,H,
    4,63,70,U,
    """


def spells(*rows):
    return frame(HEADER + "\n".join(rows))


@pytest.fixture(scope="module")
def simulated():
    data = mslt.datasets.load("spells")
    return data[data["id"] <= 600]


def test_events_exposure_and_timing_by_hand():
    # H lives 2 + 5 + 4 years in 60-65 and 3 in 65-70; U lives 3 + 2, then 1 + 5. The death at
    # exactly 65 belongs to the first interval, 5 years into it.
    table = mslt.from_spells(frame(FOUR), ages="60:65", width=5, close="stop")
    events = table.details["events"].set_index(["age", "from", "to"])
    assert events[["events", "exposure"]].T.to_dict("list") == {
        (60, "H", "U"): [1, 11],
        (60, "H", "dead"): [1, 11],
        (60, "U", "dead"): [0, 5],
        (65, "H", "U"): [0, 3],
        (65, "H", "dead"): [0, 3],
        (65, "U", "dead"): [1, 6],
    }
    timing = table.details["timing"].set_index(["age", "from", "to"])["time_in_origin"].dropna()
    assert timing.to_dict() == {(60, "H", "U"): 2, (60, "H", "dead"): 5, (65, "U", "dead"): 1}
    stays = np.exp(-10 / 11)
    assert years(table, "H", "H") == pytest.approx((1 - stays) * 11 / 2 + 5 * stays)
    assert years(table, "U", "U") == pytest.approx(5 + 6 * (1 - np.exp(-5 / 6)))
    assert years(table) == pytest.approx((11 * years(table, "H") + 5 * years(table, "U")) / 16)


def test_aalen_johansen_by_hand():
    # At 62 one of 3 leaves H for U; at 65 one of 2 in H dies; at 66 one of 2 in U dies. So H holds
    # 1, 2/3, 1/3 for 2, 3, 3 years, and U holds 1/3 for 4 years and then 1/6 for 2.
    table = mslt.from_spells(frame(FOUR), method=AJ, ages="60:67")
    assert years(table, state="H") == pytest.approx(5)
    assert years(table, state="U") == pytest.approx(5 / 3)
    assert years(table, state="H", until=63.5) == pytest.approx(2 + 1.5 * 2 / 3)
    assert years(table, "H", "H", at=62) == pytest.approx(3 + 3 / 2)
    assert list(table.to_frame()["age"].unique()) == list(range(60, 68))


def test_aalen_johansen_without_censoring_is_the_mean_time_in_state():
    data = spells("1,0,1,H,U", "1,1,2.5,U,H", "1,2.5,7,H,dead", "2,0,3,H,U", "2,3,4,U,dead")
    table = mslt.from_spells(data, method=AJ)
    assert years(table, state="H") == pytest.approx((1 + 4.5 + 3) / 2)
    assert years(table, state="U") == pytest.approx((1.5 + 1) / 2)


def literal_aalen_johansen(data, weights, first, end):
    states = ["disabled", "healthy", "dead"]
    origin = data["from"].map(states.index).to_numpy()
    to = data["to"].map(lambda name: states.index(name) if name else -1).to_numpy()
    start, stop = data["age_start"].to_numpy(), data["age_end"].to_numpy()
    shares = np.bincount(origin, weights * (start <= first) * (stop > first), 3)
    shares, lived, now = shares / shares.sum(), np.zeros(3), first
    for age in [*np.unique(stop[(stop > first) & (stop < end)]), end]:
        lived += shares * (age - now)
        at_risk = np.bincount(origin, weights * (start < age) * (stop >= age), 3)
        step = np.eye(3)
        for row in np.flatnonzero((stop == age) & (to >= 0) & (weights > 0)):
            step[origin[row], [origin[row], to[row]]] += (
                np.array([-1, 1]) * weights[row] / at_risk[origin[row]]
            )
        shares, now = shares @ step, age
    return lived[:2]


def literal_rates(data, weights, first, end):
    states = ["disabled", "healthy", "dead"]
    shares, lived = None, np.zeros(2)
    for low in range(first, end, 5):
        time = (data["age_end"].clip(low, low + 5) - data["age_start"].clip(low, low + 5)) * weights
        ends = ((data["age_end"] > low) & (data["age_end"] <= low + 5)) * weights
        exposure = np.array([time[data["from"] == state].sum() for state in states[:2]])
        events = [
            [ends[(data["from"] == a) & (data["to"] == b)].sum() for b in states]
            for a in states[:2]
        ]
        rates = events / exposure[:, None]
        q = rates[:, :2] - np.diag(rates.sum(axis=1))
        shares = exposure / exposure.sum() if shares is None else shares
        lived += shares @ np.linalg.solve(q, expm(5 * q) - np.eye(2))
        shares = shares @ expm(5 * q)
    return lived


@pytest.mark.parametrize(
    ("method", "literal"), [(AJ, literal_aalen_johansen), ("exponential", literal_rates)]
)
def test_weighted_estimate_and_replicates_match_a_literal_computation(simulated, method, literal):
    data = simulated.assign(w=1.0 + simulated["id"] % 3)
    table = mslt.from_spells(
        data, method=method, ages="75:85", width=5, close="stop", weight="w", draws=4, seed=3
    )
    found = table.expectancy().query("start == 'all' and state != 'total'")
    weights, person = data["w"].to_numpy(), data["id"].to_numpy() - 1
    assert found["years"].to_numpy() == pytest.approx(literal(data, weights, 75, 90), abs=1e-10)
    drawn = Clusters(person, np.zeros(600, dtype=int)).resample(parallel.generator(3, 0), 4)
    replicates = [literal(data, weights * each[person], 75, 90) for each in drawn]
    assert found["se"].to_numpy() == pytest.approx(np.std(replicates, axis=0, ddof=1), abs=1e-10)


@pytest.mark.parametrize("options", [{}, {"method": AJ}, {"max_duration": 5, "sparse": "nearest"}])
def test_row_order_and_jobs_change_nothing(simulated, options):
    settings = {"ages": "75:85", "width": 5, "by": "sex", "draws": 120, "seed": 1, **options}
    first = mslt.from_spells(simulated, jobs=1, **settings).contrast("sex=female", "sex=male")
    shuffled = simulated.sample(frac=1, random_state=1)
    second = mslt.from_spells(shuffled, jobs=2, **settings).contrast("sex=female", "sex=male")
    pd.testing.assert_frame_equal(first, second)
    assert (first["se"] > 0).all()


def test_copies_of_a_person_in_one_cluster_add_no_precision(simulated):
    data = simulated.assign(home=simulated["id"])
    twice = pd.concat([data, data.assign(id=data["id"] + 1000)])
    settings = {"ages": "70:85", "width": 5, "draws": 50, "seed": 1, "cluster": "home"}
    once, doubled = (mslt.from_spells(each, **settings).expectancy() for each in (data, twice))
    pd.testing.assert_frame_equal(once, doubled)


def test_details_feed_the_other_commands(simulated):
    settings = {"ages": "70:90", "width": 5, "by": "sex"}
    table = mslt.from_spells(simulated, **settings)
    again = mslt.from_rates(table.details["events"], by="sex")
    pd.testing.assert_frame_equal(table.expectancy(at="all"), again.expectancy(at="all"))
    steps = mslt.from_probabilities(table.details["timing"], by="sex")
    assert noted(steps.notes, "time_in_origin")
    closed = {"name": "transitions", "at": [70, 85]}
    pd.testing.assert_frame_equal(table.measure(**closed), steps.measure(**closed))
    by_duration = mslt.from_spells(simulated, max_duration=5, sparse="nearest", **settings)
    again = mslt.from_durations(by_duration.details["events"], by="sex", sparse="nearest-duration")
    pd.testing.assert_frame_equal(by_duration.expectancy(), again.expectancy())


def test_aalen_johansen_groups_match_their_own_tables_and_decompose(simulated):
    settings = {"method": AJ, "ages": "75:85", "width": 5}
    table = mslt.from_spells(simulated, by="sex", **settings)
    alone = [years(mslt.from_spells(own, **settings)) for _, own in simulated.groupby("sex")]
    parts = table.decompose("sex=female", "sex=male").query("start == 'all' and state == 'total'")
    assert parts["years"].sum() == pytest.approx(alone[0] - alone[1], abs=1e-10)


def test_timing_reproduces_the_mean_age_at_death():
    data = spells("1,0,0.1,A,dead", "2,0,0.3,A,dead", "3,0,1.9,A,dead", "4,0,2.25,A,dead")
    timing = mslt.from_spells(data, method=AJ).details["timing"]
    assert timing["time_in_origin"].tolist() == pytest.approx([0.2, 0.9, 0.25])
    assert timing["probability"].tolist() == pytest.approx([0.5, 0.5, 1])
    assert years(mslt.from_probabilities(timing, close="stop")) == pytest.approx(4.55 / 4)


def by_duration(data, **options):
    table = mslt.from_spells(data, ages="60:62", close="stop", max_duration=1, **options)
    cells = table.details["events"].query("exposure > 0 and to == 'dead'").fillna({"duration": -1})
    return {(r["from"], r["age"], r["duration"]): r["exposure"] for _, r in cells.iterrows()}


def test_durations_by_hand():
    # The stay in U begins at 60.25, goes on through a split row, and passes one year at 61.25.
    data = spells("1,60,60.25,H,U", "1,60.25,60.75,U,", "1,60.75,62.5,U,dead", "2,60,61.5,H,dead")
    in_u = {("U", 60, 0): 0.75, ("U", 61, 0): 0.25, ("U", 61, 1): 0.75, ("U", 62, 1): 0.5}
    assert by_duration(data) == {("H", 60, 0): 1.25, ("H", 61, 1): 0.5, **in_u}
    assert by_duration(data, first_spell="unknown", radix="H") == {("H", 61, 1): 0.5, **in_u}
    assert by_duration(data, duration_in="U") == {("H", 60, -1): 1.25, ("H", 61, -1): 0.5, **in_u}
    known = data.assign(duration=[0.9, None, None, 7])
    expected = {("H", 60, 0): 0.1, ("H", 60, 1): 1.15, ("H", 61, 1): 0.5, **in_u}
    assert by_duration(known) == pytest.approx(expected)
    assert noted(mslt.from_spells(data, max_duration=1).notes, "Warning", "2 stays", "duration 0")
    with pytest.raises(mslt.MsltError, match="length of each spell"):
        by_duration(data.assign(duration=data["age_end"] - data["age_start"]))


def test_a_duration_table_recovers_a_simulated_truth():
    # Death rates of 0.5 in the first 2 years of illness and 0.1 after leave
    # (1 - 1/e) / 0.5 + (1/e) / 0.1 = 4.943 years ill, at whatever age it begins.
    random, n = np.random.default_rng(1), 20_000
    onset, early = random.exponential(4, n), random.exponential(2, n)
    ill = np.where(early < 2, early, 2 + random.exponential(10, n))
    data = pd.DataFrame(
        {
            "id": np.tile(np.arange(n), 2),
            "age_start": np.append(np.zeros(n), onset),
            "age_end": np.append(onset, onset + ill),
            "from": np.repeat(["well", "ill"], n),
            "to": np.repeat(["ill", "dead"], n),
        }
    )
    table = mslt.from_spells(
        data, ages="0:20", width=0.5, max_duration=2, duration_in="ill", radix="well", close="stop"
    )
    for state, lived in (
        ("well", onset.clip(max=20.5)),
        ("ill", (onset + ill).clip(max=20.5) - onset.clip(max=20.5)),
    ):
        assert years(table, state=state) == pytest.approx(lived.mean(), abs=0.03)
    fresh = table.measure("duration-expectancy", at=4, until=6)
    short, long = (pick(fresh, start="ill", duration=d, state="ill")["years"] for d in (0, 2))
    assert long == pytest.approx((1 - np.exp(-0.2)) / 0.1, abs=0.03)
    assert short == pytest.approx((1 - np.exp(-1)) / 0.5, abs=0.05)


EMPTY = ("1,60,61,A,dead", "2,60,62,A,", "3,65,67,A,dead")


@pytest.mark.parametrize("method", ["exponential", AJ])
def test_an_empty_risk_set_is_never_a_silent_zero(method):
    settings = {"method": method, "ages": "60:66", "close": "stop"}
    table = mslt.from_spells(spells(*EMPTY), **settings)
    with pytest.raises(mslt.MsltError, match=r"at age 62 has nobody|from age 62 to 65"):
        table.expectancy()
    with pytest.raises(mslt.MsltError, match="at risk"):
        table.expectancy(until=62.1)
    alive = 0.5 if method == AJ else np.exp(-0.5)
    by_62 = years(table, until=62)
    assert by_62 == pytest.approx((1 if method == AJ else 2 * (1 - alive)) + alive)
    assert table.details["timing"]["probability"].isna().tolist() == [0, 0, 1, 1, 1, 0, 0]
    zero = mslt.from_spells(spells(*EMPTY), sparse="zero", **settings)
    assert years(zero, until=65) == pytest.approx(by_62 + 3 * alive)
    assert noted(zero.notes, "--sparse zero")


def test_sparse_nearest_borrows_the_younger_of_two():
    data = spells("1,60,60.5,A,dead", "2,64,64.25,A,dead")
    rates = mslt.from_spells(data, ages="60:64", sparse="nearest").measure("rates")["value"]
    assert rates.tolist() == pytest.approx([2, 2, 2, 4, 4])


def test_an_empty_state_that_nobody_is_in_only_loses_its_own_rows():
    found = mslt.from_spells(frame(FOUR), method=AJ, ages="60:67").expectancy()
    assert found.query("start == 'U' and state != 'H'").empty
    assert noted(found.attrs["notes"], "Left out 2 values")


def test_an_open_interval_without_deaths_is_refused():
    with pytest.raises(mslt.MsltError, match="infinite"):
        mslt.from_spells(frame(FOUR), ages="60:65", width=5).expectancy()


def test_default_ages_avoid_thin_ends(simulated):
    early = spells("9001,30,30.5,healthy,dead")
    for method in ("exponential", AJ):
        table = mslt.from_spells(pd.concat([simulated, early]), method=method, width=5)
        assert noted(table.notes, "starts at 70", "10 people")
        assert 12 < years(table) < 16
    forced = mslt.from_spells(pd.concat([simulated, early]), method=AJ, ages=30)
    assert noted(forced.notes, "Warning", "100%", "1 person")


def test_short_follow_up_is_called_restricted():
    table = mslt.from_spells(frame(FOUR), method=AJ)
    assert years(table) == pytest.approx(5 + 5 / 3)
    assert noted(table.notes, "stops at 68")
    assert noted(table.notes, "Warning", "50%", "restricted")


def test_thin_replicates_are_counted():
    table = mslt.from_spells(spells(*EMPTY), ages="60:65", width=5, draws=50, seed=1)
    assert noted(table.notes, "of 50 replicates", "full sample")
    assert np.isfinite(table.expectancy()["se"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exponential", AJ])
def test_intervals_cover_a_simulated_truth(method):
    # Illness and death at 0.1 and 0.05 from well, death at 0.2 when ill; censored at random.
    truth = 0.1 / 0.05 * ((1 - np.exp(-1.5)) / 0.15 - (1 - np.exp(-2)) / 0.2)
    random, n, covered = np.random.default_rng(2), 400, []
    for seed in range(300):
        first, lost = random.exponential(1 / 0.15, n), random.uniform(2, 25, n)
        falls_ill, second = random.random(n) < 2 / 3, first + random.exponential(5, n)
        to = np.where(first > lost, "", np.where(falls_ill, "ill", "dead"))
        well = {"age_start": 0, "age_end": np.minimum(first, lost), "from": "well", "to": to}
        end = np.where(second > lost, "", "dead")
        ill = {"age_start": first, "age_end": np.minimum(second, lost), "from": "ill", "to": end}
        data = pd.concat([pd.DataFrame(well), pd.DataFrame(ill)[to == "ill"]]).reset_index(
            names="id"
        )
        table = mslt.from_spells(
            data,
            method=method,
            ages="0:8",
            width=2,
            close="stop",
            radix="well",
            draws=400,
            seed=seed,
        )
        row = pick(table.expectancy(), start="all", state="ill")
        covered.append(row["lower"] < truth < row["upper"])
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 300))
