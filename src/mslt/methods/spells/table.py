"""Life tables from dated event histories."""

from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from mslt import commands, options
from mslt.arguments import does_nothing
from mslt.arrays import Ints
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError
from mslt.flags.follow_up import EndOption, TimeUnit
from mslt.inputs.clock import Clock
from mslt.inputs.durations import first_spell_rule
from mslt.inputs.follow_up import FollowUp
from mslt.inputs.grid import Grid, describe_grid, make_grid
from mslt.inputs.groups import Failures, inputs
from mslt.inputs.small_areas.estimates import fit_draws_note
from mslt.inputs.small_areas.request import SmallAreas
from mslt.inputs.starting_mix import is_given
from mslt.inputs.survey import Survey, SurveyOptions
from mslt.inputs.uncertainty import ANALYTIC
from mslt.io.datasets import find_dataset
from mslt.io.reading import Data, ReadOptions, read
from mslt.methods.spells.aalen_johansen import aalen_johansen_blocks
from mslt.methods.spells.by_duration import duration_table
from mslt.methods.spells.counts import (
    SpellCounts,
    TableAges,
    count_spells,
    events_frame,
)
from mslt.methods.spells.influence import with_rate_errors, with_step_errors
from mslt.methods.spells.rates import rate_block, timing_frame
from mslt.methods.spells.rows import EventHistories, SpellOptions
from mslt.methods.spells.sample import AALEN_JOHANSEN, Coverage, Plan, SpellSample, coverage_of
from mslt.methods.spells.small_areas import (
    evidence_of_spells,
    fitted_table,
    guides,
    with_resampled_mixes,
)
from mslt.methods.spells.streamed import open_sample
from mslt.notes import Note, distinct_notes
from mslt.options import AgeRange
from mslt.phrases import count
from mslt.results.data import Block, TableData
from mslt.results.reliability import screened
from mslt.results.sampling import Sampling, group_notes
from mslt.table import LifeTable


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
    stream: bool | None = None,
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
    plan = Plan(
        given,
        design,
        follow_up,
        reading.get("where"),
        asked,
        method,
        ages,
        width,
        close,
        max_duration,
        duration_in,
        first_spell,
    )
    dataset = find_dataset(data, stream)
    with open_sample(read(dataset or data, **reading), plan, dataset, reading) as sample:
        return _life_table(sample, plan, radix, sparse, options.level(level))


def _life_table(
    sample: SpellSample,
    plan: Plan,
    radix: options.Radix,
    sparse: options.Sparse | None,
    level: float,
) -> LifeTable:
    histories, areas, timed, span, counted, on_disk = sample
    sheet, survey, asked, method = histories.sheet, histories.survey, plan.areas, plan.method
    files = inputs(sheet)
    no_draws = replace(survey, resampling=replace(survey.resampling, draws=0))
    is_analytic = bool(survey.interval == "delta" and survey.draws)
    histories = replace(histories, survey=no_draws) if is_analytic else histories

    if counted is None:
        table, grid, details = _aalen_johansen(histories, span, radix, sparse, asked)
        used = coverage_of(histories, grid, asked)
    elif timed is None and not asked.models:
        grid, counts, _, used = counted
        table, details = _rates(histories, counts, grid, radix, sparse, asked.failures, used.guides)
    else:
        grid, counts, by_age, used = counted
        if timed is None:
            table = fitted_table(histories, counts, grid, radix, asked, areas)
        else:
            table = duration_table(histories, counts, timed, grid, radix, sparse, asked, areas)
        if asked.models:
            table = with_resampled_mixes(table, histories, counts, radix)
        # Timing is observed and by age alone, and that table's notes and draws do not apply.
        quiet = replace(histories, sheet=sheet.apart(), survey=no_draws)
        details = _rates(
            quiet, by_age, grid, None, sparse, None, np.arange(len(histories.groups.frame))
        )[1] | dict(table.details)
        if timed is not None:
            details["events"] = events_frame(histories, counts, timed).reset_index(drop=True)

    people = count(used.people, "person", "people")
    notes = [*used.account.notes(f"used, from {people}"), *sheet.notes, *table.notes]
    has_mix = not is_given(radix, histories.states.living)
    notes.append(_interval_note(survey, has_mix, asked))
    groups = histories.groups.frame
    sampling = _sampling(survey, used, groups, has_mix, notes, asked) if survey.draws else None
    if plan.design.replicate_weights is not None and not survey.draws:
        notes.append(does_nothing("--replicate-weights", "--draws is 0"))
    seed = survey.resampling.seed if survey.draws and not is_analytic else plan.design.seed
    table = replace(
        table,
        method=f"spells, {method}" + ("" if timed is None else ", by duration"),
        notes=distinct_notes(notes),
        draws=survey.draws,
        level=level,
        seed=None if seed is None else options.seed(seed),
        jobs=survey.jobs,
        inputs=(*files, *survey.inputs),
        details=details | {"rows": used.account.frame()},
        traits=("spells", method),
        sampling=sampling,
    )
    if is_analytic and counted is None:
        table = with_step_errors(table, histories, has_mix, asked.failures)
    elif is_analytic:
        table = with_rate_errors(table, histories, counts, grid, timed, sparse, has_mix, on_disk)
    return LifeTable(screened(table, asked, evidence_of_spells(histories.states, used.sizes)))


def _rates(
    histories: EventHistories,
    counts: SpellCounts,
    grid: Grid,
    radix: options.Radix,
    sparse: options.Sparse | None,
    failures: Failures | None,
    shown: Ints,
) -> tuple[TableData, dict[str, pd.DataFrame]]:
    blocks = [rate_block(histories, counts, grid, radix, sparse, failures, shown)]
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


def _sampling(
    survey: Survey,
    used: Coverage,
    groups: pd.DataFrame,
    has_mix: bool,
    notes: list[Note],
    asked: SmallAreas,
) -> Sampling:
    clusters = replace(survey.resampling.clusters, of_row=used.units)
    resampling = replace(survey.resampling, clusters=clusters)
    in_use = replace(survey, weights=np.ones(len(used.units)), resampling=resampling)
    freedom = in_use.freedom_by(used.groups, len(groups))
    if asked.borrow:
        freedom[:] = survey.freedom
    notes += group_notes(groups[~used.suppressed], freedom[~used.suppressed], survey.freedom)
    return Sampling(freedom, used.moves, has_mix)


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
