"""A fitted panel model, and the life tables that it gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mslt import options
from mslt.api.table import LifeTable
from mslt.arrays import Floats
from mslt.core.parallel import Client, takes_client
from mslt.core.schedules import CLOSES
from mslt.errors import MsltError, warn
from mslt.models.averaging import read_members
from mslt.models.covariates import Covariates
from mslt.models.fitted import Model
from mslt.models.panel import outside
from mslt.models.panel.gaps import check_last_interval, find_gaps
from mslt.models.panel.predictors import Logits, Shares
from mslt.models.panel.source import LogitChances, PanelSource, ShareChances
from mslt.models.panel.steps import ROUNDING
from mslt.models.profiles import MEAN, Profile, Profiles, read_profiles
from mslt.models.starting_mix import StartingMix
from mslt.models.uncertainty import Draws, Uncertainty
from mslt.phrases import choose, number
from mslt.results.data import Block, Grid, Input, TableData
from mslt.results.open_end import cut_short
from mslt.stats.multinomial import RUNAWAY
from mslt.tables import grids
from mslt.tables.age_range import AgeRange, table_ages
from mslt.tables.states import States
from mslt.tables.timing import Timing, TimingOption, read_timing


@dataclass(frozen=True)
class Estimates:
    """Everything that a fit leaves behind. It holds no individual records.

    Attributes
    ----------
    states
        As in the panel: outside mortality adds one more.
    seen
        The youngest and the oldest age at which a fitted step starts.
    ages, by, timing
        The defaults for tables.
    people
        The sample's distribution of covariates.
    errors
        Of the predictor's estimates, then of the starting mix's.
    hazards, times
        Outside mortality, and outside timing.
    """

    states: States
    step: float
    seen: Sequence[float]
    ages: Sequence[float]
    by: Sequence[str]
    timing: Timing
    covariates: Covariates
    people: pd.DataFrame
    predictor: Logits | Shares
    mix: StartingMix
    errors: Uncertainty
    hazards: pd.DataFrame | None
    times: pd.DataFrame | None
    notes: Sequence[str]
    details: Mapping[str, pd.DataFrame]
    inputs: Sequence[Input]


def table_states(states: States, has_mortality: bool) -> States:
    return replace(states, absorbing=(*states.absorbing, outside.DEAD)) if has_mortality else states


class PanelModel(Model):
    """A model of the next state in a panel with regular waves. `fit_panel` makes one."""

    _kind = "panel"

    def __init__(self, estimates: Estimates) -> None:
        self._fit = estimates
        self._inputs = tuple(estimates.inputs)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._fit.notes)

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        return {name: frame.copy() for name, frame in self._fit.details.items()}

    @takes_client
    def life_table(
        self,
        profiles: Profiles = None,
        *,
        by: options.Names = None,
        ages: AgeRange = None,
        radix: options.Assignments = None,
        close: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
        level: float = 0.95,
        jobs: int | None = None,
        client: Client = None,
        average: bool = False,
        timing: TimingOption = None,
        start_duration: float | None = None,
    ) -> LifeTable:
        """Return the life tables of some covariate profiles.

        Parameters
        ----------
        profiles
            Covariate values, as in ``{"sex": ["f", "m"], "school": 12}``. Those left out are held
            at their means.
        by
            Covariates for each of whose values to make a table.
        ages
            The starts of the first and last steps, as in "50:99". Default: the ages seen.
        radix
            The starting mix: shares by state, "observed" or "modelled". Default: modelled if the
            fit had a `radix_formula`, else observed.
        close
            "open" (default), "die" or "stop".
        draws, seed
            Default: as given to the fit. Only normal draws can be made afresh.
        average
            Average the tables of the people in the sample, instead of holding covariates at means.
        timing
            When moves happen within a step. Default: as given to the fit.
        start_duration
            Where `duration` is a term: the years already spent in the first state. Default: 0.
        client
            A `dask.distributed.Client` of a cluster that you trust, over which to spread the work.
        """
        fit, notes = self._fit, list(self._fit.notes)
        states = table_states(fit.states, fit.hazards is not None)
        grid = self._grid(ages, close, notes)
        if grid.close != "stop" and not states.absorbing:
            raise MsltError(
                "Nobody dies in this panel, so expectancies are infinite. Add --mortality FILE, "
                "end the table with --close stop, or name a state with --absorbing."
            )
        labels, chosen, shares = self._profiles(profiles, by, average, notes)
        sampled = self._draws(chosen, grid, draws, seed, notes)
        size = len(fit.predictor.estimates)

        when = fit.timing if timing is None else read_timing(timing, states)
        notes.append(when.note(fit.times is not None))
        given = None if fit.times is None else outside.times(fit.times, chosen, grid, states)
        years = when.years(grid.widths, given)
        possible = np.ones(years.shape[-2:], dtype=bool)
        possible[:, : len(fit.states.names)] = fit.predictor.possible
        source = PanelSource(
            self._chances(chosen, grid, sampled.part(0, size), notes),
            grid,
            possible,
            None if fit.hazards is None else outside.dying(fit.hazards, chosen, grid),
            years.reshape(-1, *years.shape[-3:]),
            fit.mix.shares(radix, chosen, grid.ages[0], sampled.part(size), notes),
            self._start(start_duration, notes),
            shares,
        )
        source = replace(source, all_gaps=find_gaps(source, states, labels))
        notes += check_last_interval(source, len(labels))
        given_seed = fit.errors.seed if seed is None else options.seed(seed)
        return LifeTable(
            TableData(
                f"panel, {fit.errors.kind}" if len(sampled) else "panel",
                states.living,
                states.absorbing,
                labels,
                (Block(np.arange(len(labels)), grid, source),),
                tuple(dict.fromkeys(notes)),
                draws=len(sampled),
                interval=sampled.interval,
                level=options.level(level),
                seed=sampled.seed if len(sampled) else given_seed,
                jobs=options.jobs(jobs),
                inputs=self._inputs,
                details=self.details,
            )
        )

    def _grid(self, ages: AgeRange, close: str | None, notes: list[str]) -> Grid:
        fit = self._fit
        starts = table_ages(ages, fit.step, (fit.ages[0], fit.ages[1]))
        rule = choose("--close", close or "open", CLOSES)
        grid = Grid(starts, np.full(len(starts), fit.step), rule)
        notes += grids.describe(grid, "probabilities")
        youngest, oldest = fit.seen
        # The probabilities of a step in which everyone dies are not used.
        last = starts[-1] - (fit.step if rule == "die" else 0.0)
        logits = fit.predictor if isinstance(fit.predictor, Logits) else None
        if ages is not None and (logits is None or logits.design.uses(logits.age_names)):
            notes += cut_short(grid, close, oldest)
        if last > oldest + ROUNDING or starts[0] < youngest - fit.step - ROUNDING:
            how = (
                "the oldest age's shares are carried on"
                if logits is None
                else "the model is extrapolated"
            )
            notes.append(
                warn(
                    f"The table runs from {number(starts[0])} to {number(starts[-1])}, but steps "
                    f"are seen only from ages {youngest:.4g} to {oldest:.4g}. Beyond them {how}."
                )
            )
        return grid

    def _profiles(
        self, profiles: Profiles, by: options.Names, average: bool, notes: list[str]
    ) -> tuple[pd.DataFrame, list[Profile], Floats | None]:
        fit, is_shares = self._fit, isinstance(self._fit.predictor, Shares)
        by = fit.by if profiles is None and by is None else by
        remarks: list[str] = []
        labels, chosen = read_profiles(fit.covariates, profiles, by, remarks)
        if not (average or is_shares):
            notes += remarks
            return labels, chosen, None
        notes += [remark for remark in remarks if remark.startswith("Warning")]
        if not is_shares:
            return labels, *read_members(fit.people, fit.covariates, labels, chosen, notes)
        rules = [
            label[name]
            for (_, label), profile in zip(labels.iterrows(), chosen, strict=True)
            for name in labels.columns.difference([*profile.fixed, "label"])
        ]
        if average or set(rules) - {MEAN}:
            raise MsltError("Means and --average need a model. Add --formula, or use --by alone.")
        if any(len(profile.fixed) < len(fit.covariates.names) for profile in chosen):
            notes.append("Groups that a table does not tell apart are pooled.")
        return labels, chosen, None

    def _draws(
        self,
        profiles: Sequence[Profile],
        grid: Grid,
        draws: int | None,
        seed: int | None,
        notes: list[str],
    ) -> Draws:
        errors, predictor = self._fit.errors, self._fit.predictor
        if (
            isinstance(predictor, Logits)
            and predictor.runaway.any()
            and errors.draws
            and draws != 0
        ):
            none = errors.sample(0, None, notes)
            chances = self._chances(profiles, grid, none.part(0, len(predictor.estimates)), notes)
            assert isinstance(chances, LogitChances)
            moved = chances.changed_by(predictor.runaway)
            if (np.isfinite(moved) & (moved > RUNAWAY / 10)).any():
                notes.append("There are no intervals: the tables use a probability estimated as 0.")
                return none
        return errors.sample(draws, seed, notes)

    def _chances(
        self, profiles: Sequence[Profile], grid: Grid, draws: Draws, notes: list[str]
    ) -> LogitChances | ShareChances:
        predictor = self._fit.predictor
        if isinstance(predictor, Logits):
            return predictor.chances(self._fit.states, profiles, grid, draws)
        if len(draws) and self._fit.errors.kind == "bootstrap":
            notes.append(
                "Where a replicate has nobody in a state at some age, or no way out of an open "
                "last interval, the whole sample's shares stand in."
            )
        return predictor.chances(profiles, grid, draws, notes)

    def _start(self, start_duration: float | None, notes: list[str]) -> Floats | None:
        predictor = self._fit.predictor
        durations = predictor.durations if isinstance(predictor, Logits) else None
        if durations is None:
            if start_duration is not None:
                raise MsltError("--start-duration needs the term duration in --formula.")
            return None
        years = options.finite("--start-duration", start_duration or 0.0)
        start = np.abs(durations - min(years, durations[-1])) < ROUNDING
        if not start.any():
            raise MsltError(f"--start-duration must be whole steps of {number(self._fit.step)}.")
        notes.append(f"Everyone starts at duration {number(years)} (--start-duration).")
        return start * 1.0

    def _record(self) -> dict[str, Any]:
        fit, predictor = self._fit, self._fit.predictor
        return {
            "living": fit.states.living,
            "absorbing": fit.states.absorbing,
            "step": fit.step,
            "age_span": fit.seen,
            "ages": fit.ages,
            "by": fit.by,
            "timing": fit.timing.fractions,
            "timing_wording": fit.timing.wording,
            "covariates": fit.covariates.record(),
            "people": fit.people,
            "logits": predictor.record() if isinstance(predictor, Logits) else None,
            "shares": predictor.record() if isinstance(predictor, Shares) else None,
            "mix": fit.mix.record(),
            "errors": fit.errors.record(),
            "mortality": fit.hazards,
            "time_in_origin": fit.times,
            "notes": fit.notes,
            "details": dict(fit.details),
            "inputs": [[each.name, each.sha256] for each in fit.inputs],
        }

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        logits = record["logits"]
        return cls(
            Estimates(
                states=States(tuple(record["living"]), tuple(record["absorbing"])),
                step=record["step"],
                seen=record["age_span"],
                ages=record["ages"],
                by=record["by"],
                timing=Timing(record["timing"], tuple(record["timing_wording"])),
                covariates=Covariates.from_record(record["covariates"]),
                people=record["people"],
                predictor=Logits.from_record(logits)
                if logits
                else Shares.from_record(record["shares"]),
                mix=StartingMix.from_record(record["mix"]),
                errors=Uncertainty.from_record(record["errors"]),
                hazards=record["mortality"],
                times=record["time_in_origin"],
                notes=record["notes"],
                details=record["details"],
                inputs=[Input(*each) for each in record["inputs"]],
            )
        )
