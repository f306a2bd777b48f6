"""The birth-death method against the matrix exponential: 500 states, each with five neighbours."""

import numpy as np
import pandas as pd

import mslt

from harness import median_time, report

AGES, NEIGHBOURS = 100, 5


def regions(size):
    random = np.random.default_rng(1)
    age, origin, move = np.indices((AGES, size, NEIGHBOURS + 1)).reshape(3, -1)
    dies = move == NEIGHBOURS
    names = np.array([*(f"r{place}" for place in range(size)), "dead"])
    to = np.where(dies, size, (origin + 3**move) % size)
    rate = np.where(dies, 1e-4 * np.exp(0.08 * age), 0.01) * random.uniform(0.5, 1.5, len(age))
    rows = pd.DataFrame({"age": age, "from": names[origin], "to": names[to], "rate": rate})
    return rows, dict(zip(names[:-1], random.uniform(1, 10, size), strict=True))


def everyone(build, rows, radix):
    return lambda: build(rows, radix=radix).expectancy().query("start == 'all'")["years"].to_numpy()


def main(scale=1):
    size = 500
    rows, radix = regions(size)
    if scale > 1:
        # More states would pass the limit on states, so the job grows by groups.
        rows = pd.concat([rows.assign(copy=copy) for copy in range(scale)])
    print(f"Birth-death: {size} states, {AGES} ages, {len(rows):,} rows")
    by = "copy" if scale > 1 else None
    ours, found = median_time(
        everyone(lambda *a, **k: mslt.birth_death(*a, by=by, **k), rows, radix)
    )
    report("birth-death", ours, "s")
    if scale > 1:
        return
    theirs, expected = median_time(everyone(mslt.from_rates, rows, radix), 1)
    report("rates, exponential", theirs, "s")
    report("times faster", theirs / ours)
    report("largest difference", np.abs(found - expected).max(), "years", most=0.05)
    larger = median_time(everyone(mslt.birth_death, *regions(3 * size)))[0]
    report("time for three times the states and moves", larger / ours, "times", most=4.5)


if __name__ == "__main__":
    main()
