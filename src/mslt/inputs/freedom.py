"""The degrees of freedom behind each group of a fitted model: a group may lie in few clusters."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.grouping import collapse
from mslt.inputs import syntax
from mslt.inputs.covariates import Covariates
from mslt.inputs.survey import Survey
from mslt.phrases import INTERCEPT, number


@dataclass(frozen=True)
class Freedom:
    """Degrees of freedom for Student's t: inf where limits are normal, 0 where there are none.

    Attributes
    ----------
    groups
        The values that define each group with fewer than the `whole` sample, and its own.
    """

    whole: float = np.inf
    groups: Sequence[tuple[Mapping[str, Any], float]] = ()

    def of_profile(self, fixed: Mapping[str, Any]) -> float:
        """Return the fewest among the groups that a profile's `fixed` values lie in."""
        return min([self.whole, *(n for group, n in self.groups if group.items() <= fixed.items())])

    def of_terms(self, terms: Sequence[str]) -> Floats:
        """Return the fewest among the groups that each coefficient compares."""
        found, names = np.full(len(terms), self.whole), list(map(_names_in, terms))
        is_intercept = np.array([term == INTERCEPT for term in terms], dtype=bool)
        for group, freedom in self.groups:
            compares = np.ones(len(terms), dtype=bool)
            for name, value in group.items():
                named = np.array([name in each for each in names], dtype=bool)
                labels = (f"[{number(value)}]", f"[T.{number(value)}]")
                own = named & np.array([any(each in t for each in labels) for t in terms], bool)
                # Every other level is measured from the reference.
                compares &= own if own.any() else named | is_intercept
            found[compares] = np.minimum(found[compares], freedom)
        return found

    def record(self) -> dict[str, Any]:
        return {"whole": self.whole, "groups": self.groups}

    @classmethod
    def from_record(cls, record: Mapping[str, Any] | None) -> Self:
        if record is None:
            return cls()
        return cls(float(record["whole"]), [(dict(g), float(n)) for g, n in record["groups"]])


def find_freedom(
    survey: Survey,
    frame: pd.DataFrame,
    covariates: Covariates,
    formulas: Collection[str],
    people: Floats | None = None,
) -> Freedom:
    """Look at each level that has a term of its own; with no formula, at every group.

    `frame` has the covariates of the survey's rows, and `people` how many people each stands for.
    """
    keys = covariates.keys
    sets = [*((key,) for key in keys), keys]
    if formulas:
        # A slope through three values or more does not rest on any one of them.
        own = [key for key in keys if key in covariates.levels or len(covariates.values(key)) < 3]
        terms = (term for formula in formulas for term in syntax.check(formula).terms)
        sets = [tuple(key for key in own if key in term) for term in terms]
    groups: list[tuple[Mapping[str, Any], float]] = []
    for names in filter(None, dict.fromkeys(sets)):
        cell, examples = collapse([frame[name] for name in names])
        found = survey.freedom_by(cell, len(examples), people)
        fewer = found < survey.freedom
        values = frame[list(names)].iloc[examples[fewer]].to_dict("records")
        groups += zip(values, found[fewer].tolist(), strict=True)
    return Freedom(survey.freedom, groups)


def _names_in(term: str) -> list[str]:
    """Return the words and quoted names in a coefficient's term, but for its levels."""
    bare = re.sub(r"\[.*?\]", "", term)
    return [*bare.split(":"), *re.findall(r"`(.+?)`", bare), *re.findall(r"[\w.]+", bare)]
