"""Groups in words, as an author would write them: "Women, 2010"."""

import re
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import pandas as pd

from mslt.inputs.states import ALL
from mslt.phrases import fold, number

_PATTERNS = {
    "age": "at age {}",
    "start": "starting in {}",
    "from": "from {}",
    "to": "to {}",
    "label": "{}",
    "state": "{}",
    "statistic": "{}",
}
_SEXES = dict.fromkeys(("f", "w", "female", "females", "woman", "women"), "women")
_SEXES |= dict.fromkeys(("m", "male", "males", "man", "men"), "men")
TIMES = ("year", "period", "time", "date", "wave", "cohort")
# These say nothing without their column's name.
_DEGREES = {"low", "lower", "medium", "middle", "mid", "high", "higher", "some"}
_VAGUE = {"yes", "no", "true", "false", "none", *_DEGREES}


class Labels:
    """Words for the labels of a table's rows. A column's name is given only where it is needed."""

    def __init__(self, groups: pd.DataFrame, seen_ages: Sequence[float] = ()) -> None:
        self._seen_ages, self._implied = seen_ages, _implied_by_label(groups)
        values = {name: {fold(v) for v in groups[name].dropna().unique()} - {""} for name in groups}
        self._columns = {fold(name): name for name in values}
        # A lone m may be mujer, so every code of the column must be known.
        self._sexes = {
            name
            for name, own in values.items()
            if fold(name) in ("sex", "gender") and own - {"total", "both", ALL} <= _SEXES.keys()
        }
        alike = {a for a, b in permutations(values, 2) if values[a] & values[b]}
        self._plain = {
            name
            for name, own in values.items()
            if name not in alike and not own & _VAGUE and all(_speaks(name, v) for v in own)
        }

    def naming(self, columns: Sequence[str]) -> list[str]:
        """Leave out the covariates that profiles' labels already stand for."""
        return [name for name in columns if "label" not in columns or name not in self._implied]

    def cell(self, name: str, value: Any) -> Any:
        """Write a label that stands under its column's name."""
        if name == "term":
            return term_in_words(value)
        return capital(self.word(name, value)) if name in self._sexes else value

    def word(self, name: str, value: Any) -> str:
        name = self._columns.get(fold(name), name)
        if name in self._sexes:
            return _SEXES.get(fold(value), "both sexes")
        if name == "age" and self._seen_ages:
            youngest, oldest = self._seen_ages
            if not youngest - 1 < value < oldest + 1:
                return f"at age {number(value)} (beyond the data)"
        if name in _PATTERNS or name in self._plain:
            return _PATTERNS.get(name, "{}").format(number(value))
        if fold(value) in _DEGREES:
            return f"{value} {name.replace('_', ' ')}"
        mark = "" if number(value).lstrip("-")[:1].isdigit() else ":"
        return f"{name.replace('_', ' ')}{mark} {number(value)}"

    def describe(self, labels: Mapping[str, Any]) -> str:
        """Write labels as in "women, 2010, starting in healthy"."""
        return ", ".join(self.word(name, value) for name, value in _telling(labels).items())

    def people(self, labels: Mapping[str, Any]) -> str:
        """Name those who have these labels, for a sentence: "women (2010) starting in healthy"."""
        rest = {self._columns.get(fold(name), name): v for name, v in _telling(labels).items()}
        start = f" starting in {rest.pop('start')}" if "start" in rest else ""
        sexes = [self.word(name, rest.pop(name)) for name in list(rest) if name in self._sexes]
        words = self.describe(rest)
        if sexes and words:
            return f"{sexes[0]} ({words}){start}"
        if sexes or not words:
            return f"{sexes[0] if sexes else 'people'}{start}"
        if rest.keys() <= {"label", *self._plain} and len(rest) == 1:
            return f"the {words} group{start}"
        return f"the group ({words}){start}"


def _implied_by_label(groups: pd.DataFrame) -> set[str]:
    if "label" not in groups or (groups["label"] == "").any():
        return set()
    kinds = groups.groupby("label").nunique().max()
    return set(kinds.index[kinds <= 1])


def _telling(labels: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in labels.items()
        if not pd.isna(value) and value != "" and (name, value) != ("start", ALL)
    }


def _speaks(name: str, value: str) -> bool:
    """Say whether a label can be understood alone, as a word, an area's code or a year can."""
    if value[0].isalpha():
        return len(value) > 1
    return fold(name) in ("year", "period") and value[:4].isdigit() and len(value) >= 4


def capital(text: str) -> str:
    """Begin with a capital, unless the first word has its own, as pH does, or is a code."""
    first = text.partition(" ")[0]
    is_word = first.islower() and not any(letter.isdigit() for letter in first)
    return text[:1].upper() + text[1:] if is_word else text


def heading(name: str) -> str:
    """Head a paper's column. Symbols keep their case: l is not L."""
    return name if len(name) <= 2 and name != "to" else capital(name.replace("_", " "))


def term_in_words(term: str) -> str:
    """Write sex[T.male] as "sex: male", and an interaction with a cross."""
    parts = re.split(r":(?![^\[(]*[\])])", term)
    return " × ".join(
        re.sub(r"^(?:C\((\w+).*\)|(.+?))\[(?:T\.)?(.*)\]$", r"\1\2: \3", p) for p in parts
    )
