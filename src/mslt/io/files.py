"""A file's bytes: fetched, unpacked within the limits, and told apart by how they begin."""

import hashlib
import io
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import IO, Any, TypeVar

from mslt import limits
from mslt.errors import MsltError
from mslt.phrases import fold, listing

Result = TypeVar("Result")

STANDARD_INPUT = "standard input"
CHUNK = 2**22
# Up to this size, unpacked bytes are kept at once; larger contents are measured first.
KEPT_AT_ONCE = 2**26

ARCHIVES = ("zip", "tar")
_PACKED = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_KINDS = {
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "tar": rb"(?s).{257}ustar[\x00 ]",
    "xls": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"(RDX\d\n)?X\n\x00\x00\x00",
    "XML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|xtbml|!doctype\s+xtbml)",
    "JSON": rb"(\xef\xbb\xbf)?\s*(\[\s*(\{|\]\s*$)|\{\s*\")",
}
_UNREAD = {
    "a PDF document": rb"%PDF-",
    "R data saved with ascii=TRUE": rb"RDA\d\r?\n|A\r?\n[23]\r?\n\d{6}\r?\n",
    "R data saved with xdr=FALSE": rb"(RDB\d\n)?B\n[\x02\x03]\x00",
    "packed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "a web page": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype(?!\s+xtbml)|html|table)",
    "an OpenDocument file": rb"(?s)PK.{28}mimetypeapplication/vnd.oasis",
}


class SeveralTables(MsltError):
    """A file holds the tables `names`, and none was chosen."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = tuple(names)


@dataclass(frozen=True)
class File:
    """A file's unpacked bytes. `kind` is text, xlsx, or a key of `_KINDS`.

    A large file's `view` is mapped, not copied. `digest` is worked out while it is parsed. `path`
    is set if it holds just these bytes. `packed` counts the bytes that were read, however many
    times they have been unpacked since.
    """

    name: str
    view: bytes | mmap
    digest: Future[str]
    path: str | None
    packed: int
    kind: str = "text"

    @cached_property
    def content(self) -> bytes:
        return self.view[:]


def meanwhile(work: Callable[[], Result]) -> Future[Result]:
    """Start work that releases the interpreter lock in a thread of its own."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future


@contextmanager
def damaged(name: str, what: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a broken file into one message."""
    try:
        yield
    except (MsltError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    # Libraries written in Rust report a panic with an exception outside `Exception`.
    except BaseException as error:
        cause = " ".join(str(error).split())[:120].rstrip(".") or type(error).__name__
        raise MsltError(
            f"{name} cannot be read as {what} ({cause}). If it is damaged, cut short or locked "
            "with a password, save or download it again."
        ) from error


def fetch(source: "str | os.PathLike[str] | IO[Any]", hashed: bool = True) -> File:
    """Read a path, "-" for standard input, or an open file."""
    name, raw = _raw(source)
    on_disk = isinstance(source, str | os.PathLike) and source != "-" and os.path.isfile(name)
    digest = meanwhile(lambda: hashlib.sha256(raw).hexdigest() if hashed else "")
    return identified(File(name, raw, digest, os.path.abspath(name) if on_disk else None, len(raw)))


def identified(file: File) -> File:
    """Unpack a file that is compressed, and find its kind."""
    for magic, module in _PACKED.items():
        if re.match(magic, file.view[:10]):
            with damaged(file.name, f"a {module} file"):
                content = unpack(file.name, file.content, import_module(module).open, file.packed)
            file = replace(file, view=content, path=None)
            break
    start = file.view[:300]
    if start[:2] in (b"\xff\xfe", b"\xfe\xff"):
        start = start.decode("utf-16", errors="ignore").encode()
    for what, pattern in _UNREAD.items():
        if re.match(pattern, start):
            raise MsltError(f"{file.name} is {what}, which is not read. Save it as CSV or xlsx.")
    kind = kind_of(start)
    return replace(file, kind=_zipped_kind(file) if kind == "zip" else kind)


def kind_of(start: bytes) -> str:
    return next((kind for kind, pattern in _KINDS.items() if re.match(pattern, start)), "text")


def choose_table(
    file: str, flag: str, wanted: str | None, names: Sequence[str], tables: Sequence[str], noun: str
) -> str:
    """Return the one of `names` that is wanted, by name or number; or else the only table."""
    if wanted is None:
        if len(tables) == 1:
            return tables[0]
        if not names:
            raise MsltError(f"{file} is empty. Check the file.")
        offered = tables or names
        raise SeveralTables(
            f"{file} has several {noun}s. Choose with {flag}: {listing(offered, 60)}.", offered
        )
    for name in sorted(names, key=lambda name: name != wanted):
        if fold(name) == fold(wanted):
            return name
    if re.fullmatch("[0-9]{1,4}", wanted) and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    if len(ends := [name for name in names if fold(name).endswith(f"/{fold(wanted)}")]) == 1:
        return ends[0]
    if not any(names):
        raise MsltError(f"{file} has one table, so {flag} does not apply. Drop it.")
    raise MsltError(f"{file} has no {noun} {wanted!r}. Give {flag} one of: {listing(names, 60)}.")


def chunks(name: str, packed: Callable[[], int], stream: IO[bytes]) -> Iterator[bytes]:
    """Yield a stream's bytes within the limits. `packed` counts those that they came from."""
    size = 0
    while chunk := stream.read(CHUNK):
        size += len(chunk)
        check_unpacked(name, packed(), size)
        yield chunk


def check_unpacked(name: str, packed: int, size: int) -> None:
    limits.check("bytes", size, name)
    if size > KEPT_AT_ONCE:
        limits.check("bytes for each packed byte", size // packed, name)


def _raw(source: "str | os.PathLike[str] | IO[Any]") -> tuple[str, bytes | mmap]:
    if not isinstance(source, str | os.PathLike):
        content = source.read()
        return "the open file", content.encode() if isinstance(content, str) else content
    name = os.fspath(source)
    if name == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise MsltError("Nothing was piped to standard input. Give a file's name instead of -.")
        return STANDARD_INPUT, _stream(STANDARD_INPUT, sys.stdin.buffer)
    if re.match(r"(https?|ftp|s3)://", name):
        raise MsltError(f"{name} is a web address. Download the file, and give its path.")
    try:
        path = Path(os.path.expanduser(name))
        if path.is_dir():
            raise MsltError(f"{name or 'An empty name'} is a folder. Name a file.")
        limits.check("bytes", path.stat().st_size, name)
        with path.open("rb") as stream:
            name = str(path) if name[0] == "~" else name
            if path.stat().st_size > CHUNK:
                # Not every file system can map a file.
                with suppress(OSError):
                    return name, mmap(stream.fileno(), 0, access=ACCESS_READ)
            return name, stream.read() if path.is_file() else _stream(name, stream)
    except MsltError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise MsltError(f"{name} cannot be read: {cause}. Check the path.") from error


def _stream(name: str, stream: IO[bytes]) -> bytes:
    return b"".join(chunks(name, lambda: sys.maxsize, stream))


def unpack(
    name: str, raw: bytes, opened: Callable[[IO[bytes]], IO[bytes]], outer: int = sys.maxsize
) -> bytes:
    """`outer` is the size of an archive that `raw` came from: packing twice gains nothing."""
    packed = io.BytesIO(raw)
    with opened(packed) as stream:
        kept: list[bytes] = []
        for chunk in chunks(name, lambda: min(packed.tell(), outer), stream):
            if len(kept) * CHUNK <= KEPT_AT_ONCE:
                kept.append(chunk)
    if len(kept) * CHUNK <= KEPT_AT_ONCE:
        return b"".join(kept)
    del kept
    with opened(io.BytesIO(raw)) as stream:
        return stream.read()


def _zipped_kind(file: File) -> str:
    import zipfile

    with damaged(file.name, "a workbook or zip file"):
        names = zipfile.ZipFile(io.BytesIO(file.content)).namelist()
    if "[Content_Types].xml" in names and "xl/workbook.xml" not in names:
        raise MsltError(
            f"{file.name} is an Office file of a kind that is not read. Save it as xlsx."
        )
    return "xlsx" if "xl/workbook.xml" in names else "zip"
