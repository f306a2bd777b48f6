"""The mortality file's part in a table: its ages, each profile's life table, and its `ax`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mslt.arrays import AGE_TOLERANCE, Ints
from mslt.core.calibration import Runs
from mslt.core.survival import NEARLY_ALL
from mslt.errors import MsltError
from mslt.inputs.grid import Grid, make_grid, table_ages
from mslt.inputs.mortality import LifeTables
from mslt.inputs.profiles import Profile
from mslt.inputs.respondents import OLDEST_AGE
from mslt.methods.cross_section.line import (
    finest_ages,
    last_step,
)
from mslt.methods.cross_section.source import (
    EcologicalSource,
)
from mslt.notes import Note, warn
from mslt.options import AgeRange, Close
from mslt.phrases import count, listing, number

LAST_AGE = 100
# The years lost are so nearly proportional to the probability of death that this many do.
ROUNDS = 8


def mortality_grid(
    mortality: LifeTables, youngest: float, ages: AgeRange, close: Close | None
) -> Grid:
    """Take the mortality file's intervals, and go on past it in steps of the last."""
    step, ends = last_step(mortality), bool(np.isfinite(mortality.spans[1]).all())
    starts = finest_ages(mortality)
    beyond = starts[-1] + step * np.arange(1, 2 + int(OLDEST_AGE / step))
    edges = np.round(np.append(starts, beyond), 9)

    def holding(age: float) -> int:
        return max(int(np.searchsorted(edges, age + AGE_TOLERANCE, "right")) - 1, 0)

    first = holding(youngest)
    last = len(starts) - 2 if ends else max(holding(LAST_AGE), first)
    if ages is not None:
        asked = table_ages(ages, float(np.diff(edges).min()), (0, 0))[[0, -1]]
        first, last = map(holding, asked)
        if asked[1] > OLDEST_AGE:
            raise MsltError(f"--ages ends past {OLDEST_AGE}. The last interval can stay open.")
        for age, place in zip(asked, (first, last), strict=True):
            if abs(edges[place] - age) > 1e-3:
                raise MsltError(
                    f"--ages: no interval of the mortality file starts at {number(age)}. "
                    f"The nearest start at {listing(edges[place : place + 2])}."
                )
    return make_grid(
        edges[first : last + 1], np.diff(edges)[first : last + 1], close, is_bounded=ends
    )


def observed_cells(
    mortality: LifeTables, profiles: Sequence[Profile], model: str | None, notes: list[Note]
) -> Ints:
    """Return the cell of each profile whose mortality is observed, and -1 for the others."""
    if model in ("fitted", "sampled"):
        return np.full(len(profiles), -1)
    keys = mortality.cells.columns
    named = pd.DataFrame([{key: each.fixed.get(key) for key in keys} for each in profiles])
    cells = mortality.find(named)
    lacking = int((cells < 0).sum())
    if lacking and model == "observed":
        raise MsltError(
            "--mortality-model observed needs each profile to name a table of the mortality file. "
            f"Fix {listing(keys)} in --profile or --by, or use --mortality-model fitted."
        )
    if lacking < len(cells):
        notes.append(
            Note("mortality-model", "Mortality is the file's own (--mortality-model observed).")
        )
    if 0 < lacking < len(cells):
        notes.append(
            warn(
                "mixed-mortality-models",
                f"The mortality of {count(lacking, 'profile')} is fitted instead, since the file "
                "has no table for it. To compare them alike, use --mortality-model fitted.",
            )
        )
    return cells


def check_cover(mortality: LifeTables, cells: Ints, grid: Grid, notes: list[Note]) -> None:
    """Refuse a table that starts before its life table, and note one that goes on past it."""
    mortality.check_cover(cells, grid.ages[0])
    for cell in np.unique(cells):
        end = mortality.spans[1, cell]
        if grid.end > end + AGE_TOLERANCE:
            notes.append(
                warn(
                    "mortality-extended",
                    f"Mortality ends at {number(end)}; its last rate holds from there.",
                )
            )
        elif grid.ages[-1] > (last := mortality.tables[cell].ages[-1]):
            notes.append(
                Note(
                    "mortality-extended",
                    f"The death rate at {number(last)}+ holds at every later age.",
                )
            )


def keeping_years(source: EcologicalSource, mortality: LifeTables, cells: Ints) -> EcologicalSource:
    """Let constant forces lose the years that a life table with `ax` does, in each interval."""
    grid = source.grid
    own = [g for g, cell in enumerate(cells) if cell >= 0 and mortality.tables[cell].has_ax]
    steps = len(grid.ages) - (grid.close != "stop")
    if source.method != "exponential" or not own or not steps:
        return source
    edges = grid.edges[: steps + 1]
    lost, later = np.zeros((2, len(cells), 1, steps))
    for group in own:
        lost[group, 0], later[group, 0] = mortality.tables[cells[group]].years_lost(
            edges, grid.close != "stop"
        )
    runs = Runs(np.arange(steps + 1), False, len(grid.ages), 2, 1, np.diff(edges))
    for _ in range(ROUNDS):
        found, q = runs.mortality(source.estimate(slice(0, len(cells))), later), source.q.copy()
        factors = np.divide(lost, found, out=np.ones(lost.shape), where=found > 0)[own, 0]
        q[own, :steps] = np.minimum(q[own, :steps] * factors, NEARLY_ALL)
        source = replace(source, q=q)
    return source
