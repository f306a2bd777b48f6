"""Life tables from transition probabilities: Markov chains with rewards."""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from mslt import commands, options
from mslt.arrays import Floats, Ints
from mslt.core.parallel import Client, takes_client
from mslt.core.schedules import ProbabilitySchedule, staying, with_staying
from mslt.errors import MsltError
from mslt.inputs.census import NOBODY, census_steps, count_role, read_counts
from mslt.inputs.grid import describe_grid
from mslt.inputs.groups import inputs
from mslt.inputs.mortality import LifeTableOptions, LifeTables, describe_placing, read_life_tables
from mslt.inputs.moves import Layout, Moves, fill_blanks, lay_out, read_rows, scaled
from mslt.inputs.rates import SUM_ROUNDING, read_probabilities
from mslt.inputs.side_files import state_column
from mslt.inputs.starting_mix import starting_mix
from mslt.inputs.states import DEAD, check_no_deaths
from mslt.inputs.timing import Timing, TimingOption, read_timing
from mslt.io.layouts import as_moves
from mslt.io.reading import Data, MortalityOptions, read_with_mortality
from mslt.io.sheet import Sheet
from mslt.notes import distinct_notes, except_for
from mslt.phrases import count, fold
from mslt.results.data import Block, TableData
from mslt.results.sources import ScheduleSource, fill_gaps
from mslt.results.timings import with_timings
from mslt.table import LifeTable

NO_PROBABILITY = (
    "has a blank probability, and the result depends on it. Fill it in, or count it as 0 with "
    "--blank zero."
)


@commands.entry_of(commands.PROBABILITIES)
@takes_client
def from_probabilities(
    data: Data,
    *,
    mortality: Data | None = None,
    census: float | None = None,
    timing: TimingOption = None,
    by: options.Names = None,
    radix: options.Assignments = None,
    close: options.Close | None = None,
    absorbing: options.Names = None,
    last_width: float | None = None,
    per: float | None = None,
    blank: options.Blank | None = None,
    mortality_per: float | None = None,
    match_values: options.Assignments = None,
    jobs: int | None = None,
    client: Client = None,
    **reading: Unpack[MortalityOptions],
) -> LifeTable:
    """Build a multistate life table from probabilities of moving in one step."""
    file, life = read_with_mortality(data, mortality, **reading)
    if census is None:
        sheet, role = as_moves(file, "probability", by, per, close, blank), "probability"
        has_rates = sheet.has("rate") or sheet.has("events")
        advice = "For rates, or events and exposure, use mslt rates." if has_rates else ""
        sheet.require("age", "from", "to", role, advice=advice)
    else:
        sheet, role = file, count_role(file)
    moves = (read_rows if life is None else _among_survivors)(sheet, by, absorbing, role)
    values = read_probabilities(moves.sheet, per) if census is None else read_counts(moves, role)
    dying = None
    if life is not None:
        given = LifeTableOptions(mortality_per, match_values, extends=close != "die")
        dying = _read_deaths(life, moves, given)
    states, notes = moves.states, sheet.notes
    changes = moves.origin != moves.destination
    values[changes] = fill_blanks(sheet, values[changes], blank)
    when = read_timing(timing, states)
    notes += when.notes(sheet.has("time_in_origin"), dying is not None and dying.life.has_ax)
    # A life table's ax is a mean, though it is read as a time in the origin.
    is_exact = file.is_named("time_in_origin") or (
        len(states.living) > 1 and not file.has("time_in_origin")
    )
    mix = starting_mix(radix, states.living, moves.groups.frame, notes)

    blocks = []
    for layout in lay_out(moves, close, last_width):
        if census is None:
            flows = _rescaled(layout, values)
        else:
            layout, flows = census_steps(layout, values, census)
        grid, times = layout.grid, _times_in_file(layout)
        notes += describe_grid(grid, "probabilities")
        dated = when.dated(times if is_exact else None)
        if dying is not None:
            flows, times = dying.added_to(layout, flows, times)
        flows, gaps, unknown = fill_gaps(layout, flows, NOBODY if census else NO_PROBABILITY)
        flows = with_staying(flows).clip(min=0.0)
        years = _years(layout, when, times)
        schedule = ProbabilitySchedule(flows[:, None], grid.widths, grid.close, years, dated)
        start = None if mix is None else mix[layout.groups]
        blocks.append(Block(layout.groups, grid, ScheduleSource(schedule, start, gaps, unknown)))
    sources = inputs(sheet, *([] if life is None else [life]))
    table = TableData(
        "probabilities",
        states.living,
        states.absorbing,
        moves.groups.frame,
        tuple(blocks),
        distinct_notes(notes),
        jobs=options.jobs(jobs),
        inputs=sources,
        traits=("probabilities", *["census"] * bool(census)),
    )
    return LifeTable(with_timings(table, when))


@dataclass(frozen=True)
class _Deaths:
    """Outside life tables, and the one (G, S) that holds for each group and state."""

    life: LifeTables
    cells: Ints

    def added_to(
        self, layout: Layout, moves: Floats, times: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """Let only survivors make `moves` (G, A, S, S + K), and time the deaths by any ax."""
        grid, cells = layout.grid, self.cells[layout.groups]
        self.life.check_cover(cells, grid.ages[0], grid.edges[-1])
        used, places = np.unique(cells, return_inverse=True)
        placed = [self.life.tables[c].as_steps(grid.edges, grid.close == "open") for c in used]
        dying, ax = np.array(placed)[places.reshape(cells.shape)].transpose(2, 0, 3, 1)
        moves = moves * (1 - dying[..., None])
        moves[..., -1] = dying
        if self.life.has_ax:
            times = np.full(moves[:, None].shape, np.nan) if times is None else times
            times[:, 0, ..., -1] = ax
        return moves, times


def _among_survivors(sheet: Sheet, by: options.Names, absorbing: options.Names, role: str) -> Moves:
    """Read moves that have no deaths, and add that state."""
    given = [name for name in options.names(absorbing) if fold(name) != DEAD]
    moves = read_rows(sheet, by, given, role)
    states = moves.states
    check_no_deaths(sheet, states, moves.origin[moves.origin != moves.destination])
    return replace(moves, states=replace(states, absorbing=(*states.absorbing, DEAD)))


def _read_deaths(sheet: Sheet, moves: Moves, given: LifeTableOptions) -> _Deaths:
    groups, living = moves.groups.frame, moves.states.living
    study = groups.loc[groups.index.repeat(len(living))]
    column = None if "state" in groups else state_column(sheet, living, list(groups.columns))
    if by_state := column is not None:
        study = study.assign(state=np.tile(living, len(groups)))
        sheet = replace(sheet, roles=sheet.roles | {"state": str(column)})
    life = read_life_tables(sheet, study, given)
    # Without ax, deaths have the timing of any other move.
    sheet.notes[:] = except_for(sheet.notes, "no-ax")
    sheet.add(describe_placing(sheet.name, [life]))
    sheet.note(
        "outside-mortality",
        f"Mortality {'depends on the' if by_state else 'is the same in every'} state at the start "
        "of a step. The probabilities are for those who survive the step.",
    )
    return _Deaths(life, life.require(study).reshape(len(groups), len(living)))


def _rescaled(layout: Layout, values: Floats) -> Floats:
    """Return each row of moves, made to sum to 1 with staying. Staying itself is set to 0."""
    given = layout.spread(values)
    diagonal = staying(given) == 1
    stays = layout.spread(values, absent=np.nan)[..., diagonal]
    moves = np.where(diagonal, 0.0, given)
    leaving = np.nansum(moves, axis=-1)
    # Where staying or a move is not given, the rest may sum to anything up to 1.
    complete = ~np.isnan(stays + moves.sum(axis=-1))
    totals = leaving + np.nan_to_num(stays)
    totals = np.where(complete, totals, np.maximum(totals, 1.0))
    miss = np.abs(totals - 1)
    for cell in np.argwhere(miss > SUM_ROUNDING):
        raise MsltError(
            f"{layout.where(*cell)} has probabilities that sum to {totals[tuple(cell)]:.6g}, "
            "not 1. Correct them, add the missing move, or leave out the row for staying."
        )
    if rescaled := int((miss > 1e-9).sum()):
        layout.moves.sheet.note(
            "rescaled",
            f"{count(rescaled, 'set')} of probabilities missed a sum of 1, by {miss.max():.2g} at "
            "most; each was divided by its sum.",
        )
    return moves / totals[..., None]


def _times_in_file(layout: Layout) -> Floats | None:
    """Return the years (G, 1, A, S, S + K) before each move; NaN where they are blank."""
    sheet = layout.moves.sheet
    if not sheet.has("time_in_origin"):
        return None
    return layout.spread(scaled(sheet, "time_in_origin", None), absent=np.nan)[:, None]


def _years(layout: Layout, when: Timing, given: Floats | None) -> Floats:
    sheet, grid = layout.moves.sheet, layout.grid
    if given is None or not sheet.has("time_in_origin"):
        return when.years(grid.widths, given)
    years, size = when.years(grid.widths, given[:, 0]), given.shape[-2]
    years[..., staying(given) == 1] = grid.widths[:, None]
    too_long = years > grid.widths[:, None, None] + 1e-6
    if grid.close == "open":
        too_long[:, -1, :, size:] = False
    for group, age, origin, destination in np.argwhere(too_long):
        raise sheet.error(
            int(layout.rows[group, age, origin, destination]),
            "time_in_origin",
            f"is longer than its interval of {grid.widths[age]:g}. Give years within the interval.",
        )
    return years[:, None]
