"""A projected population by age, at its first and its last step."""

import numpy as np
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

from mslt.errors import MsltError
from mslt.inputs.states import TOTAL
from mslt.report.plots import style
from mslt.report.plots.canvas import MOST_SERIES, Canvas, check_count
from mslt.report.subject import Subject
from mslt.results.rows import varying


def pyramid(subject: Subject, canvas: Canvas) -> str:
    """Bars by age, stacked by state: the first step to the left, and the last to the right."""
    if "project" not in subject.asked:
        raise MsltError("--plot pyramid needs a projection. Add --project FILE and --steps.")
    frame = subject.frame().dropna(subset="population")
    palette = style.Palette(subject.data)
    states = palette.sorted(set(frame["state"]) - {TOTAL})
    check_count(len(states), MOST_SERIES, "states")
    first, last = frame["step"].min(), frame["step"].max()
    panels = canvas.split(subject, frame, varying(frame, subject.data.groups.columns))
    axes, bars, short = canvas.panels(len(panels), sharey=True), {}, EngFormatter(sep="")
    for ax, (title, rows) in zip(axes, panels, strict=True):
        for step, side in {first: -1, last: 1}.items():
            people = rows[rows["step"] == step].pivot(
                index="age", columns="state", values="population"
            )
            ages, edge = people.index.to_numpy(), np.zeros(len(people))
            height = np.diff(ages).min() if len(ages) > 1 else 1.0
            for state in (state for state in states if state in people):
                amounts, colour = side * people[state].to_numpy(), palette.colour(state)
                bars[state] = ax.barh(ages, amounts, 0.9 * height, edge, align="edge", color=colour)
                edge = edge + amounts
            place, align = (0.98, "right") if side > 0 else (0.02, "left")
            ax.text(place, 0.99, f"Step {step}", ha=align, va="top", transform=ax.transAxes)
        reach = max(np.abs(ax.get_xlim()))
        ax.set_xlim(-reach if first < last else 0, reach)
        ax.set_ylim(ages[0], ages[-1] + height + (ages[-1] + height - ages[0]) / 10)
        ax.axvline(0, color="white", linewidth=1)
        ax.xaxis.set_major_locator(MaxNLocator(max(4, int(canvas.panel_width)), symmetric=True))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda people, _: short(abs(people))))
        canvas.title(ax, title)
    canvas.label("People in the age group", "Age (years)")
    canvas.legend({state: bars[state][0] for state in states})
    sides = f"step {first} to the left and step {last} to the right"
    return (
        f"The projected population by age and state: {sides if first < last else f'step {last}'}."
    )
