"""A table by duration written out as one large chain, for questions that need every path.

The first S cells are the base cells. The timed states follow, once for each duration.
"""

import numpy as np

from mslt import limits
from mslt.arrays import Floats
from mslt.core.chains import Chain, ageing_chain
from mslt.core.durations.schedule import DurationSchedule


def dense_chain(schedule: DurationSchedule, until: float | None) -> Chain:
    """Return the chain on all cells. Its cost grows with the cube of the number of durations."""
    size, durations = len(schedule.timed), schedule.durations
    timed = np.flatnonzero(schedule.timed)
    states = np.append(np.arange(size), np.tile(timed, durations))
    own = np.arange(size, len(states)).reshape(durations, len(timed))
    columns = np.append(states, np.arange(size, schedule.flows.shape[-1]))
    blocks = schedule.blocks().flows
    shape = (*blocks.shape[:-4], blocks.shape[-3], len(states), len(columns))
    limits.check("table cells", int(np.prod(shape)))

    flows = np.zeros(shape)
    for duration in range(durations):
        rows = np.append(np.arange(size), own[duration])
        targets = np.append(rows, np.arange(len(states), len(columns)))
        flows[..., rows[:, None], targets] = blocks[..., duration, :, :, :]
    timing = None
    if schedule.timing is not None:
        held = np.append(np.zeros(size, np.int64), np.repeat(np.arange(durations), len(timed)))
        timing = np.broadcast_to(schedule.timing, schedule.flows.shape)
        timing = timing[..., held, states, :][..., columns]
    ageing = np.append(schedule.birthday_cells, own[schedule.following])
    return ageing_chain(schedule.ordinary(flows, timing).pieces(), states, ageing, until)


def on_cells(schedule: DurationSchedule, people: Floats) -> Floats:
    """Lay out people (..., D, S) at a birthday over the cells (..., C) of `dense_chain`."""
    by_duration = people[..., schedule.timed].reshape(*people.shape[:-2], -1)
    return np.concatenate([people[..., 0, :] * ~schedule.timed, by_duration], axis=-1)
