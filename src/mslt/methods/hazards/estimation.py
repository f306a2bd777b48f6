"""Fitting rates, and any misclassification, to the pieces of the intervals between visits."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.inputs.survey import Survey
from mslt.methods.hazards import misclassification
from mslt.methods.hazards.agreement import against_expected, agreement
from mslt.methods.hazards.first_states import FirstTerms
from mslt.methods.hazards.intervals import VisitIntervals
from mslt.methods.hazards.misclassification import FittedRecording
from mslt.methods.hazards.pieces import Pieces
from mslt.rate_models.fitting import RateFit, RateRows, Unknowns, fit_rates
from mslt.rate_models.terms import move_names
from mslt.results.evidence import FIRST_STATES, Evidence, checksum
from mslt.results.inference import OBSERVED_EXPECTED
from mslt.stats import path_fit
from mslt.stats.paths import Likelihood, by_move
from mslt.stats.recording import Recording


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
    first: FirstTerms


class Estimate(NamedTuple):
    rates: RateFit
    recording: FittedRecording
    details: dict[str, pd.DataFrame]
    evidence: Evidence


def estimate(sample: PieceSample, unknowns: Unknowns, recording: Recording) -> Estimate:
    intervals, pieces, survey = sample.intervals, sample.pieces, sample.survey
    chain, terms, size = unknowns.chain, unknowns.terms, len(unknowns.equals)
    notes, paths = intervals.histories.sheet.notes, pieces.paths
    paths = replace(paths, first_rows=sample.first.rows if recording.first_terms else None)
    further = misclassification.further(recording, sample.first, intervals)
    unknowns = replace(unknowns, further=further)
    likelihood = Likelihood(chain, paths, sample.x, terms.uses, recording, unknowns.basis)
    begins = np.diff(intervals.legs.path[pieces.interval_of], prepend=-1) > 0
    typical = sample.x[begins], paths.path[begins]
    rows = RateRows(sample.frame, sample.x, paths.widths, typical, survey)
    rates = fit_rates(likelihood, unknowns, rows, _crude(sample, unknowns), notes)

    fitted = FittedRecording(recording, rates.whole.point[size:], rates.whole.weak[size:])
    mean_rows = by_move(np.eye(size), terms.uses) @ sample.x.mean(axis=0)
    moves = move_names(chain, unknowns.states)
    notes += misclassification.cautions(fitted, rates, mean_rows, moves, intervals)
    seen = intervals, pieces, likelihood, rates.optimum.point, survey.weights
    details = rates.coefficients.frames | {
        **fitted.frames(intervals, rates.coefficients, survey),
        "fit": rates.statistics(survey, _sizes(intervals, survey.frequencies)),
        "rows": intervals.histories.account.frame(),
        "fitted": agreement(*seen),
        OBSERVED_EXPECTED: against_expected(*seen),
    }
    return Estimate(rates, fitted, details, _evidence(sample, unknowns))


def _crude(sample: PieceSample, unknowns: Unknowns) -> Floats:
    intervals = sample.intervals
    legs, state = intervals.legs, intervals.histories.state
    lengths = np.bincount(legs.path, legs.lengths) * (12 / (unknowns.months or 12))
    weights = sample.survey.weights[intervals.path[legs.opens]]
    start, end = state[legs.first_visits], state[legs.last_visits]
    return path_fit.crude_predictors(unknowns.chain, start, end, lengths, weights)


def _sizes(intervals: VisitIntervals, counts: Floats) -> dict[str, float]:
    sizes = {
        "people": counts[intervals.is_persons_first].sum(),
        "gaps": counts[intervals.path].sum(),
        "years observed": counts[intervals.path] @ intervals.lengths,
    }
    if intervals.is_drawn.any():
        # Likelihoods with and without these cannot be compared.
        sizes[FIRST_STATES] = counts[intervals.is_drawn].sum()
    return sizes


def _evidence(sample: PieceSample, unknowns: Unknowns) -> Evidence:
    intervals, survey, months = sample.intervals, sample.survey, unknowns.months
    legs, age = intervals.legs, intervals.histories.age
    weights, steps = survey.weights[intervals.path[legs.opens]], f"steps of {months} months"
    ages = age[legs.last_visits] + np.sqrt(np.abs(age[legs.first_visits]))
    kind = "visits"
    if intervals.dated.any():
        # A dated death adds a density, or else the probability of one step.
        kind += f" and deaths dated {'exactly' if months is None else f'in {steps}'}"
    first, is_first = None, intervals.is_persons_first
    if not intervals.is_drawn.any():
        first = np.bincount(intervals.start[is_first], survey.weights[is_first]).astype(float)
    return Evidence(
        kind,
        checksum(intervals.codes.names, legs.start, legs.end, ages, weights),
        survey.is_complex,
        bool(unknowns.penalties.any()),
        "" if months is None else steps,
        first,
    )
