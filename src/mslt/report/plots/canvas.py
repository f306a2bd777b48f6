"""A figure's panels, which always fit a page, and how the rows of a result are dealt among them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from mslt.errors import MsltError
from mslt.report import wording
from mslt.report.labels import capital
from mslt.report.plots import style
from mslt.report.subject import Subject
from mslt.report.text import DAGGER
from mslt.results.rows import row_codes

# Inches: a journal's page less its caption, and a phone's screen.
WIDTH, HEIGHT, NARROW = 7.1, 8.9, 3.6
# The room for the axis label and the key, and for a panel's title and ticks.
MARGIN, PANEL_MARGIN = 0.6, 0.5
MOST_PANELS = 36
MOST_SERIES = 21
Parts = list[tuple[str, pd.DataFrame]]


class TooCrowded(MsltError):
    """A figure that nobody could read."""


class Canvas:
    """Where a plot goes: a new figure made by `make`, or the user's own axes.

    A narrow figure is for a screen, and may be of any height. With more than `most_panels`, curves
    are summed up across groups.
    """

    def __init__(
        self,
        make: Callable[..., Figure] = Figure,
        ax: Axes | None = None,
        is_narrow: bool = False,
        most_panels: int = MOST_PANELS,
    ) -> None:
        self._make, self._given = make, ax
        self.is_narrow, self.most_panels = is_narrow, most_panels
        self.width, self._tallest = (NARROW, math.inf) if is_narrow else (WIDTH, HEIGHT)
        self.axes: list[Axes] = []
        self.columns = 1
        self.has_unidentified = False
        self._long_titles: list[tuple[Axes, Text, str, int]] = []
        self.entries: dict[str, Artist] = {}

    @property
    def figure(self) -> Figure:
        figure = self.axes[0].get_figure(root=True)
        assert figure is not None
        return figure

    @property
    def panel_width(self) -> float:
        return (self.width - 0.5) / self.columns

    def split(self, subject: Subject, frame: pd.DataFrame, columns: Sequence[str]) -> Parts:
        """Return the rows for each combination of `columns`, with words for it."""
        unknown = frame.index[~subject.identified(frame)]
        self.has_unidentified |= len(unknown) > 0
        if not columns:
            return [("", frame)] if len(frame) else []
        columns, parts = subject.labels.naming(columns), []
        # Parts that begin with the same word stay together.
        frame = frame.iloc[row_codes(frame, columns[:1]).argsort(kind="stable")]
        for key, rows in frame.groupby(columns, sort=False, dropna=False, observed=True):
            words = subject.labels.describe(dict(zip(columns, key, strict=True)))
            mark = DAGGER if len(unknown) and rows.index.isin(unknown).any() else ""
            parts.append((words and words + mark, rows))
        return [(words or "everyone" * (len(parts) > 1), rows) for words, rows in parts]

    def panels(
        self,
        count: int,
        height: float | None = None,
        columns: int | None = None,
        **sharing: Any,
    ) -> list[Axes]:
        """Make `count` panels in rows, each `height` inches high if the page has room."""
        check_count(count, MOST_PANELS, "panels")
        if self._given is not None:
            if count > 1:
                raise MsltError(
                    f"This plot has {count} panels, so it cannot go in one `ax`. Choose one with "
                    "`only`, or leave out `ax`."
                )
            self.axes = [self._given]
            return self.axes
        if self.is_narrow:
            self.columns = 1 if count <= 3 or height else 2
        else:
            square = 2 if count == 4 else max(min(count, 3), math.ceil(math.sqrt(count)))
            self.columns = min(count, columns or square)
        rows = math.ceil(count / self.columns)
        height = height or min(3.4, 0.6 + 0.6 * self.panel_width)
        layout = ConstrainedLayoutEngine(wspace=0.06, hspace=0.04, w_pad=0.06, h_pad=0.05)
        size = self.width, min(rows * height + MARGIN, self._tallest)
        figure = self._make(figsize=size, layout=layout)
        grid = figure.subplots(rows, self.columns, squeeze=False, **sharing).ravel()
        for place, spare in enumerate(grid[count:], start=count):
            spare.remove()
            grid[place - self.columns].tick_params(labelbottom=True)
        self.axes = list(grid[:count])
        for ax in self.axes:
            ax.tick_params(labelsize=8, color=style.GREY, labelcolor=style.INK, width=0.6, length=3)
        return self.axes

    def title(self, ax: Axes, text: str) -> None:
        size = 9 if self.panel_width > 1.5 else 7.5
        letters = int(100 * self.panel_width / size)
        words = capital(text)
        title = ax.set_title(style.label(words, letters, most=4 * letters), size=size, pad=4)
        # A short title fits whatever room the names of rows leave.
        if self._given is None and len(words) > letters / 2.5:
            self._long_titles.append((ax, title, words, letters))

    def fit_titles(self) -> None:
        """Wrap the titles that turn out wider than their panels."""
        if not self._long_titles:
            return
        with style.missing_letters():
            self.figure.draw_without_rendering()
            for ax, title, words, letters in self._long_titles:
                for fewer in range(letters - 1, 7, -1):
                    if title.get_window_extent().width <= ax.get_window_extent().width:
                        break
                    title.set_text(style.label(words, fewer, most=4 * letters))

    def ticks(self, is_whole: bool = False) -> MaxNLocator:
        """Return as many round ticks as fit along a panel."""
        return MaxNLocator(
            max(2, int(1.6 * self.panel_width)), steps=[1, 2, 5, 10], integer=is_whole
        )

    def age_axis(self, subject: Subject, ax: Axes, is_age: bool = True) -> None:
        """Finish the bottom axis of a curve, and shade any ages beyond a model's data."""
        ax.margins(x=0)
        ax.grid(axis="y")
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=2))
        if not (is_age and subject.data.seen_ages):
            return
        (youngest, oldest), (low, high) = subject.data.seen_ages, ax.dataLim.intervalx
        look: dict[str, Any] = {"fc": "#ffffff70", "ec": "#d2d2d2", "hatch": "////", "lw": 0}
        for start, end in ((low, min(youngest, high)), (max(oldest, low), high)):
            if end - start >= 1:
                self.entries["ages beyond the data"] = ax.axvspan(start, end, zorder=1.5, **look)

    def label(self, x: str | None, y: str | None) -> None:
        """Label the axes, once for all panels."""
        tall = 12 * (self.figure.get_figheight() - MARGIN)
        for text, width, alone, together in (
            (x, 12 * self.width, self.axes[0].set_xlabel, self.figure.supxlabel),
            (y, max(tall, 24), self.axes[0].set_ylabel, self.figure.supylabel),
        ):
            if text:
                words = style.label(text, int(width), most=300)
                if self.has_unidentified and text is x:
                    words += f"\n{DAGGER} Not identified by the data"
                is_alone = len(self.axes) == 1 and not (self.is_narrow and text is x)
                (alone if is_alone else together)(words)

    def legend(self, entries: Mapping[str, Artist]) -> None:
        """Put a key above the panels: these entries, then those that the canvas has gathered."""
        entries = {**entries, **self.entries}
        if not entries:
            return
        handles, labels = list(entries.values()), [style.label(capital(name)) for name in entries]
        if self._given is not None:
            self._given.legend(handles, labels)
            return
        room = int(14 * self.width)
        longest = max(len(line) for text in labels for line in text.split("\n"))
        total = sum(len(text) + 7 for text in labels)
        fit = len(labels) if total <= room else max(1, room // (longest + 7))
        columns = math.ceil(len(labels) / math.ceil(len(labels) / fit))
        # A long key makes the figure taller, not its panels shorter.
        lines = math.ceil(sum(text.count("\n") + 1 for text in labels) / columns)
        self.figure.set_figheight(min(self.figure.get_figheight() + 0.19 * lines, self._tallest))
        self.figure.legend(
            handles, labels, loc="outside upper center", ncols=columns, columnspacing=1.4
        )


def rows_axis(ax: Axes, ticks: Sequence[str], size: float = 8.5) -> None:
    """Name each row of a panel down its left side."""
    ax.set_yticks(range(len(ticks)), ticks)
    ax.set_ylim(len(ticks) - 0.5, -0.7)
    ax.tick_params(axis="y", length=0, labelsize=size)
    ax.spines["left"].set_visible(False)
    ax.grid(axis="y")


def no_difference(subject: Subject, line: Callable[..., Any]) -> None:
    """In a comparison, mark the value of no difference with `axhline` or `axvline`."""
    if subject.comparison:
        line(float(subject.comparison == "ratio"), color=style.GREY, linewidth=0.7, zorder=1)


def band() -> Artist:
    return Patch(color=style.GREY, alpha=0.25, linewidth=0)


def with_intervals(subject: Subject, frame: pd.DataFrame) -> str:
    return f", with {wording.interval(subject)}s" if "lower" in frame else ""


def check_count(count: int, most: int, what: str) -> None:
    if not count:
        raise MsltError("There is nothing to plot: the result has no such rows.")
    if count > most:
        raise TooCrowded(
            f"This plot would have {count:,} {what}; the most that can be read is {most}. Choose "
            'some with --only, as in --only "sex=f,state=healthy|total".'
        )
