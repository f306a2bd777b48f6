"""`fit_panel`: from a file to pairs, from pairs to counts, and from counts to a model."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy.special import xlogy

from mslt import options
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.io.reading import Data, MortalityOptions, read, read_with_mortality
from mslt.models.averaging import describe_people
from mslt.models.panel import outside
from mslt.models.panel.coefficients import describe_logits
from mslt.models.panel.counts import Counts, by_age, count_pairs
from mslt.models.panel.elapsed import DURATION, read_cap, read_durations
from mslt.models.panel.logit import estimate_errors, fit_logits
from mslt.models.panel.model import Estimates, PanelModel, table_states
from mslt.models.panel.pairs import Columns, Pairs, read_pairs
from mslt.models.panel.predictors import Logits, Shares, keep_logits, keep_shares
from mslt.models.panel.steps import age_classes
from mslt.models.panel.terms import Terms, read_terms, refuse_age_in_disguise
from mslt.models.panel.zeros import ZerosOption, read_zeros
from mslt.models.profiles import summarise
from mslt.models.sampling import Sampling, read_sampling
from mslt.models.starting_mix import fit_mix
from mslt.models.uncertainty import Part, Uncertainty, combine
from mslt.phrases import fold, number
from mslt.tables.age_range import AgeRange, table_ages
from mslt.tables.groups import inputs
from mslt.tables.timing import TimingOption, read_timing

Found = tuple[Logits | Shares, Uncertainty, dict[str, pd.DataFrame], dict[str, float]]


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
    jobs: int | None = None,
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
    """
    sheet, life = read_with_mortality(data, mortality, **reading)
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
    pairs = read_pairs(
        sheet, Columns(id, age, state, waves, frequency, others), absorbing, step, tolerance
    )
    sheet, states, years, notes = pairs.sheet, pairs.states, pairs.step.years, pairs.sheet.notes

    sheet.require(*terms.covariates, advice="Check the names in --formula and --by.")
    frame = pd.DataFrame(
        {name: sheet.values(name)[pairs.rows] for name in terms.covariates},
        index=range(len(pairs.rows)),
    )
    cap = read_cap(max_duration, years)
    if terms.has_duration:
        frame[DURATION] = read_durations(pairs, cap, first_spell)
    for name in terms.covariates:
        if (missing := frame[name].isna().to_numpy()).any():
            pairs, frame = pairs.without(missing, f"{name} missing"), frame[~missing]
    sampling = read_sampling(
        sheet,
        pairs.rows,
        pairs.people,
        id=id,
        weight=weight,
        strata=strata,
        cluster=cluster,
        frequency=pairs.frequency,
        interval=interval,
        draws=draws,
        seed=seed,
        replicate_weights=replicate_weights,
        replicate_scale=replicate_scale,
        jobs=jobs,
    )
    pairs, frame, sampling = _without(
        pairs, frame, sampling, sampling.weights == 0, "weight or count 0"
    )

    hazards = None
    if life is not None:
        if outside.DEAD in map(fold, states.names):
            raise MsltError(f"{sheet.name} has deaths of its own. Leave out --mortality.")
        hazards = outside.read_hazards(life, terms.covariates)
    every_state = table_states(states, life is not None)
    when, times, files = read_timing(timing, every_state), None, [sheet, life]
    if time_in_origin is not None:
        files.append(schedule := read(time_in_origin))
        times = outside.read_times(schedule, terms.covariates, every_state, years)
    sources = (*inputs(*(each for each in files if each is not None)), *sampling.inputs)

    first_age = pairs.step.first_age(pairs.age)
    last_age = pairs.age.max() if hazards is None else max(hazards["age"].max(), pairs.age.max())
    starts = table_ages(ages, years, (first_age, last_age))
    described = frame[list(terms.covariates)]
    covariates = summarise(described, sampling.weights, terms.formulas)
    firsts = np.ones(len(frame), dtype=bool)
    if pairs.people is not None:
        firsts[1:] = np.diff(pairs.people.codes[pairs.rows]) != 0
    people = describe_people(described[firsts], sampling.weights[firsts], covariates)
    mix, mix_parts = fit_mix(
        described,
        pairs.age,
        pairs.origin,
        sampling,
        living=states.living,
        keys=covariates.keys,
        first_age=starts[0],
        width=pairs.step.class_width,
        radix_ages=radix_ages,
        radix_formula=radix_formula,
        age_names=terms.age_names,
    )

    durations = years * np.arange(cap + 1) if terms.has_duration else None
    if terms.has_duration:
        unknown = frame[DURATION].isna().to_numpy()
        pairs, frame, sampling = _without(pairs, frame, sampling, unknown, "duration unknown")
    notes.append(pairs.account.note("of which begin a step"))
    if formula is None:
        found = _observed_shares(pairs, frame, sampling, starts[0], mix_parts)
    else:
        counts = count_pairs(pairs, frame, pairs.age, sampling)
        refuse_age_in_disguise(counts.covariates[list(terms.covariates)], counts.age, counts.sizes)
        settings = pooled, impossible, penalty, durations
        classes = first_age, pairs.step.class_width
        found = _logits(counts, terms, sampling, mix_parts, classes, notes, *settings)
    predictor, errors, details, statistics = found

    statistics |= {"steps": sampling.frequencies.sum(), "step length": years}
    if pairs.people is not None:
        is_new = np.diff(pairs.people.codes[pairs.rows], prepend=-1) != 0
        statistics["people"] = sampling.frequencies[is_new].sum()
    details["fit"] = pd.DataFrame(statistics.items(), columns=["statistic", "value"])
    details["rows"] = pairs.account.frame()
    return PanelModel(
        Estimates(
            states,
            years,
            (float(pairs.age.min()), float(pairs.age.max())),
            (float(starts[0]), float(starts[-1])),
            groups,
            when,
            covariates,
            people,
            predictor,
            mix,
            errors,
            hazards,
            times,
            tuple(dict.fromkeys(notes)),
            details,
            sources,
        )
    )


def _refuse_unless(applies: object, needed: str, **given: Any) -> None:
    for name, value in given.items():
        if not applies and value is not None and value is not False:
            raise MsltError(
                f"--{name.replace('_', '-')} needs {needed}. Add it, or leave this out."
            )


def _without(
    pairs: Pairs, frame: pd.DataFrame, sampling: Sampling, marks: Any, reason: str
) -> tuple[Pairs, pd.DataFrame, Sampling]:
    if not marks.any():
        return pairs, frame.reset_index(drop=True), sampling
    return pairs.without(marks, reason), frame[~marks].reset_index(drop=True), sampling.take(~marks)


def _observed_shares(
    pairs: Pairs, frame: pd.DataFrame, sampling: Sampling, first: float, mix_parts: list[Part]
) -> Found:
    width, years, notes = pairs.step.class_width, pairs.step.years, pairs.sheet.notes
    ages = np.round(first + age_classes(pairs.age, first, width) * width, 9)
    counts = count_pairs(pairs, frame, ages, sampling)
    shares, part = keep_shares(counts, sampling)
    notes.append(
        f"Probabilities are the observed shares in age classes of width {number(round(years, 4))}, "
        "without smoothing; a move not seen at an age counts as 0 there."
    )
    details = by_age(counts, first, years, None, list(frame.columns))
    details["coefficients"] = pd.DataFrame(columns=["from", "to", "term", "estimate", "se"])
    moves = details["fitted"]
    likelihood = float(xlogy(moves["n"] * moves["observed"], moves["observed"]).sum())
    size = (moves["observed"] > 0).sum() - len(moves) // len(pairs.states.names)
    statistics = {"log-likelihood": likelihood, "parameters": size, "AIC": 2 * (size - likelihood)}
    return shares, combine(sampling, [part, *mix_parts], notes), details, statistics


def _logits(
    counts: Counts,
    terms: Terms,
    sampling: Sampling,
    mix_parts: list[Part],
    classes: tuple[float, float],
    notes: list[str],
    pooled: bool,
    impossible: ZerosOption,
    penalty: float | None,
    durations: Floats | None,
) -> Found:
    assert terms.formula is not None
    variables = dict(counts.covariates.items()) | dict.fromkeys(terms.age_names, counts.age)
    zeros = read_zeros(impossible, counts.states, variables)
    precision = options.positive("--penalty", penalty) if penalty else 0.0
    fitted = fit_logits(counts, terms.formula, terms.age_names, pooled, zeros, precision, notes)
    part, posterior = estimate_errors(fitted, sampling, notes)
    refusal = "some probabilities are estimated as 0" if fitted.has_zeros else ""
    errors = combine(sampling, [part, *mix_parts], notes, refusal)
    details, statistics = describe_logits(fitted, sampling, part, errors, posterior, notes)
    details |= by_age(counts, *classes, fitted.chances())
    return keep_logits(fitted, terms.age_names, zeros, durations), errors, details, statistics
