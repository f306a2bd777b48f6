"""Flags that say where a result goes, and in what form."""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cyclopts import Group, Parameter

from mslt.cli import invocation
from mslt.errors import MsltError
from mslt.phrases import listing
from mslt.report import kinds

if TYPE_CHECKING:
    import pandas as pd

    from mslt.model import Model
    from mslt.table import LifeTable

FIGURES = (".png", ".svg", ".pdf")
REPORT, SAVED = ".html", ".mslt"


@Parameter(name="*", group=Group("Output", sort_key=4))
@dataclass(frozen=True)
class Output:
    """Where a result goes.

    Parameters
    ----------
    format
        What to print: a readable table, or CSV or JSON at full precision.
    out
        Write to this file. Its extension gives the format: .csv, .json, .xlsx, .parquet or .dta
        for the result, .html for a report, .mslt for mslt show, .png, .svg or .pdf for --plot.
    plot
        Draw this figure into the file named by --out.
    plot_only
        Plot only the rows with these labels, as in "sex=f,state=healthy|total".
    title
        The title of an .html report.
    """

    format: Literal["table", "csv", "json"] = "table"
    out: Path | None = None
    plot: kinds.Plot | None = None
    plot_only: str | None = None
    title: str | None = None

    def check(self, command: str, asked: Mapping[str, Any], draws: int | None) -> None:
        """Refuse what could not be written, before a long fit is lost to a slip here."""
        if "simulate" in asked and self._extension in (REPORT, SAVED, *FIGURES):
            raise MsltError("--simulate gives rows of data. Write them with --out lives.csv.")
        if self.plot:
            kinds.check(self.plot, asked)
        if self.plot in ("trace", "histogram") and draws == 0:
            raise MsltError(f"--plot {self.plot} shows draws. Add --draws 1000.")
        if self.plot == "durations" and command in ("cross-section", "hazards"):
            raise MsltError(f"--plot durations does not apply to mslt {command}. Choose another.")
        if self.plot and self._extension not in FIGURES:
            raise MsltError(f"--plot needs --out with a name that ends in {listing(FIGURES)}.")
        if self._extension in FIGURES and not self.plot:
            raise MsltError(f"--out {self.out} is a figure. Say which, as in --plot survivors.")
        if self.plot_only and not self.plot:
            raise MsltError("--plot-only applies to --plot. Add that, or leave it out.")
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
        writing.check_target(self.out, invocation.values(but="--out"))
        if not os.access(self.out.parent, os.W_OK):
            raise MsltError(f"Cannot write {self.out}: its folder is read-only. Choose another.")

    @property
    def saves(self) -> bool:
        return self._extension == SAVED

    @property
    def _extension(self) -> str | None:
        return None if self.out is None else self.out.suffix.lower()

    def write(
        self,
        table: "LifeTable",
        frame: "pd.DataFrame",
        model: Any = None,
        asked: Mapping[str, Any] | None = None,
    ) -> None:
        """Send the result to standard output or a file, and the notes to standard error.

        `frame` answers `asked`, the flags that were given. A `model` is saved with its table.
        """
        from mslt.io import writing
        from mslt.report import text

        subject = table._subject(asked or {}, self.plot_only)
        notes = [*table.notes, *frame.attrs.get("notes", ())]
        if self.out is not None:
            inputs = [each.name for each in table._inputs(subject.asked)]
            if self.plot:
                from mslt.report import plots

                notes = [*table.notes, *plots.save(self.plot, subject, self.out, inputs)]
            elif self._extension == REPORT:
                table._report(self.out, subject, frame, self.title, invocation.commands())
            elif self.saves:
                _save(self.out, inputs, table, model)
            else:
                frames = {"result": frame, **table.details}
                writing.write_frames(self.out, frames, list(dict.fromkeys(notes)), inputs)
        # A saved file holds the whole table, so the answer to this question is still printed.
        if self._extension in (None, SAVED):
            render = {"table": text.render, "csv": writing.to_csv, "json": writing.to_json}
            sys.stdout.write(render[self.format](frame))
            sys.stdout.flush()
        sys.stderr.write(text.render_notes(dict.fromkeys(notes)))


def _save(path: Path, inputs: list[str], table: "LifeTable", model: "Model | None") -> None:
    from mslt.saved import files

    record = None if model is None else (model._kind, model._record())
    files.save(path, inputs, table._data, record, invocation.commands())
