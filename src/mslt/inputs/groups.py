"""`--by`: which group each row belongs to, and rows that repeat."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing, nearest, pairs, position


@dataclass(frozen=True)
class Input:
    """A file that a result was made from."""

    name: str
    sha256: str


@dataclass(frozen=True)
class Groups:
    """One row of `frame` for each group, in sorted order, and each data row's place in it."""

    frame: pd.DataFrame
    codes: Ints

    def phrase(self, group: int) -> str:
        """Return " for sex=f", or nothing where there is only one table."""
        values = {name: self.frame[name].iloc[group] for name in self.frame.columns}
        return f" for {pairs(values)}" if values else ""


@dataclass(frozen=True)
class Failures:
    """The groups that cannot be computed: an error at the first, or a reason for each."""

    keep_going: bool = False
    reasons: dict[int, str] = field(default_factory=dict)

    def add(self, groups: pd.DataFrame, group: int, message: str) -> None:
        if not self.keep_going:
            raise MsltError(message + self.advice(groups))
        self.reasons.setdefault(int(group), message)

    @contextmanager
    def trying(self, groups: pd.DataFrame, group: int) -> Iterator[None]:
        """Count any refusal as that group's alone."""
        try:
            yield
        except MsltError as error:
            named = Groups(groups, np.zeros(0, dtype=np.int64)).phrase(group).removeprefix(" for ")
            is_named = len(groups) == 1 or self.keep_going or named in str(error)
            self.add(groups, group, str(error) + ("" if is_named else f" The group is {named}."))

    def advice(self, groups: pd.DataFrame) -> str:
        is_useful = len(groups) > 1 and not self.keep_going
        return " To blank this group and compute the others, add --keep-going." * is_useful

    def with_anyone(self, groups: pd.DataFrame, amounts: Floats) -> Floats:
        """Fail the groups with nobody in `amounts` (G, ...), so that the others keep their mix."""
        empty = np.flatnonzero(amounts.reshape(len(amounts), -1).sum(axis=1) == 0)
        if not self.keep_going or len(empty) == len(amounts):
            return amounts
        amounts = amounts.copy()
        amounts[empty] = 1.0
        for group in empty.tolist():
            whose = Groups(groups, empty).phrase(group)
            problem = f"Nobody is known to be at risk at the first age{whose}."
            self.add(groups, group, f"{problem} Give the starting mix with --radix.")
        return amounts


def read_groups(sheet: Sheet, by: options.Names) -> Groups:
    names = list(dict.fromkeys(options.names(by)))
    if not names:
        return Groups(pd.DataFrame(index=range(1)), np.zeros(len(sheet), dtype=np.int64))
    sheet.require(*names, advice="Check the names given to --by.")
    columns = pd.DataFrame({name: sheet.values(name, covariate=False) for name in names})
    for name in names:
        remedy = f"Fill it in, or leave such rows out with {sheet.flag('where')} '{name}!='."
        sheet.refuse(columns[name].isna().to_numpy(), name, f"is no group. {remedy}")
    codes = columns.groupby(names, observed=True).ngroup().to_numpy()
    frame = columns.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)
    if sheet.is_part:
        own, frame = pd.MultiIndex.from_frame(frame), sheet.settle(_all_groups, frame)
        codes = pd.MultiIndex.from_frame(frame).get_indexer(own)[codes]
    return Groups(frame.astype(dict.fromkeys(frame.select_dtypes("category"), str)), codes)


def _all_groups(sheet: Sheet, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    every = pd.concat(frames).drop_duplicates()
    return every.sort_values(list(every.columns), ignore_index=True)


def inputs(*sheets: Sheet) -> tuple[Input, ...]:
    """Record the files behind a result, once read. Refuses a `--column` that nothing used."""
    files = []
    for sheet in sheets:
        sheet.check_roles()

        files += [(sheet.name, sheet.sha256), *sheet.companions]
    return tuple(Input(name, digest) for name, digest in files if digest)


def select(groups: pd.DataFrame, selection: Mapping[str, Any]) -> Bools:
    """Mark the groups that have all the given values, or refuse with the values there are."""
    marks = np.ones(len(groups), dtype=bool)
    for name, value in selection.items():
        column = groups.iloc[:, position("The group", name, list(groups.columns))]
        same = column.map(fold) == fold(value)
        if pd.api.types.is_numeric_dtype(column):
            same |= np.isclose(column, pd.to_numeric(value, errors="coerce"), rtol=1e-9, atol=0)
        if not (marks & same.to_numpy()).any():
            raise MsltError(
                f"No group has {pairs(selection)}. {column.name} takes the values "
                f"{listing(column[marks].unique(), 20)}.{nearest(value, column[marks].unique())}"
            )
        marks &= same.to_numpy()
    return marks


def with_groups(groups: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """Put group columns in front of a result's own."""
    for name in groups.columns.intersection(frame.columns):
        raise MsltError(f"The result has a column {name!r} of its own. Rename that group column.")
    return pd.concat([groups.reset_index(drop=True), frame.reset_index(drop=True)], axis=1)
