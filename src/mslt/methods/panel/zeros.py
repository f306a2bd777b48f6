"""`--impossible`: moves that cannot happen, always or where a condition holds."""

import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mslt import options
from mslt.arrays import Bools
from mslt.errors import MsltError
from mslt.inputs.states import States
from mslt.phrases import fold, number, position

ZerosOption = str | Iterable[str] | None
ANY = "*"
_SIGNS = {
    "<=": operator.le,
    ">=": operator.ge,
    "!=": operator.ne,
    "==": operator.eq,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}
_RULE = re.compile(rf"(.+?)(?:\s+when\s+(.+?)\s*({'|'.join(_SIGNS)})\s*(.+))?")


class Zero(NamedTuple):
    """A move that cannot happen where `name sign value` holds, or ever if `name` is empty."""

    origin: int
    destination: int
    name: str = ""
    sign: str = ""
    value: str | float = ""

    def describe(self, states: States) -> str:
        condition = f" when {self.name}{self.sign}{number(self.value)}" if self.name else ""
        return f"{states.names[self.origin]}:{states.names[self.destination]}{condition}"


def read_zeros(given: ZerosOption, states: States, values: Mapping[str, Any]) -> list[Zero]:
    """Read "a:b", "*:b when age<55" or "a:b when sex=m". `values` holds the model's variables."""
    zeros = []
    for text in (t for item in _listed(given) for t in options.names(item)):
        match = _RULE.fullmatch(text)
        if match is None or (" when " in text and not match[2]):
            raise MsltError(f"--impossible {text!r} is not understood. Write A:B when age<55.")
        move, name, sign, limit = match.groups(default="")
        value: str | float = ""
        if name:
            name = list(values)[position("--impossible", name, list(values))]
            value = _value(name, sign, limit, values[name])
        moves = [move]
        if move.startswith(f"{ANY}:") and ANY not in states.names:
            moves = [origin + move[1:] for origin in states.living]
        zeros += [Zero(*states.move("--impossible", each), name, sign, value) for each in moves]
    return zeros


def applies(zero: Zero, values: Mapping[str, Any]) -> Bools:
    """Mark where a rule's condition holds, given the values of the model's variables."""
    if not zero.name:
        return np.array(True)
    return np.asarray(_SIGNS[zero.sign](np.asarray(values[zero.name]), zero.value))


def _listed(given: ZerosOption) -> Sequence[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


def _value(name: str, sign: str, text: str, column: Any) -> str | float:
    if not hasattr(column, "cat"):
        return options.finite(f"--impossible, for {name},", text)
    if sign[0] in "<>":
        raise MsltError(f"--impossible: {name} is a category. Compare it with = or !=.")
    levels = [str(level) for level in column.cat.categories]
    return levels[position(f"--impossible, for {name},", fold(text).strip("'\""), levels)]
