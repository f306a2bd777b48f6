"""Lynch and Brown's Bayesian Sullivan method: a survey and a life table, with covariates."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from statistics import NormalDist
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import special

from mslt import options
from mslt.arrays import Floats
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError, warn
from mslt.inputs import syntax
from mslt.inputs.covariates import FEW_VALUES, SMALLEST_CELL, summarise_covariates
from mslt.inputs.formula import Design, learn, read_covariates, refuse_age_in_disguise
from mslt.inputs.groups import inputs
from mslt.inputs.survey import read_survey
from mslt.io.reading import Data, MortalityOptions, read_with_mortality
from mslt.methods.cross_section.line import Line, fit_line, read_cells, read_match
from mslt.methods.cross_section.model import METHODS, MORTALITY_MODELS, CrossSectionModel, Health
from mslt.methods.cross_section.people import (
    CrossSection,
    merge_mortality,
    middle_ages,
    pool_ages,
    read_people,
    separated_groups,
)
from mslt.methods.sullivan.records import FEW_DEGREES_OF_FREEDOM
from mslt.phrases import choose, count, listing, number
from mslt.results.coefficients import chain_notes, summary_frame
from mslt.stats import mcmc, probit
from mslt.stats.mcmc import Posterior

MOST_CHAINS = 100
SAMPLERS = {"metropolis": probit.metropolis, "gibbs": probit.gibbs}


@dataclass(frozen=True)
class SamplerSettings:
    """How to draw from the posterior. `prior` is a standard deviation, or None for a flat one."""

    sampler: str
    draws: int
    chains: int
    prior: float | None
    seed: int
    jobs: int | None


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
    people, cell = merge_mortality(people, tables, drop)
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
        summarise_covariates(people.covariates, weights, [formula, line_formula]),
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
) -> SamplerSettings:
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
    return SamplerSettings(sampler, draws, chains, prior, options.seed(seed), options.jobs(jobs))


def _main_effects(covariates: pd.DataFrame, numbers: Collection[str]) -> str:
    """Write age and each covariate that varies. A code is a category unless in `numbers`."""
    terms = ["age"]
    for name, values in covariates.items():
        is_code = pd.api.types.is_numeric_dtype(values) and name not in numbers
        if values.nunique() > 1:
            terms.append(f"C({syntax.quoted(name)})" if is_code else syntax.quoted(name))
    return " + ".join(terms)


def fit_health(
    people: CrossSection, design: Design, x: Floats, sampling: SamplerSettings
) -> tuple[Floats, Posterior | None, dict[str, pd.DataFrame]]:
    """Return the posterior mean (or, without draws, the mode), the chains, and frames by name."""
    sheet, survey, terms = people.sheet, people.survey, design.columns
    if not np.ptp(people.unhealthy):
        everyone = "unhealthy" if people.unhealthy[0] else "healthy"
        raise MsltError(f"{sheet.name}: everyone is {everyone}. Check --state and --unhealthy.")
    first, kind = probit.distinct_rows(x, people.unhealthy)
    if (aliased := probit.first_aliased(x[first])) is not None:
        raise MsltError(
            f"The term {terms[aliased]} is constant, or follows from those before it, in the "
            f"{count(len(x), 'row')} used. Leave it out of --formula, or merge its levels."
        )
    weights = survey.weights / survey.weights.mean()
    totals = np.bincount(kind, weights).astype(float)
    model = probit.make_probit(x[first], people.unhealthy[first], totals, sampling.prior)
    mode, separation = probit.find_mode(model)
    if separation is not None:
        raise _separation(people, design, x, model.basis @ separation)
    filling = None
    if survey.is_complex:
        filling = survey.clusters.covariance(model.scores(mode)[kind] * weights[:, None])
    covariance = model.covariance(mode, filling)
    prior = "a flat prior"
    if sampling.prior is not None:
        prior = f"a normal prior of standard deviation {number(sampling.prior)} on each term"
    sheet.note(f"Probit for being unhealthy: {design.formula}, with {prior}.")
    if survey.is_complex:
        sheet.notes.extend(_design_notes(survey.clusters.degrees_of_freedom, len(terms)))

    estimate, posterior = model.basis @ mode, None
    if sampling.draws:
        posterior = SAMPLERS[sampling.sampler](
            model, mode, sampling.draws, sampling.chains, sampling.seed, sampling.jobs
        )
        if survey.is_complex:
            posterior = posterior.adjusted(np.linalg.inv(model.information(mode)), covariance)
        posterior = posterior.mapped(model.basis)
        sheet.notes.extend(chain_notes(posterior, terms, sampling.seed, survey.is_complex))
        coefficients = summary_frame(posterior, terms).assign(mode=estimate)
        estimate = coefficients["estimate"].to_numpy()
    else:
        se = np.sqrt(np.diag(model.basis @ covariance @ model.basis.T))
        margin = NormalDist().inv_cdf(0.975) * se
        limits = {"lower": estimate - margin, "upper": estimate + margin}
        coefficients = pd.DataFrame({"term": terms, "estimate": estimate, "se": se, **limits})

    log_likelihood = float(model.log_likelihood(mode[None])[0])
    fit = {"people": len(x), "unhealthy": people.unhealthy.sum(), "parameters": len(terms)}
    fit["log-likelihood"] = log_likelihood
    if not survey.is_complex and sampling.prior is None:
        fit["AIC"] = 2 * len(terms) - 2 * log_likelihood
    frames = {
        "coefficients": coefficients,
        "fit": pd.DataFrame({"statistic": list(fit), "value": list(fit.values())}),
        "fitted": _by_age(people, special.ndtr(x @ estimate)),
    }
    return estimate, posterior, frames


def _design_notes(freedom: int, parameters: int) -> list[str]:
    has = f"The design has {count(freedom, 'degree')} of freedom"
    if freedom < parameters:
        return [warn(f"{has} for {parameters} terms, so intervals are unreliable. Use fewer.")]
    if freedom < FEW_DEGREES_OF_FREEDOM:
        return [f"{has}, so intervals are a little too narrow."]
    return []


def _separation(people: CrossSection, design: Design, x: Floats, direction: Floats) -> MsltError:
    change = np.abs(x @ direction)
    separated = change > 1e-3 * change.max()
    sizes = np.abs(direction) * np.ptp(x, axis=0)
    terms = list(compress(design.columns, sizes > 1e-3 * sizes.max()))
    grouped = syntax.check(design.formula).grouped
    names = [
        name
        for name, values in people.covariates.items()
        if name in design.variables
        and (name in design.levels or name in grouped or values.nunique() <= FEW_VALUES)
    ]
    groups = separated_groups(people, separated, names)
    return MsltError(
        f"Separation: the terms {listing(terms, 5)} predict the health of "
        f"{count(int(separated.sum()), 'person', 'people')} perfectly"
        + (f", as at {listing(groups, 5)}" if groups else "")
        + ", so under a flat prior they have no estimate. Merge levels, as in C(min(age, 90)), "
        "drop the terms, or give them a proper prior with --prior 2.5."
    )


def _by_age(people: CrossSection, fitted: Floats) -> pd.DataFrame:
    """Return observed and fitted prevalence at the ages where that reveals nobody's health."""
    weights = people.survey.weights
    rows = pd.DataFrame(
        {"observed": weights * people.unhealthy, "fitted": weights * fitted, "weight": weights}
    )
    sums = rows.assign(n=1).groupby(np.floor(people.start).astype(np.int64)).sum()
    sums = sums[sums["n"] >= SMALLEST_CELL]
    shares = sums[["observed", "fitted"]].div(sums["weight"], axis=0)
    frame = shares.assign(n=sums["n"]).rename_axis("age").reset_index()
    frame.insert(1, "state", "unhealthy")
    return frame
