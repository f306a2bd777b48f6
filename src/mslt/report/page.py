"""The report: one page with nothing to fetch and no script."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import pandas as pd
from markupsafe import Markup

from mslt.errors import MsltError
from mslt.inputs.groups import Input
from mslt.notes import Note
from mslt.report import markup, methods, plots, wording
from mslt.report.plots.ages import has_durations
from mslt.report.plots.canvas import Canvas, TooCrowded, main_starts
from mslt.report.plots.style import ordered_states
from mslt.report.subject import Subject
from mslt.report.wording import sentences, sure_gaps
from mslt.results.scenarios import scenario_notes

MOST_ROWS = 1_000
# A longer table starts folded.
OPEN_ROWS = 30
# Plots show these better than any table.
UNLISTED = ("draws",)

Wanted = list[tuple[str, Subject]]


@dataclass(frozen=True)
class Table:
    heading: str
    frame: pd.DataFrame
    rows: int

    @property
    def folded(self) -> bool:
        return self.rows > OPEN_ROWS

    @property
    def compares(self) -> bool:
        return "p_greater" in self.frame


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
    plain = subject.keeping("until", "combine", "level", *(["at"] if subject.comparison else []))
    lead, tables, wanted = _findings(subject, result, plain)
    general = subject.keeping("until")
    wanted += [("expectancy", plain.without("at"))]
    wanted += [("survivors", subject.keeping("until", "by_birth")), ("diagram", general)]
    if has_durations(data):
        wanted += [("durations", general), ("durations", general.asking(measure="duration-table"))]
    said = [*data.notes, *result.attrs.get("notes", ()), *subject.notes]
    pictures = list(_pictures(wanted, 1, said))
    checks = [("transitions", subject.keeping())]
    if data.interval == "posterior":
        checks += [("trace", replace(plain, only={"state": [ordered_states(data)[0]]}))]
    diagnostics = list(_pictures(checks, len(pictures) + 1, said))
    if not data.details.keys() & {"coefficients", "fitted"}:
        pictures, diagnostics = pictures + diagnostics, []

    details = {
        name: _table(wording.title(subject.keeping().asking(measure=name)), frame)
        for name, frame in data.details_at(subject.level).items()
        if name not in UNLISTED and len(frame)
    }
    notes = list(dict.fromkeys([*said, *subject.notes]))
    paragraph, references = methods.paragraph(subject, origin.version)
    return markup.fill(
        "report.html",
        title=title or wording.title(subject, wording.LONGEST_SIDES),
        method=data.method,
        lead=[*scenario_notes(subject.data), *lead],
        tables=tables,
        pictures=pictures,
        account=details.pop("rows", None),
        details=list(details.values()),
        diagnostics=diagnostics,
        fitted="coefficients" in details,
        notes=notes,
        warnings=[note.text for note in notes if note.is_warning],
        paragraph=paragraph,
        references=references,
        origin=origin,
        seed=data.seed,
        interval=wording.interval(subject),
    )


def _findings(
    subject: Subject, result: pd.DataFrame, plain: Subject
) -> tuple[list[str], list[Table], Wanted]:
    """Return the headline, tables and plots of the question, with the expectancies behind it."""
    several = len(subject.data.groups) > 1
    lead, tables = sentences(subject, result), [_table(wording.title(subject), result)]
    if subject.measure == "expectancy" and not subject.comparison:
        return lead, tables, [("groups", subject)] if several else []

    wanted = [("groups", subject), ("histogram", subject), ("expectancy", subject.without("at"))]
    if subject.measure in subject.data.details:
        wanted = []
    elif subject.comparison == "decomposition":
        wanted = [("decomposition", subject)]
    elif subject.comparison == "explained":
        gap = subject.without("adjusted")
        gaps = gap.frame()
        sure = sure_gaps(result, gaps)
        lead = sentences(gap, gaps) + sentences(subject, sure)
        tables.append(_table(wording.title(gap), gaps))
        wanted = [("groups", gap)]
        if states := _always_sure(subject, result, sure):
            wanted += [("histogram", replace(subject, only={"state": states}))]
    try:
        expectancies = plain.frame()
    except MsltError as error:
        subject.notes.append(
            Note("no-expectancies", f"This table gives no expectancies. {error}", "warning")
        )
    else:
        tables.append(_table(wording.title(plain), expectancies))
        if not lead or (subject.comparison and len(subject.data.groups) == 2):
            lead += sentences(plain, expectancies)
    return lead, tables, wanted + ([("groups", plain)] if several else [])


def _always_sure(subject: Subject, shares: pd.DataFrame, sure: pd.DataFrame) -> list[str]:
    """List the states whose gap is clear of 0 in every row that a plot shows."""
    if "state" not in shares:
        return []
    rows, kept = (
        frame[main_starts(subject, frame)]["state"].value_counts() for frame in (shares, sure)
    )
    return [state for state in kept.index if kept[state] == rows[state]]


def _table(heading: str, frame: pd.DataFrame) -> Table:
    return Table(heading, frame.head(MOST_ROWS), len(frame))


def _pictures(wanted: Wanted, number: int, said: Sequence[Note]) -> Iterator[Picture]:
    """Draw each plot that this table can give. Captions add the cautions not `said` already."""
    for kind, subject in wanted:
        canvas, own = Canvas(), replace(subject, notes=[])
        try:
            caption = plots.draw(kind, own, canvas)
        except TooCrowded:
            subject.notes.append(
                Note(
                    "crowded-plot",
                    f"The {kind} plot is left out, as it would be too crowded to read. Draw part "
                    f"of it with --plot {kind} --plot-only.",
                )
            )
            continue
        except MsltError:
            continue
        # A figure's notes are about its own question, and would mislead among the tables'.
        cautions = [note for note in own.notes if note.is_warning or note.code == "missing-data"]
        caption = " ".join([caption, *(n for n in dict.fromkeys(cautions) if n not in said)])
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
