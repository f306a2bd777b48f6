"""Life-course measures beside the expectancies, and simulation beside vectorised NumPy."""

from functools import partial

import numpy as np
import pandas as pd

import mslt

from harness import median_time, median_times, peak_megabytes, report

STATES = ["healthy", "mild", "severe", "dead"]
AGES = np.arange(50, 111)
# The rate of each move at 50, and its yearly growth.
AT_50 = np.array([[0, 0.02, 0.003, 0.002], [0.25, 0, 0.04, 0.008], [0.04, 0.15, 0, 0.04]])
GROWTH = np.array([[0, 0.05, 0.06, 0.085], [-0.03, 0, 0.04, 0.07], [-0.04, -0.03, 0, 0.05]])
RATES = AT_50 * np.exp(GROWTH * (AGES - 50)[:, None, None])


def invented_table(**settings):
    cells = pd.MultiIndex.from_product([AGES, STATES[:3], STATES], names=["age", "from", "to"])
    rows = pd.DataFrame({"events": RATES.ravel() * 5000, "exposure": 5000}, cells).reset_index()
    return mslt.from_rates(rows[rows["from"] != rows["to"]], radix="healthy=1", **settings)


def numpy_spells(people, seed):
    """Simulate the same lives an age at a time, with everyone who is alive in one array."""
    random = np.random.default_rng(seed)
    exits = RATES.sum(axis=-1)
    choices = np.cumsum(RATES, axis=-1)[..., :-1] / exits[..., None]
    state, entered = np.zeros(people, dtype=np.int64), np.full(people, 50.0)
    alive, parts = np.arange(people), []
    for step, age in enumerate(AGES):
        end = age + 1 if age < AGES[-1] else np.inf
        who, now = alive, float(age)
        while len(who):
            now = now + random.standard_exponential(len(who)) / exits[step][state[who]]
            moving = np.flatnonzero(now < end)
            who, now = who[moving], now[moving]
            origin = state[who]
            target = (random.random((len(who), 1)) >= choices[step][origin]).sum(axis=1)
            parts.append((who, entered[who], now, origin, target))
            state[who], entered[who] = target, now
            who, now = who[target < 3], now[target < 3]
        alive = alive[state[alive] < 3]
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    person, start, stop, origin, target = (column[order] for column in columns)
    origin, target = (pd.Categorical.from_codes(codes, STATES) for codes in (origin, target))
    spells = {"id": person + 1, "age_start": start, "age_end": stop, "from": origin, "to": target}
    return pd.DataFrame(spells, copy=False)


def check_years(spells, table, people):
    """Fail unless the simulated years in each state are the table's, within their error."""
    means, sds = (
        found[found["start"] == "all"].set_index("state").iloc[:, -1]
        for found in (table.expectancy(), table.measure("sd"))
    )
    lived = (spells["age_end"] - spells["age_start"]).groupby(spells["from"], observed=True).sum()
    for state, years in lived.items():
        assert abs(years / people - means[state]) < 4.5 * sds[state] / np.sqrt(people), state


def main(scale=1):
    draws, people = 1000 * scale, 1_000_000 * scale
    print(f"Life-course measures: {draws:,} draws of 3 states and 61 ages")
    table = invented_table(draws=draws, seed=1)
    names = ("risk", "episodes", "sd")
    usual, *others = median_times(table.expectancy, *(partial(table.measure, n) for n in names))
    report("expectancies", usual, "s")
    for name, seconds in zip(names, others, strict=True):
        report(f"{name}, over the expectancies", seconds / usual, "times")
    report("all three, over the expectancies", sum(others) / usual, "times", most=10)

    print(f"Simulation: {people:,} lives as spells")
    table = invented_table()
    check_years(table.simulate(people, "spells", seed=1), table, people)
    if scale > 1:
        report("mslt", median_time(lambda: table.simulate(people, "spells", seed=1))[0], "s")
    else:
        check_years(numpy_spells(people, 1), table, people)
        one_thread = invented_table(jobs=1)
        ours, alone, theirs = median_times(
            lambda: table.simulate(people, "spells", seed=1),
            lambda: one_thread.simulate(people, "spells", seed=1),
            lambda: numpy_spells(people, 1),
        )
        report("mslt", ours, "s")
        report("vectorised NumPy", theirs, "s")
        report("speed against NumPy", theirs / ours, "times", least=10)
        report("the same on one thread", theirs / alone, "times")
    report("peak memory", peak_megabytes(), "MB")


if __name__ == "__main__":
    main()
