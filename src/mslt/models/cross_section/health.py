"""Fitting the probit for being unhealthy, and reporting on it."""

from dataclasses import dataclass
from itertools import compress
from statistics import NormalDist

import numpy as np
import pandas as pd
from scipy import special

from mslt.arrays import Floats
from mslt.errors import MsltError, warn
from mslt.models import syntax
from mslt.models.covariates import FEW_VALUES, SMALLEST_CELL
from mslt.models.cross_section.people import People, separated_groups
from mslt.models.formula import Design
from mslt.models.posterior import chain_notes, summary_frame
from mslt.phrases import count, listing, number
from mslt.stats import probit
from mslt.stats.mcmc import Posterior
from mslt.tables.sullivan.records import FEW_DEGREES_OF_FREEDOM

SAMPLERS = {"metropolis": probit.metropolis, "gibbs": probit.gibbs}


@dataclass(frozen=True)
class Sampling:
    """How to draw from the posterior. `prior` is a standard deviation, or None for a flat one."""

    sampler: str
    draws: int
    chains: int
    prior: float | None
    seed: int
    jobs: int | None


def fit_health(
    people: People, design: Design, x: Floats, sampling: Sampling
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
    mode, runs_off = probit.find_mode(model)
    if runs_off is not None:
        raise _separation(people, design, x, model.basis @ runs_off)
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


def _separation(people: People, design: Design, x: Floats, direction: Floats) -> MsltError:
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


def _by_age(people: People, fitted: Floats) -> pd.DataFrame:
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
