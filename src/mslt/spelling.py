"""Errors are written once, with flags. In Python they name arguments and functions instead."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from mslt.errors import MsltError


@dataclass
class Argument:
    """What a flag is in Python."""

    name: str
    is_switch: bool
    choices: set[str] = field(default_factory=set)


# Filled as options and commands are declared. Anything else is the user's own text.
ARGUMENTS: dict[str, Argument] = {}
FUNCTIONS: dict[str, str] = {}
_METHODS = ("--plot", "--what-if", "--calibrate", "--simulate", "--project", "--decompose")
# These follow a flag in a sentence, and are not its value.
_PROSE = {"alone", "and", "cannot", "columns", "does", "instead", "names", "needs", "once", "too"}
_FLAG = re.compile(
    r"""(?<![\w'"/\\-])(?P<flag>--[a-z][a-z-]*[a-z])(?![\w/-])"""
    r"""(?:(?P<link>[ =])(?P<value>"[^"]*"|'[^']*'|(?!--)[^\s(]\S*?)(?=[.,;:)]*(?:\s|$)))?"""
)
_is_settled: ContextVar[bool] = ContextVar("is_settled", default=False)


@contextmanager
def as_flags() -> Iterator[None]:
    """Leave errors as they are written."""
    token = _is_settled.set(True)
    try:
        yield
    finally:
        _is_settled.reset(token)


@contextmanager
def as_arguments(own: Mapping[str, str]) -> Iterator[None]:
    """Reword errors for the function that the user called, whose `own` names are given by flag."""
    is_outermost = not _is_settled.get()
    try:
        with as_flags():
            yield
    except MsltError as error:
        if is_outermost:
            error.args = (in_python(str(error), own), *error.args[1:])
        raise


def in_python(text: str, own: Mapping[str, str]) -> str:
    """Write --close open as close="open", and mslt rates as mslt.from_rates()."""

    def argument(found: re.Match[str]) -> str:
        flag, value = found["flag"], _value(found)
        if flag not in ARGUMENTS:
            return found[0]
        rest = "" if value else found[0].removeprefix(flag)
        if flag == "--out":
            return f"save({value}){rest}"
        if flag in _METHODS and flag not in own:
            return f"{ARGUMENTS[flag].name}({value}){rest}"
        name = own.get(flag) or ARGUMENTS[flag].name.removeprefix("calibrate_")
        if ARGUMENTS[flag].is_switch:
            return f"{name}=True{rest}"
        comma = "," * found.string.startswith(" --", found.end())
        return f"{name}={value}{comma}" if value else f"`{name}`{rest}"

    def function(found: re.Match[str]) -> str:
        return f"mslt.{FUNCTIONS[found[1]]}()" if found[1] in FUNCTIONS else found[0]

    return re.sub(r"(?<![\w.])mslt ([a-z][a-z-]+)", function, _FLAG.sub(argument, text))


def _value(found: re.Match[str]) -> str:
    """Return what follows a flag as a Python value, or nothing if the sentence merely goes on."""
    word, known = found["value"], ARGUMENTS.get(found["flag"])
    if not word or known is None or known.is_switch or word in _PROSE:
        return ""
    if re.fullmatch(r"""-?(0|[1-9]\d*)(\.\d+)?|[A-Z]{4,}|".*"|'.*'""", word):
        return str(word)
    ends_clause = re.match(r"[^ ]|$| (needs|does)\b", found.string[found.end() :])
    is_value = word in known.choices or found["flag"] == "--measure" or found["link"] == "="
    return f'"{word}"' if is_value or ends_clause or re.search(r"[\d=:,]", word) else ""
