"""Some people's rows of a streamed file, which read as they would within the whole.

A column with few distinct cells is read once, from a tally of the whole file. Whatever else depends
on everyone is asked through `Sheet.settle`, and a part's `Ledger` keeps the questions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.io.columns import Column, Labels
from mslt.io.dates import Moments
from mslt.io.sheet import Answer, Sheet
from mslt.notes import Note

TIMES = "(times)"
# Notes with these codes hold the place of what a question, or a report, will have to say.
ASKED, REPORTED = "(asked)", "(reported)"


class Question(NamedTuple):
    """One part's share in `decide(sheet, tallies, *given)`."""

    decide: Callable[..., Any]
    tally: Any
    given: tuple[Any, ...]


@dataclass(frozen=True)
class Ledger:
    """What a part has `asked` and `reported`, in order, and the answers that it has `used`.

    `known` has the whole file's answers so far, by their place and their function.
    """

    known: Mapping[tuple[int, Callable[..., Any]], Any]
    asked: list[Question] = field(default_factory=list)
    used: list[Any] = field(default_factory=list)
    reported: list[Question] = field(default_factory=list)


@dataclass(frozen=True)
class Part(Sheet):
    """Rows whose columns, if they have a tally, hold places in it.

    Attributes
    ----------
    tallies
        Each is a frame of a column's distinct cells and their `TIMES`, indexed by their first row.
    loaded
        The columns that have cells at all.
    readings
        What has been read from the tallies, for all the parts to share.
    """

    tallies: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    loaded: frozenset[str] = frozenset()
    readings: dict[Any, tuple[Any, list[Note]]] = field(default_factory=dict)
    ledger: Ledger | None = None

    @classmethod
    def of(cls, heading: Sheet, frame: pd.DataFrame, **more: Any) -> "Part":
        """Put rows under a file's heading, with notes of their own."""
        own = replace(heading, frame=_in_place(heading, frame), notes=[], respell=None)
        own = replace(own, asked=set(), used=set(), played=set(), parts={})
        return cls(**(vars(own) | more), loaded=frozenset(frame.columns))

    @property
    def is_part(self) -> bool:
        return self.ledger is not None

    def settle(self, decide: Callable[..., Answer], tally: Any, *given: Any) -> Answer:
        """Without the whole file's answer, go on with this part's own. It is checked later."""
        if (ledger := self.ledger) is None:
            return super().settle(decide, tally, *given)
        key = len(ledger.asked), decide
        self.notes.append(Note(ASKED, f"{ASKED} {len(ledger.asked)}"))
        ledger.asked.append(Question(decide, tally, given))
        with np.errstate(all="ignore"):
            answer = (
                ledger.known[key]
                if key in ledger.known
                else self.apart().settle(decide, tally, *given)
            )
        ledger.used.append(answer)
        return answer

    def report(self, check: Callable[..., None], tally: Any, *given: Any) -> None:
        if self.ledger is not None:
            self.notes.append(Note(REPORTED, f"{REPORTED} {len(self.ledger.reported)}"))
            self.ledger.reported.append(Question(check, tally, given))
        else:
            super().report(check, tally, *given)

    def apart(self) -> "Part":
        return replace(self, notes=[], ledger=None)

    def warn(self, code: str, text: str) -> None:
        # It may rest on a wrong guess, so it is raised only once the part's notes are taken.
        self.add(Note(code, text, "warning"))

    def numbers(self, role: str, per: float | None = None) -> Floats:
        return self._spread(Sheet.numbers, role, per)

    def values(self, role: str, covariate: bool = True) -> Any:
        return self._spread(Sheet.values, role, covariate)

    def covariate(self, role: str) -> Any:
        return self._spread(Sheet.covariate, role)

    def labels(self, role: str, missing: tuple[str, ...] = ()) -> Labels:
        return self._spread(Sheet.labels, role, missing)

    def moments(self, role: str) -> Moments:
        return self._spread(Sheet.moments, role)

    def error(self, row: int, role: str, problem: str) -> MsltError:
        if (column := self.column(role)) not in self.tallies:
            return super().error(row, role, problem)
        whole = self._distinct(column)
        cell = whole.frame.iloc[[self.frame[column].iloc[row]]].set_axis(self.frame.index[[row]])
        return replace(whole, frame=cell).error(0, role, problem)

    def _spread(self, read: Callable[..., Any], role: str, *how: Any) -> Any:
        """Read a column's distinct cells, and give each row its own."""
        if (column := self.column(role)) not in self.tallies:
            return read(self, role, *how)
        if (key := (read.__name__, role, how, self.missing)) not in self.readings:
            whole = replace(self._distinct(column), notes=[])
            self.readings[key] = read(whole, role, *how), whole.notes
        found, notes = self.readings[key]
        self.add(*notes)
        return _at(found, self.frame[column].to_numpy())

    def _distinct(self, column: str) -> Sheet:
        plain = Sheet(**{each.name: getattr(self, each.name) for each in fields(Sheet)})
        whole = self.before_where._distinct(column) if isinstance(self.before_where, Part) else None
        return replace(tallied(plain, self.tallies[column]), before_where=whole)

    def _reader(self, role: str) -> Column:
        column = self.column(role)
        assert column in self.loaded
        assert column not in self.tallies

        def add(note: Note) -> None:
            # Its count would be of this part's rows alone.
            text = f"Read some values of {column!r} as missing ({self.flag('missing')})."
            self.add(Note(note.code, text) if note.code == "missing-values" else note)

        return replace(super()._reader(role), add=add)


def tallied(heading: Sheet, counts: pd.DataFrame) -> Sheet:
    """Return a tally as a sheet, whose errors name the first row that has a cell."""
    return replace(heading, frame=_in_place(heading, counts), times=counts[TIMES])


def _at(found: Any, places: Ints) -> Any:
    if isinstance(found, Labels):
        return Labels(found.codes.take(places), found.names)
    if isinstance(found, Moments):
        return Moments(*(each.take(places) for each in found))
    return found[places]


def _in_place(heading: Sheet, frame: pd.DataFrame) -> pd.DataFrame:
    """Add the file's other columns, empty: which column plays a role depends on all their names."""
    empty = np.broadcast_to(np.False_, len(frame))
    columns = {name: frame.get(name, empty) for name in heading.columns}
    whole = pd.DataFrame(columns, index=frame.index, copy=False)
    # Names are looked up often, and pandas lists Arrow's texts slowly.
    whole.columns = pd.Index(list(columns), dtype=object)
    return whole
