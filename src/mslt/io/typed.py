"""Sources whose columns have types: Stata, SPSS, SAS, Parquet and frames in memory."""

import io
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from mslt import limits
from mslt.errors import MsltError
from mslt.io import files, outline
from mslt.io.cells import is_typed, spell
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing

PROGRAMS = {"dta": "Stata", "sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS transport"}


def need_parquet(what: str) -> Any:
    """Return pyarrow's Parquet module, or say how to install it."""
    try:
        return import_module("pyarrow.parquet")
    except ImportError as error:
        raise MsltError(
            f'{what} needs pyarrow. Install it with: pip install "mslt[parquet]"'
        ) from error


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
    return replace(sheet, frame=frame, unit="row", repeated=repeated)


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
        files.check_unpacked(file.name, len(file.content), size)
        frame = opened.read(use_threads=False).to_pandas(integer_object_nulls=True)
    return read_frame(sheet, frame)


def read_labelled(sheet: Sheet, file: files.File) -> Sheet:
    """Read a statistical program's file. Its tagged and declared missing values are blank."""
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{file.kind}")
    given = {} if sheet.settings.encoding is None else {"encoding": sheet.settings.encoding}
    with files.damaged(file.name, f"a {PROGRAMS[file.kind]} file"):
        about = reader(io.BytesIO(file.content), metadataonly=True, **given)[1]
        limits.check("cells", (about.number_rows or 0) * about.number_columns, file.name)
        frame, about = reader(io.BytesIO(file.content), **given)
    labels = about.variable_value_labels
    if file.kind in ("sas7bdat", "xport"):
        sheet, labels = _catalogue(sheet, about.original_variable_types)
    for name, kind in about.readstat_variable_types.items():
        if kind == "float" and is_typed(frame[name]):
            # Single precision: 62.1 was meant, not 62.099998.
            frame[name] = frame[name].astype("float32")
        elif kind.startswith("int") and frame[name].dtype == object:
            frame[name] = frame[name].infer_objects()
    return _with_labels(read_frame(sheet, frame), labels)


def _catalogue(sheet: Sheet, formats: Mapping[str, Any]) -> tuple[Sheet, dict[str, Any]]:
    """Find SAS's value labels, which it keeps in a file of their own."""
    import pyreadstat

    path = Path(sheet.name)
    for beside in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if beside.is_file():
            file = files.fetch(beside)
            with files.damaged(file.name, "a SAS catalogue"):
                sets = pyreadstat.read_sas7bcat(io.BytesIO(file.content))[1].value_labels
            sheet.note("value-labels", f"Value labels were read from {beside}.")
            used = {name: str(form).rstrip("0123456789.") for name, form in formats.items()}
            labels = {name: sets[form] for name, form in used.items() if form in sets}
            return replace(sheet, companions=((file.name, file.digest.result()),)), labels
    return sheet, {}


def _with_labels(sheet: Sheet, labels: Mapping[str, Mapping[Any, str]]) -> Sheet:
    """Replace codes with their labels in columns where every code has one."""
    frame, partial = sheet.frame, {}
    for name in labels.keys() & set(frame.columns):
        column, given = frame[name], labels[name]
        listed = {fold(value) for value in sheet.missing_in(name)}
        codes = [code for code in column.dropna().unique().tolist() if code != ""]
        # A code in --missing keeps its own spelling, so that it is still known as one.
        texts = {c: spell(c) if fold(spell(c)) in listed else given.get(c) for c in codes}
        if all(texts.values()) or any(isinstance(code, str) for code in codes):
            frame[name] = column.map({code: text or code for code, text in texts.items()})
            shared = pd.Series(list(texts.values())).dropna().map(fold)
            if shared.duplicated().any():
                same = listing(shared[shared.duplicated()].unique())
                sheet.note(
                    "value-labels",
                    f"In {name!r}, codes that share a label were read as one: {same}.",
                )
        else:
            frame[name] = column.astype(float)
            partial[name] = {float(code): given[code] for code in codes if code in given}
    return replace(sheet, frame=frame, value_labels=partial)
