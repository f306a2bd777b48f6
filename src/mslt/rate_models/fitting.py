"""The maximum of any likelihood of rates, its errors, and the frames that report them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.inputs import uncertainty
from mslt.inputs.states import States
from mslt.inputs.survey import Survey
from mslt.inputs.uncertainty import ErrorPart
from mslt.inputs.wild_draws import FittedMove, has_normal_draws, spacing, wild_draws
from mslt.notes import Note, warn
from mslt.phrases import listing
from mslt.progress import progress
from mslt.rate_models.boundary import CONCERNED, find_boundary
from mslt.rate_models.sharing import free_basis, sharers
from mslt.rate_models.source import Dynamics
from mslt.rate_models.terms import RateTerms, move_names
from mslt.results.coefficients import Coefficients, tabulate_coefficients
from mslt.stats import path_fit
from mslt.stats.ascent import Optimum
from mslt.stats.event_rates import EventLikelihood
from mslt.stats.paths import Likelihood, Transitions

# A replicate that ends this far from the estimate, in log rates, has run to a boundary.
DIVERGED = 8.0


class Further(NamedTuple):
    """H parameters that follow those of the rates.

    Attributes
    ----------
    labels
        The two states and the term under which each stands among the coefficients.
    remedy, prior
        Sentences to add if there is no maximum, and about the prior.
    scaling : (H, H), optional
        Turns them into coefficients, if they are not those already.
    """

    labels: Sequence[tuple[int, int, str]] = ()
    start: Sequence[float] = ()
    remedy: str = ""
    prior: str = ""
    scaling: Floats | None = None


@dataclass(frozen=True)
class Unknowns:
    """What is estimated: the P parameters of `terms`, and then the H `further` ones.

    Attributes
    ----------
    equals : (P,)
        For each coefficient, the first that must equal it.
    penalties : (P,)
        The precision of each coefficient's prior.
    """

    states: States
    chain: Transitions
    terms: RateTerms
    equals: Ints
    penalties: Floats
    months: int | None = None
    further: Further = Further()  # noqa: RUF009

    @cached_property
    def basis(self) -> Floats | None:
        return free_basis(self.equals, self.terms, len(self.further.start))

    @property
    def to_coefficients(self) -> Floats:
        """The map (P + H, P + H) from parameters to coefficients."""
        size = len(self.equals)
        result = np.eye(size + len(self.further.start))
        result[:size, :size] = self.terms.to_coefficients
        if self.further.scaling is not None:
            result[size:, size:] = self.further.scaling
        return result

    @property
    def labels(self) -> pd.DataFrame:
        """`from`, `to` and `term` of each coefficient, and `shared` if any is."""
        chain, move_of, names = self.chain, self.terms.move_of, self.states.names
        own = zip(chain.origin[move_of], chain.target[move_of], self.terms.names, strict=True)
        rows = [(names[i], names[j], term) for i, j, term in (*own, *self.further.labels)]
        labels = pd.DataFrame(rows, columns=["from", "to", "term"])
        if self.basis is None:
            return labels
        shared = sharers(self.equals, (labels["from"] + ":" + labels["to"]).tolist())
        return labels.assign(shared=shared + [""] * len(self.further.start))


class RateRows(NamedTuple):
    """The N rows of a likelihood: the covariates, scaled rows (N, C) and years of each.

    Attributes
    ----------
    typical
        Scaled rows (n, C), and the row (n,) of `survey` that each belongs to. They show whether a
        replicate has every term.
    """

    frame: pd.DataFrame
    x: Floats
    widths: Floats
    typical: tuple[Floats, Ints]
    survey: Survey


class RateFit(NamedTuple):
    """A fitted process, with the maximum in the free parameters and in the `whole` P + H."""

    dynamics: Dynamics
    problem: path_fit.Problem
    optimum: Optimum
    whole: Optimum
    errors: ErrorPart
    coefficients: Coefficients

    def statistics(self, survey: Survey, sizes: Mapping[str, float]) -> pd.DataFrame:
        """Return the frame "fit", with some `sizes` of the sample."""
        optimum, precision = self.optimum, self.problem.precision
        value = optimum.value + optimum.point @ precision @ optimum.point / 2
        # A penalty leaves fewer effective parameters.
        size = len(optimum.point) - (optimum.covariance * precision).sum()
        statistics = {
            "log-likelihood": value,
            "-2 log-likelihood": -2 * value,
            "parameters": size,
            "AIC": 2 * size - 2 * value,
            **sizes,
        }
        if survey.is_complex and not optimum.weak.size:
            free = self.problem.likelihood.to_free
            sandwich = free(free(uncertainty.covariance(survey, [self.errors])).T)
            effects = np.linalg.solve(optimum.covariance, sandwich)
            statistics["design AIC"] = 2 * np.trace(effects) - 2 * value
        return pd.DataFrame({"statistic": list(statistics), "value": list(statistics.values())})


def fit_rates(
    likelihood: Likelihood | EventLikelihood,
    unknowns: Unknowns,
    rows: RateRows,
    crude: Floats,
    notes: list[Note],
) -> RateFit:
    """Find the maximum, from each move's `crude` log rate, and its errors."""
    chain, terms, equals, survey = unknowns.chain, unknowns.terms, unknowns.equals, rows.survey
    moves, size = move_names(chain, unknowns.states), len(equals)
    # A coefficient that is shared is penalised once.
    units = np.sqrt(unknowns.penalties / np.bincount(equals)[equals])
    root = units[:, None] * likelihood.to_free(unknowns.to_coefficients[:size])
    problem = path_fit.Problem(likelihood, survey.weights, root.T @ root, survey.jobs)
    # The columns are orthogonal, so this is as near to the crude rates as each formula can come.
    nearest = (crude[:, None] * rows.x.mean(axis=0))[terms.uses]
    start = likelihood.to_free(np.append(nearest, unknowns.further.start))
    with progress("Fitting"):
        optimum = path_fit.maximise(problem, start)
    if not optimum.converged:
        strayed = likelihood.from_free(optimum.point - start)[:size] ** 2
        raise MsltError(
            "The likelihood has no maximum that could be found; "
            f"{moves[np.bincount(terms.move_of, strayed).argmax()]} strays furthest, perhaps to "
            "infinity. Give it fewer terms with --move-formula, add --penalty 1, leave it out of "
            f"--moves, or merge states.{unknowns.further.remedy}"
        )
    whole = optimum.mapped(likelihood.from_free)
    rates = whole.part(slice(size))
    boundary = find_boundary(rates, chain, terms, moves, rows.x, rows.frame, rows.widths)
    notes += [warn("boundary", message) for message in boundary.messages if message]

    errors, coefficients = _errors(rows, problem, optimum, start, unknowns, notes)
    if has_normal_draws(survey):
        spread = uncertainty.covariance(survey, [errors])[:size, :size]
        fitted = dict(zip(moves, _fitted_moves(rates.point, spread, terms, rows), strict=True))
        wild = wild_draws(fitted, "rates", "give it fewer terms with --move-formula")
        said = dict(zip(moves, boundary.messages, strict=True))
        notes += [note for move, note in wild.items() if not said[move]]
    is_open = np.linalg.norm(whole.weak[size:], axis=1) > CONCERNED
    coefficients.blank(*[np.append(boundary.coefficients(terms), is_open)] * 2)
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
    states = len(unknowns.states.names)
    dynamics = Dynamics(chain, states, terms, rates.point, boundary, unknowns.months)
    return RateFit(dynamics, problem, optimum, whole, errors, coefficients)


def _fitted_moves(
    point: Floats, covariance: Floats, terms: RateTerms, rows: RateRows
) -> Iterator[FittedMove]:
    step = spacing(len(rows.x))
    for move, uses in enumerate(terms.uses):
        own, x = terms.move_of == move, rows.x[::step, uses]
        variances = ((x @ covariance[np.ix_(own, own)]) * x).sum(axis=1)
        yield FittedMove(x @ point[own], variances, rows.widths[::step])


def _errors(
    rows: RateRows,
    problem: path_fit.Problem,
    optimum: Optimum,
    start: Floats,
    unknowns: Unknowns,
    notes: list[Note],
) -> tuple[ErrorPart, Coefficients]:
    """Return the errors of the P + H parameters, and the coefficients."""
    survey, labels, whole = rows.survey, unknowns.labels, problem.likelihood.from_free
    inverse, unscale = optimum.covariance, problem.likelihood.to_free(unknowns.to_coefficients)
    influence = survey.by_unit(problem.scores(optimum.point)) @ inverse
    prior = inverse @ problem.precision @ inverse if problem.precision.any() else None
    sandwich = uncertainty.covariance(survey, [ErrorPart(influence, prior=prior)])
    values, moves = unscale @ optimum.point, labels["from"] + ":" + labels["to"]

    deviations, replicates, chains = None, None, None
    if survey.draws and survey.interval == "bootstrap":
        deviations = path_fit.replicates(problem, optimum, survey.resampling, *rows.typical)
        kept = deviations[~np.isnan(deviations[:, 0])]
        if len(kept) > 1:
            replicates = values + survey.resampling.stretch * kept @ unscale.T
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
                + unknowns.further.prior,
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
    part = ErrorPart(
        whole(influence),
        None if deviations is None else whole(deviations),
        None if prior is None else whole(whole(prior).T),
    )
    return part, coefficients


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
