"""Small areas in tables by duration: the rows of both files estimated, and their draws."""

from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.inputs.rates import RateRows
from mslt.inputs.small_areas.request import SmallAreas
from mslt.inputs.small_areas.rows import CountedRows, Estimated
from mslt.methods.durations.rows import DurationRows, without_empty_durations
from mslt.options import Close
from mslt.results.data import Source
from mslt.results.estimated import EstimatedSource, places_of


@dataclass(frozen=True)
class FittedDeaths:
    """Estimates of a mortality file's rates.

    Attributes
    ----------
    codes : (main groups,)
        Each group's own among them, or -1.
    states : (main groups, S), optional
        For a life table, the states for which it holds.
    """

    found: Estimated
    codes: Ints
    states: Bools | None = None


def as_rate_rows(rows: DurationRows) -> RateRows:
    return RateRows(rows.moves, rows.values, rows.events, rows.exposure)


def estimated(
    rows: DurationRows, asked: SmallAreas, close: Close | None
) -> tuple[DurationRows, Estimated | None]:
    """Pool, smooth and extend a file's counts, as far as is asked."""
    if not asked.flag:
        return rows, None
    found = CountedRows.of(as_rate_rows(rows), asked, close, rows.durations).estimated()
    found = found.trimmed(close)
    new = found.rows
    rows = DurationRows(new.moves, found.durations, new.rates, new.events, new.exposure)
    if asked.smooths:
        return rows, found
    # As in `trimmed`, each row's number shows which are kept.
    kept = without_empty_durations(replace(rows, values=np.arange(len(new.rates), dtype=float)))
    used = kept.values.astype(np.int64)
    return replace(kept, values=new.rates[used]), replace(found, cells=found.cells[used])


def with_estimates(
    source: Source,
    index: Ints,
    groups: Ints,
    edges: Floats,
    main: Estimated | None,
    rows: int,
    deaths: tuple[FittedDeaths, ...],
    seed: int,
) -> Source:
    """Draw from the estimates the rates (G, A, D, S, S + K) that `index` takes from them.

    `source` draws any others. `edges` bound the table's intervals, and the main file has `rows`.
    """
    if main is not None:
        source = EstimatedSource(source, main.estimates, groups, places_of(main, index), seed, True)
    further = index - rows
    for stream, each in enumerate(deaths, 1):
        members, estimates = each.codes[groups].clip(min=0), each.found.estimates
        source = EstimatedSource(source, estimates, members, further, seed + stream, True)
        if each.states is None:
            source = replace(source, places=places_of(each.found, further))
        else:
            is_own = (further >= 0) & each.states[groups][:, None, None, :, None]
            places = np.where(is_own, np.arange(len(edges) - 1)[:, None, None, None], -1)
            source = replace(source, places=places, edges=edges)
    return source
