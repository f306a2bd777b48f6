"""Errors clustered by person, for estimates that were made from totals over people."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mslt.arrays import Floats, Ints
from mslt.core import parallel
from mslt.inputs.records import read_people
from mslt.io.sheet import Sheet
from mslt.methods.panel.streaming.partitioning import written
from mslt.stats.resampling import Clusters, Resampling, Totals, products

# The numbers that one thread holds of people's scores.
SCORES_AT_ONCE = 4_000_000
TASKS = 16


@dataclass(frozen=True)
class PeopleOnDisk:
    """The weight that each person gives to each kind of step. `sizes` are the parts' people."""

    folder: Path
    sizes: tuple[int, ...]
    jobs: int

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def parts(self) -> list[int]:
        return [part for part, size in enumerate(self.sizes) if size]

    @staticmethod
    def write(
        folder: Path, part: int, ids: pd.Series, person: Ints, kind: Ints, weights: Floats
    ) -> None:
        """Write a part's steps, which are in order of `person`, a place in `ids`."""
        with written(folder / f"ids-{part}") as draft:
            pd.DataFrame({"id": ids.array}).to_feather(draft)
        ends = np.append(0, np.cumsum(np.bincount(person, minlength=len(ids))))
        _save(folder, "ends", part, ends.astype(np.int32))
        _save(folder, "steps", part, kind.astype(np.min_scalar_type(kind.max(initial=0))))
        _save(folder, "weights", part, weights[: 1 if (weights == 1).all() else None])

    def write_places(self, part: int, places: Ints) -> None:
        """Say which of all the kinds of step each of a part's own is."""
        _save(self.folder, "places", part, places.astype(np.int32))

    def matrix(self, part: int, kinds: int) -> Any:
        """Return a part's weights as a sparse (people, kinds)."""
        kind = self._load("places", part)[self._load("steps", part)]
        weights = np.broadcast_to(self._load("weights", part), len(kind)).copy()
        return sparse.csr_array(
            (weights, kind, self._load("ends", part)), (self.sizes[part], kinds)
        )

    def rank(self) -> None:
        """Number all the people as a whole file would, which gives each the same replicates."""
        if (self.folder / f"ranks-{self.parts[-1]}.npy").exists():
            return
        ids = pd.concat([pd.read_feather(self.folder / f"ids-{part}") for part in self.parts])
        ranks = np.split(read_people(Sheet(ids, ""), "id").codes, np.cumsum(self.sizes))
        for part in self.parts:
            _save(self.folder, "ranks", part, ranks[part])

    def totals(self, factors: Floats, kinds: int) -> Floats:
        """Return the weights (replicates, kinds) for factors (replicates, ranked people)."""
        found = np.zeros((kinds, len(factors)))
        for part in self.parts:
            parallel.check_wanted()
            found += self.matrix(part, kinds).T @ factors[:, self._load("ranks", part)].T
        return found.T

    def _load(self, what: str, part: int) -> Any:
        return np.load(self.folder / f"{what}-{part}.npy")


@dataclass(frozen=True)
class ByPerson(Resampling):
    """A design whose units are kinds of step, with total `weights`, though people were drawn.

    What a kind adds to an estimate is shared among the people who take it, by their weights.
    """

    people: PeopleOnDisk = field(kw_only=True)
    weights: Floats = field(kw_only=True)

    def batches(self) -> list[slice]:
        self.people.rank()
        return self._of_people().batches()

    def factors(self, batch: slice) -> Floats:
        return self.people.totals(self._of_people().factors(batch), self.units) / self.weights

    def covariance(self, parts: Sequence[Totals]) -> Floats:
        people, size = self.people, self.people.size
        per_weight = [sparse.diags_array(1 / self.weights) @ part for part in parts]
        tasks = [people.parts[first::TASKS] for first in range(min(TASKS, len(people.parts)))]
        work = partial(_products, people, per_weight)
        squares = np.sum(parallel.map_tasks(work, tasks, people.jobs, "Errors"), axis=0)
        sums = np.concatenate([np.asarray(part.sum(axis=0)) for part in parts])
        return (squares - np.outer(sums, sums) / size) * (
            size / (size - 1) if self.corrected else 1
        )

    def _of_people(self) -> Resampling:
        everyone = Clusters(np.zeros(0, dtype=np.int64), np.zeros(self.people.size, dtype=np.int64))
        return Resampling(everyone, self.scheme, self.draws, self.seed, self.corrected)


def _products(people: PeopleOnDisk, per_weight: Sequence[Totals], parts: Sequence[int]) -> Floats:
    """Sum the outer products of the scores of some parts' people."""
    dense = sum(each.shape[1] for each in per_weight if not sparse.issparse(each))
    total = np.zeros((sum(each.shape[1] for each in per_weight),) * 2)
    for part in parts:
        matrix = people.matrix(part, per_weight[0].shape[0])
        for some in parallel.spans(matrix.shape[0], SCORES_AT_ONCE // (dense + 1) + 1):
            parallel.check_wanted()
            own = matrix[some]
            total += products([own @ each for each in per_weight])
    return total


def _save(folder: Path, what: str, part: int, values: Any) -> None:
    with written(folder / f"{what}-{part}.npy") as draft:
        np.save(draft, values)
