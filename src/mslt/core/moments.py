"""Moments of a reward that builds up along a life, by one backward recursion.

The recursion carries `values` (order + 1, ..., cells, M): for M rewards side by side, the
expectation of each power of what is still to come, times a weight for how the life ends. Rows for
absorbing states may follow the living cells.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.chains import Chain
from mslt.core.exponential import exp_and_integral, use_kernel
from mslt.core.pieces import Continuous, Discrete, Linear, Piece, flows_of
from mslt.core.recursion import ratio

# One Taylor series covers a norm up to this, and loses under two digits to cancellation.
SERIES_NORM = 4.0
# Past this many series in one interval, squaring a matrix is the shorter way.
MOST_SERIES = 16
# A variance this small beside the mean square is rounding error.
NO_VARIANCE = 1e-12

Operator = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Payments:
    """M rewards. A first axis of length 1 serves every step.

    Attributes
    ----------
    per_year : (steps, ..., C, M)
    per_move : (steps, ..., C, C + K, M), optional
    force
        Discounting: a payment `t` years ahead counts `exp(-force t)` times.
    after_repeat : (..., C, C, M), optional
        The reward per year for the rest of a step that repeats, after each move. Such a step leads
        straight to the cells of the next, whose own rewards may not yet apply.
    """

    per_year: Floats
    per_move: Floats | None = None
    force: float = 0.0
    after_repeat: Floats | None = None

    def during(self, step: int) -> "Payments":
        """Return one step's rewards, without the axis of steps."""
        per_move = None if self.per_move is None else self.per_move[step % len(self.per_move)]
        return replace(self, per_year=self.per_year[step % len(self.per_year)], per_move=per_move)

    def annuity(self, years: Floats) -> Floats:
        """Return the present value of 1 a year for some years."""
        return -np.expm1(-self.force * years) / self.force if self.force else years


def moments(
    chain: Chain, payments: Payments, order: int, at: Ints, final: Floats | None = None
) -> Floats:
    """Return `E[weight * total ** k]` (order + 1, ..., len(at), C, M) from the steps `at`.

    `final` (C + K, M) is the weight of a life that ends in each cell or absorbing state; 1 by
    default. Weights of 0 and 1 restrict the moments to the lives that end in some way.
    """
    size, values = chain.size, ends_of_lives(chain, payments, order, final)
    result = np.empty((*values.shape[:-2], len(at), size, values.shape[-1]))
    places = {int(step): place for place, step in enumerate(at)}
    steps = [(piece, index) for piece in chain.pieces for index in range(len(piece.widths))]
    for step in range(len(steps) - 1, min(places) - 1, -1):
        if chain.ageing is not None:
            values[..., :size, :] = values[..., chain.ageing[step], :]
        piece, index = steps[step]
        values[..., :size, :] = step_back(piece, index, payments.during(step), values)
        if step in places:
            result[..., places[step], :, :] = values[..., :size, :]
    return result


def ends_of_lives(
    chain: Chain, payments: Payments, order: int, final: Floats | None = None
) -> Floats:
    """Return the values from which the recursion starts, with nothing left to pay."""
    leading = np.broadcast_shapes(payments.per_year.shape[1:-2], *map(_leading, chain.pieces))
    values = np.zeros((order + 1, *leading, chain.columns, payments.per_year.shape[-1]))
    values[0] = 1.0 if final is None else final
    return values


def shifted(values: Floats, amount: Floats, discount: Floats | float = 1.0) -> Floats:
    """Return the moments of `amount` plus `discount` times a total that has these `values`."""
    return np.stack(
        [
            sum(math.comb(k, j) * amount ** (k - j) * discount**j * values[j] for j in range(k + 1))
            for k in range(len(values))
        ]
    )


def central(raw: Floats) -> dict[str, Floats]:
    """Turn `moments` into the mean, variance, sd and (from order 3) skewness of the lives weighed.

    Each is NaN where there are no such lives, and skewness also where nothing varies.
    """
    mean, square = ratio(raw[1], raw[0]), ratio(raw[2], raw[0])
    variance = square - mean**2
    variance = np.where(variance <= NO_VARIANCE * square, 0.0, variance)
    found = {"mean": mean, "variance": variance, "sd": np.sqrt(variance)}
    if len(raw) > 3:
        third = ratio(raw[3], raw[0]) - 3 * mean * square + 2 * mean**3
        found["skewness"] = ratio(third, variance**1.5)
    return found


def _leading(piece: Piece) -> tuple[int, ...]:
    shape = flows_of(piece).shape[:-3]
    if isinstance(piece, Discrete):
        return np.broadcast_shapes(shape, piece.timing.shape[:-3])
    return np.broadcast_shapes(shape, piece.ax.shape[:-2]) if isinstance(piece, Linear) else shape


def step_back(piece: Piece, index: int, pay: Payments, values: Floats) -> Floats:
    """Return the living cells' values at the start of an interval, from all values at its end."""
    if isinstance(piece, Continuous):
        return _continuous(piece.rates[..., index, :, :], piece.widths[index], pay, values)
    if isinstance(piece, Linear):
        return _linear(piece, index, pay, values)
    return _discrete(piece, index, pay, values)


def _continuous(rates: Floats, width: float, pay: Payments, values: Floats) -> Floats:
    size, order = rates.shape[-2], len(values) - 1
    generator = _generator(rates)
    q = np.ascontiguousarray(generator[..., :size])

    def drift(now: Floats) -> Floats:
        change = (q if now.shape[-2] == size else generator) @ now
        if pay.per_move is not None:
            change += _paid(rates, pay.per_move, now)
        for k in range(1, order + 1):
            change[k] += k * pay.per_year * now[k - 1, ..., :size, :]
            if pay.force:
                change[k] -= k * pay.force * now[k, ..., :size, :]
        return change

    if np.isinf(width):
        return settle(drift, lambda k: k * pay.force * np.eye(size) - q, values, size)
    norm = width * (np.abs(q).sum(axis=-1).max() + order * abs(pay.force))
    series = max(1, math.ceil(norm / SERIES_NORM))
    if series > MOST_SERIES:
        return values[..., :size, :] + _integral(drift, width, drift(values))
    terms = _terms(norm / series) + order
    if pay.per_move is None and use_kernel(rates, effort=2 * order):
        from mslt.core.kernels import moments_back

        return moments_back(generator, pay.per_year, pay.force, width, series, terms, values)
    values = values.copy()
    for _ in range(series):
        term = drift(values) * (width / series)
        total = term.copy()
        for power in range(2, terms + 1):
            term = drift(term)
            term *= width / series / power
            total += term
        values[..., :size, :] += total
    return values[..., :size, :]


def _linear(piece: Linear, index: int, pay: Payments, values: Floats) -> Floats:
    """Run backwards through the life that has the linear method's `P`, `Y` and moves.

    It spends `ax` in its first state, makes at most one move by `I + ax Q` and then a run of them
    by `(I - (n - ax) Q)^-1`, all in an instant, and spends `n - ax` in its last state.
    """
    rates = piece.rates[..., index, :, :]
    size, generator = rates.shape[-2], _generator(rates)
    early = piece.ax[..., index, :, None]
    late = piece.widths[index] - early

    def moved(now: Floats) -> Floats:
        return generator @ now + (0 if pay.per_move is None else _paid(rates, pay.per_move, now))

    rested = _lived(values[..., :size, :], late, pay)
    resolvent = np.eye(size) - late * generator[..., :size]
    values = values.copy()
    values[..., :size, :] = settle(
        lambda now: rested + late * moved(now), lambda _: resolvent, values, size
    )
    return _lived(values[..., :size, :] + early * moved(values), early, pay)


def _discrete(piece: Discrete, index: int, pay: Payments, values: Floats) -> Floats:
    probabilities, width = piece.probabilities[..., index, :, :], piece.widths[index]
    size = probabilities.shape[-2]
    timing = piece.timing[..., index, :, :, None]
    repeats = piece.repeats and index == len(piece.widths) - 1
    living = pay.per_year[..., None, :, :]
    if repeats and pay.after_repeat is not None:
        living = pay.after_repeat
    afterwards = np.zeros((*living.shape[:-2], *values.shape[-2:]))
    afterwards[..., :size, :] = living
    before = pay.annuity(timing)
    amounts = before * pay.per_year[..., None, :] + (pay.annuity(width) - before) * afterwards
    if pay.per_move is not None:
        amounts = amounts + np.exp(-pay.force * timing) * pay.per_move
    discounts = np.exp(-pay.force * width * np.arange(len(values)))

    def step(later: Floats) -> Floats:
        if pay.force:
            later = later * discounts.reshape(-1, *[1] * (later.ndim - 1))
        return probabilities @ later + _paid(probabilities, amounts, later)

    if repeats:
        p = probabilities[..., :size]
        return settle(step, lambda k: np.eye(size) - discounts[k] * p, values, size)
    return step(values)


def _generator(rates: Floats) -> Floats:
    return rates - np.eye(*rates.shape[-2:]) * rates.sum(axis=-1, keepdims=True)


def _paid(flows: Floats, amounts: Floats, values: Floats) -> Floats:
    """Return what paying `amounts` (..., C, C + K, M) on each move adds to `flows @ values`."""
    rows = values.shape[-2]
    weighted = flows[..., :rows, None]
    added = np.zeros((*values.shape[:-2], flows.shape[-2], values.shape[-1]))
    for power in range(1, len(values)):
        weighted = weighted * amounts[..., :rows, :]
        for k in range(power, len(values)):
            part = np.einsum("...ijm,...jm->...im", weighted, values[k - power])
            added[k] += math.comb(k, power) * part
    return added


def _lived(values: Floats, years: Floats, pay: Payments) -> Floats:
    """Put `years` (..., C, 1) without a move in front of `values`."""
    return shifted(values, pay.annuity(years) * pay.per_year, np.exp(-pay.force * years))


def settle(known: Operator, matrix: Callable[[int], Floats], values: Floats, size: int) -> Floats:
    """Solve `matrix(k) @ x[k] = known(x)[k]` for the living cells, one order after another.

    `known` is given zeros for the order being solved, so it returns what the lower ones add.
    """
    values = values.copy()
    values[..., :size, :] = 0.0
    for k in range(len(values)):
        values[k, ..., :size, :] = np.linalg.solve(matrix(k), known(values)[k])
    return values[..., :size, :]


def _terms(norm: float) -> int:
    terms, last = 1, norm
    while last > 1e-15:
        terms += 1
        last *= norm / terms
    return terms


def _integral(drift: Operator, width: float, slope: Floats) -> Floats:
    """Apply the integral of `exp(t drift)` over an interval, through the matrix of `drift`."""
    orders, *leading, size, count = slope.shape
    unknowns = orders * size
    units = np.eye(unknowns).reshape(orders, size, unknowns).swapaxes(1, 2)
    units = units.reshape(orders, unknowns, *[1] * len(leading), size, 1)
    images = drift(np.broadcast_to(units, (orders, unknowns, *slope.shape[1:])))
    matrix = np.einsum("ku...cm->...mkcu", images).reshape(*leading, count, unknowns, unknowns)
    integral = exp_and_integral(matrix, width)[1].reshape(*leading, count, *(orders, size) * 2)
    return np.einsum("...mkcld,l...dm->k...cm", integral, slope)
