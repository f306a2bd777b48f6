"""Rates or probabilities by age and duration, cut into one small block for each duration.

Within an age interval, someone who had duration `d` at its start can only stay at `d` or land in
a *base* cell: an age-only state, or a timed state entered during the interval. So each duration
is an ordinary model of its own, on the S base cells followed by the T timed states at `d`.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core.schedules import (
    ProbabilitySchedule,
    RateSchedule,
    Schedule,
    scaled_moves,
    trapped,
    with_staying,
)
from mslt.options import Close

DurationMethod = Literal["exponential", "linear", "probabilities"]


@dataclass(frozen=True)
class DurationSchedule:
    """Moves by age, duration and state, on an even grid.

    Attributes
    ----------
    flows : (..., A, D, S, S + K)
        Rates per year at `d` completed intervals in the state, or probabilities per step for those
        with `d` at its start. The last duration is open. Age-only states are read at `d` = 0.
        The diagonal is read only for states that `restart`: staying is what the moves leave.
    width
        Of every age interval and every duration, in years.
    timed : (S,)
        The states whose moves depend on duration.
    keep : (S, S), optional
        The moves between timed states that preserve duration.
    restart : (S,), optional
        The timed states whose diagonal is a move back into the state, at duration 0.
    timing : broadcasts against `flows`, optional
        For probabilities: years spent in the origin before each move. Default: half the width.
    top : (..., A, S), optional
        The longest duration supplied at each age. Default: the open one.
    way_out : (..., 1, 1), optional
        A stand-in death rate or probability for cells that an open last interval would trap.
    dated : broadcasts against `flows`, optional
        As in `ProbabilitySchedule`.
    """

    flows: Floats
    width: float
    close: Close
    method: DurationMethod
    timed: Bools
    keep: Bools | None = None
    restart: Bools | None = None
    timing: Floats | None = None
    top: Ints | None = None
    way_out: Floats | None = None
    dated: Bools | None = None

    @property
    def in_steps(self) -> bool:
        return self.method == "probabilities"

    @property
    def durations(self) -> int:
        return int(self.flows.shape[-3])

    @property
    def following(self) -> Ints:
        """The duration (D,) that each becomes at a birthday."""
        return np.minimum(np.arange(1, self.durations + 1), self.durations - 1)

    @property
    def cell_states(self) -> Ints:
        """The state (S + T,) of each cell of a block."""
        return np.append(np.arange(len(self.timed)), np.flatnonzero(self.timed))

    @property
    def chain_durations(self) -> Ints:
        """The duration (C,) of each cell of the whole chain: the base cells, then each block's."""
        own = np.repeat(np.arange(self.durations), self.timed.sum())
        return np.append(np.zeros(len(self.timed), np.int64), own)

    @property
    def birthday_cells(self) -> Ints:
        """The cell (S,) of a block in which each state starts an interval."""
        size = len(self.timed)
        return np.where(self.timed, size + np.cumsum(self.timed) - 1, np.arange(size))

    @property
    def supplied(self) -> Bools:
        """Mark (..., A, D, S) the durations up to `top`."""
        return np.arange(self.durations)[:, None] <= self._top

    @property
    def spill(self) -> Floats:
        """The share (..., A, D, S) of an interval that is lived at the next duration.

        Those with `d` completed intervals at a birthday pass `d + 1` before the next, on average
        halfway: Calhoun's equation 4.
        """
        return (np.arange(self.durations)[:, None] < self._top) * (0.0 if self.in_steps else 0.5)

    @property
    def _top(self) -> Ints:
        last = np.full((self.flows.shape[-4], len(self.timed)), self.durations - 1)
        return (last if self.top is None else self.top)[..., None, :]

    @property
    def _moves(self) -> Floats:
        counted = 1 - np.eye(*self.flows.shape[-2:])
        if self.restart is not None:
            counted[:, : len(self.timed)] += np.diag(self.restart & self.timed)
        return self.flows * counted

    def scaled(self, factors: Floats) -> "DurationSchedule":
        """Multiply each move's rate, at every duration, by `factors` (..., A, S, S + K)."""
        moves, factors = self._moves, factors[..., None, :, :]
        return replace(
            self, flows=scaled_moves(moves, factors) if self.in_steps else moves * factors
        )

    def ordinary(
        self, flows: Floats, timing: Floats | None, dated: Bools | None = None
    ) -> Schedule:
        """Return a schedule by age alone, on this grid and with this method."""
        widths = np.full(flows.shape[-3], self.width)
        if self.method != "probabilities":
            return RateSchedule(flows, widths, self.close, self.method)
        years = widths[:, None, None] / 2 if timing is None else timing
        return ProbabilitySchedule(with_staying(flows), widths, self.close, years, dated)

    def blocks(self) -> Schedule:
        """Return the blocks, with flows (..., D, A, S + T, S + T + K)."""
        flows = self._block_flows()
        if self.close == "open" and self.way_out is not None:
            last = flows[..., -1, :, :]
            stand_in = self._trapped(last) * self.way_out
            last *= 1 - stand_in[..., None]
            last[..., len(self.cell_states)] += stand_in
        return self.ordinary(flows, self._on_blocks(self.timing), self._on_blocks(self.dated))

    def endless(self) -> Bools:
        """Mark the cells (..., D, S + T) of the last interval that never lead to absorption."""
        return self._trapped(self._block_flows()[..., -1, :, :])

    def _block_flows(self) -> Floats:
        size, cells = len(self.timed), len(self.cell_states)
        flows = self._moves
        base, own = flows[..., :1, :, :], flows.compress(self.timed, axis=-2)
        if not self.in_steps:
            change = np.diff(own, axis=-3)
            change *= self.spill[..., :-1, self.timed, None]
            own[..., :-1, :, :] += change
        base, own = base.swapaxes(-3, -4), own.swapaxes(-3, -4)

        blocks = np.zeros((*own.shape[:-2], cells, cells + flows.shape[-1] - size))
        for rows, part in ((slice(size), base), (slice(size, cells), own)):
            blocks[..., rows, :size] = part[..., :size]
            blocks[..., rows, cells:] = part[..., size:]
        if self.keep is not None:
            for origin, destination in np.argwhere(self.keep):
                row, column = self.birthday_cells[[origin, destination]]
                blocks[..., row, column] = blocks[..., row, destination]
                blocks[..., row, destination] = 0.0
        return blocks

    def _on_blocks(self, by_move: Any) -> Any:
        """Lay out `timing` or `dated` as `blocks` lays out the flows."""
        if by_move is None:
            return None
        size = len(self.timed)
        values = np.broadcast_to(by_move, self.flows.shape).swapaxes(-3, -4)
        columns = np.append(self.cell_states, np.arange(size, values.shape[-1]))
        rows = [
            np.broadcast_to(values[..., :1, :, :, :], values.shape),
            values[..., self.timed, :],
        ]
        return np.concatenate(rows, axis=-2)[..., columns]

    def _trapped(self, last: Floats) -> Bools:
        if not self.in_steps:
            return trapped(last)
        # Steps repeat, so durations go on rising: a cell may escape through a later block.
        size, cells = len(self.timed), len(self.cell_states)
        moves = with_staying(last)[..., :cells] > 1e-12
        escapes = last[..., cells:].sum(axis=-1) > 0
        while True:
            after = escapes[..., self.following, :]
            after[..., :size] = escapes[..., :1, self.birthday_cells]
            wider = escapes | (moves & after[..., None, :]).any(axis=-1)
            if (wider == escapes).all():
                return ~escapes
            escapes = wider
