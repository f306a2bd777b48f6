"""The parts of a gap between two groups."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.patches import Patch

from mslt.inputs.states import TOTAL
from mslt.phrases import number
from mslt.report import wording
from mslt.report.labels import capital
from mslt.report.plots import style
from mslt.report.plots.canvas import MOST_PANELS, Canvas, rows_axis, with_intervals
from mslt.report.subject import Subject
from mslt.results.rows import label_columns, row_codes, varying


def decomposition(subject: Subject, canvas: Canvas) -> str:
    """Bars for the parts of a gap: stacked by age, or one for each component."""
    subject = subject.asking(decompose=True)
    frame = subject.main_rows(subject.frame())
    labels = [name for name in label_columns(frame) if name not in ("later_age", "component")]
    is_crowded = frame["state"].nunique() > 4 or row_codes(frame, labels).max() >= MOST_PANELS
    if "state" not in subject.only and is_crowded:
        frame = frame[frame["state"] == TOTAL]
    order = style.Palette(subject.data, frame["state"]).order
    frame = frame.sort_values("state", key=lambda own: own.map(order.index), kind="stable")
    panels = canvas.split(subject, frame, list(dict.fromkeys([*varying(frame, labels), "state"])))
    draw = _stacked_by_age if "later_age" in frame else _by_component
    draw(subject, canvas, [rows for _, rows in panels])
    for ax, (title, rows) in zip(canvas.axes, panels, strict=True):
        gap = wording.amount(rows["years"].sum(), 2)
        canvas.title(ax, f"{title}: gap {gap}")
    at = f" at age {number(frame['age'].iloc[0])}" if not varying(frame, ["age"]) else ""
    return f"{wording.title(subject)}{at}. The bars of a panel add up to its gap, in years."


def _leading(panels: list[pd.DataFrame], most: int) -> dict[str, str]:
    """Return the name under which each component is shown: its own, or "other" if small."""
    rows = pd.concat(panels)
    sizes = rows["years"].abs().groupby(rows["component"], sort=False).sum()
    sizes = sizes[sizes > 1e-12 * sizes.max()] if sizes.max() > 0 else sizes
    kept = sizes.index if len(sizes) <= most else sizes.nlargest(most - 1).index
    return {name: name.replace(" -> ", " → ") if name in kept else "other" for name in sizes.index}


def _stacked_by_age(subject: Subject, canvas: Canvas, panels: list[pd.DataFrame]) -> None:
    split_up = "component" in panels[0]
    shown = _leading(panels, 8) if split_up else {}
    names = sorted(dict.fromkeys(shown.values()), key="other".__eq__) or [""]
    looks = _component_looks(subject, names)
    axes = canvas.panels(len(panels), 2.4 if len(panels) == 3 else None, sharex=True, sharey=True)
    for ax, rows in zip(axes, panels, strict=True):
        parts = rows["component"].map(shown) if split_up else pd.Series("", index=rows.index)
        bars = rows["years"].groupby([rows["later_age"], parts]).sum().unstack(fill_value=0.0)
        ages = bars.index.to_numpy(dtype=float)
        widths = np.diff(ages, append=2 * ages[-1] - ages[-2] if len(ages) > 1 else ages[-1] + 1)
        above, below = np.zeros(len(ages)), np.zeros(len(ages))
        for name in (name for name in names if name in bars):
            heights = bars[name].to_numpy()
            base = np.where(heights >= 0, above, below)
            ax.bar(ages, heights, widths * 0.88, base, align="edge", lw=0, **looks[name])
            above, below = above + heights.clip(min=0), below + heights.clip(max=0)
        if "lower" in rows and not split_up:
            ax.vlines(ages + widths * 0.44, rows["lower"], rows["upper"], style.INK, lw=0.7)
        ax.use_sticky_edges = False
        ax.axhline(0, color=style.INK, linewidth=0.6)
        canvas.age_axis(subject, ax)
    gap = " minus ".join(wording.sides(subject))
    canvas.label(f"Age at which the gap arises, {gap}", "Contribution (years)")
    entries: dict[str, Artist] = {name: Patch(lw=0, **looks[name]) for name in names if name}
    canvas.legend(entries)


def _by_component(subject: Subject, canvas: Canvas, panels: list[pd.DataFrame]) -> None:
    shown = _leading(panels, 16)
    names = sorted(dict.fromkeys(shown.values()), key="other".__eq__)
    looks = _component_looks(subject, names)
    axes = canvas.panels(len(panels), height=0.6 + 0.27 * len(names), sharex=True, sharey=True)
    for ax, rows in zip(axes, panels, strict=True):
        for name, own in rows.groupby(rows["component"].map(shown)):
            ax.barh(names.index(name), own["years"].sum(), 0.65, lw=0, **looks[name])
            if "lower" in own and len(own) == 1:
                ax.hlines(names.index(name), own["lower"], own["upper"], style.INK, lw=0.9)
        ax.use_sticky_edges = False
        ax.axvline(0, color=style.INK, linewidth=0.6)
        rows_axis(
            ax, [style.label(capital(name), 18 if canvas.is_narrow else 32) for name in names]
        )
    bars = with_intervals(subject, panels[0])
    gap = " minus ".join(wording.sides(subject))
    canvas.label(f"Contribution in years to the gap, {gap}{bars}", None)


def _component_looks(subject: Subject, names: list[str]) -> dict[str, dict[str, Any]]:
    """Give a move the colour of the state it leaves, paler for each further way out of it."""
    palette = style.Palette(subject.data)
    spare = iter(("#555555", *reversed(style.COLOURS)))
    origins: list[str] = []
    looks: dict[str, dict[str, Any]] = {}
    for name in names:
        origin = next((s for s in subject.data.living if name.startswith(f"{s} → ")), None)
        if origin is None:
            looks[name] = {"facecolor": "#c4c4c4" if name == "other" else next(spare)}
        else:
            looks[name] = {"facecolor": style.paler(palette.colour(origin), origins.count(origin))}
            origins.append(origin)
    return looks
