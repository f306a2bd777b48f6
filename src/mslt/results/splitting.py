"""Answering at ages where no interval starts: inside an interval, or where counting ends."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.pieces import SAME_AGE, Split
from mslt.core.schedules import RateSchedule
from mslt.core.splitting import split_cohort
from mslt.notes import Note
from mslt.results.course import has_rates, unmixed
from mslt.results.view import View

_INSIDE = "An age in --at lies inside an interval, which is split there. "
AT_SAME_RATES = Note("split", _INSIDE + "Both parts have the interval's rates.")
IN_STEPS = Note(
    "split",
    _INSIDE + "The first part has the moves made by that age, and the second the probabilities "
    "that lead on to the table's own at its end, with none below 0.",
)
WITHOUT_MOVES = Note(
    "split", _INSIDE + "The two parts keep the interval's deaths and its years in each state."
)


def parts(cohort: Cohort, view: View, together: bool) -> Iterator[tuple[Cohort, View]]:
    """Yield tables and views that between them have an interval starting at each age asked for.

    A split can change results at earlier ages, so each age gets a table of its own, unless it
    cannot or they are wanted `together`.
    """
    is_last = view.between > view.end - SAME_AGE
    inner, base = view.between[~is_last], replace(view, at=view.at[:0])
    in_closing_step = view.grid.close == "die" and (inner > view.grid.ages[-1]).any()
    if len(inner) and (together or (_method(cohort) == "exponential" and not in_closing_step)):
        yield _split(cohort, view, inner)
    else:
        if len(view.at):
            yield cohort, replace(view, between=inner[:0])
        yield from (_split(cohort, base, age) for age in inner[:, None])
    if is_last.any():
        yield _split(cohort, base, np.array([view.end]))


def split_notes(cohort: Cohort, view: View) -> tuple[Note, ...]:
    """Say how intervals were split, if any was."""
    starts = np.append(view.grid.ages, view.end)
    if (np.abs(view.between[:, None] - starts).min(axis=1) < SAME_AGE).all():
        return ()
    if unmixed(cohort).chain(view.until) is None:
        return (WITHOUT_MOVES,)
    return (
        (AT_SAME_RATES,) if has_rates(cohort) and _method(cohort) != "single-move" else (IN_STEPS,)
    )


def _method(cohort: Cohort) -> str | None:
    cohort = unmixed(cohort)
    if isinstance(cohort, MarkovCohort) and isinstance(cohort.schedule, RateSchedule):
        return cohort.schedule.method
    return None


def _split(cohort: Cohort, view: View, ages: Floats) -> tuple[Cohort, View]:
    grid, first = view.grid, float(view.grid.ages[0])
    edges, step = grid.edges, float(grid.widths[-1])
    if grid.close == "open" and ages[-1] > grid.ages[-1] + SAME_AGE:
        # The open interval is closed in whole steps, and goes on after the last of the ages.
        steps = np.ceil((ages[-1] - grid.ages[-1] - SAME_AGE) / step)
        edges = np.append(grid.ages[:-1], grid.ages[-1] + step * np.arange(steps + 2))
    apart = np.abs(ages[:, None] - edges).min(axis=1) > SAME_AGE
    edges = np.union1d(edges, ages[apart])
    split = Split(edges[1:-1] - first, None)
    if ages[-1] >= view.end:
        split = replace(split, final=view.end - first)
        edges = edges if view.end < edges[-1] - SAME_AGE else np.append(edges, edges[-1] + step)

    def places_of(steps: Ints) -> Ints:
        return np.searchsorted(edges, grid.ages[steps] - AGE_TOLERANCE)

    starts, own = edges[:-1].copy(), np.searchsorted(edges, ages - SAME_AGE)
    starts[own] = ages
    shown = None if grid.shown is None else np.union1d(places_of(grid.shown), own)
    return split_cohort(cohort, split), replace(
        view,
        grid=replace(grid, ages=starts, widths=np.diff(edges), shown=shown),
        at=np.union1d(places_of(view.at), own),
        shown=np.union1d(places_of(view.shown), own),
        between=ages[:0],
    )
