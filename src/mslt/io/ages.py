"""Age labels to the start and end of intervals."""

import html
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mslt.arrays import Bools, Floats
from mslt.io.dates import MONTHS, parse_dates
from mslt.io.numbers import is_blank

_AGE = r"(\d{1,6}(?:[.,]\d+)?)"
_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—―−~〜", "-") | {"⁄": "/", "≥": ">=", "≤": "<="})
_WORDS = re.compile(
    r"^(?:aged?s?|y(?:ears)?|de|from)[ _]*(?=[\d<>]|[lg][te]\d|under|less)"
    r"|(?<=[\d+]) ?(?:years?|yrs?|y|ans?|jahren?|jahr|años?|anni|år|歳)(?: old| of age)?(?![a-z])"
)
_OVER = "over|older|above|more|up|upwards?|plus|mehr|älter|más|oltre"
_UNDER = "under|younger|less|below"
# The first that fits gives a label its kind.
_KINDS = [
    (kind, re.compile(pattern))
    for kind, pattern in (
        ("exact", r"(-?\d+(?:[.,]\d+)?)"),
        ("fraction", r"(?:(\d{1,3}) )?(\d{1,3})/([1-9]\d{0,2})"),
        ("range", rf"{_AGE} ?(?:--?|to|t|_|bis|à|a) ?{_AGE}"),
        ("exact", rf"\[{_AGE} ?[,;] ?{_AGE} ?[)\[]"),
        ("exact", rf"{_AGE} ?(?:- ?<|to under|to less than|bis unter) ?{_AGE}"),
        ("open", rf"{_AGE} ?(?:\+|_?plus|_?max|以上|(?:and|or|&|et|ou|und|y|e) (?:{_OVER}))"),
        ("open", rf"(?:>=|ge) ?{_AGE}"),
        ("open", rf"\[{_AGE} ?[,;] ?inf ?[)\]]"),
        ("below", rf"(?:<|lt|under|less than|below|unter|moins de|menos de) ?{_AGE}"),
        ("up to", rf"(?:<=|le) ?{_AGE}"),
        ("up to", rf"{_AGE} (?:and|or) (?:{_UNDER})"),
        ("over", rf"(?:>|gt|over|above) ?{_AGE}"),
        ("onward", rf"{_AGE} ?-"),
    )
]
# Labels that stand in a column of ages for all of them, and for none.
ALL_AGES = re.compile(r"(grand )?totals?|all( ages)?|total,? all ages|insgesamt|ensemble", re.I)
NO_AGE = re.compile(r"(age )?(unk|unknown|not stated|not reported|ns|unspecified)( age)?", re.I)
_DAY_AND_MONTH = re.compile(r"\d\d?[-/. ]+([^\W\d]+)\.?|([^\W\d]+)[-/. ]+\d\d?")
_NUMERIC_DATE = re.compile(r"\d\d?[-/.]\d\d?[-/.](?:\d\d)?|\d\d?/\d\d?|\d\d?月\d\d?日")


@dataclass(frozen=True)
class Ages:
    """Exact ages. `end` is NaN where the label gives none, and inf for an open group (85+)."""

    start: Floats
    end: Floats


def parse_ages(texts: Sequence[str]) -> tuple[Ages, Bools]:
    """Read the distinct labels of one column. Also marks those that are not ages.

    Labels are read together, since 0-1 ends at 1 beside 1-2, but at 2 beside 2-3.
    """
    labels = [_label(text) for text in texts]
    kind = np.array([label[0] for label in labels], dtype=str)
    start, end = np.array([label[1:] for label in labels], dtype=float).reshape(-1, 2).T
    ranges = kind == "range"
    if ranges.any():
        # Among age groups, 1/4 is what a spreadsheet made of 1-4.
        kind[kind == "fraction"] = "bad"
    end[ranges] = _range_ends(start[ranges], end[ranges], start[kind != "over"])
    for index in np.flatnonzero(kind == "over"):
        others = kind != "over"
        start[index] += start[index] in start[others] or start[index] + 1 in end[others]
    # 12- is the youngest group of a fertility table, and 85- the oldest of a life table.
    end[(kind == "onward") & (start == np.fmax.reduce(start, initial=-np.inf))] = np.inf
    bad = (kind == "bad") | (end <= start)
    return Ages(np.where(bad, np.nan, start), np.where(bad, np.nan, end)), bad


def is_age(text: str) -> bool:
    return _label(text)[0] not in ("bad", "blank")


def is_date(text: str) -> bool:
    """Say whether a text is a date, or a day and month such as a spreadsheet makes of 1-4."""
    text = text.strip().lower()
    named = _DAY_AND_MONTH.fullmatch(text)
    if _NUMERIC_DATE.fullmatch(text) or (named and (named[1] or named[2]) in MONTHS):
        return True
    return any(np.isfinite(years[0]) for years in parse_dates([text]).years.values())


def _label(text: str) -> tuple[str, float, float]:
    if is_blank(text):
        return "blank", np.nan, np.nan
    text = re.sub(r"(?=[¼-¾⅐-⅞])", " ", html.unescape(text))
    # NFKC would turn a footnote's ¹ into a digit of the age.
    text = unicodedata.normalize("NFKC", re.sub("[¹²³⁰-⁹\u200b\ufeff]", "", text))
    text = " ".join(_WORDS.sub("", " ".join(text.lower().translate(_DASHES).split())).split())
    for kind, pattern in _KINDS:
        if match := pattern.fullmatch(text):
            first, *rest = (float((part or "0").replace(",", ".")) for part in match.groups())
            if kind == "fraction":
                return kind, first + rest[0] / rest[1], np.nan
            if kind in ("below", "up to"):
                return kind, 0.0, first + (kind == "up to")
            if np.isfinite(first):
                return kind, first, np.inf if kind in ("open", "over") else [*rest, np.nan][0]
    return "bad", np.nan, np.nan


def _range_ends(lower: Floats, upper: Floats, starts: Floats) -> Floats:
    """Decide whether each range includes its last year (5-9) or stops at it (5-10)."""
    meets, precedes = np.isin(upper, starts) & (upper > lower), np.isin(upper + 1, starts)
    stops = (meets & (~precedes | (upper - lower == 1))) | (upper % 1 != 0) | (lower % 1 != 0)
    includes = precedes & ~meets
    # Neighbours settle the rest; 0-1 is no witness, since it is common beside 1-4.
    votes = int((stops & (lower > 0)).sum()) - int(includes.sum())
    usual = votes > 0 if votes else meets | ((upper - lower) % 5 == 0)
    return upper + ~(stops | (~includes & usual & (upper > lower)))
