"""The `mslt` command."""

import gc
import os
import pkgutil
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from cyclopts import App, CycloptsError, Parameter, UnusedCliTokensError

import mslt
from mslt.cli import commands, flags, invocation, question
from mslt.errors import MsltError, MsltWarning

BAD_INPUT = 2
# A shell reports an end by a signal as this plus the signal's number: 130 for Ctrl-C.
SIGNALLED = 128

_signals: list[int] = []


def build(command: str | None = None) -> App:
    """Return the application. If `command` names one, only that is loaded."""
    app = App(
        name="mslt",
        help="Multistate life tables: the years that people spend in each state. "
        "Start with: mslt example",
        version=mslt.__version__,
        help_format="plaintext",
        default_parameter=Parameter(negative=(), json_dict=False, json_list=False),
    )
    modules = {m.name.replace("_", "-"): m.name for m in pkgutil.iter_modules(commands.__path__)}
    for name in [command] if command in modules else modules:
        app.command(import_module(f"{commands.__name__}.{modules[name]}").run, name=name)
    return app


def run(arguments: Sequence[str]) -> int:
    """Run a command and return its exit status."""
    try:
        app = build(arguments[0] if arguments else None)
        with _interruptible(), warnings.catch_warnings():
            # Each warning is a note too, and the notes are printed.
            warnings.simplefilter("ignore", MsltWarning)
            command, bound, _ = app.parse_args(
                list(arguments), print_error=False, exit_on_error=False
            )
            shared = bound.kwargs.get("shared", flags.DEFAULTS)
            with invocation.recording(arguments):
                if "shared" in bound.kwargs:
                    draws = getattr(bound.kwargs.get("tables"), "draws", bound.kwargs.get("draws"))
                    shared.output.check(arguments[0], question.asked(shared), draws)
                with _cluster(shared.scheduler):
                    command(*bound.args, **bound.kwargs)
    except (MsltError, CycloptsError) as error:
        from mslt.phrases import printable

        print(f"mslt: error: {printable(_message(error))}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("mslt: interrupted", file=sys.stderr)
        return SIGNALLED + (_signals[0] if _signals else signal.SIGINT)
    return 0


def _message(error: MsltError | CycloptsError) -> str:
    if not isinstance(error, UnusedCliTokensError):
        return str(error)
    return (
        f"{' '.join(error.unused_tokens or ())!r} belongs to no flag. Put quotes round a value "
        "that has spaces, and see --help for the flags that take none."
    )


def _interrupt(number: int, frame: object) -> None:
    _signals.append(number)
    raise KeyboardInterrupt


@contextmanager
def _interruptible() -> Iterator[None]:
    """Recognise an interruption that a library has turned into an error of its own."""
    try:
        yield
    except Exception:
        if _signals:
            raise KeyboardInterrupt from None
        raise


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    from mslt.core import cluster, parallel

    with cluster.connect(address) as client, parallel.on_cluster(client):
        yield


def main() -> None:
    # Collections during imports and at exit find nothing, and cost a fifth of a short run.
    gc.set_threshold(200_000)
    # The work is shared out by --jobs; threads of OpenBLAS's own would compete with ours.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A job queue's or a closing terminal's signal must remove temporary files, as Ctrl-C does.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), _interrupt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        status = run(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 0
    if status > SIGNALLED:
        # Partial files are gone by now; threads that are still computing need not finish.
        os._exit(status)
    gc.freeze()
    sys.exit(status)
