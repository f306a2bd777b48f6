"""A table's matrices by age: probabilities, rates, survivorship ratios, the fundamental matrix."""

import numpy as np

from mslt import limits
from mslt.arrays import Floats
from mslt.core import derived
from mslt.core.cohorts import Cohort
from mslt.core.recursion import merge_steps
from mslt.core.schedules import ProbabilitySchedule
from mslt.errors import MsltError
from mslt.notes import Note
from mslt.results.measures import Answer, markov, measure
from mslt.results.view import View


@measure("transitions", every_age=True)
def transitions(cohort: Cohort, view: View) -> Answer:
    ends, _ = _shown_intervals(cohort, view, "transitions")
    notes = (Note("measure", "In the open last interval everyone is absorbed in the end."),)
    is_open = view.grid.close == "open" and view.until is None and view.at[-1] == view.shown[-1]
    return Answer(_axes(view), ends[:, :, view.at_among_shown], notes=notes if is_open else ())


@measure("rates", every_age=True)
def rates(cohort: Cohort, view: View) -> Answer:
    ends, y = _shown_intervals(cohort, view, "rates")
    identity = np.eye(*ends.shape[-2:])
    found = derived.recovered_rates(y, ends - identity)[:, :, view.at_among_shown]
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


@measure("survivorship-ratios", every_age=True)
def survivorship_ratios(cohort: Cohort, view: View) -> Answer:
    ends, y = _shown_intervals(cohort, view, "survivorship-ratios")
    places = view.at_among_shown[view.at < view.shown[-1]]
    if not len(places):
        raise MsltError("The last interval has no next one to survive into. Choose another --at.")
    ratios = derived.survivorship_ratios(ends[..., : len(view.living)], y)[:, :, places]
    axes = {"age": view.ages[: len(places)], "start": view.living, "state": view.living}
    return Answer(axes, ratios)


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
    counts = derived.fundamental_matrix(steps.p, steps.at_risk)[:, :, view.at]
    counts = np.add.reduceat(counts, view.shown, axis=4)
    later = view.grid.ages[view.shown]
    axes = {"age": view.ages, "start": view.living, "later_age": later, "state": view.living}
    return Answer(axes, counts, keep=(view.at[:, None] <= view.shown)[:, None, :, None])


def _axes(view: View) -> dict[str, tuple[str, ...] | Floats]:
    return {"age": view.ages, "start": view.living, "state": (*view.living, *view.absorbing)}


def _shown_intervals(cohort: Cohort, view: View, name: str) -> tuple[Floats, Floats]:
    """Return probabilities (..., S, S + K) and years (..., S, S) for each reported interval."""
    view.refuse_sets(name)
    steps = markov(cohort, f"--measure {name}").intervals(view.until)
    size = len(view.living)
    p, gains = merge_steps(steps.p, np.concatenate([steps.y, steps.absorbed], axis=-1), view.shown)
    return np.concatenate([p, gains[..., size:]], axis=-1), gains[..., :size]
