"""Pairing: one row for each step that someone is seen to take between visits."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core.ordering import begins_run, distinct
from mslt.errors import MsltError
from mslt.flags.follow_up import LAST_WAVE
from mslt.inputs.clock import median_of, usual_gap
from mslt.inputs.follow_up import (
    AFTER_FOLLOW_UP,
    OUTSIDE_PERIODS,
    Timeline,
    period_labels,
)
from mslt.inputs.histories import HALF_A_DAY, Histories
from mslt.inputs.records import (
    ALIVE,
    UNKNOWN,
    Records,
    nothing_left,
)
from mslt.inputs.states import States
from mslt.inputs.visits import VisitOptions, Visits, read_visits
from mslt.io.sheet import Sheet
from mslt.methods.panel.steps import AGE_ROUNDING, AgeGroups, Step, make_step
from mslt.methods.panel.vague_deaths import A_DAY, after_the_step
from mslt.notes import Note
from mslt.phrases import count, fold, number

ALIVE_ONLY = "alive, state unknown"
NO_STATE, LAST, GAP, TOO_SOON = (
    "state missing",
    "a person's last visit",
    "next visit more than a step later",
    "next visit less than a step later",
)
ENDS, NO_START = "in an absorbing state", "no known state before it"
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
        A destination may be ALIVE, for a survivor whose state is unknown.
    frequency
        The column of counts, if there is one.
    age_groups
        Where ages are labels such as 60-64; `age` is then the first of each.
    times : (pairs,), optional
        Where alike steps of a streamed file are merged, the number of rows behind each.
    period : (pairs,), optional
        The label of the calendar period that holds the middle of each step.
    """

    _each = ("age", "origin", "destination", "times", "period")

    states: States
    step: Step
    age: Floats
    origin: Ints
    destination: Ints
    frequency: str | None
    age_groups: AgeGroups | None = None
    times: Floats | None = None
    period: Floats | None = None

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


def how_many(marks: Bools, times: Floats | None = None) -> int:
    """Count marked items, each of which may occur several `times`."""
    return int(np.count_nonzero(marks) if times is None else times[marks].sum())


class Tracing(NamedTuple):
    """What is known of survival between visits: each person's age at the `ends` of follow-up, if
    given, and whether deaths carry the age of the wave that found them."""

    ends: Floats | None
    are_at_waves: bool
    is_last_wave: bool = False


def read_waves(
    sheet: Sheet, given: VisitOptions, step: float | None, tolerance: float | None
) -> Pairs:
    """Read a long or wide panel."""
    visits = read_visits(sheet, given, step)
    histories, sheet, tracing = visits.histories, visits.histories.sheet, None
    if visits.ends is not None or sheet.anywhere((histories.state == ALIVE).any()):
        tracing = Tracing(visits.ends, visits.are_at_waves, fold(given.follow_up.end) == LAST_WAVE)
    known = _with_states(histories)
    gaps = np.diff(known.age, append=0.0)
    found = sheet.settle(_find_step, _tally_gaps(known, gaps), step, tolerance, tracing is not None)
    if tracing is not None and tracing.is_last_wave:
        tracing = tracing._replace(ends=_last_wave(visits, known, found))
    pairs = _pair_visits(histories, known, gaps, found, given.columns.frequency, tracing)
    return in_periods(pairs, visits.timeline, visits.bounds) if len(visits.bounds) else pairs


def _last_wave(visits: Visits, known: Histories, step: Step) -> Floats:
    """Return each person's age at the last wave, leaving out its latest interviews.

    Otherwise its earliest ones could begin a step, in which no death is traced.
    """
    assert visits.ends is not None
    before = (visits.ends[known.person] - known.age)[~known.dies]
    usual = median_of(known.sheet, before[before < step.years - AGE_ROUNDING])
    return visits.ends - max(usual - step.tolerance, 0.0)


def _with_states(histories: Histories) -> Histories:
    """Keep the visits with a known state. A death that is known by its year or month comes at the
    start of it, since the person did not come to a wave that followed."""
    known = histories.without(histories.state == UNKNOWN, NO_STATE)
    if known.since is not None:
        soonest = np.where(known.is_first, -np.inf, np.roll(known.age, 1) + HALF_A_DAY)
        is_vague = np.isfinite(known.since) & (known.since < known.age)
        if is_vague.any():
            known.sheet.note(
                "vague-deaths",
                "A death known by year or month counts for the first step that ends in or after "
                "it, unless the person is taken to have outlived that step.",
            )
        known = replace(
            known, age=np.where(is_vague, np.maximum(known.since + A_DAY, soonest), known.age)
        )
    return known.without(known.state == ALIVE, ALIVE_ONLY)


def in_periods(pairs: Pairs, timeline: Timeline, bounds: Floats) -> Pairs:
    middles = pairs.middle_ages + pairs.step.years / 2
    period = (
        np.sum([middles >= ages[pairs.person] for ages in timeline.periods(bounds)], axis=0) - 1
    )
    inside = (period >= 0) & (period < len(bounds) - 1)
    pairs.sheet.note("periods", "A step belongs to the period that holds its middle.")
    pairs = pairs.without(~inside, OUTSIDE_PERIODS, by_design=True)
    return replace(pairs, period=period_labels(pairs.sheet, bounds, period[inside])[period[inside]])


def _tally_gaps(visits: Histories, gaps: Floats) -> tuple[Floats, Bools, Floats]:
    """Return the distinct gaps to the next visit, whether each ends in a death, and how often."""
    dies = np.roll(visits.dies, -1)
    found = [distinct(gaps[visits.has_next & own]) for own in (~dies, dies)]
    lengths, times = map(np.concatenate, zip(*found, strict=True))
    return lengths, np.arange(len(lengths)) >= len(found[0][0]), times


def _find_step(
    sheet: Sheet,
    tallies: Sequence[tuple[Floats, Bools, Floats]],
    years: float | None,
    tolerance: float | None,
    is_traced: bool,
) -> Step:
    """Settle the step from the gaps between visits, and note how well they keep to it."""
    gaps, dies, times = map(np.concatenate, zip(*tallies, strict=True))
    if not len(gaps):
        raise MsltError(f"{sheet.name}: nobody is seen twice. Check --id, --age and --state.")
    living = dies if dies.all() else ~dies
    usual = partial(usual_gap, gaps[living], times[living])
    step = make_step(usual() if years is None else years, tolerance)
    matches, early = _fits(step, gaps)
    is_too_long = how_many(early & ~dies, times) > how_many(matches & ~dies, times)
    if is_too_long or not (matches[living].any() or (is_traced and years and dies.all())):
        raise MsltError(
            f"{sheet.name}: few visits are a step of {number(step.years)} apart; the usual gap is "
            f"{number(usual())}. Change --step or --tolerance. {USE_HAZARDS}"
        )
    sheet.note(
        "step",
        f"One step is {in_years(step.years)}{' (the usual gap)' if years is None else ''}, give or "
        f"take {number(round(step.tolerance, 4))}. Covariates and weights come from its first row.",
    )
    if not is_traced:
        _note_gaps(sheet, step, gaps, dies, times)
    _check_mean_gap(sheet, step, gaps[~dies], times[~dies])
    return step


def _pair_visits(
    histories: Histories,
    visits: Histories,
    gaps: Floats,
    step: Step,
    frequency: str | None,
    tracing: Tracing | None,
) -> Pairs:
    """Pair each of the `visits` with a known state with the next, if that is one step later.

    A death dated less than a step later counts too: the person is dead by the next wave. With
    `tracing`, so does every survivor, whether or not their state is then known.
    """
    has_next, living, following = visits.has_next, ~visits.dies, np.roll(visits.state, -1)
    matches, early = _fits(step, gaps)
    dies = has_next & np.roll(visits.dies, -1)
    reasons = {LAST: ~has_next, GAP: ~matches & ~early, TOO_SOON: early & ~dies}
    used = has_next & (matches | (early & dies))
    if tracing is not None:
        following, is_cut = _traced(histories, visits, step, tracing)
        used = living & (following != UNKNOWN) & ~is_cut
        reasons = {AFTER_FOLLOW_UP: is_cut, LAST: ~has_next, TOO_SOON: has_next}

    # A death that is dated in a column of its own shares its row with the visit before.
    ends = visits.dies & begins_run(visits.rows)
    account = visits.account.without(ENDS, how_many(ends))
    account = account.without(NO_START, 0, how_many(visits.dies & visits.is_first))
    left = living & ~used
    for reason, marks in reasons.items():
        account, left = account.without(reason, how_many(left & marks)), left & ~marks
    if not len(steps := np.flatnonzero(used)):
        raise nothing_left(visits.sheet, account)
    moves, rows = (visits.age[steps], visits.state[steps], following[steps]), visits.rows[steps]
    return Pairs(visits.sheet, visits.people, rows, account, visits.states, step, *moves, frequency)


def _traced(
    histories: Histories, visits: Histories, step: Step, tracing: Tracing
) -> tuple[Ints, Bools]:
    """Return what each visit leads to one step later, and whether follow-up has ended by then."""
    person, due = visits.person, visits.age + step.years
    died, cause, alive = np.full((3, len(visits.people.names)), [[np.inf], [0], [-np.inf]])
    died[person[visits.dies]], cause[person[visits.dies]] = (
        visits.age[visits.dies],
        visits.state[visits.dies],
    )
    shown = histories.state != UNKNOWN
    alive[histories.person[shown]] = histories.age[shown]

    later, dies = np.roll(visits.age, -1), visits.has_next & np.roll(visits.dies, -1)
    if tracing.are_at_waves:
        is_dead = dies & (later <= due + step.years / 2)
    else:
        # Survival is taken at the step's very end, even if a visit came a little before it.
        is_dead = (died[person] <= due + AGE_ROUNDING / 2) & (dies | (later < due - AGE_ROUNDING))
    is_seen = visits.has_next & ~dies & step.matches(later - visits.age)
    is_alive = alive[person] >= due - step.tolerance
    ends = np.full(len(due), np.nan) if tracing.ends is None else tracing.ends[person]
    unseen = np.clip(alive[person] - visits.age, 0, None)[
        ~is_alive & np.isnan(ends) & np.isinf(died[person])
    ]
    visits.sheet.report(_check_partial, (unseen.sum(), step.years * is_alive.sum()))
    visits.sheet.note(
        "alive-unknown",
        "Whoever is alive a step after a visit, in an unknown state, informs survival in that "
        "step. Time after it is not used until the state is known again.",
    )
    is_cut = due > ends + AGE_ROUNDING
    if not tracing.are_at_waves:
        outlived = after_the_step(histories, visits, step.years, ends, tracing.is_last_wave)
        is_dead[outlived], is_alive[outlived] = False, True
    vague = ALIVE if len(visits.states.living) > 1 else 0
    outcomes = cause[person].astype(np.int64), np.roll(visits.state, -1), vague
    return np.select([is_dead, is_seen, is_alive | ~np.isnan(ends)], outcomes, UNKNOWN), is_cut


def _check_partial(sheet: Sheet, tallies: Sequence[tuple[float, float]]) -> None:
    unseen, followed = np.sum(tallies, axis=0)
    if unseen > MANY_GAPS / 5 * followed:
        sheet.warn(
            "partial-steps",
            "Some survivors are followed for part of a step, which is left out, while deaths in "
            "such a step count. That shortens lives. Give the end of tracing as --follow-up-end; "
            f"{USE_HAZARDS}",
        )


def _fits(step: Step, gaps: Floats) -> tuple[Bools, Bools]:
    """Mark the gaps that are one step, and those that are shorter."""
    matches = step.matches(gaps)
    return matches, ~matches & (gaps < step.years)


def in_years(years: float) -> str:
    return f"{number(round(years, 4))} year{'' if years == 1 else 's'}"


def _note_gaps(sheet: Sheet, step: Step, gaps: Floats, dies: Bools, times: Floats) -> None:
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
            sheet.warn(
                "skipped-waves",
                f"{text} That can bias the table; {USE_HAZARDS} Or, if everyone's death is "
                "traced, a drop-out's too, say until when with --follow-up-end.",
            )
        else:
            sheet.note("skipped-waves", text)


def _check_mean_gap(sheet: Sheet, step: Step, gaps: Floats, times: Floats) -> None:
    if not (matched := step.matches(gaps)).any():
        return
    mean = np.average(gaps[matched], weights=times[matched])
    if abs(mean / step.years - 1) > 0.03:
        sheet.warn(
            "uneven-steps",
            f"The gaps that count as one step average {mean:.3g} years, not "
            f"{number(step.years)}, which distorts expectancies. Change --step; {USE_HAZARDS}",
        )
