"""What only a table by duration can say: results by duration, and whether duration matters."""

import numpy as np

from mslt.arrays import Bools, Floats
from mslt.core import recursion
from mslt.core.cohorts import Cohort
from mslt.core.durations import DurationCohort
from mslt.core.projection import runs_by_duration
from mslt.errors import MsltError
from mslt.inputs.states import ALL
from mslt.notes import Note
from mslt.results.cohort_size import COHORT_SIZE, CohortSize, scaled
from mslt.results.measures import Answer, measure
from mslt.results.measures.expectancy import BY_BIRTH, expectancy
from mslt.results.measures.projection import open_notes
from mslt.results.view import View

DURATION_AT_AGE = Note(
    "measure",
    "`duration` is the time already spent in `start` at `age`. "
    "It is undefined past the longest duration supplied at that age.",
)


@measure("duration-table", every_age=True, intervals=False, at_end=True, with_end=True)
def duration_table(
    cohort: Cohort, view: View, by_birth: bool = False, cohort_size: CohortSize = COHORT_SIZE
) -> Answer:
    table = _by_duration(cohort, "duration-table")
    view.refuse_sets("duration-table")
    by_birth = by_birth or table.radix is None
    found = table.table(view.until, by_birth, view.adds_end)
    assert found is not None
    survivors, years = found
    survivors, ahead = survivors[:, :, view.at], recursion.remaining(years, 2)[:, :, view.at]
    columns = {
        "l": scaled(survivors, cohort_size, by_birth),
        "L": scaled(view.over_shown(years), cohort_size, by_birth),
        "T": scaled(ahead, cohort_size, by_birth),
        "e": recursion.ratio(ahead, survivors.sum(axis=(-1, -2), keepdims=True)),
    }
    labels, exists = _durations(table)
    axes = {
        "age": view.ages,
        "start": view.living if by_birth else (ALL,),
        "state": view.living,
        "duration": labels,
        "column": list(columns),
    }
    values = _with_blank(np.stack(list(columns.values()), axis=-1))
    return Answer(axes, values, exists[..., None], (BY_BIRTH,) if by_birth else ())


@measure("duration-expectancy", column="years")
def duration_expectancy(cohort: Cohort, view: View) -> Answer:
    table = _by_duration(cohort, "duration-expectancy")
    years = table.by_duration(view.until)[:, :, view.at]
    years = np.where(table.schedule.supplied[..., view.at, :, :, None], years, np.nan)
    labels, exists = _durations(table)
    axes = {
        "age": view.ages,
        "start": view.living,
        "duration": labels,
        "state": view.sets_and_total,
    }
    values = _with_blank(view.add_up(years).swapaxes(-2, -3))
    return Answer(axes, values, exists[..., None], (DURATION_AT_AGE,))


@measure("duration-transitions", every_age=True)
def duration_transitions(cohort: Cohort, view: View) -> Answer:
    table = _by_duration(cohort, "duration-transitions")
    view.refuse_sets("duration-transitions")
    ends = runs_by_duration(table, view.until, view.shown).ends.swapaxes(2, 3)
    supplied = table.schedule.supplied[..., view.at, :, :, None]
    ends = np.where(supplied, ends[:, :, view.at_among_shown], np.nan)
    labels, exists = _durations(table)
    axes = {
        "age": view.ages,
        "start": view.living,
        "duration": labels,
        "state": (*view.living, *view.absorbing),
    }
    values = _with_blank(ends.swapaxes(-2, -3))
    return Answer(axes, values, exists[..., None], (DURATION_AT_AGE, *open_notes(view)))


@measure("duration-effect", column="years")
def duration_effect(cohort: Cohort, view: View) -> Answer:
    table = _by_duration(cohort, "duration-effect")
    if table.radix is None:
        raise MsltError(
            "--measure duration-effect pools rates by the table's own person-years, so it needs a "
            "starting mix. Give one with --radix."
        )
    full, pooled = expectancy(table, view), expectancy(table.pooled(), view)
    axes = {
        "age": view.ages,
        "start": full.axes["start"],
        "model": ("by duration", "pooled", "difference"),
        "state": view.sets_and_total,
    }
    note = Note(
        "measure",
        "The pooled model ignores duration: it has this table's moves over this table's time at "
        "risk. So its `all` rows agree almost exactly, and duration shows in the rows by state.",
    )
    values = np.stack([full.values, pooled.values, full.values - pooled.values], axis=-2)
    return Answer(axes, values, notes=(note,))


def _by_duration(cohort: Cohort, name: str) -> DurationCohort:
    if not isinstance(cohort, DurationCohort):
        raise MsltError(
            f"--measure {name} needs a table whose moves depend on duration, such as one from "
            "mslt durations. For this table, ask for --measure expectancy or table."
        )
    return cohort


def _durations(table: DurationCohort) -> tuple[Floats, Bools]:
    """Return a blank and each duration in years, and which of them (S, 1 + D) each state has."""
    schedule = table.schedule
    labels = np.append(np.nan, np.round(np.arange(schedule.durations) * schedule.width, 9))
    return labels, schedule.timed[:, None] != np.isnan(labels)


def _with_blank(values: Floats) -> Floats:
    """Repeat duration 0 of (..., D, columns) in front, as the row of an age-only state."""
    return np.concatenate([values[..., :1, :], values], axis=-2)
