"""The three models of what happens inside an age interval, and the matrices that each gives.

A table is a few pieces end to end: linear intervals, say, and then an open interval at constant
rates. Anything that must look inside an interval is written once for each kind of piece.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats
from mslt.core.exponential import constant_rates, generator_matrix

# Larger matrices are taken an age at a time, since the exponential needs ten times their memory.
MANY_CELLS = 32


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
        widths = _widths_within(self.widths, years)
        return Continuous(self.rates[..., : len(widths), :, :], widths)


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
        widths = _widths_within(self.widths, years)
        kept = len(widths)
        ax = self.ax[..., :kept, :] * (widths / self.widths[:kept])[:, None]
        return Linear(self.rates[..., :kept, :, :], widths, ax)


@dataclass(frozen=True)
class Discrete:
    """Probabilities (..., A, S, S + K) of at most one move a step; the diagonal is staying.

    `timing` broadcasts against them and holds the years spent in the origin before each move.
    With `repeats`, the last step is taken again and again.
    """

    probabilities: Floats
    widths: Floats
    timing: Floats
    repeats: bool = False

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
        repeats = max(0, math.ceil((years - self.widths.sum()) / self.widths[-1]))
        widths = _widths_within(np.append(self.widths, [self.widths[-1]] * repeats), years)
        source = np.minimum(np.arange(len(widths)), len(self.widths) - 1)
        probabilities, timing = np.broadcast_arrays(self.probabilities, self.timing)
        probabilities, timing = probabilities[..., source, :, :], timing[..., source, :, :]
        left = (years - np.cumsum(widths) + widths)[:, None, None]
        too_late = np.where(timing > left + AGE_TOLERANCE, probabilities, 0.0)
        staying = too_late.sum(axis=-1, keepdims=True) * np.eye(*probabilities.shape[-2:])
        return replace(
            self,
            probabilities=probabilities - too_late + staying,
            widths=widths,
            timing=np.minimum(timing, left),
            repeats=False,
        )


Piece = Continuous | Linear | Discrete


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


def _widths_within(widths: Floats, years: float) -> Floats:
    starts = np.append(0.0, np.cumsum(widths[:-1]))
    begun = starts < years - AGE_TOLERANCE
    return np.minimum(widths[begun], years - starts[begun])
