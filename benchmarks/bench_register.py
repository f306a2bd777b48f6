"""A simulated register of 20 million person-years in Parquet, sorted by year, through `mslt panel`.

The peer is DuckDB, which counts the same transitions with a window function and checks nothing.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import mslt
from mslt.datasets.disability import DEAD, SEXES, STATES, monthly_probabilities

import harness

PERSON_YEARS, YEARS, COHORT = 20_000_000, 12, 1_000_000
FORMULA = "ns(age, df=3) + sex"
# The file and the temporary folder of the streaming, with some room to spare.
BYTES_PER_ROW = 70
# It times the query alone, without Python's start.
PEER = """
import json, sys, time, duckdb
duckdb.sql(f"set memory_limit = '8GB'; set temp_directory = '{sys.argv[1]}-spill'")
duckdb.sql("set enable_progress_bar = false")
started = time.perf_counter()
rows = duckdb.sql(f'''
    select age, state, following, sex, count(*) from (
        select *, lead(state) over visits as following, lead(age) over visits as later
        from '{sys.argv[1]}/*.parquet' window visits as (partition by id order by age)
    ) where later = age + 1 group by all''').fetchall()
print(json.dumps([time.perf_counter() - started, rows]))
"""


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


def assert_same(counts, truth):
    assert not counts.groupby(["age", "from", "to"])["count"].sum().sub(truth, fill_value=0).any()


def main(scale=1):
    person_years = PERSON_YEARS * scale
    needed, free = person_years * BYTES_PER_ROW, shutil.disk_usage(tempfile.gettempdir()).free
    print(f"A register of {person_years:,} person-years: up to {needed / 1e9:.1f} GB of disk")
    if needed > free:
        sys.exit(f"The temporary folder has {free / 1e9:.1f} GB free. Set TMPDIR.")
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name) / "register").mkdir()
        truth, saved, peaks = simulate(folder, person_years), Path(name) / "fit.mslt", []
        harness.report("its files", sum(f.stat().st_size for f in folder.iterdir()) / 1e6, "MB")

        def ours():
            flags = "--formula", FORMULA, "--by", "sex", "--seed", 1, "--out", saved
            seconds, peak = harness.measured_command("panel", folder, *flags)
            assert_same(mslt.load(saved, "model").details["counts"], truth)
            peaks.append(peak)
            return harness.Seconds(seconds)

        def theirs():
            seconds, rows = json.loads(harness.program(sys.executable, "-c", PEER, folder)())
            assert_same(pd.DataFrame(rows, columns=["age", "from", "to", "sex", "count"]), truth)
            return harness.Seconds(seconds)

        command, count = harness.median_times(ours, theirs, repeats=5 if scale == 1 else 1)
    harness.report("the whole command: checks, fit and 1,000 draws", command, "s")
    harness.report("its peak memory", max(peaks), "MB", most=1500)
    harness.report("DuckDB, the counts alone", count, "s")
    harness.report("ratio", command / count, "times as long", most=2 if scale == 1 else None)


if __name__ == "__main__":
    main()
