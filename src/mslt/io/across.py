"""`--across` and `--values`: column names that are values of one variable, made long."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits
from mslt.errors import MsltError
from mslt.io import roles
from mslt.io.cells import holds_numbers, rough_numbers, texts_of
from mslt.io.outline import is_datum
from mslt.io.sheet import Sheet
from mslt.io.stacking import VALUE
from mslt.phrases import fold, listing

# For each part, the columns that hold it and the value that the name of each gives.
Sets = dict[str, dict[str, str]]
OTHER_END = {"to": "from", "from": "to"}
# Parts that describe a whole row, and so never run across it.
_OF_THE_ROW = ("age", "duration", "from", "to", "width", "id", "exposure", "ax", "sex", "gender")
_TIMES = ("age", "year", "period", "cohort", "duration", "time", "wave")
_STEMMED = re.compile(r"([^\W\d_]\D*?)[_. ]?(\d.*)|(\d[\d+-]*)[_. ]([^\W\d_]\D*)")
_BETWEEN_WORDS = re.compile(r"[ _.,;:-]+")
_NO_VALUE = re.compile(r"total|\ball\b|code|id$|index", re.IGNORECASE)
_BEFORE_A_STATE = ("to", "from", "p", "prob", "rate", "state", "x", "pto", "next")


def apply_across(sheet: Sheet, kept: Collection[str]) -> Sheet:
    """Follow `--across`. The columns `kept` stay labels, whatever they hold."""
    name, part = sheet.settings.across, sheet.settings.values or VALUE
    if name is None:
        return sheet
    flag, end = sheet.flag("across"), roles.key(name)
    if taken := sheet.candidates(name):
        raise MsltError(
            f"{flag} {name}: {sheet.name} has the column {taken[0]!r} already. Name what the other "
            f"columns are values of, or set that one aside with {sheet.flag('ignore')}."
        )
    if end in OTHER_END:
        sheet, labels = _states_across(sheet, end, kept)
        sets = {part: labels}
    else:
        sets = _values_across(sheet, end, kept)
    columns = [column for labels in sets.values() for column in labels]
    if not columns:
        raise MsltError(
            f"{flag} {name}: no column of {sheet.name} is left to be a value of {name}. It has: "
            f"{listing(sheet.columns, 30)}. {sheet.pointer()}"
        )
    others = [name, *(column for column in sheet.columns if column not in columns)]
    for part in (part for part in sets if roles.same_name(part, others)):
        raise MsltError(
            f"{sheet.name} has a column {part!r} already. Give {sheet.flag('values')} another "
            f"part, or set that column aside with {sheet.flag('ignore')}."
        )
    for column in (column for column in columns if column in sheet.repeated):
        raise MsltError(
            f"{flag} {name}: {sheet.name} has several columns named {column!r}. Set all but one "
            f'aside by position, as in {sheet.flag("ignore")} "{sheet.position(column)}".'
        )
    sheet.note(
        "layout",
        f"In {sheet.name}, the columns {listing(columns, 6)} were read as values of {name}, and "
        f"their cells as {listing(sets)}.",
    )
    if end in _TIMES:
        _warn_of_strays(sheet, columns, kept, name)
    return lengthened(sheet, sets, name)


def _warn_of_strays(sheet: Sheet, columns: Sequence[str], kept: Collection[str], name: str) -> None:
    """Warn of a column among these, with numbers like theirs, whose name is no age or year."""
    order, inside = sheet.columns, set(columns)
    places = [place for place, column in enumerate(order) if column in inside]
    # The first column labels the rows.
    near = set(order[max(places[0] - 1, 1) : places[-1] + 2]) - inside
    near -= {*kept, *sheet.roles.values()}
    are_whole = _are_codes(sheet.frame[columns[0]])
    strays = [
        column
        for column in order
        if column in near
        and not (roles.is_known(column) or _NO_VALUE.search(column))
        and roles.key(column) not in roles.DIMENSIONS
        and holds_numbers(sheet.frame[column])
        and (are_whole or not _are_codes(sheet.frame[column]))
    ]
    if strays:
        sheet.warn(
            "unused-columns",
            f"{listing(strays)} in {sheet.name} has numbers, but its name is no {name}, so it was "
            f"not read as one. Correct the name, or set it aside with {sheet.flag('ignore')}.",
        )


def apply_values(sheet: Sheet) -> Sheet:
    """Follow `--values` without `--across`: it says what a column named value holds."""
    part = sheet.settings.values
    if part is None or sheet.settings.across is not None:
        return sheet
    column = sheet.peek(VALUE, "obs_value")
    if own := [name for name in sheet.candidates(part) if name != column]:
        remedy = f", or set that column aside with {sheet.flag('ignore')}" if column else ""
        raise MsltError(
            f"{sheet.name} has a column for {part} already: {own[0]!r}. Leave out "
            f"{sheet.flag('values')}{remedy}."
        )
    if column is None:
        raise MsltError(
            f"{sheet.flag('values')} {part} needs {sheet.flag('across')} NAME, to say what the "
            f"column names of {sheet.name} are. For one column, use {sheet.flag('column')} "
            f"{part}=NAME."
        )
    return sheet.renamed({column: part})


def lengthened(sheet: Sheet, sets: Sets, name: str) -> Sheet:
    """Stack each set of columns into one, beside their labels in the column `name`."""
    rest = [c for c in sheet.columns if not any(c in each for each in sets.values())]
    labels = list(dict.fromkeys(label for each in sets.values() for label in each.values()))
    limits.check("cells", len(sheet) * len(labels) * (len(rest) + len(sets) + 1), sheet.name)
    made = {name: np.repeat(np.array(labels, dtype=object), len(sheet))}
    blank = pd.Series([""] * len(sheet), dtype=object)
    for part, each in sets.items():
        by_label = {label: column for column, label in each.items()}
        for twice in (column for column, label in each.items() if by_label[label] != column):
            raise MsltError(
                f"{twice!r} and {by_label[each[twice]]!r} in {sheet.name} are the same value of "
                f"{name}. Set one aside with {sheet.flag('ignore')}."
            )
        made[part] = _joined([sheet.frame[by_label[n]] if n in by_label else blank for n in labels])
    frame = sheet.frame[rest].iloc[np.tile(np.arange(len(sheet)), len(labels))].assign(**made)
    return replace(sheet, frame=frame)


def _joined(columns: Sequence[pd.Series]) -> Any:
    if len({column.dtype for column in columns}) == 1:
        return pd.concat(columns).array
    if all(column.dtype in (np.int64, np.float64) for column in columns):
        return np.concatenate(columns)
    # Each keeps its own spelling, as of a number in single precision.
    spelled = map(texts_of, columns)
    return np.concatenate([np.array(texts, dtype=object)[codes] for codes, texts in spelled])


def spare_numbers(sheet: Sheet, kept: Collection[str]) -> list[str]:
    """Return the columns of numbers that neither label the rows nor play a part in them."""
    taken = {*kept, *sheet.roles.values(), *sheet.aside}
    taken |= {column for role in _OF_THE_ROW for column in sheet.candidates(role)}
    taken |= {name for name in sheet.columns if roles.key(name) in roles.DIMENSIONS}
    named = _named(sheet)
    numeric = {name for name in named if holds_numbers(sheet.frame[name])}
    spare = [name for name in named if name in numeric and name not in taken]
    # Whole numbers among the labels at the left are codes, such as a country's.
    labels = {c for role in ("age", "from", "to") for c in sheet.candidates(role)}
    labels |= {n for n in named if n not in numeric or roles.key(n) in roles.DIMENSIONS}
    before = named[: named.index(spare[-1])] if spare else []
    last = max((place for place, name in enumerate(before) if name in labels), default=0)
    left = set(before[:last])
    return [name for name in spare if name not in left or not _are_codes(sheet.frame[name])]


def _named(sheet: Sheet) -> list[str]:
    """Return the columns that have names; or all of them, in a file without any."""
    unnamed = {each.column for each in sheet.headings if not each.printed}
    return [name for name in sheet.columns if name not in unnamed] or sheet.columns


def _are_codes(column: pd.Series) -> bool:
    values = rough_numbers(column)
    return bool((values % 1 == 0).all() and values.any())


def _values_across(sheet: Sheet, name: str, kept: Collection[str]) -> Sets:
    part = sheet.settings.values
    taken = {*kept, *sheet.roles.values(), *sheet.aside}
    free = [column for column in _named(sheet) if column not in taken]
    data = [column for column in free if is_datum(column)]
    if name in _TIMES and data:
        return {part or VALUE: {column: column for column in data}}
    stems = stems_of(free) if name in _TIMES else parts_of(free)
    if len(stems) > 1 and part is None:
        return stems
    if len(stems) > 1:
        for stem in roles.same_name(part or "", list(stems)):
            return {part or stem: stems[stem]}
        raise MsltError(
            f"{sheet.name} has several sets of columns by {name}: {listing(stems)}. Name one "
            f"with {sheet.flag('values')}, or leave that out to read each under its own name."
        )
    for stem, labels in stems.items():
        return {part or (stem if roles.is_known(stem) else VALUE): labels}
    columns = data if len(data) > 1 and name != "cause" else spare_numbers(sheet, kept)
    return {part or VALUE: {column: column for column in columns}}


def stems_of(columns: Sequence[str]) -> Sets:
    """Gather names such as qx_2019 or X65 by their stem, each with its number."""
    stems: Sets = {}
    for column in columns:
        match = _STEMMED.fullmatch(column)
        if match and is_datum(number := match[2] or match[3]):
            stems.setdefault(match[1] or match[4], {})[column] = number
    return {stem: found for stem, found in stems.items() if len(found) > 1}


def parts_of(columns: Sequence[str]) -> Sets:
    """Gather names such as deaths_f or "Male qx" by the part that they name, each with the rest."""
    parts: Sets = {}
    for column in (name for name in columns if len(name) < 100 and not roles.is_uncertainty(name)):
        cuts = [(column[: m.start()], column[m.end() :]) for m in _BETWEEN_WORDS.finditer(column)]
        found = [
            (part, label.strip("() "))
            for cut in cuts
            for part, label in (cut, cut[::-1])
            if roles.is_measure(part) or (roles.key(label) in roles.SEXES and part)
        ]
        if found and not roles.is_measure(column):
            part, label = max(found, key=lambda each: (roles.is_measure(each[0]), len(each[0])))
            parts.setdefault(part, {})[column] = label
    return {part: found for part, found in parts.items() if len(found) > 1}


def _states_across(sheet: Sheet, end: str, kept: Collection[str]) -> tuple[Sheet, dict[str, str]]:
    """Return the columns of states, under the labels that the rows give to the same states."""
    other = OTHER_END[end]
    if not sheet.candidates(other) and (found := find_states(sheet, kept)):
        sheet.note("column-role", f"The column {found!r} was read as {other}.")
        sheet = replace(sheet, roles=sheet.roles | {other: found})
    column = sheet.peek(other)
    spare = [n for n in spare_numbers(sheet, kept) if roles.key(n) not in ("total", "sum")]
    if column is None:
        return sheet, {name: name for name in spare}
    return sheet, state_labels(sheet, column, spare)


def find_states(sheet: Sheet, kept: Collection[str]) -> str | None:
    """Return a column whose labels are also the names of other columns, as in a matrix."""
    for column in [n for n in sheet.columns[:20] if n not in (*kept, sheet.peek("age"))]:
        labels = _labels_in(sheet, column)
        found = _matches(labels, [name for name in sheet.columns if name != column], column, False)
        if found and len(found) >= max(len(labels) - 1, min(len(labels), 2)):
            return column
    return None


def state_labels(sheet: Sheet, column: str, spare: Sequence[str]) -> dict[str, str]:
    """Return the columns of a matrix, each with its label in `column` or else its own name."""
    labels = _labels_in(sheet, column)
    others = [name for name in sheet.columns if name != column]
    found = _matches(labels, [n for n in others if n in spare or fold(n) in labels], column, True)
    names = [name for name in others if name in spare or name in found]
    unmatched = [name for name in names if name not in found]
    codes, texts = texts_of(sheet.frame[column])
    for label in set(labels.values()) - set(found.values()) if found else ():
        # A state that is spelled in two ways shows itself by keeping all who are in it.
        rows = sheet.frame.iloc[np.array(texts)[codes] == label]
        filled = [name for name in names if np.nan_to_num(rough_numbers(rows[name])).any()]
        if len(unmatched) == 1 == len(labels) - len(found) and filled in (unmatched, []):
            found[unmatched[0]] = label
    if changed := [f"{name} as {label}" for name, label in found.items() if name != label]:
        sheet.note("spelling", f"Columns were read under the rows' labels: {listing(changed)}.")
    stems = Counter(name[: -len(label)] for name, label in found.items() if name.endswith(label))
    stem = stems.most_common(1)[0][0] if stems else ""
    return {name: found.get(name) or name.removeprefix(stem) or name for name in names}


def _labels_in(sheet: Sheet, column: str) -> dict[str, str]:
    """Return a column's labels by their folded spelling, unless they outnumber the columns."""
    texts = texts_of(sheet.frame[column])[1]
    return {} if len(texts) > 3 * len(sheet.columns) else {fold(t): t for t in texts if t}


def _matches(
    labels: Mapping[str, str], names: Sequence[str], column: str, any_stem: bool
) -> dict[str, str]:
    """Pair names with the labels that they spell, alone or all after one stem, as in Health1."""
    by_stem: dict[str, dict[str, str]] = {}
    for name in names:
        folded = fold(name)
        for cut in (cut for cut in range(min(len(folded), 40)) if folded[cut:] in labels):
            stem = re.sub(r"[\W_]", "", folded[:cut])
            is_usual = not cut or stem in (*_BEFORE_A_STATE, roles.key(column))
            # Not "un" of unhealthy: another stem must end at a mark or before a number.
            is_apart = not folded[cut - 1].isalnum() or folded[cut].isdigit()
            if is_usual or (any_stem and is_apart and stem.isalpha()):
                by_stem.setdefault(folded[:cut], {})[name] = labels[folded[cut:]]
    return max(by_stem.items(), key=lambda each: (len(each[1]), not each[0]), default=("", {}))[1]
