"""A table as a Markov chain on cells: what life-course measures and simulation work on.

In an ordinary table the cells are the living states. In a duration table each is a state and a
duration, and people also change cell, without moving, at the end of each interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core.pieces import Discrete, Intervals, Linear, Piece, cut, flows_of, intervals


@dataclass(frozen=True)
class Chain:
    """Pieces on C cells and K absorbing states.

    Attributes
    ----------
    states : (C,)
        The living state that each cell belongs to.
    ageing : (steps, C), optional
        The cell, of the same state, that each becomes at the end of each step.
    """

    pieces: tuple[Piece, ...]
    states: Ints
    ageing: Ints | None = None

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def columns(self) -> int:
        return int(flows_of(self.pieces[0]).shape[-1])

    @property
    def widths(self) -> Floats:
        return np.concatenate([piece.widths for piece in self.pieces])

    @property
    def is_open(self) -> bool:
        return bool(np.isinf(self.pieces[-1].span))

    def column_states(self, living: int) -> Ints:
        """Return the state (C + K,) of each column; absorbing states count on from `living`."""
        return np.append(self.states, living + np.arange(self.columns - self.size))

    def aged(self, p: Floats) -> Floats:
        """Carry the columns of `p` (..., steps, rows, C) to the cells that they become."""
        return p if self.ageing is None else p @ np.eye(self.size)[self.ageing]

    def intervals(self) -> Intervals:
        steps = intervals(self.pieces)
        return replace(steps, p=self.aged(steps.p))

    def of_draws(self, draws: slice) -> "Chain":
        """Return some of the draws of a chain with the leading axes (groups, draws)."""

        def part(piece: Piece) -> Piece:
            arrays = {name: v for name, v in vars(piece).items() if np.ndim(v) >= 4}
            taken: dict[str, Any] = {name: some_draws(v, draws) for name, v in arrays.items()}
            return replace(piece, **taken)

        return replace(self, pieces=tuple(map(part, self.pieces)))

    def rewired(self, cells: Ints, columns: Ints, weights: Floats | None = None) -> "Chain":
        """Return a chain whose cells and columns copy these ones. `columns` begins with `cells`.

        Columns after `cells` absorb. `weights` (cells, columns) multiply the flows; one more
        absorbing column then takes up the difference, so that exits keep their totals.
        """
        ageing = None
        if self.ageing is not None:
            # Where cells are copied more than once, each stays within its own copy.
            copy = np.tril(cells[:, None] == cells, -1).sum(axis=1)
            places = np.zeros((copy.max() + 1, self.size), dtype=np.int64)
            places[copy, cells] = np.arange(len(cells))
            ageing = places[copy, self.ageing[:, cells]]
        pieces = tuple(_rewired(piece, cells, columns, weights) for piece in self.pieces)
        return Chain(pieces, self.states[cells], ageing)


def some_draws(values: Floats, draws: slice) -> Floats:
    """Slice the second axis, unless its length of 1 stands for every draw."""
    return values if values.shape[1] == 1 else values[:, draws]


def ageing_chain(pieces: Sequence[Piece], states: Ints, ageing: Ints, until: float | None) -> Chain:
    """Return the first `until` years of a chain whose cells age by `ageing`, (C,) or (A, C)."""
    pieces = cut(pieces, until)
    by_step = np.atleast_2d(ageing)
    steps = sum(len(piece.widths) for piece in pieces)
    by_step = by_step[np.minimum(np.arange(steps), len(by_step) - 1)]
    last = pieces[-1]
    if isinstance(last, Discrete) and last.repeats:
        # A step that repeats has no end at which to age, so its probabilities do the ageing.
        size, probabilities = len(states), last.probabilities.copy()
        probabilities[..., -1, :, :size] = (
            probabilities[..., -1, :, :size] @ np.eye(size)[by_step[-1]]
        )
        pieces = (*pieces[:-1], replace(last, probabilities=probabilities))
    return Chain(pieces, states, by_step)


def on_knots(chain: Chain, knots: Floats) -> Chain | None:
    """Cut a chain whose moves all end their steps at more `knots`, in years from its start.

    The knots include its own. Returns None for any other kind of chain.
    """
    piece = chain.pieces[0]
    if not isinstance(piece, Discrete) or piece.repeats or len(chain.pieces) > 1:
        return None
    stays = np.eye(chain.size, chain.columns)
    early = np.abs(piece.timing - piece.widths[:, None, None]) > AGE_TOLERANCE
    # A timing of 0 marks a state that nobody is at risk in, where only a probe puts moves.
    if chain.ageing is not None or (early & (piece.timing > 0)).any():
        return None
    widths = np.diff(knots)
    probabilities = np.tile(stays, (*piece.probabilities.shape[:-3], len(widths), 1, 1))
    ends = np.searchsorted(knots[1:], np.cumsum(piece.widths) - AGE_TOLERANCE)
    probabilities[..., ends, :, :] = piece.probabilities
    return Chain((Discrete(probabilities, widths, widths[:, None, None]),), chain.states)


def _rewired(piece: Piece, cells: Ints, columns: Ints, weights: Floats | None) -> Piece:
    old = flows_of(piece)
    flows = old[..., cells[:, None], columns]
    if weights is not None:
        flows = flows * weights
        rest = old.sum(axis=-1)[..., cells] - flows.sum(axis=-1)
        flows = np.concatenate([flows, rest[..., None]], axis=-1)
        columns = np.append(columns, 0)
    if isinstance(piece, Discrete):
        timing = np.broadcast_to(piece.timing, (*piece.timing.shape[:-2], *old.shape[-2:]))
        return Discrete(flows, piece.widths, timing[..., cells[:, None], columns], piece.repeats)
    if isinstance(piece, Linear):
        ax = np.broadcast_to(piece.ax, (*piece.ax.shape[:-1], old.shape[-2]))
        return replace(piece, rates=flows, ax=ax[..., cells])
    return replace(piece, rates=flows)
