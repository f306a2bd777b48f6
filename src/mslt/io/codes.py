"""Numbers that are likely to be a survey's codes for no answer, such as 99 years of school."""

import numpy as np

from mslt.arrays import Floats, Ints

# 7, 8 and 9, then 97, 98 and 99, and so on, with either sign.
_CODES = [sign * (10**k - less) for sign in (1, -1) for k in range(1, 11) for less in (1, 2, 3)]


def suspect_codes(values: Floats | Ints) -> list[int]:
    """Return the values like 9, 98 or -999 that stand apart from all the others."""
    ends = [np.fmin.reduce(values), np.fmax.reduce(values)] if len(values) else []
    if not np.isin(ends, _CODES).any():
        return []
    distinct = np.unique(values[~np.isnan(values)])
    ordinary = np.flatnonzero(~np.isin(distinct, _CODES))
    if len(ordinary) < 2:
        return []
    low, high = distinct[ordinary[[0, -1]]]
    below, above = distinct[: ordinary[0]], distinct[ordinary[-1] + 1 :]
    # -1 is often a code too, so it is no sign that the quantity can be negative.
    is_far_below = (below < low - (high - low)) | ((below < 0) & (low >= -1))
    return [int(code) for code in (*below[is_far_below], *above[above > high + (high - low)])]
