"""A model's coefficients, each a dot on its interval."""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from mslt.errors import MsltError
from mslt.phrases import number
from mslt.report import wording
from mslt.report.labels import capital
from mslt.report.plots import style
from mslt.report.plots.canvas import (
    HEIGHT,
    MARGIN,
    PANEL_MARGIN,
    Canvas,
    check_count,
    rows_axis,
    with_intervals,
)
from mslt.report.plots.groups import TIGHT
from mslt.report.subject import Subject
from mslt.results.rows import label_columns

# By a table's traits, of which the last that is listed here counts: what exp(coefficient) is.
RATIOS = {"hazards": "Hazard ratio", "panel": "Odds ratio", "embedded": "Odds ratio"}
MOST_ROWS = int((HEIGHT - MARGIN - PANEL_MARGIN) / TIGHT)
# A limit this far from 0, on the scale of logarithms, runs off the panel.
FARTHEST = np.log(200)


def forest(subject: Subject, canvas: Canvas) -> str:
    """The terms under a heading for each transition, as ratios where the model is log-linear."""
    if not len(subject.data.details.get("coefficients", ())):
        raise MsltError(
            "--plot forest shows a model's coefficients, and this table has none. Fit a model with "
            "--formula, or use --plot groups."
        )
    frame = subject.asking(measure="coefficients").frame()
    terms = frame[frame["term"] != "Intercept"]
    frame = terms if len(terms) and "term" not in subject.only else frame
    ratio = [None, *(RATIOS[trait] for trait in subject.data.traits if trait in RATIOS)][-1]
    blocks = _blocks(subject, frame)
    # Too many rows for one column go in two, without their numbers.
    sizes = np.cumsum([len(rows) + bool(heading) for heading, rows in blocks])
    is_long = sizes[-1] > MOST_ROWS
    cut = int(np.abs(sizes - sizes[-1] / 2).argmin()) + 1 if is_long else len(blocks)
    sides = [side for side in (blocks[:cut], blocks[cut:]) if side]
    longest = max(sizes[cut - 1], sizes[-1] - sizes[cut - 1])
    check_count(int(longest), MOST_ROWS, "rows in a column")
    pitch = 0.3 if canvas.is_narrow else 0.21
    axes = canvas.panels(len(sides), PANEL_MARGIN + pitch * longest, sharex=True)
    for ax, side in zip(axes, sides, strict=True):
        ticks: list[str] = []
        headings = []
        for heading, rows in side:
            headings += [len(ticks)] * bool(heading)
            ticks += [heading] * bool(heading)
            _draw(subject, canvas, ax, rows, len(ticks), bool(ratio), not is_long)
            ticks += map(_term, rows["term"])
        letters = 24 if canvas.is_narrow or is_long else 44
        ticks = [style.label(capital(tick), letters, letters) for tick in ticks]
        rows_axis(ax, ticks, 8.5 if longest <= 40 and not canvas.is_narrow else 7.5)
        ax.set_ylim(longest - 0.4, -0.7)
        ax.grid(False)
        for place in headings:
            ax.get_yticklabels()[place].set_fontweight("bold")
        ax.axvline(float(bool(ratio)), color=style.GREY, linewidth=0.7, zorder=1)
        if ratio:
            _ratio_axis(ax, canvas)
    limits = f" ({wording.interval(subject)})" if "lower" in frame else ""
    canvas.label(f"{ratio or 'Coefficient'}{limits}{', log scale' * bool(ratio)}", None)
    return (
        f"{ratio or 'Coefficient'}s{with_intervals(subject, frame)}: for one unit more of a "
        "number, or for a category against its reference."
    )


def _blocks(subject: Subject, frame: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    keys = [name for name in label_columns(frame) if name != "term"]
    if not keys:
        return [("", frame)]
    parts = frame.groupby(keys, sort=False, dropna=False)
    return [(" → ".join(map(number, key)), rows) for key, rows in parts]


def _term(term: str) -> str:
    """Write sex[T.male] as "sex: male", and an interaction with a cross."""
    parts = re.split(r":(?![^\[(]*[\])])", term)
    return " × ".join(
        re.sub(r"^(?:C\((\w+).*\)|(.+?))\[(?:T\.)?(.*)\]$", r"\1\2: \3", p) for p in parts
    )


def _draw(
    subject: Subject,
    canvas: Canvas,
    ax: Any,
    rows: pd.DataFrame,
    first: int,
    is_ratio: bool,
    with_numbers: bool,
) -> None:
    values = rows.reindex(columns=["estimate", "lower", "upper"]).to_numpy(float)
    drawn, places = values, first + np.arange(len(rows))
    if is_ratio:
        values, drawn = np.exp(values.clip(-700, 700)), np.exp(values.clip(-FARTHEST, FARTHEST))
    colour = style.COLOURS[0]
    ax.hlines(places, drawn[:, 1], drawn[:, 2], color=colour, linewidth=1.3)
    ax.plot(np.where(drawn == values, drawn, np.nan)[:, 0], places, "s", color=colour, ms=3.5)
    for column, arrow in ((1, "<"), (2, ">")):
        cut = drawn[:, column] != values[:, column]
        if (cut := cut & ~np.isnan(values[:, column])).any():
            ax.plot(drawn[cut, column], places[cut], arrow, color=colour, ms=4)
    digits = subject.digits if subject.digits is not None else 2 if is_ratio else 3
    for place, row in zip(places, values, strict=True) if with_numbers else ():
        middle, low, high = (_written(amount, digits) for amount in row)
        limits = (
            ""
            if np.isnan(row).any()
            else f"{chr(10) if canvas.is_narrow else ' '}({low} to {high})"
        )
        words = "not estimated" if np.isnan(row[0]) else middle + limits
        look = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points", "va": "center"}
        ax.annotate(words, (1, place), (6, 0), size=7.5 if canvas.is_narrow else 8, **look)


def _written(value: float, digits: int) -> str:
    """Keep a digit of a number that would round to 0, and shorten a huge one."""
    if abs(value) > 1e5 or 0 < abs(value) < 0.5 * 10.0**-digits:
        return f"{value:.1g}".replace("-", "−")
    return wording.amount(value, digits)


def _ratio_axis(ax: Any, canvas: Canvas) -> None:
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    decades = np.log10(high / low) / (0.4 if canvas.is_narrow or len(canvas.axes) > 1 else 1)
    if high / low < 5:
        ax.xaxis.set_major_locator(canvas.ticks())
        ax.xaxis.get_major_locator().set_params(nbins=3 if canvas.is_narrow else 6)
    else:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
