"""`--interval delta` beside the estimate alone, from a file to the expectancies."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mslt

from bench_spells import simulated_spells
from bench_tables import simulated_rates
from harness import Seconds, median_times, peak_megabytes, report

GROUPS, PEOPLE = 1000, 641_000
STATES = np.array(["healthy", "mild", "severe", "dead"])


def simulated_counts(groups, states, width):
    """Events and exposure from age 40 to 100, with recovery."""
    rates = simulated_rates(groups)[:, ::width]
    cells = group, age, origin, to = np.nonzero(rates)
    events = np.random.default_rng(1).poisson(2000 * rates[cells])
    columns = {"area": group, "age": 40 + width * age, "from": STATES[origin], "to": STATES[to]}
    rows = pd.DataFrame(columns).assign(events=events, exposure=2000)
    return rows[(origin < states) & ((to < states) | (to == 3))]


def compare(make, path, most=None, repeats=5, **settings):
    """Report processor time, which does not reward the use of a second core."""

    def timed(**intervals):
        started = time.process_time()
        found = make(path, **settings, **intervals).expectancy()
        assert not intervals or (found["se"] > 0).any()
        return Seconds(time.process_time() - started)

    works = timed, lambda: timed(interval="delta")
    median_times(*works, repeats=1)
    estimate, whole = median_times(*works, repeats=repeats)
    report("the estimate", estimate, "s")
    report("with intervals", whole, "s")
    report("ratio", whole / estimate, "times as long", most=most)


def main(scale=1):
    with tempfile.TemporaryDirectory() as folder:
        path, repeats = Path(folder) / "input.csv", 5 if scale == 1 else 1
        for states, width in ((2, 5), (3, 1)):
            rows = simulated_counts(round(GROUPS * scale), states, width)
            rows.to_csv(path, index=False)
            print(f"rates: {rows['area'].nunique():,} groups, {states} states, {len(rows):,} rows")
            compare(mslt.from_rates, path, 1.5, repeats, by="area")
        rows = simulated_spells(round(PEOPLE * scale))
        rows.to_csv(path, index=False)
        print(f"spells: {len(rows):,} rows")
        compare(mslt.from_spells, path, 2, repeats, ages="60:89")
        report("peak memory", peak_megabytes(), "MB")
        if scale <= 1:
            print("The same by Aalen-Johansen")
            compare(mslt.from_spells, path, None, 1, ages="60:89", method="aalen-johansen")


if __name__ == "__main__":
    main()
