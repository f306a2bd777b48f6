"""Several timings of one table's moves, side by side as groups that share its draws."""

from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import Floats
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.durations import DurationCohort
from mslt.core.mixtures import MixtureCohort
from mslt.core.schedules import ProbabilitySchedule
from mslt.inputs.timing import Timing
from mslt.results.data import TableData
from mslt.results.scenarios import ChangedSource, as_groups


@dataclass(frozen=True)
class _Retimed(ChangedSource):
    """`fractions` are as in `Timing`. Where they are NaN, the table keeps its own times."""

    fractions: Floats

    def change(self, cohort: Cohort, groups: slice) -> Cohort:
        given = ~np.isnan(self.fractions)
        if isinstance(cohort, MixtureCohort):
            return replace(cohort, members=self.change(cohort.members, groups))
        if isinstance(cohort, DurationCohort):
            own = cohort.schedule
            assert own.timing is not None
            assert own.dated is not None
            timing = np.where(given, self.fractions * own.width, own.timing)
            return replace(cohort, schedule=replace(own, timing=timing, dated=own.dated | given))
        assert isinstance(cohort, MarkovCohort)
        steps = cohort.schedule
        assert isinstance(steps, ProbabilitySchedule)
        timing = np.where(given, self.fractions * steps.widths[:, None, None], steps.timing)
        dated = steps.exact_times | given
        return replace(cohort, schedule=replace(steps, timing=timing, dated=dated))


def with_timings(data: TableData, timing: Timing | None) -> TableData:
    """Repeat a table for each of a timing's versions, under the group column `timing`."""
    if timing is None or not timing.versions:
        return data
    versions = {
        name: [replace(b, source=_Retimed(b.source, each.fractions)) for b in data.blocks]
        for name, each in timing.versions.items()
    }
    return as_groups(data, "timing", versions)
