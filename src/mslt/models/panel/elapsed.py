"""The term `duration`: time in the current state, in whole steps and up to a cap."""

import numpy as np

from mslt import limits, options
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.models.panel.pairs import Pairs
from mslt.models.panel.steps import DURATION, age_classes
from mslt.phrases import choose, number

DEFAULT_CAP = 5
FIRST_SPELLS = {
    "drop": "is left out until it has been seen for that long",
    "zero": "starts at 0 if it is a person's first, and after a gap is left out until the cap",
    "longest": "is at the cap if it is a person's first, and after a gap is left out until then",
}


def read_cap(max_duration: float | None, step: float) -> int:
    """Return the longest duration, in steps."""
    if max_duration is None:
        return DEFAULT_CAP
    steps = options.positive("--max-duration", max_duration) / step
    if abs(steps - round(steps)) > 0.01 or round(steps) < 1:
        raise MsltError(f"--max-duration must be a whole number of steps of {number(step)} years.")
    limits.check("ages", round(steps))
    return round(steps)


def read_durations(pairs: Pairs, cap: int, first_spell: str | None) -> Floats:
    """Return the completed years in the origin at the start of each step; NaN if unknown."""
    sheet, step = pairs.sheet, pairs.step.years
    capped = f"in whole steps and capped at {number(cap * step)} years (--max-duration)"
    if sheet.has(DURATION):
        if first_spell is not None:
            raise MsltError("--first-spell does not apply: the file has a duration column.")
        years = sheet.numbers(DURATION)
        sheet.refuse(years < 0, DURATION, "is negative. Give years in the current state.")
        sheet.note(f"Time in the current state is the column {DURATION}, {capped}.")
        years = years[pairs.rows]
        steps = age_classes(np.nan_to_num(years).clip(max=cap * step), 0.0, step)
        return np.where(np.isnan(years), np.nan, steps * step)
    if pairs.people is None:
        raise MsltError("The term duration needs --id, or a column of years in the current state.")
    rule = choose("--first-spell", first_spell or "drop", list(FIRST_SPELLS))
    sheet.note(
        f"Time in the current state is 0 at the first visit after a move, {capped}. A spell whose "
        f"start was not seen {FIRST_SPELLS[rule]} (--first-spell {rule})."
    )
    same = np.append(False, np.diff(pairs.people.codes[pairs.rows]) == 0)
    follows = pairs.step.matches(np.diff(pairs.age)) & (pairs.destination[:-1] == pairs.origin[1:])
    linked = same & np.append(False, follows)
    entered = linked & np.append(False, np.diff(pairs.origin) != 0)
    places = np.arange(len(linked))
    start = np.maximum.accumulate(np.where(entered | ~linked, places, 0))
    steps = np.minimum(places - start, cap)
    is_first = ~same[start] & (rule != "drop")
    if rule == "longest":
        steps[is_first] = cap
    return np.where(entered[start] | is_first | (steps == cap), steps * step, np.nan)
