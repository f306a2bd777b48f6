"""The same table on more cells, so that it tells apart durations that its moves do not need."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mslt.arrays import Bools
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.durations.cohort import DurationCohort
from mslt.core.durations.schedule import DurationSchedule
from mslt.core.schedules import ProbabilitySchedule, RateSchedule

# Constant rates are followed in closed intervals for this many life expectancies, or intervals.
LIFETIMES, MOST_STEPS = 20, 5_000


def as_duration_table(cohort: Cohort) -> DurationCohort | None:
    """Return a table by duration as it is, and one by age alone as a table with one duration.

    None where the intervals are uneven, or the method has no form by duration.
    """
    if not isinstance(cohort, MarkovCohort):
        return cohort if isinstance(cohort, DurationCohort) else None
    own, radix = cohort.schedule, cohort.radix
    closed = own.widths[: -1 if isinstance(own, RateSchedule) and own.close == "open" else None]
    if not np.allclose(closed, width := float(own.widths[0]), rtol=1e-6, atol=0):
        return None
    flows, untimed = own.flows[..., None, :, :], np.zeros(own.flows.shape[-2], dtype=bool)
    if isinstance(own, ProbabilitySchedule):
        timing, dated = own.timing[..., None, :, :], own.exact_times[..., None, :, :]
        schedule = DurationSchedule(
            flows, width, own.close, "probabilities", untimed, timing=timing, dated=dated
        )
    elif own.method == "single-move" or own.ax is not None:
        return None
    else:
        if own.close == "open" and own.method == "exponential":
            # Durations advance only between intervals, so the open one must be cut into many.
            longest = cohort.intervals(None).y[..., -1, :, :].sum(axis=-1).max()
            ages = len(own.widths)
            steps = np.arange(ages + min(math.ceil(LIFETIMES * longest / width), MOST_STEPS))
            flows = flows[..., np.minimum(steps, ages - 1), :, :, :]
        schedule = DurationSchedule(flows, width, own.close, own.method, untimed)
    return DurationCohort(schedule, None if radix is None else radix[..., None, :])


def refined(cohort: DurationCohort, timed: Bools, durations: int) -> DurationCohort:
    """Follow the duration of the states `timed` (S,) too, with at least so many `durations`."""
    own, radix = cohort.schedule, cohort.radix
    durations, states = max(durations, own.durations), np.arange(len(timed))
    source = np.minimum(np.arange(durations), own.durations - 1)[:, None] * own.timed

    def widened(values: Any) -> Any:
        if values is None:
            return None
        shape = np.broadcast_shapes(values.shape, own.flows.shape[-4:])
        return np.broadcast_to(values, shape)[..., source, states, :]

    if radix is not None:
        radix = np.eye(durations, own.durations) @ radix
    schedule = replace(
        own,
        flows=widened(own.flows),
        timing=widened(own.timing),
        dated=widened(own.dated),
        timed=own.timed | timed,
        restart=None if own.restart is None else own.restart & own.timed,
    )
    return DurationCohort(schedule, radix)
