"""Variance under a sample design of clusters drawn, with replacement, within strata."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mslt import limits
from mslt.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Clusters:
    """A design on arrays.

    Attributes
    ----------
    of_row : (rows,)
        Each row's cluster, numbered from 0 across all strata.
    stratum : (clusters,)
        Each cluster's stratum, numbered from 0. Every stratum has two clusters or more. A cluster
        with no rows in the analysis still counts, with a total of zero.
    """

    of_row: Ints
    stratum: Ints

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.stratum) - len(np.unique(self.stratum))

    def totals(self, scores: Floats) -> Floats:
        """Sum (rows, P) by cluster."""
        return _sums(self.of_row, scores, len(self.stratum))

    def deviations(self, totals: Floats) -> Floats:
        """Return `R` (clusters, P), where `R.T @ R` is the covariance of the sum of `totals`."""
        sizes = np.bincount(self.stratum)
        means = _sums(self.stratum, totals, len(sizes)) / sizes[:, None]
        return (totals - means[self.stratum]) * np.sqrt(sizes / (sizes - 1))[self.stratum, None]

    def covariance(self, scores: Floats) -> Floats:
        """Return the covariance (P, P) of the sum of weighted scores (rows, P)."""
        deviations = self.deviations(self.totals(scores))
        return deviations.T @ deviations

    def share_covariance(
        self, cells: Ints, states: Ints, weights: Floats, shares: Floats
    ) -> "csr_array":
        """Return the covariance (C * S, C * S) of the weighted shares (C, S) of states in cells.

        Each row has a cell, a state and a weight. The matrix is sparse, since cells that meet in
        no stratum are independent.
        """
        from scipy.sparse import csr_array

        size = shares.shape[1]
        relative = weights / np.bincount(cells, weights)[cells]
        scores = relative[:, None] * (np.eye(size)[states] - shares[cells])
        columns = cells[:, None] * size + np.arange(size)
        sizes = np.bincount(self.stratum)

        def summed(units: Ints, count: int, factors: Floats) -> "csr_array":
            places = np.repeat(units, size), columns.ravel()
            values = (scores * np.sqrt(factors)[:, None]).ravel()
            return csr_array((values, places), shape=(count, shares.size))

        stratum = self.stratum[self.of_row]
        totals = summed(self.of_row, len(self.stratum), (sizes / (sizes - 1))[stratum])
        centres = summed(stratum, len(sizes), (1 / (sizes - 1))[stratum])
        # The scores of a cell that lies within one stratum sum to zero, but for rounding.
        centres.data[np.abs(centres.data) < 1e-14] = 0.0
        centres.eliminate_zeros()
        reach = sum(int((np.diff(part.indptr) ** 2.0).sum()) for part in (totals, centres))
        limits.check("table cells", min(reach, shares.size**2))
        return csr_array(totals.T @ totals - centres.T @ centres)

    def resample(self, random: np.random.Generator, replicates: int) -> Floats:
        """Return Rao and Wu's bootstrap weights (replicates, clusters).

        Each stratum of n clusters gives n - 1 draws, scaled by n / (n - 1).
        """
        order = np.argsort(self.stratum, kind="stable")
        sizes = np.bincount(self.stratum)
        firsts, ranges = (np.repeat(v, sizes - 1) for v in (np.cumsum(sizes) - sizes, sizes))
        picks = order[firsts + (random.random((replicates, len(firsts))) * ranges).astype(np.int64)]
        picks += np.arange(replicates)[:, None] * len(order)
        counts = np.bincount(picks.ravel(), minlength=replicates * len(order))
        return counts.reshape(replicates, -1) * (sizes / (sizes - 1))[self.stratum]


def _sums(groups: Ints, values: Floats, size: int) -> Floats:
    return np.column_stack([np.bincount(groups, column, size) for column in values.T])
