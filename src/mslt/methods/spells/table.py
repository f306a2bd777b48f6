"""Life tables from dated event histories."""

from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from mslt import options
from mslt.core.parallel import Client, takes_client
from mslt.core.schedules import CLOSES, Close
from mslt.errors import MsltError
from mslt.inputs.grid import AgeRange, Grid, check_closable, describe
from mslt.inputs.groups import inputs
from mslt.inputs.states import read_radix
from mslt.io.reading import Data, ReadOptions, read
from mslt.methods.spells.aalen_johansen import aalen_johansen_blocks
from mslt.methods.spells.by_duration import (
    duration_table,
    read_durations,
    timed_states,
    with_durations,
)
from mslt.methods.spells.counts import (
    SpellCounts,
    TableAges,
    by_group,
    count_spells,
    events_frame,
    followed_ages,
    open_ages,
    read_table_ages,
    timing_frame,
)
from mslt.methods.spells.rates import Bootstrap, rate_block
from mslt.methods.spells.rows import EventHistories, read_spells
from mslt.phrases import choose, count
from mslt.results.data import Block, TableData
from mslt.table import LifeTable

AALEN_JOHANSEN = "aalen-johansen"
ASSUMPTIONS = {
    "exponential": "rates are events over exposure, constant within each interval",
    AALEN_JOHANSEN: "each move happens at its own age, shared among those then at risk",
}


@takes_client
def from_spells(
    data: Data,
    *,
    method: str = "exponential",
    id: str = "id",
    by: options.Names = None,
    ages: AgeRange | float = None,
    width: float = 1.0,
    radix: options.Assignments = None,
    close: str | None = None,
    absorbing: options.Names = None,
    sparse: str | None = None,
    max_duration: float | None = None,
    duration_in: options.Names = None,
    first_spell: str | None = None,
    weight: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    draws: int = 0,
    seed: int | None = None,
    level: float = 0.95,
    jobs: int | None = None,
    client: Client = None,
    **reading: Unpack[ReadOptions],
) -> LifeTable:
    """Build a multistate life table from event histories, with late entry and censoring.

    `details` holds "events" (with exposure), "timing" (interval probabilities, and the mean time
    of each move as `time_in_origin`) and "rows".

    Parameters
    ----------
    data
        A path or a frame with one row for each spell: `id, age_start, age_end, from, to`, or the
        dates `birth, date_start, date_end` in place of the ages. A blank `to` is censored.
    method : {"exponential", "aalen-johansen"}
        Constant rates within each interval, or the nonparametric table with exact time in state.
    id
        The column that identifies a person.
    ages
        The starts of the first and last intervals, as in "60:95" or (60, 95), or the first alone.
        Default: as far as the data carry, noted.
    width
        Of the intervals, in years. For Aalen-Johansen they are only the ages reported.
    radix
        The starting mix. Default: that of the people at risk at the first age.
    close : {"open", "die", "stop"}
        How the last interval ends. Default "open"; an Aalen-Johansen table always stops.
    sparse : {"nearest", "zero"}
        Where nobody is at risk in a state: use the nearest age's rates, or let nobody move.
        Default: refuse any result that depends on it.
    max_duration
        Let rates depend on the time in the current state too, in intervals of `width` up to an
        open one that starts here. An optional `duration` column gives that time at `age_start`.
    duration_in
        The states whose rates depend on duration. Default: all.
    first_spell : {"new", "unknown"}
        A stay whose beginning was not seen starts at duration 0 (the default, with a warning), or
        is used only once it has lasted `max_duration` (which needs `radix`).
    weight, strata, cluster
        The columns of a survey's design.
    draws, seed, level, jobs
        Intervals from this many bootstrap samples of people, or of clusters within strata.
    by, absorbing, **reading
        As for `from_rates`.
    client
        A `dask.distributed.Client` of a cluster that you trust, over which to spread the work.
    """
    method = choose("--method", method, list(ASSUMPTIONS))
    sparse = None if sparse is None else choose("--sparse", sparse, ("nearest", "zero"))
    rule, width = _closing(method, close, sparse, max_duration), options.positive("--width", width)
    resampling = Bootstrap(options.draws(draws), options.seed(seed), options.jobs(jobs))
    if (strata or cluster) and not draws:
        raise MsltError("--strata and --cluster change intervals only. Add --draws 1000.")
    if (duration_in or first_spell) and max_duration is None:
        raise MsltError("--duration-in and --first-spell need --max-duration, such as 5. Add it.")
    if first_spell == "unknown" and radix is None:
        raise MsltError(
            "--first-spell unknown leaves out people's first years, so those who remain do not "
            "show the starting mix. Give it with durations, as in --radix single:5=0.7,married=0.3."
        )
    sheet = read(data, **reading)
    design = (weight, strata, cluster) if weight or draws else None
    histories = read_spells(sheet, id, by, absorbing, design)
    check_closable(rule, histories.states.absorbing)
    sheet.note(f"Method {method}: {ASSUMPTIONS[method]}.")
    sheet.note("A move at an exact age belongs to the interval that ends there.")
    if max_duration is not None:
        durations, timed = read_durations(max_duration, width), timed_states(histories, duration_in)
        histories = with_durations(histories, timed, durations[-1], first_spell)
    files, span = inputs(sheet), read_table_ages(histories, ages, width)
    if not histories.spells.moved.any():
        raise MsltError(f"{sheet.name}: every spell is censored. Check the column `to`.")

    if method == AALEN_JOHANSEN:
        table, grid, details = _aalen_johansen(histories, span, radix, sparse, resampling)
    elif max_duration is None:
        grid = _rate_grid(histories, span, rule)
        table, details = _rates(histories, grid, radix, sparse, resampling)
    else:
        grid = _rate_grid(histories, span, rule)
        counts = count_spells(histories, grid, durations)
        table = duration_table(histories, counts, timed, grid, radix, sparse, resampling)
        # Timing is by age alone, and that table's notes do not apply.
        quiet = replace(histories, sheet=replace(sheet, notes=[]))
        details = _rates(quiet, grid, None, sparse, replace(resampling, draws=0))[1]
        details["events"] = events_frame(histories, counts, timed).reset_index(drop=True)

    used = _inside(histories, grid)
    people = count(len(np.unique(used.person)), "person", "people")
    notes = [used.account.note(f"used, from {people}"), *sheet.notes, *table.notes]
    notes.append(_interval_note(resampling, cluster, radix is None))
    return LifeTable(
        replace(
            table,
            method=f"spells, {method}" + ("" if max_duration is None else ", by duration"),
            notes=tuple(dict.fromkeys(notes)),
            draws=resampling.draws,
            level=options.level(level),
            seed=resampling.seed if draws or seed is not None else None,
            jobs=resampling.jobs,
            inputs=files,
            details=details | {"rows": used.account.frame()},
        )
    )


def _rates(
    histories: EventHistories,
    grid: Grid,
    radix: options.Assignments,
    sparse: str | None,
    resampling: Bootstrap,
) -> tuple[TableData, dict[str, pd.DataFrame]]:
    mix = read_radix(radix, histories.states.living, histories.sheet.notes)
    counts = count_spells(histories, grid)
    blocks = [rate_block(histories, counts, grid, mix, sparse, resampling)]
    return _table(histories, counts, blocks, describe(grid, "rates"))


def _aalen_johansen(
    histories: EventHistories,
    ages: TableAges,
    radix: options.Assignments,
    sparse: str | None,
    resampling: Bootstrap,
) -> tuple[TableData, Grid, dict[str, pd.DataFrame]]:
    mix = read_radix(radix, histories.states.living, histories.sheet.notes)
    blocks = aalen_johansen_blocks(histories, ages, mix, sparse, resampling)
    steps = blocks[0].grid
    starts = steps.ages[steps.reported]
    grid = Grid(starts, np.diff(starts, append=steps.end).round(9), "stop")
    note = f"The table stops at {grid.end:.6g}; later years are not counted."
    table, details = _table(histories, count_spells(histories, grid), blocks, [note])
    return table, grid, details


def _table(
    histories: EventHistories, counts: SpellCounts, blocks: list[Block], notes: list[str]
) -> tuple[TableData, dict[str, pd.DataFrame]]:
    states, groups = histories.states, histories.groups.frame
    table = TableData(
        "spells", states.living, states.absorbing, groups, tuple(blocks), tuple(notes)
    )
    events, timing = events_frame(histories, counts), timing_frame(histories, counts, blocks)
    return table, {"events": events, "timing": timing}


def _closing(method: str, close: str | None, sparse: str | None, longest: float | None) -> Close:
    if method != AALEN_JOHANSEN:
        return choose("--close", close or "open", CLOSES)
    needing_rates = {
        f"--close {close}": close not in (None, "stop"),
        "--sparse nearest": sparse == "nearest",
        "--max-duration": longest is not None,
    }
    for flag in (flag for flag, given in needing_rates.items() if given):
        raise MsltError(f"{flag} needs rates, and Aalen-Johansen has none. Leave it out.")
    return "stop"


def _rate_grid(histories: EventHistories, ages: TableAges, close: Close) -> Grid:
    if not ages.last_given:
        ages = (open_ages if close == "open" else followed_ages)(histories, ages)
    grid = Grid(ages.starts, ages.widths, close)
    _inside(histories, grid)
    return grid


def _inside(histories: EventHistories, grid: Grid) -> EventHistories:
    """Account for the spells outside the table's ages, and refuse a group that has no other."""
    spells = histories.spells
    outside = (spells.end <= grid.ages[0]) | (spells.start >= round(grid.end, 9))
    histories = histories.without(outside, "outside the table's ages")
    by_group(histories)
    return histories


def _interval_note(resampling: Bootstrap, cluster: str | None, mix_estimated: bool) -> str:
    if not resampling.draws:
        return "For intervals, add --draws 1000."
    return (
        f"Intervals are percentiles of {resampling.draws:,} bootstrap samples of "
        f"{'clusters' if cluster else 'people'} (seed {resampling.seed})"
        f"{', each with its own starting mix' if mix_estimated else ''}."
    )
