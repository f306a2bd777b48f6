import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax

from mslt.stats.logit_errors import Observations, fit, refit
from mslt.stats.resampling import Clusters, Resampling


def entries_of(counts):
    outcome, cell = np.nonzero(counts)
    return Observations(np.arange(len(cell)), cell, outcome, counts[outcome, cell].astype(float))


def coefficients(found):
    return found.logit.to_coefficients @ found.parameters


@pytest.fixture
def problem():
    random = np.random.default_rng(3)
    design = np.column_stack([np.ones(40), random.normal(70, 8, 40), random.random(40) < 0.4])
    return design, random.poisson([[9], [4], [2]], (3, 40))


@pytest.mark.parametrize("penalty", [0.0, 2.5])
@pytest.mark.parametrize("has_zeros", [False, True])
def test_the_maximum_is_that_of_a_general_optimiser(problem, penalty, has_zeros):
    design, counts = problem
    allowed = np.ones(counts.shape, dtype=bool)
    allowed[2, :10] = not has_zeros
    counts = counts * allowed
    mean = np.average(design[:, 1], weights=counts.sum(axis=0))
    spread = np.sqrt(np.average((design[:, 1] - mean) ** 2, weights=counts.sum(axis=0)))
    scaled = (design - [0, mean, 0]) / [1, spread, 1]

    def loss(flat):
        slopes = flat.reshape(2, 3)
        logs = np.where(allowed, np.vstack([np.zeros(40), slopes @ scaled.T]), -1e3)
        return penalty * (slopes[:, 1:] ** 2).sum() / 2 - (counts * log_softmax(logs, 0)).sum()

    expected = minimize(loss, np.zeros(6), jac="3-point", tol=1e-9).x.reshape(2, 3) @ scaled.T
    found = fit(design, entries_of(counts), 3, allowed, penalty)
    np.testing.assert_allclose(coefficients(found)[1:] @ design.T, expected, atol=1e-6)
    assert not found.vanishing.any()


def test_a_repeated_column_is_dropped_and_its_direction_is_flat(problem):
    design, counts = problem
    found = fit(np.column_stack([design, 2 * design[:, 1] + 1]), entries_of(counts), 3)
    alone = fit(design, entries_of(counts), 3)
    np.testing.assert_allclose(coefficients(found)[:, :3], coefficients(alone), atol=1e-9)
    assert found.logit.aliased.any()
    np.testing.assert_allclose(
        found.logit.aliased.reshape(2, 4) @ found.logit.columns, 0, atol=1e-9
    )


@pytest.mark.parametrize("size", [1, 10**6])
def test_an_empty_cell_is_marked_as_vanishing(size):
    counts = size * np.array([[20, 15], [0, 5]])
    found = fit(np.array([[1.0, 0.0], [1.0, 1.0]]), entries_of(counts), 2)
    assert found.vanishing.tolist() == [[False, False], [True, False]]
    np.testing.assert_allclose(found.probabilities[1], [0, 0.25], atol=1e-8)


def test_replicates_fitted_together_equal_separate_fits(problem):
    design, counts = problem
    entries = entries_of(counts)
    units = len(entries.unit)
    factors = np.random.default_rng(4).gamma(1.0, size=(5, units))
    clusters = Clusters(entries.unit, np.zeros(units, dtype=int))
    full = fit(design, entries, 3)
    changes, separation = refit(
        [full], Resampling(clusters, "bootstrap", 5, 1, supplied=factors), 1
    )
    for own, change in zip(factors, changes, strict=True):
        alone = fit(
            design,
            Observations(entries.unit, entries.cell, entries.outcome, entries.weight * own),
            3,
        )
        together = full.logit.to_coefficients @ (full.parameters + change)
        np.testing.assert_allclose(together, coefficients(alone), atol=1e-7)
    assert not separation.any()
