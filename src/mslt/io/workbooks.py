"""Excel workbooks."""

import datetime
import io
import re
import zipfile
from dataclasses import replace
from itertools import islice
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mslt import limits
from mslt.errors import MsltError
from mslt.io import files, outline
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing

_FILLED_CELL = re.compile(rb"""\sr=["']([A-Z]{1,4})(\d{1,10})["'][^<>/]*>""")


def read_workbook(sheet: Sheet, file: files.File) -> Sheet:
    """Fill an empty sheet from the worksheet that is named, or from the only one with a table."""
    with files.damaged(file.name, "an Excel workbook"):
        if file.kind == "xlsx":
            _check_size(file)
        book = CalamineWorkbook.from_filelike(io.BytesIO(file.content))
        name = _choose(sheet, book)
        rows = _rows(book, name)
    if len(book.sheet_names) > 1:
        sheet.note("sheet", f"Read the sheet {name!r} of {file.name}.")
    return outline.table(replace(sheet, unit="row"), rows, range(1, len(rows) + 1))


def _check_size(file: files.File) -> None:
    """Refuse what unpacks to too much, or has a far cell: a sheet is laid out in full."""
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        packed, members = len(file.content), archive.infolist()
        files.check_unpacked(file.name, packed, sum(member.file_size for member in members))
        for member in members:
            height, width, carried = 0, 0, b""
            with archive.open(member) as stream:
                for chunk in files.chunks(file.name, lambda: packed, stream):
                    found = _FILLED_CELL.findall(carried + chunk)
                    carried = chunk[-200:]
                    height = max([height, *map(int, {row for _, row in found})])
                    width = max([width, *map(_column_number, {letters for letters, _ in found})])
            limits.check("cells in a worksheet", height * width, file.name)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _choose(sheet: Sheet, book: CalamineWorkbook) -> str:
    wanted, flag = sheet.settings.sheet, sheet.flag("sheet")
    names = book.sheet_names
    if wanted is not None:
        for name in names:
            if fold(name) == fold(wanted):
                return name
        if re.fullmatch("[0-9]{1,4}", wanted) and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        raise MsltError(
            f"{sheet.name} has no sheet {wanted!r}. Give {flag} one of: {listing(names, 60)}."
        )
    shown = [
        each.name
        for each in book.sheets_metadata
        if each.visible == SheetVisibleEnum.Visible and each.typ == SheetTypeEnum.WorkSheet
    ]
    if len(shown) > 1:
        shown = list(islice((name for name in shown if _has_table(_rows(book, name))), 2))
    if len(shown) != 1:
        raise MsltError(
            f"{sheet.name} has several sheets. Choose with {flag}: {listing(names, 60)}."
        )
    return shown[0]


def _has_table(rows: list[list[Any]]) -> bool:
    texts = islice(filter(None, map(outline.filled, rows)), outline.HEAD)
    wide = [row for row in texts if len(row) > 1]
    return len(wide) > 1 and any(outline.is_datum(text) for row in wide[1:] for text in row)


def _rows(book: CalamineWorkbook, name: str) -> list[list[Any]]:
    worksheet = book.get_sheet_by_name(name)
    rows = [[_cell(cell) for cell in row] for row in worksheet.to_python(skip_empty_area=False)]
    for (top, left), (bottom, _) in worksheet.merged_cell_ranges or ():
        # A label merged down a column holds for each of its rows.
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row) and not outline.is_empty(row):
                row[left] = rows[top][left]
    return rows


def _cell(cell: Any) -> str | float:
    if isinstance(cell, str | float):
        return cell
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int):
        return float(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
