"""`fit_hazards`: from a file of irregular visits to a fitted model."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Floats
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError
from mslt.io.reading import Data, ReadOptions, read
from mslt.io.sheet import Sheet
from mslt.models import syntax
from mslt.models.averaging import describe_people
from mslt.models.covariates import summarise
from mslt.models.formula import means_age, read_covariates
from mslt.models.hazards import pieces as cutting
from mslt.models.hazards.assumptions import assumptions
from mslt.models.hazards.dates import Columns
from mslt.models.hazards.estimation import Sample, estimate
from mslt.models.hazards.model import HazardModel, first_age
from mslt.models.hazards.moves import (
    MoveFormulas,
    Moves,
    check_possible,
    formulas_by_move,
    read_chain,
    read_move_formulas,
)
from mslt.models.hazards.terms import learn_terms
from mslt.models.hazards.visits import Gaps, find_gaps, read_visits
from mslt.models.sampling import read_sampling
from mslt.models.starting_mix import FEW_PEOPLE, fit_mix
from mslt.models.uncertainty import combine
from mslt.phrases import choose
from mslt.tables.groups import inputs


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
    moves: Moves = None,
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
    columns = Columns(id, age, state, birth, date, death)
    histories, is_dated = read_visits(
        sheet, columns, absorbing, alive, dated, [*covariates, *counted]
    )
    unweighted = np.any([np.zeros(len(sheet)), *(sheet.numbers(c) == 0 for c in counted)], axis=0)
    gaps = find_gaps(histories, is_dated, covariates, ~unweighted)
    rows, states = gaps.row[gaps.opens], gaps.histories.states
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

    chain = read_chain(gaps, moves, months is not None)
    formulas = formulas_by_move(chain, states, formula, exceptions)
    have_age = any(set(age_names) & set(syntax.check(each).variables) for each in formulas)
    seen_ages = [float(gaps.ages.min()), float((gaps.ages + gaps.lengths).max())]
    breaks = cutting.break_ages(formulas, *seen_ages)
    if months is None:
        pieces = cutting.continuous(gaps, breaks if advancing and have_age else None)
    else:
        pieces = cutting.embedded(gaps, months, advancing)
    check_possible(chain, gaps, pieces.paths)
    sheet.notes.extend(assumptions(gaps, covariates, age, months, have_age, advancing, penalty))

    frame = covariates.iloc[gaps.row[pieces.gap]].reset_index(drop=True)
    frame = frame.assign(**dict.fromkeys(age_names, pieces.age))
    terms, x, precision = learn_terms(formulas, frame, age_names, penalty)
    sample = Sample(gaps, pieces, frame, x, sampling)
    dynamics, part, details = estimate(sample, chain, terms, precision, months)

    at_start = covariates.iloc[rows].reset_index(drop=True)
    person = histories.people.codes[rows]
    sizes = sampling.frequencies / np.bincount(person)[person]
    summary = summarise(at_start, sampling.weights, every_formula, sizes=sizes)
    is_first = np.diff(person, prepend=-1) > 0
    mix, mix_parts = fit_mix(
        at_start,
        gaps.ages[gaps.opens],
        gaps.start,
        sampling,
        living=states.living,
        keys=summary.keys,
        first_age=first_age(seen_ages[0]),
        width=1 if radix_ages else _class_width(gaps, sampling.frequencies, len(summary.cells)),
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


def _class_width(gaps: Gaps, frequencies: Floats, groups: int) -> float:
    """Return the years of age to pool for an observed starting mix, so that it rests on enough."""
    ages = gaps.ages[gaps.opens]
    above = ages - first_age(ages.min())
    return next((n for n in (1, 2) if frequencies[above < n].sum() >= FEW_PEOPLE * groups), 5)
