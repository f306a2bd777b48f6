"""Deaths by cause, as moves from one living state to a state for each cause."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats, Ints
from mslt.io import roles
from mslt.io.cells import blank_rows, matching, row_codes, texts_of
from mslt.io.life_tables import ALIVE, Value
from mslt.io.selection import refuse_repeats
from mslt.io.sheet import Sheet
from mslt.io.totals import cause_columns
from mslt.phrases import count, fold, number

REST = "causes not listed"
# Rounded rates by cause can pass their total by this share of it.
ROUNDING = 0.01
_ALL_CAUSES = re.compile(r"|totals?|all( causes?( of death)?)?", re.IGNORECASE)
_WITHHELD = re.compile("suppressed", re.IGNORECASE)


def by_cause(sheet: Sheet, value: Value, groups: Sequence[str], per: float | None) -> Sheet | None:
    """Return tidy moves if the rows give deaths for each of several causes."""
    cause = _cause(sheet, groups)
    counted = sheet.has("events", "exposure") and not sheet.is_given(value)
    role = "events" if counted else value
    if cause is None or not sheet.has("age", role):
        return None
    is_total = matching(sheet.frame[cause], _ALL_CAUSES)
    withheld = matching(sheet.frame[sheet.column(role)], _WITHHELD) & is_total.any()
    if (is_total | withheld).all() or (len(texts_of(sheet.frame[cause])[1]) < 2):
        return None
    # What is withheld from a cause is still in the total.
    sheet, is_total = sheet.take(~withheld | is_total), is_total[~withheld | is_total]
    labels = sheet.labels("to" if sheet.has("to") else cause)
    cell = row_codes(sheet.frame, [sheet.column(name) for name in ("age", *groups)])
    claimed = ["age", *groups, *cause_columns(sheet), cause, role, "exposure"]
    refuse_repeats(sheet, [cell, np.where(is_total, -1, labels.codes)], claimed, "age and cause")
    values = sheet.numbers(role, per)
    sheet.refuse(values < 0, role, "is negative. Correct it, or list it in --missing.")
    kept = ~is_total
    if is_total.any():
        values = np.where(is_total, _rest(sheet, role, values, cell, is_total), values)
        kept |= values[is_total].any()
    causes = np.where(is_total, REST, np.array([*labels.names, ""], dtype=object)[labels.codes])
    made: dict[str, Any] = {"from": ALIVE, "to": causes[kept], role: values[kept]}
    if counted:
        made["exposure"] = sheet.numbers("exposure")[kept]
    ends = tuple(dict.fromkeys(causes[kept]))
    sheet.note(
        "layout",
        f"The column {cause!r} gives {count(len(ends) - (REST in ends), 'cause')} of death, each "
        f"an absorbing state that is entered from {ALIVE}.",
    )
    carried = [sheet.column(name) for name in ("age", *groups, "width", "ax") if sheet.has(name)]
    return replace(sheet.derive(np.flatnonzero(kept), carried, made), absorbing=ends)


def without_all_causes(sheet: Sheet, groups: Sequence[str]) -> Sheet:
    """Where each cause is to have a table of its own, leave out the totals that name none."""
    for cause in set(cause_columns(sheet)) & set(map(sheet.find, groups)):
        blank = blank_rows(sheet.frame[cause])
        if blank.any() and not blank.all():
            sheet.note("rows-left-out", f"Left out {count(int(blank.sum()), 'row')} with no cause.")
            sheet = sheet.take(~blank)
    return sheet


def _cause(sheet: Sheet, groups: Sequence[str]) -> str | None:
    if sheet.has("from"):
        return None
    named = cause_columns(sheet)
    column = sheet.find("to") or next(iter(named), None)
    if column is None or {column, *named} & set(map(sheet.find, groups)):
        return None
    if column in named:
        return column
    # A column `to` without `from` holds causes only if the values are named as deaths.
    if not any(map(sheet.candidates, ("deaths", "mx", "qx"))):
        return None
    own = set(map(fold, texts_of(sheet.frame[column])[1])) - {""}
    others = [n for n in sheet.columns if n != column and not roles.is_known(n)]
    shares = any(own & set(map(fold, texts_of(sheet.frame[n])[1])) for n in others)
    return None if shares else column


def _rest(sheet: Sheet, role: str, values: Floats, cell: Ints, is_total: Bools) -> Floats:
    """Return, on the rows of totals, what the causes leave unexplained."""
    listed = pd.Series(np.where(is_total, 0.0, values)).groupby(cell).transform("sum").to_numpy()
    rest = np.where(is_total, values - listed, 0.0)
    sheet.refuse(np.isnan(rest), role, "is no total. Fill it in, or remove the row.")
    sheet.refuse(
        rest < -ROUNDING * values,
        role,
        "is a total, but its causes add up to more, so some of them overlap. Keep causes that do "
        f"not, with {sheet.flag('where')}.",
    )
    rest = np.where(rest > 1e-9 * values, rest, 0.0)
    if rest.any():
        short = f"{rest.sum():,.0f} deaths" if role == "events" else f"up to {number(rest.max())}"
        sheet.note(
            "causes-short",
            f"The causes fall {short} short of the total rows. The difference is the state "
            f"{REST!r}, so all causes together are those of the total rows.",
        )
    else:
        sheet.note("rows-left-out", "The total rows were left out: the causes add up to them.")
    return rest
