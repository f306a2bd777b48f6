"""Outside mortality: reading life tables, and matching them to a study's groups.

`core.survival` has the rule that then places a life table on a study's ages.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mslt import options
from mslt.arguments import does_nothing
from mslt.arrays import Floats, Ints
from mslt.core.survival import Survival
from mslt.errors import MsltError
from mslt.inputs.grid import WIDTH_TOLERANCE
from mslt.io.ax import SEX_CODES
from mslt.io.mortality import mortality_roles, read_mortality
from mslt.io.open_interval import EXTENDED
from mslt.io.sheet import Sheet
from mslt.notes import Note, except_for
from mslt.options import Close, conditions
from mslt.phrases import fold, listing, number, pairs, position

COLUMNS = ["age", "width", "qx", "mx"]
MARKS = ["has_ax", "repeats", "is_extended"]


class LifeTableOptions(NamedTuple):
    """`--mortality-per`, `--match-values`, and the file's column for each of the study's.

    Without `match`, the columns that both have are matched. `extends` is false under
    `--close die`, where that closes the study's own grid and not the life table's.
    """

    per: float | None = None
    match_values: options.Assignments = None
    match: Mapping[str, str] | None = None
    extends: bool = True


@dataclass(frozen=True)
class Matching:
    """How a study's groups are found in a side file.

    Letter case and stray spaces do not count, and F, women and female are one sex.

    Attributes
    ----------
    columns
        The file's column for each of the study's.
    values
        For some of the study's columns, the file's value for some of theirs, folded.
    things
        What the file holds, for messages.
    """

    columns: Mapping[str, str]
    values: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    things: str = "life tables"

    def key(self, name: str, value: Any, is_ours: bool) -> str:
        """Reduce one side's value of the study's column `name` to what identifies it."""
        text = fold(value)
        text = self.values.get(name, {}).get(text, text) if is_ours else text
        is_sex = {fold(name), fold(self.columns[name])} & {"sex", "gender"}
        return SEX_CODES.get(text, text) if is_sex else text

    def shares_values(self, name: str, ours: pd.Series, theirs: Iterable[Any]) -> bool:
        """Say whether any of the file's values is among the study's."""
        return bool({self.key(name, v, False) for v in theirs} & set(self._keys(name, ours, True)))

    def find(self, ours: pd.DataFrame, theirs: pd.DataFrame) -> Ints:
        """Return the row of `theirs` for each of `ours`, or -1. Both have the study's names."""
        if not self.columns:
            return np.zeros(len(ours), dtype=np.int64)
        known, wanted = self._index(theirs, False), self._index(ours, True)
        if known.has_duplicates:
            # Tables in a study's own terms have one for each of its spellings.
            spelled = [
                pd.MultiIndex.from_frame(f[list(self.columns)].map(fold)) for f in (theirs, ours)
            ]
            if spelled[0].is_unique and (spelled[1].isin(spelled[0]) == wanted.isin(known)).all():
                return spelled[0].get_indexer(spelled[1])
            raise MsltError(
                f"The {self.things} spell one value of {listing(self.columns)} in two ways. Write "
                "it alike in every row."
            )
        return known.get_indexer(wanted)

    def require(self, ours: pd.DataFrame, theirs: pd.DataFrame, name: str) -> Ints:
        """As `find`, but refuse a group that the file `name` lacks."""
        places = self.find(ours, theirs)
        for group in ours[places < 0][list(self.columns)].head(1).to_dict("records"):
            known = "; ".join(f"{self.columns[n]} is {listing(theirs[n].unique())}" for n in group)
            absent = (
                n
                for n, v in group.items()
                if self.key(n, v, True) not in self._keys(n, theirs[n], False)
            )
            column = next(absent, next(iter(group)))
            raise MsltError(
                f"{name} has no life table for {pairs(group)}. There, {known}. Add the table, or "
                "say which value is which, as in --match-values "
                f"{column}={number(group[column])}:VALUE."
            )
        return places

    def _keys(self, name: str, column: pd.Series, is_ours: bool) -> Any:
        codes, distinct = pd.factorize(column)
        return np.array([*(self.key(name, v, is_ours) for v in distinct), ""], dtype=object)[codes]

    def _index(self, frame: pd.DataFrame, is_ours: bool) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self._keys(n, frame[n], is_ours) for n in self.columns])


@dataclass(frozen=True)
class LifeTables:
    """One life table for each cell, a combination of the matched columns.

    Attributes
    ----------
    cells
        One row for each cell, under the study's names.
    rows
        `cell`, then the columns of `read_mortality`, by cell and age. As read, the index is the
        row of the sheet.
    """

    name: str
    cells: pd.DataFrame
    rows: pd.DataFrame
    matching: Matching

    @classmethod
    def of(cls, cells: pd.DataFrame, rows: pd.DataFrame, name: str = "--mortality") -> Self:
        """Take tables whose cells are spelled as the study spells them."""
        return cls(name, cells, rows, Matching({column: column for column in cells.columns}))

    def column(self, name: str) -> Floats:
        return self.rows[name].to_numpy(dtype=float)

    @property
    def has_ax(self) -> bool:
        return any(table.has_ax for table in self.tables)

    @cached_property
    def members(self) -> list[Ints]:
        """The positions in `rows` of each cell's table."""
        return np.split(np.arange(len(self.rows)), np.flatnonzero(np.diff(self.rows["cell"])) + 1)

    @cached_property
    def tables(self) -> list[Survival]:
        values = self.rows[COLUMNS].to_numpy(dtype=float)
        marks = self.rows.reindex(columns=MARKS, fill_value=False).to_numpy(dtype=bool)
        return [
            Survival.from_columns(
                *values[own].T,
                has_ax=bool(marks[own, 0].any()),
                repeats_last=bool(marks[own[-1], 1]),
            )
            for own in self.members
        ]

    @cached_property
    def spans(self) -> Floats:
        """The first and last exact ages that each cell covers, (2, cells)."""
        ages, widths = self.column("age"), self.column("width")
        return np.array([(ages[own[0]], ages[own[-1]] + widths[own[-1]]) for own in self.members]).T

    def closed_by(self, close: Close, notes: list[Note]) -> "LifeTables":
        """Undo an extension of mortality, and its warning, for a model's table in which all die."""
        if close != "die" or "is_extended" not in self.rows:
            return self
        notes[:] = except_for(notes, EXTENDED)
        rates = self.rows["mx"].mask(self.rows["is_extended"], 2 / self.rows["width"].shift())
        return replace(self, rows=self.rows.assign(mx=rates))

    def find(self, groups: pd.DataFrame) -> Ints:
        """Return the cell of each row of group values, or -1."""
        return self.matching.find(groups, self.cells)

    def require(self, groups: pd.DataFrame) -> Ints:
        return self.matching.require(groups, self.cells, self.name)

    def check_cover(self, cells: Ints, first: float, end: float = -np.inf) -> None:
        """Refuse ages that the tables of some cells do not reach."""
        for low, high in self.spans[:, np.unique(cells)].T:
            if first < low - WIDTH_TOLERANCE or end > high + WIDTH_TOLERANCE:
                covered = "+" if np.isinf(high) else f" to {number(high)}"
                runs = (
                    f"starts at {number(first)}"
                    if first < low - WIDTH_TOLERANCE
                    else f"runs to {number(end)}"
                )
                raise MsltError(
                    f"{self.name} covers ages {number(low)}{covered}, but the table "
                    f"{runs}. Give a life table that covers it, with an open last interval if the "
                    "table has one, or choose other ages."
                )

    def in_terms_of(self, covariates: pd.DataFrame) -> "LifeTables":
        """Spell the cells as a model's covariates do, keeping their values and every number."""
        # Numbered columns cannot clash with the study's names.
        rows, keys = self.rows[[*COLUMNS, *MARKS, "span"]].copy(), list(range(self.cells.shape[1]))
        for key, name in enumerate(self.cells.columns):
            spelled = self._spellings(name, covariates[name])
            rows[key] = self.cells[name].astype(object).map(spelled).to_numpy()[self.rows["cell"]]
        for key in keys:
            rows = rows.explode(key).dropna(subset=[key])
        if rows.empty:
            raise MsltError(
                f"No table of {self.name} has all its values in the data. Check the columns that "
                "both have."
            )
        rows = rows.infer_objects().sort_values([*keys, "age"]).reset_index(drop=True)
        rows.insert(0, "cell", rows.groupby(keys).ngroup() if keys else 0)
        cells = rows.drop_duplicates("cell")[keys].set_axis(list(self.cells.columns), axis=1)
        return LifeTables.of(cells.reset_index(drop=True), rows.drop(columns=keys), self.name)

    def _spellings(self, name: str, ours: pd.Series) -> dict[Any, list[Any]]:
        """Return the study's values that each of the file's stands for."""
        theirs, key = self.cells[name], partial(self.matching.key, name)
        have, offered = ours.dropna().unique().tolist(), theirs.unique().tolist()
        if name not in self.matching.values and all(
            map(pd.api.types.is_numeric_dtype, (ours, theirs))
        ):
            return {value: [value] for value in offered}
        found = {each: [v for v in have if key(v, True) == key(each, False)] for each in offered}
        if not any(found.values()):
            raise MsltError(
                f"The data's {name} ({listing(have)}) shares no value with the "
                f"{self.matching.columns[name]} of {self.name} ({listing(offered)}). Say which is "
                "which, as in --match-values "
                f"{name}={number(have[0]) if have else 'VALUE'}:{number(offered[0])}+..."
            )
        return found


def read_life_tables(
    sheet: Sheet, study: pd.DataFrame, given: LifeTableOptions, close: Close | None = None
) -> LifeTables:
    """Read the life tables for a `study`, whose columns are its groups or covariates."""
    return tables_in(sheet, read_matching(sheet, study, given), given.per, close, given.extends)


def tables_in(
    sheet: Sheet,
    matching: Matching,
    per: float | None,
    close: Close | None = None,
    extends: bool = True,
) -> LifeTables:
    """Read a life table for each combination of the matched columns.

    Unless it `extends` mortality, all die within one interval of an open group of unknown length.
    """
    flag, by = sheet.flag("per"), list(matching.columns.values())
    scale = 1.0 if per is None else options.positive(flag, per)
    rows = read_mortality(sheet, by, close, scale, extends)
    if not mortality_roles(sheet).keys() & {"qx", "mx"} and per is not None:
        sheet.add(does_nothing(flag, f"{sheet.name} has neither qx nor mx"))
    elif scale != 1:
        sheet.note("scaled", f"Values of qx and mx were divided by {number(scale)}.")
    cell = rows.groupby(by, observed=True, sort=False).ngroup() if by else pd.Series(0, rows.index)
    cells = rows.loc[~cell.duplicated(), by].set_axis(list(matching.columns), axis=1)
    rows = rows.drop(columns=by).assign(cell=cell)
    return LifeTables(sheet.name, cells.reset_index(drop=True), rows, matching)


def read_matching(sheet: Sheet, study: pd.DataFrame, given: LifeTableOptions) -> Matching:
    """Settle which columns are matched, and check `--match-values` against both sides."""
    columns = given.match
    if columns is None:
        columns = {name: name for name in study.columns if sheet.has(name)}
        if others := [name for name in study.columns if name not in columns]:
            sheet.note(
                "common-mortality",
                f"{sheet.name} has no column {listing(others)}: groups that differ only in that "
                "have the same mortality.",
            )
    values, flag = {}, "--match-values"
    for name, recode in options.assignments(flag, given.match_values).items():
        if name not in columns:
            raise MsltError(
                f"{flag} names {name!r}, but the life tables are matched on: "
                f"{listing(columns) or 'age alone'}. Name one of those."
            )
        recode = conditions(recode, flag) if isinstance(recode, str) else recode
        if not hasattr(recode, "items"):
            raise MsltError(f"{flag} {name} needs pairs of values, as in 1:male+2:female.")
        ours, theirs = (
            study[name].dropna().unique(),
            pd.unique(sheet.values(columns[name], covariate=False)),
        )
        for value, target in recode.items():
            position(flag, number(value), [number(each) for each in ours])
            position(flag, number(target), sorted(number(each) for each in theirs))
        values[name] = {fold(value): fold(target) for value, target in recode.items()}
    return Matching(columns, values)


def read_match(match: options.Names | Mapping[str, str]) -> dict[str, str]:
    """Read `--match sex,afam=race` as the file's column for each of the study's."""
    if isinstance(match, Mapping):
        return {str(ours): str(theirs) for ours, theirs in match.items()}
    parts = [name.partition("=") for name in options.names(match)]
    found = {ours.strip(): theirs.strip() or ours.strip() for ours, _, theirs in parts}
    if len(set(found.values())) < len(parts):
        raise MsltError("--match names a column twice. Name each once.")
    return {ours: theirs for ours, theirs in found.items() if fold(theirs) != "age"}


def describe_placing(name: str, lives: Iterable[LifeTables]) -> Note:
    """Say how life tables are read between their own ages."""
    rule = "Within each of its intervals the force of mortality is constant."
    if any(life.has_ax for life in lives):
        rule = "Its ax is kept: the table has its life expectancy at each age."
    return Note("outside-mortality", f"Mortality is from {name}. {rule}")
