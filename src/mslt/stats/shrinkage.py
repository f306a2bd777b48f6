"""Areas that borrow strength: a common schedule, plus normal deviations of unknown covariance.

The counts are replaced by their quadratic approximation at the current fit, in which the
schedule and the deviations integrate out exactly, and the two steps alternate.
"""

from dataclasses import dataclass

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.stats.newton import newton
from mslt.stats.splines import likelihood, weighted_products

# The prior density of the covariance has its determinant to half this power. It keeps a variance
# from an estimate of exactly 0, which would give every area the same narrow interval.
AWAY_FROM_ZERO = 1.0
MOST_ROUNDS, LONGEST_STEP, TOLERANCE = 60, 2.0, 1e-5


@dataclass(frozen=True)
class Shrunk:
    """The posterior of P common coefficients and the Q deviations of each of G areas.

    Attributes
    ----------
    common : (P,)
    deviations : (G, Q)
    between : (Q, Q)
        The covariance of the true deviations between areas.
    common_covariance : (P, P)
    response : (G, Q, P)
        How an error in the common coefficients moves each area's deviations.
    own_covariance : (G, Q, Q)
        Of the rest of their error, which includes that of `between`.
    """

    common: Floats
    deviations: Floats
    between: Floats
    common_covariance: Floats
    response: Floats
    own_covariance: Floats


@dataclass(frozen=True)
class _Quadratic:
    """The log-likelihood's information, and its slopes at 0, for common and own coefficients."""

    common: Floats
    crossed: Floats
    own: Floats
    common_slope: Floats
    own_slope: Floats

    def solve(self, root: Floats) -> tuple[float, Shrunk]:
        """Return the restricted log-likelihood and the posterior, given `between`'s root."""
        inner = np.eye(len(root)) + root.T @ self.own @ root
        covariance = root @ np.linalg.inv(inner) @ root.T
        response, alone = -covariance @ self.crossed, _times(covariance, self.own_slope)
        information = self.common + np.tensordot(self.crossed, response, axes=([0, 1], [0, 1]))
        slope = self.common_slope + np.tensordot(self.own_slope, response, axes=2)
        common_covariance = np.linalg.inv(information)
        common = common_covariance @ slope
        value = (alone * self.own_slope).sum() + common @ slope
        value -= np.linalg.slogdet(inner)[1].sum() + np.linalg.slogdet(information)[1]
        deviations = alone + response @ common
        found = Shrunk(common, deviations, root @ root.T, common_covariance, response, covariance)
        return value / 2, found

    def residuals(self, fit: Shrunk) -> tuple[Floats, Floats]:
        """Return each area's score (G, Q) at the fit, and its covariance (G, Q, Q)."""
        scores = self.own_slope - self.crossed @ fit.common - _times(self.own, fit.deviations)
        shared = self.crossed + self.own @ fit.response
        spread = self.own - self.own @ fit.own_covariance @ self.own
        return scores, spread - shared @ fit.common_covariance @ shared.swapaxes(1, 2)


def shrink(
    x: Floats,
    z: Floats,
    precision: Floats,
    start: Floats,
    events: Floats,
    exposure: Floats,
    is_share: Bools,
) -> Shrunk:
    """Fit `x @ common + z @ deviations[g]` to counts (G, N), on the log or logit scale.

    `precision` (P,) is the prior's for the common coefficients, which begin at `start`. The
    columns of `z` are scaled so that deviations far above 1 are unlikely.
    """
    offset, size = x @ start, z.shape[1]
    change: Floats = np.zeros(events.shape)
    root: Floats = np.eye(size) / 3
    for _ in range(MOST_ROUNDS):
        _, slope, weights = likelihood(offset + change, events, exposure, is_share)
        slope += weights * change
        quadratic = _Quadratic(
            (x.T * weights.sum(axis=0)) @ x + np.diag(precision),
            weighted_products(z, weights, x),
            weighted_products(z, weights, z),
            slope.sum(axis=0) @ x - precision * start,
            slope @ z,
        )
        root, information = _best_root(quadratic, root)
        fit = quadratic.solve(root)[1]
        step = x @ fit.common + fit.deviations @ z.T - change
        longest = np.abs(step * (exposure > 0)).max(axis=1, keepdims=True)
        change += step * LONGEST_STEP / np.maximum(longest, LONGEST_STEP)
        if longest.max() < TOLERANCE:
            break

    # Kass and Steffey's term: how far the error of the covariance moves each area's deviations.
    errors: Floats = np.linalg.cholesky(np.linalg.inv(information)).T @ _changes(root)
    moved: Floats = np.tensordot(
        quadratic.residuals(fit)[0], errors.reshape(-1, size, size), axes=(1, 2)
    )
    moved = moved @ (np.eye(size) - quadratic.own @ fit.own_covariance)
    own = fit.own_covariance + moved.swapaxes(1, 2) @ moved
    return Shrunk(
        start + fit.common, fit.deviations, fit.between, fit.common_covariance, fit.response, own
    )


def _best_root(quadratic: _Quadratic, start: Floats) -> tuple[Floats, Floats]:
    """Return the triangular root of the likeliest covariance, and its entries' information."""
    size = len(start)
    rows, columns = np.tril_indices(size)

    def root_at(change: Floats) -> Floats:
        root = start.copy()
        root[rows, columns] += change
        return root

    def derivatives(change: Floats, _: Ints) -> tuple[Floats, Floats, Floats]:
        root = root_at(change[0])
        value, fit = quadratic.solve(root)
        scores, spread = quadratic.residuals(fit)
        pull = scores.T @ scores - spread.sum(axis=0) - np.eye(size)
        pivots = root.diagonal()
        value += AWAY_FROM_ZERO * np.log(np.abs(pivots)).sum() - (root**2).sum() / 2
        slope = (pull @ root + np.diag(AWAY_FROM_ZERO / pivots))[rows, columns]
        # The mean of the observed and the expected information is as good, and never negative.
        outer = scores[:, :, None] * scores[:, None, :]
        products = np.tensordot(outer, spread, axes=(0, 0)).swapaxes(1, 2).reshape(size**2, -1)
        changes = _changes(root)
        information = changes @ products @ changes.T / 2
        information -= pull[np.ix_(rows, rows)] * (columns[:, None] == columns)
        information += np.diag((rows == columns) * AWAY_FROM_ZERO / pivots[rows] ** 2)
        sizes, axes = np.linalg.eigh(information)
        information = (axes * np.maximum(np.abs(sizes), 1.0)) @ axes.T
        return np.array([value]), slope[None], information[None]

    found = newton(derivatives, np.zeros(len(rows)), least_gain=1e-7)
    return root_at(found.parameters[0]), found.information[0]


def _changes(root: Floats) -> Floats:
    """Return the flat covariance's derivatives (entries, Q * Q) by its root's entries."""
    rows, columns = np.tril_indices(len(root))
    half = np.eye(len(root))[rows, :, None] * root.T[columns, None, :]
    return (half + half.swapaxes(1, 2)).reshape(len(rows), -1)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("gij,gj->gi", matrices, vectors)
