"""`--interval delta` beside the estimate alone, in processor time."""

import resource
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

import mslt

from bench_memory import simulated_counts
from bench_spells import simulated_spells
from harness import Seconds, command, measured_command, median_times, report

GROUPS, PEOPLE = 1000, 641_000


def processor_time(work):
    def used():
        both = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        return sum(each.ru_utime + each.ru_stime for each in both)

    started = used()
    work()
    return Seconds(used() - started)


def compare(what, estimate, whole, repeats, most=None):
    works = [partial(processor_time, work) for work in (estimate, whole)]
    without, with_intervals = median_times(*works, repeats=repeats)
    report(f"{what}, the estimate", without, "s")
    report("  with intervals", with_intervals, "s")
    report("  ratio", with_intervals / without, "times as long", most=most)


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
            works = (partial(make, path, **settings, interval=kind) for kind in (None, "delta"))
            compare("in Python", *(lambda w=work: w().expectancy() for work in works), repeats)


def main(scale=1):
    repeats = 5 if scale == 1 else 1
    run("rates", mslt.from_rates, simulated_counts(round(GROUPS * scale)), 1.5, repeats, by="area")
    spells = simulated_spells(round(PEOPLE * scale))
    run("spells", mslt.from_spells, spells, 2, repeats, ages="60:89")
    if scale <= 1:
        run("spells", mslt.from_spells, spells, None, 1, ages="60:89", method="aalen-johansen")


if __name__ == "__main__":
    main()
