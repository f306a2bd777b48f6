"""Many exponential life tables, beside SciPy; and a small run, beside importing pandas."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.linalg import expm

import mslt
from mslt.core.cohorts import MarkovCohort
from mslt.core.schedules import RateSchedule

from harness import best_time, best_times, command, peak_megabytes, program, report

TABLES, AGES = 10_000, 61


def simulated_rates(tables):
    """Three living states with recovery, and rates that rise with age."""
    base = np.array([[0, 0.02, 0.005, 0.003], [0.2, 0, 0.05, 0.01], [0.02, 0.1, 0, 0.04]])
    slope = np.array([[0, 0.06, 0.07, 0.08], [-0.02, 0, 0.04, 0.07], [-0.02, -0.02, 0, 0.05]])
    schedule = base * np.exp(slope * np.arange(AGES)[:, None, None])
    return schedule * np.random.default_rng(1).lognormal(0, 0.2, (tables, AGES, 3, 4))


def with_mslt(rates):
    return MarkovCohort(RateSchedule(rates, np.ones(AGES), "open")).by_start(None)


def with_scipy(rates):
    q = rates[..., :3] - rates.sum(axis=-1, keepdims=True) * np.eye(3)
    p = expm(q)
    p[:, -1] = 0
    years = np.linalg.solve(q, p - np.eye(3))
    for age in range(AGES - 2, -1, -1):
        years[:, age] += p[:, age] @ years[:, age + 1]
    return years


def main(scale=1):
    rates = simulated_rates(TABLES * scale)
    print(f"{len(rates):,} tables of 3 living states and {AGES} ages")
    with_mslt(rates)
    ours, found = best_time(lambda: with_mslt(rates), 7)
    report("mslt", ours, "s")
    report("peak memory", peak_megabytes(), "MB", most=1024 * scale)
    if scale > 1:
        return
    theirs, expected = best_time(lambda: with_scipy(rates))
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    report("scipy.linalg.expm and a NumPy recursion", theirs, "s")
    report("ratio", theirs / ours, "times faster", least=30)

    print("mslt rates on a small file")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rates.csv"
        mslt.datasets.load("rates").to_csv(path, index=False)
        ours, theirs = best_times(
            command("rates", path, "--by", "sex"), program(sys.executable, "-c", "import pandas")
        )
    report("mslt", ours, "s")
    report("importing pandas", theirs, "s")
    report("ratio", ours / theirs, "times as long", most=1.5)


if __name__ == "__main__":
    main()
