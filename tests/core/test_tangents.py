"""The derivatives of a step at constant rates, beside SciPy's Frechet derivative."""

import numpy as np
import pytest
from scipy import linalg

from mslt.core.exponential import generator_matrix
from mslt.core.pieces import Continuous
from mslt.core.tangents import tangents


def test_one_rate_by_hand():
    """P = exp(-n m) and Y = (1 - P) / m; in an open interval, Y = 1 / m."""
    rates = np.zeros((1, 2, 2, 1, 2))
    rates[0, :, :, 0, 1] = [[0.5], [1.5]]
    found, p = tangents(Continuous(rates, np.array([4.0, np.inf]))), np.exp(-2)
    expected = [[p, 0], [2 * (1 - p), 2], [-4 * p, 0], [8 * p - 4 * (1 - p), -4]]
    np.testing.assert_allclose(np.reshape(found, (4, 2)), expected, 1e-8)


@pytest.mark.parametrize("size", [2, 3, 7])
def test_slow_and_fast_rates_side_by_side(size):
    random, widths = np.random.default_rng(size), np.array([0.0, 0.1, 1, 1, 5, 5])
    is_move = 1 - np.eye(size, size + 2)
    scales = np.array([1, 1e-6, 0.1, 1, 0.3, 200])[:, None, None] / size
    rates = random.random((2, 1, 6, size, size + 2)) * scales * is_move
    changes = random.standard_normal((2, 3, *rates.shape[2:])) * is_move
    found = tangents(Continuous(np.hstack([rates, rates + changes]), widths))
    for group, copy, age in np.ndindex(changes.shape[:3]):
        joint, change = np.zeros((2, 2 * size, 2 * size))
        joint[:size] = np.hstack([generator_matrix(rates[group, 0, age]), np.eye(size)])
        change[:size, :size] = generator_matrix(changes[group, copy, age])
        whole, slope = linalg.expm_frechet(joint * widths[age], change * widths[age])
        p, y, dp, dy = (each[group, age] for each in found)
        for own, expected in (([p, y], whole), ([dp[copy::3], dy[copy::3]], slope)):
            np.testing.assert_allclose(
                np.hstack(own), expected[:size], 0, 1e-7 * abs(expected).max()
            )
