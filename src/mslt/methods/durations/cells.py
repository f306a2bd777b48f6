"""Which row holds for each age, duration and move, and what to do where none does.

An *index* (G, A, D, S, S + K + 1) points into a list of values. A row that holds for many cells
is pointed at many times, so that its draws move them together. The extra column is staying.
"""

from dataclasses import dataclass, replace

import numpy as np

from mslt import limits
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.grouping import largest_alike
from mslt.inputs.durations import DURATION_AXIS, NO_DATA, ZERO
from mslt.inputs.grid import WIDTH_TOLERANCE, Grid
from mslt.methods.durations.rows import EVERY_STATE, DurationRows
from mslt.notes import Note
from mslt.phrases import listing, number
from mslt.stats.stretches import numbered


def look_up(values: Floats, index: Ints) -> Floats:
    """Return `values` (..., N) at `index`: 0 for `ZERO` and NaN for `NO_DATA`."""
    ends = np.broadcast_to([np.nan, 0.0], (*values.shape[:-1], 2))
    return np.concatenate([values, ends], axis=-1)[..., index]


@dataclass(frozen=True)
class Lattice:
    """The groups, ages and number of durations of one block."""

    groups: Ints
    grid: Grid
    durations: int

    @property
    def width(self) -> float:
        return float(self.grid.widths[0])


def even_grid(grid: Grid, rows: DurationRows) -> Grid:
    """Refuse uneven ages. A lone age takes its width from the durations."""
    sheet, widths = rows.moves.sheet, grid.widths
    if len(widths) == 1:
        steps = np.diff(np.unique(rows.durations.start[~np.isnan(rows.durations.start)]))
        stated = sheet.has("width") or np.isfinite(rows.moves.ages.end).any()
        return grid if stated or not len(steps) else replace(grid, widths=steps.min(keepdims=True))
    counted = widths[:-1] if grid.close == "open" else widths
    for place in np.flatnonzero(np.abs(counted - widths[0]) > WIDTH_TOLERANCE):
        raise MsltError(
            f"{sheet.name}: the interval at age {number(grid.ages[place])} is "
            f"{number(widths[place])} wide and the first is {number(widths[0])}. Age and duration "
            "advance together, so the grid must be even. Add the missing ages, or regroup them."
        )
    return replace(grid, widths=np.full(len(widths), widths[:-1].mean()))


def in_intervals(years: Floats, width: float) -> tuple[Floats, Bools]:
    """Count whole intervals in `years`, and mark what is no whole number. NaN and inf stay."""
    steps = np.round(years / width)
    with np.errstate(invalid="ignore"):
        return steps, np.abs(years - steps * width) > WIDTH_TOLERANCE


def duration_steps(rows: DurationRows, width: float) -> tuple[Floats, Floats]:
    """Return the first duration of each row in intervals, and the one after its last."""
    first, off = in_intervals(rows.durations.start, width)
    after, ends_off = in_intervals(rows.durations.end, width)
    rows.moves.sheet.refuse(
        off | ends_off,
        "duration",
        f"does not fit age intervals of width {number(width)}. Give durations in years, as "
        "multiples of that width.",
    )
    return first, np.where(np.isnan(after), first + 1, after)


def place(rows: DurationRows, frame: Lattice, codes: Ints, first_entry: int = 0) -> Ints:
    """Return the index for the groups `codes` (G,) of `rows`; ages off the table are not used.

    A row by duration wins over one for the whole state, and that over one for all states.
    """
    moves, grid = rows.moves, frame.grid
    size, columns = len(moves.states.living), len(moves.states.names) + 1
    wanted, back = np.unique(codes, return_inverse=True)
    shape = (len(wanted), len(grid.ages), frame.durations, size, columns)
    limits.check("table cells", len(codes) * int(np.prod(shape[1:])))
    age, off = in_intervals(moves.ages.start - grid.ages[0], frame.width)
    places = np.full(len(moves.groups.frame), -1)
    places[wanted] = np.arange(len(wanted))
    group = places[moves.groups.codes]
    used = (group >= 0) & (age >= 0) & (age < len(grid.ages))
    moves.sheet.refuse(used & off, "age", "starts no interval of the table. Use the same ages.")
    if ((group >= 0) & ~used).any():
        moves.sheet.note(
            "rows-left-out", f"Rows of {moves.sheet.name} at ages outside the table were not used."
        )
    first, after = duration_steps(rows, frame.width)
    longest = largest_alike(first, [moves.groups.codes, moves.origin])
    after = np.minimum(np.where(first == longest, np.inf, after), frame.durations)
    by_duration, everyone = ~np.isnan(first), moves.origin == EVERY_STATE
    table_age = group * len(grid.ages) + age
    move = np.maximum(moves.origin, 0) * columns + moves.destination

    def layer(chosen: Bools, origins: int, is_timed: bool = False) -> Ints:
        row, durations = np.flatnonzero(chosen & used), frame.durations if is_timed else 1
        start, lengths = (first[row], after[row] - first[row]) if is_timed else (0.0, np.ones(1))
        cell = (table_age[row] * durations + start).astype(np.int64) * origins * columns + move[row]
        if (lengths != 1).any():
            own, place = numbered(lengths.astype(np.int64))
            row, cell = row[own], cell[own] + place * (origins * columns)
        index = np.full((*shape[:2], durations, origins, columns), ZERO)
        index.ravel()[cell] = row
        for clash in row[index.take(cell) != row][:1]:
            raise moves.sheet.error(clash, "duration", "overlaps another row's. Correct one.")
        possible = np.bincount(move[chosen], minlength=origins * columns).reshape(-1, columns) > 0
        described = (index >= 0).any(axis=-1, keepdims=True)
        _note_absent(rows, possible & (described & (index == ZERO)).any(axis=(0, 1, 2)), origins)
        index[possible & ~described] = NO_DATA
        return index

    index = layer(by_duration, size, is_timed=True)
    for wider, origins in ((~by_duration & ~everyone, size), (everyone, 1)):
        if wider.any():
            index = overlay(index, layer(wider, origins), moves.sheet.notes)
    return (np.where(index >= 0, index + first_entry, index) if first_entry else index)[back]


def overlay(index: Ints, fallback: Ints, notes: list[Note]) -> Ints:
    """Use `fallback` wherever `index` has no row."""
    if ((index >= 0) & (fallback >= 0)).any():
        notes.append(
            Note(
                "given-twice",
                "Where a move is given twice, the more specific row replaces the other: by "
                "duration before by state before by age alone, and the main file before "
                "--mortality.",
            )
        )
    neither = np.minimum(index, fallback)
    return np.where(index >= 0, index, np.where(fallback >= 0, fallback, neither))


def longest_known(missing: Bools) -> Ints:
    """Return the longest duration (G, A, S) at which no move is `missing`; 0 if there is none."""
    durations = np.arange(missing.shape[DURATION_AXIS])[:, None]
    return (~missing.any(axis=-1) * durations).max(axis=DURATION_AXIS)


def _note_absent(rows: DurationRows, absent: Bools, origins: int) -> None:
    states = rows.moves.states
    sources = states.living if origins == len(states.living) else ("any state",)
    names = [f"{sources[i]} to {states.names[j]}" for i, j in np.argwhere(absent[:, :-1])]
    if names:
        rows.moves.sheet.note(
            "absent-moves",
            "These moves have no row at some ages or durations where others from the same state "
            f"do, and count as 0 there: {listing(names)}.",
        )
