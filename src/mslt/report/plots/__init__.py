"""Figures. Each kind is a function `(subject, canvas)` that draws and returns a caption."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import matplotlib
from matplotlib.figure import Figure

from mslt.errors import MsltError
from mslt.io.writing import atomic
from mslt.phrases import choose
from mslt.report.plots import ages, comparisons, diagram, draws, durations, style, transitions
from mslt.report.plots.canvas import Canvas
from mslt.report.subject import Subject


@dataclass(frozen=True)
class Kind:
    """A kind of plot, and the parts of a question that it heeds (None: all of them)."""

    draw: Callable[[Subject, Canvas], str]
    heeds: tuple[str, ...] | None = None


KINDS = {
    "survivors": Kind(ages.survivors, ("until", "by_birth")),
    "expectancy": Kind(ages.by_age),
    "groups": Kind(comparisons.groups),
    "transitions": Kind(transitions.transitions, ("until", "level")),
    "diagram": Kind(diagram.diagram, ("until",)),
    "durations": Kind(durations.heat_map, ("measure", "until", "combine")),
    "decomposition": Kind(comparisons.decomposition),
    "trace": Kind(draws.trace),
    "histogram": Kind(draws.histogram),
}

# Dates and program versions are left out, so that the same figure is the same bytes.
_METADATA: dict[str, dict[str, None]] = {
    "png": {"Software": None},
    "svg": dict.fromkeys(("Date", "Creator", "Format", "Type")),
    "pdf": dict.fromkeys(("CreationDate", "Creator", "Producer")),
}


def draw(kind: str, subject: Subject, canvas: Canvas) -> str:
    """Draw a plot and return its caption. A flag that it would ignore is refused."""
    found = KINDS[choose("--plot", kind, list(KINDS))]
    for name in subject.asked:
        if found.heeds is not None and name not in found.heeds:
            flag = "--" + name.replace("_", "-")
            raise MsltError(f"{flag} does not apply to --plot {kind}. Leave it out.")
    with matplotlib.rc_context(style.settings()):
        return found.draw(subject, canvas)


def write(figure: Figure, target: Path | IO[bytes], form: str) -> None:
    """Write a figure as "png", "svg" or "pdf", with its text kept as text where the form allows."""
    with matplotlib.rc_context(style.settings()):
        figure.savefig(target, format=form, dpi=300, metadata=_METADATA[form])


def save(kind: str, subject: Subject, path: Path, inputs: Iterable[str]) -> list[str]:
    """Write a plot in the form that the file's extension names, and return notes."""
    canvas, form = Canvas(), path.suffix.lower()[1:]
    notes = [f"Figure: {draw(kind, subject, canvas)}"]
    with atomic(path, inputs) as partial, missing_letters() as missing:
        write(canvas.figure, partial, form)
    if missing and form != "svg":
        notes.append("Warning: the font lacks letters of some labels. An .svg file shows them.")
    return [*subject.notes, *notes]


@contextmanager
def missing_letters() -> Iterator[list[warnings.WarningMessage]]:
    """Collect matplotlib's warnings of letters that its font lacks, in place of showing them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "Glyph .* missing")
        yield caught
