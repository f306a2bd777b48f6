"""Replicate weights and clustered covariances, for any estimator that sums over sampled units.

A unit is what was drawn independently: a person, a cluster, or a row of counts. A replicate gives
each unit a factor by which its weights are multiplied.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np

from mslt import limits
from mslt.arrays import Bools, Floats, Ints
from mslt.core import parallel
from mslt.core.recursion import ratio
from mslt.options import LonelyCluster

# (units, K), dense or sparse: what each unit adds to K sums.
Totals: TypeAlias = Any
Scheme = Literal["bootstrap", "normal", "bayes"]

BATCH_FACTORS = 1_000_000
# With this share of cells filled, dense products are the faster ones.
DENSE_FROM, ROWS_AT_ONCE = 0.05, 4096
MOST_IN_BATCH = 100
# The rank of supplied replicates is sought among at most so many of them, and of their units.
MOST_RANKED = 150, 3000
# Factors (R, units) to arrays (R, ...).
Statistic = Callable[[Floats], Sequence[Any]]


@dataclass(frozen=True)
class Clusters:
    """A design on arrays.

    Attributes
    ----------
    of_row : (rows,)
        Each row's cluster, numbered from 0 across all strata.
    stratum : (clusters,)
        Each cluster's stratum, numbered from 0. A cluster with no rows in the analysis still
        counts, with a total of zero.
    """

    of_row: Ints
    stratum: Ints

    def totals(self, scores: Floats) -> Floats:
        """Sum (rows, P) by cluster."""
        return _sums(self.of_row, scores, len(self.stratum))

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
        return counts.reshape(replicates, -1) * (sizes / np.maximum(sizes - 1, 1))[self.stratum]


@dataclass(frozen=True)
class Resampling:
    """A sample design and the replicates to draw from it.

    Attributes
    ----------
    clusters
        Each row's unit and each unit's stratum.
    scheme
        Factors come from Rao and Wu's bootstrap, from a normal law with the same covariance, or
        from the Bayesian bootstrap, which ignores strata.
    corrected
        Whether a stratum of n units has its variance multiplied by n / (n - 1).
    copies : (units,), optional
        How many identical, independent units each stands for.
    supplied : (replicates, units), optional
        A survey's own factors, which replace the design. A variance is `scale` times the sum of
        their squared effects.
    stream, batch
        The key of the random numbers, and the most replicates in a batch. A seed's replicates
        depend on both, so a method never changes its own.
    lonely
        What a stratum of one unit adds to a variance, as in R's survey: its squared total
        ("adjust"), the mean of the other strata's variances ("average"), or nothing.
    """

    clusters: Clusters
    scheme: Scheme
    draws: int
    seed: int
    corrected: bool = False
    copies: Floats | None = None
    supplied: Floats | None = None
    scale: float = 1.0
    stream: tuple[int, ...] = (201,)
    batch: int | None = None
    lonely: LonelyCluster = "adjust"

    @property
    def unit(self) -> Ints:
        return self.clusters.of_row

    @property
    def units(self) -> int:
        return len(self.clusters.stratum)

    @property
    def sizes(self) -> Floats:
        """The number of units in each stratum."""
        return np.bincount(self.clusters.stratum, self._copies).astype(float)

    @property
    def is_lonely(self) -> Bools:
        return self.sizes < 1.5

    @property
    def stretch(self) -> float:
        """What multiplies a bootstrap replicate's deviations. Factors cannot: none is below 0."""
        return float(np.sqrt(self._averaging)) if self.scheme == "bootstrap" else 1.0

    def freedom(self, rows: Bools, group: Ints, groups: int) -> Floats:
        """Return the degrees of freedom of each group's marked `rows`: the rank of their variance.

        That is its units less one for each stratum that it fills, and less one at the least.
        """
        unit, group = self.unit[rows], group[rows]
        if self.supplied is not None:
            return _freedom_of_replicates(self.supplied, unit, group, groups)
        if groups == 1:
            # No pairs of group and unit need sorting.
            copies = self._copies * (np.bincount(unit, minlength=self.units) > 0)
            inside: Any = np.bincount(self.clusters.stratum, copies)
            stratum: Any = np.flatnonzero(inside)
            group, inside = 0 * stratum, inside[stratum]
        else:
            seen = tally(group, unit, np.ones(len(unit)), groups, self.units)
            seen.data = self._copies[seen.indices]
            cells = (seen @ self._strata.T).tocoo()
            group, stratum, inside = cells.row, cells.col, cells.data
        within = np.minimum(inside, self.sizes[stratum] - 1).clip(min=0.0)
        alone: Any = self.is_lonely[stratum] * (self.lonely == "adjust")
        units, within, alone = (np.bincount(group, v, groups) for v in (inside, within, alone))
        return np.minimum(within + np.maximum(alone - 1, 0), units - 1).clip(min=0.0).round()

    def take(self, rows: Bools | Ints) -> "Resampling":
        """Keep some rows. Units left empty keep their place, and their factors."""
        return replace(self, clusters=replace(self.clusters, of_row=self.unit[rows]))

    def batches(self) -> list[slice]:
        """Cut the replicates into the batches that `factors` takes."""
        size = self.batch or BATCH_FACTORS // self.units + 1
        return parallel.spans(self.draws, min(MOST_IN_BATCH, size))

    def factors(self, batch: slice) -> Floats:
        """Return (replicates, units) for one of `batches`; the same each time it is asked."""
        random = parallel.generator(self.seed, *self.stream, batch.start)
        size = batch.stop - batch.start
        if self.supplied is not None:
            if self.scheme == "bootstrap":
                return self.supplied[batch]
            shocks = random.standard_normal((size, len(self.supplied)))
            return 1 + np.sqrt(self.scale) * shocks @ (self.supplied - 1)
        copies, stratum = self._copies, self.clusters.stratum
        if self.scheme == "bayes":
            return random.standard_gamma(copies, (size, self.units)) / copies
        if self.scheme == "normal":
            shocks = random.standard_normal((size, self.units)) * np.sqrt(copies)
            means = (self._strata @ shocks.T).T * self._centring
            return 1 + (shocks / copies - means[:, stratum]) * np.sqrt(self._corrections[stratum])
        factors = self._bootstrap(random, size)
        if (alone := self.is_lonely[stratum]).any():
            # Leaving a unit out or doubling it adds its squared total to a variance.
            adjusted = 2 * random.integers(2, size=(size, alone.sum()))
            factors[:, alone] = adjusted if self.lonely == "adjust" else 1.0
        return factors

    def replicate(
        self,
        statistic: Statistic,
        jobs: int | None = None,
        label: str | None = None,
        at_once: int = MOST_IN_BATCH,
    ) -> list[Any]:
        """Return each of a statistic's arrays (draws, ...). A task takes `at_once` replicates."""
        tasks = [
            (batch, part)
            for batch in self.batches()
            for part in parallel.spans(batch.stop - batch.start, at_once)
        ]
        parts = parallel.map_tasks(_Replicator(self, statistic), tasks, jobs, label)
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]

    def deviations(self, totals: Totals, jobs: int | None = None) -> Floats:
        """Return how far each replicate moves the sums of `totals`, (draws, K)."""
        return self.replicate(partial(_moved, totals), jobs)[0]

    def effects(self, statistic: Statistic, jobs: int | None = None) -> list[Floats]:
        """Return `E` (replicates, ...) for each array: supplied replicates' changes, scaled so that
        `E.T @ E` is its covariance. What a replicate leaves undefined does not change."""
        assert self.supplied is not None
        own = statistic(np.ones((1, self.units)))
        found = replace(self, scheme="bootstrap", draws=len(self.supplied)).replicate(
            statistic, jobs
        )
        return [np.sqrt(self.scale) * np.nan_to_num(a - b) for a, b in zip(found, own, strict=True)]

    def covariance(self, parts: Sequence[Totals]) -> Floats:
        """Return the joint covariance of the sums of several blocks of totals."""
        if self.supplied is not None:
            effects = np.hstack([_moved(part, self.supplied)[0] for part in parts])
            return self.scale * effects.T @ effects
        own, centres = zip(*map(self._roots, parts), strict=True)
        return products(own) - products(centres)

    def variances(self, totals: Totals) -> Floats:
        """Return the diagonal of `covariance` for one sparse block."""
        own, centres = ((root * root).sum(axis=0) for root in self.roots(totals))
        return np.asarray(own - centres)

    def roots(self, totals: Totals) -> tuple[Totals, Totals]:
        """Return `U` and `C`, where `U.T @ U - C.T @ C` is the covariance of the sums."""
        if self.supplied is None:
            return self._roots(totals)
        effects = np.sqrt(self.scale) * _moved(totals, self.supplied)[0]
        return effects, 0 * effects[:1]

    def sparse_roots(self, parts: Sequence[Totals]) -> tuple[Totals, Totals, bool]:
        """Return the `roots` of several blocks of totals, and whether `U` is already squared."""
        return *self.roots(side_by_side(parts)), False

    def squared_roots(
        self, totals: Callable[[slice], Totals], spans: Sequence[slice], jobs: int | None = None
    ) -> tuple[Totals, Totals]:
        """Return `U.T @ U` and `C` of `roots`, given the sparse `totals` of each span of units."""
        assert self.supplied is None
        stratum, corrections = self.clusters.stratum, self._corrections
        scales = np.sqrt(corrections[stratum] / self._copies)

        def square(some: slice) -> tuple[Totals, Totals]:
            own = totals(some)
            sums = members(stratum[some], len(corrections)) @ own
            scale_rows(own, scales[some])
            return own.T @ own, sums

        squares, sums = map(sum, zip(*parallel.map_threads(square, spans, jobs), strict=True))
        return squares, sums * np.sqrt(corrections * self._centring)[:, None]

    def share_covariance(self, cells: Ints, states: Ints, weights: Floats, shares: Floats) -> Any:
        """Return the sparse covariance (C * S, C * S) of the weighted shares (C, S) of states.

        Each row has a cell, a state and a weight. Cells that meet in no stratum are independent.
        """
        from scipy.sparse import csr_array

        size = shares.shape[1]
        if self.supplied is not None:
            limits.check("table cells", shares.size**2)
            totals = tally(self.unit, cells * size + states, weights, self.units, shares.size)
            effects = self.effects(partial(_shares, totals, size))[0]
            return csr_array(effects.T @ effects)
        relative = weights / np.bincount(cells, weights)[cells]
        scores = relative[:, None] * (np.eye(size)[states] - shares[cells])
        columns = (cells[:, None] * size + np.arange(size)).ravel()
        totals = tally(np.repeat(self.unit, size), columns, scores.ravel(), self.units, shares.size)
        own, centres = map(csr_array, self._roots(totals))
        # The scores of a cell that lies within one stratum sum to zero, but for rounding.
        centres.data[np.abs(centres.data) < 1e-14] = 0.0
        centres.eliminate_zeros()
        reach = sum(int((np.diff(part.indptr) ** 2.0).sum()) for part in (own, centres))
        limits.check("table cells", min(reach, shares.size**2))
        return csr_array(own.T @ own - centres.T @ centres)

    def _bootstrap(self, random: np.random.Generator, size: int) -> Floats:
        if self.copies is None:
            return self.clusters.resample(random, size)
        factors = np.empty((size, self.units))
        for place, people in enumerate(self.sizes):
            inside, picks = self.clusters.stratum == place, max(round(people) - 1, 1)
            drawn = random.multinomial(picks, self.copies[inside] / people, size)
            factors[:, inside] = drawn / self.copies[inside] * (people / picks)
        return factors

    def _roots(self, totals: Totals) -> tuple[Totals, Totals]:
        """Return `U` by unit and `C` by stratum, where `U.T @ U - C.T @ C` is the covariance."""
        scales = np.sqrt(self._corrections[self.clusters.stratum] / self._copies)
        own = totals if (scales == 1).all() else totals * scales[:, None]
        return own, (self._strata @ totals) * np.sqrt(self._corrections * self._centring)[:, None]

    @property
    def _copies(self) -> Floats:
        return np.ones(self.units) if self.copies is None else self.copies

    @property
    def _centring(self) -> Floats:
        return ~self.is_lonely / self.sizes if self.corrected else 1 / self.sizes

    @property
    def _averaging(self) -> float:
        alone = self.is_lonely
        return len(alone) / max(int((~alone).sum()), 1) if self.lonely == "average" else 1.0

    @property
    def _corrections(self) -> Floats:
        sizes = self.sizes
        if not self.corrected:
            return np.ones(len(sizes))
        usual = self._averaging * sizes / np.maximum(sizes - 1, 0.5)
        return np.where(self.is_lonely, self.lonely == "adjust", usual)

    @property
    def _strata(self) -> Any:
        from scipy import sparse

        places = np.arange(self.units + 1)
        return sparse.csc_array((np.ones(self.units), self.clusters.stratum, places))


def products(parts: Sequence[Totals]) -> Floats:
    """Return the sums over units of the products of all the columns of several blocks."""
    rows, columns = parts[0].shape[0], sum(part.shape[1] for part in parts)
    if rows > ROWS_AT_ONCE and sum(part.size for part in parts) > DENSE_FROM * rows * columns:
        by_row = [part if isinstance(part, np.ndarray) else part.tocsr() for part in parts]

        def square(some: slice) -> Floats:
            block = np.hstack([_dense(part[some]) for part in by_row])
            return block.T @ block

        total: Floats = np.zeros((columns, columns))
        for some in parallel.spans(rows, ROWS_AT_ONCE):
            total += square(some)
        return total
    size = range(len(parts))
    upper = {(i, j): _dense(parts[i].T @ parts[j]) for i in size for j in size[i:]}
    return np.block([[upper[i, j] if i <= j else upper[j, i].T for j in size] for i in size])


def side_by_side(parts: Sequence[Totals]) -> Totals:
    from scipy import sparse

    return sparse.hstack(list(map(sparse.csr_array, parts)), format="csr")


def tally(unit: Ints, cell: Ints, weights: Floats, units: int, cells: int) -> Totals:
    """Add up weights by unit and cell, as a sparse (units, cells)."""
    from scipy import sparse

    return sparse.csr_array((weights, (unit, cell)), shape=(units, cells))


def members(group: Ints, groups: int) -> Totals:
    """Return the sparse (groups, rows) that sums rows by their `group`."""
    from scipy import sparse

    entries = np.ones(len(group)), group, np.arange(len(group) + 1)
    return sparse.csc_array(entries, shape=(groups, len(group))).tocsr()


def scale_rows(totals: Totals, factors: Floats) -> None:
    """Multiply the rows of a compressed sparse row matrix, in place."""
    if (factors != 1).any():
        totals.data *= factors.repeat(np.diff(totals.indptr))


def normal_draws(covariance: Floats, draws: int, random: np.random.Generator) -> Floats:
    """Return (draws, K) with mean 0. The covariance may be singular, as with few clusters."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisor = np.where(spread > 0, spread, 1.0)
    values, axes = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    # The symmetric root does not depend on the signs that a library gives to eigenvectors.
    root = (axes * np.sqrt(np.maximum(values, 0.0))) @ axes.T
    return random.standard_normal((draws, len(spread))) @ root * spread


def keep_positive(values: Floats, changes: Floats) -> Floats:
    """Turn normal `changes` (draws, ...) in amounts into ones that do not make them negative.

    Wilson and Hilferty's cube gives a gamma error of the same variance, so that small counts keep
    their mean and their shares follow a Dirichlet law.
    """
    relative = changes / np.where(values > 0, values, 1.0)
    cube = (1 - (relative**2).mean(axis=0) / 9 + relative / 3) ** 3
    return values * np.maximum(cube, 0.0) - values


def _freedom_of_replicates(supplied: Floats, unit: Ints, group: Ints, groups: int) -> Floats:
    """Units whose factors agree in every replicate are one cluster. Weights are often rounded."""
    signs = np.sign(np.round(supplied - 1, 2))
    keys = np.sin(np.arange(1, len(supplied) + 1)) @ signs
    _, examples, cluster = np.unique(keys.round(9), return_index=True, return_inverse=True)
    some = supplied[: MOST_RANKED[0], examples[:: len(examples) // MOST_RANKED[1] + 1]] - 1
    values = np.linalg.svd(some, compute_uv=False)
    rank = int((values > 1e-3 * values[0]).sum())
    seen = tally(group, cluster[unit], np.ones(len(unit)), groups, len(examples))
    most = min(len(supplied) - 1, len(supplied) if rank == MOST_RANKED[0] else rank)
    return np.clip(np.diff(seen.indptr) - 1.0, 0, most)


@dataclass
class _Replicator:
    """Runs the tasks of `replicate`. Those that share a batch share the drawing of its factors."""

    resampling: Resampling
    statistic: Statistic
    latest: tuple[slice, Floats] | None = None

    def __call__(self, task: tuple[slice, slice]) -> Any:
        (batch, part), latest = task, self.latest
        if latest is None or latest[0] != batch:
            latest = batch, self.resampling.factors(batch)
            self.latest = latest if part.stop < len(latest[1]) else None
        return self.statistic(latest[1][part])


def _moved(totals: Totals, factors: Floats) -> list[Floats]:
    return [(totals.T @ (factors.T - 1)).T]


def _shares(totals: Totals, states: int, factors: Floats) -> list[Floats]:
    sums = (totals.T @ factors.T).T.reshape(len(factors), -1, states)
    return [ratio(sums, sums.sum(axis=-1, keepdims=True)).reshape(len(factors), -1)]


def _dense(matrix: Any) -> Floats:
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


def _sums(groups: Ints, values: Floats, size: int) -> Floats:
    return np.column_stack([np.bincount(groups, column, size) for column in values.T])
