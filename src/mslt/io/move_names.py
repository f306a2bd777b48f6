"""Columns that are named after moves: H->U, mx_a_to_b, p12, pAD, or a parity table's m1x."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from mslt.io import roles
from mslt.io.life_tables import Value
from mslt.phrases import fold

_PREFIXES: dict[str, Value] = {
    **dict.fromkeys(("p", "pr", "prob", "probability", "px", "qx", "tp"), "probability"),
    **dict.fromkeys(("m", "mu", "rate", "mx", "hazard", "haz", "lambda"), "rate"),
}
NUMBERED = re.compile(r"([a-z]+)[_. ]?(?:(\d)(\d)|(\d+)[_. ](\d+)|_([^_]+)_([^_]+))", re.IGNORECASE)
_LETTERED = re.compile(r"([a-z]+)[_. ]?([A-Z])([A-Z])")
_ARROW = re.compile(r"(.+?)\s*(?:-+>|=>|→|>|\sto\s|_to_|\.to\.)\s*(.+)", re.IGNORECASE)
_PREFIXED = re.compile(r"([^\W_]+)[_. :]+(.+)")
_BARE = re.compile(r"(?:[PM]_?)?([A-Z])([A-Z])|([^\W_]+)[_.-]([^\W_]+)")
_MARKS = "se|sd|var|lower|upper|lcl|ucl|lo|hi"
_ERROR = re.compile(rf"(?:{_MARKS})[_. ]?(.+)|(.+?)[_. ](?:{_MARKS})", re.IGNORECASE)


class Move(NamedTuple):
    """`kind` is what the name says that the values are, if it says."""

    origin: str
    destination: str
    kind: Value | None


def moves_named(columns: Sequence[str]) -> tuple[dict[str, Move], list[str]]:
    """Return the columns that name moves, and those that hold their standard errors or limits."""
    errors = [name for name in columns if _is_error_of(name, columns)]
    names = [name for name in columns if name not in errors]
    moves = {name: move for name in names if (move := _coded(name))}
    lettered = {
        name: Move(match[2], match[3], _PREFIXES[match[1]])
        for name in names
        if (match := _LETTERED.fullmatch(name)) and match[1] in _PREFIXES
    }
    arrows = {
        n: (m[1], m[2]) for n in names if (m := _ARROW.fullmatch(n)) and not roles.is_known(n)
    }
    # One name like pID is no table of moves.
    moves |= (lettered if len(lettered) > 1 else {}) | _without_prefixes(arrows)
    moves = moves or _bare(names)
    return {name: moves[name] for name in names if name in moves}, errors if moves else []


def _coded(name: str) -> Move | None:
    if parity := roles.PARITY.fullmatch(name):
        kind, order, and_over = parity.groups()
        after = order + "+" * len(and_over)
        return Move(str(int(order) - 1), after, "rate" if kind == "m" else "probability")
    numbered = NUMBERED.fullmatch(name)
    if numbered and numbered[1].lower() in _PREFIXES and not _ARROW.fullmatch(name):
        origin, destination = filter(None, numbered.groups()[1:])
        return Move(origin, destination, _PREFIXES[numbered[1].lower()])
    return None


def _bare(names: Sequence[str]) -> dict[str, Move]:
    """Read HU, HD and UD, or well_ill, only if they make a whole model and so are no coincidence.

    Some state is both left and entered, and every origin leads to one state that is never left.
    """
    # ID may be the move from ill to dead.
    free = [name for name in names if len(name) < 4 or not roles.is_known(name)]
    matches = filter(None, map(_BARE.fullmatch, free))
    ends = {match[0]: tuple(filter(None, match.groups())) for match in matches}
    moving = {pair for pair in ends.values() if pair[0] != pair[1]}
    origins, entered = {pair[0] for pair in moving}, {pair[1] for pair in moving}
    has_end = any(all((o, end) in moving for o in origins) for end in entered - origins)
    if not (has_end and origins & entered) or any(map(roles.is_measure, (*names, *origins))):
        return {}
    return {name: Move(pair[0], pair[1], None) for name, pair in ends.items()}


def _is_error_of(name: str, columns: Sequence[str]) -> bool:
    """Say whether a name is another column's, or its move, with a mark such as se_."""
    match = _ERROR.fullmatch(name)
    rest = (match[1] or match[2]) if match else ""
    if len(rest) < 2:
        return False
    others = (other for other in columns if other != name and other.endswith(rest))
    return any(re.sub(r"[\W_]", "", o[: -len(rest)]).lower() in ("", *_PREFIXES) for o in others)


def _without_prefixes(arrows: dict[str, tuple[str, str]]) -> dict[str, Move]:
    """Take off what stands before every origin, unless destinations show it to be their name."""
    plain = {name: Move(*ends, None) for name, ends in arrows.items()}
    split = {name: m for name, (origin, _) in arrows.items() if (m := _PREFIXED.fullmatch(origin))}
    entered = {fold(destination) for _, destination in arrows.values()}
    if len(split) < len(arrows) or any(fold(move.origin) in entered for move in plain.values()):
        return plain
    prefixes = {match[1].lower() for match in split.values()}
    is_shown = len(prefixes) == 1 and any(fold(match[2]) in entered for match in split.values())
    if not (is_shown or prefixes <= _PREFIXES.keys()):
        return plain
    return {n: Move(m[2], arrows[n][1], _PREFIXES.get(m[1].lower())) for n, m in split.items()}
