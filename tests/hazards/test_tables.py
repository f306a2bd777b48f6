"""Life tables from a fitted model, against an ODE solver and literal products."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import mslt
from mslt import MsltError
from mslt.core import parallel
from mslt.core.log_linear import LogLinearMembers

from support import matrix, noted, pick, years

LIVING = ["healthy", "ill"]
FORMULA = "I(age - 70) + x"


def exact_years(rates, first, last=120, at=None):
    """Solve dE/da = -I - Q E backwards from `last`. Returns E (ages, 2, 2) at `at`."""
    solution = solve_ivp(
        lambda age, e: (-np.eye(2) - rates(age)[:2, :2] @ e.reshape(2, 2)).ravel(),
        (last, first),
        np.zeros(4),
        t_eval=[first] if at is None else at[::-1],
        method="LSODA",
        rtol=1e-10,
        atol=1e-11,
    )
    return solution.y.T[::-1].reshape(-1, 2, 2)


def by_age(table, **settings):
    result = table.expectancy(at="all", **settings)
    return np.array([matrix(rows, LIVING, LIVING) for _, rows in result.groupby("age")])


@pytest.fixture(scope="module")
def model(sample):
    return mslt.fit_hazards(sample, FORMULA, draws=50, seed=1)


@pytest.fixture(scope="module")
def eleven_kinds(sample):
    return mslt.fit_hazards(sample.assign(z=sample["id"] % 11), f"{FORMULA} + z", draws=9, seed=1)


@pytest.mark.parametrize("pace", [1, 0.25, 0.1])
def test_every_age_is_within_a_thousandth_of_a_year(sample, generator, fitted_terms, pace):
    # Squeezing the ages makes the rates up to ten times higher and steeper.
    model = mslt.fit_hazards(sample.assign(age=70 + pace * (sample.age - 70)), FORMULA, draws=0)
    fitted, last = fitted_terms(model), 70 + round(50 * pace)
    table = model.life_table({"x": 1}, ages=(70, last - 1), close="stop")
    exact = exact_years(lambda age: generator(age, 1, fitted), 70, last, np.arange(70, last))
    assert np.abs(by_age(table) - exact).max() < 1e-3
    assert len(table._data.blocks[0].grid.ages) <= 140

    end = 70 + 10.3 * pace
    partial = matrix(table.expectancy(until=end), LIVING, LIVING)
    assert (
        np.abs(partial - exact_years(lambda age: generator(age, 1, fitted), 70, end)).max() < 1e-3
    )


def test_the_default_table_runs_on_until_nobody_is_left(model, generator, fitted_terms):
    table, fitted = model.life_table({"x": 0}), fitted_terms(model)
    exact = exact_years(lambda age: generator(age, 0, fitted), 70, 150)[0]
    np.testing.assert_allclose(matrix(table.expectancy(), LIVING, LIVING), exact, atol=1e-5)
    assert noted(table.notes, "extrapolated")


@pytest.mark.parametrize(
    ("formula", "jump", "first"),
    [("I(age >= 65)", 65, 60), ("I(age >= 62.3)", 62.3, 60.25), ("I(age - 60 > 2.3)", 62.3, 60.25)],
)
def test_an_age_effect_advances_in_the_fit_and_in_the_table(formula, jump, first):
    # Before the jump, 1 death in 50 years lived: 0.02. After it, 1 in 20: 0.05. Person 1's gap
    # spans the jump, and the first death falls exactly on it.
    spans = [(jump - 2, jump + 10, "alive"), (jump - 48, jump, "dead"), (jump, jump + 10, "dead")]
    rows = [(i, a, s) for i, span in enumerate(spans) for a, s in ((span[0], "alive"), span[1:])]
    model = mslt.fit_hazards(pd.DataFrame(rows, columns=["id", "age", "state"]), formula, draws=0)
    alive = np.exp(-0.02 * (jump - first))
    expected = (1 - alive) / 0.02 + alive / 0.05
    assert years(model.life_table(ages=(first, first + 20))) == pytest.approx(expected, abs=1e-6)
    assert jump != 65 or expected == pytest.approx(22.854877, abs=1e-6)


def test_a_logarithm_of_the_time_since_entry_is_fitted_and_its_table_doubted():
    rows = mslt.datasets.load("visits").query("id <= 700")
    rows = rows.assign(age=rows["age"] - rows.groupby("id")["age"].transform("min"))
    table = mslt.fit_hazards(rows, "log(age)", draws=0).life_table(radix="healthy")
    assert noted(table.notes, "change so abruptly")


@pytest.mark.parametrize("formula", ["age + I(age**2)", "ns(age, df=3)", "C(age // 10)"])
def test_curves_in_age_go_on_past_the_data(sample, model, formula):
    straight = years(model.life_table(draws=0), start="healthy", until=95)
    curved = mslt.fit_hazards(sample, f"{formula} + x", penalty=0.1, draws=0).life_table()
    assert years(curved, start="healthy", until=95) == pytest.approx(straight, abs=1)
    assert np.isfinite(curved.expectancy(at="all")["years"]).all()


def test_advancing_age_has_less_bias_than_frozen_age(simulate, generator, truth, fitted_terms):
    data, worst, bias = simulate(12_000, seed=2, gaps=(3, 6), waves=3), {}, {}
    true_years = exact_years(generator, 70)[0, 0].sum()
    for rule in ("advancing", "frozen"):
        model = mslt.fit_hazards(data, FORMULA, age_within_gap=rule, draws=0)
        estimates, errors = fitted_terms(model), fitted_terms(model, "se")
        worst[rule] = max(np.abs((estimates[m] - truth[m]) / errors[m]).max() for m in truth)
        bias[rule] = years(model.life_table({"x": 0}, radix="healthy")) - true_years
    # The standard error of these expectancies is about 0.12.
    assert worst["advancing"] < 3.3 < worst["frozen"]
    assert abs(bias["advancing"]) < 0.4 < 0.8 < -bias["frozen"]


def step_matrix(fitted, age):
    odds = np.eye(3)
    for (origin, target), (level, slope, effect) in fitted.items():
        place = LIVING.index(origin), [*LIVING, "dead"].index(target)
        odds[place] = np.exp(level + slope * (age - 70) + effect)
    return (odds / odds.sum(axis=1, keepdims=True))[:2, :2]


@pytest.mark.parametrize(("months", "last"), [(1, 99), (24, 98)])
def test_an_embedded_table_is_the_trapezoid_over_its_steps(sample, fitted_terms, months, last):
    model, width = mslt.fit_hazards(sample[:600], FORMULA, embedded=months, draws=0), months / 12
    survivors, total, fitted = np.eye(2), np.zeros((2, 2)), fitted_terms(model)
    for age in 70 + width * np.arange(round(30 / width)):
        before, survivors = survivors, survivors @ step_matrix(fitted, age)
        total += width * (before + survivors) / 2
    table = model.life_table({"x": 1}, ages=(70, last), close="stop")
    np.testing.assert_allclose(by_age(table)[0], total, atol=1e-7)
    for close in ("open", "die"):
        closed = by_age(model.life_table({"x": 1}, close=close), until=100)[0]
        np.testing.assert_allclose(closed, total, atol=1e-7)


def test_a_monthly_chain_is_close_to_continuous_time(sample, model):
    monthly = mslt.fit_hazards(sample, FORMULA, embedded=1, draws=0)
    difference = by_age(monthly.life_table())[0] - by_age(model.life_table(draws=0))[0]
    assert np.abs(difference).max() < 0.1


def starting_mix(table):
    rows = table.measure("table", at=70, cohort_size=1)
    return [pick(rows, start="all", state=state)["l"] for state in LIVING]


def test_stable_prevalence_is_what_younger_ages_lead_to(sample, model, generator, fitted_terms):
    fitted = fitted_terms(model)
    forward = solve_ivp(
        lambda age, people: people @ generator(age, 1, fitted)[:2, :2],
        (0, 70),
        [1.0, 0.0],
        method="LSODA",
        rtol=1e-10,
        atol=1e-12,
    ).y[:, -1]
    table = model.life_table({"x": 1}, radix="stable")
    np.testing.assert_allclose(starting_mix(table), forward / forward.sum(), atol=2e-6)
    assert noted(table.notes, "stable (period) prevalence")
    assert pick(table.measure("prevalence", at=70), start="all", state="ill")["se"] > 0

    chain, people = mslt.fit_hazards(sample, FORMULA, embedded=3, draws=0), np.array([0.0, 1.0])
    fitted = fitted_terms(chain)
    for age in np.arange(0, 70, 0.25):
        people = people @ step_matrix(fitted, age)
    table = chain.life_table({"x": 1}, radix="stable")
    np.testing.assert_allclose(starting_mix(table), people / people.sum(), atol=2e-6)


def test_there_is_no_stable_prevalence_without_recovery(sample):
    ever_ill = sample["state"].eq("ill").groupby(sample["id"]).cummax() & sample["state"].ne("dead")
    model = mslt.fit_hazards(sample.assign(state=sample["state"].mask(ever_ill, "ill")), draws=0)
    with pytest.raises(MsltError, match="no stable prevalence"):
        model.life_table(radix="stable")


def test_observed_and_modelled_starting_mixes(sample):
    model = mslt.fit_hazards(sample, radix_ages="70:74", radix_formula="1", draws=0)
    followed = sample[sample["id"].duplicated(keep="last")]
    young = followed[followed["age"] < 75]
    assert starting_mix(model.life_table())[1] == pytest.approx(followed["state"].eq("ill").mean())
    observed = starting_mix(model.life_table(radix="observed"))
    assert observed[1] == pytest.approx(young["state"].eq("ill").mean())


def test_an_average_is_over_the_people_as_first_seen(sample, model):
    share = sample.groupby("id")["x"].first().mean()
    each = [years(model.life_table({"x": x}, radix="ill", draws=0)) for x in (0, 1)]
    total = pick(
        model.life_table(average=True, radix="ill").expectancy(), start="all", state="total"
    )
    assert total["years"] == pytest.approx((1 - share) * each[0] + share * each[1])
    assert total["lower"] < total["years"] < total["upper"]


@pytest.mark.parametrize(
    ("settings", "asked"),
    [
        ({}, {}),
        ({"by": "x", "radix": "stable"}, {"at": "all"}),
        ({"ages": "70:84", "close": "stop"}, {"at": [70, 84], "until": 84.7}),
        ({"ages": "70:84", "close": "die"}, {"at": [75, 84]}),
        ({"ages": "70:84"}, {"until": 95}),
        ({"ages": "70:84"}, {"until": 84}),
        ({"radix": "ill"}, {"at": 72, "until": 80.3}),
    ],
)
def test_a_large_average_has_the_intervals_of_a_small_one(
    eleven_kinds, monkeypatch, settings, asked
):
    def found():
        return eleven_kinds.life_table(average=True, **settings).expectancy(**asked)

    plain, calls, joined = found(), [], LogLinearMembers.joined
    monkeypatch.setattr(
        LogLinearMembers, "joined", lambda *given: calls.append(1) or joined(*given)
    )
    with parallel.expecting(parallel.COMPILE_FROM_CELLS):
        pd.testing.assert_frame_equal(found(), plain, rtol=0, atol=1e-11)
    assert calls


@pytest.mark.parametrize("asked", [{}, {"at": [70, 80], "until": 90.1}])
def test_a_large_distribution_is_that_of_a_small_one(model, asked):
    def found():
        return model.life_table(by="x", draws=5).measure("distribution", **asked)

    plain = found()
    with parallel.expecting(parallel.COMPILE_FROM_CELLS):
        pd.testing.assert_frame_equal(found(), plain, rtol=0, atol=1e-10)


@pytest.mark.parametrize("embedded", [None, 6])
def test_life_course_measures_and_what_ifs_work(sample, embedded):
    table = mslt.fit_hazards(sample, FORMULA, embedded=embedded, draws=5).life_table(by="x")
    for measure in ("risk", "episodes", "sd", "first-entry", "death", "transitions", "moves"):
        assert np.isfinite(table.measure(measure)[["value", "se"]]).all(axis=None)
    assert sorted(set(table.measure("table")["age"])) == list(range(70, 120))
    gap = pick(table.contrast({"x": 0}, {"x": 1}), start="all", state="total")["years"]
    parts = table.decompose({"x": 0}, {"x": 1})
    assert parts.query("start == 'all' and state == 'total'")["years"].sum() == pytest.approx(gap)
    longer = table.what_if("ill:dead=0.5").expectancy()
    assert (longer["years"] > table.expectancy()["years"])[longer["state"] == "total"].all()


@pytest.mark.parametrize(
    "settings", [{"move_formula": "ill:healthy=1"}, {"embedded": 6, "interval": "bootstrap"}]
)
def test_a_saved_model_gives_the_same_tables(sample, tmp_path, settings):
    model = mslt.fit_hazards(sample, "ns(age, df=2) + x", draws=10, seed=1, **settings)
    model.save(tmp_path / "fit.mslt")
    loaded = mslt.load(tmp_path / "fit.mslt")
    pd.testing.assert_frame_equal(loaded.coefficients, model.coefficients)
    for asked in ({"by": "x"}, {"average": True, "ages": "75:99", "radix": "ill"}):
        tables = [each.life_table(**asked) for each in (loaded, model)]
        pd.testing.assert_frame_equal(tables[0].expectancy(), tables[1].expectancy())
        assert tables[0].notes == tables[1].notes


@pytest.mark.parametrize("settings", [{}, {"embedded": 6}])
def test_fitted_shares_follow_the_observed_though_deaths_cut_gaps_short(simulate, settings):
    data = simulate(4000, seed=3)
    shares = mslt.fit_hazards(data, FORMULA, draws=0, **settings).details["fitted"]
    assert list(shares) == ["age", "from", "to", "n", "observed", "fitted"]
    np.testing.assert_allclose(shares.groupby(["age", "from"])[["observed", "fitted"]].sum(), 1)
    assert shares["n"].sum() == 3 * (len(data) - 4000)
    large = shares[shares["n"] > 200]
    errors = np.sqrt(large["fitted"] * (1 - large["fitted"]) / large["n"])
    assert (np.abs(large["observed"] - large["fitted"]) < 3.5 * errors).all()
    counts = shares[["observed", "fitted"]].mul(shares["n"], axis=0).groupby(shares["to"]).sum()
    np.testing.assert_allclose(counts["fitted"], counts["observed"], rtol=0.02)
