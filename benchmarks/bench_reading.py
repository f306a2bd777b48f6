"""Reading a clean CSV of a million rows, beside pandas.read_csv."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mslt
from mslt.io.reading import read

from harness import median_times, report


def simulated_panel(rows):
    random = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "id": np.arange(rows) // 10 + 1,
            "age": 50 + np.arange(rows) % 10 * 2,
            "state": random.choice(["healthy", "disabled", "dead"], rows),
            "sex": random.choice(["female", "male"], rows),
            "income": random.lognormal(10, 1, rows).round(2),
            "weight": random.gamma(4, 0.25, rows).round(6),
        }
    )


def as_a_command_does(path):
    sheet = read(path)
    labels = [sheet.labels(name) for name in ("state", "sex")]
    return labels, sheet.ages(), [sheet.numbers(name) for name in ("id", "income", "weight")]


def main(scale=1):
    rows = 1_000_000 * scale
    print(f"Reading a simulated panel of {rows:,} rows from CSV")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "panel.csv"
        simulated_panel(rows).to_csv(path, index=False)
        pd.testing.assert_frame_equal(
            mslt.read_table(path).astype({"state": str, "sex": str}), pd.read_csv(path)
        )
        readers = mslt.read_table, as_a_command_does, pd.read_csv
        jobs = (partial(reader, path) for reader in readers)
        ours, checked, theirs = median_times(*jobs, repeats=9 if scale > 1 else 40)
    report("mslt.read_table", ours, "s")
    report("pandas.read_csv", theirs, "s")
    report("read_table's time over pandas's", ours / theirs, most=1.5)
    report(
        "the same with a digest and each column converted, as in a command",
        checked / theirs,
        most=1.5,
    )


if __name__ == "__main__":
    main()
