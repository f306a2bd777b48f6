"""The distribution between people of the years spent in a set of cells, on a lattice of years.

Steps are joined or divided into blocks that span whole lattice spacings. Given its first and last
cell, a block adds its mean years in the set, shared between the two nearest lattice points. That
keeps every mean, and is exact where those years are fixed and lie on the lattice.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core.chains import Chain, on_knots
from mslt.core.exponential import KERNEL_STATES, constant_rates, generator_matrix, use_kernel
from mslt.core.pieces import Continuous, Discrete, Linear, Piece

USUAL_SPACING = 0.25
# Moves at fixed times give a few likely totals, which a coarse lattice would blur.
FIXED_TIMES_SPACING = 0.1
MOST_EXACT_POINTS = 2_500


@dataclass(frozen=True)
class _Block:
    """Some years of a chain. Matrices are (..., C + K, C + K).

    `years` is the mean of the years in the set over each pair of ends, `none` the probability of
    that pair with no such years, and `longest` the most years there can be.
    """

    p: Floats
    years: Floats
    none: Floats
    width: float
    longest: float

    def then(self, later: "_Block") -> "_Block":
        return _Block(
            self.p @ later.p,
            self.years @ later.p + self.p @ later.years,
            self.none @ later.none,
            self.width + later.width,
            self.longest + later.longest,
        )


@dataclass(frozen=True)
class _Stack:
    """N blocks along the first axis, on a lattice, with `size` living cells."""

    p: Floats
    years: Floats
    longest: Floats
    spacing: float
    size: int

    def shifts(self, block: int) -> dict[int, Floats]:
        """Split the living rows of one block by the number of lattice points that they add."""
        p, years = (each[block, ..., : self.size, :] for each in (self.p, self.years))
        mean = np.divide(years, p, out=np.zeros(years.shape), where=p != 0)
        points = np.round(mean.clip(0.0, self.longest[block]) / self.spacing, 12)
        used = np.unique([np.floor(points), np.ceil(points)]).astype(np.int64)
        return {int(shift): p * np.maximum(1 - np.abs(points - shift), 0.0) for shift in used}

    def through(self, order: Ints, later: Floats) -> Floats:
        """Carry the probabilities (..., C, points) back through the blocks in some `order`."""
        if use_kernel(later):
            from mslt.core.occupation_kernels import through

            return through(self.p, self.years, self.longest, self.spacing, order, later)
        for block, repeats in groupby(order):
            shifts = self.shifts(block)
            for _ in repeats:
                later = _before(shifts, later)
        return later


def exact_on(chain: Chain, spacing: float) -> bool:
    """Say whether every possible total of years is a multiple of `spacing`."""
    lengths = [chain.widths]
    for piece in chain.pieces:
        if isinstance(piece, Continuous):
            return False
        lengths.append(piece.ax if isinstance(piece, Linear) else piece.timing)
    return all(_whole(length / spacing) for length in lengths)


def default_spacing(chain: Chain, narrowest: float) -> float:
    """Return an exact lattice if a small one exists, else one that divides `narrowest` years."""
    for parts in (1, 2, 4, 5, 10):
        spacing = narrowest / parts
        if exact_on(chain, spacing) and chain.widths.sum() <= MOST_EXACT_POINTS * spacing:
            return spacing
    whole_steps = (chain.widths[:-1] > narrowest - AGE_TOLERANCE).all()
    fixed_times = whole_steps and not isinstance(chain.pieces[0], Continuous)
    widest = FIXED_TIMES_SPACING if fixed_times else USUAL_SPACING
    return narrowest / max(2, np.ceil(narrowest / widest - AGE_TOLERANCE))


def most_years(chain: Chain, spacing: float) -> Floats:
    """Return the most that each step can add on the lattice; 0 for an open continuous one."""
    longest = [
        # With `ax` that differs by state, a mover can be credited with more than the interval.
        piece.widths + np.ptp(piece.ax, axis=-1).reshape(-1, len(piece.widths)).max(axis=0)
        if isinstance(piece, Linear)
        else np.where(np.isinf(piece.widths), 0.0, piece.widths)
        for piece in chain.pieces
    ]
    years = np.concatenate(longest)
    return np.where(years < spacing, years, np.ceil(years / spacing - 1e-6) * spacing)


def cut_at_points(chain: Chain, spacing: float, at: Ints, shown: Ints) -> tuple[Chain, Ints, Ints]:
    """Cut steps that end at events at the lattice points too, and renumber `at` and `shown`."""
    if chain.is_open:
        return chain, at, shown
    own = np.append(0.0, np.cumsum(chain.widths))
    points = [np.arange(*ends, spacing) for ends in pairwise([*own[shown], own[-1]])]
    knots = np.sort(np.concatenate([own, *points]))
    knots = knots[np.diff(knots, prepend=-1.0) > AGE_TOLERANCE]
    finer = on_knots(chain, knots)
    if finer is None:
        return chain, at, shown
    at, shown = (np.searchsorted(knots, own[steps] - AGE_TOLERANCE) for steps in (at, shown))
    return finer, at, shown


def distribution(
    chain: Chain, inside: Floats, spacing: float, points: int, starts: Floats, at: Ints, shown: Ints
) -> tuple[Floats, Floats]:
    """Return the probabilities of 0, 1, ... `points` - 1 spacings in the cells `inside` (C,).

    They are (..., len(at), B, points), for cohorts `starts` (..., len(at), B, C) that begin at the
    steps `at`, which are among `shown`. Also returns the probability (..., len(at), B) of none.
    """
    firsts, blocks = zip(*_blocks(chain, inside, spacing, set(shown.tolist())), strict=True)
    # A block that repeats is held once.
    order = np.cumsum([0, *(later is not block for block, later in pairwise(blocks))])
    distinct = [blocks[place] for place in np.unique(order, return_index=True)[1]]
    matrices = np.broadcast_arrays(
        *(m for each in distinct for m in (each.p, each.years, each.none))
    )
    p, years, idle = (np.array(matrices[first::3], order="C") for first in range(3))
    longest = np.array([block.longest for block in distinct], dtype=float)
    counting = _Stack(p, years, longest, spacing, chain.size)
    avoiding = replace(counting, p=idle, longest=0 * longest)

    probabilities: Floats = np.eye(1, points).repeat(chain.size, axis=0)
    none: Floats = np.ones((chain.size, 1))
    found, end = {}, len(blocks) - chain.is_open
    if chain.is_open:
        probabilities, none = (
            _for_ever(counting.shifts(-1), points),
            _for_ever(avoiding.shifts(-1), 1),
        )
    for place, step in reversed(list(enumerate(at))):
        run, end = order[firsts.index(step) : end][::-1].copy(), firsts.index(step)
        probabilities, none = counting.through(run, probabilities), avoiding.through(run, none)
        found[step] = starts[..., place, :, :] @ probabilities, starts[..., place, :, :] @ none
    stacked = [np.stack(np.broadcast_arrays(*(found[s][k] for s in at)), axis=-3) for k in (0, 1)]
    return stacked[0], stacked[1][..., 0]


def quantiles(probabilities: Floats, none: Floats, shares: Floats, exact: bool) -> Floats:
    """Return the quantiles (..., len(shares)) of a `distribution`, in lattice spacings.

    Unless `exact`, each point's probability is spread evenly over the values nearest to it.
    """
    below = np.cumsum(probabilities, axis=-1)
    points = (below[..., None, :] < shares[:, None] - 1e-12).sum(axis=-1)
    points = np.minimum(points, probabilities.shape[-1] - 1)
    found = points.astype(float)
    if not exact:
        upper = np.take_along_axis(below, points, axis=-1)
        lower = np.where(
            points > 0, upper - np.take_along_axis(probabilities, points, axis=-1), none[..., None]
        )
        within = ((shares - lower) / np.maximum(upper - lower, 1e-300)).clip(0.0, 1.0)
        found = np.where(points > 0, points - 0.5 + within, within / 2)
    return np.where(np.isnan(none)[..., None], np.nan, found)


def _whole(values: Floats) -> bool:
    return bool(np.all(np.abs(values - np.round(values)) < 1e-6))


def _before(shifts: dict[int, Floats], later: Floats) -> Floats:
    size, points = later.shape[-2:]
    leading = np.broadcast_shapes(later.shape[:-2], next(iter(shifts.values())).shape[:-2])
    probabilities = np.zeros((*leading, *later.shape[-2:]))
    for shift, p in shifts.items():
        if shift < points:
            probabilities[..., shift:] += p[..., :size] @ later[..., : points - shift]
            probabilities[..., shift] += p[..., size:].sum(axis=-1)
    return probabilities


def _for_ever(shifts: dict[int, Floats], points: int) -> Floats:
    """Solve `probabilities = _before(shifts, probabilities)`, one lattice point after another."""
    any_part = next(iter(shifts.values()))
    size = any_part.shape[-2]
    idle = shifts.get(0, np.zeros(any_part.shape))[..., :size]
    waited = np.linalg.inv(np.eye(size) - idle)
    probabilities = np.zeros((points, *any_part.shape[:-1], 1))
    onward = {shift: waited @ p for shift, p in shifts.items() if shift < points}
    for shift, p in onward.items():
        probabilities[shift] = p[..., size:].sum(axis=-1, keepdims=True)
    for point in range(points):
        for shift, p in onward.items():
            if 0 < shift <= point:
                probabilities[point] += p[..., :size] @ probabilities[point - shift]
    return np.ascontiguousarray(np.moveaxis(probabilities[..., 0], 0, -1))


def _blocks(
    chain: Chain, inside: Floats, spacing: float, shown: set[int]
) -> Iterator[tuple[int, _Block]]:
    """Yield blocks in order, each with the shown step that it begins, or else -1."""
    steps = len(chain.widths)
    breaks = shown | {steps - chain.is_open, steps}
    starts = np.append(0.0, np.cumsum(chain.widths[:-1]))
    # Lattice points are counted from the last break.
    origins = np.maximum.accumulate(np.where(np.isin(np.arange(steps), [*breaks]), starts, 0.0))
    ends = np.cumsum([len(piece.widths) for piece in chain.pieces])
    by_piece = zip(chain.pieces, np.split(starts - origins, ends[:-1]), strict=True)
    by_step = [parts for piece, late in by_piece for parts in _steps(piece, inside, spacing, late)]
    joined, first = None, -1
    for step, parts in enumerate(by_step):
        for turn, part in enumerate(parts):
            ends_step, block = turn == len(parts) - 1, part
            if ends_step and chain.ageing is not None and step + chain.is_open < steps:
                ages = np.eye(chain.columns)
                ages[: chain.size] = ages[chain.ageing[step]]
                block = part.then(_Block(ages, 0 * ages, ages, 0.0, 0.0))
            if joined is None:
                first = step if turn == 0 and step in shown else -1
            joined = block if joined is None else joined.then(block)
            is_whole = abs(math.remainder(joined.width, spacing)) < 1e-6 * spacing
            if is_whole or (ends_step and step + 1 in breaks):
                yield first, joined
                joined = None


def _steps(piece: Piece, inside: Floats, spacing: float, late: Floats) -> list[list[_Block]]:
    """Return the blocks of each interval, which starts `late` (A,) years past a lattice point."""
    widths = piece.widths
    steps: Ints = np.arange(len(widths))
    times: Ints = np.ones(len(widths), dtype=np.int64)
    if isinstance(piece, Continuous):
        steps, widths, times = _divided(np.where(np.isinf(widths), spacing, widths), spacing, late)
        p, years, none = _continuous(piece.rates.take(steps, axis=-3), widths, inside)
        longest = widths
    else:
        p, spent = _linear(piece, inside) if isinstance(piece, Linear) else _discrete(piece, inside)
        longest = np.full(len(widths), spent.max())
        years, none = _square(p * spent, 0.0), _square(p * (spent < AGE_TOLERANCE), 1.0)
        p = _square(p, 1.0)
    rows: list[list[_Block]] = [[] for _ in piece.widths]
    for index, (step, width) in enumerate(zip(steps, widths, strict=True)):
        one = np.s_[..., index, :, :]
        rows[step] += [_Block(p[one], years[one], none[one], width, longest[index])] * times[index]
    return rows


def _divided(widths: Floats, spacing: float, late: Floats) -> tuple[Ints, Floats, Ints]:
    """Cut each interval into the years up to a lattice point, whole spacings, and the rest.

    Returns the interval, the width and the number of repeats of each part.
    """
    head = np.minimum(widths, (spacing * np.ceil(late / spacing - 1e-6) - late).clip(min=0.0))
    whole = np.floor((widths - head) / spacing + 1e-6)
    parts = np.column_stack([head, np.full(len(widths), spacing), widths - head - whole * spacing])
    times = (parts > 1e-6 * spacing).astype(np.int64)
    times[:, 1] = whole
    times[:, 2] |= ~times.any(axis=1)
    return np.nonzero(times)[0], parts[times > 0], times[times > 0]


def _continuous(rates: Floats, widths: Floats, inside: Floats) -> tuple[Floats, Floats, Floats]:
    size, outside = len(inside), 1 - inside
    if 2 * size <= KERNEL_STATES and use_kernel(rates):
        from mslt.core.occupation_kernels import continuous

        return continuous(rates, widths, inside)
    generator, exits = generator_matrix(rates), rates[..., size:]
    paired = np.zeros((*generator.shape[:-2], 2 * size, 2 * size))
    paired[..., :size, :size] = paired[..., size:, size:] = generator
    paired[..., :size, size:] = np.diag(inside)
    both = [each[..., :size, :] for each in _exponential(paired, widths)]
    avoiding = np.outer(outside, outside)
    never = [each * avoiding for each in _exponential(generator * avoiding, widths)]

    def with_exits(ends: Floats, integral: Floats, diagonal: float) -> Floats:
        return _square(np.concatenate([ends, integral @ exits], axis=-1), diagonal)

    return (
        with_exits(both[0][..., :size], both[1][..., :size], 1.0),
        with_exits(both[0][..., size:], both[1][..., size:], 0.0),
        with_exits(never[0], never[1], 1.0),
    )


def _exponential(q: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """Return any matrix's exponential and integral, as those of rates with one more exit."""
    return constant_rates(np.concatenate([q, -q.sum(axis=-1, keepdims=True)], axis=-1), widths)


def _linear(piece: Linear, inside: Floats) -> tuple[Floats, Floats]:
    steps = piece.intervals()
    p = np.concatenate([steps.p, steps.absorbed], axis=-1)
    late = np.zeros((*piece.ax.shape[:-1], p.shape[-1]))
    late[..., : len(inside)] = (piece.widths[:, None] - piece.ax) * inside
    return p, (piece.ax * inside)[..., None] + late[..., None, :]


def _discrete(piece: Discrete, inside: Floats) -> tuple[Floats, Floats]:
    afterwards = np.pad(inside, (0, piece.probabilities.shape[-1] - len(inside)))
    late = (piece.widths[:, None, None] - piece.timing) * afterwards
    return piece.probabilities, piece.timing * inside[:, None] + late


def _square(flows: Floats, diagonal: float) -> Floats:
    """Give (..., C, C + K) rows for the absorbing states."""
    size, columns = flows.shape[-2:]
    square = np.zeros((*flows.shape[:-2], columns, columns))
    square[..., :size, :] = flows
    square[..., size:, size:] = diagonal * np.eye(columns - size)
    return square
