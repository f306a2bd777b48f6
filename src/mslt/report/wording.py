"""Words for results: titles, units, and the headline in plain sentences."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.inputs.states import ALL, TOTAL
from mslt.phrases import count, fold, number
from mslt.report.subject import Subject
from mslt.report.text import label_columns, value_column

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
    "misclassification": "probabilities of each record, by true state",
    "first-state": "true states at the first visit",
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
    "duration-transitions": ("transition probabilities by current duration", "Probability"),
    "birth-death-parameters": ("parameters of each state's birth-death process", ""),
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
MOST_SENTENCES = 4
MOST_STATES = 4
# The measures with one number for each state.
SUMMED_UP = ("expectancy", "share", "reward", "risk", "prevalence", "sd")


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


def sentences(subject: Subject, frame: pd.DataFrame) -> list[str]:
    """Describe a result at its first age. A result that no sentence can sum up gives none."""
    value = value_column(frame)
    if value is None or frame.empty or subject.measure not in SUMMED_UP:
        return []
    groups = [name for name in subject.data.groups.columns if name in frame]
    first = frame.groupby(groups)["age"].transform("min") if groups else frame["age"].min()
    frame = frame[frame["age"] == first]
    if (frame["start"] == ALL).any():
        frame = frame[frame["start"] == ALL]
    keys = naming(frame, [*groups, "start"])
    if subject.comparison == "decomposition":
        return [_parts(subject, rows, keys) for rows in _split(frame, keys)[:MOST_SENTENCES]]
    parts = _split(frame, keys)
    say = _expectancy if subject.measure == "expectancy" and not subject.comparison else _general
    say = _explained if subject.comparison == "explained" else say
    if len(parts) <= MOST_SENTENCES:
        return [say(subject, rows, keys) for rows in parts]
    lead = TOTAL if (frame["state"] == TOTAL).any() else frame["state"].iloc[0]
    parts = [rows for rows in parts if (rows["state"] == lead).any()]
    parts.sort(key=lambda rows: rows.loc[rows["state"] == lead, value].iloc[0])
    which = "total" if lead == TOTAL else f"value for {lead}"
    opening = f"Of {count(len(parts), 'group')}, these have the highest and the lowest {which}."
    return [opening, say(subject, parts[-1], keys), say(subject, parts[0], keys)]


def _split(frame: pd.DataFrame, keys: list[str]) -> list[pd.DataFrame]:
    return [rows for _, rows in frame.groupby(keys, sort=False, dropna=False, observed=True)]


def _who(rows: pd.DataFrame, keys: list[str]) -> str:
    words = describe({name: rows[name].iloc[0] for name in keys})
    return f" ({words})" if words else ""


def _leading(rows: pd.DataFrame, value: str) -> pd.DataFrame:
    """Return the states with the largest values, the largest first."""
    states = rows[rows["state"] != TOTAL]
    return states.loc[states[value].abs().nlargest(MOST_STATES).index]


def _limits(subject: Subject, row: pd.Series, places: int, named: bool) -> str:
    if "lower" not in row:
        return ""
    low, high = (amount(row[name], places) for name in ("lower", "upper"))
    name = interval(subject) + " " if named else ""
    return "" if low == high else f" ({name}{low} to {high})"


def _end(subject: Subject) -> str:
    if "until" in subject.asked:
        return f" before age {number(subject.asked['until'])}"
    ends = {block.grid.end for block in subject.data.blocks if block.grid.close == "stop"}
    if len(ends) > 1:
        return " before the table ends"
    return f" before age {number(round(ends.pop(), 6))}" if ends else ""


def _expectancy(subject: Subject, rows: pd.DataFrame, keys: list[str]) -> str:
    totals, own = rows[rows["state"] == TOTAL], rows[rows["state"].isin(subject.data.living)]
    if totals.empty:
        return _general(subject, rows, keys)
    total = totals.iloc[0]
    limits = _limits(subject, total, 1, named=True)
    parts: list[str] = []
    for _, row in _leading(own, "years").iterrows():
        named = not limits and not parts
        years = amount(row["years"], 1)
        parts.append(f"{years} in “{row['state']}”{_limits(subject, row, 1, named)}")
    if len(own) > MOST_STATES:
        parts.append("the rest in other states")
    years = f"{amount(total['years'], 1)} more years"
    # A table may end in emigration or retirement, or leave death out.
    ends_in_death = {fold(state) for state in subject.data.absorbing} in ({"dead"}, {"death"})
    stay = f"live {years}" if ends_in_death else f"spend {years} in the table's states"
    return (
        f"At age {number(total['age'])}, a person{_who(rows, keys)} can expect to "
        f"{stay}{_end(subject)}{limits}"
        + (f": {together(parts)}." if len(subject.data.living) > 1 else ".")
    )


def sure_gaps(shares: pd.DataFrame, gaps: pd.DataFrame) -> pd.DataFrame:
    """Keep the shares explained whose gap is clear of 0: the others mean little."""
    if "lower" in gaps:
        gaps = gaps[gaps["lower"] * gaps["upper"] > 0]
    return shares.merge(gaps[label_columns(gaps)])


def _explained(subject: Subject, rows: pd.DataFrame, keys: list[str]) -> str:
    shown = pd.concat([_leading(rows, "value"), rows[rows["state"] == TOTAL]])
    shown = shown.assign(**{n: 100 * shown[n] for n in ("value", "lower", "upper") if n in shown})
    _, second, adjusted = sides(subject)
    return (
        f"At age {number(rows['age'].iloc[0])}{_who(rows, keys)}, the share of the gap that goes "
        f"when {second} becomes {adjusted} is {_each_state(subject, shown, 0, '%')}."
    )


def _each_state(subject: Subject, rows: pd.DataFrame, places: int, unit: str) -> str:
    parts = [
        f"{amount(row[value_column(rows)], places)}{unit} "
        + ("in total" if row["state"] == TOTAL else f"for “{row['state']}”")
        + _limits(subject, row, places, named=place == 0)
        for place, (_, row) in enumerate(rows.iterrows())
    ]
    return together(parts)


def _general(subject: Subject, rows: pd.DataFrame, keys: list[str]) -> str:
    value = str(value_column(rows))
    shown = pd.concat([_leading(rows, value), rows[rows["state"] == TOTAL]])
    amounts = _each_state(subject, shown, decimals(shown[value]), " years" * (value == "years"))
    named = what(subject).removesuffix(" of each state")
    named = named.replace(" in each state", " in the state" * (subject.measure == "risk"))
    named += _end(subject)
    pattern = {
        "difference": "the difference in {named}, {0} minus {1}, is",
        "ratio": "the ratio of {named}, {0} to {1}, is",
    }.get(subject.comparison or "", "the {named} comes to")
    claim = pattern.format(*sides(subject), named=named)
    age = number(rows["age"].iloc[0])
    return f"At age {age}{_who(rows, keys)}, {claim} {amounts}."


def _parts(subject: Subject, rows: pd.DataFrame, keys: list[str]) -> str:
    rows = rows[rows["state"] == TOTAL] if (rows["state"] == TOTAL).any() else rows
    rows = rows[rows["state"] == rows["state"].iloc[0]]
    by = "component" if "component" in rows else "later_age"
    sums = rows.groupby(by)["years"].sum()
    largest = sums.abs().idxmax()
    source = f"“{largest}”" if by == "component" else f"the interval at age {number(largest)}"
    state = rows["state"].iloc[0]
    first, second = sides(subject)
    return (
        f"At age {number(rows['age'].iloc[0])}{_who(rows, keys)}, the gap in expected years"
        f"{'' if state == TOTAL else f' in “{state}”'}{_end(subject)}, {first} minus {second}, "
        f"is {amount(sums.sum(), 2)}. Its largest part, "
        f"{amount(sums[largest], 2)} years, comes from {source}."
    )
