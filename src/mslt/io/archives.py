"""Zip and tar files, in which a table often comes with a citation, a licence or a description."""

import io
import re
import tarfile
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
# A number that begins a line or ends a cell, as few in a sentence do.
_NUMBER_CELL = re.compile(rb'^[ "]*\d|\d%?"?( *([,;|\t\r]|$)|  | [\d.])', re.MULTILINE)
_SIGN_OF_A_TABLE = {"XML": re.compile(rb"(?i)<xtbml"), "JSON": re.compile(rb"\[\s*\{")}
_FIRST_BYTES = 2**14
_MOST_OPENED = 20


class _Archive:
    """The files of an archive. A tar file's links and devices are none."""

    def __init__(self, kind: str, packed: IO[bytes]) -> None:
        self.opened: zipfile.ZipFile | tarfile.TarFile
        if kind == "zip":
            self.opened = zipfile.ZipFile(packed)
            sizes = {each.filename: each.file_size for each in self.opened.infolist()}
        else:
            self.opened = tarfile.TarFile(fileobj=packed)
            sizes = {each.name: each.size for each in self.opened if each.isfile()}
        self.sizes = {name: size for name, size in sizes.items() if not _LITTER.search(name)}

    def open(self, name: str) -> IO[bytes]:
        if isinstance(self.opened, zipfile.ZipFile):
            return self.opened.open(name)
        return self.opened.extractfile(name) or io.BytesIO()

    def tables(self) -> list[str]:
        """Narrow the files down by their kind, name and first lines, as far as that leaves any."""
        names = list(self.sizes)
        for is_other in (_NO_TABLE.search, _ABOUT.search):
            names = [name for name in names if not is_other(name)] or names
        if 1 < len(names) <= _MOST_OPENED:
            return list(filter(self._may_be_table, names)) or names
        return names

    def _may_be_table(self, name: str) -> bool:
        with self.open(name) as stream:
            start = stream.read(_FIRST_BYTES)
        sign = _SIGN_OF_A_TABLE.get(files.kind_of(start), _NUMBER_CELL)
        return b"\0" in start or len(start) == _FIRST_BYTES or bool(sign.search(start))


def member(sheet: Sheet, file: files.File) -> tuple[files.File, str | None]:
    """Return the file that is named or the only table, and the sheet to be read within it."""
    wanted, inner = sheet.settings.sheet, None
    with files.damaged(file.name, f"a {file.kind} file"):
        archive = _Archive(file.kind, io.BytesIO(file.content))
        tables = archive.tables()
        # A number counts the tables, as they are offered.
        names = list(dict.fromkeys([*tables, *archive.sizes]))
        # "tables.xlsx/2019" is a sheet of a workbook in the archive.
        for name in names if wanted else ():
            if fold(wanted).startswith(f"{fold(name)}/"):
                wanted, inner = name, str(wanted)[len(name) + 1 :]
        is_named = any(f"/{fold(name)}".endswith(f"/{fold(wanted)}") for name in names)
        if len(tables) == 1 and not is_named:
            wanted, inner = None, wanted
        name = files.choose_table(file.name, sheet.flag("sheet"), wanted, names, tables, "file")
        files.check_unpacked(file.name, file.packed, archive.sizes[name])
        content = files.unpack(
            file.name, file.content, lambda raw: _Archive(file.kind, raw).open(name), file.packed
        )
    found = files.identified(replace(file, view=content, path=None))
    if found.kind in files.ARCHIVES:
        raise MsltError(f"{file.name} holds another archive, {name}. Unpack it and name one file.")
    if others := [other for other in names if other != name]:
        sheet.note("sheet", f"Read the file {name!r} of {file.name}, not {listing(others)}.")
    return found, inner


def tables_in(file: files.File) -> list[str]:
    with files.damaged(file.name, f"a {file.kind} file"):
        archive = _Archive(file.kind, io.BytesIO(file.content))
        return archive.tables() if len(archive.sizes) > 1 else []
