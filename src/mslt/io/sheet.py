"""Rows that remember where they came from, and turn into numbers, labels and ages on request."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.io.ages import Ages, parse_ages
from mslt.io.dates import parse_dates
from mslt.phrases import fold, listing, number

NOT_A_NUMBER = frozenset({"", "na", "nan", "."})


@dataclass(frozen=True)
class Labels:
    """A column of labels: `names` in natural order, and each row's place in them (-1 if blank)."""

    codes: Ints
    names: tuple[str, ...]


@dataclass(frozen=True)
class Sheet:
    """A file's rows. Methods take a role ("rate") or a column's own name, and count rows from 0.

    Attributes
    ----------
    frame
        Indexed by line number. Read it through the methods: its types are not settled.
    roles
        What `--column` says.
    notes
        Every assumption made in reading. It grows as columns are read.
    """

    frame: pd.DataFrame
    name: str
    roles: dict[str, str] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    unit: str = "line"
    sha256: str = ""
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def find(self, role: str) -> str | None:
        """Return the column that plays a role, if any."""
        wanted = self.roles.get(role, role)
        if wanted in self.frame.columns:
            return wanted
        found = [name for name in self.columns if fold(name) == fold(wanted)]
        if not found and role in self.roles:
            raise MsltError(
                f"{self.name} has no column {wanted!r} (from --column). "
                f"Its columns are: {listing(self.columns, 30)}."
            )
        return found[0] if found else None

    def has(self, *roles: str) -> bool:
        return all(self.find(role) is not None for role in roles)

    def require(self, *roles: str, advice: str = "") -> None:
        """Refuse a file that lacks columns or rows, saying what was found and what is needed."""
        absent = [role for role in roles if not self.has(role)]
        if absent:
            raise MsltError(
                f"{self.name} has no column for {listing(absent)}. It has: "
                f"{listing(self.columns, 30)}. Needed: {listing(roles)}. "
                + (advice or f"If one has another name, say so with --column {absent[0]}=NAME.")
            )
        if not len(self):
            raise MsltError(f"{self.name} has column names but no rows. Check the file.")

    def column(self, role: str) -> str:
        self.require(role)
        return str(self.find(role))

    def take(self, rows: Bools | Ints) -> "Sheet":
        """Return some rows, which keep their line numbers and share `notes`."""
        return replace(self, frame=self.frame.iloc[rows])

    def place(self, *rows: int) -> str:
        """Name rows as the user sees them: "rates.csv, lines 4, 9"."""
        lines = [int(self.frame.index[row]) for row in rows]
        return f"{self.name}, {self.unit}{'s' if len(lines) > 1 else ''} {listing(lines)}"

    def error(self, row: int, role: str, problem: str) -> MsltError:
        """Describe a bad cell. `problem` continues "the value ..." and ends with the remedy."""
        column = self.column(role)
        value = self.frame[column].iloc[row]
        shown = "a blank" if pd.isna(value) or value == "" else repr(number(value))
        return MsltError(f"{self.place(row)}, column {column!r}: {shown} {problem}")

    def refuse(self, bad: Bools, role: str, problem: str) -> None:
        """Raise `error` for the first row marked `bad`, if there is one."""
        if bad.any():
            raise self.error(int(bad.argmax()), role, problem)

    def numbers(self, role: str) -> Floats:
        """Read finite numbers; a blank or missing value is NaN."""
        values, bad = self._numbers(role)
        self.refuse(bad, role, "is not a number. Correct it, or list it in --missing.")
        return values

    def labels(self, role: str, missing: tuple[str, ...] = ()) -> Labels:
        """Read labels. Spellings that differ in letter case or spaces are one label, noted."""
        codes, texts = self._texts(role)
        blank = {"", *map(fold, missing + self.missing)}
        counts = np.bincount(codes, minlength=len(texts))
        spellings: dict[str, list[str]] = {}
        for index in sorted(range(len(texts)), key=lambda i: (-counts[i], texts[i].swapcase())):
            if fold(texts[index]) not in blank:
                spellings.setdefault(fold(texts[index]), []).append(texts[index])
        keys = sorted(spellings, key=natural_order)
        for same in (spellings[key] for key in keys if len(spellings[key]) > 1):
            self.note(f"{listing(map(repr, same))} were read as one label, {same[0].strip()!r}.")
        places = {key: place for place, key in enumerate(keys)}
        recoded = np.array([places.get(fold(text), -1) for text in texts], dtype=np.int64)
        return Labels(recoded[codes], tuple(spellings[key][0].strip() for key in keys))

    def values(self, role: str) -> Any:
        """Read a group or covariate: a NumPy array if all are numbers, else a Categorical."""
        values, bad = self._numbers(role)
        typed = self.frame[self.column(role)].dtype.kind in "iuf"
        if bad.any() or (not typed and any(re.match(r"\s*0\d", t) for t in self._texts(role)[1])):
            labels = self.labels(role)
            return pd.Categorical.from_codes(labels.codes, labels.names)
        return values.astype(np.int64) if (values == np.round(values)).all() else values

    def ages(self, role: str = "age") -> Ages:
        """Read ages or durations, which may be labels such as 5-9 or 85+. A blank is NaN."""
        if self.frame[self.column(role)].dtype.kind in "iuf":
            return Ages(self.numbers(role), np.full(len(self), np.nan))
        codes, texts = self._texts(role)
        ages, bad = parse_ages(texts)
        self.refuse(bad[codes], role, "is not an age. Write 65, 65-69 or 85+.")
        return Ages(ages.start[codes], ages.end[codes])

    def dates(self, role: str) -> Floats:
        """Read dates as years, such as 1998.37: a difference is days / 365.25. A blank is NaN."""
        codes, texts = self._texts(role)
        blank = NOT_A_NUMBER | set(map(fold, self.missing))
        given = np.array([fold(text) not in blank for text in texts])
        first, second = (np.where(given, y, np.nan) for y in parse_dates(texts).years.values())
        if np.isnan(first).sum() == np.isnan(second).sum():
            self.refuse(
                (np.abs(first - second) > 0)[codes], role, "is ambiguous. Write 2010-12-31."
            )
        years = min(first, second, key=lambda each: np.isnan(each).sum())
        self.refuse((np.isnan(years) & given)[codes], role, "is not a date. Write 2010-12-31.")
        return years[codes]

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def _texts(self, role: str) -> tuple[Ints, list[str]]:
        codes, values = pd.factorize(self.frame[self.column(role)], use_na_sentinel=False)
        texts = ["" if pd.isna(value) else str(value) for value in values]
        if pd.api.types.is_float_dtype(values):
            texts = [text.removesuffix(".0") for text in texts]
        return codes, texts

    def _numbers(self, role: str) -> tuple[Floats, Bools]:
        column = self.frame[self.column(role)]
        if column.dtype.kind in "iuf" and not self.missing:
            values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
            return values, np.isinf(values)
        codes, texts = self._texts(role)
        blank = NOT_A_NUMBER | set(map(fold, self.missing))
        values, bad = np.full(len(texts), np.nan), np.zeros(len(texts), dtype=bool)
        for index, text in enumerate(texts):
            if fold(text) not in blank:
                try:
                    values[index] = float(text)
                except ValueError:
                    values[index] = np.nan
                bad[index] = not np.isfinite(values[index])
        return values[codes], bad[codes]


def natural_order(label: str) -> tuple[list[str | int], str]:
    """Sort key that puts parity2 before parity10."""
    parts = re.split(r"(\d+)", label.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label
