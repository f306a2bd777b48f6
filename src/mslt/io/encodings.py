"""Bytes of text in any common encoding, as UTF-8."""

import codecs
import re

from mslt.errors import MsltError
from mslt.io.settings import Settings
from mslt.notes import Note, warn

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
        f"{name} is not text, nor an Excel, Stata, SPSS, SAS or Parquet file. Save it as CSV."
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
