"""Pairing: from a long or wide panel to one row for each step that someone is seen to take."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.histories import Histories, VisitColumns, read_histories
from mslt.inputs.records import UNKNOWN, Records
from mslt.inputs.states import States
from mslt.io.sheet import Sheet
from mslt.methods.panel import wide
from mslt.methods.panel.steps import AgeGroups, Step, make_step, usual_gap
from mslt.notes import Note
from mslt.phrases import count, number

NO_STATE, LAST, GAP, TOO_SOON = (
    "state missing",
    "a person's last visit",
    "next visit more than a step later",
    "next visit less than a step later",
)
ENDS = "in an absorbing state"
# Past this share of steps, those left out may bias the table even if none ends in a death.
MANY_GAPS = 0.05
USE_HAZARDS = "mslt hazards uses every visit, whatever the gap."
NO_WEIGHT, MISSING = "weight or count 0", "{} missing"


@dataclass(frozen=True)
class Pairs(Records):
    """Steps, in order of person and age where people are known.

    Attributes
    ----------
    rows : (pairs,)
        The row of `sheet` at which each step starts, which gives its covariates and its weight.
    age, origin, destination : (pairs,)
    frequency
        The column of counts, if there is one.
    age_groups
        Where ages are labels such as 60-64; `age` is then the first of each.
    times : (pairs,), optional
        Where alike steps of a streamed file are merged, the number of rows behind each.
    """

    _each = ("age", "origin", "destination", "times")

    states: States
    step: Step
    age: Floats
    origin: Ints
    destination: Ints
    frequency: str | None
    age_groups: AgeGroups | None = None
    times: Floats | None = None

    @property
    def oldest(self) -> float:
        """The greatest age at which a step begins."""
        return float(self.age.max()) if self.age_groups is None else self.age_groups.oldest

    @property
    def middle_ages(self) -> Floats:
        """Each step's age, or the middle of its age group."""
        return self.age if self.age_groups is None else self.age_groups.middles(self.age)

    @property
    def dies(self) -> Bools:
        size = len(self.states.living)
        return (self.destination >= size) & (self.origin < size)

    def how_many(self, marked: Bools) -> int:
        return how_many(marked, self.times)

    def ages_in(self, age_names: Collection[str], formula: str, notes: list[Note]) -> Floats:
        """Return each step's age as a formula sees it."""
        if self.age_groups is None:
            return self.age
        return self.age_groups.ages_in(formula, age_names, self.age, notes)


def how_many(marks: Bools, times: Floats | None) -> int:
    """Count marked items, each of which may occur several `times`."""
    return int(marks.sum() if times is None else times[marks].sum())


def read_waves(
    sheet: Sheet,
    columns: VisitColumns,
    waves: options.Names,
    absorbing: options.Names,
    step: float | None,
    tolerance: float | None,
) -> Pairs:
    """Read a long or wide panel."""
    may_be_wide = waves is not None or not sheet.has(columns.state)
    if may_be_wide and (found_waves := wide.find_waves(sheet, columns.state, waves)):
        names = columns.id, columns.age, columns.state
        sheet = wide.lengthen(sheet, found_waves, names, columns.others, step)
    histories = read_histories(sheet, columns, absorbing)
    visits = with_states(histories)
    first = np.flatnonzero(visits.has_next)
    gaps = visits.age[first + 1] - visits.age[first]
    dies = visits.state[first + 1] >= len(visits.states.living)
    found = find_step(sheet, gaps, dies, None, step, tolerance)
    return replace(pair_visits(visits, found, columns.frequency), is_part=False)


def with_states(histories: Histories) -> Histories:
    return histories.without(histories.state == UNKNOWN, NO_STATE)


def find_step(
    sheet: Sheet,
    gaps: Floats,
    dies: Bools,
    times: Floats | None,
    years: float | None,
    tolerance: float | None,
) -> Step:
    """Settle the step from the gaps between visits, and note how well they keep to it."""
    if not len(gaps):
        raise MsltError(f"{sheet.name}: nobody is seen twice. Check --id, --age and --state.")
    living = dies if dies.all() else ~dies
    usual = partial(usual_gap, gaps[living], None if times is None else times[living])
    step = make_step(usual() if years is None else years, tolerance)
    matches, early = _fits(step, gaps)
    is_too_long = how_many(early & ~dies, times) > how_many(matches & ~dies, times)
    if is_too_long or not matches[living].any():
        raise MsltError(
            f"{sheet.name}: few visits are a step of {number(step.years)} apart; the usual gap is "
            f"{number(usual())}. Change --step or --tolerance. {USE_HAZARDS}"
        )
    sheet.note(
        "step",
        f"One step is {in_years(step.years)}{' (the usual gap)' if years is None else ''}, give or "
        f"take {number(round(step.tolerance, 4))}. Covariates and weights come from its first row.",
    )
    _note_gaps(sheet, step, gaps, dies, times)
    return step


def pair_visits(visits: Histories, step: Step, frequency: str | None) -> Pairs:
    """Pair each visit at which the state is known with the next, if that is one step later.

    A death dated less than a step later counts too: the person is dead by the next wave.
    """
    size, first = len(visits.states.living), np.flatnonzero(visits.has_next)
    dies = visits.state[first + 1] >= size
    matches, early = _fits(step, visits.age[first + 1] - visits.age[first])
    is_last = ~visits.has_next
    account = visits.account.without(ENDS, int((visits.state >= size).sum()))
    unseen = visits.dies & ~np.roll(visits.has_next, 1)
    account = account.without("no known state before it", 0, int(unseen.sum()))
    account = account.without(LAST, int((is_last & (visits.state < size)).sum()))
    account = account.without(GAP, int((~matches & ~early).sum()))
    account = account.without(TOO_SOON, int((early & ~dies).sum()))
    first = first[matches | (early & dies)]
    moves = visits.age[first], visits.state[first], visits.state[first + 1]
    return Pairs(
        visits.sheet,
        visits.people,
        visits.rows[first],
        account,
        visits.states,
        step,
        *moves,
        frequency,
        is_part=True,
    )


def _fits(step: Step, gaps: Floats) -> tuple[Bools, Bools]:
    """Mark the gaps that are one step, and those that are shorter."""
    matches = step.matches(gaps)
    return matches, ~matches & (gaps < step.years)


def in_years(years: float) -> str:
    return f"{number(round(years, 4))} year{'' if years == 1 else 's'}"


def _note_gaps(sheet: Sheet, step: Step, gaps: Floats, dies: Bools, times: Floats | None) -> None:
    matches, early = _fits(step, gaps)
    used = matches | (early & dies)
    if dated := how_many(early & dies, times):
        sheet.note(
            "dated-deaths",
            f"{count(dated, 'death')} dated less than a step after a visit count for that step.",
        )
    if skipped := how_many(~used, times):
        every, deaths, lost = (how_many(m, times) for m in (used | ~used, dies, dies & ~used))
        text = (
            f"{skipped:,} of {every:,} gaps between visits are not one step and are left out, "
            f"and with them {lost:,} of {deaths:,} deaths."
        )
        if skipped > MANY_GAPS * every or lost:
            sheet.warn("skipped-waves", f"{text} That can bias the table; {USE_HAZARDS}")
        else:
            sheet.note("skipped-waves", text)
    if not (matched := matches & ~dies).any():
        return
    mean = np.average(gaps[matched], weights=None if times is None else times[matched])
    if abs(mean / step.years - 1) > 0.03:
        sheet.warn(
            "uneven-steps",
            f"The gaps that count as one step average {mean:.3g} years, not "
            f"{number(step.years)}, which distorts expectancies. Change --step; {USE_HAZARDS}",
        )
