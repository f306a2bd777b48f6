"""The life tables of fitted rates that depend on the time in the current state."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats
from mslt.core.cohorts import Cohort
from mslt.core.durations import DurationCohort, DurationSchedule
from mslt.core.schedules import AgeSteps, RateSchedule, Schedule
from mslt.errors import MsltError
from mslt.inputs.grid import Grid
from mslt.inputs.profiles import Profile, profile_matrices
from mslt.inputs.time_scales import Dependence
from mslt.notes import Note, warn
from mslt.phrases import number
from mslt.rate_models.source import Dynamics, HazardSource, RateSteps
from mslt.stats.event_rates import gauss_nodes

DURATION = "duration"
# Steps are halved, up to this many in a year, until no expectancy moves by more than `SETTLED`.
MOST_PARTS, SETTLED = 8, 0.005
# In an open interval durations go on rising, so its steps run on until next to nobody is left.
LAST_AGE = 120.0


@dataclass(frozen=True)
class Durations:
    """The states (S,) whose rates depend on duration, and the years from which it stands still."""

    timed: Bools
    longest: float

    def record(self) -> dict[str, Any]:
        return {"timed": self.timed, "longest": self.longest}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Durations":
        return cls(record["timed"], record["longest"])


@dataclass(frozen=True, kw_only=True)
class DurationRates(HazardSource):
    """`table.x` has a row for each step of age and, within that, each of U nodes of duration.

    Attributes
    ----------
    means : (U, D)
        Turns rates at the nodes into their means over each step of duration.
    start : (D,)
        The share that starts at each duration.
    """

    timed: Bools
    means: Floats
    start: Floats

    @property
    def cells(self) -> int:
        return super().cells * 4 * len(self.start)

    def _over_steps(self, part: RateSteps, at_nodes: Floats) -> Floats:
        """Return rates (kinds, draws, A, D, M)."""
        rates = at_nodes.reshape(*at_nodes.shape[:-1], -1, len(self.means)) @ self.means
        return np.moveaxis(rates, 2, -1)

    def _markov(self, schedule: Schedule, radix: Floats | None) -> Cohort:
        width = float(schedule.widths[0])
        by_duration = DurationSchedule(schedule.flows, width, self.close, "exponential", self.timed)
        start = None if radix is None else self.start[:, None] * radix[..., None, :]
        return DurationCohort(by_duration, start)

    def longest_stays(self) -> Schedule:
        schedule = self.schedule(self.table, self.close)
        return RateSchedule(schedule.flows[..., -1, :, :], schedule.widths, self.close)


def duration_source(
    dynamics: Dynamics,
    durations: Durations,
    profiles: Sequence[Profile],
    grid: Grid,
    start_duration: float | None,
    notes: list[Note],
) -> tuple[HazardSource, Grid]:
    """Return the point estimate's source for a grid of whole years, and the grid it runs on."""
    if grid.close == "die":
        raise MsltError(
            "--close die does not apply where rates depend on duration. Use open or stop."
        )
    start = options.finite("--start-duration", start_duration or 0.0)
    if start < 0:
        raise MsltError("--start-duration is negative. Give the years already spent in the state.")

    def solved(parts: int) -> tuple[DurationRates, Grid, Floats]:
        source, fine = _source(dynamics, durations, profiles, grid, parts, start)
        # The open interval is the same at every fineness, and may have no end.
        cohort = replace(source, close="stop").estimate(slice(0, len(profiles)))
        return source, fine, np.asarray(cohort.expectancies(None, fine.reported[:1])[1])

    parts, (source, fine, years) = 1, solved(1)
    while parts < MOST_PARTS:
        finer = solved(2 * parts)
        if (change := np.abs(finer[2] - years).max()) < SETTLED and (start * parts).is_integer():
            break
        parts, (source, fine, years) = 2 * parts, finer
    notes.append(
        Note(
            "starting-duration",
            f"Everyone starts at duration {number(round(start * parts) / parts)} "
            f"(--start-duration). Every transition restarts it, and rates stay as they are from "
            f"{durations.longest:.3g} years on. The table has steps of {number(1 / parts)} years.",
        )
    )
    if change > 10 * SETTLED:
        notes.append(
            warn(
                "abrupt-rates",
                "The rates change so abruptly with duration that expectancies may be out by about "
                f"{change:.1g} years.",
            )
        )
    return source, fine


def _source(
    dynamics: Dynamics,
    durations: Durations,
    profiles: Sequence[Profile],
    grid: Grid,
    parts: int,
    start: float,
) -> tuple[DurationRates, Grid]:
    terms, first, last = dynamics.terms, grid.ages[0], grid.ages[-1]
    end = max(LAST_AGE, last + durations.longest) if grid.close == "open" else grid.end
    steps = AgeSteps.whole(first + np.arange(math.ceil((end - first) * parts) + 1) / parts, 0.5)
    ages = (
        np.where(steps.nodes > last, last + 0.5, steps.nodes)
        if grid.close == "open"
        else steps.nodes
    )

    size = math.ceil(durations.longest * parts - AGE_TOLERANCE) + 1
    cuts = Dependence.of(terms.formulas, [DURATION]).cuts(0.0, durations.longest)
    edges = np.unique([*np.arange(size + 1) / parts, *cuts, durations.longest])
    nodes, weights = (each.ravel() for each in gauss_nodes(edges[:-1], edges[1:], 2))
    means = (np.floor(nodes * parts)[:, None] == np.arange(size)) * weights[:, None] * parts
    times = pd.DataFrame(dict.fromkeys(terms.age_names, np.repeat(ages, len(nodes))))
    times[DURATION] = np.tile(np.minimum(nodes, durations.longest - AGE_TOLERANCE), len(ages))

    x = terms.scaled([profile_matrices(each, profiles, times) for each in terms.designs])
    source = DurationRates(
        dynamics.chain,
        dynamics.states,
        dynamics.points,
        RateSteps(steps, x, *dynamics.boundary.cells(terms, dynamics.point, x)),
        grid.close,
        dynamics.boundary.messages,
        timed=durations.timed,
        means=means,
        start=1.0 * (np.arange(size) == min(round(start * parts), size - 1)),
    )
    shown = np.searchsorted(steps.ages, grid.ages - AGE_TOLERANCE)
    return source, replace(grid, ages=steps.ages.round(9), widths=steps.widths, shown=shown)
