"""Any table with more ages at which an interval starts."""

from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core import recursion
from mslt.core.chains import Chain
from mslt.core.cohorts import Cohort, Population
from mslt.core.durations import DurationCohort
from mslt.core.mixtures import MixtureCohort
from mslt.core.pieces import Continuous, Discrete, Split, flows_of, last_step, sources

FIRST = np.zeros(1, dtype=np.int64)


def split_cohort(cohort: Cohort, split: Split) -> Cohort:
    if isinstance(cohort, MixtureCohort):
        return replace(cohort, members=split_cohort(cohort.members, split))
    if isinstance(cohort, DurationCohort):
        return SplitDurations(cohort, split)
    return cohort.with_split(split)


@dataclass(frozen=True)
class SplitDurations(Cohort):
    """A table by duration, followed on all its cells, since durations advance only at birthdays."""

    whole: DurationCohort
    split: Split

    def chain(self, until: float | None) -> Chain:
        chain = self._unrolled() if until is None else self.whole.chain(until)
        assert chain.ageing is not None
        pieces = self.split.ended(self.split.divided(chain.pieces))
        source = sources(chain.widths, np.concatenate([piece.widths for piece in pieces]))
        ends_step = np.diff(source, append=-1) != 0
        ageing = np.where(ends_step[:, None], chain.ageing[source], np.arange(chain.size))
        return Chain(pieces, chain.states, ageing)

    def population(self, until: float | None, moves: bool = False) -> Population | None:
        start = self._start()
        return None if start is None else self._follow(until, start, moves)

    def born_in(self, until: float | None, moves: bool = False) -> Population:
        return self._follow(until, self._entrants(), moves)

    def by_start(self, until: float | None) -> Floats:
        return self.expectancies(until, np.arange(len(self.chain(until).widths)))[1]

    def expectancies(self, until: float | None, at: Ints) -> tuple[Floats | None, Floats]:
        chain = self.chain(until)
        steps = chain.intervals()
        ahead = recursion.backward(steps.p, steps.y @ self._members(chain))[..., at, :, :]
        everyone, by_state = self._spread(chain, steps.p, at)
        return None if everyone is None else everyone @ ahead, by_state @ ahead

    def chain_starts(self, at: Ints) -> tuple[Floats | None, Floats]:
        chain = self.chain(None)
        return self._spread(chain, chain.intervals().p, at)

    def _unrolled(self) -> Chain:
        """Return the whole chain, with as much of an open interval closed as the split needs."""
        chain, reach = self.whole.chain(None), float(self.split.edges.max(initial=0.0))
        if not chain.is_open or reach < chain.widths[:-1].sum() + AGE_TOLERANCE:
            return chain
        head, tail = self.whole.chain(reach), last_step(chain.pieces[-1])
        assert head.ageing is not None
        ageing = np.vstack([head.ageing, head.ageing[-1:]])
        if isinstance(tail, Continuous):
            ageing[-2] = np.arange(chain.size)
        return Chain((*head.pieces, tail), chain.states, ageing)

    def _members(self, chain: Chain) -> Floats:
        return np.eye(len(self.whole.schedule.timed))[chain.states]

    def _start(self) -> Floats | None:
        everyone = self.whole.chain_starts(FIRST)[0]
        return None if everyone is None else everyone[..., 0, :, :]

    def _entrants(self) -> Floats:
        return replace(self.whole, radix=None).chain_starts(FIRST)[1][0, 0, 0]

    def _spread(self, chain: Chain, p: Floats, at: Ints) -> tuple[Floats | None, Floats]:
        start, entrants = self._start(), self._entrants()
        if start is None:
            return None, np.broadcast_to(entrants, (1, 1, len(at), *entrants.shape))
        people = recursion.forward(p, start)[..., at, :, :]
        by_state = people * self._members(chain).T
        totals = by_state.sum(axis=-1, keepdims=True)
        everyone = recursion.ratio(people, people.sum(axis=-1, keepdims=True))
        return everyone, np.where(totals > 0, recursion.ratio(by_state, totals), entrants)

    def _follow(self, until: float | None, start: Floats, moves: bool) -> Population:
        chain = self.chain(until)
        steps, members = chain.intervals(), self._members(chain)
        survivors, counts = recursion.forward(steps.p, start), None
        if moves:
            flows, last = steps.flows.copy(), chain.pieces[-1]
            if isinstance(last, Discrete) and last.repeats:
                # A step that repeats ages people by its probabilities, which is no move.
                once = self.whole.chain(float(chain.widths.sum())).pieces[-1]
                flows[..., -1, :, :] = flows_of(once)[..., -1, :, :]
            if self.whole.schedule.in_steps:
                flows *= 1 - np.eye(*flows.shape[-2:])
            size, causes = members.shape[1], chain.columns - chain.size
            by_state = flows @ np.eye(size + causes)[chain.column_states(size)]
            at_risk = (survivors @ steps.at_risk)[..., None, :] * members.T
            counts = at_risk @ by_state[..., None, :, :]
        return Population(survivors @ members, survivors @ steps.y @ members, counts)
