"""Ages in months or weeks that were rounded when they were written as years."""

import numpy as np

from mslt.grouping import collapse
from mslt.io.ages import Ages
from mslt.io.numbers import rounding_unit
from mslt.io.sheet import Sheet
from mslt.phrases import number

# Parts of a year, the coarsest first.
PARTS = (3, 4, 6, 8, 12, 24, 52)
# Fewer equal steps than this could lie near such parts by chance.
LEAST_STEPS = 3


def unrounded(sheet: Sheet, role: str = "age") -> Ages:
    """Read the ages or durations of a grid, with 60.08, 60.17, 60.25 as exact twelfths."""
    ages = sheet.ages(role)
    written = ages.start[collapse([ages.start])[1]]
    written = written[np.isfinite(written)]
    unit = rounding_unit(written)
    for parts in PARTS if 1e-9 < unit < 1 else ():
        counts = np.round(written * parts)
        miss = np.abs(counts / parts - written)
        is_run = (np.diff(counts) == 1).sum() >= LEAST_STEPS and (np.diff(counts) > 0).all()
        if is_run and unit < 0.5 / parts and miss.max() <= unit / 2 + 1e-12:
            if miss.max() < 1e-12:
                break
            first = written[miss.argmax()]
            sheet.note(
                "rounded-ages",
                f"Values of {role} such as {number(first)} were read as exact multiples of "
                f"1/{parts} of a year.",
            )
            return Ages(np.round(ages.start * parts) / parts, np.round(ages.end * parts) / parts)
    return ages
