"""Numbers as people write them. A column's decimal mark is decided from all its values."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mslt.arrays import Bools, Floats

# A dash is absent on purpose: some offices print it for zero, and others for unknown.
NO_NUMBER = frozenset(
    {"", ".", "..", "...", "…", ":", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "\\n"}
    | {f".{tag}" for tag in "abcdefghijklmnopqrstuvwxyz"}
)
UNDECIDED = "?"

_TIDY = str.maketrans(
    {"−": "-", "–": "-", "’": " ", "'": " ", "\xa0": " ", "\u202f": " ", "\u2009": " ", "·": "."}
    | dict(zip("０１２３４５６７８９．，", "0123456789.,", strict=True))
    | dict.fromkeys("\u200b\u200e\u200f\ufeff")
)
_NOT_PLAIN = re.compile(r"[^0-9eE.+\- ]")


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = [rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in (thousands, " ")]
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    whole = "|".join([r"\d+", *grouped, *([lakhs] if thousands == "," else [])])
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"([+-]?(?:{digits})(?:[eE][+-]?\d+)?) ?(%?)", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


@dataclass(frozen=True)
class Numbers:
    """One entry for each text. `values` is NaN where it is blank, `bad` or `ambiguous`."""

    values: Floats
    bad: Bools
    ambiguous: Bools
    percent: Bools

    def take(self, rows: "np.ndarray") -> "Numbers":
        return Numbers(self.values[rows], self.bad[rows], self.ambiguous[rows], self.percent[rows])


def tidy(text: str) -> str:
    """Drop stray spaces, and replace typographic signs with plain ones."""
    return text.translate(_TIDY).strip()


def is_blank(text: str) -> bool:
    return tidy(text).lower() in NO_NUMBER


def is_number(text: str) -> bool:
    """Say whether a text is a number with either decimal mark."""
    text = tidy(text)
    return any(spelling.fullmatch(text) for spelling in _SPELLINGS.values())


def decimal_mark(texts: Iterable[str]) -> str | None:
    """Return the mark that a column's texts prove, UNDECIDED for 1,234, and None for 1.234 or 12.

    Where they prove both, the commoner wins, and the others will be refused as no numbers.
    """
    proofs = {".": 0, ",": 0}
    either, bare = [], []
    for text in map(tidy, texts):
        fits = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
        if len(fits) == 1:
            proofs[fits[0]] += 1
        elif fits and ("," in text or "." in text):
            either.append(text)
        elif fits:
            bare.append(text.lstrip("+-"))
    if any(proofs.values()):
        return max(proofs, key=lambda mark: proofs[mark])
    if not any("," in text for text in either):
        return None
    # Fixed decimals would print 987 as 987,000, and free ones would print 1,230 as 1,23.
    small = bare and all(len(text) <= 3 for text in bare) and max(map(len, bare)) == 3
    padded = any(text.endswith("0") for text in either)
    return "." if small and padded and all("," in text for text in either) else UNDECIDED


def parse_numbers(cells: Sequence[str | float], mark: str) -> Numbers:
    """Read cells with this decimal mark. If UNDECIDED, those that depend on it are ambiguous."""
    bad, ambiguous, percent = np.zeros((3, len(cells)), dtype=bool)
    values = _plain(cells) if mark == "." else None
    if values is None:
        values = np.full(len(cells), np.nan)
        marks = tuple(_SPELLINGS) if mark == UNDECIDED else (mark,)
        for index, cell in enumerate(cells):
            if not isinstance(cell, str):
                values[index] = cell
            elif (text := tidy(cell)).lower() not in NO_NUMBER:
                readings = {_value(text, each) for each in marks} - {None}
                bad[index], ambiguous[index] = not readings, len(readings) > 1
                if len(readings) == 1:
                    values[index], percent[index] = readings.pop(), text.endswith("%")
    infinite = np.isinf(values)
    return Numbers(np.where(infinite, np.nan, values), bad | infinite, ambiguous, percent)


def rounding_unit(values: Floats) -> float:
    """Return the last decimal place that values are printed to: 0.01 for 2.5 and 3.25."""
    values = values[np.isfinite(values)]
    for decimals in range(10):
        if np.allclose(values, values.round(decimals), rtol=1e-13, atol=0):
            return float(f"1e-{decimals}")
    return 0.0


def _plain(cells: Sequence[str | float]) -> Floats | None:
    """Read a column in one go if it has nothing but plain numbers and blanks."""
    if _NOT_PLAIN.search("".join(cell for cell in cells if isinstance(cell, str))):
        return None
    try:
        return np.array([np.nan if cell == "" else float(cell) for cell in cells], dtype=float)
    except ValueError:
        return None


def _value(text: str, mark: str) -> float | None:
    match = _SPELLINGS[mark].fullmatch(text)
    if match is None:
        return None
    digits = match[1].replace(" ", "").replace("," if mark == "." else ".", "").replace(",", ".")
    if match[2] and "e" not in digits.lower():
        return float(digits + "e-2")
    return float(digits) / (100 if match[2] else 1)
