"""Whether and when things happen in a life: risk, episodes, first entry, last exit and death."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats
from mslt.core import passages, recursion
from mslt.core.cohorts import Cohort
from mslt.core.moments import central
from mslt.core.pieces import Split
from mslt.errors import MsltError
from mslt.inputs.states import ALL, TOTAL
from mslt.notes import Note
from mslt.phrases import listing, position
from mslt.results.course import Course, course_of, unmixed
from mslt.results.measures import Answer, measure
from mslt.results.measures.expectancy import followed
from mslt.results.view import View

STATISTICS = ("probability", "mean", "sd")
# A smaller chance is rounding error, and the age of such an event means nothing.
NEVER = 1e-14

AGES = Note("measure", "`mean` and `sd` are of the age at the event, among those who have it.")
INTERVALS = Note(
    "measure", "Values are the chance of the event in the interval that starts at `later_age`."
)
NOT_IN_STATE = Note(
    "measure", "First entry is for those who are not in the state at `age`; `all` is all of those."
)
DEATH = Note(
    "measure", "`state` is the living state that is left, and `to` the absorbing state entered."
)


@measure("risk", any_age=True)
def risk(cohort: Cohort, view: View) -> Answer:
    course = course_of(cohort, view, "--measure risk")
    columns = []
    for inside, entry in _entries(course):
        ever = course.weights[..., inside].sum(axis=-1, keepdims=True)
        if entry is not None:
            ever = ever + course.weights[..., entry.waiting] @ entry.probabilities(view.at)
        columns.append(ever)
    axes = {"age": view.ages, "start": course.starts, "state": view.sets}
    note = Note(
        "measure",
        "Risk is the chance of ever being in the state from `age` on: 1 for those in it then.",
    )
    return Answer(axes, _side_by_side(columns), notes=(note, *course.notes))


@measure("episodes", any_age=True)
def episodes(cohort: Cohort, view: View) -> Answer:
    course = course_of(cohort, view, "--measure episodes")
    entries, years = (
        course.weights @ each[:, :, view.at]
        for each in passages.entries_and_years(course.chain, course.members)
    )
    number = entries + course.weights @ course.members
    found = {"number": number, "entries": entries, "length": recursion.ratio(years, number)}
    axes = {"age": view.ages, "start": course.starts, "statistic": list(found), "state": view.sets}
    note = Note(
        "measure",
        "`number` is `entries` plus any episode under way at `age`. `length` is expected years "
        "over `number`, so it counts only the years inside the ages asked for.",
    )
    return Answer(axes, np.stack(list(found.values()), axis=-2), notes=(note, *course.notes))


@measure("first-entry", any_age=True)
def first_entry(cohort: Cohort, view: View) -> Answer:
    course = course_of(cohort, view, "--measure first-entry")
    values = [
        _summary(_waiting_shares(course, e) @ e.waits(view.at), view) for e in _enterable(course)
    ]
    axes = {"age": view.ages, "start": course.starts, "statistic": STATISTICS}
    return _first_entries(course, view, axes, values, AGES)


@measure("first-entry-by-age", any_age=True)
def first_entry_by_age(cohort: Cohort, view: View) -> Answer:
    course = course_of(cohort, view, "--measure first-entry-by-age")
    values = [e.by_age(_waiting_shares(course, e), view.at, view.shown) for e in _enterable(course)]
    return _first_entries(course, view, _by_age(course, view), values, INTERVALS)


@measure("last-exit", any_age=True)
def last_exit(cohort: Cohort, view: View, exit_to: options.Names = None) -> Answer:
    course = course_of(cohort, view, "--measure last-exit")
    exits, note = _exits(course, view, exit_to)
    values = [_summary(course.weights @ each.waits(view.at), view) for each in exits]
    axes = {"age": view.ages, "start": course.starts, "statistic": STATISTICS, "state": view.sets}
    return Answer(axes, _side_by_side(values), notes=(note, AGES, *course.notes))


@measure("last-exit-by-age", any_age=True)
def last_exit_by_age(cohort: Cohort, view: View, exit_to: options.Names = None) -> Answer:
    course = course_of(cohort, view, "--measure last-exit-by-age")
    exits, note = _exits(course, view, exit_to)
    values = _side_by_side([each.by_age(course.weights, view.at, view.shown) for each in exits])
    axes = {**_by_age(course, view), "state": view.sets}
    return Answer(axes, values, view.not_yet_passed[..., None], (note, INTERVALS, *course.notes))


@measure("death", any_age=True)
def death(cohort: Cohort, view: View) -> Answer:
    course = course_of(cohort, view, "--measure death")
    causes, raw = _by_cause(course.weights @ _deaths(course, view).waits(view.at), view)
    values = _summary(raw.reshape(*raw.shape[:-2], -1), view)
    values = values.reshape(*values.shape[:-1], len(causes), -1).swapaxes(-2, -3)
    axes = {"age": view.ages, "start": course.starts, "to": causes, "statistic": STATISTICS}
    axes["state"] = view.sets_and_total
    return Answer(axes, values, notes=(DEATH, AGES, *course.notes))


@measure("death-by-age", any_age=True)
def death_by_age(cohort: Cohort, view: View) -> Answer:
    course = course_of(cohort, view, "--measure death-by-age", paths=False, moves=True)
    probabilities = _deaths(course, view).by_age(course.weights, view.at, view.shown)
    causes, values = _by_cause(probabilities, view)
    axes = {**_by_age(course, view), "to": causes, "state": view.sets_and_total}
    notes = (DEATH, INTERVALS, *course.notes)
    return Answer(axes, values, view.not_yet_passed[..., None, None], notes)


@measure("survival", any_age=True)
def survival(cohort: Cohort, view: View) -> Answer:
    later, ahead, adds_end = view.later_ages, view.not_yet_passed, view.ends_later
    if unmixed(cohort).chain(view.until) is None:
        starts, values = _survival_of_population(cohort, view, adds_end)
    else:
        course = course_of(cohort, view, "--measure survival", paths=False)
        p = course.chain.intervals().p
        p = np.concatenate([p, p[..., -1:, :, :]], axis=-3)
        shown = np.append(view.shown, p.shape[-3] - 1) if adds_end else view.shown
        alive = recursion.followed_from(p, course.weights, view.at)[:, :, shown]
        starts, values = course.starts, np.moveaxis(alive, 2, -2) @ course.members_and_total
    if adds_end:
        later = np.append(later, round(view.end, 9))
        ahead = np.pad(ahead, ((0, 0), (0, 0), (0, 1)), constant_values=True)
    axes = {"age": view.ages, "start": starts, "later_age": later, "state": view.sets_and_total}
    note = Note(
        "measure", "Values are the chance of being alive and in `state` at exact age `later_age`."
    )
    return Answer(axes, values, ahead[..., None], (note,))


def _survival_of_population(
    cohort: Cohort, view: View, adds_end: bool
) -> tuple[tuple[str, ...], Floats]:
    shown = view.shown
    if adds_end:
        cohort = cohort.with_split(Split(np.zeros(0), view.end - float(view.grid.ages[0])))
        shown = np.append(shown, -1)
    people = cohort.population(view.until)
    assert people is not None
    alive = view.add_up(people.survivors[..., 0, :])
    return (ALL,), recursion.ratio(
        alive[:, :, None, None, shown], alive[:, :, view.at, None, None, -1:]
    )


@measure("prevalence", every_age=True, any_age=True)
def prevalence(cohort: Cohort, view: View, by_birth: bool = False) -> Answer:
    starts, people, notes = followed(cohort, view, by_birth)
    years = view.add_up(view.over_shown(people.person_years))
    axes = {"age": view.ages, "start": starts, "state": view.sets}
    note = Note(
        "measure",
        "Prevalence is each state's share of the years lived in the interval starting at `age`.",
    )
    return Answer(axes, recursion.ratio(years[..., :-1], years[..., -1:]), notes=(note, *notes))


def _side_by_side(columns: list[Floats]) -> Floats:
    return np.concatenate(np.broadcast_arrays(*columns), axis=-1)


def _by_age(course: Course, view: View) -> dict[str, Any]:
    return {"age": view.ages, "start": course.starts, "later_age": view.later_ages}


def _summary(raw: Floats, view: View) -> Floats:
    """Turn moments (3, G, D, ages, B, M) of a wait into `STATISTICS` (G, D, ages, B, 3, M)."""
    raw = np.where(np.abs(raw[0]) < NEVER, 0.0, raw)
    wait = central(raw)
    return np.stack([raw[0], view.ages[:, None, None] + wait["mean"], wait["sd"]], axis=-2)


def _entries(course: Course) -> Iterator[tuple[Bools, passages.Passage | None]]:
    """Yield each set's cells and its first entry, which a set of all the states does not have."""
    for inside in course.members.T == 1:
        yield inside, None if inside.all() else passages.first_entry(course.chain, inside)


def _enterable(course: Course) -> Iterator[passages.Passage]:
    if course.members.all():
        raise MsltError(
            "This table has one living state, so nobody enters it. For the age at which it is "
            "left, ask for --measure death."
        )
    return (entry for _, entry in _entries(course) if entry is not None)


def _waiting_shares(course: Course, entry: passages.Passage) -> Floats:
    weights = course.weights[..., entry.waiting]
    return recursion.ratio(weights, weights.sum(axis=-1, keepdims=True))


def _first_entries(
    course: Course, view: View, axes: dict[str, Any], values: list[Floats], note: Note
) -> Answer:
    enterable = ~view.members.all(axis=0)
    elsewhere = view.members[:, enterable] == 0
    keep = np.pad(elsewhere, ((int(ALL in course.starts), 0), (0, 0)), constant_values=True)[
        :, None
    ]
    if "later_age" in axes:
        keep = keep & view.not_yet_passed[..., None]
    states = [view.sets[place] for place in np.flatnonzero(enterable)]
    notes = (NOT_IN_STATE, note, *course.notes)
    return Answer({**axes, "state": states}, _side_by_side(values), keep, notes)


def _exits(
    course: Course, view: View, exit_to: options.Names
) -> tuple[Iterator[passages.Passage], Note]:
    chain, names = course.chain, (*view.sets, *view.absorbing)
    causes = len(view.absorbing)
    # Which columns of the chain each name stands for.
    meanings = np.eye(chain.columns, len(names), len(view.sets) - chain.size) == 1
    meanings[: chain.size] = np.pad(course.members, ((0, 0), (0, causes))) == 1
    chosen = [position("--exit-to", name, names) for name in options.names(exit_to)]
    counted = meanings[:, chosen].any(axis=1) if chosen else np.ones(chain.columns, dtype=bool)
    exits = (
        passages.last_move(chain, np.outer(inside[: chain.size], counted & ~inside))
        for inside in meanings.T[: len(view.sets)]
    )
    where = listing(names[place] for place in chosen) or "any other state, absorbing ones included"
    note = f"An exit is a move to {where}."
    if not chain.is_open and (view.until is not None or view.grid.close == "stop"):
        note += " The last is the last before counting stops; being in the state then is no exit."
    return exits, Note("measure", note)


def _deaths(course: Course, view: View) -> passages.Passage:
    if not view.absorbing:
        raise MsltError(
            "This table has no absorbing state, so nobody dies in it. Ask for --measure last-exit."
        )
    return passages.absorption(course.chain, len(view.living))


def _by_cause(values: Floats, view: View) -> tuple[tuple[str, ...], Floats]:
    """Turn a last axis of K * S kinds of death into two: causes, and sets, each with its total."""
    values = view.add_up(values.reshape(*values.shape[:-1], len(view.absorbing), -1))
    if len(view.absorbing) == 1:
        return view.absorbing, values
    total = values.sum(axis=-2, keepdims=True)
    return (*view.absorbing, TOTAL), np.concatenate([values, total], axis=-2)
