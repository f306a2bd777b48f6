"""Setting up the life tables of some profiles: their ages, prevalence and mortality."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core import parallel
from mslt.core.schedules import CLOSES, Close
from mslt.core.survival import Survival
from mslt.errors import MsltError, warn
from mslt.models.cross_section.mortality import (
    OLDEST_AGE,
    Line,
    Mortality,
    line_probabilities,
)
from mslt.models.cross_section.source import EcologicalSource
from mslt.models.formula import Design
from mslt.models.profiles import Profile, profile_matrices
from mslt.phrases import choose, count, listing, number
from mslt.results.data import Grid
from mslt.tables.age_range import AgeRange, table_ages

LAST_AGE = 100
# The line is warned about when it misses a life expectancy of the file by this many years.
LINE_TOLERANCE = 1.0
MOST_AUDITED = 200_000


@dataclass(frozen=True)
class Health:
    """The probit's design, and how it reads age.

    Attributes
    ----------
    age
        The name of the survey's age column, which a formula may use in place of `age`.
    span
        The youngest and oldest exact ages of the survey.
    groups : (2, groups), optional
        With age dummies, the start and the middle of each of the survey's age groups.
    """

    design: Design
    age: str
    span: tuple[float, float]
    groups: Floats | None

    def rows(self, profiles: Sequence[Profile], ages: Floats) -> Floats:
        """Return design rows (profiles, ages, P)."""
        if self.groups is not None:
            starts, middles = self.groups
            ages = middles[np.maximum(np.searchsorted(starts, ages, "right") - 1, 0)]
        return profile_matrices(self.design, profiles, age_steps(self.age, ages))

    def edge_rows(self, profiles: Sequence[Profile], grid: Grid) -> Floats:
        """Return rows at the exact ages that bound the intervals, from the middles on each side."""
        edges = np.append(grid.ages, grid.ages[-1] + grid.widths[-1])
        widths = np.concatenate([grid.widths[:1], grid.widths, grid.widths[-1:]])
        middles = np.append(edges[0] - widths[0] / 2, edges + widths[1:] / 2)
        # Nobody is younger than 0.
        middles[0] = middles[0] if middles[0] > 0 else middles[1]
        rows = self.rows(profiles, middles)
        earlier = (widths[1:] / (widths[:-1] + widths[1:]))[:, None]
        return earlier * rows[:, :-1] + (1 - earlier) * rows[:, 1:]


def age_steps(name: str, ages: Floats) -> pd.DataFrame:
    return pd.DataFrame({"age": ages, name: ages})


def make_grid(mortality: Mortality, youngest: float, ages: AgeRange, close: str | None) -> Grid:
    """Take the mortality file's intervals, and go on past it in steps of the last."""
    step, ends = mortality.step, bool(np.isfinite(mortality.spans[1]).all())
    rule: Close = (
        ("stop" if ends else "open") if close is None else choose("--close", close, CLOSES)
    )
    beyond = mortality.ages[-1] + step * np.arange(1, 2 + int(OLDEST_AGE / step))
    edges = np.round(np.append(mortality.ages, beyond), 9)

    def holding(age: float) -> int:
        return max(int(np.searchsorted(edges, age + AGE_TOLERANCE, "right")) - 1, 0)

    first = holding(youngest)
    last = len(mortality.ages) - 2 if ends else max(holding(LAST_AGE), first)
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
    return Grid(edges[first : last + 1], np.diff(edges)[first : last + 1], rule)


def observed_cells(
    mortality: Mortality, profiles: Sequence[Profile], model: str | None, notes: list[str]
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
        notes.append("Mortality is the file's own (--mortality-model observed).")
    if 0 < lacking < len(cells):
        notes.append(
            warn(
                f"The mortality of {count(lacking, 'profile')} is fitted instead, since the file "
                "has no table for it. To compare them alike, use --mortality-model fitted."
            )
        )
    return cells


def check_cover(mortality: Mortality, cells: Ints, grid: Grid, notes: list[str]) -> None:
    """Refuse a table that starts before its life table, and note one that goes on past it."""
    for cell in np.unique(cells):
        first, end = mortality.spans[:, cell]
        if grid.ages[0] < first - AGE_TOLERANCE:
            raise MsltError(f"One life table starts at {number(first)}. Start --ages there too.")
        if grid.end > end + AGE_TOLERANCE:
            notes.append(warn(f"Mortality ends at {number(end)}; its last rate holds from there."))
        elif grid.ages[-1] > (last := mortality.tables[cell].ages[-1]):
            notes.append(f"The death rate at {number(last)}+ holds at every later age.")


def describe_line(line: Line, mortality: Mortality, age: str, grid: Grid) -> list[str]:
    """Say what the line is, and how far its life expectancies are from the file's."""
    notes = [f"Fitted mortality is the line probit(q) ~ {line.design.formula}."]
    cells = mortality.cells[mortality.spans[0] <= grid.ages[0]]
    for name in cells.columns.intersection(line.design.levels):
        cells = cells[cells[name].isin(line.design.levels[name])]
    if cells.index.empty:
        return notes
    middles = age_steps(age, grid.ages + grid.widths / 2)
    scores = line.design.matrix(cells.merge(middles, how="cross")) @ line.coefficients
    fitted = line_probabilities(scores.reshape(len(cells), -1), grid.widths / line.width)
    ends = [grid.ages[0]] if grid.close == "open" else [grid.ages[0], grid.end]
    gaps = [
        Survival.of_probabilities(grid.ages, grid.widths, q).person_years(np.array(ends))[0]
        - mortality.tables[cell].person_years(np.array(ends))[0]
        for cell, q in zip(cells.index, fitted, strict=True)
    ]
    worst = float(np.abs(gaps).max())
    miss = f"The line misses the file's life expectancies at {number(ends[0])} by up to {worst:.2f}"
    if worst <= LINE_TOLERANCE:
        return [*notes, f"{miss} years."]
    remedy = "Give it more terms with --mortality-formula, or use --mortality-model observed."
    return [*notes, warn(f"{miss} years. {remedy}")]


def streams(*arrays: Floats) -> tuple[int, ...]:
    """Number each profile by its own values, so that asking for others does not change it."""
    rows = np.hstack([array.reshape(len(array), -1) for array in arrays])
    return tuple(zlib.crc32(row.tobytes()) for row in rows.astype("<f4") + np.float32(0))


def audit_notes(source: EcologicalSource, draws: int) -> list[str]:
    """State the method's two limits, with how often its matrices needed the fallback."""
    groups, ages = source.q.shape
    checked = min(draws, max(1, MOST_AUDITED // (groups * ages)), 250)
    per_task = max(1, MOST_AUDITED // (10 * ages * max(checked, 1)))
    made, empty, negative = np.sum(
        [
            source.audit(part, slice(0, checked) if draws else None)
            for part in parallel.spans(groups, per_task)
        ],
        axis=0,
    ).tolist()
    notes = [
        "The data fix only prevalence and the years and shares of life in the `all` rows. Results "
        "by starting state, moves, episodes, risks and what-ifs come from a uniform prior on the "
        "tables that fit those margins."
    ]
    which = f" in the first {count(checked, 'draw')}" if checked < draws else ""
    matrices = count(made, "transition matrix", "transition matrices") + which
    if negative:
        notes.append(
            f"{negative:,} of {matrices} ({negative / made:.0%}) imply a negative death rate in "
            "one state, as the paper's conditions allow. Their probabilities are valid, so moves, "
            "risks and what-ifs are computed from those."
        )
    if empty:
        notes.append(
            f"For {empty:,} of {matrices} no table met the paper's conditions, so both states "
            "were given the same mortality and the smallest flow that fits the margins."
        )
    return notes
