"""Long panels, with one row for each person and visit, read as sorted and checked histories."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.errors import MsltError, warn
from mslt.io.sheet import Labels, Sheet
from mslt.models.account import Account
from mslt.phrases import fold, listing, number
from mslt.tables.states import States, classify

# State codes for a blank, and for "alive, but in which state is not known".
UNKNOWN, ALIVE = -1, -2
AFTER_END = "after an absorbing state"
BLANK_STATES = ("na", "nan", "n/a", ".")
_NONRESPONSE = re.compile(r"-\d+|9{2,}[78]?|\.[a-z]|refus\w+|(don.?t|not) know\w?|unknown|missing")


@dataclass(frozen=True)
class People:
    """Each row's person, numbered from 0 in the order of their sorted identifiers, `names`."""

    codes: Ints
    names: Sequence[str]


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
    columns = (id, age, state) if isinstance(age, str) else (id, state)
    sheet.require(*columns, advice=_advice(sheet))
    people = read_people(sheet, id)
    ages = sheet.numbers(age) if isinstance(age, str) else age
    labels = read_states(sheet, state, alive)

    rows = np.flatnonzero(~np.isnan(ages))
    if not len(rows):
        raise MsltError(f"{sheet.name}: no row has an age. Check the age column.")
    person, when = people.codes[rows], ages[rows]
    in_order = (np.diff(person) > 0) | ((np.diff(person) == 0) & (np.diff(when) > 0))
    if not in_order.all():
        # Of two rows for one visit, the one that says more about the state comes first.
        vagueness = (labels.codes[rows] < 0) * 1 + (labels.codes[rows] == UNKNOWN)
        rows = rows[np.lexsort((vagueness, when, person))]

    known = rows[labels.codes[rows] >= 0]
    moved = (np.diff(people.codes[known]) == 0) & (np.diff(labels.codes[known]) != 0)
    moved &= np.diff(ages[known]) > AGE_TOLERANCE
    left = {labels.names[code] for code in np.unique(labels.codes[known[:-1][moved]])}
    states = classify(labels.names, left, absorbing, sheet.notes)
    codes = np.array([*map(states.names.index, labels.names), ALIVE, UNKNOWN])[labels.codes[rows]]
    account = Account(len(sheet)).without("no age", len(sheet) - len(rows))
    coded = Histories(sheet, people, states, rows, people.codes[rows], ages[rows], codes, account)
    return _end_at_absorption(_drop_repeats(coded, covariates))


def read_people(sheet: Sheet, id: str) -> People:
    """Read identifiers. Unlike other labels, two that differ in letter case are two people."""
    codes, values = pd.factorize(sheet.frame[sheet.column(id)])
    texts = pd.Index(np.asarray(values)).astype(str).str.strip()
    if pd.api.types.is_float_dtype(values):
        texts = texts.str.removesuffix(".0")
    blank = np.append(texts.isin(["", "NA", "."]), True)
    sheet.refuse(blank[codes], id, "identifies nobody. Fill it in, or remove the row.")
    merged, names = pd.factorize(texts, sort=True)
    # Shorter first, so that numbers come in their own order.
    order = np.argsort(names.str.len().to_numpy(), kind="stable")
    return People(np.argsort(order)[merged][codes], names[order].tolist())


def read_states(sheet: Sheet, column: str, alive: options.Names = None) -> Labels:
    """Read a column of observed states. Codes are UNKNOWN for a blank and ALIVE for `alive`."""
    labels = sheet.labels(column, BLANK_STATES)
    vague = set(map(fold, options.names(alive)))
    names = tuple(name for name in labels.names if fold(name) not in vague)
    if not names:
        raise MsltError(f"{sheet.name}: column {column!r} holds no state. Check --state.")
    if suspect := [name for name in names if _NONRESPONSE.fullmatch(fold(name))]:
        sheet.note(
            warn(
                f"Column {column!r} has {listing(suspect)}, counted as a state. If it means that "
                f"the state is not known, add --missing={','.join(suspect)}."
            )
        )
    places = [names.index(name) if name in names else ALIVE for name in labels.names]
    return Labels(np.array([*places, UNKNOWN])[labels.codes], names)


def _advice(sheet: Sheet) -> str:
    if sheet.has("age_start") or sheet.has("age_end"):
        return "These are spells: use mslt spells."
    if sheet.has("from", "to", "probability"):
        return "For transition probabilities, use mslt probabilities."
    if sheet.has("from", "to") and (sheet.has("rate") or sheet.has("exposure")):
        return "For rates, or events and exposure, use mslt rates."
    return "Name the columns with --id, --age and --state."


def _drop_repeats(histories: Histories, covariates: Collection[str]) -> Histories:
    state = histories.state
    first = np.flatnonzero(histories.has_next[:-1] & (np.diff(histories.age) <= AGE_TOLERANCE))
    second = first + 1
    is_dead = state[first] >= len(histories.states.living)
    says_less = (state[second] == UNKNOWN) | ((state[second] == ALIVE) & ~is_dead)
    conflicts = {"state": (state[first] != state[second]) & ~says_less}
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
    return histories.without(repeats, "repeats another row")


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
            "or check --absorbing."
        )
    if (state[visits] != state[end[visits]]).any():
        histories.sheet.note("Where one absorbing state follows another, the first counts.")
    return histories.without(later, AFTER_END)
