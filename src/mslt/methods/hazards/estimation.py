"""The maximum, its errors, and the frames that report them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.inputs import uncertainty
from mslt.inputs.survey import Survey
from mslt.inputs.uncertainty import ErrorPart
from mslt.methods.hazards import misclassification
from mslt.methods.hazards.agreement import agreement
from mslt.methods.hazards.boundary import find_boundary
from mslt.methods.hazards.intervals import VisitIntervals
from mslt.methods.hazards.misclassification import FittedRecording
from mslt.methods.hazards.pieces import Pieces
from mslt.methods.hazards.sharing import free_basis, sharers
from mslt.methods.hazards.source import Dynamics
from mslt.methods.hazards.terms import RateTerms, move_names
from mslt.notes import Note, warn
from mslt.phrases import listing
from mslt.results.coefficients import Coefficients, tabulate_coefficients
from mslt.stats import path_fit
from mslt.stats.ascent import Optimum
from mslt.stats.paths import Likelihood, Transitions, by_move
from mslt.stats.recording import Recording

# A replicate that ends this far from the estimate, in log rates, has run to a boundary.
DIVERGED = 8.0


@dataclass(frozen=True)
class PieceSample:
    """What is fitted: N pieces with their covariates `frame` and scaled rows `x` (N, C).

    `survey` has one row for each path.
    """

    intervals: VisitIntervals
    pieces: Pieces
    frame: pd.DataFrame
    x: Floats
    survey: Survey


@dataclass(frozen=True)
class Unknowns:
    """What is estimated: the P parameters of `terms`, and then the H of `recording`.

    Attributes
    ----------
    equals : (P,)
        For each coefficient, the first that must equal it.
    penalties : (P,)
        The precision of each coefficient's prior.
    """

    chain: Transitions
    terms: RateTerms
    recording: Recording
    equals: Ints
    penalties: Floats
    months: int | None

    @property
    def to_coefficients(self) -> Floats:
        """The map (P + H, P + H) from parameters to coefficients and log odds."""
        size = len(self.equals)
        result = np.eye(size + self.recording.size)
        result[:size, :size] = self.terms.to_coefficients
        return result


class Estimate(NamedTuple):
    """A fitted process, the errors of its P + H parameters, and its reports."""

    dynamics: Dynamics
    recording: FittedRecording
    errors: ErrorPart
    coefficients: Coefficients
    details: dict[str, pd.DataFrame]


def estimate(sample: PieceSample, unknowns: Unknowns) -> Estimate:
    intervals, paths, survey = sample.intervals, sample.pieces.paths, sample.survey
    states, notes = intervals.histories.states, intervals.histories.sheet.notes
    chain, terms, size = unknowns.chain, unknowns.terms, len(unknowns.equals)
    moves, labels = move_names(chain, states), _labels(unknowns, intervals)
    problem, start = _problem(sample, unknowns)
    optimum, likelihood = path_fit.maximise(problem, start), problem.likelihood
    if not optimum.converged:
        strayed = np.bincount(
            terms.move_of, likelihood.from_free(optimum.point - start)[:size] ** 2
        )
        raise MsltError(
            f"The likelihood has no maximum that could be found; {moves[strayed.argmax()]} strays "
            "furthest, perhaps to infinity. Give it fewer terms with --move-formula, add "
            "--penalty 1, leave it out of --moves, or merge states."
            + f" {misclassification.REMEDY}"
            * bool(unknowns.recording.free[:-1].any())
        )
    whole = optimum.mapped(likelihood.from_free)
    rates, of_records = whole.part(slice(size)), whole.part(slice(size, None))
    boundary = find_boundary(rates, chain, terms, moves, sample.x, sample.frame, paths.widths)
    notes += [warn("boundary", message) for message in boundary.messages if message]
    recording = FittedRecording(unknowns.recording, of_records.point, of_records.weak)
    mean_rows = by_move(np.eye(size), terms.uses) @ sample.x.mean(axis=0)
    notes += misclassification.cautions(recording, whole, mean_rows, moves, intervals)

    part, coefficients, spread = _errors(sample, problem, optimum, start, unknowns, labels)
    coefficients.blank(*[np.append(boundary.coefficients(terms), recording.is_open)] * 2)
    summary = coefficients.frames["coefficients"][:size]
    if survey.draws and "se_unclustered" in summary:
        thin = terms.move_of[summary["se"] < summary["se_unclustered"] / 3]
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
        **recording.frames(intervals, spread[size:, size:], survey.freedom),
        "fit": _statistics(sample, problem, optimum, part),
        "rows": intervals.histories.account.frame(),
        "fitted": agreement(intervals, sample.pieces, likelihood, optimum.point, survey.weights),
    }
    dynamics = Dynamics(chain, len(states.names), terms, rates.point, boundary, unknowns.months)
    return Estimate(dynamics, recording, part, coefficients, details)


def _problem(sample: PieceSample, unknowns: Unknowns) -> tuple[path_fit.Problem, Floats]:
    """Return what is to be maximised over the free parameters, and where to start."""
    intervals, pieces, survey = sample.intervals, sample.pieces, sample.survey
    chain, terms, equals = unknowns.chain, unknowns.terms, unknowns.equals
    basis = free_basis(equals, terms, unknowns.recording.size)
    likelihood = Likelihood(chain, pieces.paths, sample.x, terms.uses, unknowns.recording, basis)
    # A coefficient that is shared is penalised once.
    units = np.sqrt(unknowns.penalties / np.bincount(equals)[equals])
    root = units[:, None] * likelihood.to_free(unknowns.to_coefficients[: len(equals)])

    legs, state = intervals.legs, intervals.histories.state
    lengths = np.bincount(legs.path, legs.lengths) * (12 / (unknowns.months or 12))
    ends, weights = (
        (state[legs.first_visits], state[legs.last_visits]),
        survey.weights[intervals.path[legs.opens]],
    )
    crude = path_fit.crude_predictors(chain, *ends, lengths, weights)
    # The columns are orthogonal, so this is as near to the crude rates as each formula can come.
    start = np.append(
        (crude[:, None] * sample.x.mean(axis=0))[terms.uses],
        misclassification.first_guess(unknowns.recording, intervals),
    )
    return path_fit.Problem(
        likelihood, survey.weights, root.T @ root, survey.jobs
    ), likelihood.to_free(start)


def _labels(unknowns: Unknowns, intervals: VisitIntervals) -> pd.DataFrame:
    """Return `from`, `to` and `term` of each coefficient, and `shared` if any is."""
    states, chain, move_of = intervals.histories.states, unknowns.chain, unknowns.terms.move_of
    names, (origin, target, terms) = (
        np.array(states.names),
        misclassification.labels(unknowns.recording),
    )
    labels = pd.DataFrame(
        {
            "from": names[np.append(chain.origin[move_of], origin)],
            "to": names[np.append(chain.target[move_of], target)],
            "term": [*unknowns.terms.names, *terms],
        }
    )
    if (unknowns.equals == np.arange(len(move_of))).all():
        return labels
    shared = sharers(unknowns.equals, (labels["from"] + ":" + labels["to"]).tolist())
    return labels.assign(shared=shared + [""] * len(terms))


def _errors(
    sample: PieceSample,
    problem: path_fit.Problem,
    optimum: Optimum,
    start: Floats,
    unknowns: Unknowns,
    labels: pd.DataFrame,
) -> tuple[ErrorPart, Coefficients, Floats]:
    """Return the errors of the P + H parameters, the coefficients, and the latter's covariance."""
    survey, notes = sample.survey, sample.intervals.histories.sheet.notes
    inverse, unscale = optimum.covariance, problem.likelihood.to_free(unknowns.to_coefficients)
    whole = problem.likelihood.from_free
    influence = survey.by_unit(problem.scores(optimum.point)) @ inverse
    prior = inverse @ problem.precision @ inverse if problem.precision.any() else None
    sandwich = uncertainty.covariance(survey, [ErrorPart(influence, prior=prior)])
    values, moves = unscale @ optimum.point, labels["from"] + ":" + labels["to"]

    deviations, replicates, chains = None, None, None
    if survey.draws and survey.interval == "bootstrap":
        begins = np.diff(sample.intervals.legs.path[sample.pieces.interval_of], prepend=-1) > 0
        rows = sample.x[begins], sample.pieces.paths.path[begins]
        deviations = path_fit.replicates(problem, optimum, survey.resampling, *rows)
        kept = deviations[~np.isnan(deviations[:, 0])]
        replicates = (
            values + survey.resampling.stretch * kept @ unscale.T if len(kept) > 1 else None
        )
        _note_divergence(whole(kept)[:, : len(unknowns.equals)], moves, notes)
    elif survey.draws and survey.interval == "bayes":
        design, seed = sandwich if survey.is_complex else None, survey.resampling.seed
        chains = path_fit.posterior(problem, optimum, start, design, survey.draws, seed)
        deviations = chains.draws
        chains = replace(chains, chains=chains.chains + optimum.point).mapped(unscale)
        notes.append(
            Note(
                "prior",
                "Prior: each move's log rate is its crude one plus its orthogonalised terms, each "
                f"of which is normal with a standard deviation of {path_fit.PRIOR_SPREAD:g}."
                + misclassification.PRIOR
                * bool(unknowns.recording.size),
            )
        )
    covariance = unscale @ sandwich @ unscale.T
    coefficients = tabulate_coefficients(
        labels,
        values,
        covariance,
        survey,
        notes,
        unclustered=unscale @ inverse @ unscale.T,
        replicates=replicates,
        posterior=chains,
        names=(moves + " " + labels["term"]).tolist(),
    )
    if coefficients.draws is not None:
        covariance = np.atleast_2d(np.cov(coefficients.draws, rowvar=False))
    part = ErrorPart(
        whole(influence),
        None if deviations is None else whole(deviations),
        None if prior is None else whole(whole(prior).T),
    )
    return part, coefficients, covariance


def _note_divergence(deviations: Floats, moves: pd.Series, notes: list[Note]) -> None:
    diverged = np.abs(deviations) > DIVERGED
    if diverged.any():
        which = moves.iloc[np.flatnonzero(diverged.any(axis=0))].unique()
        notes.append(
            warn(
                "separation-in-replicates",
                f"In {diverged.any(axis=1).sum():,} of {len(deviations):,} bootstrap replicates a "
                f"rate ran to a boundary ({listing(which)}). They are kept, so its coefficients' "
                "errors mean little. Fewer terms, or --penalty 1, may help.",
            )
        )


def _statistics(
    sample: PieceSample, problem: path_fit.Problem, optimum: Optimum, part: ErrorPart
) -> pd.DataFrame:
    intervals, counts, precision = sample.intervals, sample.survey.frequencies, problem.precision
    value = optimum.value + optimum.point @ precision @ optimum.point / 2
    # A penalty leaves fewer effective parameters.
    size = len(optimum.point) - (optimum.covariance * precision).sum()
    statistics = {
        "log-likelihood": value,
        "-2 log-likelihood": -2 * value,
        "parameters": size,
        "AIC": 2 * size - 2 * value,
        "people": counts[intervals.is_persons_first].sum(),
        "gaps": counts[intervals.path].sum(),
        "years observed": counts[intervals.path] @ intervals.lengths,
    }
    if intervals.is_drawn.any():
        # Likelihoods with and without these cannot be compared.
        statistics["first states modelled"] = counts[intervals.is_drawn].sum()
    if sample.survey.is_complex and not optimum.weak.size:
        free, sandwich = problem.likelihood.to_free, uncertainty.covariance(sample.survey, [part])
        effects = np.linalg.solve(optimum.covariance, free(free(sandwich).T))
        statistics["design AIC"] = 2 * np.trace(effects) - 2 * value
    return pd.DataFrame({"statistic": list(statistics), "value": list(statistics.values())})
