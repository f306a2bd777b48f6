"""The container: a zip of one JSON document and NumPy arrays, checked before it is believed."""

import hashlib
import io
import json
import math
import threading
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from mslt.errors import MsltError
from mslt.io.writing import atomic
from mslt.version import __version__

FORMAT = 1
EXTENSION = ".mslt"
CONTENTS = "mslt.json"
# NumPy's kind of number: how it is stored.
TYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}

# Expanded sizes. They bind the writer too, so whatever is saved can be opened.
MOST_CONTENTS_BYTES = 64 * 2**20
MOST_ARRAY_BYTES = 512 * 2**20
MOST_FILE_BYTES = 32 * 2**30
# A file up to this size is held in memory, so that it can be moved or deleted once loaded.
HELD_BYTES = 32 * 2**20
SAMPLE_BYTES = 2**16


class Writer:
    """Adds arrays to a file one at a time, and then the document that refers to them."""

    def __init__(self, file: zipfile.ZipFile) -> None:
        self._file = file
        self._bytes = 0

    def array(self, values: NDArray[Any]) -> str:
        """Store an array and return its member's name."""
        name = f"arrays/{len(self._file.filelist)}.npy"
        content = io.BytesIO()
        plain = np.asarray(values, dtype=TYPES[values.dtype.kind], order="C")
        np.lib.format.write_array(content, plain, version=(1, 0), allow_pickle=False)
        self._add(name, content.getvalue(), MOST_ARRAY_BYTES)
        return name

    def finish(self, contents: Mapping[str, Any]) -> None:
        document = {"format": FORMAT, "mslt": __version__, **contents}
        self._add(CONTENTS, json.dumps(document, allow_nan=False).encode(), MOST_CONTENTS_BYTES)

    def _add(self, name: str, content: bytes, most: int) -> None:
        self._bytes += len(content)
        check_room(len(content), most)
        check_room(self._bytes)
        # Draws hardly shrink, and trying would take most of the time of saving.
        sample = content[len(content) // 2 :][:SAMPLE_BYTES]
        shrinks = len(sample) < SAMPLE_BYTES or len(zlib.compress(sample, 1)) < 0.8 * SAMPLE_BYTES
        method = zipfile.ZIP_DEFLATED if shrinks else zipfile.ZIP_STORED
        # ZipInfo's fixed date makes the same result the same bytes.
        self._file.writestr(zipfile.ZipInfo(name), content, method, compresslevel=1)


def check_room(size: int, most: int = MOST_FILE_BYTES) -> None:
    """Refuse to write what could not be opened."""
    if size > most:
        raise MsltError(
            f"This result is too large to save: it needs {size / 2**20:,.0f} MB where the limit "
            f"is {most / 2**20:,.0f} MB. Save fewer groups or draws in one file."
        )


@contextmanager
def writing(path: Path, inputs: Iterable[str]) -> Iterator[Writer]:
    """Yield a writer. The file appears whole or not at all."""
    if path.suffix.lower() != EXTENSION:
        raise MsltError(f"Cannot save to {path}: end its name in {EXTENSION}.")
    with atomic(path, inputs) as partial, zipfile.ZipFile(partial, "w") as file:
        yield Writer(file)


class Archive:
    """An open `.mslt` file whose sizes, version and checksums have been checked.

    Attributes
    ----------
    contents
        The JSON document.
    """

    def __init__(self, name: str, origin: bytes | Path, sha256: str) -> None:
        self.name, self.sha256, self._origin = name, sha256, origin
        self._lock = threading.Lock()
        with self.checking():
            self._file = zipfile.ZipFile(
                io.BytesIO(origin) if isinstance(origin, bytes) else origin
            )
            self._check_sizes()
            self.contents = json.loads(b"".join(self._pieces(CONTENTS)))
            found = self.contents["format"]
            require(type(found) is int and found >= 1, "it names no format")
            if found > FORMAT:
                raise self.too_new(f"format {found}")
            for member in self._file.namelist():
                for _ in self._pieces(member):
                    pass

    @classmethod
    def open(cls, name: str, path: Path | None = None, sha256: str | None = None) -> "Archive":
        """Open the file `name`. With `sha256`, it must be the file that was opened before."""
        path = path or Path(name).absolute()
        try:
            with path.open("rb") as file:
                if file.read(2) != b"PK":
                    raise MsltError(
                        f"{name} is not a saved result. Make one with --out result{EXTENSION}."
                    )
                file.seek(0)
                found = hashlib.file_digest(file, "sha256").hexdigest()
                origin = path.read_bytes() if file.tell() <= HELD_BYTES else path
        except OSError as error:
            raise MsltError(f"{name} cannot be read: {error.strerror}. Check the path.") from error
        if sha256 not in (None, found):
            raise MsltError(f"{name} has changed since it was loaded. Load it again.")
        return cls(name, origin, found)

    def __reduce__(self) -> tuple[Any, ...]:
        rebuild = Archive if isinstance(self._origin, bytes) else Archive.open
        return rebuild, (self.name, self._origin, self.sha256)

    def layout(self, member: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
        """Return an array's shape and type without reading its numbers."""
        with self.checking(), self._lock, self._file.open(member) as stream:
            return self._header(stream, member)

    def array(self, member: str) -> NDArray[Any]:
        with self.checking(), self._lock, self._file.open(member) as stream:
            shape, kind = self._header(stream, member)
            content = stream.read(math.prod(shape) * kind.itemsize)
            return np.frombuffer(content, kind).reshape(shape).astype(kind.newbyteorder("="))

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Turn whatever a malformed file raises into one clear error."""
        try:
            yield
        except MsltError:
            raise
        except _SYMPTOMS as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise MsltError(
                f"{self.name} is damaged, or is not a saved result ({reason[:120]}). "
                "Copy it again, or make it again from the data."
            ) from error

    def too_new(self, what: str) -> MsltError:
        writer = str(self.contents.get("mslt"))[:20]
        return MsltError(
            f"{self.name} was saved by a newer mslt ({writer}): this one ({__version__}) cannot "
            f"read {what}. Upgrade with: pip install --upgrade mslt"
        )

    def too_large(self) -> MsltError:
        return MsltError(
            f"{self.name} expands to more than mslt ever writes, so it was not opened. "
            "Make it again from the data."
        )

    def _check_sizes(self) -> None:
        members = self._file.infolist()
        methods = {member.compress_type for member in members}
        require(methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}, "unknown compression")
        require(CONTENTS in self._file.namelist(), f"it holds no {CONTENTS}")
        sizes = [member.file_size for member in members]
        if (
            self._file.getinfo(CONTENTS).file_size > MOST_CONTENTS_BYTES
            or max(sizes) > MOST_ARRAY_BYTES
            or sum(sizes) > MOST_FILE_BYTES
        ):
            raise self.too_large()

    def _pieces(self, member: str) -> Iterator[bytes]:
        """Read a member a little at a time. Reaching its end checks its checksum."""
        with self._file.open(member) as stream:
            while piece := stream.read(2**20):
                yield piece

    def _header(self, stream: IO[bytes], member: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
        require(np.lib.format.read_magic(stream) == (1, 0), f"{member} is no array")
        shape, by_column, kind = np.lib.format.read_array_header_1_0(stream)
        require(kind.str in TYPES.values() and not by_column, f"{member} is not plain numbers")
        size = self._file.getinfo(member).file_size - stream.tell()
        require(math.prod(shape) * kind.itemsize == size, f"{member} has the wrong length")
        return shape, kind


def require(condition: object, otherwise: str) -> None:
    """State something that holds in every sound file. For use within `Archive.checking`."""
    if not condition:
        raise ValueError(otherwise)


_SYMPTOMS = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)
