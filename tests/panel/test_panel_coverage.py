"""How often intervals hold the truth, on simulated panels with strata, clusters and weights."""

import numpy as np
import pandas as pd
import pytest

from mslt.methods.panel.fit import fit_panel

STATES = np.array(["healthy", "disabled", "dead"])
# Equal numbers are drawn from strata of unequal size and frailty.
SHARES, FRAILTY = np.array([0.4, 0.3, 0.2, 0.1]), np.array([-0.3, 0.0, 0.3, 0.6])
CLUSTERS, PEOPLE, WAVES, SURVEYS = 25, 20, 6, 400
DESIGN = {"weight": "weight", "strata": "stratum", "cluster": "cluster"}


def survey(random, clusters=CLUSTERS):
    """People of one cluster share a frailty, and the disabled are oversampled twice over."""
    cluster = np.arange(4 * clusters).repeat(PEOPLE)
    stratum, size = cluster // clusters, len(cluster)
    frailty = FRAILTY[stratum] + random.normal(0, 0.4, 4 * clusters)[cluster]
    age = random.integers(70, 86, size)
    share = 1 / (1 + np.exp(1.5 - frailty))
    state = (random.random(size) < 2 * share / (1 + share)) * 1
    weight = SHARES[stratum] * (1 + share) / (1 + state)
    people = pd.DataFrame({"stratum": stratum, "cluster": cluster, "weight": weight})
    waves = []
    for _ in range(WAVES):
        waves.append(people.assign(id=range(size), age=age, state=STATES[state]))
        x = 0.07 * (age - 75) + frailty
        from_healthy = [0 * x, x - 2.3, x - 3.2]
        from_disabled = [-x / 2 - 1.5, 0 * x, x - 1.9]
        logs = np.where(state == 0, from_healthy, from_disabled) + random.gumbel(size=(3, size))
        state, age = np.where(state == 2, 2, logs.argmax(axis=0)), age + 1
    return pd.concat(waves)


def expectancies(data, **settings):
    model = fit_panel(data, "age", ages="70:95", radix_ages="70:74", **settings)
    return model.life_table().expectancy()


@pytest.fixture(scope="module")
def truth():
    # The value that the estimator tends to, from a survey 200 times as large.
    return expectancies(survey(np.random.default_rng(0), 200 * CLUSTERS), weight="weight", draws=0)


def coverage(truth, surveys, **settings):
    random, covered = np.random.default_rng(1), []
    for seed in range(surveys):
        found = expectancies(survey(random), draws=400, seed=seed, **settings)
        covered.append(truth["years"].between(found["lower"], found["upper"]))
    return np.mean(covered, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("interval", ["normal", "bootstrap", "bayes"])
def test_intervals_cover_at_their_level(truth, interval):
    found = coverage(truth, SURVEYS, interval=interval, **DESIGN)
    assert np.abs(found - 0.95).max() < 4 * np.sqrt(0.95 * 0.05 / SURVEYS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [{"weight": "weight"}, {"strata": "stratum", "cluster": "cluster"}]
)
def test_intervals_that_ignore_part_of_the_design_do_not(truth, design):
    found = coverage(truth, 100, **design)
    assert found.min() < 0.88
