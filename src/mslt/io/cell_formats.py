"""What a worksheet holds beyond its values, which calamine does not report."""

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field

from mslt.io import files
from mslt.io.markup import parse_xml

Place = tuple[int, int]
UNCALCULATED = "#NOT-CALCULATED"
# The built-in formats 0% and 0.00%.
_PER_CENT = ("9", "10")
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_ADDRESS = re.compile(r"([A-Z]{1,4})(\d{1,10})")
# Signs that a worksheet has an error, a formula or something hidden.
_TELLING = re.compile(rb"""t=["']e["']|[<:]f[ >/]|hidden=["'][1t]""")
_TRUE = ("1", "true")


@dataclass
class Formats:
    """Rows and columns count from 0. `errors` holds texts such as #REF!."""

    errors: dict[Place, str] = field(default_factory=dict)
    per_cent: list[Place] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[range] = field(default_factory=list)


def column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def read_formats(file: files.File, name: str) -> Formats:
    return (_of_xlsx if file.kind == "xlsx" else _of_xls)(file, name)


def _is_per_cent(code: str) -> bool:
    return "%" in _LITERAL.sub("", code)


def _of_xls(file: files.File, name: str) -> Formats:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=file.content,
        formatting_info=True,
        on_demand=True,
        ragged_rows=True,
        logfile=io.StringIO(),
        ignore_workbook_corruption=True,
    )
    page, found = book.sheet_by_name(name), Formats()
    codes = {key: form.format_str or "" for key, form in book.format_map.items()}
    per_cent = {xf.xf_index for xf in book.xf_list if _is_per_cent(codes.get(xf.format_key, ""))}
    for row in range(page.nrows):
        for column, cell in enumerate(page.row(row)):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                found.errors[row, column] = xlrd.error_text_from_code.get(cell.value, "#VALUE!")
            elif cell.xf_index in per_cent:
                found.per_cent.append((row, column))
    found.hidden_rows = {row for row, about in page.rowinfo_map.items() if about.hidden}
    found.hidden_columns = [range(at, at + 1) for at, own in page.colinfo_map.items() if own.hidden]
    return found


def _of_xlsx(file: files.File, name: str) -> Formats:
    archive = zipfile.ZipFile(io.BytesIO(file.content))
    members = {member.lower().replace("\\", "/"): member for member in archive.namelist()}

    def tags(member: str) -> list[tuple[str, dict[str, str]]]:
        found: list[tuple[str, dict[str, str]]] = []
        if member in members:
            parse_xml(file.name, [archive.read(members[member])], lambda *tag: found.append(tag))
        return found

    page = next(
        own for tag, own in tags("xl/workbook.xml") if tag == "sheet" and own["name"] == name
    )
    key = next(value for attribute, value in page.items() if attribute.endswith(":id"))
    target = next(a["Target"] for _, a in tags("xl/_rels/workbook.xml.rels") if a.get("Id") == key)
    path = posixpath.normpath(posixpath.join("/xl", target))[1:].lower()
    content = archive.read(members.get(path) or members[target.lower()])
    scan = _Scan(_per_cent_styles(tags("xl/styles.xml")))
    if scan.styles or _TELLING.search(content):
        parse_xml(file.name, [content], scan.start, scan.end, scan.text)
    return scan.found


def _per_cent_styles(tags: list[tuple[str, dict[str, str]]]) -> set[str]:
    """Return the numbers of the cell styles that show a value as per cent."""
    is_per_cent, section, styles = dict.fromkeys(_PER_CENT, True), "", []
    for tag, own in tags:
        if tag in ("numFmts", "cellStyleXfs", "cellXfs", "dxfs"):
            section = tag
        elif (section, tag) == ("numFmts", "numFmt"):
            is_per_cent[own.get("numFmtId", "")] = _is_per_cent(own.get("formatCode", ""))
        elif (section, tag) == ("cellXfs", "xf"):
            styles.append(own.get("numFmtId", ""))
    return {str(place) for place, form in enumerate(styles) if is_per_cent.get(form)}


class _Scan:
    """Follows a worksheet's tags. A row or cell without an address comes after the last."""

    def __init__(self, styles: set[str]) -> None:
        self.styles, self.found = styles, Formats()
        self.row = self.column = -1
        self.tag = self.value = ""
        self.cell: dict[str, str] = {}
        self.has_formula = False

    def start(self, tag: str, own: dict[str, str]) -> None:
        self.tag = tag
        if tag == "c":
            self.cell, self.value, self.has_formula = own, "", False
            self.column += 1
            if address := _ADDRESS.fullmatch(own.get("r", "")):
                self.row, self.column = int(address[2]) - 1, column_number(address[1]) - 1
        elif tag == "f":
            self.has_formula = True
        elif tag == "row":
            self.row, self.column = int(own.get("r", self.row + 2)) - 1, -1
            if own.get("hidden") in _TRUE:
                self.found.hidden_rows.add(self.row)
        elif tag == "col" and own.get("hidden") in _TRUE:
            self.found.hidden_columns.append(range(int(own["min"]) - 1, int(own["max"])))

    def text(self, text: str) -> None:
        if self.tag == "v":
            self.value += text.strip()

    def end(self, tag: str) -> None:
        if tag != "c":
            return
        place, kind = (self.row, self.column), self.cell.get("t", "n")
        if kind == "e":
            self.found.errors[place] = self.value or "#VALUE!"
        elif self.has_formula and kind == "n" and not self.value:
            self.found.errors[place] = UNCALCULATED
        elif self.value and self.cell.get("s", "0") in self.styles:
            self.found.per_cent.append(place)
