"""Fitting a likelihood of rates: starting values, the maximum, replicates and the posterior."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core import parallel
from mslt.stats import ascent, mcmc
from mslt.stats.ascent import Optimum
from mslt.stats.event_rates import EventLikelihood
from mslt.stats.paths import Likelihood, Transitions
from mslt.stats.resampling import Resampling

# The prior's standard deviation for each parameter, about the crude rates. With a flat prior the
# posterior would be improper, since the likelihood levels off as a rate goes to zero.
PRIOR_SPREAD = 3.0
# A replicate is done when it is within a thousandth of a standard error of its maximum.
REPLICATE_TOLERANCE = 1e-6
PATHS_PER_TASK = 100_000
SCORES_AT_ONCE = 10_000


@dataclass(frozen=True)
class Problem:
    """A weighted log-likelihood, less half the quadratic form `precision` (P, P) in parameters."""

    likelihood: Likelihood | EventLikelihood
    weights: Floats
    precision: Floats
    jobs: int | None = None

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        value, gradient = self.likelihood(point, self.weights, self.jobs)
        pull = self.precision @ point
        return value - float(point @ pull) / 2, gradient - pull

    def scores(self, point: Floats) -> Floats:
        return self.likelihood.scores(point, self.weights, self.jobs)

    def rough_information(self, point: Floats) -> Floats:
        """The information, or else the scores' outer product, which is close to it at the top."""
        if isinstance(self.likelihood, EventLikelihood):
            return self.likelihood.information(point, self.weights) + self.precision
        scores = self.likelihood.scores(point, np.sqrt(self.weights), self.jobs)
        # On a busy machine one threaded product takes seconds, and Ctrl-C would have to wait.
        parts = (scores[some] for some in parallel.spans(len(scores), SCORES_AT_ONCE))
        return sum((part.T @ part for part in parts), self.precision)


def crude_predictors(
    chain: Transitions, start: Ints, end: Ints, lengths: Floats, weights: Floats
) -> Floats:
    """Return (M,): the log of each move's changes seen per year, or step, begun in its origin."""
    exposure = np.bincount(start, weights * lengths, chain.living)
    exposure = np.where(exposure > 0, exposure, exposure.max())
    seen = [
        weights[(start == origin) & (end == target)].sum()
        for origin, target in zip(chain.origin, chain.target, strict=True)
    ]
    return np.log((np.array(seen) + 0.5) / exposure[chain.origin])


def maximise(problem: Problem, start: Floats) -> Optimum:
    """Find the maximum. One on a boundary is tried again, lest the steps merely overshot."""
    is_exact = isinstance(problem.likelihood, EventLikelihood)
    best = ascent.maximise(problem, start, problem.rough_information, is_exact)
    if best.weak.size:
        again = best.point + best.weak @ best.weak.T @ (start - best.point)
        if np.isfinite(problem(again)[0]):
            other = ascent.maximise(problem, again, problem.rough_information, is_exact)
            if other.converged and (not best.converged or other.value > best.value + 1e-6):
                return other
    return best


def replicates(
    problem: Problem, optimum: Optimum, resampling: Resampling, rows: Floats, path: Ints
) -> Floats:
    """Refit under each replicate's weights, and return the changes (draws, P); NaN if it fails.

    A replicate also fails if some design `rows` (n, C), each of a `path` (n,), lose rank, as when
    a rare level is never drawn.
    """
    size = max(1, PATHS_PER_TASK // problem.likelihood.size)
    scores = resampling.clusters.totals(problem.scores(optimum.point))
    # By column, weighting the rows takes a few long loops.
    alone, rows = replace(problem, jobs=None), np.asfortranarray(rows)
    needed = _rank(rows, problem.weights[path])
    work = partial(_refit, alone, optimum, scores, resampling.unit, rows, path, needed)
    return resampling.replicate(work, problem.jobs, "Bootstrap", size)[0]


def _refit(
    problem: Problem,
    optimum: Optimum,
    scores: Floats,
    unit: Ints,
    rows: Floats,
    path: Ints,
    needed: int,
    factors: Floats,
) -> list[Floats]:
    changes = np.full((len(factors), len(optimum.point)), np.nan)
    for change, factor in zip(changes, factors, strict=True):
        own = replace(problem, weights=problem.weights * factor[unit])
        if problem.precision.any() or _rank(rows, own.weights[path]) == needed:
            if isinstance(own.likelihood, Likelihood):
                own = replace(own, likelihood=own.likelihood.without_weightless(own.weights))
            gradient = factor @ scores - problem.precision @ optimum.point
            found = ascent.quasi_newton(
                own, optimum.point, optimum.covariance, REPLICATE_TOLERANCE, gradient
            )
            change[:] = found.point - optimum.point if found.converged else np.nan
    return [changes]


def _rank(rows: Floats, weights: Floats) -> int:
    return int(np.linalg.matrix_rank((rows.T * weights) @ rows, rtol=1e-10, hermitian=True))


def posterior(
    problem: Problem,
    optimum: Optimum,
    start: Floats,
    design_covariance: Floats | None,
    draws: int,
    seed: int,
) -> mcmc.Posterior:
    """Draw the parameters' departures from the summit, holding its weak directions fixed."""
    size, weak = optimum.weak.shape
    basis = np.linalg.eigh(np.eye(size) - optimum.weak @ optimum.weak.T)[1][:, weak:]
    information = np.linalg.inv(basis.T @ optimum.covariance @ basis)
    covariance = np.linalg.inv(information + np.eye(size - weak) / PRIOR_SPREAD**2)
    found = mcmc.sample(
        partial(_log_posterior, problem, optimum.point, basis, start),
        covariance @ basis.T @ (start - optimum.point) / PRIOR_SPREAD**2,
        covariance,
        draws=draws,
        seed=seed,
        rows=5 * problem.likelihood.size,
        design_covariance=None
        if design_covariance is None
        else basis.T @ design_covariance @ basis,
        jobs=problem.jobs,
    )
    return found.mapped(basis)


def _log_posterior(
    problem: Problem, optimum: Floats, basis: Floats, centre: Floats, departures: Floats
) -> Floats:
    points = optimum + departures @ basis.T
    values = np.array([problem.likelihood.value(point, problem.weights) for point in points])
    penalties = ((points @ problem.precision) * points).sum(axis=1)
    return values - (penalties + ((points - centre) ** 2).sum(axis=1) / PRIOR_SPREAD**2) / 2
