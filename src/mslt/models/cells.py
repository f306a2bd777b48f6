"""Collapsing rows that agree in every column into cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.models.formula import Design, learn

MOST_ROWS_FOR_KNOTS = 1_000_000
MOST_SORTED = 20_000
# Fewer rows than this can make a covariate look like a function of age by chance.
ENOUGH_TO_JUDGE = 30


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


def refuse_age_in_disguise(covariates: pd.DataFrame, ages: Floats, sizes: Floats) -> None:
    """Refuse a covariate, such as a column of squared ages, that a table would hold fixed."""
    group, examples = collapse([ages])
    if sizes.sum() < ENOUGH_TO_JUDGE or len(examples) < 2:
        return
    for name, column in covariates.items():
        values = column.cat.codes.to_numpy() if hasattr(column, "cat") else column.to_numpy()
        by_age = values[examples]
        steps = np.diff(by_age.astype(float))
        # Where hardly two people share an age, every column has one value for each.
        is_telling = 2 * len(examples) <= sizes.sum() or (steps >= 0).all() or (steps <= 0).all()
        if steps.any() and is_telling and (values == by_age[group]).all():
            raise MsltError(
                f"{name} is fixed by age, but a table would hold it still while age advances. "
                "Write it in --formula as a function of age: I(age**2), I(age >= 65), C(age // 5)."
            )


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
