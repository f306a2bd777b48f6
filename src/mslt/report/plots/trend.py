"""A result over calendar time, or along any other group column."""

from typing import Any

import numpy as np
import pandas as pd

from mslt.errors import MsltError
from mslt.phrases import fold, listing, position
from mslt.report import wording
from mslt.report.labels import TIMES, capital
from mslt.report.plots import style
from mslt.report.plots.canvas import Canvas
from mslt.report.plots.curves import lines, series_column, tidy
from mslt.report.subject import Subject
from mslt.results.rows import label_columns, varying

MOST_LINES = 6
MOST_MARKED = 25


def trend(subject: Subject, canvas: Canvas) -> str:
    """A panel for each state with a line for each group; with many groups, the other way round."""
    frame = subject.main_rows(tidy(subject, subject.frame()))
    x, series = _column(subject, frame), series_column(frame)
    labels = [name for name in label_columns(frame) if name not in (x, series)]
    ticks, is_total = None, subject.totals(frame, [x])
    frame = frame[~is_total]
    if not pd.api.types.is_numeric_dtype(frame[x]):
        places, ticks = pd.factorize(frame[x])
        frame = frame.assign(**{x: places})
    shared, others = wording.constants(subject, frame, labels), varying(frame, labels)
    own = [name for name in others if name == "statistic"]
    groups = canvas.split(subject, frame, [name for name in others if name not in own])
    look: dict[str, Any] = (
        {"marker": "o", "markersize": 2.5} if frame[x].nunique() <= MOST_MARKED else {}
    )
    if len(groups) <= MOST_LINES and frame[series].nunique() <= canvas.most_panels:
        order = style.Palette(subject.data, frame[series]).order
        frame = pd.concat([rows.assign(_line=name) for name, rows in groups])
        frame = frame.sort_values(series, key=lambda states: states.map(order.index), kind="stable")
        bands = lines(subject, canvas, frame, x, "_line", [*own, series], own_scales=True, **look)
        bands += ". Each panel has its own scale" * (len(canvas.axes) > 1)
    else:
        bands = lines(subject, canvas, frame, x, series, others, **look)
    fitting = max(2, int(1.5 * canvas.panel_width))
    for ax in canvas.axes:
        ax.margins(x=0.04)
        if ticks is not None:
            room = int(11 * canvas.panel_width) // (max(map(len, map(str, ticks))) + 1)
            slant: dict[str, Any] = {}
            # Unlike a year, a category cannot be told from its neighbours' names.
            if room < len(ticks):
                slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
                room = int(5 * canvas.panel_width)
            shown = np.arange(0, len(ticks), -(-len(ticks) // max(room, 1)))
            ax.set_xticks(shown, [style.label(ticks[place], 20, 20) for place in shown], **slant)
        elif frame[x].nunique() <= fitting:
            ax.set_xticks(np.unique(frame[x]))
        else:
            is_whole = not (frame[x] % 1).any()
            ax.xaxis.set_major_locator(canvas.ticks(is_whole))
    name = x.replace("_", " ")
    left_out = f" The total over every {name} is not shown." * bool(is_total.any())
    canvas.label(capital(name), wording.unit_in_full(subject, shared))
    return f"{wording.title(subject)}{shared and ', ' + shared}, by {name}{bands}.{left_out}"


def time_column(subject: Subject, frame: pd.DataFrame) -> str | None:
    """Name the group column of calendar time, if there is one that varies."""
    names = varying(frame, subject.data.groups.columns)
    return next((name for name in names if fold(name) in TIMES), None)


def _column(subject: Subject, frame: pd.DataFrame) -> str:
    names = varying(frame, dict.fromkeys([*subject.data.groups.columns, *{"step"} & {*frame}]))
    if not names:
        raise MsltError("A trend needs several groups. Build the table with, say, --by year.")
    if subject.along is not None:
        return names[position("--along", subject.along, names)]
    found = names[-1] if len(names) == 1 or "step" in names else time_column(subject, frame)
    if found is None:
        raise MsltError(
            f"Say what the trend runs along, as in --along {names[-1]}: {listing(names)}."
        )
    return found
