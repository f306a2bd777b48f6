"""Formulas to design matrices, with formulaic's silent habits turned into errors."""

import math
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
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
from mslt.grouping import collapse
from mslt.inputs import syntax
from mslt.inputs.conditions import Variable
from mslt.inputs.transforms import FUNCTIONS
from mslt.io.sheet import Sheet
from mslt.phrases import Level, fold, listing, pairs

MOST_ROWS_FOR_KNOTS = 1_000_000
# Fewer rows than this can make a covariate look like a function of age by chance.
ENOUGH_TO_JUDGE = 30


@dataclass(frozen=True)
class Design:
    """A formula and what it learned from the data. It holds plain values only.

    Attributes
    ----------
    levels
        The levels of each text variable; the first is the reference.
    state
        Knots, means, dummy levels and the levels that meet a condition, by what learned them.
    terms
        The formula's term behind each column. Older saved models have none.
    """

    formula: str
    columns: tuple[str, ...]
    levels: Mapping[str, list[str]]
    state: Mapping[str, Any]
    terms: tuple[str, ...] = ()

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
        matrix, columns, _ = _evaluate(self.formula, frame, self.levels, deepcopy(dict(self.state)))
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
            "terms": self.terms,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Design":
        columns, terms = tuple(record["columns"]), tuple(record.get("terms", ()))
        return cls(record["formula"], columns, record["levels"], record["state"], terms)


def means_age(sheet: Sheet, age: str, name: str) -> bool:
    """Say whether a variable is the column `age`, or is called age and is no other column."""
    column = sheet.find(name)
    return fold(name) in (fold(age), "age") if column is None else column == sheet.find(age)


def covariates_in(formulas: Iterable[str], supplied: Collection[str] = ()) -> list[str]:
    """Return the variables of some formulas, but for those that the model supplies, such as age."""
    names = (name for formula in formulas for name in syntax.check(formula).variables)
    return [name for name in dict.fromkeys(names) if name not in supplied]


def learn(formula: str, frame: pd.DataFrame) -> tuple[Design, Floats]:
    """Fix a formula's levels and knots on complete rows, and return their design matrix too."""
    levels = {
        name: [
            level if isinstance(level, Level) else str(level)
            for level in frame[name].drop_duplicates().sort_values()
        ]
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
    matrix, columns, terms = _evaluate(formula, frame, levels, state, is_learning=True)
    return Design(formula, columns, levels, state, terms), matrix


def _check_size(
    formula: str, frame: pd.DataFrame, levels: Mapping[str, list[str]], state: Any = None
) -> None:
    """Count the columns one factor at a time, before their products take any memory."""
    checked = syntax.check(formula)
    names = _names(checked, frame, levels, {} if state is None else state, state is None)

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

    terms = checked.parsed
    columns = sum(math.prod(width(factor.expr) for factor in term.factors) for term in terms)
    limits.check("formula columns", columns)
    limits.check("table cells", columns * len(frame))


def _names(
    checked: syntax.Syntax,
    frame: pd.DataFrame,
    levels: Mapping[str, list[str]],
    state: dict[str, Any],
    is_learning: bool,
) -> dict[str, Any]:
    """Return the columns and texts that a formula names, as formulaic will look them up."""
    names: dict[str, Any] = {}
    for name in checked.variables:
        if name not in frame.columns:
            raise MsltError(f"The formula names {name!r}, which is not a covariate of the model.")
        if name not in levels:
            names[name] = pd.Series(frame[name].to_numpy(dtype=float))
            continue
        # As objects, levels keep their codes.
        known = pd.Index(levels[name], dtype=object)
        codes = known.get_indexer(frame[name])
        if (codes < 0).any():
            unseen = frame[name].iloc[int(codes.argmin())]
            raise MsltError(f"{name} has no level {unseen!r}. It has: {listing(levels[name], 20)}.")
        names[name] = pd.Series(pd.Categorical.from_codes(codes, known))
    if re.search("[<=>]", checked.text):
        for name, values in names.items():
            names[name] = Variable.of(values, frame[name], state, is_learning)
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
        if isinstance(cause := error.__cause__ or error, MemoryError):
            raise cause from None
        reason = str(error.__cause__ or error).split("\n")[0].rstrip(".")
        reason = syntax.check(formula).restore(reason)
        if isinstance(cause, TypeError) and "Categorical" in reason:
            reason = "it does arithmetic on a category. Compare that with a level, as in I(x == 2)"
        raise MsltError(f"The formula {formula!r} cannot be evaluated: {reason}.") from None


def _evaluate(
    formula: str,
    frame: pd.DataFrame,
    levels: Mapping[str, list[str]],
    state: dict[str, Any],
    is_learning: bool = False,
) -> tuple[Floats, tuple[str, ...], tuple[str, ...]]:
    """Return the matrix, the names of its columns, and the term of each."""
    checked = syntax.check(formula)
    names = _names(checked, frame, levels, state, is_learning)
    # A frame would make a plain series of a `Variable`.
    context = {n: names.pop(n) for n in list(names) if isinstance(names[n], str | Variable)}
    spec = formulaic.ModelSpec(
        checked.parsed, na_action="ignore", output="numpy", transform_state=state
    )
    with _evaluating(formula):
        data = pd.DataFrame(names, index=range(len(frame)))
        result = spec.get_model_matrix(data, context=FUNCTIONS | context)
        matrix = np.array(result, dtype=float)
    state.update(result.model_spec.transform_state)
    made = [(name, str(term)) for term, _, own in result.model_spec.structure for name in own]
    columns, terms = (
        tuple(checked.restore(pair[part]).replace("`", "") for pair in made) for part in (0, 1)
    )
    if not columns:
        raise MsltError(f"The formula {formula!r} has no terms. Write 1 for a constant.")
    for row, column in np.argwhere(~np.isfinite(matrix)):
        values = pairs({name: frame[name].iloc[row] for name in checked.variables})
        raise MsltError(f"The term {columns[column]} has no value at {values}. Change the formula.")
    return matrix, columns, terms


def learn_from_cells(formula: str, cells: pd.DataFrame, sizes: Floats) -> tuple[Design, Floats]:
    """Like `learn`, with the knots and means that the rows behind the cells would give."""
    design, matrix = learn(formula, cells)
    if all(set(state) <= {"levels"} for state in design.state.values()) or (sizes == 1).all():
        return design, matrix
    thinning = max(1.0, sizes.sum() / MOST_ROWS_FOR_KNOTS)
    copies = np.maximum(np.round(sizes / thinning), 1).astype(np.int64)
    checked, state = syntax.check(formula), dict[str, Any]()
    rows = cells.iloc[np.repeat(np.arange(len(cells)), copies)]
    names = FUNCTIONS | _names(checked, rows, design.levels, state, is_learning=True)
    # The factors alone settle the knots, without a matrix for all those rows.
    factors = {factor.expr for term in checked.parsed for factor in term.factors}
    with _evaluating(formula):
        for factor in factors - names.keys():
            stateful_eval(factor, names, None, state, None)
    matrix, columns, terms = _evaluate(formula, cells, design.levels, state, is_learning=True)
    return Design(formula, columns, design.levels, state, terms), matrix


def refuse_age_in_disguise(covariates: pd.DataFrame, ages: Floats, sizes: Floats) -> None:
    """Refuse a covariate, such as a column of squared ages, that a table would hold fixed."""
    group, examples = collapse([ages])
    if sizes.sum() < ENOUGH_TO_JUDGE or len(examples) < 2:
        return
    for name, column in covariates.items():
        values = column.cat.codes.to_numpy() if hasattr(column, "cat") else column.to_numpy()
        by_age = values[examples]
        steps = np.diff(by_age.astype(float))
        # Where hardly two people share an age, every column has one value for each.
        is_telling = 2 * len(examples) <= sizes.sum() or (steps >= 0).all() or (steps <= 0).all()
        if steps.any() and is_telling and (values == by_age[group]).all():
            raise MsltError(
                f"{name} is fixed by age, but a table would hold it still while age advances. "
                "Write it in --formula as a function of age: I(age**2), I(age >= 65), C(age // 5)."
            )
