"""`--open-age` and `--open-duration`: making a last interval out of all the later ones."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats
from mslt.errors import MsltError
from mslt.io.ages import Ages
from mslt.phrases import listing, number
from mslt.tables.groups import Groups
from mslt.tables.moves import Moves, fill_blanks


@dataclass(frozen=True)
class Pooled:
    """New labels and counts for every row, and the rows that are still wanted."""

    axes: dict[str, Ages]
    events: Floats | None
    exposure: Floats | None
    kept: Bools


def open_limit(
    name: str, limit: float | None, starts: Floats, groups: Groups | None = None
) -> float | None:
    """Read the flag for the axis `name`. It must start an interval, in each of any `groups`."""
    if limit is None:
        return None
    value, where = options.finite(f"--open-{name}", limit), ""
    there = np.abs(starts - value) < AGE_TOLERANCE
    if there.any():
        if groups is None or not len(lacking := np.setdiff1d(groups.codes, groups.codes[there])):
            return float(starts[there][0])
        starts, where = starts[groups.codes == lacking[0]], groups.phrase(int(lacking[0]))
    known = np.unique(starts[~np.isnan(starts)])
    nearest = np.sort(known[np.argsort(np.abs(known - value))[:3]])
    raise MsltError(
        f"--open-{name} {number(value)}: no interval starts there{where}. Choose one that does"
        + (f", such as {listing(nearest)}." if len(nearest) else ".")
    )


def pool_rows(
    moves: Moves,
    axes: Mapping[str, tuple[Ages, float | None]],
    events: Floats | None,
    exposure: Floats | None,
    blank: str | None,
) -> Pooled:
    """Start each axis's last interval at its limit: add up later counts, or drop later rows."""
    pooled, beyond = np.zeros((2, len(moves.origin)), dtype=bool)
    clipped = {name: labels for name, (labels, _) in axes.items()}
    for name, (own, limit) in axes.items():
        if limit is None:
            continue
        later = own.start > limit - AGE_TOLERANCE
        pooled |= later
        beyond |= own.start > limit + AGE_TOLERANCE
        clipped[name] = Ages(np.where(later, limit, own.start), np.where(later, np.inf, own.end))
        moves.sheet.note(
            f"Values past {name} {number(limit)} were not used (--open-{name})."
            if events is None
            else f"Events and exposure from {name} {number(limit)} on were pooled (--open-{name})."
        )
    if events is None or exposure is None or not pooled.any():
        return Pooled(clipped, events, exposure, ~beyond)

    # A blank is read as 0 before the sum, which would otherwise be blank and so 0 as a whole.
    events = events.copy()
    events[pooled] = fill_blanks(moves.sheet, (events + 0 * exposure)[pooled], blank)
    cell = {"group": moves.groups.codes, "origin": moves.origin} | {
        name: labels.start for name, labels in clipped.items()
    }
    before = {f"own {name}": own.start for name, (own, _) in axes.items()}
    frame = pd.DataFrame(cell | before).fillna(-1.0).assign(to=moves.destination)
    frame = frame.assign(events=events, exposure=exposure)
    at_risk, move = frame.groupby([*cell, *before])["exposure"], [*cell, "to"]
    frame["mean"] = at_risk.transform("mean").fillna(0.0)
    frame["share"] = frame["mean"] / at_risk.transform("size")
    frame["exposure"] = frame["exposure"].fillna(frame["mean"].where(pooled & (events == 0)))
    sums = frame.groupby(move)[["events", "exposure", "mean"]].transform("sum", skipna=False)
    # A move with no row in some cell had no events there, but its origin was still at risk.
    elsewhere = frame.groupby(list(cell))["share"].transform("sum") - sums["mean"]
    total = np.where(pooled, sums["exposure"] + elsewhere, exposure)
    # Each move keeps its earliest row, whose other columns describe the new last interval.
    repeats = frame.sort_values(list(before)).duplicated(move).sort_index()
    return Pooled(clipped, sums["events"].to_numpy(), total, ~repeats.to_numpy())
