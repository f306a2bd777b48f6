"""`--interval delta`: the measures that have analytic errors, their derivatives and their range."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits
from mslt.arrays import Floats, Ints
from mslt.core import parallel
from mslt.core.cohorts import Cohort
from mslt.core.derivatives import (
    Derivatives,
    Starts,
    Walk,
    derivatives,
    earned,
    found,
    gained,
    walk_of,
)
from mslt.core.present_values import AT_START, CONTINUOUS, Discount, Valuation, cycle
from mslt.inputs.grid import Grid
from mslt.inputs.rewards import Rewards
from mslt.notes import Note
from mslt.phrases import listing
from mslt.results.course import chain_of, duration_schedule
from mslt.results.loadings import Loadings
from mslt.results.measures import Measure
from mslt.results.payments import amounts_of, with_durations
from mslt.results.splitting import parts
from mslt.results.summaries import Range, rounding_sizes
from mslt.results.valuation import sharing_dates
from mslt.results.view import View

# The most derivatives that are held at once, where a measure's rows can be taken in turn.
CHUNK_CELLS = 4_000_000
# An error below this share of its value is what rounding leaves of none.
NO_ERROR = 1e-8

# For some of the values at one age asked for: its place among them, the walk and the derivatives.
Found = Iterator[tuple[int, Walk, Derivatives]]


def _expectancy(cohort: Cohort, view: View, by_birth: bool = False) -> Found:
    walk = walk_of(cohort, view.until)
    totals = gained(walk, *walk.years(view.add_up(np.eye(len(view.living)))))
    starts = Starts.of(walk, len(totals.ahead), by_birth)
    for place, step in enumerate(view.at.tolist()):
        yield place, walk, derivatives(walk, totals, starts, step)


def _share(cohort: Cohort, view: View, by_birth: bool = False) -> Found:
    for place, walk, years in _expectancy(cohort, view, by_birth):
        yield place, walk, years.as_shares()


def _prevalence(cohort: Cohort, view: View, by_birth: bool = False) -> Found:
    walk = walk_of(cohort, view.until)
    years, changes = walk.years(view.add_up(np.eye(len(view.living))))
    starts = Starts.of(walk, len(years), by_birth=True)
    if walk.radix is not None:
        starts = starts.take(slice(1, None) if by_birth else slice(0, 1))
    interval = np.searchsorted(view.shown, np.arange(len(walk.widths)), "right") - 1
    for place, own in enumerate(view.at_among_shown):
        is_then = (interval == own)[:, None, None]
        totals = gained(walk, years * is_then, changes * is_then)
        yield place, walk, derivatives(walk, totals, starts, 0).as_shares()


def _survival(cohort: Cohort, view: View) -> Found:
    walk = walk_of(cohort, view.until)
    groups, draws, steps, cells, size = walk.years(np.eye(len(view.living)))[1].shape
    starts, members = Starts.of(walk, groups), view.add_up(np.eye(size)[walk.states])
    later = np.append(view.shown, steps) if view.ends_later else view.shown
    each = groups * draws * steps * max(cells, len(walk.layout) * (size + 1)) * members.shape[1]
    for place, step in enumerate(view.at.tolist()):
        ahead = later[later >= step]
        for some in parallel.spans(len(ahead), CHUNK_CELLS // each + 1):
            is_then = np.arange(steps + 1)[:, None] == ahead[some]
            marks = (is_then[:, None, :, None] * members[:, None]).reshape(steps + 1, cells, -1)
            totals = found(walk, np.broadcast_to(marks, (groups, *marks.shape)))
            yield place, walk, derivatives(walk, totals, starts, step)


def _reward(
    cohort: Cohort, view: View, rewards: Rewards, discount: Discount | None = None
) -> Found:
    """Each way of paying is valued alone, as for the estimate, and the derivatives add up."""
    cohort = with_durations(cohort, view, rewards)[0]
    whole, schedule = chain_of(cohort, view.until, "--measure reward"), duration_schedule(cohort)
    discount = Discount.flat(0.0) if discount is None else discount
    walk, origins = walk_of(cohort, view.until, whole), view.ages - view.grid.ages[0]
    chain, repeats, width = whole, None, 1.0 if schedule is None else schedule.width
    if whole.is_open:
        repeats, until = cycle(whole, origins.max() + discount.terms[-1])
        chain = chain_of(cohort, until, "--measure reward")
    streams = {
        paid: amounts_of(rewards, view, len(chain.widths), True, width, paid).on_cells(
            chain, schedule, discount.forces[0]
        )
        for paid in rewards.timings + [CONTINUOUS] * (rewards.timings == [AT_START])
    }
    lumps = streams.pop(AT_START, None)
    for alike in sharing_dates(origins, streams, discount):
        origin, first = origins[alike[0]], int(view.at[alike[0]])
        valued = [Valuation(chain, {k: v}, discount, origin, repeats) for k, v in streams.items()]
        totals = [earned(each, first) for each in valued]
        if lumps is not None:
            due = np.moveaxis(lumps.per_year, 0, -3)[:, 0]
            totals[0] = replace(totals[0], ahead=totals[0].ahead + due)
        starts = Starts.of(walk, len(totals[0].ahead))
        for place in alike.tolist():
            each = (derivatives(walk, own, starts, int(view.at[place])) for own in totals)
            yield place, walk, reduce(add, each)


MEASURES: Mapping[str, Callable[..., Found]] = {
    "expectancy": _expectancy,
    "share": _share,
    "reward": _reward,
    "survival": _survival,
    "prevalence": _prevalence,
}


def needs_draws(what: str) -> Note:
    return Note(
        "needs-draws",
        f"{what} needs draws for its intervals, so it has none here. --interval delta serves "
        f"{listing(MEASURES)}. For the others, give --draws 1000 in its place.",
    )


def possible_range(name: str, view: View, rows: pd.DataFrame, options: Mapping[str, Any]) -> Range:
    """Return the least and the most that each row's value can be."""
    if name == "expectancy":
        return Range(0.0, view.end - rows["age"].to_numpy(dtype=float))
    if name == "reward":
        return Range(0.0 if all(row.amount >= 0 for row in options["rewards"].rows) else -np.inf)
    return Range(0.0, 1.0)


@dataclass(frozen=True)
class Backward:
    """A question put to the nudged tables of G groups."""

    cohort: Cohort
    measure: Measure
    view: View
    options: Mapping[str, Any]

    def slopes(self, rows: int) -> Floats:
        """Return all the derivatives (G, any, rows), in the order of `Loadings`."""

        def kept(slopes: Floats) -> Floats:
            limits.check("table cells", slopes[..., 0].size * rows)
            return slopes

        return self._by_row(kept)

    def variances(self, loadings: Loadings) -> Floats:
        """Return (G, rows), without ever holding the derivatives of all rows."""
        return self._by_row(lambda slopes: loadings.variances(slopes)[:, None])[:, 0]

    def _by_row(self, kept: Callable[[Floats], Floats]) -> Floats:
        cohort, view, by_age = self.cohort, self.view, dict[float, list[Floats]]()
        schedule = duration_schedule(cohort)
        durations = 1 if schedule is None else schedule.durations
        tables = parts(cohort, view, self.measure.every_age)
        for own, part in tables if len(view.between) else [(cohort, view)]:
            for place, walk, each in MEASURES[self.measure.name](own, part, **self.options):
                parallel.check_wanted()
                reduced = kept(_by_estimate(each, walk, view.grid, durations))
                shaped = reduced.reshape(*reduced.shape[:2], *each.values.shape[1:])
                by_age.setdefault(float(part.ages[place]), []).append(shaped)
        rows = [np.concatenate(by_age[age], axis=-1) for age in sorted(by_age)]
        return np.concatenate([each.reshape(*each.shape[:2], -1) for each in rows], axis=-1)


def standard_errors(variances: Floats, values: Floats) -> Floats:
    """Return (G, R), with 0 for what is only rounding error."""
    errors = np.sqrt(variances.clip(min=0.0))
    return errors * (errors > NO_ERROR * rounding_sizes(values))


def _ages_of(walk: Walk, grid: Grid) -> Ints:
    """Return the table's own interval that holds each step, which may be a part of one."""
    middles = np.append(0.0, np.cumsum(walk.widths[:-1])) + np.minimum(walk.widths, 1.0) / 2
    return np.searchsorted(np.cumsum(grid.widths[:-1]), middles)


def _by_estimate(found: Derivatives, walk: Walk, grid: Grid, durations: int) -> Floats:
    """Add up derivatives into the table's own ages and durations: (G, any, B M)."""
    by_step, groups, rows = found.by_step, len(found.values), found.values[0].size
    if by_step.shape[3] > durations:
        by_step = np.add.reduceat(by_step, np.arange(durations), axis=3)
    if not np.array_equal(ages := _ages_of(walk, grid), np.arange(len(grid.ages))):
        own, firsts = np.unique(ages, return_index=True)
        sums = np.add.reduceat(by_step, firsts, axis=2)
        by_step = np.zeros((*sums.shape[:2], len(grid.ages), *sums.shape[3:]))
        by_step[:, :, own] = sums
    by_mix, size = found.by_mix[:, :durations].reshape(groups, -1, rows), by_step[0].size // rows
    slopes = np.moveaxis(np.empty((rows, groups, size + by_mix.shape[1])), 0, -1)
    # Splitting axes gives a view, so the steps are copied only once.
    slopes[:, :size].reshape(by_step.shape)[...] = by_step
    slopes[:, size:] = by_mix
    return slopes
