"""Transitions: their probabilities by age, fitted beside observed, and as a diagram of states."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import FuncFormatter, NullFormatter

from mslt.errors import MsltError
from mslt.inputs.states import ALL
from mslt.report.labels import capital
from mslt.report.plots import style
from mslt.report.plots.canvas import Canvas, check_count
from mslt.report.plots.curves import lines
from mslt.report.subject import Subject
from mslt.report.wording import ordered_states
from mslt.results.rows import in_order, marks, varying

# Probabilities that differ by more than this factor go on a logarithmic axis.
WIDE_RANGE = 300
LEAST_SHOWN = 1e-6
MOST_BOXES = 16
# With more moves than this, a move and its reverse share an arrow and none is labelled.
MOST_LABELLED = 12
# Shares of the way along an arrow, from its middle outwards, and the room that its number needs.
_WAY = np.array(sorted(np.linspace(0, 1, 41), key=lambda share: abs(share - 0.5)))[:, None]
CLEARANCE = 0.2


def transitions(subject: Subject, canvas: Canvas) -> str:
    """The probability of each move by age: against the data, where a model was fitted."""
    fitted = subject.data.details.get("fitted")
    if fitted is not None and not subject.asked:
        fitted = in_order(subject.data, fitted[marks(fitted, subject.only)])
        return _against_data(subject.asking(measure="fitted"), canvas, fitted)
    if subject.measure not in ("expectancy", "transitions"):
        raise MsltError(f"--measure {subject.measure} does not apply to --plot transitions.")
    subject = subject.asking(measure="transitions")
    frame = subject.frame()
    frame = frame[frame["start"] != frame["state"]].rename(columns={"start": "from"})
    groups = list(subject.data.groups.columns)
    move = frame.groupby([*groups, "from", "state"], dropna=False, observed=True)
    grids = [block.grid for block in subject.data.blocks]
    # In an open or closing last interval everyone is absorbed, which says nothing about the data.
    closes = all(grid.close != "stop" for grid in grids) and "until" not in subject.asked
    ordinary = frame["age"] < move["age"].transform("max") if closes else True
    frame = frame[ordinary & (move["value"].transform("max") > 0)]
    if frame["age"].nunique() < 2:
        raise MsltError("There are too few ages for a curve. Use --measure transitions instead.")
    bands = lines(subject, canvas, frame, "age", "state", [*groups, "from"], prefix="to ")

    typical = frame["value"][frame["value"] > LEAST_SHOWN]
    wide = len(typical) and typical.max() > WIDE_RANGE * typical.quantile(0.05)
    for ax in canvas.axes:
        if wide:
            ax.set_yscale("log", nonpositive="mask")
            ax.set_ylim(typical.min() / 1.3, min(1.0, typical.max() * 1.5))
            ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:.8f}".rstrip("0.") or "0"))
            ax.yaxis.set_minor_formatter(NullFormatter())
        else:
            ax.set_ylim(0, None, auto=None)
    scale = ", log scale" if wide else ""
    canvas.label("Age at the start of the interval (years)", f"{_per_step(subject)}{scale}")
    return f"The probability of ending each age interval in another state{bands}."


def _per_step(subject: Subject) -> str:
    ages = [block.grid.ages[block.grid.reported] for block in subject.data.blocks]
    widths = np.unique(np.concatenate([np.diff(own) for own in ages]).round(6))
    if len(widths) != 1:
        return "Probability per interval"
    return "Probability per year" if widths[0] == 1 else f"Probability per {widths[0]:g} years"


def _against_data(subject: Subject, canvas: Canvas, frame: pd.DataFrame) -> str:
    moves = "to" in frame
    series = "to" if moves else "state"
    if moves:
        frame = frame[frame["from"] != frame["to"]]
    before = frame.columns[: frame.columns.get_loc("observed")]
    keys = [name for name in before if name not in ("age", "n")]
    possible = frame.groupby(keys, dropna=False, observed=True)["fitted"].transform("max") > 0
    panels = canvas.split(subject, frame[possible], [name for name in keys if name != series])
    palette = style.Palette(subject.data, frame[series])
    entries: dict[str, Artist] = {}
    axes = canvas.panels(len(panels), sharex=True, sharey=True)
    for ax, (title, rows) in zip(axes, panels, strict=True):
        for name, own in rows.sort_values("age").groupby(series, sort=False, observed=True):
            (entries[name],) = ax.plot(own["age"], own["fitted"], **palette.line(name))
            area = 6 + 12 * canvas.panel_width * own["n"] / frame["n"].max()
            ax.scatter(own["age"], own["observed"], area, palette.colour(name), alpha=0.5, lw=0)
        canvas.title(ax, title)
        canvas.age_axis(subject, ax, is_age=False)
        ax.margins(x=0.02)
    top = np.nanmax(frame[["observed", "fitted"]].to_numpy(dtype=float))
    axes[0].set_ylim(-0.02 * top, 1.04 * top)
    what = "Transition probability" if moves else "Share of the living"
    if "between-visits" in subject.data.traits:
        what = "Probability between visits"
    canvas.label("Age (years)", what)
    dot = Line2D([], [], color=style.GREY, marker="o", markersize=4, linestyle="")
    key = {"observed (lines are fitted)": dot}
    prefix = "to " if moves else ""
    canvas.legend({f"{prefix}{name}": entries[name] for name in palette.sorted(entries)} | key)
    return (
        f"{what} by age: observed (dots, larger where they rest on more data) and fitted (lines)."
    )


def diagram(subject: Subject, canvas: Canvas) -> str:
    """States and moves. For one cohort, each arrow says how often its move is made."""
    people = subject.data.blocks[0].source.estimate(slice(0, 1)).population(None, moves=True)
    if people is not None and people.moves is None:
        raise MsltError("This table's method has no moves to draw. Use --plot survivors.")
    subject = subject.asking(measure="moves", cohort_size=100)
    frame = subject.frame()
    counts = frame.groupby(["from", "to"], sort=False, observed=True)["value"].sum()
    counts = counts[counts > 1e-9]
    states = [*ordered_states(subject.data), *subject.data.absorbing]
    check_count(len(states), MOST_BOXES, "states")
    crowded = len(counts) > MOST_LABELLED
    is_one = not varying(frame, [*subject.data.groups.columns, "start"])
    labelled = is_one and not crowded and subject.identified(frame).all()

    height = (1.2, 2.4, 3.2, 4.4)[np.digitize(len(states), [3, 4, 7])]
    (ax,) = canvas.panels(1, min(height, 0.55 * canvas.width) if canvas.is_narrow else height)
    palette = style.Palette(subject.data)
    places = dict(zip(states, _ring(len(states), len(subject.data.absorbing)), strict=True))
    boxes = {}
    for state, (x, y) in places.items():
        colour = palette.colour(state)
        shape = "square,pad=0.7" if state in subject.data.absorbing else "round,pad=0.7"
        box = {"boxstyle": shape, "fc": style.paler(colour, 2.2), "ec": colour, "lw": 1.5}
        name, size = style.label(capital(state), 16), 7.5 if canvas.is_narrow else 10
        text = ax.text(x, y, name, ha="center", va="center", size=size, bbox=box)
        boxes[state] = text.get_bbox_patch()
    curves = {}
    for origin, destination in counts.index:
        both = (destination, origin) in counts.index
        if crowded and both and states.index(origin) > states.index(destination):
            continue
        start, end = places[origin], places[destination]
        bend = 0.16 if both and not crowded else 0.0
        look: dict[str, Any] = {
            "arrowstyle": "<|-|>" if both and crowded else "-|>",
            "color": "#9a9a9a" if both and crowded else palette.colour(origin),
            "linewidth": 0.8 if crowded else 1.4,
            "mutation_scale": 9 if crowded else 14,
            "connectionstyle": f"arc3,rad={-bend}",
        }
        ends: dict[str, Any] = {"patchA": boxes[origin], "patchB": boxes[destination]}
        # Boxes get their size when they are drawn, so arrows come after them.
        ax.add_patch(FancyArrowPatch(start, end, shrinkA=3, shrinkB=3, zorder=4, **ends, **look))
        across = (end - start)[::-1] * (-1, 1)
        curves[origin, destination] = (
            start + _WAY * (end - start) + 2 * bend * _WAY * (1 - _WAY) * across
        )
    for move, amount in counts.items() if labelled else ():
        x, y = _clear_point(curves[move], [own for other, own in curves.items() if other != move])
        backing = {"boxstyle": "round,pad=0.2", "fc": "white", "lw": 0}
        words = f"{amount:.1f}" if amount >= 0.1 else f"{amount:.1g}"
        ax.text(x, y, words, ha="center", va="center", size=8.5, bbox=backing, zorder=5)
    points = np.array(list(places.values()))
    ax.set(xlim=(-2.1, 2.1), ylim=(points[:, 1].min() - 0.3, points[:, 1].max() + 0.35))
    ax.set_aspect("equal")
    ax.set(xticks=[], yticks=[], frame_on=False)
    caption = "The states, and the moves between them that the table allows."
    if not labelled:
        return caption
    start = frame["start"].iloc[0]
    whose = "" if start == ALL else f" starting in {start}"
    canvas.label(f"Expected moves per 100 people{whose}, from age {frame['age'].min():g}", None)
    return f"{caption} Numbers are the expected moves per 100 people."


def _clear_point(curve: Any, others: list[Any]) -> Any:
    """Return the point nearest an arrow's middle that no other arrow passes close to."""
    middle = curve[: len(curve) // 2]
    if not others:
        return middle[0]
    distances = np.linalg.norm(middle[:, None] - np.concatenate(others), axis=-1).min(axis=1)
    return middle[distances.clip(max=CLEARANCE).argmax()]


def _ring(size: int, absorbing: int) -> Any:
    """Return points (size, 2) clockwise on an ellipse, with the last `absorbing` at the bottom."""
    if size <= 2:
        return np.array([[-1.1, 0.0], [1.1, 0.0]])[:size]
    turns = (np.arange(size) + (absorbing + 1) / 2) / size
    return np.column_stack([-1.55 * np.sin(2 * np.pi * turns), -1.1 * np.cos(2 * np.pi * turns)])
