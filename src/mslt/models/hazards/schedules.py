"""The steps on which a fitted model's life table is computed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core.cohorts import MarkovCohort
from mslt.core.schedules import Close
from mslt.core.smooth_rates import Steps, subdivide
from mslt.errors import MsltError, warn
from mslt.models.hazards.boundary import Boundary
from mslt.models.hazards.pieces import break_ages
from mslt.models.hazards.source import HazardSource, Stretch
from mslt.models.hazards.terms import Terms
from mslt.models.profiles import Profile, profile_matrices
from mslt.phrases import number
from mslt.results.data import Grid
from mslt.stats.paths import Chain, by_move

# Steps are halved until no expectancy moves by more years than this: a quarter of the 0.001 that
# is promised.
SETTLED = 2.5e-4
MOST_PARTS = 16
LEAD_IN_YEARS = (25, 50, 100, 200)
# How far the prevalence may still depend on the state in which the lead-in began.
FORGOTTEN, NEARLY_FORGOTTEN = 1e-6, 1e-4


@dataclass(frozen=True)
class Dynamics:
    """A fitted process. `months` is the step of an embedded chain, or None in continuous time."""

    chain: Chain
    states: int
    terms: Terms
    point: Floats
    boundary: Boundary
    months: int | None

    @property
    def reported_width(self) -> float:
        """A year, unless the chain's steps do not add up to one."""
        return 1.0 if self.months is None or 12 % self.months == 0 else self.months / 12

    def source(
        self, profiles: Sequence[Profile], grid: Grid, notes: list[str]
    ) -> tuple[HazardSource, Grid]:
        """Return the point estimate's source for a grid, and the finer grid that it runs on."""
        source = self._source(profiles, grid, np.ones(len(grid.ages), dtype=np.int64))
        if self.months is None and self.terms.have_age:
            source = self._refined(source, profiles, grid, notes)
        steps = source.table.steps
        return source, Grid(np.round(steps.ages, 9), steps.widths, grid.close, _shown(steps, grid))

    def with_stable_mix(
        self, source: HazardSource, profiles: Sequence[Profile], age: float, notes: list[str]
    ) -> HazardSource:
        """Start the table from the prevalence that the rates of younger ages lead to."""
        for years in LEAD_IN_YEARS:
            width = self.reported_width
            edges = age + width * np.arange(-math.ceil(years / width), 1)
            steps = self._steps(edges, np.ones(len(edges), dtype=np.int64))
            # Before birth, the rates of the first months of life are taken to hold.
            steps = replace(steps, nodes=np.maximum(steps.nodes, min(0.1, age)))
            source = replace(source, lead_in=self._stretch(profiles, steps))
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
            f"Starting mix: the stable (period) prevalence at {number(age)}, among the survivors "
            f"of the fitted rates over the {years} years before, extrapolated where need be."
        )
        return source

    def _refined(
        self, source: HazardSource, profiles: Sequence[Profile], grid: Grid, notes: list[str]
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
                "The rates change so abruptly with age that expectancies may be out by about "
                f"{change.max():.1g} years. Let them jump at whole ages only."
            )
        )
        return source

    def _source(self, profiles: Sequence[Profile], grid: Grid, parts: Ints) -> HazardSource:
        """Cut each of the grid's intervals into its number of `parts`, in continuous time."""
        edges = np.append(grid.ages, grid.ages[-1] + self.reported_width)
        if grid.close == "stop":
            steps = self._steps(edges, parts)
        else:
            last = Steps.whole(edges[-2:], 0.5)
            if self.months is not None and grid.close == "open":
                # The step that repeats is the one in the middle of the last interval.
                width = np.array([self.months / 12])
                last = replace(last, widths=width, nodes=last.nodes - width / 2)
            steps = self._steps(edges[:-1], parts).then(last)
        points = by_move(self.point[None], self.terms.uses)
        table = self._stretch(profiles, steps)
        return HazardSource(
            self.chain, self.states, points, table, grid.close, self.boundary.messages
        )

    def _steps(self, edges: Floats, parts: Ints) -> Steps:
        if self.months is not None:
            steps = Steps.whole(
                subdivide(edges, round(12 * self.reported_width / self.months)), 0.0
            )
            return replace(steps, nodes=np.round(steps.nodes, 8))
        if not self.terms.have_age:
            return Steps.whole(edges, 0.5)
        breaks = break_ages(self.terms.formulas, edges[0], edges[-1])
        cut = np.union1d(np.round(edges, 9), breaks)
        return Steps.halved(
            subdivide(cut, parts[np.searchsorted(edges, cut[1:] - AGE_TOLERANCE) - 1])
        )

    def _stretch(self, profiles: Sequence[Profile], steps: Steps) -> Stretch:
        ages = pd.DataFrame(dict.fromkeys(self.terms.age_names, steps.nodes))
        x = self.terms.scaled(
            [profile_matrices(each, profiles, ages) for each in self.terms.designs]
        )
        return Stretch(steps, x, *self.boundary.cells(self.terms, self.point, x))


def _shown(steps: Steps, grid: Grid) -> Ints:
    return np.searchsorted(steps.ages, grid.ages - AGE_TOLERANCE)
