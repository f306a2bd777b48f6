"""The rates behind a finished multistate table: Rogers and Ledent's equation 8."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Floats
from mslt.core.exponential import constant_rates
from mslt.core.recursion import recovered_rates
from mslt.errors import MsltError
from mslt.inputs.grid import read_ages
from mslt.inputs.groups import Groups, read_groups
from mslt.inputs.states import DEAD, TOTAL, States
from mslt.io.numbers import rounding_unit
from mslt.io.selection import refuse_repeats
from mslt.io.sheet import Sheet
from mslt.options import Close, Method
from mslt.phrases import count, listing, number

# Rounding in a printed table can push a rate of zero this far below it.
RATE_ROUNDING = 1e-4
# A rate that rounding could move by more than this gets a warning.
BLUR = 1e-3
# With no closed interval to judge by, a life shorter than this is person-years on another scale.
SHORTEST_LIFE = 0.05


@dataclass(frozen=True)
class _Table:
    """One group's table, with a row for each cohort, and every cohort starting at 1.

    Attributes
    ----------
    survivors : (A + 1, S, S)
        The last are those at the end: none, unless the table stops.
    lived : (A, S, S)
    widths : (A,)
        The last is inf unless the table stops.
    unit
        The coarsest rounding of either.
    """

    ages: Floats
    widths: Floats
    survivors: Floats
    lived: Floats
    unit: float

    @property
    def closed(self) -> int:
        return int(np.isfinite(self.widths).sum())

    def rates(self) -> Floats:
        """Return moves over person-years (A, S, S + 1)."""
        change = np.diff(self.survivors, axis=0)
        return recovered_rates(self.lived, np.dstack([change, -change.sum(axis=-1)]))

    def single_move_rates(self) -> Floats:
        """Return the rates that give the same probabilities when nobody moves twice."""
        rates, some = self.rates(), slice(self.closed)
        change = np.diff(self.survivors, axis=0)[some]
        moves = recovered_rates(self.survivors[some], np.dstack([change, -change.sum(axis=-1)]))
        at_risk = self.widths[some, None, None] * (1 - moves.sum(axis=-1, keepdims=True) / 2)
        rates[some] = moves / at_risk
        return rates

    def misses(self, expected: Floats, slack: float = 0.0) -> bool:
        """Say whether the closed intervals' person-years are further from these than rounding."""
        n = self.widths[: self.closed, None, None]
        allowed = (n + 1) * (self.unit + 1e-10) + n * slack
        return bool((np.abs(expected - self.lived[: self.closed]) > allowed).any())

    @property
    def is_linear(self) -> bool:
        middles = (self.survivors[:-1] + self.survivors[1:])[: self.closed] / 2
        return not self.misses(self.widths[: self.closed, None, None] * middles)

    def is_exponential(self, rates: Floats) -> bool:
        some = slice(self.closed)
        years = constant_rates(rates[some].clip(min=0), self.widths[some])[1]
        return not self.misses(self.survivors[some] @ years, BLUR / 100)


def is_table(sheet: Sheet) -> bool:
    return not sheet.has("from") and sheet.has("start", "state", "l", "L")


def as_rates(
    sheet: Sheet, by: options.Names, method: Method | None, close: Close | None
) -> tuple[Sheet, Method, Close | None]:
    """Turn `age, start, state, l, L` into tidy rates, with the method and closing that rebuild it.

    The last interval is open, unless the table stops: then the last age only gives its survivors.
    """
    sheet, states, groups, tables = _read(sheet, by, close)
    found = [table.rates() for table in tables]
    is_linear = all(table.is_linear for table in tables)
    is_valid = all((rates >= -RATE_ROUNDING).all() for rates in found)
    if method == "single-move" or (method is None and is_linear and not is_valid):
        found, method = [table.single_move_rates() for table in tables], "single-move"
    for group, (table, rates) in enumerate(zip(tables, found, strict=True)):
        for age, _, _ in np.argwhere(~(rates >= -RATE_ROUNDING)):
            other = is_linear and method != "single-move"
            raise MsltError(
                f"{sheet.name}: no rates give this table at age {number(table.ages[age])}"
                f"{groups.phrase(group)}. Check l and L there, or give them with more digits."
                + " If nobody moves twice in an interval, use --method single-move."
                * other
            )
    how = "from l, where nobody moves twice in an interval, and in an open one from l and L"
    sheet.note(
        "recovered-rates",
        f"Rates were recovered {how if method == 'single-move' else 'from l and L'} by Rogers and "
        "Ledent's equation 8.",
    )
    _note_rounding(sheet, tables, found)
    if method != "single-move":
        fitting = _rebuilding_method(sheet, tables, found)
        method = method or fitting
    frames = [
        _tidy(states, table, rates).assign(**groups.frame.iloc[group].to_dict())
        for group, (table, rates) in enumerate(zip(tables, found, strict=True))
    ]
    sheet.check_roles()
    frame = pd.concat(frames, ignore_index=True)
    tidy = Sheet(frame, sheet.name, unit="recovered rate", sha256=sheet.sha256, notes=sheet.notes)
    stops = all(table.closed == len(table.ages) for table in tables)
    return tidy, method, close or ("stop" if stops else None)


def _read(
    sheet: Sheet, by: options.Names, close: Close | None
) -> tuple[Sheet, States, Groups, list[_Table]]:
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

    units, size, tables = [rounding_unit(each) for each in columns], len(held.names), []
    for group in range(len(groups.frame)):
        rows = groups.codes == group
        grid, step = np.unique(ages[rows], return_inverse=True)
        survivors, lived = arrays = np.zeros((2, len(grid), size, size))
        arrays[:, step, starts.codes[rows], held.codes[rows]] = columns[:, rows]
        radix = survivors[0].sum(axis=-1, keepdims=True)
        radix[radix == 0] = 1.0
        table = _Table(
            grid,
            np.diff(grid, append=np.inf),
            np.concatenate([survivors, 0 * survivors[:1]]) / radix,
            lived,
            0.0,
        )
        if len(grid) > 1 and (close == "stop" or (close is None and not lived[-1].any())):
            text = f"The rows at {number(grid[-1])} give only the survivors at the table's end."
            sheet.note("closing", text)
            table = _Table(grid[:-1], table.widths[:-1], table.survivors[:-1], lived[:-1], 0.0)
        per = _scale_of_years(sheet, table, radix, groups.phrase(group))
        unit = max(units[0] / radix.min(), units[1] / per.min())
        tables.append(replace(table, lived=table.lived / per, unit=float(unit)))
    return sheet, States(held.names, (DEAD,)), groups, tables


def _scale_of_years(sheet: Sheet, table: _Table, radix: Floats, whose: str) -> Floats:
    """Return how many births (S, 1) the person-years of each cohort are for."""
    alive, lived = table.survivors[:2].sum(axis=-1), table.lived[0].sum(axis=-1)
    width = table.widths[0]
    least, most = (
        (SHORTEST_LIFE, np.inf) if np.isinf(width) else (0.8 * width * alive[1], 1.2 * width)
    )
    for births in (radix, *(np.full(radix.shape, 10.0**power) for power in range(8))):
        years = lived / births[:, 0]
        if ((years >= least) & (years <= most))[alive[0] > 0].all():
            if births is not radix:
                sheet.note(
                    "scaled",
                    f"l starts from {listing(np.unique(radix))} but L is for "
                    f"{count(int(births[0, 0]), 'birth')}, so they were put on one scale.",
                )
            return births
    raise MsltError(
        f"{sheet.name}: L does not fit l at age {number(table.ages[0])}{whose}. Give the "
        "person-years of the same cohorts as l, or per birth."
    )


def _tidy(states: States, table: _Table, rates: Floats) -> pd.DataFrame:
    is_move = np.eye(*rates.shape[1:]) == 0
    age, origin, destination = np.nonzero(np.broadcast_to(is_move, rates.shape))
    moves = {
        "age": table.ages[age],
        "from": np.array(states.names)[origin],
        "to": np.array(states.names)[destination],
        "rate": np.maximum(rates[age, origin, destination], 0.0),
        "width": np.where(np.isinf(table.widths), np.nan, table.widths)[age],
    }
    return pd.DataFrame(moves)


def _note_rounding(sheet: Sheet, tables: Sequence[_Table], found: Sequence[Floats]) -> None:
    if clipped := sum(int((rates < -1e-12).sum()) for rates in found):
        sheet.note(
            "recovered-rates",
            f"{count(clipped, 'rate')} came out just below 0 from rounding, and were set to 0.",
        )
    blurred = set()
    for table in tables:
        blur = table.unit * np.abs(np.linalg.pinv(table.lived)).sum(axis=-1).max(axis=-1)
        blurred |= set(table.ages[blur > BLUR].tolist())
    if blurred:
        sheet.warn(
            "rounded-table",
            f"l and L are rounded too much to fix the rates at ages {listing(sorted(blurred))}, so "
            "results by state at those ages are rough. Give them with more digits.",
        )


def _rebuilding_method(sheet: Sheet, tables: Sequence[_Table], found: Sequence[Floats]) -> Method:
    if all(table.is_linear for table in tables):
        sheet.note(
            "recovered-method",
            "L is the width times the mean of l at both ends, as in a linear table.",
        )
        return "linear"
    if all(table.is_exponential(rates) for table, rates in zip(tables, found, strict=True)):
        sheet.note("recovered-method", "L fits rates that are constant within each interval.")
    else:
        sheet.warn(
            "recovered-method",
            "L fits neither the linear nor the exponential method, so the rebuilt table "
            "differs a little from the one given. Its rates do not depend on the method.",
        )
    return "exponential"
