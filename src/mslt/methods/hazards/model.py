"""The fitted model of `mslt hazards`, and its life tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mslt import options
from mslt.core.cohorts import MarkovCohort
from mslt.core.parallel import Client, takes_client
from mslt.core.schedules import CLOSES, trapped
from mslt.errors import MsltError, warn
from mslt.inputs.covariates import Covariates
from mslt.inputs.grid import AgeRange, Grid, check_closable, cut_short, describe, table_ages
from mslt.inputs.groups import Input
from mslt.inputs.profiles import Profiles, read_members, read_profiles
from mslt.inputs.sample_mix import StartingMix
from mslt.inputs.states import States
from mslt.inputs.uncertainty import Uncertainty
from mslt.methods.hazards.boundary import Boundary
from mslt.methods.hazards.source import Dynamics, HazardSource
from mslt.methods.hazards.terms import RateTerms
from mslt.model import Model
from mslt.phrases import choose, fold, listing, number
from mslt.results.data import Block, TableData
from mslt.stats.paths import Transitions, by_move
from mslt.table import LifeTable

STABLE = ("stable", "period")
# Rates that depend on age are followed to 120 by default, when next to nobody is left.
LAST_AGE = 119.0
MANY_SURVIVORS = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class HazardModel(Model):
    """Rates, or an embedded chain, fitted to irregular visits. `fit_hazards` returns one."""

    _kind: ClassVar[str] = "hazards"

    _states: States
    _dynamics: Dynamics
    _covariates: Covariates
    _people: pd.DataFrame
    _mix: StartingMix
    _uncertainty: Uncertainty
    _seen_ages: Sequence[float]
    _notes: tuple[str, ...]
    _details: Mapping[str, pd.DataFrame]
    _inputs: tuple[Input, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        return {name: frame.copy() for name, frame in self._details.items()}

    @takes_client
    def life_table(
        self,
        profiles: Profiles = None,
        *,
        by: options.Names = None,
        ages: AgeRange = None,
        radix: options.Assignments = None,
        close: str | None = None,
        average: bool = False,
        draws: int | None = None,
        seed: int | None = None,
        level: float = 0.95,
        jobs: int | None = None,
        client: Client = None,
    ) -> LifeTable:
        """Return the life tables of some covariate profiles.

        Parameters
        ----------
        profiles, by
            Covariate values, as in `{"sex": ["f", "m"]}`; those left out are held at their means.
        ages
            The starts of the first and last intervals, as in "70:119". By default from the
            youngest age seen to 119, or to the oldest seen if no rate depends on age.
        radix
            The starting mix: shares by state, "observed", "modelled", or "stable" for the
            prevalence that the fitted rates themselves lead to.
        average
            Average over the sample's values of the covariates that a profile leaves out.
        draws, seed
            As the fit was told, by default.
        client
            A `dask.distributed.Client` of a cluster that you trust, over which to spread the work.
        """
        notes, dynamics, states = list(self._notes), self._dynamics, self._states
        labels, kinds = read_profiles(self._covariates, profiles, by, [] if average else notes)
        shares = None
        if average:
            kinds, shares = read_members(self._people, self._covariates, labels, kinds, notes)
        grid = self._grid(ages, close, notes)
        first = float(grid.ages[0])
        source, fine = dynamics.source(kinds, grid, notes)
        self._check_ending(source, grid, notes)

        kind = fold(radix) if isinstance(radix, str) else ""
        is_stable = kind in STABLE and kind not in map(fold, states.living)
        if is_stable:
            source = dynamics.with_stable_mix(source, kinds, first, notes)
        at_means = any(len(kind.fixed) < len(self._covariates.names) for kind in kinds)
        if self._meets_boundary(source, at_means and not average, draws, notes):
            draws = 0
        sampled = self._uncertainty.sample(draws, seed, notes)
        size = len(dynamics.point)
        points = by_move(sampled.part(0, size).around(dynamics.point), dynamics.terms.uses)
        mix = (
            None if is_stable else self._mix.shares(radix, kinds, first, sampled.part(size), notes)
        )
        source = replace(source, points=points, radix=mix, shares=shares)

        variant = "continuous time" if dynamics.months is None else "embedded chain"
        given_seed = self._uncertainty.seed if seed is None else options.seed(seed)
        data = TableData(
            f"hazards, {variant}, {self._uncertainty.kind}"
            if len(sampled)
            else f"hazards, {variant}",
            states.living,
            states.absorbing,
            labels,
            (Block(np.arange(len(labels)), fine, source),),
            tuple(dict.fromkeys(notes)),
            draws=len(sampled),
            interval=sampled.interval,
            level=options.level(level),
            seed=given_seed if sampled.seed is None else sampled.seed,
            jobs=options.jobs(jobs),
            inputs=self._inputs,
            details=self._details,
        )
        return LifeTable(data)

    def _grid(self, ages: AgeRange, close: str | None, notes: list[str]) -> Grid:
        dynamics, (youngest, oldest) = self._dynamics, self._seen_ages
        first, width = first_age(youngest), dynamics.reported_width
        last = max(first, np.ceil(oldest) - 1, LAST_AGE if dynamics.terms.have_age else first)
        starts = table_ages(ages, width, (first, last))
        rule = choose("--close", close or "open", CLOSES)
        check_closable(rule, self._states.absorbing)
        grid = Grid(starts, np.full(len(starts), width), rule)
        notes += describe(grid, "rates")
        if dynamics.terms.have_age:
            notes += cut_short(grid, close, oldest)
        if dynamics.months is not None:
            notes.append("Each move is taken to happen in the middle of its step.")
        if dynamics.terms.have_age and (starts[0] < youngest - 1 or starts[-1] > oldest):
            notes.append(
                f"The data cover ages {youngest:.4g} to {oldest:.4g}; at other ages the model is "
                "extrapolated."
            )
        return grid

    def _check_ending(self, source: HazardSource, grid: Grid, notes: list[str]) -> None:
        if grid.close != "open":
            return
        schedule = source.schedule(source.table, grid.close)
        last = schedule.flows[:, 0, -1]
        endless = trapped(last * (1 - np.eye(*last.shape[1:]))).any(axis=0)
        if endless.any():
            names = listing(np.array(self._states.living)[endless])
            raise MsltError(
                f"From {names}, no fitted move leads to an absorbing state in the last interval, "
                "so the expectancy is infinite. "
                + "".join(f"{text} " for text in source.messages if text)
                + "To end the table anyway, add --close stop or --close die."
            )
        if self._dynamics.terms.have_age and grid.ages[-1] >= LAST_AGE:
            alive = MarkovCohort(schedule).born_in(None).survivors[:, 0, -1].sum(axis=-1).max()
            if alive > MANY_SURVIVORS and grid.ages[-1] > self._seen_ages[1]:
                notes.append(
                    warn(
                        f"Up to {alive:.0%} survive to {number(grid.ages[-1])}, so much rests on "
                        "extrapolation. Check how mortality rises with age, or use --until."
                    )
                )

    def _meets_boundary(
        self, source: HazardSource, at_means: bool, draws: int | None, notes: list[str]
    ) -> bool:
        """Say whether the tables need a rate that has no ordinary interval, and note it."""
        zero = any(each.zero.any() for each in source.parts)
        meets = zero or any(each.flat.any() for each in source.parts)
        in_part = ~self._dynamics.boundary.gone(self._dynamics.terms)
        if at_means and any(each.zero[:, in_part].any() for each in source.parts):
            notes.append(
                warn(
                    "A rate that runs to zero is taken as 0 even in a profile that is only partly "
                    "of the kind concerned. Fix every covariate with --profile, or use --average."
                )
            )
        elif zero:
            notes.append("A rate that runs to zero is taken as 0.")
        if meets and (self._uncertainty.draws if draws is None else options.draws(draws)):
            notes.append(
                "There are no intervals: these tables use a rate that has none. A profile that "
                "uses no such rate has intervals when it is asked for alone."
            )
        return meets

    def _record(self) -> dict[str, Any]:
        dynamics = self._dynamics
        return {
            "living": self._states.living,
            "absorbing": self._states.absorbing,
            "origin": dynamics.chain.origin,
            "target": dynamics.chain.target,
            "months": dynamics.months,
            "terms": dynamics.terms.record(),
            "parameters": dynamics.point,
            "boundary": dynamics.boundary.record(),
            "covariates": self._covariates.record(),
            "people": self._people,
            "mix": self._mix.record(),
            "errors": self._uncertainty.record(),
            "age_span": self._seen_ages,
            "notes": self._notes,
            "details": dict(self._details),
            "inputs": [[each.name, each.sha256] for each in self._inputs],
        }

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        states, months = (
            States(tuple(record["living"]), tuple(record["absorbing"])),
            record["months"],
        )
        dynamics = Dynamics(
            Transitions(record["origin"], record["target"], len(states.living), months is not None),
            len(states.names),
            RateTerms.from_record(record["terms"]),
            record["parameters"],
            Boundary.from_record(record["boundary"]),
            months,
        )
        return cls(
            states,
            dynamics,
            Covariates.from_record(record["covariates"]),
            record["people"],
            StartingMix.from_record(record["mix"]),
            Uncertainty.from_record(record["errors"]),
            record["age_span"],
            tuple(record["notes"]),
            record["details"],
            tuple(Input(*each) for each in record["inputs"]),
        )


def first_age(youngest: float) -> float:
    """Return the default first age of a table. A sample of those aged 65+ may begin at 64.98."""
    return float(np.floor(youngest + 0.1))
