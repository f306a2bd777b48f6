"""The maximum, its errors, and the frames that report them."""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.errors import MsltError, warn
from mslt.models import posterior, uncertainty
from mslt.models.hazards import pieces as cutting
from mslt.models.hazards.agreement import agreement
from mslt.models.hazards.boundary import find_boundary
from mslt.models.hazards.moves import move_names
from mslt.models.hazards.schedules import Dynamics
from mslt.models.hazards.terms import Terms
from mslt.models.hazards.visits import Gaps
from mslt.models.sampling import Sampling
from mslt.models.uncertainty import Part
from mslt.phrases import listing
from mslt.results.summaries import summarise
from mslt.stats import path_fit
from mslt.stats.ascent import Summit
from mslt.stats.paths import Chain, Likelihood

LEVEL = 0.95
# A replicate that ends this far from the estimate, in log rates, has run to a boundary.
RAN_OFF = 8.0


@dataclass(frozen=True)
class Sample:
    """What is fitted: N pieces with their covariates `frame` and scaled rows `x` (N, C).

    `sampling` has one row for each path.
    """

    gaps: Gaps
    pieces: cutting.Pieces
    frame: pd.DataFrame
    x: Floats
    sampling: Sampling


def estimate(
    sample: Sample, chain: Chain, terms: Terms, precision: Floats, months: int | None
) -> tuple[Dynamics, Part, dict[str, pd.DataFrame]]:
    """Return the fitted process, the errors of its parameters, and the frames that describe it."""
    gaps, paths, sampling = sample.gaps, sample.pieces.paths, sample.sampling
    states, notes = gaps.histories.states, gaps.histories.sheet.notes
    moves, move_of = move_names(chain, states), terms.move_of
    likelihood = Likelihood(chain, paths, sample.x, terms.uses)
    problem = path_fit.Problem(likelihood, sampling.weights, precision, sampling.jobs)
    # The columns are orthogonal, so this is as near to the crude rates as each formula can come.
    crude = path_fit.crude_predictors(chain, paths, sampling.weights)
    start = (crude[:, None] * sample.x.mean(axis=0))[terms.uses]
    summit = path_fit.maximise(problem, start)
    if not summit.converged:
        strayed = np.bincount(move_of, (summit.point - start) ** 2)
        raise MsltError(
            f"The likelihood has no maximum that could be found; {moves[strayed.argmax()]} strays "
            "furthest, perhaps to infinity. Give it fewer terms with --move-formula, add "
            "--penalty 1, leave it out of --moves, or merge states."
        )
    boundary = find_boundary(summit, chain, terms, moves, sample.x, sample.frame, paths.widths)
    notes += [warn(message) for message in boundary.messages if message]

    part, summary, details = _errors(sample, problem, summit, start, terms, moves)
    summary.loc[boundary.coefficients(terms)] = np.nan
    if sampling.draws and "se_unclustered" in summary:
        thin = move_of[summary["se"] < summary["se_unclustered"] / 3]
        if len(thin):
            notes.append(
                warn(
                    f"Some errors of {listing(moves[m] for m in np.unique(thin))} are under a "
                    "third of the model's own, as happens when very few people inform a term, so "
                    "intervals may be far too narrow. Drop the term, or use --interval bayes."
                )
            )
    names = np.array(states.names)
    labels = {"from": names[chain.origin[move_of]], "to": names[chain.target[move_of]]}
    details |= {
        "coefficients": pd.DataFrame({**labels, "term": terms.names, **summary}),
        "fit": _statistics(sample, summit, precision, part),
        "rows": gaps.histories.account.frame(),
        "fitted": agreement(gaps, sample.pieces, likelihood, summit.point, sampling.weights),
    }
    return Dynamics(chain, len(names), terms, summit.point, boundary, months), part, details


def _errors(
    sample: Sample,
    problem: path_fit.Problem,
    summit: Summit,
    start: Floats,
    terms: Terms,
    moves: list[str],
) -> tuple[Part, pd.DataFrame, dict[str, pd.DataFrame]]:
    sampling, notes = sample.sampling, sample.gaps.histories.sheet.notes
    inverse, unscale = summit.covariance, terms.to_coefficients
    influence = sampling.by_unit(problem.scores(summit.point)) @ inverse
    prior = inverse @ problem.precision @ inverse if problem.precision.any() else None
    sandwich = uncertainty.covariance(sampling, [Part(influence, prior=prior)])

    def spread(covariance: Floats) -> Floats:
        return np.sqrt(np.maximum(np.diag(unscale @ covariance @ unscale.T), 0.0))

    values, errors = unscale @ summit.point, spread(sandwich)
    margin = NormalDist().inv_cdf((1 + LEVEL) / 2) * errors
    lower, upper = values - margin, values + margin
    summary = pd.DataFrame({"estimate": values, "se": errors, "lower": lower, "upper": upper})
    deviations, details = None, {}
    if sampling.draws and sampling.interval == "bootstrap":
        rows = sample.x[np.diff(sample.pieces.paths.path, prepend=-1) > 0]
        deviations = path_fit.replicates(problem, summit, sampling.resampling, rows)
        kept = deviations[~np.isnan(deviations[:, 0])]
        if len(kept) > 1:
            found = summarise(values, values + kept @ unscale.T, "percentile", LEVEL)
            summary = pd.DataFrame(found).rename(columns={"value": "estimate"})
        _note_runaways(kept, terms, moves, notes)
    elif sampling.draws and sampling.interval == "bayes":
        design, seed = sandwich if sampling.is_complex else None, sampling.resampling.seed
        chains = path_fit.posterior(problem, summit, start, design, sampling.draws, seed)
        deviations = chains.draws
        names = [f"{moves[m]} {term}" for m, term in zip(terms.move_of, terms.names, strict=True)]
        chains = replace(chains, chains=chains.chains + summit.point).mapped(unscale)
        notes += posterior.chain_notes(chains, names, seed, sampling.is_complex)
        notes.append(
            "Prior: each move's log rate is its crude one plus its orthogonalised terms, each of "
            f"which is normal with a standard deviation of {path_fit.PRIOR_SPREAD:g}."
        )
        summary = posterior.summary_frame(chains, names).drop(columns="term")
        details["draws"] = posterior.draws_frame(chains, names)
    if not sampling.is_complex and "draws" not in details:
        summary["se_unclustered"] = spread(inverse)
    return Part(influence, deviations, prior), summary, details


def _note_runaways(deviations: Floats, terms: Terms, moves: list[str], notes: list[str]) -> None:
    ran_off = np.abs(deviations) > RAN_OFF
    if ran_off.any():
        which = [moves[m] for m in np.unique(terms.move_of[ran_off.any(axis=0)])]
        notes.append(
            warn(
                f"In {ran_off.any(axis=1).sum():,} of {len(deviations):,} bootstrap replicates a "
                f"rate ran to a boundary ({listing(which)}). They are kept, so its coefficients' "
                "errors mean little. Fewer terms, or --penalty 1, may help."
            )
        )


def _statistics(sample: Sample, summit: Summit, precision: Floats, part: Part) -> pd.DataFrame:
    gaps, counts = sample.gaps, sample.sampling.frequencies
    value = summit.value + summit.point @ precision @ summit.point / 2
    # A penalty leaves fewer effective parameters.
    size = len(summit.point) - (summit.covariance * precision).sum()
    is_first = np.diff(gaps.histories.person[gaps.visit[gaps.opens]], prepend=-1) > 0
    statistics = {
        "log-likelihood": value,
        "-2 log-likelihood": -2 * value,
        "parameters": size,
        "AIC": 2 * size - 2 * value,
        "people": counts[is_first].sum(),
        "gaps": counts[gaps.path].sum(),
        "years observed": counts[gaps.path] @ gaps.lengths,
    }
    if sample.sampling.is_complex and not summit.weak.size:
        effects = np.linalg.solve(
            summit.covariance, uncertainty.covariance(sample.sampling, [part])
        )
        statistics["design AIC"] = 2 * np.trace(effects) - 2 * value
    return pd.DataFrame({"statistic": list(statistics), "value": list(statistics.values())})
