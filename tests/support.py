"""Helpers that tests share."""

import io
import json
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mslt.commands import METHODS

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared(path):
    """Return the path of a file of outside data or results, skipping the test without it."""
    if not SHARED.is_dir():
        pytest.skip("../shared is absent")
    return SHARED / path


def reference(name):
    return json.loads(shared(f"reference/{name}.json").read_text(encoding="utf-8"))


def frame(text):
    """Read a small CSV written in a test."""
    return pd.read_csv(io.StringIO(textwrap.dedent(text).strip()))


def pick(result, **labels):
    """Return the one row of a result with these labels."""
    rows = result
    for name, label in labels.items():
        rows = rows[rows[name] == label]
    assert len(rows) == 1, f"{len(rows)} rows have {labels}"
    return rows.iloc[0]


def years(table, start="all", state="total", **settings):
    """Return one expectancy of a table with one group."""
    return pick(table.expectancy(**settings), start=start, state=state)["years"]


def matrix(result, starts, states, value="years"):
    """Return a result at one age as an array, with `start` in rows."""
    return result.pivot(index="start", columns="state", values=value).loc[starts, states].to_numpy()


def noted(notes, *words):
    """Say whether one note has all the words."""
    return any(all(word in note for word in words) for note in notes)


def design_covariance(stratum, totals):
    """Return the textbook covariance of the sum of clusters' totals, a stratum at a time."""
    strata = (np.asarray(totals, float)[stratum == each] for each in np.unique(stratum))
    return sum(len(own) * np.atleast_2d(np.cov(own, rowvar=False)) for own in strata)


def every_method(*options):
    """Run a test for each registered method that has all these options."""
    chosen = [
        each
        for each in METHODS.values()
        if set(options) <= {o.name for o in (*each.options, *each.tables)}
    ]
    return pytest.mark.parametrize("command", chosen, ids=lambda command: command.key)


def example_rows(command):
    """Return the records of a command's example, less the replicate weights: they write slowly."""
    return pd.read_csv(command.example.split()[0], usecols=lambda name: not name.startswith("rep"))


def warned(run, *words):
    """Say whether one of a run's warnings has all the words."""
    return noted([line for line in run.err.splitlines() if line.startswith("- Warning")], *words)
