"""Other layouts as tidy rows of `age, from, to`: a column for each move, or a plain life table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.io import mortality
from mslt.io.cells import distinct
from mslt.io.life_tables import ALIVE, DEAD, Value, life_table_moves
from mslt.io.selection import group_codes
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing

# Single precision leaves sums and rewards this far from what was meant.
SLACK = 1e-5

_PREFIXES: dict[str, Value] = {
    **dict.fromkeys(("p", "pr", "prob"), "probability"),
    **dict.fromkeys(("m", "mu", "rate"), "rate"),
}
_NUMBERED = re.compile(
    r"([a-z]+)[_. ]?(?:(\d)(\d)|(\d+)[_. ](\d+)|_([^_]+)_([^_]+))", re.IGNORECASE
)
_ARROW = re.compile(r"(.+?)\s*(?:-+>|=>|→|>|\sto\s|_to_)\s*(.+)", re.IGNORECASE)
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
) -> Sheet:
    """Return a sheet with `from`, `to` and `value`, or the same sheet if it has no other layout.

    Values stay on the file's scale, so the caller still divides by `per`.
    """
    if sheet.has("from") or sheet.has("to") or not sheet.has("age"):
        return sheet
    groups = list(dict.fromkeys(options.names(by)))
    sheet.require(*groups, advice="Check the names given to --by.")
    if moves := _move_columns(sheet, value):
        return _from_wide(sheet, moves, value, groups, per)
    found = mortality.mortality_roles(sheet)
    if not (found.keys() & {*mortality.SOURCES, *mortality.COUNTS}):
        if sheet.has("events") or sheet.has("value"):
            sheet.require(
                "exposure",
                advice="Give the exposures in a second file with --exposure FILE, or say what a "
                f"column holds with --column {value}=NAME.",
            )
        return sheet
    if _has_unnamed_moves(sheet, groups):
        sheet.require("from", "to", advice="Name them with --column from=NAME,to=NAME.")
    sheet.note(
        "layout", f"There are no from and to columns, so this is a life table of {ALIVE} to {DEAD}."
    )
    return life_table_moves(sheet, found, value, groups, per, close)


def as_rewards(sheet: Sheet) -> Sheet:
    """Turn mcwr's columns, such as r1_12 (to state 1 for the move 1 to 2), into tidy rewards."""
    rewards = _reward_columns(sheet)
    if sheet.has("from") or not rewards:
        return sheet
    steps = _steps(sheet, list(_move_columns(sheet, "probability") or rewards.values()), [])
    amounts = np.concatenate([sheet.numbers(name)[steps.rows] for name in rewards.values()])
    labels = np.repeat(list(rewards), len(steps.rows), axis=0).T
    made = dict(zip(("state", "from", "to"), labels, strict=True))
    made |= {role: np.tile(ages, len(rewards)) for role, ages in steps.ages.items()}
    rows = np.tile(steps.rows, len(rewards))
    tidy = sheet.derive(rows, [sheet.column("age")], made | {"reward": amounts})
    return tidy.take(~np.isnan(amounts))


def _move_columns(sheet: Sheet, value: Value) -> dict[str, tuple[str, str]]:
    """Return the origin and destination of columns named like p12, m_1_2 or H->U."""
    moves, others = {}, []
    for name in sheet.columns:
        numbered = _NUMBERED.fullmatch(name)
        if numbered and numbered[1].lower() in _PREFIXES:
            origin, destination = filter(None, numbered.groups()[1:])
            if _PREFIXES[numbered[1].lower()] == value:
                moves[name] = (origin, destination)
            else:
                others.append(name)
        elif arrow := _ARROW.fullmatch(name):
            moves[name] = (arrow[1], arrow[2])
    if others and not moves:
        other = "rates" if value == "probability" else "probabilities"
        raise MsltError(
            f"The columns {listing(others)} of {sheet.name} are named like {other}. Use mslt "
            f"{other}, or name them like 1->2."
        )
    return moves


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
    numbered = all(_NUMBERED.fullmatch(name) or _REWARD.fullmatch(name) for name in columns)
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
