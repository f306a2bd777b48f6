"""Which columns of a table by age could hold its values, and what their words say they are."""

import os
import re

import numpy as np

from mslt.inspection.plans import Plan
from mslt.inspection.shapes import words_of
from mslt.io import across, roles
from mslt.io.cells import rough_numbers
from mslt.io.layouts import column_of_moves
from mslt.io.matrices import with_row_labels
from mslt.io.move_names import moves_named
from mslt.io.sheet import Sheet
from mslt.io.stacking import VALUE
from mslt.io.totals import cause_columns
from mslt.phrases import fold

SCALES = (1, 100, 1000, 10_000, 100_000, 1_000_000)
# What a name, a heading or a title says that values are. The first that fits is taken.
_WORDS = {
    part: re.compile(words)
    for part, words in {
        "qx": r"\bn?q\(?[xy]?\b|qx|prob|quotient|wahrscheinlich|sterftekans",
        "mx": r"\bn?m\(?x\b|\bmu\b|rate|taux|tasa|ziffer|hazard",
        "lx": r"surviv|überlebende|superviv",
        "deaths": r"death|d[ée]c[èe]s|gestorben|sterbef|defunc|decessi|died|dead|\bd[xt]?\b|event",
        "population": r"pop|expos|bev[öo]lk|pobla|risk|person.?y|\b[enp]x?\b|\by\b",
    }.items()
}


def is_counted(sheet: Sheet) -> bool:
    return bool(sheet.peek("events", "deaths") and sheet.peek("exposure"))


def is_wide(sheet: Sheet) -> bool:
    if sheet.candidates("from") and sheet.candidates("to"):
        return False
    return bool(moves_named(sheet.columns)[0] or across.find_states(with_row_labels(sheet), ()))


def key_columns(sheet: Sheet, plan: Plan) -> list[str]:
    found = [sheet.peek(role) for role in ("age", "duration", "from", "to")]
    if (sheet.peek("start") and sheet.peek("L")) or plan.command == "sullivan":
        found += [sheet.peek("start"), sheet.peek("state")]
    if not (sheet.peek("from") and sheet.peek("to")):
        found += [across.find_states(sheet, ()), column_of_moves(sheet), *cause_columns(sheet)]
    return [name for name in found if name]


def spare_columns(sheet: Sheet) -> list[str]:
    """Return the columns of numbers that could be the values."""
    taken = [*filter(None, map(sheet.peek, ("age", "from", "to")))]
    return [
        name
        for name in across.spare_numbers(sheet, taken) or [*sheet.named(VALUE)]
        if not roles.is_uncertainty(name) and np.isfinite(rough_numbers(sheet.frame[name])).any()
    ]


def holding(sheet: Sheet, plan: Plan, column: str, part: str, why: str) -> Plan:
    if column == VALUE and "values" not in plan.flags and not sheet.named(part):
        return plan.adding(values=part).noting(column, part, why)
    return plan.naming(sheet, column, part, why)


def spoken_of(sheet: Sheet, column: str) -> str | None:
    """Return the part that a column's name speaks of, or else the title or the file's name."""
    name = re.sub(r"[\W_\d]+|(?<=[a-z])(?=[A-Z])", " ", os.path.basename(sheet.name))
    for text in (words_of(sheet, column), fold(sheet.title), fold(name)):
        for part in (part for part, words in _WORDS.items() if words.search(text)):
            return part
    return None


def with_counts(sheet: Sheet, plan: Plan, events: str, exposure: str) -> list[Plan]:
    """Name each pair of columns as counts, if their words suggest it and one is far the smaller."""
    columns = dict.fromkeys([*spare_columns(sheet), *sheet.candidates("exposure")])
    values = {name: np.nan_to_num(rough_numbers(sheet.frame[name])) for name in columns}

    def called(part: str, role: str) -> list[str]:
        found = [name for name in columns if _WORDS[part].search(words_of(sheet, name))]
        return sheet.candidates(role) or found

    def whose(name: str, part: str) -> set[str]:
        words = re.split(r"[\W_]+", fold(name))
        return {word for word in words if not _WORDS[part].search(word)}

    pairs = [
        (few, many)
        for few in called("deaths", "events")
        for many in called("population", "exposure")
        if np.fmax.reduce(small := rough_numbers(sheet.frame[few])) > 1
        and np.nansum(small) < values[many].sum() / 2
    ]
    # D.m goes with Y.m, wherever Y.f stands.
    alike = [(a, b) for a, b in pairs if whose(a, "deaths") == whose(b, "population") != set()]
    plans = []
    for few, many in alike or pairs[:1]:
        own = plan
        for column, part in ((few, events), (many, exposure)):
            if column not in sheet.candidates(part):
                own = own.naming(sheet, column, part, "its name, and its size")
        choice = f"of the columns of counts, only {few!r} and {many!r} are wanted"
        plans.append(own.assuming(choice) if len(pairs) > 1 else own)
    return plans
