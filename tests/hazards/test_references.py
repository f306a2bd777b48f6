"""Against R's msm and elect, and Lièvre, Brouard and Heathcote's published model."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import mslt
from mslt.datasets.disability import COEFFICIENTS, STATES, monthly_probabilities

from support import matrix, noted, pick, reference, shared, years

CAV = ["no_cav", "mild_cav", "severe_cav"]


@pytest.fixture(scope="module")
def msm():
    return reference("msm_cav")


def fit_cav(msm, formula, **settings):
    moves = [tuple(move.split("->")) for move in msm["no_covariates"]["log_rate"]]
    data = pd.read_csv(shared("data/cav.csv"))
    data["female"] = (data["sex"] == "female") * 1
    return mslt.fit_hazards(data, formula, age="years", moves=moves, **settings)


def by_move(values):
    return {tuple(move.split("->")): value for move, value in values.items()}


def square(result):
    """Return a result with start, state and value as a matrix in msm's order."""
    table = result.pivot(index="start", columns="state", values="value")
    return table.reindex(index=CAV, columns=[*CAV, "dead"]).fillna(0).to_numpy()


def assert_same_process(model, expected, profile=None):
    table = model.life_table(profile, ages="0:20", draws=0)
    q = np.array(expected["Q"])[:3]
    rates = square(table.measure("rates", at=0))
    np.testing.assert_allclose(rates - np.eye(3, 4) * rates.sum(axis=1)[:, None], q, atol=1e-6)
    survivors = table.measure("table", at=5, by_birth=True, cohort_size=1)
    five = np.array(expected["pmatrix_5"])[:3, :3]
    np.testing.assert_allclose(matrix(survivors, CAV, CAV, "l"), five, atol=1e-6)
    ten = np.array(expected["totlos_10"])[:, :3]
    np.testing.assert_allclose(matrix(table.expectancy(until=10), CAV, CAV), ten, atol=1e-5)
    all_years = matrix(table.expectancy(), CAV, CAV)
    np.testing.assert_allclose(all_years, expected["totlos_unlimited"], atol=1e-5)


def test_cav_without_covariates(msm, statistic, fitted_terms):
    model, expected = fit_cav(msm, "1"), msm["no_covariates"]
    assert statistic(model, "-2 log-likelihood") == pytest.approx(3968.797881, abs=1e-6)
    assert (statistic(model, "people"), statistic(model, "gaps")) == (622, 2224)
    for move, value in by_move(expected["log_rate"]).items():
        assert fitted_terms(model)[move] == pytest.approx([value], abs=1e-6)
    for move, value in by_move(expected["log_rate_se"]).items():
        assert fitted_terms(model, "se_unclustered")[move] == pytest.approx([value], abs=1e-5)
    assert_same_process(model, expected)


def test_cav_with_a_formula_that_differs_by_move(msm, statistic, fitted_terms):
    model = fit_cav(msm, "female", move_formula={"mild_cav:dead": "1"})
    expected = msm["sex_on_six_rates"]
    assert statistic(model, "-2 log-likelihood") == pytest.approx(
        expected["minus2loglik"], abs=1e-6
    )
    for column, suffix in (("estimate", ""), ("se_unclustered", "_se")):
        for move, effect in by_move(expected[f"effect_female{suffix}"]).items():
            level = by_move(expected[f"log_rate{suffix}"])[move]
            both = [level] if move == ("mild_cav", "dead") else [level, effect]
            assert fitted_terms(model, column)[move] == pytest.approx(both, abs=1e-5)
    assert_same_process(model, expected["male"], {"female": 0})
    assert_same_process(model, expected["female"], {"female": 1})


@pytest.mark.parametrize(
    ("name", "men", "women", "blank"), [("female", 0, 1, 1), ("sex", "male", "female", 2)]
)
def test_cav_on_the_boundary(msm, statistic, name, men, women, blank):
    with pytest.warns(mslt.MsltWarning, match=f"mild_cav:dead runs to zero for {name}={women}"):
        model = fit_cav(msm, name, seed=1)
    expected = msm["sex_on_all_rates"]
    assert statistic(model, "-2 log-likelihood") == pytest.approx(
        expected["minus2loglik"], abs=1e-6
    )
    missing = model.coefficients[model.coefficients["se"].isna()]
    assert missing[["from", "to"]].to_numpy().tolist() == [["mild_cav", "dead"]] * blank
    assert_same_process(model, expected["male"], {name: men})
    assert_same_process(model, expected["female"], {name: women})

    assert "se" in model.life_table({name: men}, draws=20).expectancy()
    table = model.life_table({name: women}, draws=20)
    assert "se" not in table.expectancy()
    assert noted(table.notes, "no intervals")


def test_elect(statistic, fitted_terms):
    expected = reference("elect")
    data = shared("data/elect_simulated.csv")
    model = mslt.fit_hazards(data, "I(age - 70) + x", age_within_gap="frozen", draws=0)
    assert statistic(model, "-2 log-likelihood") == pytest.approx(975.004611, abs=1e-6)
    for column, key in (("estimate", "coef"), ("se_unclustered", "se")):
        for place, term in enumerate(("intercept", "age", "x")):
            for move, value in by_move(expected[key][term]).items():
                assert fitted_terms(model, column)[move][place] == pytest.approx(value, abs=1e-5)

    living = ["healthy", "ill"]
    for case in expected["expectancies"]:
        radix, exact = dict(zip(living, case["start_weights"], strict=True)), case["limit_h_to_0"]
        table = model.life_table(
            {"x": case["x"]}, ages=(case["age"], 119), radix=radix, close="stop"
        )
        by_start = [[exact["e11"], exact["e12"]], [exact["e21"], exact["e22"]]]
        np.testing.assert_allclose(matrix(table.expectancy(), living, living), by_start, atol=1e-5)
        assert years(table) == pytest.approx(exact["e_total"], abs=1e-5)


def test_elect_from_the_command_line(cli):
    run = cli(
        *(
            "hazards",
            shared("data/elect_simulated.csv"),
            "--formula",
            "age + x",
            "--profile",
            "x=0",
        ),
        *("--age-within-gap", "frozen", "--radix", "healthy=0.868819,ill=0.131181"),
        *("--until", 120, "--seed", 1, "--format", "csv"),
    )
    total = pick(run.frame, age=70, start="all", state="total")
    assert total["years"] == pytest.approx(15.4044, abs=5e-5)
    assert total["lower"] < 13 < 17 < total["upper"]


def test_the_embedded_chain_recovers_lievres_coefficients(simulate_monthly, fitted_terms):
    published = pd.read_csv(shared("data/lievre_2003_monthly_logit_coefficients.csv"))
    published = {(row[0], row[1]): row[2:] for row in published.itertuples(index=False)}
    assert published == {(STATES[i], STATES[j]): terms for (i, j), terms in COEFFICIENTS.items()}

    data = simulate_monthly(5000, seed=1).sort_values(["id", "age"])
    model = mslt.fit_hazards(data, "age * female", embedded=1, draws=0)
    estimates, errors = fitted_terms(model), fitted_terms(model, "se")
    scores = np.array([(estimates[move] - published[move]) / errors[move] for move in published])
    assert np.abs(scores).max() < 3.3
    # The errors are small enough for that to mean something.
    assert errors["healthy", "disabled"][1] < 0.1 * published["healthy", "disabled"][1]

    # All sixteen at once: the likelihood ratio against the published values, computed literally.
    ratio = 2 * (model.details["fit"]["value"][0] - published_likelihood(data))
    assert chi2.ppf(0.001, 16) < ratio < chi2.ppf(0.999, 16)


def published_likelihood(data):
    state = pd.Categorical(data["state"], STATES).codes
    first = np.flatnonzero(np.diff(data["id"]) == 0)
    age, female = data["age"].to_numpy()[first], data["female"].to_numpy()[first] * 1.0
    months, vector = np.round(np.diff(data["age"])[first] * 12), np.eye(3)[state[first]]
    for month in range(int(months.max())):
        step = monthly_probabilities(age + month / 12, female)[:, :2]
        vector = np.where((month < months)[:, None], (vector[:, None, :2] @ step)[:, 0], vector)
    return np.log(vector[np.arange(len(first)), state[first + 1]]).sum()
