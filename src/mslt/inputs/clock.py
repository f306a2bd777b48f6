"""How the columns of individual records give exact ages, and calendar time."""

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.io.dates import in_days, in_years


def age_between(born: Floats, when: Floats) -> Floats:
    """Return completed years plus the share gone of the year to the next birthday."""
    ages = when - born
    known = np.flatnonzero(~np.isnan(ages))
    birth, day = in_days(born[known]), in_days(when[known])
    if (
        max(np.abs(in_years(d) - y[known]).max(initial=0) for d, y in ((birth, born), (day, when)))
        > 1e-9
    ):
        # Decimal years name no days, and their difference is the age.
        return ages
    month = birth.astype("datetime64[M]")

    def birthday(years: Ints) -> "np.ndarray":
        # 29 February runs over into 1 March where there is none.
        return (month + 12 * years).astype("datetime64[D]") + (
            birth - month.astype("datetime64[D]")
        )

    years = np.round(ages[known]).astype(np.int64)
    years -= birthday(years) > day
    last = birthday(years)
    ages[known] = years + (day - last) / (birthday(years + 1) - last)
    return ages
