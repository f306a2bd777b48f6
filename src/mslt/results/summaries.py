"""From draws to standard errors and intervals, and the sources of error that groups share."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.stats.delta import DELTA_STEP

# Values closer than this, relative to their size, differ by rounding error alone.
ROUNDING = 1e-14
# How draws become intervals:
#   percentile  the estimate, with the spread and percentiles of its draws
#   posterior   the mean, spread and percentiles of the draws
#   delta       the estimate with a normal interval. Draws 2k and 2k + 1 move the k-th independent
#               source of error by plus and minus DELTA_STEP standard errors.
#   analytic    `--interval delta`: the same, but all groups have the same sources of error, and
#               limits keep to a `Range`. With `Sampling.loadings`, the table's own draws are those
#               of `results/nudging`, and these are made from its derivatives.
Interval = Literal["percentile", "posterior", "delta", "analytic"]
LINEAR: tuple[Interval, ...] = ("delta", "analytic")
# With this many degrees of freedom, Student's law is the normal.
ENDLESS = 1e9
# With fewer, percentiles cover too seldom: they repeat the estimate's bias, and a bootstrap of so
# few clusters has short tails.
ENOUGH_FOR_PERCENTILES = 15
LARGEST_EXPONENT = 100.0


def summarise(
    estimate: Floats,
    draws: Floats | None,
    interval: Interval,
    level: float,
    freedom: Floats | float = np.inf,
) -> dict[str, Floats]:
    """Return "value" and, given draws (D, *estimate.shape), "se", "lower" and "upper".

    Draws in which a value is undefined (NaN) are left out of its summary. With a finite number of
    degrees of `freedom`, limits are stretched from the normal law's to Student's; with very few,
    they are Student's own.
    """
    if draws is None:
        return {"value": estimate}
    if interval in LINEAR:
        se = np.sqrt((slopes(draws) ** 2).sum(axis=0))
        return {"value": estimate, "se": se, **normal_limits(estimate, se, level, freedom)}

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

    lower, upper = quantile((1 - level) / 2), quantile((1 + level) / 2)
    if np.isfinite(freedom).any():
        median, stretch = quantile(0.5), _widening(level, freedom)
        lower, upper = (median + stretch * (limit - median) for limit in (lower, upper))
    value = np.where(defined > 0, mean, estimate) if interval == "posterior" else estimate
    ends = {"lower": lower, "upper": upper}
    if (is_few := np.less(freedom, ENOUGH_FOR_PERCENTILES)).any():
        students = normal_limits(value, se, level, freedom)
        ends = {name: np.where(is_few, students[name], ends[name]) for name in ends}
    return {"value": value, "se": se, **ends}


def normal_limits(
    estimate: Floats, se: Floats, level: float, freedom: Floats | float = np.inf
) -> dict[str, Floats]:
    margin = NormalDist().inv_cdf((1 + level) / 2) * se * _widening(level, freedom)
    return {"lower": estimate - margin, "upper": estimate + margin}


class Range(NamedTuple):
    """The least and the most that some values can be. A finite most needs a finite least."""

    least: Floats | float = -np.inf
    most: Floats | float = np.inf

    def take(self, places: Ints) -> "Range":
        return Range(*(np.asarray(end)[places] if np.ndim(end) else end for end in self))

    def limits(self, summary: dict[str, Floats], on_own_scale: bool = False) -> dict[str, Floats]:
        """Turn normal limits into those of the value's logarithm, or of its logit if bounded.

        A value at an end of the range, or `on_own_scale`, has its limits cut off there instead.
        """
        value, margin = summary["value"], summary["upper"] - summary["value"]
        above, below = value - self.least, self.most - value
        is_inside = (above > 0) & (below > 0) & np.isfinite(above) & (not on_own_scale)
        found = {}
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = np.clip(margin / above + margin / below, 0.0, LARGEST_EXPONENT)
            for name, sign in (("lower", -1), ("upper", 1)):
                rise = np.expm1(sign * spread)
                moved = value + above * rise / (1 + above / below * (1 + rise))
                limit = np.where(is_inside, moved, summary[name])
                found[name] = limit.clip(np.fmin(self.least, value), np.fmax(self.most, value))
        return found


def _widening(level: float, freedom: Floats | float) -> Floats | float:
    """Return Student's quantile over the normal law's; NaN without degrees of freedom."""
    if not np.isfinite(freedom).any():
        return 1.0
    from scipy import special

    share = (1 + level) / 2
    distinct, place = np.unique(np.clip(freedom, 0.5, ENDLESS), return_inverse=True)
    ratios = (special.stdtrit(distinct, share) / special.ndtri(share))[place]
    return np.select(
        [freedom >= ENDLESS, freedom > 0], [1.0, ratios.reshape(np.shape(freedom))], np.nan
    )


def difference(first: Floats, second: Floats) -> Floats:
    """Subtract, giving exactly 0 where the two differ by rounding error alone."""
    gap = first - second
    return np.where(np.abs(gap) < ROUNDING * np.abs(first), 0.0, gap)


def rounding_sizes(values: Floats) -> Floats:
    """Return the size by which to judge the rounding error of each of the `values` (G, ...).

    That is its own, but for a value that is 0 but for rounding, its group's largest.
    """
    sizes = np.abs(values)
    largest = np.fmax.reduce(sizes, axis=tuple(range(1, sizes.ndim)), keepdims=True, initial=0.0)
    return np.where(sizes < ROUNDING * largest, largest, sizes)


def differs(first: Floats, second: Floats, share: float = 1e-11) -> Bools:
    return ~np.isclose(first, second, rtol=share, atol=1e-13, equal_nan=True)


def slopes(draws: Floats) -> Floats:
    """Turn "delta" draws (D, ...) into the change (D / 2, ...) that each standard error makes."""
    return difference(draws[0::2], draws[1::2]) / (2 * DELTA_STEP)


def probability_positive(
    estimate: Floats, draws: Floats, interval: Interval, freedom: Floats | float = np.inf
) -> Floats:
    """Return the share of draws above zero, counting ties as half, as Student's law has it."""
    summary = summarise(estimate, draws, interval, 0.5)
    scores = summary["value"] / np.maximum(summary["se"], 1e-100)
    if interval in LINEAR:
        share = np.vectorize(NormalDist().cdf, otypes=[float])(scores)
    else:
        defined = (~np.isnan(draws)).sum(axis=0)
        above = (draws > 0).sum(axis=0) + (draws == 0).sum(axis=0) / 2
        share = np.where(defined > 0, above / np.maximum(defined, 1), np.nan)
    if not np.isfinite(freedom).any():
        return share
    from scipy import special

    if interval not in LINEAR:
        is_counted = (share > 0) & (share < 1) & (freedom >= ENOUGH_FOR_PERCENTILES)
        scores = np.where(is_counted, special.ndtri(share), scores)
    return np.where(freedom < ENDLESS, special.stdtr(np.clip(freedom, 0.5, ENDLESS), scores), share)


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
