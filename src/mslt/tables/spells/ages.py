"""The ages of a table from spells: as asked, or as far as the data can carry it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Floats
from mslt.core.recursion import remaining
from mslt.core.schedules import trapped
from mslt.errors import MsltError
from mslt.phrases import number
from mslt.results.data import Grid
from mslt.stats.spells import Spells, under_observation
from mslt.tables.age_range import AgeRange, table_ages
from mslt.tables.spells.counts import count_spells
from mslt.tables.spells.rows import EventHistories

# By default a table starts with this many people, and its open interval holds this many deaths.
ENOUGH = 10
# To take in thin ages, an open interval may grow until it holds this share of all deaths.
OPEN_SHARE = 0.2


@dataclass(frozen=True)
class Ages:
    """Interval starts. Unless `last_given`, they run to the oldest age in the data."""

    starts: Floats
    width: float
    last_given: bool

    @property
    def widths(self) -> Floats:
        return np.full(len(self.starts), self.width)


def by_group(histories: EventHistories) -> list[Spells]:
    """Return the spells of each group."""
    members = pd.Series(histories.spells.group).groupby(histories.spells.group).indices
    for group in np.setdiff1d(np.arange(len(histories.groups.frame)), list(members)):
        raise MsltError(
            f"{histories.sheet.name} has no spell to use{histories.groups.phrase(group)} at the "
            "table's ages. Choose other --ages, or remove that group."
        )
    return [histories.spells.take(rows) for rows in members.values()]


def read_ages(histories: EventHistories, ages: AgeRange | float, width: float) -> Ages:
    """Read `--ages FIRST:LAST`, or `--ages FIRST`."""
    given: list[Any] = []
    if ages is not None:
        given = ages.rstrip(":").split(":") if isinstance(ages, str) else np.ravel(ages).tolist()
    if ages is not None and len(given) != 1:
        return Ages(
            table_ages(ages if isinstance(ages, str) else given, width, (0, 0)), width, True
        )
    first = _first_age(histories, width) if ages is None else options.finite("--ages", given[0])
    oldest = float(histories.spells.end.max())
    if first >= oldest:
        raise MsltError(
            f"--ages {number(first)}: every spell has ended by {number(oldest)}. Start earlier."
        )
    starts = table_ages(None, width, (first, oldest))
    return Ages(starts[starts < oldest - AGE_TOLERANCE], width, False)


def followed_ages(histories: EventHistories, ages: Ages) -> Ages:
    """End at the last interval in which every group has someone."""
    end = min(spells.end.max() for spells in by_group(histories))
    kept = max(1, int((ages.starts < end - AGE_TOLERANCE).sum()))
    return Ages(ages.starts[:kept], ages.width, False)


def open_ages(histories: EventHistories, ages: Ages) -> Ages:
    """Start the open interval late, but with enough deaths and, if possible, no empty state."""
    counts = count_spells(histories, Grid(ages.starts, ages.widths, "open"))
    exposure, size = counts.exposure.sums()[0, :, :, 0], len(histories.states.living)
    later = np.zeros((*exposure.shape, len(histories.states.names)))
    later[:, :, counts.origin, counts.destination] = remaining(counts.events.sums()[0, :, :, 0], 1)
    deaths = later[..., size:].sum(axis=(2, 3))
    latest = max(0, int((deaths >= ENOUGH).all(axis=0).sum()) - 1)
    earliest = int((deaths > OPEN_SHARE * deaths[:, :1]).any(axis=0).sum())

    occupied = exposure.any(axis=1, keepdims=True)
    usable = ~np.asarray((trapped(later) & occupied).any(axis=(0, 2)))
    empty = ((exposure == 0) & occupied).any(axis=(0, 2))
    usable[earliest + 1 :] &= ~np.logical_or.accumulate(empty[earliest:-1])
    choices = earliest + np.flatnonzero(usable[earliest : latest + 1])
    last = int(choices[-1]) if len(choices) else latest
    histories.sheet.note(
        f"Events and exposure from age {number(ages.starts[last])} on were pooled, so that the "
        "last interval holds enough deaths (--ages)."
    )
    return Ages(ages.starts[: last + 1], ages.width, False)


def _first_age(histories: EventHistories, width: float) -> float:
    """With late entry, one early death among a handful would wipe out much of the table."""
    groups = by_group(histories)
    entry = max(float(spells.start.min()) for spells in groups)
    round_ages = table_ages(
        None, width, (np.ceil(entry / width) * width, histories.spells.end.max() + width)
    )
    candidates = np.append(entry, round_ages)
    enough = np.logical_and.reduce([under_observation(s, candidates) >= ENOUGH for s in groups])
    first = float(candidates[enough.argmax()])
    if first > histories.spells.start.min():
        who = f"{ENOUGH} people are" if enough.any() else "someone is"
        where = " in every group" if len(groups) > 1 else ""
        histories.sheet.note(
            f"The table starts at {number(first)}, when {who} at risk{where} (--ages)."
        )
    return first
