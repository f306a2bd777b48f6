"""Long panels, with one row for each person and visit, read as sorted and checked histories."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.ordering import begins_run, within_runs
from mslt.errors import MsltError
from mslt.inputs.clock import SINGLE_PRECISION, Clock, nearly_equal
from mslt.inputs.records import (
    AFTER_END,
    ALIVE,
    BLANK_STATES,
    NO_AGE,
    REPEATS,
    UNKNOWN,
    Account,
    People,
    Records,
    one_each,
    read_people,
    read_states,
    with_undated_deaths,
)
from mslt.inputs.states import DEAD, DEATH, States, classify
from mslt.io.sheet import Sheet
from mslt.notes import Note, except_for
from mslt.phrases import fold, listing, number

RARELY_LEFT = 0.02
HALF_A_DAY = 0.5 / 365.25


@dataclass(frozen=True)
class VisitColumns:
    """The columns that lay out the visits. The `clock` reads `date`, or else `age`.

    Two rows for one visit must agree in the `others`, such as covariates and the weight. `sets`
    has the states that some codes in `state` stand for.
    """

    id: str = "id"
    age: str = "age"
    state: str = "state"
    frequency: str | None = None
    others: Collection[str] = ()
    clock: Clock = field(default_factory=Clock)
    date: str | None = None
    death: str | None = None
    sets: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def found_in(self, sheet: Sheet) -> "VisitColumns":
        """Take columns named birth, date and death for what they say, in a file without ages."""
        if self.date or self.age != "age" or sheet.has("age") or not sheet.has("birth", "date"):
            return self
        death = self.death or ("death" if sheet.has("death") else None)
        named = listing(filter(None, ("birth", "date", death)))
        sheet.note(
            "date-columns", f"There is no column of ages, so the dates in {named} give them."
        )
        return replace(self, clock=replace(self.clock, birth="birth"), date="date", death=death)

    def require(self, sheet: Sheet) -> None:
        timing = filter(None, (*self.clock.columns, self.date or self.age, self.death))
        advice = other_commands(sheet) or "Name them with --id, --age and --state."
        sheet.require(self.id, *timing, self.state, advice=advice)


@dataclass(frozen=True)
class Histories(Records):
    """Visits sorted by person and age. A history ends at its first absorbing state.

    Attributes
    ----------
    state : (visits,)
        A place in `states.names`, or UNKNOWN, or ALIVE.
    since : (visits,), optional
        Where some deaths are not dated exactly, the earliest age of each, and `age` is the latest.
        It is -inf for any time since the visit before, and `age` itself for all else.
    """

    _each = ("age", "state", "since")

    people: People
    states: States
    age: Floats
    state: Ints
    since: Floats | None = None

    @cached_property
    def has_next(self) -> Bools:
        """Mark the visits that another of the same person follows."""
        return ~np.roll(begins_run(self.person), -1)

    @cached_property
    def dies(self) -> Bools:
        dies = self.state >= len(self.states.living)
        dies.flags.writeable = False
        return dies

    @property
    def earliest(self) -> Floats:
        return self.age if self.since is None else self.since

    @property
    def is_first(self) -> Bools:
        return ~np.roll(self.has_next, 1)

    def alive_at(self, after: Bools, ages: Floats) -> "Histories":
        """Add a record, which shares its row, `after` some visits: alive, state unknown."""
        longer = self.take(np.repeat(np.arange(len(after)), 1 + after))
        added = (np.cumsum(1 + after) - 1)[after]
        longer.state[added] = ALIVE
        longer.age[added] = longer.earliest[added] = ages[after]
        return longer


def read_histories(
    sheet: Sheet,
    columns: VisitColumns,
    absorbing: options.Names = None,
    *,
    alive: options.Names = None,
    dated: bool = True,
) -> Histories:
    """Sort a long panel, drop what repeats or follows death, and refuse what conflicts.

    Parameters
    ----------
    alive
        Labels that mean "alive, state unknown".
    dated
        Whether a death's age may be its own, and so the same as that of the last visit.
    """
    visits = _sort_visits(sheet, columns, absorbing, alive, dated)
    known = visits if (visits.state >= 0).all() else visits.take(np.flatnonzero(visits.state >= 0))
    seen, names = known.state, visits.states.living
    moved = np.flatnonzero(known.has_next[:-1] & (seen[1:] != seen[:-1]))
    moves = [np.bincount(seen[each], minlength=len(names)) for each in (moved, moved + 1)]
    has_no_rows = bool(columns.death) and DEAD not in map(fold, names)
    states = sheet.settle(_find_states, (len(visits.rows), *moves), names, absorbing, has_no_rows)
    return _in_states(visits, states, columns)


def _sort_visits(
    sheet: Sheet, columns: VisitColumns, absorbing: options.Names, alive: options.Names, dated: bool
) -> Histories:
    """Sort the visits and drop repeats. Every state still counts as living."""
    columns.require(sheet)
    people = read_people(sheet, columns.id)
    (ages,) = columns.clock.ages(sheet, people, columns.date or columns.age)
    labels, since = read_states(sheet, columns.state, alive, columns.sets), None
    ends = set(map(fold, options.names(absorbing))) - {"none"} or {DEAD, *DEATH[1:]}
    is_end = np.array([*(fold(name) in ends for name in labels.names), False, False])
    if columns.date:
        born, times = (
            columns.clock.born(sheet, people),
            columns.clock.spans(sheet, *[columns.date] * 2),
        )
        since, ages = (
            np.where(is_end[labels.codes], columns.clock.age_at(born, each), ages) for each in times
        )

    rows, order = people.order, ages
    if (ageless := np.isnan(ages)).any():
        rows = rows[~ageless[rows]]
    person, age = people.codes[rows], ages[rows]
    if not (is_plain := _in_order(person, age)):
        rows = within_runs(rows, person, ages)
        is_plain = _in_order(person, age := ages[rows])
    if not is_plain:
        same = np.flatnonzero(
            (np.diff(person) == 0) & nearly_equal(ages[rows[1:]], ages[rows[:-1]])
        )
        ages[rows[same + 1]] = ages[rows[same]]
        # A death comes after a visit at its own age, and does not conflict with it.
        order = ages + 10 * AGE_TOLERANCE * (is_end & dated)[labels.codes]
        # Of two rows for one visit, the one that says more about the state comes first.
        vagueness = (labels.codes < 0) * 1 + (labels.codes == UNKNOWN)
        rows = within_runs(rows, person, order, vagueness)
        age = order[rows]
    account = Account(len(sheet)).without(NO_AGE, len(sheet) - len(rows))
    visits = Histories(
        sheet,
        people,
        rows,
        account,
        States(labels.names, ()),
        age,
        labels.codes[rows],
        None if since is None else since[rows],
        is_part=True,
    )
    others = [name for name in columns.others if sheet.has(name)]
    return visits if is_plain else _after_last_visit(_drop_repeats(visits, others), ages)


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
    """Say whether each visit comes clearly later than the person's one before."""
    least = max(SINGLE_PRECISION * max(age.max(initial=1), -age.min(initial=0)), AGE_TOLERANCE)
    return bool((begins_run(person)[1:] | (np.diff(age) > least)).all())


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
    return histories.without(repeats, REPEATS, by_design=True)


def _find_states(
    sheet: Sheet,
    tallies: Sequence[tuple[int, Ints, Ints]],
    names: Sequence[str],
    absorbing: options.Names,
    has_no_rows: bool,
) -> States:
    """Find the absorbing states, given the visits and how often each state is left and entered."""
    visits, exits, entries = (np.sum(each, axis=0) for each in zip(*tallies, strict=True))
    if not visits:
        raise MsltError(f"{sheet.name}: no row has an age. Check the age column.")
    left = {name for name, amount in zip(names, exits, strict=True) if amount}
    absorbing = "none" if has_no_rows and absorbing is None else absorbing
    if absorbing is None and exits.all() and DEAD not in map(fold, names):
        # One wrong row must not turn death into a state that people leave.
        is_rarely_left = exits <= RARELY_LEFT * entries
        ends = [
            n for n, rare in zip(names, is_rarely_left, strict=True) if rare or fold(n) in DEATH
        ]
        absorbing = ends or None
    states = classify(names, left, absorbing, notes := list[Note]())
    # A state that only a date of death ends would look as if it were never left.
    sheet.add(*except_for(notes, "never-left") if has_no_rows else notes)
    return states


def _in_states(visits: Histories, states: States, columns: VisitColumns) -> Histories:
    """Number the absorbing states after the living, and end each history at the first of them."""
    places = np.array([*map(states.names.index, visits.states.living), ALIVE, UNKNOWN])
    histories = _end_at_absorption(replace(visits, states=states, state=places[visits.state]))
    if columns.death:
        histories = _date_deaths(histories, columns)
    sheet, people, undated = histories.sheet, histories.people, np.zeros(0, dtype=np.int64)
    if NO_AGE in histories.account.left_out:
        is_end = _state_of_rows(sheet, columns, histories.states) >= len(states.living)
        undated = np.flatnonzero(is_end & ~np.isin(people.codes, histories.person[histories.dies]))
        undated = np.sort(undated[np.unique(people.codes[undated], return_index=True)[1]])
    deaths = undated, histories.rows[histories.dies]
    account = with_undated_deaths(
        histories.account, sheet, columns.date or columns.age, *deaths, columns.frequency
    )
    return replace(histories, account=account)


def _ages_at_death(histories: Histories, columns: VisitColumns) -> list[Floats]:
    """Return each person's earliest and latest age at the date in `death`; NaN if there is none."""
    sheet, people, clock, death = (
        histories.sheet,
        histories.people,
        columns.clock,
        str(columns.death),
    )
    living, found = ~histories.dies, []
    born = clock.births_by_last_row(sheet, people, histories.rows[living], histories.age[living])
    for times in clock.spans(sheet, death, str(columns.date or clock.year)):
        each = np.empty(len(born))
        each[people.codes] = one_each(sheet, people, death, times)
        found.append(clock.age_at(born, each))
    return found


def _state_of_rows(sheet: Sheet, columns: VisitColumns, states: States) -> Ints:
    labels = sheet.labels(columns.state, BLANK_STATES)
    places = {fold(name): place for place, name in enumerate(states.names)}
    places |= {fold(code): places.get(fold(own[0]), -1) for code, own in columns.sets.items()}
    return np.array([*(places.get(fold(name), -1) for name in labels.names), -1])[labels.codes]


def _end_at_absorption(histories: Histories) -> Histories:
    state, names = histories.state, histories.states.names
    ends = np.flatnonzero(state >= len(histories.states.living))
    if not histories.has_next[ends].any():
        return histories
    ends = ends[begins_run(histories.person[ends])]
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
        histories.sheet.note(
            "first-absorption", "Where one absorbing state follows another, the first counts."
        )
    return histories.without(later, AFTER_END, by_design=True)


def _date_deaths(histories: Histories, columns: VisitColumns) -> Histories:
    """End each history at the person's date of death, whether or not a row records the death."""
    sheet, states = histories.sheet, histories.states
    earliest, deaths = _ages_at_death(histories, columns)
    if not states.absorbing:
        states = States(states.living, (DEAD,))
    size, age_at_death = len(states.living), deaths[histories.person]
    is_late = histories.age > age_at_death + AGE_TOLERANCE
    is_dead = histories.state >= size
    for visit in np.flatnonzero(is_late & ~is_dead & (histories.state != UNKNOWN)).tolist():
        raise MsltError(
            f"{histories.where(visit)}: the person is seen alive after the date in "
            f"{columns.death!r}. Correct one of the dates."
        )
    is_early = histories.age < earliest[histories.person] - AGE_TOLERANCE
    for visit in np.flatnonzero(is_dead & is_early).tolist():
        raise MsltError(
            f"{histories.where(visit)}: the person is {states.names[histories.state[visit]]} "
            f"before the date in {columns.death!r}. Correct one of the dates."
        )
    # A blank state shows nothing, so it cannot narrow the time of death.
    is_late |= (histories.state == UNKNOWN) & (histories.age > earliest[histories.person])
    histories = replace(histories, states=states, since=np.where(is_dead, -np.inf, histories.age))
    histories = histories.without(is_late & ~is_dead, AFTER_END)

    # A row that records a death often has no date of interview, and so was left out until now.
    state_of_row = _state_of_rows(sheet, columns, states)
    times = sheet.dates(columns.date) if columns.date else sheet.numbers(columns.age)
    undated = np.flatnonzero((state_of_row >= size) & np.isnan(times))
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

    # A death on the day of a visit comes after it.
    ages = np.maximum(deaths[people], histories.age[lasts] + HALF_A_DAY)
    ends = {
        "rows": np.where(has_row, record[people], histories.rows[lasts]),
        "age": ages,
        "since": np.where(earliest[people] < deaths[people], earliest[people], ages),
        "state": np.where(has_row, state_of_row[record[people]], size),
    }
    kept = ~(is_dead & np.isin(histories.person, people))
    after = np.cumsum(kept)[lasts]
    arrays: dict[str, Any] = {
        name: np.insert(getattr(histories, name)[kept], after, ends[name]) for name in ends
    }
    account = histories.account.without(NO_AGE, -int(np.isin(record[people], undated).sum()))

    return replace(histories, account=account, **arrays)


def _after_last_visit(histories: Histories, ages: Floats) -> Histories:
    """Give visits their own `ages`, but put a death that shares one with a visit just after it."""
    age = ages[histories.rows]
    tied = np.flatnonzero(histories.has_next[:-1] & (np.diff(age) <= AGE_TOLERANCE)) + 1
    if len(tied):
        age[tied] += HALF_A_DAY
        histories.sheet.note(
            "deaths-at-visits",
            "A death at the very age of a visit is taken to follow it by half a day.",
        )
    if histories.since is None:
        return replace(histories, age=age)
    is_vague = histories.since < ages[histories.rows] - HALF_A_DAY
    return replace(histories, age=age, since=np.where(is_vague, histories.since, age))
