"""Life tables from rates, from events and exposure, or from the rates behind a finished table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from mslt import commands, options
from mslt.arrays import Floats
from mslt.core.cohorts import MarkovCohort
from mslt.core.parallel import Client, takes_client
from mslt.core.schedules import RateSchedule
from mslt.errors import MsltError
from mslt.inputs.groups import Failures, inputs
from mslt.inputs.moves import Layout, fill_blanks, lay_out, scaled
from mslt.inputs.published_table import as_rates, is_table
from mslt.inputs.rates import (
    ASSUMPTIONS,
    NO_RATE,
    RateRows,
    describe_rate_grids,
    draw_notes,
    read_rate_rows,
)
from mslt.inputs.registers import read_registers
from mslt.inputs.small_areas.estimates import fit_draws_note
from mslt.inputs.small_areas.request import SmallAreas
from mslt.inputs.small_areas.rows import CountedRows
from mslt.inputs.starting_mix import first_exposure, starting_mix
from mslt.io.ax import in_years, too_long
from mslt.io.layouts import as_moves
from mslt.io.life_checks import compare_expectancy
from mslt.io.life_tables import PUBLISHED
from mslt.io.reading import Data, ReadOptions, read
from mslt.notes import Note, distinct_notes
from mslt.options import Method
from mslt.results.data import Block, Source, TableData
from mslt.results.estimated import EstimatedSource, places_of
from mslt.results.nudging import Counted, poisson, with_analytic_errors
from mslt.results.reliability import evidence_of_rows, screened
from mslt.results.sources import ScheduleSource, estimate_and_draws, fill_gaps
from mslt.table import LifeTable


@commands.entry_of(commands.RATES)
@takes_client
def from_rates(
    data: Data,
    *,
    method: options.Method | None = None,
    deaths: Data | None = None,
    by: options.Names = None,
    radix: options.Radix = None,
    close: options.Close | None = None,
    absorbing: options.Names = None,
    open_age: float | None = None,
    last_width: float | None = None,
    per: float | None = None,
    blank: options.Blank | None = None,
    smooth: bool = False,
    smooth_penalty: float | None = None,
    borrow: str | None = None,
    extend: options.OldAgeLaw | None = None,
    extend_from: float | None = None,
    window: options.Assignments = None,
    total: str | None = None,
    keep_going: bool = False,
    suppress: options.Assignments | float = None,
    draws: int = 0,
    interval: options.Delta | None = None,
    seed: int | None = None,
    level: float = 0.95,
    jobs: int | None = None,
    client: Client = None,
    **reading: Unpack[ReadOptions],
) -> LifeTable:
    """Build a multistate life table from rates."""
    asked = SmallAreas(
        smooth, smooth_penalty, borrow, extend, extend_from, window, total, keep_going, suppress
    )
    asked.check_interval(interval)
    sheet = read(data, **reading) if deaths is None else read_registers(data, deaths, by, **reading)
    sheet = sheet.read_with(keeps_top=bool(asked.flag))
    is_plain = not sheet.has("from", "to")
    if is_table(sheet):
        if per is not None:
            raise MsltError("--per scales rates, but this file has l and L. Leave it out.")
        sheet, default_method, close = as_rates(sheet, by, method, close)
    else:
        sheet = as_moves(sheet, "rate", by, per, close, blank)
        default_method = "linear" if sheet.has("ax") else "exponential"
    chosen = method or default_method
    # Groups keep their empty oldest ages until they have been pooled or smoothed.
    ending, failures, found = "stop" if asked.flag else close, asked.failures, None
    rows = read_rate_rows(sheet, by, absorbing, per, blank, open_age, ending, failures)
    if asked.flag:
        is_plain &= len(rows.moves.states.names) == 2
        found = CountedRows.of(rows, asked, close).estimated().trimmed(close, is_plain)
        rows = replace(found.rows, rates=fill_blanks(sheet, found.rows.rates, blank))
    states, notes = rows.moves.states, sheet.notes
    notes.append(Note("method", f"Method {chosen}: {ASSUMPTIONS[chosen]}."))
    if sheet.has("ax"):
        used = "Those who leave a state live ax years of the interval (half, where ax is blank)."
        unused = "ax is used only by --method linear, and in the last interval by --close die."
        notes.append(Note("ax", used if chosen == "linear" else unused))

    layouts = lay_out(rows.moves, close, last_width)
    exposure = first_exposure(rows)
    at_risk = None if exposure is None else exposure[:, 0]
    mix = starting_mix(
        radix,
        states.living,
        rows.moves.groups.frame,
        notes,
        at_risk,
        "the exposure at the first age",
        failures,
    )
    notes += describe_rate_grids([layout.grid for layout in layouts], last_width)
    is_seeded = seed is not None
    draws, seed = options.draws(draws), options.seed(seed)
    blocks = []
    for layout in layouts:
        own_mix = None if mix is None else mix[layout.groups]
        source: Source = _source(rows, layout, chosen, own_mix, seed)
        if found is not None:
            places = places_of(found, layout.rows)
            source = EstimatedSource(source, found.estimates, layout.groups, places, seed)
        if chosen != "exponential":
            _refuse_negative(layout, source, 0 if rows.events is None else draws, failures)
        blocks.append(Block(layout.groups, layout.grid, source))
    if PUBLISHED in rows.moves.sheet.columns:
        _compare_published(layouts, blocks, chosen == "linear" and sheet.has("ax"))
    if draws and asked.smooths:
        notes.append(fit_draws_note(asked, draws, seed))
    elif draws or interval:
        notes += draw_notes(rows.events, draws, seed)
    sources = inputs(sheet)
    table = TableData(
        f"rates, {chosen}",
        states.living,
        states.absorbing,
        rows.moves.groups.frame,
        tuple(blocks),
        distinct_notes(notes),
        draws=draws,
        level=options.level(level),
        seed=seed if draws or is_seeded else None,
        jobs=options.jobs(jobs),
        inputs=sources,
        traits=("rates", chosen),
        details={} if found is None else found.details,
    )
    if interval:
        table = with_analytic_errors(table, _counted(rows, layouts, blocks))
    return LifeTable(screened(table, asked, evidence_of_rows(rows)))


def _counted(rows: RateRows, layouts: Sequence[Layout], blocks: Sequence[Block]) -> list[Counted]:
    assert rows.events is not None
    counted, first = [], 0
    for layout, block in zip(layouts, blocks, strict=True):
        assert isinstance(block.source, ScheduleSource)
        rates, events = block.source.schedule.flows[:, 0], layout.spread(rows.events, np.nan)
        # Numbered by move and then by age, as derivatives are, they need no sorting.
        places = np.arange(first, first := first + rates.size)
        places = np.moveaxis(places.reshape(len(rates), *rates.shape[2:], -1), -1, 1)
        counted.append(poisson(places, rates, events))
    return counted


def _source(
    rows: RateRows, layout: Layout, method: Method, mix: Floats | None, seed: int
) -> ScheduleSource:
    rates, gaps, unknown = fill_gaps(layout, layout.spread(rows.rates), NO_RATE)
    grid = layout.grid
    schedule = RateSchedule(rates[:, None], grid.widths, grid.close, method, _ax(layout, rates))
    events = None if rows.events is None else np.nan_to_num(layout.spread(rows.events))[:, None]
    return ScheduleSource(schedule, mix, gaps, unknown, events, tuple(layout.groups.tolist()), seed)


def _ax(layout: Layout, rates: Floats) -> Floats | None:
    sheet, grid = layout.moves.sheet, layout.grid
    if not sheet.has("ax"):
        return None
    given = layout.spread(scaled(sheet, "ax", None), absent=np.nan)
    ax, least = np.fmax.reduce(given, axis=-1), np.fmin.reduce(given, axis=-1)
    widths = grid.widths[:, None].copy()
    if grid.close == "open":
        ax[:, -1], widths[-1] = np.nan, np.inf
    for cell in np.argwhere(ax - least > 1e-9):
        raise MsltError(
            f"{layout.where(*cell)} has several values of ax. Give one for each state and age, "
            "and leave the others blank."
        )
    ax = in_years(sheet, ax, grid.ages[:, None], widths, rates.sum(axis=-1))
    for cell in np.argwhere(ax > widths + 1e-8):
        raise MsltError(
            f"{layout.where(*cell)} has an ax longer than its interval. {too_long(sheet)}"
        )
    return np.where(np.isnan(ax), grid.widths[:, None] / 2, ax)[:, None]


def _compare_published(layouts: Sequence[Layout], blocks: Sequence[Block], has_ax: bool) -> None:
    """Set the tables of a plain file's death rates beside its own life expectancies."""
    sheet, parts = layouts[0].moves.sheet, []
    published = sheet.numbers(PUBLISHED)
    for layout, block in zip(layouts, blocks, strict=True):
        everyone = slice(0, len(block.groups))
        if block.grid.close == "open" and not block.source.gaps(everyone):
            people = block.source.estimate(everyone).population(None)
            assert people is not None
            own = layout.spread(published, np.nan)[..., 0, 1]
            ages = np.broadcast_to(block.grid.ages, own.shape)
            parts.append([v.ravel() for v in (ages, people.survivors, people.expectancies, own)])
    if parts:
        compare_expectancy(sheet, np.hstack(parts), has_ax)


def _refuse_negative(layout: Layout, source: Source, draws: int, failures: Failures) -> None:
    for first, cohort, when in estimate_and_draws(source, len(layout.groups), draws):
        assert isinstance(cohort, MarkovCohort)
        assert isinstance(cohort.schedule, RateSchedule)
        schedule = cohort.schedule
        ax: Floats = schedule.widths[:, None] / 2
        if schedule.method == "linear" and schedule.ax is not None:
            ax = schedule.ax
        # No probability is negative while ax times the rate of leaving is at most 1.
        if not (ax * schedule.flows.sum(axis=-1) > 1).any():
            continue
        p = cohort.intervals(None).p.min(axis=1)
        for group, age, origin, destination in np.argwhere(p < -1e-12):
            failures.add(
                layout.moves.groups.frame,
                layout.groups[first + group],
                f"{layout.where(first + group, age, origin)} has rates too high{when} for --method "
                f"{schedule.method}: the probability of ending in "
                f"{layout.moves.states.living[destination]} would be "
                f"{p[group, age, origin, destination]:.4f}. Use --method exponential.",
            )
