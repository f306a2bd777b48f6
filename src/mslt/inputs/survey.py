"""The sample design of any records: weights, strata, clusters, frequencies and replicates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.clusters import count_units, read_clusters, renumbered
from mslt.inputs.groups import Input
from mslt.inputs.records import People
from mslt.inputs.replicates import read_replicate_weights, with_replicates
from mslt.io.reading import Data
from mslt.io.sheet import Sheet
from mslt.notes import Note, warn
from mslt.options import IntervalKind
from mslt.phrases import count, listing
from mslt.stats.resampling import Clusters, Resampling, Scheme, Totals, tally

DRAWS = 1000
# From here on limits are normal: for a simple random sample, and for any, since t is within 1%.
MANY_DEGREES_OF_FREEDOM, COUNTLESS_DEGREES_OF_FREEDOM = 30, 120
# Coverage is tested down to this many: eight clusters.
FEW_DEGREES_OF_FREEDOM = 7
LONELY_RULES = {
    "adjust": "Each is measured from the mean of the whole sample, which overstates its variance",
    "average": "Each is given the mean variance of the other strata",
    "certainty": "They add no variance",
    "remove": "They add no variance",
}


@dataclass(frozen=True)
class SurveyOptions:
    """What the user says of the design, and of the intervals that are to come from it.

    `is_pooled` says that a survey taken once holds some people several times.
    """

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
    lonely_cluster: options.LonelyCluster | None = None
    is_pooled: bool = False

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.weight, self.strata, self.cluster, self.frequency) if name]

    @property
    def is_designed(self) -> bool:
        """Whether people were not drawn one by one from a single list."""
        return bool(self.strata or self.cluster or self.replicate_weights is not None)

    @property
    def is_complex(self) -> bool:
        """Whether this is other than a simple random sample of people."""
        return bool(self.weight or self.is_designed or self.is_pooled)

    @property
    def kind(self) -> IntervalKind:
        is_bootstrap = self.replicate_weights is not None and self.replicate_scale is None
        if self.replicate_scale is not None and self.interval == "bootstrap":
            raise MsltError(
                "--replicate-scale gives a covariance, not bootstrap replicates. Use --interval "
                "normal."
            )
        if self.interval == "delta" and self.draws:
            raise MsltError("--interval delta and --draws cannot go together. Choose one.")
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
        The degrees of freedom for Student's t; inf where limits are normal.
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
    is_designed: bool = False
    freedom: float = np.inf

    @property
    def draws(self) -> int:
        return self.resampling.draws

    @property
    def basis(self) -> str:
        """Words for where a covariance comes from."""
        if self.resampling.supplied is not None:
            return f"from the covariance of the {self.unit}"
        return f"from a covariance whose independent units are {self.unit}"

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

    def freedom_by(self, group: Ints, groups: int, people: Floats | None = None) -> Floats:
        """Return each group's degrees of freedom, given how many `people` each row stands for."""
        if people is None or self.is_designed:
            freedom = self.resampling.freedom(self.weights > 0, group, groups)
        else:
            sizes = np.bincount(group, people * (self.weights > 0), groups)
            freedom = np.maximum(np.ceil(sizes - 1e-6) - 1, 0)
        if self.is_complex:
            return np.where(freedom >= COUNTLESS_DEGREES_OF_FREEDOM, np.inf, freedom)
        # The posterior of a simple random sample needs no estimate of a variance.
        is_normal = (freedom >= MANY_DEGREES_OF_FREEDOM) | (self.interval == "bayes")
        return np.where(is_normal, np.inf, freedom)

    def cautions_for(self, parameters: int) -> list[Note]:
        """Warn where the design cannot give the covariance of so many estimates."""
        freedom = self.freedom
        if self.is_designed and np.isinf(freedom) and parameters > COUNTLESS_DEGREES_OF_FREEDOM:
            freedom = self.resampling.freedom(self.weights > 0, 0 * self.resampling.unit, 1)[0]
        # With none, intervals are blank and fewer terms would not help.
        if not self.is_complex or not 0 < freedom < parameters:
            return []
        has = f"The design has {_degrees(freedom)} for {parameters} terms"
        return [warn("too-many-terms", f"{has}, so intervals are unreliable. Use fewer.")]


def read_survey(
    sheet: Sheet,
    rows: Ints,
    people: People | None,
    given: SurveyOptions,
    *,
    is_domain: bool = False,
    behind: int | None = None,
    shared: Floats | None = None,
) -> Survey:
    """Read the design of some `rows` of a sheet. The others may have blank weights.

    Parameters
    ----------
    people
        They cover the whole sheet. Without them every row is a different person, unless the rows
        are totals and `behind` is the number of people in them, of whom each has its `shared` part.
    is_domain
        Whether the other rows were sampled too, though there are no strata or clusters to say so.
    """
    sheet.require(*given.columns, advice="Check the flags.")
    # Copying the rows of a large file takes time, so none is copied that will not be read.
    used = (
        sheet if given.frequency or given.is_complex else replace(sheet, frame=sheet.frame[[]])
    ).take(rows)
    raw, frequencies = read_weights(used, given.weight), _frequencies(used, given.frequency)
    weights = raw * frequencies
    weights *= sheet.settle(_scale, (frequencies[raw > 0].sum(), weights.sum()))
    if given.weight:
        sheet.note("weights", f"Sampling weights are from {given.weight}, scaled to a mean of 1.")

    kind, is_complex = given.kind, given.is_complex
    posterior: Scheme = "normal" if is_complex else "bayes"
    schemes: dict[str, Scheme] = {"bootstrap": "bootstrap", "bayes": posterior}
    is_counted = bool(given.frequency and not (given.cluster or behind))
    is_counted &= given.replicate_weights is None
    clusters, names = _clusters(sheet, rows, people, given)
    if sheet.is_part:
        # The design is checked here, but read once all the parts are.
        assert people is not None
        own = Resampling(
            Clusters(people.codes[rows], np.zeros(len(people.names), np.int64)), "normal", 0, 0
        )
        return Survey(
            weights,
            frequencies,
            own,
            kind,
            is_complex,
            "people",
            given.seed,
            options.jobs(given.jobs),
        )
    copies = _copies(used, str(given.frequency), frequencies, clusters) if is_counted else None
    if given.strata or given.cluster or (is_domain and is_complex):
        clusters, copies = _with_the_rest(sheet, people, given, names, clusters, copies)
    resampling = Resampling(
        clusters,
        schemes.get(kind, "normal"),
        DRAWS if given.draws is None else options.draws(given.draws),
        options.seed(given.seed),
        corrected=is_complex,
        copies=copies,
        lonely=given.lonely_cluster or "adjust",
    )
    unit = "clusters" if given.cluster else "people" if people or behind or is_domain else "rows"
    unit = "counted observations" if is_counted and people is None else unit
    files: tuple[Input, ...] = ()
    if given.replicate_weights is not None:
        supplied, files = read_replicate_weights(
            sheet, rows, people, given.id, given.replicate_weights
        )
        resampling = with_replicates(
            resampling, used, supplied, raw, given.replicate_scale, given.draws
        )
        unit = "supplied replicate weights"
    elif resampling.draws or is_complex:
        _check_strata(sheet, np.array([behind]) if behind else resampling.sizes, names, given)
    survey = Survey(
        weights,
        frequencies,
        resampling,
        kind,
        is_complex,
        unit,
        given.seed,
        options.jobs(given.jobs),
        files,
        given.is_designed,
    )
    return _with_freedom(sheet, survey, behind, shared)


def describe_freedom(opening: str, freedom: float) -> Note:
    """Finish a sentence with the degrees of freedom, as a warning where they are very few."""
    text = f"{opening} {_degrees(freedom)}, so intervals are widened by Student's t"
    if freedom < FEW_DEGREES_OF_FREEDOM:
        return warn("few-clusters", f"{text}. With so few, they are still rough.")
    return Note("few-clusters", f"{text}.")


def refuse_weightless(sheet: Sheet, total: float) -> None:
    if not total:
        raise MsltError(f"{sheet.name}: every row has a weight or a count of 0. Check the flags.")


def _scale(sheet: Sheet, tallies: Sequence[tuple[float, float]]) -> float:
    """Return what gives the weights a mean of 1, from their number and their sum."""
    number, total = np.sum(tallies, axis=0)
    refuse_weightless(sheet, total)
    return number / total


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


def _degrees(freedom: float) -> str:
    return f"{count(int(freedom), 'degree')} of freedom"


def _clusters(
    sheet: Sheet, rows: Ints, people: People | None, given: SurveyOptions
) -> tuple[Clusters, list[str]]:
    if given.strata or given.cluster:
        return read_clusters(sheet, rows, people, given.strata, given.cluster)
    person = np.arange(len(rows)) if people is None else renumbered(people.codes[rows])
    return Clusters(person, np.zeros(person.max() + 1, dtype=np.int64)), [""]


def _with_the_rest(
    sheet: Sheet,
    people: People | None,
    given: SurveyOptions,
    names: list[str],
    clusters: Clusters,
    copies: Floats | None,
) -> tuple[Clusters, Floats | None]:
    """Add the units that were drawn but have no row in use. They count, with totals of zero."""
    if given.replicate_weights is not None:
        return clusters, copies
    if sheet.before_where is not None or copies is not None or not given.is_designed:
        id, frequency = given.id if people else None, None if copies is None else given.frequency
        drawn = count_units(sheet, names, given.strata, given.cluster, id, frequency)
        rest = np.maximum(drawn - np.bincount(clusters.stratum, copies), 0)
        added = np.repeat(np.arange(len(rest)), rest.astype(int) if copies is None else rest > 1e-6)
        clusters = replace(clusters, stratum=np.append(clusters.stratum, added))
        copies = None if copies is None else np.append(copies, rest[added])
    if given.is_designed:
        size = round(np.bincount(clusters.stratum, copies).sum())
        units = count(size, "cluster") if given.cluster else count(size, "person", "people")
        domain = " The rows of --where are a domain of it." * (sheet.before_where is not None)
        layers = count(len(names), "stratum", "strata")
        sheet.note(
            "survey-design", f"Survey design: {units} in {layers}, drawn with replacement.{domain}"
        )
    return clusters, copies


def _check_strata(sheet: Sheet, sizes: Floats, names: list[str], given: SurveyOptions) -> None:
    """Refuse a design that gives no variance, and say what a stratum of one cluster adds."""
    alone, rule = sizes < 1.5, given.lonely_cluster or "adjust"
    if not alone.any():
        return
    needs = f"{sheet.name}: a variance needs at least two people or clusters in each stratum"
    if not given.strata or sizes.sum() < 1.5:
        raise MsltError(f"{needs}. For point estimates use --draws 0, without a design.")
    these = f"these have one: {listing(np.array(names)[alone])}"
    if rule == "fail" or (alone.all() and rule != "adjust"):
        raise MsltError(
            f"{needs}, but {these}. Merge each with a like stratum, or use --lonely-cluster adjust."
        )
    unit = "clusters" if given.cluster else "people"
    text = f"A stratum needs two {unit}, but {these}. {LONELY_RULES[rule]}"
    if given.lonely_cluster:
        sheet.note("lonely-cluster", f"{text} (--lonely-cluster {rule}).")
    else:
        remedy = "Merge each with a like stratum, or choose a rule with --lonely-cluster."
        sheet.warn("lonely-cluster", f"{text}. {remedy}")


def _with_freedom(
    sheet: Sheet, survey: Survey, behind: int | None, shared: Floats | None
) -> Survey:
    """Find the degrees of freedom of the rows in use, and note them where they matter."""
    freedom = float(survey.freedom_by(np.zeros(len(survey.weights), np.int64), 1, shared)[0])
    if not (survey.draws or survey.is_complex) or np.isinf(freedom):
        return replace(survey, freedom=freedom)
    if not freedom:
        sheet.warn(
            "one-cluster",
            "Standard errors and intervals are blank: a variance needs two clusters or people, "
            "and the rows in use lie in one. Use more of the sample.",
        )
    elif survey.is_designed or freedom < MANY_DEGREES_OF_FREEDOM:
        resampling = survey.resampling
        units = resampling.sizes.sum() if resampling.supplied is None else len(resampling.supplied)
        opening = f"The sample has {behind or round(units):,} {survey.unit}, and the rows in use"
        sheet.add(describe_freedom(opening, freedom))
    return replace(survey, freedom=freedom)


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
