"""A model's check of fit: what was observed as dots, on the curves that it expects."""

from typing import Any

import numpy as np

from mslt.report.plots import style
from mslt.report.plots.canvas import Canvas, check_count
from mslt.report.subject import Subject
from mslt.results.agreement import SURVIVAL
from mslt.results.inference import OBSERVED_EXPECTED


def observed_expected(subject: Subject, canvas: Canvas) -> str:
    """A panel for the prevalence of each state, and one for survival."""
    frame = subject.asking(measure=OBSERVED_EXPECTED).frame()
    panels = list(frame.groupby(["quantity", "state"], sort=False))
    check_count(len(panels), canvas.most_panels, "panels")
    axes, palette = (
        canvas.panels(len(panels), sharex=True, sharey=True),
        style.Palette(subject.data),
    )
    for ax, ((quantity, state), rows) in zip(axes, panels, strict=True):
        is_survival = quantity == SURVIVAL
        colour = style.INK if is_survival else palette.colour(state)
        areas = 2 + 22 * np.sqrt(rows["n"] / rows["n"].max())
        look: dict[str, Any] = {
            "facecolor": "white",
            "edgecolor": colour,
            "linewidth": 0.8,
            "clip_on": False,
        }
        dots = ax.scatter(rows["age"], 100 * rows["observed"], areas, zorder=3, **look)
        mark = "_" if len(rows) == 1 else ""
        (line,) = ax.plot(rows["age"], 100 * rows["expected"], color=colour, marker=mark)
        canvas.title(ax, f"survival from {rows['age'].min():g}" if is_survival else state)
        canvas.age_axis(subject, ax, is_age=False)
    axes[0].set_ylim(0, 100)
    canvas.label("Age (years)", "Per cent")
    canvas.legend({"observed": dots, "expected": line})
    what = " and survival" * bool((frame["quantity"] == SURVIVAL).any())
    return (
        f"The prevalence of each state among the living{what}, as observed and as the model "
        "expects for the same people. Larger dots rest on more people."
    )
