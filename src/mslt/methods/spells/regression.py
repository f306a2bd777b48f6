"""The maximum of the exact likelihood of dated histories, with enough nodes for its integrals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.inputs.survey import Survey
from mslt.inputs.uncertainty import ErrorPart
from mslt.methods.spells.agreement import against_expected
from mslt.methods.spells.nodes import Nodes, Scale, place_nodes
from mslt.methods.spells.rows import EventHistories
from mslt.notes import Note, warn
from mslt.rate_models.fitting import RateRows, Unknowns, fit_rates
from mslt.rate_models.sharing import SharedOption, read_shared
from mslt.rate_models.source import Dynamics
from mslt.rate_models.terms import learn_terms
from mslt.results.coefficients import Coefficients
from mslt.results.evidence import Evidence, checksum
from mslt.results.inference import OBSERVED_EXPECTED
from mslt.stats.event_rates import EventLikelihood
from mslt.stats.paths import Transitions

# Pieces are cut finer while that changes some spells' expected events by more than this share.
SETTLED, ROUGH = 1e-6, 1e-3
PARTS, SPELLS_TRIED, MOST_NODES = (1, 3, 9), 2000, 5_000_000
MANY_SPELLS = 200_000


class SpellSample(NamedTuple):
    """What is fitted. `covariates`, `scales` and `survey` have a row for each spell."""

    histories: EventHistories
    covariates: pd.DataFrame
    scales: Sequence[Scale]
    survey: Survey

    def nodes(self, parts: int, some: Ints | None = None) -> Nodes:
        spells, covariates, scales = self.histories.spells, self.covariates, self.scales
        if some is not None:
            spells, covariates = spells.take(some), covariates.iloc[some]
            scales = [scale.take(some) for scale in scales]
        living, is_large = len(self.histories.states.living), len(self.covariates) > MANY_SPELLS
        return place_nodes(spells, covariates, scales, living, parts, is_large)


class Specification(NamedTuple):
    """The model: each move's formula, what they call age, and the options of the same names."""

    chain: Transitions
    formulas: Sequence[str]
    age_names: Sequence[str]
    shared: SharedOption
    penalty: float


class Estimate(NamedTuple):
    """A fitted process and its reports. It keeps no nodes, which can take a gigabyte."""

    dynamics: Dynamics
    errors: ErrorPart
    coefficients: Coefficients
    details: dict[str, pd.DataFrame]
    evidence: Evidence


def moves_seen(histories: EventHistories) -> Transitions:
    spells, size = histories.spells, len(histories.states.names)
    moves = np.unique((spells.origin * size + spells.destination)[spells.moved])
    return Transitions(moves // size, moves % size, len(histories.states.living), False)


def estimate(sample: SpellSample, model: Specification) -> Estimate:
    histories, survey, chain = sample.histories, sample.survey, model.chain
    times = [name for scale in sample.scales for name in scale.dependence.names]
    for parts in PARTS:
        nodes, notes, states = sample.nodes(parts), list[Note](), histories.states
        terms, x, penalties = learn_terms(model.formulas, nodes.frame, times, (), model.penalty)
        terms = replace(terms, age_names=model.age_names)
        equals = read_shared(model.shared, terms, chain, states, notes)
        unknowns = Unknowns(states, chain, terms, equals, penalties)
        likelihood = _likelihood(nodes, x, unknowns)
        typical = nodes.years @ x[: nodes.firsts[-1]], np.arange(likelihood.size)
        rows = RateRows(nodes.frame, x, nodes.exposure, typical, survey)
        fitted = fit_rates(likelihood, unknowns, rows, likelihood.crude(survey.weights), notes)
        error = _error(sample, parts, unknowns, fitted.optimum.point)
        if error < SETTLED or 3 * len(x) > MOST_NODES:
            break
    if error > ROUGH:
        text = (
            f"The rates change so abruptly within spells that the likelihood is out by about "
            f"{error:.1%}. Let them jump at fixed values only, as in I(duration < 0.5)."
        )
        notes.append(warn("abrupt-rates", text))
    histories.sheet.add(*notes)

    spells, counts = histories.spells, survey.frequencies
    sizes = {
        "people": counts[np.diff(histories.person, prepend=-1) != 0].sum(),
        "events": counts[spells.moved].sum(),
        "years observed": counts @ (spells.end - spells.start),
    }
    rates = likelihood.rates(fitted.optimum.point)
    details = fitted.coefficients.frames | {
        "fit": fitted.statistics(survey, sizes),
        "rows": histories.account.frame(),
        OBSERVED_EXPECTED: against_expected(nodes, chain, rates, states, survey.weights),
    }
    outcomes = _outcomes(histories, survey.weights)
    evidence = Evidence("dated events", outcomes, survey.is_complex, model.penalty > 0)
    return Estimate(fitted.dynamics, fitted.errors, fitted.coefficients, details, evidence)


def _outcomes(histories: EventHistories, weights: Floats) -> Floats:
    """Sum up the events and the time at risk, so that cutting a spell in two changes nothing."""
    spells, names = histories.spells, histories.states.names
    origin, moved = spells.origin, spells.moved
    events = checksum(names, origin, spells.destination, spells.end, weights * moved)
    opened, closed = (
        checksum(names, origin, origin, a, weights) for a in (spells.start, spells.end)
    )
    return events + closed - opened


def _likelihood(nodes: Nodes, x: Floats, unknowns: Unknowns) -> EventLikelihood:
    chain, terms = unknowns.chain, unknowns.terms
    places = [np.flatnonzero(terms.move_of == move) for move in range(len(chain.origin))]
    moves = nodes.by_move(x, chain.origin, chain.target, terms.uses)
    return EventLikelihood(moves, places, unknowns.basis)


def _error(sample: SpellSample, parts: int, unknowns: Unknowns, point: Floats) -> float:
    """Return the share by which twice the nodes change the events that some spells expect."""
    if not any(scale.dependence.is_curved for scale in sample.scales):
        return 0.0
    size = len(sample.covariates)
    some = np.unique(np.linspace(0, size - 1, SPELLS_TRIED).astype(np.int64))

    def expected(nodes: Nodes) -> Floats:
        return _likelihood(nodes, unknowns.terms.rows(nodes.frame), unknowns).expected(point)

    coarse, fine = (expected(sample.nodes(each, some)) for each in (parts, 2 * parts))
    return float(np.abs(fine - coarse).sum() / fine.sum())
