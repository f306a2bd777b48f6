"""`fit_hazards`: from a file of irregular visits to a fitted model."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Floats
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError, warn
from mslt.inputs import syntax
from mslt.inputs.covariates import describe_people, summarise_covariates
from mslt.inputs.formula import means_age, read_covariates
from mslt.inputs.groups import inputs
from mslt.inputs.histories import VisitColumns
from mslt.inputs.sample_mix import FEW_PEOPLE, fit_mix
from mslt.inputs.survey import read_sampling
from mslt.inputs.uncertainty import combine
from mslt.io.reading import Data, ReadOptions, read
from mslt.io.sheet import Sheet
from mslt.methods.hazards import intervals as cutting
from mslt.methods.hazards.estimation import PieceSample, estimate
from mslt.methods.hazards.intervals import VisitIntervals, find_intervals, read_visits
from mslt.methods.hazards.model import HazardModel, first_age
from mslt.methods.hazards.moves import (
    MoveFormulas,
    MovesOption,
    check_possible,
    formulas_by_move,
    read_chain,
    read_move_formulas,
)
from mslt.methods.hazards.terms import learn_terms
from mslt.phrases import choose, count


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
    deaths: str = "dated",
    moves: MovesOption = None,
    move_formula: MoveFormulas = None,
    age_within_gap: str = "advancing",
    embedded: int | None = None,
    penalty: float = 0.0,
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
    client: Client = None,
    **reading: Unpack[ReadOptions],
) -> HazardModel:
    """Fit a Markov model to a panel with uneven gaps, dated deaths and unknown states.

    Parameters
    ----------
    data
        A path or a frame with one row for each person and visit, and one for a death.
    formula
        The terms of each log rate; by default age alone. "1" gives constant rates. Covariates come
        from the earlier visit of each gap.
    id, age, state
        Columns. Ages are in years.
    birth, date, death
        Columns of dates, in place of `age`: of birth, of each visit and, optionally, of death.
    alive
        The states that mean "alive, state unknown"; "unknown" by default. "blank" stands for a
        missing state.
    deaths : {"dated", "interval"}
        Whether a death's age is exact, or that of the visit by which it had happened.
    moves
        The direct moves, as in "a:b,b:c" or [("a", "b")]. By default the changes that are seen.
    move_formula
        Formulas for single moves, as in {"ill:dead": "age + sex"}.
    age_within_gap : {"advancing", "frozen"}
        "frozen" holds the rates at the age of the earlier visit, as R's msm does.
    embedded
        Fit a chain of multinomial logits with steps of this many months, as IMaCh does.
    penalty
        The precision of a normal prior on each coefficient but the intercepts: per unit of a 0/1
        term, and per standard deviation of any other.
    radix_ages, radix_formula
        The ages to pool for an observed starting mix, or the terms of a model for it.
    weight, strata, cluster, frequency, replicate_weights, replicate_scale
        The sample design.
    interval : {"normal", "bootstrap", "bayes"}
    draws, seed, jobs
        For intervals: 1,000 draws by default, and 0 for none.
    client
        A `dask.distributed.Client` of a cluster that you trust, over which to spread the work.
    """
    dated = choose("--deaths", deaths, ("dated", "interval")) == "dated"
    advancing = choose("--age-within-gap", age_within_gap, ("advancing", "frozen")) == "advancing"
    months = None if embedded is None else options.whole("--embedded", embedded, least=1)
    if (penalty := options.finite("--penalty", penalty)) < 0:
        raise MsltError(f"--penalty cannot be negative, but is {penalty:g}. Try 1.")
    if birth and age != "age":
        raise MsltError("--age and --birth both give ages. Choose one.")
    sheet = read(data, **reading)

    formula = formula or (age if age.isidentifier() else f"`{age}`")
    exceptions = read_move_formulas(move_formula)
    every_formula = [formula, *exceptions.values(), *filter(None, [radix_formula])]
    age_names = _age_names(sheet, age, every_formula)
    covariates = pd.DataFrame(index=range(len(sheet)))
    for each in every_formula:
        covariates = covariates.assign(**read_covariates(sheet, each, [*age_names, *covariates]))
    counted = [name for name in (weight, frequency) if name]
    sheet.require(*counted, advice="Check the flags.")
    columns = VisitColumns(id, age, state, birth, date, death)
    histories, is_dated = read_visits(
        sheet, columns, absorbing, alive, dated, [*covariates, *counted]
    )
    unweighted = np.any([np.zeros(len(sheet)), *(sheet.numbers(c) == 0 for c in counted)], axis=0)
    intervals = find_intervals(histories, is_dated, covariates, ~unweighted)
    rows, states = intervals.row[intervals.opens], intervals.histories.states
    sampling = read_sampling(
        sheet,
        rows,
        histories.people,
        id=id,
        weight=weight,
        strata=strata,
        cluster=cluster,
        frequency=frequency,
        interval=interval,
        draws=draws,
        seed=seed,
        replicate_weights=replicate_weights,
        replicate_scale=replicate_scale,
        jobs=jobs,
    )
    files = (*inputs(sheet), *sampling.inputs)

    chain = read_chain(intervals, moves, months is not None)
    formulas = formulas_by_move(chain, states, formula, exceptions)
    have_age = any(set(age_names) & set(syntax.check(each).variables) for each in formulas)
    seen_ages = [float(intervals.ages.min()), float((intervals.ages + intervals.lengths).max())]
    breaks = cutting.break_ages(formulas, *seen_ages)
    if months is None:
        pieces = cutting.continuous_pieces(intervals, breaks if advancing and have_age else None)
    else:
        pieces = cutting.embedded_pieces(intervals, months, advancing)
    check_possible(chain, intervals, pieces.paths)
    sheet.notes.extend(
        assumptions(intervals, covariates, age, months, have_age, advancing, penalty)
    )

    frame = covariates.iloc[intervals.row[pieces.interval_of]].reset_index(drop=True)
    frame = frame.assign(**dict.fromkeys(age_names, pieces.age))
    terms, x, precision = learn_terms(formulas, frame, age_names, penalty)
    sample = PieceSample(intervals, pieces, frame, x, sampling)
    dynamics, part, details = estimate(sample, chain, terms, precision, months)

    at_start = covariates.iloc[rows].reset_index(drop=True)
    person = histories.people.codes[rows]
    sizes = sampling.frequencies / np.bincount(person)[person]
    summary = summarise_covariates(at_start, sampling.weights, every_formula, sizes=sizes)
    is_first = np.diff(person, prepend=-1) > 0
    mix, mix_parts = fit_mix(
        at_start,
        intervals.ages[intervals.opens],
        intervals.start,
        sampling,
        living=states.living,
        keys=summary.keys,
        first_age=first_age(seen_ages[0]),
        width=1
        if radix_ages
        else _class_width(intervals, sampling.frequencies, len(summary.cells)),
        radix_ages=radix_ages,
        radix_formula=radix_formula,
        age_names=age_names,
    )
    return HazardModel(
        states,
        dynamics,
        summary,
        describe_people(at_start[is_first], sampling.weights[is_first], summary),
        mix,
        combine(sampling, [part, *mix_parts], sheet.notes),
        seen_ages,
        tuple(sheet.notes),
        details,
        files,
    )


def _age_names(sheet: Sheet, age: str, formulas: Sequence[str]) -> list[str]:
    """Return the variables that mean age: its column, and `age` unless that is another column."""
    variables = [name for formula in formulas for name in syntax.check(formula).variables]
    return list(dict.fromkeys([age, *(v for v in variables if means_age(sheet, age, v))]))


def _class_width(intervals: VisitIntervals, frequencies: Floats, groups: int) -> float:
    """Return the years of age to pool for an observed starting mix, so that it rests on enough."""
    ages = intervals.ages[intervals.opens]
    above = ages - first_age(ages.min())
    return next((n for n in (1, 2) if frequencies[above < n].sum() >= FEW_PEOPLE * groups), 5)


def assumptions(
    intervals: VisitIntervals,
    covariates: pd.DataFrame,
    age: str,
    months: int | None,
    have_age: bool,
    advancing: bool,
    penalty: float,
) -> list[str]:
    """Return the notes of a fit. `covariates` covers all the rows of the sheet."""
    histories = intervals.histories
    short, usual, long = np.quantile(intervals.lengths, [0, 0.5, 1])
    notes = [
        histories.account.note(),
        f"{count(len(intervals.visit), 'gap')} between visits, of {short:.3g} to {long:.3g} years "
        f"(median {usual:.3g}). Each person's first known state is taken as given.",
        "Rates are per year and log-linear, in continuous time."
        if months is None
        else f"An embedded chain with steps of {count(months, 'month')}: coefficients are log odds "
        "against staying. A gap between two whole numbers of steps is interpolated.",
    ]
    if have_age:
        notes.append(
            "Age advances within each gap."
            if advancing
            else "Age is frozen at each gap's start, which overstates the rates that rise with it."
        )
    if len(covariates.columns):
        notes.append("Covariates come from the earlier visit of each gap.")
    dated, undated = int(intervals.ends_dated.sum()), int(intervals.ends_undated.sum())
    if dated:
        notes.append(
            f"{count(dated, 'death')} taken to happen at the age recorded. If that is only when "
            "each became known, use --deaths interval."
        )
    if _deaths_fall_on_waves(intervals):
        notes.append(
            warn(
                "Most deaths come exactly one usual gap after a visit, so they seem not to be "
                "dated. Taking them as dated overstates life expectancy: add --deaths interval."
            )
        )
    if undated:
        notes.append(f"{count(undated, 'death')} known only to lie between two visits.")
    if unknown := int((histories.state[intervals.visit + 1] < 0).sum()):
        notes.append(f"{count(unknown, 'visit')} used as alive, state unknown.")
    if penalty:
        notes.append(f"Coefficients other than intercepts are shrunk by --penalty {penalty:g}.")
    return notes + [
        warn(
            f"{name} rises with time, but is held fixed within gaps and in the life table. Only "
            f"{age} advances: write the term as a function of it, such as I({age} - 70)."
        )
        for name, column in covariates.select_dtypes("number").items()
        if _follows_age(intervals, column.to_numpy(dtype=float))
    ]


def _deaths_fall_on_waves(intervals: VisitIntervals) -> bool:
    dies = intervals.ends_dated
    if dies.sum() < 10 or dies.all():
        return False
    return bool(
        np.isclose(intervals.lengths[dies], np.median(intervals.lengths[~dies]), 1e-3).mean() > 0.7
    )


def _follows_age(intervals: VisitIntervals, values: Floats) -> bool:
    """Say whether a covariate is age in disguise: it keeps pace with it, or is nearly a copy."""
    before, after = (values[intervals.histories.rows[intervals.visit + step]] for step in (0, 1))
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
