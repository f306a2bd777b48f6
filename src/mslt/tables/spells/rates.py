"""Tables from events over exposure."""

from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import Floats
from mslt.core.recursion import ratio
from mslt.core.schedules import RateSchedule, trapped
from mslt.io.ages import Ages
from mslt.phrases import count, number
from mslt.results.data import Block, Grid
from mslt.tables.durations.cells import borrow
from mslt.tables.moves import Layout, Moves
from mslt.tables.sources import fill_gaps
from mslt.tables.spells.counts import Counts
from mslt.tables.spells.resampling import Bootstrap, observed_mix, replicate_mixes
from mslt.tables.spells.rows import EventHistories
from mslt.tables.spells.source import SpellSource

NOBODY = (
    "has nobody at risk, and the result depends on it. Use wider intervals (--width) or other "
    "--ages, or borrow the nearest age's rates with --sparse nearest."
)
THIN_REPLICATE = "a state had nobody at risk somewhere, or no way out of the open interval"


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

    counts: Counts

    def __call__(self, weights: Floats | None) -> tuple[Floats, Floats]:
        exposure = self.counts.exposure.sums(weights)
        rates = ratio(self.counts.events.sums(weights), exposure[..., self.counts.origin])
        return rates, exposure[:, :, 0].copy()


def rate_block(
    histories: EventHistories,
    counts: Counts,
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
    flows, gaps, unknown = fill_gaps(_layout(histories, counts, grid), flows, NOBODY)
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


def _layout(histories: EventHistories, counts: Counts, grid: Grid) -> Layout:
    ages = Ages(grid.ages, grid.ages + grid.widths)
    moves = Moves(
        histories.sheet, histories.states, histories.groups, ages, counts.origin, counts.destination
    )
    groups = np.arange(len(histories.groups.frame))
    return _Intervals(moves, groups, grid, np.zeros(0, dtype=np.int64))
