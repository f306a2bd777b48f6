"""From counts to rates and their draws: smoothing, then totals, then the oldest ages."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.core.parallel import generator
from mslt.inputs.groups import with_groups
from mslt.inputs.rates import rates_of
from mslt.inputs.small_areas.counts import Counts
from mslt.inputs.small_areas.extension import Extension, extend
from mslt.inputs.small_areas.fitting import Fitted, fit_schedules
from mslt.inputs.small_areas.request import Pooling, SmallAreas, column_of, families, with_totals
from mslt.inputs.states import ALL
from mslt.io import ax as rules
from mslt.io.ages import Ages
from mslt.io.sheet import Sheet
from mslt.notes import Note
from mslt.phrases import count, number
from mslt.stats.poisson import poisson_noise

# The detail that sets observed beside fitted values.
SMOOTHED = "smoothed"


@dataclass(frozen=True)
class Estimates:
    """The rates of some areas, and after them those of any totals.

    Attributes
    ----------
    before : (G, C, A)
        The rates before any extension.
    fitted
        For the areas alone. A total's errors are always the sum of its areas'.
    """

    counts: Counts
    totals: Pooling
    before: Floats
    fitted: Fitted | None
    extension: Extension | None

    @property
    def values(self) -> Floats:
        return self.before if self.extension is None else self.extension.values

    @property
    def is_modelled(self) -> bool:
        return self.fitted is not None or self.extension is not None

    @property
    def ages(self) -> Ages:
        grid = self.extension or self.counts
        return Ages(grid.ages, grid.ages + grid.widths)

    def padded(self, values: Any, fill: float = 0.0) -> Any:
        """Lengthen (..., A) to the ages of `values`."""
        more = len(self.ages.start) - values.shape[-1]
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, more)], constant_values=fill)

    def factors(self, group: int, draws: slice, seed: int) -> Floats:
        """Return draws (D, C, B) of a group's rates, over their estimates."""
        areas = self.totals.members(group)
        shares = area_shares(self.counts.exposure[areas], self.before[areas])
        factors: Any = 1 + sum(
            share * (self._own(area, draws, seed) - 1)
            for area, share in zip(areas.tolist(), shares, strict=True)
        )
        return factors if self.extension is None else self.extension.factors(group, factors)

    def shares_of_deaths(self, group: int, edges: Floats) -> Floats:
        """Return each age's share (B, A) of a life table's deaths between successive `edges`."""
        rates, ages = np.nan_to_num(self.values[group, 0])[:, None] + 1e-9, self.ages
        start, end = ages.start[:, None], ages.end[:, None]
        before = np.append(0.0, np.cumsum(rates[:-1, 0] * np.diff(ages.start)))[:, None]
        hazard = before + rates * (np.clip(edges, start, end) - start)
        deaths = -np.diff(np.exp(-hazard), axis=1) + 1e-300
        return deaths / deaths.sum(axis=0)

    def ax(self, sheet: Sheet, given: Floats, counts: Counts, windows: Pooling) -> Floats:
        """Carry a file's ax over from its own `counts`, in years. A law has a constant rate's."""
        given = rules.in_years(sheet, given, counts.ages, counts.widths, counts.observed)
        known = ~np.isnan(given) & np.isfinite(counts.widths)
        weights = known * (counts.events + 1e-9)
        years, deaths = (
            self.totals.sums(windows.sums(v)) for v in (weights * np.nan_to_num(given), weights)
        )
        ax = self.padded(rates_of(years, deaths), np.nan)
        if self.extension is None:
            return ax
        widths = np.nan_to_num(self.extension.widths, posinf=np.nan)
        return np.where(self.extension.is_law, rules.at_constant_rate(self.values, widths), ax)

    def first_at_risk(self, asked: SmallAreas, sheet: Sheet) -> Floats:
        """Return the exposure. An area that borrows and has none at first gets all areas' mix."""
        exposure, groups = self.counts.exposure.copy(), self.counts.groups
        empty = ~exposure[..., 0].any(axis=1)
        if asked.borrow and empty.any():
            family = families(groups, column_of(groups, asked.borrow))
            totals = pd.DataFrame(exposure[..., 0]).groupby(family).transform("sum").to_numpy()
            # Only the shares matter, and the area's count of its own exposure stays as it is.
            exposure[empty, :, 0] = 1e-12 * totals[empty]
            if not self.counts.series.is_death.all():
                sheet.note(
                    "borrowed-mix",
                    f"In {count(int(empty.sum()), 'group')} nobody is at risk at the first age, so "
                    "the observed starting mix is that of all areas.",
                )
        return exposure

    def frame(self) -> pd.DataFrame:
        return observed_and_fitted(self.counts, self.ages.start, self.values)

    def frame_for(self, groups: pd.DataFrame, places: Ints) -> pd.DataFrame:
        """Return a side file's `frame` under a study's groups, given the place of each, or -1."""
        frame, theirs = self.frame(), self.counts.groups
        size = len(frame) // len(theirs)
        rows = (places[places >= 0, None] * size + np.arange(size)).ravel()
        labels = groups.iloc[np.repeat(np.flatnonzero(places >= 0), size)]
        return with_groups(labels, frame.iloc[rows, theirs.shape[1] :])

    def _own(self, area: int, draws: slice, seed: int) -> Floats:
        if self.fitted is not None:
            return self.fitted.factors(area, draws, seed)
        events = self.counts.events[area] / self.counts.dispersion[area]
        return poisson_noise(events, draws.stop - draws.start, generator(seed, area, draws.start))


def estimate(
    counts: Counts, asked: SmallAreas, sheet: Sheet, fitted: Fitted | None = None
) -> Estimates:
    """Do all that is asked but the windows. `fitted` is the areas' fit, if it is made already."""
    if asked.models and (lost := counts.events[counts.exposure == 0].sum()):
        text = f"The fit leaves out {number(lost)} of the events, which have no exposure."
        sheet.warn("no-exposure", text)
    if asked.smooths and fitted is None:
        fitted = fit_schedules([counts], asked, sheet)[0]
    totals, areas = with_totals(counts.groups, asked), len(counts.groups)
    every = counts.pooled(totals)
    values = every.observed
    if fitted is not None:
        values[:areas] = fitted.values
    if fitted is not None and len(values) > areas:
        if column_of(counts.groups, asked.borrow):
            for total in range(areas, len(values)):
                own = totals.members(total)
                shares = area_shares(counts.exposure[own], ~np.isnan(values[own]))
                values[total] = np.nansum(shares * values[own], axis=0)
        else:
            # The mean of many rough fits would keep their bias, which a fit to their sum has not.
            whole = every.take(slice(areas, None))
            values[areas:] = fit_schedules([whole], asked, sheet)[0].values
    if len(values) > areas and not counts.series.is_share:
        how = "counts added up" if not asked.borrow else "rates averaged by exposure"
        name = column_of(counts.groups, asked.total)
        sheet.note("total", f"{name}={ALL} has the {how} over every {name} (--total).")
    extension = extend(every, values, asked, sheet) if asked.extend else None
    return Estimates(every, totals, values, fitted, extension)


def fit_draws_note(asked: SmallAreas, draws: int, seed: int, has_mix: bool = False) -> Note:
    law = "the fit's normal law of the log rates" if asked.smooths else "Poisson counts"
    text = f"Intervals are percentiles of {draws:,} draws (seed {seed}) from {law}"
    mix = "each with a resampled starting mix" if has_mix else "with the starting mix as fixed"
    return Note("intervals", f"{text}, {mix}.")


def area_shares(exposure: Floats, rates: Floats) -> Floats:
    """Return each area's share (areas, ...) of the events. With none exposed, all are alike."""
    events = np.where(exposure.any(axis=0), exposure, 1.0) * np.nan_to_num(rates)
    return events / np.maximum(events.sum(axis=0), 1e-300)


def observed_and_fitted(counts: Counts, ages: Floats, fitted: Floats) -> pd.DataFrame:
    """Return `[groups], schedule, [duration], age, events, exposure, observed, fitted`."""
    series = counts.series
    place = np.minimum(np.arange(len(ages)), len(counts.ages) - 1)
    group, own, age = np.nonzero(np.broadcast_to(series.covered[:, place], fitted.shape))
    columns = {"schedule": np.array(series.names)[own], "duration": series.durations[own]}
    columns["age"] = pd.to_numeric(ages[age], downcast="integer")
    for name in ("events", "exposure", "observed"):
        seen = getattr(counts, name)[group, own, place[age]]
        columns[name] = np.where(age == place[age], seen, np.nan)
    if np.isnan(series.durations).all():
        del columns["duration"]
    frame = pd.DataFrame(columns).assign(fitted=fitted[group, own, age])
    return with_groups(counts.groups.iloc[group], frame)
