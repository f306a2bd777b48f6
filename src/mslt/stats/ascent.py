"""Maximising a log-likelihood from its gradient, where the maximum may lie at infinity.

Coefficients must be scaled so that a unit moves the linear predictors by about 1. Quasi-Newton
steps then follow a coefficient that runs off until nothing is left to gain, and the directions
that the data leave open show as eigenvalues of the information near zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mslt.arrays import Floats

# Coefficients (P,) to the log-likelihood, which may be -inf, and its gradient.
Objective = Callable[[Floats], tuple[float, Floats]]

# Twice the gain that a further step promises: the squared distance left, in standard errors.
TOLERANCE = 1e-9
LONGEST_STEP, NEAR = 2.0, 0.5
# A step that must be cut back more often than this has met the edge of what can be computed.
MOST_RETREATS = 12
# Information below this is a standard error above 30 on the log scale: none to speak of.
LEAST_INFORMATION = 1e-3
DIFFERENCE = 2e-7


@dataclass(frozen=True)
class Optimum:
    """Where an ascent ended.

    Attributes
    ----------
    covariance : (P, P)
        The inverse of the observed information, in the directions that have any.
    weak : (P, W)
        Orthonormal directions in which the likelihood is flat.
    """

    point: Floats
    value: float
    covariance: Floats
    weak: Floats
    converged: bool

    def mapped(self, turn: Callable[[Floats], Floats]) -> "Optimum":
        """Return the optimum in other parameters, given a linear map of rows (..., P) to them."""
        covariance, weak = turn(turn(self.covariance).T), turn(self.weak.T).T
        return replace(self, point=turn(self.point), covariance=covariance, weak=weak)

    def part(self, some: slice) -> "Optimum":
        return self.mapped(lambda rows: rows[..., some])


class FreeParameters:
    """Orthonormal columns `basis` (P, F) give P parameters from F free ones; None if all are."""

    basis: Floats | None

    def to_free(self, values: Floats) -> Floats:
        """Turn (..., P) into (..., F)."""
        return values if self.basis is None else values @ self.basis

    def from_free(self, values: Floats) -> Floats:
        """Turn (..., F) into (..., P)."""
        return values if self.basis is None else values @ self.basis.T


class Iterate(NamedTuple):
    point: Floats
    value: float
    gradient: Floats
    converged: bool


def quasi_newton(
    objective: Objective,
    start: Floats,
    covariance: Floats,
    tolerance: float = TOLERANCE,
    gradient: Floats | None = None,
) -> Iterate:
    """Take BFGS steps from a guess at the covariance.

    If the `gradient` at the start is given and shows the top to be near, the first and the last
    step go unchecked, and the value that is returned is not the final one.
    """
    point, value, left = start, -1e300, 0.0
    is_near = gradient is not None and np.linalg.norm(covariance @ gradient) < NEAR
    if gradient is None or not is_near:
        value, gradient = objective(start)
    if not np.isfinite(value):
        return Iterate(point, value, gradient, False)
    for _ in range(150 + 10 * len(start)):
        step = covariance @ gradient
        before, left = left, float(gradient @ step)
        if left < tolerance:
            return Iterate(point, value, gradient, True)
        # Each step shrinks what is left at least about as much as the one before did.
        if is_near and left * left < tolerance * before:
            return Iterate(point + step, value, gradient, True)
        step *= min(1.0, LONGEST_STEP / np.linalg.norm(step))
        # Near the top, rounding in the value is as large as the gain.
        floor = value - 1e-14 * abs(value)
        for _ in range(MOST_RETREATS):
            new_value, new_gradient = objective(point + step)
            if new_value >= floor + 1e-4 * (gradient @ step):
                break
            step *= 0.3
        else:
            break
        change = gradient - new_gradient
        point, value, gradient = point + step, new_value, new_gradient
        curvature = change @ step
        if curvature > 1e-10 * np.linalg.norm(change) * np.linalg.norm(step):
            turn = np.eye(len(point)) - np.outer(step, change) / curvature
            covariance = turn @ covariance @ turn.T + np.outer(step, step) / curvature
        else:
            # The slope did not ease, so the next step may be longer.
            covariance = covariance + np.outer(step, step) / (abs(gradient @ step) + tolerance)
    return Iterate(point, value, gradient, False)


def maximise(
    objective: Objective, start: Floats, guess: Callable[[Floats], Floats], is_exact: bool = False
) -> Optimum:
    """Find a maximum and its observed information. `guess` approximates the latter, or is it."""

    def guessed_covariance(point: Floats) -> Floats:
        return np.linalg.inv(guess(point) + LEAST_INFORMATION * np.eye(len(point)))

    # A guess made far from the top is poor, and costs less to make again than to unlearn.
    point = quasi_newton(objective, start, guessed_covariance(start), tolerance=len(start)).point
    covariance = guessed_covariance(point)
    failures = 0
    for _ in range(6):
        point, value, gradient, stopped = quasi_newton(objective, point, covariance)
        sizes, axes = np.linalg.eigh(
            guess(point) if is_exact else information(objective, point, gradient)
        )
        strong = sizes > LEAST_INFORMATION
        inverse = (axes[:, strong] / sizes[strong]) @ axes[:, strong].T
        covariance = (axes / np.maximum(np.abs(sizes), 1e-6)) @ axes.T
        is_saddle = sizes[0] < -LEAST_INFORMATION
        converged = bool(stopped and not is_saddle and gradient @ covariance @ gradient < 1e-7)
        if converged:
            return Optimum(point + inverse @ gradient, value, inverse, axes[:, ~strong], True)
        failures += not stopped
        if failures == 2:
            break
        if is_saddle:
            point = point + 0.5 * np.copysign(1.0, gradient @ axes[:, 0]) * axes[:, 0]
    return Optimum(point, value, inverse, axes[:, ~strong], False)


def information(objective: Objective, point: Floats, gradient: Floats) -> Floats:
    """Return minus the Hessian (P, P), from differences of the exact gradient."""
    moved = np.array([objective(point + step)[1] for step in DIFFERENCE * np.eye(len(point))])
    slopes = (gradient - moved) / DIFFERENCE
    return (slopes + slopes.T) / 2
