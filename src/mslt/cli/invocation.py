"""The command line as it was typed, for a report to repeat it."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_arguments: ContextVar[tuple[str, ...]] = ContextVar("arguments", default=())
_earlier: ContextVar[tuple[str, ...]] = ContextVar("earlier", default=())


@contextmanager
def recording(arguments: Sequence[str]) -> Iterator[None]:
    """Remember the arguments while their command runs."""
    token = _arguments.set(tuple(arguments))
    try:
        yield
    finally:
        _arguments.reset(token)


@contextmanager
def following(earlier: Sequence[str]) -> Iterator[None]:
    """Remember the commands that made a saved file while it is in use."""
    token = _earlier.set(tuple(earlier))
    try:
        yield
    finally:
        _earlier.reset(token)


def commands() -> list[str]:
    """Return the commands behind a result, quoted for a shell. The running one is the last."""
    return [*_earlier.get(), shlex.join(["mslt", *_arguments.get()])]


def values(but: str) -> list[str]:
    """Return every value on the command line, input files among them, but that of one flag."""
    found, previous = [], ""
    for argument in _arguments.get():
        flag, value = previous, argument
        if argument.startswith("--"):
            flag, _, value = argument.partition("=")
        if flag != but and value:
            found.append(value)
        previous = argument
    return found
