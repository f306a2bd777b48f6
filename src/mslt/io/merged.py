"""Numbers in a workbook's merged cells. A year or a rate holds for each row; a count does not."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.io import roles

_EXPOSURES = {roles.key(name) for name in ("exposure", *roles.USUAL_NAMES["exposure"])}
_COUNTS = _EXPOSURES | {
    roles.key(name)
    for role in ("events", "deaths", "dx", "L", "n", "count", "frequency", "freq", "births")
    for name in (role, *roles.USUAL_NAMES.get(role, ()))
}


class Merged(NamedTuple):
    """A number that stands in one cell for several lines."""

    column: str
    lines: range
    value: float


def repeats(
    merged: Iterable[Merged], frame: pd.DataFrame, column: str, values: Floats
) -> list[Ints]:
    """Return the rows of each merged cell that several of a column's `values` come from."""
    lines = frame.index.to_numpy()
    found: list[Ints] = []
    for cell in merged:
        # A layout may have moved the cell into a column of another name.
        if cell.column == column or cell.column not in frame:
            inside = (lines >= cell.lines.start) & (lines < cell.lines.stop)
            rows = np.flatnonzero(inside & (values == cell.value))
            if len(rows) and lines[rows].max() > cell.lines.start:
                found.append(rows)
    return found


def is_overcounted(names: Sequence[str], rows: Ints, destinations: pd.Series | None) -> bool:
    """Say whether it is wrong to repeat a cell in `rows`, in a column with these names and roles.

    The moves out of one state share its exposure.
    """
    keys = set(map(roles.key, names))
    if keys & _EXPOSURES and destinations is not None and destinations.iloc[rows].is_unique:
        return False
    return bool(keys & _COUNTS)
