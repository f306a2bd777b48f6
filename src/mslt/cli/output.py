"""Where a result goes and in what form, with the command line that a report repeats."""

import os
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mslt import options
from mslt.errors import MsltError
from mslt.phrases import listing
from mslt.report import kinds

if TYPE_CHECKING:
    import pandas as pd

    from mslt.model import Model
    from mslt.table import LifeTable

FIGURES = (".png", ".svg", ".pdf")
REPORT, SAVED = ".html", ".mslt"
_arguments: ContextVar[tuple[str, ...]] = ContextVar("arguments", default=())
_earlier: ContextVar[tuple[str, ...]] = ContextVar("earlier", default=())


@dataclass(frozen=True)
class Output:
    """The flags that say where a result goes."""

    format: options.Format = "table"
    out: str | None = None
    plot: options.Plot | None = None
    plot_only: str | None = None
    title: str | None = None

    def check(self, asked: Mapping[str, Any]) -> None:
        """Refuse what could not be written, before a long fit is lost to a slip here."""
        if "simulate" in asked and self._extension in (REPORT, SAVED, *FIGURES):
            raise MsltError("--simulate gives rows of data. Write them with --out lives.csv.")
        if self.plot:
            kinds.check(self.plot, asked)

        if self.plot and self._extension not in FIGURES:
            raise MsltError(f"--plot needs --out with a name that ends in {listing(FIGURES)}.")
        if self._extension in FIGURES and not self.plot:
            raise MsltError(f"--out {self.out} is a figure. Say which, as in --plot survivors.")

        if self.title and self._extension != REPORT:
            raise MsltError("--title applies to a report. Add --out report.html, or leave it out.")
        if self.out is None:
            return
        from mslt.io import writing

        known = (*writing.EXTENSIONS, REPORT, SAVED, *FIGURES)
        if self._extension not in known:
            raise MsltError(
                f"Cannot write {self.out}: end its name in one of {listing(known, 20)}."
            )
        if self.format != "table" and self._extension not in (f".{self.format}", SAVED):
            raise MsltError(f"--format {self.format} does not apply to {self.out}. Leave it out.")
        writing.check_target(Path(self.out), _typed_values(but="--out"))
        if not os.access(Path(self.out).parent, os.W_OK):
            raise MsltError(f"Cannot write {self.out}: its folder is read-only. Choose another.")

    @property
    def saves(self) -> bool:
        return self._extension == SAVED

    @property
    def _extension(self) -> str | None:
        return None if self.out is None else Path(self.out).suffix.lower()

    def write(
        self,
        table: "LifeTable",
        frame: "pd.DataFrame",
        model: "Model | None",
        asked: Mapping[str, Any],
    ) -> None:
        """Send the result to standard output or a file, and the notes to standard error.

        `frame` answers `asked`, the flags that were given. A `model` is saved with its table.
        """
        from mslt.io import writing
        from mslt.report import text

        subject = table._subject(asked, self.plot_only)
        notes = [*table.notes, *frame.attrs.get("notes", ())]
        if self.out is not None:
            path = Path(self.out)
            inputs = [each.name for each in table._inputs(subject.asked)]
            if self.plot:
                from mslt.report import plots

                notes = [*table.notes, *plots.save(self.plot, subject, path, inputs)]
            elif self._extension == REPORT:
                table._report(path, subject, frame, self.title, _commands())
            elif self.saves:
                _save(path, inputs, table, model)
            else:
                frames = {"result": frame, **table._data.details_at(subject.level)}
                writing.write_frames(path, frames, list(dict.fromkeys(notes)), inputs)
        # A saved file holds the whole table, so the answer to this question is still printed.
        if self._extension in (None, SAVED):
            render = {"table": text.render, "csv": writing.to_csv, "json": writing.to_json}
            sys.stdout.write(render[self.format](frame))
            sys.stdout.flush()
        sys.stderr.write(text.render_notes(dict.fromkeys(notes)))


def _save(path: Path, inputs: list[str], table: "LifeTable", model: "Model | None") -> None:

    from mslt.saved.tables import write_file

    record = None if model is None else model._saved()
    write_file(path, inputs, table._data, record, _commands())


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


def _commands() -> list[str]:
    """Return the commands behind a result, quoted for a shell. The running one is the last."""
    return [*_earlier.get(), shlex.join(["mslt", *_arguments.get()])]


def _typed_values(but: str) -> list[str]:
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
