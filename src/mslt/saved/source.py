"""The source of a loaded table: it reads the parts of the file that a chunk needs, and no more."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mslt.core.cohorts import Cohort
from mslt.results.data import Gap, Source
from mslt.results.sampling import Sampling
from mslt.saved.archive import Archive, require
from mslt.saved.cohorts import KINDS, Arrays, check_shapes

# In the probed series, this prefix names the array that says which gap changes each number.
GAP = "gap:"


@dataclass(frozen=True)
class Series:
    """Arrays with the leading axes (groups, draws), cut along both.

    Attributes
    ----------
    group_edges, draw_edges
        Where parts start, and then where the last ends.
    members
        For each span of groups and each span of draws, the member that holds each array.
    cells
        The numbers in one table.
    """

    archive: Archive
    kind: str
    settings: Mapping[str, Any]
    group_edges: Sequence[int]
    draw_edges: Sequence[int]
    members: Sequence[Sequence[Mapping[str, str]]]
    cells: int

    def arrays(self, groups: slice, draws: slice) -> Arrays:
        rows, columns = _overlaps(self.group_edges, groups), _overlaps(self.draw_edges, draws)
        return {name: self._gather(name, rows, columns) for name in self.members[0][0]}

    def cohort(self, arrays: Arrays) -> Cohort:
        with self.archive.checking():
            return KINDS[self.kind].build(self.settings, arrays)

    def _gather(self, name: str, rows: Mapping[int, slice], columns: Mapping[int, slice]) -> Any:
        def piece(row: int, column: int) -> Any:
            values = self.archive.array(self.members[row][column][name])
            cuts = rows[row], columns[column]
            values = values[cuts[0]] if values.shape[0] > 1 else values
            values = values[:, cuts[1]] if values.shape[1] > 1 else values
            if len(rows) == len(columns) == 1:
                return np.ascontiguousarray(values)
            return np.broadcast_to(values, (*(c.stop - c.start for c in cuts), *values.shape[2:]))

        return np.concatenate(
            [np.concatenate([piece(r, c) for c in columns], axis=1) for r in rows]
        )


def _overlaps(edges: Sequence[int], wanted: slice) -> dict[int, slice]:
    """Return the parts that `wanted` touches, and what it takes from each."""
    touched = range(bisect_right(edges, wanted.start) - 1, bisect_left(edges, wanted.stop))
    return {
        part: slice(
            max(wanted.start, edges[part]) - edges[part],
            min(wanted.stop, edges[part + 1]) - edges[part],
        )
        for part in touched
    }


def read_series(
    record: Mapping[str, Any], archive: Archive, groups: int, draws: int, sizes: Mapping[str, int]
) -> Series:
    """Check that a series' parts cover every group and draw with arrays of the right shapes."""
    kind, settings = record["kind"], record["settings"]
    if kind not in KINDS:
        raise archive.too_new(f"tables of the kind {kind[:20]!r}")
    parts = {(*part["groups"], *part["draws"]): part["arrays"] for part in record["parts"]}
    group_edges = sorted({0, groups, *(key[0] for key in parts)})
    draw_edges = sorted({0, draws, *(key[2] for key in parts)})
    whole = len(parts) == (len(group_edges) - 1) * (len(draw_edges) - 1)
    inside = (group_edges[0], group_edges[-1], draw_edges[0], draw_edges[-1]) == (
        0,
        groups,
        0,
        draws,
    )
    require(whole and inside, "its parts do not cover its groups and draws")

    first: dict[str, tuple[int, ...]] = {}
    for (group, group_end, draw, draw_end), members in parts.items():
        shapes = {name: archive.layout(member)[0] for name, member in members.items()}
        for shape in shapes.values():
            fits = shape[0] in (1, group_end - group) and shape[1] in (1, draw_end - draw)
            require(fits, "an array does not fit its part")
        tables = {name: shape[2:] for name, shape in shapes.items()}
        first = first or tables
        require(tables == first, "its parts differ in shape")
    own = {name: shape for name, shape in first.items() if not name.startswith(GAP)}
    require(all(first.get(GAP + name, shape) == shape for name, shape in own.items()), "bad gaps")
    check_shapes(kind, settings, own, sizes)

    members = [
        [parts[(*row, *column)] for column in pairwise(draw_edges)] for row in pairwise(group_edges)
    ]
    cells = sum(map(math.prod, own.values()))
    series = Series(archive, kind, settings, group_edges, draw_edges, members, cells)
    # Building one table checks the settings.
    series.cohort(series.arrays(slice(0, 1), slice(0, 1)))
    return series


@dataclass(frozen=True)
class SavedSource(Source):
    """A block of a saved table. A gap's cell is its number in `all_gaps`."""

    estimates: Series
    samples: Series | None
    probed: Series | None
    all_gaps: tuple[Gap, ...]
    moved_estimates: Series | None = None

    @property
    def cells(self) -> int:
        return self.estimates.cells

    def estimate(self, groups: slice) -> Cohort:
        return self.estimates.cohort(self.estimates.arrays(groups, slice(0, 1)))

    def sample(self, groups: slice, draws: slice) -> Cohort:
        assert self.samples is not None
        return self.samples.cohort(self.samples.arrays(groups, draws))

    def moved(self, groups: slice, sampling: Sampling) -> Cohort | None:
        if (kept := self.moved_estimates) is None:
            return super().moved(groups, sampling)
        return kept.cohort(kept.arrays(groups, slice(0, 1)))

    @property
    def is_changed(self) -> bool:
        return self.moved_estimates is not None

    def gaps(self, groups: slice) -> Sequence[Gap]:
        return [gap for gap in self.all_gaps if groups.start <= gap.group < groups.stop]

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> Cohort:
        assert self.probed is not None
        before = self.estimates.arrays(groups, slice(0, 1))
        after = self.probed.arrays(groups, slice(0, 1))
        numbers = [gap.cell[0] for gap in gaps]
        with self.probed.archive.checking():
            mixed = {
                name: np.where(np.isin(after[GAP + name], numbers), after[name], values)
                for name, values in before.items()
            }
        return self.estimates.cohort(mixed)
