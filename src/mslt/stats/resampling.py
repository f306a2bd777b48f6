"""Replicate weights and clustered covariances, for any estimator that sums over sampled units.

A unit is what was drawn independently: a person, a cluster, or a row of counts. A replicate gives
each unit a factor by which its weights are multiplied.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from mslt.arrays import Bools, Floats, Ints
from mslt.core import parallel
from mslt.stats.survey import Clusters

# (units, K), dense or sparse: what each unit adds to K sums.
Totals: TypeAlias = Any
Scheme = Literal["bootstrap", "normal", "bayes"]

BATCH_FACTORS = 1_000_000
MOST_IN_BATCH = 100
_STREAM = 201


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
    """

    clusters: Clusters
    scheme: Scheme
    draws: int
    seed: int
    corrected: bool = False
    copies: Floats | None = None
    supplied: Floats | None = None
    scale: float = 1.0

    @property
    def unit(self) -> Ints:
        return self.clusters.of_row

    @property
    def units(self) -> int:
        return len(self.clusters.stratum)

    def take(self, rows: Bools | Ints) -> "Resampling":
        """Keep some rows. Units left empty keep their place, and their factors."""
        return replace(self, clusters=replace(self.clusters, of_row=self.unit[rows]))

    def batches(self) -> list[slice]:
        """Cut the replicates into the batches that `factors` takes."""
        return parallel.spans(self.draws, min(MOST_IN_BATCH, BATCH_FACTORS // self.units + 1))

    def factors(self, batch: slice) -> Floats:
        """Return (replicates, units) for one of `batches`; the same each time it is asked."""
        random = parallel.generator(self.seed, _STREAM, batch.start)
        size = batch.stop - batch.start
        if self.supplied is not None:
            if self.scheme == "bootstrap":
                return self.supplied[batch]
            shocks = random.standard_normal((size, len(self.supplied)))
            return 1 + np.sqrt(self.scale) * shocks @ (self.supplied - 1)
        if self.scheme == "bootstrap" and self.copies is None:
            return self.clusters.resample(random, size)
        copies, stratum = self._copies, self.clusters.stratum
        if self.scheme == "bayes":
            return random.standard_gamma(copies, (size, self.units)) / copies
        if self.scheme == "normal":
            shocks = random.standard_normal((size, self.units)) * np.sqrt(copies)
            means = (self._strata @ shocks.T).T / self._sizes
            return 1 + (shocks / copies - means[:, stratum]) * np.sqrt(self._corrections[stratum])
        factors = np.empty((size, self.units))
        for place, people in enumerate(self._sizes):
            inside, picks = stratum == place, max(round(people) - 1, 1)
            drawn = random.multinomial(picks, copies[inside] / people, size)
            factors[:, inside] = drawn / copies[inside] * (people / picks)
        return factors

    def deviations(self, totals: Totals, jobs: int | None = None) -> Floats:
        """Return how far each replicate moves the sums of `totals`, (draws, K)."""
        work = partial(_deviations, self, totals)
        return np.concatenate(parallel.map_tasks(work, self.batches(), jobs))

    def covariance(self, parts: Sequence[Totals]) -> Floats:
        """Return the joint covariance of the sums of several blocks of totals."""
        if self.supplied is not None:
            effects = np.hstack([(part.T @ (self.supplied.T - 1)).T for part in parts])
            return self.scale * effects.T @ effects
        scales = np.sqrt(self._corrections[self.clusters.stratum] / self._copies)
        scaled = [part if (scales == 1).all() else part * scales[:, None] for part in parts]
        sums = np.hstack([_dense(self._strata @ part) for part in parts])
        sums *= np.sqrt(self._corrections / self._sizes)[:, None]
        return products(scaled) - sums.T @ sums

    @property
    def _copies(self) -> Floats:
        return np.ones(self.units) if self.copies is None else self.copies

    @property
    def _sizes(self) -> Floats:
        return np.bincount(self.clusters.stratum, self._copies).astype(float)

    @property
    def _corrections(self) -> Floats:
        sizes = self._sizes
        return sizes / (sizes - 1) if self.corrected else np.ones(len(sizes))

    @property
    def _strata(self) -> Any:
        places = np.arange(self.units + 1)
        return sparse.csc_array((np.ones(self.units), self.clusters.stratum, places))


def products(parts: Sequence[Totals]) -> Floats:
    """Return the sums over units of the products of all the columns of several blocks."""
    return np.block([[_dense(a.T @ b) for b in parts] for a in parts])


def tally(unit: Ints, cell: Ints, weights: Floats, units: int, cells: int) -> Totals:
    """Add up weights by unit and cell, as a sparse (units, cells)."""
    return sparse.csr_array((weights, (unit, cell)), shape=(units, cells))


def normal_draws(covariance: Floats, draws: int, random: np.random.Generator) -> Floats:
    """Return (draws, K) with mean 0. The covariance may be singular, as with few clusters."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisor = np.where(spread > 0, spread, 1.0)
    values, axes = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    # The symmetric root does not depend on the signs that a library gives to eigenvectors.
    root = (axes * np.sqrt(np.maximum(values, 0.0))) @ axes.T
    return random.standard_normal((draws, len(spread))) @ root * spread


def _deviations(resampling: Resampling, totals: Totals, batch: slice) -> Floats:
    return (totals.T @ (resampling.factors(batch).T - 1)).T


def _dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
