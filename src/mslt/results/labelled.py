"""Results as xarray data sets."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits
from mslt.arrays import Floats
from mslt.errors import MsltError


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

    names = [name for name in frame.columns if name not in labels]
    variables = {name: (list(labels), filled(frame[name].to_numpy(dtype=float))) for name in names}
    if draws is not None:
        variables["draws"] = (["draw", *labels], filled(draws))
        coordinates["draw"] = np.arange(len(draws))
    return xarray.Dataset(variables, coordinates)
