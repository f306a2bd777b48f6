"""A whole file: a table, a fitted model, or both, and the commands that made them."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mslt.results.data import TableData
from mslt.saved.archive import writing
from mslt.saved.tables import write_table
from mslt.saved.values import Encoder


def save(
    path: Path,
    inputs: Iterable[str],
    table: TableData | None = None,
    model: tuple[str, Mapping[str, Any]] | None = None,
    commands: Sequence[str] = (),
) -> None:
    """Write a file. `model` is a kind and its record; `inputs` may not be replaced."""
    with writing(path, inputs) as writer:
        encode = Encoder(writer)
        writer.finish(
            {
                "commands": list(commands),
                "table": None if table is None else write_table(table, encode),
                "model": None if model is None else {"kind": model[0], "record": encode(model[1])},
            }
        )
