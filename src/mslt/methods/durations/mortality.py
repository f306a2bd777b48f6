"""`--mortality FILE` for a table by duration: ordinary life tables, or rows like the main's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core.durations.schedule import DurationMethod
from mslt.inputs.durations import NO_DATA, ZERO
from mslt.inputs.grid import Grid
from mslt.inputs.groups import Groups, read_groups
from mslt.inputs.mortality import (
    LifeTableOptions,
    LifeTables,
    describe_placing,
    read_matching,
    tables_in,
)
from mslt.inputs.small_areas.deaths import Deaths
from mslt.inputs.small_areas.request import SmallAreas
from mslt.inputs.states import DEAD, States
from mslt.io.sheet import Sheet
from mslt.methods.durations.cells import Lattice, place
from mslt.methods.durations.rows import (
    EVERY_STATE,
    DurationRows,
    pool,
    read_duration_rows,
    state_codes,
    state_role,
)
from mslt.methods.durations.small_areas import FittedDeaths, estimated
from mslt.phrases import position


@dataclass(frozen=True)
class CellValues:
    """Values (N,), the events behind each (0 if not counted), and the group that owns each.

    Attributes
    ----------
    years
        Before a death in its step, where a life table gives them; else NaN.
    shared
        How many places back is the value whose draws this one shares.
    keys
        Tells an owner's counts apart, in the same way on every grid.
    """

    values: Floats
    events: Floats
    owners: Ints
    years: Floats
    shared: Ints
    keys: Ints

    @staticmethod
    def of(rows: DurationRows, is_drawn: bool = True) -> "CellValues":
        size, owners = len(rows.values), rows.moves.groups.codes
        events = (
            np.zeros(size) if rows.events is None or not is_drawn else np.nan_to_num(rows.events)
        )
        years, shared = np.full(size, np.nan), np.zeros(size, int)
        return CellValues(rows.values, events, owners, years, shared, np.arange(size))

    def followed_by(self, other: "CellValues", first_owner: int) -> "CellValues":
        later = vars(replace(other, owners=other.owners + first_owner))
        return CellValues(**{name: np.append(own, later[name]) for name, own in vars(self).items()})


@dataclass(frozen=True)
class DeathRows:
    """Deaths in rows. `codes` holds their own group for each group of the main file."""

    rows: DurationRows
    codes: Ints
    fitted: tuple[FittedDeaths, ...] = ()
    has_ax = False

    def counted(self, first_age: float) -> Floats:
        """Return the deaths from an age on, for each main group; NaN if they were not counted."""
        moves, events = self.rows.moves, self.rows.events
        if events is None:
            return np.full(len(self.codes), np.nan)
        events = np.nan_to_num(events) * (moves.ages.start > first_age - AGE_TOLERANCE)
        return 1.0 * np.bincount(moves.groups.codes, events)[self.codes]

    def place(self, frame: Lattice, first_entry: int) -> tuple[Ints, CellValues]:
        """Return an index like the main file's, and the entries that it points at."""
        index = place(self.rows, frame, self.codes[frame.groups], first_entry)
        return index, CellValues.of(self.rows, is_drawn=not self.fitted)


@dataclass(frozen=True)
class DeathsByAge:
    """Life tables by state, with those for every state first, and the cell of each main group."""

    states: States
    method: DurationMethod
    by_state: Mapping[int, tuple[LifeTables, Ints]]
    fitted: tuple[FittedDeaths, ...] = ()
    rows = None

    def counted(self, first_age: float) -> Floats:
        total: Floats = np.zeros(1)
        for life, cells in self.by_state.values():
            deaths = life.rows["counted"].where(life.rows["age"] > first_age - AGE_TOLERANCE)
            sums = deaths.groupby(life.rows["cell"]).sum(min_count=1)
            total = total + np.append(sums, 0.0)[cells]
        return total

    @property
    def has_ax(self) -> bool:
        return any(life.has_ax for life, _ in self.by_state.values())

    def place(self, frame: Lattice, first_entry: int) -> tuple[Ints, CellValues]:
        size, ages = len(self.states.living), len(frame.grid.ages)
        index = np.full((len(frame.groups), ages, 1, size, len(self.states.names) + 1), ZERO)
        deaths = index[..., 0, :, position("--mortality", DEAD, self.states.names)]
        deaths[...] = NO_DATA
        parts: list[CellValues] = []
        for state, (life, cells) in self.by_state.items():
            cells, own = cells[frame.groups], (np.arange(size) == state) | (state == EVERY_STATE)
            for cell in np.unique(cells[cells >= 0]).tolist():
                entry = first_entry + ages * len(parts) + np.arange(ages)[:, None]
                deaths[...] = np.where((cells == cell)[:, None, None] & own, entry, deaths)
                part = self._on_grid(life, cell, frame.grid)
                parts.append(replace(part, keys=part.keys * (size + 1) + state % (size + 1)))
        return index, reduce(lambda first, second: first.followed_by(second, 0), parts)

    def _on_grid(self, life: LifeTables, cell: int, grid: Grid) -> CellValues:
        life.check_cover(np.array([cell]), grid.ages[0])
        table, edges, is_open = life.tables[cell], grid.edges, grid.close == "open"
        if self.method == "probabilities":
            values, years = table.as_steps(edges, is_open)
        else:
            values = table.as_rates(edges, is_open, self.method == "linear")
            years = np.full(len(values), np.nan)
        values[edges[1:] > life.spans[1, cell] + AGE_TOLERANCE] = np.nan

        # Steps that lie within one of the file's intervals rest on the same deaths.
        counted = np.nan_to_num(life.column("deaths")[life.members[cell]])
        ends = np.append(edges[1:-1], grid.end) - 2 * AGE_TOLERANCE
        first, last = (np.minimum(table.interval(v), len(counted) - 1) for v in (grid.ages, ends))
        totals = np.append(0.0, np.cumsum(counted))
        repeats = np.append(False, (first[:-1] == last[1:])) & (self.method != "probabilities")
        steps = np.arange(len(values))
        shared = steps - np.maximum.accumulate(np.where(repeats, 0, steps))
        events = np.where(repeats, 0.0, totals[last + 1] - totals[first])
        return CellValues(values, events, np.full(len(values), cell), years, shared, first)


DurationMortality = DeathRows | DeathsByAge


def read_mortality_file(
    sheet: Sheet,
    states: States,
    groups: Groups,
    given: LifeTableOptions,
    method: DurationMethod,
    open_age: float | None,
    open_duration: float | None,
    asked: SmallAreas,
    unpooled: pd.DataFrame,
) -> DurationMortality:
    """Read mortality by age, by state and age, or by state, age and duration.

    `unpooled` are the main file's own groups, of which any windows and totals in `groups` are made.
    """
    matching = read_matching(sheet, unpooled, given)
    matching.require(unpooled, read_groups(sheet, list(matching.columns)).frame, sheet.name)
    if not (sheet.has("duration") or sheet.has("to")):
        origins, by_state = state_codes(sheet, state_role(sheet), states), {}
        fitted, holder = {}, np.full((len(groups.frame), len(states.living)), EVERY_STATE)
        for state in np.unique(origins).tolist():
            own, per = sheet.take(origins == state), given.per
            deaths = Deaths.read(own, unpooled, matching, asked, None) if asked.flag else None
            if deaths is not None:
                (own, _, found), per = deaths.life_table(), None
                assert found is not None
                fitted[state] = found, matching.find(groups.frame, found.estimates.counts.groups)
            life = tables_in(own, matching, per, None, given.extends)
            counts = {"counted": life.column("deaths")}
            if state in fitted:
                # Its draws come from the estimates instead.
                events = np.asarray(fitted[state][0].rows.events)[life.rows.index]
                is_fitted = fitted[state][0].estimates.is_modelled
                counts = {
                    "counted": events if is_fitted else counts["counted"],
                    "deaths": events * 0,
                }
            life = replace(life, rows=life.rows.assign(**counts))
            by_state[state] = life, life.find(groups.frame)
            if state != EVERY_STATE:
                holder[by_state[state][1] >= 0, state] = state
        sheet.add(describe_placing(sheet.name, [life for life, _ in by_state.values()]))
        each = tuple(FittedDeaths(*own, holder == state) for state, own in fitted.items())
        return DeathsByAge(states, method, by_state, each)

    in_steps = method == "probabilities"
    role = "probability" if in_steps else "rate"
    if not in_steps and sheet.has("events", "exposure") and not sheet.is_given("rate"):
        role = "events"
    advice = (
        f"Give {'probabilities' if in_steps else 'rates, or events and exposure'}, as the main "
        "file does. Only an ordinary life table (by age, or by state and age) is converted."
    )
    sheet.require("age", role, advice=advice)
    asked = asked.within(pd.DataFrame(columns=list(matching.columns)))
    if role != "events" and asked.smooths:
        asked = replace(asked, smooth=False, borrow=None)
        sheet.note("mortality-as-given", f"{sheet.name} has no counts, so it is not smoothed.")
    by = list(matching.columns)
    rows = read_duration_rows(sheet, role, states, by, per=given.per, asked=asked)
    living = rows.moves.destination < len(states.living)
    if living.any():
        raise rows.moves.sheet.error(
            int(living.argmax()), "to", "is a living state. Put that move in the main file."
        )
    rows, found = estimated(pool(rows, open_age, open_duration, None), asked, None)
    codes = matching.require(groups.frame, rows.moves.groups.frame, sheet.name)
    return DeathRows(rows, codes, () if found is None else (FittedDeaths(found, codes),))
