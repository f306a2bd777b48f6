"""Many exponential life tables, beside SciPy; and a small run, beside importing pandas."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm

import mslt

from harness import command, median_time, median_times, peak_megabytes, program, report

TABLES, AGES, EXPOSURE = 10_000, 61, 5000.0
STATES = ["a", "b", "c", "dead"]


def simulated_rates(tables):
    """Three living states with recovery, and rates that rise with age."""
    base = np.array([[0, 0.02, 0.005, 0.003], [0.2, 0, 0.05, 0.01], [0.02, 0.1, 0, 0.04]])
    slope = np.array([[0, 0.06, 0.07, 0.08], [-0.02, 0, 0.04, 0.07], [-0.02, -0.02, 0, 0.05]])
    schedule = base * np.exp(slope * np.arange(AGES)[:, None, None])
    return schedule * np.random.default_rng(1).lognormal(0, 0.2, (tables, AGES, 3, 4))


def as_rows(rates):
    table, age, origin, to = np.nonzero(rates)
    origin, to = (pd.Categorical.from_codes(codes, STATES) for codes in (origin, to))
    cells = {"table": table, "age": 50 + age, "from": origin, "to": to}
    return pd.DataFrame(cells | {"rate": rates[rates > 0]})


def with_mslt(rows, **settings):
    return (
        mslt.from_rates(rows, **settings).expectancy().query("state != 'total' and start != 'all'")
    )


def drawn_with_scipy(events, draws):
    drawn = np.random.default_rng(1).standard_gamma(events, (draws, *events.shape[1:]))
    years = with_scipy(drawn / EXPOSURE)[:, 0]
    return years.std(axis=0), np.quantile(years, [0.025, 0.975], axis=0)


def pivoted_with_scipy(rows):
    rates = np.zeros((rows["table"].max() + 1, AGES, 3, 4))
    rates[rows["table"], rows["age"] - 50, rows["from"].cat.codes, rows["to"].cat.codes] = rows[
        "rate"
    ]
    return with_scipy(rates)[:, 0]


def with_scipy(rates):
    q = rates[..., :3] - rates.sum(axis=-1, keepdims=True) * np.eye(3)
    p = expm(q)
    p[:, -1] = 0
    years = np.linalg.solve(q, p - np.eye(3))
    for age in range(AGES - 2, -1, -1):
        years[:, age] += p[:, age] @ years[:, age + 1]
    return years


def main(scale=1):
    tables, events = TABLES * scale, np.ceil(simulated_rates(1) * EXPOSURE)
    counts = as_rows(events).drop(columns="table").rename(columns={"rate": "events"})
    drawn = partial(with_mslt, counts.assign(exposure=EXPOSURE), draws=tables, seed=1)
    print(f"{tables:,} draws of a table of 3 living states and {AGES} ages")
    errors = drawn()["se"]
    if scale > 1:
        report("mslt", median_time(drawn)[0], "s")
    report("peak memory", peak_megabytes(), "MB", most=1024 * scale)
    if scale > 1:
        return
    peer = partial(drawn_with_scipy, events, tables)
    np.testing.assert_allclose(errors, peer()[0].ravel(), rtol=0.05)
    ours, theirs = median_times(drawn, peer, repeats=3)
    report("mslt", ours, "s")
    report("NumPy's draws, scipy.linalg.expm and a NumPy recursion", theirs, "s")
    report("ratio", theirs / ours, "times faster", least=30)

    rows = as_rows(simulated_rates(tables))
    print(f"As many groups, from a frame of {len(rows):,} rows")
    grouped, peer = partial(with_mslt, rows, by="table"), partial(pivoted_with_scipy, rows)
    np.testing.assert_allclose(grouped()["years"], peer().ravel(), rtol=1e-10)
    ours, theirs = median_times(grouped, peer, repeats=3)
    report("mslt", ours, "s")
    report("SciPy, with no checks", theirs, "s")
    report("ratio", theirs / ours, "times faster")

    print("mslt rates on a small file")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rates.csv"
        mslt.datasets.load("rates").to_csv(path, index=False)
        ours, theirs = median_times(
            command("rates", path, "--by", "sex"), program(sys.executable, "-c", "import pandas")
        )
    report("mslt", ours, "s")
    report("importing pandas", theirs, "s")
    report("ratio", ours / theirs, "times as long", most=1.5)


if __name__ == "__main__":
    main()
