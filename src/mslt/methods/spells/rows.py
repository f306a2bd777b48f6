"""Reading spells, and checking that each person's fit together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats
from mslt.errors import MsltError
from mslt.inputs.groups import Groups, read_groups
from mslt.inputs.records import (
    AFTER_END,
    BLANK_STATES,
    NO_AGE,
    REPEATS,
    Account,
    People,
    Records,
    ages_from_dates,
    one_date_each,
    read_people,
    read_states,
    with_undated_deaths,
)
from mslt.inputs.states import States, read_moves
from mslt.inputs.survey import Survey, SurveyOptions, read_survey
from mslt.io.sheet import Sheet
from mslt.phrases import count, fold, number
from mslt.stats.spells import Spells

AGE_ROLES = ("age_start", "age_end")
DATE_ROLES = ("birth", "date_start", "date_end")
CENSORED = (*BLANK_STATES, "censored", "censor", "cens")
OLDEST_AGE = 150
NO_END = "is not allowed. A censored spell ends when last seen."


@dataclass(frozen=True)
class EventHistories(Records):
    """Spells sorted by person and age. `survey` has the design of all the sheet's rows."""

    _each = ("spells",)

    people: People
    states: States
    groups: Groups
    survey: Survey
    spells: Spells

    @property
    def dies(self) -> Bools:
        return self.spells.moved & (self.spells.destination >= len(self.states.living))

    @property
    def continues(self) -> Bools:
        """Mark the spells that start where the same person's last one ended."""
        touching = np.abs(self.spells.start[1:] - self.spells.end[:-1]) <= AGE_TOLERANCE
        return np.append(False, (np.diff(self.person) == 0) & touching)


def read_spells(
    sheet: Sheet, by: options.Names, absorbing: options.Names, design: SurveyOptions
) -> EventHistories:
    """Read `id, age_start, age_end, from, to`, or dates in place of the ages."""
    roles = _time_roles(sheet, design.id)
    people = read_people(sheet, design.id)
    start, end = _ages(sheet, people, roles)
    read_states(sheet, "from")
    origins = set(map(fold, sheet.labels("from").names))
    censored = tuple(name for name in CENSORED if name not in origins)
    states, origin, destination = read_moves(
        replace(sheet, missing=sheet.missing + censored), absorbing
    )
    if (origin == destination).any():
        sheet.note("censored", "A spell whose `to` is its `from` counts as censored.")
    dies, undated = destination >= len(states.living), np.isnan(end)
    sheet.refuse(undated & ~dies, roles[-1], NO_END)
    deaths = np.flatnonzero(undated), np.flatnonzero(dies & ~undated)
    account = with_undated_deaths(Account(len(sheet)), sheet, roles[-1], *deaths, design.frequency)
    account.check_undated()

    groups = read_groups(sheet, by)
    survey = read_survey(sheet, np.arange(len(sheet)), people, design)
    destination = np.where(destination < 0, origin, destination)
    spells = Spells(
        groups.codes,
        survey.resampling.unit,
        survey.weights,
        survey.frequencies,
        start,
        end,
        origin,
        destination,
        start,
    )
    rows = np.lexsort((destination, origin, end, start, people.codes))
    histories = EventHistories(
        sheet, people, rows, account, states, groups, survey, spells.take(rows)
    )
    # Their deaths are in the account already.
    histories = histories.without(undated[rows], NO_AGE, by_design=True)
    histories = _end_at_absorption(_drop_repeats(histories), chosen=absorbing is not None)
    histories = _join_instants(histories)
    _check_sequence(histories)
    return histories.without(histories.spells.weight == 0, "weight 0", by_design=True)


def _time_roles(sheet: Sheet, id: str) -> tuple[str, ...]:
    roles = DATE_ROLES if not sheet.has(*AGE_ROLES) and sheet.has(*DATE_ROLES) else AGE_ROLES
    advice = "For dates, give birth, date_start and date_end. Name others with --column from=NAME."
    if sheet.has("age") and not sheet.has("age_start"):
        advice = "For one row to a visit, use mslt panel; for rows by age and move, mslt rates."
    sheet.require(id, *roles, "from", "to", advice=advice)
    return roles


def _ages(sheet: Sheet, people: People, roles: Sequence[str]) -> tuple[Floats, Floats]:
    """Return the ages at which spells start and end. Only an end may be NaN."""
    if roles == DATE_ROLES:
        born = one_date_each(sheet, people, roles[0])[people.codes]
        sheet.refuse(np.isnan(born), roles[0], "is not allowed. Give each person's date of birth.")
        start, end = np.round(ages_from_dates(sheet, people, *roles), 9)
    else:
        start, end = (np.round(sheet.numbers(role), 9) for role in roles)
    sheet.refuse(np.isnan(start), roles[-2], "is not allowed. A spell starts when first seen.")
    sheet.refuse(start < 0, roles[-2], "is before birth. Correct it.")
    sheet.refuse(end < start - AGE_TOLERANCE, roles[-1], "is before the spell's start. Correct it.")
    if (end > OLDEST_AGE).any():
        place = f"{sheet.place(int(np.nanargmax(end)))} ends at age {number(np.nanmax(end))}"
        sheet.warn("ages-not-years", f"{place}. If ages are not in years, neither are the results.")
    return start, end


def _drop_repeats(histories: EventHistories) -> EventHistories:
    spells = histories.spells
    columns = (
        spells.group,
        spells.weight,
        spells.start,
        spells.end,
        spells.origin,
        spells.destination,
    )
    same = np.logical_and.reduce([np.diff(each) == 0 for each in (histories.person, *columns)])
    repeats = np.append(False, same)
    instant = spells.end - spells.start <= AGE_TOLERANCE
    if (repeats & instant).any():
        # A move can be made twice in one instant, if its state is entered as often as it is left.
        moment = np.cumsum(np.append(False, np.diff(histories.person) != 0) | ~(instant | repeats))
        entered, left = spells.moved & (instant | ~repeats), spells.moved & instant
        net = np.zeros((moment[-1] + 1, len(histories.states.names)), dtype=np.int64)
        np.add.at(net, (moment[entered], spells.destination[entered]), 1)
        np.add.at(net, (moment[left], spells.origin[left]), -1)
        repeats &= ~left | (net.min(axis=1)[moment] < 0)
    return histories.without(repeats, REPEATS, by_design=True)


def _end_at_absorption(histories: EventHistories, chosen: bool) -> EventHistories:
    """Drop what follows an absorbing state. Unless the user `chose` it, nobody may come back."""
    spells, person, size = histories.spells, histories.person, len(histories.states.living)
    reached = np.where(spells.origin >= size, spells.start, spells.end)
    reached = np.where(np.maximum(spells.origin, spells.destination) >= size, reached, np.inf)
    over = np.full(len(histories.people.names), np.inf)
    np.minimum.at(over, person, reached)
    later = spells.end > over[person] + AGE_TOLERANCE
    back = np.where(spells.origin >= size, spells.moved, later)
    for spell in () if chosen else np.flatnonzero(back):
        last = int(((person == person[spell]) & (reached == over[person[spell]])).argmax())
        state = histories.states.names[max(spells.origin[last], spells.destination[last])]
        raise MsltError(
            f"{histories.where(last, spell)}: the history goes on after {state} "
            f"at age {number(reached[last])}, which nobody can leave. Correct it, or set "
            "--absorbing."
        )
    return histories.without(later | (spells.origin >= size), AFTER_END, by_design=True)


def _join_instants(histories: EventHistories) -> EventHistories:
    """Fold spells of no length into the spell that ends at their age, so no move is lost."""
    spells, person = histories.spells, histories.person
    instant = spells.end - spells.start <= AGE_TOLERANCE
    host = np.maximum.accumulate(np.where(instant, 0, np.arange(len(instant))))
    moving = instant & spells.moved & ~instant[host] & (person[host] == person)
    for spell in np.flatnonzero(moving & (spells.start < spells.end[host] - AGE_TOLERANCE)):
        raise _overlap(histories, host[spell], spell)
    joined = moving & (spells.start <= spells.end[host] + AGE_TOLERANCE)
    if joined.any():
        # In whatever order the moves came, one state is entered once more than it is left.
        hosts, chain = np.unique(host[joined], return_inverse=True)
        net = np.eye(len(histories.states.names), dtype=np.int64)[spells.destination[hosts]]
        np.add.at(net, (chain, spells.destination[joined]), 1)
        np.add.at(net, (chain, spells.origin[joined]), -1)
        for broken in hosts[(net < 0).any(axis=1)]:
            raise MsltError(
                f"{histories.where(broken, *np.flatnonzero(joined & (host == broken)))}: the moves "
                f"at age {number(spells.end[broken])} do not follow one from another. Correct them."
            )
        destination = spells.destination.copy()
        destination[hosts] = net.argmax(axis=1)
        histories = replace(histories, spells=replace(spells, destination=destination))
        histories.sheet.note(
            "simultaneous-moves",
            f"In {count(len(hosts), 'case')}, several moves at one exact age count as one, from "
            "the first state to the last. To count each, set their ages slightly apart.",
        )
    histories = histories.without(joined, "no length, joined to the spell before", by_design=True)
    return histories.without(instant[~joined], "no length")


def _check_sequence(histories: EventHistories) -> None:
    spells, names = histories.spells, histories.states.names
    follows, pause = np.diff(histories.person) == 0, spells.start[1:] - spells.end[:-1]
    for spell in np.flatnonzero(follows & (pause < -AGE_TOLERANCE)):
        raise _overlap(histories, spell, spell + 1)
    jumps = histories.continues[1:] & (spells.origin[1:] != spells.destination[:-1])
    for spell in np.flatnonzero(jumps):
        raise MsltError(
            f"{histories.where(spell, spell + 1)}: one spell leaves the person in "
            f"{names[spells.destination[spell]]} at age {number(spells.end[spell])}, but the next "
            f"starts in {names[spells.origin[spell + 1]]}. Make each `from` the `to` before it."
        )
    if pauses := int((follows & (pause > AGE_TOLERANCE)).sum()):
        histories.sheet.note(
            "unobserved-time",
            f"{count(pauses, 'break')} between one person's spells count as time not observed.",
        )
    unseen = follows & (pause > AGE_TOLERANCE) & (spells.origin[1:] != spells.destination[:-1])
    if unseen.any():
        histories.sheet.warn(
            "unseen-moves",
            f"The state changes unseen in {count(int(unseen.sum()), 'break')} (first: "
            f"{histories.sheet.place(histories.rows[unseen.argmax()])}), and no move is "
            "counted. If the spells meet, end each where the next starts and fill in `to`.",
        )


def _overlap(histories: EventHistories, first: Any, second: Any) -> MsltError:
    return MsltError(
        f"{histories.where(first, second)} overlap: one ends at age "
        f"{number(histories.spells.end[first])} and the next starts at "
        f"{number(histories.spells.start[second])}. Correct one, or give each person their own id."
    )
