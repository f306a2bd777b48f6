"""Ratios, Wald tests, the covariance, predictions and the check of fit, for every model."""

from functools import cache

import ageing_survey
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mslt
from mslt.results.agreement import spread_over

from support import frame, noted, pick

FITS = {
    "spells": lambda formula, **more: mslt.fit_spells(people("spells"), formula, **more),
    "hazards": lambda formula, **more: mslt.fit_hazards(people("visits"), formula, **more),
    "panel": lambda formula, **more: mslt.fit_panel(people("waves"), formula, **more),
}
every_model = pytest.mark.parametrize("kind", FITS)


@cache
def people(form):
    if form == "spells":
        rows = ageing_survey.spells(1500, 1, clusters=12)
    else:
        deaths = "dated" if form == "visits" else "wave"
        rows = ageing_survey.survey(1500, 1, clusters=12, deaths=deaths)
    return rows.assign(region=np.array(["east", "north", "west"])[rows["id"] % 3])


@cache
def fitted(kind, formula="age + sex + region", **design):
    return FITS[kind](formula, draws=0, **design)


@every_model
def test_ratios_are_the_exponentials_of_coefficients_and_their_limits(kind):
    model, names = fitted(kind), ["hazard-ratios", "odds-ratios"]
    name, other = names[::-1] if kind == "panel" else names
    table = model.life_table(by="sex")
    for level in (0.95, 0.8):
        logs = table.measure("coefficients", level=level).query("term != 'Intercept'")
        found, columns = table.measure(name, level=level), ["estimate", "lower", "upper"]
        assert list(found) == list(logs)
        np.testing.assert_allclose(found[columns], np.exp(logs[columns]))
    with pytest.raises(mslt.MsltError, match=f"Ask for {name}"):
        table.measure(other)


def test_a_hazard_ratio_by_hand():
    # Two deaths in 4 years against one in 8: a ratio of 4, whose log has variance 1/2 + 1/1.
    rows = frame(
        """
        id,x,age_start,age_end,from,to
        1,1,60,61,alive,dead
        2,1,60,63,alive,dead
        3,0,60,62,alive,dead
        4,0,60,66,alive,
        """
    )
    (row,) = mslt.fit_spells(rows, "x", draws=0).details["hazard-ratios"].itertuples()
    assert (row.estimate, row.se_unclustered) == pytest.approx((4, 4 * 1.5**0.5), rel=1e-5)


def test_tables_without_a_regression_say_what_is_needed():
    table = mslt.from_spells(people("spells"), ages="70:90", width=5)
    for name in ("hazard-ratios", "wald-tests", "observed-expected"):
        with pytest.raises(mslt.MsltError, match="needs a fitted model"):
            table.measure(name)


@every_model
@pytest.mark.parametrize("design", [{}, {"cluster": "psu"}], ids=["simple", "clusters"])
def test_a_wald_test_is_the_quadratic_form_of_a_whole_term(kind, design):
    model = fitted(kind, **design)
    coefficients, covariance = model.coefficients, model.covariance.to_numpy()
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), coefficients["se"])
    of_region = coefficients["term"].str.startswith("region")
    of_onset = of_region & (coefficients["to"] == "disabled")
    for own, to in ((of_region, "all"), (of_onset, "disabled")):
        values, size = coefficients["estimate"][own], own.sum()
        chi2 = values @ np.linalg.inv(covariance[own][:, own]) @ values
        p = stats.chi2.sf(chi2, size)
        if design:
            p = stats.f.sf(chi2 * (12 - size) / (11 * size), size, 12 - size)
        row = pick(model.details["wald-tests"], term="region", to=to)
        assert [row["chi2"], row["df"], row["p"]] == pytest.approx([chi2, size, p])


def test_a_shared_coefficient_is_tested_once():
    model = fitted("spells", "age + sex", shared="sex=healthy:dead,disabled:dead")
    assert pick(model.details["wald-tests"], term="sex", to="all")["df"] == 3
    deaths = model.details["hazard-ratios"].query("to == 'dead' and term != 'age'")
    assert deaths["estimate"].tolist() == pytest.approx([deaths["estimate"].iloc[0]] * 2)


@pytest.mark.parametrize("kind", ["spells", "hazards"])
def test_predicted_rates_and_their_limits(kind):
    model, x = fitted(kind), np.array([1, 82.5, 1, 0, 1])
    row = pick(model.predict({"sex": "m", "region": "west"}, at=82.5), to="disabled")
    own = (model.coefficients["to"] == "disabled").to_numpy()
    log = x @ model.coefficients["estimate"][own]
    se = np.sqrt(x @ model.covariance.to_numpy()[own][:, own] @ x)
    expected = np.exp(log + np.array([0, -1, 1]) * stats.norm.ppf(0.975) * se)
    assert row[["value", "lower", "upper"]].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(("kind", "more"), [("panel", {}), ("hazards", {"embedded": 12})])
def test_predicted_probabilities_are_those_of_the_table(kind, more):
    model, profile = fitted(kind, "age + sex", **more), {"sex": "f"}
    table = model.life_table(profile, ages="70:90").measure("transitions", at=80)
    expected = table.set_index(["start", "state"])["value"]
    found = model.predict(profile, at=80).set_index(["from", "to"])["value"]
    assert found.tolist() == pytest.approx(expected[found.index].tolist())
    assert len(found) == 6
    assert "odds-ratios" in model.details


def test_predictions_by_duration_and_beyond_the_data():
    model = fitted("spells", "age + I(duration < 1)", first_spell="new")
    found = model.predict(at=[70, 130], duration=[0.5, 3])
    rates = found.query("age == 70 and to == 'healthy'")["value"].tolist()
    ratio = pick(model.details["hazard-ratios"], to="healthy", term="I(duration < 1)")["estimate"]
    assert rates[0] / rates[1] == pytest.approx(ratio)
    assert noted(found.attrs["notes"], "Warning", "extrapolated")
    with pytest.raises(mslt.MsltError, match="duration"):
        fitted("spells").predict(duration=1)


def test_a_cross_section_has_tests_predictions_and_a_check_but_no_ratios():
    model = mslt.fit_cross_section(
        mslt.datasets.load("nmes1988"),
        "age + region",
        mortality=mslt.datasets.load("us_qx_2014_sex").query("sex == 'female'").drop(columns="sex"),
        state="adl",
        unhealthy="limited",
        draws=0,
    )
    estimates = model.coefficients["estimate"]
    found = model.predict({"region": "midwest"}, at=80)["value"].item()
    assert found == pytest.approx(special.ndtr(estimates[0] + 80 * estimates[1]))
    assert pick(model.details["wald-tests"], term="region")["df"] == 3
    assert worst(model, "prevalence") < 3.5
    with pytest.raises(mslt.MsltError, match="probit"):
        model.life_table().measure("odds-ratios")


def worst(model, quantity):
    """Return the largest difference between observed and expected, in binomial errors."""
    rows = model.details["observed-expected"].query("quantity == @quantity and n >= 100")
    spread = np.sqrt(rows["expected"] * (1 - rows["expected"]) / rows["n"] + 1e-9)
    return (np.abs(rows["observed"] - rows["expected"]) / spread).max()


@every_model
def test_the_check_of_fit_passes_the_true_model_and_fails_one_without_age(kind):
    true, wrong = fitted(kind, "age + sex"), fitted(kind, "sex")
    for quantity in ("prevalence", "survival"):
        assert worst(true, quantity) < 3.5 < worst(wrong, quantity), quantity


def test_observed_and_expected_survival_by_hand():
    # At 60, 30 people live 25 years and 10 die. At 61, 20 live 17.5 years and 5 die.
    ends = np.repeat([60.5, 61.5, 62], [10, 5, 15])
    to = np.where(ends < 62, "dead", None)
    spells = pd.DataFrame({"age_start": 60, "age_end": ends, "from": "alive", "to": to})
    spells = spells.reset_index(names="id")
    last = spells.assign(age=ends, state=spells["to"].fillna("alive"))
    visits = pd.concat([spells.assign(age=60, state="alive"), last])[["id", "age", "state"]]
    for model in (mslt.fit_spells(spells, "1", draws=0), mslt.fit_hazards(visits, "1", draws=0)):
        found = model.details["observed-expected"].query("quantity == 'survival'")
        assert found["age"].tolist() == [60, 61, 62]
        assert found["observed"].tolist() == pytest.approx(np.exp([0, -0.4, -0.4 - 5 / 17.5]))
        assert found["expected"].tolist() == pytest.approx(np.exp(-np.arange(3) * 15 / 42.5), 1e-5)


def test_undated_deaths_give_the_survival_of_dated_ones():
    dated, undated = (
        mslt.fit_hazards(people(form), "age + sex", deaths=deaths, draws=0)
        .details["observed-expected"]
        .query("quantity == 'survival'")
        .set_index("age")[["observed", "expected"]]
        for form, deaths in (("visits", "dated"), ("waves", "interval"))
    )
    np.testing.assert_allclose(
        undated.loc[60:90] / undated.loc[60], dated.loc[60:90] / dated.loc[60], atol=0.03
    )


def test_amounts_are_shared_among_years_as_their_overlaps_are():
    random, edges = np.random.default_rng(1), np.arange(50.0, 61)
    start, end = np.sort(random.choice(np.arange(50, 60.1, 0.25), (2, 300)), axis=0)
    start, end = start[start < end], end[start < end]
    amounts = random.random(len(start))
    overlap = np.minimum(end[:, None], edges[1:]) - np.maximum(start[:, None], edges[:-1])
    expected = amounts / (end - start) @ overlap.clip(min=0)
    np.testing.assert_allclose(spread_over(edges, start, end, amounts), expected)
    ages = np.array([51.0, 51.5])
    assert spread_over(edges, ages, ages, np.array([1.0, 2.0]))[:3].tolist() == [1, 2, 0]


@every_model
def test_all_of_it_is_saved_printed_and_plotted(kind, cli, tmp_path):
    model, file = fitted(kind), tmp_path / "model.mslt"
    model.save(file)
    again = mslt.load(file)
    pd.testing.assert_frame_equal(again.covariance, model.covariance)
    pd.testing.assert_frame_equal(again.predict(at=75), model.predict(at=75))
    assert "<0.0001" in cli("show", file, "--measure", "wald-tests").out
    check = cli("show", file, "--measure", "observed-expected", "--format", "csv").frame
    np.testing.assert_allclose(check["expected"], model.details["observed-expected"]["expected"])
    figure = again.life_table().plot("observed-expected").figure
    survival = check.query("quantity == 'survival'")["expected"]
    np.testing.assert_allclose(figure.axes[-1].lines[0].get_ydata(), 100 * survival)


@pytest.mark.slow
def test_a_term_without_effect_is_rejected_one_time_in_twenty():
    rejected = np.zeros(3)
    for seed in range(600):
        rows = ageing_survey.spells(1000, seed, clusters=15)
        rows = rows.assign(region=np.array(["east", "north", "west"])[rows["id"] % 3])
        formulas = ("age + sex", "age + sex + region")
        small, large = (mslt.fit_spells(rows, formula, draws=0) for formula in formulas)
        designed = mslt.fit_spells(rows, formulas[1], cluster="psu", draws=0)
        wald = [pick(m.details["wald-tests"], term="region", to="all") for m in (large, designed)]
        rejected += [row["p"] < 0.05 for row in (*wald, mslt.compare(small, large).iloc[1])]
    print(rejected / 600)
    assert ((rejected >= 0.02 * 600) & (rejected <= 0.08 * 600)).all()
