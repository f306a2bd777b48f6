"""Tables that borrow strength between simulated areas, beside direct ones, with intervals."""

import sys
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

import mslt

from harness import median_time, median_times, peak_megabytes, report

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from areas import areas

AREAS = 300


def counts(size):
    return pd.concat(areas(seed, size)[0].assign(sex=sex) for seed, sex in enumerate("fm"))


def sullivan(data, **flags):
    return mslt.sullivan(data, by="area,sex", **flags).expectancy()


def rates(data, **flags):
    data = data.drop(columns=["prevalence", "n"])
    return mslt.from_rates(data, by="area,sex", draws=1000, seed=1, **flags).expectancy()


def main(scale=1):
    warnings.simplefilter("ignore", mslt.MsltWarning)
    data = counts(AREAS * scale)
    print(f"{AREAS * scale:,} areas by two sexes, in 20 age groups")
    for method in sullivan, rates:
        direct, borrowed = median_times(
            partial(method, data, keep_going=True), partial(method, data, borrow="area"), repeats=3
        )
        report(f"{method.__name__}, direct", direct, "s")
        report(f"{method.__name__} --borrow", borrowed, "s")
        report("ratio", borrowed / direct, "times as long", most=5)
        if scale > 1:
            usual = median_time(partial(method, counts(AREAS), borrow="area"))[0]
            report(f"beside {AREAS} areas", borrowed / usual, "times as long", most=1.2 * scale)
    report("peak memory", peak_megabytes(), "MB", most=1000 if scale == 1 else None)


if __name__ == "__main__":
    main()
