"""The mortality file in the survey's own terms, and the paper's line through it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core.survival import Survival, hazard
from mslt.errors import MsltError
from mslt.inputs import syntax
from mslt.inputs.formula import Design, learn
from mslt.inputs.profiles import conditions
from mslt.io.mortality import read_mortality
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing, number, position
from mslt.stats.probit import first_aliased

COLUMNS = ["age", "width", "qx", "mx"]
OLDEST_AGE = 130


@dataclass(frozen=True)
class Mortality:
    """One life table for each cell, a combination of the matched covariates.

    Attributes
    ----------
    cells
        One row for each cell, with values spelt as in the survey.
    rows
        `cell`, then `COLUMNS`, in order of age.
    """

    cells: pd.DataFrame
    rows: pd.DataFrame

    @cached_property
    def tables(self) -> list[Survival]:
        return [
            Survival.from_columns(*part[COLUMNS].to_numpy(dtype=float).T)
            for _, part in self.rows.groupby("cell")
        ]

    @cached_property
    def spans(self) -> Floats:
        """The first and last exact ages that each cell covers, (2, cells)."""
        ends = (self.rows["age"] + self.rows["width"]).groupby(self.rows["cell"]).max()
        return np.array([[table.ages[0] for table in self.tables], ends])

    @cached_property
    def ages(self) -> Floats:
        """The starts of the intervals of the most detailed table, and its end if it has one."""
        return max((table.ages for table in self.tables), key=len)

    @property
    def step(self) -> float:
        """The width of the last closed interval, in which tables go on past the file."""
        return float(np.round(self.ages[-1] - self.ages[-2], 9)) if len(self.ages) > 1 else 1.0

    def find(self, values: pd.DataFrame) -> Ints:
        """Return the cell of each row of covariates, or -1."""
        if self.cells.columns.empty:
            return np.zeros(len(values), dtype=np.int64)
        known = pd.MultiIndex.from_frame(self.cells)
        return known.get_indexer(pd.MultiIndex.from_frame(values[self.cells.columns]))


def read_match(match: options.Names | Mapping[str, str]) -> dict[str, str]:
    """Read "sex,afam=race" as the mortality file's column for each of the survey's."""
    if isinstance(match, Mapping):
        return dict(match)
    parts = [name.partition("=") for name in options.names(match)]
    found = {ours.strip(): theirs.strip() or ours.strip() for ours, _, theirs in parts}
    if len(set(found.values())) < len(parts):
        raise MsltError("--match names a column twice. Name each once.")
    return {ours: theirs for ours, theirs in found.items() if fold(theirs) != "age"}


def read_cells(
    sheet: Sheet, match: Mapping[str, str], match_values: options.Assignments, survey: pd.DataFrame
) -> Mortality:
    """Read the file, keeping the tables whose values the `survey` has, and every number."""
    frame = read_mortality(sheet, list(match.values()))
    recodes = options.assignments("--match-values", match_values)
    for name in recodes.keys() - match.keys():
        raise MsltError(f"--match-values names {name!r}, which is not in --match. Add it there.")
    # Numbered columns cannot clash with the survey's names.
    rows = frame[COLUMNS].copy()
    for key, (ours, theirs) in enumerate(match.items()):
        ours_by_theirs = _spellings(survey[ours], frame[theirs], recodes.get(ours))
        rows[key] = frame[theirs].astype(object).map(ours_by_theirs)
    keys = list(range(len(match)))
    for key in keys:
        rows = rows.explode(key).dropna(subset=[key])
    if rows.empty:
        raise MsltError(
            f"No table of {sheet.name} has all its values in the survey. Check --match."
        )
    rows = rows.infer_objects().sort_values([*keys, "age"]).reset_index(drop=True)
    cell = rows.groupby(keys).ngroup() if keys else 0
    rows.insert(0, "cell", cell)
    cells = rows.drop_duplicates("cell")[keys].set_axis(list(match), axis=1)
    return Mortality(cells.reset_index(drop=True), rows[["cell", *COLUMNS]])


def _spellings(ours: pd.Series, theirs: pd.Series, recode: Any) -> dict[Any, list[Any]]:
    """Return the survey's values that each of the file's stands for."""
    have, offered = ours.dropna().unique().tolist(), theirs.dropna().unique().tolist()
    if recode is None and all(map(pd.api.types.is_numeric_dtype, (ours, theirs))):
        return {value: [value] for value in offered}
    wanted = {value: value for value in have}
    given = conditions(recode, "--match-values") if isinstance(recode, str) else recode or {}
    for value, target in given.items():
        place = position("--match-values", number(value), [number(each) for each in have])
        position("--match-values", number(target), [number(each) for each in offered])
        wanted[have[place]] = target
    found = {each: [v for v in have if fold(wanted[v]) == fold(each)] for each in offered}
    if not any(found.values()):
        raise MsltError(
            f"The survey's {ours.name} ({listing(have)}) shares no value with the mortality "
            f"file's {theirs.name} ({listing(offered)}). Say which is which, as in --match-values "
            f"{ours.name}={number(have[0]) if have else 'VALUE'}:{number(offered[0])}+..."
        )
    return found


def mean_age(table: Survival, start: float) -> float:
    """Return the mean age of a life table's population above an age."""
    ages = start + np.arange(OLDEST_AGE)
    return float(np.average(ages + 0.5, weights=table.person_years(ages)))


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


def fit_line(mortality: Mortality, formula: str, age: str, people: pd.DataFrame) -> Line:
    """Fit the line to the probabilities that the merge gives each person.

    `people` has `cell`, the exact ages `start` and `end`, and `weight`. Someone whose age group
    spans several of the file's intervals is shared among them as its person-years are.
    """
    if strays := set(syntax.check(formula).variables) - {"age", age, *mortality.cells.columns}:
        names = listing(sorted(strays))
        raise MsltError(f"--mortality-formula names {names}. Use only age and --match columns.")
    parts, width = [], mortality.step
    for cell, members in people.groupby("cell"):
        table = mortality.tables[cell]
        first = table.interval(members["start"].to_numpy())
        last = np.maximum(table.interval(members["end"].to_numpy() - 2 * AGE_TOLERANCE), first)
        lived, weights = np.maximum(table.person_years(table.ages), 1e-300), 0 * table.ages
        for (low, high), total in members["weight"].groupby([first, last]).sum().items():
            weights[low : high + 1] += total * lived[low : high + 1] / lived[low : high + 1].sum()
        ends = np.append(table.ages[1:], table.ages[-1] + 2 / table.hazards[-1])
        values = mortality.cells.iloc[[cell] * len(ends)].reset_index(drop=True)
        values["age"] = values[age] = (table.ages + ends) / 2
        parts.append((values[weights > 0], weights[weights > 0], table.hazards[weights > 0]))
    frame = pd.concat([values for values, _, _ in parts], ignore_index=True)
    weights, hazards = (np.concatenate([part[column] for part in parts]) for column in (1, 2))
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
