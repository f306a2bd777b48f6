"""A table's matrices by age, and how much each expectancy responds to each of their cells."""

from typing import Any

import numpy as np

from mslt import limits
from mslt.arrays import Bools, Floats
from mslt.core import effects, recursion
from mslt.core.cohorts import Cohort
from mslt.core.projection import markov_runs
from mslt.core.recursion import (
    fundamental_matrix,
    recovered_rates,
)
from mslt.core.schedules import ProbabilitySchedule
from mslt.errors import MsltError
from mslt.notes import Note
from mslt.results.course import course_of, has_rates
from mslt.results.measures import Answer, markov, measure
from mslt.results.view import View

HELD = Note("measure", "The mix of states at `age` is held fixed.")


@measure("rates", every_age=True)
def rates(cohort: Cohort, view: View) -> Answer:
    view.refuse_sets("rates")
    runs = markov_runs(markov(cohort, "--measure rates"), view.until, view.shown)
    identity = np.eye(*runs.ends.shape[-2:])
    found = recovered_rates(runs.years, runs.ends - identity)[:, :, view.at_among_shown]
    found[np.abs(found) < 1e-13] = 0.0
    notes = [
        Note(
            "measure",
            "Rates are the table's moves over its person-years (Rogers and Ledent's equation 8).",
        )
    ]
    if (found < -1e-9).any():
        notes.append(
            Note(
                "negative-rates",
                "some rates are negative, so no process in continuous time gives these "
                "probabilities. The rates are an approximation that only reproduces the table.",
                "warning",
            )
        )
    return Answer(_axes(view), found, keep=identity == 0, notes=tuple(notes))


@measure("fundamental", every_age=True)
def fundamental(cohort: Cohort, view: View) -> Answer:
    view.refuse_sets("fundamental")
    chain = markov(cohort, "--measure fundamental")
    if not isinstance(chain.schedule, ProbabilitySchedule) or view.grid.shown is not None:
        raise MsltError(
            "The fundamental matrix counts the steps of a Markov chain, so it needs a table from "
            "probabilities. For this table, --measure table --by-birth gives survivors by origin."
        )
    steps = chain.intervals(view.until)
    limits.check("table cells", steps.p.size * steps.p.shape[-3])
    counts = fundamental_matrix(steps.p, steps.at_risk)[:, :, view.at]
    counts = np.add.reduceat(counts, view.shown, axis=4)
    later = view.grid.ages[view.shown]
    axes = {"age": view.ages, "start": view.living, "later_age": later, "state": view.living}
    return Answer(axes, counts, keep=(view.at[:, None] <= view.shown)[:, None, :, None])


def _axes(view: View) -> dict[str, tuple[str, ...] | Floats]:
    return {"age": view.ages, "start": view.living, "state": (*view.living, *view.absorbing)}


@measure("sensitivity")
def sensitivity(cohort: Cohort, view: View) -> Answer:
    axes, keep, slopes, _, what = _slopes(cohort, view, "--measure sensitivity", relative=False)
    return Answer(
        axes,
        slopes,
        keep,
        (Note("measure", f"Values are years gained per unit rise in {what}"), HELD),
    )


@measure("elasticity")
def elasticity(cohort: Cohort, view: View) -> Answer:
    axes, keep, slopes, years, what = _slopes(cohort, view, "--measure elasticity", relative=True)
    values = recursion.ratio(slopes, years[..., None, None, None, :])
    note = Note(
        "measure", f"Values are the per cent change in years for each per cent rise in {what}"
    )
    return Answer(axes, values, keep, (note, HELD))


def _slopes(
    cohort: Cohort, view: View, flag: str, relative: bool
) -> tuple[dict[str, Any], Bools, Floats, Floats, str]:
    """Return axes, rows to keep, derivatives, expectancies, and words for what is changed."""
    cohort = markov(cohort, flag)
    course, size = course_of(cohort, view, flag, paths=False), len(view.living)
    table = effects.passes(course.chain, size)
    flows = table.steps.flows
    limits.check("table cells", flows.size * size * (size + 1) * len(view.at))
    gains = effects.by_move(table, table, np.ones(flows.shape))
    gains = gains.reshape(*gains.shape[:-1], *flows.shape[-2:], size)
    gains = effects.given_flows(cohort, view.until, flows, gains, relative)
    slopes = recursion.gains_by_age(
        table.steps.p, gains.reshape(*gains.shape[:-3], -1), course.weights, view.at, view.shown
    )
    slopes = view.add_up(slopes.reshape(*slopes.shape[:-1], *gains.shape[-3:]))
    axes = {
        "age": view.ages,
        "start": course.starts,
        "later_age": view.later_ages,
        "from": view.living,
        "to": (*view.living, *view.absorbing),
        "state": view.sets_and_total,
    }
    keep = view.not_yet_passed[..., None, None, None] & (np.eye(*flows.shape[-2:]) == 0)[..., None]
    what = (
        "the move's rate throughout the interval that starts at `later_age`."
        if has_rates(cohort)
        else "the move's probability in each step of the interval that starts at `later_age`; the "
        "probability of staying is the residual."
    )
    return axes, keep, slopes, view.add_up(course.weights @ table.ahead[:, :, view.at]), what
