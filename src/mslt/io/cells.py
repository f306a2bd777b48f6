"""A column's distinct cells, whatever kind of file they came from."""

import datetime
import re
import string
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats, Ints
from mslt.io.numbers import UNDECIDED, decimal_mark, is_blank, is_number, parse_numbers

Cell = str | float
FIRST_ROWS = 1000
DASHES = ("-", "–", "—")
# Invisible marks go, and full-width letters and digits become ordinary ones.
_PLAIN_LETTERS = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff")) | {
    ord(letter) + 0xFEE0: letter for letter in string.ascii_letters + string.digits
}
# How spreadsheets, and `writing`, protect a text: ="01" and '=1+1.
_PROTECTED = re.compile(r"""="(.*)"|'(\s*[=+\-@].*)""", re.DOTALL)
_LIKE_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2}\.\d{3}\s*")
# 7, 8 and 9, then 97, 98 and 99, and so on, with either sign.
_CODES = [sign * (10**k - less) for sign in (1, -1) for k in range(1, 11) for less in (1, 2, 3)]


def is_typed(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def distinct(column: pd.Series) -> tuple[Ints, list[Cell]]:
    """Return each row's place among the distinct cells. A missing value is the text ""."""
    if isinstance(column.dtype, pd.CategoricalDtype) and _all_used(column):
        codes, values = column.array.codes, column.array.categories
    else:
        codes, values = pd.factorize(column)
    if values.dtype == np.float32:
        values = values.to_numpy().astype(str).astype(float)
    cells = [_cell(value) for value in values.tolist()]
    if (absent := codes < 0).any():
        return np.where(absent, np.int64(len(cells)), codes), [*cells, ""]
    return codes, cells


def texts_of(column: pd.Series) -> tuple[Ints, list[str]]:
    """Return `distinct` with each cell as a trimmed text."""
    codes, cells = distinct(column)
    return codes, [spell(cell).strip() for cell in cells]


def matching(column: pd.Series, pattern: re.Pattern[str]) -> Bools:
    """Mark the rows whose whole text fits a pattern."""
    codes, texts = texts_of(column)
    return np.array([bool(pattern.fullmatch(text)) for text in texts], dtype=bool)[codes]


def blank_rows(column: pd.Series) -> Bools:
    codes, texts = texts_of(column)
    return np.array([is_blank(text) for text in texts], dtype=bool)[codes]


def holds_numbers(column: pd.Series) -> bool:
    """Say whether at least half of the first cells that are filled in are numbers."""
    if is_typed(column):
        return True
    codes, texts = texts_of(column.iloc[:FIRST_ROWS])
    kinds = np.array(
        [1 if is_number(t) else 0 if is_blank(t) or t in DASHES else -1 for t in texts]
    )
    return bool(kinds[codes].sum() >= 0)


def rough_numbers(column: pd.Series) -> Floats:
    """Read numbers to judge a column by, never to compute with: what is unclear is NaN."""
    if is_typed(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, cells = distinct(column)
    mark = decimal_mark(cell for cell in cells if isinstance(cell, str))
    return parse_numbers(cells, "," if mark == "," else ".").values[codes]


def spell(cell: Cell) -> str:
    """Write a cell in full: 65 for 65.0."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def decimal_marks(frame: pd.DataFrame, semicolons: bool) -> dict[str, str]:
    """Return the decimal mark of each column where it may be other than a point.

    1.234 is taken at face value unless the file gives cause for doubt: decimal commas elsewhere,
    or the semicolons that go with them and no decimal point anywhere.
    """
    texts = {
        name: [cell for cell in _unique(column) if isinstance(cell, str)]
        for name, column in frame.items()
        if not is_typed(column)
    }
    with_commas = [name for name in texts if re.search(r"[,，]\d", "\n".join(texts[name]))]
    if not (with_commas or semicolons):
        return {}
    marks = {name: decimal_mark(texts[name]) for name in with_commas}
    if not (semicolons or "," in marks.values()):
        return {name: mark for name, mark in marks.items() if mark}
    marks |= {name: decimal_mark(texts[name]) for name in texts if name not in marks}
    doubt = "," in marks.values() or "." not in marks.values()
    for name in texts:
        if doubt and marks[name] is None and any(map(_LIKE_THOUSANDS.fullmatch, texts[name])):
            marks[name] = UNDECIDED
    return {name: mark for name, mark in marks.items() if mark}


def _unique(column: pd.Series) -> list[Any]:
    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
    return (column.cat.categories if is_coded else column.unique()).tolist()


def _all_used(column: pd.Series) -> bool:
    """Say whether the first rows already show every category."""
    first = column.array.codes[:FIRST_ROWS]
    return len(np.unique(first[first >= 0])) == len(column.array.categories)


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        if not value.isascii():
            value = unicodedata.normalize("NFC", value).translate(_PLAIN_LETTERS)
        protected = value[:1] in ("=", "'") and _PROTECTED.fullmatch(value)
        return protected[1] or protected[2] or "" if protected else value
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, int | np.integer):
        # Long identifiers do not survive as floats.
        return str(value)
    if isinstance(value, float | Real | Decimal):
        return float(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)


def suspect_codes(values: Floats | Ints) -> list[int]:
    """Return the values like 9, 98 or -999 that stand apart from all the others."""
    ends = [np.fmin.reduce(values), np.fmax.reduce(values)] if len(values) else []
    if not np.isin(ends, _CODES).any():
        return []
    distinct = np.unique(values[~np.isnan(values)])
    ordinary = np.flatnonzero(~np.isin(distinct, _CODES))
    if len(ordinary) < 2:
        return []
    low, high = distinct[ordinary[[0, -1]]]
    below, above = distinct[: ordinary[0]], distinct[ordinary[-1] + 1 :]
    # -1 is often a code too, so it is no sign that the quantity can be negative.
    is_far_below = (below < low - (high - low)) | ((below < 0) & (low >= -1))
    return [int(code) for code in (*below[is_far_below], *above[above > high + (high - low)])]


def row_codes(frame: pd.DataFrame, names: Sequence[str], within: Ints | None = None) -> Ints:
    """Number the distinct rows of some columns, in the order of their first appearance."""
    codes = np.zeros(len(frame), dtype=np.int64) if within is None else within.astype(np.int64)
    for name in names:
        own = pd.factorize(frame[name], use_na_sentinel=False)[0]
        codes = pd.factorize(codes * (len(frame) + 1) + own)[0]
    return codes
