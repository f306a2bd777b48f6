"""Against R's msm, nnet, survival and survey, on the bundled data.

remake.R wrote figures.json, which states each package's conventions. The tests need no R.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mslt

FIGURES = json.loads(Path(__file__).with_name("figures.json").read_text(encoding="utf-8"))
MSM, NNET, SURVIVAL, SURVEY = (FIGURES[peer] for peer in ("msm", "nnet", "survival", "survey"))
# Absolute tolerances: where each side runs its own optimiser, and where neither does.
REFIT, EXACT = 1e-5, 1e-8
DESIGN = {"weight": "weight", "strata": "stratum", "cluster": "psu"}
TERMS = {"I((age - 80) / 10)": "decades", "I(age >= 85)": "from_85", "sex[T.male]": "male"}
COEFFICIENT = ["from", "to", "term"]


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """The folder of example files, once they are known to be those that R read."""
    folder = tmp_path_factory.mktemp("examples")
    mslt.datasets.copy(folder)
    for file, checksum in FIGURES["md5"].items():
        found = hashlib.md5((folder / file).read_bytes(), usedforsecurity=False).hexdigest()
        assert found == checksum, (
            f"The example {file} is not the file that R read. If it was meant to change, "
            "remake figures.json as docs/validation.md describes."
        )
    return folder


def assert_agree(found, expected, keys, columns, tolerance):
    """Require the same rows on both sides, and the same values in them."""
    found, expected = (pd.DataFrame(side).set_index(keys) for side in (found, expected))
    assert sorted(found.index) == sorted(expected.index)
    for column in columns:
        ours, theirs = found.loc[expected.index, column], expected[column]
        np.testing.assert_allclose(ours, theirs, 0, tolerance, equal_nan=False, err_msg=column)


def assert_same_fit(model, expected):
    """Compare with coefficients whose errors come from the information alone."""
    found = model.coefficients.replace({"term": TERMS})
    found["se"] = found["se_unclustered"]
    assert_agree(found, expected["coefficients"], COEFFICIENT, ["estimate", "se"], REFIT)


def assert_same_regression(model, expected):
    """Compare with svyglm, which writes sex[T.male] as sexmale."""
    found = model.coefficients.copy()
    found["term"] = found["term"].str.replace(r"\[T\.|\]", "", regex=True)
    renamed = {"(Intercept)": "Intercept", "I(age + 0.5)": "age"}
    expected = pd.DataFrame(expected).replace({"term": renamed})
    assert_agree(found, expected, ["term"], ["estimate", "se"], REFIT)


def statistic(model, name):
    return model.details["fit"].set_index("statistic").loc[name, "value"]


@pytest.mark.parametrize(
    ("name", "formula", "age_within_gap"),
    [
        ("constant", "sex", "advancing"),
        ("frozen", "I((age - 80) / 10) + sex", "frozen"),
        ("stepped", "I(age >= 85)", "advancing"),
    ],
)
def test_hazards_fit_as_in_msm(examples, name, formula, age_within_gap):
    visits = examples / "visits.csv"
    model = mslt.fit_hazards(visits, formula, age_within_gap=age_within_gap, draws=0)
    expected = MSM[name]["minus_2_log_likelihood"]
    assert statistic(model, "-2 log-likelihood") == pytest.approx(expected, abs=REFIT)
    assert_same_fit(model, MSM[name])


def test_years_in_each_state_as_in_msm(examples):
    table = mslt.fit_hazards(examples / "visits.csv", "sex", draws=0).life_table(by="sex")
    ten, ever = table.expectancy(70, until=80), table.expectancy(70)
    found = pd.concat([ten.assign(span=10), ever.assign(span=np.inf)])
    found = found.query("start != 'all' and state != 'total'")
    expected = pd.DataFrame(MSM["years"]).fillna({"span": np.inf})
    assert_agree(found, expected, ["span", "sex", "start", "state"], ["years"], REFIT)


def test_panel_fits_as_in_nnet(examples):
    model = mslt.fit_panel(examples / "panel.csv", "I((age - 80) / 10) + sex", draws=0)
    assert statistic(model, "log-likelihood") == pytest.approx(NNET["log_likelihood"], abs=REFIT)
    assert_same_fit(model, NNET)


def test_events_and_exposure_as_in_pyears(examples, cli):
    flags = ["--by", "sex", "--ages", "70:90", "--width", 5, "--measure", "events"]
    found = cli("spells", examples / "spells.csv", *flags, "--format", "csv").frame
    cell = ["sex", "age", "from", "to"]
    assert_agree(found, SURVIVAL["pyears"], cell, ["events", "exposure"], EXACT)


def test_spells_fit_as_in_a_poisson_glm(examples):
    file, bands = examples / "spells.csv", "I((age > 80) & (age <= 90)) + I(age > 90)"
    model, expected = mslt.fit_spells(file, f"{bands} + sex", draws=0), SURVIVAL["glm"]
    names = ["(Intercept)", "band2", "band3", "sexmale"]
    found = model.coefficients.assign(term=names * 4, se=lambda rows: rows["se_unclustered"])
    assert_agree(found, expected["coefficients"], COEFFICIENT, ["estimate", "se"], REFIT)
    test = mslt.compare(mslt.fit_spells(file, "sex", draws=0), model).iloc[1]
    assert [test["chi2"], test["df"]] == pytest.approx([expected["deviance_of_bands"], 8])


def test_aalen_johansen_as_in_survfit(examples):
    table = mslt.from_spells(
        examples / "spells.csv", method="aalen-johansen", by="sex", ages="70:100", radix="healthy"
    )
    expected, keys = pd.DataFrame(SURVIVAL["survfit"]), ["sex", "age", "state"]
    ages = expected["age"].unique().tolist()
    shares = table.to_frame(at=ages, cohort_size=1).rename(columns={"l": "probability"})
    assert_agree(shares.query("state != 'total'"), expected, keys, ["probability"], EXACT)
    means = pd.concat(table.expectancy(until=age).assign(age=age) for age in ages)
    means = means.query("start == 'all' and state != 'total'")
    assert_agree(means, expected, keys, ["years"], EXACT)


def test_analytic_errors_of_aalen_johansen_as_in_survfit(examples):
    settings = {"by": "sex", "ages": "70:100", "radix": "healthy", "interval": "delta"}
    table = mslt.from_spells(examples / "spells.csv", method="aalen-johansen", **settings)
    expected, keys = pd.DataFrame(SURVIVAL["survfit"]), ["sex", "age", "state"]
    ages, wanted = expected["age"].unique().tolist(), "start == 'all' and state != 'total'"
    curves = table.measure("survival").query(f"{wanted} and later_age in @ages")
    curves = curves.assign(age=curves["later_age"], probability_se=curves["se"])
    assert_agree(curves, expected, keys, ["probability_se"], 1e-7)
    means = pd.concat(table.expectancy(until=age).assign(age=age) for age in ages).query(wanted)
    assert_agree(means.assign(years_se=means["se"]), expected, keys, ["years_se"], 1e-7)


def prevalence(people, **design):
    """Return the prevalence of high cholesterol, labelled as survey labels it."""
    mortality = pd.DataFrame({"age": [0, 20, 40, 60], "mx": [0.001, 0.001, 0.005, 0.04]})
    table = mslt.sullivan(
        people, mortality=mortality, by="sex", age="age_group", state="cholesterol", **design
    )
    found = table.details["observed"].query("state == 'high'")
    labels = {0: "0-19", 20: "20-39", 40: "40-59", 60: "60+"}
    return found.assign(age_group=found["age"].map(labels))


def test_prevalence_as_in_svyby(examples):
    found = prevalence(examples / "nhanes.csv", **DESIGN)
    assert_agree(found, SURVEY["prevalence"], ["sex", "age_group"], ["prevalence", "se"], EXACT)


def test_cross_section_with_clusters_as_in_svyglm(examples):
    model = mslt.fit_cross_section(
        examples / "nhanes.csv",
        "sex + race",
        mortality=examples / "us_qx_2014_sex.csv",
        match="sex",
        age="age_group",
        state="cholesterol",
        unhealthy="high",
        draws=0,
        **DESIGN,
    )
    assert_same_regression(model, SURVEY["probit"])
    tests = model.details["wald-tests"].set_index("term")
    assert tests.loc["race", "chi2"] == pytest.approx(SURVEY["race_chi2"], abs=REFIT)


def test_cross_section_with_strata_as_in_svyglm(examples):
    model = mslt.fit_cross_section(
        examples / "nmes1988.csv",
        "age + gender + afam + school + income",
        mortality=examples / "us_qx_2014_sex.csv",
        match="gender=sex",
        state="adl",
        unhealthy="limited",
        strata="region",
        draws=0,
    )
    assert_same_regression(model, SURVEY["nmes_probit"])


def test_panel_with_a_design_as_in_svyglm(examples):
    # One step with two outcomes is a binary logit, so a real survey can stand in for a panel.
    people = pd.read_csv(examples / "nhanes.csv").dropna(subset="cholesterol")
    steps = people[["sex", "race", *DESIGN.values()]].assign(
        age=50, **{"from": "normal", "to": people["cholesterol"]}
    )
    model = mslt.fit_panel(steps, "sex + race", step=1, absorbing="high", draws=0, **DESIGN)
    assert_same_regression(model, SURVEY["logit"])


def jackknife(people):
    """Return JKn weights, with a column for each PSU, and each column's multiplier."""
    weights, multipliers = {}, []
    for stratum, psus in people.groupby("stratum")["psu"].unique().items():
        kept = (len(psus) - 1) / len(psus)
        for psu in sorted(psus):
            factor = np.where(people["stratum"] == stratum, (people["psu"] != psu) / kept, 1)
            weights[f"rep_{stratum}_{psu}"] = people["weight"] * factor
            multipliers.append(kept)
    return pd.DataFrame(weights), np.array(multipliers)


@pytest.mark.parametrize(("name", "most_psus"), [("published", 3), ("paired", 2)])
def test_prevalence_under_jackknife_weights_as_in_survey(examples, name, most_psus):
    people, expected = pd.read_csv(examples / "nhanes.csv"), SURVEY["jackknife"][name]
    weights, multipliers = jackknife(people.assign(psu=people["psu"].clip(upper=most_psus)))
    assert sorted(multipliers) == pytest.approx(expected["multipliers"])

    people = people[["sex", "age_group", "cholesterol", "weight"]]
    found = prevalence(people, weight="weight")
    replicates = np.array(
        [
            prevalence(people.assign(weight=weights[column]), weight="weight")["prevalence"]
            for column in weights
        ]
    )
    for column, centre in (("se", found["prevalence"]), ("se_about_mean", replicates.mean(axis=0))):
        found[column] = np.sqrt(multipliers @ (replicates - np.asarray(centre)) ** 2)
    columns = ["prevalence", "se", "se_about_mean"]
    assert_agree(found, expected["prevalence"], ["sex", "age_group"], columns, EXACT)


def test_replicate_weights_give_the_errors_of_survey(examples):
    people, expected = pd.read_csv(examples / "nhanes.csv"), SURVEY["jackknife"]["paired"]
    people = people.join(jackknife(people.assign(psu=people["psu"].clip(upper=2)))[0])
    found = prevalence(people, weight="weight", replicate_weights="rep_*", replicate_scale=0.5)
    assert_agree(found, expected["prevalence"], ["sex", "age_group"], ["prevalence", "se"], EXACT)
