"""Words for results: titles, units, and the headline in plain sentences."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.inputs.states import ALL
from mslt.phrases import number
from mslt.report.subject import Subject

# Longer names of the groups compared are left to captions.
LONGEST_SIDES = 40
# Columns of numbers that a result can run along.
AXES = {
    "age": "Age (years)",
    "later_age": "Later age (years)",
    "duration": "Time in the current state (years)",
    "years_spent": "Years spent in the state",
}
_LABELS = {
    "age": "at age {}",
    "start": "starting in {}",
    "from": "from {}",
    "to": "to {}",
    "label": "{}",
    "statistic": "{}",
}
DETAILS = {
    "rows": "account of rows",
    "fitted": "observed and fitted values",
    "observed": "observed prevalence",
    "mortality": "model of mortality",
}
# measure: (what it is, its unit on an axis)
MEASURES = {
    "expectancy": ("expected years in each state", "Expected years"),
    "share": ("share of remaining life in each state", "Share of remaining life"),
    "table": ("life table", ""),
    "moves": ("expected moves", "Moves in the cohort"),
    "transitions": ("transition probabilities", "Transition probability"),
    "rates": ("rates of moving", "Rate per person per year"),
    "survivorship-ratios": ("survivorship ratios", "Survivorship ratio"),
    "fundamental": ("fundamental matrix", "Expected steps begun"),
    "reward": ("expected total reward", "Expected reward"),
    "duration-table": ("life table by age and duration", ""),
    "duration-expectancy": ("expected years by current duration", "Expected years"),
    "duration-effect": ("expected years with and without duration", "Expected years"),
    "drift": ("drift of the states' sum from the number alive", ""),
    "counts": ("distribution of the number in each state", ""),
    "count-probabilities": ("chance of each number in each state", ""),
    "reward-moments": ("variation between people in their total reward", "Total reward"),
    "risk": ("chance of ever being in each state", "Chance of ever being in the state"),
    "episodes": ("episodes in each state", "Episodes, or their mean length in years"),
    "first-entry": ("first entry into each state", "Chance of first entry, or its age in years"),
    "first-entry-by-age": ("age at first entry into each state", "Chance of first entry"),
    "last-exit": ("last exit from each state", "Chance of a last exit, or its age in years"),
    "last-exit-by-age": ("age at last exit from each state", "Chance of the last exit"),
    "death": ("state and age at death", "Chance of dying in the state, or age at death in years"),
    "death-by-age": ("deaths by state and age", "Chance of dying in the interval"),
    "survival": ("chance of being alive in each state", "Chance of being alive in the state"),
    "prevalence": ("prevalence of each state", "Share of the living"),
    "sd": (
        "standard deviation between people of years in each state",
        "Standard deviation (years)",
    ),
    "distribution": ("variation between people in years in each state", "Years, or chance of none"),
    "distribution-by-years": ("distribution of years in each state", "Chance"),
    "sensitivity": ("sensitivity of expected years to each rate", "Years per unit of the rate"),
    "elasticity": ("elasticity of expected years to each rate", "% change per 1% of the rate"),
}


def what(subject: Subject) -> str:
    """Name the measure in words."""
    if subject.measure in subject.data.details or subject.measure not in MEASURES:
        return DETAILS.get(subject.measure, subject.measure.replace("-", " "))
    return MEASURES[subject.measure][0]


def sides(subject: Subject) -> list[str]:
    """Name the groups of a comparison."""
    flags = [flag for flag in ("contrast", "versus", "adjusted") if flag in subject.asked]
    groups = [options.assignments(f"--{flag}", subject.asked[flag]) for flag in flags]
    values = [value for group in groups for value in group.values()]
    # Words such as "female" and "male" need no column name.
    words = all(isinstance(value, str) and value[:3].isalpha() and value[3:] for value in values)
    if words and len({name for group in groups for name in group}) == 1:
        return values
    return [f"({describe(group)})" for group in groups]


def title(subject: Subject, most: int = 1000) -> str:
    """Say what was asked for, naming the groups compared if that takes `most` letters or fewer."""
    pattern, groups = {
        None: ("{what}", ""),
        "difference": ("difference in {what}", ": {0} minus {1}"),
        "ratio": ("ratio of {what}", ": {0} to {1}"),
        "explained": ("share of a gap in {what} that covariates explain", ": {0} against {1}"),
        "decomposition": ("parts of a gap in expected years", ": {0} minus {1}"),
    }[subject.comparison]
    groups = groups.format(*sides(subject))
    measure = what(subject).removesuffix(" in each state" if subject.comparison else "")
    return capital(pattern.format(what=measure)) + (groups if len(groups) <= most else "")


def unit(subject: Subject) -> str:
    """Label an axis of the values."""
    own = MEASURES.get(subject.measure, ("", capital(what(subject))))[1]
    if "until" in subject.asked:
        own += f" before age {number(subject.asked['until'])}"
    if subject.comparison not in ("difference", "ratio"):
        return "Share of the gap explained" if subject.comparison == "explained" else own
    first, second = sides(subject)
    if len(first + second) > LONGEST_SIDES:
        return f"{own}: {subject.comparison} between the groups"
    ratio = subject.comparison == "ratio"
    return f"{own}: ratio of {first} to {second}" if ratio else f"{own}: {first} minus {second}"


def unit_in_full(subject: Subject, shared: str, with_interval: bool = False) -> str:
    """Label an axis, adding the labels that all rows share."""
    words = f"{unit(subject)}, {shared}" if shared else unit(subject)
    return words.replace("Expected years, at", "Expected years at") + (
        f" ({interval(subject)})" if with_interval else ""
    )


def interval(subject: Subject) -> str:
    kind = "credible" if subject.data.interval == "posterior" else "confidence"
    return f"{100 * subject.level:.6g}% {kind} interval"


def naming(frame: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """Leave out the covariates that profiles' labels already stand for."""
    if "label" not in columns or (frame["label"] == "").any():
        return list(columns)
    kinds = frame.groupby("label")[[name for name in columns if name != "label"]].nunique().max()
    return [name for name in columns if name in (*_LABELS, "state") or kinds[name] > 1]


def describe(labels: Mapping[str, Any]) -> str:
    """Write labels as in "sex = f, starting in healthy"."""
    parts = [
        _LABELS[name].format(number(value)) if name in _LABELS else f"{name} = {number(value)}"
        for name, value in labels.items()
        if not pd.isna(value) and value != "" and (name, value) != ("start", ALL)
    ]
    return ", ".join(parts)


def decimals(values: Sequence[float] | pd.Series) -> int:
    """Return the decimals that give the largest value three digits."""
    sizes = np.abs(np.asarray(values, dtype=float))
    largest = sizes[np.isfinite(sizes)].max(initial=0.0)
    return min(6, max(0, 2 - math.floor(math.log10(largest)))) if largest else 1


def amount(value: float, places: int) -> str:
    return f"{value:z,.{places}f}".replace("-", "−")


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def together(parts: Sequence[str]) -> str:
    """Join as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
