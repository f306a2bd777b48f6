"""`--by`: which group each row belongs to, and rows that repeat."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mslt import options
from mslt.arrays import Ints
from mslt.errors import MsltError
from mslt.io.sheet import Sheet
from mslt.phrases import pairs
from mslt.results.data import Input


@dataclass(frozen=True)
class Groups:
    """One row of `frame` for each group, in sorted order, and each data row's place in it."""

    frame: pd.DataFrame
    codes: Ints

    def phrase(self, group: int) -> str:
        """Return " for sex=f", or nothing where there is only one table."""
        values = {name: self.frame[name].iloc[group] for name in self.frame.columns}
        return f" for {pairs(values)}" if values else ""


def read_groups(sheet: Sheet, by: options.Names) -> Groups:
    names = list(dict.fromkeys(options.names(by)))
    if not names:
        return Groups(pd.DataFrame(index=range(1)), np.zeros(len(sheet), dtype=np.int64))
    sheet.require(*names, advice="Check the names given to --by.")
    columns = pd.DataFrame({name: sheet.values(name) for name in names})
    for name in names:
        sheet.refuse(columns[name].isna().to_numpy(), name, "is no group. Fill it in.")
    codes = columns.groupby(names, observed=True).ngroup().to_numpy()
    frame = columns.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)
    return Groups(frame.astype(dict.fromkeys(frame.select_dtypes("category"), str)), codes)


def refuse_repeats(
    sheet: Sheet, keys: Sequence[ArrayLike], claimed: Collection[str], what: str
) -> None:
    """Refuse rows with equal `keys`, naming any unclaimed columns that would tell them apart."""
    frame = pd.DataFrame(dict(enumerate(keys)))
    repeated = frame.duplicated().to_numpy()
    if not repeated.any():
        return
    same = frame.groupby(list(frame.columns), dropna=False).ngroup().to_numpy()
    second = int(repeated.argmax())
    first = int((same == same[second]).argmax())
    taken = {sheet.find(role) for role in claimed}
    spare = sheet.frame[[name for name in sheet.columns if name not in taken]]
    varying = spare.groupby(same).nunique().max() > 1
    remedy = "Keep one of them, or add them up."
    if varying.any():
        remedy = f"For one table per group, add --by {','.join(spare.columns[varying])}."
    raise MsltError(f"{sheet.place(first, second)} give the same {what}. {remedy}")


def inputs(*sheets: Sheet) -> tuple[Input, ...]:
    """Record the files behind a result."""
    return tuple(Input(sheet.name, sheet.sha256) for sheet in sheets if sheet.sha256)
