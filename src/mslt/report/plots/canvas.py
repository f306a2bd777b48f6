"""A figure's panels, and how the rows of a result are dealt among them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mslt.errors import MsltError
from mslt.inputs.states import ALL
from mslt.report import wording
from mslt.report.plots import style
from mslt.report.subject import Subject

WIDTH = 7.1
MOST_PANELS = 24
MOST_SERIES = 21
# On one line, by the number of panels in a row.
LETTERS_IN_TITLE = (72, 33, 24, 18, 13)


class TooCrowded(MsltError):
    """A figure that nobody could read."""


class Canvas:
    """Where a plot goes: a new figure made by `make`, or the user's own axes."""

    def __init__(self, make: Callable[..., Figure] = Figure, ax: Axes | None = None) -> None:
        self._make, self._given = make, ax
        self.axes: list[Axes] = []
        self.columns = 1

    @property
    def figure(self) -> Figure:
        figure = self.axes[0].get_figure(root=True)
        assert figure is not None
        return figure

    def panels(
        self,
        count: int,
        height: float | None = None,
        columns: int | None = None,
        **sharing: Any,
    ) -> list[Axes]:
        """Make `count` panels in rows, each `height` inches high."""
        if self._given is not None:
            if count > 1:
                raise MsltError(
                    f"This plot has {count} panels, so it cannot go in one `ax`. Choose one with "
                    "`only`, or leave out `ax`."
                )
            self.axes = [self._given]
            return self.axes
        self.columns = columns or (count if count <= 3 else 2 if count == 4 else 3 + (count > 9))
        rows = math.ceil(count / self.columns)
        height = height or (3.7, 2.7, 2.0, 1.6)[min(self.columns, 4) - 1]
        layout = ConstrainedLayoutEngine(wspace=0.06, hspace=0.04, w_pad=0.06, h_pad=0.05)
        figure = self._make(figsize=(WIDTH, rows * height + 0.6), layout=layout)
        grid = figure.subplots(rows, self.columns, squeeze=False, **sharing).ravel()
        for place, spare in enumerate(grid[count:], start=count):
            spare.remove()
            grid[place - self.columns].tick_params(labelbottom=True)
        self.axes = list(grid[:count])
        for ax in self.axes:
            ax.tick_params(labelsize=8, color=style.GREY, labelcolor=style.INK, width=0.6, length=3)
        return self.axes

    def title(self, ax: Axes, text: str) -> None:
        ax.set_title(style.label(text, LETTERS_IN_TITLE[self.columns - 1], most=200))

    def ticks(self) -> MaxNLocator:
        """Return as many round ticks as fit along a panel."""
        return MaxNLocator(max(2, 11 // self.columns), steps=[1, 2, 5, 10])

    def label(self, x: str | None, y: str | None) -> None:
        """Label the axes, once for all panels."""
        tall = 11 * self.figure.get_figheight()
        for text, width, alone, together in (
            (x, 90, self.axes[0].set_xlabel, self.figure.supxlabel),
            (y, int(max(tall, 30)), self.axes[0].set_ylabel, self.figure.supylabel),
        ):
            if text:
                (alone if len(self.axes) == 1 else together)(style.label(text, width, most=300))

    def legend(self, entries: Mapping[str, Artist]) -> None:
        if not entries:
            return
        handles, labels = list(entries.values()), [style.label(name) for name in entries]
        if self._given is not None:
            self._given.legend(handles, labels)
            return
        longest = max(len(line) for text in labels for line in text.split("\n"))
        total = sum(len(text) + 7 for text in labels)
        fit = len(labels) if total <= 100 else max(1, 100 // (longest + 7))
        columns = math.ceil(len(labels) / math.ceil(len(labels) / fit))
        # A long key makes the figure taller, not its panels shorter.
        lines = sum(text.count("\n") + 1 for text in labels) / columns
        self.figure.set_figheight(self.figure.get_figheight() + 0.19 * (math.ceil(lines) - 1))
        self.figure.legend(
            handles, labels, loc="outside upper center", ncols=columns, columnspacing=1.4
        )


def age_axis(ax: Axes) -> None:
    ax.margins(x=0)
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3))


def band_entry(subject: Subject) -> dict[str, Artist]:
    return {wording.interval(subject): Patch(color=style.GREY, alpha=0.25, linewidth=0)}


def check_count(count: int, most: int, what: str) -> None:
    if not count:
        raise MsltError("There is nothing to plot: the result has no such rows.")
    if count > most:
        raise TooCrowded(
            f"This plot would have {count:,} {what}; the most that can be read is {most}. Choose "
            'some with --plot-only, as in --plot-only "sex=f,state=healthy|total".'
        )


def main_starts(subject: Subject, frame: pd.DataFrame) -> Any:
    """Mark the rows of the whole population, unless there are none or others were asked for."""
    everyone = frame["start"] == ALL if "start" in frame else pd.Series(False, index=frame.index)
    if "start" in subject.only or not everyone.any() or everyone.all():
        return pd.Series(True, index=frame.index).to_numpy()
    return (~everyone if subject.asked.get("by_birth") else everyone).to_numpy()


def split(frame: pd.DataFrame, columns: Sequence[str]) -> list[tuple[str, pd.DataFrame]]:
    """Return the rows for each combination of `columns`, with words for it."""
    if not columns:
        return [("", frame)] if len(frame) else []
    columns = wording.naming(frame, columns)
    parts = frame.groupby(list(columns), sort=False, dropna=False, observed=True)
    return [(wording.describe(dict(zip(columns, key, strict=True))), rows) for key, rows in parts]
