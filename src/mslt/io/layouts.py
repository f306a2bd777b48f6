"""Other layouts as tidy rows of `age, from, to`: columns of moves, matrices, life tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.io import clues, mortality, refusals, roles
from mslt.io.across import OTHER_END, spare_numbers
from mslt.io.ages import is_age
from mslt.io.causes import by_cause, without_all_causes
from mslt.io.cells import FIRST_ROWS, distinct, is_typed, rough_numbers, row_codes, texts_of
from mslt.io.life_tables import ALIVE, DEAD, Value, life_table_moves
from mslt.io.matrices import from_matrix, without_ages_in_labels, without_closed_rows
from mslt.io.move_names import NUMBERED, moves_named
from mslt.io.selection import group_codes
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing

# Single precision leaves sums and rewards this far from what was meant.
SLACK = 1e-5

# Probabilities printed to three decimals can miss a sum of 1 by this much.
SUM_ROUNDING = 0.005
_OTHER: dict[Value, Value] = {"rate": "probability", "probability": "rate"}
_OF_A_MOVE = ("from", "to", "rate", "probability", "events", "exposure", "ax", "width", "n", "se")
MOST_MOVES = 500
_OF_MOVES = re.compile("trans|move", re.IGNORECASE)
_PARITY_TABLE = re.compile(r"(w|l|L|b|Sb)\d+p?x|chix")
_REWARD = re.compile(r"r(\d)[_. ](\d)(\d)", re.IGNORECASE)


@dataclass(frozen=True)
class _Steps:
    """The rows that hold values, with their intervals if the file dates them by their end."""

    rows: Ints
    ages: dict[str, Floats]


def as_moves(
    sheet: Sheet,
    value: Value,
    by: options.Names = None,
    per: float | None = None,
    close: str | None = None,
    blank: str | None = None,
) -> Sheet:
    """Return a sheet with `from`, `to` and `value`, or the same sheet if it has no other layout.

    Values stay on the file's scale, so the caller still divides by `per`.
    """
    groups = list(dict.fromkeys(options.names(by)))
    if not len(sheet):
        return sheet
    sheet.require(*groups, advice="Check the names given to --by.")
    if not sheet.has("from", "to"):
        tidy = split_moves(sheet, groups)
        tidy = _from_columns(sheet, value, groups, per) if tidy is None else tidy
        tidy = from_matrix(sheet, value, groups, per) if tidy is None else tidy
        tidy = by_cause(sheet, value, groups, per) if tidy is None else tidy
        if tidy is None:
            return _from_life_table(
                without_all_causes(sheet, groups), value, groups, per, close, blank
            )
        sheet = tidy
    elif sheet.settings.across in OTHER_END and (cells := sheet.peek(value, "events")):
        sheet = without_closed_rows(sheet, cells)
    else:
        sheet = without_ages_in_labels(sheet)
    if not any(map(sheet.candidates, ("rate", "probability", "events"))):
        spare = spare_numbers(sheet, [str(sheet.find(name)) for name in groups])
        if advice := clues.offers(sheet, spare, has_moves=True):
            sheet.require(value, advice=advice)
        return sheet
    return _checked_kind(_at_every_age(sheet, groups), value, groups, per)


def _from_life_table(
    sheet: Sheet,
    value: Value,
    groups: Sequence[str],
    per: float | None,
    close: str | None,
    blank: str | None,
) -> Sheet:
    if sheet.has("from") or sheet.has("to"):
        absent, present = ("to", "from") if sheet.has("from") else ("from", "to")
        sheet.require(
            present,
            absent,
            advice=f"Name it with --column {absent}=NAME. If the other columns are named after "
            f"states, use --across {absent} --values {value}.",
        )
    if not sheet.has("age"):
        refusals.without_ages(sheet)
    found = mortality.mortality_roles(sheet)
    if not (found.keys() & {*mortality.SOURCES, *mortality.COUNTS}):
        refusals.without_mortality(sheet, groups, or_moves=True)
    if _has_unnamed_moves(sheet, groups):
        sheet.require("from", "to", advice="Name them with --column from=NAME,to=NAME.")
    sheet.note(
        "layout", f"There are no from and to columns, so this is a life table of {ALIVE} to {DEAD}."
    )
    return life_table_moves(sheet, found, value, groups, per, close, blank)


def _at_every_age(sheet: Sheet, groups: Sequence[str], values: Sequence[str] = ()) -> Sheet:
    """Start moves that have no ages at 0, unless some column could be ages under another name."""
    if sheet.has("age"):
        return sheet
    taken = {*values, *(c for role in (*_OF_A_MOVE, *groups) for c in sheet.candidates(role))}
    for name in (name for name in sheet.columns if name not in taken):
        counts = rough_numbers(sheet.frame[name]) - np.arange(len(sheet))
        numbers_rows = not values and sheet.position(name)[0] == "#" and set(counts) in ({0}, {1})
        is_named = re.search("age|alter|dur|time", name, re.IGNORECASE)
        if is_named or (not numbers_rows and clues.could_be_ages(sheet, name)):
            sheet.require(
                "age",
                advice=f"If {name!r} holds ages, say so with --column age={sheet.position(name)}. "
                f"If the values hold at every age, add --ignore {sheet.position(name)}.",
            )
    keys = [sheet.column(role) for role in ("from", "to", *groups) if sheet.has(role)]
    if row_codes(sheet.frame, keys).max() + 1 < len(sheet):
        sheet.require(
            "age",
            advice="Moves repeat: name the ages with --column age=NAME, or the groups with --by.",
        )
    sheet.note("no-ages", f"{sheet.name} has no ages, so its values hold at every age from 0.")
    return replace(sheet, frame=sheet.frame.assign(age=0))


def _checked_kind(sheet: Sheet, value: Value, groups: Sequence[str], per: float | None) -> Sheet:
    """Let values that sum to 1, staying included, be probabilities whatever they are called."""
    column = sheet.peek("rate")
    if column is None or sheet.candidates("events") or sheet.candidates("probability"):
        return sheet
    keys = [str(sheet.find(role)) for role in ("age", "from", *groups)]
    ends = [sheet.frame[sheet.find(role)].iloc[:FIRST_ROWS] for role in ("from", "to")]
    if not (ends[0].astype(str).to_numpy() == ends[1].astype(str).to_numpy()).any():
        return sheet
    values = rough_numbers(sheet.frame[column])
    if not _sum_to_one(values, row_codes(sheet.frame, keys), per):
        return sheet
    if value == "rate":
        raise MsltError(
            f"The values of {sheet.name} sum to 1 for each origin, staying included, so they are "
            "probabilities and not rates. Use mslt probabilities."
        )
    sheet.note("column-role", f"{column!r} sums to 1 for each origin, and was read as probability.")
    return replace(sheet, roles=sheet.roles | {"probability": column})


def _sum_to_one(values: Floats, origins: Ints, per: float | None) -> bool:
    sums = np.bincount(origins, np.nan_to_num(values)) / options.positive("--per", per or 1)
    return bool(sums.any() and (np.abs(sums[sums != 0] - 1) <= SUM_ROUNDING).all())


def as_rewards(sheet: Sheet, groups: list[str]) -> Sheet:
    """Turn mcwr's columns, such as r1_12 (to state 1 for the move 1 to 2), into tidy rewards."""
    rewards = _reward_columns(sheet)
    if sheet.has("from") or not rewards:
        return sheet
    moves = [n for n, move in moves_named(sheet.columns)[0].items() if move.kind != "rate"]
    sheet.used.update(moves)
    steps = _steps(sheet, moves or list(rewards.values()), groups)
    amounts = np.concatenate([sheet.numbers(name)[steps.rows] for name in rewards.values()])
    labels = np.repeat(list(rewards), len(steps.rows), axis=0).T
    made = dict(zip(("state", "from", "to"), labels, strict=True))
    made |= {role: np.tile(ages, len(rewards)) for role, ages in steps.ages.items()}
    rows = np.tile(steps.rows, len(rewards))
    tidy = sheet.derive(
        rows, [sheet.column(n) for n in ("age", *groups)], made | {"reward": amounts}
    )
    return tidy.take(~np.isnan(amounts))


def column_of_moves(sheet: Sheet, groups: Sequence[str] = ()) -> str | None:
    """Return a column whose labels each name a move, as H->U does."""
    if sheet.candidates("from") or sheet.candidates("to"):
        return None
    taken = {sheet.peek("age"), *sheet.roles.values(), *map(sheet.peek, groups)}
    for name in (n for n in sheet.columns[:20] if n not in taken and not is_typed(sheet.frame[n])):
        labels = texts_of(sheet.frame[name])[1]
        if not 1 < len(labels) <= MOST_MOVES or any(map(is_age, labels)):
            continue
        # "2010 to 2014" and "low to middle" are more likely groups.
        is_marked = _OF_MOVES.search(name) or all(re.search("[>→]", each) for each in labels)
        if is_marked and moves_named(labels)[0].keys() == set(labels):
            return name
    return None


def split_moves(sheet: Sheet, groups: Sequence[str] = ()) -> Sheet | None:
    """Return tidy moves if one column names them."""
    column = column_of_moves(sheet, groups)
    if column is None:
        return None
    codes, labels = texts_of(sheet.frame[sheet.column(column)])
    moves = moves_named(labels)[0]
    ends = np.array([moves[label][:2] for label in labels], dtype=object)[codes]
    sheet.note("layout", f"Each label of {column!r} was read as a move: {listing(moves)}.")
    frame = sheet.frame.drop(columns=column).assign(**{"from": ends[:, 0], "to": ends[:, 1]})
    return replace(sheet, frame=frame)


def _from_columns(
    sheet: Sheet, value: Value, groups: Sequence[str], per: float | None
) -> Sheet | None:
    """Return tidy moves if columns are named after them."""
    if sheet.has("from") or sheet.has("to"):
        return None
    taken = {*sheet.roles.values(), *map(sheet.find, groups)}
    named, errors = moves_named([name for name in sheet.columns if name not in taken])
    if not named:
        return None
    moves = {name: move[:2] for name, move in named.items() if move.kind != _OTHER[value]}
    if not moves:
        moves = {name: move[:2] for name, move in named.items()}
        _check_misnamed(sheet, moves, value, per)
    if errors:
        sheet.note(
            "unused-columns",
            f"{listing(errors, 4)} are standard errors or limits. They give no intervals, which "
            "need events and exposure.",
        )
    unused = [*errors, *(name for name in named if name not in moves)]
    if any(roles.PARITY.fullmatch(name) for name in moves):
        unused += [name for name in sheet.columns if _PARITY_TABLE.fullmatch(name)]
        sheet.note(
            "layout",
            "The states are parities, and m1x or q1x is the move from 0 to 1. To count the years "
            "at the highest parity too, add --absorbing none --close stop.",
        )
    sheet = _at_every_age(sheet.without(set(unused)), groups, list(moves))
    return _from_wide(sheet, moves, value, groups, per)


def _check_misnamed(
    sheet: Sheet, moves: dict[str, tuple[str, str]], value: Value, per: float | None
) -> None:
    """Refuse columns named like the other kind of value, unless their sums prove the command."""
    values = np.concatenate([rough_numbers(sheet.frame[name]) for name in moves])
    origins = np.unique([origin for origin, _ in moves.values()], return_inverse=True)[1]
    cells = (origins[:, None] * len(sheet) + np.arange(len(sheet))).ravel()
    stays = any(origin == destination for origin, destination in moves.values())
    if value == "probability" and stays and _sum_to_one(values, cells, per):
        sheet.note(
            "column-role",
            f"{listing(moves)} are named like rates, but sum to 1 for each origin as "
            "probabilities do.",
        )
        return
    other = "rates" if value == "probability" else "probabilities"
    raise MsltError(
        f"The columns {listing(moves)} of {sheet.name} are named like {other}. Use mslt "
        f"{other}, or name them like 1->2."
    )


def _has_unnamed_moves(sheet: Sheet, groups: Sequence[str]) -> bool:
    """Say whether ages repeat and two columns share labels, as origins and destinations would."""
    start = sheet.ages().start
    if groups or len(np.unique(start)) == len(start):
        return False
    cells = [distinct(sheet.frame[name])[1] for name in sheet.columns]
    words = [{c for c in each if isinstance(c, str) and c[:1].isalpha()} - {"NA"} for each in cells]
    return sum(map(len, words)) > len(set().union(*words))


def _reward_columns(sheet: Sheet) -> dict[tuple[str, ...], str]:
    return {m.groups(): name for name in sheet.columns if (m := _REWARD.fullmatch(name))}


def _steps(sheet: Sheet, columns: Sequence[str], groups: Sequence[str]) -> _Steps:
    """Find the intervals. A first row with no values shows that ages are their ends, as in mcwr."""
    codes, ages = group_codes(sheet, groups, columns), sheet.ages()
    order = np.lexsort((ages.start, codes))
    is_first = np.diff(codes[order], prepend=-1) != 0
    blank = np.isnan(np.fmax.reduce([sheet.numbers(name) for name in columns]))[order]
    numbered = all(NUMBERED.fullmatch(name) or _REWARD.fullmatch(name) for name in columns)
    labelled = sheet.has("width") or np.isfinite(ages.end).any()
    if not (numbered and blank[is_first].all()) or is_first.all() or labelled:
        return _Steps(np.arange(len(sheet)), {})
    sheet.note(
        "layout",
        "The first age has no values, so ages were read as the ends of intervals, as in mcwr. "
        "Results show their starts.",
    )
    ends, starts = ages.start[order][~is_first], np.roll(ages.start[order], 1)[~is_first]
    return _Steps(order[~is_first], {"age": starts, "width": ends - starts})


def _from_wide(
    sheet: Sheet,
    moves: dict[str, tuple[str, str]],
    value: Value,
    groups: Sequence[str],
    per: float | None,
) -> Sheet:
    steps = _steps(sheet, list(moves), groups)
    values = np.array([sheet.numbers(name, per)[steps.rows] for name in moves])
    origins, destinations = np.array(list(moves.values())).T
    made: dict[str, Any] = {role: np.tile(ages, len(moves)) for role, ages in steps.ages.items()}
    carried = [name for name in sheet.columns if name not in moves]
    if value == "probability":
        for origin in np.unique(origins):
            # Where the others already sum to 1, a blank can only be 0.
            own = origins == origin
            full = np.nansum(values[own], axis=0) >= (per or 1.0) * (1 - SLACK)
            values[own] = np.where(full, np.nan_to_num(values[own]), values[own])
        timing = _timing(sheet, steps, list(moves.values()), values > 0)
        if timing is not None:
            made["time_in_origin"] = timing.ravel()
    if steps.ages:
        carried.remove(sheet.column("age"))
    sheet.note("layout", f"Each of the columns {listing(moves)} was read as one move.")
    used = {*sheet.used, *map(sheet.find, [*groups, "ax", "width", "time_in_origin"])}
    if spare := [name for name in carried if name not in used]:
        sheet.warn(
            "unused-columns",
            f"These columns are not named like moves, and were not used: {listing(spare)}.",
        )
    made |= {
        "from": np.repeat(origins, len(steps.rows)),
        "to": np.repeat(destinations, len(steps.rows)),
        value: values.ravel(),
    }
    return sheet.derive(np.tile(steps.rows, len(moves)), carried, made)


def _timing(
    sheet: Sheet, steps: _Steps, moves: Sequence[tuple[str, str]], happens: Bools
) -> Floats | None:
    """Return the years (moves, steps) before each move, from reward columns or else from ax."""
    living = {fold(origin) for origin, _ in moves}
    if rewards := _reward_columns(sheet):
        amounts = {key: sheet.numbers(name)[steps.rows] for key, name in rewards.items()}
        widths = steps.ages.get("width")
        if widths is None:
            ages = np.unique(sheet.ages().start)
            widths = np.append(np.diff(ages), np.nan)[np.searchsorted(ages, sheet.ages().start)]
        timing = _rewards_as_timing(amounts, moves, living, widths, happens)
        if timing is not None:
            unused = "; ax was not used" if sheet.has("ax") else ""
            sheet.note(
                "layout",
                f"The reward columns give time_in_origin, the years before a move{unused}.",
            )
            return timing
        sheet.warn(
            "unused-columns",
            "The reward columns do not split each interval between origin and destination, "
            "so years do not use them. To add them up, give this file to --rewards too.",
        )
    if not sheet.has("ax"):
        return None
    sheet.note("layout", "ax gives time_in_origin for moves to absorbing states.")
    dies = np.array([fold(destination) not in living for _, destination in moves])
    return np.where(dies[:, None], sheet.numbers("ax")[steps.rows], np.nan)


def _rewards_as_timing(
    amounts: dict[tuple[str, ...], Floats],
    moves: Sequence[tuple[str, str]],
    living: set[str],
    widths: Floats,
    happens: Bools,
) -> Floats | None:
    """Return the origin's rewards if they and the destination's are shares of the interval."""
    timing = np.full(happens.shape, np.nan)
    for place, (origin, destination) in enumerate(moves):
        given = {key[0]: each for key, each in amounts.items() if key[1:] == (origin, destination)}
        before = given.pop(origin, np.zeros(len(widths)))
        after = given.pop(destination, np.zeros(len(widths)))
        misfit = np.isnan(before + after) | (np.nansum(np.abs(list(given.values())), axis=0) > 0)
        if destination in living:
            misfit |= np.abs(before + after - widths) > SLACK
        if (misfit & happens[place]).any():
            return None
        timing[place] = np.where(happens[place], before, np.nan)
    return timing
