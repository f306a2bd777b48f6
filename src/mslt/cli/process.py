"""The process round a command: its signals, its standard streams and the end of its memory."""

import errno
import io
import os
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mslt import progress
from mslt.errors import MsltError
from mslt.phrases import printable

if sys.platform != "win32":
    import resource

# How Python, the loader, Arrow and C++ report a lack of memory without a MemoryError.
_NO_MEMORY = re.compile(
    r"can't start new thread|failed to launch worker thread|failed to map segment"
    r"|cannot map zero-fill pages|cannot allocate memory|out of memory|not enough memory|bad_alloc",
    re.IGNORECASE,
)

_signals: list[int] = []


def catch_signals() -> None:
    """Make a job queue's or a closing terminal's signal remove temporary files, as Ctrl-C does."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), _interrupt)


def _interrupt(number: int, frame: object) -> None:
    _signals.append(number)
    raise KeyboardInterrupt


def first_signal() -> int:
    return _signals[0] if _signals else signal.SIGINT


@contextmanager
def interruptible() -> Iterator[None]:
    """Recognise an interruption that a library has turned into an error of its own."""
    try:
        yield
    except Exception:
        if _signals:
            raise KeyboardInterrupt from None
        raise


def lack_of_memory(error: BaseException | None) -> str | None:
    """Return what could not be done, if a lack of memory is behind `error`."""
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return str(error).partition("\n")[0][:120].rstrip(".") or "an allocation failed"
        # A library that cannot allocate while it loads often fails without saying why.
        if type(error) in (SystemError, ImportError) and _memory_is_limited():
            return "a library failed under ulimit -v"
        if isinstance(error, MsltError) or getattr(error, "filename", None):
            # These quote data or a file's name, which can hold any words.
            error = error.__cause__
        elif found := _NO_MEMORY.search(str(error)):
            return found[0]
        else:
            error = error.__cause__ or error.__context__
    return None


def _memory_is_limited() -> bool:
    return sys.platform != "win32" and (
        resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
    )


def fit_memory_limit() -> None:
    """Under `ulimit -v`, keep Arrow from reserving a gigabyte and a thread that it may not use."""
    if _memory_is_limited():
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")


def say(message: str) -> None:
    """Print a run's last line. If even that cannot be written, the status must do."""
    with suppress(MsltError, SystemExit):
        sys.stderr.write(f"mslt: {printable(message)}\n")


def guard_streams() -> None:
    """Make standard output and standard error write UTF-8, in full or with an error."""
    # A stream that a calling program has redirected is that program's own.
    if sys.stdout is sys.__stdout__:
        sys.stdout = _Stream(sys.stdout, "standard output")
    if sys.stderr is sys.__stderr__:
        sys.stderr = _Stream(sys.stderr, "standard error")


class _Stream(io.TextIOWrapper):
    """A standard stream that holds nothing back, so that no failure is left for the exit."""

    def __init__(self, stream: Any, title: str) -> None:
        # A stream that the shell has closed is None. Its stand-in refuses to be written to.
        number = os.open(os.devnull, os.O_RDONLY) if stream is None else stream.fileno()
        # With PYTHONUNBUFFERED, Python's own stream drops the rest of a short write in silence.
        buffered = open(number, "wb", closefd=False)  # noqa: SIM115
        super().__init__(buffered, encoding="utf-8", errors="backslashreplace")
        self._title = title

    def write(self, text: str) -> int:
        progress.clear()
        try:
            length = super().write(text)
            self.flush()
        except OSError as error:
            # Python would try again at exit, and complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())
            if isinstance(error, BrokenPipeError):
                # The reader has all that it wants, as with `| head`.
                raise SystemExit(0) from None
            raise MsltError(
                f"Cannot write to {self._title}: {error.strerror}. The output is incomplete. Send "
                "it to a place that can take all of it, or name a file with --out."
            ) from error
        return length
