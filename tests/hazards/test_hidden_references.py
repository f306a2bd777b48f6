"""Misclassification, sets, shared coefficients and steps against R's msm and nhm."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import mslt

from support import matrix, pick, reference, shared

LIVING = ["1", "2", "3"]
PROGRESSIVE = "1:2,1:4,2:3,2:4,3:4"
REVERSIBLE = f"{PROGRESSIVE},2:1,3:2"
NEIGHBOURS = "1:2,2:1,2:3,3:2"
MISREAD = {"moves": PROGRESSIVE, "misclassify": NEIGHBOURS}
STEP = "I(years >= 5)"
SIGNS = ((1, 1), (1, -1), (-1, 1), (-1, -1))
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

# In the first two msm's numerical Hessian is out by 1.3e-4, as the last test shows. In the third
# ours is out by as much, since one coefficient is almost flat.
ROUGH_ERRORS = dict.fromkeys(["cav_constraint", "cav_timevarying", "cav_sets"], 1.3e-4)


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


def assert_same(found, expected, errors_within=1e-4):
    assert found["estimate"] == pytest.approx(expected["estimate"], abs=1e-5)
    assert found["se_unclustered"] == pytest.approx(expected["se"], rel=errors_within)


def assert_same_rates(model, expected, step=STEP, flat=(), errors_within=1e-4):
    for move in expected["log_rate"].keys() - set(flat):
        assert_same(
            coefficient(model, move, "Intercept"), expected["log_rate"][move], errors_within
        )
    for term, effects in expected.get("effects", {}).items():
        for move, effect in effects.items():
            if effect["se"]:
                assert_same(
                    coefficient(model, move, step if "[" in term else term), effect, errors_within
                )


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
    assert_same_rates(
        model,
        expected,
        flat=["2->4"] * (name == "cav_sets"),
        errors_within=ROUGH_ERRORS.get(name, 1e-4),
    )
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
    assert_same_rates(model, msm["cav_pci"], term, errors_within=1.3e-4)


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


def minus_hessian(function, point, step):
    """Return central differences, extrapolated from two steps so that their error is step^4."""

    def differences(h):
        found, steps = np.zeros((len(point), len(point))), np.diag(h)
        for i, j in zip(*np.tril_indices(len(point)), strict=True):
            corners = (a * b * function(point + a * steps[i] + b * steps[j]) for a, b in SIGNS)
            found[i, j] = found[j, i] = -sum(corners) / (4 * h[i] * h[j])
        return found

    return (4 * differences(step / 2) - differences(step)) / 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cav_constraint", "cav_timevarying"])
def test_errors_that_differ_from_msms_in_the_fourth_digit_are_those_of_a_finer_hessian(cav, name):
    rows = fit(cav, **CASES[name]).coefficients
    _, first, of_row = np.unique(rows["estimate"].round(10), return_index=True, return_inverse=True)
    opens = (cav["id"].shift(-1) == cav["id"]).to_numpy()
    before, after = cav[opens].assign(Intercept=1.0), cav[np.roll(opens, 1)]
    lengths = after["years"].to_numpy() - before["years"].to_numpy()
    start, end = before["state"] - 1, after["state"].to_numpy() - 1

    def log_likelihood(point):
        logs = np.zeros((len(before), 4, 4))
        allowed = np.zeros((4, 4))
        for (i, j, term), value in zip(rows.to_numpy()[:, :3], point[of_row], strict=True):
            logs[:, int(i) - 1, int(j) - 1] += value * before[term]
            allowed[int(i) - 1, int(j) - 1] = 1
        q = np.exp(logs) * allowed
        q -= np.eye(4) * q.sum(axis=2, keepdims=True)
        p = expm(q * lengths[:, None, None])
        p = np.where((end == 3)[:, None, None], p @ q, p)
        return np.log(p[np.arange(len(p)), start, end]).sum()

    point, spread = rows[["estimate", "se_unclustered"]].to_numpy()[first].T
    information = minus_hessian(log_likelihood, point, spread / 20)
    errors = np.sqrt(np.diag(np.linalg.inv(information)))[of_row]
    np.testing.assert_allclose(rows["se_unclustered"], errors, rtol=1e-5)
