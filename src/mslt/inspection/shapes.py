"""Guesses at a table's layout: its header, what runs across it, and its groups."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from mslt.arrays import Ints
from mslt.inspection.plans import Plan
from mslt.io import across, clues, roles
from mslt.io.ages import is_age, parse_ages
from mslt.io.cells import blank_rows, holds_numbers, rough_numbers, row_codes, texts_of
from mslt.io.columns import OLDEST
from mslt.io.matrices import DEATH
from mslt.io.outline import is_datum
from mslt.io.selection import telling_columns
from mslt.io.sheet import Sheet
from mslt.io.stacking import YEARS
from mslt.phrases import fold

MOST_STATES = 60
_AGE = re.compile(r"(?<![a-z])ag?e(?![a-z])|^age|age$|alter|edad|âge|età|idade|leeftijd|ålder")
_AN_END = re.compile(r"from|\bto\b|orig|dest|stat|next|prev|start|end")
_A_DESTINATION = re.compile(r"\bto\b|dest|next|end")
_REMARK = re.compile(r"flag|status|notes?$|footnote|symbol", re.IGNORECASE)
# Results have columns of these names, so a group cannot.
_RESERVED = ("age", "start", "state", "years", "value")


def words_of(sheet: Sheet, column: str) -> str:
    """Return a column's name, and the text above it, as words in small letters."""
    return fold(re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", f"{column} {sheet.above.get(column, '')}"))


def is_like_age(sheet: Sheet, column: str) -> bool:
    return bool(_AGE.search(words_of(sheet, column)))


def lacks_header(sheet: Sheet) -> bool:
    """Say whether the names are a row of values, and neither years nor ages in order."""
    names = [each.printed for each in sheet.headings if each.printed]
    data = [name for name in names if is_datum(name)]
    if 2 * len(data) <= len(names) - (len(names) > 2) or any(map(roles.is_known, names)):
        return False
    return not (all(map(YEARS.fullmatch, data)) or _are_ages(data))


def _are_ages(names: Collection[str]) -> bool:
    starts = parse_ages([name for name in names if is_age(name)])[0].start
    is_whole = (starts % 1 == 0).all() and (starts <= OLDEST).all()
    return bool(len(starts) > 2 and is_whole and (np.diff(starts) > 0).all())


def running_across(sheet: Sheet, plan: Plan) -> Plan:
    """Add `--across` if the column names are years, ages or the sexes, alone or after a stem."""
    named = [each.column for each in sheet.headings if each.printed and each.column in sheet.frame]
    free = [name for name in named if name not in sheet.roles.values()]
    if "across" in plan.flags or sheet.settings.across:
        return plan
    bare = {name: name for name in free if is_datum(name)}
    for labels in (bare, *across.stems_of(free).values()):
        if len(labels) > 1 and all(map(YEARS.fullmatch, labels.values())):
            name = "year" if all(map(str.isdigit, labels.values())) else "period"
            return _across(plan, "period" if sheet.candidates(name) else name, labels, "years")
        if _are_ages(labels.values()) and not _has_ages(sheet, labels):
            return _across(plan, "age", labels, "ages")
        has_moves = sheet.candidates("from") and sheet.candidates("to")
        if labels is bare and has_moves and _are_ages(labels) and not sheet.candidates("duration"):
            return _across(plan, "duration", labels, "years since entry")
    parts = across.parts_of(free)
    labels = {column: label for each in parts.values() for column, label in each.items()}
    has_values = any(map(sheet.candidates, ("qx", "mx", "l", "rate", "probability", "events")))
    if labels and not has_values and not any(re.search(r"(?i)(^|[ _])to[ _]|>", n) for n in labels):
        is_sex = all(roles.key(label) in (*roles.SEXES, "m", "f") for label in labels.values())
        name = "sex" if is_sex and not sheet.candidates("sex") else "table"
        return _across(plan, name, labels, "the sexes" if is_sex else "parts and groups")
    return plan


def _has_ages(sheet: Sheet, labels: Mapping[str, str]) -> bool:
    """Say whether the rows have ages, so that numbered columns are causes or durations."""
    others = [name for name in sheet.columns[:5] if name not in labels]
    grids = [texts_of(sheet.frame[name])[1] for name in others if clues.is_age_grid(sheet, name)]
    highest = _oldest(labels.values())
    return bool(sheet.candidates("age")) or any(_oldest(each) > highest <= 30 for each in grids)


def _oldest(labels: Iterable[str]) -> float:
    return float(np.nanmax(parse_ages(list(labels))[0].start))


def _across(plan: Plan, name: str, columns: Collection[str], what: str) -> Plan:
    for column in columns:
        plan = plan.noting(column, f"one {name}", f"the names are {what}")
    return plan.adding(across=name)


def with_ages(sheet: Sheet, plan: Plan) -> Plan:
    """Name the column of ages, unless just one is named so."""
    named = sheet.candidates("age")
    if len(named) == 1 and named[0] not in sheet.repeated:
        return plan
    taken = {*sheet.roles.values(), *(c for role in ("from", "to") for c in sheet.candidates(role))}
    others = [name for name in sheet.columns if name not in taken and not roles.is_known(name)]
    others.sort(key=lambda name: not is_like_age(sheet, name))
    for column in (name for name in [*named, *others[:30]] if clues.is_age_grid(sheet, name)):
        is_named = column in named or is_like_age(sheet, column)
        # Without a name to go by, a few small numbers are more likely codes of states.
        if is_named or _oldest(texts_of(sheet.frame[column])[1]) > 9:
            return plan.naming(sheet, column, "age", "its values are ages in steps")
    return plan


def with_moves(sheet: Sheet, plan: Plan) -> Plan:
    """Name two columns that share their labels as origins and destinations."""
    if sheet.candidates("from") or sheet.candidates("to"):
        return plan
    labels = {}
    for name in (name for name in sheet.columns[:30] if name not in plan.guesses):
        texts = set(map(fold, texts_of(sheet.frame[name])[1])) - {""}
        is_code = not holds_numbers(sheet.frame[name]) or all(len(text) < 3 for text in texts)
        if is_code and len(texts) <= MOST_STATES and name != sheet.peek("age"):
            labels[name] = texts
    for pair in combinations(labels, 2):
        like_destination = {
            name: (
                any(map(DEATH.fullmatch, labels[name])),
                labels[name] > labels[other],
                bool(_A_DESTINATION.search(words_of(sheet, name))),
            )
            for name, other in (pair, pair[::-1])
        }
        origin, destination = sorted(pair, key=like_destination.__getitem__)
        cells = [sheet.frame[name].astype(str).to_numpy() for name in pair]
        shared = labels[origin] & labels[destination]
        is_alike = 2 * len(shared) >= max(len(labels[origin]), 1) and (cells[0] != cells[1]).any()
        # Two covariates may share yes and no. Moves lead somewhere new, or are named as moves.
        is_named = any(_AN_END.search(words_of(sheet, name)) for name in pair)
        if is_alike and (is_named or labels[destination] - labels[origin]):
            why = "the two columns share their labels"
            plan = plan.naming(sheet, origin, "from", why).naming(sheet, destination, "to", why)
            return plan.assuming(f"moves go from {origin!r} to {destination!r}")
    return plan


def ending(plan: Plan, never_left: Sequence[str], is_plain: bool = True) -> Plan:
    """Say how the table ends, unless one state plainly ends it."""
    if not never_left:
        plan = plan.adding(absorbing="none", close="stop")
        return plan.assuming("nobody dies, so the table stops after its last age")
    if len(never_left) == 1 and is_plain:
        return plan
    plan = plan.adding(absorbing=",".join(never_left))
    return plan.assuming("years in the states that nobody leaves do not count")


def groups_in(sheet: Sheet, keys: Collection[str]) -> list[str]:
    """Return few columns of labels that tell apart the rows with equal `keys`."""
    taken = {*keys, *(c for role, c in sheet.roles.items() if role != "period"), *sheet.aside}
    taken |= {column for role in (*roles.MEASURES, "n", "se") for column in sheet.candidates(role)}
    labels = [name for name in sheet.columns if name not in taken and _could_group(sheet, name)]
    rows = row_codes(sheet.frame, list(keys))
    labels = [name for name in labels if not _are_counts(sheet, name, rows)]
    # Of a name and its code, the name is the more useful.
    labels.sort(key=lambda name: holds_numbers(sheet.frame[name]) or "code" in fold(name))
    telling = telling_columns(sheet, rows, labels)
    return [name for name in sheet.columns if name in telling]


def _are_counts(sheet: Sheet, name: str, rows: Ints) -> bool:
    """A group comes back at many ages, and a count at few."""
    cells = sheet.frame[name]
    ages_each = (row_codes(sheet.frame, [name], rows).max() + 1) / cells.nunique(dropna=False)
    return holds_numbers(cells) and not are_years(cells) and ages_each < (rows.max() + 1) / 4


def are_years(cells: pd.Series) -> bool:
    values = rough_numbers(cells)
    return bool(((values > 1500) & (values < 2300)).all())


def with_periods(sheet: Sheet, plan: Plan) -> Plan:
    """Keep a column of calendar years, such as P, from being read as its name suggests."""
    for name in sheet.candidates("probability"):
        if are_years(sheet.frame[name]) and not sheet.candidates("period"):
            return plan.naming(sheet, name, "period", "its values are calendar years")
    return plan


def _could_group(sheet: Sheet, name: str) -> bool:
    cells = sheet.frame[name]
    if name == "value" or 2 * blank_rows(cells).sum() > len(sheet):
        return False
    if _REMARK.search(name) and blank_rows(cells).any():
        return False
    is_code = not holds_numbers(cells) or not (rough_numbers(cells) % 1 > 0).any()
    return bool((are_years(cells) or is_code) and 2 * cells.nunique() <= len(sheet))


def by_groups(sheet: Sheet, plan: Plan, groups: list[str], value: str | None) -> Iterator[Plan]:
    """Yield the plan for all groups, and then for the one that has the most values."""
    every, names = plan, list[str]()
    for column in groups:
        every = every.noting(column, "group", "it tells apart rows of the same age")
        name = column if re.fullmatch("[^,=<>!]+", column) else sheet.position(column)
        if column == sheet.roles.get("period"):
            name = "period"
        elif column in _RESERVED or name.startswith("#"):
            name = f"group{len(names) + 1}"
            every = every.adding(column=[f"{name}={sheet.position(column)}"])
        names.append(name)
    yield every.adding(by=",".join(names))
    if groups:
        codes = row_codes(sheet.frame, groups)
        given = None if value is None else ~blank_rows(sheet.frame[value])
        row = int((codes == np.bincount(codes, given).argmax()).argmax())
        for column, name in zip(groups, names, strict=True):
            label = texts_of(sheet.frame[column].iloc[[row]])[1][0]
            every = every.adding(where=[f"{name}={label}"])
        yield every
