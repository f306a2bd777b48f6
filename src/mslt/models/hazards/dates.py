"""Ages from dates of birth, interview and death."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats
from mslt.errors import MsltError
from mslt.io.sheet import Sheet
from mslt.models.histories import AFTER_END, Histories
from mslt.phrases import fold, listing
from mslt.tables.people import BLANK_STATES, UNKNOWN, People, read_people
from mslt.tables.states import States

HALF_A_DAY = 0.5 / 365.25


@dataclass(frozen=True)
class Columns:
    """The columns that lay out the visits. Ages are `age`, or else `date` minus `birth`."""

    id: str
    age: str
    state: str
    birth: str | None = None
    date: str | None = None
    death: str | None = None


def ages_from_dates(sheet: Sheet, columns: Columns, dated: bool) -> tuple[Floats, Floats | None]:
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


def date_deaths(histories: Histories, deaths: Floats, columns: Columns) -> Histories:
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
