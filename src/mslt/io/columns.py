"""One column as numbers, labels, ages or dates. Each distinct cell is read once."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats, Ints
from mslt.io.ages import Ages, is_date, parse_ages
from mslt.io.cells import FIRST_ROWS, Cell, distinct, is_typed, spell
from mslt.io.dates import ORDERS, Moments, parse_dates, spans
from mslt.io.numbers import Numbers, is_blank, parse_numbers
from mslt.io.settings import Settings
from mslt.notes import Note, warn
from mslt.phrases import count, fold, listing

NO_LEVEL = ("NA", "#N/A", "<NA>", "NaN", "NULL", ".")
_CELL_ERRORS = {"#ref!", "#value!", "#div/0!", "#name?", "#num!", "#null!", "#not-calculated"}
# A covariate with more distinct numbers than this is no set of codes.
MOST_CODES = 10
# Spreadsheets count days from 1900, so the dates of 1982 to 2064 fall in this range.
DAY_COUNTS = (30_000, 60_000)
OLDEST = 130
MADE_A_DATE = (
    "is a date, not an age: a spreadsheet has probably turned an age group such as 1-4 into one. "
    "Format the column as text and type the groups again, or give their first ages."
)
_NO_ANSWER = re.compile(
    r"refus|missing|unknown|know|no answer|not (applic|asked|ascert|stated)|inapplic|^(dk|n/?a)$",
    re.IGNORECASE,
)
_PADDED = re.compile(r"\s*0\d+\s*")
_WHOLE = re.compile(r"\s*-?\d+(\.0+)?\s*")


@dataclass(frozen=True)
class Labels:
    """A column of labels: `names` in natural order, and each row's place in them (-1 if blank)."""

    codes: Ints
    names: tuple[str, ...]


@dataclass(frozen=True)
class Column:
    """A column with what its `Sheet` knows about it. `refuse` takes marked rows and a problem.

    `times` is the number of rows that each cell stands for, if not one.
    """

    cells: pd.Series
    settings: Settings
    mark: str
    missing: tuple[str, ...]
    value_labels: Mapping[float, str]
    respelled: Callable[[bool], pd.Series | None]
    refuse: Callable[[Bools, str], None]
    add: Callable[[Note], None]
    times: Ints | None = None

    def numbers(self, per: float | None = None) -> Floats:
        read = self._numbers
        flag = self.settings.flag
        hint = "" if self.mark != "," else " like the others, which have a decimal comma"
        self.refuse(
            read.bad, f"is not a number{hint}. Correct it, or list it in {flag('missing')}."
        )
        self.refuse(
            read.ambiguous,
            "could have a decimal mark or a thousands separator. Write it plainly, or name the "
            f"decimal mark: {flag('decimal')} point or {flag('decimal')} comma.",
        )
        if self.mark == "," and self.settings.decimal is None:
            self.add(Note("decimal-comma", "Commas in numbers were read as decimal marks."))
        if read.percent.any():
            if per not in (None, 1):
                self.refuse(
                    read.percent,
                    f"already says that it is per cent. Leave out {self.settings.flag('per')}.",
                )
            self.refuse(~read.percent & (read.values > 0), "lacks the % of the others. Add it.")
            self.add(Note("per-cent", f"Values with % in {self.cells.name!r} were divided by 100."))
        for code, label in self.value_labels.items():
            if _NO_ANSWER.search(label):
                self.refuse(
                    read.values == code,
                    f"is labelled {label!r}, so it is no quantity. List it in {flag('missing')}.",
                )
        return read.values

    def labels(self, missing: tuple[str, ...] = (), kind: type = np.int64) -> Labels:
        spelled = self.respelled(False) if is_typed(self.cells) else None
        if spelled is not None:
            return replace(self, cells=spelled).labels(missing)
        if self.cells.dtype == np.int64 and not (missing or self.missing or self.value_labels):
            # Identifiers may be too many to read one by one.
            codes, wholes = pd.factorize(self.cells, sort=True)
            if wholes[0] >= 0:
                return Labels(codes, tuple(map(str, wholes.tolist())))
        codes, cells = self._distinct
        texts = [self.value_labels.get(c, spell(c)) if isinstance(c, float) else c for c in cells]
        if all(is_blank(text) or _WHOLE.fullmatch(text) for text in texts):
            # A column of codes gains .0 in programs that cannot leave a whole number blank.
            texts = [re.sub(r"(?<=\d)\.0+\s*$", "", text) for text in texts]
        blank = {"", *map(fold, missing)}
        folded = [fold(text) for text in texts]
        known = set(folded)
        # A slip of the finger, such as "healthy." beside "healthy", is no new state.
        folded = [bare if (bare := key.rstrip(".,; ")) and bare in known else key for key in folded]
        declared = self._declared_cells
        respelt = len(set(folded)) < len(folded)
        counts = np.bincount(codes, self.times, len(texts)) if respelt else np.zeros(len(texts))
        alike: dict[str, list[int]] = {}
        for index, key in enumerate(folded):
            if key not in blank and not declared[index]:
                alike.setdefault(key, []).append(index)
        if errors := [texts[alike[key][0]] for key in sorted(_CELL_ERRORS) if key in alike]:
            self.add(
                warn(
                    "error-cells",
                    f"{self.cells.name!r} has a spreadsheet's errors, which were read as labels: "
                    f"{listing(errors)}. Correct the cells, or list them in "
                    f"{self.settings.flag('missing')}.",
                )
            )
        names = []
        recoded: Ints = np.full(len(texts), -1, dtype=kind)
        for place, key in enumerate(sorted(alike, key=natural_order)):
            same = alike[key]
            if len(same) > 1:
                same.sort(
                    key=lambda index: (
                        fold(texts[index]) != key,
                        -counts[index],
                        texts[index].swapcase(),
                    )
                )
                spellings = list(dict.fromkeys(repr(texts[index]) for index in same))
                if len(spellings) > 1:
                    label = texts[same[0]].strip()
                    self.add(
                        Note("spelling", f"{listing(spellings)} were read as one label, {label!r}.")
                    )
            names.append(texts[same[0]].strip())
            for index in same:
                recoded[index] = place
        in_order = (recoded == np.arange(len(recoded))).all()
        return Labels(codes.astype(kind) if in_order else recoded[codes], tuple(names))

    def is_ready(self) -> bool:
        """Say whether the cells are already the numbers that `values` would return."""
        if self.missing or self.value_labels:
            return False
        if self.cells.dtype == np.float64:
            return not _all_whole(self.cells.to_numpy()[:FIRST_ROWS])
        return self.cells.dtype == np.int64 and self.respelled(True) is None

    def values(self, covariate: bool) -> Any:
        if self.cells.dtype == np.int64 and self.is_ready():
            return self.cells.to_numpy(copy=True)
        if (
            not is_typed(self.cells)
            and np.isnan(self._by_cell.values).all()
            and self._by_cell.bad.any()
        ):
            return self._categories(covariate)
        read = self._numbers
        if read.bad.any() and is_typed(self.cells):
            return self.numbers() if covariate else read.values
        if read.bad.any():
            numeric = read.values[~np.isnan(read.values)]
            if covariate and self._count(~np.isnan(read.values)) > self._count(read.bad):
                if len(np.unique(numeric)) > MOST_CODES:
                    return self.numbers()
                stray = spell(self._distinct[1][self._distinct[0][read.bad.argmax()]])
                self.add(
                    warn(
                        "text-among-numbers",
                        f"{self.cells.name!r} was read as categories, since it has {stray!r}.",
                    )
                )
        elif not self._has_codes(read.values):
            values = self.numbers()
            is_whole = _all_whole(values) and not np.isnan(values).any()
            return values.astype(np.int64) if is_whole else values
        elif covariate:
            self.add(
                Note(
                    "leading-zeros",
                    f"{self.cells.name!r} was read as categories, since it has codes like 01.",
                )
            )
        return self._categories(covariate)

    def _categories(self, covariate: bool) -> pd.Categorical:
        labels = self.labels(kind=np.int8 if len(self._distinct[1]) < 127 else np.int64)
        if covariate:
            labels = self._without_markers(labels)
        return pd.Categorical.from_codes(labels.codes, labels.names, validate=False)

    def ages(self) -> Ages:
        if self._numbers.bad.any() and not is_typed(self.cells):
            codes, texts = self._distinct[0], list(map(spell, self._kept_cells))
            ages, bad = parse_ages(texts)
            if bad.any():
                dated = is_date(texts[codes[bad[codes].argmax()]])
                self.refuse(
                    bad[codes], MADE_A_DATE if dated else "is not an age. Write 65, 65-69 or 85+."
                )
            ages = Ages(ages.start[codes], ages.end[codes])
        else:
            ages = Ages(self.numbers(), np.broadcast_to(np.nan, len(self.cells)))
        dated_rows = (ages.start > DAY_COUNTS[0]) & (ages.start < DAY_COUNTS[1])
        if dated_rows.any() and not (ages.start[~dated_rows] > OLDEST).any():
            self.refuse(dated_rows, MADE_A_DATE)
        return ages

    def moments(self) -> Moments:
        codes, cells = self._distinct
        texts = [spell(cell) for cell in cells]
        given = ~self._declared_cells & [not is_blank(t) and t.strip() != "NaT" for t in texts]
        dates = parse_dates(texts)
        readings = {order: np.where(given, dates.years[order], np.nan) for order in ORDERS}
        unread = {order: int(np.isnan(years[codes]).sum()) for order, years in readings.items()}
        order = self.settings.date_order or min(ORDERS, key=lambda each: unread[each])
        years, flag = readings[order], self.settings.flag("date_order")
        first = {"dmy": "day", "mdy": "month"}[order]
        swapped = np.isfinite(readings["dmy"] + readings["mdy"]) & (
            readings["dmy"] != readings["mdy"]
        )
        other_way = np.isnan(years) & np.isfinite(np.fmax(*readings.values()))
        self.refuse(
            other_way[codes], f"is no date with the {first} first. Write all dates one way."
        )
        self.refuse(
            (np.isnan(years) & given)[codes],
            "is not a date. Write it as 2010-12-31, with all four digits of the year; in a "
            "spreadsheet, format the column as dates. List a code for no date in "
            f"{self.settings.flag('missing')}.",
        )
        if self.settings.date_order is None and swapped.any():
            if unread["dmy"] == unread["mdy"]:
                self.refuse(
                    swapped[codes],
                    f"could have the day or the month first. Say which: {flag} dmy or {flag} mdy.",
                )
            self.add(
                Note(
                    "date-order",
                    f"Dates in {self.cells.name!r} have the {first} first, as some of them show.",
                )
            )
        if (dates.by_month & given).any():
            self.add(
                Note(
                    "mid-month",
                    f"Dates in {self.cells.name!r} that give no day were put on the 15th.",
                )
            )
        return Moments(*(each[codes] for each in spans(years, dates.by_month, dates.by_year)))

    @cached_property
    def _distinct(self) -> tuple[Ints, list[Cell]]:
        return distinct(self.cells)

    @cached_property
    def _missing_numbers(self) -> Floats:
        listed = set(map(fold, self.missing))
        by_label = [code for code, label in self.value_labels.items() if fold(label) in listed]
        return np.append(parse_numbers(self.missing, ".").values, by_label)

    @cached_property
    def _declared_cells(self) -> Bools:
        """Mark the distinct cells that `--missing` lists."""
        codes, cells = self._distinct
        if not self.missing:
            return np.zeros(len(cells), dtype=bool)
        listed = set(map(fold, self.missing))
        found = np.isin(parse_numbers(cells, self.mark).values, self._missing_numbers)
        # As a label, 01 is not 1.
        found &= [not _PADDED.fullmatch(spell(cell)) for cell in cells]
        found |= [fold(spell(cell)) in listed for cell in cells]
        self._note_declared(found[codes])
        return found

    def _count(self, rows: Bools) -> int:
        return int(rows.sum() if self.times is None else self.times[rows].sum())

    def _note_declared(self, rows: Bools) -> None:
        if rows.any():
            amount, flag = count(self._count(rows), "value"), self.settings.flag("missing")
            self.add(
                Note("missing-values", f"Read {amount} of {self.cells.name!r} as missing ({flag}).")
            )

    @cached_property
    def _kept_cells(self) -> list[Cell]:
        pairs = zip(self._distinct[1], self._declared_cells.tolist(), strict=True)
        return ["" if declared else cell for cell, declared in pairs]

    @cached_property
    def _by_cell(self) -> Numbers:
        return parse_numbers(self._kept_cells, self.mark)

    @cached_property
    def _numbers(self) -> Numbers:
        if not is_typed(self.cells) or self.cells.dtype == np.float32:
            return self._by_cell.take(self._distinct[0])
        values = self.cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if self.missing:
            declared = np.isin(values, self._missing_numbers)
            self._note_declared(declared)
            values[declared] = np.nan
        none = np.zeros(len(values), dtype=bool)
        return Numbers(values, np.isinf(values), none, none)

    def _has_codes(self, values: Floats) -> bool:
        """Say whether numbers are really names, such as the region 01 or a long identifier."""
        if not _all_whole(values):
            return False
        if (np.abs(values) >= 2**53).any():
            return True
        spelled = self.respelled(True) if is_typed(self.cells) else self.cells
        cells = [] if spelled is None else distinct(spelled)[1]
        return any(isinstance(cell, str) and _PADDED.fullmatch(cell) for cell in cells)

    def _without_markers(self, labels: Labels) -> Labels:
        # Among two-letter codes, NA is Namibia or North America.
        others = [name for name in labels.names if name not in NO_LEVEL]
        coded = all(re.fullmatch("[A-Z]{2}", name) for name in others)
        markers = [n for n in labels.names if n in NO_LEVEL and not (coded and n == "NA")]
        if not markers:
            return labels
        self.add(
            Note(
                "missing-values", f"In {self.cells.name!r}, {listing(markers)} was read as missing."
            )
        )
        return self.labels(tuple(markers))


def _all_whole(values: Floats) -> bool:
    """Say whether no value has a fraction. The first rows usually settle it."""
    return not any((part > np.floor(part)).any() for part in (values[:FIRST_ROWS], values))


def natural_order(label: str) -> tuple[list[str | int], str]:
    """Sort key that puts parity2 before parity10."""
    parts = re.split(r"(\d{1,100})", label.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label
