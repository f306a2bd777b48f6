"""A check of fit that every model gives: observed beside expected prevalence and survival."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslt.arrays import AGE_TOLERANCE, Floats
from mslt.inputs.covariates import SMALLEST_CELL
from mslt.inputs.states import TOTAL

PREVALENCE, SURVIVAL = "prevalence", "survival"
# Survival is followed from the first age with this many at risk, lest one early death halve it.
LEAST_AT_RISK = 20.0


class Prevalence(NamedTuple):
    """At A ages, the number seen alive, and their observed and expected shares (A, S)."""

    ages: Floats
    n: Floats
    observed: Floats
    expected: Floats


class Mortality(NamedTuple):
    """Between A + 1 ages, the mean number at risk, and the observed and expected hazards (A,)."""

    edges: Floats
    n: Floats
    observed: Floats
    expected: Floats


def observed_expected(
    living: Sequence[str], prevalence: Prevalence, mortality: Mortality | None
) -> pd.DataFrame:
    """Return `quantity, age, state, n, observed, expected`, but for the ages of very few people."""
    ages, n, observed, expected = (each[prevalence.n >= SMALLEST_CELL] for each in prevalence)
    size = len(living)
    shares, states = (observed.ravel(), expected.ravel()), np.tile(living, len(ages))
    parts: list[Sequence[Any]] = [(PREVALENCE, ages.repeat(size), states, n.repeat(size), *shares)]
    if mortality is not None and mortality.n.max(initial=0) >= SMALLEST_CELL:
        run = followed(mortality.n)
        alive = (np.exp(-np.append(0.0, np.cumsum(each[run]))) for each in mortality[2:])
        at_risk = np.append(mortality.n[run.start], mortality.n[run])
        parts.append((SURVIVAL, mortality.edges[run.start : run.stop + 1], TOTAL, at_risk, *alive))
    columns = ("quantity", "age", "state", "n", "observed", "expected")
    frames = [pd.DataFrame(dict(zip(columns, part, strict=True))) for part in parts]
    frame = pd.concat([each for each in frames if len(each)] or frames, ignore_index=True)
    ages = frame["age"].round(9)
    return frame.assign(age=ages.astype(np.int64) if (ages % 1 == 0).all() else ages)


def followed(at_risk: Floats) -> slice:
    """Return the run of ages, about the best observed, over which a curve can be followed."""
    peak = int(at_risk.argmax())
    few = np.flatnonzero(at_risk < min(SMALLEST_CELL, at_risk[peak]))
    first = int(few[few < peak].max(initial=-1)) + 1
    first += int((at_risk[first:] >= min(LEAST_AT_RISK, at_risk[peak] / 2)).argmax())
    return slice(first, int(few[few > peak].min(initial=len(at_risk))))


def whole_years(youngest: float, oldest: float) -> Floats:
    """Return the birthdays that enclose some ages."""
    first = np.floor(youngest + AGE_TOLERANCE)
    return np.arange(first, max(np.ceil(oldest - AGE_TOLERANCE), first + 1) + 1)


def spread_over(edges: Floats, start: Floats, end: Floats, amounts: Floats) -> Floats:
    """Share amounts (..., N) evenly between two ages, and sum (..., A) between `whole_years`.

    An amount at one exact age belongs to the year that ends there.
    """
    size, is_point = len(edges) - 1, end - start < AGE_TOLERANCE
    last = np.ceil(end - edges[0] - 1 - AGE_TOLERANCE).clip(0, size - 1).astype(np.int64)
    first = np.minimum((start - edges[0]).clip(min=0).astype(np.int64), last)
    crosses = (first < last) & ~is_point
    per_year = crosses / np.maximum(end - start, AGE_TOLERANCE)
    head, tail = (edges[first + 1] - start) * per_year, (end - edges[last]) * per_year + ~crosses

    def sums(values: Floats) -> Floats:
        each_year = values * per_year
        steps = np.bincount(first + 1, each_year, size + 1) - np.bincount(last, each_year, size + 1)
        ends = np.bincount(first, values * head, size) + np.bincount(last, values * tail, size)
        return np.maximum(ends + np.cumsum(steps)[:size], 0.0)

    return (
        np.apply_along_axis(sums, -1, amounts)
        if len(end)
        else np.zeros((*amounts.shape[:-1], size))
    )
