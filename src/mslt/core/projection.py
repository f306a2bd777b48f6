"""What a run of steps holds for those in each state at its start, and the ratios that project."""

from dataclasses import dataclass

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.durations import DurationCohort
from mslt.core.durations.recursion import DurationSteps, backward, forward, solve_blocks
from mslt.core.pieces import Intervals
from mslt.core.recursion import merge_steps, ratio, solve_where_fixed


@dataclass(frozen=True)
class Runs:
    """R runs of steps, with the state at a run's start in rows.

    Attributes
    ----------
    ends : (..., R, S, S + K)
        The probability of each state at its end.
    years, next_years : (..., R, S, S)
        The years in each state during it, and during the run after it.
    """

    ends: Floats
    years: Floats
    next_years: Floats

    def survivorship_ratios(self, pools_last: bool = False) -> Floats:
        """Return `L[x]^-1 L[x + n]` (..., R - 1, S, S), with `L` a matrix by state of birth.

        Survivors cancel, so it holds where a state is empty too. With `pools_last`, the last ratio
        is `T[x]^-1 T[x + n]`.
        """
        years, later = self.years[..., :-1, :, :].copy(), self.next_years[..., :-1, :, :]
        if pools_last:
            years[..., -1, :, :] += later[..., -1, :, :]
        return solve_where_fixed(years, later)


def markov_runs(cohort: MarkovCohort, until: float | None, starts: Ints) -> Runs:
    """Join the steps of an ordinary table into runs that begin at `starts`."""
    return _joined(cohort.intervals(until), starts)


def _joined(steps: Intervals, starts: Ints) -> Runs:
    size = steps.p.shape[-1]
    p, gains = merge_steps(steps.p, np.concatenate([steps.y, steps.absorbed], axis=-1), starts)
    years = gains[..., :size]
    later = np.concatenate([years[..., 1:, :, :], 0 * years[..., :1, :, :]], axis=-3)
    return Runs(np.concatenate([p, gains[..., size:]], axis=-1), years, p @ later)


def chain_runs(cohort: Cohort, until: float | None, starts: Ints) -> Runs:
    """As `markov_runs`, averaged over the cells that the population has in each state."""
    chain = cohort.chain(until)
    assert chain is not None
    runs, weights = _joined(chain.intervals(), starts), cohort.chain_starts(starts)[1]
    columns = chain.column_states(weights.shape[-2])
    by_state = np.eye(columns.max() + 1)[columns]
    living = by_state[: chain.size, : weights.shape[-2]]
    return Runs(
        weights @ runs.ends @ by_state,
        weights @ runs.years @ living,
        weights @ runs.next_years @ living,
    )


def runs_by_duration(cohort: DurationCohort, until: float | None, starts: Ints) -> Runs:
    """As `markov_runs`, for those at each duration: the leading axes end in D."""
    return _runs_by_duration(cohort, solve_blocks(cohort.schedule, until), starts)


def duration_runs(cohort: DurationCohort, until: float | None, starts: Ints) -> Runs:
    """Average over the durations that the population has in each state; 0 where it has none."""
    steps = solve_blocks(cohort.schedule, until)
    weights: Floats = np.eye(cohort.schedule.durations, 1)[..., None, None]
    if cohort.radix is not None:
        people = forward(steps, cohort.radix[..., None, :])[..., starts, :, :].swapaxes(-1, -2)
        totals = people.sum(axis=-4, keepdims=True)
        weights = np.where(totals > 0, ratio(people, totals), weights)
    runs = _runs_by_duration(cohort, steps, starts)
    return Runs(*((weights * each).sum(axis=-4) for each in vars(runs).values()))


def _runs_by_duration(cohort: DurationCohort, steps: DurationSteps, starts: Ints) -> Runs:
    states = cohort.schedule.cell_states
    size, count = len(cohort.schedule.timed), steps.enter.shape[-3]
    absorbed = steps.at_risk @ steps.flows[..., len(states) :]
    gains = np.concatenate([steps.y @ np.eye(size)[states], absorbed], axis=-1)
    if steps.repeats:
        gains[..., -1, :, :] = backward(steps, gains)[..., -1, :, :]

    # Columns: years, then absorbing states, the living states at the end, and the next run's years.
    later, found = np.zeros((*gains.shape[:-3], size, size)), []
    for first, stop in zip(starts[::-1], [count, *starts[:0:-1]], strict=True):
        ending = np.broadcast_to(np.eye(size) * (stop < count or not steps.repeats), later.shape)
        total = np.concatenate([0 * gains[..., 0, :, :], ending, later], axis=-1)
        for step in range(stop - 1, first - 1, -1):
            total = (
                steps.enter[..., step, :, :] @ total[..., :1, :, :]
                + steps.carry[..., step, :, :] @ total[..., steps.following, :, :]
            )
            total[..., : gains.shape[-1]] += gains[..., step, :, :]
        later = total[..., :size]
        found.append(total)
    years, dead, alive, next_years = np.split(
        np.stack(found[::-1], axis=-3), [size, gains.shape[-1], gains.shape[-1] + size], axis=-1
    )
    return Runs(np.concatenate([alive, dead], axis=-1), years, next_years)
