"""A line for each state or group, with its band: what every plot along an axis shares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist

from mslt.errors import MsltError
from mslt.phrases import count
from mslt.report import wording
from mslt.report.plots import style
from mslt.report.plots.canvas import (
    MOST_SERIES,
    Canvas,
    band,
    check_count,
    no_difference,
    with_intervals,
)
from mslt.report.subject import Subject
from mslt.results.rows import label_columns, row_codes, value_column, varying


def tidy(subject: Subject, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the main rows of a result that has one value to a row, less blank ones; or refuse."""
    if value_column(frame) is None or (
        subject.measure in subject.data.details and "age" not in frame
    ):
        raise MsltError(
            f"--measure {subject.measure} does not have one value to a row, so it cannot be "
            "plotted. Choose another measure, or --plot survivors."
        )
    frame = frame.dropna(subset=value_column(frame))
    check_count(len(frame), len(frame), "rows")
    return frame


def series_column(frame: pd.DataFrame) -> str:
    """Name the column whose labels get colours."""
    labels = label_columns(frame)
    return next((name for name in ("state", "to", "start") if name in labels), labels[-1])


def lines(
    subject: Subject,
    canvas: Canvas,
    frame: pd.DataFrame,
    x: str,
    series: str,
    panels: Sequence[str],
    *,
    own_scales: bool = False,
    prefix: str = "",
    **look: Any,
) -> str:
    """Draw a line for each label in `series`, in a panel for each combination of `panels`.

    Groups that are too many for a panel each are summed up. Returns words on the bands.
    """
    value, bands = str(value_column(frame)), with_intervals(subject, frame)
    key = {wording.interval(subject): band()} if "lower" in frame else {}
    groups = [name for name in panels if name in subject.data.groups]
    if varying(frame, groups) and row_codes(frame, panels).max() >= canvas.most_panels:
        size = count(row_codes(frame, groups).max() + 1, "group")
        panels = [name for name in panels if name not in groups]
        values = frame.groupby([*panels, series, x], sort=False, dropna=False)[value]
        frame = values.agg(**{value: "median"}, lower="min", upper="max").reset_index()
        frame = frame.sort_values(x, kind="stable")
        key, bands = {f"range of {size}": band()}, f": the median and the range of {size}"
    parts = canvas.split(subject, frame, panels)
    palette = style.Palette(subject.data, frame[series], series in ("state", "to", "start"))
    check_count(frame[series].nunique(), MOST_SERIES, "lines")
    entries: dict[str, Artist] = {}
    # Statistics have their own units.
    axes = canvas.panels(
        len(parts), sharex=True, sharey=not own_scales and "statistic" not in frame
    )
    for ax, (title, rows) in zip(axes, parts, strict=True):
        places = np.unique(rows[x] if x in wording.AXES else frame[x])
        for name, own in rows.groupby(series, sort=False, observed=True):
            # A line breaks where its value is blank.
            own = own.set_index(x).reindex(places)
            (entries[name],) = ax.plot(places, own[value], **palette.line(name), **look)
            if "lower" in own:
                shade: dict[str, Any] = {"color": palette.colour(name), "alpha": 0.2, "lw": 0}
                ax.fill_between(places, own["lower"], own["upper"], **shade)
        canvas.title(ax, title)
        canvas.age_axis(subject, ax, x in ("age", "later_age"))
        if x in wording.AXES and len(places) <= 2 * canvas.panel_width:
            steps = np.diff(places)
            if len(steps) and np.allclose(steps, steps[0]):
                ax.set_xticks(places)
        no_difference(subject, ax.axhline)
    canvas.legend({f"{prefix}{n}": entries[n] for n in palette.sorted(entries) if n} | key)
    return bands
