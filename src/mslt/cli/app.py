"""The `mslt` command, built from the declared options."""

import gc
import inspect
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Annotated, Any, Literal, NamedTuple

from cyclopts import App, CycloptsError, Group, Parameter, UnusedCliTokensError

import mslt
from mslt import flags, spelling
from mslt.arguments import PATH, Option, one_of
from mslt.cli import actions, process
from mslt.cli.output import recording
from mslt.commands import METHODS, named
from mslt.commands.command import each_once
from mslt.errors import MsltError, MsltWarning
from mslt.progress import progress

BAD_INPUT = 2
OUT_OF_MEMORY = 3
# A shell reports an end by a signal as this plus the signal's number: 130 for Ctrl-C.
SIGNALLED = 128


class Entry(NamedTuple):
    """A command as the help shows it. `run` takes its file, if it has one, and the flags given."""

    name: str
    summary: str
    file: Option | None
    flags: tuple[Option, ...]
    run: Callable[..., None]
    example: str = ""
    takes_several: bool = False


def build(name: str | None = None, words: Sequence[str] | None = None) -> App:
    """Return the application.

    If `name` is a command's, only that is built; given `words`, with only the flags among them.
    """
    app = App(
        name="mslt",
        help="Multistate life tables: the years that people spend in each state. "
        "Start with: mslt example",
        version=mslt.__version__,
        help_format="plaintext",
        default_parameter=Parameter(negative=(), json_dict=False, json_list=False),
    )
    every = listed()
    for each in [every[name]] if name in every else every.values():
        own = tuple(o for o in each.flags if words is None or _may_need(words, o))
        app.command(_as_function(each._replace(flags=own)), name=each.name)
    return app


def _may_need(words: Sequence[str], option: Option) -> bool:
    return option.is_required or any(option.flag[2:] in w.replace("_", "-") for w in words)


def _parse(arguments: Sequence[str]) -> Callable[[], None]:
    """Return the call that the arguments ask for.

    Parsing takes time for each declared flag. Only the help and an error's hints need them all.
    """

    def parse(words: Sequence[str] | None) -> Callable[[], None]:
        app = build(arguments[0] if arguments else None, words)
        command, bound, _ = app.parse_args(list(arguments), print_error=False, exit_on_error=False)
        return partial(command, *bound.args, **bound.kwargs)

    if {"--help", "-h"}.isdisjoint(arguments):
        with suppress(CycloptsError):
            return parse(arguments)
    return parse(None)


@cache
def listed() -> dict[str, Entry]:
    """Return every command by name: the methods, and those that are not."""
    entries = [
        Entry(
            each.name,
            each.summary,
            each.file,
            each_once(*(flag for method in named(each.name) for flag in method.flags)),
            partial(actions.run_method, named(each.name)),
            each.example,
        )
        for each in METHODS.values()
        if not each.chosen_by
    ]
    shown = (
        *flags.ANY_MODEL_TABLES,
        *flags.NOT_READ,
        *flags.DELIVERY,
    )
    copy = Option("copy", PATH, "Write the example files into this folder.")
    entries += [
        Entry(
            "show",
            "Report on a saved result, or make new tables from a saved model, without refitting.",
            Option("file", PATH, "A file written with --out result.mslt."),
            shown,
            partial(actions.show, shown),
        ),
        Entry(
            "inspect",
            "Show how a file is read, what looks wrong in it, and the commands that fit it.",
            flags.ANY_DATA,
            flags.READING,
            actions.inspect,
        ),
        Entry(
            "compare",
            "Compare models of the same data by AIC and, if they are nested, by likelihood ratio.",
            Option("files", PATH, "Two or more models, each written with --out model.mslt."),
            (
                Option("format", one_of(Literal["table", "csv", "json"]), "Default: table."),
                Option("out", PATH, "Write to this file: .csv, .json, .xlsx, .parquet or .dta."),
            ),
            actions.compare,
            takes_several=True,
        ),
        Entry(
            "example",
            "Run an example on bundled data, or copy the example files as templates.",
            None,
            own := (copy, *flags.READING, *flags.DELIVERY),
            partial(actions.example, own),
        ),
    ]
    return {entry.name: entry for entry in sorted(entries, key=lambda entry: entry.name)}


def _as_function(entry: Entry) -> Callable[..., None]:
    """Return a function whose signature tells cyclopts the command's flags."""

    def command(*file: str, **values: Any) -> None:
        given = {name: value for name, value in values.items() if value is not None}
        with progress("Working"), _cluster(given.get("scheduler")):
            entry.run(*[file] if entry.takes_several else file, given)

    titles = dict.fromkeys(option.section for option in entry.flags if option.section)
    groups = {title: Group(title, sort_key=place) for place, title in enumerate(titles)}
    parameters = [
        _parameter(option, groups.get(option.section, "Parameters")) for option in entry.flags
    ]
    if entry.file is not None:
        file = Annotated[str, Parameter(help=entry.file.help, allow_leading_hyphen=True)]
        one, several = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.VAR_POSITIONAL
        kind = several if entry.takes_several else one
        parameters.insert(0, inspect.Parameter("file", kind, annotation=file))
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    command.__doc__ = entry.summary
    if entry.example:
        command.__doc__ += (
            f"\n\nWith the files of mslt example --copy: mslt {entry.name} {entry.example}"
        )
    return command


def _parameter(option: Option, group: Group | str) -> inspect.Parameter:
    kind = option.form.flag_type
    # A switch whose default is left to the data can be turned off too.
    negative = f"--no-{option.flag[2:]}" if kind == bool | None else ()
    described = Parameter(
        name=option.flag, help=option.help, group=group, negative=negative, show=option.is_shown
    )
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if option.is_required else None,
        annotation=Annotated[kind if option.is_required else kind | None, described],
    )


def run(arguments: Sequence[str]) -> int:
    """Run a command and return its exit status."""
    try:
        with process.interruptible(), warnings.catch_warnings():
            # Each warning is a note too, and the notes are printed.
            warnings.simplefilter("ignore", MsltWarning)
            command = _parse(arguments)
            with recording(arguments), spelling.as_flags():
                command()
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
    gc.set_threshold(500_000)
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
