"""Zip files, in which a table often comes with a citation, a licence or a description."""

import io
import re
import zipfile
from dataclasses import replace
from typing import IO

from mslt.errors import MsltError
from mslt.io import files
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing

_LITTER = re.compile(r"^__MACOSX/|(^|/)(\.[^/]*|Thumbs\.db|)$")
_NO_TABLE = re.compile(
    r"\.(pdf|docx?|rtf|odt|md|rst|html?|bib|ris|png|jpe?g|gif|svg|do|dct|sps|sas|r|py|sas7bcat)$",
    re.IGNORECASE,
)
_ABOUT = re.compile(
    r"(?<![a-z])(read.?me|citation|licen[cs]e|copying|terms|meta.?data|code.?book|dictionary"
    r"|data.?package|documentation|description|notes?|footnotes)(?![a-z])[^/]*$",
    re.IGNORECASE,
)
_DIGIT = re.compile(rb"\d")
_FIRST_BYTES = 2**14
_MOST_OPENED = 20


def member(sheet: Sheet, file: files.File) -> tuple[files.File, str | None]:
    """Return the file that is named or the only table, and the sheet to be read within it."""
    wanted, inner = sheet.settings.sheet, None
    with files.damaged(file.name, "a zip file"):
        archive = zipfile.ZipFile(io.BytesIO(file.content))
        names, tables = _names(archive), _tables(archive)
        # "tables.xlsx/2019" is a sheet of a workbook in the archive.
        for name in names if wanted else ():
            if fold(wanted).startswith(f"{fold(name)}/"):
                wanted, inner = name, str(wanted)[len(name) + 1 :]
        if len(tables) == 1 and fold(wanted) not in map(fold, names):
            wanted, inner = None, wanted
        name = files.choose_table(file.name, sheet.flag("sheet"), wanted, names, tables, "file")
        files.check_unpacked(file.name, len(file.content), archive.getinfo(name).file_size)

        def opened(packed: IO[bytes]) -> IO[bytes]:
            return zipfile.ZipFile(packed).open(name)

        content = files.unpack(file.name, file.content, opened)
    found = files.identified(replace(file, view=content, path=None), len(file.content))
    if found.kind == "zip":
        raise MsltError(f"{file.name} holds another archive, {name}. Unpack it and name one file.")
    if others := [other for other in names if other != name]:
        sheet.note("sheet", f"Read the file {name!r} of {file.name}, not {listing(others)}.")
    return found, inner


def tables_in(file: files.File) -> list[str]:
    with files.damaged(file.name, "a zip file"):
        archive = zipfile.ZipFile(io.BytesIO(file.content))
        return _tables(archive) if len(_names(archive)) > 1 else []


def _names(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not _LITTER.search(name)]


def _tables(archive: zipfile.ZipFile) -> list[str]:
    """Narrow the files down by their kind, name and first lines, as far as that leaves any."""

    def has_numbers(name: str) -> bool:
        with archive.open(name) as stream:
            start = stream.read(_FIRST_BYTES)
        return b"\0" in start or len(start) == _FIRST_BYTES or bool(_DIGIT.search(start))

    names = _names(archive)
    for is_other in (_NO_TABLE.search, _ABOUT.search):
        names = [name for name in names if not is_other(name)] or names
    return (list(filter(has_numbers, names)) or names) if 1 < len(names) <= _MOST_OPENED else names
