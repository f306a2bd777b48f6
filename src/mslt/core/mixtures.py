"""A population of several kinds of people, each with a life table of its own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.chains import Chain
from mslt.core.cohorts import Cohort, MarkovCohort, Population
from mslt.core.log_linear import LogLinearMembers
from mslt.core.recursion import backward, forward, ratio
from mslt.core.schedules import ProbabilitySchedule
from mslt.errors import MsltError

MOST_CHAIN_CELLS = 72


def by_member(values: Floats, members: int) -> Floats:
    """Turn (groups * members, draws, ...) into (groups, draws, members, ...)."""
    return np.moveaxis(values.reshape(-1, members, *values.shape[1:]), 1, 2)


@dataclass(frozen=True)
class MixtureCohort(Cohort):
    """Tables with the leading axes (groups, draws, M), and their `shares` (groups, 1, M).

    The shares hold at the first age. Later, each kind counts as far as it has survived, and a
    result by current state as far as it is in that state.
    """

    members: Cohort
    shares: Floats

    def population(self, until: float | None, moves: bool = False) -> Population | None:
        return self._pooled(self.members.population(until, moves))

    def born_in(self, until: float | None, moves: bool = False) -> Population | None:
        return self._pooled(self.members.born_in(until, moves))

    def by_start(self, until: float | None) -> Floats:
        return self._expectancies(until, slice(None))[1]

    def expectancies(self, until: float | None, at: Ints) -> tuple[Floats | None, Floats]:
        return self._expectancies(until, at)

    def chain(self, until: float | None) -> Chain:
        members, kinds = self.members, self.shares.shape[-1]
        if not isinstance(members, MarkovCohort) or (
            kinds * (size := members.schedule.flows.shape[-2]) > MOST_CHAIN_CELLS
        ):
            raise MsltError(
                "With --average, this measure needs a model without duration and few kinds of "
                "people. Fix more covariates with --profile, or leave out --average."
            )
        schedule = members.schedule
        arrays: dict[str, Any] = {"flows": _side_by_side(schedule.flows)}
        if isinstance(schedule, ProbabilitySchedule):
            shape = schedule.flows.shape
            arrays["timing"] = _side_by_side(np.broadcast_to(schedule.timing, shape))
            arrays["dated"] = _side_by_side(np.broadcast_to(schedule.exact_times * 1.0, shape)) > 0
        joined = MarkovCohort(replace(schedule, **arrays), split=members.split)
        return Chain(joined.pieces(until), np.tile(np.arange(size), kinds))

    def chain_starts(self, at: Ints) -> tuple[Floats | None, Floats]:
        kinds, people = self._kinds(None, at)
        size = kinds.shape[-1]

        def on_cells(values: Floats) -> Floats:
            moved = np.moveaxis(values, 2, 3)
            return moved.reshape(*moved.shape[:3], 1, -1)

        by_state = on_cells(kinds) * np.tile(np.eye(size), self.shares.shape[-1])
        if people is None:
            return None, by_state
        return ratio(on_cells(people), on_cells(people).sum(axis=-1, keepdims=True)), by_state

    def scaled(self, factors: Floats) -> "MixtureCohort | None":
        members = self.members.scaled(factors[..., None, :, :, :])
        return None if members is None else replace(self, members=members)

    def _expectancies(self, until: float | None, at: Ints | slice) -> tuple[Floats | None, Floats]:
        members, p = self.members, None
        if isinstance(members, MarkovCohort):
            steps = members.intervals(until)
            years, p = backward(steps.p, steps.y), steps.p
        elif isinstance(members, LogLinearMembers):
            p, y, at = members.joined(until, np.asarray(at))
            years = backward(p, y)
        else:
            years = np.asarray(members.by_start(until))
        kinds, people = self._kinds(until, at, p)
        by_start = (kinds[..., None] * years[:, :, :, at]).sum(axis=2)
        if people is None:
            return None, by_start
        mix = people.sum(axis=2)[..., None, :]
        return ratio(mix, mix.sum(axis=-1, keepdims=True)) @ by_start, by_start

    def _kinds(
        self, until: float | None, at: Ints | slice, p: Floats | None = None
    ) -> tuple[Floats, Floats | None]:
        """Return each kind's share of each state, and its people there: (..., M, ages, S).

        Given the members' transition probabilities `p`, they are followed no further than `at`.
        """
        members, shares = self.members, self.shares[..., None, None]
        if p is not None and isinstance(members, MarkovCohort | LogLinearMembers):
            radix, last = members.radix, np.arange(p.shape[-3])[at].max()
            has_mix = radix is not None
            start: Floats = np.eye(p.shape[-1]) if radix is None else radix[..., None, :]
            survivors = forward(p[..., : last + 1, :, :], start)
        else:
            population = members.population(until)
            followed, has_mix = population or members.born_in(until), population is not None
            assert followed is not None
            survivors = followed.survivors
        people = shares * survivors[:, :, :, at].sum(axis=-2)
        kinds = people
        for fallback in (people.sum(axis=-1, keepdims=True), shares):
            kinds = np.where(kinds.sum(axis=2, keepdims=True) > 0, kinds, fallback)
        return kinds / kinds.sum(axis=2, keepdims=True), people if has_mix else None

    def _pooled(self, people: Population | None) -> Population | None:
        def pool(values: Floats) -> Floats:
            return (self.shares[(..., *[None] * (values.ndim - 3))] * values).sum(axis=2)

        if people is None:
            return None
        moves = None if people.moves is None else pool(people.moves)
        return Population(pool(people.survivors), pool(people.person_years), moves)


def _side_by_side(flows: Floats) -> Floats:
    """Turn (G, D, M, A, S, S + K) into (G, D, A, M S, M S + K), where nobody changes kind."""
    kinds, size = flows.shape[2], flows.shape[-2]
    flows = np.moveaxis(flows, 2, 3)
    living = flows[..., None, :size] * np.eye(kinds)[:, None, :, None]
    rows = (*flows.shape[:3], kinds * size)
    absorbing = flows[..., size:].reshape(*rows, flows.shape[-1] - size)
    return np.concatenate([living.reshape(*rows, kinds * size), absorbing], axis=-1)
