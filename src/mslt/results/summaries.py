"""From draws to standard errors and intervals."""

from statistics import NormalDist

import numpy as np

from mslt.arrays import Floats
from mslt.results.data import DELTA_STEP, Interval

# Values closer than this, relative to their size, differ by rounding error alone.
ROUNDING = 1e-14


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
        margin = NormalDist().inv_cdf((1 + level) / 2) * se
        return {"value": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin}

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
