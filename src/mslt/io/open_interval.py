"""The death rate in the open interval of an ordinary life table."""

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.io.life_checks import reaching
from mslt.io.sheet import Sheet
from mslt.phrases import listing, number

# Where no more than this share reach the open interval, its length hardly matters.
FEW = 0.01
# Mortality is extended from the intervals within these years of the open one, or from so many.
FITTED_YEARS, FITTED_INTERVALS = 10, 2
EXTENDED = "open-interval-extended"
HAZARDS, CHANCES = np.polynomial.laguerre.laggauss(60)


def open_rate(
    sheet: Sheet,
    rows: pd.DataFrame,
    mx: pd.Series,
    qx: pd.Series,
    closed_qx: pd.Series,
    by_survivors: bool,
    extends: bool = True,
) -> pd.DataFrame:
    """Return the death `rate` of the open interval, from the best column that gives it.

    Two more columns say where it `is_assumed` for want of any, and where it `is_extended`.

    `qx` is as given, and `closed_qx` is filled in for the closed intervals. Unless it `extends`
    mortality, an open group that has only qx = 1 is as wide as the interval before.
    """

    def over(years: pd.Series) -> pd.Series:
        return 1 / years.where(years > 0)

    step, is_open, is_labelled = rows["step"], rows["is_open"], np.isinf(rows["end"])
    # Where qx is below 1, the table was cut short and mx is that of one interval alone.
    whole = ~(qx < 1)
    left = over(rows["Tx"].fillna(rows["L"].where(whole)) / rows["l"].where(rows["l"] > 0))
    expected = over(rows["ex"])
    # Half a step in an open group only fills the column.
    filler = is_labelled & (rows["ax"] == step / 2) & extends
    sources = {
        "lx and the years left to them": left.where(~whole | by_survivors),
        "ex": expected.where(~whole),
        "": mx,
        "the years left to its survivors": left.fillna(expected),
        "its qx, as a constant rate": -np.log1p(-qx.where(qx < 1)) / step,
        "its ax": over(rows["ax"].mask(filler)),
    }
    rate = pd.Series(np.nan, index=rows.index)
    for source, values in sources.items():
        if source and (is_open & rate.isna() & values.notna()).any():
            _note_source(sheet, source)
        rate = rate.fillna(values)

    # In a table of probabilities or survivors, a blank here means that all die, at some time.
    has_no_rates = rows[["mx", "deaths"]].isna().all(axis=None)
    all_die = (qx == 1) | (qx.isna() & has_no_rates & (is_labelled | by_survivors))
    unknown = is_open & rate.isna() & all_die
    wanted = unknown & (is_labelled | qx.isna()) & extends
    rate = rate.fillna(extended := _extended(sheet, rows, closed_qx, wanted))
    if (unknown & rate.isna()).any():
        _note_source(sheet, "half the width of the interval before, for want of mx, Lx or ex")
    rate = rate.fillna((2 / step).where(unknown))
    return pd.DataFrame({"rate": rate, "is_assumed": unknown, "is_extended": extended.notna()})


def _note_source(sheet: Sheet, source: str) -> None:
    sheet.note(
        "open-interval-rate", f"Life expectancy in the open interval was taken from {source}."
    )


def _extended(sheet: Sheet, rows: pd.DataFrame, qx: pd.Series, unknown: pd.Series) -> pd.Series:
    """Return 1 / life expectancy in those open groups of `unknown` length that many reach."""
    reached = reaching(rows, qx)
    years = pd.Series(np.nan, index=rows.index)
    wanted = unknown & (reached > FEW)
    if not wanted.any():
        return years
    members = rows.groupby("group").indices
    ages, widths, q = (column.to_numpy() for column in (rows["age"], rows["step"], qx))
    for row, group in rows["group"][wanted].items():
        *own, last = members[group]
        years.loc[[row]] = _years_ahead(ages[own] - ages[last], widths[own], q[own])
    labels = listing(f"{number(age)}+" for age in rows["age"][wanted].unique())
    low, high = (f"{each:.3g}" for each in (years.min(), years.max()))
    done = (
        f"Mortality was extended from the ages before, by Gompertz's law, which gives "
        f"{low if low == high else f'{low} to {high}'} years there."
        if years[wanted].notna().all()
        else "Where no deaths come before it to extend, everyone dies within one interval."
    )
    sheet.warn(
        EXTENDED,
        f"{sheet.name} does not say how long people live in its open group, {labels}, which "
        f"{'up to ' if wanted.sum() > 1 else ''}{reached[wanted].max():.0%} reach. {done} To use "
        "your own figure, add a column ex with a value in that row. If all die within one "
        "interval, add --close die.",
    )
    return 1 / years


def _years_ahead(starts: Floats, widths: Floats, qx: Floats) -> float:
    """Return life expectancy at age 0 from closed intervals that start before it.

    The log of the force of mortality is a line in age. Where that cannot be fitted, or falls, the
    last force holds.
    """
    usable = (qx > 0) & (qx < 1)
    if not usable.any():
        return np.nan
    middles, forces = (starts + widths / 2)[usable], -np.log1p(-qx[usable]) / widths[usable]
    recent = (middles > -FITTED_YEARS) | (np.arange(len(forces)) >= len(forces) - FITTED_INTERVALS)
    line = np.polyfit(middles[recent], np.log(forces[recent]), 1) if len(forces) > 1 else (0, 0)
    slope, force = float(line[0]), float(np.exp(line[1]))
    if slope < 1e-9:
        return float(1 / forces[-1])
    # Gompertz's life expectancy is a mean over a unit exponential, the hazard that one can bear.
    return float(np.log1p(slope * HAZARDS / force) @ CHANCES / slope)
