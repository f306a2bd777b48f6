"""Block-by-block solving against Calhoun's dense matrix: 6 states, 100 ages, 100 durations."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import expm

import mslt

from harness import median_time, median_times, report

STATES, AGES = 6, 100
KEEP = np.zeros((STATES, STATES), dtype=bool)
KEEP[[0, 1], [1, 0]] = True


def random_rates(durations):
    shape = (AGES, durations, STATES, STATES + 1)
    return np.random.default_rng(1).uniform(0, 0.05, shape) * (1 - np.eye(*shape[2:]))


def dense(rates, method):
    """The same from one matrix per age, on the cells "new", 0, 1, ... of every state."""
    durations = rates.shape[1]
    cells = (durations + 1) * STATES
    identity, states = np.eye(cells), np.tile(np.eye(STATES), (durations + 1, 1))
    older = np.minimum(np.arange(1, durations + 2), durations)
    ahead = np.zeros((durations + 1, STATES, STATES))
    for observed in rates[::-1]:
        own = np.concatenate([observed[:1], (observed[:-1] + observed[1:]) / 2, observed[-1:]])
        q = np.zeros((durations + 1, STATES, durations + 1, STATES))
        q[:, :, 0] = own[..., :STATES] * ~KEEP
        q[range(durations + 1), :, range(durations + 1)] += own[..., :STATES] * KEEP
        q = q.reshape(cells, cells) - np.diag(own.sum(axis=-1).ravel())
        if method == "linear":
            p = np.linalg.solve(identity - q / 2, identity + q / 2)
            years = (states + p @ states) / 2
        else:
            p = expm(q)
            years = np.linalg.solve(q, p @ states - states)
        ahead = (years + p @ ahead[older].reshape(cells, STATES)).reshape(ahead.shape)
    return ahead[1:]


def megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def from_a_frame(rates, method):
    """Return a function that gives the years ahead at the first age, from duration 0."""
    age, duration, origin, to = np.nonzero(rates)
    origin, to = (pd.Categorical.from_codes(codes, [*"abcdef", "dead"]) for codes in (origin, to))
    rows = pd.DataFrame({"age": age, "duration": duration, "from": origin, "to": to})
    rows["rate"] = rates[rates > 0]
    settings = {"keep": "a:b,b:a", "close": "stop", "method": method}
    return lambda: mslt.from_durations(rows, **settings).expectancy().query("state != 'total'")


def main(scale=1):
    rates, longer = random_rates(100 * scale), random_rates(1000)
    print(f"Durations: {STATES} states, {AGES} ages, {rates.shape[1]:,} durations, from a frame")
    for method in ("exponential", "linear"):
        work, peer = from_a_frame(rates, method), partial(dense, rates, method)
        if scale > 1:
            report(method, median_time(work)[0], "s")
            continue
        np.testing.assert_allclose(work()["years"], peer()[0].ravel(), atol=1e-9)
        ours, theirs, slower = median_times(work, peer, from_a_frame(longer, method), repeats=3)
        report(f"{method}, by blocks", ours, "s")
        report(f"{method}, dense", theirs, "s")
        report(f"{method}, times faster", theirs / ours, least=50)
        report(f"{method}, time for ten times the durations", slower / ours, "times", most=13)
    if scale == 1:
        memory = [megabytes(from_a_frame(each, "exponential")) for each in (rates, longer)]
        report("memory for ten times the durations", memory[1] / memory[0], "times", most=13)


if __name__ == "__main__":
    main()
