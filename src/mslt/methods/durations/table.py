"""Life tables from totals, rates or probabilities by age and duration."""

from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from mslt import commands, options
from mslt.arrays import Bools
from mslt.core.durations import DurationMethod
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError
from mslt.inputs.grid import Grid, describe_grid
from mslt.inputs.groups import inputs
from mslt.inputs.mortality import LifeTableOptions
from mslt.inputs.moves import gather
from mslt.inputs.radix import read_radix
from mslt.inputs.rates import ASSUMPTIONS, draw_notes, open_limit
from mslt.inputs.small_areas.estimates import SMOOTHED, fit_draws_note
from mslt.inputs.small_areas.request import SmallAreas
from mslt.inputs.small_areas.rows import Estimated
from mslt.inputs.starting_mix import is_given
from mslt.inputs.timing import Timing, TimingOption, read_timing
from mslt.io.reading import Data, MortalityOptions, read_with_mortality
from mslt.io.sheet import Sheet
from mslt.methods.durations.blocks import DurationInputs, counted_rates, make_block
from mslt.methods.durations.cells import Lattice, duration_steps, even_grid
from mslt.methods.durations.mortality import DurationMortality, read_mortality_file
from mslt.methods.durations.rows import (
    DurationRows,
    Keep,
    pool,
    read_duration_rows,
    read_duration_states,
    read_keep,
    value_role,
    with_blanks,
)
from mslt.methods.durations.small_areas import as_rate_rows, estimated
from mslt.notes import Note, distinct_notes
from mslt.phrases import listing, number
from mslt.results.data import TableData
from mslt.results.nudging import with_analytic_errors
from mslt.results.reliability import evidence_of_rows, screened
from mslt.results.timings import with_timings
from mslt.table import LifeTable


class DurationOptions(NamedTuple):
    """The arguments of `from_durations` that shape the table, in its order."""

    method: options.PersonYears | None = None
    keep: Keep = None
    restart: options.Names = None
    open_duration: float | None = None
    sparse: options.Sparse | None = None
    timing: TimingOption = None
    by: options.Names = None
    radix: options.Radix = None
    close: options.Close | None = None
    absorbing: options.Names = None
    open_age: float | None = None
    per: float | None = None
    blank: options.Blank | None = None
    draws: int = 0
    is_analytic: bool = False
    seed: int | None = None


@commands.entry_of(commands.DURATIONS)
@takes_client
def from_durations(
    data: Data,
    *,
    mortality: Data | None = None,
    method: options.PersonYears | None = None,
    keep: Keep = None,
    restart: options.Names = None,
    open_duration: float | None = None,
    sparse: options.Sparse | None = None,
    timing: TimingOption = None,
    by: options.Names = None,
    radix: options.Radix = None,
    close: options.Close | None = None,
    absorbing: options.Names = None,
    open_age: float | None = None,
    per: float | None = None,
    blank: options.Blank | None = None,
    draws: int = 0,
    interval: options.Delta | None = None,
    seed: int | None = None,
    level: float = 0.95,
    mortality_per: float | None = None,
    match_values: options.Assignments = None,
    smooth: bool = False,
    smooth_penalty: float | None = None,
    borrow: str | None = None,
    extend: options.OldAgeLaw | None = None,
    extend_from: float | None = None,
    window: options.Assignments = None,
    total: str | None = None,
    keep_going: bool = False,
    suppress: options.Assignments | float = None,
    jobs: int | None = None,
    client: Client = None,
    **reading: Unpack[MortalityOptions],
) -> LifeTable:
    """Build a life table whose moves depend on age and on the time spent in the current state.

    Returns
    -------
    LifeTable
        Results are summed over duration. The measures "duration-table", "duration-expectancy" and
        "duration-effect" give them by duration, and beside the table that ignores it.
    """
    sheet, deaths = (
        (data, None) if isinstance(data, Sheet) else read_with_mortality(data, mortality, **reading)
    )
    asked = SmallAreas(
        smooth, smooth_penalty, borrow, extend, extend_from, window, total, keep_going, suppress
    )
    asked.check_interval(interval)
    own = DurationOptions(
        *(method, keep, restart, open_duration, sparse, timing, by, radix, close, absorbing),
        *(open_age, per, blank, draws, bool(interval), seed),
    )
    given = LifeTableOptions(mortality_per, match_values, extends=close != "die")
    table, counts, when = duration_data(sheet, own, asked, deaths, given)
    table = replace(table, level=options.level(level), jobs=options.jobs(jobs))
    return LifeTable(with_timings(screened(table, asked, counts), when))


def duration_data(
    sheet: Sheet,
    own: DurationOptions,
    asked: SmallAreas,
    deaths: Sheet | None = None,
    given: LifeTableOptions | None = None,
) -> tuple[TableData, pd.DataFrame, Timing | None]:
    """Return the table before any group is blanked, the counts behind each, and its timing."""
    advice = "For moves by age alone, use mslt rates or mslt probabilities."
    sheet.require("age", "duration", "from", "to", advice="" if sheet.has("duration") else advice)
    role, notes = value_role(sheet), sheet.notes
    chosen = _method(own.method, role, own.timing, notes)
    restarts = options.names(own.restart)
    states = read_duration_states(sheet, deaths, restarts, own.absorbing)
    rows = read_duration_rows(
        sheet,
        role,
        states,
        own.by,
        restart=restarts,
        absorbing=own.absorbing,
        per=own.per,
        trim_ages=own.close != "stop",
        asked=asked,
    )
    limits = (
        open_limit("age", own.open_age, rows.moves.ages.start, rows.moves.groups),
        open_limit("duration", own.open_duration, rows.durations.start),
    )
    rows, unpooled = with_blanks(pool(rows, *limits, own.blank), own.blank), rows.moves.groups.frame
    if asked.flag and rows.events is None:
        raise asked.needs_counts(sheet.name, "events and exposure")
    has_deaths = deaths is None or (rows.moves.destination >= len(states.living)).any()
    rows, found = estimated(rows, asked if has_deaths else replace(asked, extend=None), own.close)
    if asked.flag:
        rows = with_blanks(rows, own.blank)
    files, dying = [rows], None
    if deaths is not None:
        assert given is not None
        dying = read_mortality_file(
            deaths, states, rows.moves.groups, given, chosen, *limits, asked, unpooled
        )
        files += [] if dying.rows is None else [dying.rows]
    timed = np.any([each.timed for each in files], axis=0)
    notes += _describe_states(files, timed)
    kept = read_keep(own.keep, states, timed, notes)
    when = read_timing(own.timing, states) if chosen == "probabilities" else None
    if when is not None:
        notes += when.notes(sheet.has("time_in_origin"), dying is not None and dying.has_ax)

    draws, used_seed = options.draws(own.draws), options.seed(own.seed)
    again = _restarting(rows, kept)
    amounts = None
    if is_given(own.radix, states.living):
        amounts = read_radix(own.radix, states.living, rows.moves.groups.frame, notes)[0]
    model = DurationInputs(
        rows,
        dying,
        chosen,
        timed,
        kept,
        again,
        when,
        amounts,
        own.sparse,
        used_seed,
        draws,
        found,
        asked.failures,
    )

    blocks = []
    for grid, members in gather(rows.moves, own.close, None):
        grid = even_grid(grid, rows)
        notes += _describe_grid(grid, chosen)
        steps = np.concatenate([duration_steps(each, grid.widths[0])[0] for each in files])
        groups = np.flatnonzero(np.bincount(rows.moves.groups.codes[members]))
        frame = Lattice(groups, grid, int(np.fmax.reduce(steps, initial=0)) + 1)
        blocks.append(make_block(model, frame))
    if draws or own.is_analytic:
        fitted = [fit_draws_note(asked, draws, used_seed)]
        notes += fitted if asked.smooths else draw_notes(rows.events, draws, used_seed)
        if deaths is not None:
            notes.append(
                Note(
                    "intervals",
                    "The mortality file adds to the intervals only where it counts deaths.",
                )
            )
    sources = inputs(sheet, *([] if deaths is None else [deaths]))
    table = TableData(
        f"durations, {chosen}",
        states.living,
        states.absorbing,
        rows.moves.groups.frame,
        tuple(blocks),
        distinct_notes(notes),
        draws=draws,
        seed=used_seed if draws or own.seed is not None else None,
        traits=("durations", chosen),
        inputs=sources,
        details=_compared(rows.moves.groups.frame, found, dying),
    )
    if own.is_analytic:
        table = with_analytic_errors(table, [counted_rates(block) for block in blocks])
    counts = evidence_of_rows(as_rate_rows(rows), rows.durations.start)
    if dying is not None:
        counts[["open_deaths", "open_rate"]] = np.nan
        counts["deaths"] = counts["deaths"].fillna(0.0) + dying.counted(rows.moves.ages.start.min())
    return table, counts, when


def _compared(
    groups: pd.DataFrame, found: Estimated | None, dying: DurationMortality | None
) -> dict[str, pd.DataFrame]:
    """Return the detail that sets observed beside fitted rates, where either file has any."""
    frames = [] if found is None else list(found.details.values())
    for each in () if dying is None else dying.fitted:
        if each.found.estimates.is_modelled:
            frames.append(each.found.estimates.frame_for(groups, each.codes))
    return {SMOOTHED: pd.concat(frames, ignore_index=True)} if frames else {}


def _method(
    method: options.PersonYears | None, role: str, timing: TimingOption, notes: list[Note]
) -> DurationMethod:
    if role == "probability":
        if method is not None:
            raise MsltError("--method is for rates. With probabilities, use --timing instead.")
        notes.append(
            Note(
                "method",
                "Probabilities hold for the duration at the start of a step, and nobody moves "
                "twice in one. Whoever moves starts the next step at duration 0.",
            )
        )
        return "probabilities"
    if timing is not None:
        raise MsltError("--timing is for probabilities. With rates, use --method instead.")
    chosen = method or "exponential"
    notes.append(
        Note(
            "method",
            f"Method {chosen}: {ASSUMPTIONS[chosen]}. Between birthdays people pass from one "
            "duration to the next, and get the mean of the two rates.",
        )
    )
    return chosen


def _restarting(rows: DurationRows, keep: Bools) -> Bools:
    moves = rows.moves
    again = np.isin(np.arange(len(keep)), moves.origin[moves.origin == moves.destination])
    again &= ~keep.diagonal()
    if again.any():
        names = listing(np.array(moves.states.living)[again])
        moves.sheet.note(
            "restart", f"Moves back into the same state restart its duration: {names}."
        )
    return again


def _describe_states(files: list[DurationRows], timed: Bools) -> list[Note]:
    living, notes = files[0].moves.states.living, []
    for rows in files:
        start, origin = rows.durations.start, rows.moves.origin
        longest = [
            f"{living[state]} {number(np.nanmax(start[origin == state]))}+"
            for state in np.flatnonzero(rows.timed)
        ]
        if longest:
            which = " (the longest in each group)" if len(rows.moves.groups.frame) > 1 else ""
            where = f" in {rows.moves.sheet.name}" if len(files) > 1 else ""
            notes.append(
                Note(
                    "open-duration",
                    f"The last duration{where} is open{which}: {listing(longest, 20)}.",
                )
            )
    if not timed.all():
        notes.append(
            Note(
                "age-only-states",
                f"Moves depend on age alone in: {listing(np.array(living)[~timed], 20)}.",
            )
        )
    return notes


def _describe_grid(grid: Grid, method: DurationMethod) -> list[Note]:
    notes = describe_grid(grid, "probabilities" if method == "probabilities" else "rates")
    if grid.close == "open" and method != "probabilities":
        notes.append(
            Note(
                "closing",
                "In the open last interval durations no longer advance: people keep the mean rates "
                "of their duration at its start and the next, or those of duration 0 after a move.",
            )
        )
    return notes
