"""The maximum, its errors, and the frames that report them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.core.recursion import ratio
from mslt.errors import MsltError
from mslt.inputs import uncertainty
from mslt.inputs.survey import Survey
from mslt.inputs.uncertainty import ErrorPart
from mslt.methods.hazards import intervals as cutting
from mslt.methods.hazards.boundary import find_boundary
from mslt.methods.hazards.intervals import Pieces, VisitIntervals
from mslt.methods.hazards.source import Dynamics
from mslt.methods.hazards.terms import RateTerms, move_names
from mslt.notes import Note, warn
from mslt.phrases import listing
from mslt.results.coefficients import Coefficients, tabulate_coefficients
from mslt.stats import path_fit
from mslt.stats.ascent import Optimum
from mslt.stats.paths import Likelihood, Transitions

# A replicate that ends this far from the estimate, in log rates, has run to a boundary.
DIVERGED = 8.0
# Ages are taken in fives once they span more than this.
SINGLE_YEARS = 15


@dataclass(frozen=True)
class PieceSample:
    """What is fitted: N pieces with their covariates `frame` and scaled rows `x` (N, C).

    `survey` has one row for each path.
    """

    intervals: VisitIntervals
    pieces: cutting.Pieces
    frame: pd.DataFrame
    x: Floats
    survey: Survey


def estimate(
    sample: PieceSample, chain: Transitions, terms: RateTerms, precision: Floats, months: int | None
) -> tuple[Dynamics, ErrorPart, Coefficients, dict[str, pd.DataFrame]]:
    """Return the fitted process, the errors of its parameters, and its reports."""
    intervals, paths, survey = sample.intervals, sample.pieces.paths, sample.survey
    states, notes = intervals.histories.states, intervals.histories.sheet.notes
    moves, move_of = move_names(chain, states), terms.move_of
    likelihood = Likelihood(chain, paths, sample.x, terms.uses)
    problem = path_fit.Problem(likelihood, survey.weights, precision, survey.jobs)
    # The columns are orthogonal, so this is as near to the crude rates as each formula can come.
    crude = path_fit.crude_predictors(chain, paths, survey.weights)
    start = (crude[:, None] * sample.x.mean(axis=0))[terms.uses]
    optimum = path_fit.maximise(problem, start)
    if not optimum.converged:
        strayed = np.bincount(move_of, (optimum.point - start) ** 2)
        raise MsltError(
            f"The likelihood has no maximum that could be found; {moves[strayed.argmax()]} strays "
            "furthest, perhaps to infinity. Give it fewer terms with --move-formula, add "
            "--penalty 1, leave it out of --moves, or merge states."
        )
    boundary = find_boundary(optimum, chain, terms, moves, sample.x, sample.frame, paths.widths)
    notes += [warn("boundary", message) for message in boundary.messages if message]

    names = np.array(states.names)
    labels = pd.DataFrame(
        {
            "from": names[chain.origin[move_of]],
            "to": names[chain.target[move_of]],
            "term": terms.names,
        }
    )
    part, coefficients = _errors(sample, problem, optimum, start, terms, labels)
    coefficients.blank(*[boundary.coefficients(terms)] * 2)
    summary = coefficients.frames["coefficients"]
    if survey.draws and "se_unclustered" in summary:
        thin = move_of[summary["se"] < summary["se_unclustered"] / 3]
        if len(thin):
            notes.append(
                warn(
                    "thin-terms",
                    f"Some errors of {listing(moves[m] for m in np.unique(thin))} are under a "
                    "third of the model's own, as happens when very few people inform a term, so "
                    "intervals may be far too narrow. Drop the term, or use --interval bayes.",
                )
            )
    details = coefficients.frames | {
        "fit": _statistics(sample, optimum, precision, part),
        "rows": intervals.histories.account.frame(),
        "fitted": agreement(intervals, sample.pieces, likelihood, optimum.point, survey.weights),
    }
    return (
        Dynamics(chain, len(names), terms, optimum.point, boundary, months),
        part,
        coefficients,
        details,
    )


def _errors(
    sample: PieceSample,
    problem: path_fit.Problem,
    optimum: Optimum,
    start: Floats,
    terms: RateTerms,
    labels: pd.DataFrame,
) -> tuple[ErrorPart, Coefficients]:
    survey, notes = sample.survey, sample.intervals.histories.sheet.notes
    inverse, unscale = optimum.covariance, terms.to_coefficients
    influence = survey.by_unit(problem.scores(optimum.point)) @ inverse
    prior = inverse @ problem.precision @ inverse if problem.precision.any() else None
    sandwich = uncertainty.covariance(survey, [ErrorPart(influence, prior=prior)])
    values, moves = unscale @ optimum.point, labels["from"] + ":" + labels["to"]

    deviations, replicates, chains = None, None, None
    if survey.draws and survey.interval == "bootstrap":
        rows = sample.x[np.diff(sample.pieces.paths.path, prepend=-1) > 0]
        deviations = path_fit.replicates(problem, optimum, survey.resampling, rows)
        kept = deviations[~np.isnan(deviations[:, 0])]
        replicates = (
            values + survey.resampling.stretch * kept @ unscale.T if len(kept) > 1 else None
        )
        _note_divergence(kept, moves, notes)
    elif survey.draws and survey.interval == "bayes":
        design, seed = sandwich if survey.is_complex else None, survey.resampling.seed
        chains = path_fit.posterior(problem, optimum, start, design, survey.draws, seed)
        deviations = chains.draws
        chains = replace(chains, chains=chains.chains + optimum.point).mapped(unscale)
        notes.append(
            Note(
                "prior",
                "Prior: each move's log rate is its crude one plus its orthogonalised terms, each "
                f"of which is normal with a standard deviation of {path_fit.PRIOR_SPREAD:g}.",
            )
        )
    coefficients = tabulate_coefficients(
        labels,
        values,
        unscale @ sandwich @ unscale.T,
        survey,
        notes,
        unclustered=unscale @ inverse @ unscale.T,
        replicates=replicates,
        posterior=chains,
        names=(moves + " " + labels["term"]).tolist(),
    )
    return ErrorPart(influence, deviations, prior), coefficients


def _note_divergence(deviations: Floats, moves: pd.Series, notes: list[Note]) -> None:
    diverged = np.abs(deviations) > DIVERGED
    if diverged.any():
        which = moves[diverged.any(axis=0)].unique()
        notes.append(
            warn(
                "separation-in-replicates",
                f"In {diverged.any(axis=1).sum():,} of {len(deviations):,} bootstrap replicates a "
                f"rate ran to a boundary ({listing(which)}). They are kept, so its coefficients' "
                "errors mean little. Fewer terms, or --penalty 1, may help.",
            )
        )


def _statistics(
    sample: PieceSample, optimum: Optimum, precision: Floats, part: ErrorPart
) -> pd.DataFrame:
    intervals, counts = sample.intervals, sample.survey.frequencies
    value = optimum.value + optimum.point @ precision @ optimum.point / 2
    # A penalty leaves fewer effective parameters.
    size = len(optimum.point) - (optimum.covariance * precision).sum()
    is_first = np.diff(intervals.histories.person[intervals.visit[intervals.opens]], prepend=-1) > 0
    statistics = {
        "log-likelihood": value,
        "-2 log-likelihood": -2 * value,
        "parameters": size,
        "AIC": 2 * size - 2 * value,
        "people": counts[is_first].sum(),
        "gaps": counts[intervals.path].sum(),
        "years observed": counts[intervals.path] @ intervals.lengths,
    }
    if sample.survey.is_complex and not optimum.weak.size:
        effects = np.linalg.solve(optimum.covariance, uncertainty.covariance(sample.survey, [part]))
        statistics["design AIC"] = 2 * np.trace(effects) - 2 * value
    return pd.DataFrame({"statistic": list(statistics), "value": list(statistics.values())})


def agreement(
    intervals: VisitIntervals,
    pieces: Pieces,
    likelihood: Likelihood,
    point: Floats,
    weights: Floats,
) -> pd.DataFrame:
    """Return `age, from, to, n, observed, fitted`, as shares of the `n` gaps of an age group.

    A dated death cuts its own gap short, so the risk of dying within the gaps as they turned out
    is too low. Expected deaths are then the hazard that people ran up, and the survivors are
    shared out by each one's probabilities given survival.
    """
    states, paths = intervals.histories.states, pieces.paths
    living, size = len(states.living), len(states.names)
    is_last = np.append(np.diff(paths.path) > 0, True)
    chosen = intervals.opens[pieces.interval_of] & ~(is_last & paths.instant[paths.path])
    path = paths.path[chosen]
    begins = np.diff(path, prepend=-1) > 0
    # With no absorbing state the one pass catches nobody.
    passes = [likelihood.reached(point, k)[chosen] for k in range(living, max(size, living + 1))]
    alive = np.maximum(passes[0][:, :living].sum(axis=1), 1e-300)
    dead = np.stack([each[:, living] for each in passes], axis=1)[:, : size - living]

    deaths = dead - np.where(begins[:, None], 0.0, np.roll(dead, 1, axis=0))
    if intervals.dated.any():
        alive_before = np.where(begins, 1.0, np.roll(alive, 1))
        deaths /= alive_before[:, None]
        if not likelihood.chain.embedded:
            risk = np.clip(1 - alive / alive_before, 1e-12, 1 - 1e-12)
            deaths *= (-np.log1p(-risk) / risk)[:, None]
    expected = np.add.reduceat(deaths, np.flatnonzero(begins), axis=0)
    ends = np.append(begins[1:], True)
    outcome = intervals.histories.state[intervals.visit[intervals.opens] + 1]
    is_seen = (outcome >= 0) & (outcome < living)
    probabilities = passes[0][ends, :living] * (is_seen / alive[ends])[:, None]

    ages = intervals.ages[intervals.opens]
    width = 5 if np.ptp(ages) > SINGLE_YEARS else 1
    cells, cell = np.unique(ages // width * living + intervals.start, return_inverse=True)
    n = np.bincount(cell, weights)

    def shares(amounts: Floats) -> Floats:
        sums: Floats = np.column_stack([np.bincount(cell, weights * each) for each in amounts.T])
        died = sums[:, living:] / np.maximum(n, sums[:, living:].sum(axis=1))[:, None]
        mix = ratio(sums[:, :living], sums[:, :living].sum(axis=1, keepdims=True))
        return np.hstack([np.nan_to_num(mix) * (1 - died.sum(axis=1, keepdims=True)), died])

    return pd.DataFrame(
        {
            "age": np.repeat(cells // living * width, size).astype(np.int64),
            "from": np.repeat(np.array(states.living)[(cells % living).astype(int)], size),
            "to": np.tile(states.names, len(cells)),
            "n": np.repeat(n, size),
            "observed": shares(1.0 * (outcome[:, None] == np.arange(size))).ravel(),
            "fitted": shares(np.hstack([probabilities, expected])).ravel(),
        }
    )
