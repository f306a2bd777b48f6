"""Reshaping tidy results: wide, or as xarray data sets."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.results.blanks import REASON


def spread(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Give each label in the column `name` a column of its own, filled from the last column.

    Rows keep the order in which they first appear. So do labels, unless some row has them all.
    A blank group's reason stays last.
    """
    reason = [REASON] * (frame.columns[-1] == REASON)
    *keys, value = frame.columns[: frame.shape[1] - len(reason)].drop(name)
    keys += reason
    rows = frame.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    columns, labels = pd.factorize(frame[name])
    for whole in np.flatnonzero(np.bincount(rows) == len(labels))[:1]:
        order = pd.unique(np.append(columns[rows == whole], np.arange(len(labels))))
        columns, labels = np.argsort(order)[columns], labels[order]
    cells = np.full((rows.max(initial=-1) + 1, len(labels)), np.nan)
    cells[rows, columns] = frame[value]
    front = frame[keys].drop_duplicates().reset_index(drop=True)
    parts = [front.drop(columns=reason), pd.DataFrame(cells, columns=list(labels)), front[reason]]
    wide = pd.concat(parts, axis=1)
    wide.attrs = frame.attrs
    return wide


def to_dataset(frame: pd.DataFrame, labels: Sequence[str], draws: Floats | None) -> Any:
    """Give each of `labels` a dimension. `draws` (D, rows) follows the rows of `frame`."""
    try:
        import xarray
    except ImportError as error:
        raise MsltError('to_xarray needs xarray. Install it: pip install "mslt[xarray]"') from error

    if {"draw", "draws"} & set(labels):
        raise MsltError("A group column is named draw or draws, as the draws are. Rename it.")
    places, coordinates = [], {}
    for name in labels:
        codes, values = pd.factorize(frame[name], use_na_sentinel=False)
        places.append(codes)
        coordinates[name] = np.array(values.tolist())
    shape = tuple(map(len, coordinates.values()))
    limits.check("table cells", math.prod(shape) * (1 if draws is None else len(draws)))

    def filled(values: Floats) -> Floats:
        result = np.full((*values.shape[:-1], *shape), np.nan)
        result[(..., *places)] = values
        return result

    def column(values: pd.Series) -> Any:
        if pd.api.types.is_numeric_dtype(values):
            return filled(values.to_numpy(dtype=float, na_value=np.nan))
        texts = np.full(shape, "", dtype=object)
        texts[tuple(places)] = values.fillna("")
        return texts.astype(str)

    names = [name for name in frame.columns if name not in labels]
    variables = {name: (list(labels), column(frame[name])) for name in names}
    if draws is not None:
        variables["draws"] = (["draw", *labels], filled(draws))
        coordinates["draw"] = np.arange(len(draws))
    return xarray.Dataset(variables, coordinates)
