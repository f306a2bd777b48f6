"""Words for results: titles, units and numbers."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslt.arrays import Bools
from mslt.inputs.groups import select
from mslt.inputs.states import TOTAL
from mslt.phrases import fold, number
from mslt.report.labels import capital
from mslt.report.subject import Subject
from mslt.results.data import TableData
from mslt.results.rows import ranks, value_column, varying

# Longer names of the groups compared are left to captions.
LONGEST_SIDES = 40
# Columns of numbers that a result can run along.
AXES = {
    "age": "Age (years)",
    "later_age": "Later age (years)",
    "duration": "Time in the current state (years)",
    "years_spent": "Years spent in the state",
}
DETAILS = {
    "observed-expected": "observed and expected prevalence and survival",
    "fit": "fit of the model",
    "wald-tests": "Wald tests of terms",
    "rows": "account of rows",
    "fitted": "observed and fitted values",
    "misclassification": "probabilities of each record, by true state",
    "first-state": "true states at the first visit",
    "observed": "observed prevalence",
    "smoothed": "observed and smoothed values",
    "reliability": "counts behind each table",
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
    "migraproduction": ("expected moves out of each state", "Expected moves"),
    "projection": ("projected population by age", "People"),
    "projection-totals": ("projected population", "People"),
    "stable-growth": ("growth of the stable population", "Growth"),
    "stable-distribution": ("stable population by age", "Share of the stable population"),
    "stable-equivalent": ("stable equivalent population", "People"),
    "net-reproduction": ("net reproduction by state of birth", "Children for each person born"),
    "fundamental": ("fundamental matrix", "Expected steps begun"),
    "reward": ("expected total reward", "Expected reward"),
    "premium": ("level premium", "Premium per year"),
    "reserve": ("reserve of a policy", "Reserve"),
    "duration-table": ("life table by age and duration", ""),
    "duration-expectancy": ("expected years by current duration", "Expected years"),
    "duration-effect": ("expected years with and without duration", "Expected years"),
    "duration-transitions": ("transition probabilities by current duration", "Probability"),
    "birth-death-parameters": ("parameters of each state's birth-death process", ""),
    "drift": ("drift of the states' sum from the number alive", ""),
    "counts": ("distribution of the number in each state", ""),
    "count-probabilities": ("chance of each number in each state", ""),
    "reward-moments": ("variation between people in their total reward", "Total reward"),
    "years-lost": ("years of life lost", "Years of life lost"),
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
    """Name what is compared."""
    by_start = any("start" in map(fold, side) for side in subject.sides)
    others = "each starting state" if by_start else "each group"
    names = [
        (subject.labels.describe(side) or "everyone") if side else others for side in subject.sides
    ]
    return [f"({name})" if "," in name else name for name in names]


def adjusted_for(subject: Subject) -> list[str]:
    """List the covariates in which the adjusted group differs from the second."""
    data, sides = subject.data, subject.sides[1:]
    if any("start" in map(fold, side) for side in sides):
        return []
    two = data.groups.iloc[[select(data.groups, side).argmax() for side in sides]]
    differing = varying(two, two.columns)
    held = [name for name in data.covariates if name not in two or two[name].isna().any()]
    return [n for n in data.covariates if n in differing or (n in held and "means" in differing)]


def title(subject: Subject, most: int = 1000) -> str:
    """Say what was asked for, naming the groups compared if that takes `most` letters or fewer."""
    pattern, groups = {
        None: ("{what}", ""),
        "difference": ("difference in {what}", ": {0} minus {1}"),
        "ratio": ("ratio of {what}", ": {0} to {1}"),
        "explained": ("gap in {what} and the share explained", ": {0} minus {1}"),
        "decomposition": ("parts of a gap in expected years", ": {0} minus {1}"),
    }[subject.comparison]
    groups = groups.format(*sides(subject))
    measure = what(subject).removesuffix(" in each state" if subject.comparison else "")
    if (state := _only_state(subject)) is not None:
        measure = measure.replace("each state", f"the state “{state}”")
    return capital(pattern.format(what=measure)) + (groups if len(groups) <= most else "")


def _only_state(subject: Subject) -> str | None:
    """Name the living state that `only` keeps, if it keeps just one."""
    kept = fold(subject.only.get("state", ""))
    return next((state for state in subject.data.living if fold(state) == kept), None)


def adjustment(subject: Subject) -> str:
    """Say what the adjusted group of a share explained is."""
    first, second, adjusted = sides(subject)
    cause = together(adjusted_for(subject)) or "covariates"
    return f"“{capital(adjusted)}” is “{second}” with the {cause} of “{first}”."


def unit(subject: Subject) -> str:
    """Label an axis of the values."""
    own = MEASURES.get(subject.measure, ("", capital(what(subject))))[1]
    own += end(subject)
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


def end(subject: Subject) -> str:
    """Say where the count of years ends, if before death."""
    if "until" in subject.asked:
        return f" before age {number(subject.asked['until'])}"
    if subject.measure not in ("expectancy", "share"):
        return ""
    ends = {block.grid.end for block in subject.data.blocks if block.grid.close == "stop"}
    if len(ends) > 1:
        return " before the table ends"
    return f" before age {number(round(ends.pop(), 6))}" if ends else ""


def constants(subject: Subject, frame: pd.DataFrame, labels: Sequence[str]) -> str:
    """Describe the labels that all rows share."""
    same = [name for name in subject.labels.naming(labels) if not varying(frame, [name])]
    return subject.labels.describe({name: frame[name].iloc[0] for name in same})


def ordered_states(data: TableData) -> list[str]:
    """Return the living states in the order asked for; failing that, with `healthy` first."""
    return sorted(data.living, key=lambda state: ranks([state], first_states(data)))


def first_states(data: TableData) -> list[str]:
    return list(dict.fromkeys([*data.order.get("state", ()), "healthy"]))


def lead_state(subject: Subject, frame: pd.DataFrame, column: str = "state") -> str:
    """Choose the state that a result is mostly about: the first asked for, or else the largest."""
    states = frame[frame[column] != TOTAL] if (frame[column] != TOTAL).any() else frame
    sizes = states[value_column(frame)].abs().groupby(states[column], sort=False).sum()
    first = first_states(subject.data)
    return str(min(sizes.index, key=lambda state: (ranks([state], first), -sizes[state])))


def is_clear(gaps: pd.DataFrame) -> Bools:
    """Mark the gaps whose interval does not hold 0."""
    limits = gaps.reindex(columns=["lower", "upper"])
    return ~(limits["lower"] * limits["upper"] <= 0).to_numpy()


def places(subject: Subject, frame: pd.DataFrame) -> int:
    """Return the decimals for a result's values: one for years, and otherwise three digits."""
    if subject.digits is not None:
        return subject.digits
    value = value_column(frame)
    if value == "years":
        return 1 if frame[value].abs().max() >= 1 else 2
    return decimals(frame[value])


def decimals(values: Sequence[float] | pd.Series) -> int:
    """Return the decimals that give the largest value three digits."""
    sizes = np.abs(np.asarray(values, dtype=float))
    largest = sizes[np.isfinite(sizes)].max(initial=0.0)
    return min(6, max(0, 2 - math.floor(math.log10(largest)))) if largest else 1


def telling_apart(frame: pd.DataFrame, least: int) -> int:
    """Return the decimals, `least` or more, at which the limits of no interval read the same."""
    widths = frame.reindex(columns=["lower", "upper"]).to_numpy(float) @ [-1.0, 1.0]
    narrowest = widths[widths > 1e-9].min(initial=1.0)
    return max(least, min(6, math.ceil(-math.log10(narrowest)) * (narrowest < 1)))


def amount(value: float, places: int) -> str:
    return f"{value:z,.{places}f}".replace("-", "−")


def together(parts: Sequence[str]) -> str:
    """Join as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
