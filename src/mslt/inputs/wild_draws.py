"""The warning for a move that is too uncertain for normal draws of its logarithm."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mslt.arrays import Floats
from mslt.inputs.survey import Survey
from mslt.notes import Note, warn

# Normal draws are wild if their upper limits give this many times the fitted number of moves. A
# rate that rests on one move gives 7 times. That matters above this share of all the moves.
WILD, NOTICED, MOST_ROWS = 100.0, 0.1, 50_000


class FittedMove(NamedTuple):
    """A move's fitted log rates (R,), their variances, and the exposure at each."""

    logs: Floats
    variances: Floats
    exposure: Floats

    def numbers(self) -> Floats:
        """Return the number of moves at the estimates, and at their upper 95% limits."""
        logs = self.logs + [[0], [1.96]] * np.sqrt(np.maximum(self.variances, 0))
        return np.exp(np.minimum(logs, 300.0)) @ self.exposure


def has_normal_draws(survey: Survey) -> bool:
    return bool(survey.draws) and survey.interval == "normal"


def spacing(rows: int) -> int:
    """Return the step between the rows that are enough to judge by."""
    return -(-rows // MOST_ROWS)


def wild_draws(moves: Mapping[str, FittedMove], what: str, remedy: str) -> dict[str, Note]:
    """Return a warning for each move whose draws of `what`, rates or odds, are wild."""
    numbers = {name: move.numbers() for name, move in moves.items()}
    least = NOTICED * sum(fitted for fitted, _ in numbers.values())
    return {
        name: warn(
            "near-boundary",
            f"The data say so little about {name}, or one of its terms, that normal draws give it "
            f"{what} over {WILD:g} times too high, and intervals that depend on it are far too "
            f"wide. Use --interval delta or bootstrap, or {remedy}.",
        )
        for name, (fitted, upper) in numbers.items()
        if upper > max(WILD * fitted, least)
    }
