"""How far the table kernel is from this machine's arithmetic and memory limits."""

import numpy as np
from numba import njit

from mslt.core import exponential, kernels, parallel
from mslt.core.cohorts import MarkovCohort
from mslt.core.lanes import LANES, load, spread, store
from mslt.core.schedules import RateSchedule

from bench_tables import AGES, TABLES, simulated_rates
from harness import median_time, report

# For 3 states: 7 products and 4 cubics of 27 multiply-adds each, and 2 products a doubling.
PRODUCT_FLOPS = 54
SERIES_FLOPS = 11 * PRODUCT_FLOPS


@njit(nogil=True)
def multiply_adds(numbers, rounds):
    """Do nothing but arithmetic, in enough independent chains to keep the processor busy."""
    k, step = spread(0.999), spread(0.001)
    a, b, c, d = load(numbers, 0), load(numbers, 1), load(numbers, 2), load(numbers, 3)
    e, f, g, h = load(numbers, 4), load(numbers, 5), load(numbers, 6), load(numbers, 7)
    for _ in range(rounds):
        a, b = a * k + step, b * k + step
        c, d = c * k + step, d * k + step
        e, f = e * k + step, f * k + step
        g, h = g * k + step, h * k + step
    store(numbers, 0, (a * b + c) * (d * e + f) + g)
    store(numbers, 1, h)


def move_the_same_bytes(rates):
    """Read and write what the job does, on the same threads, with next to no arithmetic."""
    flat = rates.reshape(len(rates), -1)
    p, y, years = (np.empty((len(rates), AGES * 9)) for _ in range(3))

    def exponentials(part):
        p[part], y[part] = flat[part, : AGES * 9], flat[part, -AGES * 9 :]

    parts = parallel.spans(len(rates), 100)
    parallel.map_threads(exponentials, parts)
    parallel.map_threads(lambda part: np.add(p[part], y[part], out=years[part]), parts)


def main(scale=1):
    rates = simulated_rates(TABLES * scale)
    print("The kernel on one core, with its data in the cache")
    few, widths, rounds = rates[:128], np.ones(AGES), 2_000_000
    norms = np.abs(exponential.generator_matrix(few)).sum(axis=-1).max(axis=-1)
    doublings = np.maximum(np.ceil(np.log2(norms / exponential.RADIUS)), 0)
    flops = (SERIES_FLOPS + 2 * PRODUCT_FLOPS * doublings).sum()
    p, y = np.empty((2, *few.shape[:-1], 3))
    seconds, _ = median_time(lambda: kernels._exponential(3)(few, widths, p, y), 300)
    peak, _ = median_time(lambda: multiply_adds(np.ones((8, LANES)), rounds), 20)
    peak = 8 * 2 * LANES * rounds / peak
    report("one exponential and its integral", seconds / norms.size * 1e9, "ns")
    report("arithmetic", flops / seconds / 1e9, "GFLOP/s")
    report("this core's limit", peak / 1e9, "GFLOP/s")

    print(f"{len(rates):,} whole tables, on all cores")
    schedule = RateSchedule(rates, widths, "open")
    ours, _ = median_time(lambda: MarkovCohort(schedule).by_start(None), 9)
    floor, _ = median_time(lambda: move_the_same_bytes(rates), 9)
    report("mslt", ours, "s")
    report("only moving the same bytes", floor, "s")
    report("ratio", ours / floor, "times the memory limit")


if __name__ == "__main__":
    main()
