"""The command line as it was typed, for a report to repeat it."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_arguments: ContextVar[tuple[str, ...]] = ContextVar("arguments", default=())


@contextmanager
def recording(arguments: Sequence[str]) -> Iterator[None]:
    """Remember the arguments while their command runs."""
    token = _arguments.set(tuple(arguments))
    try:
        yield
    finally:
        _arguments.reset(token)


def command() -> str | None:
    """Return the running command, quoted for a shell."""
    return shlex.join(["mslt", *_arguments.get()]) if _arguments.get() else None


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
