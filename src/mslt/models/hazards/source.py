"""From parameters to the schedules of a life table, for any profiles and draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import Bools, Floats
from mslt.core import pieces
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.mixtures import MixtureCohort, by_member
from mslt.core.schedules import Close, ProbabilitySchedule, RateSchedule, Schedule, with_staying
from mslt.core.smooth_rates import Steps, surviving_mix
from mslt.results.data import Gap, Source
from mslt.stats.paths import Chain

# Log rates, or log odds, are held within these. Only a wild draw at an extrapolated age goes past
# them, and it must not make the open interval's matrix singular.
LEAST, MOST = -25.0, 9.0
POINT = slice(0, 1)


@dataclass(frozen=True)
class Stretch:
    """Some steps of age, for G kinds of people.

    Attributes
    ----------
    x : (G, A, C)
        The scaled design rows at the steps' nodes.
    zero, flat : (G, M, A)
        The rates that are zero on the boundary, and those that the data do not determine.
    """

    steps: Steps
    x: Floats
    zero: Bools
    flat: Bools


@dataclass(frozen=True)
class HazardSource(Source):
    """The tables of G kinds of people.

    Attributes
    ----------
    points : (1 + draws, M, C)
        The parameters, and then their draws.
    radix : (G, 1 + draws, S), optional
    lead_in
        Younger ages, whose survivors give the stable prevalence in place of `radix`.
    shares : (groups, kinds), optional
        Where each group is an average over several kinds; otherwise each kind is a group.
    messages
        For each move, the error to give if a result needs a rate that is not determined.
    """

    chain: Chain
    states: int
    points: Floats
    table: Stretch
    close: Close
    messages: Sequence[str]
    radix: Floats | None = None
    lead_in: Stretch | None = None
    shares: Floats | None = None

    @property
    def stretches(self) -> list[Stretch]:
        return [self.table] if self.lead_in is None else [self.lead_in, self.table]

    @property
    def cells(self) -> int:
        steps = sum(len(each.steps.ages) for each in self.stretches)
        return self._kinds * steps * self.chain.living * self.states

    def estimate(self, groups: slice) -> Cohort:
        return self._cohort(groups, POINT)

    def sample(self, groups: slice, draws: slice) -> Cohort:
        return self._cohort(groups, slice(draws.start + 1, draws.stop + 1))

    def gaps(self, groups: slice) -> Sequence[Gap]:
        flat = np.any([each.flat.any(axis=-1) for each in self.stretches], axis=0)
        flat = flat.reshape(-1, self._kinds, len(self.messages))[groups].any(axis=1)
        return [
            Gap(groups.start + int(g), (int(m),), self.messages[m]) for g, m in np.argwhere(flat)
        ]

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> Cohort:
        shifts = np.zeros((groups.stop - groups.start, len(self.messages)))
        for gap in gaps:
            # Unequal amounts, so that no two changes cancel.
            shifts[gap.group - groups.start, gap.cell] = 1 / np.sqrt(gap.cell[0] + 2)
        return self._cohort(groups, POINT, np.repeat(shifts, self._kinds, axis=0))

    def schedule(
        self,
        stretch: Stretch,
        close: Close,
        kinds: slice = slice(None),
        draws: slice = POINT,
        shifts: Floats | None = None,
    ) -> Schedule:
        """Return the schedule of a stretch, with the leading axes (kinds, draws)."""
        predictors = np.clip(
            self.points[draws] @ stretch.x[kinds, None].swapaxes(2, 3), LEAST, MOST
        )
        if shifts is not None:
            predictors += (shifts[..., None] * stretch.flat[kinds])[:, None]
        moves = self.chain.flows(np.where(stretch.zero[kinds, None], -np.inf, predictors))
        chain, widths = self.chain, stretch.steps.widths
        flows = np.zeros((*moves.shape[:2], len(widths), chain.living, self.states))
        flows[..., chain.origin, chain.target] = stretch.steps.rates(moves).swapaxes(2, 3)
        if chain.embedded:
            return ProbabilitySchedule(
                with_staying(flows), widths, close, widths[:, None, None] / 2
            )
        return RateSchedule(flows, widths, close)

    def surviving_mix(
        self, kinds: slice = slice(None), draws: slice = POINT, shifts: Floats | None = None
    ) -> Floats:
        """Return the mix (kinds, draws, S, S) that `lead_in` leaves, by the state it began in."""
        assert self.lead_in is not None
        schedule = self.schedule(self.lead_in, "stop", kinds, draws, shifts)
        return surviving_mix(pieces.intervals(schedule.pieces()).p)

    @property
    def _kinds(self) -> int:
        return 1 if self.shares is None else self.shares.shape[1]

    def _cohort(self, groups: slice, draws: slice, shifts: Floats | None = None) -> Cohort:
        kinds = slice(groups.start * self._kinds, groups.stop * self._kinds)
        schedule = self.schedule(self.table, self.close, kinds, draws, shifts)
        radix = None if self.radix is None else self.radix[kinds, draws]
        if self.lead_in is not None:
            radix = self.surviving_mix(kinds, draws, shifts).mean(axis=-2)
        if self.shares is None:
            return MarkovCohort(schedule, radix)
        schedule = replace(schedule, flows=by_member(schedule.flows, self._kinds))
        members = MarkovCohort(schedule, None if radix is None else by_member(radix, self._kinds))
        return MixtureCohort(members, self.shares[groups, None])
