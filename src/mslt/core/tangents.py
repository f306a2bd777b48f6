"""What small changes in a table's rates do to each step's `P` and `Y`.

Over a step of n years at constant rates, `dP` is the integral of `P(t) dQ P(n - t)`, and `dY` that
of `P(t) dQ Y(n - t)`. So one set of matrices within the step serves every change. Inside this file
the L steps of all tables are the last axis, along which NumPy is fastest.
"""

from typing import NamedTuple

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.exponential import KERNEL_STATES, generator_matrix
from mslt.core.pieces import Continuous, Piece

# Sixteen powers and five Gauss points give eight digits, for norms up to MOST_NORM.
POWERS, MOST_NORM = 16, 2.0
_ROOTS = np.sqrt(5 + np.array([2, -2]) * np.sqrt(10 / 7)) / 3
_WEIGHTS = (322 + np.array([-13, 13]) * np.sqrt(70)) / 1800
POINTS = (1 + np.array([*-_ROOTS, 0.0, *_ROOTS[::-1]])) / 2
WEIGHTS = np.array([*_WEIGHTS, 64 / 225, *_WEIGHTS[::-1]])


class Tangents(NamedTuple):
    """An estimate's `p` and `y` (G, A, S, S), and what N nudges add to them, (G, A, S N, S).

    With the nudges as rows, a step is one product and not N.
    """

    p: Floats
    y: Floats
    dp: Floats
    dy: Floats


def nudges(values: Floats) -> Floats:
    """Subtract the estimate from its nudged copies: (G, 1 + N, ...) gives (G, N, ...)."""
    return values[:, 1:] - values[:, :1]


def tangents(piece: Piece) -> Tangents:
    """The piece's leading axes are G groups, and the estimate followed by its nudged copies."""
    if not isinstance(piece, Continuous) or piece.rates.shape[-2] > KERNEL_STATES:
        steps = piece.intervals()
        dp, dy = (_as_rows(nudges(each)) for each in (steps.p, steps.y))
        return Tangents(steps.p[:, 0], steps.y[:, 0], dp, dy)
    groups, _, ages, size, _ = piece.rates.shape
    q, changes = generator_matrix(piece.rates[:, 0]), nudges(piece.rates)
    is_open = np.isinf(piece.widths)
    widths = np.tile(np.where(is_open, 0.0, piece.widths), groups)
    (p, y), (dp, dy) = (
        np.moveaxis(each.reshape(2, -1, size, groups, ages), (3, 4), (1, 2))
        for each in _within(q.reshape(-1, size, size).transpose(1, 2, 0).copy(), widths, changes)
    )
    if is_open[-1]:
        p[:, -1], y[:, -1] = 0.0, np.linalg.inv(-q[:, -1])
        years = y[:, None, -1:]
        dy[:, -1:] = _as_rows(years @ generator_matrix(changes[:, :, -1:]) @ years)
    return Tangents(p, y, dp, dy)


def _as_rows(changes: Floats) -> Floats:
    groups, _, ages, _, size = changes.shape
    return np.moveaxis(changes, 1, -2).reshape(groups, ages, -1, size)


def _within(q: Floats, widths: Floats, changes: Floats) -> tuple[Floats, Floats]:
    """Return `P` and `Y` (2, S, S, L), and `dP` and `dY` (2, S, N, S, L).

    `q` is (S, S, L), and the `changes` in the rates are (G, N, A, S, S + K).
    """
    size = len(q)
    norms = -2 * np.einsum("iil->il", q).min(axis=0) * widths
    halvings = np.maximum(np.frexp(norms / MOST_NORM)[1], 0)
    step = np.ldexp(widths, -halvings)
    inside = _at_points(q, step)
    before, after = inside[0, :-1] * (WEIGHTS[:, None, None, None] * step), inside[:, -2::-1]

    found = np.zeros((2, size, changes.shape[1], size, len(step)))
    for copy, origin, to in np.argwhere(np.asarray(changes.any(axis=0)).any(axis=1)).tolist():
        # Those who move have what lies ahead in their new state, if they live, for their old one's.
        gain = (after[:, :, to] if to < size else 0.0) - after[:, :, origin]
        moving = before[:, :, origin] * changes[:, copy, :, origin, to].ravel()
        found[:, :, copy] += np.einsum("tal,ktbl->kabl", moving, gain)
    whole, due = inside[:, -1].copy(), np.flatnonzero(halvings)
    halved = whole.take(due, axis=-1), found.take(due, axis=-1)
    whole[..., due], found[..., due] = _doubled(*halved, halvings[due])
    return whole, found


def _at_points(q: Floats, step: Floats) -> Floats:
    """Return `P` and `Y` (2, points + 1, S, S, L) at the Gauss points, and at the step's end."""
    powers = np.empty((POWERS, *q.shape))
    powers[0], powers[1] = np.eye(len(q))[..., None], q * step
    for power in range(2, POWERS):
        np.einsum("ijl,jkl->ikl", powers[power - 1], powers[1], out=powers[power])
    of_y = np.cumprod(np.append(POINTS, 1.0)[:, None] / np.arange(1, POWERS + 1), axis=1)
    of_p = np.hstack([np.ones((len(of_y), 1)), of_y[:, :-1]])
    inside = np.tensordot(np.array([of_p, of_y]), powers, 1)
    inside[1] *= step
    return inside


def _doubled(whole: Floats, changes: Floats, times: Ints) -> tuple[Floats, Floats]:
    """Follow each step with itself, some `times` over: `P` becomes `P P`, and `Y` is `Y + P Y`."""
    for doubling in range(int(times.max(initial=0))):
        more = np.einsum("anjl,kjbl->kanbl", changes[0], whole)
        more += np.einsum("ajl,kjnbl->kanbl", whole[0], changes)
        longer = np.einsum("ajl,kjbl->kabl", whole[0], whole)
        for new, old in ((more, changes), (longer, whole)):
            new[1] += old[1]
            np.copyto(old, new, where=times > doubling)
    return whole, changes
