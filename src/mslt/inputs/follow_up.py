"""When follow-up ends, and the calendar periods that cut it: for everyone alike, dead or alive."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.ordering import begins_run
from mslt.errors import MsltError
from mslt.flags.follow_up import LAST_WAVE, EndOption
from mslt.inputs import syntax
from mslt.inputs.clock import OLDEST_AGE, Clock
from mslt.inputs.records import Records, one_each
from mslt.io.dates import in_days, parse_dates
from mslt.io.numbers import parse_numbers
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing, number

PERIOD, WAVE = "period", "wave"
AFTER_FOLLOW_UP, OUTSIDE_PERIODS = "after the end of follow-up", "outside the periods"
# A number from the first on is a year, and below it an age.
FIRST_YEAR, LAST_YEAR = 1000, 2200
# The share of contacts that may straggle in after a study's last wave has ended.
STRAGGLERS = 0.001
# A part of a file tells at least this many of its latest contacts, among which the stragglers are.
LATEST = 2000


@dataclass(frozen=True)
class FollowUp:
    """`--follow-up-end` and `--periods`, as given."""

    end: EndOption = None
    periods: options.Names = None

    @property
    def groups(self) -> tuple[str, ...]:
        """The group columns that follow-up adds to a table."""
        return () if self.periods is None else (PERIOD,)

    def bounds(self, sheet: Sheet) -> Floats:
        """Return the calendar times that bound the periods; none without any."""
        if self.periods is None:
            return np.zeros(0)
        found = np.array(
            [_calendar(sheet, "--periods", each) for each in options.names(self.periods)]
        )
        if len(found) < 2 or not (np.diff(found) > 0).all():
            raise MsltError(
                "--periods needs two or more years or dates in rising order, as in "
                "2000,2010,2020: the start of each period, and the end of the last."
            )
        if sheet.has(PERIOD):
            raise MsltError(
                f"{sheet.name} has a column {PERIOD!r}, the name that --periods gives to its own. "
                "Rename it."
            )
        return found

    def by_period(self, formula: str) -> str:
        """Give each period its own coefficients, unless the formula names `period` already."""
        if len(options.names(self.periods)) <= 2 or PERIOD in syntax.check(formula).variables:
            return formula
        own = formula.strip().removeprefix("~").strip()
        return f"C({PERIOD})" if own in ("", "1") else f"C({PERIOD}) * ({own})"


@dataclass(frozen=True)
class Timeline:
    """Where in the calendar, and in the study, each person's ages lie.

    Attributes
    ----------
    born : (people,), optional
        In calendar time.
    zero : (people,)
        Each one's age when the study began.
    basis
        What that is known from, in words.
    """

    records: Records
    clock: Clock
    born: Floats | None
    zero: Floats
    basis: str

    @classmethod
    def of(
        cls, records: Records, clock: Clock, ages: Floats, is_wave: Bools | None = None
    ) -> "Timeline":
        """`ages` are the records' own. Those marked `is_wave` may have a wave's number."""
        sheet, people, person = records.sheet, records.people, records.person
        assert people is not None
        entry = np.full(len(people.names), np.nan)
        firsts = np.flatnonzero(begins_run(person))
        entry[person[firsts]] = ages[firsts]
        if clock.has_calendar:
            born = clock.births(sheet, people, records.rows, ages)
            zero = sheet.settle(_earliest, np.fmin.reduce(born + entry, initial=np.inf)) - born
            return cls(records, clock, born, np.where(np.isnan(zero), entry, zero), "the calendar")
        if is_wave is not None and (late := _late_entry(records, ages, is_wave)) is not None:
            return cls(records, clock, None, entry - late, f"the column {sheet.column(WAVE)!r}")
        return cls(records, clock, None, entry, "the time since each person's first row")

    def ages_at(self, flag: str, when: Floats | float) -> Floats:
        """Return each person's age at a calendar time."""
        return self.clock.age_at(self.births(flag), when)

    def births(self, flag: str) -> Floats:
        """Return each person's calendar time of birth, which `flag` needs."""
        sheet = self.records.sheet
        if self.born is None:
            year = "year" if sheet.has("year") else "COLUMN"
            raise MsltError(
                f"{flag} needs calendar time. Name its column with --year {year}, or give dates "
                "of birth and of each row."
            )
        for record in np.flatnonzero(np.isnan(self.born[self.records.person])):
            raise MsltError(
                f"{self.records.where(record)}: no row gives {self.clock.year}, which {flag} "
                "needs. Fill it in."
            )
        return self.born

    def periods(self, bounds: Floats) -> Iterator[Floats]:
        """Yield each person's age at each bound of the periods."""
        spans = (f"{_spelled(a)} to {_spelled(b)}" for a, b in pairwise(bounds))
        self.records.sheet.note(
            "periods",
            f"Periods, each labelled by its start: {listing(spans)}. Other time is not used.",
        )
        return (self.ages_at("--periods", bound) for bound in bounds)

    def ends(
        self, given: Any, ages: Floats, is_seen: Bools, starts: Floats | None = None
    ) -> Floats:
        """Return each person's age at the end of follow-up; NaN where a column gives none.

        Records that are `is_seen` at `ages` show when the last wave was. Spells have `starts` too.
        """
        sheet, person, flag = self.records.sheet, self.records.person, "--follow-up-end"
        text = str(given).strip()
        if fold(text) == LAST_WAVE:
            times = (ages - self.zero[person])[is_seen]
            latest = np.sort(times)[-max(LATEST, round(10 * STRAGGLERS * len(times))) :]
            last = sheet.settle(_last_wave, (len(times), latest.copy()))
            ends = np.round(self.zero + last, 9)
            what = f"the last wave, {last:.4g} years into the study by {self.basis}"
        elif isinstance(given, str) and np.isnan(_plain(text)) and sheet.has(text):
            ends, what = self._from_column(text, ages)
        elif _plain(text) < FIRST_YEAR:
            ends, what = np.full(len(self.zero), _plain(text)), f"age {number(_plain(text))}"
        else:
            when = _calendar(sheet, flag, text, f"an age, {LAST_WAVE}, a column, ")
            ends, what = self.ages_at(flag, when), _spelled(when)
        is_followed = ends[person] > (ages if starts is None else starts) + AGE_TOLERANCE
        if not sheet.anywhere(is_followed.any()):
            raise MsltError(
                f"{flag} {text} leaves nobody followed. Give an age in years, a year or a date "
                "that comes after people are first seen."
            )
        sheet.note(
            "follow-up-end",
            f"Follow-up ends at {what}. Whoever is not known to have died, a drop-out too, is "
            "alive until then, and later deaths are censored.",
        )
        return ends

    def _from_column(self, column: str, ages: Floats) -> tuple[Floats, str]:
        """Return each person's age at the end that a column gives, and words for the column."""
        sheet, people = self.records.sheet, self.records.people
        assert people is not None
        numbers = parse_numbers(sheet.labels(column).names, ".").values
        are_ages = not (numbers >= FIRST_YEAR).any() and (numbers >= 0).any()
        ends, what = np.empty(len(people.names)), f"each person's {column}"
        if (times := self._as_times(column, numbers, ages)) is not None:
            ends[people.codes], what = times, f"{what}, read like the file's other times"
        else:
            values = sheet.numbers(column) if are_ages else sheet.dates(column)
            sheet.refuse(
                (values > OLDEST_AGE) & are_ages,
                column,
                "is no age in years. Give an age, a year or a date.",
            )
            ends[people.codes] = one_each(sheet, people, column, values)
        sheet.warn_of_rows(
            "no-follow-up-end",
            f"{{count}} no {column}, so their rows are used as they stand. If their deaths are "
            "traced, that shortens lives: fill it in.",
            people.order[begins_run(people.codes[people.order])][np.isnan(ends)],
            "person has",
            "people have",
        )
        if times is not None:
            return ends, what
        if are_ages:
            return ends + self.clock.completed_years / 2, what
        return self.ages_at("--follow-up-end", ends), what

    def _as_times(self, column: str, numbers: Floats, ages: Floats) -> Floats | None:
        """Return each row's age at a column's times, where they cannot be ages or years.

        Where they can, but lie nearer to people's last records when read as times, warn.
        """
        records, clock = self.records, self.clock
        sheet, people = records.sheet, records.people
        is_plain = clock.birth or not (clock.entry_age or clock.unit != 1)
        if is_plain or not (numbers >= 0).any():
            return None
        values = one_each(sheet, people, column, sheet.numbers(column))
        times = clock.in_years(replace(sheet, notes=[]), people, values)[0]
        own, odd = values[records.rows], (values < FIRST_YEAR) | (values >= LAST_YEAR)
        found = odd, values > OLDEST_AGE, own > ages, times > OLDEST_AGE
        is_no_year, is_no_age, is_later, is_no_time = sheet.anywhere(
            np.array([*map(np.any, found)])
        )
        if self.born is not None and not is_no_year:
            own = own - self.born[records.person]
        elif is_no_age or not is_later:
            return None if is_no_time else times
        lasts = (np.diff(records.person, append=-1) != 0) & ~np.isnan(own)
        misses = np.array([(each - ages)[lasts] for each in (times[records.rows], own)])
        tally = [*np.abs(misses).sum(axis=1), *(misses < -clock.unit).sum(axis=1), lasts.sum()]
        sheet.report(_warn_if_time, tally, column)
        return None


def _warn_if_time(sheet: Sheet, tallies: Sequence[list[float]], column: str) -> None:
    """Compare two readings by their distance from people's last records, and how many they cut."""
    as_time, as_age, cut_as_time, cut_as_age, people = np.sum(tallies, axis=0)
    if 2 * as_time < as_age and cut_as_time <= cut_as_age + 0.01 * people:
        sheet.warn(
            "end-seems-time",
            f"{column} was read as an age or a year, but fits the records better as a time "
            "like the file's others. If it is one, turn it into the age in years at that time.",
        )


def period_labels(sheet: Sheet, bounds: Floats, used: Ints) -> Any:
    """Return the label of each period, and warn of any that is not among those in use."""
    sheet.report(_warn_of_empty, np.bincount(used, minlength=len(bounds) - 1), bounds)
    firsts = bounds[:-1].round(4)
    return firsts if (firsts % 1).any() else firsts.astype(np.int64)


def _warn_of_empty(sheet: Sheet, tallies: Sequence[Ints], bounds: Floats) -> None:
    if len(empty := np.flatnonzero(np.sum(tallies, axis=0) == 0)):
        starts = listing(_spelled(start) for start in bounds[empty])
        sheet.warn(
            "empty-periods", f"Nobody is followed in the period from {starts}, so it has no table."
        )


def _earliest(sheet: Sheet, times: Sequence[float]) -> float:
    return min(times)


def _last_wave(sheet: Sheet, tallies: Sequence[tuple[int, Floats]]) -> float:
    """Return the time that all contacts but the stragglers precede, from the latest of them."""
    sizes, latest = zip(*tallies, strict=True)
    if not (size := sum(sizes)):
        return 0.0
    return np.sort(np.concatenate(latest))[int(np.ceil((size - 1) * (1 - STRAGGLERS))) - size]


def note_idle_year(sheet: Sheet, clock: Clock, follow_up: FollowUp) -> None:
    if clock.year and follow_up.end is None and follow_up.periods is None:
        sheet.note(
            "calendar-for-checks",
            "--year changes nothing in the table without --periods or --follow-up-end, but dates "
            "deaths and shows when the study ends.",
        )


def _late_entry(records: Records, ages: Floats, is_wave: Bools) -> Floats | None:
    """Return the years from the first wave to each person's first, if a column numbers waves."""
    sheet, people = records.sheet, records.people
    assert people is not None
    waves = sheet.values(WAVE, covariate=False) if sheet.has(WAVE) else None
    if not isinstance(waves, np.ndarray):
        return None
    known = np.flatnonzero(is_wave & ~np.isnan(waves[records.rows]))
    wave, person = waves[records.rows[known]], records.person[known]
    same = np.diff(person) == 0
    back = np.flatnonzero(same & (np.diff(wave) < 0))
    sheet.warn_of_rows(
        "wave-order",
        "Waves and ages disagree on the order of some visits, first at {first}. They are taken in "
        "order of age. Check those ages.",
        records.rows[known[back]],
        name=lambda place: records.where(*known[back[place] :][:2]),
    )
    passed = np.diff(wave)[same].sum(), np.diff(ages[known])[same].sum()
    pace, first = sheet.settle(_pace, (*passed, np.min(1.0 * wave, initial=np.inf)))
    if pace is None:
        return None
    late = np.zeros(len(people.names))
    late[person[::-1]] = (wave[::-1] - first) * pace
    return late


def _pace(sheet: Sheet, tallies: Sequence[tuple[float, ...]]) -> tuple[float | None, float]:
    """Return the years from one wave to the next, and the first wave."""
    waves, years, firsts = zip(*tallies, strict=True)
    return (round(sum(years) / sum(waves), 12), min(firsts)) if sum(waves) > 0 else (None, 0)


def _plain(text: str) -> float:
    return float(parse_numbers([text], ".").values[0])


def _calendar(sheet: Sheet, flag: str, text: str, others: str = "") -> float:
    """Read a year or a date that was typed in a flag."""
    readings = {order: float(years[0]) for order, years in parse_dates([text]).years.items()}
    order = sheet.settings.date_order
    found = {v for name, v in readings.items() if not np.isnan(v) and order in (None, name)}
    if len(found) != 1:
        raise MsltError(
            f"{flag} {text!r} is not understood. Give {others}a year such as 2010, or a date such "
            "as 2010-12-31."
        )
    return found.pop()


def _spelled(when: float) -> str:
    return str(in_days(np.array([when]))[0]) if when % 1 else number(float(when))
