"""The covariance of sums of estimates, where there are too many estimates for a full matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from mslt import limits
from mslt.arrays import Floats, Ints
from mslt.core.parallel import spans
from mslt.stats.delta import NEGLIGIBLE, independent_parts
from mslt.stats.resampling import Resampling, Totals, normal_draws

# The most numbers, units times sums, that are held at once.
CHUNK_CELLS = 4_000_000
# The most products of units' totals that are formed at once.
PRODUCTS_AT_ONCE = 40_000_000
# A full matrix of this many rows is factored in a second or two.
FULL_MATRIX = 2000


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

    @classmethod
    def of_totals(cls, own: Any, centres: Any, is_squared: bool) -> "Influence":
        """Return that of estimates to which time at risk adds nothing, so there are no knots."""
        from scipy.sparse import csc_array

        steps, bounds = np.zeros(own.shape[1], dtype=np.int64), np.zeros(1, dtype=np.int64)
        return cls(steps, 0.0 * steps, bounds, csc_array(own), csc_array(centres), is_squared)

    @property
    def has_knots(self) -> bool:
        return bool(self.bounds[-1])

    def through(self, slopes: Any) -> "Influence":
        """Return that of N functions of totals, given their sparse `slopes` (N, K)."""
        own = self.own @ slopes.T
        own = slopes @ own if self.is_squared else own
        return self.of_totals(own, self.centres @ slopes.T, self.is_squared)

    def without_records(self) -> "Influence":
        """Return the same covariance, in the smaller of two forms that depend on nothing else."""
        from scipy.sparse import csc_array

        if self.is_squared:
            return self
        own, (units, size) = self.own.tocsr(), self.own.shape
        reach = np.cumsum(np.minimum(np.diff(own.indptr) ** 2.0, size**2))
        if units <= FULL_MATRIX and units * size < min(reach[-1], size**2):
            limits.check("table cells", units * size, "Keeping these errors")
            full = own.toarray()
            return replace(self, own=csc_array(np.linalg.eigh(full @ full.T)[1].T @ full))
        squares: Any = 0
        edges = np.unique(reach // PRODUCTS_AT_ONCE, return_index=True)[1].tolist()
        for some in map(slice, edges, [*edges[1:], units]):
            squares += own[some].T @ own[some]
            limits.check("table cells", squares.nnz, "Keeping these errors")
        return replace(self, own=squares.tocsc(), is_squared=True)

    def draws(self, draws: int, random: np.random.Generator) -> Floats:
        """Return normal deviations (draws, K) of some totals."""
        own, centres = self.own, self.centres
        if own.shape[1] <= FULL_MATRIX:
            squares = own if self.is_squared else own.T @ own
            return normal_draws((squares - centres.T @ centres).toarray(), draws, random)
        return self.without_records()._moved(random.standard_normal((draws, own.shape[1])))

    def sources(self) -> Floats:
        """Return how far each independent source of error moves some totals, (sources, K)."""
        return self.without_records()._moved(None)

    def _moved(self, shocks: Floats | None) -> Floats:
        """Give the covariance to `shocks` (any, K), or else to one shock in each source.

        It needs the form `without_records`, where an `own` that is not squared has orthogonal rows.
        """
        root = _orthogonal_root(self.own) if self.is_squared else self.own.tocsr()
        variances = (root * root).sum(axis=1)
        kept = variances > NEGLIGIBLE * variances.max()
        root, spread = root[kept], np.sqrt(variances[kept])
        if shocks is None:
            limits.check("table cells", len(spread) * root.shape[1], "--interval delta")
        # Shocks by estimate do not depend on the signs that a library gives to eigenvectors.
        own = np.eye(len(spread)) if shocks is None else shocks @ root.T / spread
        _, lost, axes = np.linalg.svd((self.centres @ root.T).toarray() / spread**2, False)
        own -= (own @ axes.T * (1 - np.sqrt((1 - lost**2).clip(min=0.0)))) @ axes
        return np.asarray(own @ root)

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
        if not (len(places) and self.has_knots):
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
        kept = self.without_records()
        matrices = {
            name: [each.data, each.indices.astype(np.int64), each.indptr.astype(np.int64)]
            for name, each in (("own", kept.own), ("centres", self.centres))
        }
        arrays = {"steps": self.steps, "by_time": self.by_time, "bounds": self.bounds}
        rank = None if kept.is_squared else kept.own.shape[0]
        return {**arrays, **matrices, "strata": self.centres.shape[0], "rank": rank}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Influence":
        """Raises ValueError where the arrays do not fit together."""
        from scipy.sparse import csc_array

        steps, by_time, bounds = record["steps"], record["by_time"], record["bounds"]
        size, rank = len(steps) + int(bounds[-1]), record.get("rank")
        own = csc_array(tuple(record["own"]), shape=(rank or size, size))
        centres = csc_array(tuple(record["centres"]), shape=(record["strata"], size))
        own.check_format(), centres.check_format()
        is_inside = (steps >= 0) & (steps < max(bounds[-1] - 1, 1))
        if by_time.shape != steps.shape or not is_inside.all() or (np.diff(bounds) < 0).any():
            raise ValueError("misshapen influence")
        return cls(steps, by_time, bounds, own, centres, is_squared=not rank)


def _orthogonal_root(squares: Any) -> Any:
    """Return a sparse `F` with orthogonal rows and `F.T @ F = squares`, a block at a time."""
    from scipy.sparse import block_diag, csgraph, csr_array

    block = csgraph.connected_components(squares, directed=False)[1]
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
    limits.check("table cells", int((sizes**2).sum()), "--interval delta")
    blocks = np.split(order, np.cumsum(sizes)[:-1])
    roots = [independent_parts(squares[:, own][own].toarray()) for own in blocks]
    return csr_array(block_diag(roots, format="csc")[:, np.argsort(order)])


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
