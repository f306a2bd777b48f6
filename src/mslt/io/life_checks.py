"""Whether the columns of an ordinary life table hold what their names say, and agree."""

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.io.life_rows import SPARSE_AGE
from mslt.io.numbers import rounding_unit
from mslt.io.sheet import Sheet
from mslt.phrases import number

# Rates printed this coarsely round the mortality of the young to 0.
COARSE = 1e-3
# A rebuilt life expectancy further than this from the file's own, in years, gets a warning.
EXPECTANCY_TOLERANCE = 0.1
# It is compared at the ages that this share reach: past them, rounding and closing dominate.
MANY = 0.25
# Smoothing moves one column's deaths from another's by less than this factor.
MOST_DISAGREEMENT = 1.2


def reaching(rows: pd.DataFrame, qx: pd.Series) -> pd.Series:
    """Return the share of each group that is alive at the start of each row."""
    return (1 - qx).groupby(rows["group"]).cumprod().groupby(rows["group"]).shift(fill_value=1.0)


def refuse_scale(sheet: Sheet, rows: pd.DataFrame, found: dict[str, str]) -> None:
    rows = rows.sort_index()
    scale_it = f"Give it per person; for rates or probabilities, {sheet.flag('per')} 1000 does so."
    for row in rows.index[rows["qx"] > 1]:
        raise sheet.error(row, found["qx"], f"is above 1. {scale_it}")
    for row in rows.index[(rows["mx"] > 3) & (rows["age"] < SPARSE_AGE)]:
        raise sheet.error(row, found["mx"], f"is too high for a death rate. {scale_it}")


def warn_of_rounding(sheet: Sheet, role: str) -> None:
    values = sheet.numbers(role)
    small = values[values > 0]
    if (values == 0).sum() > 1 and len(small) > 5 and small.min() == rounding_unit(small) == COARSE:
        sheet.warn(
            "rounded-mortality",
            f"{sheet.column(role)!r} in {sheet.name} is rounded to {COARSE:g}, and is 0 at "
            "some ages, so the result is rough. Use lx and Lx if you have them.",
        )


def warn_of_survival(sheet: Sheet, rows: pd.DataFrame, role: str) -> None:
    """Warn if the probabilities of dying start near 1 and fall, as those of surviving do."""
    qx = rows["qx"][~rows["is_last"]].groupby(rows["group"])
    if ((qx.first() > 0.8) & (qx.last() < qx.first()) & (qx.median() > 0.5)).any():
        sheet.warn(
            "survival-as-qx",
            f"{sheet.find(role)!r} in {sheet.name} starts near 1 and falls with age, as the "
            "probability of surviving does, but was read as that of dying. If it is px, give "
            "1 - px as qx.",
        )


def warn_of_disagreement(
    sheet: Sheet, rows: pd.DataFrame, found: dict[str, str], qx: pd.Series, ax: pd.Series
) -> None:
    """Warn if a column that was passed over gives many more or fewer deaths than the `qx` used."""
    n, group, survivors = rows["step"], rows["group"], rows["l"].where(rows["l"] > 0)
    others = {
        "mx": n * rows["mx"] / (1 + (n - ax) * rows["mx"]),
        "l": 1 - rows["l"].groupby(group).shift(-1) / survivors,
        "dx": rows["dx"] / survivors,
    }
    counted = rows["deaths"] / rows["population"].where(rows["population"] > 0)
    others["deaths"] = n * counted / (1 + (n - ax) * counted)
    alive = reaching(rows, qx).mask(rows["is_last"])
    for role in others.keys() & found.keys():
        theirs = (alive * others[role]).dropna()
        ours = (alive * qx)[theirs.index].groupby(group).sum()
        theirs = theirs.groupby(group).sum()
        apart = (theirs > MOST_DISAGREEMENT * ours) | (ours > MOST_DISAGREEMENT * theirs)
        if (apart := apart & ((theirs - ours).abs() > 0.02)).any():
            sheet.warn(
                "columns-disagree",
                f"In {sheet.name}, {sheet.find(found[role])!r} gives "
                f"{(theirs / ours)[apart].iloc[0]:.3g} times the deaths of the table as it was "
                "read, and was not used. Check that the columns belong together, or choose that "
                f"one with {sheet.flag('column')} {role}={sheet.find(found[role])}.",
            )


def compare_with_rows(sheet: Sheet, rows: pd.DataFrame) -> None:
    """Check a finished table, with `width`, `qx` and `ax`, against its own `ex`."""
    if rows["ex"].isna().all():
        return
    qx, alive = rows["qx"], reaching(rows, rows["qx"])
    lived = alive * (rows["width"].where(qx < 1, 0.0) * (1 - qx) + rows["ax"] * qx)
    ahead = lived[::-1].groupby(rows["group"]).cumsum()[rows.index] / alive.where(alive > 0)
    is_whole = rows["is_open"].groupby(rows["group"]).transform("any")
    columns = (rows["age"], alive, ahead, rows["ex"].where(is_whole))
    compare_expectancy(sheet, np.array(columns), bool(rows["has_ax"].any()))


def compare_expectancy(sheet: Sheet, columns: Floats, has_ax: bool) -> None:
    """Say how far the table as it was understood is from the file's ex, where many are alive.

    `columns` (4, rows) are the age, the share alive, our life expectancy and the file's.
    """
    ages, alive, rebuilt, published = columns
    misses = np.where(alive >= MANY, rebuilt - published, np.nan)
    if np.isnan(misses).all():
        return
    worst = int(np.nanargmax(np.abs(misses)))
    # A column printed to one decimal is itself this far out.
    slack = EXPECTANCY_TOLERANCE + rounding_unit(published) / 2 * (rounding_unit(published) > 0.01)
    if abs(misses[worst]) <= slack:
        sheet.note(
            "published-expectancy",
            f"Life expectancy is within {abs(misses[worst]):.3f} years of the ex in {sheet.name}, "
            f"at the ages that {MANY:.0%} reach.",
        )
        return
    flag = sheet.flag("ax")
    remedy = "Check that its columns belong together, and that no ages are missing."
    if np.nanmax(np.abs(misses - 0.5)) < EXPECTANCY_TOLERANCE:
        remedy = "That ex seems to count whole years only, which is half a year less."
    elif not has_ax and abs(misses[worst]) < 1:
        remedy = f"It has no ax: give its publisher's rule, as in {flag} hmd or {flag} un."
    sheet.warn(
        "published-expectancy",
        f"Life expectancy at age {number(ages[worst])} is {abs(misses[worst]):.2f} years from the "
        f"ex in {sheet.name}, too {'high' if misses[worst] > 0 else 'low'}. {remedy}",
    )
