"""Reading spells, and checking that each person's fit together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.ordering import begins_run, within_runs
from mslt.errors import MsltError
from mslt.inputs.clock import Clock, nearly_equal
from mslt.inputs.groups import Groups, read_groups
from mslt.inputs.records import (
    AFTER_END,
    BLANK_STATES,
    NO_AGE,
    REPEATS,
    Account,
    People,
    Records,
    check_weighted,
    read_people,
    read_states,
    with_undated_deaths,
)
from mslt.inputs.states import States, read_moves
from mslt.inputs.survey import Survey, SurveyOptions, read_survey
from mslt.io.sheet import Sheet
from mslt.methods.spells.status import (
    USUAL_STATUS,
    as_spells,
    read_status,
    warn_of_unused_status,
    with_starts,
)
from mslt.phrases import fold, number
from mslt.stats.spells import Spells, constant

AGE_ROLES = ("age_start", "age_end")
DATE_ROLES = ("birth", "date_start", "date_end")
CENSORED = (*BLANK_STATES, "censored", "censor", "cens")
# The length that is given to a spell which has an event and no length, in years: half a minute.
INSTANT = 1e-6
NOT_MADE, NO_WEIGHT = "another move that was possible", "weight 0"
JOINED, NO_LENGTH = "no length, joined to the spell before", "no length"
NO_END = "is not allowed. A censored spell ends when last seen."


@dataclass(frozen=True)
class EventHistories(Records):
    """Spells sorted by person and age. `survey` has the design of all the sheet's rows."""

    _each = ("spells",)

    people: People
    states: States
    groups: Groups
    survey: Survey
    clock: Clock
    spells: Spells

    @property
    def dies(self) -> Bools:
        return self.spells.moved & (self.spells.destination >= len(self.states.living))

    @property
    def continues(self) -> Bools:
        """Mark the spells that start where the same person's last one ended."""
        touching = np.abs(self.spells.start[1:] - self.spells.end[:-1]) <= AGE_TOLERANCE
        return ~begins_run(self.person) & np.append(False, touching)


@dataclass(frozen=True)
class SpellOptions:
    """What the user says of the spells."""

    by: options.Names
    absorbing: options.Names
    status: options.Names
    times: options.Names
    clock: Clock


def read_spells(sheet: Sheet, given: SpellOptions, design: SurveyOptions) -> EventHistories:
    """Read `id, age_start, age_end, from, to`, or dates in place of the ages."""
    histories = _sorted_spells(sheet, given, design)
    histories = _end_at_absorption(_drop_repeats(histories), chosen=given.absorbing is not None)
    histories = _join_instants(_lengthen_first_instants(histories))
    _check_sequence(histories)
    spells, is_weighted = histories.spells, histories.spells.weight > 0
    reached = spells.destination[is_weighted]
    check_weighted(histories.sheet, histories.states.living, spells.origin, is_weighted, reached)
    return histories.without(~is_weighted, NO_WEIGHT, by_design=True)


def _sorted_spells(sheet: Sheet, given: SpellOptions, design: SurveyOptions) -> EventHistories:
    status, absorbing = options.names(given.status), given.absorbing
    if status and not sheet.has("to"):
        is_timed = given.clock.entry_age or sheet.has("age_start") or sheet.has("birth")
        if not is_timed and (age := sheet.peek("age")):
            sheet.note(
                "time-scale",
                "Everyone starts at time 0, and the table's ages are times since then. If "
                f"{age} is the age at entry, add --entry-age {age} for a table by age.",
            )
        sheet, status = as_spells(sheet, design.id, status, given.times), []
    elif not status and len(times := options.names(given.times)) == 1 and sheet.has("to"):
        sheet = with_starts(sheet, design.id, times[0])
    elif not status and given.times is not None:
        raise MsltError("--times needs --status; or else one name, and a column `to`.")
    elif len(status) > 1 or given.times is not None:
        raise MsltError(
            f"{sheet.name} has a column `to`, so each row is one move. Give --status one column, "
            "and leave out --times."
        )
    roles = time_roles(sheet, design.id)
    people, clock = (
        read_people(sheet, design.id),
        replace(given.clock, birth="birth" if roles == DATE_ROLES else None),
    )
    start, end = _ages(sheet, people, roles, clock)
    read_states(sheet, "from")
    origins = set(map(fold, sheet.labels("from").names))
    censored = tuple(name for name in CENSORED if name not in origins)
    states, origin, destination = read_moves(
        replace(sheet, missing=sheet.missing + censored), absorbing
    )
    if status:
        destination = np.where(read_status(sheet, status[0]), destination, -1)
    else:
        warn_of_unused_status(sheet, (destination >= 0) & (destination != origin), destination)
    if (origin == destination).any():
        sheet.note("censored", "A spell whose `to` is its `from` counts as censored.")
    dies, undated = destination >= len(states.living), np.isnan(end)
    if clock.birth:
        end = np.where(dies, _deaths_in_spans(sheet, people, clock, start), end)
    sheet.refuse(end < start - AGE_TOLERANCE, roles[-1], "is before the spell's start. Correct it.")
    sheet.refuse(undated & ~dies, roles[-1], NO_END)
    deaths = np.flatnonzero(undated), np.flatnonzero(dies & ~undated)
    account = with_undated_deaths(Account(len(sheet)), sheet, roles[-1], *deaths, design.frequency)

    groups = read_groups(sheet, given.by)
    survey = read_survey(sheet, np.arange(len(sheet)), people, design)
    survey = replace(
        survey, weights=constant(survey.weights), frequencies=constant(survey.frequencies)
    )
    groups = replace(groups, codes=constant(groups.codes))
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
    person = people.codes[rows := people.order]
    rows = within_runs(rows, person, start, end, origin, destination)
    histories = EventHistories(
        sheet,
        people,
        rows,
        account,
        states,
        groups,
        survey,
        clock,
        _joined_up(spells.take(rows), person),
    )
    # Their deaths are in the account already.
    histories = histories.without(undated[rows], NO_AGE, by_design=True)
    return _one_row_each(histories) if status else histories


def time_roles(sheet: Sheet, id: str) -> tuple[str, ...]:
    roles = DATE_ROLES if not sheet.has(*AGE_ROLES) and sheet.has(*DATE_ROLES) else AGE_ROLES
    advice = "For dates, give birth, date_start and date_end. Name others with --column from=NAME."
    if not sheet.has("to") and any(map(sheet.has, USUAL_STATUS)):
        advice = "For one row per person, name each event's indicator with --status."
    elif sheet.has("to") and not sheet.has("age_start") and (time := sheet.peek("time", "age_end")):
        advice = f"If each spell starts where the last ended, or at 0, add --times {time}."
    elif not sheet.has("to") and not sheet.has("age"):
        advice += " For one row per person, name the events with --status."
    elif sheet.has("age") and not sheet.has("age_start"):
        advice = "For one row to a visit, use mslt panel; for rows by age and move, mslt rates."
    sheet.require(id, *roles, "from", "to", advice=advice)
    return roles


def _ages(
    sheet: Sheet, people: People, roles: Sequence[str], clock: Clock
) -> tuple[Floats, Floats]:
    """Return the ages at which spells start and end. Only an end may be NaN."""
    if clock.birth:
        sheet.refuse(
            np.isnan(clock.born(sheet, people)),
            roles[0],
            "is not allowed. Give each person's date of birth.",
        )
    start, end = np.round(clock.ages(sheet, people, *roles[-2:]), 9)
    sheet.refuse(np.isnan(start), roles[-2], "is not allowed. A spell starts when first seen.")
    sheet.refuse(start < 0, roles[-2], "is before birth. Correct it.")
    return start, np.where(nearly_equal(start, end), start, end)


def _deaths_in_spans(sheet: Sheet, people: People, clock: Clock, start: Floats) -> Floats:
    """Return the age at each end, or the middle of what is left of its year or month."""
    born, spans = clock.born(sheet, people), clock.spans(sheet, "date_end", "date_start")
    earliest, latest = (clock.age_at(born, each) for each in spans)
    if (earliest < latest).any():
        sheet.note(
            "vague-deaths",
            "A death known by year or month is put in the middle of the part of it that follows "
            "the spell's start.",
        )
    return np.where(latest > start, (np.maximum(earliest, start) + latest) / 2, latest).round(9)


def _joined_up(spells: Spells, person: Ints) -> Spells:
    """Start each spell where the one before it ends, if they differ only by rounding."""
    later = np.flatnonzero(~begins_run(person))
    later = later[spells.start[later] != spells.end[later - 1]]
    later = later[nearly_equal(spells.start[later], spells.end[later - 1])]
    if not len(later):
        return spells
    start = spells.start.copy()
    start[later] = spells.end[later - 1]
    end = np.where(spells.end == spells.start, start, spells.end)
    return replace(spells, start=start, end=end, entered=start)


def _one_row_each(histories: EventHistories) -> EventHistories:
    """Of a spell's rows, one for each move that was possible, keep the one that happened."""
    spells = histories.spells
    columns = (histories.person, spells.start, spells.end, spells.origin)
    order = np.lexsort((~spells.moved, *columns[::-1]))
    same = np.append(False, np.logical_and.reduce([np.diff(each[order]) == 0 for each in columns]))
    histories = histories.take(order)
    return histories.without(same & ~histories.spells.moved, NOT_MADE, by_design=True)


def _lengthen_first_instants(histories: EventHistories) -> EventHistories:
    """Give an instant to a move that comes as observation begins, so that it is at risk."""
    spells = histories.spells
    moves = (spells.end - spells.start <= AGE_TOLERANCE) & spells.moved
    if not moves.any():
        return histories
    # The spells that start at one age, when no earlier one of the person's reaches it.
    is_new = begins_run(histories.person) | begins_run(spells.start)
    moment = np.cumsum(is_new) - 1
    own = np.flatnonzero(np.isin(histories.person, histories.person[moves]))
    ends = pd.Series(np.where(spells.end[own] > spells.start[own], spells.end[own], -np.inf))
    reach, person = np.full(len(moves), np.nan), histories.person[own]
    reach[own] = ends.groupby(person).cummax().groupby(person).shift()
    is_first = ~(reach[is_new] >= spells.start[is_new] - AGE_TOLERANCE)[moment]
    if not (moves := moves & is_first).any():
        return histories
    net = np.zeros((moment[-1] + 1, len(histories.states.names)), dtype=np.int64)
    np.add.at(net, (moment[moves], spells.origin[moves]), 1)
    np.add.at(net, (moment[moves], spells.destination[moves]), -1)
    # Of several moves at once, the first leaves the state that is left more often than entered.
    openers = np.flatnonzero(
        moves & (spells.origin == net.argmax(axis=1)[moment]) & (net.max(axis=1) > 0)[moment]
    )
    openers = openers[np.unique(moment[openers], return_index=True)[1]]
    if not len(openers):
        return histories
    later = np.isin(moment, moment[openers])
    start = (spells.start + INSTANT * later).round(9)
    end, start[openers] = np.maximum(spells.end, start), spells.start[openers]
    text = "{count} of no length keep their move, an instant after they start."
    histories.sheet.note_count("instant-spells", text, len(openers), "spell")
    histories = replace(histories, spells=replace(spells, start=start, end=end, entered=start))
    return histories.take(within_runs(np.arange(len(start)), histories.person, start, end))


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
    same = np.logical_and.reduce([each[1:] == each[:-1] for each in (histories.person, *columns)])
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
    is_over = np.maximum(spells.origin, spells.destination) >= size
    may_go_on = ~begins_run(person)[1:] & (is_over[:-1] | (spells.end[:-1] > spells.end[1:]))
    if not (may_go_on.any() or (spells.origin >= size).any()):
        return histories
    reached = np.where(is_over, np.where(spells.origin >= size, spells.start, spells.end), np.inf)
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
    if not instant.any():
        return histories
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
        histories.sheet.note_count(
            "simultaneous-moves",
            "In {count}, several moves at one exact age count as one, from the first state to "
            "the last. To count each, set their ages slightly apart.",
            len(hosts),
            "case",
        )
    histories = histories.without(joined, JOINED, by_design=True)
    return histories.without(instant[~joined], NO_LENGTH)


def _check_sequence(histories: EventHistories) -> None:
    spells, names = histories.spells, histories.states.names
    follows, pause = ~begins_run(histories.person)[1:], spells.start[1:] - spells.end[:-1]
    for spell in np.flatnonzero(follows & (pause < -AGE_TOLERANCE)):
        raise _overlap(histories, spell, spell + 1)
    jumps = histories.continues[1:] & (spells.origin[1:] != spells.destination[:-1])
    for spell in np.flatnonzero(jumps):
        raise MsltError(
            f"{histories.where(spell, spell + 1)}: one spell leaves the person in "
            f"{names[spells.destination[spell]]} at age {number(spells.end[spell])}, but the next "
            f"starts in {names[spells.origin[spell + 1]]}. Make each `from` the `to` before it."
        )
    breaks = np.flatnonzero(follows & (pause > AGE_TOLERANCE))
    text = "{count} between one person's spells count as time not observed."
    histories.sheet.note_count("unobserved-time", text, len(breaks), "break")
    histories.sheet.warn_of_rows(
        "unseen-moves",
        "The state changes unseen in {count} (first: {first}), and no move is counted. If the "
        "spells meet, end each where the next starts and fill in `to`.",
        histories.rows[breaks[spells.origin[breaks + 1] != spells.destination[breaks]]],
        "break",
    )


def _overlap(histories: EventHistories, first: Any, second: Any) -> MsltError:
    return MsltError(
        f"{histories.where(first, second)} overlap: one ends at age "
        f"{number(histories.spells.end[first])} and the next starts at "
        f"{number(histories.spells.start[second])}. Correct one, or give each person their own id."
    )
