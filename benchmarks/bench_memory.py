"""Many groups times many draws, from a file: memory must not grow with their product."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bench_tables import AGES, simulated_rates
from harness import measured_command, report

GROUPS, DRAWS, EXPOSURE = 1000, 1000, 5000


def simulated_counts(groups):
    events = np.random.default_rng(2).poisson(simulated_rates(groups) * EXPOSURE)
    states = ["a", "b", "c", "dead"]
    cells = pd.MultiIndex.from_product(
        [range(groups), range(50, 50 + AGES), states[:3], states],
        names=["area", "age", "from", "to"],
    )
    rows = pd.DataFrame({"events": events.ravel(), "exposure": EXPOSURE}, cells).reset_index()
    return rows[rows["from"] != rows["to"]]


def main(scale=1):
    groups = GROUPS * scale
    print(f"mslt rates: {groups:,} groups by {DRAWS:,} draws, 3 states and {AGES} ages")
    with tempfile.TemporaryDirectory() as folder:
        counts, result = Path(folder) / "counts.csv", Path(folder) / "result.csv"
        simulated_counts(groups).to_csv(counts, index=False)
        flags = "--by", "area", "--draws", DRAWS, "--seed", 1, "--out", result
        seconds, megabytes = measured_command("rates", counts, *flags)
        assert pd.read_csv(result)["se"].gt(0).sum() == groups * 16
    report("time", seconds, "s")
    report("peak memory", megabytes, "MB", most=2048 if scale == 1 else None)


if __name__ == "__main__":
    main()
