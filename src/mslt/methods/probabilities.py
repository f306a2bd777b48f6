"""Life tables from transition probabilities: Markov chains with rewards."""

from typing import Unpack

import numpy as np

from mslt import commands, options
from mslt.arrays import Floats
from mslt.core.parallel import Client, takes_client
from mslt.core.schedules import ProbabilitySchedule, staying, with_staying
from mslt.errors import MsltError
from mslt.inputs.grid import describe_grid
from mslt.inputs.groups import inputs
from mslt.inputs.moves import Layout, fill_blanks, lay_out, read_rows, scaled
from mslt.inputs.rates import SUM_ROUNDING, read_probabilities
from mslt.inputs.starting_mix import starting_mix
from mslt.inputs.timing import Timing, TimingOption, read_timing
from mslt.io.layouts import as_moves
from mslt.io.reading import Data, ReadOptions, read
from mslt.notes import distinct_notes
from mslt.phrases import count
from mslt.results.data import Block, TableData
from mslt.results.sources import ScheduleSource, fill_gaps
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
    timing: TimingOption = None,
    by: options.Names = None,
    radix: options.Assignments = None,
    close: options.Close | None = None,
    absorbing: options.Names = None,
    last_width: float | None = None,
    per: float | None = None,
    blank: options.Blank | None = None,
    jobs: int | None = None,
    client: Client = None,
    **reading: Unpack[ReadOptions],
) -> LifeTable:
    """Build a multistate life table from probabilities of moving in one step."""
    sheet = as_moves(read(data, **reading), "probability", by, per, close, blank)
    has_rates = sheet.has("rate") or sheet.has("events")
    advice = "For rates, or events and exposure, use mslt rates." if has_rates else ""
    sheet.require("age", "from", "to", "probability", advice=advice)
    moves = read_rows(sheet, by, absorbing, "probability")
    states, notes = moves.states, sheet.notes
    values = read_probabilities(moves.sheet, per)
    changes = moves.origin != moves.destination
    values[changes] = fill_blanks(sheet, values[changes], blank)
    when = read_timing(timing, states)
    notes.append(when.note(sheet.has("time_in_origin")))
    mix = starting_mix(radix, states.living, moves.groups.frame, notes)

    blocks = []
    for layout in lay_out(moves, close, last_width):
        grid = layout.grid
        notes += describe_grid(grid, "probabilities")
        flows, gaps, unknown = fill_gaps(layout, _rescaled(layout, values), NO_PROBABILITY)
        flows = with_staying(flows).clip(min=0.0)
        schedule = ProbabilitySchedule(
            flows[:, None], grid.widths, grid.close, _years(layout, when)
        )
        start = None if mix is None else mix[layout.groups]
        blocks.append(Block(layout.groups, grid, ScheduleSource(schedule, start, gaps, unknown)))
    sources = inputs(sheet)
    return LifeTable(
        TableData(
            "probabilities",
            states.living,
            states.absorbing,
            moves.groups.frame,
            tuple(blocks),
            distinct_notes(notes),
            jobs=options.jobs(jobs),
            inputs=sources,
            traits=("probabilities",),
        )
    )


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


def _years(layout: Layout, when: Timing) -> Floats:
    sheet, grid = layout.moves.sheet, layout.grid
    if not sheet.has("time_in_origin"):
        return when.years(grid.widths)
    given = layout.spread(scaled(sheet, "time_in_origin", None), absent=np.nan)
    years = when.years(grid.widths, given)
    size = given.shape[-2]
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
