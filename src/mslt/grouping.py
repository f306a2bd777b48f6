"""Which of many rows are alike in some columns, found faster than a frame's grouping would."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints

FEW_CODES, MOST_SORTED = 12, 20_000


def collapse(columns: Sequence[Any]) -> tuple[Ints, Ints]:
    """Return each row's cell, and one row of each cell.

    Cells are sorted by the columns. Very many are sorted by the first column only, and otherwise
    keep the order of the rows, which is faster both here and in use.
    """
    first, size = _codes(columns[0], most_sorted=len(columns[0]))
    cell = first
    if len(columns) > 1:
        cell, size = _codes(_joined(first, size, columns[1:], MOST_SORTED))
    rows = np.empty(size, dtype=np.int64)
    rows[cell] = np.arange(len(cell))
    if size > MOST_SORTED and len(columns) > 1:
        order = np.argsort(first[rows].astype(np.min_scalar_type(first.max())), kind="stable")
        return _inverse(order)[cell], rows[order]
    return cell, rows


def has_repeats(columns: Sequence[Any]) -> bool:
    """Say whether two rows are alike. A blank is like another blank."""
    keys = np.sort(_joined(*_codes(columns[0], 0), columns[1:], 0))
    return bool((keys[1:] == keys[:-1]).any())


def largest_alike(values: Floats, columns: Sequence[Any]) -> Floats:
    """Give each row the largest of `values` among the rows that are like it; NaN if all are."""
    cell, examples = collapse(columns)
    largest = np.full(len(examples), -np.inf)
    np.maximum.at(largest, cell, np.fmax(values, -np.inf))
    return np.where(largest > -np.inf, largest, np.nan)[cell]


def times_of(codes: Ints, size: int) -> Ints:
    """Count each of `range(size)`. `bincount` stalls on a code that repeats, and holds the lock."""
    if size > FEW_CODES:
        return np.bincount(codes, minlength=size)
    small = codes.astype(np.int8, copy=False)
    return np.array([np.count_nonzero(small == code) for code in range(size)], dtype=np.int64)


def _joined(cell: Ints, size: int, columns: Sequence[Any], most_sorted: int) -> Ints:
    """Return a number for each combination of `size` cells with further columns."""
    for column in columns:
        codes, distinct = _codes(column, most_sorted)
        if size * distinct > 2**62:
            cell, size = _codes(cell)
        cell, size = cell * distinct, size * distinct
        cell += codes
    return cell


def _codes(column: Any, most_sorted: int = MOST_SORTED) -> tuple[Ints, int]:
    """Number a column's distinct values: in their order, unless there are very many."""
    if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
        column = pd.Categorical(column).codes
    column = np.asarray(column)
    if len(column) and column.dtype.kind in "iuf":
        # Few whole numbers are quicker to count than to hash.
        least, most = float(column.min()), float(column.max())
        if most - least < MOST_SORTED and abs(least) < 2**50:
            whole = column.astype(np.int64, copy=False)
            if column.dtype.kind != "f" or (whole == column).all():
                whole = whole - int(least) if least else whole
                is_seen = np.full(int(most - least) + 1, most - least <= 1)
                if not is_seen[0]:
                    is_seen[whole] = True
                places = np.cumsum(is_seen) - 1
                return whole if is_seen.all() else places.take(whole), int(places[-1]) + 1
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    if len(distinct) <= most_sorted:
        codes = _inverse(np.argsort(distinct))[codes]
    return codes, len(distinct)


def _inverse(order: Ints) -> Ints:
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places
