"""Life tables from dated event histories."""

from typing import Unpack

import numpy as np

from mslt import options
from mslt.api.table import LifeTable
from mslt.core.schedules import CLOSES, Close
from mslt.errors import MsltError
from mslt.io.reading import Data, ReadOptions, read
from mslt.phrases import choose, count, number
from mslt.results.data import Grid, TableData
from mslt.tables import grids
from mslt.tables.age_range import AgeRange
from mslt.tables.groups import inputs
from mslt.tables.spells.aalen_johansen import aalen_johansen_blocks
from mslt.tables.spells.ages import Ages, by_group, followed_ages, open_ages, read_ages
from mslt.tables.spells.counts import count_spells, events_frame, timing_frame
from mslt.tables.spells.rates import rate_block
from mslt.tables.spells.resampling import Bootstrap
from mslt.tables.spells.rows import EventHistories, read_spells
from mslt.tables.states import read_radix

AALEN_JOHANSEN = "aalen-johansen"
ASSUMPTIONS = {
    "exponential": "rates are events over exposure, constant within each interval",
    AALEN_JOHANSEN: "each move happens at its own age, shared among those then at risk",
}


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
    weight: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    draws: int = 0,
    seed: int | None = None,
    level: float = 0.95,
    jobs: int | None = None,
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
    weight, strata, cluster
        The columns of a survey's design.
    draws, seed, level, jobs
        Intervals from this many bootstrap samples of people, or of clusters within strata.
    by, absorbing, **reading
        As for `from_rates`.
    """
    method = choose("--method", method, list(ASSUMPTIONS))
    sparse = None if sparse is None else choose("--sparse", sparse, ("nearest", "zero"))
    rule = _closing(method, close, sparse)
    resampling = Bootstrap(options.draws(draws), options.seed(seed), options.jobs(jobs))
    if (strata or cluster) and not draws:
        raise MsltError("--strata and --cluster change intervals only. Add --draws 1000.")
    sheet = read(data, **reading)
    design = (weight, strata, cluster) if weight or draws else None
    histories = read_spells(sheet, id, by, absorbing, design)
    states, notes, files = histories.states, sheet.notes, inputs(sheet)
    grids.check_closable(rule, states.absorbing)
    if not histories.spells.moved.any():
        raise MsltError(f"{sheet.name}: every spell is censored. Check the column `to`.")
    notes.append(f"Method {method}: {ASSUMPTIONS[method]}.")
    notes.append("A move at an exact age belongs to the interval that ends there.")
    mix = read_radix(radix, states.living, notes)

    span = read_ages(histories, ages, options.positive("--width", width))
    if method == AALEN_JOHANSEN:
        blocks = aalen_johansen_blocks(histories, span, mix, sparse, resampling)
        starts, end = blocks[0].grid.ages[blocks[0].grid.reported], round(blocks[0].grid.end, 9)
        grid = Grid(starts, np.diff(starts, append=end).round(9), rule)
        counts = count_spells(histories, grid.ages, grid.widths, end)
        notes.append(f"The table stops at {number(round(end, 6))}; later years are not counted.")
        if sparse:
            notes.append("Where nobody is at risk in a state, nobody leaves it (--sparse zero).")
    else:
        grid = _rate_grid(histories, span, rule)
        counts = count_spells(histories, grid.ages, grid.widths, round(grid.end, 9))
        blocks = [rate_block(histories, counts, grid, mix, sparse, resampling)]
        notes += grids.describe(grid, "rates")
    used = _inside(histories, grid)
    people = count(len(np.unique(used.person)), "person", "people")
    notes.insert(0, used.account.note(f"used, from {people}"))
    notes.append(_interval_note(resampling, cluster, mix is None))
    return LifeTable(
        TableData(
            f"spells, {method}",
            states.living,
            states.absorbing,
            histories.groups.frame,
            tuple(blocks),
            tuple(dict.fromkeys(notes)),
            draws=resampling.draws,
            level=options.level(level),
            seed=resampling.seed if draws or seed is not None else None,
            jobs=resampling.jobs,
            inputs=files,
            details={
                "events": events_frame(histories, counts),
                "timing": timing_frame(histories, counts, blocks),
                "rows": used.account.frame(),
            },
        )
    )


def _closing(method: str, close: str | None, sparse: str | None) -> Close:
    if method != AALEN_JOHANSEN:
        return choose("--close", close or "open", CLOSES)
    if close not in (None, "stop") or sparse == "nearest":
        flag = "--sparse nearest" if sparse == "nearest" else f"--close {close}"
        raise MsltError(f"{flag} needs rates, and Aalen-Johansen has none. Leave it out.")
    return "stop"


def _rate_grid(histories: EventHistories, ages: Ages, close: Close) -> Grid:
    if not ages.last_given:
        ages = (open_ages if close == "open" else followed_ages)(histories, ages)
    return Grid(ages.starts, ages.widths, close)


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
