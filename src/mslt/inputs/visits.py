"""Visits as `panel` and `hazards` take them: long or wide, checked, and with their follow-up."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.errors import MsltError, MsltWarning
from mslt.flags.follow_up import LAST_WAVE
from mslt.inputs import follow_up_checks as checks
from mslt.inputs.follow_up import (
    AFTER_FOLLOW_UP,
    OUTSIDE_PERIODS,
    FollowUp,
    Timeline,
    note_idle_year,
)
from mslt.inputs.histories import Histories, VisitColumns, read_histories
from mslt.inputs.records import ALIVE, BLANK_STATES, NO_STATE, UNKNOWN
from mslt.inputs.wide import as_long
from mslt.io.sheet import Sheet
from mslt.phrases import fold, position
from mslt.stats.contacts import ADDED, DIED, ENDED, SEEN, Contacts

BLANK, USUAL_ALIVE = "blank", "unknown"
# Its multiples fill the span from 0 to 1 evenly, in any run of people.
GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class VisitOptions:
    """What the user says of the visits. Deaths that are not `dated` lie between two."""

    columns: VisitColumns
    waves: options.Names = None
    absorbing: options.Names = None
    alive: options.Names = None
    follow_up: FollowUp = field(default_factory=FollowUp)
    dated: bool = True


@dataclass(frozen=True)
class Visits:
    """Histories as they were recorded, and what cuts them.

    Attributes
    ----------
    ends : (people,), optional
        Each one's age at the end of follow-up; NaN where there is none.
    bounds
        Of the periods, in calendar time.
    are_at_waves
        Whether deaths carry the age of the wave that found them, as the user or the data say.
    usual
        The median time between two contacts, where follow-up is cut.
    """

    histories: Histories
    given: VisitOptions
    timeline: Timeline
    contacts: Contacts
    ends: Floats | None
    bounds: Floats
    are_at_waves: bool
    usual: float
    is_wide: bool

    def followed(self, histories: Histories) -> Histories:
        """End everyone's history at the end of follow-up."""
        if self.ends is None:
            return histories
        ends = self.ends.copy()
        if fold(self.given.follow_up.end) == LAST_WAVE:
            # Whoever came to the last wave ends there, since tracing may stop at each visit.
            came = histories.age > ends[histories.person] - self.usual / 2 - AGE_TOLERANCE
            came &= (histories.state >= 0) & ~histories.dies
            ends[histories.person[came]] = histories.age[came]
        cut = self._marked(histories, ends, ~histories.has_next & ~histories.dies)
        is_late = cut.age > ends[cut.person] + AGE_TOLERANCE
        return cut.without(is_late, AFTER_FOLLOW_UP, by_design=True)

    def in_periods(self, histories: Histories) -> tuple[Histories, Ints]:
        """Cut histories at each bound. Also returns the period that follows each record."""
        edges = list(self.timeline.periods(self.bounds))
        for ages in edges[1:]:
            histories = self._marked(histories, ages, np.zeros(len(histories.rows), dtype=bool))
        begun = (histories.age >= edges[0][histories.person] - AGE_TOLERANCE) & ~histories.dies
        places = np.arange(len(begun))
        first = np.maximum.accumulate(np.where(histories.is_first, places, 0))
        is_early = (
            np.maximum.accumulate(np.where(begun & (histories.state >= 0), places, -1)) < first
        )
        is_late = histories.age > edges[-1][histories.person] + AGE_TOLERANCE
        kept = histories.without(is_early | is_late, OUTSIDE_PERIODS, by_design=True)
        passed = [kept.age >= ages[kept.person] - AGE_TOLERANCE for ages in edges[:-1]]
        return kept, np.sum(passed, axis=0) - 1

    def _marked(self, histories: Histories, ages: Floats, extended: Bools) -> Histories:
        """Add a record at `ages` (people,) for all who are alive then, or are `extended`."""
        at, before = ages[histories.person], np.roll(histories.age, 1)
        earliest = np.where(
            np.isinf(histories.earliest), histories.age - self.usual, histories.earliest
        )
        is_vague = histories.dies & ~histories.is_first & (histories.earliest < histories.age)
        across = (
            is_vague
            & (np.maximum(before, histories.earliest) < at)
            & (histories.age > at + AGE_TOLERANCE)
        )
        if across.any():
            earliest = np.maximum(earliest, before)
            guess = earliest + (histories.age - earliest) * ((histories.person + 1) * GOLDEN % 1)
            histories = replace(histories, age=np.where(across & (guess <= at), at, histories.age))
            histories.sheet.note(
                "deaths-across-cuts",
                "Deaths that may lie on either side of the end of follow-up, or of a period, are "
                "shared between the sides in proportion to time.",
            )
        goes_on = histories.has_next & (np.roll(histories.age, -1) > at + AGE_TOLERANCE)
        return histories.alive_at((histories.age < at - AGE_TOLERANCE) & (goes_on | extended), at)


def read_visits(sheet: Sheet, given: VisitOptions, step: float | None = None) -> Visits:
    """Read a long or wide panel, and check its follow-up. `step` is the years between waves."""
    given = replace(given, columns=given.columns.found_in(sheet))
    columns, follow_up = given.columns, given.follow_up
    if columns.clock.birth and columns.age != "age":
        raise MsltError("--age and --birth both give ages. Choose one.")
    if columns.death and not given.dated:
        raise MsltError("--death dates the deaths, and --deaths interval does not. Choose one.")
    bounds, long = follow_up.bounds(sheet), as_long(sheet, columns, given.waves, step)
    histories = _read(long, given)
    timeline = _timeline(histories, columns)
    contacts = checks.tally_of(long, _intervals(histories, columns, timeline)[0])
    are_at_waves, usual = long.settle(_rhythm, contacts, given)
    note_idle_year(long, columns.clock, follow_up)
    ends = None
    if follow_up.end is not None:
        ends = timeline.ends(follow_up.end, histories.age, (histories.state >= 0) & ~histories.dies)
    visits = Visits(
        histories, given, timeline, contacts, ends, bounds, are_at_waves, usual, long is not sheet
    )
    if ends is None:
        span = checks.span_of_deaths(timeline, histories.age, histories.dies)
        long.report(_check_follow_up, (contacts, span), are_at_waves, False)
        _check_filter(visits)
    else:
        _check_added_time(visits)
    return visits


def alive_labels(sheet: Sheet, state: str, alive: options.Names) -> list[str]:
    """Return the states that mean "alive, state unknown", among which may be `BLANK`."""
    labels = sheet.labels(state, BLANK_STATES).names
    if alive is None:
        found = [name for name in labels if fold(name) == USUAL_ALIVE]
        if found:
            sheet.note(
                "alive-unknown",
                f"The state {found[0]!r} is read as alive, state unknown. If these people may "
                f"have been dead, add --missing {found[0]}.",
            )
        return found
    names = [name for name in options.names(alive) if fold(name) != "none"]
    for name in names if labels else ():
        position("--alive", name, (*labels, BLANK))
    return names


def _with_blanks_alive(histories: Histories, alive: Sequence[str]) -> Histories:
    if BLANK not in map(fold, alive):
        return histories
    return replace(histories, state=np.where(histories.state == UNKNOWN, ALIVE, histories.state))


def _timeline(histories: Histories, columns: VisitColumns) -> Timeline:
    is_wave = (histories.state >= 0) & ~histories.dies
    return Timeline.of(histories, columns.clock, histories.age, is_wave)


def _rhythm(sheet: Sheet, tallies: Sequence[Contacts], given: VisitOptions) -> tuple[bool, float]:
    """Say whether deaths are at waves, and how far apart contacts usually are."""
    contacts = checks.of_everyone(tallies)
    are_at_waves = not given.dated or bool(checks.are_at_waves(contacts))
    is_cut = given.follow_up.end is not None or given.follow_up.periods is not None
    return are_at_waves, contacts.usual if is_cut else 0.0


def _check_follow_up(
    sheet: Sheet, tallies: Sequence[tuple[Contacts, Any]], are_at_waves: bool, is_extended: bool
) -> None:
    intervals, spans = zip(*tallies, strict=True)
    contacts = checks.of_everyone(intervals)
    moved = contacts.with_deaths_between_waves() if are_at_waves else contacts
    if not is_extended:
        checks.check_survivors_followed(sheet, moved, has_visits=True)
        checks.check_deaths_go_on(sheet, contacts, spans)
    elif checks.check_deaths_go_on(sheet, moved, spans):
        checks.check_added_time(sheet, moved, has_visits=True)


def _read(sheet: Sheet, given: VisitOptions) -> Histories:
    given.columns.require(sheet)
    alive = alive_labels(sheet, given.columns.state, given.alive)
    histories = read_histories(
        sheet, given.columns, given.absorbing, alive=alive, dated=given.dated
    )
    if not given.dated:
        histories = replace(histories, since=np.where(histories.dies, -np.inf, histories.age))
    return _with_blanks_alive(histories, alive)


def _intervals(
    histories: Histories, columns: VisitColumns, timeline: Timeline
) -> tuple[Contacts, Ints]:
    """Return the interval that follows each contact with the living, and the contact's record."""
    is_known = histories.state != UNKNOWN
    known = histories if is_known.all() else histories.take(np.flatnonzero(is_known))
    dies, age = known.dies, known.age
    if known.since is not None:
        since = np.maximum(known.since, np.roll(age, 1))
        age = np.where(dies & np.isfinite(known.since), (since + age) / 2, age)
    end, length = np.full(len(age), SEEN, dtype=np.int8), np.roll(age, -1) - age
    lasts = np.flatnonzero(~known.has_next)
    end[np.roll(dies, -1)] = DIED
    end[lasts], length[lasts] = ENDED, 0.0
    living = np.flatnonzero(~dies)
    times = np.broadcast_to(1.0, len(living))
    if columns.frequency and histories.sheet.has(columns.frequency):
        times = np.fmax(histories.sheet.numbers(columns.frequency)[known.rows[living]], 0)
    age, zero = age[living], timeline.zero[known.person[living]]
    contacts = Contacts(age, age - zero, length[living], end[living].astype(np.int64), times)
    return contacts, living if known is histories else np.flatnonzero(is_known)[living]


def _check_added_time(visits: Visits) -> None:
    sheet = visits.histories.sheet
    quiet = replace(visits.histories, sheet=replace(sheet, notes=[]), is_part=True)
    quiet = quiet.without(quiet.state == UNKNOWN, NO_STATE)
    if visits.are_at_waves and visits.given.dated:
        quiet = replace(quiet, since=np.where(quiet.dies, -np.inf, quiet.age))
    last_seen = np.zeros(len(quiet.people.names))
    last_seen[quiet.person] = quiet.age
    followed = visits.followed(quiet)
    contacts, records = _intervals(followed, visits.given.columns, visits.timeline)
    is_added = (contacts.end == SEEN) & (contacts.age >= last_seen[followed.person[records]])
    ends = np.where(is_added, ADDED, contacts.end)
    # Where someone was last seen says when the last wave was, and the added end does not.
    times = contacts.times * ~np.roll(is_added, 1)
    contacts = checks.tally_of(sheet, replace(contacts, end=ends, times=times))
    span = checks.span_of_deaths(visits.timeline, visits.histories.age, visits.histories.dies)
    sheet.report(_check_follow_up, (contacts, span), visits.are_at_waves, True)


def _check_filter(visits: Visits) -> None:
    """Look at the rows that `--where` took from people whom it kept."""
    sheet, columns = visits.histories.sheet, visits.given.columns
    whole = sheet.before_where
    if whole is None or visits.is_wide:
        return
    is_kept = whole.frame.index.isin(sheet.frame.index)
    ids = whole.frame[whole.column(columns.id)]
    others = ~is_kept & ids.isin(ids[is_kept]).to_numpy()
    if not sheet.anywhere(others.any()):
        return
    whole = whole.apart().take(is_kept | others)
    try:
        with warnings.catch_warnings(action="ignore", category=MsltWarning):
            histories = _read(whole, replace(visits.given, columns=replace(columns, others=())))
            contacts, records = _intervals(histories, columns, _timeline(histories, columns))
    except MsltError:
        # The rows were left out because they cannot be read.
        return
    kept = is_kept[is_kept | others][histories.rows]
    known = np.flatnonzero(histories.state != UNKNOWN)
    following = known[np.minimum(np.searchsorted(known, records) + 1, len(known) - 1)]
    times, is_lost = contacts.times * kept[records], ~kept[following]
    tally = [
        checks.tally_of(sheet, replace(contacts, times=times * m)) for m in (~is_lost, is_lost)
    ]
    sheet.report(_check_lost, tally, visits.are_at_waves)


def _check_lost(sheet: Sheet, tallies: Sequence[Sequence[Contacts]], are_at_waves: bool) -> None:
    kept, lost = map(checks.of_everyone, zip(*tallies, strict=True))
    contacts = Contacts.joined([kept, lost])
    if contacts.deaths:
        contacts = contacts.with_deaths_between_waves() if are_at_waves else contacts
        checks.check_filter(sheet, contacts, np.arange(len(contacts.times)) >= len(kept.times))
