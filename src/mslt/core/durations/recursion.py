"""The recursion on (duration, state), at a cost that is linear in the number of durations.

Arrays here have the axes (..., D, A, rows, columns), so that each duration is a table of its own
to `pieces`. People in an age-only state are all held at duration 0.
"""

from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core import parallel
from mslt.core.durations.schedule import DurationSchedule
from mslt.core.exponential import generator_matrix
from mslt.core.pieces import Discrete, Linear, Piece, cut, flows_of, join

# NumPy is fastest on batches whose temporary arrays stay in the cache.
CACHED_CELLS = 300_000


@dataclass(frozen=True)
class DurationSteps:
    """What an interval holds for someone in each state and duration at its start.

    Attributes
    ----------
    enter, carry : (..., D, A, S, S)
        The probability of ending it in a state at duration 0 (or an age-only state), and at the
        `following` duration.
    y, at_risk : (..., D, A, S, S + T)
    flows : (..., D, A, S + T, S + T + K)
        As in `Intervals`, for the cells of a block.
    repeats
        Whether the last step is taken again and again.
    """

    enter: Floats
    carry: Floats
    y: Floats
    at_risk: Floats
    flows: Floats
    following: Ints
    repeats: bool


def solve_blocks(schedule: DurationSchedule, until: float | None) -> DurationSteps:
    """Return the interval matrices of every block."""
    *pieces, last = cut(schedule.blocks().pieces(), until)
    repeats = False
    if isinstance(last, Discrete):
        last, repeats = replace(last, repeats=False), last.repeats
    pieces, rows = [*pieces, last], schedule.birthday_cells
    parts = [_solve(piece, rows) for piece in pieces]
    p, y, at_risk = (join(each) for each in zip(*parts, strict=True))
    enter, carry = p[..., : len(rows)], p.take(rows, axis=-1) * schedule.timed
    flows = join([flows_of(piece) for piece in pieces])
    return DurationSteps(enter, carry, y, at_risk, flows, schedule.following, repeats)


def _solve(piece: Piece, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """Return `p`, `y` and `at_risk` for the cells `rows` of each block."""
    if isinstance(piece, Discrete):
        found = piece.intervals()
        return found.p[..., rows, :], found.y[..., rows, :], found.at_risk[..., rows, :]
    rates = piece.rates
    p, y = np.empty((2, *rates.shape[:-2], len(rows), rates.shape[-2]))

    def solve_some(durations: slice) -> None:
        some = np.s_[..., durations, :, :, :]
        part = replace(piece, rates=rates[some])
        if isinstance(part, Linear):
            _partitioned(part, rows, p[some], y[some])
        else:
            found = part.intervals()
            p[some], y[some] = found.p[..., rows, :], found.y[..., rows, :]

    count = rates.shape[-4]
    at_once = count if parallel.worth_compiling(0) else CACHED_CELLS * count // rates.size
    parallel.map_threads(solve_some, parallel.spans(count, max(1, at_once)))
    return p, y, y


def _partitioned(piece: Linear, rows: Ints, p: Floats, y: Floats) -> None:
    """Fill in `p` and `y` by Calhoun's partitioned inverse, sharing that of the base cells.

    With `R = (I - nQ/2)^-1`, the method has `P = 2R - I` and `Y = nR`.
    """
    size, cells, n = len(rows), piece.rates.shape[-2], piece.widths[:, None, None]
    q, own = generator_matrix(piece.rates[..., :1, :, :size, :]), piece.rates[..., size:, :]
    base = np.linalg.inv(np.eye(size) - n / 2 * q)
    within: Floats = own[..., size:cells] * (-n / 2)
    diagonal = np.arange(cells - size)
    within[..., diagonal, diagonal] += 1 + n[..., 0] / 2 * np.einsum("...j->...", own)
    within, timed = np.linalg.inv(within), rows >= size
    p[..., ~timed, :size], p[..., ~timed, size:] = base[..., ~timed, :], 0.0
    p[..., timed, :size], p[..., timed, size:] = within @ own[..., :size] @ (n / 2 * base), within
    np.multiply(p, n, out=y)
    p *= 2
    p[..., np.arange(size), rows] -= 1


def forward(steps: DurationSteps, start: Floats) -> Floats:
    """Return survivors (..., D, A, B, S) at each birthday, for B cohorts (..., D, B, S)."""
    ages = steps.enter.shape[-3]
    leading = np.broadcast_shapes(steps.enter.shape[:-3], start.shape[:-2])
    survivors = np.zeros((*leading, ages, *start.shape[-2:]))
    survivors[..., 0, :, :] = start
    for age in range(ages - 1):
        survivors[..., age + 1, :, :] = after(steps, age, survivors[..., age, :, :])
    return survivors


def after(steps: DurationSteps, age: int, now: Floats) -> Floats:
    """Return survivors (..., D, B, S) at the end of one interval, from those at its start."""
    carried = now @ steps.carry[..., age, :, :]
    later = np.roll(carried, 1, axis=-3)
    later[..., 0, :, :] = (now @ steps.enter[..., age, :, :]).sum(axis=-3)
    later[..., -1, :, :] += carried[..., -1, :, :]
    return later


def steps_begun(steps: DurationSteps, survivors: Floats) -> Floats:
    """Return `survivors`, with every repeat of a last step added to its own."""
    if not steps.repeats:
        return survivors
    enter, carry = steps.enter[..., -1, :, :], steps.carry[..., -1, :, :]
    cohorts, size = survivors.shape[-2:]
    identity = np.eye(size)
    # Follow the survivors, and one entrant to each state, until they next enter a state.
    begun = np.zeros((*survivors.shape[:-3], cohorts + size, size))
    begun[..., :cohorts, :] = survivors[..., -1, :, :]
    begun[..., 0, cohorts:, :] = identity
    for duration in range(len(steps.following) - 1):
        begun[..., duration + 1, :, :] += begun[..., duration, :, :] @ carry[..., duration, :, :]
    begun[..., -1, :, :] = begun[..., -1, :, :] @ np.linalg.inv(identity - carry[..., -1, :, :])
    entries = (begun @ enter).sum(axis=-3, keepdims=True)
    entrants = entries[..., :cohorts, :] @ np.linalg.inv(identity - entries[..., cohorts:, :])
    result = survivors.copy()
    result[..., -1, :, :] = begun[..., :cohorts, :] + entrants @ begun[..., cohorts:, :]
    return result


def backward(steps: DurationSteps, gains: Floats) -> Floats:
    """Return the expected total (..., D, A, S, M) of `gains` of that shape, from each age on."""
    total = gains.copy()
    if steps.repeats:
        total[..., -1, :, :] = _for_ever(steps, gains[..., -1, :, :])
    for age in range(total.shape[-3] - 2, -1, -1):
        later = total[..., age + 1, :, :]
        total[..., age, :, :] += (
            steps.enter[..., age, :, :] @ later[..., :1, :, :]
            + steps.carry[..., age, :, :] @ later[..., steps.following, :, :]
        )
    return total


def _for_ever(steps: DurationSteps, gains: Floats) -> Floats:
    enter, carry = steps.enter[..., -1, :, :], steps.carry[..., -1, :, :]
    size, columns = gains.shape[-2:]
    identity = np.eye(size)
    # The gain until a state is next entered, and beside it which state that is.
    spell = np.concatenate([gains, enter], axis=-1)
    spell[..., -1, :, :] = np.linalg.solve(identity - carry[..., -1, :, :], spell[..., -1, :, :])
    for duration in range(len(steps.following) - 2, -1, -1):
        spell[..., duration, :, :] += carry[..., duration, :, :] @ spell[..., duration + 1, :, :]
    gained, entered = spell[..., :columns], spell[..., columns:]
    return gained + entered @ np.linalg.solve(
        identity - entered[..., :1, :, :], gained[..., :1, :, :]
    )
