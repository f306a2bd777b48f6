"""Lynch and Brown's Bayesian Sullivan method: a survey and a life table, with covariates."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy import special

from mslt import commands, options
from mslt.arrays import Floats, Ints
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError
from mslt.inputs import syntax
from mslt.inputs.covariates import FEW_VALUES, SMALLEST_CELL, summarise_covariates
from mslt.inputs.formula import (
    Design,
    covariates_in,
    learn_from_cells,
    refuse_age_in_disguise,
)
from mslt.inputs.freedom import find_freedom
from mslt.inputs.groups import inputs
from mslt.inputs.mortality import LifeTableOptions, LifeTables, read_life_tables, read_match
from mslt.inputs.records import read_covariates
from mslt.inputs.respondents import Respondents, read_respondents
from mslt.inputs.survey import Survey, SurveyOptions
from mslt.io.reading import Data, MortalityOptions, read_with_mortality
from mslt.methods.cross_section.line import Line, fit_line
from mslt.methods.cross_section.model import STATES, CrossSectionModel, Health
from mslt.methods.cross_section.people import (
    merge_mortality,
    middle_ages,
    pool_ages,
    separated_groups,
    with_ends,
)
from mslt.model import Fit
from mslt.phrases import count, listing, number
from mslt.results.agreement import Prevalence, observed_expected
from mslt.results.coefficients import Coefficients, tabulate_coefficients
from mslt.results.evidence import Evidence, checksum
from mslt.results.inference import OBSERVED_EXPECTED
from mslt.stats import mcmc, probit
from mslt.stats.mcmc import Posterior
from mslt.stats.newton import first_aliased

MOST_CHAINS = 100
SAMPLERS = {"metropolis": probit.metropolis, "gibbs": probit.gibbs}


class SamplerSettings(NamedTuple):
    """How to draw from the posterior. `prior` is a standard deviation, or None for a flat one."""

    sampler: str
    chains: int
    prior: float | None


@commands.entry_of(commands.CROSS_SECTION)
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
    unmatched: options.Unmatched = "error",
    mortality_model: options.MortalityModel | None = None,
    mortality_formula: str | None = None,
    method: options.PersonYears = "exponential",
    weight: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    lonely_cluster: options.LonelyCluster | None = None,
    prior: float | None = None,
    sampler: options.Sampler | None = None,
    chains: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    mortality_per: float | None = None,
    frequency: str | None = None,
    replicate_weights: Data | options.Names = None,
    replicate_scale: float | None = None,
    jobs: int | None = None,
    client: Client = None,
    **reading: Unpack[MortalityOptions],
) -> CrossSectionModel:
    """Fit a probit for being unhealthy to a survey, ready for life tables of any profile.

    With 0 `draws`, the fit is the posterior mode. Draws are adjusted to the variance of a design.
    """
    design = SurveyOptions(
        weight,
        strata,
        cluster,
        frequency,
        replicate_weights,
        replicate_scale,
        "bayes",
        draws,
        seed,
        jobs,
        lonely_cluster=lonely_cluster,
    )
    settings = _sampler_settings(sampler, chains, prior, design)
    if mortality_model == "observed" and mortality_formula is not None:
        raise MsltError("--mortality-formula does not apply to observed mortality. Leave it out.")
    if not options.names(unhealthy):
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
    covariates = read_covariates(sheet, covariates_in([formula], {"age", age})).assign(**matched)
    people = with_ends(read_respondents(sheet, state, unhealthy, covariates, design))
    tables = read_life_tables(
        life, people.covariates, LifeTableOptions(mortality_per, match_values, columns)
    )
    tables, files = (
        tables.in_terms_of(people.covariates),
        (*inputs(sheet, life), *people.survey.inputs),
    )
    people, cell = merge_mortality(people, tables, unmatched == "drop")
    sheet.add(*people.account.notes())

    people, health, x = _learn_health(people, formula, age, tables, cell)
    terms, survey = syntax.check(formula), people.survey
    line_formula = mortality_formula or _main_effects(
        people.covariates[list(columns)], set(terms.variables) - terms.dummies
    )
    merged = pd.DataFrame(
        {
            "cell": cell,
            "start": people.start,
            "end": people.end,
            "weight": _relative_weights(survey),
        }
    )
    line: Line | str
    try:
        line = fit_line(tables, line_formula, age, merged)
    except MsltError as error:
        if mortality_formula or mortality_model in ("fitted", "sampled"):
            raise
        line = str(error)

    estimate, posterior, coefficients, details = fit_health(people, health.design, x, settings)
    details["rows"] = people.account.frame()
    if isinstance(line, Line):
        details["mortality"] = line.frame()
    summary = summarise_covariates(
        people.covariates, survey.weights, [formula, line_formula], survey.frequencies
    )
    outcomes = checksum(STATES.living, people.state, people.state, people.start, survey.weights)
    fit = Fit(
        summary,
        health.span,
        tuple(sheet.notes),
        details,
        coefficients.draws,
        files,
        covariance=coefficients.covariance,
        evidence=Evidence("one survey's states", outcomes, survey.is_complex, prior is not None),
    )
    fit = fit.with_freedom(find_freedom(survey, people.covariates, summary, [formula]))
    kept_seed = survey.resampling.seed if survey.draws or seed is not None else None
    return CrossSectionModel(
        fit, health, estimate, posterior, tables, line, mortality_model, method, kept_seed
    )


def _sampler_settings(
    sampler: str | None, chains: int | None, prior: float | None, design: SurveyOptions
) -> SamplerSettings:
    if design.draws == 0 and (sampler, chains) != (None, None):
        raise MsltError("--sampler and --chains do not apply to --draws 0. Leave them out.")
    if sampler == "gibbs" and design.weight:
        raise MsltError(
            "The paper's Gibbs sampler is not exact with weights. Leave out --sampler gibbs: the "
            "default samples the same posterior, and takes weights."
        )
    chains = mcmc.CHAINS if chains is None else options.whole("--chains", chains, least=2)
    if chains > MOST_CHAINS:
        raise MsltError(f"--chains may be {MOST_CHAINS} at most. Four are usually enough.")
    prior = None if prior is None else options.positive("--prior", prior)
    return SamplerSettings(sampler or "metropolis", chains, prior)


def _learn_health(
    people: Respondents, formula: str, age: str, tables: LifeTables, cell: Ints
) -> tuple[Respondents, Health, Floats]:
    """Settle what age means in the formula. Also returns the people's design matrix."""
    terms, sizes = syntax.check(formula), people.survey.frequencies
    in_formula = people.covariates.columns.intersection(terms.variables)
    refuse_age_in_disguise(people.covariates[in_formula], people.start, sizes)
    if {"age", age}.isdisjoint(terms.variables):
        people.sheet.warn(
            "no-age-term",
            f"The formula has no term in {age}, so prevalence is the same at all ages.",
        )
    if has_dummies := bool(terms.grouped & {"age", age}):
        people = pool_ages(people, tables)
    middle = middle_ages(people, tables, cell)
    frame = people.covariates.assign(**{"age": middle, age: middle})
    design, x = learn_from_cells(formula, frame, sizes)
    groups = pd.Series(middle).groupby(people.start).mean().reset_index().to_numpy().T
    span = float(people.start.min()), float(people.end.max())
    return people, Health(design, age, span, groups if has_dummies else None), x


def _relative_weights(survey: Survey) -> Floats:
    """Return weights that add up to the number of people who are used."""
    return survey.weights * (survey.frequencies.sum() / survey.weights.sum())


def _main_effects(covariates: pd.DataFrame, numbers: Collection[str]) -> str:
    """Write age and each covariate that varies. A code is a category unless in `numbers`."""
    terms = ["age"]
    for name, values in covariates.items():
        is_code = pd.api.types.is_numeric_dtype(values) and name not in numbers
        if values.nunique() > 1:
            terms.append(f"C({syntax.quoted(name)})" if is_code else syntax.quoted(name))
    return " + ".join(terms)


def fit_health(
    people: Respondents, design: Design, x: Floats, settings: SamplerSettings
) -> tuple[Floats, Posterior | None, Coefficients, dict[str, pd.DataFrame]]:
    """Return the posterior mean (or, without draws, the mode), the chains, and their reports."""
    sheet, survey, terms = people.sheet, people.survey, design.columns
    if not np.ptp(people.state):
        everyone = "unhealthy" if people.state[0] else "healthy"
        raise MsltError(f"{sheet.name}: everyone is {everyone}. Check --state and --unhealthy.")
    first, kind = probit.distinct_rows(x, people.state)
    if (aliased := first_aliased(x[first])) is not None:
        raise MsltError(
            f"The term {terms[aliased]} is constant, or follows from those before it, in the "
            f"{count(len(x), 'row')} used. Leave it out of --formula, or merge its levels."
        )
    weights = _relative_weights(survey)
    totals = np.bincount(kind, weights).astype(float)
    model = probit.make_probit(x[first], people.state[first], totals, settings.prior)
    mode, separation = probit.find_mode(model)
    if separation is not None:
        raise _separation(people, design, x, model.basis @ separation)
    filling = None
    if survey.is_complex:
        filling = survey.resampling.covariance(
            [survey.by_unit(model.scores(mode)[kind] * weights[:, None])]
        )
    covariance = model.covariance(mode, filling)
    prior = "a flat prior"
    if settings.prior is not None:
        prior = f"a normal prior of standard deviation {number(settings.prior)} on each term"
    sheet.note("model", f"Probit for being unhealthy: {design.formula}, with {prior}.")

    estimate, posterior = model.basis @ mode, None
    if survey.draws:
        if settings.sampler == "gibbs" and (totals != totals.round()).any():
            raise MsltError("The Gibbs sampler needs whole frequencies. Leave out --sampler gibbs.")
        posterior = SAMPLERS[settings.sampler](
            model, mode, survey.draws, settings.chains, survey.resampling.seed, survey.jobs
        )
        if survey.is_complex:
            posterior = posterior.adjusted(np.linalg.inv(model.information(mode)), covariance)
        posterior = posterior.mapped(model.basis)
    covariance = model.basis @ covariance @ model.basis.T
    coefficients = tabulate_coefficients(
        pd.DataFrame({"term": terms}),
        estimate,
        covariance,
        survey,
        sheet.notes,
        posterior=posterior,
        names=terms,
    )
    frame = coefficients.frames["coefficients"]
    if posterior is not None:
        frame["mode"], estimate = estimate, frame["estimate"].to_numpy()

    log_likelihood, sizes = float(model.log_likelihood(mode[None])[0]), survey.frequencies
    fit = {"people": sizes.sum(), "unhealthy": sizes @ people.state, "parameters": len(terms)}
    fit["log-likelihood"] = log_likelihood
    if not survey.is_complex and settings.prior is None:
        fit["AIC"] = 2 * len(terms) - 2 * log_likelihood
    elif settings.prior is None:
        effects = model.information(mode) * model.covariance(mode, filling)
        fit["design AIC"] = 2 * effects.sum() - 2 * log_likelihood
    frames = {
        "coefficients": frame,
        "fit": pd.DataFrame({"statistic": list(fit), "value": list(fit.values())}),
        "fitted": (fitted := _by_age(people, special.ndtr(x @ estimate))),
    }
    shares = [np.column_stack([1 - fitted[n], fitted[n]]) for n in ("observed", "fitted")]
    prevalence = Prevalence(fitted["age"].to_numpy(), fitted["n"].to_numpy(), *shares)
    frames[OBSERVED_EXPECTED] = observed_expected(STATES.living, prevalence, None)
    return estimate, posterior, coefficients, frames


def _separation(people: Respondents, design: Design, x: Floats, direction: Floats) -> MsltError:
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


def _by_age(people: Respondents, fitted: Floats) -> pd.DataFrame:
    """Return observed and fitted prevalence at the ages where that reveals nobody's health."""
    weights = people.survey.weights
    rows = pd.DataFrame(
        {"observed": weights * people.state, "fitted": weights * fitted, "weight": weights}
    )
    sums = (
        rows.assign(n=people.survey.frequencies)
        .groupby(np.floor(people.start).astype(np.int64))
        .sum()
    )
    sums = sums[sums["n"] >= SMALLEST_CELL]
    shares = sums[["observed", "fitted"]].div(sums["weight"], axis=0)
    frame = shares.assign(n=sums["n"].round().astype(np.int64)).rename_axis("age").reset_index()
    frame.insert(1, "state", "unhealthy")
    return frame
