"""Formulas to design matrices, with formulaic's silent habits turned into errors."""

import math
import warnings
from collections.abc import Collection, Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from mslt import limits
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.io.sheet import Sheet
from mslt.models import syntax
from mslt.models.transforms import FUNCTIONS
from mslt.phrases import listing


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

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """Return the design matrix (rows, columns) of any rows, such as a profile's."""
        matrix, columns = _evaluate(self.formula, frame, self.levels, deepcopy(dict(self.state)))
        if columns != self.columns:
            raise MsltError(
                f"The formula {self.formula!r} no longer gives the columns it was fitted with."
            )
        return matrix

    def record(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Design":
        return cls(record["formula"], tuple(record["columns"]), record["levels"], record["state"])


def read_covariates(sheet: Sheet, formula: str, supplied: Collection[str] = ()) -> pd.DataFrame:
    """Read the columns that a formula names, but for those the model supplies, such as age.

    Missing values stay in, for the caller to account for.
    """
    names = [name for name in syntax.check(formula).variables if name not in supplied]
    sheet.require(*names, advice="Check the names in --formula.")
    return pd.DataFrame({name: sheet.values(name) for name in names}, index=range(len(sheet)))


def learn(formula: str, frame: pd.DataFrame) -> tuple[Design, Floats]:
    """Fix a formula's levels and knots on complete rows, and return their design matrix too."""
    levels = {
        name: [str(level) for level in frame[name].drop_duplicates().sort_values()]
        for name in syntax.check(formula).variables
        if not pd.api.types.is_numeric_dtype(frame[name])
    }
    for name, found in levels.items():
        if len(found) > limits.LIMITS["formula columns"][0]:
            raise MsltError(
                f"{name} is read as {len(found):,} categories, such as {listing(found[-3:])}. "
                "If it is a number, list the values that are not in --missing."
            )
    terms = formulaic.Formula(syntax.check(formula).text)
    sizes = [math.prod(len(levels.get(f.expr, "x")) for f in term.factors) for term in terms]
    limits.check("formula columns", sum(sizes))
    state: dict[str, Any] = {}
    matrix, columns = _evaluate(formula, frame, levels, state)
    limits.check("formula columns", len(columns))
    return Design(formula, columns, levels, state), matrix


def _evaluate(
    formula: str, frame: pd.DataFrame, levels: Mapping[str, list[str]], state: dict[str, Any]
) -> tuple[Floats, tuple[str, ...]]:
    checked = syntax.check(formula)
    data = pd.DataFrame(index=range(len(frame)))
    for name in checked.variables:
        if name in levels:
            codes = pd.Index(levels[name]).get_indexer(frame[name])
            if (codes < 0).any():
                unseen = frame[name].iloc[int(codes.argmin())]
                raise MsltError(
                    f"{name} has no level {unseen!r}. It has: {listing(levels[name], 20)}."
                )
            data[name] = pd.Categorical.from_codes(codes, levels[name])
        else:
            data[name] = frame[name].to_numpy(dtype=float)
    spec = formulaic.ModelSpec(
        formulaic.Formula(checked.text), na_action="ignore", output="numpy", transform_state=state
    )
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            result = spec.get_model_matrix(data, context=FUNCTIONS)
    except Exception as error:
        reason = str(error.__cause__ or error).split("\n")[0].rstrip(".")
        raise MsltError(f"The formula {formula!r} cannot be evaluated: {reason}.") from None
    state.update(result.model_spec.transform_state)
    matrix, columns = np.array(result, dtype=float), tuple(result.model_spec.column_names)
    if not columns:
        raise MsltError(f"The formula {formula!r} has no terms. Write 1 for a constant.")
    for row, column in np.argwhere(~np.isfinite(matrix)):
        values = ", ".join(f"{name}={data[name].iloc[row]}" for name in checked.variables)
        raise MsltError(f"The term {columns[column]} has no value at {values}. Change the formula.")
    return matrix, columns
