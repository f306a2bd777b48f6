"""Counts of several schedules, laid out by group and age."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from mslt import limits
from mslt.arrays import Bools, Floats, Ints
from mslt.inputs.grid import WIDTH_TOLERANCE
from mslt.inputs.rates import rates_of
from mslt.inputs.small_areas.request import Pooling, SmallAreas, column_of, families
from mslt.inputs.states import ALL
from mslt.io.ages import Ages
from mslt.io.sheet import Sheet
from mslt.phrases import count, number, pairs

# A published total may differ from the sum of its areas by this share, as after rounding.
ROUNDING = 0.01


@dataclass(frozen=True)
class Series:
    """C rates or shares that run over age.

    Attributes
    ----------
    names, is_death, durations : (C,)
        A duration is NaN where there is none.
    curves : (C,)
        The series of one transition at different durations share a number, and are smoothed as one.
    covered : (C, A)
        The ages at which each exists.
    """

    names: list[str]
    is_death: Bools
    durations: Floats
    curves: Ints
    covered: Bools
    is_share: bool = False

    @classmethod
    def plain(cls, names: list[str], ages: int, is_share: bool) -> Self:
        """Return shares, or death rates, that exist at every age and have no durations."""
        size = len(names)
        marks, covered = np.full(size, not is_share), np.ones((size, ages), dtype=bool)
        return cls(names, marks, np.full(size, np.nan), np.arange(size), covered, is_share)


@dataclass(frozen=True)
class Counts:
    """G groups with the same A intervals of age. The last width is inf if it is open.

    Attributes
    ----------
    events, exposure : (G, C, A)
        Both are 0 where nothing is known.
    dispersion : (G, C, A)
        The variance of the events over that of a Poisson or binomial count, as weights make it.
    """

    groups: pd.DataFrame
    ages: Floats
    widths: Floats
    series: Series
    events: Floats
    exposure: Floats
    dispersion: Floats

    @property
    def observed(self) -> Floats:
        return rates_of(self.events, self.exposure)

    def pooled(self, pooling: Pooling) -> Self:
        exposure = pooling.sums(self.exposure)
        dispersion = rates_of(pooling.sums(self.exposure * self.dispersion), exposure)
        return replace(
            self,
            groups=pooling.frame,
            events=pooling.sums(self.events),
            exposure=exposure,
            dispersion=np.nan_to_num(dispersion, nan=1.0),
        )

    def take(self, groups: Ints | slice) -> Self:
        arrays = {
            name: getattr(self, name)[groups] for name in ("events", "exposure", "dispersion")
        }
        return replace(self, groups=self.groups.iloc[groups], **arrays)


def check_areas(sheet: Sheet, groups: pd.DataFrame, asked: SmallAreas, *amounts: Floats) -> None:
    """Warn where the areas do not cover everyone exactly once. `amounts` are counts (G, ...)."""
    if column := column_of(groups, asked.total):
        _warn_of_absent_areas(sheet, groups, column)
    if amounts:
        _warn_of_own_total(sheet, groups, asked, amounts)


def _warn_of_absent_areas(sheet: Sheet, groups: pd.DataFrame, column: str) -> None:
    others = groups.columns.drop(column)
    # A column that only describes the areas, as a region does, divides them by design.
    regions = [name for name in others if groups.groupby(column)[name].nunique().max() == 1]
    if len(regions) == len(others):
        return
    every = groups[column].groupby(families(groups[regions], None)).transform("nunique")
    own = groups[column].groupby(families(groups, column)).transform("size")
    if len(short := groups.loc[own < every, others].drop_duplicates()):
        sheet.warn(
            "part-totals",
            f"Some values of {column} have no rows in {count(len(short), 'total')}, such as "
            f"({pairs(short.to_dict('records')[0])}), so {column}={ALL} does not cover the same "
            "people throughout. Add the rows, or leave those values out of all with --where.",
        )


def _warn_of_own_total(
    sheet: Sheet, groups: pd.DataFrame, asked: SmallAreas, amounts: Sequence[Floats]
) -> None:
    """Find an area whose `amounts` (G, ...) are the sum of the others', as a country's are."""
    for column in dict.fromkeys(column_of(groups, name) for name in (asked.borrow, asked.total)):
        if column is None:
            continue
        family = families(groups, column)
        for members in pd.Series(family).groupby(family).indices.values():
            own = np.nan_to_num([each[members].reshape(len(members), -1) for each in amounts])
            largest = int(own[-1].sum(axis=1).argmax())
            top, whole = own[:, largest], own.sum(axis=1)
            # With regions as well as their districts, everyone is there three times.
            times = round(whole[-1].sum() / max(top[-1].sum(), 1e-300))
            misses = np.abs(whole - times * top).sum(axis=1)
            if 1 < times < len(members) and (misses < ROUNDING * top.sum(axis=1)).all():
                label = number(groups[column].iloc[members[largest]])
                sheet.warn(
                    "own-total",
                    f"{column}={label} has the counts of the others added up. --borrow and --total "
                    "take it for one more area, so people count more than once and intervals are "
                    f'too narrow. Leave out such totals, as in --where "{column}!={label}".',
                )
                break


def common_ages(sheet: Sheet, ages: Ages, is_open: bool, asked: SmallAreas) -> tuple[Ages, Ints]:
    """Return the intervals that all the rows of a sheet lie on, and the place of each row.

    The last `is_open` unless its label says otherwise.
    """
    starts, place = np.unique(ages.start, return_inverse=True)
    last = np.fmax.reduce(ages.end[place == len(starts) - 1])
    if np.isnan(last):
        step = starts[-1] - starts[-2] if len(starts) > 1 else 1.0
        last = np.inf if is_open else starts[-1] + step
    ends = np.append(starts[1:], last)
    misfit = ~np.isnan(ages.end) & ~np.isclose(ages.end, ends[place], 0.0, WIDTH_TOLERANCE)
    if misfit.any():
        row = int(misfit.argmax())
        raise sheet.error(
            row,
            "age",
            f"should end at {number(ends[place[row]])} to fit the other rows, since {asked.flag} "
            "needs the same age groups in all. Give them one --open-age, or run them apart.",
        )
    return Ages(starts, ends), place


def laid_out(
    sheet: Sheet, cells: tuple[Ints, ...], shape: tuple[int, ...], events: Floats, exposure: Floats
) -> tuple[Floats, Floats]:
    """Put each row's counts in its cell. A blank leaves the cell without data."""
    limits.check("table cells", int(np.prod(shape)))
    blank = np.isnan(events + exposure)
    if unknown := int((blank & (exposure != 0)).sum()):
        sheet.warn(
            "blank-counts",
            f"{count(unknown, 'row')} of {sheet.name} with blank counts were left out. If blanks "
            "hide small counts, rates are biased. Fill them in, with 0 for none.",
        )
    arrays = np.zeros((2, *shape))
    arrays[0][cells], arrays[1][cells] = np.where(blank, 0.0, [events, exposure])
    return arrays[0], arrays[1]
