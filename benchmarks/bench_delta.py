"""`--interval delta` beside the estimate alone."""

import resource
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mslt

from bench_memory import simulated_counts
from bench_spells import simulated_spells
from harness import command, measured_command, report

GROUPS, PEOPLE = 1000, 641_000


def clocks():
    """Return the wall-clock time, and the processor time of this process and its children."""
    both = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return np.array([time.perf_counter(), sum(each.ru_utime + each.ru_stime for each in both)])


def timed(work):
    started = clocks()
    work()
    return clocks() - started


def compare(what, estimate, whole, repeats, most=None):
    rounds = [[timed(estimate), timed(whole)] for _ in range(repeats)]
    without, with_intervals = np.median(rounds, axis=0)
    wall, processor = with_intervals / without
    report(f"{what}, the estimate", without[0], "s")
    report("  with intervals", with_intervals[0], "s")
    report("  ratio", wall, "times as long", most=most)
    report("  ratio of processor time", processor)


def run(name, make, rows, most, repeats, **settings):
    """Time the command, which has the target, and then the same work without starting Python."""
    print(f"mslt {name}: {len(rows):,} rows, {settings}")
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder) / "input.csv", Path(folder) / "result.csv"
        rows.to_csv(path, index=False)
        flags = [name, path, "--out", out, *(f"--{k}={v}" for k, v in settings.items())]
        report("peak memory", measured_command(*flags, "--interval=delta")[1], "MB")
        assert pd.read_csv(out).query("state == 'total'")["se"].gt(0).all()
        compare("the command", command(*flags), command(*flags, "--interval=delta"), repeats, most)
        if repeats > 1:
            drawn = measured_command(*flags, "--draws=1000", "--seed=1")
            report("with 1,000 draws instead", drawn[0], "s")
            works = (partial(make, path, **settings, interval=kind) for kind in (None, "delta"))
            compare("in Python", *(lambda w=work: w().expectancy() for work in works), repeats)


def main(scale=1):
    repeats = 9 if scale == 1 else 1
    run("rates", mslt.from_rates, simulated_counts(round(GROUPS * scale)), 1.5, repeats, by="area")
    spells = simulated_spells(round(PEOPLE * scale))
    run("spells", mslt.from_spells, spells, 2, repeats, ages="60:89")
    if scale <= 1:
        run("spells", mslt.from_spells, spells, None, 1, ages="60:89", method="aalen-johansen")


if __name__ == "__main__":
    main()
