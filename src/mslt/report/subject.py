"""What a plot or a report is about: a table, and the question that was put to it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from mslt.arrays import Bools, Floats
from mslt.errors import MsltError
from mslt.inputs.states import ALL
from mslt.notes import Note
from mslt.phrases import fold
from mslt.report.labels import Labels
from mslt.results.blanks import REASON, without_blank_rows
from mslt.results.data import TableData
from mslt.results.rows import identified, marks, ordered_rows
from mslt.results.sides import read_sides

Asked = Mapping[str, Any]
SIDES = ("contrast", "versus", "adjusted")


@dataclass(frozen=True)
class Subject:
    """A table and a question.

    Attributes
    ----------
    asked
        The flags that were given, by their Python names: `measure`, `at`, `contrast` and so on.
    ask
        Answers any such question with a tidy frame of the rows that have some labels.
    sample
        Answers it with the labels of R rows and their draws (D, R), for the groups marked.
    only
        Labels that rows must have to be shown. `a|b` allows either.
    digits, along
        The decimals to show, and the group column that a plot runs along, if the user has chosen.
    notes
        Grows with what each answer has to say.
    """

    data: TableData
    asked: Asked
    ask: Callable[[Asked, Mapping[str, Any]], pd.DataFrame]
    sample: Callable[[Asked, Bools], tuple[pd.DataFrame, Floats]]
    only: Mapping[str, Any] = field(default_factory=dict)
    digits: int | None = None
    along: str | None = None
    notes: list[Note] = field(default_factory=list)

    @cached_property
    def labels(self) -> Labels:
        return Labels(self.data.groups, self.data.seen_ages)

    @property
    def measure(self) -> str:
        return str(self.asked.get("measure", "expectancy"))

    @property
    def level(self) -> float:
        return float(self.asked.get("level", self.data.level))

    @property
    def comparison(self) -> str | None:
        """One of "difference", "ratio", "explained" and "decomposition", or None."""
        if "contrast" not in self.asked:
            return None
        kinds = {"decompose": "decomposition", "adjusted": "explained", "ratio": "ratio"}
        return next((kind for flag, kind in kinds.items() if flag in self.asked), "difference")

    @property
    def sides(self) -> list[dict[str, Any]]:
        """The labels of what is compared. The first has none where it is every other group."""
        given = [self.asked[name] for name in SIDES if name in self.asked]
        return read_sides(given) if given else []

    def keeping(self, *names: str) -> "Subject":
        """Return the subject with only some parts of its question."""
        return replace(self, asked={name: self.asked[name] for name in names if name in self.asked})

    def without(self, name: str) -> "Subject":
        return self.keeping(*(self.asked.keys() - {name}))

    def asking(self, **changes: Any) -> "Subject":
        return replace(self, asked={**self.asked, **changes})

    def without_blanks(self) -> "Subject":
        """Return the subject whose answers leave out the groups that have no figures."""

        def ask(asked: Asked, only: Mapping[str, Any]) -> pd.DataFrame:
            whole = self.ask(asked, only)
            frame = without_blank_rows(self.data, whole)
            if frame.empty and not whole.empty:
                reason = whole[REASON].iloc[0]
                raise MsltError(f"The rows chosen have no figures. {reason}. Choose others.")
            return frame

        return replace(self, ask=ask)

    def totals(self, frame: pd.DataFrame, names: Iterable[str]) -> Bools:
        """Mark the rows of a total, such as area=all, in any of some columns."""
        columns = [name for name in names if name in self.data.groups]
        return frame[columns].isin([ALL]).any(axis=1).to_numpy()

    def in_its_groups(self) -> "Subject":
        """Return the subject with only the part of `only` that chooses groups."""
        columns = {fold(name) for name in self.data.groups.columns}
        return replace(self, only={n: v for n, v in self.only.items() if fold(n) in columns})

    def frame(self) -> pd.DataFrame:
        """Return the rows of the answer that are to be shown."""
        frame = self.ask(self.asked, self.only)
        self.notes.extend(frame.attrs.get("notes", ()))
        return frame

    def draws(self) -> tuple[pd.DataFrame, Floats]:
        """Return the labels of the R rows to be shown, and their draws (D, R)."""
        rows, draws = self.sample(self.asked, marks(self.data.groups, self.in_its_groups().only))
        self.notes.extend(rows.attrs.get("notes", ()))
        places = ordered_rows(self.data, rows)
        places = places[marks(rows, self.only)[places]]
        return rows.iloc[places].reset_index(drop=True), draws[:, places]

    def identified(self, frame: pd.DataFrame) -> Bools:
        return identified(self.data, self.asked, frame)

    def main_rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Keep the rows of the whole population, unless there are none or others were asked for."""
        if "start" not in frame or "start" in map(fold, self.only):
            return frame
        everyone = frame["start"] == ALL
        if everyone.all() or not everyone.any():
            return frame
        return frame[~everyone if self.asked.get("by_birth") else everyone]
