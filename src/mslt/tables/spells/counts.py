"""Events and exposure by age interval, and the frames that report them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mslt import limits
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.cohorts import MarkovCohort
from mslt.core.recursion import merge_steps, ratio
from mslt.results.data import Block, Grid
from mslt.results.evaluate import with_groups
from mslt.stats.spells import Tally
from mslt.tables.spells.rows import EventHistories
from mslt.tables.spells.source import SpellSource


@dataclass(frozen=True)
class Counts:
    """Tallies by group, age and duration.

    Attributes
    ----------
    origin, destination : (M,)
        The moves that anyone makes.
    events, timing : (G, A, D, M)
        `timing` sums the years from the start of an interval to each move.
    exposure : (G, A, D, S)
    """

    ages: Floats
    widths: Floats
    durations: Floats
    origin: Ints
    destination: Ints
    events: Tally
    timing: Tally
    exposure: Tally


def count_spells(histories: EventHistories, grid: Grid, durations: Floats | None = None) -> Counts:
    """Tally the time that a grid of equal intervals covers; its last may be shorter, or open."""
    ages, widths, end = grid.ages, grid.widths, round(grid.end, 9)
    states, every = histories.states, histories.spells
    size = len(states.names)
    moves = np.unique((every.origin * size + every.destination)[every.moved])
    bounds = np.zeros(1) if durations is None else durations
    shape = len(histories.groups.frame), len(ages), len(bounds)
    limits.check("table cells", int(np.prod(shape)) * len(states.living) * size)

    spells = every.within(ages[0], end)
    limits.check(
        "table cells", 8 * int((np.minimum(spells.end, ages[-1]) - spells.start).sum() / widths[0])
    )
    if durations is not None:
        spells, _ = spells.split(durations, spells.entered)
    pieces, age = spells.split(ages)
    stayed = (pieces.start + pieces.end) / 2 - pieces.entered
    cell = pieces.group, age, np.searchsorted(bounds[1:], stayed)
    ended = pieces.take(pieces.moved)
    move = np.searchsorted(moves, ended.origin * size + ended.destination)
    places = [*(axis[pieces.moved] for axis in cell), move]
    # An open interval is a run of equal steps, and timing counts from the start of a move's own.
    years, width = ended.end - ages[places[1]], widths[places[1]]
    years -= width * np.floor((years - AGE_TOLERANCE).clip(min=0.0) / width)
    return Counts(
        ages,
        widths,
        bounds,
        moves // size,
        moves % size,
        Tally.of(ended, places, (*shape, len(moves))),
        Tally.of(ended, places, (*shape, len(moves)), np.minimum(years, width)),
        Tally.of(
            pieces, [*cell, pieces.origin], (*shape, len(states.living)), pieces.end - pieces.start
        ),
    )


def events_frame(
    histories: EventHistories, counts: Counts, timed: Bools | None = None
) -> pd.DataFrame:
    """Return `[groups], age[, duration], from, to, events, exposure, width`.

    The states that are not `timed` have a blank duration. The index is the flat place in the tally.
    """
    events, names = counts.events.sums()[0], np.array(histories.states.names)
    group, age, duration, move = np.indices(events.shape).reshape(4, -1)
    has_duration = np.zeros(len(move), dtype=bool) if timed is None else timed[counts.origin[move]]
    columns = {
        "age": counts.ages[age],
        "duration": np.where(has_duration, counts.durations[duration], np.nan),
        "from": names[counts.origin[move]],
        "to": names[counts.destination[move]],
        "events": events.ravel(),
        "exposure": counts.exposure.sums()[0][..., counts.origin].ravel(),
        "width": counts.widths[age],
    }
    if timed is None:
        del columns["duration"]
    return _framed(histories, group, columns)[has_duration | (duration == 0)]


def timing_frame(histories: EventHistories, counts: Counts, blocks: list[Block]) -> pd.DataFrame:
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
    return _framed(histories, group, columns)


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


def _framed(histories: EventHistories, group: Ints, columns: dict[str, Floats]) -> pd.DataFrame:
    frame = pd.DataFrame(columns)
    for name in frame.columns.intersection(["age", "duration", "events", "width"]):
        if (frame[name] % 1 == 0).all():
            frame[name] = frame[name].astype(np.int64)
    return with_groups(histories.groups.frame.iloc[group], frame)
