"""What each move adds to an expectancy: sensitivities, and the parts of a gap between two tables.

Both are the same product: those at risk by a forward pass through one table, a change in a move,
and the years gained by that move from a backward pass through the other. With two tables the
products add up to their gap exactly; with one table twice they are its derivatives.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core import recursion
from mslt.core.chains import Chain
from mslt.core.cohorts import MarkovCohort, Population
from mslt.core.exponential import exp_and_integral, generator_matrix
from mslt.core.pieces import (
    Continuous,
    Discrete,
    Intervals,
    Linear,
    Piece,
    flows_of,
    join,
    shares_kept,
    sources,
)
from mslt.core.schedules import RateSchedule, staying


@dataclass(frozen=True)
class Passes:
    """A chain with its matrices and expectancies.

    Attributes
    ----------
    members : (C, S)
        The state of each cell.
    ahead, later : (..., steps, C, S)
        Years to come in each state, from the start of each step and from its end.
    """

    chain: Chain
    steps: Intervals
    members: Floats
    ahead: Floats
    later: Floats


def passes(chain: Chain, states: int) -> Passes:
    steps, members = chain.intervals(), np.eye(states)[chain.states]
    ahead = recursion.backward(steps.p, steps.y @ members)
    # An open last interval is followed by more of the same.
    later = np.concatenate([ahead[..., 1:, :, :], chain.is_open * ahead[..., -1:, :, :]], axis=-3)
    if chain.ageing is not None:
        later = later[..., np.arange(len(chain.ageing))[:, None], chain.ageing, :]
    return Passes(chain, steps, members, ahead, later)


def effect(first: Passes, second: Passes, change: Floats) -> Floats:
    """Return the years (..., steps, C, S) that a `change` in flows adds, by step and first cell.

    `change` is (..., steps, C, C + K); in probabilities, staying takes up the difference.
    """
    parts, begin = [], 0
    for own, other in zip(first.chain.pieces, second.chain.pieces, strict=True):
        span = slice(begin, begin := begin + len(own.widths))
        part, at_risk = change[..., span, :, :], first.steps.at_risk[..., span, :, :]
        ahead, later = second.ahead[..., span, :, :], second.later[..., span, :, :]
        if isinstance(other, Continuous):
            gain = _continuous(flows_of(own), other, part, second.members, later)
            if np.isinf(other.span):
                gain[..., -1, :, :] = (at_risk @ generator_matrix(part) @ ahead)[..., -1, :, :]
        elif isinstance(other, Linear):
            gain = at_risk @ generator_matrix(part) @ _at_moves(other, second.members, later)
        else:
            gain = at_risk @ _discrete(other, part, second.members, ahead, later)
        parts.append(gain)
    return join(parts)


def by_move(first: Passes, second: Passes, change: Floats) -> Floats:
    """Return `effect` (..., steps, C, S * (S + K) * S): by origin, destination and state."""
    size, states = first.members.shape
    causes = change.shape[-1] - size
    columns = first.chain.column_states(states)
    leading = np.broadcast_shapes(first.ahead.shape, second.ahead.shape)[:-1]
    gains = np.zeros((*leading, states, states + causes, states))
    change = change * (1 - staying(change))
    for origin, destination in np.ndindex(states, states + causes):
        part = change * np.outer(first.chain.states == origin, columns == destination)
        if part.any():
            gains[..., origin, destination, :] = effect(first, second, part)
    return gains.reshape(*leading, -1)


def given_flows(
    cohort: MarkovCohort, until: float | None, flows: Floats, gains: Floats, logs: bool
) -> Floats:
    """Turn derivatives by a chain's flows into those by the schedule's own, or by their `logs`.

    They differ in a step that `until` cuts, and where the schedule is turned into probabilities:
    under the single-move method, and in a last interval in which everyone dies. `flows` are the
    chain's, and `gains` are (..., steps, C, S, S + K, S).
    """
    schedule, widths = cohort.schedule, cohort.chain(until).widths
    source = sources(schedule.widths, widths)
    is_last = (source == len(schedule.widths) - 1)[:, None, None, None, None]
    shares = shares_kept(cohort.uncut_pieces(), until)
    # A last step of no length has no share of its own, and gains nothing.
    shares = shares[..., np.minimum(np.arange(len(widths)), shares.shape[-3] - 1), :, :]
    shares, flows = shares[..., None, :, :, None], flows[..., None, :, :, None]
    moves = flows * (1 - np.eye(*flows.shape[-3:-1]))[..., None]
    given = moves / np.where(shares > 0, shares, 1.0)
    # What a move gains beyond those that it takes the place of.
    displaced = (gains * flows).sum(axis=-2, keepdims=True)
    result = gains * shares
    if isinstance(schedule, RateSchedule) and schedule.method == "single-move":
        stepped = (~is_last | (schedule.close == "stop")) & (widths > 0).reshape(is_last.shape)
        n = np.where(stepped, widths.reshape(is_last.shape) / shares, 1.0)
        per_rate = np.where(stepped, n * (1 - given.sum(axis=-2, keepdims=True) / 2), 1.0)
        result, given = per_rate * (result - stepped * displaced / 2), given / per_rate
    if schedule.close == "die":
        own = schedule.flows[..., -1:, None, :, :, None]
        absorbs = (np.arange(own.shape[-2]) >= own.shape[-3])[:, None]
        deaths = (own * absorbs).sum(axis=-2, keepdims=True)
        slope = absorbs * (gains * shares - displaced) / np.where(deaths > 0, deaths, np.inf)
        result, given = np.where(is_last, slope, result), np.where(is_last, own, given)
    return result * given if logs else result


def gap_parts(
    first: Passes, second: Passes, starts: tuple[Floats, Floats], at: Ints, shown: Ints
) -> Floats:
    """Split first minus second into (..., len(at), B, len(shown), S * (S + K) + 2, S).

    The parts are each move, the timing of moves, and the starting mix. Each table takes the
    forward pass in turn and the two results are averaged, so swapping them changes only the sign.
    """
    states = first.members.shape[1]
    total: Floats = np.zeros(())
    for sign, own, other, start in ((1, first, second, starts[0]), (-1, second, first, starts[1])):
        gains = by_move(own, other, own.steps.flows - other.steps.flows)
        gains = gains.reshape(*gains.shape[:-1], -1, states)
        rest = np.zeros((*gains.shape[:-2], 2, states))
        if not all(_same_timing(first.chain.pieces, second.chain.pieces)):
            onward = np.zeros(other.ahead.shape)
            onward[..., :-1, :, :] = other.ahead[..., 1:, :, :]
            whole = own.steps.y @ own.members + own.steps.p @ onward - other.ahead
            rest[..., 0, :] = whole - gains.sum(axis=-2)
        gains = np.concatenate([gains, rest], axis=-2).reshape(*gains.shape[:-2], -1)
        parts = recursion.gains_by_age(own.steps.p, gains, start, at, shown)
        total = total + sign / 2 * parts.reshape(*parts.shape[:-1], -1, states)
    mix = (starts[0] - starts[1]) @ (first.ahead + second.ahead)[..., at, :, :] / 2
    for place, interval in enumerate(np.searchsorted(shown, at)):
        total[..., place, :, interval, -1, :] = mix[..., place, :, :]
    return total


def population_gap_parts(first: Population, second: Population, at: Ints, shown: Ints) -> Floats:
    """Split first minus second into (..., len(at), 1, len(shown), 2, S): mortality, prevalence.

    Mortality is counted at the age where it differs, not where the years that it costs are lived.
    """
    survival, years, shares = [], [], []
    for people in (first, second):
        alive = people.survivors.sum(axis=-1, keepdims=True)
        lived = people.person_years.sum(axis=-1, keepdims=True)
        survival.append(np.nan_to_num(recursion.ratio(_next(alive), alive)))
        years.append(np.nan_to_num(recursion.ratio(lived, alive)))
        shares.append(np.nan_to_num(recursion.ratio(people.person_years, lived)))
    usual, start = (shares[0] + shares[1]) / 2, np.ones((len(at), 1, 1))
    total: Floats = np.zeros(())
    for own, other in ((0, 1), (1, 0)):
        later = _next(recursion.backward(survival[other], years[other] * usual))
        mortality = (years[0] - years[1]) * usual + (survival[0] - survival[1]) * later
        gains = np.concatenate([mortality, years[own] * (shares[0] - shares[1])], axis=-1)
        total = total + recursion.gains_by_age(survival[own], gains, start, at, shown) / 2
    nobody = (first.survivors.sum(axis=-1) * second.survivors.sum(axis=-1))[..., at, :] == 0
    total = np.where(nobody[..., None, None], np.nan, total)
    return total.reshape(*total.shape[:-1], 2, -1)


def _next(values: Floats) -> Floats:
    return np.concatenate([values[..., 1:, :, :], 0 * values[..., :1, :, :]], axis=-3)


def _same_timing(first: tuple[Piece, ...], second: tuple[Piece, ...]) -> Iterator[bool]:
    for own, other in zip(first, second, strict=True):
        if isinstance(own, Linear) and isinstance(other, Linear):
            yield bool((own.ax == other.ax).all())
        elif isinstance(own, Discrete) and isinstance(other, Discrete):
            yield bool((own.timing == other.timing).all())


def _continuous(
    rates: Floats, other: Continuous, change: Floats, members: Floats, later: Floats
) -> Floats:
    """Integrate `exp(t Q) change E(t)`: it is the corner of one larger exponential."""
    size = len(members)
    blocks = [generator_matrix(each) for each in (rates, change, other.rates)]
    shape = np.broadcast_shapes(*(block.shape for block in blocks))
    paired = np.zeros((*shape[:-2], 2 * size, 2 * size))
    paired[..., :size, :size], paired[..., :size, size:], paired[..., size:, size:] = blocks
    p, y = exp_and_integral(paired, np.where(np.isinf(other.widths), 0.0, other.widths))
    return y[..., :size, size:] @ members + p[..., :size, size:] @ later


def _at_moves(piece: Linear, members: Floats, later: Floats) -> Floats:
    """Return the years ahead of someone who has just moved to each cell."""
    late = (piece.widths[:, None] - piece.ax)[..., None]
    resolvent = np.eye(len(members)) - late * generator_matrix(piece.rates)
    return np.linalg.solve(resolvent, late * members + later)


def _discrete(
    piece: Discrete, change: Floats, members: Floats, ahead: Floats, later: Floats
) -> Floats:
    size, n = len(members), piece.widths[:, None, None]
    arrived = later.copy()
    if piece.repeats:
        # Its probabilities already lead to the aged cells.
        arrived[..., -1, :, :] = ahead[..., -1, :, :]
    rest = change * (n - piece.timing)
    gained = rest[..., :size] @ members + change[..., :size] @ arrived
    lost = rest.sum(axis=-1, keepdims=True) * members + change.sum(axis=-1, keepdims=True) * later
    return gained - lost
