"""Compiled twins of the exponential and the recursion, for large batches.

Each kernel is compiled for one number of states, so that its loops unroll, and releases the
interpreter lock, so that threads share the batch. Importing this module loads Numba.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.compiling import RADIUS, SERIES, compiler
from mslt.core.lanes import LANES, load, multiply_add, spread, store
from mslt.core.parallel import map_threads, spans

MATRICES_PER_TASK = 32_768

_compile = compiler(nogil=True, fastmath={"contract"}, error_model="numpy")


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


def shifted(shifts: Mapping[int, Floats], later: Floats) -> Floats:
    """Compiled `occupation._before`, for `later` with all the leading axes."""
    parts = [np.broadcast_to(p, (*later.shape[:-1], p.shape[-1])) for p in shifts.values()]
    result, steps = np.empty(later.shape), np.array(list(shifts), dtype=np.int64)
    ahead, into = (_tables(each[..., None, :, :])[:, 0] for each in (later, result))
    _shifted(steps, _tables(np.stack(parts, axis=-3)), ahead, into)
    return result


@_compile
def _shifted(shifts: Ints, p: Floats, later: Floats, result: Floats) -> None:
    tables, size, points = later.shape
    for table in range(tables):
        for i in range(size):
            result[table, i] = 0.0
            for place, shift in enumerate(shifts):
                if shift >= points:
                    continue
                into = result[table, i, shift:]
                for j in range(size):
                    chance, ahead = p[table, place, i, j], later[table, j]
                    for point in range(len(into) if chance else 0):
                        into[point] += chance * ahead[point]
                for j in range(size, p.shape[-1]):
                    into[0] += p[table, place, i, j]


def _tables(array: Floats) -> Floats:
    # Read-only arrays are another type to Numba, and would compile the kernel again.
    return np.require(array, np.float64, ["C", "W"]).reshape(-1, *array.shape[-3:])


def _share(work: Callable[[slice], None], tables: Floats) -> None:
    map_threads(work, spans(len(tables), max(1, MATRICES_PER_TASK // tables.shape[1])))


@cache
def _exponential(size: int) -> Callable[[Floats, Floats, Floats, Floats], None]:
    cells = size * size
    # The first rows, in the scratch array, of the matrices that each lane works on.
    a, a2, a3, a4, f, g, w, v = (slot * cells for slot in range(8))

    def kernel(rates: Floats, widths: Floats, p: Floats, y: Floats) -> None:
        count, _, columns = rates.shape
        space = np.zeros((8 * cells + 1) * LANES)
        # A vector that straddles two cache lines takes twice as long to load.
        skip = -(space.ctypes.data // 8) % LANES
        work = space[skip : skip + 8 * cells * LANES].reshape(8 * cells, LANES)
        steps = np.empty(LANES)
        zero, two = spread(0.0), spread(2.0)

        def product(total: Any, left: int, right: int, i: int, j: int) -> Any:
            for k in range(size):
                across, down = load(work, left + i * size + k), load(work, right + k * size + j)
                total = multiply_add(across, down, total)
            return total

        def multiply(out: int, left: int, right: int) -> None:
            for i in range(size):
                for j in range(size):
                    store(work, out + i * size + j, product(zero, left, right, i, j))

        def horner(out: int, power: int, higher: int) -> None:
            for i in range(size):
                for j in range(size):
                    cell = i * size + j
                    total = spread(SERIES[power] if i == j else 0.0)
                    total = multiply_add(spread(SERIES[power + 1]), load(work, a + cell), total)
                    total = multiply_add(spread(SERIES[power + 2]), load(work, a2 + cell), total)
                    total = multiply_add(spread(SERIES[power + 3]), load(work, a3 + cell), total)
                    store(work, out + cell, product(total, a4, higher, i, j) if higher else total)

        def double(out: int, matrix: int) -> None:
            for i in range(size):
                for j in range(size):
                    twice = multiply_add(two, load(work, matrix + i * size + j), zero)
                    store(work, out + i * size + j, product(twice, w, matrix, i, j))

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
            halvings, shrink = 0, 1.0
            while norm * shrink > RADIUS:
                halvings, shrink = halvings + 1, shrink / 2
            for cell in range(cells):
                store(work, a + cell, multiply_add(spread(shrink), load(work, w + cell), zero))
            multiply(a2, a, a)
            multiply(a3, a2, a)
            multiply(a4, a2, a2)
            horner(g, 12, 0)
            horner(f, 8, g)
            horner(g, 4, f)
            horner(f, 0, g)
            multiply(w, a, f)
            for _ in range(halvings):
                double(g, f)
                double(v, w)
                for cell in range(cells):
                    store(work, f + cell, load(work, g + cell))
                    store(work, w + cell, load(work, v + cell))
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
