"""`--by`: which group each row belongs to, and rows that repeat."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Ints
from mslt.io.selection import refuse_repeats
from mslt.io.sheet import Sheet
from mslt.phrases import pairs
from mslt.results.data import Input

__all__ = ["Groups", "inputs", "read_groups", "refuse_repeats"]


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
    columns = pd.DataFrame({name: sheet.values(name, covariate=False) for name in names})
    for name in names:
        sheet.refuse(columns[name].isna().to_numpy(), name, "is no group. Fill it in.")
    codes = columns.groupby(names, observed=True).ngroup().to_numpy()
    frame = columns.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)
    return Groups(frame.astype(dict.fromkeys(frame.select_dtypes("category"), str)), codes)


def inputs(*sheets: Sheet) -> tuple[Input, ...]:
    """Record the files behind a result, once read. Refuses a `--column` that nothing used."""
    files = []
    for sheet in sheets:
        sheet.check_roles()
        files += [(sheet.name, sheet.sha256), *sheet.companions]
    return tuple(Input(name, digest) for name, digest in files if digest)
