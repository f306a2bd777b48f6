"""`--interval delta`: what each person or cluster adds to the rates, and to the starting mix."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core import parallel
from mslt.core.ordering import stable_order
from mslt.inputs.grid import Grid
from mslt.inputs.groups import Failures
from mslt.inputs.streaming.people import PeopleOnDisk
from mslt.methods.spells.by_duration import ResampledDurations
from mslt.methods.spells.counts import SpellCounts, by_group, events_frame
from mslt.methods.spells.rates import StepSource, lenders
from mslt.methods.spells.rows import EventHistories
from mslt.results.data import TableData
from mslt.results.nudging import Counted, Estimated, with_analytic_errors
from mslt.stats.influence import Influence
from mslt.stats.resampling import Totals, members
from mslt.stats.spells import Spells

# Each batch of spells gives a matrix by column, so a table of many columns takes larger batches.
SPELLS_AT_ONCE, SPELLS_PER_COLUMN = 32_000, 20
# The products of a larger cluster's totals join most groups, and far outnumber the totals.
LARGE_CLUSTER = 8


class _Entries(NamedTuple):
    """Amounts that some clusters add to the columns of an `Influence`."""

    clusters: Ints
    columns: Ints
    amounts: Floats


def with_rate_errors(
    table: TableData,
    histories: EventHistories,
    counts: SpellCounts,
    grid: Grid,
    timed: Bools | None,
    sparse: options.Sparse | None,
    has_mix: bool,
    people: PeopleOnDisk | None,
) -> TableData:
    """The estimates are the rates (G, A, D, M), then the first interval's exposure (G, D, S)."""
    events, exposure = counts.events.sums()[0], counts.exposure.sums()[0]
    groups, ages, durations, size = exposure.shape
    per_year = _inverse(exposure[..., counts.origin])
    tracks = (ages + 1) * np.arange(groups * durations * size).reshape(groups, durations, size)
    steps = tracks[:, None, :, counts.origin] + np.arange(ages)[:, None, None]
    by_time = -events * per_year**2 * counts.widths[:, None, None]
    arrays = (
        np.append(steps, tracks),
        np.append(by_time, np.full(tracks.size, counts.widths[0])),
        (ages + 1) * durations * size * np.arange(groups + 1),
    )
    totals = partial(_rate_totals, len(histories.states.names), counts, grid, tracks, per_year)
    if people is None:
        influence = _of_sample(histories, totals, *arrays)
    else:
        design, matrix = people.design, partial(_of_part, people, totals)
        is_kept = bool(
            design and people.given.cluster and people.size > LARGE_CLUSTER * design.units
        )
        own, centres = people.squared(matrix, _unchanged) if is_kept else people.squared(matrix)
        influence = Influence(*arrays, own.tocsc(), centres.tocsc(), is_squared=not is_kept)

    rates = np.arange(events.size).reshape(events.shape)
    firsts = events.size + np.arange(tracks.size).reshape(tracks.shape)
    shares = has_mix * _inverse(exposure[:, 0].sum(axis=(1, 2), keepdims=True)) + 0.0 * firsts
    if timed is None:
        lender = lenders(per_year[:, :, 0] == 0, sparse)
        places = np.full((groups, ages, size, len(histories.states.names)), -1)
        places[..., counts.origin, counts.destination] = np.take_along_axis(
            rates[:, :, 0], lender, 1
        )
        counted = [Counted(_seen(places, events), Estimated(firsts, shares))]
        return with_analytic_errors(table, counted, influence)

    cells, counted = events_frame(histories, counts, timed).index.to_numpy(), []
    states = np.array([histories.states.living.index(name) for name in table.living])
    for block in table.blocks:
        assert isinstance(block.source, ResampledDurations)
        source = block.source.inner
        places = np.append(cells[source.lines - 1], [-1, -1])[source.index]
        own = np.ix_(block.groups, np.arange(places.shape[2]), states)
        counted.append(Counted(_seen(places, events), Estimated(firsts[own], shares[own])))
    return with_analytic_errors(table, counted, influence)


def _rate_totals(
    size: int,
    counts: SpellCounts,
    grid: Grid,
    tracks: Ints,
    per_year: Floats,
    spells: Spells,
    clusters: int,
) -> Totals:
    """`tracks` (G, D, S) are the first knots. Within a step, the running total is a line."""
    from scipy.sparse import csr_array

    ages, (_, steps, durations, moves) = counts.ages, per_year.shape
    spells = spells.within(ages[0], round(grid.end, 9))
    duration: Ints | int = 0
    if durations > 1:
        spells = spells.split(counts.durations, spells.entered)[0]
        stayed = (spells.start + spells.end) / 2 - spells.entered
        duration = np.searchsorted(counts.durations[1:], stayed)
    first_knot = per_year.size + tracks.size
    track = first_knot + tracks[spells.group, duration, spells.origin]
    (first, last), weight = spells.intervals(ages), spells.weight
    columns, amounts = [], []
    for signed, age, step in ((-weight, spells.start, first), (weight, spells.end, last)):
        part = signed * (age - ages[step]) / counts.widths[step]
        columns += [track + step, track + step + 1]
        amounts += [signed - part, part]
    numbers = np.zeros(size**2, dtype=np.int64)
    numbers[counts.origin * size + counts.destination] = np.arange(moves)
    move = numbers[spells.origin * size + spells.destination]
    columns.append(((spells.group * steps + last) * durations + duration) * moves + move)
    amounts.append(weight * spells.moved * np.append(per_year, 0.0)[columns[-1]])
    # Every spell has as many entries, so none needs sorting.
    entries = np.stack(amounts, axis=1).ravel(), np.stack(columns, axis=1).ravel()
    shape = len(weight), first_knot + tracks.size * (steps + 1)
    by_spell = csr_array((*entries, len(columns) * np.arange(len(weight) + 1)), shape)
    return members(spells.cluster, clusters) @ by_spell


def _of_sample(
    histories: EventHistories,
    totals: Callable[[Spells, int], Totals],
    steps: Ints,
    by_time: Floats,
    ends: Ints,
) -> Influence:
    """Take whole clusters, with few enough spells at once that they stay in the cache."""
    from scipy import sparse

    spells, resampling, jobs = histories.spells, histories.survey.resampling, histories.survey.jobs
    order = None if (np.diff(spells.cluster) >= 0).all() else stable_order(spells.cluster)
    clusters = spells.cluster if order is None else spells.cluster[order]
    at_once = max(SPELLS_AT_ONCE, SPELLS_PER_COLUMN * (len(steps) + int(ends[-1])))
    edges = np.union1d(clusters[at_once::at_once], [0, resampling.units]).tolist()
    spans = list(map(slice, edges, edges[1:]))

    def of(some: slice) -> Totals:
        rows = np.arange(*np.searchsorted(clusters, [some.start, some.stop]))
        own = spells.take(rows if order is None else order[rows])
        return totals(replace(own, cluster=own.cluster - some.start), some.stop - some.start)

    if resampling.supplied is not None or len(clusters) > LARGE_CLUSTER * resampling.units:
        whole = sparse.vstack(parallel.map_threads(of, spans, jobs), format="csr")
        return Influence.of(resampling, whole, steps, by_time, ends)
    squares, centres = resampling.squared_roots(of, spans, jobs)
    return Influence(steps, by_time, ends, squares.tocsc(), centres.tocsc(), is_squared=True)


def _unchanged(totals: Totals) -> Totals:
    return totals


def _of_part(people: PeopleOnDisk, totals: Callable[[Spells, int], Totals], part: int) -> Totals:
    return totals(*people.parts.load("spells", part))


def with_step_errors(
    table: TableData, histories: EventHistories, has_mix: bool, failures: Failures
) -> TableData:
    """Each group's estimates are its Aalen-Johansen steps, then who is at risk at the first age."""
    size, sources = len(table.living), [block.source for block in table.blocks]
    estimates = sum(len(each.places) + size for each in sources if isinstance(each, StepSource))
    entries, counted, steps, by_time, bounds, done = [], [], [], [], [0], 0
    groups = by_group(histories, failures)
    for spells, block, source in zip(groups, table.blocks, sources, strict=True):
        assert isinstance(source, StepSource)
        flows, knots = source.schedule.flows[0, 0], block.grid.edges
        knots[-1] += AGE_TOLERANCE / 100
        spells = spells.within(knots[0], knots[-1])
        first = np.searchsorted(knots, spells.start, "right") - 1
        # A move is at a knot, but that at the table's end may fall just short of it.
        stop = np.searchsorted(knots, spells.end, "right") - 1
        stop[spells.end > knots[-1] - AGE_TOLERANCE / 50] = len(flows)
        places = np.full(flows.shape, -1)
        places.ravel()[source.places] = np.arange(len(source.places))
        move = np.where(spells.moved, places[stop - 1, spells.origin, spells.destination], -1)
        moves, move = spells.take(move >= 0), move[move >= 0]
        shares = flows.ravel()[source.places]
        per_person = shares / np.bincount(move, moves.weight, len(shares))
        starters = spells.take(spells.start <= knots[0])
        tracks, firsts = bounds[-1] + len(knots) * np.arange(size), done + len(shares)
        entries += [
            _Entries(spells.cluster, estimates + tracks[spells.origin] + first, -spells.weight),
            _Entries(spells.cluster, estimates + tracks[spells.origin] + stop, spells.weight),
            _Entries(moves.cluster, done + move, moves.weight * per_person[move]),
            _Entries(starters.cluster, firsts + starters.origin, starters.weight),
        ]
        step, origin, _ = np.unravel_index(source.places, flows.shape)
        steps += [tracks[origin] + step, tracks]
        by_time += [-shares * per_person, np.zeros(size)]
        share = has_mix * _inverse(np.full((1, size), starters.weight.sum()))
        own = Estimated(done + places.clip(min=0), (places >= 0) * 1.0)
        counted.append(Counted(own, Estimated(firsts + np.arange(size)[None], share)))
        bounds, done = [*bounds, bounds[-1] + len(knots) * size], firsts + size
    arrays = np.concatenate(steps), np.concatenate(by_time), np.array(bounds)
    return with_analytic_errors(table, counted, _influence(histories, entries, *arrays))


def _influence(
    histories: EventHistories, entries: Sequence[_Entries], steps: Ints, by_time: Floats, ends: Ints
) -> Influence:
    from scipy.sparse import csc_array

    resampling = histories.survey.resampling
    clusters, columns, amounts = map(np.concatenate, zip(*entries, strict=True))
    totals = csc_array((amounts, (clusters, columns)), (resampling.units, len(steps) + ends[-1]))
    return replace(Influence.of(resampling, totals, steps, by_time, ends), is_personal=True)


def _seen(places: Ints, events: Floats) -> Estimated:
    """A place of -1, or a rate without events, has no error."""
    return Estimated(places.clip(min=0), 1.0 * (np.append(events, 0.0)[places] > 0))


def _inverse(amounts: Floats) -> Floats:
    return 1 / np.where(amounts > 0, amounts, np.inf)
