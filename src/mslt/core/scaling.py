"""Multiplying the rates behind a step's probabilities.

A step can hide several moves: someone who falls ill and dies within it is seen to go from health
to death. The logarithm of the whole matrix recovers them, where it is a matrix of rates.
"""

from dataclasses import replace

import numpy as np

from mslt.arrays import Bools, Floats
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.durations import DurationCohort, DurationSchedule
from mslt.core.exponential import exp_and_integral, generator_matrix, logarithm
from mslt.core.mixtures import MixtureCohort
from mslt.core.pieces import as_probabilities
from mslt.core.schedules import (
    ProbabilitySchedule,
    scaled_moves,
    staying,
    with_staying,
)

# A rate this far below 0, as a share of its move's probability, comes from a rounded input.
ROUNDING = 5e-3
NO_RATE = 1e-13


def step_matrices(cohort: Cohort) -> Floats | None:
    """Return the matrices (..., A, N, S, S + K) of a table from probabilities; else None.

    An ordinary table has one for each age. A table by duration has one for each duration and
    state: that of someone who starts the step there, and is at duration 0 after a move.
    """
    if isinstance(cohort, MixtureCohort):
        return step_matrices(cohort.members)
    if isinstance(cohort, MarkovCohort) and isinstance(cohort.schedule, ProbabilitySchedule):
        return cohort.schedule.flows[..., None, :, :]
    if not (isinstance(cohort, DurationCohort) and cohort.schedule.in_steps):
        return None
    schedule = cohort.schedule
    size = len(schedule.timed)
    same_clock = np.eye(size, dtype=bool) | (False if schedule.keep is None else schedule.keep)
    held = np.arange(schedule.durations)[:, None, None] * (same_clock & schedule.timed)
    return with_staying(schedule.flows[..., held.reshape(-1, size), np.arange(size), :])


def hidden_rates(probabilities: Floats) -> tuple[Floats, Bools]:
    """Return the rates per step (..., S, S + K) of the principal logarithm, and where they hold.

    They are NaN where there is no real logarithm, and do not hold where some are negative.
    """
    size, columns = probabilities.shape[-2:]
    square = np.tile(np.eye(columns), (*probabilities.shape[:-2], 1, 1))
    square[..., :size, :] = probabilities
    rates = logarithm(square)[..., :size, :] * (1 - staying(probabilities))
    rates[(np.abs(rates) < NO_RATE) & (probabilities >= 0)] = 0.0
    return rates, np.asarray((rates >= -ROUNDING * probabilities).all(axis=(-2, -1)))


def what_if(cohort: Cohort, factors: Floats, by_rates: Bools | None) -> Cohort:
    """Multiply each move's rate by `factors` (A, S, S + K).

    `by_rates` (..., A, N) marks the `step_matrices` that are scaled through their logarithm. It is
    None for a table from rates.
    """
    if by_rates is None:
        changed = cohort.scaled(factors)
        assert changed is not None
        return changed
    if isinstance(cohort, MixtureCohort):
        return replace(cohort, members=what_if(cohort.members, factors, by_rates))
    matrices = step_matrices(cohort)
    assert matrices is not None
    exact = _through_logarithm(matrices, factors[:, None], by_rates)
    if isinstance(cohort, DurationCohort):
        return replace(cohort, schedule=_by_duration(cohort.schedule, factors[:, None], exact))
    assert isinstance(cohort, MarkovCohort)
    assert isinstance(cohort.schedule, ProbabilitySchedule)
    flows, exact = cohort.schedule.flows, exact[..., 0, :, :]
    rough = with_staying(_among_survivors(flows * (1 - staying(flows)), factors))
    flows = np.where((factors == 1).all(axis=(-2, -1), keepdims=True), flows, rough)
    flows = np.where(np.isnan(exact), flows, exact)
    timing = cohort.schedule.scaled_timing(factors)
    return replace(cohort, schedule=replace(cohort.schedule, flows=flows, timing=timing))


def _through_logarithm(matrices: Floats, factors: Floats, wanted: Bools) -> Floats:
    """Return the scaled matrices; NaN where they are not `wanted`, or have no logarithm."""
    wanted = np.broadcast_to(wanted, matrices.shape[:-2])
    rates, _ = hidden_rates(matrices[wanted])
    exists = ~np.isnan(rates).any(axis=(-2, -1), keepdims=True)
    rates, factors = np.nan_to_num(rates), np.broadcast_to(factors, matrices.shape)[wanted]
    # A draw follows its estimate's rule, and may have a negative rate, which must not grow.
    rates = rates * np.where(rates < 0, np.minimum(factors, 1.0), factors)
    p, years = exp_and_integral(generator_matrix(rates), 1.0)
    scaled = as_probabilities(np.concatenate([p, years @ rates[..., p.shape[-1] :]], axis=-1))
    result = np.full(matrices.shape, np.nan)
    result[wanted] = np.where(exists, scaled, np.nan)
    return result


def _among_survivors(moves: Floats, factors: Floats) -> Floats:
    """Scale deaths as competing risks, and then the other `moves` among those who survive."""
    size = moves.shape[-2]
    moves = scaled_moves(moves, np.where(np.arange(moves.shape[-1]) < size, 1.0, factors))
    surviving = (1 - moves[..., size:].sum(axis=-1, keepdims=True)).clip(min=1e-300)
    among = scaled_moves((moves[..., :size] / surviving).clip(max=1.0), factors[..., :size])
    return np.concatenate([among * surviving, moves[..., size:]], axis=-1)


def _by_duration(schedule: DurationSchedule, factors: Floats, exact: Floats) -> DurationSchedule:
    """Take each state's own row of its `exact` matrices, or else scale it among survivors."""
    flows, size = schedule.flows, len(schedule.timed)
    states, diagonal = np.arange(size), staying(flows)
    restart = np.zeros(size, bool) if schedule.restart is None else schedule.restart
    moves = flows * (1 - diagonal * ~(restart & schedule.timed)[:, None])
    exact = exact.reshape(*flows.shape[:-2], size, *flows.shape[-2:])[..., states, states, :]
    # Starting a state again leaves no trace in the matrix: it is a move among those who stay.
    stays = (with_staying(flows) * diagonal).clip(min=1e-300)
    again = scaled_moves((moves * diagonal / stays).clip(max=1.0), factors)
    exact = exact * (1 - diagonal + again)
    return replace(
        schedule, flows=np.where(np.isnan(exact), _among_survivors(moves, factors), exact)
    )
