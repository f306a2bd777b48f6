"""From a fitted process to the schedules of its life tables, for any profiles and draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core import pieces
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.exponential import use_kernel
from mslt.core.log_linear import LogLinearMembers
from mslt.core.mixtures import MixtureCohort, by_member
from mslt.core.schedules import (
    AgeSteps,
    ProbabilitySchedule,
    RateSchedule,
    Schedule,
    subdivide,
    surviving_mix,
    with_staying,
)
from mslt.errors import MsltError
from mslt.inputs.grid import Grid
from mslt.inputs.profiles import Profile, profile_matrices
from mslt.inputs.time_scales import Dependence
from mslt.notes import Note, warn
from mslt.options import Close
from mslt.phrases import number
from mslt.rate_models.boundary import Boundary
from mslt.rate_models.terms import RateTerms
from mslt.results.data import Gap, Source
from mslt.stats.paths import Transitions, by_move

# Log rates, or log odds, are held within these. Only a wild draw at an extrapolated age goes past
# them, and it must not make the open interval's matrix singular.
LEAST, MOST = -25.0, 9.0
POINT = slice(0, 1)
# Steps are halved until no expectancy moves by more years than this: a quarter of the 0.001 that
# is promised.
SETTLED = 2.5e-4
MOST_PARTS = 16
LEAD_IN_YEARS = (25, 50, 100, 200)
# How far the prevalence may still depend on the state in which the lead-in began.
FORGOTTEN, NEARLY_FORGOTTEN = 1e-6, 1e-4


@dataclass(frozen=True)
class RateSteps:
    """Some steps of age, for G kinds of people.

    Attributes
    ----------
    x : (G, A, C)
        The scaled design rows at the steps' nodes.
    zero, flat : (G, M, A)
        The rates that are zero on the boundary, and those that the data do not determine.
    """

    steps: AgeSteps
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

    chain: Transitions
    states: int
    points: Floats
    table: RateSteps
    close: Close
    messages: Sequence[str]
    radix: Floats | None = None
    lead_in: RateSteps | None = None
    shares: Floats | None = None

    @property
    def parts(self) -> list[RateSteps]:
        return [self.table] if self.lead_in is None else [self.lead_in, self.table]

    @property
    def cells(self) -> int:
        steps = sum(len(each.steps.ages) for each in self.parts)
        return self._kinds * steps * self.chain.living * self.states

    def estimate(self, groups: slice) -> Cohort:
        return self._cohort(groups, POINT)

    def sample(self, groups: slice, draws: slice) -> Cohort:
        return self._cohort(groups, slice(draws.start + 1, draws.stop + 1))

    def sample_expectancies(self, groups: slice, draws: slice) -> Cohort:
        table, chain, steps = self.table, self.chain, self.table.steps
        # The last step, with any other half, is left to the rule that closes the table.
        last = min(int(steps.partner[-1]), len(steps.ages) - 1)
        is_plain = type(self) is HazardSource and not chain.embedded and not table.zero.any()
        if self.shares is None or not (is_plain and last and use_kernel(np.eye(chain.living))):
            return self.sample(groups, draws)
        end = RateSteps(
            steps.part(slice(last, None)),
            table.x[:, last:],
            table.zero[..., last:],
            table.flat[..., last:],
        )
        rest = replace(self, table=end).sample(groups, draws)
        assert isinstance(rest, MixtureCohort)
        assert isinstance(rest.members, MarkovCohort)
        members = LogLinearMembers(
            self.points[1:][draws],
            table.x.reshape(*self.shares.shape, *table.x.shape[1:])[groups, :, :last],
            np.column_stack([chain.origin, chain.target]),
            (LEAST, MOST),
            steps.part(slice(last)),
            rest.members,
        )
        return replace(rest, members=members)

    def gaps(self, groups: slice) -> Sequence[Gap]:
        flat = np.any([each.flat.any(axis=-1) for each in self.parts], axis=0)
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
        part: RateSteps,
        close: Close,
        kinds: slice = slice(None),
        draws: slice = POINT,
        shifts: Floats | None = None,
    ) -> Schedule:
        """Return the schedule of a stretch, with the leading axes (kinds, draws)."""
        points, x = self.points[draws], part.x[kinds].swapaxes(1, 2)
        predictors = (points.reshape(-1, x.shape[1]) @ x).reshape(len(x), *points.shape[:2], -1)
        predictors.clip(LEAST, MOST, out=predictors)
        if shifts is not None:
            predictors += (shifts[..., None] * part.flat[kinds])[:, None]
        if part.zero.any():
            predictors = np.where(part.zero[kinds, None], -np.inf, predictors)
        moves = self.chain.flows(predictors)
        chain, widths, rates = self.chain, part.steps.widths, self._over_steps(part, moves)
        flows = np.zeros((*rates.shape[:-1], chain.living, self.states))
        for move, (origin, target) in enumerate(zip(chain.origin, chain.target, strict=True)):
            flows[..., origin, target] = rates[..., move]
        if chain.embedded:
            return ProbabilitySchedule(
                with_staying(flows), widths, close, widths[:, None, None] / 2
            )
        return RateSchedule(flows, widths, close)

    def longest_stays(self) -> Schedule:
        """Return the estimate's schedule by age alone."""
        return self.schedule(self.table, self.close)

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
            return self._markov(schedule, radix)
        schedule = replace(schedule, flows=by_member(schedule.flows, self._kinds))
        members = self._markov(schedule, None if radix is None else by_member(radix, self._kinds))
        return MixtureCohort(members, self.shares[groups, None])

    def _over_steps(self, part: RateSteps, at_nodes: Floats) -> Floats:
        """Turn rates (kinds, draws, M, nodes) into those (kinds, draws, A, M) of each step."""
        return part.steps.rates(at_nodes).swapaxes(2, 3)

    def _markov(self, schedule: Schedule, radix: Floats | None) -> Cohort:
        return MarkovCohort(schedule, radix)


@dataclass(frozen=True)
class Dynamics:
    """A fitted process. `months` is the step of an embedded chain, or None in continuous time."""

    chain: Transitions
    states: int
    terms: RateTerms
    point: Floats
    boundary: Boundary
    months: int | None

    @property
    def points(self) -> Floats:
        """The estimate (1, M, C), as a source holds it."""
        return by_move(self.point[None], self.terms.uses)

    @property
    def reported_width(self) -> float:
        """A year, unless the chain's steps do not add up to one."""
        return 1.0 if self.months is None or 12 % self.months == 0 else self.months / 12

    def source(
        self, profiles: Sequence[Profile], grid: Grid, notes: list[Note]
    ) -> tuple[HazardSource, Grid]:
        """Return the point estimate's source for a grid, and the finer grid that it runs on."""
        source = self._source(profiles, grid, np.ones(len(grid.ages), dtype=np.int64))
        if self.months is None and self.terms.have_age:
            source = self._refined(source, profiles, grid, notes)
        steps = source.table.steps
        return source, replace(
            grid, ages=np.round(steps.ages, 9), widths=steps.widths, shown=_shown(steps, grid)
        )

    def with_stable_mix(
        self, source: HazardSource, profiles: Sequence[Profile], age: float, notes: list[Note]
    ) -> HazardSource:
        """Start the table from the prevalence that the rates of younger ages lead to."""
        for years in LEAD_IN_YEARS:
            width = self.reported_width
            edges = age + width * np.arange(-math.ceil(years / width), 1)
            steps = self._steps(edges, np.ones(len(edges), dtype=np.int64))
            # Before birth, the rates of the first months of life are taken to hold.
            steps = replace(steps, nodes=np.maximum(steps.nodes, min(0.1, age)))
            source = replace(source, lead_in=self._rate_steps(profiles, steps))
            memory = np.ptp(source.surviving_mix(), axis=-2).max()
            if memory < FORGOTTEN:
                break
        if not memory < NEARLY_FORGOTTEN:
            raise MsltError(
                f"There is no stable prevalence at {number(age)}: the mix still depends on the "
                f"state {years} years earlier, as happens without recovery. Give --radix "
                "STATE=SHARE or observed, or start the table at an age when all are in one state."
            )
        notes.append(
            Note(
                "starting-mix",
                f"Starting mix: the stable (period) prevalence at {number(age)}, among the "
                f"survivors of the fitted rates over the {years} years before, extrapolated where "
                "need be.",
            )
        )
        return source

    def _refined(
        self, source: HazardSource, profiles: Sequence[Profile], grid: Grid, notes: list[Note]
    ) -> HazardSource:
        def expectancies(source: HazardSource) -> Floats:
            # The open interval is the same at every fineness, and may have no end.
            close: Close = "die" if grid.close == "open" else grid.close
            years = MarkovCohort(source.schedule(source.table, close)).by_start(None)
            return years[:, :, _shown(source.table.steps, grid)]

        parts = np.ones(len(grid.ages), dtype=np.int64)
        while parts.max() <= MOST_PARTS:
            finer = self._source(profiles, grid, 2 * parts)
            change = np.abs(expectancies(finer) - expectancies(source)).max(axis=(0, 1, 3, 4))
            if change.max() < SETTLED:
                return source
            parts[~(change < SETTLED / 2)] *= 2
            source = self._source(profiles, grid, parts)
        notes.append(
            warn(
                "abrupt-rates",
                "The rates change so abruptly with age that expectancies may be out by about "
                f"{change.max():.1g} years. Let them jump at whole ages only.",
            )
        )
        return source

    def _source(self, profiles: Sequence[Profile], grid: Grid, parts: Ints) -> HazardSource:
        """Cut each of the grid's intervals into its number of `parts`, in continuous time."""
        edges = np.append(grid.ages, grid.ages[-1] + self.reported_width)
        if grid.close == "stop":
            steps = self._steps(edges, parts)
        else:
            last = AgeSteps.whole(edges[-2:], 0.5)
            if self.months is not None and grid.close == "open":
                # The step that repeats is the one in the middle of the last interval.
                width = np.array([self.months / 12])
                last = replace(last, widths=width, nodes=last.nodes - width / 2)
            steps = self._steps(edges[:-1], parts).then(last)
        table = self._rate_steps(profiles, steps)
        return HazardSource(
            self.chain, self.states, self.points, table, grid.close, self.boundary.messages
        )

    def _steps(self, edges: Floats, parts: Ints) -> AgeSteps:
        if self.months is not None:
            steps = AgeSteps.whole(
                subdivide(edges, round(12 * self.reported_width / self.months)), 0.0
            )
            return replace(steps, nodes=np.round(steps.nodes, 8))
        if not self.terms.have_age:
            return AgeSteps.whole(edges, 0.5)
        age = Dependence.of(self.terms.formulas, self.terms.age_names)
        cut = np.union1d(np.round(edges, 9), age.years(edges[0], edges[-1]))
        return AgeSteps.halved(
            subdivide(cut, parts[np.searchsorted(edges, cut[1:] - AGE_TOLERANCE) - 1])
        )

    def _rate_steps(self, profiles: Sequence[Profile], steps: AgeSteps) -> RateSteps:
        ages = pd.DataFrame(dict.fromkeys(self.terms.age_names, steps.nodes))
        x = self.terms.scaled(
            [profile_matrices(each, profiles, ages) for each in self.terms.designs]
        )
        return RateSteps(steps, x, *self.boundary.cells(self.terms, self.point, x))


def _shown(steps: AgeSteps, grid: Grid) -> Ints:
    return np.searchsorted(steps.ages, grid.ages - AGE_TOLERANCE)
