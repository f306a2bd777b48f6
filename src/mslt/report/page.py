"""The report: one page with nothing to fetch and no script."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from markupsafe import Markup

from mslt.errors import MsltError
from mslt.inputs.groups import Input
from mslt.io.writing import atomic
from mslt.notes import Note
from mslt.phrases import count
from mslt.report import kinds, markup, methods, notices, plots, text, wording
from mslt.report.headline import sentences
from mslt.report.plots.ages import along, has_durations
from mslt.report.plots.canvas import Canvas, TooCrowded
from mslt.report.plots.trend import time_column
from mslt.report.subject import Asked, Subject
from mslt.report.summary import Summary, summarise
from mslt.results.inference import OBSERVED_EXPECTED
from mslt.results.questions import files_behind
from mslt.results.reliability import RELIABILITY
from mslt.results.rows import in_order, label_columns, marks, row_codes, value_column, varying
from mslt.results.scenarios import scenario_notes
from mslt.version import __version__

MOST_ROWS = 1_000
MOST_SMOOTHED = 4
SHORT_TABLE = 12
# With more, a figure sums up its groups.
MOST_PANELS = 12
# Plots show these better than any table.
UNLISTED = ("draws",)

Wanted = list[tuple[str, Subject]]


@dataclass(frozen=True)
class Table:
    """A table as the page shows it. `rows` counts those that are cut too."""

    heading: str
    columns: Sequence[text.TextColumn]
    rows: int
    footnote: str = ""
    cut: int = 0


@dataclass(frozen=True)
class Picture:
    """A figure, drawn for a page and again for a phone."""

    number: int
    wide: Markup
    narrow: Markup
    caption: str


@dataclass(frozen=True)
class Origin:
    """What it takes to repeat a result. `commands` are in the order they were run."""

    version: str
    commands: Sequence[str]
    inputs: Sequence[Input]


def write(
    path: Path,
    subject: Subject,
    result: pd.DataFrame,
    title: str | None = None,
    commands: Sequence[str] = (),
) -> None:
    """Write the page. `result` answers the subject's question."""
    if path.suffix.lower() != ".html":
        raise MsltError(f"Cannot write a report to {path}: end its name in .html.")
    origin = Origin(__version__, commands, files_behind(subject.data, subject.asked))
    with atomic(path, [each.name for each in origin.inputs]) as unfinished:
        unfinished.write_bytes(_render(subject, result, origin, title).encode())


def _render(subject: Subject, result: pd.DataFrame, origin: Origin, title: str | None) -> str:
    subject, data = _remembering(subject, result), subject.data
    said = [*data.notes, *result.attrs.get("notes", ())]
    kept = ("until", "combine", "level", *(["at"] if subject.comparison else []))
    plain = subject.keeping(*kept)
    if subject.measure != "expectancy" or set(subject.only) - {*data.groups.columns, "state"}:
        plain = plain.in_its_groups()
    lead, tables, opening = sentences(subject, result), [_full(subject, result)], (subject, result)
    if subject.measure != "expectancy" or subject.comparison:
        try:
            expectancies = plain.frame()
        except MsltError as error:
            said.append(
                Note("no-expectancies", f"This table gives no expectancies. {error}", "warning")
            )
        else:
            tables.append(_full(plain, expectancies))
            if subject.measure not in kinds.FORESTS:
                lead = lead or sentences(plain, expectancies)
            if value_column(result) is None or not subject.identified(result).any():
                opening = plain, expectancies
    summary = _in_words(*opening)
    short = _shortened(*opening, summary)
    if short is not summary:
        tables.insert(0, _written(summary, "The table above, in full"))

    said += subject.notes
    wanted = _figures(*opening, plain) + _general_figures(plain)
    pictures = list(_pictures(wanted, 1, said))
    if subject.comparison == "explained" and pictures:
        first = pictures[0]
        pictures[0] = replace(first, caption=f"{first.caption} {wording.adjustment(subject)}")
    further = [each for each in _checks(plain) if each[0] != "forest" or wanted[0][0] != "forest"]
    checks = list(_pictures(further, len(pictures) + 1, said))
    if not data.details.keys() & {"coefficients", "fitted"}:
        pictures, checks = pictures + checks, []
    details = {
        name: _full(subject.keeping().asking(measure=name), in_order(data, frame))
        for name, frame in data.details_at(subject.level).items()
        if name not in UNLISTED and len(frame)
    }
    every = notices.arranged([*said, *subject.notes])
    notes = notices.folded(every, data.groups)
    paragraph, references = methods.paragraph(subject, origin.version)
    return markup.fill(
        "report.html",
        title=title or wording.title(subject, wording.LONGEST_SIDES),
        method=data.method,
        lead=[*scenario_notes(subject.data), *lead],
        short=_written(short.without_age(), short.caption),
        tables=tables,
        columns={*result.columns},
        pictures=pictures,
        account=details.pop("rows", None),
        details=list(details.values()),
        diagnostics=checks,
        fitted="coefficients" in details,
        notes=notes,
        unfolded=[note for note in every if note not in notes],
        warnings=[note.text for note in notes if note.is_warning],
        paragraph=paragraph,
        references=references,
        origin=origin,
        seed=data.seed,
        interval=wording.interval(subject),
    )


def _remembering(subject: Subject, result: pd.DataFrame) -> Subject:
    """Let each question be answered once, however many figures and tables put it."""

    def key(*parts: Mapping[str, Any]) -> str:
        return repr([sorted(part.items(), key=lambda item: item[0]) for part in parts])

    frames, draws = {key(subject.asked, subject.only): result}, dict[str, Any]()

    def ask(asked: Asked, only: Asked) -> pd.DataFrame:
        if (name := key(asked, only)) not in frames:
            is_part = not subject.only and key(asked) == key(subject.asked)
            frames[name] = result[marks(result, only)] if is_part else subject.ask(asked, only)
        return frames[name]

    def sample(asked: Asked, groups: Any) -> Any:
        if (name := key(asked, {"": groups.tolist()})) not in draws:
            draws[name] = subject.sample(asked, groups)
        return draws[name]

    return replace(subject, ask=ask, sample=sample)


def _in_words(subject: Subject, result: pd.DataFrame) -> Summary:
    """Summarise a result with the words, and the order of states, that the figures have."""
    order = {**subject.data.order, "state": wording.first_states(subject.data)}
    summary = summarise(replace(subject, data=replace(subject.data, order=order)), result)
    for place, name in enumerate(summary.frame.columns[: summary.labels]):
        cells = [subject.labels.cell(name, label) for label in summary.frame.iloc[:, place]]
        summary.frame.isetitem(place, pd.Series(cells, summary.frame.index))
    return summary


def _shortened(subject: Subject, result: pd.DataFrame, summary: Summary) -> Summary:
    """Cut a long table: to the groups at its two ends if it ranks groups, or else to its top."""
    size = len(summary.frame)
    if size <= SHORT_TABLE:
        return summary
    rows = subject.main_rows(result)
    groups = varying(rows, subject.data.groups.columns)
    if "state" in rows and groups and row_codes(rows, groups).max() + 1 == size:
        state, half = wording.lead_state(subject, rows), SHORT_TABLE // 2 - 1
        is_lead = ((rows["state"] == state) & rows[value_column(rows)].notna()).to_numpy()
        is_lead = is_lead & ~subject.totals(rows, groups)
        order = np.argsort(-rows[value_column(rows)].to_numpy()[is_lead], kind="stable")
        order = order[: rows[value_column(rows)][is_lead].count()]
        places = row_codes(rows, groups)[is_lead][order]
        frame = summary.frame.iloc[list(dict.fromkeys([*places[:half], *places[-half:]]))]
        summary = replace(summary, cut=half)
        which = (
            f"the {half} highest and {half} lowest for “{state}” of {count(len(places), 'group')}"
        )
    else:
        frame, which = summary.frame.head(SHORT_TABLE), f"the first {SHORT_TABLE} of {size:,} rows"
    return replace(summary, frame=frame, caption=f"{summary.caption} These are {which}.")


def _written(summary: Summary, heading: str) -> Table:
    cut = replace(summary, frame=summary.frame.head(MOST_ROWS))
    return Table(
        heading, cut.columns(), len(summary.frame), " ".join(summary.footnotes), summary.cut
    )


def _full(subject: Subject, frame: pd.DataFrame) -> Table:
    cut = frame.head(MOST_ROWS)
    known = subject.identified(cut)
    columns = text.columns(text.marked(cut, known))
    # States that go across make fewer rows of the same values.
    rows = len(frame) if len(cut) < len(frame) else len(columns[0].cells)
    return Table(wording.title(subject), columns, rows, "" if known.all() else text.NOT_IDENTIFIED)


def _figures(subject: Subject, result: pd.DataFrame, plain: Subject) -> Wanted:
    """List the figures of the question, the most telling first."""
    if subject.measure in (*subject.data.details, RELIABILITY):
        return [("forest", subject)] * (subject.measure in kinds.FORESTS)
    if subject.comparison == "decomposition":
        return [("decomposition", subject)]
    if "project" in subject.asked:
        projected = subject.keeping("project", "steps", "last_ratio", "born_in").in_its_groups()
        return [("pyramid", projected.asking(measure="projection"))] * ("steps" in subject.asked)
    rows, size = subject.main_rows(result), len(subject.data.groups)
    beside = [("groups", plain)] * (size > 1 and plain.asked != subject.asked)
    if subject.comparison == "explained":
        gap = subject.without("adjusted")
        gaps = subject.main_rows(gap.frame())
        unclear = set(gaps["state"][~wording.is_clear(gaps)]) if "state" in gaps else set()
        clear = [state for state in rows.get("state", pd.Series()).unique() if state not in unclear]
        shares = [("histogram", replace(subject, only={**subject.only, "state": clear}))]
        return [*beside, ("groups", gap), *shares * bool(clear)]
    time = time_column(subject, rows)
    wanted = [("trend", subject)] * (time is not None and rows[time].nunique() > 2)
    labels = [name for name in label_columns(rows) if name not in ("state", "statistic")]
    if along(rows) is None and (varying(rows, labels) or subject.comparison):
        is_few = row_codes(rows, labels).max() < SHORT_TABLE
        if not is_few and not wanted and "state" not in subject.only and varying(rows, ["state"]):
            lead = {**subject.only, "state": wording.lead_state(subject, rows)}
            wanted += [("ranking", replace(subject, only=lead))]
        wanted += [("groups" if is_few else "ranking", subject)]
    if subject.measure != "expectancy" or subject.comparison:
        wanted += [("expectancy", subject.without("at"))] + [("histogram", subject)] * (size <= 4)
    return wanted + beside


def _general_figures(plain: Subject) -> Wanted:
    """List the figures that describe the table, whatever was asked."""
    general = plain.keeping("until").in_its_groups()
    wanted = [("expectancy", plain.without("at").in_its_groups()), ("survivors", general)]
    # One survey says nothing of which moves are made.
    wanted += [("diagram", general)] * ("cross-section" not in plain.data.traits)
    if has_durations(plain.data):
        wanted += [("durations", general), ("durations", general.asking(measure="duration-table"))]
    return wanted


def _checks(plain: Subject) -> Wanted:
    whole = replace(plain, only={})
    wanted, has_check = (
        [("forest", whole.keeping("level"))],
        OBSERVED_EXPECTED in plain.data.details,
    )
    # A cross-section's fitted values are the prevalence that the check shows too.
    if not (has_check and "cross-section" in plain.data.traits):
        wanted += [("transitions", whole.keeping())]
    wanted += [(OBSERVED_EXPECTED, whole.keeping())] * has_check
    wanted += [("smoothed", whole.keeping())] * (len(plain.data.groups) <= MOST_SMOOTHED)
    if plain.data.interval == "posterior" and len(plain.data.groups) <= MOST_PANELS:
        wanted += [("trace", replace(plain, only={"state": wording.ordered_states(plain.data)[0]}))]
    return wanted


def _pictures(wanted: Wanted, number: int, said: Sequence[Note]) -> Iterator[Picture]:
    """Draw each plot that this table can give. Captions add the cautions not `said` already."""
    for kind, subject in wanted:
        own, drawings = replace(subject, notes=[]), []
        try:
            for is_narrow in (False, True):
                canvas, content = Canvas(is_narrow=is_narrow, most_panels=MOST_PANELS), io.BytesIO()
                caption = plots.draw(kind, own, canvas)
                # The browser draws the letters, with its own fonts.
                with plots.style.missing_letters():
                    plots.write(canvas.figure, content, "svg")
                drawings.append(content.getvalue())
        except TooCrowded:
            subject.notes.append(
                Note(
                    "crowded-plot",
                    f"The {kind} plot is left out, as it would be too crowded to read. Draw part "
                    f"of it with --plot {kind} --only.",
                )
            )
            continue
        except MsltError:
            continue
        # A figure's notes are about its own question, and would mislead among the tables'.
        cautions = [note for note in own.notes if note.is_warning or note.code == "missing-data"]
        news = notices.folded((note for note in cautions if note not in said), own.data.groups)
        caption = " ".join([caption, *news])
        wide, narrow = (
            _inline(svg, f"figure{number}{mark}-", caption)
            for svg, mark in zip(drawings, "ab", strict=True)
        )
        yield Picture(number, wide, narrow, caption)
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
