"""Small areas in event histories: pooled groups, the counts behind each, and fitted rates.

A window or a total is made of copies of its members' spells. They keep their clusters, so one
bootstrap sample serves all groups, and a contrast allows for whatever two of them share.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.core.cohorts import Cohort
from mslt.core.ordering import begins_run, stable_order
from mslt.core.schedules import RateSchedule
from mslt.inputs.grid import Grid, describe_grid, make_grid
from mslt.inputs.groups import Groups
from mslt.inputs.rates import rates_of
from mslt.inputs.small_areas.counts import Counts, Series
from mslt.inputs.small_areas.estimates import SMOOTHED, estimate
from mslt.inputs.small_areas.request import (
    Pooling,
    SmallAreas,
    in_windows,
    note_overlap,
    with_totals,
)
from mslt.inputs.starting_mix import is_given, replicate_mixes, starting_mix
from mslt.inputs.states import ALL, States
from mslt.io.sheet import Sheet
from mslt.methods.spells.counts import ENOUGH, SpellCounts
from mslt.methods.spells.rates import NOBODY, Occurrence, interval_layout, resample
from mslt.methods.spells.rows import EventHistories
from mslt.results.data import Block, Redrawn, Source, TableData
from mslt.results.estimated import EstimatedSource
from mslt.results.reliability import evidence
from mslt.results.sources import ScheduleSource, fill_gaps
from mslt.stats.resampling import tally
from mslt.stats.spells import Exposure, Tally


@dataclass(frozen=True)
class ResampledMix(Redrawn):
    """Gives the draws of a fit the starting mixes (G, draws, ...) of a bootstrap."""

    inner: Source
    mixes: Floats

    def sample(self, groups: slice, draws: slice) -> Cohort:
        cohort: Any = self.inner.sample(groups, draws)
        return replace(cohort, radix=self.mixes[groups, draws])


def pooled(histories: EventHistories, asked: SmallAreas) -> tuple[EventHistories, pd.DataFrame]:
    """Apply `--window` and `--total`. Also returns the areas, which come before any totals."""
    asked.check(histories.groups.frame)
    if asked.window:
        windows = in_windows(histories.groups.frame, asked, histories.sheet)
        unused = ~np.isin(histories.spells.group, windows.old)
        histories = _regrouped(histories.without(unused, "in no window", by_design=True), windows)
    if asked.models:
        note_overlap(histories.sheet, asked)
    areas = histories.groups.frame
    if asked.total:
        histories = _regrouped(histories, with_totals(areas, asked))
    if asked.total and not asked.models:
        histories.sheet.note("total", f"{asked.total}={ALL} has the spells of all (--total).")
    return histories, areas


def guides(histories: EventHistories, asked: SmallAreas) -> Ints:
    """Return the groups that have a say in the table's ages.

    Those that will be suppressed have none, and with `--keep-going` neither have thin ones.
    """
    spells, frame = histories.spells, histories.groups.frame
    ends = histories.dies if histories.states.absorbing else spells.moved
    events = np.bincount(spells.group, spells.copies * ends, len(frame))
    has_say = histories.sheet.settle(_with_events, events, asked.keep_going)
    shown = has_say & ~to_be_suppressed(histories, asked)
    return np.flatnonzero(shown if shown.any() else has_say)


def _with_events(sheet: Sheet, tallies: Sequence[Floats], keep_going: bool) -> Bools:
    events = np.sum(tallies, axis=0)
    return events >= min(2 * ENOUGH, events.max()) * keep_going


def to_be_suppressed(histories: EventHistories, asked: SmallAreas) -> Bools:
    """Mark the groups that are under a threshold of `--suppress` even with all their ages."""
    if not asked.thresholds:
        return np.zeros(len(histories.groups.frame), dtype=bool)
    first, last = float(histories.spells.start.min()), float(histories.spells.end.max())
    sizes = sizes_of_spells(
        histories, make_grid(np.array([first]), np.array([last + 1 - first]), "stop")
    )
    return histories.sheet.settle(_under, sizes, histories.states, asked.thresholds)


def _under(sheet: Sheet, sizes: Sequence[Floats], states: States, least: dict[str, float]) -> Bools:
    counts = evidence_of_spells(states, np.sum(sizes, axis=0))[list(least)]
    return (counts < pd.Series(least) * (1 - 1e-9)).any(axis=1).to_numpy()


def choosing_ages(
    histories: EventHistories, asked: SmallAreas, areas: int, together: bool
) -> EventHistories:
    """Return the spells from which to choose ages: all areas `together`, or each of the guides."""
    if together:
        members = np.arange(areas)
        return _regrouped(histories, Pooling(pd.DataFrame(index=[0]), 0 * members, members))
    if not (asked.keep_going or asked.thresholds):
        return histories
    kept, frame = guides(histories, asked), histories.groups.frame
    return _regrouped(histories, Pooling(frame.iloc[kept], np.arange(len(kept)), kept))


def sizes_of_spells(histories: EventHistories, grid: Grid) -> Floats:
    """Count each group's people, deaths and years at the table's ages, without survey weights.

    Returns (5, G, S): people, all in the first state; deaths and years; and those of the last age.
    """
    spells, last = histories.spells, round(grid.end, 9)
    size, living = len(histories.groups.frame), len(histories.states.living)
    keys, cell = histories.person * size + spells.group, spells.group * living + spells.origin
    order = stable_order(keys) if size > 1 else np.arange(len(keys))
    firsts = order[begins_run(keys[order])]
    found = [np.bincount(spells.group[firsts] * living, spells.copies[firsts], size * living)]
    for first in grid.ages[[0, -1]]:
        inside = spells.end > first
        some = slice(None) if inside.all() else np.flatnonzero(inside)
        end, copies = spells.end[some], spells.copies[some]
        dies = (spells.destination[some] >= living) & (end <= last)
        years = np.minimum(end, last) - np.maximum(spells.start[some], first)
        found += [np.bincount(cell[some], copies * each, size * living) for each in (dies, years)]
    return np.array(found, dtype=float).reshape(-1, size, living)


def evidence_of_spells(states: States, sizes: Floats) -> pd.DataFrame:
    people, deaths, years, open_deaths, _ = sizes.sum(axis=-1)
    known = {"exposure": years, "respondents": people}
    if states.absorbing:
        known |= {"deaths": deaths, "open_deaths": open_deaths}
    return evidence(len(people), **known, open_rate=np.fmax.reduce(rates_of(*sizes[3:]), axis=1))


def dispersion(histories: EventHistories, counts: SpellCounts, grid: Grid) -> Floats:
    """Return how much a survey's design multiplies the variance of each group's events, (G, M).

    Weights have Kish's effect in each group. What clusters add is estimated from all groups.
    """
    survey, (size, *_, moves) = histories.survey, counts.events.shape
    if not survey.is_complex:
        return np.ones((size, moves))
    spells, living = histories.spells.within(grid.ages[0], grid.end), counts.exposure.shape[-1]
    cell, years = spells.group * living + spells.origin, spells.weight * (spells.end - spells.start)
    squares, sums = (
        1.0 * np.bincount(cell, years * factor, size * living).reshape(size, living)
        for factor in (spells.weight / spells.copies, 1.0)
    )
    kish = np.nan_to_num(rates_of(squares, sums), nan=1.0)[:, counts.origin]

    assert isinstance(counts.events, Tally)
    assert isinstance(counts.exposure, Exposure)
    events, exposure, units = counts.events, counts.exposure.pieces, survey.resampling.units
    rates, simple = np.nan_to_num(Occurrence(counts)(None)[0][0]), events.sums()[0].sum(axis=(1, 2))
    *ended, move = np.unravel_index(events.cells, events.shape)
    *stayed, state = np.unravel_index(exposure.cells, exposure.shape)
    effects = np.ones(moves)
    for own, origin in enumerate(counts.origin):
        expected = rates[..., own][tuple(stayed)] * exposure.amounts * (state == origin)
        scores = tally(events.clusters, ended[0], events.amounts * (move == own), units, size)
        scores -= tally(exposure.clusters, stayed[0], expected, units, size)
        if poisson := simple[:, own] @ kish[:, own]:
            effects[own] = max(1.0, survey.resampling.variances(scores).sum() / poisson)
    text = "Events are fitted with effective counts, from the survey's design effect."
    histories.sheet.note("smoothing", text)
    return kish * effects


def with_resampled_mixes(
    table: TableData, histories: EventHistories, counts: SpellCounts, radix: options.Radix
) -> TableData:
    """Add the error of a starting mix that was observed to that of a fit."""
    if not histories.survey.draws or is_given(radix, table.living):
        return table
    (amounts,) = resample(histories.survey, _Starters(counts), math.prod(counts.exposure.shape), 1)
    amounts = amounts[..., [histories.states.living.index(name) for name in table.living]]
    blocks = []
    for block in table.blocks:
        cohort: Any = block.source.estimate(slice(0, len(block.groups)))
        if (mix := cohort.radix) is not None:
            own = amounts[:, block.groups]
            own = own[:, :, 0] if mix.ndim == 3 else own[:, :, : mix.shape[2]]
            block = replace(block, source=ResampledMix(block.source, replicate_mixes(own, mix)))
        blocks.append(block)
    return replace(table, blocks=tuple(blocks))


def fitted_table(
    histories: EventHistories,
    counts: SpellCounts,
    grid: Grid,
    radix: options.Radix,
    asked: SmallAreas,
    areas: pd.DataFrame,
) -> TableData:
    """Return the tables of smoothed or extended rates."""
    states, sheet, groups = histories.states, histories.sheet, histories.groups.frame
    moves, size = (counts.origin, counts.destination), len(counts.origin)
    names = [f"{states.names[i]} to {states.names[j]}" for i, j in zip(*moves, strict=True)]
    series = Series.plain(names, len(grid.ages), is_share=False)
    series = replace(series, is_death=counts.destination >= len(states.living))
    events, exposure = (
        t.sums()[0, :, :, 0].swapaxes(1, 2) for t in (counts.events, counts.exposure)
    )
    spread = np.broadcast_to(dispersion(histories, counts, grid)[..., None], events.shape)
    widths = np.append(grid.widths[:-1], np.inf) if grid.close == "open" else grid.widths
    every = Counts(groups, grid.ages, widths, series, events, exposure[:, counts.origin], spread)
    found = estimate(replace(every.take(slice(len(areas))), groups=areas), asked, sheet)
    if found.extension is not None:
        steps = np.diff(found.ages.start)
        grid = make_grid(found.ages.start, np.append(steps, steps[-1]), grid.close)

    flows: Floats = np.zeros((len(groups), len(grid.ages), len(states.living), len(states.names)))
    places = np.full(flows.shape, -1)
    flows[:, :, counts.origin, counts.destination] = found.values.swapaxes(1, 2)
    places[:, :, counts.origin, counts.destination] = (
        np.arange(size * len(grid.ages)).reshape(size, -1).T
    )
    flows, gaps, unknown = fill_gaps(interval_layout(histories, counts, grid), flows, NOBODY)
    first = exposure[..., 0].copy()
    first[:, counts.origin] = found.first_at_risk(asked, sheet)[..., 0]
    basis = "the exposure in the first interval"
    mix = starting_mix(radix, states.living, groups, sheet.notes, first, basis, asked.failures)
    fixed = ScheduleSource(
        RateSchedule(flows[:, None], grid.widths, grid.close), mix, gaps, unknown
    )
    members = np.arange(len(groups))
    source = EstimatedSource(fixed, found, members, places, histories.survey.resampling.seed)
    return TableData(
        "spells",
        states.living,
        states.absorbing,
        groups,
        (Block(members, grid, source),),
        tuple(describe_grid(grid, "rates")),
        details={SMOOTHED: found.frame()},
    )


@dataclass(frozen=True)
class _Starters:
    """A statistic: the exposure (R, G, D, S) in the first interval."""

    counts: SpellCounts

    def __call__(self, weights: Floats) -> list[Floats]:
        return [self.counts.exposure.sums(weights)[:, :, 0].copy()]


def _regrouped(histories: EventHistories, pooling: Pooling) -> EventHistories:
    rows, group = pooling.copies(histories.spells.group)
    copies = histories.take(rows)
    return replace(
        copies, groups=Groups(pooling.frame, group), spells=replace(copies.spells, group=group)
    )
