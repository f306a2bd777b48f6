"""Which moves can happen, the formula of each, and whether the data are possible under them."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from mslt import options
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.inputs.states import States
from mslt.methods.hazards.intervals import VisitIntervals
from mslt.notes import Note
from mslt.phrases import count, listing
from mslt.stats.paths import UNKNOWN, Paths, Transitions

MovesOption: TypeAlias = str | Iterable[str | tuple[str, str]] | None
MoveFormulas: TypeAlias = str | Iterable[str] | Mapping[Any, str] | None


def move_names(chain: Transitions, states: States) -> list[str]:
    """Write each move as it is typed in a flag."""
    pairs = zip(chain.origin, chain.target, strict=True)
    return [f"{states.names[i]}:{states.names[j]}" for i, j in pairs]


def read_chain(intervals: VisitIntervals, moves: MovesOption, embedded: bool) -> Transitions:
    """Read `--moves`, or take the changes of state that are seen."""
    states, notes = intervals.histories.states, intervals.histories.sheet.notes
    allowed = np.zeros((len(states.living), len(states.names)), dtype=bool)
    if moves is None:
        changes = (intervals.end != intervals.start) & (intervals.end != UNKNOWN)
        allowed[intervals.start[changes], intervals.end[changes]] = True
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
    names = listing(move_names(chain, states), 40)
    notes.append(
        Note(
            "moves",
            f"Moves, as given: {names}."
            if moves is not None
            else f"Moves, as seen between visits: {names}. Leave out with --moves any that can "
            "only happen by way of another state.",
        )
    )
    return chain


def read_move_formulas(given: MoveFormulas) -> dict[Any, str]:
    """Read `--move-formula FROM:TO=FORMULA`. A formula may itself hold commas and equals signs."""
    if given is None or isinstance(given, Mapping):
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


def formulas_by_move(
    chain: Transitions, states: States, formula: str, exceptions: Mapping[Any, str]
) -> list[str]:
    """Return each move's formula."""
    places = {move: m for m, move in enumerate(zip(chain.origin, chain.target, strict=True))}
    own: dict[int, str] = {}
    for text, exception in exceptions.items():
        place = places.get(states.move("--move-formula", text))
        if place is None:
            raise MsltError(
                f"--move-formula names {text}, which is not one of the model's moves: "
                f"{listing(move_names(chain, states), 40)}. Add it to --moves."
            )
        if place in own:
            raise MsltError(f"--move-formula gives {text} twice. Give it once.")
        own[place] = exception
    return [own.get(place, formula) for place in range(len(places))]


def check_possible(chain: Transitions, intervals: VisitIntervals, paths: Paths) -> None:
    """Refuse a change of state that no run of allowed moves can make."""
    states = intervals.histories.states
    needed = np.where(paths.end == UNKNOWN, 0, _fewest_moves(chain, states)[paths.start, paths.end])
    available = np.bincount(paths.path) if chain.embedded else np.full(len(needed), 1e9)
    impossible = np.flatnonzero(needed > available)
    if not len(impossible):
        return
    path = int(impossible[0])
    change = f"{states.names[paths.start[path]]} to {states.names[paths.end[path]]}"
    others = f" ({count(len(impossible), 'pair')} of visits in all)" if len(impossible) > 1 else ""
    if np.isinf(needed[path]):
        raise MsltError(
            f"{intervals.where(path)}: {change} is impossible with the moves "
            f"{listing(move_names(chain, states), 40)}{others}. Add a move to --moves, or correct "
            "the rows."
        )
    raise MsltError(
        f"{intervals.where(path)}: {change} takes {needed[path]:.0f} moves, but the gap holds only "
        f"{count(int(available[path]), 'step')}{others}. Lower --embedded, or add to --moves."
    )


def _fewest_moves(chain: Transitions, states: States) -> Floats:
    fewest = np.where(np.eye(len(states.names)) > 0, 0.0, np.inf)
    fewest[chain.origin, chain.target] = 1.0
    for via in range(chain.living):
        fewest = np.minimum(fewest, fewest[:, via, None] + fewest[via])
    return fewest
