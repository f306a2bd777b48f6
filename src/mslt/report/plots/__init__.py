"""Figures. Each kind is a function `(subject, canvas)` that draws and returns a caption."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO

import matplotlib
from matplotlib.figure import Figure

from mslt.io.writing import atomic
from mslt.notes import Note
from mslt.report import kinds
from mslt.report.plots import (
    ages,
    agreement,
    decomposition,
    draws,
    forest,
    groups,
    smoothed,
    style,
    transitions,
    trend,
)
from mslt.report.plots.canvas import Canvas
from mslt.report.plots.pyramid import pyramid
from mslt.report.subject import Subject
from mslt.report.text import NOT_IDENTIFIED
from mslt.results.blanks import BLANK_NOTES

KINDS: dict[str, Callable[[Subject, Canvas], str]] = {
    "survivors": ages.survivors,
    "expectancy": ages.by_age,
    "groups": groups.groups,
    "trend": trend.trend,
    "ranking": groups.ranking,
    "forest": forest.forest,
    "observed-expected": agreement.observed_expected,
    "transitions": transitions.transitions,
    "smoothed": smoothed.smoothed,
    "diagram": transitions.diagram,
    "pyramid": pyramid,
    "durations": ages.heat_map,
    "decomposition": decomposition.decomposition,
    "trace": draws.trace,
    "histogram": draws.histogram,
}

# Dates and program versions are left out, so that the same figure is the same bytes.
_METADATA: dict[str, dict[str, None]] = {
    "png": {"Software": None},
    "svg": dict.fromkeys(("Date", "Creator", "Format", "Type")),
    "pdf": dict.fromkeys(("CreationDate", "Creator", "Producer")),
}


def draw(kind: str, subject: Subject, canvas: Canvas) -> str:
    """Draw a plot and return its caption. A flag that it would ignore is refused."""
    kinds.check(kind, subject.asked, subject.along)
    with matplotlib.rc_context(style.settings()):
        caption = KINDS[kind](subject.without_blanks(), canvas)
        canvas.fit_titles()
    if any(note.code in BLANK_NOTES for note in (*subject.data.notes, *subject.notes)):
        caption += " Groups that are blank or suppressed are not shown."
    if canvas.entries:
        youngest, oldest = subject.data.seen_ages
        caption += f" The data cover ages {youngest:.0f} to {oldest:.0f}; hatching marks the rest."
    return f"{caption} {NOT_IDENTIFIED}" if canvas.has_unidentified else caption


def write(figure: Figure, target: Path | IO[bytes], form: str) -> None:
    """Write a figure as "png", "svg" or "pdf", with its text kept as text where the form allows."""
    with matplotlib.rc_context(style.settings()):
        figure.savefig(target, format=form, dpi=300, metadata=_METADATA[form])


def save(kind: str, subject: Subject, path: Path, inputs: Iterable[str]) -> list[Note]:
    """Write a plot in the form that the file's extension names, and return notes."""
    canvas, form = Canvas(), path.suffix.lower()[1:]
    notes = [Note("figure", f"Figure: {draw(kind, subject, canvas)}")]
    with atomic(path, inputs) as partial, style.missing_letters() as missing:
        write(canvas.figure, partial, form)
    if missing and form != "svg":
        notes.append(
            Note(
                "missing-letters",
                "The font lacks letters of some labels. An .svg file shows them.",
                "warning",
            )
        )
    return [*subject.notes, *notes]
