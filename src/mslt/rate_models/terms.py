"""The formulas of all the moves, as one well-scaled design matrix."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mslt import limits
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError, WrongType
from mslt.inputs import syntax
from mslt.inputs.formula import Design, learn
from mslt.inputs.states import States
from mslt.phrases import listing
from mslt.stats.newton import first_aliased, triangle
from mslt.stats.paths import Transitions

MoveFormulas: TypeAlias = str | Iterable[str] | Mapping[Any, str] | None


def move_names(chain: Transitions, states: States) -> list[str]:
    """Write each move as it is typed in a flag."""
    pairs = zip(chain.origin, chain.target, strict=True)
    return [f"{states.names[i]}:{states.names[j]}" for i, j in pairs]


def read_move_formulas(given: MoveFormulas) -> dict[Any, str]:
    """Read `--move-formula FROM:TO=FORMULA`. A formula may itself hold commas and equals signs."""
    if given is None or isinstance(given, Mapping):
        if not all(isinstance(formula, str) for formula in (given or {}).values()):
            raise WrongType('move_formula takes formulas as text, as in {"ill:dead": "age + sex"}.')
        return dict(given or {})
    found = {}
    for text in [given] if isinstance(given, str) else given:
        move, sign, formula = (part.strip() for part in text.partition("="))
        if not (move and sign and formula):
            raise MsltError(
                f'--move-formula {text!r} is not understood. Write it as "ill:dead=age + sex".'
            )
        if move in found:
            raise MsltError(f"--move-formula gives {move} twice. Give it once.")
        found[move] = formula
    return found


def place_of_move(flag: str, text: Any, chain: Transitions, states: States) -> int:
    """Find a move that a flag names among the model's."""
    origin, target = states.move(flag, text)
    for place in np.flatnonzero((chain.origin == origin) & (chain.target == target)):
        return int(place)
    raise MsltError(
        f"{flag} names {text}, which is not one of the model's moves: "
        f"{listing(move_names(chain, states), 40)}. Add it to --moves."
    )


def formulas_by_move(
    chain: Transitions, states: States, formula: str, exceptions: Mapping[Any, str]
) -> list[str]:
    """Return each move's formula."""
    own: dict[int, str] = {}
    for text, exception in exceptions.items():
        place = place_of_move("--move-formula", text, chain, states)
        if place in own:
            raise MsltError(f"--move-formula gives {text} twice. Give it once.")
        own[place] = exception
    return [own.get(place, formula) for place in range(len(chain.origin))]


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

    def rows(self, frame: pd.DataFrame) -> Floats:
        """Return the scaled rows (N, C) of some covariates."""
        return self.scaled([design.matrix(frame) for design in self.designs])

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
    formulas: Sequence[str],
    frame: pd.DataFrame,
    age_names: Sequence[str],
    calendar: Sequence[str],
    penalty: float,
) -> tuple[RateTerms, Floats, Floats]:
    """Learn each move's formula on the rows of all the pieces.

    Returns the terms, the scaled rows, and the precision (P,) of each coefficient's prior.
    """
    distinct = list(dict.fromkeys(formulas))
    designs, matrices = [], []
    for formula in distinct:
        # Dummies for age, or for calendar time, stand for whole years of it.
        dummies = syntax.check(formula).dummies
        whole = {name: np.floor(frame[name]) for name in (*age_names, *calendar) if name in dummies}
        design, matrix = learn(formula, frame.assign(**whole))
        designs.append(design)
        matrices.append(design.matrix(frame) if whole else matrix)
    scalings = [_scaling(*pair) for pair in zip(designs, matrices, strict=True)]
    terms = RateTerms(
        designs, scalings, [distinct.index(formula) for formula in formulas], age_names
    )
    limits.check("formula columns", len(terms.names))
    units = [_penalised_units(m) if penalty else np.zeros(m.shape[1]) for m in matrices]
    penalties = penalty * np.concatenate([units[design] for design in terms.of_move]) ** 2
    return terms, terms.scaled(matrices), penalties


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
