"""Collapsing rows that agree in every column into cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.models.formula import Design, learn

MOST_ROWS_FOR_KNOTS = 1_000_000
MOST_SORTED = 20_000


def collapse(columns: Sequence[Any]) -> tuple[Ints, Ints]:
    """Return each row's cell, and one row of each cell.

    Cells are sorted by the columns. Very many are sorted by the first column only, and otherwise
    keep the order of the rows, which is faster both here and in use.
    """
    first, size = _codes(columns[0], most_sorted=len(columns[0]))
    cell = first
    for column in columns[1:]:
        codes, distinct = _codes(column)
        if size * distinct > 2**62:
            cell, size = _codes(cell)
        cell, size = cell * distinct + codes, size * distinct
    if len(columns) > 1:
        cell, size = _codes(cell)
    rows = np.empty(size, dtype=np.int64)
    rows[cell] = np.arange(len(cell))
    if size > MOST_SORTED and len(columns) > 1:
        order = np.argsort(first[rows].astype(np.min_scalar_type(first.max())), kind="stable")
        return _inverse(order)[cell], rows[order]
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


def _codes(column: Any, most_sorted: int = MOST_SORTED) -> tuple[Ints, int]:
    """Number a column's distinct values: in their order, unless there are very many."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Categorical(column).codes
    codes, distinct = pd.factorize(np.asarray(column))
    if len(distinct) <= most_sorted:
        codes = _inverse(np.argsort(distinct))[codes]
    return codes, len(distinct)


def _inverse(order: Ints) -> Ints:
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places
