"""Finding each group's life table, and the age group of prevalence for each of its intervals."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.grid import WIDTH_TOLERANCE, Grid, make_grid, read_ages
from mslt.inputs.groups import Failures, Groups
from mslt.inputs.mortality import LifeTableOptions, LifeTables, read_life_tables
from mslt.io.mortality import mortality_roles, no_mortality
from mslt.io.sheet import Sheet
from mslt.methods.sullivan.prevalence import Prevalence, cells_of, one_per_cell
from mslt.options import Close
from mslt.phrases import count, listing, number


@dataclass(frozen=True)
class MatchedMortality:
    """Life tables, and the positions of each group's rows in them; none if it has failed."""

    sheet: Sheet
    life: LifeTables
    of_group: list[Ints]

    @classmethod
    def read(
        cls,
        sheet: Sheet,
        groups: Groups,
        given: LifeTableOptions,
        close: Close | None,
        failures: Failures,
    ) -> Self:
        life = read_life_tables(sheet.read_with(excuses=True), groups.frame, given, close)
        cells = life.find(groups.frame)
        if (cells < 0).all():
            life.require(groups.frame)
        for group in np.flatnonzero(cells < 0).tolist():
            with failures.trying(groups.frame, group):
                life.require(groups.frame.iloc[[group]])
        members = [*life.members, np.zeros(0, dtype=np.int64)]
        return cls(sheet, life, [members[cell] for cell in cells])

    def column(self, name: str) -> Floats:
        return self.life.column(name)

    @cached_property
    def pooled_without_deaths(self) -> Floats:
        """The ages that an open interval took in, and at which none of the rows had deaths."""
        rest = self.sheet.take(np.setdiff1d(np.arange(len(self.sheet)), self.life.rows.index))
        if not len(rest):
            return np.zeros(0)
        found, ages = mortality_roles(self.sheet), rest.ages().start
        return np.setdiff1d(ages, ages[rest.numbers(found.get("mx") or found["deaths"]) > 0])


@dataclass(frozen=True)
class Match:
    """G groups with one grid of A intervals, and C age groups of prevalence laid over it alike.

    Attributes
    ----------
    intervals : (G, A)
        Positions in `LifeTables.rows`.
    cells : (G, C)
        Positions in `Prevalence`.
    cell_of_interval : (A,)
        From 0 to C - 1.
    """

    groups: Ints
    grid: Grid
    intervals: Ints
    cells: Ints
    cell_of_interval: Ints


def mortality_beside(sheet: Sheet, groups: Groups) -> Sheet:
    """Return one row for each group and age of a file that has a row for each state too."""
    cell, rows = cells_of(groups.codes, read_ages(sheet).start)
    sheet = replace(sheet, settings=replace(sheet.settings, per_flag="--mortality-per"))
    if len(rows) == len(sheet):
        return sheet
    filled = np.zeros(len(sheet))
    for role in mortality_roles(sheet).values():
        values = sheet.numbers(role)
        one_per_cell(sheet, role, values, cell)
        filled += ~np.isnan(values)
    order = np.lexsort((-filled, cell))
    return sheet.take(order[np.diff(cell[order], prepend=-1) > 0])


def match(
    prevalence: Prevalence,
    mortality: MatchedMortality,
    close: Close | None,
    is_sample: bool,
    failures: Failures,
) -> list[Match]:
    """Lay prevalence over each group's life table, and gather the groups that come out alike."""
    ends = _common_ends(prevalence, mortality, is_sample)
    ages, widths = mortality.column("age"), mortality.column("width")
    codes = prevalence.groups.codes
    alike: dict[tuple[object, ...], tuple[Grid, Ints, list[tuple[int, Ints, Ints]]]] = {}
    is_unusable = mortality.column("is_unusable") > 0

    def place(group: int, cells: Ints, rows: Ints) -> None:
        start = prevalence.ages.start[cells]
        empty = np.isin(start, mortality.pooled_without_deaths) & (start > ages[rows[-1]])
        last = np.inf if close == "open" else ends[group]
        kept = _covered(prevalence, cells, ages[rows], widths[rows], last, empty)
        rows = rows[kept]
        for row in rows[is_unusable[rows]]:
            whose, line = prevalence.groups.phrase(group), mortality.life.rows.index[row]
            is_counted = mortality.column("deaths")[row] >= 0
            remedy = "pool it (--open-age) or fit it (--smooth), " if is_counted else ""
            raise MsltError(no_mortality(mortality.sheet, line, ages[row], whose, remedy))
        own = np.searchsorted(prevalence.ages.start[cells], ages[rows] + AGE_TOLERANCE) - 1
        _describe_match(prevalence, cells, own, ages[rows], widths[rows], kept[0])
        grid = make_grid(ages[rows], widths[rows], close, is_bounded=np.isfinite(widths[rows[-1]]))
        key = (grid.ages.tobytes(), grid.widths.tobytes(), grid.close, (own - own[0]).tobytes())
        members = alike.setdefault(key, (grid, own - own[0], []))[2]
        members.append((group, rows, cells[own[0] : own[-1] + 1]))

    for cells in np.split(np.arange(len(codes)), np.flatnonzero(np.diff(codes)) + 1):
        if (group := int(codes[cells[0]])) not in failures.reasons:
            with failures.trying(prevalence.groups.frame, group):
                place(group, cells, mortality.of_group[group])
    if not alike:
        raise MsltError(f"No group is left. {failures.reasons[min(failures.reasons)]}")
    matches = []
    for grid, cell_of_interval, members in alike.values():
        groups, intervals, used = (np.array(part) for part in zip(*members, strict=True))
        matches.append(Match(groups, grid, intervals, used, cell_of_interval))
    return matches


def _common_ends(prevalence: Prevalence, mortality: MatchedMortality, is_sample: bool) -> Floats:
    """Return the age up to which each group's prevalence holds.

    Groups that share a life table end alike, and so do all the groups of one sample.
    """
    oldest = np.flatnonzero(np.diff(prevalence.groups.codes, append=-1))
    own = np.full(len(mortality.of_group), np.nan)
    own[prevalence.groups.codes[oldest]] = np.fmin(prevalence.ages.end[oldest], np.inf)
    lasts = np.array([rows[-1] if len(rows) else -1 for rows in mortality.of_group])
    own[lasts < 0] = np.nan
    ends: Floats = pd.Series(own).groupby(lasts * (not is_sample)).transform("max").to_numpy()
    reach = (mortality.column("age") + mortality.column("width"))[lasts]
    if len(short := np.flatnonzero(own < np.minimum(ends, reach) - AGE_TOLERANCE)):
        first, more = int(short[0]), count(len(short) - 1, "more group")
        others = f", nor at the oldest ages of {more}" if len(short) > 1 else ""
        prevalence.sheet.warn(
            "prevalence-extended",
            f"There is no prevalence from age {number(own[first])} on"
            f"{prevalence.groups.phrase(first)}{others}. Other groups go further, and all end "
            "alike, so the last prevalence holds at later ages. "
            f"To count only the years before, add --until {number(own[short].min())}.",
        )
    return ends


def _covered(
    prevalence: Prevalence,
    cells: Ints,
    ages: Floats,
    widths: Floats,
    last: float,
    empty: Bools,
) -> Ints:
    """Return the life table's intervals that have a prevalence, up to `last`. None may have two.

    The `empty` cells lie in an open interval that took in ages without deaths, and do not count.
    """
    start, end = prevalence.ages.start[cells], prevalence.ages.end[cells]

    def refuse(cell: int, problem: str) -> MsltError:
        return prevalence.sheet.error(int(prevalence.rows[cells[cell]]), "age", problem)

    for cell in np.flatnonzero(np.abs(end[:-1] - start[1:]) > WIDTH_TOLERANCE).tolist():
        raise refuse(
            cell,
            f"does not end where the next age group starts, at {number(start[cell + 1])}. "
            "Add the missing ages, or correct it.",
        )
    kept = np.flatnonzero((ages > start[0] - AGE_TOLERANCE) & (ages < last - AGE_TOLERANCE))
    if not len(kept):
        span = f"{number(ages[0])} to {number(ages[-1])}"
        raise refuse(0, f"begins ages that the life table ({span}) lacks. Check both files' ages.")
    cuts = np.append(start, last)[:, None]
    inside = (cuts > ages[kept] + AGE_TOLERANCE) & (cuts < (ages + widths)[kept] - AGE_TOLERANCE)
    inside[np.flatnonzero(empty)] = False
    for cell, interval in np.argwhere(inside):
        age, width = ages[kept[interval]], widths[kept[interval]]
        span = f"{number(age)}+" if np.isinf(width) else f"{number(age)} to {number(age + width)}"
        if cell == len(start):
            raise refuse(
                cell - 1,
                f"ends inside the life table's interval {span}. To let its prevalence hold for "
                "all later ages, add --close open.",
            )
        raise refuse(
            cell,
            f"is in an age group that starts inside the life table's interval {span}. Pool age "
            "groups (--age-groups) so that each starts where an interval does, or give finer "
            "mortality.",
        )
    return kept


def _describe_match(
    prevalence: Prevalence, cells: Ints, own: Ints, ages: Floats, widths: Floats, skipped: int
) -> None:
    note, start = prevalence.sheet.note, prevalence.ages.start[cells]
    if skipped:
        note(
            "first-age",
            f"The table starts at {number(ages[0])}, the first interval with a prevalence.",
        )
    if len(unused := np.delete(start, own)):
        note(
            "unused-prevalence",
            f"Prevalence at {listing(unused)} lies outside the life table, and was not used.",
        )
    if (np.diff(own) == 0).any():
        note(
            "prevalence",
            "Prevalence is the same in all of the life table's intervals within an age group.",
        )
    if np.isinf(widths[-1]) and not np.isinf(prevalence.ages.end[cells[own[-1]]]):
        note("prevalence", f"The prevalence at {number(start[own[-1]])} holds for all later ages.")
