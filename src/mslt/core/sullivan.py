"""Sullivan's method: an ordinary life table whose person-years are shared out by prevalence."""

import numpy as np

from mslt.arrays import Floats
from mslt.core import recursion
from mslt.core.cohorts import StationaryCohort


def stationary_cohort(qx: Floats, ax: Floats, widths: Floats, shares: Floats) -> StationaryCohort:
    """Return a cohort of size 1.

    Parameters
    ----------
    qx, ax : (..., A)
        The probability of dying in each interval, and the years lived in it by those who do. An
        open interval has `qx` 1, and its life expectancy as `ax`.
    widths : (A,)
        In years; inf for an open interval.
    shares : (..., A, S)
        The prevalence of each state.
    """
    surviving = np.cumprod(1 - qx[..., :-1], axis=-1)
    alive = np.concatenate([np.ones((*qx.shape[:-1], 1)), surviving], axis=-1)
    lived = alive * (np.where(np.isinf(widths), 0.0, widths) * (1 - qx) + ax * qx)
    start, years, end = (each[..., None] * shares for each in (alive, lived, alive * (1 - qx)))
    # Only the end of a closed table cannot be told from the survivors who start each interval.
    return StationaryCohort(start, years, widths, None if np.isinf(widths[-1]) else end)


def mortality_errors(qx: Floats, ax: Floats, widths: Floats, deaths: Floats) -> Floats:
    """Return the standard error (..., A) of `qx`, or in an open interval of `ax`.

    Deaths are binomial (Chiang), and Poisson in an open interval. No deaths give no error.
    """
    spread = np.where(np.isinf(widths), ax, qx * np.sqrt(1 - qx))
    return np.nan_to_num(recursion.ratio(spread, np.sqrt(deaths)))


def log_rate_slopes(qx: Floats, ax: Floats, widths: Floats) -> Floats:
    """Return the derivative (..., A) of `qx`, or in an open interval of `ax`, by the log rate."""
    return np.where(np.isinf(widths), -ax, qx * (1 - qx * (1 - ax / widths)) * (qx < 1))


def multinomial_covariance(shares: Floats, n: Floats) -> Floats:
    """Return the covariance (..., S, S) of shares (..., S) among `n` (...) people."""
    identity = np.eye(shares.shape[-1])
    return shares[..., :, None] * (identity - shares[..., None, :]) / n[..., None, None]


def covariance_with_errors(shares: Floats, errors: Floats, rounds: int = 500) -> Floats:
    """Return a covariance (..., S, S) of shares that sum to 1, given their standard errors.

    Each state's error is a vector of the given length, and the vectors must sum to zero. They
    start as in a multinomial sample, and are stretched and centred in turn. With two or three
    states there is only one answer. Where there is none, the diagonal misses the errors.
    """
    start = np.where(errors > 0, shares + 1e-3, 0.0)
    start = np.nan_to_num(recursion.ratio(start, start.sum(axis=-1, keepdims=True)))
    vectors = np.sqrt(start)[..., None, :] * (np.eye(shares.shape[-1]) - start[..., :, None])
    part = np.nan_to_num(recursion.ratio(errors, errors.sum(axis=-1, keepdims=True)))[..., None]
    for _ in range(rounds):
        stretch = np.nan_to_num(recursion.ratio(errors, np.linalg.norm(vectors, axis=-1)))
        vectors = vectors * stretch[..., None]
        excess = vectors.sum(axis=-2, keepdims=True)
        vectors = vectors - part * excess
        if np.abs(excess).max() < 1e-15:
            break
    return vectors @ vectors.swapaxes(-1, -2)
