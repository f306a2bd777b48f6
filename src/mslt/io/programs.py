"""The files of Stata, SPSS and SAS."""

import io
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from mslt import limits
from mslt.io import files
from mslt.io.labelled import Coded, as_dates, read_columns
from mslt.io.sheet import Sheet

PROGRAMS = {"dta": "Stata", "sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS transport"}
# Display formats without their width, with what the numbers count and from when. Stata's %ty is
# a plain year, and formats of a time of day are no dates.
_SAS_CLOCKS = [
    (
        r"(datetime|dateampm|mdyampm|dt(date|monyy|wkdatx|year|yyqc)|[be]8601(d[ntxz]|lx)"
        r"|is8601d[ntz]|nldatm\w*|[a-z]{3}dfdt)\d*",
        "1960-01-01",
        "s",
    ),
    (
        r"(date|day|(ddmmyy|mmddyy|yymmdd|mmyy|yymm|yyqr?)[bcdnps]?|downame|jul(day|ian)|monname"
        r"|month|monyy|yymon|qtrr?|weekda(te|tx|y)|week[uvw]|wordda(te|tx)|year|([be]|is)8601da"
        r"|nldate\w*|[a-z]{3}df(dd|de|dn|dwn|mn|my|wdx|wkx)|minguo|nengo|hdate|hebdate)\d*",
        "1960-01-01",
        "D",
    ),
]
_CLOCKS = {
    "dta": [
        (r"%-?t?d.*", "1960-01-01", "D"),
        (r"%-?tc.*", "1960-01-01", "ms"),
        (r"%-?tm.*", "1960-01", "M"),
    ],
    "sav": [(r"([aejs]?date|datetime|ymdhms|qyr|moyr|wkyr)\d*", "1582-10-14", "s")],
    "sas7bdat": _SAS_CLOCKS,
    "xport": _SAS_CLOCKS,
}
# Stata's periods: how many make a year.
_PERIODS = {"w": (52, "week"), "q": (4, "quarter"), "h": (2, "half-year")}


def read(sheet: Sheet, file: files.File) -> Sheet:
    """Fill an empty sheet. What the file declares missing is blank, and dates are spelled out."""
    reader = getattr(pyreadstat, f"read_{file.kind}")
    given: dict[str, Any] = {"encoding": sheet.settings.encoding} if sheet.settings.encoding else {}
    with files.damaged(file.name, f"a {PROGRAMS[file.kind]} file"):
        about = reader(io.BytesIO(file.content), metadataonly=True, **given)[1]
        limits.check("cells", (about.number_rows or 0) * about.number_columns, file.name)
        given |= {} if file.kind == "xport" else {"user_missing": True}
        # pyreadstat knows only some of the formats of dates.
        frame, about = reader(io.BytesIO(file.content), disable_datetime_conversion=True, **given)
    labels, formats = about.variable_value_labels, about.original_variable_types
    if file.kind in ("sas7bdat", "xport"):
        sheet, labels = _catalogue(sheet, formats)
    columns = []
    for name, cells in frame.items():
        kind, form = about.readstat_variable_types[name], str(formats.get(name)).lower()
        is_text = kind == "string"
        if kind == "float":
            cells = _as_typed(cells)
        column = Coded(
            cells,
            is_text,
            labels.get(name, {}),
            [(each["lo"], each["hi"]) for each in about.missing_ranges.get(name, ())],
            about.variable_measure.get(name) == "ordinal",
            None if is_text else _calendar(file.kind, form),
        )
        if file.kind == "dta" and (period := re.match(r"%-?t([wqh])", form)) and not is_text:
            in_a_year, unit = _PERIODS[period[1]]
            assumed = f"Dates in {{}} give only the {unit}, and were put in its middle."
            column = replace(column, dates=partial(_middles, in_a_year), assumed=assumed)
        is_plain = not (column.labels or column.missing or column.dates)
        columns.append((name, cells if is_plain and (is_text or cells.dtype != object) else column))
    return read_columns(sheet, columns)


def _as_typed(cells: pd.Series) -> pd.Series:
    """Undo single precision: 62.1 was meant, not 62.099998."""
    places, distinct = pd.factorize(cells)
    if cells.dtype != object:
        return pd.Series(np.append(np.float32(distinct).astype(str).astype(float), np.nan)[places])
    meant = [cell if isinstance(cell, str) else float(str(np.float32(cell))) for cell in distinct]
    return pd.Series(np.array([*meant, None], dtype=object)[places])


def _calendar(kind: str, form: str) -> Callable[[Any], Any] | None:
    bare = form if kind == "dta" else form.partition(".")[0]
    for pattern, origin, unit in _CLOCKS[kind]:
        if re.fullmatch(pattern, bare):
            return partial(as_dates, origin=origin, unit=unit)
    return None


def _middles(in_a_year: int, counts: Any) -> Any:
    """Spell Stata's weeks, quarters or half-years since 1960 as their middle days."""
    years, periods = np.divmod(np.floor(np.clip(counts, -1e6, 1e6)), in_a_year)
    first = (np.datetime64("1960") + years.astype("timedelta64[Y]")).astype("datetime64[D]")
    length = 7 if in_a_year == 52 else 365 / in_a_year
    return as_dates(first.astype(float) + (periods + 0.5) * length, "1970-01-01", "D")


def _catalogue(sheet: Sheet, formats: Mapping[str, Any]) -> tuple[Sheet, dict[str, Any]]:
    """Find SAS's value labels, which it keeps in a file of their own."""
    path = Path(sheet.name)
    for beside in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if beside.is_file():
            file = files.fetch(beside)
            with files.damaged(file.name, "a SAS catalogue"):
                sets = pyreadstat.read_sas7bcat(io.BytesIO(file.content))[1].value_labels
            sheet.note("value-labels", f"Value labels were read from {beside}.")
            used = {name: str(form).rstrip("0123456789.") for name, form in formats.items()}
            labels = {name: sets[form] for name, form in used.items() if form in sets}
            return replace(sheet, companions=((file.name, file.digest.result()),)), labels
    return sheet, {}
