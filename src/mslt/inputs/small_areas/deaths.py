"""A life table made from deaths and population, pooled or fitted on the way in.

The result is a new sheet, which the usual reader of life tables then takes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats
from mslt.errors import MsltError
from mslt.inputs.groups import read_groups
from mslt.inputs.mortality import Matching
from mslt.inputs.moves import Moves
from mslt.inputs.rates import RateRows, pool_from, read_values
from mslt.inputs.small_areas.fitting import Fitted
from mslt.inputs.small_areas.request import SmallAreas, column_of
from mslt.inputs.small_areas.rows import CountedRows, Estimated
from mslt.inputs.states import DEAD, States
from mslt.io.ages import Ages
from mslt.io.ax import at_constant_rate
from mslt.io.life_rows import COUNTS, life_rows
from mslt.io.life_tables import ALIVE
from mslt.io.mortality import mortality_roles
from mslt.io.sheet import Sheet
from mslt.options import Close
from mslt.phrases import listing, number


@dataclass(frozen=True)
class Deaths:
    """The counts of the life tables that a study uses, under the study's names for its groups."""

    rows: RateRows
    asked: SmallAreas
    matching: Matching
    close: Close | None
    open_age: float | None = None

    @classmethod
    def read(
        cls,
        sheet: Sheet,
        study: pd.DataFrame,
        matching: Matching,
        asked: SmallAreas,
        close: Close | None,
        open_age: float | None = None,
    ) -> Self | None:
        """Return None if nothing is asked of this file, or it has no counts and need have none."""
        roles, names = mortality_roles(sheet), list(matching.columns)
        asked, is_counted = asked.within(pd.DataFrame(columns=names)), roles.keys() >= {*COUNTS}
        if not is_counted:
            if (rest := replace(asked, smooth=False, borrow=None)).flag:
                raise rest.needs_counts(sheet.name, "deaths and population")
            if asked.smooths or open_age is not None:
                text = f"{sheet.name} has no counts of deaths, so its mortality is used as it is."
                sheet.note("mortality-as-given", text)
        if not is_counted or not (asked.flag or open_age is not None):
            return None
        if asked.window and column_of(study, asked.span[0]) in matching.values:
            raise MsltError(
                f"--window needs the same values of {asked.span[0]} in both files. Write them "
                "alike, instead of using --match-values."
            )
        if unused := [sheet.find(roles[r]) for r in ("qx", "mx", "l", "L", "ex") if r in roles]:
            text = f"Mortality was computed from deaths and population, not from {listing(unused)}."
            sheet.note("rate-source", text)
        sheet = sheet.read_with(keeps_top=bool(asked.flag))
        life = life_rows(sheet, names, {role: roles[role] for role in COUNTS}, 1.0, close, "zero")
        sheet = sheet.take(life.index.to_numpy())
        groups = read_groups(sheet, names)
        is_used = np.isin(groups.codes, matching.find(study, groups.frame))
        if not is_used.any():
            matching.require(study, groups.frame, sheet.name)
        life, sheet = life[is_used], sheet.take(is_used)
        ages, first = Ages(life["age"].to_numpy(), life["end"].to_numpy()), np.zeros(len(life), int)
        states = States((ALIVE,), (DEAD,))
        moves = Moves(sheet, states, read_groups(sheet, names), ages, first, first + 1)
        rows = read_values(
            moves, True, None, asked.failures, (roles["deaths"], roles["population"])
        )
        return cls(rows, asked, matching, close, open_age)

    @cached_property
    def pooled(self) -> RateRows:
        return self.rows if self.open_age is None else pool_from(self.rows, self.open_age, None)

    @cached_property
    def counted(self) -> CountedRows:
        return CountedRows.of(self.pooled, self.asked, self.close)

    def life_table(
        self, fitted: Fitted | None = None, share: str | None = None
    ) -> tuple[Sheet, RateRows, Estimated | None]:
        """Return the new sheet, the counts of its rows, and their estimates if any were asked for.

        `share` names a further column, to average by population.
        """
        found = self.counted.estimated(fitted) if self.asked.flag else None
        rows = self.pooled if found is None else found.rows
        moves, sheet = rows.moves, rows.moves.sheet
        made = {
            name: own.to_numpy()[moves.groups.codes] for name, own in moves.groups.frame.items()
        }
        made["age"] = _labels(moves.ages, np.diff(moves.groups.codes, append=-1) != 0)
        if found is not None and found.estimates.is_modelled:
            made["mx"] = rows.rates
        else:
            made |= {"deaths": rows.events, "population": rows.exposure}
        if share is not None and (own := self.rows.moves.sheet).has(share):
            problem = "is no share. Write 0 for none."
            own.refuse(~((values := own.numbers(share)) >= 0), share, problem)
            made[share] = self._means(values, moves)
        if found is not None and (law := found.estimates.extension) and not sheet.has("ax"):
            # Half an interval is too long at the law's high rates.
            cells = moves.groups.codes, 0, found.cells
            widths = np.nan_to_num(law.widths, posinf=np.nan)
            constant = at_constant_rate(rows.rates, widths[found.cells])
            made["ax"] = np.where(law.is_law[cells], constant, np.nan)
            text = "Those who die live half of their last age interval, but where the law holds."
            sheet.note("no-ax", text)
        carried = [sheet.column(role) for role in ("ax", "width") if sheet.has(role)]
        new = sheet.derive(np.arange(len(sheet)), carried, made)
        return new.read_with(keeps_top=False), rows, found

    def _means(self, values: Floats, wanted: Moves) -> Floats:
        """Pool shares as the deaths were. Ages that were added take the value of the one before."""
        assert self.rows.exposure is not None
        people = np.nan_to_num(self.rows.exposure) + 1e-9
        quiet = replace(self.rows.moves, sheet=replace(self.rows.moves.sheet, notes=[]))
        asked = SmallAreas(window=self.asked.window, total=self.asked.total)
        other = replace(self, rows=RateRows(quiet, values, values * people, people), asked=asked)
        rows = other.counted.estimated().rows if asked.flag else other.pooled
        known = pd.Series(rows.rates, [rows.moves.groups.codes, rows.moves.ages.start])
        found = known.reindex(pd.MultiIndex.from_arrays([wanted.groups.codes, wanted.ages.start]))
        return found.groupby(level=0).ffill().groupby(level=0).bfill().to_numpy()


def _labels(ages: Ages, is_last: Bools) -> list[float | str]:
    """Spell the ages. Only a group's last needs to say where it ends."""
    labels: list[float | str] = ages.start.tolist()
    for row in np.flatnonzero(is_last & ~np.isnan(ages.end)):
        start, end = number(ages.start[row]), ages.end[row]
        labels[row] = f"{start}+" if np.isinf(end) else f"[{start},{number(end)})"
    return labels
