"""Block-by-block solving against Calhoun's dense matrix: 6 states, 100 ages, 100 durations."""

import tracemalloc

import numpy as np
import pandas as pd
from scipy.linalg import expm

import mslt
from mslt.core.durations import DurationCohort, DurationSchedule

from harness import best_time, report

STATES, AGES = 6, 100
KEEP = np.zeros((STATES, STATES), dtype=bool)
KEEP[[0, 1], [1, 0]] = True


def random_rates(durations):
    shape = (AGES, durations, STATES, STATES + 1)
    return np.random.default_rng(1).uniform(0, 0.05, shape) * (1 - np.eye(*shape[2:]))


def by_blocks(rates, method):
    """Return the years ahead at the first age, from each duration and state."""
    schedule = DurationSchedule(rates[None, None], 1.0, "stop", method, np.ones(STATES, bool), KEEP)
    return DurationCohort(schedule).by_duration(None)[0, 0, 0]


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


def from_a_frame(rates):
    age, duration, origin, to = np.nonzero(rates)
    names = np.array([*"abcdef", "dead"])
    rows = pd.DataFrame({"age": age, "duration": duration, "from": names[origin], "to": names[to]})
    rows["rate"] = rates[rates > 0]
    return lambda: mslt.from_durations(rows, keep="a:b,b:a", radix="a", close="stop").expectancy()


def main(scale=1):
    rates = random_rates(100 * scale)
    print(f"Durations: {STATES} states, {AGES} ages, {rates.shape[1]:,} durations")
    for method in ("exponential", "linear"):
        ours, found = best_time(lambda method=method: by_blocks(rates, method), 5)
        report(f"{method}, by blocks", ours, "s")
        if scale == 1:
            theirs, expected = best_time(lambda method=method: dense(rates, method), 1)
            np.testing.assert_allclose(found, expected, atol=1e-9)
            report(f"{method}, dense", theirs, "s")
            report(f"{method}, times faster", theirs / ours, least=50)
            longer = random_rates(1000)
            slower = best_time(lambda method=method, longer=longer: by_blocks(longer, method))[0]
            report(f"{method}, time for ten times the durations", slower / ours, "times", most=13)
    if scale == 1:
        memory = [megabytes(lambda r=r: by_blocks(r, "exponential")) for r in (rates, longer)]
        report("memory for ten times the durations", memory[1] / memory[0], "times", most=13)
    seconds = best_time(from_a_frame(rates), 1)[0]
    report(f"from a frame of {np.count_nonzero(rates):,} rows", seconds, "s")


if __name__ == "__main__":
    main()
