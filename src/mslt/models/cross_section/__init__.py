"""Lynch and Brown's Bayesian Sullivan method: a survey and a life table, with covariates."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from mslt import options
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError, warn
from mslt.io.reading import Data, MortalityOptions, read_with_mortality
from mslt.models import syntax
from mslt.models.cells import refuse_age_in_disguise
from mslt.models.covariates import summarise
from mslt.models.cross_section.health import SAMPLERS, Sampling, fit_health
from mslt.models.cross_section.model import METHODS, MORTALITY_MODELS, CrossSectionModel
from mslt.models.cross_section.mortality import Line, fit_line, read_cells, read_match
from mslt.models.cross_section.people import merge, middle_ages, pool_ages, read_people
from mslt.models.cross_section.tables import Health
from mslt.models.formula import learn, read_covariates
from mslt.phrases import choose
from mslt.stats import mcmc
from mslt.tables.groups import inputs
from mslt.tables.survey import read_survey

__all__ = ["CrossSectionModel", "fit_cross_section"]

MOST_CHAINS = 100


@takes_client
def fit_cross_section(
    data: Data,
    formula: str | None = None,
    *,
    mortality: Data,
    unhealthy: options.Names | float,
    state: str = "state",
    age: str = "age",
    match: options.Names | Mapping[str, str] = None,
    match_values: options.Assignments = None,
    unmatched: str = "error",
    mortality_model: str | None = None,
    mortality_formula: str | None = None,
    method: str = "exponential",
    weight: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    prior: float | None = None,
    sampler: str | None = None,
    chains: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    client: Client = None,
    **reading: Unpack[MortalityOptions],
) -> CrossSectionModel:
    """Fit a probit for being unhealthy to a survey, ready for life tables of any profile.

    Parameters
    ----------
    data
        A path or frame with one row for each person.
    formula
        The terms of the probit, in which `age` is the middle of each person's age interval.
        Default: age and the matched columns.
    mortality
        Life tables: `age` and `qx`, `mx`, or `deaths` and `population`, by the matched columns.
    state, unhealthy
        The column of health, and its values that count as unhealthy. All others are healthy.
    match
        The columns besides age that both files have. ``"gender=sex"`` names the survey's first.
    match_values
        The mortality file's value for each of the survey's, as in ``{"sex": {1: "male"}}``.
    unmatched : {"error", "drop"}
        What to do with people whom the mortality file does not cover.
    mortality_model : {"observed", "fitted", "sampled"}, optional
        A profile's own life table; a line through the probits of the death probabilities; or
        that line with the paper's noise. Default: observed where there is one, else fitted.
    mortality_formula
        The terms of that line. Default: age and the matched columns.
    method : {"exponential", "linear"}
        Constant forces within an age interval, or linear person-years.
    weight, strata, cluster
        The columns of the survey's design, to whose variance the draws are adjusted.
    prior
        The standard deviation of a normal prior on each term's effect, across its two values or
        two standard deviations. Default: a flat prior.
    sampler : {"metropolis", "gibbs"}, optional
        Both are exact. The default, metropolis, is the faster; gibbs is the paper's.
    chains, draws
        Default: 4 chains and 1,000 draws in all. With 0 draws, the fit is the posterior mode.
    client
        A `dask.distributed.Client` of a cluster that you trust, over which to spread the work.
    """
    sampling = _sampling(sampler, chains, draws, prior, seed, jobs, weighted=weight is not None)
    drop = choose("--unmatched", unmatched, ("error", "drop")) == "drop"
    person_years = choose("--method", method, METHODS)
    if mortality_model is not None:
        choose("--mortality-model", mortality_model, MORTALITY_MODELS)
    if mortality_model == "observed" and mortality_formula is not None:
        raise MsltError("--mortality-formula does not apply to observed mortality. Leave it out.")
    values = options.names([unhealthy] if isinstance(unhealthy, int | float) else unhealthy)
    if not values:
        raise MsltError(
            "--unhealthy names no value. Give those of --state that count as unhealthy."
        )

    sheet, life = read_with_mortality(data, mortality, **reading)
    if life is None:
        raise MsltError("A life table is needed too. Give one with --mortality FILE.")
    if age != "age":
        sheet = replace(sheet, roles=sheet.roles | {"age": age})
    columns = read_match(match)
    sheet.require("age", state, advice="Name them with --age and --state.")
    sheet.require(*columns, advice="Where the files' names differ, write --match SURVEY=MORTALITY.")
    age = sheet.column("age")
    matched = pd.DataFrame({name: sheet.values(name) for name in columns}, index=range(len(sheet)))
    formula = _main_effects(matched, ()) if formula is None else formula
    terms = syntax.check(formula)
    covariates = read_covariates(sheet, formula, {"age", age}).assign(**matched)
    people = read_people(
        sheet, state, values, covariates, read_survey(sheet, weight, strata, cluster)
    )
    tables = read_cells(life, columns, match_values, people.covariates)
    sources = inputs(sheet, life)
    people, cell = merge(people, tables, drop)
    sheet.note(people.account.note())

    in_formula = people.covariates.columns.intersection(terms.variables)
    refuse_age_in_disguise(people.covariates[in_formula], people.start, np.ones(len(cell)))
    if {"age", age}.isdisjoint(terms.variables):
        sheet.note(
            warn(f"The formula has no term in {age}, so prevalence is the same at all ages.")
        )
    if has_dummies := bool(terms.grouped & {"age", age}):
        people = pool_ages(people, tables)
    middle, weights = middle_ages(people, tables, cell), people.survey.weights
    design, x = learn(formula, people.covariates.assign(**{"age": middle, age: middle}))
    groups = pd.Series(middle).groupby(people.start).mean().reset_index().to_numpy().T
    span = float(people.start.min()), float(people.end.max())

    line_formula = mortality_formula or _main_effects(
        people.covariates[list(columns)], set(terms.variables) - terms.dummies
    )
    merged = pd.DataFrame({"cell": cell, "start": people.start, "end": people.end})
    line: Line | str
    try:
        line = fit_line(tables, line_formula, age, merged.assign(weight=weights / weights.mean()))
    except MsltError as error:
        if mortality_formula or mortality_model in ("fitted", "sampled"):
            raise
        line = str(error)

    estimate, posterior, details = fit_health(people, design, x, sampling)
    details["rows"] = people.account.frame()
    if isinstance(line, Line):
        details["mortality"] = line.frame()
    return CrossSectionModel(
        Health(design, age, span, groups if has_dummies else None),
        estimate,
        posterior,
        summarise(people.covariates, weights, [formula, line_formula]),
        tables,
        line,
        mortality_model,
        person_years,
        sampling.seed if sampling.draws or seed is not None else None,
        tuple(sheet.notes),
        details,
        sources,
    )


def _sampling(
    sampler: str | None,
    chains: int | None,
    draws: int | None,
    prior: float | None,
    seed: int | None,
    jobs: int | None,
    weighted: bool,
) -> Sampling:
    draws = 1000 if draws is None else options.draws(draws)
    if not draws and (sampler, chains) != (None, None):
        raise MsltError("--sampler and --chains do not apply to --draws 0. Leave them out.")
    sampler = choose("--sampler", sampler or "metropolis", list(SAMPLERS))
    if sampler == "gibbs" and weighted:
        raise MsltError(
            "The paper's Gibbs sampler is not exact with weights. Leave out --sampler gibbs: the "
            "default samples the same posterior, and takes weights."
        )
    chains = mcmc.CHAINS if chains is None else options.whole("--chains", chains, least=2)
    if chains > MOST_CHAINS:
        raise MsltError(f"--chains may be {MOST_CHAINS} at most. Four are usually enough.")
    prior = None if prior is None else options.positive("--prior", prior)
    return Sampling(sampler, draws, chains, prior, options.seed(seed), options.jobs(jobs))


def _main_effects(covariates: pd.DataFrame, numbers: Collection[str]) -> str:
    """Write age and each covariate that varies. A code is a category unless in `numbers`."""
    terms = ["age"]
    for name, values in covariates.items():
        is_code = pd.api.types.is_numeric_dtype(values) and name not in numbers
        if values.nunique() > 1:
            terms.append(f"C({syntax.quoted(name)})" if is_code else syntax.quoted(name))
    return " + ".join(terms)
