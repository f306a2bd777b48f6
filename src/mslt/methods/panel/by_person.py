"""Errors clustered by person, for estimates from a streamed panel's kinds of step."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mslt.arrays import Bools, Floats, Ints
from mslt.core import parallel
from mslt.inputs.streaming.partitioning import Parts
from mslt.inputs.streaming.people import NOBODY, Matrix, PeopleOnDisk
from mslt.stats.resampling import Clusters, Resampling, Totals, products, side_by_side, tally

# The numbers that one thread holds of people's scores.
SCORES_AT_ONCE = 4_000_000
# Up to this many kinds, it is quicker to add up the products of kinds than those of scores.
FEW_KINDS = 1500


def save_steps(parts: Parts, part: int, ends: Ints, kind: Ints, weights: Floats) -> None:
    """Save a part's steps. Each person's lie between two `ends`."""
    kind = kind.astype(np.min_scalar_type(kind.max(initial=0)))
    parts.save("steps", part, (weights[: 1 if (weights == 1).all() else None], kind, ends))


def _steps(parts: Parts, kinds: int, part: int) -> Any:
    """Return the weights (people, kinds) of a part, whose "places" number its own kinds."""
    weights, kind, ends = parts.load("steps", part)
    kind = parts.load("places", part).astype(np.int32).take(kind)
    weights = np.broadcast_to(weights, len(kind)).copy()
    return sparse.csr_array((weights, kind, ends.astype(np.int32)), (len(ends) - 1, kinds))


@dataclass(frozen=True)
class ByPerson(Resampling):
    """A design whose units are kinds of step, with total `weights`, though people were drawn.

    What a kind adds to an estimate is shared among the people who take it, by their weights.
    `squared` keeps the products of few kinds, which serve every covariance.
    """

    people: PeopleOnDisk = field(kw_only=True)
    weights: Floats = field(kw_only=True)
    squared: list[Any] = field(kw_only=True, default_factory=list)

    @property
    def stretch(self) -> float:
        return 1.0 if self.people.design is None else self.people.design.stretch

    def batches(self) -> list[slice]:
        self.people.number()
        return self._of_people().batches()

    def factors(self, batch: slice) -> Floats:
        factors = self._of_people().factors(batch)
        return self.people.by_replicate(self._matrix, factors) / self.weights

    def freedom(self, rows: Bools, group: Ints, groups: int) -> Floats:
        self.people.number()
        members = tally(self.unit[rows], group[rows], np.ones(rows.sum()), self.units, groups)
        seen = []
        for part in self.people.used:
            pairs = (self._matrix(part) @ members).tocoo()
            seen.append(
                np.unique(self.people.parts.load("units", part)[pairs.row] * groups + pairs.col)
            )
        unit, own = np.divmod(np.concatenate(seen), groups)
        design = self._of_people()
        design = replace(design, clusters=replace(design.clusters, of_row=unit))
        return design.freedom(np.ones(len(unit), dtype=bool), own, groups)

    def covariance(self, parts: Sequence[Totals]) -> Floats:
        per_weight = [sparse.diags_array(1 / self.weights) @ part for part in parts]
        if self.units > FEW_KINDS:
            squares, centres = self.people.squared(self._matrix, partial(_products, per_weight))
        else:
            self.squared[:] = self.squared or self.people.squared(self._matrix)
            scores = side_by_side(per_weight)
            squares, centres = scores.T @ (scores.T @ self.squared[0].toarray()).T, self.squared[1]
        return squares - products([centres @ each for each in per_weight])

    def sparse_roots(self, parts: Sequence[Totals]) -> tuple[Totals, Totals, bool]:
        per_weight = sparse.diags_array(1 / self.weights) @ side_by_side(parts)
        scores = partial(_scores, self._matrix, per_weight)
        if self.people.given.cluster:
            return *self.people.squared(scores, sparse.csr_array), False
        return *self.people.squared(scores), True

    @property
    def _matrix(self) -> Any:
        return partial(_steps, self.people.parts, self.units)

    def _of_people(self) -> Resampling:
        design = self.people.design
        drawn = (
            design.clusters if design else Clusters(NOBODY, np.zeros(self.people.size, np.int64))
        )
        settings = self.scheme, self.draws, self.seed, self.corrected
        return Resampling(drawn, *settings, lonely=self.lonely)


def _scores(steps: Matrix, per_weight: Totals, part: int) -> Totals:
    return steps(part) @ per_weight


def _products(per_weight: Sequence[Totals], matrix: Any) -> Floats:
    """Sum the outer products of the scores of some units, given their weights by kind."""
    dense = sum(each.shape[1] for each in per_weight if not sparse.issparse(each))
    total = np.zeros((sum(each.shape[1] for each in per_weight),) * 2)
    for some in parallel.spans(matrix.shape[0], SCORES_AT_ONCE // (dense + 1) + 1):
        parallel.check_wanted()
        own = matrix[some]
        total += products([own @ each for each in per_weight])
    return total
