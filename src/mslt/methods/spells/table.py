"""Life tables from dated event histories."""

from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from mslt import commands, options
from mslt.arguments import does_nothing
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError
from mslt.flags.follow_up import EndOption, TimeUnit
from mslt.inputs.clock import Clock
from mslt.inputs.durations import first_spell_rule, read_cap
from mslt.inputs.follow_up import FollowUp
from mslt.inputs.grid import Grid, describe_grid, make_grid
from mslt.inputs.groups import inputs
from mslt.inputs.small_areas.estimates import fit_draws_note
from mslt.inputs.small_areas.request import SmallAreas
from mslt.inputs.starting_mix import is_given
from mslt.inputs.survey import Survey, SurveyOptions
from mslt.inputs.uncertainty import ANALYTIC
from mslt.io.reading import Data, ReadOptions, read
from mslt.methods.spells.aalen_johansen import aalen_johansen_blocks
from mslt.methods.spells.by_duration import duration_table, timed_states, with_durations
from mslt.methods.spells.counts import (
    SpellCounts,
    TableAges,
    by_group,
    count_spells,
    events_frame,
    followed_ages,
    open_ages,
    read_table_ages,
)
from mslt.methods.spells.follow_up import in_periods, read_followed
from mslt.methods.spells.influence import with_rate_errors, with_step_errors
from mslt.methods.spells.rates import rate_block, timing_frame
from mslt.methods.spells.rows import EventHistories, SpellOptions
from mslt.methods.spells.small_areas import (
    choosing_ages,
    evidence_of_spells,
    fitted_table,
    guides,
    pooled,
    to_be_suppressed,
    with_resampled_mixes,
)
from mslt.notes import Note, distinct_notes
from mslt.options import AgeRange, Close
from mslt.phrases import count
from mslt.results.data import Block, TableData
from mslt.results.reliability import screened
from mslt.results.sampling import Sampling, group_notes
from mslt.table import LifeTable

AALEN_JOHANSEN = "aalen-johansen"
ASSUMPTIONS = {
    "exponential": "rates are events over exposure, constant within each interval",
    AALEN_JOHANSEN: "each move happens at its own age, shared among those then at risk",
}


@commands.entry_of(commands.SPELLS)
@takes_client
def from_spells(
    data: Data,
    *,
    method: options.SpellMethod = "exponential",
    id: str = "id",
    by: options.Names = None,
    ages: AgeRange | float = None,
    width: float = 1.0,
    radix: options.Radix = None,
    close: options.Close | None = None,
    absorbing: options.Names = None,
    sparse: options.Sparse | None = None,
    max_duration: float | None = None,
    duration_in: options.Names = None,
    first_spell: options.FirstSpell | None = None,
    weight: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    lonely_cluster: options.LonelyCluster | None = None,
    draws: int | None = None,
    interval: options.IntervalKind | None = None,
    seed: int | None = None,
    level: float = 0.95,
    frequency: str | None = None,
    replicate_weights: Data | options.Names = None,
    replicate_scale: float | None = None,
    jobs: int | None = None,
    status: options.Names = None,
    times: options.Names = None,
    follow_up_end: EndOption = None,
    periods: options.Names = None,
    year: str | None = None,
    entry_age: str | None = None,
    time_unit: TimeUnit | None = None,
    completed_years: bool = False,
    smooth: bool = False,
    smooth_penalty: float | None = None,
    borrow: str | None = None,
    extend: options.OldAgeLaw | None = None,
    extend_from: float | None = None,
    window: options.Assignments = None,
    total: str | None = None,
    keep_going: bool = False,
    suppress: options.Assignments | float = None,
    client: Client = None,
    **reading: Unpack[ReadOptions],
) -> LifeTable:
    """Build a multistate life table from event histories, with late entry and censoring.

    `details` holds "events" (with exposure), "timing" (interval probabilities, and the mean time
    of each move as `time_in_origin`) and "rows".
    """
    asked = SmallAreas(
        smooth, smooth_penalty, borrow, extend, extend_from, window, total, keep_going, suppress
    )
    _check_method(method, close, sparse, max_duration, asked)
    width, is_replicated = options.positive("--width", width), replicate_weights is not None
    asked.check_interval(interval)
    if interval not in (None, "delta"):
        raise MsltError(f"--interval {interval} needs --formula. Add it, or leave this out.")
    if (strata or cluster) and not (draws or interval or asked.smooths):
        raise MsltError("--strata and --cluster change intervals only. Add --draws 1000.")
    if (
        first_spell
        and first_spell_rule(first_spell) == "drop"
        and (radix is None or options.mix_kind(radix))
    ):
        raise MsltError(
            f"--first-spell {first_spell} leaves out people's first years, so those who remain do "
            "not show the starting mix. Give it with durations, as in --radix "
            "single:5=0.7,married=0.3."
        )
    draws = 0 if draws is None and not (is_replicated or interval) else draws
    kind: options.IntervalKind = "bootstrap" if replicate_scale is None else "normal"
    design = SurveyOptions(
        weight,
        strata,
        cluster,
        frequency,
        replicate_weights,
        replicate_scale,
        interval or kind,
        draws,
        seed,
        jobs,
        id,
        lonely_cluster,
    )

    clock, follow_up = (
        Clock(None, entry_age, time_unit, completed_years, year),
        FollowUp(follow_up_end, periods),
    )
    by = [name for name in options.names(by) if name not in follow_up.groups]
    given = SpellOptions(by, absorbing, status, times, clock)
    histories = read_followed(read(data, **reading), given, design, follow_up, reading.get("where"))
    sheet = histories.sheet
    sheet.note("method", f"Method {method}: {ASSUMPTIONS[method]}.")
    sheet.note("interval-ends", "A move at an exact age belongs to the interval that ends there.")
    timed = None
    if max_duration is not None:
        durations = np.round(width * np.arange(read_cap(max_duration, width) + 1), 9)
        timed = timed_states(histories, duration_in)
        histories = with_durations(histories, timed, durations[-1], first_spell)
    histories, areas = pooled(in_periods(histories, follow_up), asked)
    starting = choosing_ages(histories, asked, len(areas), together=bool(borrow))
    files, span, survey = inputs(sheet), read_table_ages(starting, ages, width), histories.survey
    no_draws = replace(survey, resampling=replace(survey.resampling, draws=0))
    is_analytic = bool(interval and survey.draws)
    histories = replace(histories, survey=no_draws) if is_analytic else histories

    if method == AALEN_JOHANSEN:
        table, grid, details = _aalen_johansen(histories, span, radix, sparse, asked)
    elif max_duration is None and not asked.models:
        grid = _rate_grid(histories, span, close, asked, len(areas))
        counts = count_spells(histories, grid)
        table, details = _rates(histories, counts, grid, radix, sparse, asked)
    else:
        grid = _rate_grid(histories, span, close, asked, len(areas))
        counts = count_spells(histories, grid, None if max_duration is None else durations)
        if timed is None:
            table = fitted_table(histories, counts, grid, radix, asked, areas)
        else:
            table = duration_table(histories, counts, timed, grid, radix, sparse, asked, areas)
        if asked.models:
            table = with_resampled_mixes(table, histories, counts, radix)
        # Timing is observed and by age alone, and that table's notes and draws do not apply.
        quiet = replace(histories, sheet=replace(sheet, notes=[]), survey=no_draws)
        details = _rates(quiet, count_spells(quiet, grid), grid, None, sparse, SmallAreas())[
            1
        ] | dict(table.details)
        if max_duration is not None:
            details["events"] = events_frame(histories, counts, timed).reset_index(drop=True)

    used = _inside(replace(histories, survey=survey), grid, asked)
    people = count(len(np.unique(used.person)), "person", "people")
    notes = [*used.account.notes(f"used, from {people}"), *sheet.notes, *table.notes]
    has_mix = not is_given(radix, histories.states.living)
    notes.append(_interval_note(survey, has_mix, asked))
    sampling = _sampling(used, has_mix, notes, asked) if survey.draws else None
    if replicate_weights is not None and not survey.draws:
        notes.append(does_nothing("--replicate-weights", "--draws is 0"))
    is_seeded = seed is not None or (survey.draws and not is_analytic)
    table = replace(
        table,
        method=f"spells, {method}" + ("" if max_duration is None else ", by duration"),
        notes=distinct_notes(notes),
        draws=survey.draws,
        level=options.level(level),
        seed=survey.resampling.seed if is_seeded else None,
        jobs=survey.jobs,
        inputs=(*files, *survey.inputs),
        details=details | {"rows": used.account.frame()},
        traits=("spells", method),
        sampling=sampling,
    )
    if is_analytic and method == AALEN_JOHANSEN:
        table = with_step_errors(table, histories, has_mix, asked.failures)
    elif is_analytic:
        table = with_rate_errors(table, histories, counts, grid, timed, sparse, has_mix)
    return LifeTable(screened(table, asked, evidence_of_spells(used, grid)))


def _rates(
    histories: EventHistories,
    counts: SpellCounts,
    grid: Grid,
    radix: options.Radix,
    sparse: options.Sparse | None,
    asked: SmallAreas,
) -> tuple[TableData, dict[str, pd.DataFrame]]:
    shown = guides(histories, asked)
    blocks = [rate_block(histories, counts, grid, radix, sparse, asked.failures, shown)]
    return _table(histories, counts, blocks, describe_grid(grid, "rates"))


def _aalen_johansen(
    histories: EventHistories,
    ages: TableAges,
    radix: options.Radix,
    sparse: options.Sparse | None,
    asked: SmallAreas,
) -> tuple[TableData, Grid, dict[str, pd.DataFrame]]:
    blocks = aalen_johansen_blocks(
        histories, ages, radix, sparse, asked.failures, guides(histories, asked)
    )
    steps = blocks[0].grid
    starts = steps.ages[steps.reported]
    grid = make_grid(starts, np.diff(starts, append=steps.end).round(9), "stop")
    note = Note("closing", f"The table stops at {grid.end:.6g}; later years are not counted.")
    table, details = _table(histories, count_spells(histories, grid), blocks, [note])
    return table, grid, details


def _table(
    histories: EventHistories, counts: SpellCounts, blocks: list[Block], notes: list[Note]
) -> tuple[TableData, dict[str, pd.DataFrame]]:
    states, groups = histories.states, histories.groups.frame
    table = TableData(
        "spells", states.living, states.absorbing, groups, tuple(blocks), tuple(notes)
    )
    events, timing = events_frame(histories, counts), timing_frame(histories, counts, blocks)
    return table, {"events": events, "timing": timing}


def _check_method(
    method: str, close: str | None, sparse: str | None, longest: float | None, asked: SmallAreas
) -> None:
    needing_rates = {
        f"--close {close}": close not in (None, "stop"),
        f"--sparse {sparse}": sparse not in (None, "zero"),
        "--max-duration": longest is not None,
        asked.flag: asked.models,
    }
    if asked.models and sparse is not None and longest is None:
        raise MsltError(f"--sparse and {asked.flag} do not go together. Choose one.")
    for flag in (
        flag for flag, given in needing_rates.items() if given and method == AALEN_JOHANSEN
    ):
        raise MsltError(f"{flag} needs rates, and Aalen-Johansen has none. Leave it out.")


def _rate_grid(
    histories: EventHistories, ages: TableAges, close: Close | None, asked: SmallAreas, areas: int
) -> Grid:
    rule = make_grid(ages.starts, ages.widths, close, absorbing=histories.states.absorbing).close
    if not ages.last_given:
        ending = choosing_ages(histories, asked, areas, together=asked.smooths)
        ages = (open_ages if rule == "open" else followed_ages)(ending, ages)
    grid = make_grid(ages.starts, ages.widths, rule)
    _inside(histories, grid, asked)
    return grid


def _inside(histories: EventHistories, grid: Grid, asked: SmallAreas) -> EventHistories:
    """Account for the spells outside the table's ages, and refuse a group that has no other."""
    spells = histories.spells
    outside = (spells.end <= grid.ages[0]) | (spells.start >= round(grid.end, 9))
    histories = histories.without(outside, "outside the table's ages", by_design=True)
    if not asked.borrow:
        by_group(histories, asked.failures)
    return histories


def _sampling(
    histories: EventHistories, has_mix: bool, notes: list[Note], asked: SmallAreas
) -> Sampling:
    spells, states, groups = histories.spells, histories.states, histories.groups.frame
    survey = histories.survey
    clusters = replace(survey.resampling.clusters, of_row=spells.cluster)
    resampling = replace(survey.resampling, clusters=clusters)
    by_spell = replace(survey, weights=spells.weight, resampling=resampling)
    freedom = by_spell.freedom_by(spells.group, len(groups))
    if asked.borrow:
        freedom[:] = survey.freedom
    shown = ~to_be_suppressed(histories, asked)
    notes += group_notes(groups[shown], freedom[shown], survey.freedom)
    moves = np.zeros((len(states.living), len(states.names)), dtype=bool)
    moves[spells.origin, spells.destination] = True
    return Sampling(freedom, moves, has_mix)


def _interval_note(survey: Survey, mix_estimated: bool, asked: SmallAreas) -> Note:
    if not survey.draws:
        return Note("no-intervals", "For intervals, add --draws 1000.")
    if asked.models:
        return fit_draws_note(asked, survey.draws, survey.resampling.seed, mix_estimated)
    if survey.interval == "delta":
        mix = "; they include the error of the starting mix" * mix_estimated
        return Note("intervals", f"Intervals {ANALYTIC} They are {survey.basis}{mix}.")
    kind = "bootstrap samples of" if survey.interval == "bootstrap" else "normal draws from the"
    own = ", each with its own starting mix" if mix_estimated else ""
    return Note(
        "intervals",
        f"Intervals are percentiles of {survey.draws:,} {kind} {survey.unit} (seed "
        f"{survey.resampling.seed}){own}.",
    )
