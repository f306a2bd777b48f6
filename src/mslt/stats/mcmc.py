"""Exact posterior draws by independence Metropolis-Hastings, for any smooth log-posterior.

Proposals do not depend on the chain's state, so all of them are scored in batches, side by side,
and only the cheap accept-or-reject pass is sequential.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core import parallel

# (points, parameters) to (points,), up to a constant. NaN counts as impossible.
LogDensity = Callable[[Floats], Floats]

CHAINS = 4
# Shorter chains would fail R-hat by chance, so few draws are thinned from chains of this length.
LEAST_ITERATIONS = 500
MOST_THINNING = 25
SHORTEST_CHAIN = 8
# The numbers that one call of a log-density may hold at once: points times rows.
BATCH_CELLS = 1_000_000

_PILOT, _PROPOSE, _ACCEPT = 101, 102, 103


@dataclass(frozen=True)
class Diagnostics:
    """Rank-normalised split R-hat, and bulk and tail effective sample sizes, each (parameters,).

    A parameter that never moved has an infinite R-hat and one effective draw.
    """

    rhat: Floats
    ess_bulk: Floats
    ess_tail: Floats


@dataclass(frozen=True)
class Posterior:
    """Markov chains after their warm-up.

    Attributes
    ----------
    chains : (chains, iterations, parameters)
    size
        The number of draws asked for, which `draws` spreads evenly over the chains.
    acceptance
        The share of proposals accepted; None for a sampler that has no proposals.
    """

    chains: Floats
    size: int
    acceptance: float | None = None

    @property
    def places(self) -> tuple[Ints, Ints]:
        """The chain and the iteration of each of `draws`."""
        chains, iterations, _ = self.chains.shape
        return np.divmod(np.arange(self.size) * (chains * iterations) // self.size, iterations)

    @property
    def draws(self) -> Floats:
        """The draws to use, (size, parameters)."""
        return self.chains[self.places]

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self.chains)

    @property
    def effective_draws(self) -> Floats:
        """What `draws` are worth for each parameter: their bulk or tail effective sample size."""
        chains, iterations, parameters = self.chains.shape
        each = self.size // chains
        if each < SHORTEST_CHAIN:
            return np.full(parameters, float(self.size))
        found = self.diagnostics
        if each < iterations:
            found = diagnose(self.draws[: chains * each].reshape(chains, each, parameters))
        return np.minimum(found.ess_bulk, found.ess_tail).clip(max=self.size)

    def mapped(self, matrix: Floats) -> "Posterior":
        """Return the posterior of `matrix @ parameters`, as when undoing a scaling of columns."""
        return replace(self, chains=self.chains @ matrix.T)

    def adjusted(self, covariance: Floats, design_covariance: Floats) -> "Posterior":
        """Stretch the draws about their mean from the model's covariance to a survey design's.

        This is Williams and Savitsky's (2021) correction of a weighted pseudo-posterior, with a
        symmetric root, so that the design's covariance may be singular.
        """
        root = np.linalg.cholesky(covariance)
        whiten = np.linalg.inv(root)
        effects, axes = np.linalg.eigh(whiten @ design_covariance @ whiten.T)
        stretch = root @ (axes * np.sqrt(np.maximum(effects, 0))) @ axes.T @ whiten
        mean = self.chains.mean(axis=(0, 1))
        return replace(self, chains=mean + (self.chains - mean) @ stretch.T)


def sample(
    log_density: LogDensity,
    mode: Floats,
    covariance: Floats,
    *,
    draws: int,
    seed: int,
    rows: int = 1,
    chains: int = CHAINS,
    design_covariance: Floats | None = None,
    jobs: int | None = None,
) -> Posterior:
    """Draw from a posterior, starting from a t approximation at its mode.

    A pilot run refits the proposal where it fits badly, and lengthens the chains to make up for
    the rejections that remain.

    Parameters
    ----------
    log_density
        The log-posterior of a batch of points. It must be picklable.
    mode : (parameters,)
    covariance : (parameters, parameters)
        The inverse of minus the Hessian at the mode.
    rows
        The numbers that `log_density` holds, or works through, per point. Batches are cut so that
        memory never grows as rows times draws.
    design_covariance : (parameters, parameters)
        The sandwich covariance of a survey design, to which the draws are adjusted.
    """
    score = partial(_score, log_density, max(1, min(BATCH_CELLS // rows, 500)), jobs)
    first = _StudentT(mode, np.linalg.cholesky(covariance), 30 + 10 * len(mode))
    proposal, efficiency = _tune(first, score, parallel.generator(seed, _PILOT))
    # Rejections cost about 2 / efficiency - 1 iterations for each effective draw.
    thinning = min(math.ceil(2 / efficiency - 1.25), MOST_THINNING)
    kept = max(math.ceil(draws / chains), LEAST_ITERATIONS)
    warm_up = 25 * thinning
    length = warm_up + kept * thinning

    points = proposal.draw(parallel.generator(seed, _PROPOSE), chains * length)
    weights = (score(points) - proposal.log_density(points)).reshape(chains, length)
    allowances = parallel.generator(seed, _ACCEPT).standard_exponential(weights.shape)
    states = np.array(list(map(_walk, weights, allowances)))[:, warm_up:]
    acceptance = float((states == np.arange(warm_up, length)).mean())
    found = points[states[:, ::thinning] + length * np.arange(chains)[:, None]]
    posterior = Posterior(found, draws, acceptance)
    if design_covariance is None:
        return posterior
    return posterior.adjusted(covariance, design_covariance)


@dataclass(frozen=True)
class _StudentT:
    centre: Floats
    root: Floats
    freedom: float

    def draw(self, random: np.random.Generator, size: int) -> Floats:
        radii = np.sqrt(self.freedom / random.chisquare(self.freedom, (size, 1)))
        return self.centre + radii * random.standard_normal((size, len(self.centre))) @ self.root.T

    def log_density(self, points: Floats) -> Floats:
        distances = (((points - self.centre) @ np.linalg.inv(self.root).T) ** 2).sum(axis=1)
        return -(self.freedom + len(self.centre)) / 2 * np.log1p(distances / self.freedom)


def _score(log_density: LogDensity, batch: int, jobs: int | None, points: Floats) -> Floats:
    tasks = [points[span] for span in parallel.spans(len(points), batch)]
    found = np.concatenate(parallel.map_tasks(log_density, tasks, jobs, "Survey"))
    return np.where(np.isfinite(found), found, -np.inf)


def _tune(
    proposal: _StudentT, score: LogDensity, random: np.random.Generator
) -> tuple[_StudentT, float]:
    """Return the best of a few proposals, and its share of effective importance draws."""
    parameters = len(proposal.centre)
    best, best_efficiency = proposal, 1 / MOST_THINNING
    for size in (200 + 10 * parameters, *[1000 + 50 * parameters] * 4):
        points = proposal.draw(random, size)
        logs = score(points) - proposal.log_density(points)
        if not np.isfinite(logs).any():
            break
        weights = np.exp(logs - logs.max())
        effective = weights.sum() ** 2 / (weights @ weights)
        # A first proposal that fits badly has light tails, so its efficiency is not to be trusted.
        is_first = size < 1000 + 50 * parameters
        if is_first and effective / size > 0.9:
            return proposal, effective / size
        if not is_first and effective / size > best_efficiency:
            best, best_efficiency = proposal, effective / size
        if best_efficiency > 0.7:
            break
        # Move towards the weighted moments only as far as their effective size warrants.
        trust = effective / (effective + 3 * parameters)
        spread = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
        proposal = _StudentT(
            proposal.centre + trust * (weights @ points / weights.sum() - proposal.centre),
            np.linalg.cholesky(trust * spread + (1 - trust) * proposal.root @ proposal.root.T),
            4 + parameters,
        )
    return best, best_efficiency


def _walk(log_weights: Floats, allowances: Floats) -> list[int]:
    """Return which proposal the chain holds after each one is offered."""
    states, state, held = [], 0, -math.inf
    offers = zip(log_weights.tolist(), allowances.tolist(), strict=True)
    for offer, (weight, allowance) in enumerate(offers):
        if weight + allowance > held:
            state, held = offer, weight
        states.append(state)
    return states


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
    from scipy import special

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
    from scipy import fft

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
