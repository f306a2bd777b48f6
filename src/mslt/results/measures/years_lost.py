"""Life years lost by those in a state, against everyone or an outside population, by cause."""

import numpy as np

from mslt.arrays import Floats
from mslt.core import passages
from mslt.core.cohorts import Cohort
from mslt.errors import MsltError
from mslt.inputs.reference import EVERYONE, NOBODY, Reference
from mslt.inputs.states import ALL, TOTAL
from mslt.notes import Note
from mslt.phrases import number
from mslt.results.course import course_of
from mslt.results.measures import Answer, measure
from mslt.results.view import View, by_start


@measure("years-lost", column="years", any_age=True)
def years_lost(cohort: Cohort, view: View, against: str | Reference = EVERYONE) -> Answer:
    view.refuse_sets("years-lost")
    if not view.absorbing:
        raise MsltError("This table has no absorbing state, so no years are lost in it.")
    end = view.end if view.grid.close == "stop" else np.inf
    end = end if view.until is None else float(view.grid.ages[0]) + view.until
    starts, years = by_start(view, *cohort.expectancies(view.until, view.at))
    # Years lost are counted from an end, which cancels in a difference.
    counted = end if np.isfinite(end) else 0.0
    lost = (counted - view.ages)[:, None, None] - years.sum(axis=-1, keepdims=True)
    notes, causes = [Note("measure", _meaning(against, end))], [TOTAL]
    if len(view.absorbing) > 1:
        if why_not := _why_no_causes(against, end):
            notes.append(Note("no-causes", f"Years lost are not split by cause: {why_not}"))
        else:
            by_cause, caveats = _by_cause(cohort, view, end)
            lost = np.concatenate([by_cause, lost], axis=-1)
            causes, notes = [*view.absorbing, TOTAL], [*notes, *caveats]
    if isinstance(against, Reference):
        assert view.groups is not None
        theirs = [_of_reference(against, g, view.ages, end, len(causes) > 1) for g in view.groups]
        lost = lost - np.array(theirs)[:, None, :, None]
    elif against == EVERYONE:
        if starts[0] != ALL or len(starts) < 2:
            raise MsltError(
                "--measure years-lost sets each state against everyone, which needs results by "
                "starting state and a starting mix (--radix). Or give a life table with --against "
                "FILE."
            )
        starts, lost = starts[1:], lost[..., 1:, :] - lost[..., :1, :]
    elif np.isinf(end):
        raise MsltError("--against none counts the years lost before an age. Give it with --until.")
    return Answer({"age": view.ages, "start": starts, "to": causes}, lost, notes=tuple(notes))


def _by_cause(cohort: Cohort, view: View, end: float) -> tuple[Floats, tuple[Note, ...]]:
    """Return the years (G, D, ages, starts, K) between death of each cause and `end`."""
    course = course_of(cohort, view, "--measure years-lost")
    deaths = passages.absorption(course.chain, len(view.living))
    chance, wait, _ = course.weights @ deaths.waits(view.at)
    lost = chance * (end - view.ages)[:, None, None] - wait
    return lost.reshape(*lost.shape[:-1], len(view.absorbing), -1).sum(axis=-1), course.notes


def _of_reference(
    reference: Reference, group: int, ages: Floats, end: float, by_cause: bool
) -> Floats:
    total = (end if np.isfinite(end) else 0.0) - ages - reference.years(group, ages, end)
    return np.column_stack([reference.lost(group, ages, end), total] if by_cause else [total])


def _why_no_causes(against: str | Reference, end: float) -> str:
    if np.isinf(end):
        return "that needs an age at which counting stops, such as --until 95."
    if isinstance(against, Reference) and against.shares is None:
        return f"{against.name} has no causes. Give it a column cause, or use --against none."
    return ""


def _meaning(against: str | Reference, end: float) -> str:
    before = f" before age {number(round(end, 6))}" if np.isfinite(end) else ""
    if against == NOBODY:
        return f"Values are the years lost{before} to death of the cause `to`."
    whom = f"those in {against.name}" if isinstance(against, Reference) else "everyone of that age"
    return (
        f"Values are the years{before} that those in `start` lose to the cause `to`, beyond what "
        f"{whom} would lose. A negative value is a gain."
    )
