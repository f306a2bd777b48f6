"""Tables from events over exposure. Their source holds each replicate's rates, not records."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Bools, Floats, Ints
from mslt.core import parallel
from mslt.core.cohorts import MarkovCohort
from mslt.core.recursion import merge_steps, ratio
from mslt.core.schedules import RateSchedule, trapped
from mslt.inputs.durations import borrow
from mslt.inputs.grid import Grid
from mslt.inputs.groups import Failures
from mslt.inputs.moves import Layout, Moves
from mslt.inputs.starting_mix import is_given, replicate_mixes, starting_mix
from mslt.inputs.survey import Survey
from mslt.io.ages import Ages
from mslt.methods.spells.counts import SpellCounts, framed
from mslt.methods.spells.doubts import cohort_doubts
from mslt.methods.spells.rows import EventHistories
from mslt.phrases import count, number
from mslt.results.data import Block, Gap
from mslt.results.evaluate import MOST_UNDEFINED
from mslt.results.sources import ScheduleSource, fill_gaps, stand_in_moves
from mslt.stats.resampling import Statistic, keep_positive

NOBODY = (
    "has nobody at risk, and the result depends on it. Use wider intervals (--width) or other "
    "--ages, fit the rates with --smooth, or borrow the nearest age's with --sparse nearest."
)
THIN_REPLICATE = "a state had nobody at risk somewhere, or no way out of the open interval"
# A batch of replicates holds about this many numbers, whatever the size of the sample.
BATCH_CELLS = 2_000_000


@dataclass(frozen=True, kw_only=True)
class SpellSource(ScheduleSource):
    """A schedule of rates, and replicates of those that vary.

    Attributes
    ----------
    places : (N,)
        Flat positions in one table's flows (A, S, S + K).
    replicates : (groups, draws, N), optional
    mixes : (groups, draws, S), optional
        The starting mix of each replicate, where it was estimated.
    """

    places: Ints
    replicates: Floats | None = None
    mixes: Floats | None = None

    def sample(self, groups: slice, draws: slice) -> MarkovCohort:
        assert self.replicates is not None
        cohort = self.estimate(groups)
        flows = np.repeat(cohort.schedule.flows, draws.stop - draws.start, axis=1)
        flows.reshape(*flows.shape[:2], -1)[..., self.places] = self.replicates[groups, draws]
        radix = cohort.radix if self.mixes is None else self.mixes[groups, draws]
        return MarkovCohort(replace(cohort.schedule, flows=self._completed(flows)), radix)

    def _completed(self, flows: Floats) -> Floats:
        return flows


@dataclass(frozen=True, kw_only=True)
class StepSource(SpellSource):
    """One group's Aalen-Johansen steps. A gap's cell is (first step, step after last, state)."""

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> MarkovCohort:
        assert self.unknown is not None
        cohort = self.estimate(groups)
        flows = cohort.schedule.flows.copy()
        moves = stand_in_moves(self.unknown)
        for gap in gaps:
            first, stop, state = gap.cell
            flows[0, 0, first:stop, state] = moves[state]
        return replace(cohort, schedule=replace(cohort.schedule, flows=self._completed(flows)))

    def _completed(self, flows: Floats) -> Floats:
        return with_stayers(flows)


def with_stayers(flows: Floats) -> Floats:
    """Fill in the diagonal of (..., S, S + K) in place. Where all at risk move, it is exactly 0."""
    diagonal = np.einsum("...ii->...i", flows[..., : flows.shape[-2]])
    diagonal[...] = 0.0
    rest = 1 - np.einsum("...j->...", flows)
    diagonal[...] = rest * (rest > 1e-12)
    return flows


def resample(survey: Survey, statistic: Statistic, cells: int, amounts: int = 2) -> list[Floats]:
    """Return a statistic's arrays (draws, ...); together they hold `cells` for each draw.

    Jackknife or Fay weights give normal draws, in which the first `amounts` arrays stay positive.
    """
    resampling, work = survey.resampling, partial(_by_cluster, statistic)
    limits.check("table cells", cells * survey.draws)
    batch = max(1, BATCH_CELLS // max(4 * cells, resampling.units))
    resampling = replace(resampling, stream=(), batch=batch)
    if resampling.scheme == "bootstrap":
        found = resampling.replicate(work, survey.jobs, "Bootstrap")
        if (stretch := resampling.stretch) == 1:
            return found
        pairs = zip(work(np.ones((1, resampling.units))), found, strict=True)
        return [np.maximum(own + stretch * (each - own), 0.0) for own, each in pairs]
    effects = resampling.effects(work, survey.jobs)
    shocks = parallel.generator(resampling.seed).standard_normal((survey.draws, len(effects[0])))
    found = []
    for place, own in enumerate(work(np.ones((1, resampling.units)))):
        changes = np.tensordot(shocks, effects[place], axes=1)
        found.append(own + (keep_positive(own, changes) if place < amounts else changes))
    return found


def note_patched(
    histories: EventHistories, patched: int, problem: str, by_interval: bool = False
) -> None:
    """Report the replicates that needed the full sample's value somewhere.

    Only a whole age interval weighs enough for a warning: every cohort's last events are thin.
    """
    if patched:
        is_many = by_interval and patched > MOST_UNDEFINED * histories.survey.draws
        (histories.sheet.warn if is_many else histories.sheet.note)(
            "thin-replicates",
            f"In {patched:,} of {histories.survey.draws:,} replicates {problem}; the full sample "
            "stood in. An interval that rests on so few people is too narrow.",
        )


def _by_cluster(statistic: Statistic, factors: Floats) -> Sequence[Floats]:
    # Sparse products read a cluster's factors side by side.
    return statistic(np.asfortranarray(factors))


@dataclass(frozen=True)
class _Intervals(Layout):
    """Cells that are sums of spells, and so have no lines of their own to name."""

    def where(self, group: int, age: int, origin: int) -> str:
        moves = self.moves
        state, start = moves.states.living[origin], number(self.grid.ages[age])
        return f"{moves.sheet.name}: {state} at age {start}{moves.groups.phrase(group)}"


@dataclass(frozen=True)
class Occurrence:
    """A statistic: the rates (R, G, A, D, M), NaN without exposure, and the first exposure."""

    counts: SpellCounts

    def __call__(self, weights: Floats | None) -> tuple[Floats, Floats]:
        exposure = self.counts.exposure.sums(weights)
        rates = ratio(self.counts.events.sums(weights), exposure[..., self.counts.origin])
        return rates, exposure[:, :, 0].copy()


def rate_block(
    histories: EventHistories,
    counts: SpellCounts,
    grid: Grid,
    radix: options.Radix,
    sparse: options.Sparse | None,
    failures: Failures | None = None,
    guides: Ints | slice = slice(None),
) -> Block:
    """Return the tables of all groups. Thin replicates are reported for the `guides` alone."""
    statistic, states = Occurrence(counts), histories.states
    own, first = (values[0, ..., 0, :] for values in statistic(None))
    empty = np.isnan(own)
    lender = lenders(empty, sparse)
    flows: Floats = np.zeros((*own.shape[:2], len(states.living), len(states.names)))
    places = np.arange(flows[0].size).reshape(flows.shape[1:])[:, counts.origin, counts.destination]
    rates = np.take_along_axis(own, lender, axis=1)
    flows[:, :, counts.origin, counts.destination] = (
        np.nan_to_num(rates) if sparse == "zero" else rates
    )
    if sparse and empty.any():
        cells = int((counts.exposure.sums()[0][..., np.unique(counts.origin)] == 0).sum())
        rule = "nobody moves" if sparse == "zero" else "the rates are those of the nearest age"
        histories.sheet.note(
            "sparse",
            f"In {count(cells, 'interval')} with nobody at risk in a state, {rule} "
            f"(--sparse {sparse}).",
        )
    groups = np.arange(len(flows))
    flows, gaps, unknown = fill_gaps(interval_layout(histories, counts, grid), flows, NOBODY)
    basis = "the exposure in the first interval"
    labels, notes = histories.groups.frame, histories.sheet.notes
    mix = starting_mix(radix, states.living, labels, notes, first, basis, failures)
    notes += cohort_doubts(counts, grid, states, has_mix=radix is None)
    schedule = RateSchedule(flows[:, None], grid.widths, grid.close)
    source = SpellSource(schedule, mix, gaps, unknown, places=places.ravel())
    if not histories.survey.draws:
        return Block(groups, grid, source)

    found, firsts = resample(histories.survey, statistic, own.size)
    found = found[..., 0, :]
    patched = (np.isnan(found) & ~empty)[:, guides].any(axis=(1, 2, 3))
    estimate = flows[:, :, counts.origin, counts.destination]
    found = np.take_along_axis(found, lender[None], axis=2)
    found = np.where(np.isnan(found), estimate, found)
    if grid.close == "open":
        last = np.repeat(flows[None, :, -1], len(found), axis=0)
        last[..., counts.origin, counts.destination] = found[:, :, -1]
        endless = np.asarray(trapped(last).any(axis=-1))
        found[:, :, -1] = np.where(endless[..., None], estimate[:, -1], found[:, :, -1])
        patched |= endless[:, guides].any(axis=1)
    note_patched(histories, int(patched.sum()), THIN_REPLICATE, by_interval=True)
    mixes = (
        None
        if mix is None or is_given(radix, states.living)
        else replicate_mixes(firsts[:, :, 0], mix)
    )
    replicates = found.swapaxes(0, 1).reshape(len(groups), len(found), -1)
    return Block(groups, grid, replace(source, replicates=replicates, mixes=mixes))


def lenders(empty: Bools, sparse: options.Sparse | None) -> Ints:
    """Return the interval whose rate each cell (G, A, M) takes."""
    own: Ints = np.indices(empty.shape)[1]
    if sparse in (None, "zero"):
        return own
    return borrow(own[:, :, None], empty[:, :, None], "nearest-age")[:, :, 0]


def interval_layout(histories: EventHistories, counts: SpellCounts, grid: Grid) -> Layout:
    ages = Ages(grid.ages, grid.ages + grid.widths)
    moves = Moves(
        histories.sheet, histories.states, histories.groups, ages, counts.origin, counts.destination
    )
    groups = np.arange(len(histories.groups.frame))
    return _Intervals(moves, groups, grid, np.zeros(0, dtype=np.int64))


def timing_frame(
    histories: EventHistories, counts: SpellCounts, blocks: list[Block]
) -> pd.DataFrame:
    """Return `[groups], age, from, to, probability, time_in_origin, events, width`.

    The probability is the table's, of being in `to` at the interval's end. The time is blank where
    nobody made the move directly.
    """
    names = np.array(histories.states.names)
    probabilities = np.concatenate([_probabilities(block) for block in blocks])
    events, years = np.zeros((2, *probabilities.shape))
    events[:, :, counts.origin, counts.destination] = counts.events.sums()[0, :, :, 0]
    years[:, :, counts.origin, counts.destination] = counts.timing.sums()[0, :, :, 0]
    listed = np.asarray((probabilities > 0).any(axis=(0, 1)))
    listed[counts.origin, counts.destination] = True
    listed[np.diag_indices(len(listed))] = False
    cells = np.nonzero(np.broadcast_to(listed, probabilities.shape))
    group, age, origin, destination = cells
    columns = {
        "age": counts.ages[age],
        "from": names[origin],
        "to": names[destination],
        "probability": probabilities[cells],
        "time_in_origin": ratio(years, events)[cells],
        "events": events[cells],
        "width": counts.widths[age],
    }
    return framed(histories, group, columns)


def _probabilities(block: Block) -> Floats:
    """Return (G, A, S, S + K) for the shown intervals; NaN where that needs an empty risk set."""
    source, grid, groups = block.source, block.grid, slice(0, len(block.groups))
    assert isinstance(source, SpellSource)

    def of(cohort: MarkovCohort) -> Floats:
        steps = cohort.intervals(float(grid.widths.sum()))
        return np.concatenate(merge_steps(steps.p, steps.absorbed, grid.reported), axis=-1)[:, 0]

    found = of(source.estimate(groups)).clip(0.0, 1.0)
    if not source.all_gaps:
        return found
    known = np.abs(found - of(source.probe(groups, source.all_gaps))).max(axis=-1) < 1e-12
    return np.where(known[..., None], found, np.nan)
