"""`--mortality FILE` for a table by duration: an ordinary life table, or rows like the main's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.groups import Groups, read_groups
from mslt.inputs.states import States
from mslt.io.mortality import mortality_roles, read_mortality
from mslt.io.sheet import Sheet
from mslt.methods.durations.cells import UNKNOWN, ZERO, Lattice, place
from mslt.methods.durations.rows import (
    DEAD,
    EVERY_STATE,
    DurationRows,
    pool,
    read_duration_rows,
    state_codes,
    state_role,
)
from mslt.phrases import fold, listing, number, position


@dataclass(frozen=True)
class CellValues:
    """Values (N,), the events behind each (0 if not counted), and the group that owns each."""

    values: Floats
    events: Floats
    owners: Ints

    @staticmethod
    def of(rows: DurationRows) -> "CellValues":
        events = np.zeros(len(rows.values)) if rows.events is None else np.nan_to_num(rows.events)
        return CellValues(rows.values, events, rows.moves.groups.codes)

    def followed_by(self, other: "CellValues", first_owner: int) -> "CellValues":
        return CellValues(
            np.append(self.values, other.values),
            np.append(self.events, other.events),
            np.append(self.owners, other.owners + first_owner),
        )


@dataclass(frozen=True)
class DurationMortality:
    """A mortality file, as `rows` or else as `life_tables` by (its own group, state).

    `codes` holds its own group for each group of the main file.
    """

    states: States
    codes: Ints
    in_steps: bool
    rows: DurationRows | None = None
    life_tables: dict[tuple[int, int], pd.DataFrame] | None = None

    def place(self, frame: Lattice, first_entry: int) -> tuple[Ints, CellValues]:
        """Return an index like the main file's, and the entries that it points at."""
        codes = self.codes[frame.groups]
        if self.rows is not None:
            return place(self.rows, frame, codes, first_entry), CellValues.of(self.rows)
        assert self.life_tables is not None
        size, ages = len(self.states.living), len(frame.grid.ages)
        index = np.full((len(codes), ages, 1, size, len(self.states.names) + 1), ZERO)
        deaths = index[..., 0, :, position("--mortality", DEAD, self.states.names)]
        deaths[...] = UNKNOWN
        entries = CellValues(np.zeros(0), np.zeros(0), np.zeros(0, dtype=np.int64))
        # Sorted, so that a state's own table replaces the one for all states.
        for (code, state), table in sorted(self.life_tables.items()):
            if code in codes:
                values, events, entry = _on_grid(table, frame, self.in_steps)
                chosen = (codes == code)[:, None] & (
                    (np.arange(size) == state) | (state == EVERY_STATE)
                )
                entry = entry[:, None] + first_entry + len(entries.values)
                deaths[...] = np.where(chosen[:, None], entry, deaths)
                own = CellValues(values, events, np.full(len(values), code))
                entries = entries.followed_by(own, 0)
        return index, entries


def read_mortality_file(
    sheet: Sheet,
    states: States,
    groups: Groups,
    in_steps: bool,
    open_age: float | None,
    open_duration: float | None,
) -> DurationMortality:
    """Read mortality by age, by state and age, or by state, age and duration."""
    by = [name for name in groups.frame.columns if sheet.has(name)]
    if shared := [name for name in groups.frame.columns if name not in by]:
        sheet.note(f"Mortality is the same for every {listing(shared)}: {sheet.name} lacks it.")
    own = read_groups(sheet, by)
    keys = {tuple(map(fold, row)): code for code, row in enumerate(own.frame.to_numpy(object))}
    codes = np.array([keys.get(tuple(map(fold, r)), -1) for r in groups.frame[by].to_numpy(object)])
    for group in np.flatnonzero(codes < 0).tolist():
        raise MsltError(
            f"{sheet.name} has no mortality{groups.phrase(group)}. Add it, or spell the groups "
            "alike in both files."
        )

    if not (sheet.has("duration") or sheet.has("to")):
        return DurationMortality(
            states, codes, in_steps, life_tables=_life_tables(sheet, states, own)
        )
    role = "probability" if in_steps else "rate"
    if not in_steps and sheet.has("events", "exposure") and not sheet.is_given("rate"):
        role = "events"
    advice = (
        f"Give {'probabilities' if in_steps else 'rates, or events and exposure'}, as the main "
        "file does. Only an ordinary life table (by age, or by state and age) is converted."
    )
    sheet.require("age", role, advice=advice)
    rows = read_duration_rows(sheet, role, states, by)
    living = rows.moves.destination < len(states.living)
    if living.any():
        raise rows.moves.sheet.error(
            int(living.argmax()), "to", "is a living state. Put that move in the main file."
        )
    return DurationMortality(
        states, codes, in_steps, rows=pool(rows, open_age, open_duration, None)
    )


def _life_tables(sheet: Sheet, states: States, own: Groups) -> dict[tuple[int, int], pd.DataFrame]:
    origins = state_codes(sheet, state_role(sheet), states)
    tables, found = {}, mortality_roles(sheet)
    for key, rows in pd.Series(origins).groupby([own.codes, origins]).indices.items():
        part = sheet.take(rows)
        table = read_mortality(part)
        # An open last interval has qx 1, but its own qx may be that of an ordinary step.
        own_qx = part.numbers(found["qx"])[table.index] if "qx" in found else np.nan
        tables[key] = table.assign(own_qx=own_qx)
    sheet.note(
        f"Mortality is from {sheet.name}, taken as constant within each of its age intervals "
        "where they differ from the table's."
    )
    return tables


def _on_grid(table: pd.DataFrame, frame: Lattice, in_steps: bool) -> tuple[Floats, Floats, Ints]:
    """Return a life table's death rates or probabilities, their deaths, and each age's entry."""
    grid, width = frame.grid, frame.width
    starts, widths, qx, mx, own_qx, deaths = (
        table[name].to_numpy(float) for name in ("age", "width", "qx", "mx", "own_qx", "deaths")
    )
    end = starts[-1] + widths[-1]
    if starts[0] > grid.ages[0] + AGE_TOLERANCE:
        raise MsltError(
            f"The mortality file starts at age {number(starts[0])}, after the table's first age, "
            f"{number(grid.ages[0])}. Add the younger ages, or start the table later."
        )
    edges = np.append(grid.ages, min(grid.end, max(end, grid.ages[-1] + width)))
    cuts = np.union1d(edges, starts[(starts > edges[0]) & (starts < edges[-1])].round(9))
    row = np.searchsorted(starts, cuts[:-1] + AGE_TOLERANCE) - 1
    first, spans = np.searchsorted(cuts, grid.ages), np.diff(cuts)
    ordinary = np.isfinite(widths) & (qx < 1)
    hazard = np.where(ordinary, -np.log1p(-qx * ordinary) / widths, mx)[row]

    # Each piece is weighted by the years lived in it, among those alive at its interval's start.
    fallen = np.append(0.0, np.cumsum((hazard * spans)[:-1]))
    alive = np.exp(np.repeat(fallen[first], np.diff(np.append(first, len(row)))) - fallen)
    dying = -np.expm1(-hazard * spans)
    lived = alive * np.divide(dying, hazard, out=spans.copy(), where=hazard > 0)
    values = np.add.reduceat(lived * mx[row], first) / np.add.reduceat(lived, first)
    if in_steps:
        last, values = values[-1], np.add.reduceat(alive * dying, first)
        if grid.close == "open":
            # The step that, repeated, gives the life table's own remaining years.
            values[-1] = min(1.0, width * last / (1 + width * last / 2))
        if abs(starts[-1] - grid.ages[-1]) < AGE_TOLERANCE and own_qx[-1] < 1:
            values[-1] = own_qx[-1]
    values[grid.ages + width > end + AGE_TOLERANCE] = np.nan

    # Intervals that lie within one of the file's share an entry, and so share its draws.
    inside = np.diff(np.append(first, len(row))) == 1
    repeats = np.append(False, inside[1:] & inside[:-1] & (np.diff(row[first]) == 0))
    repeats &= ~np.isnan(values) & (not in_steps)
    events = np.nan_to_num(np.add.reduceat(deaths[row], first))
    return values[~repeats], events[~repeats], np.cumsum(~repeats) - 1
