"""Collapsing rows that agree in every column into cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.models.formula import Design, learn

MOST_ROWS_FOR_KNOTS = 1_000_000


def collapse(columns: Sequence[Any]) -> tuple[Ints, Ints]:
    """Return each row's cell, numbered in the columns' sorted order, and one row of each cell."""
    cell: Ints = np.zeros(len(columns[0]), dtype=np.int64)
    size = 1
    for column in columns:
        codes, distinct = _codes(column)
        if size * distinct > 2**62:
            cell, size = _codes(cell)
        cell, size = cell * distinct + codes, size * distinct
    cell, size = _codes(cell)
    rows = np.empty(size, dtype=np.int64)
    rows[cell] = np.arange(len(cell))
    return cell, rows


def learn_from_cells(formula: str, cells: pd.DataFrame, sizes: Floats) -> tuple[Design, Floats]:
    """Like `learn`, with the knots and means that the rows behind the cells would give."""
    design, matrix = learn(formula, cells)
    if all(set(state) <= {"levels"} for state in design.state.values()) or (sizes == 1).all():
        return design, matrix
    thinning = max(1.0, sizes.sum() / MOST_ROWS_FOR_KNOTS)
    copies = np.maximum(np.round(sizes / thinning), 1).astype(np.int64)
    design = learn(formula, cells.iloc[np.repeat(np.arange(len(cells)), copies)])[0]
    return design, design.matrix(cells)


def _codes(column: Any) -> tuple[Ints, int]:
    """Number a column's distinct values in order; by counting, where they are small integers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Categorical(column).codes
    values = np.asarray(column)
    if values.dtype.kind in "iuf" and np.ptp(values.astype(float)) < 4 * len(values) + 1000:
        whole = (values - values.min()).astype(np.int64)
        if (whole + values.min() == values).all():
            places = np.cumsum(np.bincount(whole) > 0)
            return places[whole] - 1, int(places[-1])
    distinct, codes = np.unique(values, return_inverse=True)
    return codes, len(distinct)
