"""What a table by age and duration can be asked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mslt import limits
from mslt.arrays import Floats, Ints
from mslt.core.chains import Chain, ageing_chain
from mslt.core.cohorts import Cohort, MarkovCohort, Population
from mslt.core.durations.recursion import (
    DurationSteps,
    after,
    backward,
    forward,
    solve_blocks,
    steps_begun,
)
from mslt.core.durations.schedule import DurationSchedule
from mslt.core.recursion import ratio
from mslt.core.schedules import ProbabilitySchedule


@dataclass(frozen=True)
class DurationCohort(Cohort):
    """A schedule and, where known, the shares (..., D, S) that start at each duration and state.

    Age-only states start at duration 0. A result by current state averages over the durations of
    the table's population; where that has nobody in the state, it is for duration 0.
    """

    schedule: DurationSchedule
    radix: Floats | None = None

    def population(self, until: float | None, moves: bool = False) -> Population | None:
        start = self._start(by_birth=False)
        return None if start is None else self._follow(until, start, moves)

    def born_in(self, until: float | None, moves: bool = False) -> Population:
        return self._follow(until, self._births(), moves)

    def by_start(self, until: float | None) -> Floats:
        return self._by_state(until, slice(None))[1]

    def expectancies(self, until: float | None, at: Ints) -> tuple[Floats | None, Floats]:
        return self._by_state(until, at)

    def chain(self, until: float | None) -> Chain:
        return dense_chain(self.schedule, until)

    def chain_starts(self, at: Ints) -> tuple[Floats | None, Floats]:
        entrants = on_cells(self.schedule, self._births().swapaxes(0, 1))
        if self.radix is None:
            return None, np.broadcast_to(entrants, (1, 1, len(at), *entrants.shape))
        steps = solve_blocks(self.schedule, (int(at.max()) + 1) * self.schedule.width)
        survivors = forward(steps, self.radix[..., None, :])[..., at, :, :]
        people = on_cells(self.schedule, np.moveaxis(survivors, -4, -2))
        each = np.eye(len(entrants))[:, None].repeat(self.schedule.durations, axis=1)
        by_state = people * on_cells(self.schedule, each)
        totals = by_state.sum(axis=-1, keepdims=True)
        everyone = ratio(people, people.sum(axis=-1, keepdims=True))
        return everyone, np.where(totals > 0, ratio(by_state, totals), entrants)

    def scaled(self, factors: Floats) -> "DurationCohort":
        return replace(self, schedule=self.schedule.scaled(factors))

    def by_duration(self, until: float | None) -> Floats:
        """Return the years (..., A, D, S, S) ahead of someone at each duration in each state."""
        return self._ahead(solve_blocks(self.schedule, until)).swapaxes(-3, -4)

    def table(
        self, until: float | None, by_birth: bool, with_end: bool = False
    ) -> tuple[Floats, Floats] | None:
        """Return survivors and person-years (..., A, B, S, D); None without a starting mix.

        Years count at the duration whose rates apply to them, so moves over person-years give back
        the rates supplied. Years in a state entered during the interval count at duration 0.
        `with_end` adds an age: the survivors of the last interval, who live no years.
        """
        start = self._start(by_birth)
        if start is None:
            return None
        schedule, steps = self.schedule, solve_blocks(self.schedule, until)
        survivors = forward(steps, start)
        in_cells = steps_begun(steps, survivors) @ steps.y
        years = in_cells[..., schedule.birthday_cells] * schedule.timed
        if not schedule.in_steps:
            spill = schedule.spill.swapaxes(-2, -3)[..., : years.shape[-3], None, :]
            later = years * spill
            years -= later
            years[..., 1:, :, :, :] += later[..., :-1, :, :, :]
        years[..., 0, :, :, :] += in_cells[..., : len(schedule.timed)].sum(axis=-4)
        if with_end:
            last = after(steps, -1, survivors[..., -1, :, :])[..., None, :, :]
            survivors = np.concatenate([survivors, last], axis=-3)
            years = np.concatenate([years, 0 * last], axis=-3)
        return np.moveaxis(survivors, -4, -1), np.moveaxis(years, -4, -1)

    def pooled(self) -> MarkovCohort:
        """Return the table that ignores duration: this one's moves over its own time at risk.

        It needs a starting mix. A state that is empty at some age moves as at duration 0.
        """
        assert self.radix is not None
        schedule, size = self.schedule, len(self.schedule.timed)
        steps = solve_blocks(schedule, None)
        begun = steps_begun(steps, forward(steps, self.radix[..., None, :]))
        at_risk = begun @ steps.at_risk
        empty = at_risk.sum(axis=-4) @ self._members == 0
        at_risk[..., 0, :, :, :][..., schedule.birthday_cells] += empty
        exposure = (at_risk.sum(axis=-4) @ self._members)[..., 0, :, None]
        moves = self._moves(at_risk, steps.flows)[..., 0, :, :]
        flows = moves / exposure * (1 - np.eye(size, moves.shape[-1]))
        timing, dated, blocks = None, None, schedule.blocks()
        if isinstance(blocks, ProbabilitySchedule):
            before = self._moves(at_risk, steps.flows * blocks.timing)[..., 0, :, :]
            timing = np.nan_to_num(ratio(before, moves))
            dated = self._moves(at_risk, steps.flows * ~blocks.exact_times)[..., 0, :, :] == 0
        return MarkovCohort(schedule.ordinary(flows, timing, dated), self.radix.sum(axis=-2))

    @property
    def _members(self) -> Floats:
        """Sums the cells of a block (S + T) into states (S)."""
        return np.eye(len(self.schedule.timed))[self.schedule.cell_states]

    def _births(self) -> Floats:
        size = len(self.schedule.timed)
        return np.eye(self.schedule.durations, 1)[..., None] * np.eye(size)

    def _start(self, by_birth: bool) -> Floats | None:
        if by_birth:
            return self._births()
        return None if self.radix is None else self.radix[..., None, :]

    def _ahead(self, steps: DurationSteps) -> Floats:
        return backward(steps, steps.y @ self._members)

    def _by_state(self, until: float | None, at: Ints | slice) -> tuple[Floats | None, Floats]:
        steps = solve_blocks(self.schedule, until)
        ahead = self._ahead(steps)[..., at, :, :]
        if self.radix is None:
            return None, ahead[..., 0, :, :, :]
        survivors = forward(steps, self.radix[..., None, :])[..., at, :, :].swapaxes(-1, -2)
        people, years = survivors.sum(axis=-4), (survivors * ahead).sum(axis=-4)
        everyone = ratio(years.sum(axis=-2, keepdims=True), people.sum(axis=-2, keepdims=True))
        return everyone, np.where(people > 0, ratio(years, people), ahead[..., 0, :, :, :])

    def _follow(self, until: float | None, start: Floats, moves: bool) -> Population:
        steps = solve_blocks(self.schedule, until)
        survivors = forward(steps, start)
        begun = steps_begun(steps, survivors)
        years = (begun @ steps.y).sum(axis=-4) @ self._members
        counts = self._moves(begun @ steps.at_risk, steps.flows) if moves else None
        return Population(survivors.sum(axis=-4), years, counts)

    def _moves(self, at_risk: Floats, flows: Floats) -> Floats:
        """Return moves (..., A, B, S, S + K) between states; the diagonal counts restarts."""
        members, timed = self._members, self.schedule.timed
        cells = len(members)
        # A block's diagonal is staying, except where a new entrant starts again.
        counted = 1 - np.eye(*flows.shape[-2:])
        counted[: len(timed), : len(timed)] += np.diag(timed)
        moves = members.T @ (np.einsum("...dabi,...daij->...abij", at_risk, flows) * counted)
        return np.concatenate([moves[..., :cells] @ members, moves[..., cells:]], axis=-1)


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

    def by_cell(by_move: Any) -> Any:
        if by_move is None:
            return None
        whole = np.broadcast_to(by_move, schedule.flows.shape)
        return whole[..., schedule.chain_durations, states, :][..., columns]

    timing, dated = by_cell(schedule.timing), by_cell(schedule.dated)
    ageing = np.append(schedule.birthday_cells, own[schedule.following])
    return ageing_chain(schedule.ordinary(flows, timing, dated).pieces(), states, ageing, until)


def on_cells(schedule: DurationSchedule, people: Floats) -> Floats:
    """Lay out people (..., D, S) at a birthday over the cells (..., C) of `dense_chain`."""
    by_duration = people[..., schedule.timed].reshape(*people.shape[:-2], -1)
    return np.concatenate([people[..., 0, :] * ~schedule.timed, by_duration], axis=-1)
