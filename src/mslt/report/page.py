"""The report: one page with nothing to fetch and no script."""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import pandas as pd
from markupsafe import Markup

from mslt.errors import MsltError
from mslt.report import headline, markup, methods, plots, wording
from mslt.report.plots.canvas import Canvas, TooCrowded
from mslt.report.plots.durations import has_durations
from mslt.report.subject import Subject
from mslt.results.data import Input

MOST_ROWS = 1_000
# A longer table starts folded.
OPEN_ROWS = 60
HEADINGS = {
    "rows": "Account of rows",
    "fit": "Fit",
    "coefficients": "Coefficients",
    "fitted": "Observed and fitted values",
}
# Plots show these better than any table.
UNLISTED = ("draws",)


@dataclass(frozen=True)
class Table:
    heading: str
    frame: pd.DataFrame
    rows: int

    @property
    def folded(self) -> bool:
        return self.rows > OPEN_ROWS


@dataclass(frozen=True)
class Picture:
    number: int
    svg: Markup
    caption: str


@dataclass(frozen=True)
class Origin:
    """What it takes to repeat a result. `commands` are in the order they were run."""

    version: str
    commands: Sequence[str]
    inputs: Sequence[Input]


def render(subject: Subject, result: pd.DataFrame, origin: Origin, title: str | None) -> str:
    """Return the page. `result` answers the subject's question."""
    data = subject.data
    is_detail = subject.measure in data.details
    plain = subject.keeping("until", "combine", "level", *(["at"] if subject.comparison else []))
    tables = [_table(wording.title(subject), result)]
    lead = [] if is_detail else headline.sentences(subject, result)
    usual = subject.measure == "expectancy" and not subject.comparison
    if not usual:
        with suppress(MsltError):
            expectancies = plain.frame()
            tables.append(_table(wording.title(plain), expectancies))
            lead += (
                headline.sentences(plain, expectancies) if subject.comparison or not lead else []
            )

    wanted: list[tuple[str, Subject]] = []
    if subject.comparison == "decomposition":
        wanted += [("decomposition", subject)]
    elif not is_detail:
        wanted += [("groups", subject)] if len(data.groups) > 1 or not usual else []
        curve = replace(subject, asked={n: v for n, v in subject.asked.items() if n != "at"})
        wanted += [] if usual else [("histogram", subject), ("expectancy", curve)]
    general = subject.keeping("until")
    wanted += [("groups", plain)] if not usual and len(data.groups) > 1 else []
    wanted += [("expectancy", subject.keeping("until", "combine", "level"))]
    wanted += [("survivors", subject.keeping("until", "by_birth")), ("diagram", general)]
    wanted += [("durations", general)] if has_durations(data) else []
    pictures = list(_pictures(wanted, 1))
    checks = [("transitions", subject.keeping())]
    checks += [("trace", plain)] if data.interval == "posterior" else []
    diagnostics = list(_pictures(checks, len(pictures) + 1))
    if not data.details.keys() & {"coefficients", "fitted"}:
        pictures, diagnostics = pictures + diagnostics, []

    details = {
        name: _table(HEADINGS.get(name, wording.capital(name.replace("-", " "))), frame)
        for name, frame in data.details.items()
        if name not in UNLISTED
    }
    notes = list(dict.fromkeys([*data.notes, *result.attrs.get("notes", ()), *subject.notes]))
    paragraph, references = methods.paragraph(subject, origin.version)
    return markup.fill(
        "report.html",
        title=title or wording.title(subject),
        method=data.method,
        lead=lead,
        tables=tables,
        pictures=pictures,
        account=details.pop("rows", None),
        details=list(details.values()),
        diagnostics=diagnostics,
        fitted="coefficients" in details,
        notes=notes,
        warnings=[note.removeprefix("Warning: ") for note in notes if note.startswith("Warning:")],
        paragraph=paragraph,
        references=references,
        origin=origin,
        seed=data.seed,
        interval=wording.interval(subject),
    )


def _table(heading: str, frame: pd.DataFrame) -> Table:
    return Table(heading, frame.head(MOST_ROWS), len(frame))


def _pictures(wanted: list[tuple[str, Subject]], number: int) -> Iterator[Picture]:
    """Draw each plot that this table can give."""
    for kind, subject in wanted:
        canvas, own = Canvas(), replace(subject, notes=[])
        try:
            caption = plots.draw(kind, own, canvas)
        except TooCrowded:
            subject.notes.append(
                f"The {kind} plot is left out, as it would be too crowded to read. Draw part of "
                f"it with --plot {kind} --plot-only."
            )
            continue
        except MsltError:
            continue
        # A figure's notes are about its own question, and would mislead among the tables'.
        cautions = [note for note in own.notes if note.startswith(("Warning", "Left out"))]
        caption = " ".join([caption, *dict.fromkeys(cautions)])
        content = io.BytesIO()
        # The browser draws the letters, with its own fonts.
        with plots.missing_letters():
            plots.write(canvas.figure, content, "svg")
        yield Picture(number, _inline(content.getvalue(), f"figure{number}-", caption), caption)
        number += 1


def _inline(svg: bytes, prefix: str, caption: str) -> Markup:
    """Make a drawing part of a page: its names must not clash with another's."""
    root = ElementTree.fromstring(svg)
    for parent in root.iter():
        parent[:] = [child for child in parent if not child.tag.endswith(("}style", "}metadata"))]
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        attributes = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}
        for name, value in attributes.items():
            if name == "id":
                attributes[name] = prefix + value
            elif name == "href" and value.startswith("#"):
                attributes[name] = f"#{prefix}{value[1:]}"
            else:
                attributes[name] = value.replace("url(#", f"url(#{prefix}")
        element.attrib = attributes
    del root.attrib["width"], root.attrib["height"]
    root.attrib |= {"role": "img", "aria-label": caption}
    return Markup(ElementTree.tostring(root, encoding="unicode"))
