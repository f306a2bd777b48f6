"""Newton's method for concave log-likelihoods, many at once, and the test of their rank."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core.parallel import spans

MOST_ITERATIONS = 100
# A step that promises less log-likelihood than this is the last.
LEAST_GAIN = 1e-8
# A column is aliased if no more than this share of its length is its own. A root of the
# information has only half the digits of a design matrix.
ALIASED_IN_DESIGN, ALIASED_IN_INFORMATION = 1e-9, 3e-6
ROWS_AT_ONCE = 50_000

# Parameters (R, Q) of the problems numbered (R,), to their values, gradients and information.
Derivatives = Callable[[Floats, Ints], tuple[Floats, Floats, Floats]]


@dataclass(frozen=True)
class Solution:
    """The maxima of R problems.

    Attributes
    ----------
    parameters, last_step : (R, Q)
    value, information : (R,), (R, Q, Q)
        The penalised log-likelihood and minus its Hessian, before the last step.
    converged : (R,)
        The maximum may be a limit in which some probabilities are 0.
    """

    parameters: Floats
    last_step: Floats
    value: Floats
    information: Floats
    converged: Bools


def newton(
    derivatives: Derivatives,
    start: Floats,
    sets: int = 1,
    fitted: Floats | None = None,
    least_gain: float = LEAST_GAIN,
) -> Solution:
    """Maximise each of some `sets` of problems, from `start` (Q,).

    `fitted` is the information of a full fit, of which these are replicates: one that has lost
    all its information in some direction does not converge. Under separation the likelihood levels
    out while the last step stays long; at a true maximum they vanish together.
    """
    size, active = len(start), np.arange(sets)
    parameters = np.tile(start, (sets, 1))
    value, slope, information = derivatives(parameters, active)
    step, converged = np.zeros((sets, size)), np.zeros(sets, dtype=bool)
    enough = np.maximum(least_gain, 1e-13 * np.abs(value))
    if fitted is not None:
        whiten = np.linalg.inv(np.linalg.cholesky(fitted))
        active = active[np.linalg.eigvalsh(whiten @ information @ whiten.T)[:, 0] > 1e-7]
    length = np.ones(sets)
    for _ in range(MOST_ITERATIONS):
        curvature = information[active]
        floor = 1e-15 * np.trace(curvature, axis1=1, axis2=2)[:, None, None] + 1e-100
        curvature = curvature + floor * np.eye(size)
        step[active] = np.linalg.solve(curvature, slope[active, :, None])[..., 0]
        done = np.abs((step[active] * slope[active]).sum(axis=1)) < enough[active]
        converged[active[done]] = True
        active = active[~done]
        if not len(active):
            break
        trial = parameters[active] + length[active, None] * step[active]
        found = derivatives(trial, active)
        better = found[0] >= value[active] - 1e-12 * np.abs(value[active])
        moved = active[better]
        parameters[moved] = trial[better]
        value[moved], slope[moved], information[moved] = (each[better] for each in found)
        length[active] = np.where(better, np.minimum(4 * length[active], 1), length[active] / 4)
    step[~converged] = 0.0
    return Solution(parameters + step, step, value, information, converged)


def triangle(x: Floats) -> Floats:
    """Return the upper triangular `R` (P, P) with `R.T @ R = x.T @ x`."""
    root: Any = np.zeros((x.shape[1], x.shape[1]))
    for rows in spans(len(x), ROWS_AT_ONCE):
        root = np.linalg.qr(np.vstack([root, x[rows]]), mode="r")
    return root


def independent(x: Floats) -> Bools:
    """Mark the columns of a design (rows, P) that those before them do not determine."""
    root = triangle(x)
    return _independent(root, ALIASED_IN_DESIGN * np.linalg.norm(root, axis=0))


def first_aliased(x: Floats) -> int | None:
    """Return the first column of a design (rows, P) that those before it determine, if any."""
    kept = independent(x)
    return None if kept.all() else int(kept.argmin())


def identified(information: Floats) -> tuple[Ints, Floats]:
    """Return the parameters that earlier ones do not determine, and a direction that is flat."""
    sizes, (values, axes) = np.diag(information), np.linalg.eigh(information)
    # What rounding leaves of an eigenvalue of 0 would be far larger in its root.
    values = np.where(values > 1e-15 * len(values) * values.max(initial=0), values, 0.0)
    least = ALIASED_IN_INFORMATION * np.sqrt(np.maximum(sizes, 1e-3 * sizes.max(initial=0)))
    kept = _independent((axes * np.sqrt(values)).T, least)
    free = np.flatnonzero(kept)
    # Unequal amounts, so that no two flat directions cancel.
    aliased = np.where(kept, 0.0, 1 / np.sqrt(np.arange(len(kept)) + 2))
    aliased[free] = -np.linalg.solve(information[np.ix_(free, free)], information[free] @ aliased)
    return free, aliased


def _independent(root: Floats, least: Floats) -> Bools:
    """Mark the columns that reach further than `least` beyond the span of those before them."""
    rest, kept = root.copy(), np.zeros(len(least), dtype=bool)
    for place in range(len(least)):
        length = np.linalg.norm(rest[:, place])
        kept[place] = length > least[place]
        if kept[place]:
            direction = rest[:, place] / length
            rest[:, place:] -= np.outer(direction, direction @ rest[:, place:])
    return kept
