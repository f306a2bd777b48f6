"""Sizes, far above real use, past which a request is refused before memory is taken."""

from mslt.errors import MsltError

_SMALLER = "Keep only the rows and columns that you need."
# name: (the most, the likely cause of more)
LIMITS = {
    "states": (2_000, "Check that the state columns hold states, not identifiers."),
    "ages": (20_000, "Check the age column, or group the ages."),
    "draws": (1_000_000, "About 1,000 are enough for most intervals."),
    "formula characters": (2_000, "Write a shorter formula."),
    "formula columns": (1_000, "Use fewer terms, or covariates with fewer levels."),
    "profiles": (100_000, "Ask for fewer values, or fix more covariates."),
    "table cells": (250_000_000, "Split the groups over several runs, or use fewer states."),
    "nudged cells": (50_000_000, "Use --draws 1000, or fewer states or ages."),
    "bytes": (2_000_000_000, _SMALLER),
    "bytes for each packed byte": (
        300,
        "No real table packs so tightly. Unpack it yourself first.",
    ),
    "bytes in a line": (10_000_000, "Check that this is a table, with one row to a line."),
    "columns": (50_000, _SMALLER),
    "cells": (250_000_000, _SMALLER),
    "items": (10_000_000, "Save the table as CSV or Parquet."),
    "cells in a worksheet": (50_000_000, "Clear stray cells far from the table, or save as CSV."),
    "rows in a worksheet": (1_048_576, "Write CSV or Parquet instead."),
    "columns in a worksheet": (16_384, "Write CSV or Parquet instead."),
}


def check(name: str, amount: int, subject: str = "This") -> None:
    """Refuse an `amount` above the named limit. `subject` may name a file."""
    most, advice = LIMITS[name]
    if amount > most:
        raise MsltError(f"{subject} needs {amount:,} {name}; the limit is {most:,}. {advice}")
