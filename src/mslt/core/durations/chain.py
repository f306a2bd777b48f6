"""A table by duration written out as one large chain, for questions that need every path."""

from dataclasses import dataclass, field, replace

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.cohorts import MarkovCohort
from mslt.core.durations.cohort import DurationCohort
from mslt.core.pieces import Intervals
from mslt.core.schedules import ProbabilitySchedule


@dataclass(frozen=True)
class CellChain(MarkovCohort):
    """An ordinary chain on C cells. Its cost grows with the cube of the number of durations.

    Cells 0 to S - 1 are the states themselves: age-only, or entered during the interval. The timed
    states follow, once for each duration. A move between two cells of one state is no change of
    state.

    Attributes
    ----------
    state, duration : (C,)
        The duration counts intervals, and is -1 in the first S cells.
    first : (S,)
        The cell of each state at duration 0 on a birthday.
    birthday : (C,)
        The cell that each becomes at the end of an interval. `intervals` applies it to `p`, but
        `pieces` cannot. From probabilities it changes nothing: the steps advance the duration.
    """

    state: Ints = field(kw_only=True)
    duration: Ints = field(kw_only=True)
    first: Ints = field(kw_only=True)
    birthday: Ints = field(kw_only=True)

    def intervals(self, until: float | None) -> Intervals:
        found = super().intervals(until)
        return replace(found, p=found.p @ np.eye(len(self.state))[self.birthday])


def expand(cohort: DurationCohort) -> CellChain:
    """Write out the chain on (state, duration) cells."""
    schedule = cohort.schedule
    size, durations = len(schedule.timed), schedule.durations
    timed = np.flatnonzero(schedule.timed)
    own = size + np.arange(durations * len(timed)).reshape(durations, len(timed))
    cells = size + own.size
    birthday = np.append(schedule.birthday_cells, own[schedule.following])
    blocks = schedule.blocks()
    absorbing = cells + np.arange(schedule.flows.shape[-1] - size)

    def spread(values: Floats) -> Floats:
        values = np.broadcast_to(values, blocks.flows.shape)
        result = np.zeros((*values.shape[:-4], values.shape[-3], cells, cells + len(absorbing)))
        for duration in range(durations):
            rows = np.append(np.arange(size), own[duration])
            result[..., rows[:, None], np.append(rows, absorbing)] = values[..., duration, :, :, :]
        return result

    flows, timing = spread(blocks.flows), None
    if isinstance(blocks, ProbabilitySchedule):
        advance = np.eye(flows.shape[-1])[np.append(birthday, absorbing)]
        before, flows = (flows * spread(blocks.timing)) @ advance, flows @ advance
        timing = np.divide(before, flows, out=np.zeros(flows.shape), where=flows > 0)
        birthday = np.arange(cells)
    radix = None
    if cohort.radix is not None:
        by_duration = cohort.radix[..., timed].reshape(*cohort.radix.shape[:-2], -1)
        radix = np.concatenate([cohort.radix[..., 0, :] * ~schedule.timed, by_duration], axis=-1)
    return CellChain(
        schedule.ordinary(flows, timing),
        radix,
        state=np.append(np.arange(size), np.tile(timed, durations)),
        duration=np.append(np.full(size, -1), np.repeat(np.arange(durations), len(timed))),
        first=schedule.birthday_cells,
        birthday=birthday,
    )
