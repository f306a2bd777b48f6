"""The sample design of any records: weights, strata, clusters, frequencies and replicates."""

import os
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.groups import Input, inputs
from mslt.inputs.records import People, read_people
from mslt.io.reading import Data, read
from mslt.io.sheet import Sheet
from mslt.notes import Note, warn
from mslt.options import IntervalKind
from mslt.phrases import count, fold, listing
from mslt.stats.resampling import Clusters, Resampling, Scheme, Totals, tally

DRAWS = 1000
FEW_DEGREES_OF_FREEDOM = 30


@dataclass(frozen=True)
class SurveyOptions:
    """What the user says of the design, and of the intervals that are to come from it."""

    weight: str | None = None
    strata: str | None = None
    cluster: str | None = None
    frequency: str | None = None
    replicate_weights: Data | options.Names = None
    replicate_scale: float | None = None
    interval: IntervalKind | None = None
    draws: int | None = None
    seed: int | None = None
    jobs: int | None = None
    id: str = "id"

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.weight, self.strata, self.cluster, self.frequency) if name]

    @property
    def is_complex(self) -> bool:
        """Whether this is other than a simple random sample of people."""
        is_replicated = self.replicate_weights is not None
        return bool(self.weight or self.strata or self.cluster or is_replicated)

    @property
    def kind(self) -> IntervalKind:
        is_bootstrap = self.replicate_weights is not None and self.replicate_scale is None
        if self.replicate_scale is not None and self.interval == "bootstrap":
            raise MsltError(
                "--replicate-scale gives a covariance, not bootstrap replicates. Use --interval "
                "normal."
            )
        return self.interval or ("bootstrap" if is_bootstrap else "normal")

    def counts_nobody(self, sheet: Sheet) -> Bools:
        """Mark the rows whose weight or frequency is 0."""
        sheet.require(*self.columns, advice="Check the flags.")
        zeros = [sheet.numbers(name) == 0 for name in (self.weight, self.frequency) if name]
        return np.any([np.zeros(len(sheet), dtype=bool), *zeros], axis=0)


@dataclass(frozen=True)
class Survey:
    """The design of the rows that a method uses.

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
    freedom
        The degrees of freedom of a complex design.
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
    freedom: int | None = None

    @property
    def draws(self) -> int:
        return self.resampling.draws

    def take(self, rows: Bools | Ints) -> "Survey":
        """Keep some rows. Clusters left empty keep their place, as subgroups require."""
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

    def cautions_for(self, parameters: int) -> list[Note]:
        """Warn where the design cannot give the covariance of so many estimates."""
        if self.freedom is None or self.freedom >= parameters:
            return []
        has = f"The design has {count(self.freedom, 'degree')} of freedom for {parameters} terms"
        return [warn("too-many-terms", f"{has}, so intervals are unreliable. Use fewer.")]


def read_survey(
    sheet: Sheet,
    rows: Ints,
    people: People | None,
    given: SurveyOptions,
    *,
    is_domain: bool = False,
    behind: int | None = None,
) -> Survey:
    """Read the design of some `rows` of a sheet. The others may have blank weights.

    Parameters
    ----------
    people
        They cover the whole sheet. Without them every row is a different person, unless the rows
        are totals and `behind` is the number of people in them.
    is_domain
        Whether the other rows were sampled too, though there are no strata or clusters to say so.
    """
    sheet.require(*given.columns, advice="Check the flags.")
    # Copying the rows of a large file takes time, so none is copied that will not be read.
    used = (
        sheet if given.frequency or given.is_complex else replace(sheet, frame=sheet.frame[[]])
    ).take(rows)
    raw, frequencies = read_weights(used, given.weight), _frequencies(used, given.frequency)
    if not (raw * frequencies).any():
        raise MsltError(f"{sheet.name}: every row has a weight or a count of 0. Check the flags.")
    weights = raw * frequencies * (frequencies[raw > 0].sum() / (raw * frequencies).sum())
    if given.weight:
        sheet.note("weights", f"Sampling weights are from {given.weight}, scaled to a mean of 1.")

    kind, is_complex = given.kind, given.is_complex
    schemes: dict[str, Scheme] = {"bootstrap": kind, "bayes": "normal" if is_complex else kind}
    resampling = Resampling(
        _clusters(sheet, rows, people, given, is_domain and not given.frequency),
        schemes.get(kind, "normal"),
        DRAWS if given.draws is None else options.draws(given.draws),
        options.seed(given.seed),
        corrected=is_complex,
    )
    unit = "clusters" if given.cluster else "people" if people or behind or is_domain else "rows"
    files: tuple[Input, ...] = ()
    if given.replicate_weights is not None:
        supplied, files = _replicate_weights(sheet, rows, people, given.id, given.replicate_weights)
        resampling = _supplied(resampling, used, supplied, raw, given.replicate_scale, given.draws)
        unit = "supplied replicate weights"
    elif given.frequency and not given.cluster and not behind:
        copies = _copies(used, given.frequency, frequencies, resampling.clusters)
        resampling = replace(resampling, copies=copies)
        unit = "counted observations" if people is None else unit
    freedom = _freedom(resampling, sheet, given, unit, behind)
    jobs = options.jobs(given.jobs)
    return Survey(
        weights,
        frequencies,
        resampling,
        kind,
        is_complex,
        unit,
        given.seed,
        jobs,
        files,
        freedom if is_complex else None,
    )


def read_weights(used: Sheet, weight: str | None) -> Floats:
    raw = used.numbers(weight) if weight else np.ones(len(used))
    used.refuse(~(raw >= 0), weight or "", "is no weight. Write 0 to leave the row out.")
    return raw


def _frequencies(used: Sheet, frequency: str | None) -> Floats:
    if not frequency:
        return np.ones(len(used))
    values = used.numbers(frequency)
    used.refuse(~(values >= 0), frequency, "is no count. Give 0 or more; none may be withheld.")
    if (values != np.round(values)).any():
        used.warn(
            "fractional-counts",
            f"Some counts in {frequency} are not whole numbers. Intervals take them as numbers "
            "of observations, which is wrong for sums of sampling weights.",
        )
    return values


def _renumbered(codes: Ints) -> Ints:
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def _clusters(
    sheet: Sheet, rows: Ints, people: People | None, given: SurveyOptions, is_domain: bool
) -> Clusters:
    """Read strata and clusters from every row that has them, since unused clusters count too."""
    strata, cluster = given.strata, given.cluster
    if not (strata or cluster):
        own = rows if is_domain else np.arange(len(rows))
        person = own if people is None else _renumbered(people.codes[rows])
        return Clusters(
            person, np.zeros(len(sheet) if is_domain else person.max() + 1, dtype=np.int64)
        )
    codes = {name: sheet.labels(name).codes for name in (strata, cluster) if name}
    for name, column in codes.items():
        sheet.take(rows).refuse(
            column[rows] < 0, name, "leaves the row outside the survey design. Fill it in."
        )
    sampled = np.all([column >= 0 for column in codes.values()], axis=0)
    stratum = _renumbered(codes[strata][sampled]) if strata else np.zeros(sampled.sum(), np.int64)
    unit = np.arange(sampled.sum()) if people is None else people.codes[sampled]
    unit = codes[cluster][sampled] if cluster else unit
    # Clusters may be numbered afresh in each stratum.
    keys, of_row = np.unique(stratum * (unit.max() + 1) + unit, return_inverse=True)
    if people is not None:
        _, first, person = np.unique(people.codes[sampled], return_index=True, return_inverse=True)
        changed = strata if (stratum != stratum[first][person]).any() else cluster
        problem = "differs from this person's other rows. Give each person one stratum and cluster."
        sheet.take(sampled).refuse(of_row != of_row[first][person], str(changed), problem)
    units = count(len(keys), "cluster") if cluster else count(len(keys), "person", "people")
    layers = count(int(stratum.max()) + 1, "stratum", "strata")
    sheet.note("survey-design", f"Survey design: {units} in {layers}, drawn with replacement.")
    return Clusters(of_row[(np.cumsum(sampled) - 1)[rows]], keys // (unit.max() + 1))


def _freedom(
    resampling: Resampling, sheet: Sheet, given: SurveyOptions, unit: str, behind: int | None
) -> int:
    """Return the degrees of freedom. Refuse a design with none, and warn of one with few."""
    sizes = np.bincount(resampling.clusters.stratum, resampling.copies).round()
    if resampling.supplied is not None:
        sizes = np.array([len(resampling.supplied)])
    elif behind:
        sizes = np.array([behind])
    if (sizes < 2).any() and (resampling.draws or resampling.corrected):
        remedy = ". For point estimates use --draws 0, without a design."
        if given.strata:
            labels = sheet.labels(given.strata)
            codes, names = labels.codes, labels.names
            has_cluster = sheet.labels(given.cluster).codes >= 0 if given.cluster else True
            lonely = np.unique(codes[(codes >= 0) & has_cluster])[sizes < 2]
            remedy = (
                f", but these have one: {listing(names[code] for code in lonely)}. Merge each with "
                "a like stratum."
            )
        raise MsltError(
            f"{sheet.name}: a variance needs at least two people or clusters in each "
            f"stratum{remedy}"
        )
    units, is_designed = (
        int(sizes.sum()),
        given.strata or given.cluster or resampling.supplied is not None,
    )
    freedom = units - len(sizes)
    if freedom < FEW_DEGREES_OF_FREEDOM and (resampling.draws or is_designed):
        sheet.warn(
            "few-clusters",
            f"Intervals rest on {units:,} {unit}, with {count(freedom, 'degree')} of freedom, and "
            "are likely to be somewhat too narrow.",
        )
    return freedom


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
        places = pd.Index(own.names).get_indexer(people.names)[people.codes[rows]]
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
