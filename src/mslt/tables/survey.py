"""`--weight`, `--strata` and `--cluster`: a sample design read from individual records."""

from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.io.sheet import Sheet
from mslt.phrases import count, listing
from mslt.stats.survey import Clusters


@dataclass(frozen=True)
class Survey:
    """Each row's weight, scaled to a mean of 1, and its cluster.

    `is_complex` is false for a simple random sample of people.
    """

    weights: Floats
    clusters: Clusters
    is_complex: bool

    def take(self, rows: Bools | Ints) -> "Survey":
        """Keep some rows. Clusters left empty keep their place, as subgroups require."""
        clusters = replace(self.clusters, of_row=self.clusters.of_row[rows])
        return Survey(self.weights[rows], clusters, self.is_complex)


def read_survey(
    sheet: Sheet,
    weight: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    people: Ints | None = None,
) -> Survey:
    """Read the design of all rows, before any is left out. `people` links one person's rows."""
    sheet.require(*(name for name in (weight, strata, cluster) if name))
    weights: Floats = np.ones(len(sheet))
    if weight:
        weights = sheet.numbers(weight)
        sheet.refuse(~(weights >= 0), weight, "is no weight. Write 0 to leave the row out.")
        if not weights.any():
            raise MsltError(f"{sheet.name}: every weight in {weight!r} is 0. Check --weight.")
        weights = weights / weights[weights > 0].mean()

    stratum = _codes(sheet, strata) if strata else np.zeros(len(sheet), dtype=np.int64)
    unit = np.arange(len(sheet)) if people is None else people
    if cluster:
        unit = _codes(sheet, cluster)
    # Clusters may be numbered afresh in each stratum.
    keys, of_row = np.unique(stratum * (unit.max() + 1) + unit, return_inverse=True)
    clusters = Clusters(of_row, keys // (unit.max() + 1))
    if people is not None and (strata or cluster):
        _, first, person = np.unique(people, return_index=True, return_inverse=True)
        changed = stratum != stratum[first][person]
        sheet.refuse(
            of_row != of_row[first][person],
            str(strata if changed.any() else cluster),
            "differs from this person's other rows. Give each person one stratum and cluster.",
        )

    lonely = np.flatnonzero(np.bincount(clusters.stratum) < 2)
    if len(lonely):
        names = [sheet.labels(strata).names[code] for code in lonely] if strata else []
        raise MsltError(
            f"{sheet.name}: a variance needs at least two people or clusters in each stratum"
            + (
                f", but these have one: {listing(names)}. Merge each with a like stratum."
                if names
                else "."
            )
        )
    is_complex = bool(weight or strata or cluster)
    if is_complex:
        units = count(len(keys), "cluster") if cluster else count(len(keys), "person", "people")
        sheet.note(
            f"Survey design: {f'weights {weight}' if weight else 'equal weights'}; {units} in "
            f"{count(int(stratum.max()) + 1, 'stratum', 'strata')}, drawn with replacement."
        )
    return Survey(weights, clusters, is_complex)


def _codes(sheet: Sheet, column: str) -> Ints:
    codes = sheet.labels(column).codes
    sheet.refuse(codes < 0, column, "leaves the row outside the survey design. Fill it in.")
    return codes
