"""Formulas to design matrices, with formulaic's silent habits turned into errors."""

import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from mslt import limits
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.io.sheet import Sheet
from mslt.models import syntax
from mslt.models.transforms import FUNCTIONS
from mslt.phrases import fold, listing, pairs


@dataclass(frozen=True)
class Design:
    """A formula and what it learned from the data. It holds plain values only.

    Attributes
    ----------
    levels
        The levels of each text variable; the first is the reference.
    state
        Knots, means and dummy levels, by the call that learned them.
    """

    formula: str
    columns: tuple[str, ...]
    levels: Mapping[str, list[str]]
    state: Mapping[str, Any]

    @property
    def variables(self) -> tuple[str, ...]:
        return syntax.check(self.formula).variables

    def uses(self, names: Collection[str]) -> bool:
        """Say whether the formula has any of these variables."""
        return any(name in self.variables for name in names)

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """Return the design matrix (rows, columns) of any rows, such as a profile's."""
        # A saved design is as little to be trusted as a typed one.
        _check_size(self.formula, frame, self.levels, dict(self.state))
        matrix, columns = _evaluate(self.formula, frame, self.levels, deepcopy(dict(self.state)))
        if columns != self.columns:
            raise MsltError(
                f"The formula {self.formula!r} no longer gives the columns it was fitted with."
            )
        return matrix

    def record(self) -> dict[str, Any]:
        return {
            "formula": self.formula,
            "columns": self.columns,
            "levels": self.levels,
            "state": self.state,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Design":
        return cls(record["formula"], tuple(record["columns"]), record["levels"], record["state"])


def read_covariates(sheet: Sheet, formula: str, supplied: Collection[str] = ()) -> pd.DataFrame:
    """Read the columns that a formula names, but for those the model supplies, such as age.

    Missing values stay in, for the caller to account for.
    """
    names = [name for name in syntax.check(formula).variables if name not in supplied]
    sheet.require(*names, advice="Check the names in --formula.")
    return pd.DataFrame({name: sheet.covariate(name) for name in names}, index=range(len(sheet)))


def means_age(sheet: Sheet, age: str, name: str) -> bool:
    """Say whether a variable is the column `age`, or is called age and is no other column."""
    column = sheet.find(name)
    return fold(name) in (fold(age), "age") if column is None else column == sheet.find(age)


def learn(formula: str, frame: pd.DataFrame) -> tuple[Design, Floats]:
    """Fix a formula's levels and knots on complete rows, and return their design matrix too."""
    levels = {
        name: [str(level) for level in frame[name].drop_duplicates().sort_values()]
        for name in syntax.check(formula).variables
        if name in frame.columns and not pd.api.types.is_numeric_dtype(frame[name])
    }
    for name, found in levels.items():
        if len(found) > limits.LIMITS["formula columns"][0]:
            raise MsltError(
                f"{name} is read as {len(found):,} categories, such as {listing(found[-3:])}. "
                "If it is a number, list the values that are not in --missing."
            )
    _check_size(formula, frame, levels)
    state: dict[str, Any] = {}
    matrix, columns = _evaluate(formula, frame, levels, state)
    return Design(formula, columns, levels, state), matrix


def _check_size(
    formula: str, frame: pd.DataFrame, levels: Mapping[str, list[str]], state: Any = None
) -> None:
    """Count the columns one factor at a time, before their products take any memory."""
    checked = syntax.check(formula)
    names = _names(checked, frame, levels)

    @cache
    def width(factor: str) -> int:
        if factor not in names and not re.search(r"\b(C|bs|ns|cr|poly)\(", factor):
            return 1
        with _evaluating(formula):
            found = names.get(factor)
            if found is None:
                found = stateful_eval(factor, FUNCTIONS | names, None, deepcopy(state), None)
        if isinstance(found, dict):
            return len(found)
        return len(found.dtype.categories) if found.dtype == "category" else 1

    terms = formulaic.Formula(checked.text)
    columns = sum(math.prod(width(factor.expr) for factor in term.factors) for term in terms)
    limits.check("formula columns", columns)
    limits.check("table cells", columns * len(frame))


def _names(
    checked: syntax.Syntax, frame: pd.DataFrame, levels: Mapping[str, list[str]]
) -> dict[str, Any]:
    """Return the columns and texts that a formula names, as formulaic will look them up."""
    names: dict[str, Any] = {}
    for name in checked.variables:
        if name not in frame.columns:
            raise MsltError(f"The formula names {name!r}, which is not a covariate of the model.")
        if name not in levels:
            names[name] = pd.Series(frame[name].to_numpy(dtype=float))
            continue
        codes = pd.Index(levels[name]).get_indexer(frame[name])
        if (codes < 0).any():
            unseen = frame[name].iloc[int(codes.argmin())]
            raise MsltError(f"{name} has no level {unseen!r}. It has: {listing(levels[name], 20)}.")
        names[name] = pd.Series(pd.Categorical.from_codes(codes, levels[name]))
    for alias, written in checked.aliases.items():
        inner = written[1:-1]
        names[alias] = names.get(inner) if written.startswith("`") else inner
    # A column that appears only in backticks may share its name with a function.
    bare = set(re.findall(r"[\w.]+(?![\w.(])", checked.text))
    return {name: value for name, value in names.items() if name in bare or name not in FUNCTIONS}


@contextmanager
def _evaluating(formula: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    except Exception as error:
        reason = str(error.__cause__ or error).split("\n")[0].rstrip(".")
        reason = syntax.check(formula).restore(reason)
        raise MsltError(f"The formula {formula!r} cannot be evaluated: {reason}.") from None


def _evaluate(
    formula: str, frame: pd.DataFrame, levels: Mapping[str, list[str]], state: dict[str, Any]
) -> tuple[Floats, tuple[str, ...]]:
    checked = syntax.check(formula)
    names = _names(checked, frame, levels)
    texts = {name: names.pop(name) for name in list(names) if isinstance(names[name], str)}
    spec = formulaic.ModelSpec(
        formulaic.Formula(checked.text), na_action="ignore", output="numpy", transform_state=state
    )
    with _evaluating(formula):
        data = pd.DataFrame(names, index=range(len(frame)))
        result = spec.get_model_matrix(data, context=FUNCTIONS | texts)
        matrix = np.array(result, dtype=float)
    state.update(result.model_spec.transform_state)
    columns = tuple(
        checked.restore(name).replace("`", "") for name in result.model_spec.column_names
    )
    if not columns:
        raise MsltError(f"The formula {formula!r} has no terms. Write 1 for a constant.")
    for row, column in np.argwhere(~np.isfinite(matrix)):
        values = pairs({name: frame[name].iloc[row] for name in checked.variables})
        raise MsltError(f"The term {columns[column]} has no value at {values}. Change the formula.")
    return matrix, columns
