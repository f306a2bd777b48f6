"""Pairing: one row for each step that someone is seen to take, from visits or ready-made."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.histories import Histories, VisitColumns, other_commands, read_histories
from mslt.inputs.records import NO_AGE, REPEATS, UNKNOWN, Account, Records, read_people, read_states
from mslt.inputs.states import States, classify
from mslt.io.sheet import Sheet
from mslt.methods.panel import wide
from mslt.methods.panel.steps import DURATION, AgeGroups, Step, is_even, make_step, usual_gap
from mslt.notes import Note
from mslt.phrases import count, fold, listing, number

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
COUNT_COLUMNS = ("count", "counts", "n", "frequency", "freq", "transitions", "events")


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


def are_paired(sheet: Sheet, columns: VisitColumns, waves: options.Names) -> bool:
    """Say whether the rows are steps, with `from` and `to`, rather than visits."""
    is_default = waves is None and columns.state == "state"
    return is_default and not sheet.has(columns.state) and sheet.has("from", "to")


def read_paired(
    sheet: Sheet,
    columns: VisitColumns,
    absorbing: options.Names,
    years: float | None,
    tolerance: float | None,
) -> Pairs:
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
    counted = sheet.numbers(frequency) != 0 if frequency else np.ones(len(sheet), dtype=bool)
    states, origin, destination = _read_moves(sheet, counted, absorbing)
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
    pairs = pairs.without((pairs.origin < 0) | (pairs.destination < 0), NO_STATE)
    pairs = pairs.without(pairs.origin >= size, ENDS)
    gaps: Floats = np.zeros(0)
    if people is not None:
        pairs, gaps = _without_repeats(pairs, columns)
    if years is None:
        years = _step_of_pairs(pairs, gaps, is_grouped=not np.isnan(ages.end).all())
    groups = AgeGroups.of(pairs.age, ages.end[pairs.rows])
    pairs = replace(pairs, step=make_step(years, tolerance), age_groups=groups)
    _check_spacing(pairs)
    return pairs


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


def _read_moves(
    sheet: Sheet, counted: Bools, absorbing: options.Names
) -> tuple[States, Ints, Ints]:
    origins, destinations = read_states(sheet, "from"), read_states(sheet, "to")
    spelling = {fold(name): name for name in (*destinations.names, *origins.names)}
    every = States(tuple(spelling.values()), ())
    origin, destination = every.codes(origins), every.codes(destinations)
    moved = counted & (origin != destination) & (origin >= 0) & (destination >= 0)
    left = {every.living[code] for code in np.flatnonzero(np.bincount(origin[moved]))}
    states = classify(every.living, left, absorbing, sheet.notes)
    return states, states.codes(origins), states.codes(destinations)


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
