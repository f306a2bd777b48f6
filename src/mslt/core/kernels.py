"""Compiled twins of the exponential and the recursion, for large batches.

Each kernel is compiled for one number of states, so that its loops unroll, and releases the
interpreter lock, so that threads share the batch. Importing this module loads Numba.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numba import njit

from mslt.arrays import Floats
from mslt.core.exponential import RADIUS, SERIES
from mslt.core.parallel import map_threads, spans

# Matrices worked on at once, one to a vector lane; their scratch space stays in the first cache.
LANES = 64
MATRICES_PER_TASK = 32_768

_compile = njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")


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
    kernel = _backward(p.shape[-1])
    _share(lambda part: kernel(steps[part], gains[part], result[part]), steps)
    return result.reshape(y.shape)


def _tables(array: Floats) -> Floats:
    # Read-only arrays are another type to Numba, and would compile the kernel again.
    return np.require(array, np.float64, ["C", "W"]).reshape(-1, *array.shape[-3:])


def _share(work: Callable[[slice], None], tables: Floats) -> None:
    map_threads(work, spans(len(tables), max(1, MATRICES_PER_TASK // tables.shape[1])))


@cache
def _exponential(size: int) -> Callable[[Floats, Floats, Floats, Floats], None]:
    cells = size * size
    # Offsets of seven matrices in one flat scratch array: constant offsets let the compiler see
    # that they do not overlap, and so vectorise across lanes.
    a, a2, a3, a4, w, f, spare = (slot * cells * LANES for slot in range(7))

    def kernel(rates: Floats, widths: Floats, p: Floats, y: Floats) -> None:
        tables, ages, _, columns = rates.shape
        work = np.zeros(7 * cells * LANES)

        def multiply(out: int, left: int, right: int) -> None:
            for i in range(size):
                for j in range(size):
                    for lane in range(LANES):
                        total = 0.0
                        for k in range(size):
                            total += (
                                work[left + (i * size + k) * LANES + lane]
                                * work[right + (k * size + j) * LANES + lane]
                            )
                        work[out + (i * size + j) * LANES + lane] = total

        # The lanes hold one age of many tables: like rates need like numbers of doublings.
        for first in range(0, tables, LANES):
            used = min(LANES, tables - first)
            for age in range(ages):
                norm = 0.0
                for lane in range(used):
                    for i in range(size):
                        exits, moves = 0.0, 0.0
                        for j in range(size):
                            rate = rates[first + lane, age, i, j]
                            work[a + (i * size + j) * LANES + lane] = rate
                            exits += rate
                            moves += abs(rate)
                        for j in range(size, columns):
                            exits += rates[first + lane, age, i, j]
                        work[a + (i * size + i) * LANES + lane] -= exits
                        norm = max(norm, moves + abs(exits))
                halvings = max(math.frexp(norm * widths[age] / RADIUS)[1], 0)
                step = math.ldexp(widths[age], -halvings)
                for cell in range(cells * LANES):
                    work[a + cell] *= step
                    work[spare + cell] = 0.0
                multiply(a2, a, a)
                multiply(a3, a2, a)
                multiply(a4, a2, a2)
                for power in range(12, -1, -4):
                    c1, c2, c3 = SERIES[power + 1], SERIES[power + 2], SERIES[power + 3]
                    for cell in range(cells * LANES):
                        work[f + cell] = (
                            work[spare + cell]
                            + c1 * work[a + cell]
                            + c2 * work[a2 + cell]
                            + c3 * work[a3 + cell]
                        )
                    for i in range(size):
                        for lane in range(LANES):
                            work[f + (i * size + i) * LANES + lane] += SERIES[power]
                    if power:
                        multiply(spare, a4, f)
                multiply(w, a, f)
                for _ in range(halvings):
                    multiply(a2, w, f)
                    multiply(a3, w, w)
                    for cell in range(cells * LANES):
                        work[f + cell] = 2.0 * work[f + cell] + work[a2 + cell]
                        work[w + cell] = 2.0 * work[w + cell] + work[a3 + cell]
                for lane in range(used):
                    for i in range(size):
                        for j in range(size):
                            cell = (i * size + j) * LANES + lane
                            p[first + lane, age, i, j] = work[w + cell] + (i == j)
                            y[first + lane, age, i, j] = work[f + cell] * step

    return _compile(kernel)


@cache
def _backward(size: int) -> Callable[[Floats, Floats, Floats], None]:
    def kernel(p: Floats, y: Floats, result: Floats) -> None:
        tables, ages, _, columns = y.shape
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
