"""The `mslt` command."""

import gc
import logging
import os
import pkgutil
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from cyclopts import App, CycloptsError, Parameter, UnusedCliTokensError

import mslt
from mslt.cli import commands, flags, invocation, process, question
from mslt.errors import MsltError, MsltWarning

BAD_INPUT = 2
OUT_OF_MEMORY = 3
# A shell reports an end by a signal as this plus the signal's number: 130 for Ctrl-C.
SIGNALLED = 128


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
        with process.interruptible(), warnings.catch_warnings():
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
    except KeyboardInterrupt:
        process.say("interrupted")
        return SIGNALLED + process.first_signal()
    except Exception as error:
        if not isinstance(error, CycloptsError) and (reason := process.lack_of_memory(error)):
            process.say(
                f"error: There is not enough memory ({reason}). Give the run more memory, or ask "
                "for less: --jobs 1, fewer draws or groups, or a smaller file."
            )
            return OUT_OF_MEMORY
        if not isinstance(error, MsltError | CycloptsError):
            raise
        process.say(f"error: {_message(error)}")
        return BAD_INPUT
    return 0


def _message(error: MsltError | CycloptsError) -> str:
    if not isinstance(error, UnusedCliTokensError):
        return str(error)
    return (
        f"{' '.join(error.unused_tokens or ())!r} belongs to no flag. Put quotes round a value "
        "that has spaces, and see --help for the flags that take none."
    )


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
    # A list of fonts that cannot be cached, as on a full disk, is simply made again.
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    process.fit_memory_limit()
    process.catch_signals()
    process.guard_streams()
    status = run(sys.argv[1:])
    if status == OUT_OF_MEMORY or status > SIGNALLED:
        # Partial files are gone by now; threads that are still computing need not finish.
        os._exit(status)
    gc.freeze()
    sys.exit(status)
