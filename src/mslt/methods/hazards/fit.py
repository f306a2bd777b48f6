"""`fit_hazards`: from a file of irregular visits to a fitted model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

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
from mslt.inputs.time_scales import Dependence, check_span
from mslt.inputs.visits import VisitOptions, read_visits
from mslt.io.reading import Data, ReadOptions, read
from mslt.io.sheet import Sheet
from mslt.methods.hazards.assumptions import assumptions
from mslt.methods.hazards.codes import (
    Misreadings,
    RecordingOptions,
    read_codes,
    read_recording,
    read_sets,
)
from mslt.methods.hazards.estimation import Estimate, PieceSample, estimate
from mslt.methods.hazards.first_states import first_terms
from mslt.methods.hazards.hidden_model import HiddenStateModel
from mslt.methods.hazards.intervals import VisitIntervals, find_intervals, recorded
from mslt.methods.hazards.model import HazardModel
from mslt.methods.hazards.moves import MovesOption, read_chain
from mslt.methods.hazards.pieces import (
    Pieces,
    Stretches,
    continuous_pieces,
    embedded_pieces,
)
from mslt.methods.hazards.possible import check_possible
from mslt.methods.hazards.specification import Specification
from mslt.model import Fit
from mslt.notes import blaming, except_for
from mslt.options import read_penalty
from mslt.rate_models.fitting import Unknowns
from mslt.rate_models.model import first_age
from mslt.rate_models.sharing import SharedOption, read_shared
from mslt.rate_models.terms import (
    MoveFormulas,
    formulas_by_move,
    learn_terms,
    read_move_formulas,
)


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
    shared: SharedOption = None,
    misclassify: Misreadings = None,
    true_when: str | None = None,
    first_state: options.Assignments = None,
    first_formula: str | None = None,
    state_set: options.Assignments = None,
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
    """Fit a Markov model to a panel with irregular visits, dated deaths and unknown states."""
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
    formulas = [formula, *exceptions.values(), *filter(None, [radix_formula, first_formula])]
    age_names = [
        age,
        *(v for v in covariates_in(formulas) if v != age and clock.means_age(sheet, age, v)),
    ]
    calendar = [
        name for name in covariates_in(formulas, age_names) if clock.means_calendar(sheet, name)
    ]
    recording = RecordingOptions(
        misclassify, first_state, first_formula, true_when, read_sets(state_set)
    )
    model = Specification(
        formula,
        exceptions,
        age_names,
        calendar,
        moves,
        shared,
        recording,
        months,
        age_within_gap == "advancing",
        read_penalty(penalty),
    )

    names = covariates_in(formulas, [*age_names, *calendar, *follow_up.groups])
    others = [*names, *design.columns, *filter(None, [true_when])]
    columns = VisitColumns(id, age, state, frequency, others, clock, date, death, recording.sets)
    given = VisitOptions(columns, waves, absorbing, alive, follow_up, deaths == "dated")
    intervals, covariates = _read_intervals(sheet, given, names, design, model)
    histories, sheet = intervals.histories, intervals.histories.sheet
    survey = read_survey(sheet, intervals.rows, histories.people, design)
    _check_weights(intervals, weight)
    files = (*inputs(sheet), *survey.inputs)

    with blaming(sheet.notes, "dated-onsets"):
        found = _fit_rates(intervals, covariates, survey, model)
    summary, people, mix = _describe_sample(
        intervals, covariates, survey, formulas, age_names, radix_ages, radix_formula
    )
    sampled = mix.joined(found.rates.errors, formula, sheet.notes)
    fit = Fit(
        summary,
        intervals.age_span,
        tuple(sheet.notes),
        found.details,
        found.rates.coefficients.draws,
        files,
        people,
        follow_up.groups,
        covariance=found.rates.coefficients.covariance,
        evidence=found.evidence,
    )
    legs = intervals.legs
    frame, of_legs = covariates.iloc[legs.first_visits], survey.take(intervals.path[legs.opens])
    fit = fit.with_freedom(find_freedom(of_legs, frame, summary, [formula, *exceptions.values()]))
    parts = fit, histories.states, found.rates.dynamics, sampled
    if misclassify is None and first_state is None and not recording.sets:
        return HazardModel(*parts)
    return HiddenStateModel(*parts, found.recording)


def _read_intervals(
    sheet: Sheet,
    given: VisitOptions,
    names: Sequence[str],
    design: SurveyOptions,
    model: Specification,
) -> tuple[VisitIntervals, pd.DataFrame]:
    """Return the intervals between visits, and the covariates of each visit."""
    visits = read_visits(sheet, given)
    sheet = visits.histories.sheet
    check_deaths_dated(sheet, visits.contacts, given.dated)
    check_not_dated_onsets(visits.histories, visits.contacts.usual)
    histories, period = recorded(visits)
    covariates = read_covariates(sheet, names).iloc[histories.rows].reset_index(drop=True)
    codes = read_codes(histories, given.columns.state, model.recording)
    intervals = find_intervals(
        histories, codes, covariates, ~design.counts_nobody(sheet)[histories.rows]
    )
    intervals = replace(intervals, models_first=model.recording.first_state is not None)
    if period is not None:
        labels = period_labels(sheet, visits.bounds, period[intervals.source])
        covariates[PERIOD] = labels[period]
    check_held_still(sheet, histories.person[intervals.source], covariates.iloc[intervals.source])
    for name in model.calendar:
        sheet.notes[:] = except_for(sheet.notes, "calendar-for-checks")
        born = visits.timeline.births(f"the term {name}")[histories.person]
        intervals = replace(intervals, born=born[intervals.visit])
        times = np.round(born + histories.age, 8)
        covariates[name] = np.floor(times) if model.has_dummies(name) else times
    return intervals, covariates


def _check_weights(intervals: VisitIntervals, weight: str | None) -> None:
    """Warn where misclassification joins visits whose weights differ into one path."""
    if not weight or not intervals.codes.may_be_wrong.any():
        return
    sheet, legs = intervals.histories.sheet, intervals.legs
    weights = sheet.numbers(weight)
    own, used = weights[legs.rows], weights[intervals.rows][intervals.path[legs.opens]]
    if (np.abs(own - used) > 1e-6 * used).any():
        sheet.warn(
            "weights-change",
            f"{weight} changes within some people, but with --misclassify a history has one "
            "weight: that of its first visit, or of the last certain one. Give each person one "
            "weight that covers all of follow-up.",
        )


def _fit_rates(
    intervals: VisitIntervals, covariates: pd.DataFrame, survey: Survey, model: Specification
) -> Estimate:
    """Cut the intervals into pieces, learn each move's formula on them, and estimate."""
    states, sheet = intervals.histories.states, intervals.histories.sheet
    chain = read_chain(intervals, model.moves, model.months is not None)
    formulas = formulas_by_move(chain, states, model.formula, model.exceptions)
    firsts = intervals.codes.records(intervals.first_visits[intervals.is_drawn])
    recording = read_recording(intervals.codes, states, model.recording, firsts)
    plain, pieces = _cut(intervals, formulas, model)
    check_possible(chain, recording, intervals, pieces)
    have_age = not set(model.age_names).isdisjoint(covariates_in(formulas))
    sheet.add(*assumptions(intervals, covariates, model, have_age))

    frame = _covariates_of(plain, intervals, covariates, model)
    terms, x, penalties = learn_terms(
        formulas, frame, model.age_names, model.calendar, model.penalty
    )
    if pieces is not plain:
        frame = _covariates_of(pieces, intervals, covariates, model)
        x = terms.rows(frame)
    equals = read_shared(model.shared, terms, chain, states, sheet.notes)
    first = first_terms(intervals, covariates, model, covariates_in(formulas), recording)
    found = estimate(
        PieceSample(intervals, pieces, frame, x, survey, first),
        Unknowns(states, chain, terms, equals, penalties, model.months),
        replace(recording, first_terms=len(first.names)),
    )
    if have_age and model.months is None:
        variant = "advancing age" if model.advancing else "age at the visit"
        found = found._replace(evidence=replace(found.evidence, variant=variant))
    return found


def _cut(
    intervals: VisitIntervals, formulas: Sequence[str], model: Specification
) -> tuple[Pieces, Pieces]:
    """Return the pieces from which formulas learn their knots and scales, and those to fit.

    The first are single years of time, so that a model does not depend on how it is integrated.
    """
    check_span(*intervals.age_span)
    if model.months is not None:
        return (embedded_pieces(intervals, model.months),) * 2
    yearly = smooth = whole = Stretches.whole(intervals)
    scales = (model.age_names if model.advancing else (), None), (model.calendar, intervals.born)
    clocks = [(d, born) for names, born in scales if (d := Dependence.of(formulas, names)).is_used]
    for dependence, born in clocks:
        zero = 0.0 if born is None else born
        span = (zero + whole.low).min(), (zero + whole.high).max()
        years = dependence.years(*span)
        yearly = yearly.cut_at(years, born)
        # Visits say nothing of the first instants, where graded pieces would let a rate run away.
        smooth = smooth.cut_at(years if dependence.is_steep else dependence.cuts(*span), born)
    plain = continuous_pieces(intervals, yearly, halved=False)
    return plain, continuous_pieces(intervals, smooth.shortened(), halved=True) if clocks else plain


def _covariates_of(
    pieces: Pieces, intervals: VisitIntervals, covariates: pd.DataFrame, model: Specification
) -> pd.DataFrame:
    ages = pieces.age if model.advancing else intervals.ages[pieces.interval_of]
    times = dict.fromkeys(model.age_names, ages)
    if intervals.born is not None:
        times |= dict.fromkeys(
            model.calendar, np.round(intervals.born[pieces.interval_of] + pieces.age, 8)
        )
    return (
        covariates.iloc[intervals.source[pieces.interval_of]].reset_index(drop=True).assign(**times)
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
    """Summarise the covariates, the people and their states at each visit that records one."""
    survey, intervals = survey.take(intervals.path[intervals.legs.opens]), intervals.legs
    histories, opens = intervals.histories, intervals.first_visits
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
        intervals.codes.records(opens),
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
