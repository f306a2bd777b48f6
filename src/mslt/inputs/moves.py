"""Tidy rows of `age, from, to` laid out as arrays, for every method that reads them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mslt import limits, options
from mslt.arrays import Bools, Floats, Ints
from mslt.inputs.grid import Grid, grid_of_rows, read_ages, read_widths
from mslt.inputs.groups import Groups, read_groups
from mslt.inputs.records import occurring
from mslt.inputs.states import States, read_moves
from mslt.io.ages import Ages
from mslt.io.selection import refuse_repeats
from mslt.io.sheet import Sheet
from mslt.options import Close
from mslt.phrases import count, listing, number

VALUE_ROLES = ("rate", "events", "exposure", "probability", "ax", "time_in_origin", "width")


@dataclass(frozen=True)
class Moves:
    """The rows of a sheet, each with its group, age and states. All origins are living."""

    sheet: Sheet
    states: States
    groups: Groups
    ages: Ages
    origin: Ints
    destination: Ints

    def take(self, rows: Bools) -> "Moves":
        return Moves(
            self.sheet.take(rows),
            self.states,
            replace(self.groups, codes=self.groups.codes[rows]),
            Ages(self.ages.start[rows], self.ages.end[rows]),
            self.origin[rows],
            self.destination[rows],
        )

    def name(self, origin: int, destination: int) -> str:
        return f"{self.states.names[origin]} to {self.states.names[destination]}"


@dataclass(frozen=True)
class Layout:
    """Groups that share a grid, and the sheet's row (-1 if none) for each cell (G, A, S, S + K)."""

    moves: Moves
    groups: Ints
    grid: Grid
    rows: Ints

    def spread(self, values: Floats, absent: float = 0.0) -> Floats:
        """Lay out one value per row of the sheet."""
        return np.append(values, absent)[self.rows]

    def where(self, group: int, age: int, origin: int) -> str:
        """Name the rows of one state at one age, for an error."""
        rows = self.rows[group, age, origin]
        sheet = self.moves.sheet
        place = sheet.place(*np.sort(rows[rows >= 0])) if (rows >= 0).any() else sheet.name
        return (
            f"{place}: {self.moves.states.living[origin]} at age {number(self.grid.ages[age])}"
            f"{self.moves.groups.phrase(int(self.groups[group]))}"
        )


def read_rows(
    sheet: Sheet, by: options.Names, absorbing: options.Names, value: str, keys: Sequence[str] = ()
) -> Moves:
    """Read and check the labels of each row.

    `value` is the column that says whether a move happens; `keys` are further age-like columns
    that tell rows apart.
    """
    sheet.require("age", "from", "to")
    if absorbing is None and sheet.absorbing:
        absorbing = sheet.absorbing
    states, origin, destination = read_moves(sheet, absorbing)
    sheet.refuse(destination < 0, "to", "is no state. Fill it in, or remove the row.")
    moves = Moves(sheet, states, read_groups(sheet, by), read_ages(sheet), origin, destination)
    return checked_moves(moves, absorbing, value, keys)


def checked_moves(
    moves: Moves, absorbing: options.Names, value: str, keys: Sequence[str] = ()
) -> Moves:
    """Refuse rows that repeat, and leave out those from an absorbing state."""
    sheet, origin, destination = moves.sheet, moves.origin, moves.destination
    refuse_repeats(
        sheet,
        [moves.groups.codes, moves.ages.start, origin, destination]
        + [sheet.ages(key).start for key in keys],
        ["age", "from", "to", *keys, *VALUE_ROLES, *moves.groups.frame.columns],
        ", ".join(["age", *keys]) + " and move",
    )
    from_absorbing = origin >= len(moves.states.living)
    if not from_absorbing.any():
        return moves
    if absorbing is None:
        leaves = from_absorbing & (origin != destination) & (sheet.numbers(value) > 0)
        sheet.refuse(leaves, "from", "cannot be left. Check the row, or set --absorbing.")
    sheet.note(
        "rows-left-out",
        f"Left out {count(int(from_absorbing.sum()), 'row')} from an absorbing state.",
    )
    return moves.take(~from_absorbing)


def gather(moves: Moves, close: Close | None, last_width: float | None) -> list[tuple[Grid, Ints]]:
    """Return each distinct age grid, with the rows of the groups that share it."""
    sheet, codes = moves.sheet, moves.groups.codes
    stated = read_widths(sheet, moves.ages)
    order = np.argsort(codes, kind="stable")
    alike: dict[tuple[bytes, bytes, str], tuple[Grid, list[Ints]]] = {}
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        grid = grid_of_rows(
            sheet, rows, moves.ages, stated, close, moves.states.absorbing, last_width
        )
        key = (grid.ages.tobytes(), grid.widths.tobytes(), grid.close)
        alike.setdefault(key, (grid, []))[1].append(rows)
    for group in np.flatnonzero(~occurring(codes, len(moves.groups.frame))).tolist():
        sheet.note(
            "empty-group", f"There is no table{moves.groups.phrase(group)}: it has no usable rows."
        )

    return [(grid, np.concatenate(members)) for grid, members in alike.values()]


def lay_out(moves: Moves, close: Close | None, last_width: float | None) -> list[Layout]:
    """Gather the groups that share a grid. Moves absent at some ages are noted."""
    layouts = []
    for grid, rows in gather(moves, close, last_width):
        groups, place = np.unique(moves.groups.codes[rows], return_inverse=True)
        shape = (len(groups), len(grid.ages), len(moves.states.living), len(moves.states.names))
        limits.check("table cells", int(np.prod(shape)))
        cells = np.full(shape, -1)
        age = np.searchsorted(grid.ages, moves.ages.start[rows])
        cells[place, age, moves.origin[rows], moves.destination[rows]] = rows
        layouts.append(Layout(moves, groups, grid, cells))
        warn_of_idle_states(moves, rows, grid)
    absent = np.any([(layout.rows < 0).any(axis=(0, 1)) for layout in layouts], axis=0)
    note_absent(moves, np.argwhere(absent & possible_moves(moves)))
    return layouts


def possible_moves(moves: Moves) -> Bools:
    """Mark (S, S + K) the changes of state that appear anywhere in the file."""
    seen = np.zeros((len(moves.states.living), len(moves.states.names)), dtype=bool)
    seen[moves.origin, moves.destination] = moves.origin != moves.destination
    return seen


def fill_blanks(sheet: Sheet, values: Floats, blank: str | None) -> Floats:
    """Apply `--blank zero`. Otherwise a blank stays NaN, and becomes a gap."""
    blanks = np.isnan(values)
    if blank != "zero":
        return values
    if blanks.any():
        sheet.note(
            "blank-as-zero",
            f"Read {count(int(blanks.sum()), 'missing value')} as 0 (--blank zero).",
        )
    return np.where(blanks, 0.0, values)


def scaled(sheet: Sheet, role: str, per: float | None) -> Floats:
    """Read a column that is not negative, and divide it by `--per`."""
    values = sheet.numbers(role, per)
    sheet.refuse(values < 0, role, "is negative. Correct it, or list it in --missing.")
    if per is None:
        return values
    scale = options.positive(sheet.flag("per"), per)
    sheet.note("scaled", f"Values of {role} were divided by {number(scale)}.")
    return values / float(per)


def note_absent(moves: Moves, absent: Iterable[Any]) -> None:
    """Note the moves, as (origin, destination), that lack a row at some age."""
    names = [moves.name(origin, destination) for origin, destination in absent]
    if names:
        moves.sheet.note(
            "absent-moves",
            f"These moves have no row at some ages, and count as 0: {listing(names)}.",
        )


def warn_of_idle_states(moves: Moves, rows: Ints, grid: Grid) -> None:
    """Warn where a state has no rows at all though people may be in it, so that none of them die.

    `rows` are those of the groups that share `grid`.
    """
    size = len(moves.states.living)
    groups, group = np.unique(moves.groups.codes[rows], return_inverse=True)
    age = np.searchsorted(grid.ages, moves.ages.start[rows])
    left, entered = np.zeros((2, len(groups), len(grid.ages), len(moves.states.names)), dtype=bool)
    left[group, age, moves.origin[rows]] = True
    entered[group, np.minimum(age + 1, len(grid.ages) - 1), moves.destination[rows]] = True
    held = np.logical_or.accumulate(left | entered, axis=1) | ~left.any(axis=1, keepdims=True)
    mortal = np.isin(np.arange(left.shape[-1]), moves.origin[moves.destination >= size])
    # In a last interval that is not ordinary, the closing rule decides.
    idle = (held & ~left & mortal)[:, : len(grid.ages) - (grid.close != "stop")]
    for place, _, state in np.argwhere(idle)[:1]:
        more = ", as in other states or groups" if idle.any(axis=1).sum() > 1 else ""
        moves.sheet.warn(
            "idle-state",
            f"{moves.states.living[state]} has no rows at age "
            f"{listing(grid.ages[np.flatnonzero(idle[place, :, state])])}"
            f"{moves.groups.phrase(int(groups[place]))}, so nobody in it moves or dies there"
            f"{more}. If that is not meant, add its rows.",
        )
