"""Rates or probabilities by age, with the method and closing rule that turn them into pieces."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.compiling import OVERSHOOT
from mslt.core.pieces import Continuous, Discrete, Linear, Piece, cut, intervals
from mslt.options import Close, Method

CLOSES: tuple[Close, ...] = ("open", "die", "stop")
METHODS: tuple[Method, ...] = ("exponential", "linear", "single-move")
_TOO_RARE_TO_TIME = 1e-7
GAUSS = np.array([0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6])


@dataclass(frozen=True)
class RateSchedule:
    """Rates per year.

    Attributes
    ----------
    flows : (..., A, S, S + K)
        Rates, zero on the diagonal.
    widths : (A,)
        Finite, in years. The last is not used when `close` is "open".
    ax : (..., A, S), optional
        Years lived in the interval by those who leave each state; half the width by default.
        Used by the linear method, and by the last interval when `close` is "die".
    """

    flows: Floats
    widths: Floats
    close: Close
    method: Method = "exponential"
    ax: Floats | None = None

    def pieces(self) -> tuple[Piece, ...]:
        rates, widths = self.flows, self.widths
        ax = widths[:, None] / 2 if self.ax is None else self.ax
        if self.close == "stop":
            return (self._ordinary(rates, widths, ax),)
        if self.close == "open" and self.method == "exponential":
            return (Continuous(rates, np.append(widths[:-1], np.inf)),)
        last: Piece
        if self.close == "open":
            last = Continuous(rates[..., -1:, :, :], np.array([np.inf]))
        else:
            last = Discrete(all_die(rates[..., -1:, :, :]), widths[-1:], ax[..., -1:, :, None])
        if len(widths) == 1:
            return (last,)
        return self._ordinary(rates[..., :-1, :, :], widths[:-1], ax[..., :-1, :]), last

    def scaled(self, factors: Floats) -> "RateSchedule":
        return replace(self, flows=self.flows * factors)

    def in_steps(self) -> "ProbabilitySchedule":
        """Return the same probabilities as steps of one move, timed to keep the person-years.

        A time is held inside its interval, so the years differ where no single move gives them.
        """
        steps = intervals(cut(self.pieces(), float(self.widths.sum())))
        n, p, dying = self.widths[:, None, None], steps.p, steps.absorbed
        lost = dying.sum(axis=-1, keepdims=True)
        years_of_dying = (steps.y - n * p).sum(axis=-1, keepdims=True)
        moving = n - np.divide(steps.y, p, out=n / 2 + 0 * p, where=p > _TOO_RARE_TO_TIME)
        leaving = np.divide(
            years_of_dying, lost, out=n / 2 + 0 * lost, where=lost > _TOO_RARE_TO_TIME
        )
        moving = np.where(staying(p) == 1, n / 2, moving)
        timing = np.concatenate([moving, np.broadcast_to(leaving, dying.shape)], axis=-1)
        flows = np.concatenate([p, dying], axis=-1).clip(min=0.0)
        return ProbabilitySchedule(
            flows, self.widths, self.close, timing.clip(0.0, n), np.zeros((1, 1, 1), dtype=bool)
        )

    def _ordinary(self, rates: Floats, widths: Floats, ax: Floats) -> Piece:
        if self.method == "exponential":
            return Continuous(rates, widths)
        if self.method == "linear":
            return Linear(rates, widths, ax)
        n = widths[:, None, None]
        moves = n * rates / (1 + n * rates.sum(axis=-1, keepdims=True) / 2)
        return Discrete(with_staying(moves), widths, n / 2)


@dataclass(frozen=True)
class ProbabilitySchedule:
    """Probabilities per step.

    Attributes
    ----------
    flows : (..., A, S, S + K)
        Probabilities; each row sums to 1 and the diagonal is staying.
    widths : (A,)
    timing : (..., A, S or 1, S + K or 1)
        Years spent in the origin before each move.
    dated : broadcasts against `timing`, optional
        The times that are exact, and no mere means. Default: all but the middle of a step.
    """

    flows: Floats
    widths: Floats
    close: Close
    timing: Floats
    dated: Bools | None = None

    @property
    def exact_times(self) -> Bools:
        if self.dated is None:
            return np.abs(self.timing - self.widths[:, None, None] / 2) > AGE_TOLERANCE / 10
        return self.dated

    def pieces(self) -> tuple[Piece, ...]:
        probabilities = self.flows
        if self.close == "die":
            probabilities = probabilities.copy()
            probabilities[..., -1, :, :] = all_die(probabilities[..., -1, :, :])
        repeats = self.close == "open"
        return (Discrete(probabilities, self.widths, self.timing, repeats, self.exact_times),)

    def scaled(self, factors: Floats) -> "ProbabilitySchedule":
        moves = self.flows * (1 - staying(self.flows))
        flows = with_staying(scaled_moves(moves, factors))
        return replace(self, flows=flows, timing=self.scaled_timing(factors))

    def scaled_timing(self, factors: Floats) -> Floats:
        """Return the times of moves once their rates are multiplied by `factors`.

        Only a life table's open group changes. Death is certain there, so its rate shows in the
        time alone, which is the life expectancy.
        """
        (piece,) = self.pieces()
        assert isinstance(piece, Discrete)
        if not (marked := piece.expectancies()).any():
            return self.timing
        faster = (self.flows * factors).sum(axis=-1, keepdims=True)
        return self.timing / np.where(marked & (faster > 0), faster, 1.0)


Schedule = RateSchedule | ProbabilitySchedule


def staying(flows: Floats) -> Floats:
    """Return (S, S + K) with ones on the diagonal of `flows`."""
    return np.eye(flows.shape[-2], flows.shape[-1])


def with_staying(probabilities: Floats) -> Floats:
    """Set the diagonal of (..., S, S + K) to what the moves leave over."""
    diagonal = staying(probabilities)
    moves = probabilities * (1 - diagonal)
    return moves + diagonal * (1 - moves.sum(axis=-1, keepdims=True))


def scaled_moves(moves: Floats, factors: Floats) -> Floats:
    """Multiply the competing rates behind the probabilities of `moves` (..., ways out).

    The rates are taken to keep their proportions through the step, so the probability of staying is
    raised to a power and the results are always probabilities.
    """
    leaving = moves.sum(axis=-1, keepdims=True)
    weighted = moves * factors
    total = weighted.sum(axis=-1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        # A chance of staying that is rounding error would become a real one under a small power.
        log_staying = np.where(leaving > 1 - 1e-14, -np.inf, np.log1p(-leaving))
        result = -np.expm1(log_staying * total / leaving) * weighted / total
    return np.where(total > 0, result, 0.0)


def all_die(flows: Floats) -> Floats:
    """Return probabilities in which everyone is absorbed.

    Several absorbing states share the deaths as `flows` does, or equally where it has none.
    """
    size = flows.shape[-2]
    deaths = flows[..., size:]
    deaths = np.where(deaths.sum(axis=-1, keepdims=True) > 0, deaths, 1.0)
    result = np.zeros(flows.shape)
    result[..., size:] = deaths / deaths.sum(axis=-1, keepdims=True)
    return result


def trapped(flows: Floats) -> Bools:
    """Mark the states (..., S) from which `flows` (..., S, S + K) never leads to absorption."""
    size = flows.shape[-2]
    escapes = flows[..., size:].sum(axis=-1) > 0
    moves = flows[..., :size] > 0
    while True:
        wider = escapes | (moves & escapes[..., None, :]).any(axis=-1)
        if (wider == escapes).all():
            return ~escapes
        escapes = wider


@dataclass(frozen=True)
class AgeSteps:
    """A steps, end to end.

    Attributes
    ----------
    ages, widths : (A,)
    nodes : (A,)
        The age at which the model is evaluated for each step.
    partner : (A,)
        The other half of each half-step; a whole step is its own partner.
    """

    ages: Floats
    widths: Floats
    nodes: Floats
    partner: Ints

    @classmethod
    def whole(cls, edges: Floats, node_at: float) -> "AgeSteps":
        """Make one step between each two `edges`, with its node this fraction of the way in."""
        widths = np.diff(edges)
        return cls(edges[:-1], widths, edges[:-1] + node_at * widths, np.arange(len(widths)))

    @classmethod
    def halved(cls, edges: Floats) -> "AgeSteps":
        """Make two half-steps between each two `edges`."""
        starts, widths = edges[:-1, None], np.diff(edges)[:, None]
        ages, nodes = starts + widths * [0.0, 0.5], starts + widths * GAUSS
        return cls(ages.ravel(), np.repeat(widths / 2, 2), nodes.ravel(), np.arange(ages.size) ^ 1)

    def then(self, later: "AgeSteps") -> "AgeSteps":
        return AgeSteps(
            np.append(self.ages, later.ages),
            np.append(self.widths, later.widths),
            np.append(self.nodes, later.nodes),
            np.append(self.partner, later.partner + len(self.ages)),
        )

    def part(self, some: slice) -> "AgeSteps":
        """Return a run of steps that parts no two halves."""
        partner = self.partner[some] - some.indices(len(self.ages))[0]
        return AgeSteps(self.ages[some], self.widths[some], self.nodes[some], partner)

    def rates(self, at_nodes: Floats) -> Floats:
        """Turn rates (..., A) at the nodes into those to hold over each step."""
        held = at_nodes.take(self.partner, axis=-1)
        held -= at_nodes
        held *= -OVERSHOOT
        held += at_nodes
        # Only a rate that changes fourteenfold between two nodes would turn negative.
        return np.maximum(held, 0.0, out=held)


def subdivide(edges: Floats, parts: Ints | int) -> Floats:
    """Cut the stretch between each two `edges` into its number of equal `parts`."""
    places = np.append(0, np.cumsum(np.broadcast_to(parts, len(edges) - 1)))
    return np.interp(np.arange(places[-1] + 1), places, edges)


def surviving_mix(p: Floats) -> Floats:
    """Return the shares (..., S, S) in each state after the steps `p` (..., A, S, S), among the
    survivors of each starting state. Where its rows agree, they are the stable prevalence."""
    shares = np.eye(p.shape[-1])
    with np.errstate(divide="ignore", invalid="ignore"):
        for step in range(p.shape[-3]):
            shares = shares @ p[..., step, :, :]
            shares /= shares.sum(axis=-1, keepdims=True)
    return shares
