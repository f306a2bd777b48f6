"""Compiled twins of the exponential and the recursion, for large batches.

Each kernel is compiled for one number of states, so that its loops unroll, and releases the
interpreter lock, so that threads share the batch. Importing this module loads Numba.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.compiling import OVERSHOOT, RADIUS, SERIES, compiler
from mslt.core.lanes import LANES, aligned, exp, largest, load, spread, store, where_above
from mslt.core.parallel import map_threads, spans

MATRICES_PER_TASK = 32_768
# The matrices that each lane works on, in the order in which the scratch array holds them.
W, F, A, A2, A3, A4, G, V, MATRICES = range(9)

_compile = compiler(nogil=True, fastmath={"contract"}, error_model="numpy")
_inline = compiler(nogil=True, fastmath={"contract"}, error_model="numpy", forceinline=True)


def constant_rates(rates: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """Compiled `exponential.constant_rates`."""
    size = rates.shape[-2]
    tables = _tables(rates)
    p, y = (np.empty((*tables.shape[:-1], size)) for _ in range(2))
    widths = np.array(widths, dtype=np.float64)
    kernel = _exponential(size)
    _share(lambda part: kernel(tables[part], widths, p[part], y[part]), tables)
    shape = (*rates.shape[:-1], size)
    return p.reshape(shape), y.reshape(shape)


def backward(p: Floats, y: Floats) -> Floats:
    """Compiled `recursion.backward`, for `p` and `y` with the same leading axes."""
    steps, gains = _tables(p), _tables(y)
    result = np.empty(gains.shape)
    kernel = _backward(*y.shape[-2:])
    _share(lambda part: kernel(steps[part], gains[part], result[part]), steps)
    return result.reshape(y.shape)


def log_linear(
    points: Floats,
    x: Floats,
    moves: Ints,
    limits: tuple[float, float],
    partner: Ints,
    widths: Floats,
    starts: Ints,
    size: int,
) -> tuple[Floats, Floats]:
    """Return `P` and `Y` (groups, draws, kinds, runs, S, S) of the runs that begin at `starts`.

    The arguments are those of `LogLinearMembers`. Only as many steps count as there are `widths`.
    """
    groups, kinds, *rows = x.shape
    by_lane = np.resize(x, (groups * kinds + -groups * kinds % LANES, *rows))
    found = np.empty((2, len(points), len(by_lane), len(starts), size, size))
    _log_linear(size)(
        np.array(points, order="C"),
        np.ascontiguousarray(by_lane.reshape(-1, LANES, *rows).transpose(0, 2, 3, 1)),
        *(np.array(each, dtype=np.int64) for each in (moves, partner, [*starts, len(widths)])),
        np.array(widths),
        *limits,
        found,
    )
    found = found[:, :, : groups * kinds].reshape(2, len(points), groups, kinds, -1, size, size)
    return found[0].swapaxes(0, 1), found[1].swapaxes(0, 1)


def moments_back(
    generator: Floats,
    per_year: Floats,
    force: float,
    width: float,
    parts: int,
    terms: int,
    values: Floats,
) -> Floats:
    """Compiled series of `moments._continuous`, over some equal `parts` of an interval."""
    result, leading = np.array(values, order="C"), values.shape[1:-2]
    generator, per_year = (
        np.array(np.broadcast_to(each, leading + each.shape[-2:]), np.float64, order="C")
        for each in (generator, per_year)
    )
    _moments_back(
        *(each.reshape(-1, *each.shape[-2:]) for each in (generator, per_year)),
        float(force),
        width / parts,
        parts,
        terms,
        result.reshape(len(result), -1, *result.shape[-2:]),
    )
    return result[..., : generator.shape[-2], :]


@_compile
def _moments_back(
    generator: Floats,
    per_year: Floats,
    force: float,
    width: float,
    parts: int,
    terms: int,
    values: Floats,
) -> None:
    (orders, tables, columns, rewards), size = values.shape, generator.shape[1]
    rows = orders * columns
    q, pay = aligned(size * columns, LANES), aligned(size * rewards, LANES)
    # The two halves of `turns` hold a term of the series and the one before it.
    total, turns = aligned(rewards * rows, LANES), aligned(2 * rewards * rows, LANES)
    for first in range(0, tables, LANES):
        for lane in range(LANES):
            table = min(first + lane, tables - 1)
            for i in range(size):
                for j in range(columns):
                    q[i * columns + j, lane] = generator[table, i, j]
                for m in range(rewards):
                    pay[i * rewards + m, lane] = per_year[table, i, m]
            for k in range(orders):
                for j in range(columns):
                    for m in range(rewards):
                        total[m * rows + k * columns + j, lane] = values[k, table, j, m]
        for _ in range(parts):
            before, now = 0, rewards * rows
            for row in range(now):
                store(turns, row, load(total, row))
            for power in range(1, terms + 1):
                step = width / power
                for m in range(rewards):
                    for k in range(orders):
                        row = m * rows + k * columns
                        for i in range(size):
                            change = (-k * force) * load(turns, before + row + i)
                            if k:
                                lower = load(turns, before + row - columns + i)
                                change += float(k) * load(pay, i * rewards + m) * lower
                            # The absorbing states' values stand still, and are in no later term.
                            for j in range(columns if power == 1 else size):
                                change += load(q, i * columns + j) * load(turns, before + row + j)
                            store(turns, now + row + i, change * step)
                            store(total, row + i, load(total, row + i) + change * step)
                before, now = now, before
        for lane in range(min(LANES, tables - first)):
            for k in range(orders):
                for i in range(size):
                    for m in range(rewards):
                        values[k, first + lane, i, m] = total[m * rows + k * columns + i, lane]


def _tables(array: Floats) -> Floats:
    # Read-only arrays are another type to Numba, and would compile the kernel again.
    return np.require(array, np.float64, ["C", "W"]).reshape(-1, *array.shape[-3:])


def _share(work: Callable[[slice], None], tables: Floats) -> None:
    map_threads(work, spans(len(tables), max(1, MATRICES_PER_TASK // tables.shape[1])))


@_inline
def _product(total: Any, work: Floats, row: int, column: int, states: tuple[int, ...]) -> Any:
    """Add a row of one matrix times a column of another, given where each starts in `work`."""
    for k in range(len(states)):
        total += load(work, row + k) * load(work, column + k * len(states))
    return total


@_compile
def series(work: Floats, norm: float, states: tuple[int, ...]) -> float:
    """Turn each lane's matrix W into its exponential less the identity. Its integral from 0 to 1
    is F times what is returned. The length of `states` fixes the size as the code is compiled."""
    size = len(states)
    cells = size * size

    def multiply(out: int, left: int, right: int) -> None:
        for i in range(size):
            for j in range(size):
                total = _product(
                    spread(0.0), work, left * cells + i * size, right * cells + j, states
                )
                store(work, out * cells + i * size + j, total)

    def horner(out: int, power: int, higher: int) -> None:
        for i in range(size):
            for j in range(size):
                cell = i * size + j
                total = spread(SERIES[power] if i == j else 0.0)
                total += SERIES[power + 1] * load(work, A * cells + cell)
                total += SERIES[power + 2] * load(work, A2 * cells + cell)
                total += SERIES[power + 3] * load(work, A3 * cells + cell)
                total = (
                    _product(total, work, A4 * cells + i * size, higher * cells + j, states)
                    if higher
                    else total
                )
                store(work, out * cells + cell, total)

    def double(out: int, matrix: int) -> None:
        for i in range(size):
            for j in range(size):
                twice = 2.0 * load(work, matrix * cells + i * size + j)
                total = _product(twice, work, W * cells + i * size, matrix * cells + j, states)
                store(work, out * cells + i * size + j, total)

    halvings, shrink = 0, 1.0
    while norm * shrink > RADIUS:
        halvings, shrink = halvings + 1, shrink / 2
    for cell in range(cells):
        store(work, A * cells + cell, shrink * load(work, W * cells + cell))
    multiply(A2, A, A)
    multiply(A3, A2, A)
    multiply(A4, A2, A2)
    horner(G, 12, 0)
    horner(F, 8, G)
    horner(G, 4, F)
    horner(F, 0, G)
    multiply(W, A, F)
    for _ in range(halvings):
        double(G, F)
        double(V, W)
        for cell in range(cells):
            store(work, F * cells + cell, load(work, G * cells + cell))
            store(work, W * cells + cell, load(work, V * cells + cell))
    return shrink


@cache
def _log_linear(size: int) -> Callable[..., None]:
    cells, states = size * size, (0,) * size
    # The run's matrices so far follow those of the series.
    run_p, run_y = MATRICES, MATRICES + 1

    def kernel(
        points: Floats,
        x: Floats,
        moves: Ints,
        partner: Ints,
        edges: Ints,
        widths: Floats,
        least: float,
        most: float,
        found: Floats,
    ) -> None:
        (blocks, ages, columns, _), count = x.shape, len(moves)
        work, rates = aligned((MATRICES + 2) * cells, LANES), aligned(ages * count, LANES)
        for block, draw in np.ndindex(blocks, len(points)):
            for age in range(ages):
                for m in range(count):
                    predictor = spread(0.0)
                    for c in range(columns):
                        predictor += points[draw, m, c] * load(
                            x, (block * ages + age) * columns + c
                        )
                    store(rates, age * count + m, exp(predictor, least, most))
            for run in range(len(edges) - 1):
                for cell in range(cells):
                    store(work, run_p * cells + cell, spread(cell % (size + 1) == 0))
                    store(work, run_y * cells + cell, spread(0.0))
                for age in range(edges[run], edges[run + 1]):
                    for cell in range(cells):
                        store(work, cell, spread(0.0))
                    for m in range(count):
                        i, j, own = moves[m, 0], moves[m, 1], load(rates, age * count + m)
                        rate = own + OVERSHOOT * (own - load(rates, partner[age] * count + m))
                        moved = where_above(0.0, rate, 0.0, rate) * widths[age]
                        store(work, i * size + i, load(work, i * size + i) - moved)
                        if j < size:
                            store(work, i * size + j, moved)
                    norms = spread(0.0)
                    for i in range(size):
                        norm = -2.0 * load(work, i * size + i)
                        for j in range(size):
                            norm += load(work, i * size + j)
                        norms = where_above(norm, norms, norm, norms)
                    step = widths[age] * series(work, largest(norms), states)
                    for i in range(size):
                        for j in range(size):
                            cell = i * size + j
                            years = step * _product(
                                spread(0.0), work, run_p * cells + i * size, F * cells + j, states
                            )
                            years += load(work, run_y * cells + cell)
                            store(work, run_y * cells + cell, years)
                            stayed = load(work, run_p * cells + cell)
                            store(
                                work,
                                V * cells + cell,
                                _product(
                                    stayed, work, run_p * cells + i * size, W * cells + j, states
                                ),
                            )
                    for cell in range(cells):
                        store(work, run_p * cells + cell, load(work, V * cells + cell))
                for which, lane, i, j in np.ndindex(2, LANES, size, size):
                    row = (run_p + which) * cells + i * size + j
                    found[which, draw, block * LANES + lane, run, i, j] = work[row, lane]

    return _compile(kernel)


@cache
def _exponential(size: int) -> Callable[[Floats, Floats, Floats, Floats], None]:
    cells, states = size * size, (0,) * size
    w, f = W * cells, F * cells

    def kernel(rates: Floats, widths: Floats, p: Floats, y: Floats) -> None:
        count, _, columns = rates.shape
        work, steps = aligned(MATRICES * cells, LANES), np.empty(LANES)
        work[:] = 0.0
        age = 0
        for first in range(0, count, LANES):
            used = min(LANES, count - first)
            norm = 0.0
            for lane in range(used):
                width = steps[lane] = widths[age]
                age = age + 1 if age + 1 < len(widths) else 0
                for i in range(size):
                    exits, moves = 0.0, 0.0
                    for j in range(size):
                        rate = rates[first + lane, i, j] * width
                        work[w + i * size + j, lane] = rate
                        exits += rate
                        moves += abs(rate)
                    for j in range(size, columns):
                        exits += rates[first + lane, i, j] * width
                    work[w + i * size + i, lane] -= exits
                    norm = max(norm, moves + abs(exits))
            shrink = series(work, norm, states)
            for lane in range(used):
                step = steps[lane] * shrink
                for i in range(size):
                    for j in range(size):
                        p[first + lane, i, j] = work[w + i * size + j, lane] + (i == j)
                        y[first + lane, i, j] = work[f + i * size + j, lane] * step

    compiled = _compile(kernel)

    def on_tables(rates: Floats, widths: Floats, p: Floats, y: Floats) -> None:
        compiled(
            rates.reshape(-1, *rates.shape[2:]),
            widths,
            *(m.reshape(-1, size, size) for m in (p, y)),
        )

    return on_tables


@cache
def _backward(size: int, columns: int) -> Callable[[Floats, Floats, Floats], None]:
    def kernel(p: Floats, y: Floats, result: Floats) -> None:
        tables, ages = y.shape[:2]
        for table in range(tables):
            for age in range(ages - 1, -1, -1):
                for i in range(size):
                    for m in range(columns):
                        total = y[table, age, i, m]
                        if age + 1 < ages:
                            for j in range(size):
                                total += p[table, age, i, j] * result[table, age + 1, j, m]
                        result[table, age, i, m] = total

    return _compile(kernel)
