"""Plots with age along the bottom: survivors, any measure with its bands, and durations."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from mslt.arrays import Floats
from mslt.core.durations import DurationCohort
from mslt.errors import MsltError
from mslt.inputs.states import ALL, TOTAL
from mslt.report import wording
from mslt.report.plots import style
from mslt.report.plots.canvas import (
    MOST_PANELS,
    MOST_SERIES,
    Canvas,
    age_axis,
    band_entry,
    check_count,
    main_starts,
    split,
)
from mslt.report.subject import Subject, varying
from mslt.report.text import label_columns, value_column
from mslt.results.data import TableData


def survivors(subject: Subject, canvas: Canvas) -> str:
    """Survivors at each age, stacked by state."""
    frame = subject.asking(measure="table", cohort_size=100).frame()
    frame = frame[frame["state"] != TOTAL]
    palette = style.Palette(subject.data)
    states = palette.sorted(frame["state"])
    panels = split(frame, [*subject.data.groups.columns, "start"])
    check_count(len(panels), MOST_PANELS, "panels")
    check_count(len(states), MOST_SERIES, "states")
    axes = canvas.panels(len(panels), sharex=True, sharey=True)
    for ax, (title, rows) in zip(axes, panels, strict=True):
        alive = rows.pivot(index="age", columns="state", values="l").reindex(columns=states)
        look: dict[str, Any] = {"edgecolor": "white", "linewidth": 0.4}
        colours = [palette.colour(state) for state in states]
        if len(alive) == 1:
            raise MsltError("The table has one age, so there is no curve. Use --plot groups.")
        areas = ax.stackplot(alive.index, alive.to_numpy().T, colors=colours, **look)
        canvas.title(ax, title)
        ax.grid(axis="y")
        age_axis(ax)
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
    frame = tidy(subject, whole)
    if x is None or not varying(frame, [x]):
        raise MsltError("A curve needs several ages. Leave out --at, or use --plot groups.")
    frame = frame[main_starts(subject, frame)]
    series = series_column(frame)
    others = [name for name in label_columns(frame) if name not in (x, series)]
    lines(subject, canvas, split(frame, others), x, series)
    for ax in canvas.axes:
        baseline(subject, ax, frame)
    canvas.label(wording.AXES.get(x, x), wording.unit(subject))
    bands = f", with {wording.interval(subject)}s" if "lower" in frame else ""
    caption = f"{wording.title(subject)}{', by age' if x == 'age' else ''}{bands}."
    if x == "age" and "start" in frame and (frame["start"] != ALL).any():
        when = "the table's first age" if subject.asked.get("by_birth") else "each age shown"
        caption += f" The starting state is the one at {when}."
    return caption


def along(frame: pd.DataFrame) -> str | None:
    """Name the column of numbers that a result runs along, if any."""
    own = [name for name in reversed(label_columns(frame)) if name in wording.AXES]
    return next(iter(varying(frame, own)), None)


def tidy(subject: Subject, frame: pd.DataFrame) -> pd.DataFrame:
    """Return a result that has one value to a row, or refuse."""
    if value_column(frame) is None or "age" not in frame:
        raise MsltError(
            f"--measure {subject.measure} does not have one value to a row, so it cannot be "
            "plotted. Choose another measure, or --plot survivors."
        )
    return frame


def series_column(frame: pd.DataFrame) -> str:
    """Name the column whose labels get colours."""
    labels = label_columns(frame)
    return next((name for name in ("state", "to", "start") if name in labels), labels[-1])


def lines(
    subject: Subject, canvas: Canvas, panels: list[tuple[str, pd.DataFrame]], x: str, series: str
) -> None:
    """Draw a line for each label in `series`, with its band, in each panel."""
    check_count(len(panels), MOST_PANELS, "panels")
    names = [name for _, rows in panels for name in rows[series].unique()]
    palette = style.Palette(subject.data, names)
    check_count(len(set(names)), MOST_SERIES, "lines")
    entries: dict[str, Artist] = {}
    # Statistics have their own units.
    axes = canvas.panels(len(panels), sharex=True, sharey="statistic" not in panels[0][1])
    for ax, (title, rows) in zip(axes, panels, strict=True):
        for name, own in rows.groupby(series, sort=False, observed=True):
            (entries[name],) = ax.plot(own[x], own[value_column(own)], **palette.line(name))
            if "lower" in own:
                band: dict[str, Any] = {"color": palette.colour(name), "alpha": 0.2, "lw": 0}
                ax.fill_between(own[x], own["lower"], own["upper"], **band)
        canvas.title(ax, title or "everyone" * (len(panels) > 1))
        ax.grid(axis="y")
        age_axis(ax)
    ordered = {name: entries[name] for name in palette.sorted(entries)}
    canvas.legend(ordered | (band_entry(subject) if "lower" in panels[0][1] else {}))


def baseline(subject: Subject, ax: Axes, frame: pd.DataFrame) -> None:
    """Mark no difference in a comparison; otherwise start the axis at zero."""
    if subject.comparison:
        ax.axhline(float(subject.comparison == "ratio"), color=style.GREY, linewidth=0.7, zorder=1)
    elif np.nanmin(frame[value_column(frame)]) >= 0:
        ax.set_ylim(0, None, auto=None)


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
