"""Pairing: one row for each step that someone is seen to take, from visits or ready-made."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslt import options
from mslt.arguments import only_given, refuse_others
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.ordering import begins_run, distinct
from mslt.errors import MsltError
from mslt.flags.follow_up import LAST_WAVE
from mslt.inputs.clock import median_of, usual_gap
from mslt.inputs.follow_up import (
    AFTER_FOLLOW_UP,
    OUTSIDE_PERIODS,
    Timeline,
    note_idle_year,
    period_labels,
)
from mslt.inputs.histories import HALF_A_DAY, Histories, VisitColumns, other_commands
from mslt.inputs.records import (
    ALIVE,
    NO_AGE,
    REPEATS,
    UNKNOWN,
    Account,
    People,
    Records,
    nothing_left,
    read_people,
    read_states,
)
from mslt.inputs.states import States, classify
from mslt.inputs.visits import BLANK, VisitOptions, Visits, alive_labels, read_visits
from mslt.io.sheet import Sheet
from mslt.methods.panel.steps import AGE_ROUNDING, DURATION, AgeGroups, Step, is_even, make_step
from mslt.methods.panel.vague_deaths import A_DAY, after_the_step
from mslt.notes import Note
from mslt.phrases import count, fold, listing, number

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
COUNT_COLUMNS = ("count", "counts", "n", "frequency", "freq", "transitions", "events")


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
    return _in_periods(pairs, visits.timeline, visits.bounds) if len(visits.bounds) else pairs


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


def _in_periods(pairs: Pairs, timeline: Timeline, bounds: Floats) -> Pairs:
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


def are_paired(sheet: Sheet, columns: VisitColumns, waves: options.Names) -> bool:
    """Say whether the rows are steps, with `from` and `to`, rather than visits."""
    is_default = waves is None and columns.state == "state"
    return is_default and not sheet.has(columns.state) and sheet.has("from", "to")


def read_paired(
    sheet: Sheet, given: VisitOptions, years: float | None, tolerance: float | None
) -> Pairs:
    columns, clock = given.columns, given.columns.clock
    dates = {"birth": clock.birth, "death": columns.death, "follow_up_end": given.follow_up.end}
    refuse_others(only_given(dates), (), "ready-made pairs, each of which is one whole step")
    advice = other_commands(sheet)
    sheet.require(*((columns.id, columns.age, columns.state) if advice else ()), advice=advice)
    sheet.require(columns.age, *([] if columns.id == "id" else [columns.id]))
    people = read_people(sheet, columns.id) if sheet.has(columns.id) else None
    if tolerance is not None and (people is None or DURATION not in columns.others):
        raise MsltError("--tolerance does not apply: every ready-made pair is one step.")
    frequency = columns.frequency
    named = [n for n in sheet.columns if fold(n) in COUNT_COLUMNS and n not in columns.others]
    if frequency is None and named and people is None:
        frequency = named[0]
    elif frequency is None and named:
        sheet.warn(
            "unused-columns",
            f"Each row is one step of one person, and {named[0]} is not used. If it holds "
            f"counts, add --frequency {named[0]}.",
        )
    if people is None:
        each = f"as many steps as {frequency} says" if frequency else "one step (see --frequency)"
        sheet.note(
            "independent-steps",
            f"Each row is {each}. Without --id, intervals take steps to be independent.",
        )

    ages = sheet.ages(columns.age)
    if np.isnan(ages.end).all() or clock.entry_age or clock.time_unit or clock.completed_years:
        ages = replace(
            ages,
            start=clock.in_years(sheet, people, ages.start)[0],
            end=ages.end + clock.completed_years / 2,
        )
    counted = sheet.numbers(frequency) != 0 if frequency else np.ones(len(sheet), dtype=bool)
    states, origin, destination = _read_moves(sheet, counted, given)
    size = len(states.living)
    sheet.refuse(
        counted & (origin >= size) & (destination >= 0) & (destination != origin),
        "from",
        "is absorbing, so nobody can leave it. Correct the row, or check --absorbing.",
    )
    if people is None:
        # In an order of their own, so that the file's order does not change the draws.
        named = [name for name in (*columns.others, frequency) if name and sheet.has(name)]
        keys = [pd.factorize(sheet.values(name), sort=True)[0] for name in named]
        rows = np.lexsort((*keys, destination, origin, ages.start))
    else:
        rows = np.lexsort((ages.start, people.codes))
    moves = ages.start[rows], origin[rows], destination[rows]
    pairs = Pairs(sheet, people, rows, Account(len(sheet)), states, Step(1, 0), *moves, frequency)
    # A row of counts that counts nobody is no loss, whatever else it lacks.
    pairs = pairs.without(
        ~counted[rows] & pairs.dies & (np.isnan(pairs.age) | (pairs.origin < 0)),
        NO_WEIGHT,
        by_design=True,
    )
    pairs = pairs.without(np.isnan(pairs.age), NO_AGE)
    pairs = pairs.without((pairs.origin < 0) | (pairs.destination == UNKNOWN), NO_STATE)
    pairs = pairs.without(pairs.origin >= size, ENDS)
    gaps: Floats = np.zeros(0)
    if people is not None:
        pairs, gaps = _without_repeats(pairs, columns)
    if years is None:
        years = _step_of_pairs(pairs, gaps, is_grouped=not np.isnan(ages.end).all())
    groups = AgeGroups.of(pairs.age, ages.end[pairs.rows])
    pairs = replace(pairs, step=make_step(years, tolerance), age_groups=groups)
    _check_spacing(pairs)
    note_idle_year(sheet, clock, given.follow_up)
    if not len(bounds := given.follow_up.bounds(sheet)):
        return pairs
    # Without identifiers, each row is a person.
    timed = (
        pairs if people else replace(pairs, people=People(np.arange(len(sheet)), [""] * len(sheet)))
    )
    timeline = Timeline.of(timed, clock, pairs.middle_ages)
    return _in_periods(pairs, timeline, bounds)


def _check_spacing(pairs: Pairs) -> None:
    """Warn of plain ages so far apart that they are likely to stand for groups."""
    apart = np.diff(np.unique(pairs.age))
    if pairs.age_groups is None and len(apart) > 1 and apart.min() > max(pairs.step.years, 1) + 0.5:
        pairs.sheet.warn(
            "doubtful-age-groups",
            f"Ages are {number(apart.min())} years or more apart, but a step is "
            f"{in_years(pairs.step.years)}, and each age is taken as exact. If they begin "
            "groups, write the groups, as in 60-64.",
        )


def _read_moves(sheet: Sheet, counted: Bools, given: VisitOptions) -> tuple[States, Ints, Ints]:
    alive = alive_labels(sheet, "to", given.alive)
    origins, destinations = read_states(sheet, "from", alive), read_states(sheet, "to", alive)
    is_vague = (destinations.codes == ALIVE) | (
        (destinations.codes < 0) & (BLANK in map(fold, alive))
    )
    origins, destinations = (
        replace(each, codes=each.codes.clip(min=UNKNOWN)) for each in (origins, destinations)
    )
    spelling = {fold(name): name for name in (*destinations.names, *origins.names)}
    every = States(tuple(spelling.values()), ())
    origin, destination = every.codes(origins), every.codes(destinations)
    moved = counted & (origin != destination) & (origin >= 0) & (destination >= 0)
    left = {every.living[code] for code in np.flatnonzero(np.bincount(origin[moved]))}
    states = classify(every.living, left, given.absorbing, sheet.notes)
    vague = ALIVE if len(states.living) > 1 else 0
    return states, states.codes(origins), np.where(is_vague, vague, states.codes(destinations))


def _without_repeats(pairs: Pairs, columns: VisitColumns) -> tuple[Pairs, Floats]:
    """Count a person's step once. Also returns the gaps between their steps."""
    sheet, gaps = pairs.sheet, np.diff(pairs.age)
    same = np.diff(pairs.person) == 0
    repeats = same & (gaps <= AGE_TOLERANCE)
    differ = (np.diff(pairs.origin) != 0) | (np.diff(pairs.destination) != 0)
    for name in columns.others if repeats.any() else ():
        if sheet.has(name):
            differ |= np.diff(pd.factorize(sheet.values(name))[0][pairs.rows]) != 0
    after_end = same & ~repeats & (pairs.destination[:-1] >= len(pairs.states.living))
    for marks, problem in (
        (repeats & differ, "give different steps from one age. Keep one"),
        (after_end, "go on after an absorbing state. Correct one of them"),
    ):
        for pair in np.flatnonzero(marks):
            raise MsltError(f"{pairs.where(pair, pair + 1)} {problem}.")
    return pairs.without(np.append(False, repeats), REPEATS, by_design=True), gaps[same & ~repeats]


def _step_of_pairs(pairs: Pairs, gaps: Floats, is_grouped: bool) -> float:
    sheet = pairs.sheet
    if sheet.has("width"):
        widths = np.unique(sheet.numbers("width")[pairs.rows])
        if len(widths) > 1 or not widths[0] > 0:
            raise MsltError(f"{sheet.name}: every step needs one width, not {listing(widths)}.")
        years, source = float(widths[0]), "the width column"
    elif len(gaps):
        years, source = usual_gap(gaps), "the usual gap between a person's rows"
    else:
        starts = np.unique(pairs.age)
        years = make_step(np.diff(starts).min() if len(starts) > 1 else 1.0, None).years
        if is_grouped or years < 1 / 12 or not is_even(starts, years):
            raise MsltError(f"{sheet.name} does not say how long a step is. Give it with --step.")
        guess = f"One step is taken to be {in_years(years)}, from the spacing of the ages."
        sheet.warn(
            "step-guessed",
            f"{guess} Every result depends on it: give the time between waves as --step.",
        )
        return years
    sheet.note("step", f"One step is {in_years(years)}, from {source}.")
    return years
