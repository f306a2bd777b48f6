"""Columns of codes, as Stata, SPSS, SAS and R's haven keep them, with labels and missing values."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mslt.io import typed
from mslt.io.cells import spell
from mslt.io.levels import Declared
from mslt.io.sheet import Sheet
from mslt.notes import Note, warn
from mslt.phrases import fold, listing

_DEATH = re.compile(r"\b(dead|died|deceased|death)\b", re.IGNORECASE)
# In each of NumPy's units, far more than any real date and far less than what overflows.
_FARTHEST = 1e13


@dataclass(frozen=True)
class Coded:
    """A column as it is stored. Among numbers, a text such as "a" is the missing value .a.

    Attributes
    ----------
    missing
        The least and greatest value of each range that is declared missing.
    dates
        Spells its numbers as dates, if that is what they are.
    assumed
        What to note if the column is used, with {} for its name.
    """

    cells: pd.Series
    is_text: bool
    labels: Mapping[Any, str] = field(default_factory=dict)
    missing: Sequence[tuple[Any, ...]] = ()
    ordered: bool = False
    dates: Callable[[Any], Any] | None = None
    assumed: str = ""

    def is_missing(self, code: Any) -> bool:
        if isinstance(code, str) != self.is_text:
            return True
        return any(low <= code <= high for low, high in self.missing)

    def spelled(self, code: Any) -> str:
        return f".{code}" if isinstance(code, str) and not self.is_text else spell(code)

    def shown(self, code: Any) -> str:
        label = self.labels.get(code)
        return self.spelled(code) + (f" ({label!r})" if label else "")


def as_dates(counts: Any, origin: str, unit: str) -> Any:
    """Spell numbers of days, seconds or other NumPy units since an origin. A blank is None."""
    codes, found = pd.factorize(np.floor(np.asarray(counts, dtype=float)))
    steps = found.clip(-_FARTHEST, _FARTHEST).astype(np.int64).astype(f"timedelta64[{unit}]")
    texts = np.datetime_as_string(np.datetime64(origin) + steps).tolist()
    plain = [re.sub(r"T00:00:00(\.0+)?$|\.0+$", "", text).replace("T", " ") for text in texts]
    return np.array([*plain, None], dtype=object)[codes]


def read_columns(sheet: Sheet, columns: Sequence[tuple[str, Any]]) -> Sheet:
    """Fill an empty sheet from named columns, any of which may be `Coded`."""
    cells = [own.cells if isinstance(own, Coded) else own for _, own in columns]
    frame = pd.DataFrame(dict(enumerate(cells)), copy=False)
    sheet = typed.read_frame(sheet, frame.set_axis([name for name, _ in columns], axis=1))
    made, declared = dict(sheet.frame.items()), dict(sheet.declared)
    for name, (_, own) in zip(sheet.columns, columns, strict=True):
        if isinstance(own, Coded):
            values, declared[name] = _decoded(sheet, name, own)
            made[name] = values.set_axis(sheet.frame.index)
    return replace(sheet, frame=pd.DataFrame(made, copy=False), declared=declared)


def _decoded(sheet: Sheet, name: str, column: Coded) -> tuple[pd.Series, Declared]:
    """Blank what is declared missing. Labels replace the codes if every code has one."""
    places, distinct = pd.factorize(column.cells)
    codes, labels = distinct.tolist(), column.labels
    sizes = dict(zip(codes, np.bincount(places[places >= 0]).tolist(), strict=True))
    gone = {code: size for code, size in sizes.items() if column.is_missing(code)}
    kept = [code for code in codes if code not in gone and code != ""]
    listed = {fold(value) for value in sheet.missing_in(name)}
    # A code in --missing keeps its own spelling, so that it is still known as one.
    unwanted = {code for code in kept if fold(spell(code)) in listed} if listed else set()
    named = [c for c in kept if c in labels and (c in unwanted or fold(labels[c]) in listed)]
    notes = _missing_notes(sheet, name, column, gone, named)
    if column.assumed:
        notes.append(Note("typed-column", column.assumed.format(repr(name))))
    texts = {code: spell(code) if code in unwanted else labels.get(code) for code in kept}
    among_numbers = {}
    if column.dates is not None:
        # A code such as -9 for "refused" is no day in 1959.
        dates = zip(kept, column.dates(kept), strict=True)
        read = {code: texts[code] or date for code, date in dates}
    elif column.is_text or (labels and all(texts.values())):
        read = {code: text or code for code, text in texts.items()}
        shared = pd.Index([fold(text) for text in texts.values() if text])
        if shared.has_duplicates:
            same = listing(shared[shared.duplicated()].unique())
            text = f"In {name!r}, codes that share a label were read as one: {same}."
            notes.append(Note("value-labels", text))
    else:
        read = {code: float(code) for code in kept}
        among_numbers = {float(code): labels[code] for code in kept if labels.get(code)}
    is_numeric = not any(isinstance(value, str) for value in read.values())
    values = np.array([*map(read.get, codes), None], dtype=float if is_numeric else object)
    levels = sorted(labels, key=lambda code: (isinstance(code, str), code))
    coding = {column.spelled(code): labels[code] for code in levels if labels[code]}
    declared = Declared(tuple(coding.values()), column.ordered, coding, among_numbers, tuple(notes))
    return pd.Series(values[places], dtype=values.dtype), declared


def _missing_notes(
    sheet: Sheet, name: str, column: Coded, gone: Mapping[Any, int], listed: Sequence[Any]
) -> list[Note]:
    notes = []
    if gone:
        found = listing(f"{size:,} of {column.shown(code)}" for code, size in gone.items())
        text = f"{sheet.name} declares values of {name!r} missing, and they were read so: {found}."
        if any(_DEATH.search(column.labels.get(code, "")) for code in gone):
            remedy = "If these are deaths that should count, give them a code that is not missing."
            notes.append(warn("missing-values", f"{text} {remedy}"))
        else:
            notes.append(Note("missing-values", text))
    if listed:
        found = listing(map(column.shown, listed))
        notes.append(
            Note("missing-values", f"In {name!r}, {sheet.flag('missing')} covers {found}.")
        )
    return notes
