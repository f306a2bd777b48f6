"""`fit_panel`: from a file to pairs, from pairs to counts, and from counts to a model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from mslt import commands, options
from mslt.arguments import flag_of, only_given
from mslt.arrays import Floats
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError
from mslt.flags.follow_up import EndOption, TimeUnit
from mslt.inputs.clock import Clock
from mslt.inputs.covariates import Covariates, describe_people, summarise_covariates
from mslt.inputs.follow_up import FollowUp
from mslt.inputs.formula import refuse_age_in_disguise
from mslt.inputs.freedom import find_freedom
from mslt.inputs.grid import table_ages
from mslt.inputs.histories import VisitColumns
from mslt.inputs.mortality import LifeTableOptions
from mslt.inputs.sample_mix import MixAndErrors, MixFit, Sightings, fit_mix
from mslt.inputs.survey import SurveyOptions
from mslt.inputs.timing import TimingOption
from mslt.inputs.visits import VisitOptions
from mslt.io.datasets import find_dataset
from mslt.io.reading import Data, MortalityOptions, read_with_mortality
from mslt.methods.panel.counts import agreement, by_age, completed, count_pairs
from mslt.methods.panel.logit import describe_logits, estimate_errors, fit_logits, sample_posterior
from mslt.methods.panel.model import PanelModel
from mslt.methods.panel.predictors import Logits, Shares, keep_logits, keep_shares
from mslt.methods.panel.sample import PanelTerms, Plan, StepSample, read_terms
from mslt.methods.panel.side_files import read_side_files
from mslt.methods.panel.steps import DURATION, class_notes
from mslt.methods.panel.streamed import open_sample
from mslt.methods.panel.zeros import ZerosOption, read_zeros
from mslt.model import Fit
from mslt.notes import Note, distinct_notes
from mslt.options import AgeRange, read_penalty
from mslt.phrases import number
from mslt.results.evidence import Evidence, checksum
from mslt.results.inference import OBSERVED_EXPECTED


class Specification(NamedTuple):
    """A logit as it was asked for, beyond its formula."""

    pooled: bool
    impossible: ZerosOption
    penalty: float


class Estimation(NamedTuple):
    predictor: Logits | Shares
    sampled: MixAndErrors
    details: dict[str, pd.DataFrame]
    statistics: dict[str, float]
    coefficient_draws: Floats | None = None
    covariance: Floats | None = None


@commands.entry_of(commands.PANEL)
@takes_client
def fit_panel(
    data: Data,
    formula: str | None = None,
    *,
    id: str = "id",
    age: str = "age",
    state: str = "state",
    waves: options.Names = None,
    step: float | None = None,
    tolerance: float | None = None,
    absorbing: options.Names = None,
    pooled: bool = False,
    impossible: ZerosOption = None,
    penalty: float | None = None,
    max_duration: float | None = None,
    first_spell: options.FirstSpell | None = None,
    mortality: Data | None = None,
    timing: TimingOption = None,
    time_in_origin: Data | None = None,
    by: options.Names = None,
    ages: AgeRange = None,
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
    stream: bool | None = None,
    mortality_per: float | None = None,
    match_values: options.Assignments = None,
    jobs: int | None = None,
    alive: options.Names = None,
    birth: str | None = None,
    date: str | None = None,
    death: str | None = None,
    follow_up_end: EndOption = None,
    periods: options.Names = None,
    year: str | None = None,
    entry_age: str | None = None,
    time_unit: TimeUnit | None = None,
    completed_years: bool = False,
    client: Client = None,
    **reading: Unpack[MortalityOptions],
) -> PanelModel:
    """Estimate transition probabilities from a panel with regular waves.

    `by` and `ages` are defaults for `life_table`. Without a formula, shares are kept apart for the
    groups of `by`.
    """
    dataset = find_dataset(data, stream, if_large=not (strata or cluster))
    sheet, life = read_with_mortality(dataset or data, mortality, **reading)
    clock = Clock(birth, entry_age, time_unit, completed_years, year)
    follow_up = FollowUp(follow_up_end, periods)
    terms = read_terms(
        sheet, formula, radix_formula, options.names(by), age, pooled, clock, follow_up
    )
    for name in only_given({"max_duration": max_duration, "first_spell": first_spell}):
        if not terms.has_duration:
            raise MsltError(f"{flag_of(name)} needs the term duration. Add it, or leave this out.")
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
    others = (*terms.covariates, *design.columns, *[DURATION] * terms.has_duration)
    absorbing = "none" if life is not None and absorbing is None else absorbing
    columns = VisitColumns(id, age, state, frequency, others, clock, date, death)
    plan = Plan(
        VisitOptions(columns, waves, absorbing, alive, follow_up),
        terms,
        step,
        tolerance,
        max_duration,
        first_spell,
        design,
    )

    with open_sample(sheet, plan, dataset, reading) as sample:
        given = LifeTableOptions(mortality_per, match_values)
        side, files = read_side_files(sample, terms, life, given, timing, time_in_origin)
        youngest, oldest = side.default_ages(sample.pairs)
        # A model gives the table at whole ages, though its people are half a year past them.
        youngest = np.floor(youngest) if completed_years and formula else youngest
        starts = table_ages(ages, sample.pairs.step.years, (youngest, oldest))
        covariates, people, mix = _describe_sample(
            sample, terms, starts[0], radix_ages, radix_formula
        )
        sample = _timed(sample, terms)
        freedom = find_freedom(
            sample.survey,
            sample.covariates,
            covariates,
            [terms.formula] if terms.formula else [],
            sample.people,
        )
        # The rows of a streamed file are gone once it is fitted.
        later = None if sample.pairs.times is not None else formula or "age"
        if terms.formula is None:
            found = _fit_shares(sample, mix, later, starts[0])
        else:
            model = Specification(pooled, impossible, read_penalty(penalty))
            found = _fit_logits(sample, mix, later, plan, model)

    pairs = sample.pairs
    details = found.details | {"fit": _statistics(sample, found), "rows": pairs.account.frame()}
    span, notes = (float(pairs.age.min()), pairs.oldest), distinct_notes(pairs.sheet.notes)
    fit = Fit(
        covariates,
        span,
        notes,
        details,
        found.coefficient_draws,
        files,
        people,
        always_by=follow_up.groups,
        covariance=found.covariance,
        evidence=_evidence(sample, bool(formula and read_penalty(penalty))),
    ).with_freedom(freedom)
    defaults = (float(starts[0]), float(starts[-1])), options.names(by)
    return PanelModel(
        fit, pairs.states, pairs.step.years, *defaults, found.predictor, found.sampled, side
    )


def _describe_sample(
    sample: StepSample,
    terms: PanelTerms,
    first_age: float,
    radix_ages: options.AgeRange,
    radix_formula: str | None,
) -> tuple[Covariates, pd.DataFrame, MixFit]:
    """Summarise the covariates, the people and their states. Steps of unknown duration count."""
    pairs, survey, described = (
        sample.pairs,
        sample.survey,
        sample.covariates[list(terms.covariates)],
    )
    covariates = summarise_covariates(described, survey.weights, terms.formulas, sample.people)
    first, weights = sample.first_steps(len(covariates.keys) < len(covariates.names))
    people = describe_people(described.iloc[first], weights, covariates)
    width = pairs.step.class_width
    if pairs.age_groups is not None and radix_ages is None:
        width = pairs.age_groups.width or width
    ages_in = None if pairs.age_groups is None else partial(pairs.ages_in, terms.age_names)
    seen = Sightings(
        pairs.states.living, described, pairs.age, pairs.origin, survey, terms.age_names, ages_in
    )
    return (
        covariates,
        people,
        fit_mix(
            seen, covariates.keys, first_age, width, radix_ages, radix_formula, pairs.sheet.notes
        ),
    )


def _timed(sample: StepSample, terms: PanelTerms) -> StepSample:
    """Leave out the steps whose duration is needed and unknown, and close the account of rows."""
    if terms.has_duration:
        sample = sample.without(sample.covariates[DURATION].isna().to_numpy(), "duration unknown")
    sample.pairs.sheet.add(*sample.pairs.account.notes("of which begin a step"))
    return sample


def _fit_shares(sample: StepSample, mix: MixFit, later: str | None, first_age: float) -> Estimation:
    """Take the observed shares of each group and age as the probabilities."""
    years, notes = sample.pairs.step.years, sample.pairs.sheet.notes
    notes += class_notes(sample.pairs.middle_ages, sample.survey.weights, first_age, years)
    counts = count_pairs(sample, first_age)
    shares, part = keep_shares(*completed(counts, sample.survey))
    notes.append(
        Note(
            "model",
            "Probabilities are the observed shares in age classes of width "
            f"{number(round(years, 4))}, without smoothing; a move not seen at an age counts as 0 "
            "there.",
        )
    )
    details = by_age(counts, first_age, years, None, list(counts.covariates.columns))
    details["coefficients"] = pd.DataFrame(columns=["from", "to", "term", "estimate", "se"])
    moves = details["fitted"]
    seen = moves[moves["observed"] > 0]
    likelihood = float((seen["n"] * seen["observed"] * np.log(seen["observed"])).sum())
    size = len(seen) - len(moves) // len(counts.states.names)
    statistics = {"log-likelihood": likelihood, "parameters": size, "AIC": 2 * (size - likelihood)}
    return Estimation(shares, mix.joined(part, later, notes), details, statistics)


def _fit_logits(
    sample: StepSample, mix: MixFit, later: str | None, plan: Plan, model: Specification
) -> Estimation:
    """Fit multinomial logits for the next state."""
    pairs, survey, terms, notes = sample.pairs, sample.survey, plan.terms, sample.pairs.sheet.notes
    assert terms.formula is not None
    aged = replace(pairs, age=pairs.ages_in(terms.age_names, terms.formula, notes))
    counts = count_pairs(replace(sample, pairs=aged))
    own = [name for name in terms.covariates if name not in plan.visits.follow_up.groups]
    refuse_age_in_disguise(counts.covariates[own], counts.age, counts.sizes)
    variables = dict(counts.covariates.items()) | dict.fromkeys(terms.age_names, counts.age)
    zeros = read_zeros(model.impossible, counts.states, variables)
    fitted = fit_logits(
        counts, terms.formula, terms.age_names, model.pooled, zeros, model.penalty, notes
    )

    part, posterior, refusal = estimate_errors(fitted, survey, notes), None, ""
    if survey.interval == "bayes" and fitted.has_zeros:
        refusal = "without a --penalty the posterior is improper"
    elif survey.interval == "bayes" and survey.draws:
        posterior = sample_posterior(fitted, survey, part)
        part = replace(part, deviations=posterior.draws - fitted.parameters)
    sampled = mix.joined(part, later, notes, refusal)
    coefficients, statistics = describe_logits(
        fitted, survey, part, sampled.errors, posterior, notes
    )

    step = pairs.step
    details = coefficients.frames | by_age(
        counts, step.first_age(pairs.age), step.class_width, fitted.probabilities()
    )
    details[OBSERVED_EXPECTED] = agreement(details["fitted"], counts.states, step)
    durations = step.years * np.arange(plan.cap(step.years) + 1) if terms.has_duration else None
    logits = keep_logits(fitted, terms.age_names, zeros, durations)
    return Estimation(
        logits, sampled, details, statistics, coefficients.draws, coefficients.covariance
    )


def _evidence(sample: StepSample, is_penalised: bool) -> Evidence:
    pairs, survey = sample.pairs, sample.survey
    steps = pairs.origin, pairs.destination, pairs.age
    outcomes = checksum(pairs.states.names, *steps, survey.weights)
    return Evidence("a panel's steps", outcomes, survey.is_complex, is_penalised)


def _statistics(sample: StepSample, found: Estimation) -> pd.DataFrame:
    statistics = found.statistics | {
        "steps": sample.survey.frequencies.sum(),
        "step length": sample.pairs.step.years,
    }
    if (people := sample.count_people()) is not None:
        statistics["people"] = people
    return pd.DataFrame(statistics.items(), columns=["statistic", "value"])
