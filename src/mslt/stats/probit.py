"""Probit regression on arrays: its mode, its covariances, and two exact posterior samplers.

Everything works on *signed* rows, `(2 y - 1) x`, whose likelihood is `Phi(row @ coefficients)`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mslt.arrays import Floats, Ints
from mslt.core import parallel
from mslt.errors import MsltError
from mslt.progress import progress
from mslt.stats import mcmc
from mslt.stats.newton import newton

# Below this many rows times points, SciPy finishes before Numba would have loaded.
COMPILE_FROM = 25_000_000
# Rows times iterations in one compiled call, which cannot be interrupted.
SEGMENT_CELLS = 20_000_000
# The prior standard deviation of the linear predictor of the average row.
INTERCEPT_PRIOR = 10.0

_START, _SEGMENT = 111, 112


@dataclass(frozen=True)
class Probit:
    """A probit posterior in coordinates where the weighted columns are orthonormal.

    Attributes
    ----------
    signed : (P, rows)
    weights : (rows,)
    precision : (P, P)
        Of a normal prior about zero; all zeros for a flat prior.
    basis : (P, P)
        Takes these coordinates to the coefficients of the columns as given.
    compiled
        Whether `log_density` uses the compiled kernel.
    """

    signed: Floats
    weights: Floats
    precision: Floats
    basis: Floats
    compiled: bool = False

    def log_likelihood(self, points: Floats) -> Floats:
        """Map (points, P) to (points,)."""
        if self.compiled:
            from mslt.stats import probit_kernels

            return probit_kernels.log_likelihood(self.signed, self.weights, points)
        # einsum, since the threads of BLAS would compete with ours.
        predictors = np.einsum("kp,pr->kr", points, self.signed)
        return np.einsum("kr,r->k", special.log_ndtr(predictors), self.weights)

    def log_density(self, points: Floats) -> Floats:
        return self.log_likelihood(points) - ((points @ self.precision) * points).sum(axis=1) / 2

    def scores(self, point: Floats) -> Floats:
        """Return each row's gradient for a weight of 1, (rows, P)."""
        return (self.signed * _mills(point @ self.signed)).T

    def information(self, point: Floats, expected: bool = False) -> Floats:
        """Return minus the Hessian of the log-posterior, or its expectation."""
        predictor = point @ self.signed
        ratio = _mills(predictor)
        curvature = ratio * (_mills(-predictor) if expected else ratio + predictor)
        return (self.signed * (self.weights * curvature)) @ self.signed.T + self.precision

    def covariance(self, point: Floats, score_covariance: Floats | None = None) -> Floats:
        """Return the inverse expected information, or the sandwich of a survey design."""
        bread = np.linalg.inv(self.information(point, expected=True))
        if score_covariance is None:
            return bread
        # With the prior in the filling, a direction that only the prior bounds keeps its spread.
        return bread @ (score_covariance + self.precision) @ bread


def distinct_rows(x: Floats, y: Floats | Ints) -> tuple[Ints, Ints]:
    """Return one row of each kind, and the kind of each row."""
    # Sorting one number that stands for each row is far faster than sorting rows.
    codes = y + np.einsum("rp,p->r", x, np.cos(np.arange(1, x.shape[1] + 1)))
    _, first, kind = np.unique(codes, return_index=True, return_inverse=True)
    if (x[first][kind] != x).any() or (y[first][kind] != y).any():
        _, first, kind = np.unique(np.column_stack([x, y]), True, True, axis=0)
    return first, kind


def make_probit(x: Floats, y: Floats | Ints, weights: Floats, prior: float | None = None) -> Probit:
    """Set up the model for a design `x` (rows, P) of full rank and outcomes 0 or 1.

    `prior` is the standard deviation of a normal prior on the change in the linear predictor
    across a column: between its two values, or over two standard deviations if it has more.
    """
    basis = np.linalg.inv(np.linalg.qr(x * np.sqrt(weights)[:, None], mode="r"))
    signed = np.ascontiguousarray((x @ basis).T * (2 * y - 1))
    factor = np.zeros((1, x.shape[1]))
    if prior is not None:
        mean = weights @ x / weights.sum()
        is_binary = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
        deviation = np.sqrt(weights @ (x - mean) ** 2 / weights.sum())
        reach = np.where(is_binary, np.ptp(x, axis=0), 2 * deviation)
        factor = np.vstack([np.diag(reach / prior), mean / INTERCEPT_PRIOR]) @ basis
    return Probit(signed, weights, factor.T @ factor, basis)


def find_mode(model: Probit) -> tuple[Floats, Floats | None]:
    """Return the mode, and under separation the direction in which it goes on for ever."""

    def derivatives(points: Floats, _: Ints) -> tuple[Floats, Floats, Floats]:
        gradient = model.weights @ model.scores(points[0]) - model.precision @ points[0]
        return model.log_density(points), gradient[None], model.information(points[0])[None]

    found = newton(derivatives, np.zeros(len(model.signed)), least_gain=1e-10)
    if not found.converged[0]:
        raise MsltError("The probit fit did not converge. Use fewer terms, or add --prior 2.5.")
    step = found.last_step[0]
    is_separated = not model.precision.any() and (step @ model.signed).max() > 0.02
    return found.parameters[0], step if is_separated else None


def metropolis(
    model: Probit, mode: Floats, draws: int, chains: int, seed: int, jobs: int | None
) -> mcmc.Posterior:
    """Sample by independence Metropolis-Hastings."""
    rows = len(model.weights)
    compiled = rows * max(draws, chains * mcmc.LEAST_ITERATIONS) >= COMPILE_FROM
    return mcmc.sample(
        replace(model, compiled=compiled).log_density,
        mode,
        np.linalg.inv(model.information(mode)),
        draws=draws,
        seed=seed,
        # The kernel holds no array of points by rows, so its batches can be longer.
        rows=math.ceil(rows / 10) if compiled else rows,
        chains=chains,
        jobs=jobs,
    )


def gibbs(
    model: Probit, mode: Floats, draws: int, chains: int, seed: int, jobs: int | None
) -> mcmc.Posterior:
    """Sample by Albert and Chib's data augmentation. The weights must count people.

    Chains start far apart. Warm-up and thinning follow from the share of the information that the
    latent scores hold and the outcomes do not, which is the sampler's slowest autocorrelation.
    """
    information = model.information(mode)
    root = np.linalg.cholesky(np.linalg.inv(np.eye(len(mode)) + model.precision))
    observed = np.linalg.eigvalsh(root.T @ information @ root)[0]
    thinning = min(math.ceil(1 / observed), 4 * mcmc.MOST_THINNING)
    kept = max(math.ceil(draws / chains), mcmc.LEAST_ITERATIONS)
    spread = np.linalg.cholesky(np.linalg.inv(information))
    noise = parallel.generator(seed, _START).standard_normal((chains, len(mode)))
    found = run_gibbs(model, mode + 3 * noise @ spread.T, 50 + kept, thinning, seed, jobs)
    return mcmc.Posterior(found[:, 50:], draws)


def run_gibbs(
    model: Probit, starts: Floats, kept: int, thinning: int, seed: int, jobs: int | None
) -> Floats:
    """Run a chain from each of `starts` (chains, P), and return (chains, kept, P)."""
    people = np.repeat(model.signed, np.rint(model.weights).astype(np.int64), axis=1)
    model, total = replace(model, signed=people, weights=np.ones(people.shape[1])), kept * thinning
    found, states = [], list(starts)
    with progress("Sampling", total) as advance:
        for span in parallel.spans(total, max(1, SEGMENT_CELLS // len(model.weights))):
            tasks = [(model, state, span, seed, chain) for chain, state in enumerate(states)]
            paths = np.array(parallel.map_tasks(_gibbs_segment, tasks, jobs))
            states = list(paths[:, -1])
            found.append(paths[:, np.arange(span.start, span.stop) % thinning == thinning - 1])
            advance(span.stop - span.start)
    return np.concatenate(found, axis=1)


def _gibbs_segment(task: tuple[Probit, Floats, slice, int, int]) -> Floats:
    from mslt.stats import probit_kernels

    model, start, span, seed, chain = task
    covariance = np.linalg.inv(np.eye(len(start)) + model.precision)
    random = parallel.generator(seed, _SEGMENT, chain, span.start)
    return probit_kernels.gibbs(model.signed, covariance, start, span.stop - span.start, random)


def _mills(predictor: Floats) -> Floats:
    """Return the normal density over its distribution function, without overflow."""
    return math.sqrt(2 / math.pi) / special.erfcx(-predictor / math.sqrt(2))
