"""Event histories in which indicators say which moves happened."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.records import NO, YES, read_indicator, read_people
from mslt.inputs.states import DEAD, DEATH
from mslt.io.sheet import Sheet
from mslt.phrases import count, fold, listing

USUAL_STATUS = (
    "status",
    "event",
    "events",
    "d",
    "delta",
    "fail",
    "failure",
    "died",
    "death",
    "dead",
)
USUAL_CENSORED = ("censored", "censor", "cens")
ALIVE, EVENT_FREE = "alive", "event-free"
# In place of a code: the column holds the event's time, or any code above 0 that is not named.
WHEN, POSITIVE = "when", "positive"
CODES = (
    " If it has codes, name their states, as in --status relapse={0}:1,dead={0}:2, or give all "
    "above 0 one state with dead={0}:positive. If it holds the time of the event, and a blank for "
    "none, write dead={0}:when."
)


def read_status(sheet: Sheet, column: str, advice: str = "") -> Bools:
    """Mark the rows whose event happened."""
    sheet.require(column, advice="Check the names given to --status.")
    problem = "is no status. Write 1 where the event happened and 0 where it did not."
    return read_indicator(sheet, column, problem + advice)


def warn_of_unused_status(sheet: Sheet, moved: Bools, destination: Ints) -> None:
    """Warn of a column that seems to say that some of the rows that `moved` are censored."""
    for name in status_columns(sheet):
        labels = replace(sheet, notes=[], used=set(), played=set(), repeated=()).labels(name)
        words = np.array([*map(fold, labels.names), ""])
        is_reversed = fold(name).strip("_") in USUAL_CENSORED
        denied = moved & np.isin(words, YES if is_reversed else NO)[labels.codes]
        is_indicator = np.isin(words, [*YES, *NO])[labels.codes].all() and name not in sheet.used
        ends = (set(np.unique(destination[own])) for own in (denied, moved & ~denied))
        sheet.report(_warn_of_denied, (is_indicator, int(denied.sum()), *ends), name, is_reversed)


def status_columns(sheet: Sheet) -> list[str]:
    """Return the columns whose names suggest that they say which rows are censored."""
    return [n for n in sheet.columns if fold(n).strip("_") in (*USUAL_STATUS, *USUAL_CENSORED)]


def _warn_of_denied(sheet: Sheet, tallies: Sequence[Any], name: str, is_reversed: bool) -> None:
    is_indicator, rows, denied, granted = zip(*tallies, strict=True)
    # An indicator of one event, such as death, is 0 at every other move.
    if all(is_indicator) and set().union(*denied) & set().union(*granted):
        remedy = "turn it into 1 for a move and 0 for none, and " * is_reversed
        sheet.warn(
            "unused-status",
            f"{count(sum(rows), 'row')} count as moves, though the column {name!r} "
            f"seems to say that they are censored. If so, {remedy}add --status {name}.",
        )


def as_spells(sheet: Sheet, id: str, status: options.Names, times: options.Names) -> Sheet:
    """Turn one row per person, with a time and an indicator for each event, into spells.

    Each event leads to a state of its own, from whichever state the one before it led to.
    """
    given = [text.rpartition("=") for text in options.names(status)]
    columns, codes = zip(*(_column_and_code(sheet, text) for _, _, text in given), strict=True)
    states = [
        state.strip() or code * (code not in (WHEN, POSITIVE)) or _state_of(column, len(given))
        for (state, _, _), column, code in zip(given, columns, codes, strict=True)
    ]
    if WHEN in codes and not times:
        raise MsltError("Name the column that holds the end of follow-up with --times.")
    timed = _time_columns(sheet, columns, options.names(times))
    start_role, end_role = (
        ("date_start", "date_end") if sheet.has("birth", "date_start") else ("age_start", "age_end")
    )
    read = sheet.dates if start_role == "date_start" else sheet.numbers
    happened = np.column_stack(list(_events(sheet, columns, codes, read)))
    when = np.column_stack([read(name) for name in timed])
    followed = np.full(len(sheet), np.nan)
    for place, name in enumerate(timed):
        if codes[place] == WHEN:
            own = read(columns[place])
            late = f"is after the end of follow-up in {name!r}. Correct one of the two."
            sheet.refuse(own > when[:, place], columns[place], late)
            followed = np.fmax(followed, when[:, place])
            when[:, place] = np.where(happened[:, place], own, when[:, place])
        sheet.refuse(
            happened[:, place] & np.isnan(when[:, place]),
            name,
            f"leaves {columns[place]} without a time. Fill it in.",
        )
    last = np.fmax(followed, np.fmax.reduce(when, axis=1))
    sheet.refuse(np.isnan(last), timed[-1], "is not allowed. Give the time when last seen.")
    if shorter := int((~happened & (when < last[:, None])).any(axis=1).sum()):
        sheet.warn(
            "uneven-follow-up",
            f"For {count(shorter, 'person', 'people')}, one event is followed for less time than "
            "another, and is taken not to happen after that.",
        )

    # Of events at one time, death is the last.
    is_death = np.array([fold(state) in (DEAD, *DEATH) for state in states])
    order = np.lexsort((np.broadcast_to(is_death, when.shape), np.where(happened, when, np.inf)))
    ends = np.column_stack(
        [np.take_along_axis(np.where(happened, when, last[:, None]), order, 1), last]
    )
    reached = np.where(np.take_along_axis(happened, order, 1), np.array(states, object)[order], "")
    reached = np.column_stack([reached, np.full(len(sheet), "", object)])
    first = read(start_role) if sheet.has(start_role) else np.zeros(len(sheet))
    starts = np.column_stack([first, ends[:, :-1]])
    origins = np.column_stack([_first_states(sheet, len(states)), reached[:, :-1]])
    is_spell = (origins != "") & ((reached != "") | (ends > starts))
    is_spell[:, 0] = True
    rows = np.nonzero(is_spell)[0]
    made = {start_role: starts, end_role: ends, "from": origins, "to": reached}
    stacked = {name: values[is_spell] for name, values in made.items()}
    if not sheet.has(id) and id == "id":
        stacked[id] = sheet.frame.index.to_numpy()[rows]
    events = (
        f"{state} (at {flag})" if code == WHEN else f"{state} ({flag} at {time})"
        for state, flag, code, time in zip(states, columns, codes, timed, strict=True)
    )
    sheet.note(
        "layout",
        f"Read as one row per person, whose events lead to {listing(events)}. Rows are counted "
        "once for each spell.",
    )
    replaced = {sheet.find(name) for name in (*made, *columns, *timed)}
    spells = sheet.derive(rows, [name for name in sheet.columns if name not in replaced], stacked)
    # Spells have no one age, so a column of that name is not a part that must be read.
    return replace(spells, roles={r: c for r, c in spells.roles.items() if r in sheet.roles})


def with_starts(sheet: Sheet, id: str, time: str) -> Sheet:
    """Start each spell where the person's last one ended, if rows give only the `time` of ends."""
    sheet.require(id, time, advice="Check the names given to --id and --times.")
    if (start := sheet.peek("age_start", "date_start")) is not None:
        raise MsltError(
            f"{sheet.name} has the starts of spells, in {start!r}. Leave out --times, and name "
            "their ends with --column."
        )
    person, end = read_people(sheet, id).codes, sheet.numbers(time)
    sheet.refuse(np.isnan(end), time, "is not allowed. Give the time at which the spell ends.")
    order, starts = np.lexsort((end, person)), np.zeros(len(sheet))
    starts[order[1:]] = np.where(np.diff(person[order]) == 0, end[order[:-1]], 0)
    sheet.note(
        "layout",
        f"Spells end at {time}. Each person's first starts at time 0, and the others where the "
        "one before ends.",
    )
    carried = [name for name in sheet.columns if name != sheet.find(time)]
    spells = sheet.derive(np.arange(len(sheet)), carried, {"age_start": starts, "age_end": end})
    return replace(spells, roles={r: c for r, c in spells.roles.items() if r in sheet.roles})


def _column_and_code(sheet: Sheet, text: str) -> tuple[str, str]:
    column, sign, code = (part.strip() for part in text.rpartition(":"))
    return (column, code) if sign and not sheet.has(text.strip()) else (text.strip(), "")


def _events(
    sheet: Sheet, columns: Sequence[str], codes: Sequence[str], read: Callable[[str], Floats]
) -> Iterator[Bools]:
    """Mark the people to whom each event happened, as an indicator or one of a column's codes."""
    for column, code in zip(columns, codes, strict=True):
        if not code:
            yield read_status(sheet, column, CODES.format(column))
            continue
        sheet.require(column, advice="Check the names given to --status.")
        if code == WHEN:
            own = read(column)
            zero = f"may mean no event. If so, add --missing {column}=0; if not, make it above 0."
            sheet.refuse(own == 0, column, zero)
            yield ~np.isnan(own)
            continue
        labels = sheet.labels(column)
        sheet.refuse(labels.codes < 0, column, "is no status. Fill it in, or remove the row.")
        named = {fold(own) for name, own in zip(columns, codes, strict=True) if name == column}
        wanted, words = {fold(code)}, np.array([*map(fold, labels.names)])
        if POSITIVE in named and POSITIVE not in words:
            above = set(words[np.unique(labels.codes[sheet.numbers(column) > 0])]) - named
            named, wanted = (named | above) - {POSITIVE}, above if code == POSITIVE else wanted
        rest = [name for name in labels.names if fold(name) not in named]
        if len(rest) > 1 or not named <= set(map(fold, labels.names)):
            raise MsltError(
                f"The column {column!r} has the codes {listing(labels.names)}. Give each of them a "
                "state in --status, but for the one that means censored. "
                f"STATE={column}:{POSITIVE} takes all other codes above 0."
            )
        if rest:
            sheet.note("censored", f"In {column!r}, {rest[0]} means censored.")
        yield np.isin(words, list(wanted))[labels.codes]


def _state_of(column: str, events: int) -> str:
    is_death = fold(column) in DEATH or (events == 1 and fold(column) in USUAL_STATUS)
    return DEAD if is_death else column.strip()


def _first_states(sheet: Sheet, events: int) -> Floats:
    if not sheet.has("from"):
        return np.full(len(sheet), ALIVE if events == 1 else EVENT_FREE, object)
    labels = sheet.labels("from")
    sheet.refuse(labels.codes < 0, "from", "is no state. Fill it in, or remove the row.")
    return np.array(labels.names, object)[labels.codes]


def _time_columns(sheet: Sheet, columns: Sequence[str], given: Sequence[str]) -> list[str]:
    if given:
        if len(given) not in (1, len(columns)):
            raise MsltError("--times needs one column for each of --status, or one for all.")
        sheet.require(*given, advice="Check the names given to --times.")
        return list(given) * (len(columns) // len(given))
    found = []
    for column in columns:
        stem = (
            fold(column).removesuffix("status").removesuffix("stat").removesuffix(".s").strip("_.")
        )
        names = (
            f"{stem}time",
            f"time{stem}",
            f"{stem}age",
            f"age{stem}",
            f"{stem}date",
            stem,
            "time",
            "age_end",
            "date_end",
        )
        known = tuple(
            n for n in names if n not in ("", "age") and sheet.find(n) not in (None, *columns)
        )
        if not known:
            raise MsltError(
                f"{sheet.name} has no column `to`, so each of --status is an event, but nothing "
                f"gives the time of {column}. Name the columns of times with --times."
            )
        found.append(known[0])
    return found
