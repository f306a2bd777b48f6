"""JSON that holds a list of rows, as `--out FILE.json` writes it."""

import json
from typing import Any

import pandas as pd

from mslt import limits
from mslt.errors import MsltError
from mslt.io import files, typed
from mslt.io.sheet import Sheet


def read(sheet: Sheet, file: files.File) -> Sheet:
    """Fill an empty sheet from the list of rows, which may stand under a key of one object."""
    tables = _tables(file, sheet.settings.encoding)
    rows = tables[typed.choose(sheet, list(tables), "list")]
    names = list(dict.fromkeys(name for row in rows for name in row))
    limits.check("columns", len(names), file.name)
    limits.check("cells", len(rows) * len(names), file.name)
    with files.damaged(file.name, "JSON"):
        frame = pd.DataFrame({name: _column(name, rows) for name in names}, index=range(len(rows)))
    return typed.read_frame(sheet, frame)


def tables_in(file: files.File) -> list[str]:
    return list(_tables(file, None))


def _tables(file: files.File, encoding: str | None) -> dict[str, list[dict[str, Any]]]:
    def row(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            twice = pd.Index([name for name, _ in pairs])
            raise MsltError(
                f"{file.name} has the key {twice[twice.duplicated()][0]!r} twice in one row. "
                "Rename or drop one."
            )
        return found

    limits.check("items", file.content.count(b","), file.name)
    with files.damaged(file.name, "JSON"):
        text = file.content.decode(encoding) if encoding else file.content
        # Whole numbers stay as they are spelled, since they may be long identifiers.
        whole = json.loads(text, object_pairs_hook=row, parse_int=str)
    tables = {
        name: rows
        for name, rows in (whole if isinstance(whole, dict) else {"": whole}).items()
        if isinstance(rows, list) and rows and all(isinstance(each, dict) for each in rows)
    }
    if not tables and file.name.endswith(".mslt"):
        raise MsltError(f"{file.name} is a saved result. Open it with mslt show.")
    if not tables:
        raise MsltError(
            f'{file.name} is JSON without a list of rows, such as [{{"age": 0, "qx": 0.004}}]. '
            "Save it in that form, or as CSV."
        )
    return tables


def _column(name: str, rows: list[dict[str, Any]]) -> pd.Series:
    cells = [row.get(name) for row in rows]
    # pandas would take true for 1.
    cells = [json.dumps(c) if isinstance(c, bool | list | dict) else c for c in cells]
    # JSON can spell half a character, which nothing can print.
    "".join([name, *(cell for cell in cells if isinstance(cell, str))]).encode()
    return pd.Series(cells, dtype=object)
