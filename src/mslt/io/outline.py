"""Where the table lies among a file's rows: below its titles, and above its footnotes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest
from typing import Any

import pandas as pd

from mslt import limits
from mslt.errors import MsltError
from mslt.io import roles
from mslt.io.ages import is_age
from mslt.io.cells import spell
from mslt.io.numbers import is_blank, is_number
from mslt.io.settings import NO_HEADER
from mslt.io.sheet import Heading, Sheet, shortened
from mslt.phrases import count, fold, listing

Row = Sequence[Any]
# The column names are sought among this many rows that are not blank.
HEAD = 100
_FOOTNOTE = re.compile(r"(sources?|notes?|footnotes?|quelle|fuente)\s*:|[#*©†]", re.IGNORECASE)
# Units with a scale, such as % or per 1,000, are never passed over.
_UNIT = re.compile(
    r"[(\[]?(-|n|no\.|count|number|persons?|(person.)?(years?|yrs?)|per year|1/year|probability"
    r"|rate|proportion"
    r"|anzahl|jahre|ziffer|nombre|années|número|años)[)\]]?",
    re.IGNORECASE,
)
_RULE = re.compile(r"[-_=]{3,}")
_TOTAL = re.compile(r"(grand )?totals?:?|sum|all( ages)?", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    """The place of the column names among some rows, and how many of them are familiar."""

    row: int
    known: int


def text_of(cell: Any) -> str:
    return cell.strip().strip("\ufeff\u200b") if isinstance(cell, str) else spell(cell)


def filled(row: Row) -> list[str]:
    return list(filter(None, map(text_of, row)))


def is_empty(row: Row) -> bool:
    return not any(not isinstance(cell, str) or cell.strip() for cell in row)


@lru_cache(maxsize=4096)
def is_datum(text: str) -> bool:
    """Say whether a text is a number, an age or a date, as opposed to words."""
    if len(text) > 40 or not any(map(str.isdigit, text)):
        return False
    return is_number(text) or is_age(text) or bool(re.match(r"\d+[-/.]\w+[-/.]\d+", text))


def find_header(rows: Sequence[Row]) -> Header:
    """Find the column names among the first rows, none of which is empty."""
    texts = [filled(row)[:HEAD] for row in rows[:HEAD]]
    sizes = [len(row) for row in texts]
    usual = max(Counter(sizes).items(), key=lambda entry: (entry[0] * entry[1], entry[0]))[0]
    candidates: list[Header] = []
    in_data = False
    for index, row in enumerate(texts):
        is_wide, has_data = len(row) > usual / 2, any(map(is_datum, row))
        # The first wide row may be names even if it has numbers, such as the years of waves.
        in_data = in_data or (is_wide and has_data and bool(candidates))
        if in_data and has_data:
            continue
        known = roles.familiarity(row)
        if (is_wide and not in_data) or (known and not has_data):
            candidates.append(Header(index, known))

    def merit(each: Header) -> tuple[bool, int, bool, int]:
        row = texts[each.row]
        return (
            not row[0].startswith("#") or each.known > 1,
            each.known,
            len(row) >= usual,
            -each.row,
        )

    def is_names(at: int) -> bool:
        # Years or ages alone are names if they leave a corner blank above the rows' labels.
        has_corner = at + 1 < len(texts) and not text_of(rows[at][0]) and text_of(rows[at + 1][0])
        return bool(has_corner) or not all(map(is_datum, texts[at]))

    return max((c for c in candidates if is_names(c.row)), key=merit, default=Header(0, 0))


def locate(sheet: Sheet, rows: Sequence[Row], lines: Sequence[int]) -> int:
    """Return the place of the column names among rows that are not empty."""
    settings = sheet.settings
    if not rows:
        raise MsltError(f"{sheet.name} is empty. Check the file.")
    if settings.header is not None:
        if settings.header not in lines:
            raise MsltError(
                f"{sheet.name} has nothing on {sheet.unit} {settings.header}. Give "
                f"{settings.flag('header')} the {sheet.unit} of the column names."
            )
        return lines.index(settings.header)
    header = find_header(rows).row
    size = len(filled(rows[header]))
    above = [row for row in map(filled, rows[:header]) if len(row) >= max(size, 3)]
    if sum(any(map(is_datum, row)) for row in above) > 1:
        raise MsltError(
            f"{sheet.name} has rows of data above the column names on {sheet.unit} "
            f"{lines[header]}. Keep one table, or name its first {sheet.unit} with "
            f"{settings.flag('header')}."
        )
    return header


def column_names(sheet: Sheet, names: Row, above: Row = ()) -> list[str]:
    """Tidy the names. The row above supplies those that are blank or unfamiliar, such as x."""
    limits.check("columns", len(names), sheet.name)
    tidied = []
    for own, over in zip(
        map(text_of, names), [*map(text_of, above), *[""] * len(names)], strict=False
    ):
        own = " ".join(own.split())
        tidied.append(over if own in ("", "x") and roles.is_known(over) else own)
    if tidied and roles.is_known(tidied[0].lstrip("# ")):
        tidied[0] = tidied[0].lstrip("# ")
    twice = [name for name, times in Counter(tidied).items() if name and times > 1]
    in_blocks = len(twice) > 1
    for pair in (("l", "L"), ("lx", "Lx")):
        places = [place for place, name in enumerate(tidied) if name.lower() == pair[0]]
        if len(places) == 2 and tidied[places[0]] == tidied[places[1]] and not in_blocks:
            sheet.note(
                "repeated-names",
                f"Two columns are named {tidied[places[0]]}: they were read as {listing(pair)}.",
            )
            tidied[places[0]], tidied[places[1]] = pair
    return tidied


def distinct_names(names: Sequence[str]) -> tuple[list[str], tuple[str, ...]]:
    """Give every column a name of its own. Also returns the names that were repeated."""
    repeated = tuple(name for name, times in Counter(names).items() if name and times > 1)
    taken, seen, unique = set(names), set(), []
    for place, name in enumerate(names, 1):
        if not name or name in seen:
            name = f"{name} (column {place})" if name else f"column {place}"
            while name in taken:
                name += "'"
        seen.add(name)
        unique.append(name)
    return unique, repeated


def note_titles(sheet: Sheet, rows: Sequence[Row], line: int) -> str:
    """Say where the table begins, and return the text above it."""
    if rows:
        sheet.note("header", f"The column names of {sheet.name} are on {sheet.unit} {line}.")
    return " ".join(" ".join(filled(row)) for row in rows)


def footer_start(rows: Sequence[Row], width: int) -> int:
    """Return how many of the rows below the column names come before footnotes and totals."""
    end = ruled = _closing_rule(rows) if width > 1 else len(rows)
    while end > 1 and _is_footer(rows[end - 1], rows[: min(end - 1, HEAD)], rows, width):
        end -= 1
        if ruled - end > HEAD:
            return ruled
    return end


def _closing_rule(rows: Sequence[Row]) -> int:
    """Return the place of a rule, such as ---, below which there are only lines of text."""
    end = len(rows)
    for place in range(len(rows) - 1, 0, -1):
        texts = filled(rows[place])
        if len(texts) > 1:
            break
        if texts and _RULE.fullmatch(texts[0]):
            end = place
    return end


def _is_footer(row: Row, body: Sequence[Row], rows: Sequence[Row], width: int) -> bool:
    texts = [text_of(cell) for cell in row]
    place, first = next((place, text) for place, text in enumerate(texts) if text)
    if is_datum(first) or is_blank(first):
        return False

    def holds_data(column: int) -> bool:
        cells = [text_of(each[column]) for each in body if column < len(each)]
        return 2 * sum(map(is_datum, cells)) >= max(1, sum(not is_blank(c) for c in cells))

    if sum(place < len(each) and text_of(each[place]) == first for each in rows) > 1:
        return False
    has_data = any(is_datum(text) and holds_data(at) for at, text in enumerate(texts[:HEAD]))
    if _TOTAL.fullmatch(first):
        # A group of that name would have several rows, as the other groups do.
        labels = [text_of(each[place]) for each in body if place < len(each)]
        return holds_data(place) or ("total" in first.lower() and len(set(labels)) < len(labels))
    if _FOOTNOTE.match(first):
        return holds_data(place) or not has_data or len(row) != width
    sparse = len(filled(row)) <= width / 2
    if holds_data(place):
        return sparse or not has_data
    return sparse and not has_data and (" " in first or len(row) != width)


def table(
    sheet: Sheet, rows: Sequence[Row], lines: Sequence[int], separator: str | None = None
) -> Sheet:
    """Fill an empty sheet from a file's rows. `separator` is None for the cells of a workbook."""
    kept = [place for place, row in enumerate(rows) if not is_empty(row)]
    rows, lines = [rows[place] for place in kept], [lines[place] for place in kept]
    if sheet.settings.header == NO_HEADER and rows:
        header = _first_data(rows)
        above: Row = ()
        own: Row = [""] * max(map(len, rows[header : header + HEAD]))
        title = " ".join(" ".join(filled(row)) for row in rows[:header])
        if header:
            sheet.note("header", f"The rows of {sheet.name} begin on {sheet.unit} {lines[header]}.")
    else:
        header = locate(sheet, rows, lines) + 1
        own, above = rows[header - 1], rows[header - 2] if header > 1 else ()
        title = note_titles(sheet, rows[: header - 1], lines[header - 1])
    names = column_names(sheet, own, above)
    body, numbers = _body(sheet, own, rows[header:], lines[header:])
    if separator is not None:
        names = _fitted(sheet, names, body, numbers, separator)
    limits.check("cells", len(body) * len(names), sheet.name)
    columns = list(zip_longest(*body, fillvalue=""))[: len(names)]
    columns += [("",) * len(body)] * (len(names) - len(columns))
    index = pd.Index(numbers, dtype="int64")
    frame = pd.DataFrame(dict(enumerate(columns)), index=index, dtype=object)
    present = [place for place, name in enumerate(names) if name or not is_empty(columns[place])]
    unique, repeated = distinct_names([names[place] for place in present])
    headings = tuple(
        Heading(
            name, at + 1, names[at], " ".join(text_of(above[at]).split()) if at < len(above) else ""
        )
        for name, at in zip(unique, present, strict=True)
    )
    frame = frame[present].set_axis(unique, axis=1)
    return replace(sheet, frame=frame, title=title, repeated=repeated, headings=headings)


def _first_data(rows: Sequence[Row]) -> int:
    """Pass over the titles of a table without column names: comments, and rows with no number."""
    for place, texts in enumerate(map(filled, rows[:HEAD])):
        if texts and any(map(is_datum, texts)) and not texts[0].startswith("#"):
            return place if len(rows[place]) >= len(rows[min(place + 1, len(rows) - 1)]) else 0
    return 0


def _body(
    sheet: Sheet, names: Row, rows: Sequence[Row], lines: Sequence[int]
) -> tuple[list[Row], list[int]]:
    """Leave out footnotes, comments, rules and repeats of the column names, and say so."""
    end = footer_start(rows, len(names))
    heading, body, numbers, left_out = list(map(fold, filled(names))), [], [], []
    lead = text_of(names[0])
    for place, (row, line) in enumerate(zip(rows, lines, strict=True)):
        first = text_of(row[0])
        if (
            place >= end
            or (place == 0 and any(_gives_units(row, below) for below in rows[1:4]))
            or (first == lead and list(map(fold, filled(row))) == heading)
            or (first[:1] == "#" and (first[:2] == "# " or len(filled(row)) == 1 < len(heading)))
            or (first[:3] in ("---", "===") and not "".join(filled(row)).strip("-=+ "))
        ):
            left_out.append((line, row))
        else:
            body.append(row)
            numbers.append(line)
    if left_out:
        sheet.note(
            "rows-left-out",
            f"Left out {count(len(left_out), sheet.unit)} of {sheet.name} with notes, units, "
            f"totals or headings: {listing(line for line, _ in left_out)} "
            f"({shortened(' '.join(filled(left_out[0][1])))!r}).",
        )
    return body, numbers


def _gives_units(row: Row, below: Row) -> bool:
    """Say whether a row holds nothing but units, some of them above numbers."""
    pairs = zip(map(text_of, row), map(text_of, below), strict=False)
    return all(map(_UNIT.fullmatch, filled(row))) and any(u and is_datum(n) for u, n in pairs)


def _fitted(
    sheet: Sheet, names: list[str], body: Sequence[Row], lines: Sequence[int], separator: str
) -> list[str]:
    """Check that lines have as many values as there are names, which a stray separator upsets."""
    settings = sheet.settings
    size = len(names)
    numbered = all(len(row) == size + 1 and row[0] == str(at) for at, row in enumerate(body, 1))
    if len(body) > 1 and numbered and separator != ",":
        # R's write.table numbers the rows, and gives that column no name.
        return ["", *names]
    while size > 1 and not names[size - 1] and all(is_empty(row[size - 1 : size]) for row in body):
        size -= 1
    short = []
    for row, line in zip(body, lines, strict=True):
        too_many = len(row) > size and not is_empty(row[size:])
        if too_many or (len(row) < size and separator.isspace() and separator != "\t"):
            raise MsltError(
                f"{sheet.name}, line {line} has {count(len(row), 'value')}, but the table has "
                f"{count(size, 'column name')}. Put quotes round values that hold the separator "
                f"({separator!r}), such as numbers with commas; or set "
                f"{settings.flag('separator')} or {settings.flag('header')}."
            )
        if len(row) < size:
            short.append(line)
    if short:
        sheet.note(
            "short-lines",
            f"In {sheet.name}, lines with too few values were read as blank in their last "
            f"columns: {listing(short)}.",
        )
    return names
