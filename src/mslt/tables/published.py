"""Rates recovered from a finished table of survivors and person-years by state of birth."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mslt import options
from mslt.core.derived import recovered_rates
from mslt.errors import MsltError
from mslt.io.sheet import Sheet
from mslt.phrases import count, number
from mslt.results.data import TOTAL
from mslt.tables.grids import read_ages
from mslt.tables.groups import read_groups, refuse_repeats
from mslt.tables.states import States

# Rounding in a printed table can push a rate of zero this far below it.
ROUNDING = 1e-4


def is_table(sheet: Sheet) -> bool:
    return not sheet.has("from") and sheet.has("start", "state", "l", "L")


def as_rates(sheet: Sheet, by: options.Names) -> Sheet:
    """Turn `age, start, state, l, L` into tidy rates. The last interval is taken to be open."""
    labels = sheet.labels("state")
    sheet.refuse(labels.codes < 0, "state", "is no state. Fill it in.")
    sheet = sheet.take(np.array(labels.names)[labels.codes] != TOTAL)
    starts, held = sheet.labels("start"), sheet.labels("state")
    if starts.names != held.names or sheet.column("l") == sheet.column("L"):
        raise MsltError(
            f"{sheet.name}: rates can be recovered only from survivors (l) and person-years (L) "
            "for one cohort starting in each state, as --measure table --by-birth writes them."
        )
    sheet.refuse(starts.codes < 0, "start", "is no state. Fill it in.")
    groups, ages = read_groups(sheet, by), read_ages(sheet).start
    claimed = ["age", "start", "state", "l", "L", "T", "e", *groups.frame.columns]
    refuse_repeats(sheet, [groups.codes, ages, starts.codes, held.codes], claimed, "age and states")
    columns = np.array([sheet.numbers("l"), sheet.numbers("L")])
    for role, values in zip(("l", "L"), columns, strict=True):
        sheet.refuse(~(values >= 0), role, "is blank or negative. Write 0 for none.")

    states, size = States(held.names, ("dead",)), len(held.names)
    frames, clipped = [], 0
    for group in range(len(groups.frame)):
        rows = groups.codes == group
        grid, step = np.unique(ages[rows], return_inverse=True)
        table = np.zeros((2, len(grid), size, size))
        table[:, step, starts.codes[rows], held.codes[rows]] = columns[:, rows]
        change = np.diff(table[0], axis=0, append=0.0)
        rates = recovered_rates(table[1], np.dstack([change, -change.sum(axis=-1)]))
        for age, _, _ in np.argwhere(~(rates >= -ROUNDING)):
            raise MsltError(
                f"{sheet.name}: no rates give this table at age {number(grid[age])}"
                f"{groups.phrase(group)}. Check l and L there, or give them with more digits."
            )
        clipped += int((rates < -1e-12).sum())
        age, origin, destination = np.nonzero(
            np.broadcast_to(~np.eye(size, size + 1, dtype=bool), rates.shape)
        )
        moves = {
            "age": grid[age],
            "from": np.array(states.names)[origin],
            "to": np.array(states.names)[destination],
            "rate": np.maximum(rates[age, origin, destination], 0.0),
        }
        frames.append(pd.DataFrame(moves).assign(**groups.frame.iloc[group].to_dict()))

    sheet.note("Rates were recovered from l and L by Rogers and Ledent's equation 8.")
    if clipped:
        sheet.note(
            f"{count(clipped, 'rate')} came out just below 0 from rounding, and were set to 0."
        )
    frame = pd.concat(frames, ignore_index=True)
    return replace(sheet, frame=frame, roles={}, unit="recovered rate")
