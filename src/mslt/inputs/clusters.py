"""Strata and clusters. Rows that are not used, or that `--where` left out, keep their place."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats, Ints
from mslt.inputs.identifiers import as_written, identifiers
from mslt.inputs.records import NOBODY, People
from mslt.io.sheet import Sheet
from mslt.phrases import fold
from mslt.stats.resampling import Clusters


def read_clusters(
    sheet: Sheet, rows: Ints, people: People | None, strata: str | None, cluster: str | None
) -> tuple[Clusters, list[str]]:
    """Return the design of some `rows`, with all the sheet's clusters, and the strata's names."""
    labels = {name: sheet.labels(name) for name in (strata, cluster) if name}
    codes = {name: each.codes for name, each in labels.items()}
    for name, column in codes.items():
        sheet.take(rows).refuse(
            column[rows] < 0, name, "leaves the row outside the survey design. Fill it in."
        )
    sampled = np.all([column >= 0 for column in codes.values()], axis=0)
    stratum, names = np.zeros(sampled.sum(), np.int64), [""]
    if strata:
        stratum = renumbered(codes[strata][sampled])
        names = [labels[strata].names[code] for code in np.unique(codes[strata][sampled])]
    unit = np.arange(sampled.sum()) if people is None else people.codes[sampled]
    unit = codes[cluster][sampled] if cluster else unit
    # Clusters may be numbered afresh in each stratum.
    keys, of_row = np.unique(stratum * (unit.max() + 1) + unit, return_inverse=True)
    if people is not None:
        _, first, person = np.unique(people.codes[sampled], return_index=True, return_inverse=True)
        changed = strata if (stratum != stratum[first][person]).any() else cluster
        problem = "differs from this person's other rows. Give each person one stratum and cluster."
        sheet.take(sampled).refuse(of_row != of_row[first][person], str(changed), problem)
    return Clusters(of_row[(np.cumsum(sampled) - 1)[rows]], keys // (unit.max() + 1)), names


def count_units(
    sheet: Sheet,
    names: list[str],
    strata: str | None,
    cluster: str | None,
    id: str | None,
    frequency: str | None,
) -> Floats:
    """Count the clusters, or else the people, that were drawn in each of the strata `names`."""
    # Rows that are not in use leave no note.
    whole = replace(sheet if sheet.before_where is None else sheet.before_where, notes=[])
    if not whole.has(*filter(None, (strata, cluster, frequency))):
        return np.zeros(len(names))
    stratum = np.zeros(len(whole), dtype=np.int64)
    if strata:
        labels = whole.labels(strata)
        places = pd.Index(map(fold, names)).get_indexer(list(map(fold, labels.names)))
        stratum = np.append(places, -1)[labels.codes]
    unit = whole.labels(cluster).codes if cluster else person_codes(whole, id)
    is_first: Bools = ~pd.Index(stratum * (unit.max() + 2) + unit).duplicated()
    counted = is_first & (stratum >= 0) & (unit >= 0)
    sizes = np.nan_to_num(whole.numbers(frequency)[counted]).clip(min=0.0) if frequency else None
    return np.bincount(stratum[counted], sizes, len(names)).astype(float)


def person_codes(sheet: Sheet, id: str | None) -> Ints:
    """Number each row's person. A row without an identifier is a person of its own."""
    own = np.arange(len(sheet))
    if id is None or not sheet.has(id):
        return own
    codes, values = pd.factorize(as_written(sheet, id))
    if len(values) == len(sheet) and values.dtype.kind in "iuf":
        return own
    texts = identifiers(values)
    merged = np.append(np.where(texts.isin(NOBODY), -1, pd.factorize(texts)[0]), -1)[codes]
    return renumbered(np.where(merged < 0, len(sheet) + own, merged))


def renumbered(codes: Ints) -> Ints:
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
