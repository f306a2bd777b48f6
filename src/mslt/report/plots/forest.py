"""A model's coefficients, each a dot on its interval."""

from typing import Any

import numpy as np
import pandas as pd

from mslt.errors import MsltError
from mslt.phrases import INTERCEPT, number
from mslt.report import wording
from mslt.report.kinds import FORESTS
from mslt.report.labels import capital, term_in_words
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

MOST_ROWS = int((HEIGHT - MARGIN - PANEL_MARGIN) / TIGHT)
# A ratio beyond this, or below its inverse, runs off the panel.
FARTHEST = 200
NEAR_ONE = (0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001)


def forest(subject: Subject, canvas: Canvas) -> str:
    """The terms under a heading for each transition, as ratios where the model is log-linear."""
    if not len(subject.data.details.get("coefficients", ())):
        raise MsltError(
            "--plot forest shows a model's coefficients, and this table has none. Fit a model with "
            "--formula, or use --plot groups."
        )
    if "measure" not in subject.asked:
        details = subject.data.details
        subject = subject.asking(measure=next(n for n in FORESTS if len(details.get(n, ()))))
    frame = subject.frame()
    check_count(len(frame), len(frame), "rows")
    terms = frame[frame["term"] != INTERCEPT]
    frame = terms if len(terms) and "term" not in subject.only else frame
    ratio, name = subject.measure != "coefficients", capital(wording.what(subject))[:-1]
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
            _draw(subject, canvas, ax, rows, len(ticks), ratio, not is_long)
            ticks += map(term_in_words, rows["term"])
        letters = 24 if canvas.is_narrow or is_long else 44
        ticks = [style.label(capital(tick), letters, letters) for tick in ticks]
        rows_axis(ax, ticks, 8.5 if longest <= 40 and not canvas.is_narrow else 7.5)
        ax.set_ylim(longest - 0.4, -0.7)
        ax.grid(False)
        for place in headings:
            ax.get_yticklabels()[place].set_fontweight("bold")
        ax.axvline(float(ratio), color=style.GREY, linewidth=0.7, zorder=1)
        if ratio:
            _ratio_axis(ax, 4 if canvas.is_narrow or is_long else 8)
    limits = f" ({wording.interval(subject)})" if "lower" in frame else ""
    canvas.label(f"{name}{limits}{', log scale' * ratio}", None)
    return (
        f"{name}s{with_intervals(subject, frame)}: for one unit more of a "
        "number, or for a category against its reference."
    )


def _blocks(subject: Subject, frame: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    keys = [name for name in label_columns(frame) if name != "term"]
    if not keys:
        return [("", frame)]
    parts = frame.groupby(keys, sort=False, dropna=False)
    return [(" → ".join(map(number, key)), rows) for key, rows in parts]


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
        drawn = values.clip(1 / FARTHEST, FARTHEST)
    colour = style.COLOURS[0]
    ax.hlines(places, drawn[:, 1], drawn[:, 2], color=colour, linewidth=1.3)
    ax.plot(np.where(drawn == values, drawn, np.nan)[:, 0], places, "s", color=colour, ms=3.5)
    for column, arrow in ((1, "<"), (2, ">")):
        cut = drawn[:, column] != values[:, column]
        if (cut := cut & ~np.isnan(values[:, column])).any():
            ax.plot(drawn[cut, column], places[cut], arrow, color=colour, ms=4)
    for index, (place, row) in enumerate(zip(places, values, strict=True)) if with_numbers else ():
        digits = wording.telling_apart(rows.iloc[[index]], 2 if is_ratio else 3)
        digits = digits if subject.digits is None else subject.digits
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


def _ratio_axis(ax: Any, most: int) -> None:
    """Put round ratios on a logarithmic axis: the roundest first, where they have room."""
    ax.set_xscale("log")
    low, high = np.log(ax.get_xlim())
    tens = 10.0 ** np.array([0, 1, -1, 2, -2])
    near_one = [1 + sign * step for step in NEAR_ONE for sign in (1, -1)]
    ticks: list[float] = []
    for tick in (*tens, 0.5, *2 * tens, *5 * tens, *3 * tens, 1.5, 0.7, *near_one):
        is_apart = all(abs(np.log(tick / other)) > (high - low) / most for other in ticks)
        ticks += [tick] * bool(is_apart and low <= np.log(tick) <= high)
    ax.set_xticks(sorted(ticks), [f"{tick:g}" for tick in sorted(ticks)])
    ax.minorticks_off()
