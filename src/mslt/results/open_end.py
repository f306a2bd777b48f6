"""Warnings for an open last interval that begins too young, so that mortality stops rising."""

import numpy as np

from mslt.arrays import Floats
from mslt.errors import warn
from mslt.phrases import number
from mslt.results.data import Grid

# No population dies at a mean age above this, but for the few who are already near it.
OLDEST_MEAN_AGE = 110
LONGEST_AT_TOP = 15
# From this age on, too few are alive for the closing to matter much.
SAFE_LAST_AGE = 95
UNUSED_YEARS = 5


def too_long(grid: Grid, ages: Floats | float, years: Floats | float) -> tuple[str, ...]:
    """Warn if the expectancies `years`, at `ages`, are beyond belief."""
    enough = np.maximum(OLDEST_MEAN_AGE - ages, LONGEST_AT_TOP)
    if grid.close != "open" or not np.any(years > enough):
        return ()
    return (
        warn(
            f"Some expectancies run past age {OLDEST_MEAN_AGE}, because the last interval, "
            f"{number(grid.ages[-1])}+, holds for ever. If that is not meant, add older ages, "
            "or end the count with --until or --close stop."
        ),
    )


def cut_short(grid: Grid, close: str | None, oldest_seen: float) -> tuple[str, ...]:
    """Warn if `--ages` stops a model's ageing well inside its data, and `close` was not chosen."""
    last = float(grid.ages[-1])
    if close is not None or grid.close != "open":
        return ()
    if last >= min(SAFE_LAST_AGE, oldest_seen - UNUSED_YEARS):
        return ()
    return (
        warn(
            f"The data go on to age {oldest_seen:.4g}, but in the table nobody grows older than "
            f"{number(last)}, which usually overstates life. Extend --ages and choose the ages to "
            "report with --at, or end the table with --close stop. To keep it, add --close open."
        ),
    )
