"""Which moves can happen between visits."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from mslt import options
from mslt.core.compiling import UNKNOWN_END
from mslt.errors import MsltError
from mslt.methods.hazards.intervals import VisitIntervals
from mslt.notes import Note
from mslt.phrases import listing
from mslt.rate_models.terms import move_names
from mslt.stats.paths import Transitions

MovesOption: TypeAlias = str | Iterable[str | tuple[str, str]] | None


def read_chain(intervals: VisitIntervals, moves: MovesOption, embedded: bool) -> Transitions:
    """Read `--moves`, or take the changes of state that are seen."""
    states, notes = intervals.histories.states, intervals.histories.sheet.notes
    allowed = np.zeros((len(states.living), len(states.names)), dtype=bool)
    if moves is None:
        start, end = intervals.legs.start, intervals.legs.end
        changes = (
            (end != start) & (end != UNKNOWN_END) & (np.maximum(start, end) < len(states.names))
        )
        allowed[start[changes], end[changes]] = True
        if not allowed.any():
            raise MsltError(
                f"{intervals.histories.sheet.name}: nobody is seen to change state, so no rate can "
                "be estimated. Check --id and --state."
            )
    else:
        for text in options.names(moves) if isinstance(moves, str) else moves:
            origin, target = states.move("--moves", text)
            if origin == target:
                raise MsltError(f"--moves {text!r} goes nowhere. Staying is always allowed.")
            allowed[origin, target] = True
        if not allowed.any():
            raise MsltError("--moves names no move. Write FROM:TO,FROM:TO.")
    origins, targets = np.nonzero(allowed)
    chain = Transitions(origins, targets, len(states.living), embedded)
    names, may_be_wrong = (
        listing(move_names(chain, states), 40),
        bool(intervals.codes.may_be_wrong.any()),
    )
    notes.append(
        Note(
            "moves",
            f"Moves, as given: {names}."
            if moves is not None
            else f"Moves, as seen between visits: {names}. Leave out with --moves any that can "
            f"only happen by way of another state{' or by misclassification' * may_be_wrong}.",
        )
    )
    return chain
