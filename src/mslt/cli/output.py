"""Flags that say where a result goes, and in what form."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cyclopts import Group, Parameter

if TYPE_CHECKING:
    import pandas as pd

    from mslt.api.table import LifeTable


@Parameter(name="*", group=Group("Output", sort_key=4))
@dataclass(frozen=True)
class Output:
    """Where a result goes.

    Parameters
    ----------
    format
        What to print: a readable table, or CSV or JSON at full precision.
    out
        Write to this file instead; its extension gives the format.
    """

    format: Literal["table", "csv", "json"] = "table"
    out: Path | None = None

    def write(
        self,
        table: "LifeTable",
        frame: "pd.DataFrame",
        model: object = None,
        asked: Mapping[str, Any] | None = None,
    ) -> None:
        """Send the result to standard output or a file, and the notes to standard error."""
        from mslt.io import writing
        from mslt.report import text

        notes = list(dict.fromkeys([*table.notes, *frame.attrs.get("notes", ())]))
        if self.out is None:
            render = {"table": text.render, "csv": writing.to_csv, "json": writing.to_json}
            sys.stdout.write(render[self.format](frame))
            sys.stdout.flush()
        else:
            inputs = [each.name for each in table._data.inputs]
            writing.write_frames(self.out, {"result": frame, **table.details}, notes, inputs)
        sys.stderr.write(text.render_notes(notes))
