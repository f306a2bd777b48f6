"""Conditions in formulas, such as `I(educ >= 2)`. None is false merely for naming no level."""

import operator
from typing import Any

import numpy as np
import pandas as pd

from mslt.errors import MsltError
from mslt.io.comparisons import ORDERS, levels_beyond, no_level, same_levels
from mslt.phrases import number

_SIGNS = {"==": operator.eq, "!=": operator.ne, **ORDERS}


class Variable(pd.Series):  # type: ignore[misc]
    """A formula's column, which checks what it is compared with.

    The levels that meet a condition are kept in `state`, so a saved model needs no codes.
    """

    _metadata = ["_name", "source", "state", "is_learning"]  # noqa: RUF012

    @classmethod
    def of(
        cls, values: pd.Series, source: pd.Series, state: dict[str, Any], is_learning: bool
    ) -> "Variable":
        """`source` is the column of the data, whose categories are all the levels that exist."""
        variable = cls(values, copy=False)
        variable.source, variable.state, variable.is_learning = source, state, is_learning
        return variable

    def _compare(self, sign: str, other: Any) -> pd.Series:
        plain, name = pd.Series(self, copy=False), self.source.name
        is_category = isinstance(self.dtype, pd.CategoricalDtype)
        if self.is_learning and isinstance(other, str) and not is_category:
            raise MsltError(f"{name} holds numbers, so compare it with one, not with {other!r}")
        if is_category and isinstance(other, str | int | float):
            key = f"{name} {sign} {other!r}"
            if self.is_learning:
                self.state[key] = {"levels": self._meeting(sign, number(other))}
            if key in self.state:
                return plain.isin(self.state[key]["levels"])
        return _SIGNS[sign](plain, other)

    def _meeting(self, sign: str, value: str) -> list[str]:
        used, name = self.cat.categories.tolist(), str(self.source.name)
        is_declared = isinstance(self.source.dtype, pd.CategoricalDtype)
        levels = self.source.cat.categories.tolist() if is_declared else used
        if sign in ORDERS:
            met = levels_beyond(name, levels, used, sign, value)
        elif (same := same_levels(levels, value)).any():
            met = same if sign == "==" else ~same
        else:
            raise no_level(name, levels, value)
        return [str(levels[place]) for place in np.flatnonzero(met) if levels[place] in used]

    def __eq__(self, other: Any) -> Any:
        return self._compare("==", other)

    def __ne__(self, other: Any) -> Any:
        return self._compare("!=", other)

    def __lt__(self, other: Any) -> Any:
        return self._compare("<", other)

    def __le__(self, other: Any) -> Any:
        return self._compare("<=", other)

    def __gt__(self, other: Any) -> Any:
        return self._compare(">", other)

    def __ge__(self, other: Any) -> Any:
        return self._compare(">=", other)
