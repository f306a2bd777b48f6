"""Commands for a table by age: its layout, its groups, and any rates or probabilities of moves."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.inspection import shapes
from mslt.inspection.mortality import (
    mortality_plans,
)
from mslt.inspection.plans import Plan, Source
from mslt.inspection.values import (
    SCALES,
    holding,
    is_counted,
    is_wide,
    key_columns,
    spare_columns,
    spoken_of,
    with_counts,
)
from mslt.io import across
from mslt.io.cells import rough_numbers, row_codes
from mslt.io.layouts import SUM_ROUNDING, as_moves, column_of_moves, split_moves
from mslt.io.life_tables import Value
from mslt.io.matrices import are_counts, with_row_labels
from mslt.io.move_names import moves_named
from mslt.io.sheet import Sheet
from mslt.phrases import fold

_COMMANDS = {"rate": "rates", "probability": "probabilities"}
_KINDS = {"rate": "transition rates", "probability": "transition probabilities"}
_PARITY = re.compile(r"(?:parity)? ?(\d{1,2})(?:\+|p|plus)?")


def has_values(sheet: Sheet) -> bool:
    """Say whether names, or a matrix's labels, already show which columns hold the values."""
    named = any(map(sheet.candidates, ("rate", "probability", "l", "prevalence")))
    return named or is_counted(sheet) or is_wide(sheet)


def table_plans(source: Source, plan: Plan) -> Iterator[Sequence[Plan]]:
    """Yield readings of the file, likeliest first. Each is a plan, then others to fall back on."""
    plan = shapes.with_periods(source.read(plan), plan)
    if not has_values(source.read(plan)) or not source.read(plan).candidates("age"):
        plan = shapes.running_across(source.read(plan), plan)
    plan = shapes.with_ages(source.read(plan), plan)
    sheet = source.read(plan)
    if not is_wide(sheet) and not any(map(sheet.candidates, ("qx", "l", "prevalence"))):
        plan = shapes.with_moves(sheet, plan)
        sheet = source.read(plan)
    if is_wide(sheet) or column_of_moves(sheet) or (sheet.peek("from") and sheet.peek("to")):
        plans = _of_moves(sheet, plan)
    else:
        plans = mortality_plans(sheet, plan) if sheet.peek("age") else iter(())
    for each in plans:
        sheet = source.read(each)
        whole, *one = (_with_ending(source, plan) for plan in _grouped(sheet, each))
        some = whole.adding(keep_going=True).assuming("a group that gives no table may be blank")
        yield [whole, *_mended(sheet, whole), *[some] * bool(one), *one]


def _mended(sheet: Sheet, plan: Plan) -> Iterator[Plan]:
    """Yield the plan with the usual remedies for what would stop it."""
    if plan.command == "durations":
        rule = "a cell without data is like that at the nearest duration"
        yield plan.adding(sparse="nearest").assuming(rule)
    elif plan.flags.get("absorbing") == "none":
        yield plan.adding(blank="zero").assuming("a blank is 0")
    elif plan.command == "rates" and "per" not in plan.flags:
        rate = sheet.peek("rate")
        if rate and np.nanmedian([0, *rough_numbers(sheet.frame[rate])]) < 0.5:
            yield plan.adding(per=1).assuming("the highest rates are meant as they stand")


def _grouped(sheet: Sheet, plan: Plan) -> Iterator[Plan]:
    value = sheet.peek("qx", "mx", "rate", "probability", "l", "events")
    return shapes.by_groups(sheet, plan, shapes.groups_in(sheet, key_columns(sheet, plan)), value)


def _of_moves(sheet: Sheet, plan: Plan) -> Iterator[Plan]:
    if is_wide(sheet):
        yield from _of_wide_moves(sheet, plan)
        return
    if is_counted(sheet):
        yield _for_value(sheet, plan, "rate", "events and exposure for each move")
        return
    named = sheet.peek("probability", "rate")
    for counted in () if named else with_counts(sheet, plan, "events", "exposure"):
        yield _for_value(sheet, counted, "rate", "events and exposure for each move")
    sheet = split_moves(sheet) or sheet
    origins = [name for name in key_columns(sheet, plan) if name != sheet.peek("to")]
    origins += shapes.groups_in(sheet, key_columns(sheet, plan))
    for column in [named] if named else [n for n in spare_columns(sheet) if n not in origins][:3]:
        values = np.nan_to_num(rough_numbers(sheet.frame[column]))
        total = _common_sum(np.bincount(row_codes(sheet.frame, origins), values).astype(float))
        if named:
            is_probability = named == sheet.peek("probability")
            value: Value = "probability" if is_probability or total else "rate"
            yield _for_value(sheet, plan.adding(per=total if total != 1 else None), value)
        elif total:
            own = holding(sheet, plan, column, "probability", f"each origin's sum is {total}")
            yield _for_value(sheet, own.adding(per=total if total != 1 else None), "probability")
        elif (values % 1 != 0).any():
            for value in _likelier(sheet, column):
                own = holding(sheet, plan, column, value, "it has a number for each move")
                yield _for_value(sheet, own.assuming(f"{column!r} holds {_KINDS[value]}"), value)


def _of_wide_moves(sheet: Sheet, plan: Plan) -> Iterator[Plan]:
    named = moves_named(sheet.columns)[0]
    if named:
        values = np.nan_to_num([rough_numbers(sheet.frame[name]) for name in named])
        origins = np.array([move.origin for move in named.values()])
        sums = [np.ravel([values[origins == origin].sum(axis=0) for origin in set(origins)])]
    else:
        sheet = with_row_labels(sheet)
        labels = str(across.find_states(sheet, ()))
        states = across.state_labels(sheet, labels, across.spare_numbers(sheet, [labels]))
        values = np.nan_to_num(
            [rough_numbers(sheet.frame[n]) for n in states if fold(n) != "total"]
        )
        tables = row_codes(sheet.frame, [*filter(None, [sheet.peek("age")])])
        sums = [values.sum(axis=0), np.ravel([np.bincount(tables, each) for each in values])]
    kinds = [move.kind for move in named.values() if move.kind]
    if not named and are_counts(sheet, values):
        yield _for_value(sheet, plan, "rate", "events and exposure for each move")
    elif total := next(filter(None, map(_common_sum, sums)), None):
        yield _for_value(sheet, plan.adding(per=total if total != 1 else None), "probability")
    elif kinds or (values < 0).any():
        for kind in dict.fromkeys(kinds or ["rate"]):
            yield _for_value(sheet, plan, "rate" if kind == "rate" else "probability")
    else:
        for value in _likelier(sheet, ""):
            yield _for_value(sheet, plan.assuming(f"the cells are {_KINDS[value]}"), value)


def _common_sum(sums: Floats) -> int | None:
    """Return 1, 100 or 1000 if that is what all add up to, but for those that are empty."""
    sums = sums[sums != 0]
    fits = (each for each in SCALES[:3] if (np.abs(sums / each - 1) <= 4 * SUM_ROUNDING).all())
    return next(fits, None) if len(sums) else None


def _likelier(sheet: Sheet, column: str) -> tuple[Value, Value]:
    return ("probability", "rate") if spoken_of(sheet, column) == "qx" else ("rate", "probability")


def _for_value(sheet: Sheet, plan: Plan, value: Value, kind: str = "") -> Plan:
    if sheet.peek("duration"):
        return plan.to("durations", f"{kind or _KINDS[value]}, by age and duration")
    return plan.to(_COMMANDS[value], kind or _KINDS[value])


def _with_ending(source: Source, plan: Plan) -> Plan:
    """Name the absorbing states where several are never left, or stop the table if none is."""
    if plan.command not in (*_COMMANDS.values(), "durations"):
        return plan
    try:
        sheet = source.read(plan)
        if not (is_wide(sheet) or column_of_moves(sheet) or sheet.peek("from")):
            return plan
        is_rate = plan.command == "rates" or (
            sheet.peek("duration") and not sheet.peek("probability")
        )
        value: Value = "rate" if is_rate else "probability"
        sheet = as_moves(sheet, value, plan.flags.get("by"), plan.flags.get("per"))
        ends = [sheet.labels(end) for end in ("from", "to")]
        happens = sheet.numbers("events" if is_counted(sheet) else value) > 0
    except MsltError:
        return plan
    origin, destination = (np.array([*map(fold, each.names), ""])[each.codes] for each in ends)
    moving = origin != destination
    never_left = [name for name in ends[1].names if fold(name) not in origin[moving & happens]]
    if not never_left or _are_parities(
        sheet, set(zip(origin[moving], destination[moving], strict=True))
    ):
        return shapes.ending(plan, [])
    if len(never_left) == len(ends[1].names):
        return plan
    return shapes.ending(plan, never_left, fold(never_left[0]) not in origin[moving])


def _are_parities(sheet: Sheet, moves: Collection[tuple[str, str]]) -> bool:
    """Say whether states count from 0 upwards, one at a time, at the ages of childbearing."""
    counts = [[_PARITY.fullmatch(state) for state in move] for move in moves]
    steps = {(int(one[1]), int(two[1])) if one and two else (0, 0) for one, two in counts}
    is_chain = steps == {(order, order + 1) for order in range(len(moves))}
    return is_chain and bool(30 < np.nanmax(sheet.ages().start) <= 60)
