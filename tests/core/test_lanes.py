"""The vectors of compiled kernels, against NumPy."""

import numpy as np
from numba import njit

from mslt.core.lanes import LANES, exp, largest, load, store


@njit
def exponentials(powers):
    found, most = np.empty(powers.shape), np.empty(len(powers))
    for row in range(len(powers)):
        store(found, row, exp(load(powers, row), -700.0, 300.0))
        most[row] = largest(load(powers, row))
    return found, most


def test_the_exponential_is_right_to_rounding_within_its_limits():
    powers = np.random.default_rng(1).normal(size=(3000, LANES)) * np.tile(
        [[0.01], [3], [400]], (1000, 1)
    )
    powers[0, :3] = -np.inf, np.inf, 0.0
    found, most = exponentials(powers)
    np.testing.assert_allclose(found, np.exp(powers.clip(-700, 300)), rtol=5e-16)
    np.testing.assert_array_equal(most, powers.max(axis=1))
    assert np.isnan(exponentials(np.full((1, LANES), np.nan))[0]).all()
