"""`fit_spells`: log-linear rates from dated event histories."""

from collections.abc import Sequence
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from mslt import commands, options
from mslt.arguments import does_nothing
from mslt.arrays import AGE_TOLERANCE, Bools, Floats
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError
from mslt.flags.follow_up import EndOption, TimeUnit
from mslt.inputs.clock import Clock
from mslt.inputs.covariates import Covariates, describe_people, summarise_covariates
from mslt.inputs.follow_up import PERIOD, FollowUp, Timeline
from mslt.inputs.follow_up_checks import check_held_still
from mslt.inputs.formula import covariates_in, refuse_age_in_disguise
from mslt.inputs.freedom import find_freedom
from mslt.inputs.groups import inputs
from mslt.inputs.records import read_covariates
from mslt.inputs.sample_mix import MixFit, Sightings, fit_mix
from mslt.inputs.survey import Survey, SurveyOptions
from mslt.inputs.time_scales import Dependence
from mslt.io.reading import Data, ReadOptions, read
from mslt.methods.spells.by_duration import with_durations
from mslt.methods.spells.duration_rates import DURATION, Durations
from mslt.methods.spells.follow_up import in_periods, read_followed
from mslt.methods.spells.model import SpellModel
from mslt.methods.spells.nodes import Scale
from mslt.methods.spells.regression import Specification, SpellSample, estimate, moves_seen
from mslt.methods.spells.rows import EventHistories, SpellOptions
from mslt.model import Fit
from mslt.phrases import count, fold, listing
from mslt.rate_models.model import first_age
from mslt.rate_models.sharing import SharedOption
from mslt.rate_models.terms import MoveFormulas, formulas_by_move, read_move_formulas
from mslt.stats.stretches import numbered

AGE, YEAR = "age", "year"


class TimeNames(NamedTuple):
    """What the formulas call each time scale."""

    age: list[str]
    duration: list[str]
    calendar: list[str]


@commands.entry_of(commands.SPELL_MODEL)
@takes_client
def fit_spells(
    data: Data,
    formula: str | None = None,
    *,
    move_formula: MoveFormulas = None,
    shared: SharedOption = None,
    id: str = "id",
    status: options.Names = None,
    times: options.Names = None,
    absorbing: options.Names = None,
    max_duration: float | None = None,
    first_spell: options.FirstSpell | None = None,
    penalty: float = 0.0,
    radix_ages: str | Sequence[float] | None = None,
    radix_formula: str | None = None,
    weight: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    lonely_cluster: options.LonelyCluster | None = None,
    frequency: str | None = None,
    interval: options.IntervalKind | None = None,
    replicate_weights: Data | options.Names = None,
    replicate_scale: float | None = None,
    draws: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    follow_up_end: EndOption = None,
    periods: options.Names = None,
    year: str | None = None,
    entry_age: str | None = None,
    time_unit: TimeUnit | None = None,
    completed_years: bool = False,
    client: Client = None,
    **reading: Unpack[ReadOptions],
) -> SpellModel:
    """Fit log-linear transition rates to dated event histories, with late entry and censoring.

    In a formula, `age`, `duration` (the time in the current state) and `year` (calendar time)
    advance within each spell. Other covariates come from the spell's row.
    """
    design = SurveyOptions(
        weight,
        strata,
        cluster,
        frequency,
        replicate_weights,
        replicate_scale,
        interval,
        draws,
        seed,
        jobs,
        id,
        lonely_cluster,
    )
    follow_up = FollowUp(follow_up_end, periods)
    clock = Clock(None, entry_age, time_unit, completed_years, year)
    formula = follow_up.by_period(formula or AGE)
    exceptions = {
        move: follow_up.by_period(own) for move, own in read_move_formulas(move_formula).items()
    }
    every = [formula, *exceptions.values(), *filter(None, [radix_formula])]
    given = SpellOptions((), absorbing, status, times, clock)
    histories = read_followed(read(data, **reading), given, design, follow_up, reading.get("where"))
    sheet, chain = histories.sheet, moves_seen(histories)
    time = _time_names(histories, covariates_in(every, follow_up.groups))
    formulas = formulas_by_move(chain, histories.states, formula, exceptions)

    def states_with(names: Sequence[str]) -> Bools:
        uses = [not set(names).isdisjoint(covariates_in([each])) for each in formulas]
        return np.bincount(chain.origin, uses, chain.living) > 0

    timed = states_with(time.duration)
    cap = np.inf if max_duration is None else options.positive("--max-duration", max_duration)
    if timed.any():
        histories = with_durations(histories, timed, cap, first_spell)
    else:
        idle = {"--max-duration": max_duration, "--first-spell": first_spell}
        sheet.add(*(does_nothing(f, "no formula has duration") for f, v in idle.items() if v))
    histories, covariates = _with_covariates(
        in_periods(histories, follow_up),
        covariates_in(every, [*follow_up.groups, *(name for each in time for name in each)]),
    )
    spells, survey = histories.spells, histories.survey.take(histories.rows)
    zeros = [0 * spells.start, spells.entered, -_births(histories, time.calendar)]
    scales = [
        Scale(
            found,
            zero,
            states_with(names)[spells.origin],
            cap if names is time.duration else np.inf,
        )
        for names, zero in zip(time, zeros, strict=True)
        if (found := Dependence.of(formulas, names)).is_used
    ]
    _note_assumptions(histories, covariates, time, scales)
    rates = estimate(
        SpellSample(histories, covariates, scales, survey),
        Specification(chain, formulas, time.age, shared, options.read_penalty(penalty)),
    )

    middle = (spells.start + spells.end) / 2 - zeros[-1]
    covariates = covariates.assign(**dict.fromkeys(time.calendar, middle))
    summary, people = _describe_sample(histories, covariates, survey, every)
    mix = _starting_mix(histories, covariates, survey, time, summary, radix_ages, radix_formula)
    sampled = mix.joined(rates.errors, None if time.duration else formula, sheet.notes)
    span, files = [float(spells.start.min()), float(spells.end.max())], inputs(sheet)
    fit = Fit(
        summary,
        span,
        tuple(sheet.notes),
        rates.details,
        rates.coefficients.draws,
        (*files, *survey.inputs),
        people,
        follow_up.groups,
        covariance=rates.coefficients.covariance,
        evidence=rates.evidence,
    ).with_freedom(find_freedom(survey, covariates, summary, formulas))
    longest = float(min(cap, (spells.end - spells.entered).max()))
    durations = Durations(timed, longest) if timed.any() else None
    return SpellModel(fit, histories.states, rates.dynamics, sampled, durations)


def _time_names(histories: EventHistories, variables: Sequence[str]) -> TimeNames:
    sheet, clock = histories.sheet, histories.clock

    def is_calendar(name: str) -> bool:
        if clock.year and not clock.birth and sheet.find(name) == sheet.find(clock.year):
            return True
        return fold(name) == YEAR and not sheet.has(name)

    calendar = [name for name in variables if is_calendar(name)]
    if calendar and not clock.has_calendar:
        raise MsltError(
            f"The term {calendar[0]} needs calendar time. Name the column that has the year at the "
            "start of each spell with --year, or give dates."
        )
    return TimeNames(
        [AGE, *(name for name in variables if fold(name) == AGE != name)],
        [name for name in variables if name == DURATION],
        calendar,
    )


def _with_covariates(
    histories: EventHistories, names: Sequence[str]
) -> tuple[EventHistories, pd.DataFrame]:
    """Leave out the spells that lack a covariate, and return the covariates of the rest."""
    every = read_covariates(histories.sheet, names)
    histories = histories.complete(every)
    covariates, spells = every.iloc[histories.rows].reset_index(drop=True), histories.spells
    # If all enter together, a covariate that changes once is fixed by the start, but not by age.
    is_together = len(np.unique(spells.start[~histories.continues])) == 1
    ages = (spells.start + spells.end) / 2 if is_together else spells.start
    refuse_age_in_disguise(covariates, ages, spells.copies)
    check_held_still(histories.sheet, histories.person, covariates)
    if PERIOD in histories.groups.frame:
        covariates[PERIOD] = histories.groups.frame[PERIOD].to_numpy()[spells.group]
    return histories, covariates


def _births(histories: EventHistories, calendar: Sequence[str]) -> Floats:
    """Return the calendar time of birth for each spell, if a formula needs it."""
    if not calendar:
        return np.zeros(len(histories.rows))
    timeline = Timeline.of(histories, histories.clock, histories.spells.start)
    timeline.ages_at(f"the term {calendar[0]}", 2000.0)
    assert timeline.born is not None
    return timeline.born[histories.person]


def _note_assumptions(
    histories: EventHistories, covariates: pd.DataFrame, time: TimeNames, scales: Sequence[Scale]
) -> None:
    sheet = histories.sheet
    people = count(int((np.diff(histories.person, prepend=-1) != 0).sum()), "person", "people")
    sheet.notes[:0] = histories.account.notes(f"used, from {people}")
    sheet.note(
        "model",
        "Rates are per year and log-linear, and are fitted to the exact times of the transitions. "
        "Each person is at risk from the start of their first spell.",
    )
    advancing = [next(iter(scale.dependence.names)) for scale in scales]
    if advancing:
        sheet.note("time-scales", f"These advance within each spell: {listing(advancing)}.")
    if AGE in advancing and sheet.has(AGE) and not histories.clock.entry_age:
        sheet.warn(
            "age-is-current",
            f"In the formula, age is the current age in each spell, and not the column "
            f"{sheet.column(AGE)!r}. If times count from that age, add --entry-age.",
        )
    if time.calendar:
        sheet.note(
            "period-table",
            f"A table holds {time.calendar[0]} still, as a period life table does. Choose it with "
            f"--profile {time.calendar[0]}=YEAR.",
        )
    if len(covariates.columns.drop(PERIOD, errors="ignore")):
        sheet.note("covariates", "Covariates keep the value on each row until its spell ends.")


def _describe_sample(
    histories: EventHistories, covariates: pd.DataFrame, survey: Survey, formulas: Sequence[str]
) -> tuple[Covariates, pd.DataFrame]:
    """Summarise the covariates. Each person counts once, however many spells they have."""
    person = histories.person
    share, is_first = 1 / np.bincount(person)[person], np.diff(person, prepend=-1) != 0
    summary = summarise_covariates(
        covariates, survey.weights * share, formulas, sizes=survey.frequencies * share
    )
    return summary, describe_people(covariates[is_first], survey.weights[is_first], summary)


def _starting_mix(
    histories: EventHistories,
    covariates: pd.DataFrame,
    survey: Survey,
    time: TimeNames,
    summary: Covariates,
    radix_ages: options.AgeRange,
    radix_formula: str | None,
) -> MixFit:
    """Count people's states once in each year of age: on the birthday, or else at entry."""
    spells = histories.spells
    first = np.ceil(spells.start - AGE_TOLERANCE)
    first -= ~histories.continues & (first > spells.start + AGE_TOLERANCE)
    counts = np.maximum(np.ceil(spells.end - AGE_TOLERANCE) - first, 0).astype(np.int64)
    spell, place = numbered(counts)
    seen = Sightings(
        histories.states.living,
        covariates.iloc[spell].reset_index(drop=True),
        np.maximum(first[spell] + place, spells.start[spell]),
        spells.origin[spell],
        survey.take(spell),
        time.age,
    )
    youngest, notes = first_age(spells.start.min()), histories.sheet.notes
    return fit_mix(seen, summary.keys, youngest, 1, radix_ages, radix_formula, notes)
