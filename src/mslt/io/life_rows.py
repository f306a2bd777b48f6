"""The rows of an ordinary life table: its columns as numbers, its intervals, and where it ends."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslt.io import roles
from mslt.io.selection import refuse_repeats
from mslt.io.sheet import Sheet
from mslt.io.twelfths import unrounded
from mslt.phrases import count, listing, number

COUNTS = ("deaths", "population")
MEASURES = (*roles.LIFE_TABLE, *COUNTS)
# From this age on, a population may be too small to have a death every year.
SPARSE_AGE = 90
CENTENARIAN = 100
# A column with values above this holds no life expectancies.
LONGEST_LIFE = 1000


def life_rows(
    sheet: Sheet,
    by: Sequence[str],
    found: dict[str, str],
    per: float,
    close: str | None,
    blank: str | None = None,
) -> pd.DataFrame:
    """Return the rows that make a table, sorted by group and age and indexed by place in `sheet`.

    The columns are "by NAME" for each of `by`, `group`, `age`, `end` (as labelled), `step` (the
    width, nominal if `is_open`), and `MEASURES`, which are NaN unless `found`.
    """
    rows = _numbers(sheet, by, found, per)
    gap = rows["age"].groupby(rows["group"]).shift(-1) - rows["age"]
    stated = rows["end"] - rows["age"]
    if sheet.settings.keeps_top:
        gap = gap.mask(gap > stated, stated)
    misfit = (np.abs(gap - stated) > 2e-3).sort_index().to_numpy()
    sheet.refuse(misfit, "age", "does not end where the next age starts. Add the missing ages.")
    step = gap.fillna(stated[np.isfinite(stated)])
    if close in ("stop", "die") and sheet.has("width"):
        widths = pd.Series(sheet.numbers("width"))
        step = step.fillna(widths[widths > 0])
    rows["step"] = step.fillna(gap.groupby(rows["group"]).shift()).fillna(1.0)
    rows = _without_extinct(sheet, rows)
    return with_ends(rows if blank == "zero" else _without_blank_ends(sheet, rows), close)


def with_ends(rows: pd.DataFrame, close: str | None) -> pd.DataFrame:
    """Mark each group's last row, and whether it is open."""
    is_last = ~rows["group"].duplicated(keep="last")
    unbounded = ~np.isfinite(rows["end"]) & (close is None)
    return rows.assign(is_last=is_last, is_open=is_last & (unbounded | (close == "open")))


def _numbers(sheet: Sheet, by: Sequence[str], found: dict[str, str], per: float) -> pd.DataFrame:
    ages = unrounded(sheet)
    sheet.refuse(np.isnan(ages.start), "age", "is not an age. Fill it in, or remove the row.")
    rows = pd.DataFrame({"age": ages.start, "end": ages.end, "group": 0})
    for name in by:
        rows[f"by {name}"] = sheet.values(name, covariate=False)
        sheet.refuse(rows[f"by {name}"].isna().to_numpy(), name, "is no group. Fill it in.")
    if by:
        rows["group"] = rows.groupby([f"by {name}" for name in by], observed=True).ngroup()
    claimed = ["age", "width", *by, *found.values(), *roles.LIFE_TABLE]
    refuse_repeats(sheet, [rows["group"], ages.start], claimed, "age")
    for role in MEASURES:
        rows[role] = np.nan
        if role in found:
            scale = per if role in ("qx", "mx") else 1.0
            rows[role] = sheet.numbers(found[role], scale) / scale
            problem = f"is negative. Correct it, or list it in {sheet.flag('missing')}."
            sheet.refuse(rows[role].to_numpy() < 0, found[role], problem)
    if (rows["ex"] > LONGEST_LIFE).any():
        if sheet.is_given("ex"):
            problem = "is too long for a life expectancy. Name another column."
            sheet.refuse(rows["ex"].to_numpy() > LONGEST_LIFE, "ex", problem)
        rows["ex"] = np.nan
        sheet.note(
            "unused-columns",
            f"{sheet.find('ex')!r} in {sheet.name} is too large for a life expectancy, and was "
            "not used as one.",
        )
    return rows.sort_values(["group", "age"])


def _without_extinct(sheet: Sheet, rows: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows that say nothing once everyone has died."""
    group = rows["group"]
    has_died = (rows["qx"] == 1).groupby(group).cummax().groupby(group).shift(fill_value=False)
    has_died |= (rows["l"] == 0).groupby(group).cummax() & group.duplicated()
    is_empty = has_died & ~(rows[["qx", "mx", "deaths"]] > 0).any(axis=1)
    gone = is_empty.groupby(group).cummax()
    if not gone.any():
        return rows
    sheet.note(
        "rows-left-out",
        f"Left out {count(int(gone.sum()), 'row')} of {sheet.name} at ages that nobody reaches.",
    )
    rows = rows.assign(l_next=rows["l"].groupby(group).shift(-1))[~gone]
    all_die = (rows.pop("l_next") == 0) & (rows["l"] > 0) & rows["qx"].isna()
    return rows.assign(qx=rows["qx"].mask(all_die & ~rows["group"].duplicated(keep="last"), 1.0))


def _without_blank_ends(sheet: Sheet, rows: pd.DataFrame) -> pd.DataFrame:
    """Leave out the first and last ages at which a table that shares its rows has no values."""
    group, filled = rows["group"], rows[list(MEASURES)].notna().any(axis=1)
    before, after = (~filled[::way].groupby(group).cummax()[rows.index] for way in (1, -1))
    # Past the last death in a download, or in an open group, a blank has rules of its own.
    after &= ~np.isinf(rows["end"]).groupby(group).transform("last") & ~before
    before &= filled.groupby(group).transform("any")
    kept = rows[~(before | after)]
    if before.any():
        firsts = kept["age"][group.isin(group[before])].groupby(group).first()
        sheet.note(
            "rows-left-out",
            f"Left out {count(int(before.sum()), 'blank row')} of {sheet.name}, so the table "
            f"starts at {listing(firsts.unique())}.",
        )
    if after.any():
        lasts = kept["age"][group.isin(group[after])].groupby(group).last()
        sheet.warn(
            "blank-oldest-ages",
            f"{sheet.name} is blank past age {listing(lasts.unique())}, where some are still "
            "alive, so that age starts the last interval. Fill in the later ages, or end the table "
            f"there with --close stop.",
        )
    return kept


def without_sparse_top(sheet: Sheet, rows: pd.DataFrame, close: str | None) -> pd.DataFrame:
    """Open the table at its last death, pooling any later counts, if later ages have none.

    An open interval needs deaths, and the oldest ages of a download often have none, or have
    nobody at risk.
    """
    group, age, has_rates = rows["group"], rows["age"], rows["mx"].notna().any()
    if has_rates:
        deaths, hole = rows["mx"], rows["mx"].isna() & (age >= CENTENARIAN)
    else:
        deaths, hole = rows["deaths"], (rows["population"] == 0) & (age >= SPARSE_AGE)
    usable = (deaths > 0) & ~hole.groupby(group).cummax()
    top = age.where(usable).groupby(group).transform("max")
    is_bounded = pd.Series(np.isfinite(rows["end"])).groupby(group).transform("last")
    merged = (top >= SPARSE_AGE) & (age > top) & ~is_bounded
    if not merged.any() or sheet.settings.keeps_top:
        return rows
    sheet.note(
        "open-interval-pooled",
        f"Some of the oldest ages in {sheet.name} have no deaths or no data, so the open "
        f"interval starts before them, at {listing(map(number, np.unique(top[merged])))}."
        + ("" if has_rates else " Later deaths and exposure were pooled into it."),
    )
    opened = (age == top) & merged.groupby(group).transform("any")
    sums = rows[list(COUNTS)].groupby([group, age.mask(merged, top)]).transform("sum", min_count=1)
    rows = rows.assign(end=rows["end"].mask(opened, np.inf), **dict(sums.items()))
    return with_ends(rows[~merged], close)
