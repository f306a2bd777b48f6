"""Events and exposure by age, the ages that they can carry, and the frames that report them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.ordering import stable_order
from mslt.core.recursion import remaining
from mslt.core.schedules import trapped
from mslt.errors import MsltError
from mslt.inputs.grid import Grid, make_grid, table_ages
from mslt.inputs.groups import Failures, with_groups
from mslt.inputs.records import occurring
from mslt.io.sheet import Sheet
from mslt.methods.spells.rows import EventHistories
from mslt.options import AgeRange
from mslt.phrases import number
from mslt.results.sampling import named_groups
from mslt.stats.spells import Exposure, Spells, Summed, Tally, under_observation

# By default a table starts with this many people, and its open interval holds this many deaths.
ENOUGH = 10
# To take in thin ages, an open interval may grow until it holds this share of all deaths.
OPEN_SHARE = 0.2


@dataclass(frozen=True)
class SpellCounts:
    """Tallies by group, age and duration.

    Attributes
    ----------
    origin, destination : (M,)
        The moves that anyone makes.
    events, timing : (G, A, D, M)
        `timing` sums the years from the start of an interval to each move.
    exposure : (G, A, D, S)
    """

    ages: Floats
    widths: Floats
    durations: Floats
    origin: Ints
    destination: Ints
    events: Summed
    timing: Summed
    exposure: Summed


def count_spells(
    histories: EventHistories, grid: Grid, durations: Floats | None = None
) -> SpellCounts:
    """Tally the time that a grid of equal intervals covers; its last may be shorter, or open."""
    ages, widths, end = grid.ages, grid.widths, round(grid.end, 9)
    states, every = histories.states, histories.spells
    size = len(states.names)
    is_made = occurring((every.origin * size + every.destination)[every.moved], size**2)
    moves = np.flatnonzero(histories.sheet.anywhere(is_made))
    bounds = np.zeros(1) if durations is None else durations
    shape = len(histories.groups.frame), len(ages), len(bounds)
    limits.check("table cells", int(np.prod(shape)) * len(states.living) * size)

    spells = every.within(ages[0], end)
    if durations is None:
        duration = np.broadcast_to(0, len(spells.start))
    else:
        spells = spells.split(durations, spells.entered)[0]
        duration = np.searchsorted(bounds[1:], (spells.start + spells.end) / 2 - spells.entered)
    intervals, moved = spells.intervals(ages), np.flatnonzero(spells.moved)
    exposure = Exposure.of(spells, duration, ages, intervals, (*shape, len(states.living)))
    ended = spells.take(moved)
    move = np.searchsorted(moves, np.arange(size**2))[ended.origin * size + ended.destination]
    places = [ended.group, intervals[1][moved], duration[moved], move]
    # An open interval is a run of equal steps, and timing counts from the start of a move's own.
    years, width = ended.end - ages[places[1]], widths[places[1]]
    years -= width * np.floor((years - AGE_TOLERANCE).clip(min=0.0) / width)
    return SpellCounts(
        ages,
        widths,
        bounds,
        moves // size,
        moves % size,
        Tally.of(ended, places, (*shape, len(moves))),
        Tally.of(ended, places, (*shape, len(moves)), np.minimum(years, width)),
        exposure,
    )


def events_frame(
    histories: EventHistories, counts: SpellCounts, timed: Bools | None = None
) -> pd.DataFrame:
    """Return `[groups], age[, duration], from, to, events, exposure, width`.

    The states that are not `timed` have a blank duration. The index is the flat place in the tally.
    """
    events, names = counts.events.sums()[0], np.array(histories.states.names)
    group, age, duration, move = np.indices(events.shape).reshape(4, -1)
    has_duration = np.zeros(len(move), dtype=bool) if timed is None else timed[counts.origin[move]]
    columns = {
        "age": counts.ages[age],
        "duration": np.where(has_duration, counts.durations[duration], np.nan),
        "from": names[counts.origin[move]],
        "to": names[counts.destination[move]],
        "events": events.ravel(),
        "exposure": counts.exposure.sums()[0][..., counts.origin].ravel(),
        "width": counts.widths[age],
    }
    if timed is None:
        del columns["duration"]
    return framed(histories, group, columns)[has_duration | (duration == 0)]


def framed(histories: EventHistories, group: Ints, columns: dict[str, Floats]) -> pd.DataFrame:
    frame = pd.DataFrame(columns)
    for name in frame.columns.intersection(["age", "duration", "events", "width"]):
        if (frame[name] % 1 == 0).all():
            frame[name] = frame[name].astype(np.int64)
    return with_groups(histories.groups.frame.iloc[group], frame)


@dataclass(frozen=True)
class TableAges:
    """Interval starts. Unless `last_given`, they run to the oldest age in the data."""

    starts: Floats
    width: float
    last_given: bool

    @property
    def widths(self) -> Floats:
        return np.full(len(self.starts), self.width)


def check_groups(histories: EventHistories, failures: Failures | None = None) -> None:
    """Fail each group that has no spell."""
    frame = histories.groups.frame
    has_spells = histories.sheet.anywhere(occurring(histories.spells.group, len(frame)))
    for group in np.flatnonzero(~has_spells).tolist():
        (failures or Failures()).add(
            frame,
            group,
            f"{histories.sheet.name} has no spell to use{histories.groups.phrase(group)} at the "
            "table's ages. Choose other --ages, or remove that group.",
        )


def by_group(histories: EventHistories, failures: Failures | None = None) -> list[Spells]:
    """Return the spells of each group. One that has none fails."""
    check_groups(histories, failures)
    spells, size = histories.spells, len(histories.groups.frame)
    if size == 1:
        return [spells]
    ends = np.cumsum(np.bincount(spells.group, minlength=size))
    return list(map(spells.take, np.split(stable_order(spells.group), ends[:-1])))


def _extents(histories: EventHistories) -> Floats:
    """Return (2, G): the first and the last age at which anyone of each group is at risk."""
    spells, found = histories.spells, np.full((2, len(histories.groups.frame)), np.inf)
    np.minimum.at(found[0], spells.group, spells.start)
    np.minimum.at(found[1], spells.group, -spells.end)
    return histories.sheet.settle(_least, found) * [[1], [-1]]


def _least(sheet: Sheet, tallies: Sequence[Floats]) -> Floats:
    return np.min(tallies, axis=0)


def read_table_ages(histories: EventHistories, ages: AgeRange | float, width: float) -> TableAges:
    """Read `--ages FIRST:LAST`, or `--ages FIRST`."""
    given: list[Any] = []
    if ages is not None:
        given = ages.rstrip(":").split(":") if isinstance(ages, str) else np.ravel(ages).tolist()
    if ages is not None and len(given) != 1:
        return TableAges(
            table_ages(ages if isinstance(ages, str) else given, width, (0, 0)), width, True
        )
    oldest = float((extents := _extents(histories))[1].max())
    first = (
        _first_age(histories, extents, width)
        if ages is None
        else options.finite("--ages", given[0])
    )
    if first >= oldest:
        raise MsltError(
            f"--ages {number(first)}: every spell has ended by {number(oldest)}. Start earlier."
        )
    starts = table_ages(None, width, (first, oldest))
    return TableAges(starts[starts < oldest - AGE_TOLERANCE], width, False)


def followed_ages(histories: EventHistories, ages: TableAges) -> TableAges:
    """End at the last interval in which every group has someone."""
    check_groups(histories)
    end = _extents(histories)[1].min()
    kept = max(1, int((ages.starts < end - AGE_TOLERANCE).sum()))
    return TableAges(ages.starts[:kept], ages.width, False)


def open_ages(histories: EventHistories, ages: TableAges) -> TableAges:
    """Start the open interval late, but with enough deaths and, if possible, no empty state."""
    counts = count_spells(histories, make_grid(ages.starts, ages.widths, "open"))
    exposure = counts.exposure.sums()[0, :, :, 0]
    later = np.zeros((*exposure.shape, len(histories.states.names)))
    later[:, :, counts.origin, counts.destination] = remaining(counts.events.sums()[0, :, :, 0], 1)
    last = histories.sheet.settle(
        _open_from, (exposure, later), ages.starts, histories.groups.frame
    )
    return TableAges(ages.starts[: last + 1], ages.width, False)


def _open_from(
    sheet: Sheet, tallies: Sequence[tuple[Floats, Floats]], starts: Floats, groups: pd.DataFrame
) -> int:
    """Choose an interval, given the exposure in each and the events from each on."""
    exposure, later = (sum(each[1:], each[0]) for each in zip(*tallies, strict=True))
    deaths = later[..., exposure.shape[-1] :].sum(axis=(2, 3))
    latest = max(0, int((deaths >= ENOUGH).all(axis=0).sum()) - 1)
    earliest = int((deaths > OPEN_SHARE * deaths[:, :1]).any(axis=0).sum())

    occupied = exposure.any(axis=1, keepdims=True)
    usable = ~np.asarray((trapped(later) & occupied).any(axis=(0, 2)))
    empty = ((exposure == 0) & occupied).any(axis=(0, 2))
    usable[earliest + 1 :] &= ~np.logical_or.accumulate(empty[earliest:-1])
    choices = earliest + np.flatnonzero(usable[earliest : latest + 1])
    last = int(choices[-1]) if len(choices) else latest
    sheet.note(
        "open-interval-pooled",
        f"Events and exposure from age {number(starts[last])} on were pooled, so that the "
        "last interval holds enough deaths (--ages).",
    )
    if last == latest and last + 1 < len(starts):
        thin = deaths[:, last + 1] < ENOUGH
        is_coarse = (deaths[:, last] > deaths[:, 0] / 2) & (deaths[:, last] >= 5 * ENOUGH)
        if (is_coarse & ~thin).any():
            sheet.warn(
                "open-interval-early",
                f"Every group has constant rates from age {number(starts[last])} on, where "
                f"most deaths lie, since {named_groups(groups, thin, 3)} had too "
                "few to split. That can bias all their expectancies. Add --keep-going, so that "
                "the thinnest groups have no say in the ages, or give --ages FIRST:LAST.",
            )
    return last


def _first_age(histories: EventHistories, extents: Floats, width: float) -> float:
    """With late entry, one early death among a handful would wipe out much of the table."""
    groups, entry = by_group(histories), extents[0].max()
    round_ages = table_ages(None, width, (np.ceil(entry / width) * width, extents[1].max() + width))
    candidates = np.append(entry, round_ages)
    at_risk = np.array([under_observation(spells, candidates) for spells in groups])
    return histories.sheet.settle(_with_enough, at_risk, candidates, extents[0].min())


def _with_enough(sheet: Sheet, at_risk: Sequence[Floats], ages: Floats, youngest: float) -> float:
    enough = (np.sum(at_risk, axis=0) >= ENOUGH).all(axis=0)
    first = float(ages[enough.argmax()])
    if first > youngest:
        who = f"{ENOUGH} people are" if enough.any() else "someone is"
        where = " in every group" if len(at_risk[0]) > 1 else ""
        sheet.note(
            "first-age", f"The table starts at {number(first)}, when {who} at risk{where} (--ages)."
        )
    return first
