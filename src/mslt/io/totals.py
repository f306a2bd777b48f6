"""Rows of a published table that belong to no age group: totals, and people of unknown age."""

import re

import numpy as np

from mslt.arrays import Bools
from mslt.io import roles
from mslt.io.ages import ALL_AGES, NO_AGE
from mslt.io.cells import blank_rows, is_typed, matching, rough_numbers, texts_of
from mslt.io.sheet import Sheet
from mslt.phrases import count, listing, number

_MEASURES = ("events", "deaths", "rate", "probability", "l", "prevalence", "exposure", "value")
_CAUSE = re.compile(r"(^|[\W_])(causes?|icd\d*)($|[\W_])", re.IGNORECASE)
_MARK = re.compile("(sub)?total", re.IGNORECASE)


def cause_columns(sheet: Sheet) -> list[str]:
    """Return the columns of causes of death: the finest first, and names before codes."""
    found = [n for n in sheet.columns if _CAUSE.search(n) and not is_typed(sheet.frame[n])]
    return sorted(found, key=lambda n: (-len(texts_of(sheet.frame[n])[1]), "code" in n.lower()))


def ageless(sheet: Sheet, column: str) -> Bools:
    """Mark the rows whose label in a column of ages is for all ages, or for an unknown one."""
    cells = sheet.frame[column]
    if is_typed(cells):
        return np.zeros(len(sheet), dtype=bool)
    return matching(cells, ALL_AGES) | matching(cells, NO_AGE)


def without_totals(sheet: Sheet, by_cause: bool) -> Sheet:
    """Leave out such rows from a table of counts or rates. Records of people stay whole.

    Totals over causes are kept beside the causes if `by_cause`, and otherwise replace them.
    """
    age = sheet.peek("age")
    if age is None or sheet.peek("id") or not any(map(sheet.candidates, _MEASURES)):
        return sheet
    sheet = _without_other_tables(sheet)
    if is_typed(sheet.frame[age]):
        return sheet
    sheet = _without_subtotals(sheet, age, by_cause)
    rows = ageless(sheet, age)
    if not rows.any() or rows.all():
        return sheet
    labels = listing(texts_of(sheet.frame[age][rows])[1])
    said = f"Left out {count(int(rows.sum()), 'row')} of {sheet.name} with the age {labels}"
    if lost := _events_of_unknown_age(sheet, age):
        short = _shortfall(sheet.take(~matching(sheet.frame[age], ALL_AGES)))
        sheet.warn(
            "unknown-age",
            f"{said}. They hold {number(lost)} of the deaths or events, so rates are too low by "
            f"their share. If that matters, spread them over the ages first.{short}",
        )
    else:
        sheet.note("rows-left-out", f"{said}.")
    return sheet.take(~rows)


def _without_other_tables(sheet: Sheet) -> Sheet:
    """Where `--column` picks one of several tables side by side, end it where its ages do."""
    if not sheet.is_given("age") or not any(map(roles.is_measure, sheet.roles)):
        return sheet
    blank = np.all([blank_rows(sheet.frame[name]) for name in sheet.roles.values()], axis=0)
    if blank.all() or not blank.any():
        return sheet
    sheet.note(
        "rows-left-out",
        f"Left out {count(int(blank.sum()), 'row')} of {sheet.name} with nothing in the columns "
        f"of {sheet.flag('column')}.",
    )
    return sheet.take(~blank)


def _events_of_unknown_age(sheet: Sheet, age: str) -> float:
    events, rows = sheet.peek("events", "deaths"), matching(sheet.frame[age], NO_AGE)
    if events is None:
        return 0.0
    for cause in cause_columns(sheet)[:1]:
        totals = rows & blank_rows(sheet.frame[cause])
        rows = totals if totals.any() else rows
    return float(np.nansum(rough_numbers(sheet.frame[events])[rows]))


def _shortfall(sheet: Sheet) -> str:
    """Give the figure that a reader gets who checks the whole file's causes against its totals."""
    events, causes = sheet.peek("events", "deaths"), cause_columns(sheet)
    if events is None or not causes:
        return ""
    totals, deaths = blank_rows(sheet.frame[causes[0]]), rough_numbers(sheet.frame[events])
    short = np.nansum(deaths[totals]) - np.nansum(deaths[~totals])
    said = f" With them, the causes fall {short:,.0f} deaths short of the total rows."
    return said if short > 0 else ""


def _without_subtotals(sheet: Sheet, age: str, by_cause: bool) -> Sheet:
    """Settle rows that a column of remarks marks as Total, with blanks for what they sum over."""
    texts = [name for name in sheet.columns if name != age and not is_typed(sheet.frame[name])]
    for marker in texts[:1]:
        labels = set(texts_of(sheet.frame[marker])[1]) - {""}
        if not labels or not all(map(_MARK.fullmatch, labels)):
            return sheet
        marked, causes = ~blank_rows(sheet.frame[marker]), cause_columns(sheet)
        if marked.all() and not blank_rows(sheet.frame[age]).any() and not causes:
            return sheet
        measures = {column for role in _MEASURES for column in sheet.candidates(role)}
        blanks = {n: blank_rows(sheet.frame[n]) for n in (age, *texts[1:]) if n not in measures}
        # How many labels, other than causes, a row leaves blank.
        depth = np.sum([b for n, b in blanks.items() if n not in causes and not b.all()], axis=0)
        whole = marked & (depth == depth.min())
        for cause in causes:
            whole &= blanks.get(cause, True)
        kept = whole | ~marked if (causes and by_cause) or not whole.any() else whole
        if not kept.any() or kept.all():
            return sheet
        others = "that are totals" if marked[~kept].all() else "that its totals sum up"
        sheet.note(
            "rows-left-out",
            f"Left out {count(int((~kept).sum()), 'row')} of {sheet.name} {others}.",
        )
        return sheet.take(kept)
    return sheet
