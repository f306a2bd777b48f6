"""Transition probabilities by age, and a model's fitted values beside what was observed."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

from mslt.errors import MsltError
from mslt.report import wording
from mslt.report.plots import style
from mslt.report.plots.ages import lines
from mslt.report.plots.canvas import MOST_PANELS, Canvas, age_axis, check_count, split
from mslt.report.subject import Subject, marks

# Probabilities that differ by more than this factor go on a logarithmic axis.
WIDE_RANGE = 300
LEAST_SHOWN = 1e-6


def transitions(subject: Subject, canvas: Canvas) -> str:
    """The probability of each move by age: against the data, where a model was fitted."""
    fitted = subject.data.details.get("fitted")
    if fitted is not None and not subject.asked:
        return _against_data(subject, canvas, fitted[marks(fitted, subject.only)])
    if subject.measure not in ("expectancy", "transitions"):
        raise MsltError(f"--measure {subject.measure} does not apply to --plot transitions.")
    frame = subject.asking(measure="transitions").frame()
    frame = frame[frame["start"] != frame["state"]].rename(columns={"start": "from"})
    groups = list(subject.data.groups.columns)
    move = frame.groupby([*groups, "from", "state"], dropna=False, observed=True)
    grids = [block.grid for block in subject.data.blocks]
    # In an open or closing last interval everyone is absorbed, which says nothing about the data.
    closes = all(grid.close != "stop" for grid in grids) and "until" not in subject.asked
    ordinary = frame["age"] < move["age"].transform("max") if closes else True
    frame = frame[ordinary & (move["value"].transform("max") > 0)]
    if frame["age"].nunique() < 2:
        raise MsltError("There are too few ages for a curve. Use --measure transitions instead.")
    lines(subject, canvas, split(frame, [*groups, "from"]), "age", "state")

    typical = frame["value"][frame["value"] > LEAST_SHOWN]
    wide = len(typical) and typical.max() > WIDE_RANGE * typical.quantile(0.05)
    for ax in canvas.axes:
        if wide:
            ax.set_yscale("log", nonpositive="mask")
            ax.set_ylim(typical.min() / 1.3, min(1.0, typical.max() * 1.5))
            ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:.8f}".rstrip("0.") or "0"))
            ax.yaxis.set_minor_formatter(NullFormatter())
        else:
            ax.set_ylim(0, None, auto=None)
    scale = ", log scale" if wide else ""
    canvas.label("Age at the start of the interval (years)", f"{_per_step(subject)}{scale}")
    bands = f", with {wording.interval(subject)}s" if "lower" in frame else ""
    return f"The probability of ending each age interval in another state{bands}."


def _per_step(subject: Subject) -> str:
    ages = [block.grid.ages[block.grid.reported] for block in subject.data.blocks]
    widths = np.unique(np.concatenate([np.diff(own) for own in ages]).round(6))
    if len(widths) != 1:
        return "Probability per interval"
    return "Probability per year" if widths[0] == 1 else f"Probability per {widths[0]:g} years"


def _against_data(subject: Subject, canvas: Canvas, frame: pd.DataFrame) -> str:
    moves = "to" in frame
    series = "to" if moves else "state"
    if moves:
        frame = frame[frame["from"] != frame["to"]]
    before = frame.columns[: frame.columns.get_loc("observed")]
    keys = [name for name in before if name not in ("age", "n")]
    possible = frame.groupby(keys, dropna=False, observed=True)["fitted"].transform("max") > 0
    panels = split(frame[possible], [name for name in keys if name != series])
    check_count(len(panels), MOST_PANELS, "panels")
    palette = style.Palette(subject.data, frame[series])
    entries: dict[str, Artist] = {}
    axes = canvas.panels(len(panels), sharex=True, sharey=True)
    for ax, (title, rows) in zip(axes, panels, strict=True):
        for name, own in rows.sort_values("age").groupby(series, sort=False, observed=True):
            (entries[name],) = ax.plot(own["age"], own["fitted"], **palette.line(name))
            area = 6 + 80 / canvas.columns * own["n"] / frame["n"].max()
            ax.scatter(own["age"], own["observed"], area, palette.colour(name), alpha=0.5, lw=0)
        canvas.title(ax, title)
        ax.grid(axis="y")
        age_axis(ax)
        ax.margins(x=0.02)
    top = np.nanmax(frame[["observed", "fitted"]].to_numpy(dtype=float))
    axes[0].set_ylim(-0.02 * top, 1.04 * top)
    what = "Transition probability" if moves else "Share of the living"
    if "between-visits" in subject.data.traits:
        what = "Probability between visits"
    canvas.label("Age (years)", what)
    dot = Line2D([], [], color=style.GREY, marker="o", markersize=4, linestyle="")
    key = {"observed (lines are fitted)": dot}
    prefix = "to " if moves else ""
    canvas.legend({f"{prefix}{name}": entries[name] for name in palette.sorted(entries)} | key)
    return (
        f"{what} by age: observed (dots, larger where they rest on more data) and fitted (lines)."
    )
