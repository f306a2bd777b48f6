"""Observed rates and prevalence against those that were smoothed or extended."""

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

from mslt.errors import MsltError
from mslt.inputs.small_areas.estimates import SMOOTHED
from mslt.report.plots import style
from mslt.report.plots.canvas import Canvas
from mslt.report.subject import Subject
from mslt.results.rows import in_order, marks, varying


def smoothed(subject: Subject, canvas: Canvas) -> str:
    """A panel for each group and schedule, with the observed values and the fit's line."""
    if (frame := subject.data.details.get(SMOOTHED)) is None:
        raise MsltError("--plot smoothed needs a table made with --smooth, --borrow or --extend.")
    frame = in_order(subject.data, frame[marks(frame, subject.only)])
    keys = varying(frame, [*subject.data.groups.columns, "schedule", "duration"])
    panels = canvas.split(subject.asking(measure=SMOOTHED), frame, keys)
    kinds = frame["schedule"].nunique()
    axes = canvas.panels(len(panels), columns=kinds if 1 < kinds <= 4 else None, sharex=True)
    palette = style.Palette(subject.data, frame["schedule"])
    is_share = frame["schedule"].isin(subject.data.living)
    for ax, (title, rows) in zip(axes, panels, strict=True):
        _panel(ax, rows, palette.colour(rows["schedule"].iloc[0]), is_share[rows.index].all())
        canvas.title(ax, title)
    units = ["Rate per year, log scale"] * (not is_share.all()) + ["Share"] * bool(is_share.any())
    canvas.label("Age at the start of the interval (years)", "; or ".join(units).capitalize())
    key: dict[str, Artist] = {
        "observed": Line2D([], [], color=style.GREY, marker="o", markersize=4, linestyle=""),
        "fitted": Line2D([], [], color=style.GREY),
    }
    if ((frame["observed"] == 0) & ~is_share).any():
        key["no events"] = Line2D([], [], color=style.GREY, marker="|", linestyle="")
    canvas.legend(key)
    return "Observed values by age (dots), and those that the table uses (lines)."


def _panel(ax: Axes, rows: pd.DataFrame, colour: str, is_share: bool) -> None:
    is_log = not is_share and (rows["fitted"] > 0).any()
    none = (rows["observed"] == 0) & is_log
    ax.plot(rows["age"], rows["fitted"], color=colour)
    ax.plot(rows["age"], rows["observed"].mask(none), "o", color=colour, ms=3, alpha=0.5, mew=0)
    # A logarithmic axis has no place for 0, so those ages are marked at its foot.
    ages = rows["age"][none]
    ax.plot(ages, [0.03] * len(ages), "|", color=colour, transform=ax.get_xaxis_transform())
    if is_log:
        ax.set_yscale("log", nonpositive="mask")
        ax.yaxis.set_major_formatter(
            FuncFormatter(lambda y, _: f"{y:.12f}".rstrip("0").rstrip("."))
        )
        if rows["fitted"].max() > 10 * rows["fitted"].min():
            ax.yaxis.set_minor_formatter(NullFormatter())
        else:
            ax.yaxis.set_minor_formatter(FuncFormatter(lambda y, _: f"{y:.2g}"))
