"""A survey's own replicate weights, which take the place of its strata and clusters."""

import os
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.groups import Input, inputs
from mslt.inputs.records import People, read_people
from mslt.io.reading import read_side_file
from mslt.io.settings import path_in
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing
from mslt.stats.resampling import Clusters, Resampling


def read_replicate_weights(
    sheet: Sheet, rows: Ints, people: People | None, id: str, given: Any
) -> tuple[Floats, tuple[Input, ...]]:
    """Return (replicates, rows), from columns of the sheet or from a file with a row per person."""
    is_path = isinstance(given, os.PathLike) or (
        isinstance(given, str) and len(given) < 250 and Path(path_in(given)).is_file()
    )
    if is_path or not isinstance(given, str | list | tuple):
        source = read_side_file("--replicate-weights", given)
        if people is None:
            sheet.require(
                id,
                advice="A file of replicate weights is matched by person. Name their column with "
                "--column id=NAME.",
            )
            people = read_people(sheet, id)
        column = id if source.has(id) else sheet.column(id)
        source.require(column, advice="It needs the id column, and one column for each replicate.")
        own = read_people(source, column)
        source.refuse(
            pd.Index(own.codes).duplicated(), column, "appears twice. Give one row a person."
        )
        places = pd.Index(list(own.names)).get_indexer(list(people.names))[people.codes[rows]]
        sheet.take(rows).refuse(places < 0, id, f"is not in {source.name}. Add their weights.")
        names = [name for name in source.columns if name != source.column(column)]
        source, files = source.take(np.argsort(own.codes)[places]), inputs(source)
    else:
        patterns = [fold(pattern) for pattern in options.names(given)]
        names = [c for c in sheet.columns if any(fnmatchcase(fold(c), p) for p in patterns)]
        for pattern in patterns:
            if not any(fnmatchcase(fold(name), pattern) for name in names):
                raise MsltError(
                    f"--replicate-weights {pattern!r} is no file and matches no column. "
                    f"{sheet.name} has: {listing(sheet.columns, 30)}."
                )
        source, files = sheet.take(rows), ()
    if len(names) < 2:
        raise MsltError("--replicate-weights needs two columns or more, as in 'rep*'.")
    limits.check("table cells", len(names) * len(rows))
    values = np.array([source.numbers(name) for name in names])
    for name, column in zip(names, values, strict=True):
        source.refuse(~(column >= 0), name, "is no weight. Write 0 to leave the row out.")
    return values, files


def _is_off_centre(factors: Floats) -> bool:
    """Say whether rows' mean factors (replicates, rows) miss 1 by far more than chance would."""
    miss = float(((factors.mean(axis=0) - 1) ** 2).mean())
    return miss > max(25 * float(factors.var(axis=0, ddof=1).mean()) / len(factors), 0.05**2)


def with_replicates(
    resampling: Resampling,
    used: Sheet,
    supplied: Floats,
    raw: Floats,
    scale: float | None,
    draws: int | None,
) -> Resampling:
    size = len(supplied)
    factors = supplied / np.where(raw > 0, raw, 1.0)
    is_on_scale = 0.5 < supplied.sum() / size / raw.sum() < 2 and not supplied[:, raw == 0].any()
    if not is_on_scale or _is_off_centre(factors[:, raw > 0]):
        raise MsltError(
            "--replicate-weights must be full weights that vary about --weight, and 0 where it is "
            "0. Give --weight too; if they are factors, multiply them by it."
        )
    by_person = np.empty((size, resampling.units))
    by_person[:, resampling.unit] = factors
    clusters = resampling.clusters
    if not np.allclose(by_person[:, resampling.unit], factors, rtol=1e-12, atol=0):
        by_person = factors
        clusters = Clusters(np.arange(len(raw)), np.zeros(len(raw), dtype=np.int64))
    wanted = resampling.draws
    if resampling.scheme == "bootstrap":
        wanted = size if draws is None else wanted
        if wanted > size:
            raise MsltError(f"--draws {wanted} is more than the {size} replicates. Leave it out.")
    spread = 1 / size if scale is None else options.positive("--replicate-scale", scale)
    used.note(
        "replicate-weights",
        f"A variance is {spread:.4g} times the sum of squares over {size} supplied replicates.",
    )
    # A bootstrap's factors have a variance near 1; a jackknife's or Fay's have far less.
    if spread * ((by_person - 1) ** 2).sum(axis=0).mean() < 0.4:
        used.warn(
            "narrow-replicates",
            "The replicate weights vary too little for this, so intervals are too narrow. For "
            "jackknife or Fay weights, give the survey's multiplier with --replicate-scale.",
        )
    return replace(resampling, clusters=clusters, draws=wanted, supplied=by_person, scale=spread)
