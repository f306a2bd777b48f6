"""Frames as aligned plain text. Nothing in a label can steer the terminal."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mslt.arrays import Bools
from mslt.phrases import number, printable
from mslt.results.blanks import REASON
from mslt.results.frames import spread
from mslt.results.rows import STATE_COLUMNS, label_columns, value_column

MOST_STATES_ACROSS = 9
LABEL_COLUMNS = ("age", "later_age", "duration", "width")
COUNT_COLUMNS = (
    "n",
    "rows",
    "events",
    "df",
    "df_design",
    "parameters",
    "ess",
    "ess_bulk",
    "ess_tail",
)
INTERVAL_COLUMNS = ("se", "lower", "upper")
DAGGER = "†"
NOT_IDENTIFIED = f"{DAGGER} Not identified by the data: this rests on the prior. Do not report it."


@dataclass(frozen=True)
class TextColumn:
    """A column written out for people."""

    name: str
    cells: list[str]
    numeric: bool


def cell(label: object) -> str:
    return "" if pd.isna(label) else printable(number(label))


def marked(frame: pd.DataFrame, known: Bools) -> pd.DataFrame:
    """Put a dagger on the first state named in each row that is not `known`."""
    name = next((name for name in STATE_COLUMNS if name in frame), None)
    if name is None or known.all():
        return frame
    return frame.assign(**{name: frame[name].where(known, frame[name] + DAGGER)})


def state_order(frame: pd.DataFrame, across: str) -> list[str]:
    """List the states that are to be columns."""
    # Where staying has no row, the first state appears last. Columns follow the rows instead.
    states, origin = list(frame[across].unique()), "from" if across == "to" else "start"
    if origin not in frame or (frame[origin].str.rstrip(DAGGER) == frame[across]).any():
        return states
    starts = [state for state in frame[origin].unique() if state in states]
    return starts + [s for s in states if s not in starts] if len(starts) > 1 else states


def states_across(frame: pd.DataFrame) -> pd.DataFrame:
    """Give each state a column, where there is one value to a row and they fit."""
    reason = [REASON] * (list(frame.columns[-1:]) == [REASON])
    names = list(frame.columns[: frame.shape[1] - len(reason)])
    if names[-2:] != ["state", value_column(frame)] or "estimate" in frame:
        return frame
    keys, states = names[:-2], list(frame["state"].unique())
    if not keys or not 0 < len(states) <= MOST_STATES_ACROSS or set(states) & set(keys):
        return frame
    return spread(frame, "state")[[*keys, *state_order(frame, "state"), *reason]]


def decimals(values: pd.Series) -> int:
    """Return as many decimals as the size of the values calls for."""
    largest = np.abs(values[np.isfinite(values)].to_numpy()).max(initial=0.0)
    return 1 if largest >= 10_000 else 3 if largest > 1 or largest == 0 else 5


def columns(frame: pd.DataFrame, digits: int | None = None) -> list[TextColumn]:
    """Write a frame's cells. A value and its interval get the same decimals."""
    value = value_column(frame)
    labels = {*LABEL_COLUMNS, *(label_columns(frame) if value else ())}
    shown, written = states_across(frame), []
    for name, column in shown.items():
        is_value = name == value or name not in frame.columns
        if not pd.api.types.is_float_dtype(column) or (name in labels and not is_value):
            cells = list(map(cell, column))
        elif name == "p" and "chi2" in frame:
            cells = ["<0.0001" if p < 1e-4 else f"{p:.4f}" if p <= 1 else "" for p in column]
        elif digits is not None and name not in COUNT_COLUMNS:
            cells = _fixed(column, digits)
        elif list(frame.columns[-2:]) == ["statistic", "value"] and "age" not in frame:
            cells = list(map(_alone, column))
        elif value == "estimate" and (is_value or name in INTERVAL_COLUMNS):
            cells = _coefficients(column)
        elif value is not None and (is_value or name in INTERVAL_COLUMNS):
            cells = _fixed(column, 3 if value == "years" else decimals(frame[value]))
        elif value is None and "T" in frame and re.fullmatch("[lLT]|to_.*", str(name)):
            cells = _fixed(column, decimals(frame["T"]))
        elif name in COUNT_COLUMNS and (name.startswith("ess") or not (column % 1).any()):
            cells = _fixed(column, 0)
        else:
            cells = _fixed(column, 3 if name in ("p_greater", "rhat") else decimals(column))
        written.append(
            TextColumn(printable(str(name)), cells, pd.api.types.is_numeric_dtype(column))
        )
    return written


def render(frame: pd.DataFrame, digits: int | None = None) -> str:
    """Return a frame as a readable table."""
    return lines(columns(frame, digits))


def lines(written: Sequence[TextColumn]) -> str:
    return "\n".join("  ".join(row).rstrip() for row in aligned(written)) + "\n"


def aligned(written: Sequence[TextColumn]) -> list[tuple[str, ...]]:
    """Return the heading and the rows, with each column's cells padded to one width."""
    padded = []
    for column in written:
        texts = [column.name, *column.cells]
        widths = [_width(text) for text in texts]
        most = max(widths)
        spaces = [" " * (most - width) for width in widths]
        pairs = zip(spaces, texts, strict=True)
        padded.append([space + text if column.numeric else text + space for space, text in pairs])
    return list(zip(*padded, strict=True))


def _fixed(values: Iterable[float], places: int) -> list[str]:
    return ["" if pd.isna(value) else f"{value:z.{places}f}" for value in values]


def _coefficients(values: pd.Series) -> list[str]:
    """Terms have their own units, so a small one keeps its digits."""
    cells = zip(values, _fixed(values, 5), strict=True)
    return [f"{value:.2e}" if 0 < abs(value) < 1e-4 else text for value, text in cells]


def _alone(value: float) -> str:
    """Write a number that shares no scale with its neighbours."""
    if math.isnan(value):
        return ""
    return (
        f"{value:.0f}" if value % 1 == 0 else f"{value:.3f}" if abs(value) >= 1 else f"{value:.4g}"
    )


def _width(text: str) -> int:
    """Count the columns that text takes in a terminal."""
    if text.isascii():
        return len(text)
    letters = [letter for letter in text if not unicodedata.combining(letter)]
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in letters)
