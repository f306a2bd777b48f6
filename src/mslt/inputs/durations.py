"""Time in the current state: its cap, stays of unknown length, and cells with nobody at risk."""

import numpy as np

from mslt import limits, options
from mslt.arrays import Bools, Ints
from mslt.errors import MsltError
from mslt.phrases import number

# Entries that point at no row: the move does not happen, or the data say nothing.
ZERO, NO_DATA = -1, -2
AGE_AXIS, DURATION_AXIS = 1, 2


def first_spell_rule(given: options.FirstSpell) -> str:
    return {"new": "zero", "unknown": "drop"}.get(given, given)


def read_cap(max_duration: float, step: float) -> int:
    """Return `--max-duration` in steps."""
    steps = options.positive("--max-duration", max_duration) / step
    if abs(steps - round(steps)) > 0.01 or round(steps) < 1:
        raise MsltError(
            f"--max-duration must be a whole number of steps of {number(step)} years. Give a "
            "multiple of that."
        )
    limits.check("ages", round(steps))
    return round(steps)


def borrow(index: Ints, missing: Bools, rule: options.Sparse) -> Ints:
    """Point each `missing` entry (G, A, D, ...) at the nearest known one, the earlier of two."""
    if rule == "zero":
        return np.where(missing, ZERO, index)
    axes = (DURATION_AXIS, AGE_AXIS)
    for axis in axes[::-1] if rule == "nearest-age" else axes:
        length = index.shape[axis]
        own = np.expand_dims(np.arange(length), [a for a in range(index.ndim) if a != axis])
        before = np.maximum.accumulate(np.where(missing, -3 * length, own), axis=axis)
        later = np.flip(np.where(missing, 3 * length, own), axis)
        after = np.flip(np.minimum.accumulate(later, axis=axis), axis)
        nearest = np.where(own - before <= after - own, before, after)
        missing = (nearest < 0) | (nearest >= length)
        index = np.take_along_axis(index, np.where(missing, own, nearest), axis=axis)
    return index
