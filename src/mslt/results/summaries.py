"""From draws to standard errors and intervals, and the sources of error that groups share."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import numpy as np

from mslt.arrays import Floats, Ints

# Values closer than this, relative to their size, differ by rounding error alone.
ROUNDING = 1e-14
# How draws become intervals:
#   percentile  the estimate, with the spread and percentiles of its draws
#   posterior   the mean, spread and percentiles of the draws
#   delta       the estimate with a normal interval. Draws 2k and 2k + 1 move the k-th independent
#               source of error by plus and minus DELTA_STEP standard errors.
Interval = Literal["percentile", "posterior", "delta"]
DELTA_STEP = 1e-4
# An eigenvalue this far below the largest is rounding error.
NEGLIGIBLE = 1e-12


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


@dataclass(frozen=True)
class ErrorLinks:
    """How the sources of error of different groups are correlated.

    Within a group they are independent. Two groups may have a source in common (one mortality
    table), or correlated ones (the same clusters of a survey).

    Attributes
    ----------
    sources : (groups, draws / 2)
        A number for each of a group's sources. Equal numbers are one and the same source.
    first, second, correlations : (N,)
        The pairs of sources that are correlated, each listed once, sorted by `first`.
    """

    sources: Ints
    first: Ints
    second: Ints
    correlations: Floats

    def among(self, groups: Sequence[int]) -> Floats:
        """Return the correlation matrix of these groups' sources, laid end to end."""
        distinct, place = np.unique(self.sources[list(groups)].ravel(), return_inverse=True)
        ranges = np.searchsorted(self.first, [distinct, distinct + 1])
        pairs = np.concatenate([np.arange(low, high) for low, high in ranges.T])
        pairs = pairs[np.isin(self.second[pairs], distinct)]
        rows, columns = np.searchsorted(distinct, [self.first[pairs], self.second[pairs]])
        matrix = np.eye(len(distinct))
        matrix[rows, columns] = matrix[columns, rows] = self.correlations[pairs]
        return matrix[np.ix_(place, place)]


def independent_parts(covariance: Floats) -> Floats:
    """Return `F` (..., P, P) with `F.T @ F = covariance`: orthogonal rows, the largest first."""
    variances, directions = np.linalg.eigh(covariance)
    variances = np.where(variances > NEGLIGIBLE * variances[..., -1:], variances, 0.0)
    return (directions * np.sqrt(variances)[..., None, :]).swapaxes(-1, -2)[..., ::-1, :]
