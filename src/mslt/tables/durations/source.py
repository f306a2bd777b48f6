"""The source behind a table by duration, and its gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core.durations import DurationCohort, DurationSchedule
from mslt.core.parallel import generator
from mslt.results.data import Gap, Source
from mslt.tables.durations.cells import look_up
from mslt.tables.durations.mortality import Entries
from mslt.tables.sources import poisson_noise, stand_in_moves

# The cell of the gap where an open last interval has no way out, and its two stand-ins.
ENDLESS = (-1, -1)
WAY_OUT, OTHER_WAY_OUT = 0.5, 0.25


@dataclass(frozen=True)
class DurationSource(Source):
    """A fixed schedule, and draws of its rates where events were counted.

    Attributes
    ----------
    schedule
        Its arrays have the leading axes (groups, 1).
    radix : (groups, 1, D, S), optional
    index : (groups, A, D, S, S + K)
        The place of each rate in `entries`, whose owners, with `seed`, fix their draws.
    lines
        The line of the main file behind each of the first entries.
    missing : like `index`
        A gap's cell is (age, origin), and covers every duration that is missing there.
    """

    schedule: DurationSchedule
    radix: Floats | None
    index: Ints
    entries: Entries
    lines: Ints
    missing: Bools
    all_gaps: tuple[Gap, ...]
    seed: int

    @property
    def cells(self) -> int:
        ages, durations = self.index.shape[1:3]
        return int(ages * durations * len(self.schedule.cell_states) ** 2)

    def estimate(self, groups: slice) -> DurationCohort:
        arrays = {
            name: getattr(self.schedule, name) for name in ("flows", "timing", "top", "way_out")
        }
        chosen = {name: value[groups] for name, value in arrays.items() if value is not None}
        radix = None if self.radix is None else self.radix[groups]
        return DurationCohort(replace(self.schedule, **chosen), radix)

    def with_rates(self, groups: slice, rates: Floats) -> DurationCohort:
        """Return the tables with other `rates` (draws, len(lines)) for the main file's rows."""
        cohort = self.estimate(groups)
        values = np.tile(self.entries.values, (len(rates), 1))
        values[:, : len(self.lines)] = rates
        flows = look_up(values, self.index[groups]).swapaxes(0, 1)
        flows = np.where(self.missing[groups, None], 0.0, flows)
        return replace(cohort, schedule=replace(cohort.schedule, flows=flows))

    def sample(self, groups: slice, draws: slice) -> DurationCohort:
        cohort, entries, index = self.estimate(groups), self.entries, self.index[groups]
        flows = np.repeat(cohort.schedule.flows, draws.stop - draws.start, axis=1)
        owners = np.append(entries.owners, [-1, -1])[index]
        for owner in np.unique(owners[owners >= 0]).tolist():
            own, cells = np.flatnonzero(entries.owners == owner), owners == owner
            random = generator(self.seed, owner, draws.start)
            noise = poisson_noise(entries.events[own], flows.shape[1], random)
            flows.swapaxes(0, 1)[:, cells] *= noise[:, np.searchsorted(own, index[cells])]
        return replace(cohort, schedule=replace(cohort.schedule, flows=flows))

    def gaps(self, groups: slice) -> Sequence[Gap]:
        return [gap for gap in self.all_gaps if groups.start <= gap.group < groups.stop]

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> DurationCohort:
        cohort, missing = self.estimate(groups), self.missing[groups]
        schedule, way_out = cohort.schedule, np.full((len(missing), 1, 1, 1), WAY_OUT)
        probed = np.zeros(missing.shape[:2] + missing.shape[3:4], dtype=bool)
        for gap in gaps:
            if gap.cell == ENDLESS:
                way_out[gap.group - groups.start] = OTHER_WAY_OUT
            else:
                probed[(gap.group - groups.start, *gap.cell)] = True
        missing = (missing & probed[:, :, None, :, None])[:, None]
        other = (schedule.flows + stand_in_moves(missing)) / 2
        flows = np.where(missing.any(axis=-1, keepdims=True), other, schedule.flows)
        return replace(cohort, schedule=replace(schedule, flows=flows, way_out=way_out))
