"""A result's main numbers in plain sentences."""

import pandas as pd

from mslt.inputs.states import ALL, TOTAL
from mslt.phrases import count, fold, number
from mslt.report import wording
from mslt.report.subject import Subject
from mslt.report.text import label_columns, value_column

MOST_SENTENCES = 4
MOST_STATES = 4
# The measures with one number for each state.
SUMMED_UP = ("expectancy", "share", "reward", "risk", "prevalence", "sd")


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
    keys = wording.naming(frame, [*groups, "start"])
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
    words = wording.describe({name: rows[name].iloc[0] for name in keys})
    return f" ({words})" if words else ""


def _leading(rows: pd.DataFrame, value: str) -> pd.DataFrame:
    """Return the states with the largest values, the largest first."""
    states = rows[rows["state"] != TOTAL]
    return states.loc[states[value].abs().nlargest(MOST_STATES).index]


def _limits(subject: Subject, row: pd.Series, places: int, named: bool) -> str:
    if "lower" not in row:
        return ""
    low, high = (wording.amount(row[name], places) for name in ("lower", "upper"))
    name = wording.interval(subject) + " " if named else ""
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
        years = wording.amount(row["years"], 1)
        parts.append(f"{years} in “{row['state']}”{_limits(subject, row, 1, named)}")
    if len(own) > MOST_STATES:
        parts.append("the rest in other states")
    years = f"{wording.amount(total['years'], 1)} more years"
    # A table may end in emigration or retirement, or leave death out.
    ends_in_death = {fold(state) for state in subject.data.absorbing} in ({"dead"}, {"death"})
    stay = f"live {years}" if ends_in_death else f"spend {years} in the table's states"
    return (
        f"At age {number(total['age'])}, a person{_who(rows, keys)} can expect to "
        f"{stay}{_end(subject)}{limits}"
        + (f": {wording.together(parts)}." if len(subject.data.living) > 1 else ".")
    )


def sure_gaps(shares: pd.DataFrame, gaps: pd.DataFrame) -> pd.DataFrame:
    """Keep the shares explained whose gap is clear of 0: the others mean little."""
    if "lower" in gaps:
        gaps = gaps[gaps["lower"] * gaps["upper"] > 0]
    return shares.merge(gaps[label_columns(gaps)])


def _explained(subject: Subject, rows: pd.DataFrame, keys: list[str]) -> str:
    shown = pd.concat([_leading(rows, "value"), rows[rows["state"] == TOTAL]])
    shown = shown.assign(**{n: 100 * shown[n] for n in ("value", "lower", "upper") if n in shown})
    _, second, adjusted = wording.sides(subject)
    return (
        f"At age {number(rows['age'].iloc[0])}{_who(rows, keys)}, the share of the gap that goes "
        f"when {second} becomes {adjusted} is {_each_state(subject, shown, 0, '%')}."
    )


def _each_state(subject: Subject, rows: pd.DataFrame, places: int, unit: str) -> str:
    parts = [
        f"{wording.amount(row[value_column(rows)], places)}{unit} "
        + ("in total" if row["state"] == TOTAL else f"for “{row['state']}”")
        + _limits(subject, row, places, named=place == 0)
        for place, (_, row) in enumerate(rows.iterrows())
    ]
    return wording.together(parts)


def _general(subject: Subject, rows: pd.DataFrame, keys: list[str]) -> str:
    value = str(value_column(rows))
    shown = pd.concat([_leading(rows, value), rows[rows["state"] == TOTAL]])
    amounts = _each_state(
        subject, shown, wording.decimals(shown[value]), " years" * (value == "years")
    )
    what = wording.what(subject).removesuffix(" of each state")
    what = what.replace(" in each state", " in the state" * (subject.measure == "risk"))
    what += _end(subject)
    pattern = {
        "difference": "the difference in {what}, {0} minus {1}, is",
        "ratio": "the ratio of {what}, {0} to {1}, is",
    }.get(subject.comparison or "", "the {what} comes to")
    claim = pattern.format(*wording.sides(subject), what=what)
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
    first, second = wording.sides(subject)
    return (
        f"At age {number(rows['age'].iloc[0])}{_who(rows, keys)}, the gap in expected years"
        f"{'' if state == TOTAL else f' in “{state}”'}{_end(subject)}, {first} minus {second}, "
        f"is {wording.amount(sums.sum(), 2)}. Its largest part, "
        f"{wording.amount(sums[largest], 2)} years, comes from {source}."
    )
