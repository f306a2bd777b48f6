"""Ready-made pairs: a file whose rows are steps, with `from` and `to`, and perhaps counts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mslt import options
from mslt.arguments import only_given, refuse_others
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.clock import usual_gap
from mslt.inputs.follow_up import (
    Timeline,
    note_idle_year,
)
from mslt.inputs.histories import VisitColumns, other_commands
from mslt.inputs.records import (
    ALIVE,
    NO_AGE,
    REPEATS,
    UNKNOWN,
    Account,
    People,
    read_people,
    read_states,
)
from mslt.inputs.states import States, classify
from mslt.inputs.visits import BLANK, VisitOptions, alive_labels
from mslt.io.sheet import Sheet
from mslt.methods.panel.pairs import ENDS, NO_STATE, NO_WEIGHT, Pairs, in_periods, in_years
from mslt.methods.panel.steps import DURATION, AgeGroups, Step, is_even, make_step
from mslt.phrases import fold, listing, number

COUNT_COLUMNS = ("count", "counts", "n", "frequency", "freq", "transitions", "events")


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
    return in_periods(pairs, timeline, bounds)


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
