"""Expected years in each state, their share of remaining life, and the full table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.core import recursion
from mslt.core.cohorts import Cohort, Population
from mslt.core.schedules import staying
from mslt.errors import MsltError
from mslt.inputs.grid import too_long
from mslt.inputs.states import ALL
from mslt.notes import Note
from mslt.results.cohort_size import COHORT_SIZE, CohortSize, scaled
from mslt.results.course import FROM_PROBABILITIES, duration_schedule, in_steps, unmixed
from mslt.results.measures import Answer, measure, needs_probabilities
from mslt.results.view import View, by_start

BY_BIRTH = Note("by-birth", "`start` is the state at the table's first age, not at the age shown.")
BY_STATE = Note(
    "by-state",
    "Rows by `start` average over the durations that the table's population has in that state at "
    "that age; where it has nobody there, they are for duration 0.",
)


def _too_long(view: View, rows: pd.DataFrame, years: Floats) -> tuple[str, ...]:
    return too_long(view.grid, rows["age"].to_numpy(), years) if view.until is None else ()


@measure("expectancy", column="years", doubts=_too_long, any_age=True)
def expectancy(cohort: Cohort, view: View, by_birth: bool = False) -> Answer:
    population, states = cohort.expectancies(view.until, view.at)
    if by_birth:
        states = _born_in(cohort, view).expectancies[:, :, view.at]
    starts, years = by_start(view, population, states)
    axes = {"age": view.ages, "start": starts, "state": view.sets_and_total}
    by_duration = unmixed(cohort) is cohort and duration_schedule(cohort) is not None
    notes = (BY_BIRTH,) if by_birth else (BY_STATE,) if by_duration else ()
    return Answer(axes, view.add_up(years), notes=notes)


@measure("share", any_age=True)
def share(cohort: Cohort, view: View, by_birth: bool = False) -> Answer:
    years = expectancy(cohort, view, by_birth)
    shares = recursion.ratio(years.values[..., :-1], years.values[..., -1:])
    return Answer({**years.axes, "state": view.sets}, shares, notes=years.notes)


@measure("table", every_age=True, intervals=False, any_age=True)
def table(
    cohort: Cohort, view: View, by_birth: bool = False, cohort_size: CohortSize = COHORT_SIZE
) -> Answer:
    starts, people, notes = _with_moves(cohort, view, by_birth)
    survivors = people.survivors[:, :, view.at]
    ahead = recursion.remaining(people.person_years)[:, :, view.at]
    columns = {
        "l": scaled(survivors, cohort_size, by_birth),
        "L": scaled(view.over_shown(people.person_years), cohort_size, by_birth),
        "T": scaled(ahead, cohort_size, by_birth),
        "e": people.expectancies[:, :, view.at],
    }
    values = np.stack([view.add_up(column) for column in columns.values()], axis=-1)
    names = list(columns)
    if people.moves is not None:
        moves = scaled(view.over_shown(people.moves), cohort_size, by_birth)
        from_sets = view.add_up(moves.swapaxes(-1, -2)).swapaxes(-1, -2)
        values = np.concatenate([values, from_sets], axis=-1)
        names += [f"to_{state}" for state in (*view.living, *view.absorbing)]
    keep = None
    if people.deaths is not None:
        alive, deaths = survivors.sum(axis=-1, keepdims=True), view.over_shown(people.deaths)
        further = {
            "prevalence": recursion.ratio(view.add_up(survivors), alive),
            "q": recursion.ratio(deaths[..., None], alive),
            "d": scaled(deaths[..., None], cohort_size),
        }
        added = np.stack(np.broadcast_arrays(*further.values()), axis=-1)
        values, names = np.concatenate([values, added], axis=-1), [*names, *further]
        # Prevalence does not say in which state people die, so q and d are the total's alone.
        keep = np.ones(values.shape[-2:], dtype=bool)
        keep[:-1, -2:] = False
    axes = {"age": view.ages, "start": starts, "state": view.sets_and_total, "column": names}
    return Answer(axes, values, keep=keep, notes=notes)


@measure("moves", every_age=True, any_age=True)
def moves(
    cohort: Cohort, view: View, by_birth: bool = False, cohort_size: CohortSize = COHORT_SIZE
) -> Answer:
    view.refuse_sets("moves")
    starts, people, notes = _with_moves(cohort, view, by_birth)
    if people.moves is None:
        raise MsltError("This table's method does not count moves. Ask for --measure table.")
    counts = scaled(view.over_shown(people.moves), cohort_size, by_birth)
    destinations = (*view.living, *view.absorbing)
    axes = {"age": view.ages, "start": starts, "from": view.living, "to": destinations}
    is_move = staying(counts) == 0
    if (schedule := duration_schedule(cohort)) is not None and schedule.restart is not None:
        is_move |= schedule.restart[:, None]
    return Answer(axes, counts, keep=is_move, notes=notes)


def followed(
    cohort: Cohort, view: View, by_birth: bool
) -> tuple[tuple[str, ...], Population, tuple[Note, ...]]:
    """Return the table's population, or its cohorts by first state, with labels and notes."""
    population = None if by_birth else cohort.population(view.until, moves=True)
    if population is not None:
        return (ALL,), population, ()
    return view.living, _born_in(cohort, view, moves=True), (BY_BIRTH,)


def _with_moves(
    cohort: Cohort, view: View, by_birth: bool
) -> tuple[tuple[str, ...], Population, tuple[Note, ...]]:
    starts, people, notes = followed(cohort, view, by_birth)
    if view.has_formal_rates:
        people = replace(people, moves=followed(in_steps(cohort), view, by_birth)[1].moves)
        notes = (*notes, FROM_PROBABILITIES)
    return starts, people, notes


def _born_in(cohort: Cohort, view: View, moves: bool = False) -> Population:
    born = cohort.born_in(view.until, moves)
    if born is None:
        raise needs_probabilities("--by-birth")
    return born
