"""Plots with age along the bottom: survivors, any measure with its bands, and durations."""

from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.core.durations import DurationCohort
from mslt.errors import MsltError
from mslt.inputs.states import ALL, TOTAL
from mslt.report import wording
from mslt.report.plots import style
from mslt.report.plots.canvas import MOST_SERIES, Canvas, check_count
from mslt.report.plots.curves import lines, series_column, tidy
from mslt.report.subject import Subject
from mslt.results.data import TableData
from mslt.results.rows import label_columns, row_codes, value_column, varying


def survivors(subject: Subject, canvas: Canvas) -> str:
    """Survivors at each age, stacked by state."""
    subject = subject.asking(measure="table", cohort_size=100)
    frame = subject.frame()
    frame, keys = frame[frame["state"] != TOTAL], [*subject.data.groups.columns, "start"]
    palette = style.Palette(subject.data)
    states = palette.sorted(frame["state"])
    check_count(len(states), MOST_SERIES, "states")
    if not varying(frame, ["age"]):
        raise MsltError("The table has one age, so there is no curve. Use --plot groups.")
    if row_codes(frame, keys).max() >= canvas.most_panels:
        frame = frame[[*keys, "age", "state", "l"]].rename(columns={"l": "value"})
        bands = lines(subject, canvas, frame, "age", "state", keys)
        canvas.axes[0].set_ylim(0, None)
        canvas.label("Age (years)", "Survivors (% of the cohort)")
        return f"Survivors at each age by state{bands}."
    panels = canvas.split(subject, frame, keys)
    axes = canvas.panels(len(panels), sharex=True, sharey=True)
    for ax, (title, rows) in zip(axes, panels, strict=True):
        alive = rows.pivot(index="age", columns="state", values="l").reindex(columns=states)
        look: dict[str, Any] = {"edgecolor": "white", "linewidth": 0.4}
        colours = [palette.colour(state) for state in states]
        areas = ax.stackplot(alive.index, alive.to_numpy().T, colors=colours, **look)
        canvas.title(ax, title)
        canvas.age_axis(subject, ax)
    axes[0].set_ylim(0, None if frame["l"].max() > 100.5 else max(100, _tallest(frame)))
    canvas.label("Age (years)", "Survivors (% of the cohort)")
    canvas.legend(dict(zip(states, areas, strict=True)))
    return "Survivors at each age by state. The area of each colour is the time lived in it."


def _tallest(frame: pd.DataFrame) -> float:
    labels = list(frame.columns[: frame.columns.get_loc("state")])
    return float(frame.groupby(labels, dropna=False, observed=True)["l"].sum().max())


def by_age(subject: Subject, canvas: Canvas) -> str:
    """A measure against age, with a line for each state."""
    whole = subject.frame() if "at" in subject.asked else None
    if whole is None and subject.measure != "expectancy":
        whole = subject.frame()
    x = along(whole) if whole is not None else None
    if whole is None or (x is None and "at" not in subject.asked):
        whole, x = subject.asking(at="all").frame(), "age"
    frame = subject.main_rows(tidy(subject, whole))
    if x is None or not varying(frame, [x]):
        raise MsltError("A curve needs several ages. Leave out --at, or use --plot groups.")
    series = series_column(frame)
    others = [name for name in label_columns(frame) if name not in (x, series)]
    bands = lines(subject, canvas, frame, x, series, others)
    if not subject.comparison and frame[value_column(frame)].min() >= 0:
        for ax in canvas.axes:
            ax.set_ylim(0, None, auto=None)
    canvas.label(wording.AXES.get(x, x), wording.unit(subject))
    caption = f"{wording.title(subject)}{', by age' if x == 'age' else ''}{bands}."
    if x == "age" and "start" in frame and (frame["start"] != ALL).any():
        when = "the table's first age" if subject.asked.get("by_birth") else "each age shown"
        caption += f" The starting state is the one at {when}."
    return caption


def along(frame: pd.DataFrame) -> str | None:
    """Name the column of numbers that a result runs along, if any."""
    own = [name for name in reversed(label_columns(frame)) if name in wording.AXES]
    return next(iter(varying(frame, own)), None)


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
    frame = frame.assign(state="years " + frame["state"])
    panels = canvas.split(subject, frame, [*groups, "start", "state"])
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
        canvas.title(ax, title)
        canvas.age_axis(subject, ax)
        ax.grid(False)
    extend = "max" if frame[value].max() > top else "neither"
    bar = canvas.figure.colorbar(mesh, ax=axes, extend=extend, aspect=25, pad=0.02)
    bar.set_label(style.label(unit, 45))
    bar.ax.set_frame_on(False)
    bar.ax.tick_params(labelsize=8, color=style.GREY)
    canvas.label("Age (years)", "Time in the current state (years)")
    canvas.legend({})
    return f"{caption} The top row stands for all longer durations too."


def _edges(starts: pd.Index, step: float) -> Floats:
    return np.append(starts, starts[-1] + step)
