"""A heat map by age and duration."""

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.core.durations import DurationCohort
from mslt.errors import MsltError
from mslt.report import wording
from mslt.report.plots import style
from mslt.report.plots.canvas import MOST_PANELS, Canvas, age_axis, check_count, split
from mslt.report.subject import Subject
from mslt.results.data import TableData


def has_durations(data: TableData) -> bool:
    return isinstance(data.blocks[0].source.estimate(slice(0, 1)), DurationCohort)


def heat_map(subject: Subject, canvas: Canvas) -> str:
    """Years ahead by age and duration; or person-years, with `--measure duration-table`."""
    if not has_durations(subject.data):
        raise MsltError(
            "--plot durations needs a table whose moves depend on duration, such as one from "
            "mslt durations. For this table, try --plot expectancy."
        )
    if subject.measure not in ("expectancy", "duration-expectancy", "duration-table"):
        raise MsltError("--plot durations shows --measure duration-expectancy or duration-table.")
    groups = list(subject.data.groups.columns)
    if subject.measure == "duration-table":
        frame = subject.frame().dropna(subset="duration")
        frame = frame[frame["L"] > 0]
        # The open age and duration each hold many intervals, and would take the whole scale.
        inner = (frame["age"] < frame["age"].max()) & (frame["duration"] < frame["duration"].max())
        top = frame["L"][inner if inner.any() else ~inner].max()
        value, unit = "L", "Person-years, of a cohort of 100,000"
        caption = "Person-years lived at each age and duration."
    else:
        subject = subject.asking(measure="duration-expectancy", at="all")
        frame = subject.frame().dropna(subset="duration")
        if "state" not in subject.only:
            frame = frame[frame["state"] == frame["start"]]
        value, unit, top = "years", wording.unit(subject), frame["years"].max()
        caption = "Expected years ahead, by age and the time already spent in the current state."
    panels = split(frame, [*groups, "start", "state"])
    check_count(len(panels), MOST_PANELS, "panels")
    axes = canvas.panels(len(panels), sharex=True, sharey=True)
    for ax, (title, rows) in zip(axes, panels, strict=True):
        cells = rows.pivot(index="duration", columns="age", values=value)
        step = float(subject.data.blocks[0].grid.widths[0])
        mesh = ax.pcolormesh(
            _edges(cells.columns, step),
            _edges(cells.index, step),
            cells.to_numpy(),
            cmap="viridis",
            vmin=0,
            vmax=top,
            rasterized=True,
        )
        canvas.title(ax, title.replace("state = ", "years "))
        age_axis(ax)
    extend = "max" if frame[value].max() > top else "neither"
    bar = canvas.figure.colorbar(mesh, ax=axes, extend=extend, aspect=25, pad=0.02)
    bar.set_label(style.label(unit, 45))
    bar.ax.set_frame_on(False)
    bar.ax.tick_params(labelsize=8, color=style.GREY)
    canvas.label("Age (years)", "Time in the current state (years)")
    return f"{caption} The top row stands for all longer durations too."


def _edges(starts: pd.Index, step: float) -> Floats:
    return np.append(starts, starts[-1] + step)
