"""`--ages FIRST:LAST`: the intervals of a table whose data do not come in intervals."""

from collections.abc import Sequence

import numpy as np

from mslt import limits, options
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.phrases import number

AgeRange = str | Sequence[float] | None


def table_ages(ages: AgeRange, step: float, default: tuple[float, float]) -> Floats:
    """Return interval starts from `--ages FIRST:LAST`, or from the default range."""
    ends = ages.split(":") if isinstance(ages, str) else default if ages is None else list(ages)
    if len(ends) != 2:
        raise MsltError(f"--ages {ages!r} is not understood. Write FIRST:LAST, as in 50:99.")
    first, last = (options.finite("--ages", end) for end in ends)
    steps = (last - first) / step
    if steps < 0 or (ages is not None and abs(steps - round(steps)) > 1e-3):
        raise MsltError(
            f"--ages {number(first)}:{number(last)} must run upwards in whole steps of "
            f"{number(step)}. Give the starts of the first and last intervals."
        )
    size = int(steps + 1e-3) + 1
    limits.check("ages", size)
    return np.round(first + step * np.arange(size), 9)
