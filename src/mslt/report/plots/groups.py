"""Groups side by side: named row by row where a page has room, and otherwise ranked."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mslt.inputs.states import TOTAL
from mslt.phrases import count, position
from mslt.report import wording
from mslt.report.labels import capital
from mslt.report.plots import style
from mslt.report.plots.canvas import (
    HEIGHT,
    MARGIN,
    PANEL_MARGIN,
    Canvas,
    Parts,
    band,
    no_difference,
    rows_axis,
    with_intervals,
)
from mslt.report.plots.curves import series_column, tidy
from mslt.report.subject import Subject
from mslt.results.rows import label_columns, row_codes, value_column, varying

# Inches for a row with its value above the dot, and for the least that can be read.
ROOMY, TIGHT = 0.3, 0.135
MOST_RANKINGS = 12
NAMED_AT_EACH_END = 3


def ranking(subject: Subject, canvas: Canvas) -> str:
    """Groups in the order of their values."""
    return groups(subject, canvas, is_ranked=True)


def groups(subject: Subject, canvas: Canvas, is_ranked: bool = False) -> str:
    """A dot and an interval for each group, in a panel for each state."""
    frame = tidy(subject, subject.frame())
    series, value = series_column(frame), str(value_column(frame))
    labels = [name for name in label_columns(frame) if name not in (series, "statistic")]
    # With nothing else to compare, the starting states are the groups.
    if varying(frame, [name for name in labels if name != "start"]):
        frame = subject.main_rows(frame)
    keys, shared = varying(frame, labels), wording.constants(subject, frame, labels)
    palette = style.Palette(subject.data, frame[series])
    states, size = palette.sorted(frame[series]), row_codes(frame, keys).max() + 1
    unit = wording.unit_in_full(subject, shared, "lower" in frame)

    adds_up = subject.measure in ("expectancy", "share") and not (subject.comparison or is_ranked)
    is_stacked = adds_up and "lower" not in frame and len({*states} & {*subject.data.living}) > 4
    panels = 1 if is_stacked else len(facets(frame, series, palette))
    columns = panels if panels <= 4 else 3 if size <= 6 else min(5, math.ceil(panels / 2))
    columns = len(states) if "statistic" in frame and 1 < len(states) <= 4 else columns
    room = ((HEIGHT - MARGIN) / math.ceil(panels / columns) - PANEL_MARGIN) / size
    if room < TIGHT or (subject.along is not None and len(keys) > 1):
        return _ranked(subject, canvas, frame, keys, shared)

    rows = canvas.split(subject, frame, keys)
    if is_ranked:
        lead = frame[frame[series] == wording.lead_state(subject, frame, series)][value]
        rows.sort(key=lambda row: -np.nan_to_num(lead.reindex(row[1].index).max(), nan=-np.inf))
        rows.sort(key=lambda row: subject.totals(row[1], keys).all())
    frame = pd.concat([own.assign(_row=place) for place, (_, own) in enumerate(rows)])
    ticks, pitch = _ticks(canvas, rows, room)
    if is_stacked:
        (ax,) = canvas.panels(1, PANEL_MARGIN + pitch * size)
        _stacked(canvas, palette, frame[frame["state"].isin(subject.data.living)])
        rows_axis(ax, ticks, 8.5 if pitch >= ROOMY else 7.5)
        canvas.label(unit, None)
        return f"{wording.title(subject)}, laid end to end."

    axes = canvas.panels(panels, PANEL_MARGIN + pitch * size, columns, sharey=True)
    for ax, (title, state, own) in zip(axes, facets(frame, series, palette), strict=True):
        places = wording.places(subject, own if "statistic" in own else frame)
        _dots(ax, own, palette.colour(state), places, pitch >= ROOMY)
        no_difference(subject, ax.axvline)
        canvas.title(ax, title)
        rows_axis(ax, ticks, 8.5 if pitch >= ROOMY else 7.5)
        ax.xaxis.set_major_locator(canvas.ticks())
    canvas.label(unit, None)
    scales = " Each panel has its own scale." * (panels > 1)
    at = f", {shared}" if shared else ""
    return f"{wording.title(subject)}{at}{with_intervals(subject, frame)}.{scales}"


def _ticks(canvas: Canvas, rows: Parts, room: float) -> tuple[list[str], float]:
    """Return the rows' names and their height. Names wrap if there is `room`, in inches a row."""
    names = [capital(name or "everyone") for name, _ in rows]
    ticks = [style.label(name, 18 if canvas.is_narrow else 28) for name in names]
    pitch = ROOMY + 0.14 * max(tick.count("\n") for tick in ticks)
    if pitch <= room and len(rows) <= 16:
        return ticks, pitch
    if canvas.is_narrow:
        ticks = [style.label(name, 24) for name in names]
        return ticks, 0.17 + 0.125 * max(tick.count("\n") for tick in ticks)
    return [style.label(name, 44, 44) for name in names], min(room, 0.17)


def _dots(ax: Axes, rows: pd.DataFrame, colour: str, places: int, is_roomy: bool) -> None:
    amounts = rows[value_column(rows)]
    if "lower" in rows:
        ax.hlines(rows["_row"], rows["lower"], rows["upper"], color=colour, linewidth=1.5)
    ax.plot(amounts, rows["_row"], "o", color=colour, ms=5 if is_roomy else 4, mec="white", mew=0.5)
    for amount, row in zip(amounts, rows["_row"], strict=True):
        look: dict[str, Any] = {"xy": (amount, row), "xytext": (0, 4.5), "ha": "center"}
        if not is_roomy:
            look = {"xy": (1, row), "xytext": (2, 0), "va": "center"}
            look["xycoords"] = ax.get_yaxis_transform()
        ax.annotate(wording.amount(amount, places), textcoords="offset points", size=7.5, **look)
    ax.margins(x=0.15 if is_roomy else 0.05)
    # A total that the life table fixes would otherwise be drawn to a scale of thousandths.
    low, high = ax.get_xlim()
    if (spare := 2 * 10.0**-places - (high - low)) > 0:
        ax.set_xlim(low - spare / 2, high + spare / 2)


def facets(
    frame: pd.DataFrame, series: str, palette: style.Palette
) -> list[tuple[str, str, pd.DataFrame]]:
    """Return a title, a state and its rows for each panel. Statistics never share an axis."""
    parts = frame.groupby("statistic", sort=False) if "statistic" in frame else [("", frame)]
    return [
        (
            ": ".join(dict.fromkeys(filter(None, (state, statistic)))),
            state,
            rows[rows[series] == state],
        )
        for statistic, rows in parts
        for state in palette.sorted(rows[series])
    ]


def _stacked(canvas: Canvas, palette: style.Palette, frame: pd.DataFrame) -> None:
    """Draw a bar for each row with a part for each state, and its value where that fits."""
    ax, entries = canvas.axes[0], {}
    parts = frame.pivot(index="_row", columns="state", values=value_column(frame)).fillna(0.0)
    longest, left = parts.sum(axis=1).max(), np.zeros(len(parts))
    for state in palette.sorted(parts.columns):
        colour, amounts = palette.colour(state), parts[state].to_numpy()
        bars = ax.barh(parts.index, amounts, 0.75, left, color=colour, ec="white", lw=0.5)
        texts = [wording.amount(amount, wording.decimals([longest])) for amount in amounts]
        fitting = np.where(amounts > 0.45 * longest / canvas.width, texts, "")
        ax.bar_label(bars, fitting, label_type="center", size=7.5, color=style.ink_on(colour))
        left, entries[state] = left + amounts, bars[0]
    canvas.legend(entries)


def _ranked(
    subject: Subject, canvas: Canvas, frame: pd.DataFrame, keys: list[str], shared: str
) -> str:
    """Draw each panel's groups from the lowest to the highest, and name those at the ends."""
    series, value = series_column(frame), str(value_column(frame))
    palette, keys = style.Palette(subject.data, frame[series]), subject.labels.naming(keys)
    if len(facets(frame, series, palette)) > MOST_RANKINGS:
        frame = frame[frame[series].isin([wording.lead_state(subject, frame, series), TOTAL])]
    if subject.along is not None:
        ranked = [keys[position("--along", subject.along, keys)]]
    else:
        ranked = sorted(keys, key=lambda name: frame[name].nunique())[-1:]
    # A column that only describes the ranked one, as a region does an area, makes no panels.
    kinds = row_codes(frame, ranked).max()
    apart = [name for name in keys if row_codes(frame, [name, *ranked]).max() > kinds]
    each = len(facets(frame, series, palette))
    if subject.along is None and each * (row_codes(frame, apart).max() + 1) > MOST_RANKINGS:
        ranked, apart = keys, []
    parts = canvas.split(subject, frame, apart)
    panels = [
        (f"{title}: {name}" if name else title, state, own)
        for name, rows in parts
        for title, state, own in facets(rows, series, palette)
    ]
    # Two groups go side by side. Names need two columns' room too, where the page has it.
    if len(parts) == 2:
        panels.sort(key=lambda panel: palette.order.index(panel[1]))
    has_long_names = sum(frame[name].astype(str).str.len().max() for name in ranked) > 18
    is_paired = each == 1 or (len(panels) <= 8 and (len(parts) == 2 or has_long_names))
    axes = canvas.panels(
        len(panels), 2.6 if len(panels) <= 6 else 2.1, 2 if is_paired else min(each, 3)
    )
    key: dict[str, Any] = {}
    for ax, (title, state, own) in zip(axes, panels, strict=True):
        is_total = subject.totals(own, ranked)
        whole, own = (own[is_total], own[~is_total]) if not is_total.all() else (own[:0], own)
        own, colour = own.sort_values(value, kind="stable"), palette.colour(state)
        ranks = np.arange(1, len(own) + 1)
        if "lower" in own:
            width = min(1.2, 55 * canvas.panel_width / len(own))
            ax.vlines(ranks, own["lower"], own["upper"], style.paler(colour, 1.2), lw=width)
        ax.plot(ranks, own[value], "o", color=colour, ms=np.clip(300 / len(own), 1.3, 4), mew=0)
        if len(whole) == 1:
            key["all together"] = ax.axhline(whole[value].iloc[0], color=style.INK, lw=0.6)
        else:
            look: dict[str, Any] = {"color": style.INK, "lw": 0.6, "ls": (0, (4, 2))}
            key["median of the groups"] = ax.axhline(own[value].median(), **look)
        no_difference(subject, ax.axhline)
        _name_ends(subject, canvas, ax, own, ranked)
        canvas.title(ax, title)
        ax.margins(x=0.02, y=0.25)
        ax.xaxis.set_major_locator(canvas.ticks(is_whole=True))
    canvas.label("Rank, from the lowest", wording.unit_in_full(subject, shared))
    canvas.legend(key | ({wording.interval(subject): band()} if "lower" in frame else {}))
    size = count(len(frame.loc[~subject.totals(frame, ranked), ranked].drop_duplicates()), "group")
    return (
        f"{wording.title(subject)}{shared and ', ' + shared}: {size} in order of value"
        f"{with_intervals(subject, frame)}."
        + " Each panel has its own order and scale."
        * (len(panels) > 1)
    )


def _name_ends(
    subject: Subject, canvas: Canvas, ax: Axes, rows: pd.DataFrame, names: list[str]
) -> None:
    """List the highest and the lowest in the two corners that a rising curve leaves empty."""
    places, value = wording.places(subject, rows), value_column(rows)
    letters, size = int(11 * canvas.panel_width), min(NAMED_AT_EACH_END, len(rows) // 2)
    for heading, ends, corner in (
        ("Highest", rows.tail(size), {"x": 0.03, "y": 0.99, "va": "top"}),
        ("Lowest", rows.head(size), {"x": 0.99, "y": 0.02, "va": "bottom", "ha": "right"}),
    ):
        listed = [
            style.label(
                capital(subject.labels.describe({n: row[n] for n in names})), letters, letters
            )
            + f" ({wording.amount(row[value], places)})"
            for row in ends[::-1].to_dict("records")
        ]
        look: dict[str, Any] = {"size": 7.5, "transform": ax.transAxes, **corner}
        ax.text(s="\n".join([heading, *listed]), **look)
