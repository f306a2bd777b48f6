"""Cutting spans of time into pieces. Each function first returns the span of every piece."""

import numpy as np

from mslt import limits
from mslt.arrays import AGE_TOLERANCE, Floats, Ints


def numbered(counts: Ints) -> tuple[Ints, Ints]:
    """Return the whole that each part belongs to, and its place there, given each one's parts."""
    limits.check("table cells", 5 * int(counts.sum()))
    own = np.repeat(np.arange(len(counts)), counts)
    return own, np.arange(len(own)) - (np.cumsum(counts) - counts)[own]


def cut(low: Floats, high: Floats, cuts: Floats, zero: Floats) -> tuple[Ints, Floats, Floats]:
    """Cut spans (N,) at the ages `zero + cuts`, where `zero` is (N,) and the `cuts` rise."""
    first = np.searchsorted(cuts, low - zero + AGE_TOLERANCE, "right")
    inside = np.maximum(np.searchsorted(cuts, high - zero - AGE_TOLERANCE) - first, 0)
    own, place = numbered(inside + 1)
    at = np.append(cuts, 0.0)[first[own] + place] + zero[own]
    ends = np.where(place == inside[own], high[own], at)
    return own, np.where(place == 0, low[own], np.roll(ends, 1)), ends


def divided(
    low: Floats, high: Floats, longest: float, times: int = 1
) -> tuple[Ints, Floats, Floats]:
    """Cut spans (N,) into equal pieces: `times` as many as leave none above the `longest`."""
    counts = times * np.maximum(np.ceil((high - low) / longest), 1).astype(np.int64)
    own, place = numbered(counts)
    width = ((high - low) / counts)[own]
    starts = low[own] + place * width
    return own, starts, starts + width
