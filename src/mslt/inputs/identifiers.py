"""When two cells name the same person, and when they only look as if they did."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from mslt.io.cells import is_typed
from mslt.io.sheet import Sheet
from mslt.phrases import count

# How pandas and R write whole numbers that they hold as decimals: 123.0 and 1e+05.
_AS_DECIMAL = re.compile(r"(-?\d+)\.0+|-?\d(?:\.\d+)?e\+\d\d")


def as_written(sheet: Sheet, id: str) -> pd.Series:
    """Return the cells, as text if a parser's numbers have made 01 of 1, or 1.10 of 1.1."""
    cells = sheet.frame[sheet.column(id)]
    texts = sheet.respell(cells, False) if sheet.respell and is_typed(cells) else None
    if texts is None:
        return cells
    if cells.dtype.kind == "f":
        return texts.where(cells.notna(), "")
    first = texts.to_numpy().astype("U1")
    return texts if ((first < "1") & (cells != 0)).any() else cells


def identifiers(values: pd.Index) -> pd.Index:
    """Spell identifiers so that one person has one spelling."""
    texts = pd.Index(np.asarray(values)).astype(str).str.strip()
    if not (texts.str.contains(".", regex=False) | texts.str.contains("+", regex=False)).any():
        return texts
    return pd.Index([_whole(text) for text in texts.tolist()])


def _whole(text: str) -> str:
    if not (match := _AS_DECIMAL.fullmatch(text)):
        return text
    if match[1]:
        return match[1]
    return str(int(value)) if (value := Decimal(text)) == int(value) else text


def check_alike(sheet: Sheet, column: str, names: pd.Index) -> None:
    """Warn of distinct `names` that differ only in letter case or leading zeros."""
    keys = names.str.lower().str.lstrip("0")
    if (is_alike := keys.duplicated(keep=False)).any():
        first = sorted(zip(keys[is_alike], names[is_alike], strict=True))[:2]
        sheet.report(_warn_of_alike, (int(is_alike.sum()), first), column)


def _warn_of_alike(
    sheet: Sheet, tallies: Sequence[tuple[int, list[tuple[str, str]]]], column: str
) -> None:
    amounts, examples = zip(*tallies, strict=True)
    (_, one), (_, other) = min(examples)
    sheet.warn(
        "identifiers-alike",
        f"{count(sum(amounts), 'identifier')} in {column!r} differ from another only in letter "
        f"case or leading zeros, as {one!r} and {other!r} do, and count as different people. If "
        "they are the same people, spell each in one way: otherwise their histories are cut up.",
    )
