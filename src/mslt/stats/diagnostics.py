"""Whether Markov chains have converged (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

Every function takes draws as (chains, iterations, parameters).
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from mslt.arrays import Floats


@dataclass(frozen=True)
class Diagnostics:
    """Rank-normalised split R-hat, and bulk and tail effective sample sizes, each (parameters,).

    A parameter that never moved has an infinite R-hat and one effective draw.
    """

    rhat: Floats
    ess_bulk: Floats
    ess_tail: Floats


def diagnose(draws: Floats) -> Diagnostics:
    """Judge two or more chains of at least eight iterations."""
    found = [_diagnose_one(draws[..., column]) for column in range(draws.shape[-1])]
    return Diagnostics(*np.array(found).T)


def _diagnose_one(draws: Floats) -> tuple[float, float, float]:
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    if not np.ptp(halves, axis=1).any():
        return np.inf, 1.0, 1.0
    scores = _normal_scores(halves)
    spread = _normal_scores(np.abs(halves - np.median(halves)))
    tails = [(halves <= edge).astype(float) for edge in np.quantile(draws, [0.05, 0.95])]
    rhat = max(_rhat(scores), _rhat(spread))
    return rhat, _effective_size(scores), min(map(_effective_size, tails))


def _normal_scores(draws: Floats) -> Floats:
    """Replace each draw by the normal quantile of its rank. Ties share their mean rank."""
    _, place, ties = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[place].reshape(draws.shape)


def _variances(draws: Floats) -> tuple[float, float]:
    """Return the variance within chains, and that of all chains together."""
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean()
    return within, within * (length - 1) / length + draws.mean(axis=1).var(ddof=1)


def _rhat(draws: Floats) -> float:
    within, overall = _variances(draws)
    return float(np.sqrt(overall / within)) if within > 0 else np.inf


def _effective_size(draws: Floats) -> float:
    """Sum autocorrelations by Geyer's initial monotone sequence."""
    length = draws.shape[1]
    within, overall = _variances(draws)
    if overall == 0:
        return float(draws.size)
    padded = fft.next_fast_len(2 * length)
    power = np.abs(fft.rfft(draws - draws.mean(axis=1, keepdims=True), padded)) ** 2
    covariances = fft.irfft(power.mean(axis=0), padded)[:length] / length
    correlations = 1 - (within - covariances) / overall
    correlations[0] = 1
    pairs = correlations[: 2 * ((length - 1) // 2)].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    last = correlations[2 * end] if pairs[end] >= 0 else max(correlations[2 * end], 0)
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + last
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
