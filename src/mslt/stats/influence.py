"""The covariance of sums of estimates, where there are too many estimates for a full matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from mslt import limits
from mslt.arrays import Floats, Ints
from mslt.core.parallel import spans
from mslt.stats.resampling import Resampling, Totals

# The most numbers, units times sums, that are held at once.
CHUNK_CELLS = 4_000_000


class Sums(NamedTuple):
    """R sums: the `weights` (n, R) of the estimates at `places` (n,), which may repeat."""

    places: Ints
    weights: Floats

    def merged(self) -> "Sums":
        """Return the same sums, with places that rise."""
        if (self.places[1:] > self.places[:-1]).all():
            return self
        order = np.argsort(self.places, kind="stable")
        places, firsts = np.unique(self.places[order], return_index=True)
        return Sums(places, np.add.reduceat(self.weights[order], firsts))


def independent_covariance(sides: Sequence[Sums]) -> Floats:
    """Return the covariances (sides, sides, R) of sums of independent estimates of variance 1."""
    sides = [side.merged() for side in sides]
    result = np.empty((len(sides), len(sides), sides[0].weights.shape[1]))
    for (i, first), (j, second) in combinations_with_replacement(enumerate(sides), 2):
        left, right = first.weights, second.weights
        if i != j:
            _, own, other = np.intersect1d(first.places, second.places, True, return_indices=True)
            left, right = left[own], right[other]
        result[i, j] = result[j, i] = np.einsum("nr,nr->r", left, right)
    return result


@dataclass(frozen=True)
class Influence:
    """What the units of a sample add to K estimates, such as events over time at risk.

    A unit adds to an estimate through its own events, and through its time at risk in one step. A
    spell is at risk in a run of steps, so it needs only the running total over steps at each of its
    ends. The columns here are the K estimates, then the knots between steps.

    Attributes
    ----------
    steps, by_time : (K,)
        The knot that starts each estimate's step, and what a whole step at risk adds to it.
    bounds
        Where each group's knots start, and where the last end.
    own, centres : sparse (any, columns)
        The columns have the covariance `own.T @ own - centres.T @ centres`.
    is_squared
        Whether `own` is already that product, and so holds nobody's record.
    is_personal
        Whether an estimate can rest on one person, so that even the product shows their record.
    """

    steps: Ints
    by_time: Floats
    bounds: Ints
    own: Any
    centres: Any
    is_squared: bool = False
    is_personal: bool = False

    @classmethod
    def of(
        cls, resampling: Resampling, totals: Totals, steps: Ints, by_time: Floats, bounds: Ints
    ) -> "Influence":
        from scipy.sparse import csc_array

        return cls(steps, by_time, bounds, *map(csc_array, resampling.roots(totals)))

    def covariance(self, sides: Sequence[Sums]) -> Floats:
        """Return the covariances (sides, sides, R) of sums that each lie within one group."""
        sides = [self._by_column(side) for side in sides]
        result = -_products(self.centres, sides)
        if not self.is_squared:
            return result + _products(self.own, sides)
        for j, second in enumerate(sides):
            columns = self.own[:, second.places]
            for i, first in enumerate(sides):
                product = columns[first.places] @ second.weights
                result[i, j] += np.einsum("nr,nr->r", first.weights, product)
        return result

    def _by_column(self, sums: Sums) -> Sums:
        places, weights = sums = sums.merged()
        if not len(places):
            return sums
        group = np.searchsorted(self.bounds, self.steps[places[0]], "right")
        knots = np.arange(*self.bounds[group - 1 : group + 1])
        ends = self.steps[places] - knots[0] + 1
        each = Sums(ends, weights * self.by_time[places, None]).merged()
        running = np.zeros((len(knots), weights.shape[1]))
        running[each.places] = each.weights
        return Sums(
            np.append(places, len(self.steps) + knots), np.vstack([weights, running.cumsum(axis=0)])
        )

    def record(self) -> dict[str, Any]:
        own = self.own
        if not self.is_squared:
            reach = int((np.bincount(own.indices) ** 2.0).sum())
            limits.check("table cells", min(reach, own.shape[1] ** 2), "Saving these errors")
            own = (own.T @ own).tocsc()
        matrices = {
            name: [each.data, each.indices.astype(np.int64), each.indptr.astype(np.int64)]
            for name, each in (("own", own), ("centres", self.centres))
        }
        arrays = {"steps": self.steps, "by_time": self.by_time, "bounds": self.bounds}
        return {**arrays, **matrices, "strata": self.centres.shape[0]}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Influence":
        """Raises ValueError where the arrays do not fit together."""
        from scipy.sparse import csc_array

        steps, by_time, bounds = record["steps"], record["by_time"], record["bounds"]
        size = len(steps) + int(bounds[-1])
        own = csc_array(tuple(record["own"]), shape=(size, size))
        centres = csc_array(tuple(record["centres"]), shape=(record["strata"], size))
        own.check_format(), centres.check_format()
        is_inside = (steps >= 0) & (steps < bounds[-1] - 1)
        if by_time.shape != steps.shape or not is_inside.all() or (np.diff(bounds) < 0).any():
            raise ValueError("misshapen influence")
        return cls(steps, by_time, bounds, own, centres, is_squared=True)


def _products(root: Any, sides: Sequence[Sums]) -> Floats:
    columns, size = [root[:, side.places] for side in sides], sides[0].weights.shape[1]
    if sum(each.nnz for each in columns) < root.shape[0]:
        # One of many groups has few of the units.
        units = np.unique(np.concatenate([each.indices for each in columns]))
        columns = [
            type(c)((c.data, np.searchsorted(units, c.indices), c.indptr), (len(units), c.shape[1]))
            for c in columns
        ]
    result = np.empty((len(sides), len(sides), size))
    for some in spans(size, CHUNK_CELLS // max(columns[0].shape[0], 1) + 1):
        by_unit = np.array([c @ s.weights[:, some] for c, s in zip(columns, sides, strict=True)])
        result[..., some] = np.einsum("iur,jur->ijr", by_unit, by_unit)
    return result
