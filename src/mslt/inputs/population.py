"""`--project`: people by age and state, with their births and net migration."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.grid import WIDTH_TOLERANCE, Grid, read_ages
from mslt.inputs.side_files import first_named, matched_rows, state_column, warn_of_spare_columns
from mslt.io.ages import Ages
from mslt.io.selection import refuse_repeats
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing, number

FERTILITY = ("fertility", "fertility_rate", "asfr", "fx")
MIGRATION = ("migration", "net_migration", "net_migrants")
# No age group has had so many children a year, of both sexes together.
HIGHEST_FERTILITY = 1.0


@dataclass(frozen=True)
class AgeGroups:
    """A groups of one `width`, which begin at the table's `steps`.

    `people`, `fertility` and a year's net `migration` are (groups, 1, A, S).
    """

    steps: Ints
    width: float
    people: Floats
    fertility: Floats
    migration: Floats


@dataclass(frozen=True)
class Base:
    """One population: its `ages` (X,), and its people, fertility and migration (3, X, S)."""

    ages: Ages
    amounts: Floats


@dataclass(frozen=True)
class Population:
    """The populations of a file, and the one (G,) that each of a table's groups starts from."""

    name: str
    bases: tuple[Base, ...]
    of_group: Ints
    has_births: bool
    has_migration: bool

    def on(self, grid: Grid, groups: Ints) -> AgeGroups:
        """Return some groups' populations, in age groups that fit the table's."""
        used, places = np.unique(self.of_group[groups], return_inverse=True)
        fitted = [self._fitted(self.bases[base], grid) for base in used]
        steps, width, _ = fitted[0]
        if not all(np.array_equal(own, steps) for own, *_ in fitted):
            raise MsltError(f"The groups of {self.name} differ in their ages. Give each the same.")
        amounts = np.array([own for *_, own in fitted])[places]
        return AgeGroups(steps, width, *amounts.swapaxes(0, 1)[:, :, None])

    def _fitted(self, base: Base, grid: Grid) -> tuple[Ints, float, Floats]:
        ages, ends, amounts = base.ages.start, base.ages.end, base.amounts
        starts = grid.ages[grid.reported]
        places = np.abs(ages[:, None] - starts).argmin(axis=1)
        edges = np.append(ages, grid.end if grid.close == "stop" else np.inf)
        is_ended = np.isclose(ends, edges[1:], 0, 0.01) | np.isclose(ends, grid.end, 0, 0.01)

        def misfit(problem: str) -> MsltError:
            top = f"{number(starts[-1])}{'+' * (grid.close != 'stop')}"
            own = listing([*starts[:3], "...", top] if len(starts) > 4 else [*starts[:-1], top])
            return MsltError(
                f"The ages of {self.name} do not fit the table's ({own}): {problem}. Give people "
                "for the table's own age groups, or for wider ones of equal width."
            )

        for age in ages[np.abs(starts[places] - ages) > WIDTH_TOLERANCE]:
            raise misfit(f"no interval starts at {number(age)}")
        if places[0] > 0:
            raise misfit(f"it has no rows for age {number(starts[0])}, even of 0")
        for place in np.flatnonzero(~np.isnan(ends) & ~is_ended):
            raise misfit(f"the label of age {number(ages[place])} gives that group another end")
        if grid.close != "stop" and places[-1] < len(starts) - 1 and not np.isinf(ends[-1]):
            last = number(ages[-1])
            raise misfit(f"it ends at {last}, and does not mark that group as open, as in {last}+")
        if len(ages) < 2:
            raise misfit("it has only one age group")
        # Ages 0 and 1-4 make a group of five.
        if len(ages) > 3 and ages[0] == 0 and abs(ages[3] - 2 * ages[2]) < WIDTH_TOLERANCE:
            people = amounts[0, :2].sum(axis=0)
            births = (amounts[0, :2] * amounts[1, :2]).sum(axis=0)
            first = [people, births / np.where(people > 0, people, 1), amounts[2, :2].sum(axis=0)]
            amounts = np.concatenate([np.array(first)[:, None], amounts[:, 2:]], axis=1)
            places, edges = np.delete(places, 1), np.delete(edges, 1)
        widths = np.diff(edges[np.isfinite(edges)])
        width = float(np.median(widths))
        for place in np.flatnonzero(np.abs(widths - width) > WIDTH_TOLERANCE):
            raise misfit(
                f"a projection needs groups of one width, but that from {number(edges[place])} "
                f"spans {number(widths[place])} years and others {number(width)}"
            )
        return grid.reported[places], float(widths.mean()), amounts


def read_population(sheet: Sheet, living: tuple[str, ...], groups: pd.DataFrame) -> Population:
    """Read the populations of a table's `groups`."""
    sheet.require("age", "population")
    cells, of_group = matched_rows(sheet, groups, "population")
    ages, (column, states) = read_ages(sheet), _states(sheet, living, list(groups.columns))
    people = _amounts(sheet, "population")
    fertility, migration = _fertility(sheet, people), None
    if role := first_named(sheet, *MIGRATION):
        migration = sheet.numbers(role)
        sheet.refuse(np.isnan(migration), role, "is no number of migrants. Write 0 for none.")
    claimed = [*sheet.used, *([column] if column else [])]
    refuse_repeats(sheet, [cells.codes, ages.start, states], claimed, "age and state")
    parts = "age, state, population, births, fertility or migration"
    warn_of_spare_columns(sheet, f"groups of the table, nor {parts}")
    for name in (name for name in groups.columns if fold(name) in ("sex", "gender")):
        if name not in cells.frame and groups[name].nunique() > 1:
            sheet.warn(
                "one-sex",
                f"The people of {sheet.name} are projected once with the rates of each {name}. Add "
                f"a column {name} to it, or keep one table with --where.",
            )

    given = np.array([0 * people if v is None else v for v in (people, fertility, migration)])
    used, of_group = np.unique(of_group, return_inverse=True)
    bases, rows_of = [], pd.Series(cells.codes).groupby(cells.codes).indices
    for cell in used:
        rows = rows_of[cell]
        starts, first, place = np.unique(ages.start[rows], return_index=True, return_inverse=True)
        amounts = np.full((3, len(starts), len(living)), np.nan)
        amounts[:, place, states[rows]] = given[:, rows]
        for age, state in np.argwhere(np.isnan(amounts[0])):
            raise MsltError(
                f"{sheet.name} has no row for the state {living[state]} at age "
                f"{number(starts[age])}{cells.phrase(cell)}. Add it, with 0 if nobody is there."
            )
        bases.append(Base(Ages(starts, ages.end[rows][first]), amounts))
    has_births, has_migration = fertility is not None, migration is not None
    return Population(sheet.name, tuple(bases), of_group, has_births, has_migration)


def _states(sheet: Sheet, living: tuple[str, ...], by: list[str]) -> tuple[str | None, Ints]:
    column = state_column(sheet, living, by)
    if column is None and len(living) == 1:
        return None, np.zeros(len(sheet), dtype=np.int64)
    if column is None:
        sheet.require("state", advice=f"Its values are the living states: {listing(living, 20)}.")
    labels, places = sheet.labels(str(column)), {fold(n): p for p, n in enumerate(living)}
    codes = np.array([*(places.get(fold(name), -1) for name in labels.names), -1])[labels.codes]
    problem = f"is not a living state of the table. Write one of: {listing(living, 20)}."
    sheet.refuse(codes < 0, str(column), problem)
    return column, codes


def _amounts(sheet: Sheet, role: str) -> Floats:
    values = sheet.numbers(role)
    sheet.refuse(~(values >= 0), role, "is no amount of 0 or more. Write 0 for none.")
    return values


def _fertility(sheet: Sheet, people: Floats) -> Floats | None:
    """Return births per person per year."""
    role = first_named(sheet, *FERTILITY)
    if role and sheet.has("births"):
        raise MsltError(f"{sheet.name} has both births and {role}. Keep one of them.")
    if role is None and not sheet.has("births"):
        return None
    rates = _amounts(sheet, role or "births")
    if role is None:
        sheet.refuse((rates > 0) & (people == 0), "births", "has no population. Correct one.")
        rates = rates / np.where(people > 0, people, 1.0)
    sheet.refuse(
        rates > HIGHEST_FERTILITY,
        role or "births",
        "is more than a birth a year for each person. Give one year's births in the population's "
        "own units, or a rate per person and not per 1,000.",
    )
    return rates
