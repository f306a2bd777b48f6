"""The formulas of all the moves, as one design matrix with well-scaled columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs import syntax
from mslt.inputs.formula import Design, learn
from mslt.stats.newton import first_aliased, triangle


@dataclass(frozen=True)
class RateTerms:
    """The distinct designs, whose C columns lie side by side, and the one that each move uses.

    The model is fitted on *scaled* columns: those of each design are made orthogonal, with a mean
    square of 1. Its P *parameters* run move by move, as the coefficients do.

    Attributes
    ----------
    scalings
        For each design, the matrix that turns its columns into scaled ones, and so its parameters
        into coefficients.
    age_names
        What the formulas may call age, which alone advances with time.
    """

    designs: Sequence[Design]
    scalings: Sequence[Floats]
    of_move: Sequence[int]
    age_names: Sequence[str]

    @property
    def formulas(self) -> list[str]:
        return [design.formula for design in self.designs]

    @property
    def have_age(self) -> bool:
        return any(design.uses(self.age_names) for design in self.designs)

    @property
    def uses(self) -> Bools:
        """The columns (M, C) of each move."""
        of_column = np.repeat(np.arange(len(self.designs)), [len(each) for each in self.scalings])
        return np.array(self.of_move)[:, None] == of_column

    @property
    def move_of(self) -> Ints:
        """The move of each coefficient."""
        return np.nonzero(self.uses)[0]

    @property
    def names(self) -> list[str]:
        """The term of each coefficient."""
        return [name for design in self.of_move for name in self.designs[design].columns]

    @property
    def to_coefficients(self) -> Floats:
        """The map (P, P) from parameters to coefficients."""
        moves = self.move_of
        result = np.zeros((len(moves), len(moves)))
        for move, design in enumerate(self.of_move):
            result[np.ix_(moves == move, moves == move)] = self.scalings[design]
        return result

    def scaled(self, matrices: Sequence[Floats]) -> Floats:
        """Turn each design's rows (..., its columns) into scaled rows (..., C)."""
        parts = [x @ scaling for x, scaling in zip(matrices, self.scalings, strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def record(self) -> dict[str, Any]:
        return {
            "designs": [design.record() for design in self.designs],
            "scalings": list(self.scalings),
            "of_move": list(self.of_move),
            "age_names": list(self.age_names),
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "RateTerms":
        designs = [Design.from_record(each) for each in record["designs"]]
        return cls(designs, record["scalings"], record["of_move"], record["age_names"])


def learn_terms(
    formulas: Sequence[str], frame: pd.DataFrame, age_names: Sequence[str], penalty: float
) -> tuple[RateTerms, Floats, Floats]:
    """Learn each move's formula on the rows of all the pieces.

    Returns the terms, the scaled rows (N, C), and the penalty's precision (P, P) for parameters.
    """
    distinct = list(dict.fromkeys(formulas))
    designs, matrices = [], []
    for formula in distinct:
        # Dummies for age stand for whole years of it.
        dummies = syntax.check(formula).dummies
        whole = {name: np.floor(frame[name]) for name in age_names if name in dummies}
        design, matrix = learn(formula, frame.assign(**whole))
        designs.append(design)
        matrices.append(design.matrix(frame) if whole else matrix)
    scalings = [_scaling(*pair) for pair in zip(designs, matrices, strict=True)]
    terms = RateTerms(
        designs, scalings, [distinct.index(formula) for formula in formulas], age_names
    )
    limits.check("formula columns", len(terms.names))

    precision = np.zeros((len(terms.names), len(terms.names)))
    if penalty:
        units = [_penalised_units(matrix) for matrix in matrices]
        root = np.concatenate([units[d] for d in terms.of_move])[:, None] * terms.to_coefficients
        precision = penalty * root.T @ root
    return terms, terms.scaled(matrices), precision


def _scaling(design: Design, matrix: Floats) -> Floats:
    root = triangle(matrix)
    if (column := first_aliased(root)) is not None:
        raise MsltError(
            f"The likelihood is flat in the term {design.columns[column]} of {design.formula!r}: "
            "in the rows used it is constant, or a sum of other terms. Remove it from the formula."
        )
    return np.linalg.inv(root * np.sign(np.diag(root))[:, None]) * np.sqrt(len(matrix))


def _penalised_units(matrix: Floats) -> Floats:
    """Return 0 for an intercept, 1 for a dummy, and any other column's standard deviation."""
    spread = matrix.std(axis=0)
    return np.where(((matrix == 0) | (matrix == 1)).all(axis=0), 1.0 * (spread > 0), spread)
