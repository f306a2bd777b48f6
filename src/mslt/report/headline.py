"""A result in one or two plain sentences. They leave out what the data do not identify."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mslt.inputs.states import TOTAL
from mslt.phrases import count, fold, number
from mslt.report import wording
from mslt.report.labels import capital
from mslt.report.subject import Subject
from mslt.report.wording import amount, together
from mslt.results.blanks import rows_of
from mslt.results.reliability import unreliable
from mslt.results.rows import label_columns, value_column, varying

MOST_PARTS = 2
MOST_STATES = 4
# The measures with one number for each state.
SUMMED_UP = ("expectancy", "share", "reward", "risk", "prevalence", "sd")


def sentences(subject: Subject, frame: pd.DataFrame) -> list[str]:
    """Describe a result at its first age. A result that no sentence can sum up gives none."""
    value = value_column(frame)
    if value is None or subject.measure not in SUMMED_UP:
        return []
    frame = subject.main_rows(frame[subject.identified(frame)]).dropna(subset=value)
    if frame.empty:
        return []
    if subject.comparison == "explained":
        return _explained(subject, frame)
    groups = [name for name in subject.data.groups.columns if name in frame]
    ages = frame.groupby(groups, dropna=False)["age"].transform("min") if groups else None
    frame = frame[frame["age"] == (frame["age"].min() if ages is None else ages)]
    writer = _Writer(subject, frame)
    if subject.comparison == "decomposition":
        return [writer.largest_part(rows) for rows in writer.parts(frame)[:MOST_PARTS]]
    parts = writer.parts(frame)
    if len(parts) > MOST_PARTS:
        areas = frame[~subject.totals(frame, varying(frame, groups))]
        frame = areas if len(writer.parts(areas)) > 1 else frame
        # The highest and the lowest are often those that rest on the least.
        doubted = rows_of(frame, unreliable(subject.data))
        sound = frame if len(writer.parts(frame[~doubted])) < 2 else frame[~doubted]
        said = [writer.extremes(sound[sound["state"] == state]) for state in writer.main_states]
        left = len(writer.parts(frame)) - len(writer.parts(sound))
        return said + [f"This leaves out {count(left, 'group')} with too few data."] * (left > 0)
    if subject.measure == "expectancy" and subject.comparison == "difference":
        return writer.gaps(parts)
    is_plain = subject.measure == "expectancy" and not subject.comparison
    return [(writer.expectancy if is_plain else writer.general)(rows) for rows in parts]


def _explained(subject: Subject, shares: pd.DataFrame) -> list[str]:
    """Give the gap in the leading state, then the share explained where the gap is clear of 0."""
    gap = subject.without("adjusted")
    shares = shares[shares["age"] == shares["age"].min()]
    shares = shares[shares["state"] == wording.lead_state(subject, shares)]
    gaps = shares[label_columns(shares)].merge(gap.frame(), how="left")
    opening, shares = sentences(gap, gaps)[:1], shares[wording.is_clear(gaps)]
    if shares.empty:
        return [*opening, "The gap may be 0, so no share of it is given as explained."]
    writer = _Writer(subject, shares, is_named=True)
    shares = shares.assign(
        **{n: 100 * shares[n] for n in ("value", "lower", "upper") if n in shares}
    )
    link = " and "
    if len(shares) > MOST_PARTS:
        shares, link = shares.sort_values("value").iloc[[0, -1]], " to "
    parts = [
        f"{amount(row['value'], 0)}%{writer.limits(row, 0, '%')}{' of this gap' * (place == 0)}"
        + writer.among(row)
        for place, (_, row) in enumerate(shares.iterrows())
    ]
    cause = together(wording.adjusted_for(subject)) or "the covariates"
    return [
        *opening,
        f"Differences in {cause} explain {'from ' * (link == ' to ')}{link.join(parts)}.",
    ]


class _Writer:
    """Sentences on the rows of one result. The kind of interval is named once."""

    def __init__(self, subject: Subject, frame: pd.DataFrame, is_named: bool = False) -> None:
        self.subject, self.is_named, self.value = subject, is_named, str(value_column(frame))
        self.keys = subject.labels.naming(
            [n for n in (*subject.data.groups.columns, "start") if n in frame]
        )
        self.places, self.end = wording.places(subject, frame), wording.end(subject)
        self.last_age: float | None = None
        self.unit = " years" * (self.value == "years")
        lead = wording.lead_state(subject, frame)
        has_total = len(subject.data.living) > 1 and (frame["state"] == TOTAL).any()
        self.main_states = list(dict.fromkeys([lead, *[TOTAL] * int(has_total)]))

    def parts(self, frame: pd.DataFrame) -> list[pd.DataFrame]:
        if not self.keys:
            return [frame]
        return [
            rows for _, rows in frame.groupby(self.keys, sort=False, dropna=False, observed=True)
        ]

    def who(self, row: pd.Series) -> str:
        return self.subject.labels.people({name: row[name] for name in self.keys})

    def among(self, row: pd.Series) -> str:
        who = self.who(row)
        return "" if who == "people" else f" {'in' if who.startswith('the ') else 'among'} {who}"

    def limits(self, row: Any, places: int | None = None, unit: str = "") -> str:
        if "lower" not in row or pd.isna(row["lower"]):
            return ""
        places = self.places if places is None else places
        low, high = (amount(row[name], places) + unit for name in ("lower", "upper"))
        if low == high:
            return ""
        name, self.is_named = "" if self.is_named else f"{wording.interval(self.subject)} ", True
        return f" ({name}{low} to {high})"

    def _number(self, row: pd.Series) -> str:
        return amount(row[self.value], self.places)

    def _leading(self, rows: pd.DataFrame) -> list[pd.Series]:
        """Return the rows of the states with the largest values, the largest first."""
        states = rows[rows["state"] != TOTAL]
        largest = states[self.value].abs().nlargest(MOST_STATES).index
        return [states.loc[place] for place in largest]

    def expectancy(self, rows: pd.DataFrame) -> str:
        data, first = self.subject.data, rows.iloc[0]
        who, is_same_age = self.who(first), first["age"] == self.last_age
        opening = capital(who) if is_same_age else f"At age {number(first['age'])}, {who}"
        opening, self.last_age = f"{opening} can expect", first["age"]
        own, totals = rows[rows["state"].isin(data.living)], rows[rows["state"] == TOTAL]
        if totals.empty:
            return f"{opening} {self._each_state(rows)}{self.end}."
        years = f"{self._number(totals.iloc[0])} more years"
        # A table may end in emigration or retirement, or leave death out.
        ends_in_death = {fold(state) for state in data.absorbing} in ({"dead"}, {"death"})
        stay = f"live {years}" if ends_in_death else f"spend {years} in the table's states"
        whole = f"{opening} to {stay}{self.end}{self.limits(totals.iloc[0])}"
        if len(data.living) == 1 or own.empty:
            return f"{whole}."
        parts = [
            f"{self._number(row)}{self.limits(row)} {_state(row['state'])}"
            for row in self._leading(own)
        ]
        rest = ["the rest in other states"] * (len(parts) < len(data.living))
        return f"{whole}: {together([*parts, *rest])}."

    def gaps(self, parts: Sequence[pd.DataFrame]) -> list[str]:
        """Say how many more years the first side has: in the leading state, then in total."""
        first, second = (self.subject.labels.people(side) for side in self.subject.sides[:2])
        found: list[str] = []
        for state in self.main_states:
            clauses: list[str] = []
            for _, row in pd.concat(parts).query("state == @state").iterrows():
                size, more = amount(abs(row["years"]), self.places), "more"
                if row["years"] < 0:
                    more = "fewer"
                    if "lower" in row:
                        row["lower"], row["upper"] = -row["upper"], -row["lower"]
                whose = self.among(row) if self.subject.sides[0] else f" for {self.who(row)}"
                what = "" if clauses else self.end if found else f" {_state(state)}{self.end}"
                than = f" than {second}" if not (clauses or found) else ""
                years = f"{size} {more}{' years' * (not clauses)}{self.limits(row)}"
                clauses.append(f"{years}{what}{than}{whose}")
            age = number(parts[0]["age"].iloc[0])
            verb = f"{first} can expect" if self.subject.sides[0] else "the table gives"
            opening = f"In total, {verb}" if found else f"At age {age}, {verb}"
            found.append(f"{opening} {', and '.join(clauses)}.")
        return found

    def _each_state(self, rows: pd.DataFrame) -> str:
        shown = [*self._leading(rows), *(r for _, r in rows[rows["state"] == TOTAL].iterrows())]
        return together(
            [f"{self._number(r)}{self.unit}{self.limits(r)} {_state(r['state'])}" for r in shown]
        )

    def _quantity(self) -> str:
        subject = self.subject
        named = wording.what(subject).removesuffix(" of each state")
        named = named.replace("ever being", "spending any time").replace(" in each state", "")
        pattern = {
            "difference": "difference in {named}, {0} minus {1},",
            "ratio": "ratio of {named}, {0} to {1},",
        }.get(subject.comparison or "", "{named}")
        named = named.replace("expected years", "expectancy") if not subject.comparison else named
        return pattern.format(*wording.sides(subject), named=named + self.end)

    def general(self, rows: pd.DataFrame) -> str:
        first = rows.iloc[0]
        at = f"At age {number(first['age'])}{self.among(first)}"
        return f"{at}, the {self._quantity()} is {self._each_state(rows)}."

    def extremes(self, rows: pd.DataFrame) -> str:
        """Give the range over many groups."""
        ends = [
            f"{self._number(row)}{self.unit}{self.limits(row)}{self.among(row)}"
            for _, row in rows.sort_values(self.value, kind="stable").iloc[[0, -1]].iterrows()
        ]
        state, span = rows["state"].iloc[0], f"from {ends[0]} to {ends[1]}."
        if state != self.main_states[0]:
            return f"The total ranges {span}"
        at = (
            "each group's first age"
            if varying(rows, ["age"])
            else f"age {number(rows['age'].min())}"
        )
        kind = "starting state" if varying(rows, self.keys) == ["start"] else "group"
        which = "" if len(self.subject.data.living) == 1 else f" {_state(state)}"
        quantity = self._quantity()
        if self.subject.comparison:
            quantity = quantity.replace(self.end + ",", f"{which}{self.end},", 1)
        else:
            quantity = f"{quantity.removesuffix(self.end)}{which}{self.end}"
        return f"At {at}, across {count(len(rows), kind)}, the {quantity} ranges {span}"

    def largest_part(self, rows: pd.DataFrame) -> str:
        rows = rows[rows["state"] == TOTAL] if (rows["state"] == TOTAL).any() else rows
        rows = rows[rows["state"] == rows["state"].iloc[0]]
        by = "component" if "component" in rows else "later_age"
        sums, row = rows.groupby(by)["years"].sum(), rows.iloc[0]
        largest = sums.abs().idxmax()
        source = f"“{largest}”" if by == "component" else f"the interval at age {number(largest)}"
        first, second = wording.sides(self.subject)
        return (
            f"At age {number(row['age'])}{self.among(row)}, the gap in expected years "
            f"{_state(row['state'])}{self.end}, {first} minus {second}, is "
            f"{amount(sums.sum(), 2)}. Its largest part, {amount(sums[largest], 2)} years, comes "
            f"from {source}."
        )


def _state(name: str) -> str:
    return "in total" if name == TOTAL else f"in the state “{name}”"
