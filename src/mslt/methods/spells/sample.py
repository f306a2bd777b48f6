"""From a sheet of spells to the ages of its table and the counts at them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.core.ordering import begins_run
from mslt.inputs.durations import read_cap
from mslt.inputs.follow_up import FollowUp
from mslt.inputs.grid import Grid, make_grid
from mslt.inputs.records import Account, occurring
from mslt.inputs.small_areas.request import SmallAreas
from mslt.inputs.streaming.people import PeopleOnDisk
from mslt.inputs.survey import SurveyOptions
from mslt.io.selection import Conditions
from mslt.io.sheet import Sheet
from mslt.methods.spells.by_duration import timed_states, with_durations
from mslt.methods.spells.counts import (
    SpellCounts,
    TableAges,
    check_groups,
    count_spells,
    followed_ages,
    open_ages,
    read_table_ages,
)
from mslt.methods.spells.follow_up import in_periods, read_followed
from mslt.methods.spells.rows import EventHistories, SpellOptions
from mslt.methods.spells.small_areas import (
    choosing_ages,
    guides,
    pooled,
    sizes_of_spells,
    to_be_suppressed,
)

AALEN_JOHANSEN = "aalen-johansen"
ASSUMPTIONS = {
    "exponential": "rates are events over exposure, constant within each interval",
    AALEN_JOHANSEN: "each move happens at its own age, shared among those then at risk",
}
OUTSIDE_AGES = "outside the table's ages"


@dataclass(frozen=True)
class Plan:
    """How a file becomes counts."""

    spells: SpellOptions
    design: SurveyOptions
    follow_up: FollowUp
    where: Conditions
    areas: SmallAreas
    method: options.SpellMethod
    ages: options.AgeRange | float
    width: float
    close: options.Close | None
    max_duration: float | None
    duration_in: options.Names
    first_spell: options.FirstSpell | None


class Coverage(NamedTuple):
    """What lies inside the table's ages.

    Attributes
    ----------
    sizes
        As `sizes_of_spells` gives them.
    moves : (S, S + K)
        Those that are made, with censoring on the diagonal.
    guides, suppressed
        The groups that have a say in the ages, and those that will not be shown.
    units, groups
        Which units of the design are in which groups.
    """

    account: Account
    people: int
    sizes: Floats
    moves: Bools
    guides: Ints
    suppressed: Bools
    units: Ints
    groups: Ints


class Counted(NamedTuple):
    """`counts` are by duration too, if the table is; those `by_age` never are."""

    grid: Grid
    counts: SpellCounts
    by_age: SpellCounts
    coverage: Coverage


class SpellSample(NamedTuple):
    """Spells, and what is `counted` of them for rates. A streamed file's are with its `people`."""

    histories: EventHistories
    areas: pd.DataFrame
    timed: Bools | None
    ages: TableAges
    counted: Counted | None
    people: PeopleOnDisk | None = None


def read_sample(sheet: Sheet, plan: Plan) -> SpellSample:
    histories = read_followed(sheet, plan.spells, plan.design, plan.follow_up, plan.where)
    sheet, asked, timed, durations = histories.sheet, plan.areas, None, None
    sheet.note("method", f"Method {plan.method}: {ASSUMPTIONS[plan.method]}.")
    sheet.note("interval-ends", "A move at an exact age belongs to the interval that ends there.")
    if plan.max_duration is not None:
        steps = read_cap(plan.max_duration, plan.width)
        durations = np.round(plan.width * np.arange(steps + 1), 9)
        timed = timed_states(histories, plan.duration_in)
        histories = with_durations(histories, timed, durations[-1], plan.first_spell)
    histories, areas = pooled(in_periods(histories, plan.follow_up), asked)
    starting = choosing_ages(histories, asked, len(areas), together=bool(asked.borrow))
    ages = read_table_ages(starting, plan.ages, plan.width)
    if plan.method == AALEN_JOHANSEN:
        return SpellSample(histories, areas, timed, ages, None)
    grid = _rate_grid(histories, ages, plan, len(areas))
    coverage, by_age = coverage_of(histories, grid, asked), count_spells(histories, grid)
    counts = by_age if durations is None else count_spells(histories, grid, durations)
    return SpellSample(histories, areas, timed, ages, Counted(grid, counts, by_age, coverage))


def coverage_of(histories: EventHistories, grid: Grid, asked: SmallAreas) -> Coverage:
    """Account for the spells outside the table's ages, and refuse a group that has no other."""
    spells, states = histories.spells, histories.states
    outside = (spells.end <= grid.ages[0]) | (spells.start >= round(grid.end, 9))
    used = histories.without(outside, OUTSIDE_AGES, by_design=True)
    if not asked.borrow:
        check_groups(used, asked.failures)
    spells, shape = used.spells, (len(states.living), len(states.names))
    moves = occurring(spells.origin * shape[1] + spells.destination, shape[0] * shape[1])
    people, sizes = int(begins_run(used.person).sum()), sizes_of_spells(used, grid)
    shown = guides(histories, asked), to_be_suppressed(used, asked)
    members = spells.cluster, spells.group
    return Coverage(used.account, people, sizes, moves.reshape(shape), *shown, *members)


def _rate_grid(histories: EventHistories, ages: TableAges, plan: Plan, areas: int) -> Grid:
    absorbing = histories.states.absorbing
    rule = make_grid(ages.starts, ages.widths, plan.close, absorbing=absorbing).close
    if not ages.last_given:
        ending = choosing_ages(histories, plan.areas, areas, together=plan.areas.smooths)
        ages = (open_ages if rule == "open" else followed_ages)(ending, ages)
    return make_grid(ages.starts, ages.widths, rule)
