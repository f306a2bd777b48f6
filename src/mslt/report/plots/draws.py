"""The draws behind an interval: in the order they were made, and as histograms."""

from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.report import wording
from mslt.report.labels import capital
from mslt.report.plots import style
from mslt.report.plots.canvas import MOST_PANELS, Canvas, Parts, check_count, no_difference
from mslt.report.plots.curves import series_column
from mslt.report.plots.groups import facets
from mslt.report.subject import Subject
from mslt.results.rows import varying

MOST_HISTOGRAMS = 40
MOST_POINTS = 2_000


def trace(subject: Subject, canvas: Canvas) -> str:
    """The draws of each group and state in order, with their histogram beside them."""
    rows, draws, series, parts = _sampled(subject, canvas)
    palette = style.Palette(subject.data, rows[series])
    panels = [
        (group, name, state, row.index[0])
        for group, own in parts
        for name, state, row in facets(own, series, palette)
    ]
    if len(panels) > MOST_PANELS and "state" not in subject.only:
        panels = [panel for panel in panels if panel[2] == panels[0][2]]
    columns = 4 if len(panels) > 18 else min(3, max(rows[series].nunique(), 1 + (len(panels) > 3)))
    axes = canvas.panels(len(panels), 2.2 if columns == 1 else 1.6, columns, sharex=True)
    is_one_state = len({name for _, name, _, _ in panels}) == 1 < len(panels)
    places = np.arange(0, len(draws), -(-len(draws) // MOST_POINTS))
    for ax, (group, name, state, row) in zip(axes, panels, strict=True):
        colour, values = palette.colour(state), draws[:, row]
        ax.plot(places + 1, values[places], color=colour, linewidth=0.4)
        edges, heights = _histogram(values)
        side = ax.inset_axes((1.02, 0, 0.2, 1), sharey=ax)
        side.stairs(heights, edges, orientation="horizontal", fill=True, color=colour, alpha=0.75)
        side.use_sticky_edges = False
        side.set_axis_off()
        for start in _chain_starts(subject, len(draws)):
            ax.axvline(start + 0.5, color=style.GREY, linewidth=0.7, linestyle=":")
        canvas.title(ax, group if is_one_state else f"{name} ({group})" if group else name)
        ax.set_xlim(0, len(draws))
        ax.xaxis.set_major_locator(canvas.ticks())
    unit = wording.unit_in_full(
        subject, wording.constants(subject, rows, list(rows.columns.drop(series)))
    )
    canvas.label("Draw", f"{unit}: {panels[0][1]}" if is_one_state else unit)
    chains = " Dotted lines part the chains." if len(_chain_starts(subject, len(draws))) else ""
    return f"{wording.title(subject)}: the draws in order, and their histograms.{chains}"


def histogram(subject: Subject, canvas: Canvas) -> str:
    """A histogram for each group, in a panel for each state."""
    rows, draws, series, parts = _sampled(subject, canvas)
    palette = style.Palette(subject.data, rows[series])
    names = [name for name, _, _ in facets(rows, series, palette)]
    check_count(len(parts), MOST_HISTOGRAMS // -(-len(names) // 3), "groups")
    height = 1.7 if len(parts) == 1 else 0.6 + 0.5 * len(parts)
    axes = dict(zip(names, canvas.panels(len(names), height, 3, sharey=True), strict=True))
    tails = [(1 - subject.level) / 2, (1 + subject.level) / 2]
    for place, (_, own) in enumerate(parts):
        floor = len(parts) - 1 - place
        for name, state, row in facets(own, series, palette):
            ax, values = axes[name], draws[:, row.index[0]]
            edges, heights = _histogram(values)
            look: dict[str, Any] = {"color": palette.colour(state), "alpha": 0.75, "lw": 0}
            ax.stairs(floor + 0.72 * heights, edges, baseline=floor, fill=True, **look)
            ax.plot(np.nanquantile(values, tails), [floor - 0.08] * 2, color=style.INK, lw=1.1)
            ax.plot(np.nanmedian(values), floor - 0.08, "o", color=style.INK, markersize=3)
    for name, ax in axes.items():
        canvas.title(ax, name)
        # Names wrap only while the page leaves the rows their full height.
        fit = (24,) if len(parts) * -(-len(names) // 3) <= 14 else (40, 40)
        ticks = [style.label(capital(title), *fit) for title, _ in reversed(parts)]
        ax.set_yticks(np.arange(len(parts)) + 0.25, ticks)
        ax.set_ylim(-0.25, len(parts) - 0.2)
        ax.tick_params(axis="y", length=0, labelsize=8.5)
        ax.spines["left"].set_visible(False)
        ax.xaxis.set_major_locator(canvas.ticks())
        ax.grid(axis="x")
        ax.use_sticky_edges = False
        no_difference(subject, ax.axvline)
    shared = wording.constants(subject, rows, list(rows.columns.drop(series)))
    canvas.label(wording.unit_in_full(subject, shared, with_interval=True), None)
    return (
        f"{wording.title(subject)}: histograms of {len(draws):,} draws, each scaled to the same "
        f"height, over their median and {wording.interval(subject)}."
    )


def _sampled(subject: Subject, canvas: Canvas) -> tuple[pd.DataFrame, Floats, str, Parts]:
    """Return rows, their draws (D, rows), the column of states, and the rows of each group."""
    if subject.measure in subject.data.details:
        raise MsltError(f"--measure {subject.measure} has no draws to plot. Choose another.")
    rows, draws = subject.draws()
    # A group whose intervals are blank has no draws to show.
    rows = subject.main_rows(rows[np.isfinite(draws).any(axis=0)])
    check_count(len(rows), len(rows), "rows")
    series = series_column(rows)
    keys = varying(rows, [name for name in rows.columns if name not in (series, "statistic")])
    return rows, draws, series, canvas.split(subject, rows, keys)


def _histogram(values: Floats) -> tuple[Floats, Floats]:
    """Return edges, and heights whose greatest is 1."""
    values = values[np.isfinite(values)]
    bins = int(np.clip(np.sqrt(len(values)), 5, 40))
    # A quantity with no sampling error still gets a bar.
    margin = 1e-6 * max(np.abs(values).max(), 1e-3)
    # A ratio can have a few draws so far out that the rest would fall in one bar.
    low, high = np.quantile(values, [0.025, 0.975])
    low, high = max(values.min(), 2 * low - high), min(values.max(), 2 * high - low)
    counts, edges = np.histogram(values, bins, (low - margin, high + margin))
    return edges, counts / counts.max()


def _chain_starts(subject: Subject, draws: int) -> Floats:
    chains = subject.data.details.get("draws")
    if chains is None or subject.data.interval != "posterior":
        return np.zeros(0)
    ends = chains.groupby("chain")["draw"].max().cumsum().to_numpy()
    return ends[:-1] if ends[-1] == draws else np.zeros(0)
