"""Excel workbooks."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mslt import limits
from mslt.io import files, outline
from mslt.io.cell_formats import UNCALCULATED, Formats, Place, column_number, read_formats
from mslt.io.merged import Merged
from mslt.io.numbers import UNDECIDED, parse_numbers
from mslt.io.sheet import Sheet
from mslt.phrases import count, listing

Rows = list[list[Any]]
WHAT = "an Excel workbook"
_FILLED_CELL = re.compile(rb"""\sr=["']([A-Z]{1,4})(\d{1,10})["'][^<>/]*>""")


def read(sheet: Sheet, file: files.File) -> Sheet:
    """Fill an empty sheet from the worksheet that is named, or from the only one with a table."""
    with files.damaged(file.name, WHAT):
        book, wanted = _open(file), sheet.settings.sheet
        tables = list(islice(_tables(book), 2)) if wanted is None else []
        tables = tables if len(tables) == 1 else book.sheet_names
        name = files.choose_table(
            file.name, sheet.flag("sheet"), wanted, book.sheet_names, tables, "sheet"
        )
        worksheet, formats = book.get_sheet_by_name(name), read_formats(file, name)
        rows = _with_errors(sheet, _rows(worksheet), formats.errors)
        merged = _fill_merged(rows, worksheet.merged_cell_ranges or ())
        _spell_per_cent(rows, formats.per_cent, sheet.settings.decimal or ".")
    if len(book.sheet_names) > 1:
        sheet.note("sheet", f"Read the sheet {name!r} of {file.name}.")
    sheet = outline.table(replace(sheet, unit="row"), rows, range(1, len(rows) + 1))
    _note_hidden(sheet, formats)
    names = {heading.place - 1: heading.column for heading in sheet.headings}
    found = [Merged(names[at], lines, value) for at, lines, value in merged if at in names]
    return replace(sheet, merged=tuple(found))


def tables_in(file: files.File) -> list[str]:
    with files.damaged(file.name, WHAT):
        book = _open(file)
        return list(_tables(book)) if len(book.sheet_names) > 1 else []


def _open(file: files.File) -> CalamineWorkbook:
    if file.kind == "xlsx":
        _check_size(file)
    return CalamineWorkbook.from_filelike(io.BytesIO(file.content))


def _check_size(file: files.File) -> None:
    """Refuse what unpacks to too much, or has a far cell: a sheet is laid out in full."""
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        packed, members = file.packed, archive.infolist()
        files.check_unpacked(file.name, packed, sum(member.file_size for member in members))
        for member in members:
            height, width, carried = 0, 0, b""
            with archive.open(member) as stream:
                for chunk in files.chunks(file.name, lambda: packed, stream):
                    found = _FILLED_CELL.findall(carried + chunk)
                    carried = chunk[-200:]
                    height = max([height, *map(int, {row for _, row in found})])
                    width = max([width, *(column_number(c.decode()) for c in dict(found))])
            limits.check("cells in a worksheet", height * width, file.name)


def _tables(book: CalamineWorkbook) -> Iterator[str]:
    """Yield the visible sheets that hold a table, or the only one that is visible."""
    shown = [
        each.name
        for each in book.sheets_metadata
        if each.visible == SheetVisibleEnum.Visible and each.typ == SheetTypeEnum.WorkSheet
    ]
    shown = shown or book.sheet_names
    return (n for n in shown if len(shown) == 1 or _has_table(_rows(book.get_sheet_by_name(n))))


def _has_table(rows: Rows) -> bool:
    texts = islice(filter(None, map(outline.filled, rows)), outline.HEAD)
    wide = [row for row in texts if len(row) > 1]
    return len(wide) > 1 and any(outline.is_datum(text) for row in wide[1:] for text in row)


def _rows(worksheet: CalamineSheet) -> Rows:
    return [[_cell(cell) for cell in row] for row in worksheet.to_python(skip_empty_area=False)]


def _with_errors(sheet: Sheet, rows: Rows, errors: Mapping[Place, str]) -> Rows:
    """Put in the texts, such as #REF!, that the sheet would have if saved as CSV."""
    if not errors:
        return rows
    height = max(len(rows), 1 + max(row for row, _ in errors))
    width = max([1 + max(column for _, column in errors), *map(len, rows[:1])])
    limits.check("cells in a worksheet", height * width, sheet.name)
    rows = [row + [""] * (width - len(row)) for row in rows + [[]] * (height - len(rows))]
    for (row, column), text in errors.items():
        rows[row][column] = text
    if lines := [row + 1 for (row, _), text in errors.items() if text == UNCALCULATED]:
        sheet.note(
            "uncalculated",
            f"{sheet.name} has formulas with no saved value, read as {UNCALCULATED}, in rows "
            f"{listing(dict.fromkeys(lines))}. To calculate them, save it in a spreadsheet.",
        )
    return rows


def _fill_merged(
    rows: Rows, ranges: Iterable[tuple[Place, Place]]
) -> list[tuple[int, range, float]]:
    """Repeat a cell that is merged down a column. Returns the numbers, by column and lines."""
    numbers = []
    for (top, left), (bottom, _) in ranges:
        if top >= min(bottom, len(rows)) or left >= len(rows[top]):
            continue
        cell = rows[top][left]
        for row in rows[top + 1 : bottom + 1]:
            if not outline.is_empty(row):
                row[left] = cell
        if not np.isnan(value := parse_numbers([cell], UNDECIDED).values[0]):
            numbers.append((left, range(top + 1, bottom + 2), float(value)))
    return numbers


def _spell_per_cent(rows: Rows, places: Iterable[Place], mark: str) -> None:
    """Write 0.2 as 20% where it is shown so, and so too the other shares in its column."""
    shown: dict[int, set[int]] = {}
    for row, column in places:
        if row < len(rows) and column < len(rows[row]) and isinstance(rows[row][column], float):
            shown.setdefault(column, set()).add(row)
    for column, own in shown.items():
        first = min(own)
        for place, cells in enumerate(rows):
            cell = cells[column]
            is_share = isinstance(cell, float) and (0 < cell < 1 or (cell == 1 and place > first))
            if place in own or is_share:
                cells[column] = f"{Decimal(repr(cell)).scaleb(2):f}%".replace(".", mark)


def _note_hidden(sheet: Sheet, formats: Formats) -> None:
    lines = sheet.frame.index.intersection(pd.Index(formats.hidden_rows, dtype="int64") + 1)
    columns = [
        heading.column
        for heading in sheet.headings
        if any(heading.place - 1 in hidden for hidden in formats.hidden_columns)
    ]
    for noun, found, flag in (("row", sorted(lines), "where"), ("column", columns, "ignore")):
        if found:
            sheet.note(
                "hidden",
                f"Read {count(len(found), f'hidden {noun}')} of {sheet.name} like the others: "
                f"{listing(found)}. To leave any out, use {sheet.flag(flag)}.",
            )


def _cell(cell: Any) -> str | float:
    if isinstance(cell, str | float):
        return cell
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int):
        return float(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
