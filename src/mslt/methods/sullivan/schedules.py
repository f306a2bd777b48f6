"""Prevalence and mortality after all that is asked for small areas: pooled, fitted and summed."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.inputs.rates import RateRows, rates_of
from mslt.inputs.small_areas.counts import Counts, Series, check_areas, common_ages
from mslt.inputs.small_areas.deaths import Deaths
from mslt.inputs.small_areas.estimates import SMOOTHED, observed_and_fitted
from mslt.inputs.small_areas.fitting import Fitted, fit_schedules
from mslt.inputs.small_areas.request import (
    Pooling,
    SmallAreas,
    in_windows,
    note_overlap,
    with_totals,
)
from mslt.inputs.small_areas.rows import Estimated
from mslt.io.sheet import Sheet
from mslt.methods.sullivan import pooling
from mslt.methods.sullivan.prevalence import Prevalence


@dataclass(frozen=True)
class FittedShares:
    """The fit of S - 1 shares: the last state's of all, the one before's of the rest, and so on.

    Attributes
    ----------
    places : (areas,)
        Each area's place in `fitted`.
    is_joint
        Whether mortality was fitted with it, and so has the same errors.
    """

    fitted: Fitted
    places: Ints
    is_joint: bool

    def changes(self) -> Floats:
        """Return what each error adds to each area's shares, (areas, K, C, S)."""
        parts = np.nan_to_num(self.fitted.values[self.places])
        slopes, step = self.fitted.slopes(self.places) * (parts * (1 - parts))[:, None], 1e-6
        up, down = (_shares(parts[:, None] + sign * step * slopes) for sign in (1, -1))
        return (up - down) / (2 * step)


@dataclass(frozen=True)
class Schedules:
    """What the tables are made of. The groups are the areas, and after them any `totals`.

    Attributes
    ----------
    observed, prevalence
        Before and after any smoothing.
    parts : (pairs of `totals`, C)
        The weight of an area's prevalence in a group's.
    smoothed
        Frames of observed beside fitted values.
    life, deaths, estimated
        A new sheet of mortality, the counts of its rows, and their estimates, where there are any.
    """

    observed: Prevalence
    prevalence: Prevalence
    totals: Pooling
    parts: Floats | None
    shares: FittedShares | None
    smoothed: tuple[pd.DataFrame, ...]
    life: Sheet | None
    deaths: RateRows | None
    estimated: Estimated | None

    @classmethod
    def of(
        cls, prevalence: Prevalence, deaths: Deaths | None, asked: SmallAreas, carried: str | None
    ) -> Self:
        """`carried` names a column of shares in the mortality file, to be pooled with it."""
        sheet, parts, shares, rates = prevalence.sheet, None, None, None
        if asked.shares_ages:
            prevalence = pooling.on_common_ages(prevalence, asked)
            frame, n = prevalence.groups.frame, prevalence.n
            people = [] if n is None else [(n[:, None] * prevalence.shares).reshape(len(frame), -1)]
            check_areas(sheet, frame, asked, *people)
        if asked.window:
            windows = in_windows(prevalence.groups.frame, asked, sheet)
            prevalence = pooling.in_groups(prevalence, windows, pooling.window_weights(prevalence))
            note_overlap(sheet, asked)
        totals, observed = with_totals(prevalence.groups.frame, asked), prevalence
        if asked.total:
            weights = pooling.total_weights(_with_population(prevalence, deaths))
            observed = pooling.in_groups(prevalence, totals, weights)
        used, frames = observed, []
        if asked.smooths:
            shares, rates = _fit(prevalence, deaths, asked)
            values = _shares(shares.fitted.values[shares.places])
            prevalence = replace(prevalence, shares=np.concatenate(values))
        if asked.total:
            weights = (weights + 1e-12) * ~np.isnan(prevalence.shares[:, 0])
            weights = weights.reshape(len(prevalence.groups.frame), -1)
            parts = np.nan_to_num(rates_of(weights[totals.old], totals.sums(weights)[totals.new]))
        if shares is not None:
            if asked.total:
                values = np.concatenate([values, _total(observed, values, totals, weights, asked)])
            frames.append(_compared(_counts(observed, asked), values))
            used = replace(
                observed, shares=np.concatenate(values), n=None, covariance=None, design=None
            )
        life, rows, found = (None,) * 3 if deaths is None else deaths.life_table(rates, carried)
        if deaths is not None and found is not None and found.estimates.is_modelled:
            ours, estimates = observed.groups.frame, found.estimates
            frame = estimates.frame_for(ours, deaths.matching.find(ours, estimates.counts.groups))
            frames.insert(0, frame.assign(schedule="mortality"))
        return cls(observed, used, totals, parts, shares, tuple(frames), life, rows, found)

    @property
    def has_fitted_deaths(self) -> bool:
        return self.estimated is not None and self.estimated.estimates.is_modelled

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        fitted = {SMOOTHED: pd.concat(self.smoothed, ignore_index=True)} if self.smoothed else {}
        return {"observed": self.observed.frame(), **fitted}


def _with_population(prevalence: Prevalence, deaths: Deaths | None) -> Prevalence:
    """Take the people whom each cell stands for from the life tables, if nothing else says."""
    if prevalence.population is not None or deaths is None or not deaths.asked.total:
        return prevalence
    counts, groups = deaths.counted.counts, prevalence.groups.frame
    places = deaths.matching.find(groups, counts.groups)
    starts = prevalence.ages.start[: len(prevalence.rows) // len(groups)]
    cell = np.searchsorted(starts, counts.ages + AGE_TOLERANCE) - 1
    people = counts.exposure[places, 0] @ (cell[:, None] == np.arange(len(starts)))
    return replace(prevalence, population=(people * (places >= 0)[:, None]).ravel())


def _counts(prevalence: Prevalence, asked: SmallAreas) -> Counts:
    """Return the binomial counts of a simple random sample that is as precise."""
    sheet, groups = prevalence.sheet, prevalence.groups.frame
    if (sizes := pooling.effective_sizes(prevalence)) is None:
        raise asked.needs_counts(sheet.name, "n (people surveyed) or se")
    ages = common_ages(sheet.take(prevalence.rows), prevalence.ages, True, asked)[0]
    people = np.nan_to_num(prevalence.shares) * sizes[:, None]
    people = people.reshape(len(groups), len(ages.start), -1).swapaxes(1, 2)
    events, among = people[:, :0:-1], np.cumsum(people, axis=1)[:, :0:-1]
    series = Series.plain(list(prevalence.states[:0:-1]), len(ages.start), is_share=True)
    widths = ages.end - ages.start
    return Counts(groups, ages.start, widths, series, events, among, np.ones(events.shape))


def _shares(parts: Floats) -> Floats:
    """Turn the fitted parts (..., S - 1, C) into shares (..., C, S)."""
    # A part is undefined where nobody is left for it.
    parts = np.concatenate([parts[..., :1, :], np.nan_to_num(parts[..., 1:, :])], axis=-2)
    left = np.cumprod(1 - parts, axis=-2)
    shares = -np.diff(left, axis=-2, prepend=1.0, append=0.0)
    return shares[..., ::-1, :].swapaxes(-1, -2)


def _fit(
    prevalence: Prevalence, deaths: Deaths | None, asked: SmallAreas
) -> tuple[FittedShares, Fitted | None]:
    """Fit prevalence, and with it mortality where the areas borrow and each has its own."""
    counts, sheet = _counts(prevalence, asked), prevalence.sheet
    own = np.arange(len(counts.groups))
    if prevalence.design is not None or prevalence.covariance is not None:
        basis = "the given errors" if prevalence.design is None else "the survey's design effect"
        sheet.note("smoothing", f"Prevalence is fitted with effective sample sizes, from {basis}.")
    if asked.borrow and deaths is not None and deaths.asked.borrow:
        theirs = deaths.counted.counts
        places = deaths.matching.find(counts.groups, theirs.groups)
        if len(theirs.groups) == len(own) and np.array_equal(np.sort(places), own):
            shares, rates = fit_schedules([counts.take(np.argsort(places)), theirs], asked, sheet)
            sheet.note("borrowing", "An area's mortality and health may be correlated in the fit.")
            return FittedShares(shares, places, True), rates
    return FittedShares(fit_schedules([counts], asked, sheet)[0], own, False), None


def _total(
    observed: Prevalence, values: Floats, totals: Pooling, weights: Floats, asked: SmallAreas
) -> Floats:
    """Return the smooth shares of the totals, by the rule for rates."""
    later = slice(len(values), None)
    if asked.borrow:
        sums = totals.sums(np.nan_to_num(values) * weights[..., None])
        return rates_of(sums, totals.sums(weights)[..., None])[later]
    counts = _counts(observed, asked).take(later)
    return _shares(fit_schedules([counts], asked, observed.sheet)[0].values)


def _compared(counts: Counts, shares: Floats) -> pd.DataFrame:
    """Set each state's share of everyone, observed, beside the fitted."""
    everyone = np.broadcast_to(counts.exposure[:, :1], counts.exposure.shape)
    fitted = shares.swapaxes(1, 2)[:, :0:-1]
    return observed_and_fitted(replace(counts, exposure=everyone), counts.ages, fitted)
