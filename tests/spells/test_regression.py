"""`spells --formula`: the exact likelihood of dated histories, and the tables that it gives."""

import ageing_survey
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import mslt

from support import frame, matrix, noted, pick, years

LIVING = ["healthy", "disabled"]
FOUR = """
    id,age_start,age_end,from,to
    1,70,72,well,ill
    1,72,73,ill,dead
    2,71,75,well,dead
    3,70.5,74.5,well,ill
    3,74.5,77.5,ill,
"""


@pytest.fixture(scope="module")
def spells():
    return ageing_survey.spells(1200, 1)


def estimates(model, origin="disabled", to="dead", column="estimate"):
    found = model.coefficients
    return found[(found["from"] == origin) & (found["to"] == to)][column].to_numpy()


def statistic(model, name):
    return pick(model.details["fit"], statistic=name)["value"]


def stays(spells):
    """Return the ages and deaths of the disabled."""
    own = spells[spells["from"] == "disabled"]
    return own, own["age_start"].to_numpy(), own["age_end"].to_numpy(), own["to"].eq("dead").values


def best(log_likelihood, start):
    found = optimize.minimize(
        lambda b: -log_likelihood(b),
        start,
        method="Nelder-Mead",
        tol=1e-9,
        options={"maxfev": 4000},
    )
    return found.x


def test_constant_rates_are_events_over_exposure():
    # 10 years well, with 2 onsets and 1 death; 4 years ill, with 1 death.
    model = mslt.fit_spells(frame(FOUR), "1", draws=0)
    rates, events = np.array([1 / 4, 2 / 10, 1 / 10]), np.array([1, 2, 1])
    assert np.exp(model.coefficients["estimate"]).tolist() == pytest.approx(rates)
    assert model.coefficients["se_unclustered"].tolist() == pytest.approx(events**-0.5, rel=1e-5)
    assert statistic(model, "log-likelihood") == pytest.approx(events @ (np.log(rates) - 1))
    assert years(model.life_table(radix="well")) == pytest.approx((1 + 0.2 * 4) / 0.3)


def test_rates_by_age_group_give_the_table_of_events_over_exposure(spells):
    older = spells[spells["age_end"] > 70].assign(age_start=lambda d: d["age_start"].clip(lower=70))
    flags = {"ages": "70:85", "radix": "healthy", "close": "stop"}
    model = mslt.fit_spells(older, "I(age >= 75) + I(age > 80) + I(85 <= age)", draws=0)
    plain = mslt.from_spells(older, width=5, **flags).expectancy(until=85)
    pd.testing.assert_frame_equal(model.life_table(**flags).expectancy(until=85), plain, rtol=1e-7)


def test_a_move_at_an_exact_age_belongs_to_the_ages_before():
    model = mslt.fit_spells(frame(FOUR), "1", move_formula="well:ill=I(age >= 72)", draws=0)
    assert np.exp(estimates(model, "well", "ill").cumsum()) == pytest.approx([1 / 4.5, 1 / 5.5])


@pytest.mark.parametrize(
    ("term", "before", "after"),
    [
        ("I(age - 60 >= 2.3)", 2.3 + 1, 7.7),
        ("I(year - 2000 >= 5.5)", 5.5 + 1, 4.5),
        ("I(12 * duration > 15)", 1.25 + 1, 8.75),
    ],
)
def test_a_step_in_a_shifted_or_scaled_time_by_hand(term, before, after):
    # Both enter at 60, in 2000. One dies a year later, before the step, and one after ten years.
    rows = frame("id,age_start,age_end,year,from,to\n1,60,61,2000,a,dead\n2,60,70,2000,a,dead")
    settings = {"first_spell": "new"} if "duration" in term else {"year": "year"}
    model = mslt.fit_spells(rows, term, draws=0, **settings)
    assert np.exp(estimates(model, "a", "dead").cumsum()) == pytest.approx([1 / before, 1 / after])


def test_gompertz_rates_match_the_closed_form(spells):
    own, start, end, dies = stays(spells)
    male = own["sex"].eq("m").to_numpy()

    def log_likelihood(b):
        level = b[0] + b[2] * male
        exposed = np.exp(level) * (np.exp(b[1] * (end - 70)) - np.exp(b[1] * (start - 70))) / b[1]
        return (level + b[1] * (end - 70))[dies].sum() - exposed.sum()

    model = mslt.fit_spells(spells, "I(age - 70) + sex", draws=0)
    assert estimates(model) == pytest.approx(best(log_likelihood, [-3, 0.05, 0]), abs=1e-6)


def test_weibull_rates_in_the_time_in_state_match_the_closed_form(spells):
    entered = spells[spells.groupby("id")["from"].transform("first") == "healthy"]
    _, start, end, dies = stays(entered)

    def log_likelihood(b):
        exposed = np.exp(b[0]) * (end - start) ** (b[1] + 1) / (b[1] + 1)
        return (b[0] + b[1] * np.log(end - start))[dies].sum() - exposed.sum()

    model = mslt.fit_spells(entered, "1", move_formula="disabled:dead=log(duration)", draws=0)
    assert estimates(model) == pytest.approx(best(log_likelihood, [-2, 0.1]), abs=1e-5)
    assert not any(note.is_warning for note in model.notes)


def test_calendar_steps_and_changing_covariates_match_rows_that_were_split(spells):
    dated = spells.assign(year=spells["age_start"] + 1930 + spells["id"] % 9)
    turn = (dated["age_start"] + 2005 - dated["year"]).clip(dated["age_start"], dated["age_end"])
    before = dated.assign(age_end=turn, to=dated["to"].where(turn == dated["age_end"]), late=0)
    split = pd.concat([before, dated.assign(age_start=turn, late=1)]).query("age_end > age_start")
    stepped = mslt.fit_spells(dated, "age + I(year >= 2005)", year="year", draws=0)
    plain = mslt.fit_spells(split, "age + late", draws=0)
    for column in ("estimate", "se"):
        assert stepped.coefficients[column].tolist() == pytest.approx(
            plain.coefficients[column].tolist(), abs=2e-6
        )
    assert years(stepped.life_table({"year": 2010}, radix="healthy")) == pytest.approx(
        years(plain.life_table({"late": 1}, radix="healthy"))
    )
    with pytest.raises(mslt.MsltError, match="`year`"):
        mslt.fit_spells(spells, "age + year")


def test_a_spline_does_not_depend_on_where_rows_are_split(spells):
    middle = (spells["age_start"] + spells["age_end"]) / 2
    halves = pd.concat([spells.assign(age_end=middle, to=None), spells.assign(age_start=middle)])
    formula = "bs(age, knots=[65, 80], degree=2)"
    whole, split = (
        mslt.fit_spells(d, "1", move_formula=f"healthy:dead={formula}", draws=0)
        for d in (spells, halves)
    )
    assert statistic(whole, "log-likelihood") == pytest.approx(
        statistic(split, "log-likelihood"), abs=1e-3
    )


def illness_and_death(people, seed):
    """Onset at 0.1 a year, death at 0.02 if well, and Weibull survival once ill."""
    random = np.random.default_rng(seed)
    leaves, falls_ill = random.exponential(1 / 0.12, people), random.random(people) < 0.1 / 0.12
    first = {"age_start": 60.0, "age_end": 60 + leaves, "from": "well"}
    well = pd.DataFrame(first | {"to": np.where(falls_ill, "ill", "dead")})
    later = {"age_start": 60 + leaves, "age_end": 60 + leaves + 3 * random.weibull(0.7, people)}
    ill = pd.DataFrame(later | {"from": "ill", "to": "dead"})[falls_ill]
    return pd.concat([well, ill]).rename_axis("id").reset_index()


def test_a_table_by_duration_matches_the_integral_of_its_survival_curve(tmp_path):
    model = mslt.fit_spells(
        illness_and_death(300, 1),
        "1",
        move_formula="ill:dead=log(duration)",
        max_duration=6,
        draws=0,
    )
    (level, slope), leaving = estimates(model, "ill"), np.exp(model.coefficients["estimate"])[2:]

    def survival(t):
        run_up = min(t, 6) ** (slope + 1) / (slope + 1) + max(t - 6, 0) * 6**slope
        return np.exp(-np.exp(level) * run_up)

    ill = integrate.quad(survival, 0, 200, points=[6])[0]
    table = model.life_table(radix="well", ages="60:70")
    assert years(table, state="well") == pytest.approx(1 / leaving.sum(), abs=1e-6)
    assert years(table, state="ill") == pytest.approx(
        ill * leaving.iloc[0] / leaving.sum(), abs=0.01
    )
    later = model.life_table(radix="ill", start_duration=2, ages="60:60")
    remaining = integrate.quad(survival, 2, 200, points=[6])[0] / survival(2)
    assert years(later) == pytest.approx(remaining, abs=0.05)
    model.save(tmp_path / "model.mslt")
    again = mslt.load(tmp_path / "model.mslt").life_table(radix="well", ages="60:70")
    pd.testing.assert_frame_equal(again.expectancy(), table.expectancy())


def test_a_level_without_events_is_told_and_a_penalty_mends_it(spells):
    lucky = spells["sex"].eq("m") & spells["from"].eq("disabled") & spells["to"].eq("healthy")
    data = spells[~spells["id"].isin(spells["id"][lucky])]
    model = mslt.fit_spells(data, "sex", draws=0)
    assert noted(model.notes, "Warning", "disabled:healthy runs to zero for sex=m", "--penalty 1")
    assert np.isnan(estimates(model, to="healthy")).tolist() == [False, True]
    assert np.isfinite(mslt.fit_spells(data, "sex", penalty=1, draws=0).coefficients["se"]).all()


def test_flags_of_the_other_method_are_refused(cli, tmp_path):
    frame(FOUR).to_csv(file := tmp_path / "four.csv", index=False)
    assert cli("spells", file, "--profile", "sex=f").refused("--profile needs --formula")
    assert cli("spells", file, "--formula", "1", "--width", 5).refused("--width does not apply")


def test_it_recovers_the_truth_of_an_ageing_survey():
    model = mslt.fit_spells(ageing_survey.spells(20_000, 2), "I(age - 70) + sex", draws=200, seed=1)
    for (origin, to), (level, *slopes) in ageing_survey.RATES.items():
        move = ageing_survey.STATES[[origin, to]]
        error = estimates(model, *move) - [np.log(level), *slopes]
        assert (np.abs(error) < 3.5 * estimates(model, *move, "se")).all()
    found = model.life_table({"sex": "f"}, ages="70:119").expectancy()
    for (start, state), truth in ageing_survey.truth(male=0, at=70).items():
        row = pick(found, start=start, state=state)
        assert abs(row["years"] - truth) < 3.5 * row["se"]


@pytest.mark.slow
def test_intervals_cover_the_truth():
    truth, starts = ageing_survey.truth(male=0, at=70), ["all", *LIVING]
    exact = np.array([[truth[start, state] for state in LIVING] for start in starts])
    covered = np.zeros(exact.shape)
    for seed in range(1000):
        model = mslt.fit_spells(ageing_survey.spells(2000, seed), "age + sex", draws=500, seed=seed)
        found = model.life_table({"sex": "f"}, ages="70:119").expectancy()
        lower, upper = (matrix(found, starts, LIVING, side) for side in ("lower", "upper"))
        covered += (lower <= exact) & (exact <= upper)
    print(covered / 1000)
    assert ((covered >= 920) & (covered <= 980)).all()


def test_a_table_that_most_people_outlive_says_so_and_can_keep_to_the_data(spells):
    young = spells[spells["age_start"] < 70]
    young = young.assign(to=young["to"].where(young["age_end"] <= 70))
    model = mslt.fit_spells(young.assign(age_end=young["age_end"].clip(upper=70)), "age", draws=0)
    assert noted(model.life_table().notes, "Warning", "extrapolation")
    kept = model.life_table(ages="50:69", close="stop", radix="healthy")
    assert not noted(kept.notes, "Warning")
    truths = [ageing_survey.truth(male, until=70)["healthy", "total"] for male in (0, 1)]
    assert years(kept) == pytest.approx(np.mean(truths), abs=0.4)
    assert not noted(mslt.fit_spells(spells, "age", draws=0).life_table().notes, "Warning")


def test_the_longer_pieces_of_a_large_sample_give_the_same_fit(spells, monkeypatch):
    usual = mslt.fit_spells(spells, "age + sex", draws=0).coefficients
    monkeypatch.setattr("mslt.methods.spells.regression.MANY_SPELLS", 100)
    large = mslt.fit_spells(spells, "age + sex", draws=0).coefficients["estimate"]
    assert 0 < ((large - usual["estimate"]) / usual["se"]).abs().max() < 1e-3
