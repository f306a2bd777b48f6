"""What moves a population: transition probabilities, survivorship ratios and migraproduction."""

import numpy as np

from mslt import options
from mslt.arguments import does_nothing
from mslt.arrays import Floats, Ints
from mslt.core.cohorts import Cohort
from mslt.core.durations import DurationCohort
from mslt.core.projection import Runs, duration_runs, markov_runs
from mslt.core.recursion import backward
from mslt.errors import MsltError
from mslt.inputs.grid import WIDTH_TOLERANCE
from mslt.notes import Note
from mslt.phrases import listing, number
from mslt.results.course import course_of
from mslt.results.measures import Answer, markov, measure
from mslt.results.measures.expectancy import BY_STATE
from mslt.results.view import View

LAST_RATIOS = {
    "rogers": "T(x+n) / L(x), as in Rogers, so it can exceed 1 (see --last-ratio)",
    "pooled": "T(x+n) / T(x), for the last two groups together",
}


@measure("transitions", every_age=True)
def transitions(cohort: Cohort, view: View) -> Answer:
    runs, notes = _runs(cohort, view, view.shown, "transitions")
    axes = {"age": view.ages, "start": view.living, "state": (*view.living, *view.absorbing)}
    return Answer(axes, runs.ends[:, :, view.at_among_shown], notes=(*notes, *open_notes(view)))


def open_notes(view: View) -> tuple[Note, ...]:
    is_open = view.grid.close == "open" and view.until is None and view.at[-1] == view.shown[-1]
    note = Note("measure", "In the open last interval everyone is absorbed in the end.")
    return (note,) if is_open else ()


@measure("survivorship-ratios", every_age=True, whole_intervals=True)
def survivorship(cohort: Cohort, view: View, last_ratio: options.LastRatio | None = None) -> Answer:
    starts, is_final = _equal_groups(view)
    runs, notes = _runs(cohort, view, starts, "survivorship-ratios")
    places = np.flatnonzero(np.isin(starts, view.at))
    ages, inner = view.grid.ages[starts], np.setdiff1d(view.shown, starts)
    if len(inner):
        pooled = np.unique(starts[np.searchsorted(starts, inner) - 1])
        joined = (
            f"Ratios need age groups of one width, so the narrower ones were pooled into groups "
            f"that start at {listing(view.grid.ages[pooled])}."
        )
        if len(view.at) < len(view.shown) and np.isin(view.at, inner).any():
            raise MsltError(f"{joined} Give --at the start of a group.")
        notes += (Note("measure", joined),)
    usable = len(starts) - (1 if is_final or _last_is_whole(view, ages) else 2)
    if not len(places := places[places < usable]):
        raise MsltError("The last interval has no next one to survive into. Choose another --at.")
    if is_final and places[-1] == len(starts) - 2:
        rule = LAST_RATIOS[last_ratio or "rogers"]
        notes += (Note("measure", f"The ratio at {number(ages[-2])} is {rule}."),)
    elif last_ratio is not None:
        notes += (does_nothing("--last-ratio", "no ratio here leads into an open last group"),)
    ratios = runs.survivorship_ratios(is_final and last_ratio == "pooled")[:, :, places]
    return Answer(
        {"age": ages[places], "start": view.living, "state": view.living}, ratios, notes=notes
    )


@measure("migraproduction", any_age=True)
def migraproduction(cohort: Cohort, view: View) -> Answer:
    course = course_of(cohort, view, "--measure migraproduction", paths=False, moves=True)
    steps, inside = course.chain.intervals(), course.members
    # For each cell and set, the flow to living states outside it. The total is over single states.
    leaving = inside * (steps.flows[..., : course.chain.size] @ (1 - inside))
    total = leaving[..., : len(view.living)].sum(axis=-1, keepdims=True)
    moves = backward(steps.p, steps.at_risk @ np.concatenate([leaving, total], axis=-1))
    axes = {"age": view.ages, "start": course.starts, "state": view.sets_and_total}
    note = Note("measure", "Values are the expected moves out of `state` to other living states.")
    return Answer(axes, course.weights @ moves[:, :, view.at], notes=(note, *course.notes))


def _runs(cohort: Cohort, view: View, starts: Ints, name: str) -> tuple[Runs, tuple[Note, ...]]:
    view.refuse_sets(name)
    if isinstance(cohort, DurationCohort):
        return duration_runs(cohort, view.until, starts), (BY_STATE,)
    return markov_runs(markov(cohort, f"--measure {name}"), view.until, starts), ()


def _end(view: View) -> float:
    return view.grid.end if view.until is None else float(view.grid.ages[0]) + view.until


def _equal_groups(view: View) -> tuple[Ints, bool]:
    """Return the steps that start groups of one width, and whether the last lasts out life."""
    grid, ages = view.grid, view.later_ages
    is_final = grid.close != "stop" and view.shown[-1] == grid.reported[-1]
    edges: Floats = ages if is_final else np.append(ages, _end(view))
    widths = np.diff(edges)
    if len(ages) < 2:
        return view.shown, is_final
    # Ages 0 and 1-4 make a group of five even where no other group is as wide.
    for width in (widths.max(), widths[:2].sum()):
        counts = (ages - ages[0]) / width
        is_start = np.abs(counts - np.round(counts)) * width < WIDTH_TOLERANCE
        is_even = (np.diff(np.round(counts[is_start])) == 1).all()
        fits = edges[-1] - ages[is_start][-1] < (0 if is_final else width) + WIDTH_TOLERANCE
        if is_even and fits and is_start.sum() > 1:
            return view.shown[is_start], is_final
    raise MsltError(
        "Survivorship ratios move an age group into the next, so they need groups of one width, "
        f"and these ({listing(np.unique(widths.round(6)))} years) cannot be pooled into any. Give "
        "rates for equal groups, or ask for --measure transitions."
    )


def _last_is_whole(view: View, ages: Floats) -> bool:
    return len(ages) > 1 and _end(view) - ages[-1] > ages[1] - ages[0] - WIDTH_TOLERANCE
