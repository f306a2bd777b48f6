"""Reshaping tidy results."""

import numpy as np
import pandas as pd


def spread(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Give each label in the column `name` a column of its own, filled from the last column.

    Rows and labels keep the order in which they first appear.
    """
    keys = [key for key in frame.columns[:-1] if key != name]
    rows = frame.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    columns, labels = pd.factorize(frame[name])
    cells = np.full((rows.max(initial=-1) + 1, len(labels)), np.nan)
    cells[rows, columns] = frame.iloc[:, -1]
    front = frame[keys].drop_duplicates().reset_index(drop=True)
    wide = pd.concat([front, pd.DataFrame(cells, columns=list(labels))], axis=1)
    wide.attrs = frame.attrs
    return wide
