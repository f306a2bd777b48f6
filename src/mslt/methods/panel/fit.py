"""`fit_panel`: from a file to pairs, from pairs to counts, and from counts to a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Floats
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError
from mslt.inputs.covariates import describe_people, summarise_covariates
from mslt.inputs.formula import refuse_age_in_disguise
from mslt.inputs.grid import AgeRange, table_ages
from mslt.inputs.groups import inputs
from mslt.inputs.sample_mix import fit_mix
from mslt.inputs.survey import Sampling
from mslt.inputs.timing import TimingOption, read_timing
from mslt.inputs.uncertainty import ErrorPart, Uncertainty, combine
from mslt.io.datasets import find_dataset
from mslt.io.reading import Data, MortalityOptions, read, read_with_mortality
from mslt.methods.panel.counts import StepCounts, by_age, count_pairs
from mslt.methods.panel.logit import describe_logits, estimate_errors, fit_logits
from mslt.methods.panel.model import Estimates, PanelModel, read_hazards, read_times, table_states
from mslt.methods.panel.pairs import PanelColumns
from mslt.methods.panel.predictors import Logits, Shares, keep_logits, keep_shares
from mslt.methods.panel.sample import PanelTerms, Plan, read_cap, read_terms
from mslt.methods.panel.steps import DURATION, class_notes
from mslt.methods.panel.streaming.reduction import open_sample
from mslt.methods.panel.zeros import ZerosOption, read_zeros
from mslt.phrases import number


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
    first_spell: str | None = None,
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
    frequency: str | None = None,
    interval: str | None = None,
    replicate_weights: Data | options.Names = None,
    replicate_scale: float | None = None,
    draws: int | None = None,
    seed: int | None = None,
    stream: bool | None = None,
    jobs: int | None = None,
    client: Client = None,
    **reading: Unpack[MortalityOptions],
) -> PanelModel:
    """Estimate transition probabilities from a panel with regular waves.

    Parameters
    ----------
    data
        A path or a frame: long (`id`, `age`, `state`), wide (`state1`, `state2`, ...), pairs
        (`age, from, to`), or their counts (`age, from, to, count`).
    formula
        The terms of a multinomial logit for the next state, as in ``"ns(age, df=3) + sex"``.
        `duration` is the time in the current state. Without a formula: observed shares by age.
    waves
        The state columns of a wide panel, in order, where their names do not tell.
    step, tolerance
        The years between waves (default: the usual gap), and how far a gap may differ from them
        (default: a quarter of the step).
    pooled
        One model for all origins, with `origin` as a term.
    impossible
        Moves with probability 0, as in ``"retired:working"`` or ``"*:retired when age<55"``.
    penalty
        The precision of a normal prior on each coefficient, such as 1: the remedy for empty cells.
    max_duration, first_spell
        The cap on `duration` in years (default: five steps), and whether a first spell of unknown
        length is left out until the cap ("drop", default), starts at "zero", or is the "longest".
    mortality
        A life table, for data without deaths. It is matched on the covariates that it has.
    timing, time_in_origin
        When moves happen, as for `from_probabilities`; and a file of `age, from, to,
        time_in_origin`.
    by, ages
        Defaults for `life_table`. Without a formula, shares are kept apart for the groups of `by`.
    radix_ages, radix_formula
        Ages to pool for an observed starting mix, or the terms of a model of it.
    weight, strata, cluster, frequency
        Columns of the sample design. `frequency` counts identical people or steps.
    interval, draws, seed
        "normal" (default), "bootstrap" or "bayes"; 1,000 draws by default, and 0 for none.
    replicate_weights, replicate_scale
        A survey's own replicates: columns such as ``"rep*"``, or a file with a row per person. For
        jackknife or Fay weights, the multiplier of their sum of squares.
    stream
        Whether to read a long panel in Parquet a part at a time, so that it need not fit in memory.
        Default: for a folder, and for a file of 10 million rows or more.
    client
        A `dask.distributed.Client` of a cluster that you trust, over which to spread the work.
    """
    dataset = find_dataset(data, stream)
    sheet, life = read_with_mortality(dataset or data, mortality, **reading)
    groups = options.names(by)
    terms = read_terms(sheet, formula, radix_formula, groups, age, pooled)
    _refuse_unless(formula, "--formula", pooled=pooled, impossible=impossible, penalty=penalty)
    _refuse_unless(
        terms.has_duration, "the term duration", max_duration=max_duration, first_spell=first_spell
    )
    design = [name for name in (weight, strata, cluster, frequency) if name]
    others = (*terms.covariates, *design, *[DURATION] * terms.has_duration)
    if life is not None and absorbing is None:
        absorbing = "none"
    sampled = {"id": id, "weight": weight, "strata": strata, "cluster": cluster}
    sampled_by = {"replicate_weights": replicate_weights, "replicate_scale": replicate_scale}
    intervals = {"interval": interval, "draws": draws, "seed": seed, "jobs": jobs}
    plan = Plan(
        PanelColumns(id, age, state, waves, frequency, others),
        terms,
        absorbing,
        step,
        tolerance,
        max_duration,
        first_spell,
        sampled | sampled_by | intervals,
    )
    with open_sample(sheet, plan, dataset, stream, reading) as sample:
        pairs, sampling = sample.pairs, sample.sampling
        sheet, states, years, notes = pairs.sheet, pairs.states, pairs.step.years, pairs.sheet.notes
        hazards = None
        if life is not None:
            left = np.unique(pairs.origin[pairs.origin != pairs.destination]).tolist()
            hazards = read_hazards(life, terms.covariates, states, left)
        every_state = table_states(states, life is not None)
        when, times, files = read_timing(timing, every_state), None, [sheet, life]
        if time_in_origin is not None:
            files.append(schedule := read(time_in_origin))
            times = read_times(schedule, terms.covariates, every_state, years)
        sources = (*inputs(*(each for each in files if each is not None)), *sampling.inputs)

        first_age = pairs.step.first_age(pairs.age)
        last_age = pairs.oldest if hazards is None else max(hazards["age"].max(), pairs.oldest)
        starts = table_ages(ages, years, (first_age, last_age))
        # Steps of unknown duration still say who is in the sample, and in which state.
        described = sample.covariates[list(terms.covariates)]
        covariates = summarise_covariates(
            described, sampling.weights, terms.formulas, sample.people
        )
        first, weights = sample.first_steps(len(covariates.keys) < len(covariates.names))
        people = describe_people(described.iloc[first], weights, covariates)
        groups_of_age, width = pairs.age_groups, pairs.step.class_width
        if groups_of_age is not None and radix_ages is None:
            width = groups_of_age.width or width
        mix, mix_parts = fit_mix(
            described,
            pairs.age,
            pairs.origin,
            sampling,
            living=states.living,
            keys=covariates.keys,
            first_age=starts[0],
            width=width,
            radix_ages=radix_ages,
            radix_formula=radix_formula,
            age_names=terms.age_names,
            model_ages=pairs.ages_in(radix_formula, terms.age_names),
        )

        durations = None
        if terms.has_duration:
            durations = years * np.arange(read_cap(max_duration, years) + 1)
            sample = sample.without(
                sample.covariates[DURATION].isna().to_numpy(), "duration unknown"
            )
        pairs, sampling = sample.pairs, sample.sampling
        notes.append(pairs.account.note("of which begin a step"))
        if terms.formula is None:
            notes += class_notes(pairs.middle_ages, sampling.weights, starts[0], years)
            found = fit_shares(
                count_pairs(sample, starts[0]), sampling, mix_parts, notes, starts[0]
            )
        else:
            model = Specification(terms, pooled, impossible, penalty, durations)
            aged = replace(
                sample, pairs=replace(pairs, age=pairs.ages_in(formula, terms.age_names))
            )
            found = fit_model(count_pairs(aged), sampling, mix_parts, notes, first_age, model)

    statistics = found.statistics | {"steps": sampling.frequencies.sum(), "step length": years}
    if (persons := sample.count_people()) is not None:
        statistics["people"] = persons
    summary = pd.DataFrame(statistics.items(), columns=["statistic", "value"])
    return PanelModel(
        Estimates(
            states=states,
            step=years,
            seen=(float(pairs.age.min()), pairs.oldest),
            ages=(float(starts[0]), float(starts[-1])),
            by=groups,
            timing=when,
            covariates=covariates,
            people=people,
            predictor=found.predictor,
            mix=mix,
            errors=found.errors,
            hazards=hazards,
            times=times,
            notes=tuple(dict.fromkeys(notes)),
            details=found.details | {"fit": summary, "rows": pairs.account.frame()},
            inputs=sources,
        )
    )


def _refuse_unless(applies: object, needed: str, **given: Any) -> None:
    for name, value in given.items():
        if not applies and value is not None and value is not False:
            raise MsltError(
                f"--{name.replace('_', '-')} needs {needed}. Add it, or leave this out."
            )


@dataclass(frozen=True)
class Specification:
    """A logit as it was asked for. `durations` are the values of that term, if it is one."""

    terms: PanelTerms
    pooled: bool
    impossible: ZerosOption
    penalty: float | None
    durations: Floats | None


@dataclass(frozen=True)
class Estimation:
    """`errors` are those of the predictor's estimates, and then of the `other` parts."""

    predictor: Logits | Shares
    errors: Uncertainty
    details: dict[str, pd.DataFrame]
    statistics: dict[str, float]


def fit_shares(
    counts: StepCounts,
    sampling: Sampling,
    other: Sequence[ErrorPart],
    notes: list[str],
    first_age: float,
) -> Estimation:
    """Take the observed shares of each group and age as the probabilities."""
    years = counts.step.years
    shares, part = keep_shares(counts, sampling)
    notes.append(
        f"Probabilities are the observed shares in age classes of width {number(round(years, 4))}, "
        "without smoothing; a move not seen at an age counts as 0 there."
    )
    details = by_age(counts, first_age, years, None, list(counts.covariates.columns))
    details["coefficients"] = pd.DataFrame(columns=["from", "to", "term", "estimate", "se"])
    moves = details["fitted"]
    seen = moves[moves["observed"] > 0]
    likelihood = float((seen["n"] * seen["observed"] * np.log(seen["observed"])).sum())
    size = len(seen) - len(moves) // len(counts.states.names)
    statistics = {"log-likelihood": likelihood, "parameters": size, "AIC": 2 * (size - likelihood)}
    return Estimation(shares, combine(sampling, [part, *other], notes), details, statistics)


def fit_model(
    counts: StepCounts,
    sampling: Sampling,
    other: Sequence[ErrorPart],
    notes: list[str],
    first_age: float,
    model: Specification,
) -> Estimation:
    """Fit multinomial logits. The classes of the fitted ages run from `first_age`."""
    terms = model.terms
    assert terms.formula is not None
    refuse_age_in_disguise(counts.covariates[list(terms.covariates)], counts.age, counts.sizes)
    variables = dict(counts.covariates.items()) | dict.fromkeys(terms.age_names, counts.age)
    zeros = read_zeros(model.impossible, counts.states, variables)
    penalty = options.positive("--penalty", model.penalty) if model.penalty else 0.0
    fitted = fit_logits(counts, terms.formula, terms.age_names, model.pooled, zeros, penalty, notes)
    part, posterior, refusal = estimate_errors(fitted, sampling, notes), None, ""
    if sampling.interval == "bayes" and fitted.has_zeros:
        refusal = "without a --penalty the posterior is improper"
    elif sampling.interval == "bayes" and sampling.draws:
        # The sampler's diagnostics load more of SciPy than any other fit needs.
        from mslt.methods.panel.logit import sample_posterior

        posterior = sample_posterior(fitted, sampling, part)
        part = replace(part, deviations=posterior.draws - fitted.parameters)
    errors = combine(sampling, [part, *other], notes, refusal)
    details, statistics = describe_logits(fitted, sampling, part, errors, posterior, notes)
    details |= by_age(counts, first_age, counts.step.class_width, fitted.probabilities())
    logits = keep_logits(fitted, terms.age_names, zeros, model.durations)
    return Estimation(logits, errors, details, statistics)
