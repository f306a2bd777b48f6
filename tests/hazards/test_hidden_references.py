"""Misclassification, sets, shared coefficients and steps against R's msm and nhm."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mslt

from support import matrix, pick, reference, shared

LIVING = ["1", "2", "3"]
PROGRESSIVE = "1:2,1:4,2:3,2:4,3:4"
REVERSIBLE = f"{PROGRESSIVE},2:1,3:2"
NEIGHBOURS = "1:2,2:1,2:3,3:2"
MISREAD = {"moves": PROGRESSIVE, "misclassify": NEIGHBOURS}
STEP = "I(years >= 5)"
CASES = {
    "cav_constraint": {
        "formula": "female",
        "shared": ["female=1:2,2:3", "female=1:4,2:4,3:4", "female=2:1,3:2"],
    },
    "cav_misc": MISREAD | {"first_state": "1"},
    "cav_misc_covariate": MISREAD | {"formula": "dage10", "true_when": "first_obs"},
    "cav_misc_fixed_e": MISREAD
    | {"misclassify": "1:2=0.1,2:1=0.1,2:3=0.1,3:2=0.1", "true_when": "first_obs"},
    "cav_misc_initfixed": MISREAD | {"first_state": "1=0.9,2=0.08,3=0.02"},
    "cav_misc_obstrue": MISREAD | {"true_when": "first_obs"},
    "cav_pci": {"formula": STEP},
    "cav_sets": {"state": "state_set", "state_set": "12=1+2,23=2+3,99=1+2+3"},
    "cav_timevarying": {
        "move_formula": {"1:2": "cumrej + dage10", "1:4": "dage10", "2:3": "cumrej"}
    },
}


@pytest.fixture(scope="module")
def cav():
    return pd.read_csv(shared("data/cav_extended.csv"))


@pytest.fixture(scope="module")
def msm():
    return reference("msm_hidden_sets_constraints")["cases"]


def fit(data, **settings):
    settings = {"formula": "1", "moves": REVERSIBLE, "age": "years", "draws": 0} | settings
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "cumrej changes within some people")
        return mslt.fit_hazards(data, **settings)


def coefficient(model, move, term):
    origin, target = move.split("->")
    return pick(model.coefficients, **{"from": origin, "to": target, "term": term})


def assert_same(found, expected, within=1e-5):
    assert found["estimate"] == pytest.approx(expected["estimate"], abs=within)
    # The reference's errors come from a numerical Hessian, and are good to four digits.
    assert found["se_unclustered"] == pytest.approx(expected["se"], rel=2e-4)


def assert_same_rates(model, expected, step=STEP, flat=()):
    for move in expected["log_rate"].keys() - set(flat):
        assert_same(coefficient(model, move, "Intercept"), expected["log_rate"][move])
    for term, effects in expected.get("effects", {}).items():
        for move, effect in effects.items():
            if effect["se"]:
                assert_same(coefficient(model, move, step if "[" in term else term), effect)


def misclassification(model):
    frame = model.details["misclassification"]
    return frame.pivot(index="state", columns="recorded", values="probability").fillna(0).to_numpy()


@pytest.mark.parametrize("name", CASES)
def test_each_fit_of_msm(cav, msm, statistic, name):
    model, expected = fit(cav, **CASES[name]), msm[name]
    assert statistic(model, "-2 log-likelihood") == pytest.approx(
        expected["minus2loglik"], abs=1e-6
    )
    assert statistic(model, "parameters") == expected["free_parameters"]
    assert_same_rates(model, expected, flat=["2->4"] * (name == "cav_sets"))
    if "misclassification" in expected:
        probabilities = np.array(expected["misclassification"])[:3, :3]
        np.testing.assert_allclose(misclassification(model), probabilities, atol=1e-6)
        log_odds = model.coefficients.query("term == 'misclassification'")
        theirs = expected["misclassification_log_odds_vs_correct"]
        for (_, row), each in zip(log_odds.iterrows(), theirs, strict=True):
            assert_same(row, each)

    terms = set(model.coefficients["term"])
    profile = dict.fromkeys(terms & {"female", "dage10", "cumrej"}, 0) or None
    table = model.life_table(profile, ages="0:20", radix="1")
    years = np.array(expected["totlos"]["rows_start_columns_state"])[:, :3]
    np.testing.assert_allclose(matrix(table.expectancy(until=20), LIVING, LIVING), years, atol=1e-5)


def test_every_fit_of_msm_is_tested(msm):
    assert msm.keys() == CASES.keys()


def test_a_first_state_that_is_estimated_runs_to_the_one_that_everyone_has(cav, msm, statistic):
    model = fit(cav, **MISREAD)
    assert statistic(model) == pytest.approx(-msm["cav_misc"]["minus2loglik"] / 2, abs=1e-6)
    assert_same_rates(model, msm["cav_misc"])
    first = model.details["first-state"]
    assert first["probability"].tolist() == [1, 0, 0]
    assert first["se"].isna().all()


@pytest.mark.parametrize(
    ("settings", "term"),
    [
        ({"formula": "I(year >= 1995)"}, "I(year >= 1995)"),
        ({"periods": "1990,1995,2020"}, "C(period)[T.1995]"),
    ],
)
def test_a_step_in_the_calendar_is_the_same_as_one_in_time(cav, msm, statistic, settings, term):
    # Everyone enters in 1990, at an age of their own.
    data = cav.assign(year=1990 + cav["years"], age=cav["years"] + cav["id"] % 37 * 0.73)
    model = fit(data, age="age", year="year", **settings)
    assert statistic(model) == pytest.approx(-msm["cav_pci"]["minus2loglik"] / 2, abs=1e-6)
    assert_same_rates(model, msm["cav_pci"], term)


def test_age_that_advances_against_nhm(cav, statistic):
    expected = reference("nhm_advancing_age")["cases"]["cav"]
    trends = dict.fromkeys(["1:2", "2:3", "3:4"], "I(years - 5)")
    model = fit(cav, **MISREAD, true_when="first_obs", move_formula=trends)
    assert statistic(model, "-2 log-likelihood") == pytest.approx(
        expected["minus2loglik"], abs=0.005
    )
    terms = {"Base": "Intercept", "Trend": "I(years - 5)", "Emat": "misclassification"}
    for name, theirs in expected["parameters"].items():
        kind, move = name.split(": ")
        found = coefficient(model, move, terms[kind])
        assert found["estimate"] == pytest.approx(theirs["estimate"], abs=2e-4)
        assert found["se_unclustered"] == pytest.approx(theirs["se"], rel=1e-3)
    probabilities = np.array(expected["misclassification"])[:3, :3]
    np.testing.assert_allclose(misclassification(model), probabilities, atol=2e-5)

    table = model.life_table(ages="0:20", radix="1")
    years = expected["years_in_state"]["rows_start_columns_state"]
    np.testing.assert_allclose(matrix(table.expectancy(until=20), LIVING, LIVING), years, atol=1e-3)
    course = expected["state_probabilities"]
    for age, shares in zip(course["after"], course["values"], strict=True):
        survivors = table.measure("table", at=age, by_birth=True, cohort_size=1)
        np.testing.assert_allclose(matrix(survivors, ["1"], LIVING, "l")[0], shares[:3], atol=1e-4)
