"""The sample design of a streamed file, for estimates that were made from totals over people.

A part saves its "lines", one of each person's, and matrices that have a row for each of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.core import parallel
from mslt.core.ordering import begins_run
from mslt.grouping import collapse
from mslt.inputs.records import read_people
from mslt.inputs.streaming.partitioning import Parts
from mslt.inputs.survey import Survey, SurveyOptions, read_survey
from mslt.io.sheet import Sheet
from mslt.stats.resampling import Clusters, Resampling, members, scale_rows

Matrix = Callable[[int], Any]
TASKS = 16
NOBODY = np.zeros(0, dtype=np.int64)


def save_lines(
    parts: Parts, part: int, sheet: Sheet, rows: Ints, person: Ints, weights: Floats
) -> None:
    """Save a line of each person, with a weight if they have any. `rows` are in order of person."""
    chosen = np.flatnonzero(begins_run(person))
    if not weights.all():
        weighted = np.flatnonzero(weights)[::-1]
        chosen[np.searchsorted(person[chosen], person[weighted])] = weighted
    parts.save("lines", part, sheet.frame.index.to_numpy()[rows[chosen]])


def survey_of_people(parts: Parts, used: Sequence[int], given: SurveyOptions) -> Survey:
    """Read the design from a row or two of each person, and save the "units" of the parts `used`.

    People are numbered as in a whole file, which gives each of them the same replicates.
    """
    columns = [parts.id, *(parts.heading.column(n) for n in (given.strata, given.cluster) if n)]
    weight = [parts.heading.column(given.weight)] if given.weight else []
    work = partial(_few_rows, parts, used, list(dict.fromkeys(columns)), weight)
    kept, whole = zip(
        *parallel.map_tasks(work, range(len(parts)), parts.jobs, "Design"), strict=True
    )
    sheet = parts.holding(pd.concat(kept), pd.concat(whole) if parts.is_selected else None)
    lines = [parts.load("lines", part) for part in used]
    rows = sheet.frame.index.get_indexer(np.concatenate(lines))
    survey = read_survey(sheet, rows, read_people(sheet, given.id), given)
    for note in sheet.notes:
        (parts.heading.warn if note.is_warning else parts.heading.note)(note.code, note.text)
    units = np.split(survey.resampling.unit, np.cumsum(list(map(len, lines))))
    for part, own in zip(used, units, strict=False):
        parts.save("units", part, own)
    return survey.take(NOBODY)


def _few_rows(
    parts: Parts, used: Sequence[int], design: list[str], weight: list[str], part: int
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the rows that show who was drawn, with and without `--where`."""
    sheet = parts.sheet(part)
    frame = sheet.frame[list(dict.fromkeys([*design, *weight]))]
    is_saved = frame.index.isin(parts.load("lines", part) if part in used else [])
    whole = (
        None if sheet.before_where is None else sheet.before_where.frame[design].drop_duplicates()
    )
    return frame[is_saved | ~frame.duplicated(design)], whole


def _gram(matrix: Any) -> Any:
    """Sum the outer products of the rows. Those of people who live alike are multiplied once."""
    marks = matrix @ np.random.default_rng(0).random(matrix.shape[1])
    kind, examples = collapse([marks])
    if 2 * len(examples) >= len(kind):
        return matrix.T @ matrix
    few = matrix[examples]
    scale_rows(times := few.copy(), 1.0 * np.bincount(kind))
    return few.T @ times


@dataclass(frozen=True)
class PeopleOnDisk:
    """The `size` people of the parts `used`. A `design` is needed only for strata and clusters.

    Methods take a function that gives a part's `matrix`: sparse, with a row for each of its people.
    """

    parts: Parts
    used: Sequence[int]
    size: int
    given: SurveyOptions
    design: Resampling | None

    def number(self) -> None:
        """Give people their units, if no design has."""
        if not self.parts.saved("units"):
            quiet = replace(self.parts, heading=self.parts.heading.apart())
            survey_of_people(quiet, self.used, replace(self.given, weight=None, draws=0))

    def by_replicate(self, matrix: Matrix, factors: Floats) -> Floats:
        """Return the totals (replicates, K) for factors (replicates, units)."""
        found: Any = 0.0
        for part in self.used:
            parallel.check_wanted()
            found += matrix(part).T @ factors[:, self.parts.load("units", part)].T
        return found.T

    def squared(self, matrix: Matrix, square: Callable[[Any], Any] = _gram) -> tuple[Any, Any]:
        """Return `square(U)` and `C`, of the `Resampling.roots` of everyone's totals."""
        from scipy import sparse

        tasks = [self.used[first::TASKS] for first in range(min(TASKS, len(self.used)))]
        design, jobs = self.design, self.parts.jobs
        if design is not None and self.given.cluster:
            work = partial(self._by_cluster, matrix, design.units)
            totals = sum(parallel.map_tasks(work, tasks, jobs, "Errors"))
            own, centres = map(sparse.csr_array, design.roots(totals))
            return square(own), centres
        # A stratum's people are as copies of one unit, but for the products of their own totals.
        sizes = np.array([1.0 * self.size]) if design is None else design.sizes
        layers = Resampling(
            Clusters(NOBODY, np.arange(len(sizes))),
            "normal",
            draws=0,
            seed=0,
            corrected=self.given.is_complex,
            copies=sizes,
            lonely=self.given.lonely_cluster or "adjust",
        )
        scales = layers.roots(np.sqrt(sizes)[:, None])[0][:, 0]
        work = partial(self._by_stratum, matrix, square, scales)
        squares, sums = map(sum, zip(*parallel.map_tasks(work, tasks, jobs, "Errors"), strict=True))
        return squares, sparse.csr_array(layers.roots(sums)[1])

    def _by_cluster(self, matrix: Matrix, clusters: int, parts: Sequence[int]) -> Any:
        return sum(members(self.parts.load("units", p), clusters) @ matrix(p) for p in parts)

    def _by_stratum(
        self, matrix: Matrix, square: Callable[[Any], Any], scales: Floats, parts: Sequence[int]
    ) -> tuple[Any, Any]:
        from scipy import sparse

        squares, sums = 0, 0
        for part in parts:
            parallel.check_wanted()
            own = matrix(part)
            stratum = np.zeros(own.shape[0], dtype=np.int64)
            if self.design is not None:
                stratum = self.design.clusters.stratum[self.parts.load("units", part)]
            if len(scales) == 1:
                sums += sparse.csr_array(np.bincount(own.indices, own.data, own.shape[1])[None])
            else:
                sums += members(stratum, len(scales)) @ own
            scale_rows(own, scales[stratum])
            squares += square(own)
        return squares, sums
