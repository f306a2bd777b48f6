"""Fitting from counts: a multinomial logit for the next state, by origin or pooled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mslt.arrays import Bools, Floats, Ints
from mslt.core import parallel
from mslt.errors import MsltError
from mslt.inputs.covariates import FEW_VALUES
from mslt.inputs.formula import Design, learn_from_cells
from mslt.inputs.states import ALL, States
from mslt.inputs.survey import Survey
from mslt.inputs.uncertainty import ErrorPart, Uncertainty, covariance
from mslt.inputs.wild_draws import FittedMove, has_normal_draws, spacing, wild_draws
from mslt.methods.panel.counts import StepCounts
from mslt.methods.panel.pairs import how_many
from mslt.methods.panel.steps import ORIGIN
from mslt.methods.panel.zeros import Zero, applies
from mslt.notes import Note, warn
from mslt.phrases import count, listing, number
from mslt.results.coefficients import Coefficients, tabulate_coefficients
from mslt.stats import logit_errors
from mslt.stats.logit_errors import LogitMaximum, Observations

if TYPE_CHECKING:
    from mslt.stats.mcmc import Posterior

MOST_LEVELS = 150
_CHAINS = 204


@dataclass(frozen=True)
class OriginLogit:
    """One logit: its origin (None if pooled), its cells, and its outcomes, the reference first."""

    origin: int | None
    cells: slice
    outcomes: Ints
    fit: LogitMaximum


@dataclass(frozen=True)
class LogitFit:
    """Fitted logits. Their parameters are laid end to end.

    Attributes
    ----------
    possible : (S, S + K)
        The moves that were seen.
    """

    counts: StepCounts
    design: Design
    frame: pd.DataFrame
    possible: Bools
    blocks: tuple[OriginLogit, ...]

    @property
    def parameters(self) -> Floats:
        return np.concatenate([block.fit.parameters for block in self.blocks])

    @property
    def inverse(self) -> Floats:
        return block_diag(*(block.fit.inverse for block in self.blocks))

    @property
    def has_zeros(self) -> bool:
        return any(block.fit.vanishing.any() for block in self.blocks)

    def probabilities(self) -> Floats:
        """Return the fitted probabilities (S + K, cells)."""
        result = self.possible[self.counts.origin].T * 1.0
        for block in self.blocks:
            result[block.outcomes, block.cells] = block.fit.probabilities
        return result


def fit_logits(
    counts: StepCounts,
    formula: str,
    age_names: Sequence[str],
    pooled: bool,
    zeros: Sequence[Zero],
    penalty: float,
    notes: list[Note],
) -> LogitFit:
    """Fit the next state to counts. Moves that are never seen are impossible."""
    states, totals = counts.states, counts.totals
    frame = counts.covariates.assign(**dict.fromkeys(age_names, counts.age))
    if pooled:
        frame[ORIGIN] = pd.Categorical.from_codes(counts.origin, states.living)
    design, matrix = learn_from_cells(formula, frame, counts.sizes)
    size = len(states.living)
    moves = np.array([np.bincount(counts.origin, each, size) for each in totals]).T
    allowed = _allowed(counts, frame, moves > 0, zeros, notes)

    blocks, edges = [], np.searchsorted(counts.origin, np.arange(size + 1))
    for origin in [None] if pooled else range(size):
        cells = slice(0, len(frame)) if origin is None else slice(*edges[origin : origin + 2])
        outcomes = np.flatnonzero(moves.sum(axis=0) if origin is None else moves[origin])
        outcomes = outcomes[np.argsort(outcomes != origin, kind="stable")]
        if len(outcomes) > 1:
            entries = _within(counts.entries, cells, outcomes, len(states.names))
            own = allowed[outcomes, cells]
            living = outcomes < size if counts.survivors[cells].any() else None
            fit = logit_errors.fit(matrix[cells], entries, len(outcomes), own, penalty, living)
            blocks.append(OriginLogit(origin, cells, outcomes, fit))
    if not blocks:
        raise MsltError("Each state always leads to one state, so there is nothing to fit.")
    fitted = LogitFit(counts, design, frame, moves > 0, tuple(blocks))
    notes += _describe(fitted, penalty) + _vanishing(fitted)
    return fitted


def estimate_errors(fitted: LogitFit, survey: Survey, notes: list[Note]) -> ErrorPart:
    """Return each unit's influence on the parameters and, for a bootstrap, their replicates."""
    fits, resampling = [block.fit for block in fitted.blocks], survey.resampling
    is_penalised = any(fit.logit.precision.any() for fit in fits)
    part = ErrorPart(
        np.hstack([fit.influence(resampling.units) for fit in fits]),
        prior=block_diag(*(fit.prior for fit in fits)) if is_penalised else None,
    )
    if survey.draws and survey.interval == "bootstrap":
        changes, separation = logit_errors.refit(fits, resampling, survey.jobs)
        if separation.any() and not fitted.has_zeros:
            notes.append(
                warn(
                    "separation-in-replicates",
                    f"In {separation.sum():,} of {len(separation):,} bootstrap replicates a rare "
                    "move is never drawn, and has probability 0. They are kept, so trust the "
                    "intervals more than the standard errors. A --penalty avoids this.",
                )
            )
        return replace(part, deviations=changes)
    return part


def _within(entries: Observations, cells: slice, outcomes: Ints, states: int) -> Observations:
    own = np.flatnonzero((entries.cell >= cells.start) & (entries.cell < cells.stop))
    places = np.full(states + 1, len(outcomes))
    places[outcomes] = np.arange(len(outcomes))
    outcome = places[entries.outcome[own]]
    return Observations(
        entries.unit[own], entries.cell[own] - cells.start, outcome, entries.weight[own]
    )


def _allowed(
    counts: StepCounts, frame: pd.DataFrame, seen: Bools, zeros: Sequence[Zero], notes: list[Note]
) -> Bools:
    """Return (S + K, cells), and refuse a rule that the data break."""
    states, allowed, unseen = counts.states, seen.T[:, counts.origin], ~seen
    for zero in zeros:
        barred = (counts.origin == zero.origin) & applies(zero, frame)
        is_broken = barred[counts.entries.cell] & (counts.entries.outcome == zero.destination)
        if broken := how_many(is_broken, counts.times):
            raise MsltError(
                f"--impossible {zero.describe(states)} is contradicted by "
                f"{count(broken, 'row')}. Correct or remove them, or change the rule."
            )
        allowed[zero.destination, barred] = False
        unseen[zero.origin, zero.destination] &= bool(zero.name)
    if zeros:
        notes.append(
            Note(
                "impossible",
                f"Impossible by rule: {listing((z.describe(states) for z in zeros), 20)}.",
            )
        )
    if moves := [_move(states, *move) for move in np.argwhere(unseen)]:
        notes.append(Note("impossible", f"Never seen, and so impossible: {listing(moves, 20)}."))
    return allowed


def _move(states: States, origin: int, destination: int) -> str:
    return f"{states.names[origin]} to {states.names[destination]}"


def _describe(fitted: LogitFit, penalty: float) -> list[Note]:
    first, names = fitted.blocks[0], fitted.counts.states.names
    kind = "A multinomial logit for each origin, against staying"
    if first.origin is None:
        kind = f"One multinomial logit for all origins, against {names[first.outcomes[0]]}"
    notes = [Note("model", f"{kind}, on {fitted.design.formula}.")]
    notes += [
        Note(
            "model",
            f"Nobody stays in {names[b.origin]}, so its odds are against {names[b.outcomes[0]]}.",
        )
        for b in fitted.blocks
        if b.origin is not None and b.origin != b.outcomes[0]
    ]
    if penalty:
        notes.append(
            Note(
                "penalty",
                f"Penalty {number(penalty)}: coefficients are shrunk as by a normal prior with a "
                f"standard deviation of {penalty**-0.5:.3g}, per unit of a 0/1 term and per "
                "standard deviation of any other.",
            )
        )
    return notes


def _vanishing(fitted: LogitFit) -> list[Note]:
    """Name each move, and the values at which the data never show it."""
    counts, found = fitted.counts, []
    for block in fitted.blocks:
        origins, frame = counts.origin[block.cells], fitted.frame.iloc[block.cells]
        for destination, marks in zip(block.outcomes, block.fit.vanishing, strict=True):
            for origin in np.unique(origins[marks]):
                own = origins == origin
                where = _levels(frame[own], marks[own], fitted.design.variables)
                found.append(f"{_move(counts.states, origin, destination)} {where}")
    if not found:
        return []
    return [
        warn(
            "separation",
            f"The data never show {'; '.join(found[:6])}{' and more' if found[6:] else ''}. The "
            "estimate there is 0, which has no ordinary interval. Add --penalty 1, declare the "
            "move impossible (--impossible 'A:B when sex=m'), or simplify --formula.",
        )
    ]


def _levels(frame: pd.DataFrame, marks: Bools, variables: Sequence[str]) -> str:
    best, covered = "for some values of the covariates", 0
    for name in variables:
        whole = pd.Series(marks).groupby(frame[name].to_numpy(), observed=True).agg(["all", "size"])
        values, cells = whole.index[whole["all"]], whole["size"][whole["all"]].sum()
        if cells > covered:
            # The values of a continuous covariate are people's own, and would say little.
            is_grouped = len(whole) <= MOST_LEVELS and all("." not in number(v) for v in values)
            named = is_grouped or len(whole) <= FEW_VALUES
            best = f"at {name}={listing(values, 5)}" if named else f"for some values of {name}"
            covered = cells
    return best


def describe_logits(
    fitted: LogitFit,
    survey: Survey,
    part: ErrorPart,
    errors: Uncertainty,
    posterior: "Posterior | None",
    notes: list[Note],
) -> tuple[Coefficients, dict[str, float]]:
    """Return the coefficients, and the statistics of the fit."""
    labels, mapping = _terms(fitted, notes)
    estimates, sandwich = mapping @ fitted.parameters, covariance(survey, [part])
    if has_normal_draws(survey):
        remedy = "simplify --formula"
        notes += wild_draws(_fitted_moves(fitted, sandwich), "odds", remedy).values()
    replicates = None
    if errors.kind == "bootstrap" and errors.deviations is not None:
        replicates = estimates + errors.deviations[:, : mapping.shape[1]] @ mapping.T
    coefficients = tabulate_coefficients(
        labels[["from", "to", "term"]],
        estimates,
        mapping @ sandwich @ mapping.T,
        survey,
        notes,
        unclustered=mapping @ fitted.inverse @ mapping.T,
        replicates=replicates,
        posterior=posterior and posterior.mapped(mapping),
        names=(labels["from"] + " to " + labels["to"] + ": " + labels["term"]).tolist(),
    )
    coefficients.blank(labels["is_unsure"].to_numpy(), labels["is_infinite"].to_numpy())

    fits = [block.fit for block in fitted.blocks]
    likelihood = sum(fit.log_likelihood for fit in fits)
    # A penalty leaves fewer effective parameters.
    size = float(sum(len(f.parameters) - np.diag(f.inverse) @ f.logit.precision for f in fits))
    statistics = {"log-likelihood": likelihood, "parameters": size, "AIC": 2 * (size - likelihood)}
    if survey.is_complex and not fitted.has_zeros:
        information = block_diag(*(fit.information for fit in fits))
        statistics["design AIC"] = 2 * (float((information * sandwich).sum()) - likelihood)
    return coefficients, statistics


def _fitted_moves(fitted: LogitFit, covariance: Floats) -> dict[str, FittedMove]:
    """Return each move's probability as a rate per step, unless separation is already named."""
    states, moves, first = fitted.counts.states, {}, 0
    step = spacing(len(fitted.frame))
    for block in fitted.blocks:
        logit, fit = block.fit.logit, block.fit
        x, steps = logit.columns[:, ::step], fit.counts[:, ::step].sum(axis=0)
        origins = fitted.counts.origin[block.cells][::step]
        outcome, column = np.divmod(logit.free, len(x))
        for place, destination in enumerate(block.outcomes[1:], 1):
            own = np.flatnonzero(outcome == place - 1)
            rows, shares = x[column[own]], fit.probabilities[place, ::step]
            of_odds = (covariance[np.ix_(first + own, first + own)] @ rows * rows).sum(axis=0)
            for origin in np.setdiff1d(origins, destination):
                at = (origins == origin) & (shares > 0) & ~fit.vanishing[place].any()
                moves[_move(states, origin, destination)] = FittedMove(
                    np.log(shares[at]), (of_odds * (1 - shares) ** 2)[at], steps[at]
                )
        first += len(logit.free)
    return moves


def _terms(fitted: LogitFit, notes: list[Note]) -> tuple[pd.DataFrame, Floats]:
    """Label the coefficients that were estimated, and map the parameters to them."""
    names, columns = fitted.counts.states.names, fitted.design.columns
    rows, maps, dropped = [], [], []
    for block in fitted.blocks:
        fit, origin = block.fit, ALL if block.origin is None else names[block.origin]
        terms = [(origin, names[to], term) for to in block.outcomes[1:] for term in columns]
        mapping = fit.logit.to_coefficients[1:].reshape(len(terms), -1)[fit.logit.free]
        # A coefficient is infinite if the last step still moved it, in units of its column.
        scales = np.tile(np.diag(fit.logit.unscale), len(block.outcomes) - 1)[fit.logit.free]
        is_unsure = bool(fit.vanishing.any())
        is_infinite = is_unsure & (np.abs(mapping @ fit.last_step) > 1e-4 * scales)
        rows += [
            (*terms[place], is_unsure, infinite)
            for place, infinite in zip(fit.logit.free, is_infinite, strict=True)
        ]
        maps.append(mapping)
        kept = set(fit.logit.free.tolist())
        dropped += [f"{t[2]} ({t[0]} to {t[1]})" for at, t in enumerate(terms) if at not in kept]
    if dropped:
        notes.append(
            Note(
                "aliased",
                f"The data cannot tell these terms from the others, so they are left out: "
                f"{listing(dropped, 6)}. A result that depends on them is refused.",
            )
        )
    labels = pd.DataFrame(rows, columns=["from", "to", "term", "is_unsure", "is_infinite"])
    return labels, block_diag(*maps)


def sample_posterior(fitted: LogitFit, survey: Survey, part: ErrorPart) -> "Posterior":
    """Sample each logit on its own, since their posteriors are independent, and join the chains."""
    # The sampler's diagnostics load more of SciPy than any other fit needs.
    from mslt.stats import mcmc

    fits, resampling = [block.fit for block in fitted.blocks], survey.resampling
    seeds = parallel.generator(resampling.seed, _CHAINS).integers(2**31, size=len(fits))
    posteriors = [
        mcmc.sample(
            partial(fit.logit.log_posterior, fit.counts),
            fit.parameters,
            fit.inverse,
            draws=survey.draws,
            seed=int(seed),
            rows=fit.counts.size,
            jobs=survey.jobs,
        )
        for fit, seed in zip(fits, seeds, strict=True)
    ]
    posterior = mcmc.Posterior(
        np.concatenate([each.chains for each in posteriors], axis=-1),
        survey.draws,
        min(each.acceptance or 0.0 for each in posteriors),
    )
    if survey.is_complex:
        posterior = posterior.adjusted(fitted.inverse, covariance(survey, [part]))
    return posterior
