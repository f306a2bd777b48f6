"""Delimited text in any common encoding. Large, regular files go to pandas's parser."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from mmap import mmap

from mslt import limits
from mslt.errors import MsltError
from mslt.io import imach, large_text, outline
from mslt.io.files import File, meanwhile
from mslt.io.indicators import COMPOUND
from mslt.io.numbers import is_blank
from mslt.io.settings import NO_HEADER, SPACES, Settings
from mslt.io.sheet import Sheet
from mslt.notes import Note, warn

ALIGNED = "  "
SEPARATORS = (",", "\t", ";", "|", SPACES, ALIGNED)
LARGE = 2**17
SAMPLE = 2**13

_WORDS = {SPACES: re.compile(r'"([^"]*)"|([^ \t]+)'), ALIGNED: re.compile(r"()(\S+(?: \S+)*)")}
_PLAIN = re.compile(r"-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
WESTERN = "cp1252"
_LEGACY = [
    *(WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp850", "mac_roman", "koi8_r", "cp932", "euc_jp", "gb18030", "big5", "cp949"),
]
# Western words have few accents in a row, no capital after a small letter, and no signs inside.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{3}|[a-z][À-ÞŠŽŒŸ]|[A-Za-z][^\x00-\x7fÀ-ÿšžœŠŽŒ’–—\xa0][A-Za-z]|[\ufffdƒ†‡ˆ‚]"
)


def read_text(sheet: Sheet, file: File) -> tuple[Sheet, str]:
    """Fill an empty sheet from text. Also returns the separator."""
    if isinstance(file.view, mmap) and (mapped := _read_mapped(sheet, file)):
        return mapped
    content = as_utf8(sheet.name, file.content, sheet.settings, sheet.notes)
    separator = sheet.settings.separator
    if declared := re.match(rb'"?sep=([\t -~])"?[,;]*(?=[\r\n])', content, re.IGNORECASE):
        separator, content = separator or declared[1].decode(), content[declared.end() :]
    cut = content.find(b"\n", SAMPLE)
    limits.check("bytes in a line", (len(content) if cut < 0 else cut) - SAMPLE, sheet.name)
    head = content[: len(content) if cut < 0 else cut].decode()
    if sheet.settings.header is None and imach.is_imach(head):
        limits.check("cells", content.count(b" ") + content.count(b"\t"), sheet.name)
        return imach.read_imach(sheet, content.decode()), SPACES
    separator = separator or _separator(head)
    if len(content) > LARGE and separator not in _WORDS:
        path = file.path if content is file.content else None
        quick = _read_regular(sheet, content, path, head, separator)
        if quick is not None:
            return quick, separator
    limits.check("cells", content.count(separator[0].encode()) + content.count(b"\n"), sheet.name)
    rows, lines = _split(sheet.name, content.decode(), separator)
    return outline.table(sheet, rows, lines, separator), separator


def _read_mapped(sheet: Sheet, file: File) -> tuple[Sheet, str] | None:
    """Try a large file where it lies, if it looks like plain UTF-8 that needs no mending."""
    start = file.view[:SAMPLE]
    start = start[: start.rfind(b"\n") + 1]
    marked = re.search(rb'(?i)^"?sep=|^\xef\xbb\xbf|\r[^\n]|\0', start)
    if marked or sheet.settings.encoding:
        return None
    try:
        head = start.decode()
        separator = sheet.settings.separator or _separator(head)
        if separator in _WORDS or imach.is_imach(head):
            return None
        quick = _read_regular(sheet, file.view, file.path, head, separator)
    except UnicodeDecodeError:
        return None
    return None if quick is None else (quick, separator)


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the number of its first line."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if separator in _WORDS:
        for number, line in enumerate(text.split("\n"), 1):
            yield number, [quoted or bare for quoted, bare in _WORDS[separator].findall(line)]
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    for row in reader:
        yield number, row
        number = reader.line_num + 1


def _split(name: str, text: str, separator: str) -> tuple[list[list[str]], list[int]]:
    """Return the rows that are not empty, and their line numbers."""
    rows: list[list[str]] = []
    lines, line, quoted = [], 0, '"' in text
    unclosed = "has a quotation mark that is never closed, or a very long value. Correct it."
    try:
        for line, row in _rows(text, separator):
            if quoted and any(_holds_rows(cell, separator, rows) for cell in row if "\n" in cell):
                raise MsltError(f"{name}, line {line} {unclosed}")
            if "".join(row).strip():
                rows.append(row)
                lines.append(line)
    except csv.Error as error:
        raise MsltError(f"{name}, line {line + 1} {unclosed}") from error
    return rows, lines


def _holds_rows(cell: str, separator: str, earlier: Sequence[Sequence[str]]) -> bool:
    """Say whether a value of several lines has swallowed rows of the table."""
    width = len(earlier[-1]) if earlier else 0
    return width > 1 and cell.count(separator) >= width - 1


def _separator(head: str) -> str:
    """Choose the separator that gives a row of familiar names, with rows of data to match."""

    def merit(separator: str) -> tuple[bool, int, bool, int]:
        try:
            rows = [row for _, row in islice(_rows(head, separator), 150) if "".join(row).strip()]
        except csv.Error:
            rows = []
        if not rows:
            return False, 0, False, 0
        header = outline.find_header(rows)
        body = rows[header.row + 1 :][:30] or rows
        usual = max(Counter(map(len, body)).items(), key=lambda each: each[0] * each[1])[0]
        names, spaced = len(rows[header.row]), separator in _WORDS
        fits = min(usual, names) > 1 and (0 <= usual - names <= 1 or not spaced)
        fits = fits and (header.row == 0 or header.row + 1 < len(rows))
        if spaced:
            fits = fits and 2 * sum(len(row) == usual for row in body) > len(body)
        data = sum(outline.is_datum(cell.strip()) for row in body for cell in row[:30])
        regular = sum(len(row) == names for row in body)
        return fits, header.known * (names > 1), not spaced, regular if spaced else data + regular

    if COMPOUND.match(head):
        return "\t"
    present = [each for each in SEPARATORS if each[0] in head] or [","]
    return max(present, key=merit) if len(present) > 1 else present[0]


def _read_regular(
    sheet: Sheet, content: bytes | mmap, path: str | None, head: str, separator: str
) -> Sheet | None:
    """Read a file that has one row to a line and nothing below them, or return None."""
    tail = content[content.rfind(b"\n", 0, len(content) - SAMPLE // 8) + 1 :].decode()
    try:
        rows, lines = _split(sheet.name, head, separator)
        last = _split(sheet.name, tail, separator)[0]
    except MsltError:
        return None
    if not (rows and last) or any("\n" in cell for row in rows for cell in row):
        return None
    if sheet.settings.header == NO_HEADER or (sheet.settings.header or 0) > lines[-1]:
        return None
    header = outline.locate(sheet, rows, lines)
    names = outline.column_names(sheet, rows[header], rows[header - 1] if header else ())
    body = rows[header + 1 :]
    regular = body and all(len(row) == len(names) for row in [*body, *last])
    if not regular or len(set(names)) < len(names) or not names[-1] or len(names) < 2:
        return None
    if outline.footer_start([*body, *last], len(names)) < len(body) + len(last):
        return None

    commas = separator == ";" or sheet.settings.decimal == ","
    commas = commas or bool(re.search(r"\d,\d", "\n".join(chain(*body[:200]))))
    blanks = {}
    for place, cells in enumerate(map(set, zip(*body, strict=True))):
        others = [cell for cell in cells if not _PLAIN.fullmatch(cell)]
        if not commas and all(map(is_blank, others)):
            blanks[place] = ["", "NA", *others]
    names = outline.distinct_names(names)[0]
    # Given a path, pandas may parse in several threads.
    path = path if lines[header] == 1 else None
    marks = meanwhile(lambda: large_text.scan(content, separator))
    parser = large_text.Parser(content, path, separator, lines[header], names, marks)
    frame = parser.table(blanks, all_text=commas)
    if frame is None:
        return None
    title = outline.note_titles(sheet, rows[:header], lines[header])
    return replace(sheet, frame=frame, title=title, respell=parser.respell)


def as_utf8(name: str, content: bytes, settings: Settings, notes: list[Note]) -> bytes:
    """Return text as UTF-8 with no byte-order mark and with a line feed in each line end."""
    marked = [encoding for mark, encoding in _MARKS.items() if content.startswith(mark)]
    encoding = marked[0] if marked else settings.encoding or _unmarked_utf16(content)
    if encoding is None and not content.isascii():
        encoding = _guess(name, content, settings, notes)
    if encoding is not None:
        try:
            content = content.decode(encoding).lstrip("\ufeff").encode()
        except UnicodeError as error:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise MsltError(
                f"{name}, line {line} is not valid {encoding}. Name the file's encoding with "
                f"{settings.flag('encoding')}, or save it as UTF-8."
            ) from error
    if content.endswith((b"\x1a", b"\0")):
        content = content.rstrip(b"\x1a\0")
    if b"\0" in content:
        # Fixed-width exports pad texts with zero bytes.
        content = re.sub(rb'(?<=[^\x00-\x1f])\x00+(?=[,;|"\t\r\n])', b"", content)
    if b"\0" in content:
        raise _not_text(name)
    if re.search(rb"\r[^\n]", content[: 2**20]):
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _not_text(name: str) -> MsltError:
    return MsltError(
        f"{name} is not text, nor an Excel, Stata, SPSS, SAS, R or Parquet file. Save it as CSV."
    )


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) / 4 or min(even, odd) > len(start) / 20:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _guess(name: str, content: bytes, settings: Settings, notes: list[Note]) -> str | None:
    """Return the encoding of text that is not ASCII, or None if it is UTF-8 already."""
    try:
        content.decode()
    except UnicodeDecodeError as error:
        first = error.start
    else:
        return None
    if b"\0" in content:
        raise _not_text(name)
    nearby = content[content.rfind(b"\n", 0, first) + 1 :][: 2**16].splitlines()
    sample = b"\n".join(dict.fromkeys(line for line in nearby if not line.isascii()))
    encoding = WESTERN
    if _NOT_WESTERN.search(sample.decode(WESTERN, errors="replace")):
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_LEGACY).best()
        encoding = WESTERN if best is None else best.encoding
    if re.search(rb"[a-z]\xc3[\xa0-\xbf]", content):
        # Parts of the file are UTF-8, so no one encoding reads all its labels alike.
        return "utf-8"
    text = sample.decode(encoding, errors="replace")
    words = re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text) or [text[:20]]
    notes.append(
        warn(
            "encoding-guessed",
            f"{name} is not UTF-8, and was read as {encoding}. If {words[0]!r} is misspelled, "
            f"name the encoding with {settings.flag('encoding')}.",
        )
    )
    return encoding
