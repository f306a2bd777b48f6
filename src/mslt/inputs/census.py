"""`--census`: people by age, state now and state some years ago, as probabilities of moving."""

from dataclasses import replace

import numpy as np

from mslt import limits, options
from mslt.arrays import Floats
from mslt.core.recursion import ratio
from mslt.core.schedules import staying
from mslt.errors import MsltError
from mslt.inputs.grid import WIDTH_TOLERANCE, Grid
from mslt.inputs.moves import Layout, Moves, scaled
from mslt.inputs.side_files import first_named
from mslt.io.sheet import Sheet
from mslt.phrases import number

COUNTS = ("count", "people", "persons", "events", "population", "n", "value")
NOBODY = (
    "has a blank count or no people, in both cohorts that pass that age, and the result depends "
    "on it. Fill it in, or join that age group or region with another."
)


def count_role(sheet: Sheet) -> str:
    """Return the name under which a census file has its people."""
    role = first_named(sheet, *COUNTS) or COUNTS[0]
    sheet.require("age", "from", "to", role)
    return role


def read_counts(moves: Moves, role: str) -> Floats:
    """Read each row's people. Those who stayed must be among them."""
    sheet, stays = moves.sheet, moves.origin == moves.destination
    sheet.refuse(
        ~np.isin(moves.origin, moves.origin[stays]),
        "from",
        "has no rows for those who stayed there. Add them, with the same from and to; or, if it "
        "lies outside the table, leave it out with --where.",
    )
    return scaled(sheet, role, None)


def census_steps(layout: Layout, counts: Floats, years: float) -> tuple[Layout, Floats]:
    """Return a layout with intervals of `years`, and the probabilities of its moves.

    A cohort that is `x` to `x + years` at the census passed the ages from `x - years` on, so each
    interval has the mean of the cohort of its own age and the next. Staying is set to 0.
    """
    grid, sheet = layout.grid, layout.moves.sheet
    span = options.positive("--census", years)
    people = layout.spread(counts)
    stays = np.diagonal(layout.rows, axis1=-2, axis2=-1) >= 0
    for cell in np.argwhere(~stays & (np.nansum(people, axis=-1) > 0)):
        raise MsltError(f"{layout.where(*cell)} has no row for those who stayed. Add it.")
    ages, members = _cohorts(sheet, grid, span)
    known = np.einsum("ca,ga...->gc...", members, np.nan_to_num(people))
    is_blank = np.einsum("ca,ga...->gc...", members, np.isnan(people).any(axis=-1) * 1.0) > 0
    shares = ratio(known, np.where(is_blank, np.nan, known.sum(axis=-1))[..., None])
    source = members.argmax(axis=1)
    text = (
        f"Census counts: each origin's shares are probabilities over {number(span)} years among "
        "survivors. An interval has the mean of the two cohorts that pass it, or the one that the "
        "file has."
    )
    if ages[0] == 0 and grid.widths[0] < span + WIDTH_TOLERANCE:
        size = shares.shape[-2]
        born = shares[:, 0, :, :size]
        # An origin with nobody in it adds no second move.
        shares[:, 0, :, :size] = born @ np.where(np.isnan(born), np.eye(size), born)
        text += (
            f" For those under {number(span)}, `from` is the state of birth; they have had half "
            "the time to move, so their shares are applied twice."
        )
    elif abs(ages[0] - span) < WIDTH_TOLERANCE:
        ages, source = np.append(0.0, ages), np.append(source[0], source)
        shares = np.concatenate([np.nan * shares[:, :1], shares], axis=1)
    sheet.note("census", text)

    later = np.concatenate([shares[:, 1:], np.nan * shares[:, :1]], axis=1)
    mean = (
        np.where(np.isnan(shares), later, shares) + np.where(np.isnan(later), shares, later)
    ) / 2
    steps = Grid(ages, np.full(len(ages), span), grid.close)
    moves = np.where(staying(mean) == 1, 0.0, mean)
    return replace(layout, grid=steps, rows=layout.rows[:, source]), moves


def _cohorts(sheet: Sheet, grid: Grid, span: float) -> tuple[Floats, Floats]:
    """Return the ages (C,) of cohorts `span` wide, and mark (C, A) the file's groups in each.

    Narrower groups are added up, and a wider one gives its shares to each cohort within it.
    """
    places = (grid.edges - grid.ages[0]) / span
    if grid.close == "open":
        places[-1] = places[-2] + 1
    is_whole = np.abs(places - places.round()) * span < WIDTH_TOLERANCE
    places = np.where(is_whole, places.round(), places)
    first, end = np.floor(places[:-1]), np.ceil(places[1:])
    for group in np.flatnonzero((end - first > 1) & ~(is_whole[:-1] & is_whole[1:])):
        raise MsltError(
            f"{sheet.name}: the age group from {number(grid.ages[group])} does not fit steps of "
            f"{number(span)} years from age {number(grid.ages[0])} (--census). Join age groups so "
            "that each is a whole number of steps, or lies within one."
        )
    limits.check("ages", int(end[-1]))
    cohorts = np.arange(end[-1])[:, None]
    return grid.ages[0] + span * cohorts[:, 0], ((first <= cohorts) & (cohorts < end)) * 1.0
