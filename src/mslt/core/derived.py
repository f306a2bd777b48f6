"""Matrices read off a finished table: its rates, survivorship ratios and fundamental matrix."""

import numpy as np

from mslt.arrays import Floats


def recovered_rates(person_years: Floats, change: Floats) -> Floats:
    """Return the rates (..., S, S + K) behind a table: Rogers and Ledent's equation 8.

    `person_years` (..., S, S) and `change` (..., S, S + K), the end of the interval less its
    start, have one row for each of S cohorts. Rows of NaN mark intervals that do not fix them.
    """
    rates = _solve(person_years, change)
    return rates * (1 - np.eye(*rates.shape[-2:]))


def survivorship_ratios(p: Floats, y: Floats) -> Floats:
    """Return `L[x]^-1 L[x + 1]` (..., A - 1, S, S), with `L` a matrix by state of birth.

    Survivors cancel, leaving `Y[x]^-1 P[x] Y[x + 1]`, which holds where a state is empty too.
    """
    return _solve(y[..., :-1, :, :], p[..., :-1, :, :] @ y[..., 1:, :, :])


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


def _solve(matrices: Floats, right: Floats) -> Floats:
    singular = (np.linalg.cond(matrices, 1) > 1e12)[..., None, None]
    solved = np.linalg.solve(np.where(singular, np.eye(matrices.shape[-1]), matrices), right)
    return np.where(singular, np.nan, solved)
