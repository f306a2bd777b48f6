"""Rates recovered from a finished table of survivors and person-years by state of birth."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Floats
from mslt.core.derived import recovered_rates
from mslt.core.exponential import constant_rates
from mslt.errors import MsltError, warn
from mslt.io.numbers import rounding_unit
from mslt.io.sheet import Sheet
from mslt.phrases import count, listing, number
from mslt.results.data import TOTAL
from mslt.tables.grids import read_ages
from mslt.tables.groups import read_groups, refuse_repeats
from mslt.tables.states import States

# Rounding in a printed table can push a rate of zero this far below it.
ROUNDING = 1e-4
# A rate that rounding could move by more than this gets a warning.
BLUR = 1e-3


def is_table(sheet: Sheet) -> bool:
    return not sheet.has("from") and sheet.has("start", "state", "l", "L")


def as_rates(sheet: Sheet, by: options.Names) -> tuple[Sheet, str]:
    """Turn `age, start, state, l, L` into tidy rates, and name the method that rebuilds the table.

    The last interval is taken to be open.
    """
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
    frames, clipped, tables, blurred = [], 0, [], []
    unit = max(map(rounding_unit, columns))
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
        blur = unit * np.abs(np.linalg.inv(table[1])).sum(axis=-1).max(axis=-1)
        blurred += grid[blur > BLUR].tolist()
        tables.append((np.diff(grid), table, rates))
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
    if blurred:
        sheet.note(
            warn(
                "l and L are rounded too much to fix the rates at ages "
                f"{listing(sorted(set(blurred)))}, so results by state at those ages are rough. "
                "Give them with more digits."
            )
        )
    frame = pd.concat(frames, ignore_index=True)
    sheet.check_roles()
    tidy = Sheet(frame, sheet.name, unit="recovered rate", sha256=sheet.sha256, notes=sheet.notes)
    return tidy, _method(sheet, tables, unit)


def _method(sheet: Sheet, tables: Sequence[tuple[Floats, Floats, Floats]], unit: float) -> str:
    """Choose by the closed intervals of each group's widths, l and L, and recovered rates."""
    linear, exponential = True, True
    for widths, (survivors, lived), rates in tables:
        n = widths[:, None, None]
        slack = (n + 1) * (unit + 1e-10 * survivors.max())
        linear &= bool(
            (np.abs(n * (survivors[:-1] + survivors[1:]) / 2 - lived[:-1]) <= slack).all()
        )
        if not linear:
            expected = survivors[:-1] @ constant_rates(rates[:-1].clip(min=0), widths)[1]
            exponential &= bool(
                (np.abs(expected - lived[:-1]) <= slack + BLUR * n * survivors.max() / 100).all()
            )
    if linear:
        sheet.note("L is the width times the mean of l at both ends, as in a linear table.")
        return "linear"
    if exponential:
        sheet.note("L fits rates that are constant within each interval.")
    else:
        sheet.note(
            warn(
                "L fits neither the linear nor the exponential method, so the rebuilt table "
                "differs a little from the one given. Its rates do not depend on the method."
            )
        )
    return "exponential"
