"""The one way in: a path or a frame becomes a `Sheet`."""

import gzip
import hashlib
import io
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import replace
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


class MortalityOptions(ReadOptions, total=False):
    """`ReadOptions`, and their counterparts for a `mortality` file."""

    mortality_column: str | Mapping[str, str] | list[str] | None


def read_with_mortality(
    data: Data, mortality: Data | None, **reading: Unpack[MortalityOptions]
) -> tuple[Sheet, Sheet | None]:
    """Read a command's file and its `mortality` file, which share their notes but no option."""
    given: dict[str, Any] = {name: value for name, value in reading.items() if value is not None}
    own = {n.removeprefix("mortality_"): given.pop(n) for n in list(given) if "mortality_" in n}
    sheet = read(data, **given)
    if mortality is None:
        for name in own:
            raise MsltError(f"--mortality-{name} needs --mortality FILE. Add it, or leave it out.")
        return sheet, None
    return sheet, replace(read(mortality, **own), notes=sheet.notes)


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
        text = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        typed = len(text) > 10**6 and not re.search(rb",0\d|\n0\d", text)
        frame = pd.read_csv(
            io.BytesIO(text),
            dtype=None if typed else str,
            keep_default_na=False,
            na_values=[""] if typed else None,
            low_memory=False,
        )
    except (OSError, ValueError) as error:
        raise MsltError(f"{name} cannot be read: {error}. Check the path and the file.") from error
    frame.index += 2
    return Sheet(frame, name, roles, missing, sha256=hashlib.sha256(raw).hexdigest())


def read_table(data: Data, **reading: Unpack[ReadOptions]) -> pd.DataFrame:
    """Read a file as every command does, and return its rows as a frame."""
    sheet = read(data, **reading)
    return pd.DataFrame({name: sheet.values(name) for name in sheet.frame.columns})
