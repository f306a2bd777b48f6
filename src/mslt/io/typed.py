"""Sources whose columns have types: Parquet, and frames in memory or made by other readers."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import pandas as pd

from mslt import limits
from mslt.errors import MsltError
from mslt.io import files, outline
from mslt.io.cells import FIRST_ROWS, distinct, spell
from mslt.io.levels import Declared
from mslt.io.sheet import Sheet

# A category with more levels than this is an identifier, and its levels are not kept.
MOST_LEVELS = 10_000


def need_parquet(what: str) -> Any:
    """Return pyarrow's Parquet module, or say how to install it."""
    try:
        return import_module("pyarrow.parquet")
    except ImportError as error:
        raise MsltError(
            f'{what} needs pyarrow. Install it with: pip install "mslt[parquet]"'
        ) from error


def choose(sheet: Sheet, names: Sequence[str], noun: str) -> str:
    """Return the name of the table that `--sheet` asks for, or of a file's only one."""
    flag = sheet.flag("sheet")
    name = files.choose_table(sheet.name, flag, sheet.settings.sheet, names, names, noun)
    if name:
        sheet.note("sheet", f"Read the {noun} {name!r} of {sheet.name}.")
    return name


def read_frame(sheet: Sheet, data: Any) -> Sheet:
    """Fill an empty sheet from a pandas, polars or Arrow frame, or a mapping of columns."""
    if not isinstance(data, pd.DataFrame):
        data = _as_pandas(data)
    named = [name for name in data.index.names if name is not None and name not in data.columns]
    frame = data.reset_index(named) if named else data
    if not named and _is_matrix(data):
        frame = data.reset_index(names="", allow_duplicates=True)
    labels = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    names, repeated = outline.distinct_names(outline.column_names(sheet, labels))
    frame = frame.set_axis(range(1, len(frame) + 1)).set_axis(names, axis=1)
    for name in frame.columns[frame.dtypes == "object"]:
        if pd.api.types.infer_dtype(frame[name]) in ("mixed", "mixed-integer"):
            frame[name] = frame[name].map(lambda c: c if pd.api.types.is_scalar(c) else str(c))
    declared = {
        name: _declared(kind)
        for name, kind in frame.dtypes.items()
        if isinstance(kind, pd.CategoricalDtype) and len(kind.categories) <= MOST_LEVELS
    }
    for name in frame.columns if len(frame) > FIRST_ROWS else ():
        # Each rule would otherwise compare all the texts again.
        if pd.api.types.infer_dtype(frame[name]) == "string":
            frame[name] = pd.Categorical.from_codes(*pd.factorize(frame[name]), validate=False)
    return replace(sheet, frame=frame, unit="row", repeated=repeated, declared=declared)


def _declared(kind: pd.CategoricalDtype) -> Declared:
    return Declared(tuple(map(spell, distinct(pd.Series(kind.categories))[1])), bool(kind.ordered))


def _is_matrix(frame: pd.DataFrame) -> bool:
    """Say whether an index without a name holds texts that the columns have too."""
    if frame.index.nlevels > 1 or not 0 < len(frame) <= len(frame.columns) + 1:
        return False
    shared = [label for label in frame.index if isinstance(label, str) and label in frame.columns]
    return len(shared) >= max(len(frame) - 1, 1)


def _as_pandas(data: Any) -> pd.DataFrame:
    if hasattr(data, "to_pandas"):
        try:
            return pd.DataFrame(data.to_pandas())
        except ImportError:
            # polars converts through pyarrow, which may be absent.
            return pd.DataFrame(data.to_dict(as_series=False))
    if isinstance(data, Mapping):
        with files.damaged("The mapping", "columns of one length"):
            return pd.DataFrame(data)
    raise MsltError(f"Data of type {type(data).__name__} cannot be read. Give a path or a frame.")


def read_parquet(sheet: Sheet, file: files.File) -> Sheet:
    parquet = need_parquet(f"Reading {file.name}")
    with files.damaged(file.name, "Parquet"):
        opened = parquet.ParquetFile(io.BytesIO(file.content))
        about = opened.metadata
        limits.check("cells", about.num_rows * about.num_columns, file.name)
        size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        files.check_unpacked(file.name, file.packed, size)
        frame = opened.read(use_threads=False).to_pandas(integer_object_nulls=True)
    return read_frame(sheet, frame)
