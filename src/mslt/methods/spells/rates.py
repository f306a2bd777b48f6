"""Tables from events over exposure. Their source holds each replicate's rates, not records."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mslt import limits
from mslt.arrays import Floats, Ints
from mslt.core.cohorts import MarkovCohort
from mslt.core.recursion import ratio
from mslt.core.schedules import RateSchedule, trapped
from mslt.inputs.grid import Grid
from mslt.inputs.moves import Layout, Moves
from mslt.inputs.states import NO_RADIX, describe_mix
from mslt.io.ages import Ages
from mslt.methods.durations.cells import borrow
from mslt.methods.spells.counts import SpellCounts
from mslt.methods.spells.rows import EventHistories
from mslt.phrases import count, number
from mslt.results.data import Block, Gap
from mslt.results.sources import ScheduleSource, fill_gaps, stand_in_moves
from mslt.stats.spells import Statistic, bootstrap

NOBODY = (
    "has nobody at risk, and the result depends on it. Use wider intervals (--width) or other "
    "--ages, or borrow the nearest age's rates with --sparse nearest."
)
THIN_REPLICATE = "a state had nobody at risk somewhere, or no way out of the open interval"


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


@dataclass(frozen=True)
class Bootstrap:
    """How many replicates to make, and how."""

    draws: int
    seed: int
    jobs: int | None

    def run(self, histories: EventHistories, statistic: Statistic, cells: int) -> list[Floats]:
        """Return a statistic's arrays (draws, ...); together they hold `cells` for each draw."""
        assert histories.clusters is not None
        limits.check("table cells", cells * self.draws)
        return bootstrap(statistic, 4 * cells, histories.clusters, self.draws, self.seed, self.jobs)

    def note_patched(self, histories: EventHistories, patched: int, problem: str) -> None:
        """Report the replicates that needed the full sample's value somewhere."""
        if patched:
            histories.sheet.note(
                f"In {patched:,} of {self.draws:,} replicates {problem}; the full sample stood in. "
                "An interval that rests on so few people is too narrow."
            )


def observed_mix(histories: EventHistories, amounts: Floats, what: str) -> Floats | None:
    """Return the shares (G, 1, S) of `amounts` (G, S), or None if a group has none."""
    if not (amounts.sum(axis=-1) > 0).all():
        histories.sheet.note(NO_RADIX)
        return None
    mix = amounts / amounts.sum(axis=-1, keepdims=True)
    shares = f"({describe_mix(histories.states.living, mix[0])})"
    histories.sheet.note(f"Starting mix: {what} {'in each group' if len(mix) > 1 else shares}.")
    return mix[:, None]


def replicate_mixes(amounts: Floats, mix: Floats) -> Floats:
    """Return the shares (G, R, S) of `amounts` (R, G, S); `mix` where a replicate has none."""
    shares = ratio(amounts, amounts.sum(axis=-1, keepdims=True)).swapaxes(0, 1)
    return np.where(np.isnan(shares), mix, shares)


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
    mix: Floats | None,
    sparse: str | None,
    resampling: Bootstrap,
) -> Block:
    """Return the tables of all groups. `mix` (S,) is the starting mix, if one was given."""
    statistic, states = Occurrence(counts), histories.states
    own, first = (values[0, ..., 0, :] for values in statistic(None))
    empty = np.isnan(own)
    lender = np.indices(own.shape)[1]
    if sparse == "nearest":
        lender = borrow(lender[:, :, None], empty[:, :, None], "nearest-age")[:, :, 0]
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
            f"In {count(cells, 'interval')} with nobody at risk in a state, {rule} "
            f"(--sparse {sparse})."
        )
    groups = np.arange(len(flows))
    flows, gaps, unknown = fill_gaps(_interval_layout(histories, counts, grid), flows, NOBODY)
    radix = None if mix is None else np.tile(mix, (len(groups), 1, 1))
    if mix is None:
        radix = observed_mix(histories, first, "the exposure in the first interval")
    schedule = RateSchedule(flows[:, None], grid.widths, grid.close)
    source = SpellSource(schedule, radix, gaps, unknown, places=places.ravel())
    if not resampling.draws:
        return Block(groups, grid, source)

    found, firsts = resampling.run(histories, statistic, own.size)
    found = found[..., 0, :]
    patched = (np.isnan(found) & ~empty).any(axis=(1, 2, 3))
    estimate = flows[:, :, counts.origin, counts.destination]
    found = np.take_along_axis(found, lender[None], axis=2)
    found = np.where(np.isnan(found), estimate, found)
    if grid.close == "open":
        last = np.repeat(flows[None, :, -1], len(found), axis=0)
        last[..., counts.origin, counts.destination] = found[:, :, -1]
        endless = np.asarray(trapped(last).any(axis=-1))
        found[:, :, -1] = np.where(endless[..., None], estimate[:, -1], found[:, :, -1])
        patched |= endless.any(axis=1)
    resampling.note_patched(histories, int(patched.sum()), THIN_REPLICATE)
    mixes = None if mix is not None or radix is None else replicate_mixes(firsts[:, :, 0], radix)
    replicates = found.swapaxes(0, 1).reshape(len(groups), len(found), -1)
    return Block(groups, grid, replace(source, replicates=replicates, mixes=mixes))


def _interval_layout(histories: EventHistories, counts: SpellCounts, grid: Grid) -> Layout:
    ages = Ages(grid.ages, grid.ages + grid.widths)
    moves = Moves(
        histories.sheet, histories.states, histories.groups, ages, counts.origin, counts.destination
    )
    groups = np.arange(len(histories.groups.frame))
    return _Intervals(moves, groups, grid, np.zeros(0, dtype=np.int64))
