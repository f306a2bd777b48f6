from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from mslt.stats.resampling import Clusters, Resampling, normal_draws, products, tally

from support import design_covariance

STRATUM = np.repeat([0, 1, 2], [2, 3, 7])
CLUSTERS = Clusters(np.arange(12), STRATUM)
TOTALS = np.random.default_rng(1).normal(3, 1, (12, 3))
COPIES = np.arange(12.0) % 3 + 2


def test_the_covariance_is_the_designs_for_dense_and_sparse_parts():
    design = Resampling(CLUSTERS, "normal", 0, 1, corrected=True)
    found = design.covariance([TOTALS[:, :1], sparse.csr_array(TOTALS[:, 1:])])
    np.testing.assert_allclose(found, design_covariance(STRATUM, TOTALS))


def test_copies_count_as_separate_units():
    each = np.repeat(np.arange(12), COPIES.astype(int))
    expanded = design_covariance(STRATUM[each], TOTALS[each])
    design = Resampling(CLUSTERS, "normal", 0, 1, corrected=True, copies=COPIES)
    np.testing.assert_allclose(design.covariance([TOTALS * COPIES[:, None]]), expanded)


@pytest.mark.parametrize("scheme", ["bootstrap", "normal"])
@pytest.mark.parametrize("copies", [None, COPIES])
def test_replicates_have_the_designs_covariance(scheme, copies):
    design = Resampling(CLUSTERS, scheme, 20_000, 1, corrected=True, copies=copies)
    deviations, expected = design.deviations(TOTALS), design.covariance([TOTALS])
    # A variance from 20,000 draws has a relative error of 1%.
    np.testing.assert_allclose(np.cov(deviations.T), expected, atol=0.04 * expected.max())
    assert np.abs(deviations.mean(axis=0)).max() < 4 * np.sqrt(expected.max() / 20_000)


def test_a_jackknife_with_its_multiplier_gives_the_usual_variance():
    one_stratum = Clusters(np.arange(12), np.zeros(12, dtype=int))
    design = Resampling(one_stratum, "normal", 20_000, 1)
    design = replace(design, supplied=(1 - np.eye(12)) * 12 / 11, scale=11 / 12)
    expected = design_covariance(one_stratum.stratum, TOTALS)
    np.testing.assert_allclose(design.covariance([TOTALS]), expected)
    found = np.cov(design.deviations(TOTALS).T)
    np.testing.assert_allclose(found, expected, atol=0.04 * expected.max())


def test_normal_draws_allow_a_singular_covariance():
    covariance = np.array([[4.0, 2.0, 0.0], [2.0, 1.0, 0.0], [0.0, 0.0, 0.0]])
    draws = normal_draws(covariance, 20_000, np.random.default_rng(1))
    np.testing.assert_allclose(draws[:, 0], 2 * draws[:, 1], atol=1e-6)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.16)


@pytest.mark.parametrize("cells", [10, 200])
def test_products_of_long_blocks_whether_sparse_or_not(cells):
    random = np.random.default_rng(1)
    dense, cell = random.normal(size=(5000, 2)), random.integers(cells, size=5000)
    counted = tally(np.arange(5000), cell, random.random(5000), 5000, cells)
    whole = np.hstack([dense, counted.toarray()])
    np.testing.assert_allclose(products([dense, counted]), whole.T @ whole, atol=1e-9)
