"""Life tables from rates, or from events and exposure."""

from typing import Unpack

import numpy as np

from mslt import options
from mslt.api.table import LifeTable
from mslt.arrays import Floats
from mslt.core.cohorts import MarkovCohort
from mslt.core.parallel import Client, takes_client
from mslt.core.schedules import METHODS, Method, RateSchedule
from mslt.errors import MsltError
from mslt.io.layouts import as_moves
from mslt.io.reading import Data, ReadOptions, read
from mslt.phrases import choose, count
from mslt.results.data import Block, TableData
from mslt.tables import grids, published
from mslt.tables.groups import inputs
from mslt.tables.moves import Layout, lay_out, scaled
from mslt.tables.rate_rows import RateRows, is_counted, read_rate_rows
from mslt.tables.sources import ScheduleSource, estimate_and_draws, fill_gaps
from mslt.tables.states import NO_RADIX, describe_mix, read_radix

ASSUMPTIONS = {
    "exponential": "rates are constant within each interval",
    "linear": "survivors change linearly within each interval",
    "single-move": "nobody moves twice in an interval, and moves fall at its middle",
}
NO_RATE = (
    "has a blank rate or no exposure, and the result depends on it. Fill it in, pool it with "
    "other ages, or count it as 0 with --blank zero."
)


@takes_client
def from_rates(
    data: Data,
    *,
    method: str | None = None,
    by: options.Names = None,
    radix: options.Assignments = None,
    close: str | None = None,
    absorbing: options.Names = None,
    open_age: float | None = None,
    last_width: float | None = None,
    per: float | None = None,
    blank: str | None = None,
    draws: int = 0,
    seed: int | None = None,
    level: float = 0.95,
    jobs: int | None = None,
    client: Client = None,
    **reading: Unpack[ReadOptions],
) -> LifeTable:
    """Build a multistate life table from rates.

    Parameters
    ----------
    data
        A path or a frame with `age, from, to` and `rate` (per person per year), or `events` and
        `exposure` (person-years); optionally `ax` (years) and `width`. A finished table with
        `age, start, state, l, L` is read too, and its rates are recovered. So are a column
        for each move (`H->U`) and a plain life table.
    method : {"exponential", "linear", "single-move"}
        Default "exponential", or "linear" where `ax` is given.
    by
        Columns that define groups; each gets its own table.
    radix
        The starting mix, such as ``{"healthy": 0.9, "disabled": 0.1}``. Default: the exposure at
        the first age.
    close : {"open", "die", "stop"}
        How the last interval ends. Default "open", or "stop" where its label has an upper end.
    absorbing
        Absorbing states, or "none". Default: `dead`, or the one state that is never left.
    open_age
        Start the last interval here, pooling later events and exposure.
    last_width
        The width of the last interval. Default: that of the one before.
    per
        What rates are per, such as 1000.
    blank : {"missing", "zero"}
        How to read a blank rate.
    draws, seed, level, jobs
        Intervals from this many draws of the rates, which needs events and exposure.
    **reading
        How to read the file; see `read_table`.
    client
        A `dask.distributed.Client` of a cluster that you trust, over which to spread the work.
    """
    sheet = read(data, **reading)
    if published.is_table(sheet):
        sheet, default_method = published.as_rates(sheet, by)
    else:
        sheet = as_moves(sheet, "rate", by, per, close)
        default_method = "linear" if sheet.has("ax") else "exponential"
    chosen = choose("--method", method or default_method, METHODS)
    rows = read_rate_rows(sheet, by, absorbing, per, blank, open_age, close)
    states, notes = rows.moves.states, sheet.notes
    notes.append(f"Method {chosen}: {ASSUMPTIONS[chosen]}.")
    if sheet.has("ax"):
        used = "Those who leave a state live ax years of the interval (half, where ax is blank)."
        unused = "ax is used only by --method linear, and in the last interval by --close die."
        notes.append(used if chosen == "linear" else unused)

    layouts = lay_out(rows.moves, close, last_width)
    mixes = starting_mixes(rows, layouts, radix)
    is_seeded = seed is not None
    draws, seed = options.draws(draws), options.seed(seed)
    blocks = []
    for layout, mix in zip(layouts, mixes, strict=True):
        notes += grids.describe(layout.grid, "rates")
        source = _source(rows, layout, chosen, mix, seed)
        if chosen != "exponential":
            _refuse_negative(layout, source, 0 if rows.events is None else draws)
        blocks.append(Block(layout.groups, layout.grid, source))
    if draws:
        notes += draw_notes(rows.events, draws, seed)
    return LifeTable(
        TableData(
            f"rates, {chosen}",
            states.living,
            states.absorbing,
            rows.moves.groups.frame,
            tuple(blocks),
            tuple(dict.fromkeys(notes)),
            draws=draws,
            level=options.level(level),
            seed=seed if draws or is_seeded else None,
            jobs=options.jobs(jobs),
            inputs=inputs(sheet),
        )
    )


def starting_mixes(
    rows: RateRows, layouts: list[Layout], radix: options.Assignments
) -> list[Floats | None]:
    """Return each layout's radix (G, 1, S): as given, or else the exposure at the first age."""
    living, notes = rows.moves.states.living, rows.moves.sheet.notes
    given = read_radix(radix, living, notes)
    if given is not None:
        return [np.tile(given, (len(layout.groups), 1, 1)) for layout in layouts]
    if rows.exposure is not None:
        at_risk = [np.fmax.reduce(each.spread(rows.exposure)[:, :1], axis=-1) for each in layouts]
        first = np.isin(
            np.arange(len(rows.rates)), np.concatenate([e.rows[:, 0] for e in layouts], None)
        )
        known = is_counted(
            first, rows.rates, rows.exposure, rows.moves.groups.codes, rows.moves.origin
        )
        if known and all((exposure.sum(axis=-1) > 0).all() for exposure in at_risk):
            mixes = [exposure / exposure.sum(axis=-1, keepdims=True) for exposure in at_risk]
            shares = describe_mix(living, mixes[0][0, 0])
            which = "in each group" if len(rows.moves.groups.frame) > 1 else f"({shares})"
            notes.append(f"Starting mix: the exposure at the first age {which}.")
            return list(mixes)
    notes.append(NO_RADIX)
    return [None] * len(layouts)


def draw_notes(events: Floats | None, draws: int, seed: int) -> list[str]:
    """Say what the draws of rates assume, or refuse them where nothing was counted."""
    if events is None:
        raise MsltError(
            "--draws needs events and exposure, since rates alone do not say how precise they "
            "are. Give those columns, or leave out --draws."
        )
    notes = [
        f"Intervals are percentiles of {draws:,} draws (seed {seed}) that treat events as "
        "independent Poisson counts, and exposure and the starting mix as fixed."
    ]
    if zeros := int((events == 0).sum()):
        notes.append(f"{count(zeros, 'rate')} with no events stay 0 in every draw.")
    return notes


def _source(
    rows: RateRows, layout: Layout, method: Method, mix: Floats | None, seed: int
) -> ScheduleSource:
    rates, gaps, unknown = fill_gaps(layout, layout.spread(rows.rates), NO_RATE)
    grid = layout.grid
    schedule = RateSchedule(rates[:, None], grid.widths, grid.close, method, _ax(layout))
    events = None if rows.events is None else np.nan_to_num(layout.spread(rows.events))[:, None]
    return ScheduleSource(schedule, mix, gaps, unknown, events, tuple(layout.groups.tolist()), seed)


def _ax(layout: Layout) -> Floats | None:
    sheet, grid = layout.moves.sheet, layout.grid
    if not sheet.has("ax"):
        return None
    given = layout.spread(scaled(sheet, "ax", None), absent=np.nan)
    ax, least = np.fmax.reduce(given, axis=-1), np.fmin.reduce(given, axis=-1)
    if grid.close == "open":
        ax[:, -1] = np.nan
    for cell in np.argwhere(ax - least > 1e-9):
        raise MsltError(
            f"{layout.where(*cell)} has several values of ax. Give one for each state and age, "
            "and leave the others blank."
        )
    for cell in np.argwhere(ax > grid.widths[:, None]):
        raise MsltError(f"{layout.where(*cell)} has an ax longer than its interval. Correct it.")
    return np.where(np.isnan(ax), grid.widths[:, None] / 2, ax)[:, None]


def _refuse_negative(layout: Layout, source: ScheduleSource, draws: int) -> None:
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
            raise MsltError(
                f"{layout.where(first + group, age, origin)} has rates too high{when} for --method "
                f"{schedule.method}: the probability of ending in "
                f"{layout.moves.states.living[destination]} would be "
                f"{p[group, age, origin, destination]:.4f}. Use --method exponential."
            )
