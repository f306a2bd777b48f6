"""Uncertain states, shared coefficients and steps: by hand, and against a literal computation."""

import numpy as np
import pandas as pd
import pytest

import mslt

from support import noted, pick, years

BOTH = "healthy:ill,ill:healthy"
ORDER = ["healthy", "ill", "dead", "killed"]
SETS = {"either": ["healthy", "ill"], "unknown": ["healthy", "ill"], "gone": ["dead", "killed"]}


def panel(counts):
    """Make yearly visits from age 60, given how many people have each run of states."""
    runs = [run.split() for run, people in counts.items() for _ in range(people)]
    rows = [(who, 60 + k, state) for who, run in enumerate(runs) for k, state in enumerate(run)]
    return pd.DataFrame(rows, columns=["id", "age", "state"])


def fit(data, formula="1", **settings):
    return mslt.fit_hazards(data, formula, **{"draws": 0} | settings)


def rate(model, origin, target):
    row = pick(model.coefficients, **{"from": origin, "to": target, "term": "Intercept"})
    return np.exp(row["estimate"])


def test_a_known_misclassification_by_hand(statistic):
    # With p truly ill after a year, 0.1 (1 - p) + 0.8 p are recorded so. That is 31%, so p = 0.3.
    data = panel({"H H": 69, "H U": 31}).assign(sure=lambda rows: rows["age"] == 60)
    model = fit(data, misclassify="H:U=0.1,U:H=0.2", true_when="sure", absorbing="none")
    assert rate(model, "H", "U") == pytest.approx(-np.log(0.7))
    assert statistic(model) == pytest.approx(69 * np.log(0.69) + 31 * np.log(0.31))
    # The binomial error, over the slope 0.7 * 0.7 * rate of the recorded share in the log rate.
    error = np.sqrt(0.31 * 0.69 / 100) / (0.49 * -np.log(0.7))
    assert model.coefficients["se_unclustered"][0] == pytest.approx(error, rel=1e-5)
    assert noted(model.notes, "certain in 100 rows")


def test_an_estimated_misclassification_by_hand():
    # Nobody recovers, so of those certainly ill the 20% later recorded as healthy are errors. Then
    # the 24% of the healthy who are recorded as ill are 0.8 of the 30% who truly are.
    data = panel({"H H": 76, "H U": 24, "U H": 10, "U U": 40})
    data = data.assign(sure=data["age"] == 60)
    model = fit(data, moves="H:U", misclassify="U:H", true_when="sure", absorbing="none")
    assert rate(model, "H", "U") == pytest.approx(-np.log(0.7))
    wrong = pick(model.details["misclassification"], state="U", recorded="H")
    assert wrong["probability"] == pytest.approx(0.2)
    assert wrong["se"] == pytest.approx(np.sqrt(0.2 * 0.8 / 50), rel=1e-4)
    odds = 0.25 * np.exp(1.959964 * wrong["se"] / 0.16)
    assert wrong["upper"] == pytest.approx(odds / (1 + odds))


def test_the_first_state_and_the_starting_mix_are_true_ones_by_hand():
    # Death is as likely in either state and nobody moves, so only first records tell of the mix.
    data = panel({"H unknown": 60, "H dead": 9, "U unknown": 27, "U dead": 4})
    settings = {"misclassify": "H:U=0.1,U:H=0.2", "shared": "Intercept", "deaths": "interval"}
    model = fit(data, **settings)
    assert list(model.details["first-state"]["probability"]) == pytest.approx([0.7, 0.3])
    assert rate(model, "U", "dead") == pytest.approx(-np.log(0.87))
    table = model.life_table()
    assert years(table, "all", "U") == pytest.approx(0.3 / -np.log(0.87))
    assert noted(table.notes, "starting mix is of true states")
    fixed = fit(data, **settings, first_state={"H": 0.5, "U": 0.5})
    assert list(fixed.details["first-state"]["probability"]) == [0.5, 0.5]


def test_a_set_of_states_by_hand(statistic):
    # Half leave A, and those whose new state is known went to B three times as often as to C.
    data = panel({"A A": 20, "A B": 6, "A C": 2, "A BC": 12})
    model = fit(data, state_set="BC=B+C", absorbing="none")
    assert [rate(model, "A", "B"), rate(model, "A", "C")] == pytest.approx(
        np.log(2) * np.array([0.75, 0.25])
    )
    assert statistic(model) == pytest.approx(32 * np.log(0.5) + 6 * np.log(3 / 8) - 2 * np.log(8))
    assert noted(model.notes, "BC is read as one of B", "12 rows")


def test_a_death_of_unknown_cause_by_hand():
    # Eight dated deaths in 28 years, of which those with a known cause are 3 to 1.
    data = panel({"A A": 20, "A heart": 3, "A other": 1, "A dead": 4})
    model = fit(data, state_set={"dead": ["heart", "other"]}, absorbing="heart,other")
    found = [rate(model, "A", "heart"), rate(model, "A", "other")]
    assert found == pytest.approx([6 / 28, 2 / 28])


def test_a_shared_effect_by_hand(statistic):
    # Two causes with one ratio: it is that of all deaths, (12 / 20) / (4 / 20), with the variance
    # 1 / 12 + 1 / 4. The 6 and 10 deaths of each cause share out the reference's rate of 0.2.
    low = panel({"A A": 16, "A heart": 3, "A other": 1}).assign(x=0)
    high = panel({"A A": 8, "A heart": 3, "A other": 9}).assign(x=1)
    data = pd.concat([low, high.assign(id=high["id"] + 100)])
    model = fit(data, "x", shared="x", absorbing="heart,other")
    effects = model.coefficients.query("term == 'x'")
    assert list(effects["estimate"]) == pytest.approx([np.log(3)] * 2)
    assert list(effects["se_unclustered"]) == pytest.approx([np.sqrt(1 / 3)] * 2, rel=1e-5)
    assert set(effects["shared"]) == {"A:heart,A:other"}
    assert rate(model, "A", "heart") == pytest.approx(0.2 * 6 / 16)
    assert statistic(model, "parameters") == 3


@pytest.mark.parametrize("step", ["I(year >= 2000.5)", "I(year - 1995 >= 5.5)"])
def test_a_calendar_step_inside_an_interval_by_hand(step):
    # Before mid-2000 there are 1.5 + 0.25 + 1 years and one death; after it 2.5 + 0.75 and one.
    rows = [(1, 60, 1999, "A"), (1, 64, 2003, "A"), (2, 80, 2000.25, "A"), (2, 81, 2001.25, "dead")]
    rows += [(3, 70, 1998, "A"), (3, 71, 1999, "dead")]
    data = pd.DataFrame(rows, columns=["id", "age", "year", "state"])
    model = fit(data, step, year="year")
    for year, expected in ((2000, 2.75), (2001, 3.25)):
        assert years(model.life_table({"year": year}, radix="A")) == pytest.approx(expected)


def test_a_calendar_step_from_dates():
    # 2001 begins after 1 + 2 years with one death, and is followed by 2 + 3 with one.
    visits = [(1, 2000, "A"), (1, 2003, "A"), (2, 1997, "A"), (2, 1999, "dead")]
    visits += [(3, 2002, "A"), (3, 2005, "dead")]
    rows = [(who, f"193{who}-0{who}-15", f"{year}-01-01", state) for who, year, state in visits]
    data = pd.DataFrame(rows, columns=["id", "born", "seen", "state"])
    model = fit(data, "I(year >= 2001)", birth="born", date="seen")
    for year, expected in ((2000, 3), (2001, 5)):
        found = years(model.life_table({"year": year}, radix="A"))
        assert found == pytest.approx(expected, abs=2 / 365)


def literal(data, coefficients, dated=True, step=np.inf):
    """Return the log-likelihood by the forward algorithm, with Runge-Kutta steps across each gap.

    A term `late` is 1 from the calendar time `step`.
    """
    place = {name: k for k, name in enumerate(ORDER)}
    rows = [(place[i], place[j], term, b) for i, j, term, b in coefficients.to_numpy()]
    opens, is_first = data["id"].duplicated(keep="last").to_numpy(), ~data["id"].duplicated()
    before, after, firsts = data[opens], data[~is_first], data[is_first]
    low, high, x = before["age"].to_numpy(), after["age"].to_numpy(), before["x"].to_numpy()
    middle = np.clip(step - before["year"].to_numpy() + low, low, high)

    def generator(age, late):
        logs, allowed = np.zeros((len(age), 4, 4)), np.zeros((4, 4))
        for i, j, term, b in rows:
            value = {"Intercept": 1, "age": age, "x": x, "late": late}.get(term)
            if value is not None:
                logs[:, i, j], allowed[i, j] = logs[:, i, j] + b * value, 1
        q = np.exp(logs) * allowed
        return q - np.eye(4) * q.sum(axis=2, keepdims=True)

    p = np.tile(np.eye(4), (len(low), 1, 1))
    for late, (start, end) in enumerate([(low, middle), (middle, high)]):
        h = (end - start) / 16
        for k in range(16 if h.any() else 0):
            q = [generator(start + (k + f) * h, late) * h[:, None, None] for f in (0, 0.5, 1)]
            a = p @ q[0]
            b = (p + a / 2) @ q[1]
            c = (p + b / 2) @ q[1]
            p = p + (a + 2 * b + 2 * c + (p + c) @ q[2]) / 6
    if dated:
        p[:, :, 2:] = (p @ generator(high, high > middle))[:, :, 2:]

    odds, first = np.eye(4), np.tile([0, 0, -np.inf, -np.inf], (len(firsts), 1))
    for i, j, term, b in rows:
        odds[i, j] = np.exp(b) if term == "misclassification" else odds[i, j]
        if term.startswith("first state"):
            values = firsts.get(term.partition(": ")[2])
            first[:, j] += b if values is None else b * (values - values[~firsts["sure"]].mean())
    members = np.array([np.isin(ORDER, SETS.get(code, code)) for code in data["state"]]) * 1.0
    misread = members @ (odds / odds.sum(axis=1, keepdims=True)).T
    factors = np.where(data[["sure"]], members, misread)
    first = np.exp(first) / np.exp(first).sum(axis=1, keepdims=True)
    vectors = np.where(firsts[["sure"]], 1.0, first) * factors[is_first]
    person, visit = pd.factorize(before["id"])[0], before.groupby("id").cumcount().to_numpy()
    for gaps in (visit == k for k in range(visit.max() + 1)):
        moved = np.einsum("ni,nij->nj", vectors[person[gaps]], p[gaps])
        vectors[person[gaps]] = moved * factors[~is_first][gaps]
    return np.log(vectors.sum(axis=1)).sum()


@pytest.fixture(scope="module")
def recorded(sample, misread):
    """Errors, sets, unknown states, certain rows, two causes of death and a changing covariate."""
    data = misread(sample, 1)
    draws, is_dead = np.random.default_rng(2).random((3, len(data))), data["true"] == "dead"
    is_later, sure = data["id"].duplicated(), draws[0] < 0.15
    state = data["state"].mask(sure, data["true"])
    state = state.mask(~is_dead & is_later & (draws[1] < 0.2), "either")
    state = state.mask(~is_dead & is_later & (draws[1] < 0.1), "unknown")
    state = state.mask(is_dead & (draws[1] < 0.6), "killed").mask(
        is_dead & (draws[1] < 0.2), "gone"
    )
    return data.assign(
        state=state,
        sure=sure,
        x=np.where(draws[2] < 0.1, 1 - data["x"], data["x"]),
        year=data["age"] + 1915 + data["id"] % 7 * 1.37,
    )


def assert_is_the_literal_maximum(model, data, statistic, **settings):
    rows = model.coefficients[["from", "to", "term", "estimate"]].replace(
        r"I\(year.*", "late", regex=True
    )
    top = literal(data, rows, **settings)
    assert 2 * statistic(model) == pytest.approx(2 * top, abs=0.005)
    # One random direction that keeps shared coefficients equal: a small step either way.
    same = np.unique(rows["estimate"].round(9), return_inverse=True)[1]
    errors = model.coefficients["se_unclustered"].to_numpy()
    change = np.random.default_rng(0).normal(size=len(rows))[same] * errors / 1000
    up, down = (
        literal(data, rows.assign(estimate=rows["estimate"] + sign * change), **settings) - top
        for sign in (1, -1)
    )
    assert max(up, down) < 0
    # The summit along that line is within a thousandth of a standard error.
    assert abs(up - down) / 2 / np.sqrt(-up - down) < 1e-3


UNCERTAIN = {
    "misclassify": BOTH,
    "true_when": "sure",
    "state_set": "either=healthy+ill,gone=dead+killed",
    "absorbing": "dead,killed",
}


@pytest.mark.parametrize("deaths", ["dated", "interval"])
def test_everything_at_once_is_the_maximum_of_a_literal_likelihood(recorded, statistic, deaths):
    model = fit(
        recorded,
        "age + x + I(year >= 2001.3)",
        year="year",
        shared=["I(year >= 2001.3)", "x=healthy:dead,ill:dead", "age=healthy:killed,ill:killed"],
        deaths=deaths,
        **UNCERTAIN,
    )
    assert statistic(model, "parameters") == 6 + 5 + 5 + 1 + 3
    assert_is_the_literal_maximum(model, recorded, statistic, dated=deaths == "dated", step=2001.3)


def test_a_formula_for_the_first_state_is_the_maximum_of_a_literal_likelihood(recorded, statistic):
    model = fit(recorded, "x", first_formula="age + x", **UNCERTAIN)
    terms = ["first state", "first state: age", "first state: x"]
    assert list(model.coefficients["term"][-3:]) == terms
    assert_is_the_literal_maximum(model, recorded, statistic)
    assert set(model.details["hazard-ratios"]["term"]) == {"x"}


def test_a_formula_for_first_states_that_are_certain_by_hand():
    # Three states, with odds against A of 1/2 and 1/4 where x is 0, and of 2 and 3 where it is 1.
    low = panel({"A A": 6, "A dead": 2, "B B": 3, "B dead": 1, "C C": 1, "C dead": 1}).assign(x=0)
    high = panel({"A A": 2, "B B": 4, "C C": 6}).assign(x=1)
    data = pd.concat([low, high.assign(id=high["id"] + 100)])
    model = fit(data, misclassify="A:B=0", first_formula="x")
    effects = model.coefficients.query("term == 'first state: x'")
    assert list(effects["to"]) == ["B", "C"]
    assert list(effects["estimate"]) == pytest.approx(np.log([4, 12]))
    variances = 1 / 8 + 1 / 2 + np.array([1 / 4 + 1 / 4, 1 / 2 + 1 / 6])
    for column in ("se", "se_unclustered"):
        assert list(effects[column]) == pytest.approx(np.sqrt(variances), rel=1e-5)


def test_age_within_long_intervals_is_exact_to_0_005(simulate, statistic):
    data = simulate(1500, 2, gaps=(1.0, 6.0), waves=2).assign(sure=True, year=0.0)
    assert_is_the_literal_maximum(fit(data, "age + x"), data, statistic)


def test_no_misclassification_and_a_set_of_all_are_the_plain_model(sample, statistic):
    hidden = sample["id"].duplicated() & (sample["state"] != "dead") & (sample.index % 5 == 0)
    data = sample.assign(state=sample["state"].mask(hidden, "unknown"))
    plain = fit(data, "age")
    as_set = fit(data.replace("unknown", "9"), "age", state_set="9=healthy+ill")
    assert statistic(as_set) == pytest.approx(statistic(plain), abs=1e-7)
    exact = fit(data, "age", misclassify="healthy:ill=0")
    firsts = data.drop_duplicates("id")["state"].value_counts()
    of_firsts = firsts @ np.log(firsts / firsts.sum())
    assert statistic(exact) == pytest.approx(statistic(plain) + of_firsts, abs=1e-7)
    for model in (as_set, exact):
        found, expected = (each.life_table().expectancy() for each in (model, plain))
        pd.testing.assert_frame_equal(found, expected, atol=1e-5)
