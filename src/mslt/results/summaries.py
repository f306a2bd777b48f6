"""From draws to standard errors and intervals."""

from statistics import NormalDist
from typing import Literal

import numpy as np

from mslt.arrays import Floats

# Values closer than this, relative to their size, differ by rounding error alone.
ROUNDING = 1e-14
# How draws become intervals:
#   percentile  the estimate, with the spread and percentiles of its draws
#   posterior   the mean, spread and percentiles of the draws
#   delta       the estimate with a normal interval. Draws 2k and 2k + 1 move the k-th independent
#               source of error by plus and minus DELTA_STEP standard errors.
Interval = Literal["percentile", "posterior", "delta"]
DELTA_STEP = 1e-4


def summarise(
    estimate: Floats, draws: Floats | None, interval: Interval, level: float
) -> dict[str, Floats]:
    """Return "value" and, given draws (D, *estimate.shape), "se", "lower" and "upper".

    Draws in which a value is undefined (NaN) are left out of its summary.
    """
    if draws is None:
        return {"value": estimate}
    if interval == "delta":
        se = np.sqrt((slopes(draws) ** 2).sum(axis=0))
        return {"value": estimate, "se": se, **normal_limits(estimate, se, level)}

    defined = (~np.isnan(draws)).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.nansum(draws, axis=0) / defined
        se = np.sqrt(np.nansum((draws - mean) ** 2, axis=0) / np.maximum(defined - 1, 0))
    ordered = np.sort(draws, axis=0)

    def quantile(share: float) -> Floats:
        # np.nanquantile does the same, one column at a time and a hundred times slower.
        place = share * np.maximum(defined - 1, 0)
        below, above = (
            np.take_along_axis(ordered, index.astype(np.int64)[None], axis=0)[0]
            for index in (np.floor(place), np.ceil(place))
        )
        return below + (place % 1) * (above - below)

    return {
        "value": mean if interval == "posterior" else estimate,
        "se": se,
        "lower": quantile((1 - level) / 2),
        "upper": quantile((1 + level) / 2),
    }


def normal_limits(estimate: Floats, se: Floats, level: float) -> dict[str, Floats]:
    margin = NormalDist().inv_cdf((1 + level) / 2) * se
    return {"lower": estimate - margin, "upper": estimate + margin}


def difference(first: Floats, second: Floats) -> Floats:
    """Subtract, giving exactly 0 where the two differ by rounding error alone."""
    gap = first - second
    return np.where(np.abs(gap) < ROUNDING * np.abs(first), 0.0, gap)


def slopes(draws: Floats) -> Floats:
    """Turn "delta" draws (D, ...) into the change (D / 2, ...) that each standard error makes."""
    return difference(draws[0::2], draws[1::2]) / (2 * DELTA_STEP)


def probability_positive(estimate: Floats, draws: Floats, interval: Interval) -> Floats:
    """Return the share of draws above zero, counting ties as half."""
    if interval == "delta":
        se = summarise(estimate, draws, interval, 0.5)["se"]
        scores = estimate / np.maximum(se, 1e-100)
        return np.vectorize(NormalDist().cdf, otypes=[float])(scores)
    defined = np.maximum((~np.isnan(draws)).sum(axis=0), 1)
    return ((draws > 0).sum(axis=0) + (draws == 0).sum(axis=0) / 2) / defined
