"""Frames as aligned plain text. Nothing in a label can steer the terminal."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mslt.phrases import number, printable
from mslt.results.frames import spread

MOST_STATES_ACROSS = 9
LABEL_COLUMNS = ("age", "later_age", "duration")


def states_across(frame: pd.DataFrame) -> pd.DataFrame:
    """Give each state a column, where there is one value to a row and they fit."""
    if list(frame.columns[-2:]) not in (["state", "years"], ["state", "value"]):
        return frame
    keys, states = list(frame.columns[:-2]), list(frame["state"].unique())
    if not keys or len(states) > MOST_STATES_ACROSS or set(states) & set(keys):
        return frame
    return spread(frame, "state")


def cells(column: pd.Series) -> list[str]:
    """Write a column, with as many decimals as its size calls for."""
    if not pd.api.types.is_float_dtype(column) or column.name in LABEL_COLUMNS:
        return ["" if pd.isna(value) else printable(number(value)) for value in column]
    largest = np.abs(column[np.isfinite(column)].to_numpy()).max(initial=0.0)
    decimals = 1 if largest >= 10_000 else 3 if largest > 1 or largest == 0 else 5
    return ["" if np.isnan(value) else f"{value:z.{decimals}f}" for value in column]


def render(frame: pd.DataFrame) -> str:
    """Return a frame as a readable table."""
    in_years = "years" in frame.columns
    shown = states_across(frame)
    columns = []
    for place, name in enumerate(shown.columns):
        column = shown.iloc[:, place]
        values = name not in frame.columns or name in ("years", "se", "lower", "upper")
        texts = [printable(str(name))]
        if in_years and values:
            texts += ["" if np.isnan(value) else f"{value:z.3f}" for value in column]
        else:
            texts += cells(column)
        width = max(map(len, texts))
        align = str.rjust if pd.api.types.is_numeric_dtype(column) else str.ljust
        columns.append([align(text, width) for text in texts])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True)) + "\n"


def render_notes(notes: Iterable[str]) -> str:
    """Return notes as a list, one to a line."""
    lines = [f"- {printable(note)}" for note in notes]
    return "\n".join(["Notes:", *lines]) + "\n" if lines else ""
