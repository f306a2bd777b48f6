"""The quick ways to order and count records, against NumPy's plain ones."""

import numpy as np
import pytest

from mslt.core.ordering import stable_order, within_runs
from mslt.stats.spells import Exposure, Spells


@pytest.mark.parametrize(("least", "most"), [(0, 9), (-5, 5), (0, 2**62), (2**62, 2**62 + 9)])
def test_stable_order(least, most):
    codes = np.random.default_rng(1).integers(least, most, 500)
    np.testing.assert_array_equal(stable_order(codes), np.argsort(codes, kind="stable"))


def test_order_within_people_with_ties():
    person, time, first, second = np.random.default_rng(1).integers(
        0, [[90], [4], [2], [2]], (4, 600)
    )
    rows = stable_order(person)
    found = within_runs(rows, person[rows], 1.0 * time, first, second)
    np.testing.assert_array_equal(found, np.lexsort((second, first, time, person)))


@pytest.mark.parametrize("ages", [np.arange(0, 9, 0.1).round(9), np.array([0, 1, 5, 8.0])])
def test_exposure_is_the_overlap_of_spells_and_intervals(ages):
    random = np.random.default_rng(1)
    start = np.append(random.integers(0, 20, 40), random.integers(60, 80, 40)) / 10
    end, weight = (start + random.integers(1, 25, 80) / 10).round(9), random.random(80)
    state, none = random.integers(0, 2, 80), np.zeros(80, dtype=int)
    spells = Spells(none, none, weight, weight, start, end, state, state, start)
    found = Exposure.of(spells, none, ages, spells.intervals(ages), (1, len(ages), 1, 2))
    overlap = np.minimum(end, np.append(ages[1:], np.inf)[:, None]) - np.maximum(
        start, ages[:, None]
    )
    expected = overlap.clip(min=0) * weight @ np.eye(2)[state]
    # An interval that nobody is in must have exactly 0.
    np.testing.assert_allclose(found.sums()[0, 0, :, 0], expected, rtol=1e-10, atol=0)
    np.testing.assert_allclose(found.sums(np.ones((1, 1))), found.sums(), rtol=1e-10, atol=0)
