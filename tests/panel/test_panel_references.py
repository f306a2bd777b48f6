"""Panel fits against dtms 0.5.2 and R's survey package."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from mslt.methods.panel.fit import fit_panel

from support import matrix, pick, reference, shared

FORMULAS = {"dtms_simple_logit": "time", "dtms_work_logit": "Gender + Age + I(Age**2)"}
NAMES = [
    *FORMULAS,
    "dtms_simple_nonparametric",
    "dtms_work_nonparametric",
    "dtms_work_nonparametric_50_75",
]


@cache
def data(path):
    return pd.read_csv(shared(path))


@cache
def fitted(name):
    expected, formula = reference(name), FORMULAS.get(name)
    frame = data(expected["data"])
    age = "time" if "time" in frame else "Age"
    # dtms keeps the steps that start at its last age, and no later ones.
    frame = frame[frame[age] <= expected["last_age"] + 1]
    ages = expected["first_age"], expected["last_age"]
    model = fit_panel(frame, formula, age=age, pooled=bool(formula), ages=ages, draws=0)
    return model, expected, len(frame)


def statistic(model, name):
    return pick(model.details["fit"], statistic=name)["value"]


@pytest.mark.parametrize("name", NAMES)
def test_counts(name):
    model, expected, rows = fitted(name)
    counts = model.details["counts"].groupby(["from", "to"])["count"].sum().unstack()
    assert counts.to_dict(orient="index") == expected["transition_counts"]
    account, theirs = model.details["rows"].set_index("what")["rows"], expected["counts"]
    assert account["used"] == theirs["rows_after_clean"]
    assert account.sum() == rows
    assert statistic(model, "people") == theirs["persons_after_clean"]
    # dtms calls a row dead if the next one is dead too, and counts all the rest as missing.
    assert account.get("left out: after an absorbing state", 0) == theirs["dropped_starting_dead"]
    if not theirs["dropped_outside_ages"]:
        rest = account.sum() - account["used"] - theirs["dropped_starting_dead"]
        assert rest == theirs["dropped_missing_state"]


@pytest.mark.parametrize("name", FORMULAS)
def test_log_likelihoods_and_coefficients(name):
    model, expected, _ = fitted(name)
    theirs = pd.DataFrame(expected["model"]["coefficients"])
    likelihood = expected["model"]["log_likelihood"]
    assert statistic(model, "log-likelihood") == pytest.approx(likelihood, abs=1e-5)
    assert statistic(model, "AIC") == pytest.approx(2 * (theirs.size - likelihood), abs=2e-5)
    terms = list(dict.fromkeys(model.coefficients["term"]))
    ours = model.coefficients.pivot(index="term", columns="to", values="estimate").loc[terms]
    ours = ours.reindex(columns=[*expected["living_states"], expected["dead_state"]], fill_value=0)
    (base,) = set(ours.columns) - set(theirs.columns)
    np.testing.assert_allclose(ours[theirs.columns].sub(ours[base], axis=0), theirs, atol=1e-6)


def test_unclustered_standard_errors():
    model, expected, _ = fitted("dtms_simple_logit")
    theirs = pd.DataFrame(expected["model"]["standard_errors"]).T.to_numpy().ravel()
    np.testing.assert_allclose(model.coefficients["se_unclustered"], theirs, atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_probabilities(name):
    model, expected, _ = fitted(name)
    for profile in expected["profiles"].values():
        theirs = pd.read_csv(shared(profile["probabilities"]))
        theirs = theirs[theirs["age"] < expected["last_age"]].dropna()
        ours = model.details["fitted"].rename(columns={"observed": "value"})
        if name != "dtms_work_nonparametric":
            ours = model.life_table(profile["covariates"], close="die").measure("transitions")
            ours = ours.rename(columns={"start": "from", "state": "to"})
        both = theirs.merge(ours, on=["age", "from", "to"])
        assert len(both) == len(theirs)
        np.testing.assert_allclose(both["value"], both["probability"], atol=1e-8)


def test_empty_cells_give_no_expectancy_and_harm_no_other():
    model, expected, _ = fitted("dtms_work_nonparametric")
    first = expected["profiles"]["all"]["empty_cells"][0]
    # Nobody is seen to arrive in these cells, so only those who start in one are affected.
    starts = set(model.life_table(close="die").expectancy(at=first["age"])["start"])
    assert starts == {"all", *expected["living_states"]} - {first["from"]}


@pytest.mark.parametrize("name", [name for name in NAMES if name != "dtms_work_nonparametric"])
def test_expectancies(name):
    model, expected, _ = fitted(name)
    states, checked = expected["living_states"], 0
    for profile in expected["profiles"].values():
        mix = [profile["start_distribution"][state] for state in states]
        for result in (r for r in profile["results"] if r["quantity"] == "expectancy"):
            theirs = pd.DataFrame(result["values"]).T.rename(index={"weighted": "all"})[states]
            # dtms counts the whole last step of a partial expectancy, less half of the first.
            is_partial = "end_age" in result
            timing = "end" if is_partial else result["timing"]
            table = model.life_table(profile["covariates"], close="die", timing=timing)
            until = result["end_age"] + 1 if is_partial else None
            found = table.expectancy(at=result.get("start_age"), until=until)
            ours = matrix(found, theirs.index, states)
            if is_partial and result["timing"] == "mid":
                ours = ours - np.vstack([np.eye(len(states)), mix])[: len(ours)] / 2
            np.testing.assert_allclose(ours, theirs, atol=1e-5)
            checked += 1
    assert checked >= 2


def limits(table, column):
    return matrix(table.expectancy(), ["A", "B", "all"], ["A", "B", "total"], column)


def bootstrap(**settings):
    frame = data("data/simpledata.csv")
    return fit_panel(frame, "time", age="time", pooled=True, ages="0:19", **settings)


def test_bootstrap_replicates_from_the_supplied_draws():
    expected = reference("dtms_simple_bootstrap")
    table = bootstrap(replicate_weights=shared(expected["draws"])).life_table(close="die")
    cohort = table._data.blocks[0].source.sample(slice(0, 1), slice(0, 200))
    everyone, by_start = cohort.expectancies(None, np.array([0]))
    ours = np.concatenate([by_start, everyone], axis=-2)[0, :, 0]
    theirs = np.reshape(expected["replicates"], (200, 3, 3))
    np.testing.assert_allclose(ours, theirs[..., :2], atol=1e-5)
    columns = {"lower": "lower", "upper": "upper", "se": "standard_deviation_ddof1"}
    for column, name in columns.items():
        np.testing.assert_allclose(limits(table, column), pd.DataFrame(expected[name]).T, atol=1e-5)


def test_a_replicate_as_frequency_weights():
    expected = reference("dtms_simple_bootstrap")
    frame = data("data/simpledata.csv").merge(data(expected["draws"])[["id", "r7"]])
    model = fit_panel(frame, "time", age="time", pooled=True, frequency="r7", draws=0)
    ours = limits(model.life_table(ages="0:19", close="die"), "years")
    np.testing.assert_allclose(ours.ravel(), expected["replicates"][6], atol=1e-5)


@pytest.mark.parametrize("interval", ["normal", "bootstrap", "bayes"])
def test_our_own_draws_give_their_limits(interval):
    expected = reference("dtms_simple_bootstrap")
    table = bootstrap(interval=interval, seed=1).life_table(close="die")
    # 1,000 draws add a fifth to the Monte Carlo variance of their 200.
    allowed = 4 * np.sqrt(1.2) * pd.DataFrame(expected["monte_carlo_sd_of_limit"]).T.to_numpy()
    for column in ("lower", "upper"):
        assert (abs(limits(table, column) - pd.DataFrame(expected[column]).T) < allowed).all().all()


def nhanes(**settings):
    frame = data("data/nhanes.csv").assign(age=0, **{"from": "a"})
    frame["to"] = frame["high_chol"].map({0: "a", 1: "dead"})
    design = {"weight": "weight", "strata": "stratum", "cluster": "psu"}
    return fit_panel(frame, "age_group + C(sex, ref='male')", **design, **settings)


def test_design_based_errors_of_the_nhanes_logit():
    expected, model = reference("survey_nhanes"), nhanes()
    assert statistic(model, "steps") == expected["n_used"]
    for ours, theirs in (("estimate", "coef"), ("se", "se")):
        values = list(expected["logit"][theirs].values())
        np.testing.assert_allclose(model.coefficients[ours], values, atol=1e-6)


@pytest.mark.parametrize("interval", ["bootstrap", "bayes"])
def test_other_intervals_follow_the_nhanes_design(interval):
    # The coefficient of sex rests on enough cases to be linear in the weights.
    found = nhanes(interval=interval, seed=1).coefficients["se"].iloc[-1]
    expected = reference("survey_nhanes")["logit"]["se"]["female"]
    assert found == pytest.approx(expected, rel=4 / np.sqrt(2 * 1000))
