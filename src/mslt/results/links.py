"""Sources of error that groups have in common, for analytic standard errors of contrasts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mslt.arrays import Floats, Ints

# An eigenvalue this far below the largest is rounding error.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class ErrorLinks:
    """How the sources of error of different groups are correlated.

    Within a group they are independent. Two groups may have a source in common (one mortality
    table), or correlated ones (the same clusters of a survey).

    Attributes
    ----------
    sources : (groups, draws / 2)
        A number for each of a group's sources. Equal numbers are one and the same source.
    first, second, correlations : (N,)
        The pairs of sources that are correlated, each listed once, sorted by `first`.
    """

    sources: Ints
    first: Ints
    second: Ints
    correlations: Floats

    def among(self, groups: Sequence[int]) -> Floats:
        """Return the correlation matrix of these groups' sources, laid end to end."""
        distinct, place = np.unique(self.sources[list(groups)].ravel(), return_inverse=True)
        ranges = np.searchsorted(self.first, [distinct, distinct + 1])
        pairs = np.concatenate([np.arange(low, high) for low, high in ranges.T])
        pairs = pairs[np.isin(self.second[pairs], distinct)]
        rows, columns = np.searchsorted(distinct, [self.first[pairs], self.second[pairs]])
        matrix = np.eye(len(distinct))
        matrix[rows, columns] = matrix[columns, rows] = self.correlations[pairs]
        return matrix[np.ix_(place, place)]


def independent_parts(covariance: Floats) -> Floats:
    """Return `F` (..., P, P) with `F.T @ F = covariance`: orthogonal rows, the largest first."""
    variances, directions = np.linalg.eigh(covariance)
    variances = np.where(variances > NEGLIGIBLE * variances[..., -1:], variances, 0.0)
    return (directions * np.sqrt(variances)[..., None, :]).swapaxes(-1, -2)[..., ::-1, :]
