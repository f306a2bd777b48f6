"""The states as boxes, and the moves between them as arrows."""

from typing import Any

import numpy as np
from matplotlib.patches import FancyArrowPatch

from mslt.errors import MsltError
from mslt.inputs.states import ALL
from mslt.report.plots import style
from mslt.report.plots.canvas import Canvas, check_count
from mslt.report.subject import Subject, varying

MOST_BOXES = 16
# With more moves than this, a move and its reverse share an arrow and none is labelled.
MOST_LABELLED = 12


def diagram(subject: Subject, canvas: Canvas) -> str:
    """States and moves. For one cohort, each arrow says how often its move is made."""
    people = subject.data.blocks[0].source.estimate(slice(0, 1)).population(None, moves=True)
    if people is not None and people.moves is None:
        raise MsltError("This table's method has no moves to draw. Use --plot survivors.")
    frame = subject.asking(measure="moves", cohort_size=100).frame()
    counts = frame.groupby(["from", "to"], sort=False, observed=True)["value"].sum()
    counts = counts[counts > 1e-9]
    states = [*style.ordered_states(subject.data), *subject.data.absorbing]
    check_count(len(states), MOST_BOXES, "states")
    crowded = len(counts) > MOST_LABELLED
    labelled = not crowded and not varying(frame, [*subject.data.groups.columns, "start"])

    (ax,) = canvas.panels(1, height=(1.2, 2.4, 3.2, 4.4)[np.digitize(len(states), [3, 4, 7])])
    palette = style.Palette(subject.data)
    places = dict(zip(states, _ring(len(states), len(subject.data.absorbing)), strict=True))
    boxes = {}
    for state, (x, y) in places.items():
        colour = palette.colour(state)
        shape = "square,pad=0.7" if state in subject.data.absorbing else "round,pad=0.7"
        box = {"boxstyle": shape, "fc": style.paler(colour, 2.2), "ec": colour, "lw": 1.5}
        text = ax.text(x, y, style.label(state, 16), ha="center", va="center", size=10, bbox=box)
        boxes[state] = text.get_bbox_patch()
    for (origin, destination), amount in counts.items():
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
        if labelled:
            along = end - start
            x, y = start + along * (0.5 if bend else 0.42) + bend / 2 * along[::-1] * (-1, 1)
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


def _ring(size: int, absorbing: int) -> Any:
    """Return points (size, 2) clockwise on an ellipse, with the last `absorbing` at the bottom."""
    if size <= 2:
        return np.array([[-1.1, 0.0], [1.1, 0.0]])[:size]
    turns = (np.arange(size) + (absorbing + 1) / 2) / size
    return np.column_stack([-1.55 * np.sin(2 * np.pi * turns), -1.1 * np.cos(2 * np.pi * turns)])
