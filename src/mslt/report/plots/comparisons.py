"""Groups side by side, and the parts of a gap between two of them."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from mslt.inputs.states import TOTAL
from mslt.phrases import number
from mslt.report import wording
from mslt.report.plots import style
from mslt.report.plots.ages import series_column, tidy
from mslt.report.plots.canvas import MOST_PANELS, Canvas, age_axis, check_count, main_starts, split
from mslt.report.subject import Subject, varying
from mslt.report.text import label_columns, value_column

MOST_ROWS = 60


def groups(subject: Subject, canvas: Canvas) -> str:
    """A dot and an interval for each group, in a panel for each state."""
    frame = tidy(subject, subject.frame())
    series, value = series_column(frame), value_column(frame)
    labels = [name for name in label_columns(frame) if name not in (series, "statistic")]
    # With nothing else to compare, the starting states are the groups.
    if varying(frame, [name for name in labels if name != "start"]):
        frame = frame[main_starts(subject, frame)]
    keys = varying(frame, labels)
    rows = split(frame, keys)
    names = [name or "everyone" for name, _ in rows]
    palette = style.Palette(subject.data, frame[series])
    states = palette.sorted(frame[series])
    check_count(len(names), MOST_ROWS, "rows")
    frame = pd.concat([own.assign(_row=place) for place, (_, own) in enumerate(rows)])

    ticks = [style.label(name, 28) for name in names]
    pitch = 0.16 + 0.14 * max(tick.count("\n") + 1 for tick in ticks)
    unit = wording.unit_in_full(subject, constants(frame, labels), "lower" in frame)
    adds_up = subject.measure in ("expectancy", "share") and not subject.comparison
    if adds_up and "lower" not in frame and len(set(states) & set(subject.data.living)) > 4:
        (ax,) = canvas.panels(1, height=0.6 + pitch * len(names))
        _stacked(canvas, palette, frame[frame["state"].isin(subject.data.living)])
        _rows_axis(ax, ticks)
        canvas.label(unit, None)
        return f"{wording.title(subject)}, laid end to end."

    panels = facets(frame, series, palette)
    columns = 5 if len(states) > 6 and len(names) > 6 else min(3, len(panels))
    columns = len(states) if "statistic" in frame and 1 < len(states) <= 4 else columns
    axes = canvas.panels(len(panels), 0.55 + pitch * len(names), columns, sharey=True)
    for ax, (title, state, own) in zip(axes, panels, strict=True):
        colour = palette.colour(state)
        decimals = wording.decimals((own if "statistic" in own else frame)[value])
        if "lower" in own:
            ax.hlines(own["_row"], own["lower"], own["upper"], color=colour, linewidth=1.5)
        ax.plot(own[value], own["_row"], "o", color=colour, markersize=5, mec="white", mew=0.6)
        for amount, row in zip(own[value], own["_row"], strict=True):
            place: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": 7.5}
            ax.annotate(wording.amount(amount, decimals), (amount, row), (0, 4.5), **place)
        if subject.comparison:
            ax.axvline(float(subject.comparison == "ratio"), color=style.GREY, lw=0.7, zorder=1)
        canvas.title(ax, title)
        _rows_axis(ax, ticks)
        ax.margins(x=0.18)
        ax.xaxis.set_major_locator(canvas.ticks())
    canvas.label(unit, None)
    bars = f" Lines are {wording.interval(subject)}s." if "lower" in frame else ""
    return f"{wording.title(subject)}. Each panel has its own scale.{bars}"


def facets(
    frame: pd.DataFrame, series: str, palette: style.Palette
) -> list[tuple[str, str, pd.DataFrame]]:
    """Return a title, a state and its rows for each panel. Statistics never share an axis."""
    panels = [
        (f"{state}: {statistic}" if statistic else state, state, rows[rows[series] == state])
        for statistic, rows in split(frame, ["statistic"] if "statistic" in frame else [])
        for state in palette.sorted(rows[series])
    ]
    check_count(len(panels), MOST_PANELS, "panels")
    return panels


def _stacked(canvas: Canvas, palette: style.Palette, frame: pd.DataFrame) -> None:
    """Draw a bar for each row with a part for each state, and its value where that fits."""
    ax, entries = canvas.axes[0], {}
    parts = frame.pivot(index="_row", columns="state", values=value_column(frame)).fillna(0.0)
    longest, left = parts.sum(axis=1).max(), np.zeros(len(parts))
    for state in palette.sorted(parts.columns):
        colour, amounts = palette.colour(state), parts[state].to_numpy()
        bars = ax.barh(parts.index, amounts, 0.75, left, color=colour, ec="white", lw=0.5)
        texts = [wording.amount(amount, wording.decimals([longest])) for amount in amounts]
        fitting = np.where(amounts > 0.06 * longest, texts, "")
        ax.bar_label(bars, fitting, label_type="center", size=7.5, color=style.ink_on(colour))
        left, entries[state] = left + amounts, bars[0]
    canvas.legend(entries)


def constants(frame: pd.DataFrame, labels: list[str]) -> str:
    """Describe the labels that all rows share."""
    same = {name: frame[name].iloc[0] for name in labels if not varying(frame, [name])}
    return wording.describe(same)


def _rows_axis(ax: Axes, ticks: list[str]) -> None:
    ax.set_yticks(range(len(ticks)), ticks)
    ax.set_ylim(len(ticks) - 0.5, -0.7)
    ax.tick_params(axis="y", length=0, labelsize=8.5)
    ax.spines["left"].set_visible(False)
    ax.grid(axis="y")


def decomposition(subject: Subject, canvas: Canvas) -> str:
    """Bars for the parts of a gap: stacked by age, or one for each component."""
    subject = subject.asking(decompose=True)
    frame = subject.frame()
    frame = frame[main_starts(subject, frame)]
    if "state" not in subject.only and frame["state"].nunique() > 4:
        frame = frame[frame["state"] == TOTAL]
    order = style.Palette(subject.data, frame["state"]).order
    frame = frame.sort_values("state", key=lambda own: own.map(order.index), kind="stable")
    labels = [name for name in label_columns(frame) if name not in ("later_age", "component")]
    panels = split(frame, list(dict.fromkeys([*varying(frame, labels), "state"])))
    check_count(len(panels), MOST_PANELS, "panels")
    draw = _stacked_by_age if "later_age" in frame else _by_component
    draw(subject, canvas, [rows for _, rows in panels])
    for ax, (title, rows) in zip(canvas.axes, panels, strict=True):
        gap = wording.amount(rows["years"].sum(), 2)
        canvas.title(ax, f"{title.replace('state = ', '')}: gap {gap}")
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
    axes = canvas.panels(len(panels), 2.6 if len(panels) == 3 else None, sharex=True, sharey=True)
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
        ax.grid(axis="y")
        age_axis(ax)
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
        _rows_axis(ax, [style.label(name) for name in names])
    bars = f", with {wording.interval(subject)}s" if "lower" in panels[0] else ""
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
