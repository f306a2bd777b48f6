"""A regression as linear predictors, which is all that predictions and tests of nesting need."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats
from mslt.inputs.formula import Design
from mslt.inputs.profiles import Profile

# A column lies in a span if no more than this share of its length is left outside.
OUTSIDE = 1e-6
Label = tuple[str, ...]


class Equation(NamedTuple):
    """One linear predictor.

    Attributes
    ----------
    design
        None for an outcome that others are measured from.
    coefficients
        For each of the design's columns, its label in the table of coefficients.
    constants
        Variables of the formula that have one value in this equation.
    """

    design: Design | None
    coefficients: Sequence[Label]
    constants: Mapping[str, Any] = {}


@dataclass(frozen=True)
class Form:
    """What a model lets vary.

    Attributes
    ----------
    equations
        By transition; for a probit, by state.
    times
        Returns the formulas' time scales at some ages and durations.
    longest
        The duration beyond which nothing is known; 0 where it is no term.
    held
        Rates and probabilities that are fixed, by their description.
    conditions
        Marks the equations (times, equations) whose outcome is possible, where not all are.
    further
        The terms of coefficients that belong to no equation.
    """

    link: Literal["log", "logit", "probit"]
    equations: Mapping[Label, Equation]
    times: Callable[[Floats, Floats], pd.DataFrame]
    longest: float = 0.0
    held: Mapping[str, float] = field(default_factory=dict)
    conditions: Callable[[Profile, pd.DataFrame], Bools] | None = None
    further: frozenset[str] = frozenset()

    @property
    def terms(self) -> dict[str, str]:
        """The formula's term behind each column."""
        designs = [equation.design for equation in self.equations.values() if equation.design]
        return {c: term for d in designs for c, term in zip(d.columns, d.terms, strict=False)}

    def allowed(self, profile: Profile, times: pd.DataFrame) -> Bools:
        if self.conditions is None:
            return np.ones((len(times), len(self.equations)), dtype=bool)
        return self.conditions(profile, times)

    def lies_within(
        self, other: "Form", covariates: pd.DataFrame, ages: Floats, durations: Floats
    ) -> bool:
        """Say whether `other` can give whatever this can, at some points of all the variables."""
        if not (
            self.link == other.link
            and self.equations.keys() <= other.equations.keys()
            and self.further <= other.further
            and other.held.items() <= self.held.items()
        ):
            return False
        ours, theirs = (
            form._matrix(list(self.equations), covariates.assign(**form.times(ages, durations)))
            for form in (self, other)
        )
        left = ours - theirs @ np.linalg.lstsq(theirs, ours, rcond=None)[0]
        return bool((np.linalg.norm(left, axis=0) < OUTSIDE).all())

    def _matrix(self, moves: Sequence[Label], points: pd.DataFrame) -> Floats:
        """Return the predictors (moves x points, coefficients), with columns of unit length."""
        equations = [self.equations[move] for move in moves]
        labels = list(dict.fromkeys(label for each in equations for label in each.coefficients))
        matrix = np.zeros((len(moves), len(points), len(labels)))
        for own, (design, coefficients, constants) in zip(matrix, equations, strict=True):
            places = [labels.index(label) for label in coefficients]
            if design is not None:
                own[:, places] = design.matrix(points.assign(**constants))
        flat = matrix.reshape(-1, len(labels))
        return flat / np.maximum(np.linalg.norm(flat, axis=0), 1e-300)
