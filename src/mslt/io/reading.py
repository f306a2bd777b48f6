"""The one way in: a path or a frame becomes a `Sheet`."""

import hashlib
import io
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, Unpack

import pandas as pd

from mslt import options
from mslt.errors import MsltError
from mslt.io.sheet import Sheet

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Any


class ReadOptions(TypedDict, total=False):
    """Keyword arguments that every function that reads a file accepts."""

    column: str | Mapping[str, str] | list[str] | None
    missing: options.Names


def read(data: Data, **reading: Unpack[ReadOptions]) -> Sheet:
    """Read a path, "-" for standard input, or a pandas, polars or Arrow frame."""
    for name in reading.keys() - ReadOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")
    roles = options.assignments("--column", reading.get("column"))
    missing = tuple(options.names(reading.get("missing")))
    if not isinstance(data, str | os.PathLike):
        frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(data.to_pandas())
        frame = frame.set_axis(range(1, len(frame) + 1)).rename(columns=str)
        return Sheet(frame, "the data frame", roles, missing, unit="row")
    name = os.fspath(data)
    try:
        raw = sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()
        frame = pd.read_csv(
            io.BytesIO(raw),
            dtype=str,
            keep_default_na=False,
            compression="gzip" if raw.startswith(b"\x1f\x8b") else None,
        )
    except (OSError, ValueError) as error:
        raise MsltError(f"{name} cannot be read: {error}. Check the path and the file.") from error
    frame.index += 2
    return Sheet(frame, name, roles, missing, sha256=hashlib.sha256(raw).hexdigest())


def read_table(data: Data, **reading: Unpack[ReadOptions]) -> pd.DataFrame:
    """Read a file as every command does, and return its rows as a frame."""
    sheet = read(data, **reading)
    return pd.DataFrame({name: sheet.values(name) for name in sheet.frame.columns})
