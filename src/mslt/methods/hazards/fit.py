"""`fit_hazards`: from a file of irregular visits to a fitted model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from mslt import commands, options
from mslt.arrays import Floats
from mslt.core.parallel import Client, takes_client
from mslt.flags.follow_up import EndOption, TimeUnit
from mslt.inputs import syntax
from mslt.inputs.clock import Clock
from mslt.inputs.covariates import Covariates, describe_people, summarise_covariates
from mslt.inputs.follow_up import PERIOD, FollowUp, period_labels
from mslt.inputs.follow_up_checks import (
    check_deaths_dated,
    check_held_still,
    check_not_dated_onsets,
)
from mslt.inputs.formula import covariates_in
from mslt.inputs.freedom import find_freedom
from mslt.inputs.groups import inputs
from mslt.inputs.histories import VisitColumns
from mslt.inputs.records import read_covariates
from mslt.inputs.sample_mix import FEW_PEOPLE, MixFit, Sightings, fit_mix
from mslt.inputs.survey import Survey, SurveyOptions, read_survey
from mslt.inputs.uncertainty import ErrorPart
from mslt.inputs.visits import VisitOptions, read_visits
from mslt.io.reading import Data, ReadOptions, read
from mslt.io.sheet import Sheet
from mslt.methods.hazards.estimation import PieceSample, estimate
from mslt.methods.hazards.intervals import (
    VisitIntervals,
    break_ages,
    continuous_pieces,
    embedded_pieces,
    find_intervals,
    recorded,
)
from mslt.methods.hazards.model import HazardModel, first_age
from mslt.methods.hazards.source import Dynamics
from mslt.methods.hazards.terms import (
    MoveFormulas,
    MovesOption,
    check_possible,
    formulas_by_move,
    learn_terms,
    read_chain,
    read_move_formulas,
)
from mslt.model import Fit
from mslt.notes import Note, blaming, warn
from mslt.options import read_penalty
from mslt.phrases import count
from mslt.results.coefficients import Coefficients


class Specification(NamedTuple):
    """The rates as they were asked for. `exceptions` are the formulas of single moves."""

    formula: str
    exceptions: Mapping[Any, str]
    age_names: Sequence[str]
    moves: MovesOption
    months: int | None
    advancing: bool
    penalty: float


@commands.entry_of(commands.HAZARDS)
@takes_client
def fit_hazards(
    data: Data,
    formula: str | None = None,
    *,
    id: str = "id",
    age: str = "age",
    state: str = "state",
    birth: str | None = None,
    date: str | None = None,
    death: str | None = None,
    absorbing: options.Names = None,
    alive: options.Names = None,
    deaths: options.Deaths = "dated",
    moves: MovesOption = None,
    move_formula: MoveFormulas = None,
    age_within_gap: options.AgeWithinGap = "advancing",
    embedded: int | None = None,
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
    waves: options.Names = None,
    follow_up_end: EndOption = None,
    periods: options.Names = None,
    year: str | None = None,
    entry_age: str | None = None,
    time_unit: TimeUnit | None = None,
    completed_years: bool = False,
    client: Client = None,
    **reading: Unpack[ReadOptions],
) -> HazardModel:
    """Fit a Markov model to a panel with uneven gaps, dated deaths and unknown states."""
    months = None if embedded is None else options.whole("--embedded", embedded, least=1)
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
    sheet = read(data, **reading)
    clock = Clock(birth, entry_age, time_unit, completed_years, year)
    follow_up = FollowUp(follow_up_end, periods)
    formula = follow_up.by_period(formula or syntax.quoted("age" if entry_age else age))
    exceptions = {
        move: follow_up.by_period(own) for move, own in read_move_formulas(move_formula).items()
    }
    formulas = [formula, *exceptions.values(), *filter(None, [radix_formula])]
    age_names = [
        age,
        *(v for v in covariates_in(formulas) if v != age and clock.means_age(sheet, age, v)),
    ]
    model = Specification(
        formula,
        exceptions,
        age_names,
        moves,
        months,
        age_within_gap == "advancing",
        read_penalty(penalty),
    )

    names = covariates_in(formulas, [*age_names, *follow_up.groups])
    columns = VisitColumns(id, age, state, frequency, [*names, *design.columns], clock, date, death)
    given = VisitOptions(columns, waves, absorbing, alive, follow_up, deaths == "dated")
    intervals, covariates = _read_intervals(sheet, given, names, design)
    histories, sheet = intervals.histories, intervals.histories.sheet
    survey = read_survey(sheet, intervals.rows, histories.people, design)
    files = (*inputs(sheet), *survey.inputs)

    with blaming(sheet.notes, "dated-onsets"):
        dynamics, part, coefficients, details = _fit_rates(intervals, covariates, survey, model)
    summary, people, mix = _describe_sample(
        intervals, covariates, survey, formulas, age_names, radix_ages, radix_formula
    )
    sampled = mix.joined(part, formula, sheet.notes)
    fit = Fit(
        summary, intervals.age_span, tuple(sheet.notes), details, coefficients.draws, files, people
    )
    frame = covariates.iloc[intervals.visit[intervals.opens]]
    fit = fit.with_freedom(find_freedom(survey, frame, summary, [formula, *exceptions.values()]))
    return HazardModel(
        replace(fit, always_by=follow_up.groups), histories.states, dynamics, sampled
    )


def _read_intervals(
    sheet: Sheet, given: VisitOptions, names: Sequence[str], design: SurveyOptions
) -> tuple[VisitIntervals, pd.DataFrame]:
    """Return the intervals between visits, and the covariates of each visit."""
    visits = read_visits(sheet, given)
    sheet = visits.histories.sheet
    check_deaths_dated(sheet, visits.contacts, given.dated)
    check_not_dated_onsets(visits.histories, visits.contacts.usual)
    histories, period = recorded(visits)
    covariates = read_covariates(sheet, names).iloc[histories.rows].reset_index(drop=True)
    intervals = find_intervals(histories, covariates, ~design.counts_nobody(sheet)[histories.rows])
    if period is not None:
        labels = period_labels(sheet, visits.bounds, period[intervals.source])
        covariates[PERIOD] = labels[period]
    check_held_still(sheet, histories.person[intervals.source], covariates.iloc[intervals.source])
    return intervals, covariates


def _fit_rates(
    intervals: VisitIntervals, covariates: pd.DataFrame, survey: Survey, model: Specification
) -> tuple[Dynamics, ErrorPart, Coefficients, dict[str, pd.DataFrame]]:
    """Cut the intervals into pieces, learn each move's formula on them, and estimate."""
    chain = read_chain(intervals, model.moves, model.months is not None)
    formulas = formulas_by_move(chain, intervals.histories.states, model.formula, model.exceptions)
    have_age = not set(model.age_names).isdisjoint(covariates_in(formulas))
    breaks = break_ages(formulas, *intervals.age_span)
    if model.months is None:
        pieces = continuous_pieces(intervals, breaks if model.advancing and have_age else None)
    else:
        pieces = embedded_pieces(intervals, model.months, model.advancing)
    check_possible(chain, intervals, pieces.paths)
    intervals.histories.sheet.add(*assumptions(intervals, covariates, model, have_age))

    frame = covariates.iloc[intervals.source[pieces.interval_of]].reset_index(drop=True)
    frame = frame.assign(**dict.fromkeys(model.age_names, pieces.age))
    terms, x, precision = learn_terms(formulas, frame, model.age_names, model.penalty)
    return estimate(
        PieceSample(intervals, pieces, frame, x, survey), chain, terms, precision, model.months
    )


def _describe_sample(
    intervals: VisitIntervals,
    covariates: pd.DataFrame,
    survey: Survey,
    formulas: Sequence[str],
    age_names: Sequence[str],
    radix_ages: options.AgeRange,
    radix_formula: str | None,
) -> tuple[Covariates, pd.DataFrame, MixFit]:
    """Summarise the covariates, the people and their states at the start of each path."""
    histories, opens = intervals.histories, intervals.visit[intervals.opens]
    at_start, person = covariates.iloc[opens].reset_index(drop=True), histories.person[opens]
    # A short period may have no visit of its own.
    begins = intervals.opens.copy()
    if PERIOD in covariates:
        begins[1:] |= np.diff(pd.factorize(covariates[PERIOD])[0][intervals.source]) != 0
    path, frame = intervals.path[begins], covariates.iloc[intervals.source[begins]]
    sizes = survey.frequencies[path] / np.bincount(person[path])[person[path]]
    summary = summarise_covariates(
        frame.reset_index(drop=True), survey.weights[path], formulas, sizes=sizes
    )
    is_first = np.diff(person, prepend=-1) > 0
    people = describe_people(at_start[is_first], survey.weights[is_first], summary)
    seen = Sightings(
        histories.states.living,
        at_start,
        intervals.ages[intervals.opens],
        intervals.start,
        survey,
        age_names,
    )
    width = (
        1
        if radix_ages is not None
        else _class_width(intervals, survey.frequencies, len(summary.cells))
    )
    youngest = first_age(intervals.age_span[0])
    return (
        summary,
        people,
        fit_mix(
            seen, summary.keys, youngest, width, radix_ages, radix_formula, histories.sheet.notes
        ),
    )


def _class_width(intervals: VisitIntervals, frequencies: Floats, groups: int) -> float:
    """Return the years of age to pool for an observed starting mix, so that it rests on enough."""
    ages = intervals.ages[intervals.opens]
    above = ages - first_age(ages.min())
    return next((n for n in (1, 2) if frequencies[above < n].sum() >= FEW_PEOPLE * groups), 5)


def assumptions(
    intervals: VisitIntervals,
    covariates: pd.DataFrame,
    model: Specification,
    have_age: bool,
) -> list[Note]:
    """Return the notes of a fit. `covariates` has a row for each visit."""
    histories, age = intervals.histories, model.age_names[0]
    months, advancing, penalty = model.months, model.advancing, model.penalty
    short, usual, long = np.quantile(intervals.lengths, [0, 0.5, 1])
    notes = [
        *histories.account.notes(),
        Note(
            "visits",
            f"{count(len(intervals.visit), 'gap')} between visits, of {short:.3g} to {long:.3g} "
            f"years (median {usual:.3g}). Each person's first known state is taken as given.",
        ),
        Note(
            "model",
            "Rates are per year and log-linear, in continuous time."
            if months is None
            else f"An embedded chain with steps of {count(months, 'month')}: coefficients are log "
            "odds against staying. A gap between two whole numbers of steps is interpolated.",
        ),
    ]
    if have_age:
        notes.append(
            Note(
                "age-within-gap",
                "Age advances within each gap."
                if advancing
                else "Age is frozen at each gap's start, which overstates the rates that rise with "
                "it.",
            )
        )
    if len(covariates.columns):
        notes.append(Note("covariates", "Covariates come from the earlier visit of each gap."))
    dated, undated = int(intervals.ends_dated.sum()), int(intervals.ends_undated.sum())
    if dated:
        notes.append(
            Note(
                "dated-deaths",
                f"{count(dated, 'death')} taken to happen at the age recorded. If that is only "
                "when each became known, use --deaths interval.",
            )
        )

    if undated:
        notes.append(
            Note(
                "interval-deaths",
                f"{count(undated, 'death')} known only to lie between two visits.",
            )
        )
    if unknown := int((histories.state[intervals.visit + 1] < 0).sum()):
        notes.append(
            Note("alive-unknown", f"{count(unknown, 'visit')} used as alive, state unknown.")
        )
    if penalty:
        notes.append(
            Note(
                "penalty",
                f"Coefficients other than intercepts are shrunk by --penalty {penalty:g}.",
            )
        )
    return notes + [
        warn(
            "age-in-disguise",
            f"{name} rises with time, but is held fixed within gaps and in the life table. Only "
            f"{age} advances: write the term as a function of it, such as I({age} - 70).",
        )
        for name, column in covariates.select_dtypes("number").items()
        if name != PERIOD and _follows_age(intervals, column.to_numpy(dtype=float))
    ]


def _follows_age(intervals: VisitIntervals, values: Floats) -> bool:
    """Say whether a covariate is age in disguise: it keeps pace with it, or is nearly a copy."""
    before, after = (values[intervals.visit + step] for step in (0, 1))
    changes = (after - before)[~np.isnan(after - before)]
    if not len(changes) or (changes > 0).mean() < 0.5:
        return False
    keeps_pace = np.abs(after - before - intervals.lengths)[~np.isnan(after - before)] < 0.01
    known = ~np.isnan(before)
    with np.errstate(divide="ignore", invalid="ignore"):
        likeness = (
            np.corrcoef(before[known], intervals.ages[known])[0, 1] if known.sum() > 2 else 0.0
        )
    return bool(keeps_pace.mean() > 0.5 or likeness > 0.98)
