"""The paper's line through the probits of the life tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mslt.arrays import AGE_TOLERANCE, Floats
from mslt.core.survival import Survival, hazard
from mslt.errors import MsltError
from mslt.inputs import syntax
from mslt.inputs.formula import Design, learn
from mslt.inputs.grid import Grid
from mslt.inputs.mortality import LifeTables
from mslt.inputs.respondents import OLDEST_AGE
from mslt.notes import Note, warn
from mslt.phrases import listing, number
from mslt.stats.newton import first_aliased

# The line is warned about when it misses a life expectancy of the file by this many years.
LINE_TOLERANCE = 1.0


def mean_age(table: Survival, start: float) -> float:
    """Return the mean age of a life table's population above an age."""
    ages = start + np.arange(OLDEST_AGE)
    return float(np.average(ages + 0.5, weights=table.person_years(ages)))


def finest_ages(mortality: LifeTables) -> Floats:
    """Return the starts of the intervals of the most detailed table, and its end if it has one."""
    return max((table.ages for table in mortality.tables), key=len)


def last_step(mortality: LifeTables) -> float:
    """Return the width of the last closed interval, in which tables go on past the file."""
    ages = finest_ages(mortality)
    return float(np.round(ages[-1] - ages[-2], 9)) if len(ages) > 1 else 1.0


@dataclass(frozen=True)
class Line:
    """The regression of `probit(q)`, for intervals of one `width`, with a unit error variance."""

    design: Design
    width: float
    coefficients: Floats
    covariance: Floats

    def draw(self, random: np.random.Generator, size: int) -> Floats:
        noise = random.standard_normal((size, len(self.coefficients)))
        return self.coefficients + noise @ np.linalg.cholesky(self.covariance).T

    def frame(self) -> pd.DataFrame:
        se = np.sqrt(np.diag(self.covariance))
        return pd.DataFrame({"term": self.design.columns, "estimate": self.coefficients, "se": se})

    def record(self) -> dict[str, Any]:
        return {
            "design": self.design.record(),
            "width": self.width,
            "coefficients": self.coefficients,
            "covariance": self.covariance,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Line":
        design = Design.from_record(record["design"])
        return cls(design, record["width"], record["coefficients"], record["covariance"])


def line_probabilities(scores: Floats, relative_widths: Floats) -> Floats:
    """Return `q` from the line's values, for intervals so many times as wide as its own."""
    return -np.expm1(special.log_ndtr(-scores) * relative_widths)


def fit_line(mortality: LifeTables, formula: str, age: str, people: pd.DataFrame) -> Line:
    """Fit the line to the probabilities that the merge gives each person.

    `people` has `cell`, the exact ages `start` and `end`, and `weight`. Someone whose age group
    spans several of the file's intervals is shared among them as its person-years are. The last
    row is open only if it is labelled so, and is left out if it has no rate of its own.
    """
    if strays := set(syntax.check(formula).variables) - {"age", age, *mortality.cells.columns}:
        names = listing(sorted(strays))
        raise MsltError(f"--mortality-formula names {names}. Use only age and --match columns.")
    parts, width = [], last_step(mortality)
    for cell, members in people.groupby("cell"):
        table = mortality.tables[cell]
        first = table.interval(members["start"].to_numpy())
        last = np.maximum(table.interval(members["end"].to_numpy() - 2 * AGE_TOLERANCE), first)
        lived, weights = np.maximum(table.person_years(table.ages), 1e-300), 0 * table.ages
        for (low, high), total in members["weight"].groupby([first, last]).sum().items():
            weights[low : high + 1] += total * lived[low : high + 1] / lived[low : high + 1].sum()
        span = mortality.column("span")[mortality.members[cell][-1]]
        weights[-1] *= not np.isnan(span)
        ends = np.append(
            table.ages[1:], table.ages[-1] + (span if np.isfinite(span) else 2 / table.hazards[-1])
        )
        values = mortality.cells.iloc[[cell] * len(ends)].reset_index(drop=True)
        values["age"] = values[age] = (table.ages + ends) / 2
        parts.append((values[weights > 0], weights[weights > 0], table.hazards[weights > 0]))
    frame = pd.concat([values for values, _, _ in parts], ignore_index=True)
    weights, hazards = (np.concatenate([part[column] for part in parts]) for column in (1, 2))
    if not len(frame):
        raise MsltError("The life table has no death rate at the survey's ages. Give mx for them.")
    unusable = (hazards <= 0) | (hazards * width >= hazard(np.ones(1), 1.0))
    if unusable.any():
        raise MsltError(
            f"The probability of death is 0 or 1 at age {number(frame['age'][unusable].iloc[0])}, "
            "which has no probit. Give mortality in wider age groups."
        )
    design, x = learn(formula, frame)
    if (aliased := first_aliased(x)) is not None:
        raise MsltError(
            f"The mortality term {design.columns[aliased]} follows from those before it. "
            "Leave it out of --mortality-formula."
        )
    orthonormal, triangle = np.linalg.qr(x * np.sqrt(weights)[:, None])
    root, scores = np.linalg.inv(triangle), -special.ndtri_exp(-hazards * width)
    return Line(design, width, root @ (orthonormal.T @ (scores * np.sqrt(weights))), root @ root.T)


def age_steps(name: str, ages: Floats) -> pd.DataFrame:
    return pd.DataFrame({"age": ages, name: ages})


def describe_line(line: Line, mortality: LifeTables, age: str, grid: Grid) -> list[Note]:
    """Say what the line is, and how far its life expectancies are from the file's."""
    notes = [
        Note("mortality-line", f"Fitted mortality is the line probit(q) ~ {line.design.formula}.")
    ]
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
        return [*notes, Note("mortality-line", f"{miss} years.")]
    remedy = "Give it more terms with --mortality-formula, or use --mortality-model observed."
    return [*notes, warn("mortality-line", f"{miss} years. {remedy}")]
