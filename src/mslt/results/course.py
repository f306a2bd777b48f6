"""What life-course measures start from: a chain, where people begin in it, and sets of cells."""

from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import Floats
from mslt.core.chains import Chain
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.durations import DurationCohort, DurationSchedule
from mslt.core.mixtures import MixtureCohort
from mslt.core.pieces import Discrete, Linear, flows_of
from mslt.core.schedules import RateSchedule
from mslt.core.splitting import SplitDurations
from mslt.errors import MsltError
from mslt.notes import Note, distinct_notes
from mslt.results.view import View, by_start

BETWEEN_PEOPLE = Note(
    "between-people",
    "This is variation between people who all face the same table. It is not sampling error, and "
    "more data would not shrink it.",
)
LINEAR = Note(
    "linear-lives",
    "The linear method does not say when moves happen. Here all of an interval's moves fall "
    "together, ax years into it, which keeps the table's survivors, years and moves but leaves out "
    "variation within an interval. --method exponential needs no such rule.",
)
UNEVEN_AX = Note(
    "uneven-ax",
    "ax differs between states, so the linear method credits some movers with more or less than "
    "their interval. Ages at events count the years that it credits.",
)
TOO_FAST = Note(
    "too-fast",
    "some rates exceed 1 / ax, so no individual lives follow the linear method there, and "
    "chances may fall outside 0 to 1. Use --method exponential.",
    "warning",
)
NEGATIVE = Note(
    "negative-rates",
    "the table has negative rates or probabilities. They are used as they stand, so "
    "chances may fall slightly outside 0 to 1.",
    "warning",
)
FROM_PROBABILITIES = Note(
    "restated",
    "This method's rates can be negative, so people are followed by its probabilities instead, "
    "with at most one move an interval. Survivors are the table's own, and years very nearly so.",
)


@dataclass(frozen=True)
class Course:
    """A chain and the cohorts to follow through it.

    Attributes
    ----------
    starts
        The names of the B cohorts.
    weights : (groups, draws, ages, B, C)
        How each is spread over the cells at each age asked for.
    members : (C, M)
        The cells of each of the view's sets.
    """

    chain: Chain
    starts: tuple[str, ...]
    weights: Floats
    members: Floats
    notes: tuple[Note, ...]

    @property
    def members_and_total(self) -> Floats:
        return np.pad(self.members, ((0, 0), (0, 1)), constant_values=1.0)


def chain_of(cohort: Cohort, until: float | None, what: str) -> Chain:
    """Return a table's chain, or say why it has none."""
    chain = cohort.chain(until)
    if chain is None:
        raise MsltError(
            f"{what} follows people from state to state, and this table has no probabilities of "
            "moving: its method gives only the number in each state at each age. Ask for --measure "
            "expectancy, share or prevalence, or build the table from rates, probabilities or a "
            "panel."
        )
    return chain


def unmixed(cohort: Cohort) -> Cohort:
    """Return the tables that a cohort is an average of, or else the cohort itself."""
    return cohort.members if isinstance(cohort, MixtureCohort) else cohort


def duration_schedule(cohort: Cohort) -> DurationSchedule | None:
    """Return the schedule of a table by duration; None for any other."""
    cohort = unmixed(cohort)
    cohort = cohort.whole if isinstance(cohort, SplitDurations) else cohort
    return cohort.schedule if isinstance(cohort, DurationCohort) else None


def has_rates(cohort: Cohort) -> bool:
    """Say whether a table was given as rates, whatever its method then makes of them."""
    if (schedule := duration_schedule(cohort)) is not None:
        return not schedule.in_steps
    cohort = unmixed(cohort)
    return isinstance(cohort, MarkovCohort) and isinstance(cohort.schedule, RateSchedule)


def in_steps(cohort: Cohort) -> Cohort:
    """Return a table from rates as steps with the same probabilities; any other as it is."""
    if isinstance(cohort, MarkovCohort) and isinstance(cohort.schedule, RateSchedule):
        return replace(cohort, schedule=cohort.schedule.in_steps())
    return cohort


def course_of(
    cohort: Cohort, view: View, what: str, paths: bool = True, moves: bool = False
) -> Course:
    """Prepare a measure.

    `paths` says that it depends on more than the table's `P` and `Y`, `moves` that it counts moves.
    """
    is_restated = view.has_formal_rates and (paths or moves)
    cohort = in_steps(cohort) if is_restated else cohort
    chain = chain_of(cohort, view.until, what)
    starts, weights = by_start(view, *cohort.chain_starts(view.at))
    notes = (FROM_PROBABILITIES,) if is_restated else caveats(chain) if paths else ()
    return Course(chain, starts, weights, view.members[chain.states], notes)


def caveats(chain: Chain) -> tuple[Note, ...]:
    """Say where the lives behind a table are a convention, or cannot exist."""
    notes = []
    for piece in chain.pieces:
        if isinstance(piece, Linear):
            notes.append(LINEAR)
            if np.ptp(piece.ax, axis=-1).any():
                notes.append(UNEVEN_AX)
            if (piece.ax * piece.rates.sum(axis=-1) > 1 + 1e-9).any():
                notes.append(TOO_FAST)
        if isinstance(piece, Discrete) and piece is chain.pieces[0]:
            notes.append(
                Note("one-move-a-step", "Nobody moves more than once in a step of this table.")
            )
        if (flows_of(piece) < -1e-12).any():
            notes.append(NEGATIVE)
    return distinct_notes(notes)
