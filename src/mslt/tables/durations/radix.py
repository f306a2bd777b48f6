"""Who starts in which state, and how long they have been there."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats
from mslt.errors import MsltError
from mslt.phrases import fold, listing, number, position
from mslt.tables.durations.cells import Frame, duration_steps, in_intervals
from mslt.tables.durations.rows import ANY, DurationRows
from mslt.tables.rate_rows import is_counted
from mslt.tables.states import NO_RADIX, read_radix


def starting_mix(
    radix: options.Assignments, rows: DurationRows, timed: Bools, frame: Frame
) -> Floats | None:
    """Return shares (G, 1, D, S): as given, or else the exposure at the first age."""
    living, notes = rows.moves.states.living, rows.moves.sheet.notes
    shares = np.zeros((len(frame.groups), 1, frame.durations, len(living)))
    if radix is not None:
        return shares + _given(radix, living, timed, frame, notes)
    if rows.exposure is not None:
        moves, duration = rows.moves, duration_steps(rows, frame.width)[0]
        chosen = np.isin(moves.groups.codes, frame.groups) & (moves.origin != ANY)
        chosen &= moves.ages.start == frame.grid.ages[0]
        chosen &= rows.timed[moves.origin] != np.isnan(duration)
        group = np.searchsorted(frame.groups, moves.groups.codes[chosen])
        cell = (group, 0, np.nan_to_num(duration[chosen]).astype(np.int64), moves.origin[chosen])
        np.fmax.at(shares, cell, rows.exposure[chosen])
        totals = shares.sum(axis=(2, 3), keepdims=True)
        known = is_counted(
            chosen, rows.values, rows.exposure, moves.groups.codes, moves.origin, duration
        )
        if known and (totals > 0).all():
            notes += _describe(rows, chosen, frame)
            return shares / totals
    if len(living) > 1:
        notes.append(NO_RADIX)
        return None
    notes.append("Everyone starts at duration 0.")
    return np.zeros(shares.shape) + np.eye(frame.durations, 1)


def _describe(rows: DurationRows, first: Bools, frame: Frame) -> list[str]:
    notes = ["Starting mix: the exposure at the first age, by state and duration."]
    moves, spans = rows.moves, (rows.durations.end - rows.durations.start)[first]
    if (spans[np.isfinite(spans)] > 1.5 * frame.width).any():
        notes.append("Those in a band of durations start at its shortest.")
    if len(absent := np.delete(moves.states.living, moves.origin[moves.origin != ANY])):
        notes.append(
            f"Nobody starts in {listing(absent)}, for want of exposure in {moves.sheet.name}. "
            "To change that, give --radix."
        )
    return notes


def _given(
    radix: options.Assignments, living: Sequence[str], timed: Bools, frame: Frame, notes: list[str]
) -> Floats:
    """Read "single=0.7,married:5=0.3" or {("married", 5): 1} as shares (D, S)."""
    if isinstance(radix, str) and "=" not in radix:
        radix = {radix: 1.0}
    amounts: dict[str, float] = {}
    cells: dict[str, tuple[int, int]] = {}
    for key, amount in options.assignments("--radix", radix).items():
        name, years = _split(key, living)
        state = position("--radix", name, living)
        duration, off = in_intervals(np.array(options.finite("--radix", years)), frame.width)
        if off or duration < 0 or (duration > 0 and not timed[state]):
            reason = f"durations are multiples of {number(frame.width)}"
            raise MsltError(
                f"--radix cannot start {living[state]} at duration {number(years)}: "
                f"{reason if timed[state] else 'its moves depend on age alone'}. Correct it."
            )
        label = living[state] + (f":{number(float(years))}" if timed[state] else "")
        cells[label] = min(int(duration), frame.durations - 1), state
        amounts[label] = amounts.get(label, 0.0) + options.finite("--radix", amount)
    shares, found = (
        np.zeros((frame.durations, len(living))),
        read_radix(amounts, list(cells), notes),
    )
    assert found is not None
    np.add.at(shares, tuple(np.array(list(cells.values())).T), found)
    return shares


def _split(key: Any, living: Sequence[str]) -> tuple[Any, Any]:
    if isinstance(key, tuple) and len(key) == 2:
        return key
    # A state's own name may hold a colon.
    if fold(key) in map(fold, living) or ":" not in str(key):
        return key, 0
    name, _, years = str(key).rpartition(":")
    return name, years
