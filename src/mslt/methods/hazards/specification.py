"""A model as it was asked for."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mslt.inputs import syntax
from mslt.methods.hazards.codes import RecordingOptions
from mslt.methods.hazards.moves import MovesOption
from mslt.rate_models.sharing import SharedOption


class Specification(NamedTuple):
    """The options of `fit_hazards` that say what the model is.

    Attributes
    ----------
    exceptions
        The formulas of single moves.
    age_names, calendar
        What the formulas call age, and calendar time.
    months
        The step of an embedded chain.
    """

    formula: str
    exceptions: Mapping[Any, str]
    age_names: Sequence[str]
    calendar: Sequence[str]
    moves: MovesOption
    shared: SharedOption
    recording: RecordingOptions
    months: int | None
    advancing: bool
    penalty: float

    def has_dummies(self, name: str) -> bool:
        formulas = (self.formula, *self.exceptions.values())
        return any(name in syntax.check(formula).dummies for formula in formulas)
