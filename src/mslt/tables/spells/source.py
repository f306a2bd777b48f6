"""The source behind tables from spells. It holds each bootstrap replicate's rates, not records."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.cohorts import MarkovCohort
from mslt.results.data import Gap
from mslt.tables.sources import ScheduleSource, stand_in_moves


@dataclass(frozen=True, kw_only=True)
class SpellSource(ScheduleSource):
    """A schedule of rates, and replicates of those that vary.

    Attributes
    ----------
    places : (N,)
        Flat positions in one table's flows (A, S, S + K).
    replicates : (groups, draws, N), optional
    mixes : (groups, draws, S), optional
        The starting mix of each replicate, where it was estimated.
    """

    places: Ints
    replicates: Floats | None = None
    mixes: Floats | None = None

    def sample(self, groups: slice, draws: slice) -> MarkovCohort:
        assert self.replicates is not None
        cohort = self.estimate(groups)
        flows = np.repeat(cohort.schedule.flows, draws.stop - draws.start, axis=1)
        flows.reshape(*flows.shape[:2], -1)[..., self.places] = self.replicates[groups, draws]
        radix = cohort.radix if self.mixes is None else self.mixes[groups, draws]
        return MarkovCohort(replace(cohort.schedule, flows=self._completed(flows)), radix)

    def _completed(self, flows: Floats) -> Floats:
        return flows


@dataclass(frozen=True, kw_only=True)
class StepSource(SpellSource):
    """One group's Aalen-Johansen steps. A gap's cell is (first step, step after last, state)."""

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> MarkovCohort:
        assert self.unknown is not None
        cohort = self.estimate(groups)
        flows = cohort.schedule.flows.copy()
        moves = stand_in_moves(self.unknown)
        for gap in gaps:
            first, stop, state = gap.cell
            flows[0, 0, first:stop, state] = moves[state]
        return replace(cohort, schedule=replace(cohort.schedule, flows=self._completed(flows)))

    def _completed(self, flows: Floats) -> Floats:
        return with_stayers(flows)


def with_stayers(flows: Floats) -> Floats:
    """Fill in the diagonal of (..., S, S + K) in place. Where all at risk move, it is exactly 0."""
    diagonal = np.einsum("...ii->...i", flows[..., : flows.shape[-2]])
    diagonal[...] = 0.0
    rest = 1 - np.einsum("...j->...", flows)
    diagonal[...] = rest * (rest > 1e-12)
    return flows
