"""Plots with age along the bottom: survivors, and any measure with its bands."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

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
