"""A simulated register of 50 million person-years in Parquet, sorted by year, through `mslt panel`.

The peer is pandas, which sorts, pairs and counts a tenth of the people in memory.
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import mslt
from mslt.datasets.disability import DEAD, SEXES, STATES, monthly_probabilities

import harness

PERSON_YEARS, YEARS, COHORT = 50_000_000, 12, 1_000_000
FORMULA = "ns(age, df=3) + sex"
# The file and the temporary folder of the streaming, with some room to spare.
BYTES_PER_ROW = 25


def simulate(folder, person_years):
    """Write a file for each year, and return the true counts of moves by age."""
    ages = np.arange(50 + 35 + YEARS)
    monthly = np.array([monthly_probabilities(ages * 1.0, female) for female in (0, 1)])
    chances = np.linalg.matrix_power(monthly, 12).cumsum(axis=-1)
    random, people = np.random.default_rng(1), 0
    counts, writers = np.zeros(len(ages) * 9), {}
    size = min(COHORT, person_years // 500)
    while counts.sum() < person_years:
        id = np.arange(people, people := people + size)
        age, sex = random.integers(50, 85, size), random.integers(0, 2, size)
        state = (random.random(size) < 0.1) * 1
        for year in range(YEARS + 1):
            labels = {"sex": pa.array(SEXES).take(sex), "state": pa.array(STATES).take(state)}
            table = pa.table({"id": id, "age": age.astype(np.int16), **labels})
            if year not in writers:
                writers[year] = pq.ParquetWriter(folder / f"{2000 + year}.parquet", table.schema)
            writers[year].write_table(table)
            if year < YEARS:
                id, age, sex, origin = (each[state != DEAD] for each in (id, age, sex, state))
                state = (random.random((len(id), 1)) > chances[sex, age, origin, :2]).sum(axis=1)
                counts += np.bincount(age * 9 + origin * 3 + state, minlength=len(counts))
                age = age + 1
    for writer in writers.values():
        writer.close()
    cells = pd.MultiIndex.from_product([ages, STATES, STATES], names=["age", "from", "to"])
    return pd.Series(counts, cells)


def count_with_pandas(folder):
    rows = pd.read_parquet(folder).sort_values(["id", "age"])
    after = rows.groupby("id")[["age", "state"]].shift(-1)
    steps = rows.assign(to=after["state"])[after["age"] == rows["age"] + 1]
    return steps.rename(columns={"state": "from"}).groupby(["age", "from", "to"]).size()


def assert_same(model, counts):
    ours = model.details["counts"].set_index(["age", "from", "to"])["count"]
    assert not ours.sub(counts, fill_value=0).any()


def main(scale=1):
    person_years = PERSON_YEARS * scale
    needed, free = person_years * BYTES_PER_ROW, shutil.disk_usage(tempfile.gettempdir()).free
    print(f"A register of {person_years:,} person-years: up to {needed / 1e9:.1f} GB of disk")
    if needed > free:
        print(f"  NOT RUN: the temporary folder has {free / 1e9:.1f} GB free. Set TMPDIR.")
        return
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name) / "register").mkdir()
        started = time.perf_counter()
        truth = simulate(folder, person_years)
        harness.report("simulating it", time.perf_counter() - started, "s")
        harness.report("its person-years", truth.sum() / 1e6, "million")
        harness.report("its files", sum(f.stat().st_size for f in folder.iterdir()) / 1e6, "MB")
        saved = Path(name) / "fit.mslt"
        flags = "--formula", FORMULA, "--by", "sex", "--seed", 1, "--out", saved
        seconds, peak = harness.measured_command("panel", folder, *flags)
        assert_same(mslt.load(saved, "model"), truth)
        harness.report("counting, fitting and 1,000 draws, clustered by person", seconds, "s")
        harness.report("person-years a second", truth.sum() / seconds / 1e6, "million")
        harness.report("peak memory", peak, "MB", most=4000)
        if scale > 1:
            return

        (folder := Path(name) / "tenth").mkdir()
        simulate(folder, person_years // 10)
        ours, model = harness.median_time(lambda: mslt.fit_panel(folder, FORMULA), repeats=1)
        theirs, counts = harness.median_time(lambda: count_with_pandas(folder), repeats=1)
        assert_same(model, counts)
        harness.report("a tenth: streamed, checked and fitted", ours, "s")
        harness.report("a tenth: only counted, by pandas in memory", theirs, "s")
        harness.report("pandas's time over ours", theirs / ours)


if __name__ == "__main__":
    main()
