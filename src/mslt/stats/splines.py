"""Penalised splines for counts, many schedules at once, with penalties chosen by REML.

A spline is written as a line plus the second differences of its B-spline coefficients. That is
Eilers and Marx's P-spline, but with a diagonal penalty, which stays accurate however large it is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.stats.newton import newton

KNOT_SPACING, FEWEST_INTERVALS, MOST_INTERVALS = 5.0, 5, 30
LEAST_PENALTY, FIRST_PENALTY, MOST_PENALTY = 1e-3, 10.0, 1e8
# With events at fewer ages, the best slope may be infinite. It then gets a normal prior.
FEW_AGES, SLOPE_SPREAD = 4, 0.1
MOST_ROUNDS = 60
FIXED = -1


@dataclass(frozen=True)
class Basis:
    """The P columns of a schedule at N cells. The first is the level, and the second the slope.

    Attributes
    ----------
    design : (N, P)
    penalty : (P,)
        Which estimated penalty shrinks each column, or `FIXED`.
    precision : (P,)
        That of a normal prior on each `FIXED` column; 0 for none.
    """

    design: Floats
    penalty: Ints
    precision: Floats

    def beside(self, columns: Floats, spread: float | None = None) -> "Basis":
        """Add columns with a prior of standard deviation `spread`, or a penalty of their own."""
        size = columns.shape[1]
        own = self.penalty.max() + 1 if spread is None else FIXED
        return Basis(
            np.hstack([self.design, columns]),
            np.append(self.penalty, np.full(size, own)),
            np.append(self.precision, np.full(size, 0.0 if spread is None else spread**-2)),
        )

    @cached_property
    def members(self) -> Floats:
        """Mark (J, P) the columns of each penalty."""
        return 1.0 * (np.arange(self.penalty.max() + 1)[:, None] == self.penalty)


@dataclass(frozen=True)
class Splines:
    """G fits.

    Attributes
    ----------
    coefficients, precision : (G, P)
        `precision` is that of the prior which the penalties amount to.
    covariance : (G, P, P)
        The Bayesian one: the inverse of the information plus the penalties.
    penalties : (G, J)
    """

    coefficients: Floats
    covariance: Floats
    precision: Floats
    penalties: Floats

    @property
    def degrees_of_freedom(self) -> Floats:
        return (1 - np.einsum("gpp->gp", self.covariance) * self.precision).sum(axis=1)


def b_splines(x: Floats, intervals: int) -> Floats:
    """Return cubic B-splines (N, intervals + 3) on the range of `x`, widened by 1% each side."""
    span = np.ptp(x) or 1.0
    place = (x - x.min() + 0.01 * span) / (1.02 * span) * intervals
    away = np.abs(place[:, None] - np.arange(-1, intervals + 2))
    return ((2 - away).clip(min=0) ** 3 - 4 * (1 - away).clip(min=0) ** 3) / 6


def bends(x: Floats, intervals: int) -> Floats:
    """Return the columns whose coefficients are a spline's second differences."""
    return b_splines(x, intervals) @ np.linalg.pinv(np.diff(np.eye(intervals + 3), 2, axis=0))


def spline_basis(ages: Floats) -> Basis:
    """Return a spline with a knot about every five years."""
    intervals = int(np.clip(np.ceil(np.ptp(ages) / KNOT_SPACING), FEWEST_INTERVALS, MOST_INTERVALS))
    line = np.column_stack([np.ones(len(ages)), ages - ages.mean()])
    return Basis(line, np.full(2, FIXED), np.zeros(2)).beside(bends(ages, intervals))


def expected(linear: Floats, is_share: Bools | bool) -> Floats:
    """Turn log rates into rates, and where `is_share` log odds into shares."""
    raised = np.exp(np.minimum(linear, 30.0))
    return raised / (1 + raised * is_share)


def likelihood(
    linear: Floats, events: Floats, exposure: Floats, is_share: Bools | bool
) -> tuple[Floats, Floats, Floats]:
    """Return each cell's Poisson or binomial log-likelihood, its slope, and minus its curvature."""
    mean = expected(linear, is_share)
    lost = np.where(is_share, np.logaddexp(0.0, linear), mean) if np.any(is_share) else mean
    fitted = exposure * mean
    value = events * np.where(is_share, linear, np.minimum(linear, 30.0)) - exposure * lost
    return value, events - fitted, fitted * (1 - mean * is_share)


def weighted_products(first: Floats, weights: Floats, second: Floats) -> Floats:
    """Return `first.T @ diag(w) @ second` (G, P, Q) for each row `w` of weights (G, N)."""
    return (first.T * weights[:, None, :]) @ second


def fit_splines(
    basis: Basis, events: Floats, exposure: Floats, is_share: bool, penalty: float | None = None
) -> Splines:
    """Fit G schedules to counts (G, N). Each has some events and, if a share, some non-events.

    Unless `penalty` fixes the first, the penalties maximise Laplace's approximation to the
    restricted likelihood.
    """
    x, members, size = basis.design, basis.members, len(events)
    fixed = np.tile(basis.precision, (size, 1))
    telling = np.minimum(events, exposure - events) > 0 if is_share else events > 0
    by_age = telling @ (x[:, 1, None] == np.unique(x[:, 1]))
    fixed[by_age.sum(axis=1) < FEW_AGES, 1] = SLOPE_SPREAD**-2
    coefficients, total = np.zeros(fixed.shape), events.sum(axis=1)
    coefficients[:, 0] = np.log(total / (exposure.sum(axis=1) - total * is_share))
    logs = np.full((size, len(members)), np.log(FIRST_PENALTY))
    free = np.arange(len(members)) >= (penalty is not None)
    logs[:, ~free] = np.log(penalty or 1.0)

    covariance, active = np.zeros((size, *2 * x.shape[1:])), np.arange(size)
    reach, before = np.full(logs.shape, 2.0), np.zeros(logs.shape)
    for rounds_left in reversed(range(MOST_ROUNDS)):
        counts, chosen = (
            (events[active], exposure[active], is_share),
            np.exp(logs[active]) @ members,
        )
        found, inverse = _at_penalties(x, coefficients[active], fixed[active] + chosen, *counts)
        coefficients[active], covariance[active] = found, inverse
        slope, curvature = _restricted(x, members, chosen, found, inverse, *counts)
        # A step that turns back has passed the maximum.
        reach[active] /= 1 + (slope * before[active] < 0)
        before[active] = slope
        step = np.clip(slope / curvature, -reach[active], reach[active])
        moved = np.clip(logs[active] + step, np.log(LEAST_PENALTY), np.log(MOST_PENALTY))
        step = (moved - logs[active]) * free
        going = (np.abs(step * slope).max(axis=1) > 1e-11) & (rounds_left > 0)
        active = active[going]
        logs[active] += step[going]
        if not len(active):
            break
    return Splines(coefficients, covariance, fixed + np.exp(logs) @ members, np.exp(logs))


def _at_penalties(
    x: Floats, start: Floats, precision: Floats, events: Floats, exposure: Floats, is_share: bool
) -> tuple[Floats, Floats]:
    """Return the best coefficients, and their covariance."""

    def derivatives(change: Floats, own: Ints) -> tuple[Floats, Floats, Floats]:
        at = start[own] + change
        value, slope, weights = likelihood(at @ x.T, events[own], exposure[own], is_share)
        information = weighted_products(x, weights, x)
        np.einsum("gpp->gp", information)[...] += precision[own]
        pull = precision[own] * at
        return value.sum(axis=1) - (pull * at).sum(axis=1) / 2, slope @ x - pull, information

    found = newton(derivatives, np.zeros(x.shape[1]), len(start), least_gain=1e-12)
    return start + found.parameters, np.linalg.inv(found.information)


def _restricted(
    x: Floats,
    members: Floats,
    chosen: Floats,
    coefficients: Floats,
    covariance: Floats,
    events: Floats,
    exposure: Floats,
    is_share: bool,
) -> tuple[Floats, Floats]:
    """Return twice the restricted likelihood's slope in each log penalty, and about its bend."""
    linear, own = coefficients @ x.T, chosen[:, None] * members
    weights = likelihood(linear, events, exposure, is_share)[2]
    pull = own * coefficients[:, None]
    moved = pull @ covariance
    # A penalty moves the fit, and so the weights in the information.
    leverage = ((x @ covariance) * x).sum(axis=-1) * weights
    leverage *= 1 - 2 * is_share * expected(linear, is_share)
    size = (pull * coefficients[:, None]).sum(axis=-1)
    shrunk = (own * np.einsum("gpp->gp", covariance)[:, None]).sum(axis=-1)
    slope = members.sum(axis=1) - shrunk - size + (moved * (leverage @ x)[:, None]).sum(axis=-1)
    bend = size - 2 * (moved * pull).sum(axis=-1) + shrunk - ((own @ covariance**2) * own).sum(-1)
    return slope, np.maximum(bend, np.abs(slope) / 4 + 1e-12)
