"""The recursion from interval matrices to survivors and expectancies, and matrices read off it."""

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.exponential import use_kernel


def backward(p: Floats, y: Floats) -> Floats:
    """Return `E[x] = Y[x] + P[x] E[x + 1]`.

    Parameters
    ----------
    p : (..., A, S, S)
    y : (..., A, S, M)
        What someone in each state at the start of an interval gains during it: years in each
        state, or any M rewards.

    Returns
    -------
    (..., A, S, M)
        The expected gain from each age on.
    """
    if p.shape[:-1] == y.shape[:-1] and use_kernel(p):
        from mslt.core import kernels

        return kernels.backward(p, y)
    total = np.empty((*np.broadcast_shapes(p.shape[:-1], y.shape[:-1]), y.shape[-1]))
    total[...] = y
    for age in range(p.shape[-3] - 2, -1, -1):
        total[..., age, :, :] += p[..., age, :, :] @ total[..., age + 1, :, :]
    return total


def forward(p: Floats, start: Floats) -> Floats:
    """Return survivors `l` (..., A, B, S) at each interval's start, for B cohorts (..., B, S)."""
    leading = np.broadcast_shapes(p.shape[:-3], start.shape[:-2])
    survivors = np.empty((*leading, p.shape[-3], *start.shape[-2:]))
    survivors[..., 0, :, :] = start
    for age in range(1, p.shape[-3]):
        survivors[..., age, :, :] = survivors[..., age - 1, :, :] @ p[..., age - 1, :, :]
    return survivors


def followed_from(p: Floats, starts: Floats, at: Ints) -> Floats:
    """Return survivors (..., A, len(at), B, S) of cohorts (..., len(at), B, S) that begin at `at`.

    They are zero before each cohort begins.
    """
    leading = np.broadcast_shapes(p.shape[:-3], starts.shape[:-3])
    survivors = np.zeros((*leading, p.shape[-3], *starts.shape[-3:]))
    for place, first in enumerate(at):
        survivors[..., first:, place, :, :] = forward(
            p[..., first:, :, :], starts[..., place, :, :]
        )
    return survivors


def gains_by_age(p: Floats, gains: Floats, starts: Floats, at: Ints, shown: Ints) -> Floats:
    """Return what cohorts gain (..., len(at), B, len(shown), M) in each run of steps.

    `gains` (..., A, S, M) go to those in each state at the start of a step, and runs begin at
    `shown`. The other arguments are as for `followed_from`.
    """
    gained = followed_from(p, starts, at) @ gains[..., None, :, :]
    return np.moveaxis(np.add.reduceat(gained, shown, axis=-4), -4, -2)


def remaining(person_years: Floats, axis: int = -3) -> Floats:
    """Return `T`: the sum of `L` from each age on."""
    return np.flip(np.cumsum(np.flip(person_years, axis), axis), axis)


def merge_steps(p: Floats, y: Floats, starts: Ints) -> tuple[Floats, Floats]:
    """Join runs of steps, each beginning at an index in `starts`, into single intervals."""
    if len(starts) == p.shape[-3]:
        return p, y
    ends = np.append(starts[1:], p.shape[-3])
    joined_p, joined_y = p[..., starts, :, :], y[..., starts, :, :]
    for offset in range(1, int((ends - starts).max())):
        runs = np.flatnonzero(starts + offset < ends)
        steps = starts[runs] + offset
        so_far = joined_p[..., runs, :, :]
        joined_y[..., runs, :, :] += so_far @ y[..., steps, :, :]
        joined_p[..., runs, :, :] = so_far @ p[..., steps, :, :]
    return joined_p, joined_y


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, giving NaN (undefined, never reported) where the denominator is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(denominator != 0, numerator / denominator, np.nan)


def recovered_rates(person_years: Floats, change: Floats) -> Floats:
    """Return the rates (..., S, S + K) behind a table: Rogers and Ledent's equation 8.

    `person_years` (..., S, S) and `change` (..., S, S + K), the end of the interval less its
    start, have one row for each of S cohorts. Rows of NaN mark intervals that do not fix them.
    """
    rates = solve_where_fixed(person_years, change)
    return rates * (1 - np.eye(*rates.shape[-2:]))


def fundamental_matrix(p: Floats, steps_begun: Floats) -> Floats:
    """Return the expected number of steps begun in each age and state, from each age and state.

    The result is (..., A, S, A, S). `steps_begun` (..., A, S, S) is the identity but for a
    repeating last step.
    """
    *leading, ages, size, _ = p.shape
    result = np.zeros((*leading, ages, size, ages * size))
    for age in range(ages - 1, -1, -1):
        if age + 1 < ages:
            result[..., age, :, :] = p[..., age, :, :] @ result[..., age + 1, :, :]
        result[..., age, :, age * size : (age + 1) * size] = steps_begun[..., age, :, :]
    return result.reshape(*leading, ages, size, ages, size)


def solve_where_fixed(matrices: Floats, right: Floats) -> Floats:
    singular = (np.linalg.cond(matrices, 1) > 1e12)[..., None, None]
    solved = np.linalg.solve(np.where(singular, np.eye(matrices.shape[-1]), matrices), right)
    return np.where(singular, np.nan, solved)
