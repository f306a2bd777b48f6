"""Exposures joined from a second file, which may give populations on 1 January."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.io.sheet import Sheet
from mslt.phrases import count, fold, listing

# The Human Mortality Database calls its January populations "Population size".
_JANUARY = re.compile(
    r"population size|\b1(st|er)?\.?[ _]?(of )?jan|\bjan(uary)?\.?[ _]?1(st)?\b", re.IGNORECASE
)
_YEARS = re.compile(r"(\d{4})(?:-(\d{4}))?")
LONGEST_PERIOD = 20
# A database's remarks on each value, which two files need not share.
_REMARKS = ("flag", "OBS_FLAG", "CONF_STATUS", "DATAFLOW", "LAST UPDATE")


def join_exposure(deaths: Sheet, exposures: Sheet) -> Sheet:
    """Add a column `exposure` from a second file, matching on the columns that both have."""
    flag = deaths.flag("exposure")
    events = deaths.find("events") or deaths.find("deaths")
    if deaths.has("exposure") or events is None:
        raise MsltError(
            f"{flag} goes with a file of deaths or events alone, but {deaths.name} has: "
            f"{listing(deaths.columns, 30)}. Check the files, or name the counts with "
            f"{deaths.flag('column')} events=NAME."
        )
    role = "value" if exposures.has("value") and not exposures.has("exposure") else "exposure"
    exposures.require("age", role)
    counts = (events, deaths.column("age"), *_REMARKS)
    keys = [name for name in deaths.columns if name not in counts and exposures.has(name)]
    known = _index(exposures, [_texts(exposures, name) for name in keys])
    exposures.refuse(
        known.duplicated(), "age", "repeats an earlier row. Keep one exposure for each."
    )
    amounts = exposures.numbers(role)
    year = deaths.peek("year", "time_period", "time")
    is_january = _JANUARY.search(f"{exposures.title} {exposures.column(role)}")
    if is_january and year in keys:
        found = _between_januaries(deaths, exposures, known, amounts, keys, str(year))
    else:
        rows = known.get_indexer(_index(deaths, [_texts(deaths, name) for name in keys]))
        deaths.refuse(
            rows < 0,
            "age",
            f"has no row in {exposures.name} with the same {listing(['age group', *keys])}. "
            f"Give files that match, or select rows with {deaths.flag('where')}.",
        )
        found = amounts[rows]
        if is_january:
            deaths.warn(
                "january-population",
                f"{exposures.name} has populations on 1 January, which were used as exposures. "
                "Give both files a column year, and the mean of two Januaries is used.",
            )
    _warn_of_unused(deaths, exposures, keys, known, amounts)
    deaths.note(
        "exposure-file",
        f"Exposures from {exposures.name} were matched on {listing(['age', *keys])}.",
    )
    companion = ((exposures.name, exposures.sha256),) if exposures.sha256 else ()
    frame = deaths.frame.assign(exposure=found)
    return replace(deaths, frame=frame, companions=deaths.companions + companion)


def _warn_of_unused(
    deaths: Sheet, exposures: Sheet, keys: list[str], known: pd.MultiIndex, amounts: Floats
) -> None:
    """Find people at risk, in the groups and ages of the deaths, who have no row there."""
    listed = _index(deaths, [_texts(deaths, name) for name in keys])
    ages, theirs = listed.get_level_values(0), known.get_level_values(0)
    unused = ~known.droplevel(1).isin(listed.droplevel(1)) & (amounts > 0)
    unused &= (theirs >= ages.min()) & (theirs <= ages.max())
    if keys:
        unused &= known.droplevel([0, 1]).isin(listed.droplevel([0, 1]))
    if unused.any():
        deaths.warn(
            "absent-zeros",
            f"Left out {count(int(unused.sum()), 'row')} of {exposures.name} with people at risk "
            f"but no row in {deaths.name}; the first is {exposures.place(int(unused.argmax()))}. "
            "If those had no events, rates come out too high. Add their rows, with 0.",
        )


def _texts(sheet: Sheet, name: str) -> "np.ndarray":
    labels = sheet.labels(name)
    return np.array([*map(fold, labels.names), ""])[labels.codes]


def _index(sheet: Sheet, texts: Sequence["np.ndarray"]) -> pd.MultiIndex:
    ages = sheet.ages()
    return pd.MultiIndex.from_arrays([ages.start, np.nan_to_num(ages.end, nan=-1.0), *texts])


def _between_januaries(
    deaths: Sheet,
    populations: Sheet,
    known: pd.MultiIndex,
    amounts: Floats,
    keys: list[str],
    year: str,
) -> Floats:
    """Add up, over each row's years, the mean of the populations at the start and at the end."""
    texts = {name: _texts(deaths, name) for name in keys}
    codes, periods = pd.factorize(texts[year])
    matches = [_YEARS.fullmatch(period) for period in periods]
    ends = np.array([(int(m[1]), int(m[2] or m[1])) if m else (0, -1) for m in matches])
    first, last = ends[codes].T
    deaths.refuse(
        (last < first) | (last - first >= LONGEST_PERIOD), year, "is no year. Write it as 2010."
    )

    def january(years: "np.ndarray", side: str, wanted: "np.ndarray") -> Floats:
        # Where a border changed, 1990- is the population before the change and 1990+ after it.
        plain, marked = (
            known.get_indexer(
                _index(deaths, list((texts | {year: np.char.add(years.astype(str), m)}).values()))
            )
            for m in ("", side)
        )
        rows = np.where(marked >= 0, marked, plain)
        deaths.refuse(
            wanted & (rows < 0),
            year,
            f"needs the populations on 1 January of that year and of the next, and "
            f"{populations.name} lacks one for this row. Add it, or select years with "
            f"{deaths.flag('where')}.",
        )
        return np.where(wanted, amounts[rows], 0.0)

    total = np.zeros(len(deaths))
    for step in range(int((last - first).max()) + 1):
        years = first + step
        total += (january(years, "+", years <= last) + january(years + 1, "-", years <= last)) / 2
    deaths.note(
        "january-population",
        f"{populations.name} has populations on 1 January, so each year's exposure is the mean "
        "of that January and the next.",
    )
    return total
