"""How the columns of individual records give exact ages, and calendar time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mslt.arguments import does_nothing
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.ordering import begins_run
from mslt.flags.follow_up import TimeUnit
from mslt.inputs.formula import means_age
from mslt.inputs.records import People, one_each
from mslt.io.dates import in_days, in_years
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing

YEARS_IN = {"years": 1.0, "months": 1 / 12, "weeks": 7 / 365.25, "days": 1 / 365.25}
OLDEST_AGE = 130
# The relative error of a number that has been stored in single precision.
SINGLE_PRECISION = 2.0**-23
# Whole years and whole ages can each be out by a year, though not both the same way.
MOST_DRIFT = 2.0


@dataclass(frozen=True)
class Clock:
    """What the user says of the columns of time.

    Attributes
    ----------
    birth
        The column of dates of birth, if the columns of time hold dates.
    entry_age
        The column of ages at entry, if times count from there.
    year
        The column of calendar time, where there are no dates.
    """

    birth: str | None = None
    entry_age: str | None = None
    time_unit: TimeUnit | None = None
    completed_years: bool = False
    year: str | None = None

    @property
    def unit(self) -> float:
        """The years in one unit of the file's times."""
        return YEARS_IN[self.time_unit or "years"]

    @property
    def has_calendar(self) -> bool:
        return bool(self.birth or self.year)

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.birth, self.entry_age, self.year) if name]

    def means_age(self, sheet: Sheet, age: str, name: str) -> bool:
        """Say whether a variable of a formula is the current age, which `age` gives."""
        if fold(name) == "age" and self.entry_age:
            return True
        return means_age(sheet, age, name)

    def means_calendar(self, sheet: Sheet, name: str) -> bool:
        """Say whether a variable of a formula is calendar time. Dates give it the name year."""
        if self.birth:
            return fold(name) == "year" and not sheet.has(name)
        return self.year is not None and fold(name) == fold(self.year)

    def ages(self, sheet: Sheet, people: People | None, *roles: str) -> list[Floats]:
        """Return each row's exact age in years at each of some columns; NaN where it is blank."""
        sheet.require(*self.columns, advice="Check the flags.")
        if self.birth:
            return self._from_dates(sheet, people, roles)
        return self.in_years(sheet, people, *map(sheet.numbers, roles))

    def in_years(self, sheet: Sheet, people: People | None, *times: Floats) -> list[Floats]:
        """Turn numbers, as the file gives them for each row, into exact ages."""
        ages = [each * self.unit for each in times]
        rounded, step = times, self.unit
        if self.entry_age:
            entry = one_each(sheet, people, self.entry_age, sheet.numbers(self.entry_age))
            ages, rounded, step = [entry + each for each in ages], (entry,), 1.0
        if self.entry_age or self.time_unit:
            since = f" since the age in {self.entry_age}" if self.entry_age else ""
            sheet.note(
                "time-scale",
                f"Times are {self.time_unit or 'years'}{since}. Results and flags are in years of "
                "age.",
            )
        has_parts = any((part > np.floor(part)).any() for v in rounded for part in (v[:99], v))
        is_whole = not sheet.anywhere(has_parts)
        if self.completed_years:
            ages = [each + step / 2 for each in ages]
            _note_completed(sheet, is_whole, "year" if step == 1 else str(self.time_unit)[:-1])
        elif is_whole and step == 1:
            sheet.note(
                "whole-ages",
                "Ages are whole numbers, and are taken as exact. If they are rounded down, people "
                "are half a year older: add --completed-years.",
            )
        if any((each > OLDEST_AGE).any() for each in ages):
            sheet.warn(
                "ages-not-years",
                f"Some ages are above {OLDEST_AGE}, so they cannot be years. Give their unit with "
                "--time-unit days, weeks or months; or list a code for no answer in --missing.",
            )
        is_plain = is_whole and self.unit == 1 and not self.entry_age
        return ages if is_plain else [_tidied(each) for each in ages]

    def births(self, sheet: Sheet, people: People, rows: Ints, ages: Floats) -> Floats:
        """Return each person's time of birth, given some `rows` in order of person and age.

        Only the first row with a year counts, so that calendar time cannot depend on what follows.
        """
        born = np.full(len(people.names), np.nan)
        person = people.codes[rows]
        if self.birth:
            born[person] = self.born(sheet, people)[rows]
            return born
        years = sheet.dates(str(self.year))[rows]
        known = ~np.isnan(years)
        born[person[known][::-1]] = (years - ages)[known][::-1]
        # A death that is dated in a column of its own shares the row, and year, of a visit.
        drifts = (np.abs(years - ages - born[person]) > MOST_DRIFT) & begins_run(rows)
        advances = sheet.anywhere(np.diff(years[known])[np.diff(person[known]) == 0].any())
        sheet.note(
            "calendar",
            f"Calendar time is {self.year} at each person's first row, and advances with age. A "
            "whole year means 1 January.",
        )
        if advances:
            sheet.warn_of_rows(
                "calendar-drift",
                f"In {{count}}, {self.year} does not keep pace with age (first: {{first}}). Check "
                "that --year names the calendar time of each row.",
                rows[drifts],
            )
        return born

    def births_by_last_row(self, sheet: Sheet, people: People, rows: Ints, ages: Floats) -> Floats:
        """As `births`, but as the latest year shows it, so that no death comes before a visit."""
        born = self.births(sheet, people, rows, ages)
        if not self.birth:
            years = sheet.dates(str(self.year))[rows]
            order = np.lexsort((-ages, years))[: np.isfinite(years).sum()]
            born[people.codes[rows[order]]] = (years - ages)[order]
        return born

    def spans(self, sheet: Sheet, role: str, beside: str) -> tuple[Floats, Floats]:
        """Return the earliest and latest time of each date, where it is vaguer than those `beside`.

        Dates that are rounded alike are all out alike, so the time between two needs no span.
        """
        own, others = sheet.moments(role), sheet.moments(beside)
        usual = median_of(sheet, others.latest - others.earliest, 0.0)
        is_vague = own.latest - own.earliest > 2 * usual
        earliest, latest = np.where(is_vague, own[1:], own.years)
        return earliest, latest

    def age_at(self, born: Floats, when: Floats | float) -> Floats:
        """Return the ages at some calendar times."""
        return np.round(age_between(born, when + 0 * born) if self.birth else when - born, 9)

    def born(self, sheet: Sheet, people: People | None) -> Floats:
        """Return each row's date of birth."""
        birth = str(self.birth)
        return one_each(sheet, people, birth, sheet.dates(birth))

    def _from_dates(
        self, sheet: Sheet, people: People | None, roles: tuple[str, ...]
    ) -> list[Floats]:
        born, found = self.born(sheet, people), list[Floats]()
        for role in roles:
            found.append(self.age_at(born, sheet.dates(role)))
            sheet.refuse(
                found[-1] < 0, role, "is before this person's birth. Correct one of the dates."
            )
        sheet.note(
            "ages-from-dates",
            f"Ages run from {self.birth} to {listing(roles)}, and are whole on each birthday.",
        )
        if _by_year(sheet, str(self.birth)) and not _by_year(sheet, roles[0]):
            sheet.warn(
                "birth-years",
                f"{self.birth} gives only years, which are read as 1 January, so people are taken "
                "to be half a year older than they are. Add half a year to each, as in 1950.5.",
            )
        given = {"--entry-age": self.entry_age, "--time-unit": self.time_unit, "--year": self.year}
        for flag, value in (given | {"--completed-years": self.completed_years}).items():
            if value:
                sheet.add(does_nothing(flag, "ages and calendar time come from dates"))
        return found


def age_between(born: Floats, when: Floats) -> Floats:
    """Return completed years plus the share gone of the year to the next birthday."""
    ages = when - born
    known = np.flatnonzero(~np.isnan(ages))
    birth, day = in_days(born[known]), in_days(when[known])
    if (
        max(np.abs(in_years(d) - y[known]).max(initial=0) for d, y in ((birth, born), (day, when)))
        > 1e-9
    ):
        # Decimal years name no days, and their difference is the age.
        return ages
    month = birth.astype("datetime64[M]")

    def birthday(years: Ints) -> "np.ndarray":
        # 29 February runs over into 1 March where there is none.
        return (month + 12 * years).astype("datetime64[D]") + (
            birth - month.astype("datetime64[D]")
        )

    years = np.round(ages[known]).astype(np.int64)
    years -= birthday(years) > day
    last = birthday(years)
    ages[known] = years + (day - last) / (birthday(years + 1) - last)
    return ages


def nearly_equal(first: Floats, second: Floats) -> Bools:
    """Mark the ages that differ by no more than rounding to single precision."""
    return np.abs(first - second) <= SINGLE_PRECISION * np.abs(first) + AGE_TOLERANCE


def _tidied(ages: Floats) -> Floats:
    """Give back 70.1 for 70.0999985, so that it ties with other ages of 70.1."""
    short = np.round(ages, 2)
    near = np.flatnonzero((short != ages) & nearly_equal(short, ages))
    # A number with all its digits may be that near by chance.
    sources = short[near], ages[near].astype(np.float32), ages[near].round(7)
    stored = near[np.abs(np.array(sources) - ages[near]).min(axis=0, initial=1) < 1e-11]
    ages[stored] = short[stored]
    return ages


def _by_year(sheet: Sheet, role: str) -> bool:
    dates = sheet.moments(role)
    return not sheet.anywhere((dates.latest - dates.earliest < 0.5).any())


def median_of(sheet: Sheet, years: Floats, *besides: float) -> float:
    """Return the median of everyone's `years` that are known, and of any `besides`."""
    return sheet.settle(_median, pd.Series(years).round(9).value_counts(), besides)


def _median(sheet: Sheet, tallies: Sequence[pd.Series], besides: Sequence[float]) -> float:
    counts = pd.concat([pd.Series(1, list(besides)), *tallies] if besides else tallies).sort_index()
    if not len(counts):
        return 0.0
    passed = counts.to_numpy().cumsum()
    middle = np.searchsorted(passed, [(passed[-1] - 1) // 2, passed[-1] // 2], "right")
    return float(counts.index.to_numpy()[middle].mean())


def _note_completed(sheet: Sheet, is_whole: bool, unit: str) -> None:
    sheet.note("completed-years", f"Ages are rounded down, so half a {unit} was added to each.")
    if not is_whole:
        sheet.warn(
            "fractional-ages",
            "Some ages have fractions, so they seem exact already. Leave out --completed-years.",
        )


def usual_gap(gaps: Floats, times: Floats | None = None) -> float:
    """Return the median gap; where gaps vary, the whole years or months that it is close to."""
    median = float(np.quantile(gaps, 0.5, method="inverted_cdf", weights=times))
    if np.average(np.abs(gaps - median) < 1e-6, weights=times) < 0.5:
        for unit, within in ((1.0, 0.1), (0.5, 0.1), (1 / 12, 0.05)):
            if abs(round(median / unit) * unit - median) <= within * median:
                return round(median / unit) * unit
    return round(median, 6)
