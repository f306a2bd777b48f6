"""What a plot or a report is about: a table, and the question that was put to it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats
from mslt.inputs.groups import select
from mslt.notes import Note
from mslt.phrases import fold, position
from mslt.report.text import label_columns
from mslt.results.data import TableData

Asked = Mapping[str, Any]


@dataclass(frozen=True)
class Subject:
    """A table and a question.

    Attributes
    ----------
    asked
        The flags that were given, by their Python names: `measure`, `at`, `contrast` and so on.
    ask
        Answers any such question with a tidy frame.
    sample
        Answers it with the labels of R rows and their draws (D, R), for the groups marked.
    only
        Labels that rows must have to be shown. `a|b` allows either.
    notes
        Grows with what each answer has to say.
    """

    data: TableData
    asked: Asked
    ask: Callable[[Asked], pd.DataFrame]
    sample: Callable[[Asked, Bools], tuple[pd.DataFrame, Floats]]
    only: Mapping[str, Any] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)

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

    def keeping(self, *names: str) -> "Subject":
        """Return the subject with only some parts of its question."""
        return replace(self, asked={name: self.asked[name] for name in names if name in self.asked})

    def without(self, name: str) -> "Subject":
        return self.keeping(*(self.asked.keys() - {name}))

    def asking(self, **changes: Any) -> "Subject":
        return replace(self, asked={**self.asked, **changes})

    def frame(self) -> pd.DataFrame:
        """Return the rows of the answer that are to be shown."""
        frame = self.ask(self.asked)
        self.notes.extend(frame.attrs.get("notes", ()))
        return frame[marks(frame, self.only)]

    def draws(self) -> tuple[pd.DataFrame, Floats]:
        """Return the labels of the R rows to be shown, and their draws (D, R)."""
        columns = {fold(name) for name in self.data.groups.columns}
        of_groups = {name: value for name, value in self.only.items() if fold(name) in columns}
        rows, draws = self.sample(self.asked, marks(self.data.groups, of_groups))
        self.notes.extend(rows.attrs.get("notes", ()))
        shown = marks(rows, self.only)
        return rows[shown].reset_index(drop=True), draws[:, shown]


def marks(frame: pd.DataFrame, only: Mapping[str, Any]) -> Bools:
    """Mark the rows that have the labels in `only`."""
    kept = np.ones(len(frame), dtype=bool)
    labels = label_columns(frame)
    for name, given in only.items():
        column = frame[[labels[position("--plot-only", name, labels)]]]
        values = given.split("|") if isinstance(given, str) else np.atleast_1d(given).tolist()
        kept[kept] = np.logical_or.reduce([select(column[kept], {name: v}) for v in values])
    return kept


def varying(frame: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Return the columns among `names` that take more than one value."""
    return [name for name in names if name in frame and frame[name].nunique(dropna=False) > 1]
