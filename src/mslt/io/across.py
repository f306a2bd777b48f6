"""`--across` and `--values`: column names that are values of one variable, made long."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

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

OTHER_END = {"to": "from", "from": "to"}
# Parts that describe a whole row, and so never run across it.
_OF_THE_ROW = ("age", "duration", "from", "to", "width", "id", "exposure", "ax", "sex", "gender")
_TIMES = ("age", "year", "period", "cohort", "duration", "time", "wave")
_STEMMED = re.compile(r"([^\W\d_]\D*?)[_. ]?(\d.*)|(\d[\d+-]*)[_. ]([^\W\d_]\D*)")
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
    else:
        labels = _values_across(sheet, end, part, kept)
    if not labels:
        raise MsltError(
            f"{flag} {name}: no column of {sheet.name} is left to be a value of {name}. It has: "
            f"{listing(sheet.columns, 30)}. {sheet.pointer()}"
        )
    if roles.same_name(part, [name, *(c for c in sheet.columns if c not in labels)]):
        raise MsltError(
            f"{sheet.name} has a column {part!r} already. Give {sheet.flag('values')} another "
            f"part, or set that column aside with {sheet.flag('ignore')}."
        )
    for column in labels.keys() & set(sheet.repeated):
        raise MsltError(
            f"{flag} {name}: {sheet.name} has several columns named {column!r}. Set all but one "
            f'aside by position, as in {sheet.flag("ignore")} "{sheet.position(column)}".'
        )
    sheet.note(
        "layout",
        f"In {sheet.name}, the columns {listing(labels, 6)} were read as values of {name}, and "
        f"their cells as {part}.",
    )
    return lengthened(sheet, labels, name, part)


def apply_values(sheet: Sheet) -> Sheet:
    """Follow `--values` without `--across`: it says what a column named value holds."""
    part = sheet.settings.values
    if part is None or sheet.settings.across is not None:
        return sheet
    column = sheet.peek(VALUE, "obs_value")
    if column is None or sheet.named(part) not in ([], [column]):
        raise MsltError(
            f"{sheet.flag('values')} {part} needs {sheet.flag('across')} NAME, to say what the "
            f"column names of {sheet.name} are. For one column, use {sheet.flag('column')} "
            f"{part}=NAME."
        )
    return sheet.renamed({column: part})


def lengthened(sheet: Sheet, labels: Mapping[str, str], name: str, part: str) -> Sheet:
    """Stack the columns that are keys of `labels` into `part`, beside their labels in `name`."""
    rest = [column for column in sheet.columns if column not in labels]
    limits.check("cells", len(sheet) * len(labels) * (len(rest) + 2), sheet.name)
    columns = [sheet.frame[column] for column in labels]
    if len({column.dtype for column in columns}) > 1:
        # Each keeps its own spelling: a whole number among fractions, or single precision.
        spelled = map(texts_of, columns)
        cells = np.concatenate([np.array(texts, dtype=object)[codes] for codes, texts in spelled])
    else:
        cells = pd.concat(columns).array
    made = {name: np.repeat(np.array(list(labels.values()), dtype=object), len(sheet)), part: cells}
    frame = sheet.frame[rest].iloc[np.tile(np.arange(len(sheet)), len(labels))].assign(**made)
    return replace(sheet, frame=frame)


def spare_numbers(sheet: Sheet, kept: Collection[str]) -> list[str]:
    """Return the columns of numbers that neither label the rows nor play a part in them."""
    taken = {*kept, *sheet.roles.values(), *sheet.aside}
    taken |= {column for role in _OF_THE_ROW for column in sheet.candidates(role)}
    taken |= {each.column for each in sheet.headings if not each.printed}
    taken |= {name for name in sheet.columns if roles.key(name) in roles.DIMENSIONS}
    spare = [n for n in sheet.columns if n not in taken and holds_numbers(sheet.frame[n])]
    # Whole numbers among the labels at the left are codes, such as a country's.
    places = {name: place for place, name in enumerate(sheet.columns)}
    start = places[spare[-1]] if spare else 0
    while start and sheet.columns[start - 1] in spare:
        start -= 1
    return [n for n in spare if places[n] >= start or not _are_codes(sheet.frame[n])]


def _are_codes(column: pd.Series) -> bool:
    values = rough_numbers(column)
    return bool((values % 1 == 0).all() and values.any())


def _values_across(sheet: Sheet, name: str, part: str, kept: Collection[str]) -> dict[str, str]:
    """Return each column that runs across, with the value that its name gives."""
    free = [c for c in sheet.columns if c not in (*kept, *sheet.roles.values(), *sheet.aside)]
    data = [column for column in free if is_datum(column)]
    if name == "cause" or (name not in _TIMES and len(data) < 2):
        spare = spare_numbers(sheet, kept)
        return {column: column for column in spare}
    if data:
        return {column: column for column in data}
    unnamed = {each.column for each in sheet.headings if not each.printed}
    stems = stems_of([column for column in free if column not in unnamed])
    if len(stems) > 1:
        chosen = [stem for stem in stems if roles.key(stem) == roles.key(part)]
        if not chosen:
            raise MsltError(
                f"{sheet.name} has several sets of columns by {name}: {listing(stems)}. Name one "
                f"with {sheet.flag('values')}, or set the others aside, as in "
                f'{sheet.flag("ignore")} "{list(stems)[-1]}*".'
            )
        return stems[chosen[0]]
    return next(iter(stems.values()), None) or {c: c for c in spare_numbers(sheet, kept)}


def stems_of(columns: Sequence[str]) -> dict[str, dict[str, str]]:
    """Gather names such as qx_2019 or X65 by their stem, each with its number."""
    stems: dict[str, dict[str, str]] = {}
    for column in columns:
        match = _STEMMED.fullmatch(column)
        if match and is_datum(number := match[2] or match[3]):
            stems.setdefault(match[1] or match[4], {})[column] = number
    return {stem: found for stem, found in stems.items() if len(found) > 1}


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
        for cut in range(min(len(folded), 40)):
            stem = re.sub(r"[\W_]", "", folded[:cut])
            is_usual = not cut or stem in (*_BEFORE_A_STATE, roles.key(column))
            # Not "un" of unhealthy: another stem must end at a mark or before a number.
            is_apart = not folded[cut - 1].isalnum() or folded[cut].isdigit()
            if folded[cut:] in labels and (is_usual or (any_stem and is_apart and stem.isalpha())):
                by_stem.setdefault(folded[:cut], {})[name] = labels[folded[cut:]]
    return max(by_stem.items(), key=lambda each: (len(each[1]), not each[0]), default=("", {}))[1]
