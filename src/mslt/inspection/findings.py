"""What `inspect` finds in a file, and how it is written out."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mslt import flags, options
from mslt.arguments import takes
from mslt.errors import MsltError, MsltWarning
from mslt.inspection import shapes
from mslt.inspection.plans import Plan, Source, Trial
from mslt.inspection.records import record_plans
from mslt.inspection.tables import has_values, table_plans
from mslt.io import files, formats, roles
from mslt.io.cells import blank_rows, holds_numbers, rough_numbers, texts_of
from mslt.io.move_names import moves_named
from mslt.io.reading import Data, ReadOptions, check_keywords
from mslt.io.sheet import Sheet, shortened
from mslt.methods.spells.doubts import COMMON_START, UNSEEN_TAIL
from mslt.phrases import count, listing, printable
from mslt.report.text import render

MOST_COMMANDS, MOST_TRIALS, MOST_SHEETS, MOST_LINES = 3, 8, 12, 60
# The notes that say how the file was read, as opposed to how a table was made from it.
_OF_READING = (
    *("sheet", "header", "layout", "rows-left-out", "repeated-names", "unused-columns"),
    *("ignored", "selected", "no-ages", "decimal-comma", "short-lines", "causes-short"),
)


@dataclass(frozen=True, repr=False, eq=False)
class Inspection:
    """What was found in a file. It prints as `mslt inspect` does.

    Attributes
    ----------
    sheets
        The names of the file's tables, if it has several.
    columns
        For each column: its position, name, part, why it seems to play that part, and its values.
    groups
        The values of each column that divides the file into tables.
    notes, problems
        How the file was read, and what looks wrong in it.
    commands, readings
        Up to three command lines, the likeliest first, and what each takes the file to be.
    """

    name: str
    rows: int
    sheets: tuple[str, ...]
    columns: pd.DataFrame
    groups: Mapping[str, tuple[str, ...]]
    notes: tuple[str, ...]
    problems: tuple[str, ...]
    readings: tuple[str, ...]
    commands: tuple[str, ...]

    def __repr__(self) -> str:
        size = f"{count(self.rows, 'row')}, {count(len(self.columns), 'column')}"
        groups = (f"- {n}: {listing(map(shortened, each))}" for n, each in self.groups.items())
        sections = {
            f"File {self.name}: {size}": [
                *[f"- Sheets: {listing(self.sheets, 30)}."] * bool(self.sheets),
                *(f"- {note}" for note in self.notes),
            ],
            "Columns": _column_lines(self.columns),
            "Groups": list(groups),
            "What looks wrong": [f"- {problem}" for problem in self.problems],
            "Ways to read it": [f"{at}. {text}" for at, text in enumerate(self.readings, 1)],
            "Commands, in that order": list(self.commands),
        }
        shown = (
            "\n".join(map(printable, [title, *lines]))
            for place, (title, lines) in enumerate(sections.items())
            if lines or not place
        )
        return "\n\n".join(shown)


@takes(flags.ANY_DATA, *flags.READING)
def inspect(data: Data, **reading: Unpack[ReadOptions]) -> Inspection:
    """Show how a file is read, what looks wrong in it, and up to three commands that fit it.

    Each command has been run on the file, unless that is large. Where the file does not say what
    a column holds, a command rests on a guess, which is stated beside it.

    Returns
    -------
    Inspection
        It prints as a report, and has `sheets`, `columns` (a frame), `groups`, `notes`,
        `problems`, `commands` and, for each of those, `readings`.
    """
    check_keywords(reading, ReadOptions)
    source, start = Source(data), Plan(flags=_as_flags(reading))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MsltWarning)
        try:
            found = [_examine(source, start)]
            sheets = _sheets(source)
        except files.SeveralTables as several:
            found, sheets = _examine_each(source, start, several), several.names
        return _report(source, sheets, found)


def _as_flags(reading: Mapping[str, Any]) -> dict[str, Any]:
    """Write Python's arguments as the command line takes them."""
    given = {name: value for name, value in reading.items() if value is not None}
    for name in given.keys() & {"column", "ignore", "where", "missing"}:
        value = given[name]
        if isinstance(value, Mapping):
            listed = {n: v if pd.api.types.is_list_like(v) else [v] for n, v in value.items()}
            value = [f"{key}={','.join(map(str, each))}" for key, each in listed.items()]
        texts = list(map(str, value if pd.api.types.is_list_like(value) else [value]))
        given[name] = ",".join(options.names(texts)) if name == "missing" else texts
    return given


def _sheets(source: Source) -> Sequence[str]:
    if source.is_streamed or (source.name == "FILE" and source.held is None):
        return ()
    names = formats.tables_in(files.fetch(source.opened(), hashed=False))
    return names if len(names) > 1 else ()


def _examine(source: Source, start: Plan) -> tuple[Sheet, list[Trial]]:
    """Try readings of one table, likeliest first, until enough of them work."""
    sheet, trials = source.read(start), list[Trial]()
    if "header" not in start.flags and shapes.lacks_header(sheet):
        with suppress(MsltError):
            headless = start.adding(header="none").assuming("the first row holds values")
            sheet, start = source.read(headless), headless
    try:
        for plans in islice(_readings(source, sheet, start) if len(sheet) else (), MOST_TRIALS):
            for plan in plans:
                trials.append(source.attempt(plan))
                if not trials[-1].error:
                    trials[-1:-1] = _without_rates(source, trials[-1])
                    break
            if sum(trial.works for trial in trials) >= MOST_COMMANDS:
                break
    except MsltError as error:
        trials.append(Trial(start, error=str(error)))
    return sheet, trials


def _without_rates(source: Source, trial: Trial) -> list[Trial]:
    """Return the Aalen-Johansen table, if the table of rates warns that it does not suit."""
    if not any(note.code in (COMMON_START, UNSEEN_TAIL) for note in trial.notes):
        return []
    flags = {n: v for n, v in trial.plan.flags.items() if n not in ("width", "sparse")}
    plan = replace(trial.plan, flags=flags).adding(method="aalen-johansen")
    exact = source.attempt(plan.assuming("years after the end of follow-up do not count"))
    return [exact] if exact.works else []


def _readings(source: Source, sheet: Sheet, start: Plan) -> Iterator[Sequence[Plan]]:
    has_people = sheet.peek("id") not in (None, *moves_named(sheet.columns)[0])
    if has_values(sheet) and not has_people:
        return table_plans(source, start)
    records = list(record_plans(sheet, start))
    if records and (has_people or not records[0][0].lacks):
        return iter(records)
    return chain(table_plans(source, start), records)


def _examine_each(
    source: Source, start: Plan, several: files.SeveralTables
) -> list[tuple[Sheet, list[Trial]]]:
    """Examine the sheets in order, and put first those that give a table."""
    found, errors = [], list[MsltError]([several])
    for name in several.names[:MOST_SHEETS]:
        try:
            found.append(_examine(source, start.adding(sheet=name)))
        except MsltError as error:
            errors.append(error)
        if sum(any(trial.works for trial in trials) for _, trials in found) == MOST_COMMANDS:
            break
    if not found:
        raise errors[-1]
    return sorted(found, key=lambda each: not any(trial.works for trial in each[1]))


def _report(
    source: Source, sheets: Sequence[str], found: Sequence[tuple[Sheet, list[Trial]]]
) -> Inspection:
    sheet, trials = found[0]
    ranked = [
        (rank, trial)
        for _, own in found
        for rank, trial in enumerate(trial for trial in own if trial.works)
    ]
    offered = [trial for _, trial in sorted(ranked, key=lambda each: each[0])][:MOST_COMMANDS]
    best = next(iter([*offered, *trials]), Trial(Plan()))
    notes = list(dict.fromkeys([*sheet.notes, *best.notes]))
    problems = [note.text for note in notes if note.is_warning]
    is_telling = bool(trials) and not trials[0].plan.is_far_fetched
    if is_telling and not trials[0].works:
        problems.append(_obstacle(source, sheet, trials[0]))
    if not (is_telling or offered):
        problems.append(
            "No command fits as the columns stand. Each needs ages, and values by age (such as qx, "
            "mx, or from, to and rate) or people's states. Say what the columns hold with "
            "--column, --across and --values, or where the table starts with --header."
        )
    return Inspection(
        sheet.name,
        len(sheet),
        tuple(sheets),
        _columns(sheet, best),
        _groups(source, best),
        tuple(note for note in notes if note.code in _OF_READING and not note.is_warning),
        tuple(problems),
        tuple(f"{_reading(trial.plan, len(found) > 1)} {trial.outcome}" for trial in offered),
        tuple(trial.plan.line(source.name) for trial in offered),
    )


def _obstacle(source: Source, sheet: Sheet, trial: Trial) -> str:
    plan, error = trial.plan, trial.error.removesuffix(sheet.pointer()).strip()
    if not plan.command:
        return error
    if plan.lacks:
        said = f"{_reading(plan, False)} A table also needs {plan.lacks}."
        return f"{said} Add that to: {plan.line(source.name)}" if "FILE" in plan.lacks else said
    return f"`{plan.line(source.name)}` is refused: {error}"


def _reading(plan: Plan, with_sheet: bool) -> str:
    sheet = f"Sheet {plan.flags['sheet']!r}: " if with_sheet else ""
    assumed = f", assuming that {', and that '.join(plan.assumed)}" if plan.assumed else ""
    return f"{sheet}{plan.kind[:1].upper()}{plan.kind[1:]}{assumed}."


def _groups(source: Source, trial: Trial) -> dict[str, tuple[str, ...]]:
    names = [name for name, (part, _) in trial.plan.guesses.items() if part == "group"]
    if not names:
        return {}
    flags = {name: value for name, value in trial.plan.flags.items() if name != "where"}
    is_whole = "by" in flags
    sheet = source.read(trial.plan if is_whole else replace(trial.plan, flags=flags))
    return {name: tuple(texts_of(sheet.frame[name])[1]) for name in names if name in sheet.frame}


def _columns(sheet: Sheet, trial: Trial) -> pd.DataFrame:
    places = {each.column: each.place for each in reversed(sheet.headings) if each.place}
    usual = {name: role for role in reversed(roles.USUAL_NAMES) for name in sheet.candidates(role)}
    moves, rows = moves_named(sheet.columns)[0], []
    for name in sorted(sheet.columns, key=lambda name: places.get(name, 0)):
        part, why = trial.plan.guesses.get(name) or _part(sheet, name, usual.get(name, ""), trial)
        if name in moves and name in trial.parts:
            part, why = f"{moves[name].origin} to {moves[name].destination}", "its name"
        position = f"#{places[name]}" if name in places else ""
        rows.append((position, name, part, why, _values(sheet.frame[name])))
    return pd.DataFrame(rows, columns=["position", "name", "part", "why", "values"])


def _part(sheet: Sheet, name: str, usual: str, trial: Trial) -> tuple[str, str]:
    """Return the part of a column about which nothing had to be guessed, and the reason."""
    for role in (role for role, column in sheet.roles.items() if column == name):
        return role, "--column"
    if name in sheet.aside:
        return "", "set aside"
    if (read_as := trial.parts.get(name)) == "entry":
        return "one state", "its name is a label of the rows"
    role = read_as or usual
    role = {"l": "lx", "L": "Lx"}.get(role, role)
    if trial.parts and read_as is None:
        return role, "its name; not needed" if role else "not used"
    return role, "its name" if role else ""


def _values(cells: pd.Series) -> str:
    blank, values = blank_rows(cells), rough_numbers(cells)
    rest = f" ({int(blank.sum()):,} blank)" if blank.any() else ""
    if blank.all():
        return "all blank"
    if holds_numbers(cells) and np.isfinite(values).any():
        low, high = np.nanmin(values), np.nanmax(values)
        words = texts_of(cells[np.isnan(values) & ~blank])[1]
        span = f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
        return shortened(span + (f"; {listing(words, 2)}" if words else "")) + rest
    labels = texts_of(cells[~blank])[1]
    return listing((text[:20] for text in labels), 3) + rest


def _column_lines(columns: pd.DataFrame) -> list[str]:
    """Write a run of alike columns, such as one for each year, as its first and its last."""
    rows = []
    for _, alike in groupby(columns.to_numpy().tolist(), key=lambda row: row[2:4]):
        run = [[row[0], shortened(row[1]), *row[2:]] for row in alike]
        between = ["", f"({len(run) - 2:,} more)", "", "", ""]
        rows += (
            run if len(run) < (5 if run[0][2] else MOST_LINES / 2) else [run[0], between, run[-1]]
        )
    lines = render(pd.DataFrame(rows[:MOST_LINES], columns=columns.columns)).splitlines()
    more = [f"  and {len(rows) - MOST_LINES:,} more"] * (len(rows) > MOST_LINES)
    return [f"  {line}" for line in lines] + more
