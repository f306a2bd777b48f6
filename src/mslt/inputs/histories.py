"""Long panels, with one row for each person and visit, read as sorted and checked histories."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.records import (
    ALIVE,
    BLANK_STATES,
    UNKNOWN,
    Account,
    People,
    read_people,
    read_states,
)
from mslt.inputs.states import States, classify
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing, number

NO_AGE, REPEATS, AFTER_END = "no age", "repeats another row", "after an absorbing state"
DEATH = ("d", "death", "deceased", "died")
RARELY_LEFT = 0.02
HALF_A_DAY = 0.5 / 365.25


@dataclass(frozen=True)
class Histories:
    """Visits sorted by person and age. A history ends at its first absorbing state.

    Attributes
    ----------
    sheet, people
        All the rows of the file, in its order. Read covariates and the survey design from these.
    rows : (visits,)
        Each visit's row in `sheet`.
    person, age, state : (visits,)
        `state` is a place in `states.names`, or UNKNOWN, or ALIVE.
    account
        The rows left out so far.
    """

    sheet: Sheet
    people: People
    states: States
    rows: Ints
    person: Ints
    age: Floats
    state: Ints
    account: Account

    @property
    def has_next(self) -> Bools:
        """Mark the visits that another of the same person follows."""
        return np.append(self.person[1:] == self.person[:-1], False)[: len(self.person)]

    def without(self, visits: Bools, reason: str) -> "Histories":
        """Leave out some visits, and account for them."""
        kept = {name: getattr(self, name)[~visits] for name in ("rows", "person", "age", "state")}
        return replace(self, account=self.account.without(reason, int(visits.sum())), **kept)

    def where(self, *visits: int) -> str:
        """Name visits of one person for an error: "panel.csv, lines 4, 9 (person 17)"."""
        name = self.people.names[self.person[visits[0]]]
        return f"{self.sheet.place(*self.rows[list(visits)])} (person {name})"


def read_histories(
    sheet: Sheet,
    id: str = "id",
    age: str | Floats = "age",
    state: str = "state",
    absorbing: options.Names = None,
    *,
    alive: options.Names = None,
    covariates: Collection[str] = (),
) -> Histories:
    """Sort a long panel, drop what repeats or follows death, and refuse what conflicts.

    Parameters
    ----------
    age
        A column, or each row's age (NaN if unknown).
    alive
        Labels that mean "alive, state unknown".
    covariates
        Further columns in which two rows for one visit must agree, such as the weight.
    """
    visits = sort_visits(sheet, id, age, state, alive, covariates)
    check_visits(sheet, len(visits.rows))
    known = visits.state >= 0
    person, seen = visits.person[known], visits.state[known]
    moved = np.flatnonzero((np.diff(person) == 0) & (np.diff(seen) != 0))
    moves = seen[moved], seen[moved + 1], np.ones(len(moved))
    return in_states(visits, find_states(visits.states.living, *moves, absorbing, sheet.notes))


def require_columns(sheet: Sheet, *columns: str) -> None:
    advice = other_commands(sheet) or "Name them with --id, --age and --state."
    sheet.require(*columns, advice=advice)


def check_visits(sheet: Sheet, visits: int) -> None:
    if not visits:
        raise MsltError(f"{sheet.name}: no row has an age. Check the age column.")


def sort_visits(
    sheet: Sheet,
    id: str,
    age: str | Floats,
    state: str,
    alive: options.Names = None,
    covariates: Collection[str] = (),
) -> Histories:
    """Sort the visits and drop repeats. Every state still counts as living."""
    require_columns(sheet, *((id, age, state) if isinstance(age, str) else (id, state)))
    people = read_people(sheet, id)
    ages = sheet.numbers(age) if isinstance(age, str) else age
    labels = read_states(sheet, state, alive)

    rows = np.flatnonzero(~np.isnan(ages))
    if not _in_order(people.codes[rows], ages[rows]):
        # Enough for a file that is sorted by wave, and much quicker than the full sort.
        rows = rows[np.argsort(people.codes[rows], kind="stable")]
    if not _in_order(person := people.codes[rows], when := ages[rows]):
        # Of two rows for one visit, the one that says more about the state comes first.
        vagueness = (labels.codes[rows] < 0) * 1 + (labels.codes[rows] == UNKNOWN)
        rows = rows[np.lexsort((vagueness, when, person))]

    account = Account(len(sheet)).without(NO_AGE, len(sheet) - len(rows))
    arrays = rows, people.codes[rows], ages[rows], labels.codes[rows]
    visits = Histories(sheet, people, States(labels.names, ()), *arrays, account)
    return _drop_repeats(visits, covariates)


def other_commands(sheet: Sheet) -> str:
    """Say which command fits a file that is no panel; nothing if none does."""
    if sheet.has("age_start") or sheet.has("age_end"):
        return "These are spells: use mslt spells."
    if sheet.has("from", "to", "probability"):
        return "For transition probabilities, use mslt probabilities."
    if sheet.has("from", "to") and (sheet.has("rate") or sheet.has("exposure")):
        return "For rates, or events and exposure, use mslt rates."
    return ""


def _in_order(person: Ints, age: Floats) -> bool:
    change = np.diff(person)
    return bool(((change > 0) | ((change == 0) & (np.diff(age) > 0))).all())


def _drop_repeats(histories: Histories, covariates: Collection[str]) -> Histories:
    state = histories.state
    first = np.flatnonzero(histories.has_next[:-1] & (np.diff(histories.age) <= AGE_TOLERANCE))
    second = first + 1
    conflicts = {"state": (state[first] != state[second]) & (state[second] >= 0)}
    for name in covariates if len(first) else ():
        values = pd.factorize(histories.sheet.values(name))[0][histories.rows]
        conflicts[name] = (values[first] != values[second]) & (state[first] == state[second])
    for name, conflict in conflicts.items():
        for visit in first[conflict]:
            raise MsltError(
                f"{histories.where(visit, visit + 1)} are both at age "
                f"{number(histories.age[visit])} but differ in {name}. "
                "Keep one, or give exact ages."
            )
    repeats = np.zeros(len(state), dtype=bool)
    repeats[second] = True
    return histories.without(repeats, REPEATS)


def find_states(
    names: Sequence[str],
    origin: Ints,
    destination: Ints,
    times: Floats,
    absorbing: options.Names,
    notes: list[str],
) -> States:
    """Find the absorbing states, given how many `times` each change of state is seen."""
    exits = np.bincount(origin, times, len(names))
    left = {name for name, amount in zip(names, exits, strict=True) if amount}
    if absorbing is None and exits.all() and "dead" not in map(fold, names):
        # One wrong row must not turn death into a state that people leave.
        entries = np.bincount(destination, times, len(names))
        is_rarely_left = exits <= RARELY_LEFT * entries
        ends = [
            n for n, rare in zip(names, is_rarely_left, strict=True) if rare or fold(n) in DEATH
        ]
        absorbing = ends or None
    return classify(names, left, absorbing, notes)


def in_states(visits: Histories, states: States) -> Histories:
    """Number the absorbing states after the living, and end each history at the first of them."""
    places = np.array([*map(states.names.index, visits.states.living), ALIVE, UNKNOWN])
    return _end_at_absorption(replace(visits, states=states, state=places[visits.state]))


def _end_at_absorption(histories: Histories) -> Histories:
    state, names = histories.state, histories.states.names
    ends = np.flatnonzero(state >= len(histories.states.living))
    ends = ends[np.diff(histories.person[ends], prepend=-1) > 0]
    end_of = np.full(len(histories.people.names), len(state))
    end_of[histories.person[ends]] = ends
    end = end_of[histories.person]
    later = np.arange(len(state)) > end
    visits = np.flatnonzero(later & (state != UNKNOWN))
    back = visits[state[visits] < len(histories.states.living)]
    for visit in back:
        found = "alive" if state[visit] == ALIVE else names[state[visit]]
        raise MsltError(
            f"{histories.where(end[visit], visit)}: {found} at age {number(histories.age[visit])} "
            f"follows {names[state[end[visit]]]}, which nobody can leave. Correct one of the rows, "
            "or name the absorbing states, or none, with --absorbing."
        )
    if (state[visits] != state[end[visits]]).any():
        histories.sheet.note("Where one absorbing state follows another, the first counts.")
    return histories.without(later, AFTER_END)


@dataclass(frozen=True)
class VisitColumns:
    """The columns that lay out the visits. Ages are `age`, or else `date` minus `birth`."""

    id: str
    age: str
    state: str
    birth: str | None = None
    date: str | None = None
    death: str | None = None


def ages_from_dates(
    sheet: Sheet, columns: VisitColumns, dated: bool
) -> tuple[Floats, Floats | None]:
    """Return each row's age, and each person's age at death where a column gives it."""
    if not (columns.birth and columns.date):
        raise MsltError("Ages from dates need both --birth and --date. Name the two columns.")
    if columns.death and not dated:
        raise MsltError("--death dates the deaths, and --deaths interval does not. Choose one.")
    given = [name for name in (columns.birth, columns.date, columns.death) if name]
    sheet.require(columns.id, columns.state, *given, advice="Check the flags that name columns.")
    people = read_people(sheet, columns.id)
    births = _one_date_each(sheet, people, columns.birth)
    ages = sheet.dates(columns.date) - births[people.codes]
    sheet.refuse(ages < 0, columns.date, "is before this person's birth. Correct one of the dates.")
    sheet.note(f"Ages are the days from {columns.birth} to {columns.date}, divided by 365.25.")
    if not columns.death:
        return ages, None
    return ages, _one_date_each(sheet, people, columns.death) - births


def _one_date_each(sheet: Sheet, people: People, column: str) -> Floats:
    """Return each person's date, which any of their rows may give."""
    dates = sheet.dates(column)
    given = ~np.isnan(dates)
    each = np.full(len(people.names), np.nan)
    each[people.codes[given][::-1]] = dates[given][::-1]
    differs = given & (dates != each[people.codes])
    sheet.refuse(differs, column, "differs from this person's earlier rows. Give one date.")
    return each


def date_deaths(histories: Histories, deaths: Floats, columns: VisitColumns) -> Histories:
    """End each history at the person's age in `deaths`, whether or not a row records the death."""
    sheet, states = histories.sheet, histories.states
    if not states.absorbing:
        states = States(states.living, ("dead",))
    size, age_at_death = len(states.living), deaths[histories.person]
    is_late = histories.age > age_at_death + AGE_TOLERANCE
    is_dead = histories.state >= size
    for visit in np.flatnonzero(is_late & ~is_dead & (histories.state != UNKNOWN)).tolist():
        raise MsltError(
            f"{histories.where(visit)}: the person is seen alive after the date in "
            f"{columns.death!r}. Correct one of the dates."
        )
    for visit in np.flatnonzero(is_dead & (histories.age < age_at_death - AGE_TOLERANCE)).tolist():
        raise MsltError(
            f"{histories.where(visit)}: the person is {states.names[histories.state[visit]]} "
            f"before the date in {columns.death!r}. Correct one of the dates."
        )
    histories = replace(histories, states=states).without(is_late & ~is_dead, AFTER_END)

    # A row that records a death often has no date of interview, and so was left out until now.
    labels = sheet.labels(columns.state, BLANK_STATES)
    places = {fold(name): place for place, name in enumerate(states.names)}
    state_of_row = np.array([*(places.get(fold(name), -1) for name in labels.names), -1])
    state_of_row = state_of_row[labels.codes]
    undated = np.flatnonzero((state_of_row >= size) & np.isnan(sheet.dates(str(columns.date))))
    is_dead = histories.state >= size
    record = np.full(len(deaths), -1)
    record[histories.people.codes[undated]] = undated
    record[histories.person[is_dead]] = histories.rows[is_dead]

    lasts = np.flatnonzero(~is_dead & (~histories.has_next | np.roll(is_dead, -1)))
    lasts = lasts[~np.isnan(deaths[histories.person[lasts]])]
    people, has_row = histories.person[lasts], record[histories.person[lasts]] >= 0
    if len(states.absorbing) > 1 and not has_row.all():
        raise MsltError(
            f"{histories.where(lasts[has_row.argmin()])}: there is a date in {columns.death!r}, "
            f"but no row says which of {listing(states.absorbing)} it is the date of. Add one."
        )
    whose = histories.people.codes[undated]
    for row in undated[np.isnan(deaths[whose]) & (record[whose] == undated)]:
        raise sheet.error(
            int(row),
            str(columns.date),
            "leaves this death with no date at all. Give the date of death, or the date by "
            "which it was known.",
        )
    # A death on the day of a visit comes after it.
    ages = np.maximum(deaths[people], histories.age[lasts] + HALF_A_DAY)
    ends = {
        "rows": np.where(has_row, record[people], histories.rows[lasts]),
        "person": people,
        "age": ages,
        "state": np.where(has_row, state_of_row[record[people]], size),
    }
    kept = ~(is_dead & np.isin(histories.person, people))
    after = np.cumsum(kept)[lasts]
    arrays: dict[str, Any] = {
        name: np.insert(getattr(histories, name)[kept], after, ends[name]) for name in ends
    }
    account = histories.account.without("no age", -int(np.isin(record[people], undated).sum()))
    account = replace(account, left_out={why: n for why, n in account.left_out.items() if n})
    return replace(histories, account=account, **arrays)
