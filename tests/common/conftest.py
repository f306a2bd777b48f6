"""Small example files for the checks that every registered method must pass."""

import shlex

import numpy as np
import pandas as pd
import pytest

import mslt

RECORDS = {"panel": 900, "visits": 500, "spells": 900, "nhanes": 1500, "nmes1988": 1500}
DDMSLT = {
    "model.toml": "n1=1\nn2=1\na1=20\na2=35\nu=5\nwidth=5\ndata=2\nlast=1\ndeaths=1\nradix=[1,0]",
    "mr.dat": "0.06 0.08 0.04  0.02  0.02 0.01  0.02 0.01",
    "dr.dat": "0.01 0.01 0.02",
}


def with_design(rows, size):
    """Keep some people, and give each a weight, a cluster, a frequency and replicate weights."""
    rows = rows if "id" in rows else rows.assign(id=np.arange(1, len(rows) + 1))
    rows = rows[rows["id"] <= size]
    person, random = rows["id"].to_numpy() - 1, np.random.default_rng(1)
    stratum, half = person % 40, person // 40 % 2
    weight = random.uniform(0.5, 2, size).round(2)[person]
    # One jackknife replicate for each stratum, which drops one half of it and doubles the other.
    replicates = {f"rep{s}": weight * np.where(stratum == s, 2 * half, 1) for s in range(40)}
    design = {"w": weight, "layer": stratum, "half": half, "four": person % 4, "n": 1 + person % 3}
    return pd.concat([rows, pd.DataFrame(design | replicates, index=rows.index)], axis=1)


@pytest.fixture(scope="session")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("common")
    mslt.datasets.copy(folder)
    for name, size in RECORDS.items():
        with_design(mslt.datasets.load(name), size).to_csv(folder / f"{name}.csv", index=False)
    pd.read_csv(folder / "durations.csv").query("age <= 30").to_csv(
        folder / "durations.csv", index=False
    )
    life = mslt.datasets.load("us_qx_2014_sex")
    life.assign(qx=life["qx"] / 2).to_csv(folder / "other_qx.csv", index=False)
    for name, text in DDMSLT.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture(autouse=True)
def _among_examples(examples, monkeypatch):
    monkeypatch.chdir(examples)


@pytest.fixture
def run(cli):
    """Run a command's own example, with further flags that replace any of the same name."""

    def run_example(command, flags="", file=None):
        own, *given = shlex.split(command.example or "model.toml")
        further = shlex.split(flags)
        kept = [
            part
            for pair in zip(given[::2], given[1::2], strict=True)
            if pair[0] not in further
            for part in pair
        ]
        return cli(
            command.name,
            file or own,
            *kept,
            *further,
            *(() if "--format" in further else ("--format", "csv")),
        )

    return run_example
