"""The flags that say how a sample was drawn, and how its intervals are to be found."""

import os
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError, warn
from mslt.inputs.groups import Input, inputs
from mslt.inputs.records import People, read_people
from mslt.io.reading import Data, read
from mslt.io.sheet import Sheet
from mslt.phrases import choose, count, fold, listing
from mslt.stats.resampling import Resampling, Scheme, Totals, tally
from mslt.stats.survey import Clusters

IntervalKind = Literal["normal", "bootstrap", "bayes"]
INTERVALS: tuple[IntervalKind, ...] = ("normal", "bootstrap", "bayes")
DRAWS = 1000
FEW_DEGREES_OF_FREEDOM = 30


@dataclass(frozen=True)
class Sampling:
    """The design of the rows that a model uses.

    Attributes
    ----------
    weights : (rows,)
        Sampling weights, scaled to a mean of 1, times `frequencies`.
    frequencies : (rows,)
        How many observations each row stands for.
    unit
        What was drawn independently, in words and in the plural.
    seed
        As given, so possibly None; `resampling` has the one in use.
    """

    weights: Floats
    frequencies: Floats
    resampling: Resampling
    interval: IntervalKind
    is_complex: bool
    unit: str
    seed: int | None
    jobs: int | None
    inputs: tuple[Input, ...] = ()

    @property
    def draws(self) -> int:
        return self.resampling.draws

    def take(self, rows: Bools | Ints) -> "Sampling":
        return replace(
            self,
            weights=self.weights[rows],
            frequencies=self.frequencies[rows],
            resampling=self.resampling.take(rows),
        )

    def by_unit(self, values: Floats) -> Floats:
        """Sum (rows, K) by unit."""
        return self.resampling.clusters.totals(values)

    def by_unit_and_cell(self, cell: Ints, cells: int) -> Totals:
        """Sum the weights by unit and cell, as a sparse (units, cells)."""
        return tally(self.resampling.unit, cell, self.weights, self.resampling.units, cells)


def read_sampling(
    sheet: Sheet,
    rows: Ints,
    people: People | None,
    *,
    id: str = "id",
    weight: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    frequency: str | None = None,
    interval: str | None = None,
    draws: int | None = None,
    seed: int | None = None,
    replicate_weights: Data | options.Names = None,
    replicate_scale: float | None = None,
    jobs: int | None = None,
    behind: int | None = None,
) -> Sampling:
    """Read the design of some `rows` of a sheet. The others may have blank weights.

    `people` covers the whole sheet; without it every row is a different person, unless the rows
    are totals and `behind` is the number of people in them.
    """
    kind = _interval(interval, replicate_weights is not None, replicate_scale)
    if replicate_weights is not None and (strata or cluster):
        raise MsltError(
            "--replicate-weights replace --strata and --cluster. Give one or the other."
        )
    sheet.require(*filter(None, (weight, strata, cluster, frequency)), advice="Check the flags.")
    used = sheet.take(rows)
    raw = read_weights(used, weight)
    frequencies = _frequencies(used, frequency)
    if not (raw * frequencies).any():
        raise MsltError(f"{sheet.name}: every row has a weight or a count of 0. Check the flags.")
    weights = raw * frequencies * (frequencies[raw > 0].sum() / (raw * frequencies).sum())

    person = np.arange(len(rows)) if people is None else _renumbered(people.codes[rows])
    clusters = Clusters(person, np.zeros(person.max() + 1, dtype=np.int64))
    unit = "clusters" if cluster else "rows" if people is None and not behind else "people"
    if strata or cluster:
        clusters = _design(sheet, rows, people, strata, cluster)
    if weight:
        sheet.note(f"Sampling weights are from {weight}, scaled to a mean of 1.")
    is_complex = bool(weight or strata or cluster or replicate_weights is not None)
    schemes: dict[str, Scheme] = {"bootstrap": kind, "bayes": "normal" if is_complex else kind}
    resampling = Resampling(
        clusters,
        schemes.get(kind, "normal"),
        DRAWS if draws is None else options.draws(draws),
        options.seed(seed),
        corrected=is_complex,
    )
    files: tuple[Input, ...] = ()
    if replicate_weights is not None:
        supplied, files = _replicate_weights(sheet, rows, people, id, replicate_weights)
        resampling = _supplied(resampling, used, supplied, raw, replicate_scale, draws)
        unit = "supplied replicate weights"
    elif frequency and not cluster and not behind:
        resampling = replace(resampling, copies=_copies(used, frequency, frequencies, clusters))
        unit = "counted observations" if people is None else unit
    if resampling.supplied is None:
        _check_size(resampling, sheet, unit, behind)
    jobs = options.jobs(jobs)
    return Sampling(weights, frequencies, resampling, kind, is_complex, unit, seed, jobs, files)


def read_weights(used: Sheet, weight: str | None) -> Floats:
    raw = used.numbers(weight) if weight else np.ones(len(used))
    used.refuse(~(raw >= 0), weight or "", "is no weight. Write 0 to leave the row out.")
    return raw


def _interval(interval: str | None, is_supplied: bool, scale: float | None) -> IntervalKind:
    if scale is not None and not is_supplied:
        raise MsltError("--replicate-scale needs --replicate-weights. Add them, or leave it out.")
    if interval is None:
        return "bootstrap" if is_supplied and scale is None else "normal"
    if scale is not None and interval == "bootstrap":
        raise MsltError(
            "--replicate-scale gives a covariance, not bootstrap replicates. Use --interval normal."
        )
    return choose("--interval", interval, INTERVALS)


def _frequencies(used: Sheet, frequency: str | None) -> Floats:
    if not frequency:
        return np.ones(len(used))
    values = used.numbers(frequency)
    used.refuse(~(values >= 0), frequency, "is no count. Give 0 or more; none may be withheld.")
    if (values != np.round(values)).any():
        used.note(
            warn(
                f"Some counts in {frequency} are not whole numbers. Intervals take them as numbers "
                "of observations, which is wrong for sums of sampling weights."
            )
        )
    return values


def _renumbered(codes: Ints) -> Ints:
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def _design(
    sheet: Sheet, rows: Ints, people: People | None, strata: str | None, cluster: str | None
) -> Clusters:
    """Read strata and clusters from every row that has them, since unused clusters count too."""
    given = np.all([sheet.labels(name).codes >= 0 for name in (strata, cluster) if name], axis=0)
    given[rows] = True
    person = None if people is None else people.codes[given]
    survey = read_survey(replace(sheet.take(given), notes=[]), None, strata, cluster, person)
    sheet.note(
        f"Survey design: {count(len(survey.clusters.stratum), 'cluster' if cluster else 'unit')} "
        f"in {count(int(survey.clusters.stratum.max()) + 1, 'stratum', 'strata')}, drawn with "
        "replacement."
    )
    return survey.take((np.cumsum(given) - 1)[rows]).clusters


def _copies(used: Sheet, frequency: str, frequencies: Floats, clusters: Clusters) -> Floats:
    copies = np.zeros(len(clusters.stratum))
    copies[clusters.of_row] = frequencies
    used.refuse(
        copies[clusters.of_row] != frequencies,
        frequency,
        "differs from this person's other rows. A frequency counts people with the same history.",
    )
    # A unit that stands for nobody must never be drawn, nor divide by zero.
    return np.maximum(copies, 1e-100)


def _check_size(resampling: Resampling, sheet: Sheet, unit: str, behind: int | None) -> None:
    units = resampling.units if resampling.copies is None else round(resampling.copies.sum())
    units = behind or units
    freedom = units - int(resampling.clusters.stratum.max()) - 1
    if freedom < 1 and (resampling.draws or resampling.corrected):
        raise MsltError(
            f"{sheet.name}: a variance needs at least two people. For point estimates use "
            "--draws 0, without weights."
        )
    if freedom < FEW_DEGREES_OF_FREEDOM and resampling.draws:
        sheet.note(
            warn(
                f"Intervals rest on {units:,} {unit}, with {count(freedom, 'degree')} of freedom, "
                "and are likely to be somewhat too narrow."
            )
        )


def _replicate_weights(
    sheet: Sheet, rows: Ints, people: People | None, id: str, given: Any
) -> tuple[Floats, tuple[Input, ...]]:
    """Return (replicates, rows), from columns of the sheet or from a file with a row per person."""
    is_path = isinstance(given, os.PathLike) or (
        isinstance(given, str) and len(given) < 250 and Path(given).is_file()
    )
    if is_path or not isinstance(given, str | list | tuple):
        source = read(given)
        if people is None:
            raise MsltError("A file of replicate weights is matched by person. Give --id.")
        source.require(id, advice="It needs the --id column, and one column for each replicate.")
        own = read_people(source, id)
        source.refuse(pd.Index(own.codes).duplicated(), id, "appears twice. Give one row a person.")
        places = pd.Index(own.names).get_indexer(people.names)[people.codes[rows]]
        sheet.take(rows).refuse(places < 0, id, f"is not in {source.name}. Add their weights.")
        names = [name for name in source.columns if name != source.column(id)]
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


def _supplied(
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
        f"A variance is {spread:.4g} times the sum of squares over {size} supplied replicates."
    )
    # A bootstrap's factors have a variance near 1; a jackknife's or Fay's have far less.
    if spread * ((by_person - 1) ** 2).sum(axis=0).mean() < 0.4:
        used.note(
            warn(
                "The replicate weights vary too little for this, so intervals are too narrow. For "
                "jackknife or Fay weights, give the survey's multiplier with --replicate-scale."
            )
        )
    return replace(resampling, clusters=clusters, draws=wanted, supplied=by_person, scale=spread)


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
