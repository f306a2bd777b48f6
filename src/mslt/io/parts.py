"""Some rows of a file that is too large to hold, read exactly as they would be in the whole.

How a cell is read can depend on its whole column: which spelling of a label is the usual one,
whether the column holds numbers or categories. So the distinct cells of each column are read
once for all, with the number of rows that have each, and a part only points to them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.io.cells import decimal_marks
from mslt.io.columns import Column, Labels
from mslt.io.datasets import ROW, as_frame
from mslt.io.sheet import Sheet

TIMES = "(times)"


def tally(table: Any, names: Sequence[str]) -> Any:
    """Return an Arrow table's distinct rows of some columns, with their first `ROW` and `TIMES`.

    Tallies laid end to end can be tallied again.
    """
    counted = (TIMES, "sum") if TIMES in table.column_names else (ROW, "count")
    found = table.group_by(list(names), use_threads=False).aggregate([(ROW, "min"), counted])
    found = found.select([*names, f"{ROW}_min", "_".join(counted)])
    return found.rename_columns([*names, ROW, TIMES]).sort_by(ROW)


def tallied(heading: Sheet, counts: Any) -> Sheet:
    """Return a tally as a sheet, whose errors name the first row that has a cell."""
    frame = as_frame(counts).set_index(ROW)
    times = frame.pop(TIMES)
    return replace(heading, frame=_in_place(heading, frame), times=times)


def with_marks(heading: Sheet, tallies: Sequence[Any]) -> Sheet:
    """Settle the decimal marks of the tallied columns."""
    if heading.settings.decimal is not None:
        return heading
    frame = pd.concat([as_frame(each.drop_columns([ROW, TIMES])) for each in tallies], axis=1)
    return replace(heading, marks=decimal_marks(frame, semicolons=False))


@dataclass(frozen=True)
class Part(Sheet):
    """Rows whose columns, if they have a tally, hold places in it."""

    tallies: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, heading: Sheet, table: Any, tallies: Mapping[str, Any]) -> "Part":
        """Read an Arrow table. Its notes are its own, not those of `heading`."""
        import pyarrow.compute as pc

        columns = {name: table[name] for name in table.column_names}
        for name, counts in tallies.items():
            if counts.num_rows > 1:
                columns[name] = pc.index_in(table[name], counts[name].combine_chunks())
            else:
                columns[name] = np.zeros(table.num_rows, dtype=np.int8)
        frame = _in_place(heading, as_frame(table.from_pydict(columns)).set_index(ROW))
        own = replace(heading, frame=frame, notes=[], asked=set(), used=set())
        return cls(**vars(own), tallies=tallies)

    def numbers(self, role: str, per: float | None = None) -> Floats:
        whole, places = self._whole(role)
        return super().numbers(role, per) if whole is None else whole.numbers(role, per)[places]

    def values(self, role: str, covariate: bool = True) -> Any:
        whole, places = self._whole(role)
        if whole is None:
            return super().values(role, covariate)
        return whole.values(role, covariate)[places]

    def covariate(self, role: str) -> Any:
        whole, places = self._whole(role)
        return super().covariate(role) if whole is None else whole.covariate(role)[places]

    def labels(self, role: str, missing: tuple[str, ...] = ()) -> Labels:
        whole, places = self._whole(role)
        if whole is None:
            return super().labels(role, missing)
        labels = whole.labels(role, missing)
        return Labels(labels.codes[places], labels.names)

    def error(self, row: int, role: str, problem: str) -> MsltError:
        whole, places = self._whole(role)
        if whole is None:
            return super().error(row, role, problem)
        cell = whole.frame.iloc[[places[row]]].set_axis(self.frame.index[[row]])
        return replace(whole, frame=cell).error(0, role, problem)

    def _whole(self, role: str) -> tuple[Sheet | None, Ints]:
        """Return the sheet of a column's distinct cells, and each row's place in it."""
        column = self.column(role)
        places = self.frame[column].to_numpy()
        if column not in self.tallies:
            return None, places
        plain = Sheet(**{name: value for name, value in vars(self).items() if name != "tallies"})
        return tallied(plain, self.tallies[column]), places

    def _reader(self, role: str) -> Column:
        assert self.column(role) not in self.tallies
        # A note would count this part's rows as if they were all.
        return replace(super()._reader(role), add=lambda note: None)


def _in_place(heading: Sheet, frame: pd.DataFrame) -> pd.DataFrame:
    """Add the file's other columns, empty: which column plays a role depends on all their names."""
    empty = np.broadcast_to(np.False_, len(frame))
    columns = {name: frame.get(name, empty) for name in heading.columns}
    return pd.DataFrame(columns, index=frame.index, copy=False)
