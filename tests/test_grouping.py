import numpy as np
import pandas as pd
import pytest

from mslt.core.ordering import distinct
from mslt.grouping import collapse, has_repeats, largest_alike, times_of


def columns_of(seed):
    random = np.random.default_rng(seed)
    rows, values = random.integers(1, 60), random.integers(2, 30)
    whole = random.integers(-2, values, (4, rows))
    return [
        whole[0],
        np.where(whole[1] < 0, np.nan, whole[1] / 12),
        whole[2] * 10**14,
        pd.Categorical.from_codes(whole[3].clip(min=-1), [f"level {n}" for n in range(values)]),
    ][seed % 3 : 1 + seed % 3 + seed % 4]


@pytest.mark.parametrize("seed", range(24))
def test_rows_are_alike_where_pandas_finds_them_so(seed):
    columns = columns_of(seed)
    frame = pd.DataFrame(dict(enumerate(columns)))
    cell, examples = collapse(columns)
    pd.testing.assert_frame_equal(frame.iloc[examples[cell]].reset_index(drop=True), frame)
    assert len(examples) == len(frame.drop_duplicates())
    assert has_repeats(columns) == frame.duplicated().any()
    values = np.random.default_rng(seed).choice([np.nan, -1.5, 0, 7], len(frame))
    largest = pd.Series(values).groupby(cell).transform("max")
    np.testing.assert_array_equal(largest_alike(values, columns), largest)


def test_a_blank_is_not_taken_for_the_largest_value():
    assert not has_repeats([[0.5, np.nan, 1.5]])
    assert has_repeats([[0.5, np.nan, np.nan], ["a", "b", "b"]])


@pytest.mark.parametrize("size", [3, 200])
def test_codes_are_counted(size):
    assert times_of(np.array([2, 0, 2]), size).tolist() == [1, 0, 2] + [0] * (size - 3)


@pytest.mark.parametrize("run", [1, 20])
def test_values_are_counted_whether_or_not_they_come_in_runs(run):
    values, times = distinct(np.repeat([2.0, 1.0, 2.0], run))
    assert (values.tolist(), times.tolist()) == ([1, 2], [run, 2 * run])
