"""Type, colours and labels that every figure shares."""

import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb

from mslt.inputs.states import TOTAL
from mslt.phrases import number, printable
from mslt.report.wording import ordered_states
from mslt.results.data import TableData
from mslt.results.rows import ranks

INK, GREY, FAINT = "#222222", "#6b6b6b", "#e6e6e6"
# Okabe and Ito's colours, less their pale yellow, and four of Paul Tol's: both sets are made to
# stay distinct for colour-blind readers.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7"),
    *("#56B4E9", "#332288", "#999933", "#882255", "#88CCAA"),
)
ABSORBING_COLOURS = ("#555555", "#8c6d46", "#a0a0a0", "#3d4f5c")
# Lines differ in more than colour, for printing in grey.
DASHES: tuple[Any, ...] = ("-", (0, (5, 1.5)), (0, (1.2, 1.2)), (0, (5, 1.2, 1.2, 1.2)))
LONGEST_LABEL = 90


def settings() -> dict[Any, Any]:
    """Return matplotlib's settings for a figure printed 18 cm wide."""
    return {
        "font.family": "sans-serif",
        "font.size": 9,
        "text.color": INK,
        "text.usetex": False,
        "text.parse_math": True,
        "axes.titlesize": 9,
        "axes.titleweight": "bold",
        "axes.titlelocation": "left",
        "axes.labelsize": 9,
        "axes.labelcolor": INK,
        "axes.edgecolor": GREY,
        "axes.linewidth": 0.6,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.axisbelow": True,
        "axes.formatter.useoffset": False,
        "figure.labelsize": 9,
        "grid.color": FAINT,
        "grid.linewidth": 0.6,
        "legend.frameon": False,
        "legend.fontsize": 8.5,
        "lines.linewidth": 1.5,
        "svg.fonttype": "none",
        "svg.hashsalt": "mslt",
        "pdf.fonttype": 42,
    }


def label(value: object, width: int = 32, most: int = LONGEST_LABEL) -> str:
    """Make a user's text safe to draw: wrapped, and never read as mathematics."""
    text = printable(number(value))
    if len(text) > most:
        # Long names often differ only at their end.
        text = f"{text[: most - most // 3 - 1]}…{text[-(most // 3) :]}"
    return textwrap.fill(text, width).replace("$", r"\$")


class Palette:
    """The colour and dashes of each state. They depend on the table, never on the plot."""

    def __init__(
        self, data: TableData, others: Iterable[object] = (), of_states: bool = True
    ) -> None:
        known = [*ordered_states(data), *data.absorbing, TOTAL] if of_states else []
        extra = [name for name in dict.fromkeys(others) if name not in known]
        size = len(data.living) * of_states
        self.order: list[Any] = [*known[:size], *extra, *known[size:]]
        if of_states:
            self.order.sort(key=lambda name: ranks([name], data.order.get("state", ())))
        spread = [to_hex(colour) for colour in colormaps["viridis"](np.linspace(0, 0.92, size))]
        colours = [*(COLOURS if size <= len(COLOURS) else spread), *COLOURS * len(extra)]
        self._places = {name: place for place, name in enumerate([*known[:size], *extra])}
        self._colours = {name: colours[place] for name, place in self._places.items()}
        for place, name in enumerate(data.absorbing * of_states):
            self._colours[name] = ABSORBING_COLOURS[place % len(ABSORBING_COLOURS)]
        self._colours.setdefault(TOTAL, INK)

    def colour(self, state: Any) -> str:
        return self._colours[state]

    def line(self, state: Any) -> dict[str, Any]:
        dashes = DASHES[self._places[state] % len(DASHES)] if state in self._places else "-"
        width = 1.5 if state in self._places else 1.1
        return {"color": self.colour(state), "linestyle": dashes, "linewidth": width}

    def sorted(self, states: Iterable[Any]) -> list[Any]:
        present = set(states)
        return [state for state in self.order if state in present]


def ink_on(colour: str) -> str:
    """Return white or black, whichever reads better on a colour."""
    return "black" if np.dot(to_rgb(colour), (0.3, 0.59, 0.11)) > 0.5 else "white"


def paler(colour: str, steps: float) -> str:
    """Mix a colour with white."""
    return to_hex(tuple(1 - (1 - np.array(to_rgb(colour))) * 0.45**steps))


@contextmanager
def missing_letters() -> Iterator[list[warnings.WarningMessage]]:
    """Collect matplotlib's warnings of letters that its font lacks, in place of showing them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "Glyph .* missing")
        yield caught
