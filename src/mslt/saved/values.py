"""Nested values in JSON. What JSON lacks is an object with one key, which starts with `$`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mslt.saved.archive import MOST_ARRAY_BYTES, Archive, Writer, check_room, require

# Unlike a table's draws, these arrays are all in memory together.
MOST_HELD_BYTES = 2 * MOST_ARRAY_BYTES


class Encoder:
    """Turns text, numbers, lists, mappings, arrays and frames into JSON values."""

    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self._held = 0

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"$number": str(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list | tuple):
            return [self(item) for item in value]
        if isinstance(value, np.ndarray):
            self._held += 8 * value.size
            check_room(self._held, MOST_HELD_BYTES)
            return {"$array": self.writer.array(value)}
        if isinstance(value, pd.DataFrame):
            columns = [self._column(name, column) for name, column in value.items()]
            return {"$frame": {"rows": len(value), "columns": columns}}
        if not isinstance(value, Mapping):
            raise TypeError(f"a {type(value).__name__} has no saved form")
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: self(item) for key, item in value.items()}
        return {"$pairs": [[self(key), self(item)] for key, item in value.items()]}

    def _column(self, name: Any, column: pd.Series) -> dict[str, Any]:
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
            return {"name": self(name), "values": self(column.to_numpy())}
        values = [None if pd.isna(value) else value for value in column]
        if pd.api.types.is_datetime64_any_dtype(column):
            values = [value and value.isoformat() for value in values]
        record = {"name": self(name), "values": self(values)}
        if isinstance(column.dtype, pd.CategoricalDtype):
            record["levels"] = self(column.cat.categories.tolist())
        return record


class Decoder:
    """Undoes `Encoder`. For use within `Archive.checking`."""

    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self._held = 0

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self(item) for item in value]
        if not isinstance(value, dict):
            return value
        if not any(key.startswith("$") for key in value):
            return {key: self(item) for key, item in value.items()}
        ((tag, content),) = value.items()
        if tag == "$number":
            return float(content)
        if tag == "$pairs":
            return {self(key): self(item) for key, item in content}
        if tag == "$frame":
            return self._frame(content["rows"], content["columns"])
        if tag != "$array":
            raise self.archive.too_new(f"values of the kind {tag[:20]}")
        self._held += 8 * math.prod(self.archive.layout(content)[0])
        if self._held > MOST_HELD_BYTES:
            raise self.archive.too_large()
        return self.archive.array(content)

    def _frame(self, rows: int, columns: list[dict[str, Any]]) -> pd.DataFrame:
        found = {}
        for column in columns:
            values = self(column["values"])
            require(len(values) == rows, "a column has the wrong length")
            if "levels" in column:
                values = pd.Categorical(values, self(column["levels"]))
            found[self(column["name"])] = values
        return pd.DataFrame(found, index=pd.RangeIndex(rows))
