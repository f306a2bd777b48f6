"""A fitted model of transition rates, and its life tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats
from mslt.core.cohorts import MarkovCohort
from mslt.core.schedules import trapped
from mslt.errors import MsltError
from mslt.inputs.grid import Grid, cut_short, describe_grid, regular_grid
from mslt.inputs.profiles import Profile
from mslt.inputs.sample_mix import MixAndErrors, StartingMix
from mslt.inputs.states import States
from mslt.inputs.uncertainty import Draws
from mslt.model import Fit, Model, Populations, Request, Tables
from mslt.notes import Note, warn
from mslt.phrases import listing, number
from mslt.rate_models.boundary import Boundary
from mslt.rate_models.source import Dynamics, HazardSource
from mslt.rate_models.terms import RateTerms, move_names
from mslt.results.equations import Equation, Form, Label
from mslt.stats.paths import Transitions, by_move

# Rates that depend on age are followed to 120 by default, when next to nobody is left.
LAST_AGE = 119.0
MANY_SURVIVORS, MOST_OUTLIVING = 0.01, 0.5


@dataclass(frozen=True, repr=False, eq=False)
class RateModel(Model):
    """Log-linear rates, or an embedded chain, however they were fitted."""

    _traits: ClassVar[tuple[str, ...]]

    _states: States
    _dynamics: Dynamics
    _sampled: MixAndErrors

    @property
    def _kind(self) -> tuple[str, ...]:
        return (*super()._kind, *["embedded"] * self._dynamics.chain.embedded)

    @property
    def _form(self) -> Form:
        chain, terms, frame = (
            self._dynamics.chain,
            self._dynamics.terms,
            self._fit.details["coefficients"],
        )
        labels = list(frame.loc[:, :"term"].itertuples(index=False, name=None))
        if "shared" in frame:
            firsts: dict[tuple[str, str], Label] = {}
            labels = [
                firsts.setdefault((moves, label[-1]), label) if moves else label
                for label, moves in zip(labels, frame["shared"], strict=True)
            ]
        names, equations = self._states.names, dict[Label, Equation]()
        for move, (i, j) in enumerate(zip(chain.origin, chain.target, strict=True)):
            if chain.embedded:
                equations[names[i], names[i]] = Equation(None, ())
            own = [labels[place] for place in np.flatnonzero(terms.move_of == move)]
            equations[names[i], names[j]] = Equation(terms.designs[terms.of_move[move]], own)

        def times(ages: Floats, durations: Floats) -> pd.DataFrame:
            return pd.DataFrame(dict.fromkeys(terms.age_names, ages))

        return Form("logit" if chain.embedded else "log", equations, times, held=self._held())

    def _held(self) -> dict[str, float]:
        """Return the rates and probabilities that the model fixes."""
        states, moves = self._states, move_names(self._dynamics.chain, self._states)
        every = (f"{i}:{j}" for i in states.living for j in states.names if i != j)
        return {f"the rate of {move}": 0.0 for move in every if move not in moves}

    def _tables(
        self, groups: Populations, grid: Grid, request: Request, notes: list[Note]
    ) -> Tables:
        dynamics, kinds, first = self._dynamics, groups.profiles, float(grid.ages[0])
        source, fine = self._source(kinds, grid, request, notes)
        self._check_ending(source, grid, notes)
        is_stable = options.mix_kind(request.radix, self._states.living) == "stable"
        if is_stable:
            source = dynamics.with_stable_mix(source, kinds, first, notes)
        at_means = groups.shares is None and any(
            len(kind.fixed) < len(self._fit.covariates.names) for kind in kinds
        )
        lacking = self._at_boundary(source, len(groups.labels), at_means, request.draws, notes)
        draws = 0 if lacking.all() else request.draws

        sampled, size = self._sampled.for_radix(request.radix, notes), len(dynamics.point)
        drawn = sampled.errors.sample(
            draws, request.seed, notes, sampled.used(request.radix, first)
        )
        points = by_move(drawn.part(0, size).around(dynamics.point), dynamics.terms.uses)
        mix = (
            None
            if is_stable
            else self._mix(sampled.mix, request, groups, first, drawn.part(size), notes)
        )
        source = replace(source, points=points, radix=mix, shares=groups.shares)
        is_embedded = dynamics.months is not None
        variants = (
            "embedded chain" if is_embedded else "continuous time",
            *sampled.errors.variants(drawn),
        )
        traits = (*self._traits, *["embedded"] * is_embedded)
        return Tables(
            self._states,
            fine,
            source,
            len(drawn),
            drawn.is_posterior,
            sampled.seed_of(drawn, request.seed),
            variants,
            traits,
            lacking=lacking,
            has_mix=sampled.mix.is_estimated(request.radix),
            is_analytic=drawn.is_analytic,
        )

    def _source(
        self, kinds: list[Profile], grid: Grid, request: Request, notes: list[Note]
    ) -> tuple[HazardSource, Grid]:
        return self._dynamics.source(kinds, grid, notes)

    def _mix(
        self,
        mix: StartingMix,
        request: Request,
        groups: Populations,
        age: float,
        draws: Draws,
        notes: list[Note],
    ) -> Floats | None:
        """Return the starting mix. `draws` are of the estimates that follow those of the rates."""
        return mix.shares(request.radix, groups.labels, groups.profiles, age, draws, notes)

    def _grid(self, request: Request, notes: list[Note]) -> Grid:
        dynamics, (youngest, oldest) = self._dynamics, self._fit.age_span
        first, width = first_age(youngest), dynamics.reported_width
        last = max(first, np.ceil(oldest) - 1, LAST_AGE if dynamics.terms.have_age else first)
        grid = regular_grid(
            request.ages, width, (first, last), request.close, self._states.absorbing
        )
        starts = grid.ages
        notes += describe_grid(grid, "rates")
        if dynamics.terms.have_age:
            notes += cut_short(grid, request.close, oldest)
        if dynamics.months is not None:
            notes.append(Note("timing", "Each move is taken to happen in the middle of its step."))
        if dynamics.terms.have_age and (starts[0] < youngest - 1 or starts[-1] > oldest):
            notes.append(
                (warn if starts[0] < youngest - 1 else Note)(
                    "extrapolated",
                    f"The data cover ages {youngest:.4g} to {oldest:.4g}; at other ages the model "
                    "is extrapolated.",
                )
            )
        return grid

    def _check_ending(self, source: HazardSource, grid: Grid, notes: list[Note]) -> None:
        if grid.close != "open":
            return
        schedule = source.longest_stays()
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
        oldest = self._fit.age_span[1]
        if not (self._dynamics.terms.have_age and grid.ages[-1] > oldest):
            return
        alive = MarkovCohort(schedule).born_in(None).survivors[:, 0].sum(axis=-1)
        outlive = alive[:, np.searchsorted(source.table.steps.ages, oldest)].max(axis=-1).min()
        if grid.ages[-1] >= LAST_AGE and (final := alive[:, -1].max()) > MANY_SURVIVORS:
            text = f"Up to {final:.0%} survive to {number(grid.ages[-1])}, so much rests on "
            text += "extrapolation. Check how mortality rises with age, or use --until."
            notes.append(warn("many-survivors", text))
        elif outlive > MOST_OUTLIVING and grid.ages[0] < oldest - 1:
            seen = f"{number(grid.ages[0])}:{number(grid.ages[grid.ages <= oldest - 1][-1])}"
            text = (
                f"The data end at age {oldest:.4g}, but {outlive:.0%} live longer, so much rests "
            )
            text += f"on extrapolation. To keep to the data, add --ages {seen} --close stop."
            notes.append(warn("many-survivors", text))

    def _at_boundary(
        self, source: HazardSource, size: int, at_means: bool, draws: int | None, notes: list[Note]
    ) -> Bools:
        """Mark the groups whose tables need a rate that has no ordinary interval, and note it."""
        zero = any(each.zero.any() for each in source.parts)
        marks = [(each.zero | each.flat).reshape(size, -1) for each in source.parts]
        meets = np.asarray(np.hstack(marks).any(axis=1))
        in_part = ~self._dynamics.boundary.gone(self._dynamics.terms)
        if at_means and any(each.zero[:, in_part].any() for each in source.parts):
            notes.append(
                warn(
                    "zero-rate",
                    "A rate that runs to zero is taken as 0 even in a profile that is only partly "
                    "of the kind concerned. Fix every covariate with --profile, or use --average.",
                )
            )
        elif zero:
            notes.append(Note("zero-rate", "A rate that runs to zero is taken as 0."))
        if meets.all() and (self._sampled.errors.draws if draws is None else options.draws(draws)):
            notes.append(
                Note(
                    "no-intervals",
                    "There are no intervals: these tables use a rate that has none. A profile that "
                    "uses no such rate has intervals when it is asked for alone.",
                )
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
            **self._sampled.record(),
        }

    @classmethod
    def _from_record(cls, record: Mapping[str, Any], *more: Any) -> Self:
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
            Fit.from_record(record), states, dynamics, MixAndErrors.from_record(record), *more
        )


def first_age(youngest: float) -> float:
    """Return the default first age of a table. A sample of those aged 65+ may begin at 64.98."""
    return float(np.floor(youngest + 0.1))
