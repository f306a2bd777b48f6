"""Finding each group's life table, and the age group of prevalence for each of its intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.schedules import Close
from mslt.errors import MsltError
from mslt.inputs.grid import WIDTH_TOLERANCE, Grid, read_ages
from mslt.inputs.groups import Groups
from mslt.io.mortality import mortality_roles, read_mortality
from mslt.io.roles import SEXES
from mslt.io.sheet import Sheet
from mslt.methods.sullivan.prevalence import Prevalence, cells_of, one_per_cell
from mslt.phrases import fold, listing, number


@dataclass(frozen=True)
class MatchedMortality:
    """Life tables as `read_mortality` gives them, and the positions of each group's rows."""

    sheet: Sheet
    frame: pd.DataFrame
    of_group: list[Ints]

    def column(self, name: str) -> Floats:
        return self.frame[name].to_numpy(dtype=float)

    @cached_property
    def pooled_without_deaths(self) -> Floats:
        """The ages that an open interval took in, and at which none of the rows had deaths."""
        rest = self.sheet.take(np.setdiff1d(np.arange(len(self.sheet)), self.frame.index))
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
        Positions in `MatchedMortality.frame`.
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
    if len(rows) == len(sheet):
        return sheet
    filled = np.zeros(len(sheet))
    for role in mortality_roles(sheet).values():
        values = sheet.numbers(role)
        one_per_cell(sheet, role, values, cell)
        filled += ~np.isnan(values)
    order = np.lexsort((-filled, cell))
    return sheet.take(order[np.diff(cell[order], prepend=-1) > 0])


def find_mortality(
    sheet: Sheet, groups: Groups, close: Close | None, per: float
) -> MatchedMortality:
    """Read life tables, and match them to groups on the group columns that they have."""
    shared = [name for name in groups.frame.columns if sheet.has(name)]
    try:
        frame = read_mortality(sheet, shared, "stop" if close == "die" else close, per)
    except MsltError as error:
        raise MsltError(str(error).replace("--per ", "--mortality-per ")) from None
    if per != 1:
        sheet.note(f"Values of qx and mx were divided by {number(per)}.")
    if others := [name for name in groups.frame.columns if name not in shared]:
        sheet.note(
            f"{sheet.name} has no column {listing(others)}: groups that differ only in that have "
            "the same mortality, and so the same total."
        )
    if not shared:
        return MatchedMortality(sheet, frame, [np.arange(len(frame))] * len(groups.frame))
    places = frame.groupby(shared, observed=True).indices
    tables = {_key(shared, values): rows for values, rows in places.items()}
    if len(tables) < len(places):
        raise MsltError(f"{sheet.name} spells one sex in two ways. Write it alike in every row.")
    wanted = [_key(shared, values) for values in groups.frame[shared].itertuples(index=False)]
    for group in (group for group, key in enumerate(wanted) if key not in tables):
        known = "; ".join(f"{name} is {listing(frame[name].unique())}" for name in shared)
        raise MsltError(
            f"{sheet.name} has no life table{groups.phrase(group)}. There, {known}. "
            "Add the table, or write the values alike in both files."
        )
    return MatchedMortality(sheet, frame, [tables[key] for key in wanted])


def match(prevalence: Prevalence, mortality: MatchedMortality, close: Close | None) -> list[Match]:
    """Lay prevalence over each group's life table, and gather the groups that come out alike."""
    ages, widths = mortality.column("age"), mortality.column("width")
    codes = prevalence.groups.codes
    alike: dict[tuple[object, ...], tuple[Grid, Ints, list[tuple[int, Ints, Ints]]]] = {}
    for group, cells in enumerate(
        np.split(np.arange(len(codes)), np.flatnonzero(np.diff(codes)) + 1)
    ):
        rows = mortality.of_group[group]
        start = prevalence.ages.start[cells]
        empty = np.isin(start, mortality.pooled_without_deaths) & (start > ages[rows[-1]])
        kept = _covered(prevalence, cells, ages[rows], widths[rows], close, empty)
        rows = rows[kept]
        own = np.searchsorted(prevalence.ages.start[cells], ages[rows] + AGE_TOLERANCE) - 1
        _describe_match(prevalence, cells, own, ages[rows], widths[rows], kept[0])
        grid = _grid(ages[rows], widths[rows], close)
        key = (grid.ages.tobytes(), grid.widths.tobytes(), grid.close, (own - own[0]).tobytes())
        members = alike.setdefault(key, (grid, own - own[0], []))[2]
        members.append((group, rows, cells[own[0] : own[-1] + 1]))
    matches = []
    for grid, cell_of_interval, members in alike.values():
        groups, intervals, used = (np.array(part) for part in zip(*members, strict=True))
        matches.append(Match(groups, grid, intervals, used, cell_of_interval))
    return matches


def _key(names: Sequence[str], values: object) -> tuple[str, ...]:
    """Reduce a group's values to what identifies them. F, women and female are one sex."""
    sexes = SEXES | {"f": "female", "m": "male"}
    texts = map(fold, values if isinstance(values, tuple) else [values])
    return tuple(
        sexes.get(text, text) if fold(name) in ("sex", "gender") else text
        for name, text in zip(names, texts, strict=True)
    )


def _covered(
    prevalence: Prevalence,
    cells: Ints,
    ages: Floats,
    widths: Floats,
    close: Close | None,
    empty: Bools,
) -> Ints:
    """Return the life table's intervals that have a prevalence. None may have two.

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
    last = end[-1] if np.isfinite(end[-1]) and close != "open" else np.inf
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
            "groups so that each starts where an interval does, or give finer mortality.",
        )
    return kept


def _grid(ages: Floats, widths: Floats, close: Close | None) -> Grid:
    if np.isfinite(widths[-1]):
        return Grid(ages, widths, "die" if close == "die" else "stop")
    return Grid(ages, np.append(widths[:-1], widths[-2] if len(ages) > 1 else 1.0), "open")


def _describe_match(
    prevalence: Prevalence, cells: Ints, own: Ints, ages: Floats, widths: Floats, skipped: int
) -> None:
    note, start = prevalence.sheet.note, prevalence.ages.start[cells]
    if skipped:
        note(f"The table starts at {number(ages[0])}, the first interval with a prevalence.")
    if len(unused := np.delete(start, own)):
        note(f"Prevalence at {listing(unused)} lies outside the life table, and was not used.")
    if (np.diff(own) == 0).any():
        note("Prevalence is the same in all of the life table's intervals within an age group.")
    if np.isinf(widths[-1]) and not np.isinf(prevalence.ages.end[cells[own[-1]]]):
        note(f"The prevalence at {number(start[own[-1]])} holds for all later ages.")
