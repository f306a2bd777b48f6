"""The three models of what happens inside an age interval, and the matrices that each gives.

A table is a few pieces end to end: linear intervals, say, and then an open interval at constant
rates. Anything that must look inside an interval is written once for each kind of piece.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.exponential import constant_rates, generator_matrix
from mslt.core.spreading import mean_time, spread

# Larger matrices are taken an age at a time, since the exponential needs ten times their memory.
MANY_CELLS = 32
# An age that is asked for is the start of an interval if it is this close, in years.
SAME_AGE = 1e-6


@dataclass(frozen=True)
class Intervals:
    """What happens in each interval to someone in state `i` at its start.

    Attributes
    ----------
    p : (..., A, S, S)
        The probability of being in `j` at the end. Zero in an open interval.
    y : (..., A, S, S)
        Years spent in `m`.
    at_risk : (..., A, S, S)
    flows : (..., A, S, S + K)
        The expected number of moves from `j` to `k` is `at_risk[i, j] * flows[j, k]`: years
        times rates, or steps begun times probabilities (whose diagonal counts steps of staying).
    """

    p: Floats
    y: Floats
    at_risk: Floats
    flows: Floats

    @property
    def absorbed(self) -> Floats:
        """The probability (..., A, S, K) of ending the interval in each absorbing state."""
        return self.at_risk @ self.flows[..., self.p.shape[-1] :]


@dataclass(frozen=True)
class Continuous:
    """Rates (..., A, S, S + K) held constant within each interval. The last width may be inf."""

    rates: Floats
    widths: Floats

    @property
    def span(self) -> float:
        return float(self.widths.sum())

    def intervals(self) -> Intervals:
        is_open = np.isinf(self.widths)
        widths = np.where(is_open, 0.0, self.widths)
        if self.rates.shape[-2] <= MANY_CELLS:
            p, y = constant_rates(self.rates, widths)
        else:
            p, y = np.empty((2, *self.rates.shape[:-1], self.rates.shape[-2]))
            for age in range(len(widths)):
                one = np.s_[..., age : age + 1, :, :]
                p[one], y[one] = constant_rates(self.rates[one], widths[age : age + 1])
        if is_open[-1]:
            p[..., -1, :, :] = 0.0
            y[..., -1, :, :] = np.linalg.inv(-generator_matrix(self.rates[..., -1, :, :]))
        return Intervals(p, y, y, self.rates)

    def cut(self, years: float) -> "Continuous":
        widths = widths_within(self.widths, years)
        return Continuous(self.rates[..., : len(widths), :, :], widths)

    def divided(self, step: int, years: float) -> "Continuous":
        source, widths = _divided(self.widths, step, years)
        return Continuous(self.rates[..., source, :, :], widths)


@dataclass(frozen=True)
class Linear:
    """Rates (..., A, S, S + K), with person-years a weighted mean of survivors at both ends.

    `ax` (..., A, S) is the weight of the start, in years: the time lived by those who leave.
    """

    rates: Floats
    widths: Floats
    ax: Floats

    @property
    def span(self) -> float:
        return float(self.widths.sum())

    def intervals(self) -> Intervals:
        q = generator_matrix(self.rates)
        identity = np.eye(q.shape[-1])
        early, late = self.ax, self.widths[:, None] - self.ax
        p = (identity + early[..., None] * q) @ np.linalg.inv(identity - late[..., None] * q)
        y = early[..., None] * identity + p * late[..., None, :]
        return Intervals(p, y, y, self.rates)

    def cut(self, years: float) -> "Linear":
        widths = widths_within(self.widths, years)
        kept = len(widths)
        ax = self.ax[..., :kept, :] * (widths / self.widths[:kept])[:, None]
        return Linear(self.rates[..., :kept, :, :], widths, ax)

    def divided(self, step: int, years: float) -> "Linear":
        source, widths = _divided(self.widths, step, years)
        ax = self.ax[..., source, :] * (widths / self.widths[source])[:, None]
        return Linear(self.rates[..., source, :, :], widths, ax)


@dataclass(frozen=True)
class Discrete:
    """Probabilities (..., A, S, S + K) of at most one move a step; the diagonal is staying.

    `timing` broadcasts against them and holds the years spent in the origin before each move.
    With `repeats`, the last step is taken again and again. `dated` broadcasts too, and marks the
    times that are exact. The others are means: in part of a step, their moves are spread over it.
    """

    probabilities: Floats
    widths: Floats
    timing: Floats
    repeats: bool = False
    dated: Bools = field(default_factory=lambda: np.zeros((1, 1, 1), dtype=bool))

    @property
    def span(self) -> float:
        return math.inf if self.repeats else float(self.widths.sum())

    def intervals(self) -> Intervals:
        size = self.probabilities.shape[-2]
        identity = np.eye(size)
        before = self.probabilities * self.timing
        # Staying needs no case of its own: its time before and after the "move" adds to the width.
        y = self.probabilities[..., :size] * self.widths[:, None, None] - before[..., :size]
        y += before.sum(axis=-1, keepdims=True) * identity
        p = np.broadcast_to(self.probabilities[..., :size], y.shape).copy()
        steps = np.broadcast_to(identity, y.shape)
        if self.repeats:
            steps = steps.copy()
            steps[..., -1, :, :] = np.linalg.inv(identity - p[..., -1, :, :])
            y[..., -1, :, :] = steps[..., -1, :, :] @ y[..., -1, :, :]
            p[..., -1, :, :] = 0.0
        return Intervals(p, y, steps, self.probabilities)

    def cut(self, years: float) -> "Discrete":
        return self.cut_with_shares(years)[0]

    def cut_with_shares(self, years: float) -> tuple["Discrete", Floats]:
        """Also return the share of each move's probability that the cut keeps."""
        whole = self.unrolled(years, self.dated)
        widths = widths_within(whole.widths, years)
        whole = whole.steps(np.arange(len(widths)))
        left = (years - np.cumsum(widths) + widths)[:, None, None]
        shares, timing = (whole.timing <= left + AGE_TOLERANCE) * 1.0, whole.timing.clip(max=left)
        if widths[-1] < whole.widths[-1] - AGE_TOLERANCE:
            shares[..., -1, :, :], timing[..., -1, :, :], _ = whole._parted(-1, widths[-1])
        probabilities = _with_only(whole.probabilities, shares)
        return Discrete(probabilities, widths, timing, False, whole.dated), shares

    def divided(self, step: int, years: float) -> "Discrete":
        """Split a step, so that the two parts multiply to it as nearly as probabilities can."""
        source, widths = _divided(self.widths, step, years)
        shares, before, after = self.steps(np.array([step]))._parted(0, years)
        whole, result = self.probabilities[..., step, :, :], self.steps(source)
        first, size = _with_only(whole, shares), whole.shape[-2]
        # Where the first part empties a state, the moves of those who have not moved are used.
        living, identity = first[..., :size], np.eye(size)
        singular = (np.linalg.cond(living, 1) > 1e10)[..., None, None]
        unmoved = np.where(living > 1e-12, living, 1.0) * identity
        rest = np.linalg.solve(np.where(singular, unmoved, living), whole - first).clip(min=0.0)
        rest *= 1 - np.eye(*rest.shape[-2:])
        rest += np.eye(*rest.shape[-2:]) * (1 - rest.sum(axis=-1, keepdims=True))
        probabilities = np.broadcast_arrays(result.probabilities, result.timing)[0].copy()
        for place, part, times in (
            (step, first, before),
            (step + 1, as_probabilities(rest), after),
        ):
            probabilities[..., place, :, :], result.timing[..., place, :, :] = part, times
        return replace(result, probabilities=probabilities, widths=widths)

    def steps(self, source: Ints) -> "Discrete":
        """Return copies of some steps, with a time for every move."""
        shape = np.broadcast_shapes(
            self.timing.shape, self.dated.shape, self.probabilities.shape[-3:]
        )
        timing = np.broadcast_to(self.timing, shape)[..., source, :, :]
        dated = np.broadcast_to(self.dated, shape)[..., source, :, :]
        probabilities = self.probabilities[..., source, :, :]
        return Discrete(probabilities, self.widths[source], timing, self.repeats, dated)

    def unrolled(self, years: float, kept: Bools | bool = False) -> "Discrete":
        """Repeat an open last step until it starts no sooner than `years`.

        A life expectancy in it becomes the constant rate that gives the same years, unless its
        time is `kept`.
        """
        last, width = len(self.widths) - 1, self.widths[-1]
        more = math.ceil((years - self.widths[:-1].sum() - AGE_TOLERANCE) / width)
        if not self.repeats or more <= 0:
            return self
        marked = self.expectancies()
        whole = self._at_constant_rate(marked & np.logical_not(kept)) if marked.any() else self
        return whole.steps(np.minimum(np.arange(last + more + 1), last))

    def expectancies(self) -> Bools:
        """Mark the times that are life expectancies, as in a life table's open group.

        Those are of certain deaths in an open last step: past its end, or a mean of their own.
        """
        flows, width = self.probabilities, self.widths[-1]
        is_certain = np.zeros((*flows.shape[:-1], 1), dtype=bool)
        is_certain[..., -1, :, 0] = ~flows[..., -1, :, : flows.shape[-2]].any(axis=-1)
        if not (self.repeats and is_certain.any()):
            return np.zeros((1, 1, 1), dtype=bool)
        is_own = ~self.dated & (np.abs(self.timing - width / 2) > AGE_TOLERANCE) & (self.timing > 0)
        return is_certain & (flows > 0) & (is_own | (self.timing > width + AGE_TOLERANCE))

    def _at_constant_rate(self, marked: Bools) -> "Discrete":
        flows, widths = self.probabilities, self.widths[:, None, None]
        changed = marked.any(axis=-1, keepdims=True)
        fall = widths / np.where(changed, (flows * self.timing).sum(axis=-1, keepdims=True), widths)
        return replace(
            self,
            probabilities=_with_only(flows, np.where(changed, -np.expm1(-fall), 1.0)),
            timing=np.where(changed, widths * mean_time(-fall), self.timing),
            dated=self.dated & ~changed,
        )

    def _parted(self, step: int, years: float) -> tuple[Floats, Floats, Floats]:
        """Return the share of each move made `years` into a step, and its times in both parts."""
        timing, dated = self.timing[..., step, :, :], self.dated[..., step, :, :]
        width = self.widths[step]
        share, before, after = spread(timing / width, years / width)
        return (
            np.where(dated, timing <= years + AGE_TOLERANCE, share),
            np.where(dated, timing.clip(max=years), width * before),
            np.where(dated, (timing - years).clip(min=0.0), width * after),
        )


Piece = Continuous | Linear | Discrete


@dataclass(frozen=True)
class Split:
    """Further starts of intervals, in years from a table's first age.

    An open interval is closed in whole steps up to the last of the `edges`. Where counting ends at
    `final`, a step of no length follows, to hold the last survivors.
    """

    edges: Floats
    final: float | None

    def divided(self, pieces: Sequence[Piece]) -> tuple[Piece, ...]:
        result, start = [], 0.0
        for whole in pieces:
            piece, own = whole, self.edges[self.edges > start] - start
            if isinstance(piece, Discrete) and len(own):
                piece = piece.unrolled(float(own[-1]))
            for edge in own:
                if (found := locate(piece.widths, edge)) is not None:
                    piece = piece.divided(*found)
            result.append(piece)
            start += piece.span
        return tuple(result)

    def ended(self, pieces: Sequence[Piece]) -> tuple[Piece, ...]:
        if self.final is None or sum(piece.span for piece in pieces) > self.final + SAME_AGE:
            return tuple(pieces)
        return *pieces, Continuous(0 * flows_of(pieces[-1])[..., -1:, :, :], np.zeros(1))


def locate(widths: Floats, years: float) -> tuple[int, float] | None:
    """Return the interval that `years` fall strictly inside, and how far into it; else None."""
    starts = np.append(0.0, np.cumsum(widths))
    step = int(np.searchsorted(starts, years)) - 1
    if not 0 <= step < len(widths) or np.abs(starts[step : step + 2] - years).min() < AGE_TOLERANCE:
        return None
    return step, float(years - starts[step])


def sources(widths: Floats, parts: Floats) -> Ints:
    """Return the interval, of these `widths`, that holds each of the `parts` made from them."""
    starts = np.append(0.0, np.cumsum(parts[:-1])) + AGE_TOLERANCE / 2
    return np.searchsorted(np.cumsum(widths[:-1]), starts)


def last_step(piece: Piece) -> Piece:
    """Return the open interval of a piece that has one."""
    if isinstance(piece, Discrete):
        return piece.steps(np.array([-1]))
    return Continuous(piece.rates[..., -1:, :, :], piece.widths[-1:])


def as_probabilities(flows: Floats) -> Floats:
    """Raise the negative entries of rows (..., S, S + K) that sum to 1 to 0, keeping mortality."""
    size, flows = flows.shape[-2], flows.clip(min=0.0)
    living, deaths = flows[..., :size], flows[..., size:]
    deaths = deaths / np.maximum(deaths.sum(axis=-1, keepdims=True), 1.0)
    surviving = (1 - deaths.sum(axis=-1, keepdims=True)).clip(min=0.0)
    living = living * surviving / living.sum(axis=-1, keepdims=True).clip(min=1e-300)
    return np.concatenate([living, deaths], axis=-1)


def flows_of(piece: Piece) -> Floats:
    """Return a piece's rates or probabilities."""
    return piece.probabilities if isinstance(piece, Discrete) else piece.rates


def cut(pieces: Sequence[Piece], years: float | None) -> tuple[Piece, ...]:
    """Keep the first `years` of a table, splitting an interval if need be. None keeps all."""
    if years is None:
        return tuple(pieces)
    kept = []
    for piece in pieces:
        if years > AGE_TOLERANCE:
            kept.append(piece if years >= piece.span - AGE_TOLERANCE else piece.cut(years))
        years -= piece.span
    return tuple(kept)


def shares_kept(pieces: Sequence[Piece], years: float | None) -> Floats:
    """Return the share (..., steps, S, S + K) of each rate or probability that `cut` keeps."""
    kept = cut(pieces, years)
    shares: list[Floats] = [np.ones(flows_of(piece).shape[-3:]) for piece in kept]
    whole = pieces[len(kept) - 1]
    if isinstance(whole, Discrete) and kept[-1] is not whole:
        shares[-1] = whole.cut_with_shares(kept[-1].span)[1]
    return join(shares)


def intervals(pieces: Sequence[Piece]) -> Intervals:
    """Return the interval matrices of pieces laid end to end."""
    parts = [piece.intervals() for piece in pieces]
    return Intervals(
        join([part.p for part in parts]),
        join([part.y for part in parts]),
        join([part.at_risk for part in parts]),
        join([part.flows for part in parts]),
    )


def join(parts: Sequence[Floats]) -> Floats:
    """Concatenate stacks (..., A, rows, columns) along age, broadcasting their leading axes."""
    if len(parts) == 1:
        return parts[0]
    leading = np.broadcast_shapes(*(part.shape[:-3] for part in parts))
    return np.concatenate([np.broadcast_to(p, leading + p.shape[-3:]) for p in parts], axis=-3)


def _with_only(probabilities: Floats, shares: Floats) -> Floats:
    """Keep `shares` of the moves; the others stay."""
    undone = probabilities * (1 - shares)
    staying = undone.sum(axis=-1, keepdims=True) * np.eye(*probabilities.shape[-2:])
    return probabilities - undone + staying


def _divided(widths: Floats, step: int, years: float) -> tuple[Ints, Floats]:
    """Return the source and width of each interval, with one split `years` into it."""
    source = np.insert(np.arange(len(widths)), step, step)
    parts = widths[source]
    parts[step : step + 2] = years, widths[step] - years
    return source, parts


def widths_within(widths: Floats, years: float) -> Floats:
    starts = np.append(0.0, np.cumsum(widths[:-1]))
    begun = starts < years - AGE_TOLERANCE
    return np.minimum(widths[begun], years - starts[begun])
