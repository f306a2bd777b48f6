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
from mslt.notes import Note
from mslt.phrases import listing
from mslt.report import kinds

if TYPE_CHECKING:
    import pandas as pd

    from mslt.model import Model
    from mslt.report.subject import Subject
    from mslt.table import LifeTable

FIGURES = (".png", ".svg", ".pdf")
REPORT, SAVED = ".html", ".mslt"
TYPESET = {".md": "markdown", ".tex": "latex"}
SUMMARIES = ("wide", *TYPESET.values())
_arguments: ContextVar[tuple[str, ...]] = ContextVar("arguments", default=())
_earlier: ContextVar[tuple[str, ...]] = ContextVar("earlier", default=())


@dataclass(frozen=True)
class Output:
    """The flags that say where a result goes."""

    format: options.Format = "table"
    digits: int | None = None
    only: str | None = None
    out: str | None = None
    plot: options.Plot | None = None
    along: str | None = None
    plot_only: str | None = None
    title: str | None = None

    def check(self, asked: Mapping[str, Any]) -> None:
        """Refuse what could not be written, before a long fit is lost to a slip here."""
        if "simulate" in asked and self._extension in (REPORT, SAVED, *FIGURES):
            raise MsltError("--simulate gives rows of data. Write them with --out lives.csv.")
        if self.plot:
            kinds.check(self.plot, asked, self.along)

        if self.plot and self._extension not in FIGURES:
            raise MsltError(f"--plot needs --out with a name that ends in {listing(FIGURES)}.")
        if self._extension in FIGURES and not self.plot:
            raise MsltError(f"--out {self.out} is a figure. Say which, as in --plot survivors.")

        if self.title and self._extension != REPORT:
            raise MsltError("--title applies to a report. Add --out report.html, or leave it out.")
        if "simulate" in asked and (self._form in SUMMARIES or self.only):
            raise MsltError("--simulate gives rows of data. Leave out --only, or use --format csv.")
        is_exact = self._form in ("csv", "json", "parquet", "dta")
        if options.digits(self.digits) is not None and is_exact:
            raise MsltError(
                f"--digits does not apply to {self._form}, which keeps every digit. Leave it out, "
                "or use --format wide."
            )
        if self.out is None:
            return
        from mslt.io import writing

        known = (*writing.EXTENSIONS, *TYPESET, REPORT, SAVED, *FIGURES)
        if self._extension not in known:
            raise MsltError(
                f"Cannot write {self.out}: end its name in one of {listing(known, 20)}."
            )
        if self.format not in ("table", self._form) and (self.format, self._form) != (
            "wide",
            "xlsx",
        ):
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

    @property
    def _form(self) -> str:
        """The format of the result, wherever it goes."""
        if self._extension in (None, SAVED) or (self.format, self._extension) == ("wide", ".csv"):
            return self.format
        return TYPESET.get(str(self._extension), str(self._extension)[1:])

    def write(
        self,
        table: "LifeTable",
        subject: "Subject",
        frame: "pd.DataFrame | None",
        model: "Model | None",
    ) -> None:
        """Send the result to standard output or a file, and the notes to standard error.

        `frame` answers the subject's question; a plot finds its own. A `model` is saved too.
        """
        from mslt.report import notices
        from mslt.results.questions import files_behind

        path = Path(self.out or "")
        inputs = [each.name for each in files_behind(subject.data, subject.asked)]
        notes = list(table.notes)
        if frame is None:
            from mslt.report import plots

            notes += plots.save(str(self.plot), subject, path, inputs)
        else:
            notes += frame.attrs.get("notes", ())
            if self._extension == REPORT:
                from mslt.report import page

                page.write(path, subject, frame, self.title, _commands())
            elif self.out is not None and not self.saves:
                notes += _export(self._form, subject, frame, path, inputs, notes)
            else:
                if self.saves:
                    _save(path, inputs, table, model)
                # A saved file holds the whole table, so this question's answer is still printed.
                content, said = _as_text(self._form, subject, frame)
                sys.stdout.write(content)
                sys.stdout.flush()
                notes += said
        notices.show(notes, table._data.groups)

    def write_frame(self, frame: "pd.DataFrame", inputs: Sequence[str]) -> None:
        """Send out a frame that comes from no life table."""
        from mslt.io import writing
        from mslt.report import notices, text

        notes = frame.attrs["notes"]
        if self.out is None:
            render = {"table": text.render, "csv": writing.to_csv, "json": writing.to_json}
            print(render[self.format](frame), end="", flush=True)
        else:
            writing.write_frames(Path(self.out), {"result": frame}, notices.arranged(notes), inputs)
        notices.show(notes)


def _as_text(form: str, subject: "Subject", frame: "pd.DataFrame") -> tuple[str, Sequence[Note]]:
    from mslt.io import writing
    from mslt.report import text

    if form in ("csv", "json"):
        return (writing.to_csv if form == "csv" else writing.to_json)(frame), ()
    if form == "table":
        known = subject.identified(frame)
        said = [] if known.all() else [Note("not-identified", text.NOT_IDENTIFIED)]
        return text.render(text.marked(frame, known), subject.digits), said
    from mslt.report import formats
    from mslt.report.summary import summarise

    summary = summarise(subject, frame)
    if form == "wide":
        return text.lines(summary.columns()), summary.said
    return (formats.markdown if form == "markdown" else formats.latex)(summary), summary.notes


def _export(
    form: str,
    subject: "Subject",
    frame: "pd.DataFrame",
    path: Path,
    inputs: list[str],
    notes: list[Note],
) -> Sequence[Note]:
    """Write a result's file, and return further notes."""
    from mslt.io import writing
    from mslt.report import notices
    from mslt.report.summary import summarise
    from mslt.results.rows import in_order, value_column

    if form in TYPESET.values():
        content, said = _as_text(form, subject, frame)
        with writing.atomic(path, inputs) as partial:
            partial.write_bytes(content.encode())
        return said
    frames, said = {"result": frame}, []
    if form == "xlsx" and not (known := subject.identified(frame)).all():
        frames["result"] = frame.assign(identified=known)
    if form == "wide" or (
        form == "xlsx" and value_column(frame) and "simulate" not in subject.asked
    ):
        summary = summarise(subject, frame)
        frames, said = {"summary": summary.for_spreadsheet(), **frames}, summary.said
    for name, own in subject.data.details_at(subject.level).items():
        frames[name] = in_order(subject.data, own)
    writing.write_frames(path, frames, notices.arranged([*notes, *said]), inputs)
    return said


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
