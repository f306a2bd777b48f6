"""Where a panel model has nothing to say, and last intervals that never, or hardly, end."""

import numpy as np
import pandas as pd

from mslt.core import parallel
from mslt.models.panel.source import ESTIMATE, PanelSource, ShareChances
from mslt.phrases import number, pairs
from mslt.results.data import Gap
from mslt.results.open_end import too_long
from mslt.tables.states import States

CHUNK_CELLS = 1_000_000


def find_gaps(source: PanelSource, states: States, labels: pd.DataFrame) -> tuple[Gap, ...]:
    """List the rows of probabilities that are stand-ins, each with its error."""
    ages, step = source.grid.ages, source.grid.widths[0]
    cause = "is not determined by the data, and the result depends on it. Simplify --formula"
    if isinstance(source.chances, ShareChances):
        cause = "has nobody in it, and the result depends on it. Smooth over ages with --formula"
    gaps = []
    for groups in _chunks(source, len(labels)):
        _, unknown, endless = source.flows(groups, ESTIMATE)
        unknown[:, -1, -1] |= endless
        is_last = np.zeros(unknown.shape, dtype=bool)
        is_last[:, -1, -1] = endless
        for row, age, duration, origin in np.argwhere(unknown).tolist():
            group, kind = divmod(groups.start * source.kinds + row, source.kinds)
            values = {name: labels[name].iloc[group] for name in labels.columns}
            place = f"{states.living[origin]} at age {number(ages[age])}"
            place += "" if source.start is None else f" and duration {number(duration * step)}"
            place += f" for {pairs(values)}" if values else ""
            message = f"The state {place} {cause}, or shorten the table with --ages."
            if is_last[row, age, duration, origin]:
                message = (
                    f"The state {place} never leads to an absorbing state, and the last interval "
                    "is open, so the expectancy is infinite. End the table earlier with --ages, "
                    "or with --close stop or --close die; or add --mortality FILE."
                )
            gaps.append(Gap(group, (kind, age, duration, origin), message))
    return tuple(gaps)


def check_last_interval(source: PanelSource, size: int) -> tuple[str, ...]:
    """Warn where the probabilities that hold for ever give lives longer than anyone's."""
    grid, longest = source.grid, 0.0
    for groups in _chunks(source, size) if grid.close == "open" else ():
        last = source.flows(groups, ESTIMATE)[0][:, 0, -1, -1]
        staying = last[..., : last.shape[-2]]
        steps = np.linalg.inv(np.eye(last.shape[-2]) - staying).sum(axis=-1)
        longest = max(longest, float(steps.max() - 0.5) * grid.widths[-1])
    return too_long(grid, float(grid.ages[-1]), longest)


def _chunks(source: PanelSource, size: int) -> list[slice]:
    return parallel.spans(size, CHUNK_CELLS // source.cells + 1)
