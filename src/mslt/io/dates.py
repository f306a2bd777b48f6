"""Dates in their common spellings. Day and month are never swapped in silence."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats

# Plain numbers outside these years are day counts or ages, whose origin is unknown.
FIRST_YEAR, LAST_YEAR = 1500, 2200

_MONTH_NAMES = (
    "january januar janvier janv enero ene gennaio gen jän",
    "february februar février févr fév febrero febbraio",
    "march märz mär mrz mars marzo mrt",
    "april avril avr abril abr aprile",
    "may mai mayo maggio mag mei maj",
    "june juni juin junio giugno giu",
    "july juli juillet juil julio luglio lug",
    "august août agosto ago",
    "september sept septembre septiembre settembre set",
    "october oktober okt octobre octubre ottobre ott",
    "november novembre noviembre",
    "december dezember dez décembre déc diciembre dic dicembre",
)
MONTHS = {
    name: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in (names[:3], *names.split())
}

_TIME = re.compile(r"[t ,:]+\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[ap]m|z|utc|[+-]\d\d:?\d\d)?$")
_SHAPES = [
    re.compile(pattern)
    for pattern in (
        r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<y>\d{4})",
        r"(?P<y>\d{4})\.(?P<f>\d+)",
        r"(?P<a>\d\d?)[-/. ] ?(?P<b>\d\d?)[-/. ] ?(?P<y>\d{4})",
        r"(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<m>[^\W\d]+)[-/., ]*(?P<y>\d{4})",
        r"(?P<m>[^\W\d]+)[-/. ]+(?P<d>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<y>\d{4})",
        r"(?P<y>\d{4})[-/ ](?P<m>[^\W\d]+)[-/ ](?P<d>\d\d?)",
        r"(?P<y>\d{4})[-/m](?P<m>\d\d?)",
        r"(?P<m>\d\d?|[^\W\d]+\.?)[-/ ](?P<y>\d{4})",
    )
]
ORDERS = get_args(options.DateOrder)


@dataclass(frozen=True)
class Dates:
    """What one column's distinct texts say.

    Attributes
    ----------
    years
        The reading in each of `ORDERS`; NaN where it is blank or no date.
    by_month, by_year
        Marks those that give no day, and are put on the 15th; and no month, put on 1 January.
    """

    years: dict[str, Floats]
    by_month: Bools
    by_year: Bools


class Moments(NamedTuple):
    """Dates as `years`, and the span of each: a month or a year where it gives no more."""

    years: Floats
    earliest: Floats
    latest: Floats


def in_years(days: "np.ndarray") -> Floats:
    """Turn datetime64 into the year and the share of it gone, so that each 1 January is whole."""
    year = days.astype("datetime64[Y]")
    first, following = (each.astype("datetime64[D]") for each in (year, year + 1))
    return 1970 + year.astype(np.int64) + (days - first) / (following - first)


def in_days(years: Floats) -> "np.ndarray":
    """Undo `in_years`, to the nearest day. Nothing may be blank."""
    year = (np.floor(years) - 1970).astype(np.int64).astype("datetime64[Y]")
    first, following = (each.astype("datetime64[D]") for each in (year, year + 1))
    return first + np.round(years % 1 * (following - first).astype(float)).astype(np.int64)


def spans(years: Floats, by_month: Bools, by_year: Bools) -> Moments:
    """Give each date the month or the year that it stands for."""
    month = in_days(np.nan_to_num(years, nan=1970)).astype("datetime64[M]")
    first, last = (in_years(each.astype("datetime64[D]")) for each in (month, month + 1))
    by_month = by_month & ~np.isnan(years)
    return Moments(
        years, np.where(by_month, first, years), np.where(by_month, last, years + by_year)
    )


def parse_dates(texts: Sequence[str]) -> Dates:
    """Read each text with the day first, and with the month first."""
    fields = np.array([_fields(text) for text in texts], dtype=float).reshape(-1, 5)
    year, month, day, swappable, plain = fields.T
    by_month = np.isnan(day) & (month > 0)
    day = np.where(by_month, 15, day)
    readings = (
        _years(year, month, day),
        _years(year, np.where(swappable, day, month), np.where(swappable, month, day)),
    )
    known = (year >= FIRST_YEAR) & (year <= LAST_YEAR)
    years = [np.where(known, np.where(np.isnan(plain), each, plain), np.nan) for each in readings]
    return Dates(dict(zip(ORDERS, years, strict=True)), by_month, plain == year)


def _fields(text: str) -> tuple[float, float, float, bool, float]:
    """Return year, month, day, whether those two might be swapped, and a plain number of years."""
    text = _TIME.sub("", " ".join(text.lower().split()))
    for shape in _SHAPES:
        if match := shape.fullmatch(text):
            found = match.groupdict()
            if "a" in found:
                return int(found["y"]), int(found["b"]), int(found["a"]), True, np.nan
            if "m" not in found:
                return int(found["y"]), 0, 0, False, float(text)
            month = int(found["m"]) if found["m"].isdigit() else MONTHS.get(found["m"].strip("."))
            return int(found["y"]), month or 0, float(found.get("d", "nan")), False, np.nan
    return 0, 0, 0, False, np.nan


def _years(year: Floats, month: Floats, day: Floats) -> Floats:
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + np.nan_to_num(day - 1).astype(np.int64)
    real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(real, in_years(days), np.nan)
