"""Rows of `age, duration, from, to`: their states, durations and values."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.grouping import collapse, largest_alike
from mslt.inputs.grid import read_ages
from mslt.inputs.groups import read_groups
from mslt.inputs.moves import Moves, checked_moves, fill_blanks
from mslt.inputs.rates import (
    RateRows,
    end_at_last_exposure,
    pool_rows,
    rates_of,
    read_probabilities,
    read_values,
)
from mslt.inputs.records import occurring
from mslt.inputs.small_areas.request import SmallAreas
from mslt.inputs.states import DEAD, States, classify
from mslt.io.ages import Ages
from mslt.io.sheet import Sheet
from mslt.io.twelfths import unrounded
from mslt.notes import Note
from mslt.phrases import count, fold, listing, position

Keep = str | Iterable[str | tuple[str, str]] | None

# The origin of a row with a blank `from`, which holds for every living state.
EVERY_STATE = -1


@dataclass(frozen=True)
class DurationRows:
    """One value for each row of `moves`. A blank duration is NaN.

    A probability of staying has the destination S + K, so that the diagonal means a restart.
    """

    moves: Moves
    durations: Ages
    values: Floats
    events: Floats | None
    exposure: Floats | None

    def take(self, rows: Bools) -> "DurationRows":
        if rows.all():
            return self
        events, exposure = (None if v is None else v[rows] for v in (self.events, self.exposure))
        durations = Ages(self.durations.start[rows], self.durations.end[rows])
        return DurationRows(self.moves.take(rows), durations, self.values[rows], events, exposure)

    @cached_property
    def timed(self) -> Bools:
        """Mark the living states (S,) that have a duration in some row."""
        origins = self.moves.origin[~np.isnan(self.durations.start)]
        return occurring(origins, len(self.moves.states.living))


def value_role(sheet: Sheet) -> str:
    """Say what a file holds: "events" (with exposure), "rate" or "probability"."""
    found = [role for role in ("rate", "probability") if sheet.has(role)]
    if sheet.has("events", "exposure"):
        found.insert(0, "events")
    named = [role for role in found if sheet.is_given(role)]
    if not found:
        advice = (
            "Give rate, or events and exposure, or probability; name others with --column "
            "rate=NAME."
        )
        sheet.require("age", "rate", advice=advice)
    if found == ["rate", "probability"] and len(named) != 1:
        raise MsltError(
            f"{sheet.name} has both rates and probabilities. Remove one, or choose with --column "
            f"rate={sheet.column('rate')}."
        )
    role = (named or found)[0]
    if len(found) > 1:
        sheet.note(
            "rate-source", f"{sheet.name}: of the columns {listing(found)}, {role} was used."
        )
    return role


def read_duration_states(
    sheet: Sheet, mortality: Sheet | None, restart: list[str], absorbing: options.Names
) -> States:
    """Find the states of both files. `restart` names destinations that are no state."""
    origins, destinations = sheet.labels("from"), sheet.labels("to")
    sheet.refuse(destinations.codes < 0, "to", "is no state. Fill it in, or remove the row.")
    for name in restart:
        position("--restart", name, destinations.names)
        if fold(name) in map(fold, origins.names):
            raise MsltError(
                f"--restart {name!r} is a state that people leave. Name a `to` value that only "
                "stands for re-entering the origin."
            )
    names = [*origins.names, *destinations.names]
    pairs = collapse([origins.codes, destinations.codes])[1]
    left = {
        fold(origins.names[origin])
        for origin, to in zip(origins.codes[pairs], destinations.codes[pairs], strict=True)
        if origin >= 0 and fold(origins.names[origin]) != fold(destinations.names[to])
    }
    if mortality is not None:
        names += mortality.labels("to").names if mortality.has("to") else [DEAD]
        if role := state_role(mortality):
            left |= set(map(fold, mortality.labels(role).names))
    spelling: dict[str, str] = {}
    for name in names:
        if fold(name) not in map(fold, restart) and spelling.setdefault(fold(name), name) != name:
            sheet.note("spelling", f"{name!r} was read as the state {spelling[fold(name)]!r}.")
    leaving = {name for key, name in spelling.items() if key in left}
    return classify(list(spelling.values()), leaving, absorbing, sheet.notes)


def state_role(sheet: Sheet) -> str | None:
    """Return the role of the column that says whose row it is, if there is one."""
    return next((role for role in ("from", "state") if sheet.has(role)), None)


def state_codes(
    sheet: Sheet, role: str | None, states: States, restart: Iterable[str] = ()
) -> Ints:
    """Return each row's state: `EVERY_STATE` for a blank, and S + K for a name in `restart`."""
    if role is None:
        return np.full(len(sheet), EVERY_STATE)
    labels, known = sheet.labels(role), (*states.names, *restart)
    places = [position(sheet.name, name, known) for name in labels.names]
    return np.minimum([*places, EVERY_STATE], len(states.names))[labels.codes]


def read_duration_rows(
    sheet: Sheet,
    role: str,
    states: States,
    by: options.Names,
    *,
    restart: Iterable[str] = (),
    absorbing: options.Names = None,
    per: float | None = None,
    trim_ages: bool = False,
    asked: SmallAreas | None = None,
) -> DurationRows:
    """Read one file whose values are in the column `role`."""
    extra = len(states.names)
    origin = state_codes(sheet, state_role(sheet), states)
    if sheet.has("to"):
        destination = state_codes(sheet, "to", states, restart)
        sheet.refuse(destination < 0, "to", "is no state. Fill it in, or remove the row.")
    else:
        destination = np.full(len(sheet), position("--mortality", DEAD, states.names))
    if state_role(sheet):
        everyone = (origin == EVERY_STATE) & ~np.isin(destination, range(len(states.living), extra))
        problem = "is no state. Fill it in: only deaths can be given for all states at once."
        sheet.refuse(everyone, str(state_role(sheet)), problem)
    keys = ["duration"] if sheet.has("duration") else []
    destination = np.where(destination == extra, -2 - origin, destination)
    moves = Moves(sheet, states, read_groups(sheet, by), read_ages(sheet), origin, destination)
    moves = checked_moves(moves, absorbing, role, keys)
    restarts = moves.destination < 0
    if restarts.any() and role != "probability" and (moves.origin == moves.destination).any():
        raise MsltError(
            f"{sheet.name} has rows from a state to itself as well as those named by --restart. "
            "Both restart the duration: add them up, or remove one kind."
        )
    stays = (moves.origin == moves.destination) & (role == "probability")
    moves = replace(
        moves, destination=np.select([restarts, stays], [moves.origin, extra], moves.destination)
    )

    if role == "probability":
        found = RateRows(moves, read_probabilities(moves.sheet, per), None, None)
    else:
        found = read_values(moves, role == "events", per, asked.failures if asked else None)
    # Groups keep their empty cells until they have been pooled or smoothed.
    is_early = asked is not None and bool(asked.flag)
    if trim_ages and not is_early:
        found = end_at_last_exposure(found)
    moves = found.moves
    rows = DurationRows(moves, _read_durations(moves), found.rates, found.events, found.exposure)
    idle = (moves.origin == moves.destination) & ~rows.timed[moves.origin]
    if idle.any():
        sheet.note(
            "rows-left-out",
            f"Left out {count(int(idle.sum()), 'row')} from an age-only state to itself.",
        )
    return without_empty_durations(rows.take(~idle), in_all_groups=is_early)


def with_blanks(rows: DurationRows, blank: str | None) -> DurationRows:
    """Apply `--blank` to the moves. A blank probability of staying is simply not given."""
    moves = rows.moves
    values, is_move = rows.values.copy(), moves.destination < len(moves.states.names)
    values[is_move] = fill_blanks(moves.sheet, values[is_move], blank)
    return replace(rows, values=values)


def read_keep(keep: Keep, states: States, timed: Bools, notes: list[Note]) -> Bools:
    """Read "part:full,full:part" as a mask (S, S)."""
    mask = np.zeros((len(timed), len(timed)), dtype=bool)
    for move in options.names(keep) if keep is None or isinstance(keep, str) else keep:
        origin, destination = states.move("--keep", move)
        for state in (origin, destination):
            if state >= len(timed) or not timed[state]:
                raise MsltError(
                    f"--keep: {states.names[state]} has no duration to keep. Name moves between "
                    "states that have a duration in the file."
                )
        mask[origin, destination] = True
    kept = [f"{states.names[i]} to {states.names[j]}" for i, j in np.argwhere(mask)]
    notes.append(
        Note(
            "keep-duration",
            f"These moves keep the duration, and any other restarts it: {listing(kept, 20)}."
            if kept
            else "Every move restarts the duration (see --keep).",
        )
    )
    return mask


def pool(
    rows: DurationRows, open_age: float | None, open_duration: float | None, blank: str | None
) -> DurationRows:
    """Start the last age and duration where asked: add up later counts, or drop later values."""
    if open_age is None and open_duration is None:
        return rows
    axes = {"age": (rows.moves.ages, open_age), "duration": (rows.durations, open_duration)}
    found = pool_rows(rows.moves, axes, rows.events, rows.exposure, blank)
    events, exposure = found.events, found.exposure
    values = rows.values if events is None or exposure is None else rates_of(events, exposure)
    moves = replace(rows.moves, ages=found.axes["age"])
    return DurationRows(moves, found.axes["duration"], values, events, exposure).take(found.kept)


def _read_durations(moves: Moves) -> Ages:
    sheet = moves.sheet
    if not sheet.has("duration"):
        return Ages(*np.full((2, len(sheet)), np.nan))
    durations = unrounded(sheet, "duration")
    sheet.refuse(durations.start < 0, "duration", "is negative. Correct it.")
    problem = "needs a state in `from`. Give a row for each state, or leave the duration blank."
    sheet.refuse((moves.origin == EVERY_STATE) & ~np.isnan(durations.start), "duration", problem)
    return Ages(np.round(durations.start, 9), durations.end)


def without_empty_durations(rows: DurationRows, in_all_groups: bool = False) -> DurationRows:
    """End each state at its longest duration with any exposure, since 0/0 is not a rate of 0."""
    if rows.exposure is None:
        return rows
    start = rows.durations.start
    keys = [rows.moves.groups.codes * (not in_all_groups), rows.moves.origin]
    empty = start > largest_alike(np.where(rows.exposure != 0, start, np.nan), keys)
    if empty.any():
        rows.moves.sheet.note(
            "rows-left-out",
            f"Left out {count(int(empty.sum()), 'row')} at durations longer than anyone reached.",
        )
    return rows.take(~empty)
