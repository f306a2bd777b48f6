"""What only the birth-death method reports: its drift, and the law of the number in each state."""

from dataclasses import replace
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import Floats, Ints
from mslt.core.birth_death import (
    BirthDeathCohort,
    birth_death_families,
    islam_families,
)
from mslt.core.cohorts import Cohort
from mslt.core.count_laws import Families, closed_cohort_families, whole_people
from mslt.errors import MsltError
from mslt.notes import Note
from mslt.phrases import number
from mslt.results.cohort_size import COHORT_SIZE, CohortSize, People, scaled
from mslt.results.measures import Answer, find, measure
from mslt.results.measures.expectancy import BY_BIRTH
from mslt.results.view import View

LAWS = ("birth-death", "closed cohort", "arrivals")
QUANTILES = (0.025, 0.5, 0.975)
MOST_PEOPLE = 100_000_000
MOST_ROWS = 2_000_000
NOTES = (
    Note(
        "measure",
        "The birth-death law is Islam's: it treats entries as births, so its counts can exceed "
        "the cohort. The closed cohort is the exact law for independent people under constant "
        "rates. The arrivals law is Islam's, except that entries to a state that holds fewer "
        "people than enter it are Poisson arrivals; its mean is the table's l. All take the "
        "rates as known, and start from the radix rounded to whole people.",
    ),
)


@measure("drift", every_age=True, intervals=False, at_end=True)
def drift(cohort: Cohort, view: View, cohort_size: CohortSize = COHORT_SIZE) -> Answer:
    table = _birth_death(cohort, view, "drift")
    summed = table.course().survivors.sum(axis=-1)[:, :, view.at]
    alive = table.exact_survivors(table.radix).sum(axis=(-1, -2))[:, :, view.at]
    values = scaled(np.stack([summed, alive, summed - alive], axis=-1), cohort_size)
    note = Note(
        "measure",
        "`l` is the sum over states; `alive` is the number that constant rates leave alive.",
    )
    return Answer({"age": view.ages, "column": ["l", "alive", "drift"]}, values, notes=(note,))


@measure("counts", every_age=True, intervals=False, at_end=True)
def counts(
    cohort: Cohort,
    view: View,
    cohort_size: CohortSize = COHORT_SIZE,
    quantiles: Any = QUANTILES,
    by_birth: bool = False,
) -> Answer:
    if by_birth:
        return _by_birth("counts", cohort, view, cohort_size, quantiles=quantiles)
    shares = np.array(options.quantiles(quantiles))
    laws = _laws(_birth_death(cohort, view, "counts"), view, cohort_size)
    values = np.empty((*laws[0].mean.shape, len(laws), 2 + len(shares)))
    for which, law in enumerate(laws):
        values[..., which, 0], values[..., which, 1] = law.mean, law.variance
        for place in np.ndindex(values.shape[:-2]):
            values[place][which, 2:] = law.at(place).quantiles(shares)
    columns = ["mean", "variance", *(f"q{number(100 * share)}" for share in shares)]
    axes = {"age": view.ages, "state": view.living, "law": LAWS, "column": columns}
    return Answer(axes, values, notes=NOTES)


@measure("count-probabilities", every_age=True, intervals=False, at_end=True)
def count_probabilities(
    cohort: Cohort,
    view: View,
    cohort_size: CohortSize = COHORT_SIZE,
    counts: Any = None,
    by_birth: bool = False,
) -> Answer:
    table = _birth_death(cohort, view, "count-probabilities")
    most = cohort_size.largest if isinstance(cohort_size, People) else cohort_size
    wanted = _count_range(counts, most, len(view.at) * table.size ** (1 + by_birth) * len(LAWS))
    if by_birth:
        return _by_birth("count-probabilities", cohort, view, cohort_size, counts=counts)
    laws = _laws(table, view, cohort_size)
    values = np.empty((*laws[0].mean.shape, len(laws), len(wanted), 2))
    for which, law in enumerate(laws):
        for place in np.ndindex(values.shape[:-3]):
            values[place][which] = np.transpose(law.at(place).of_counts(wanted))
    axes = {
        "age": view.ages,
        "state": view.living,
        "law": LAWS,
        "count": wanted,
        "column": ["probability", "at_most"],
    }
    return Answer(axes, values, notes=NOTES)


@measure("birth-death-parameters", every_age=True, intervals=False)
def parameters(
    cohort: Cohort, view: View, cohort_size: CohortSize = COHORT_SIZE, by_birth: bool = False
) -> Answer:
    if by_birth:
        return _by_birth("birth-death-parameters", cohort, view, cohort_size)
    table = _in_people(_birth_death(cohort, view, "birth-death-parameters"), cohort_size)
    course = table.course()
    births = table.birth_rates(course)
    law = islam_families(course, births, table.widths)
    founders, size, spread = (each[..., 0] for each in (law.founders, law.size, law.spread))
    columns = {
        "lambda": births,
        "mu": course.exits,
        "founders": founders,
        "alpha": np.where(founders > 0, 1 - size / (1 + spread), np.nan),
        "beta": np.where(founders > 0, spread / (1 + spread), np.nan),
    }
    note = Note(
        "measure",
        "`lambda` and `mu` are the rates of entry and exit, per person in the state, in the "
        "interval that starts at `age`. `alpha` and `beta` give Islam's law of the number in the "
        "state at `age`, from its `founders`: the radix or, where that is 0, those in it at the "
        "first age at which it holds anyone. They are undefined while it is empty.",
    )
    axes = {"age": view.ages, "state": view.living, "column": list(columns)}
    return Answer(axes, np.stack(list(columns.values()), axis=-1)[:, :, view.at], notes=(note,))


def _by_birth(name: str, cohort: Cohort, view: View, size: CohortSize, **settings: Any) -> Answer:
    """Answer for the cohort of each first state, which has no exposure of its own."""
    _birth_death(cohort, view, name)
    assert isinstance(cohort, BirthDeathCohort)
    answers = []
    for only in np.eye(cohort.size):
        born = replace(cohort, radix=np.broadcast_to(only, cohort.radix.shape), exposure=None)
        own = replace(size, by_state=size.by_state * only) if isinstance(size, People) else size
        answers.append(find(name).function(born, view, own, **settings))
    axes = {"age": view.ages, "start": view.living} | dict(answers[0].axes)
    values = np.stack([answer.values for answer in answers], axis=3)
    return Answer(axes, values, notes=(*answers[0].notes, BY_BIRTH))


def _birth_death(cohort: Cohort, view: View, name: str) -> BirthDeathCohort:
    if not isinstance(cohort, BirthDeathCohort):
        raise MsltError(
            f"--measure {name} belongs to the birth-death method. Give the rates to mslt "
            "birth-death, or ask for another measure."
        )
    view.refuse_sets(name)
    return cohort.with_last_survivors() if view.adds_end else cohort


def _in_people(table: BirthDeathCohort, size: CohortSize) -> BirthDeathCohort:
    people = scaled(np.ones((1, 1, 1, 1)), size)
    for wrong in people[(np.abs(people - people.round()) > 1e-6) | (people > MOST_PEOPLE)]:
        what = "--radix adding up to" if isinstance(size, People) else "--cohort-size"
        raise MsltError(
            f"{what} {number(wrong)} must be a whole number of people, {MOST_PEOPLE:,} at most, "
            "for the distribution of counts."
        )
    return replace(table, radix=whole_people(table.radix, people.round()))


def _laws(table: BirthDeathCohort, view: View, people: CohortSize) -> tuple[Families, ...]:
    """Return the families of each of `LAWS`."""
    table = _in_people(table, people)
    course, starts = table.course(), np.flatnonzero(table.radix.any(axis=(0, 1, 2)))
    probabilities: Floats = table.exact_survivors(np.eye(table.size)[starts])[:, :, view.at]
    islam = islam_families(course, table.birth_rates(course), table.widths)
    return (
        Families(*(each[:, :, view.at] for each in vars(islam).values())),
        closed_cohort_families(table.radix[..., 0, starts], probabilities),
        birth_death_families(course, table.widths, view.at),
    )


def _count_range(counts: Any, people: float, rows_for_each: int) -> Ints:
    """Read "40:60" or (40, 60). The default is 0 to the cohort's size."""
    ends = (0, people) if counts is None else counts
    ends = ends.split(":") if isinstance(ends, str) else np.atleast_1d(ends).tolist()
    limits = [options.finite("--counts", end) for end in ends]
    if len(limits) not in (1, 2) or not 0 <= limits[0] <= limits[-1]:
        raise MsltError(f"--counts {counts!r} is no range. Write the least and the most: 40:60.")
    least, most = np.ceil(limits[0]), np.floor(limits[-1])
    if (rows := int(most - least + 1) * rows_for_each) > MOST_ROWS or not rows:
        raise MsltError(
            f"This would give {rows:,} rows. Choose ages with --at, whole counts with --counts "
            "LEAST:MOST, or a smaller --cohort-size."
        )
    return np.arange(int(least), int(most) + 1)
