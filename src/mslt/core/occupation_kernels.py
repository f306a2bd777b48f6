"""Compiled twins of `occupation`, with a table in each lane. Importing this module loads Numba."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.compiling import compiler
from mslt.core.kernels import MATRICES, F, W, series
from mslt.core.lanes import LANES, aligned, largest, load, spread, store, where_above

_compile = compiler(nogil=True, error_model="numpy")


def continuous(rates: Floats, widths: Floats, inside: Floats) -> tuple[Floats, Floats, Floats]:
    """Compiled `occupation._continuous`."""
    *leading, steps, size, columns = rates.shape
    tables = np.require(rates, np.float64, ["C", "W"]).reshape(-1, steps, size, columns)
    found = np.zeros((3, steps * len(tables), columns, columns))
    _continuous(size)(tables, np.array(widths), np.array(inside), found)
    p, years, none = np.moveaxis(found.reshape(3, steps, *leading, columns, columns), 1, -3)
    return p, years, none


def through(
    p: Floats, years: Floats, longest: Floats, spacing: float, order: Ints, later: Floats
) -> Floats:
    """Compiled `occupation._Stack.through`."""
    result = np.array(np.broadcast_to(later, (*p.shape[1:-2], *later.shape[-2:])), order="C")
    p, years = (each.reshape(len(p), -1, *p.shape[-2:]) for each in (p, years))
    _through(p, years, longest, spacing, order, result.reshape(-1, *later.shape[-2:]))
    return result


@cache
def _continuous(size: int) -> Callable[[Floats, Floats, Floats, Floats], None]:
    single, double = (0,) * size, (0,) * (2 * size)

    def kernel(rates: Floats, widths: Floats, inside: Floats, found: Floats) -> None:
        tables, steps, _, columns = rates.shape
        paired, avoiding = (
            aligned(MATRICES * 4 * size**2, LANES),
            aligned(MATRICES * size**2, LANES),
        )
        moved, results = aligned(size * columns, LANES), aligned(3 * size * columns, LANES)
        for step in range(steps):
            for first in range(0, tables, LANES):
                for lane in range(LANES):
                    table = min(first + lane, tables - 1)
                    for i in range(size):
                        for j in range(columns):
                            moved[i * columns + j, lane] = rates[table, step, i, j] * widths[step]
                norms = spread(0.0)
                for i in range(size):
                    exits, norm = spread(0.0), spread(inside[i] * widths[step])
                    for j in range(columns):
                        exits += load(moved, i * columns + j)
                    for j in range(size):
                        entry = load(moved, i * columns + j) - exits * (1.0 * (i == j))
                        norm += where_above(entry, 0.0, entry, 0.0 - entry)
                        top, low = 2 * size * i + j, 2 * size * (size + i) + j
                        store(paired, top, entry)
                        store(paired, top + size, spread((i == j) * inside[i] * widths[step]))
                        store(paired, low, spread(0.0))
                        store(paired, low + size, entry)
                        store(avoiding, i * size + j, entry * ((1 - inside[i]) * (1 - inside[j])))
                    norms = where_above(norm, norms, norm, norms)
                shrink = series(paired, largest(norms), double)
                series(avoiding, largest(norms), single)

                for which in range(3):
                    work, side = (avoiding, size) if which == 2 else (paired, 2 * size)
                    for i in range(size):
                        cell, row = i * side + size * (which == 1), (which * size + i) * columns
                        for j in range(size, columns):
                            store(results, row + j, spread(0.0))
                        for k in range(size):
                            kept = (1 - inside[i]) * (1 - inside[k]) if which == 2 else 1.0
                            end = load(work, W * side**2 + cell + k) + 1.0 * (i == k and which != 1)
                            store(results, row + k, end * kept)
                            share = load(work, F * side**2 + cell + k) * (shrink * kept)
                            for j in range(size, columns):
                                left = share * load(moved, k * columns + j)
                                store(results, row + j, load(results, row + j) + left)
                    for lane in range(min(LANES, tables - first)):
                        table = step * tables + first + lane
                        for i in range(size):
                            for j in range(columns):
                                row = (which * size + i) * columns + j
                                found[which, table, i, j] = results[row, lane]
                        for j in range(size, columns):
                            found[which, table, j, j] = which != 1

    return _compile(kernel)


@_compile
def _through(
    p: Floats, years: Floats, longest: Floats, spacing: float, order: Ints, result: Floats
) -> None:
    (tables, size, points), columns = result.shape, p.shape[-1]
    # The two halves take turns to hold the probabilities before and after a block.
    turns, later, now = aligned(2 * size * points, LANES), 0, size * points
    chances, added = aligned(size * columns, LANES), aligned(size * columns, LANES)
    for first in range(0, tables, LANES):
        for lane, i, point in np.ndindex(LANES, size, points):
            turns[later + i * points + point, lane] = result[
                min(first + lane, tables - 1), i, point
            ]
        previous = -1
        for block in order:
            for lane in range(LANES if block != previous else 0):
                table = min(first + lane, tables - 1)
                for i in range(size):
                    for j in range(columns):
                        chances[i * columns + j, lane] = p[block, table, i, j]
                        added[i * columns + j, lane] = years[block, table, i, j]
            for cell in range(size * columns if block != previous else 0):
                chance = load(chances, cell)
                mean = where_above(chance * chance, 0.0, load(added, cell) / chance, 0.0)
                mean = where_above(mean, longest[block], longest[block], mean)
                # Adding and taking away a large number rounds to about twelve decimals.
                store(added, cell, where_above(mean, 0.0, mean / spacing, 0.0) + 4096.0 - 4096.0)
            previous = block
            for row in range(now, now + size * points):
                store(turns, row, spread(0.0))
            for i in range(size):
                for j in range(columns):
                    chance, amount = load(chances, i * columns + j), load(added, i * columns + j)
                    if largest(chance * chance) == 0:
                        continue
                    least, most = int(-largest(0.0 - amount)), math.ceil(largest(amount))
                    for shift in range(least, min(most + 1, points)):
                        apart = amount - float(shift)
                        near = 1.0 - where_above(apart, 0.0, apart, 0.0 - apart)
                        share, row = chance * where_above(near, 0.0, near, 0.0), now + i * points
                        if j >= size:
                            store(turns, row + shift, load(turns, row + shift) + share)
                        for point in range(points - shift if j < size else 0):
                            gain = share * load(turns, later + j * points + point)
                            store(
                                turns, row + shift + point, load(turns, row + shift + point) + gain
                            )
            later, now = now, later
        for lane, i, point in np.ndindex(min(LANES, tables - first), size, points):
            result[first + lane, i, point] = turns[later + i * points + point, lane]
