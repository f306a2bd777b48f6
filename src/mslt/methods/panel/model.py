"""A fitted panel model, and the life tables that it gives."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Floats
from mslt.core.parallel import Client, takes_client
from mslt.core.schedules import CLOSES
from mslt.errors import MsltError, warn
from mslt.inputs.covariates import Covariates
from mslt.inputs.grid import AgeRange, Grid, cut_short, describe, table_ages
from mslt.inputs.groups import Input
from mslt.inputs.histories import DEATH
from mslt.inputs.profiles import MEAN, Profile, Profiles, read_members, read_profiles
from mslt.inputs.sample_mix import StartingMix
from mslt.inputs.states import States
from mslt.inputs.timing import Timing, TimingOption, read_timing
from mslt.inputs.uncertainty import Draws, Uncertainty
from mslt.io.mortality import read_mortality
from mslt.io.sheet import Sheet
from mslt.methods.panel.predictors import Logits, Shares, value_of
from mslt.methods.panel.source import (
    LogitProbabilities,
    PanelSource,
    ShareProbabilities,
    check_last_interval,
    find_gaps,
)
from mslt.methods.panel.steps import AGE_ROUNDING
from mslt.model import Model
from mslt.phrases import choose, fold, listing, number, pairs
from mslt.results.data import Block, TableData
from mslt.stats.multinomial import SEPARATION
from mslt.table import LifeTable

DEAD = "dead"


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
    return replace(states, absorbing=(*states.absorbing, DEAD)) if has_mortality else states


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
        given = None if fit.times is None else times_on_grid(fit.times, chosen, grid, states)
        years = when.years(grid.widths, given)
        possible = np.ones(years.shape[-2:], dtype=bool)
        possible[:, : len(fit.states.names)] = fit.predictor.possible
        source = PanelSource(
            self._probabilities(chosen, grid, sampled.part(0, size), notes),
            grid,
            possible,
            None if fit.hazards is None else dying(fit.hazards, chosen, grid),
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
        notes += describe(grid, "probabilities")
        youngest, oldest = fit.seen
        # The probabilities of a step in which everyone dies are not used.
        last = starts[-1] - (fit.step if rule == "die" else 0.0)
        logits = fit.predictor if isinstance(fit.predictor, Logits) else None
        if ages is not None and (logits is None or logits.design.uses(logits.age_names)):
            notes += cut_short(grid, close, oldest)
        if last > oldest + AGE_ROUNDING or starts[0] < youngest - fit.step - AGE_ROUNDING:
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
            and predictor.separation.any()
            and errors.draws
            and draws != 0
        ):
            none = errors.sample(0, None, notes)
            probabilities = self._probabilities(
                profiles, grid, none.part(0, len(predictor.estimates)), notes
            )
            assert isinstance(probabilities, LogitProbabilities)
            moved = probabilities.changed_by(predictor.separation)
            if (np.isfinite(moved) & (moved > SEPARATION / 10)).any():
                notes.append("There are no intervals: the tables use a probability estimated as 0.")
                return none
        return errors.sample(draws, seed, notes)

    def _probabilities(
        self, profiles: Sequence[Profile], grid: Grid, draws: Draws, notes: list[str]
    ) -> LogitProbabilities | ShareProbabilities:
        predictor = self._fit.predictor
        if isinstance(predictor, Logits):
            return predictor.probabilities(self._fit.states, profiles, grid, draws)
        if len(draws) and self._fit.errors.kind == "bootstrap":
            notes.append(
                "Where a replicate has nobody in a state at some age, or no way out of an open "
                "last interval, the whole sample's shares stand in."
            )
        return predictor.probabilities(profiles, grid, draws, notes)

    def _start(self, start_duration: float | None, notes: list[str]) -> Floats | None:
        predictor = self._fit.predictor
        durations = predictor.durations if isinstance(predictor, Logits) else None
        if durations is None:
            if start_duration is not None:
                raise MsltError("--start-duration needs the term duration in --formula.")
            return None
        years = options.finite("--start-duration", start_duration or 0.0)
        start = np.abs(durations - min(years, durations[-1])) < AGE_ROUNDING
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


def read_hazards(
    life: Sheet, covariates: Sequence[str], states: States, left: Collection[int]
) -> pd.DataFrame:
    """Return the covariates that the file shares with the model, then `age`, `end` and `hazard`.

    `left` are the states that someone in the panel leaves.
    """
    # A state that people leave may be called D for disabled.
    ends = [name for code, name in enumerate(states.names) if code not in left]
    if DEAD in map(fold, states.names) or not set(DEATH).isdisjoint(map(fold, ends)):
        raise MsltError(
            "The panel has deaths of its own, which would count twice. Leave out --mortality; or, "
            f"if none of {listing(ends or states.names)} is death, use another name."
        )
    if states.absorbing:
        life.note(
            warn(
                f"Outside mortality is added to the panel's moves to {listing(states.absorbing)}. "
                "If those are deaths they count twice: leave out --mortality."
            )
        )
    keys = [name for name in covariates if life.has(name)]
    notes = len(life.notes)
    table = read_mortality(life, keys)
    # Timing within a step is the panel's own, whatever the file's ax.
    life.notes[notes:] = [note for note in life.notes[notes:] if "no ax" not in note]
    closed = -np.log1p(-table["qx"].clip(upper=1 - 1e-15)) / table["width"]
    frame = table[[*keys, "age"]].assign(
        end=table["age"] + table["width"], hazard=closed.where(table["width"] < np.inf, table["mx"])
    )
    life.note(
        f"Mortality is from {life.name}{f', by {listing(keys)}' if keys else ''}: the same in "
        "every state, and taken as known. The model is for those who survive the step."
    )
    return _plain(frame)


def dying(hazards: pd.DataFrame, profiles: Sequence[Profile], grid: Grid) -> Floats:
    """Return the probability (profiles, A) of dying in each step."""
    edges = np.append(grid.ages, grid.ages[-1] + grid.widths[-1])

    def probabilities(rows: pd.DataFrame) -> Floats:
        starts, ends, hazard = (rows[name].to_numpy() for name in ("age", "end", "hazard"))
        if edges[0] < starts[0] - AGE_ROUNDING or edges[-1] > ends[-1] + AGE_ROUNDING:
            raise MsltError(
                f"--mortality covers ages {number(starts[0])} to {number(ends[-1])}, but the table "
                f"runs from {number(edges[0])} to {number(edges[-1])}. Change --ages."
            )
        lived = np.clip(edges[:, None], starts, ends) - starts
        return -np.expm1(-np.diff(lived @ hazard))

    return _for_profiles(hazards, profiles, "--mortality", probabilities)


def read_times(
    sheet: Sheet, covariates: Sequence[str], states: States, step: float
) -> pd.DataFrame:
    """Return shared covariates, then `age`, `from` and `to` (as codes) and `years`."""
    sheet.require("age", "from", "to", "time_in_origin")
    keys = [name for name in covariates if sheet.has(name)]
    frame = pd.DataFrame({**{name: sheet.values(name) for name in keys}, "age": sheet.ages().start})
    for role, names in (("from", states.living), ("to", states.names)):
        labels, places = sheet.labels(role), {fold(name): at for at, name in enumerate(names)}
        frame[role] = np.array([*(places.get(fold(n), -1) for n in labels.names), -1])[labels.codes]
        sheet.refuse(frame[role].to_numpy() < 0, role, f"is not one of: {listing(names)}.")
    sheet.refuse(frame.duplicated().to_numpy(), "age", "repeats a move. Keep one row for each.")
    years = sheet.numbers("time_in_origin")
    sheet.refuse(
        (years < 0) | (years > step + 1e-6),
        "time_in_origin",
        f"is not within a step of {number(step)}. Give the years before the move.",
    )
    return _plain(frame.assign(years=years).dropna())


def times_on_grid(
    frame: pd.DataFrame, profiles: Sequence[Profile], grid: Grid, states: States
) -> Floats:
    """Return the years (profiles, A, S, S + K) before each move; NaN where none are given."""

    def spread(rows: pd.DataFrame) -> Floats:
        years = np.full((len(grid.ages), len(states.living), len(states.names)), np.nan)
        row, age = np.nonzero(np.abs(rows["age"].to_numpy()[:, None] - grid.ages) < AGE_ROUNDING)
        if not len(row):
            raise MsltError("--time-in-origin has none of the table's ages. Check it, and --ages.")
        found = rows.iloc[row]
        years[age, found["from"], found["to"]] = found["years"]
        return years

    return _for_profiles(frame, profiles, "--time-in-origin", spread)


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.astype(dict.fromkeys(frame.select_dtypes("category"), str)).reset_index(drop=True)


def _for_profiles(
    frame: pd.DataFrame,
    profiles: Sequence[Profile],
    flag: str,
    make: Callable[[pd.DataFrame], Floats],
) -> Floats:
    """Apply `make` to each profile's rows of a frame whose columns before `age` are covariates."""
    keys = list(frame.columns[: list(frame.columns).index("age")])
    folded = {key: frame[key].map(fold).to_numpy() for key in keys}
    groups = [tuple(value_of(profile, key, flag) for key in keys) for profile in profiles]
    made = {}
    for group in dict.fromkeys(groups):
        chosen = np.ones(len(frame), dtype=bool)
        for key, value in zip(keys, group, strict=True):
            chosen &= folded[key] == fold(value)
        if not chosen.any():
            known = "; ".join(f"{key} {listing(frame[key].unique())}" for key in keys)
            wanted = pairs(dict(zip(keys, group, strict=True)))
            raise MsltError(f"{flag} has no rows for {wanted}. It has: {known}.")
        made[group] = make(frame[chosen])
    return np.array([made[group] for group in groups])
