"""The forms of `--radix`: one mix for all, or one for each group from a file, frame or mapping."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.inputs.groups import Groups, Input, inputs, read_groups
from mslt.inputs.mortality import Matching
from mslt.io.reading import read_side_file
from mslt.io.roles import same_name
from mslt.io.settings import path_in
from mslt.io.sheet import Sheet
from mslt.notes import Note
from mslt.phrases import count, fold, listing, pairs, position

Amounts = dict[Any, Any]
AMOUNT_NAMES = ("share", "radix", "amount", "proportion", "people", "population", "count", "n")


def read_radix(
    radix: options.Radix, living: Sequence[str], groups: pd.DataFrame, notes: list[Note]
) -> tuple[list[Amounts], tuple[Input, ...]]:
    """Return the amounts by state for each row of `groups`, and the file that gave them, if any.

    A state's key is its name, or its name and a duration.
    """
    if _is_table(radix, living):
        sheet = read_side_file(
            "--radix", radix.reset_index() if isinstance(radix, pd.Series) else radix
        )
        cells, mixes = _from_sheet(sheet, living, groups)
        notes += sheet.notes
        return _matched(cells, mixes, groups, sheet.name, notes), inputs(sheet)
    is_one_state = isinstance(radix, str) and "=" not in radix
    assert not isinstance(radix, os.PathLike)
    amounts = {radix: 1.0} if is_one_state else options.assignments("--radix", radix)
    if not any(hasattr(value, "items") for value in amounts.values()):
        return [amounts] * len(groups), ()
    return _matched(*_from_nested(amounts, groups), groups, "--radix", notes), ()


def split_key(key: Any, living: Sequence[str]) -> tuple[Any, Any]:
    """Return the state and the duration of a key such as "married:5"."""
    if isinstance(key, tuple) and len(key) == 2:
        return key
    # A state's own name may hold a colon.
    if fold(key) in map(fold, living) or ":" not in str(key):
        return key, 0
    name, _, years = str(key).rpartition(":")
    return name, years


def people_by_state(amounts: Sequence[Amounts], living: Sequence[str]) -> Floats:
    """Add up each group's amounts (G, S) over durations."""
    people = np.zeros((len(amounts), len(living)))
    for group, own in enumerate(amounts):
        for key, amount in own.items():
            state = position("--radix", split_key(key, living)[0], living)
            people[group, state] += options.finite("--radix", amount)
    return people


def _is_table(radix: Any, living: Sequence[str]) -> bool:
    if isinstance(radix, str):
        path = path_in(radix)
        is_named_like_file = "=" not in path and re.search(r"\.[A-Za-z]\w*$", path)
        is_state = fold(radix) in map(fold, living)
        return not is_state and bool(is_named_like_file or os.path.isfile(path))
    if isinstance(radix, pd.Series):
        return radix.index.nlevels > 1 and "state" in radix.index.names
    if isinstance(radix, Mapping):
        return bool(radix) and all(isinstance(each, list) for each in radix.values())
    return isinstance(radix, os.PathLike) or hasattr(radix, "columns")


def _from_sheet(
    sheet: Sheet, living: Sequence[str], groups: pd.DataFrame
) -> tuple[pd.DataFrame, list[Amounts]]:
    """Read a row for each group and state, or a row for each group with a column for each state."""
    cells = read_groups(sheet, [name for name in groups.columns if sheet.has(name)])
    is_long = sheet.has("state")
    states = _states_by_row(sheet, living) if is_long else []
    columns = [_amount_column(sheet)] if is_long else _state_columns(sheet, living)
    entries = []
    for column in columns:
        values = sheet.numbers(column)
        sheet.refuse(~(values >= 0), column, "is no share or number of people. Write 0 for nobody.")
        entries += [(row, states[row] if is_long else column, v) for row, v in enumerate(values)]
    spare = [name for name in sheet.columns if name not in sheet.used]
    mixes: list[Amounts] = [{} for _ in range(len(cells.frame))]
    for row, state, amount in entries:
        if state in (mix := mixes[cells.codes[row]]):
            raise _repeated(sheet, row, cells, spare, groups)
        mix[state] = amount
    if spare:
        sheet.warn(
            "unused-columns",
            f"These columns of {sheet.name} are not states or groups of the table, and were not "
            f"used: {listing(spare)}.",
        )
    return cells.frame, mixes


def _states_by_row(sheet: Sheet, living: Sequence[str]) -> list[Any]:
    labels = sheet.labels("state")
    is_living = [fold(name) in map(fold, living) for name in labels.names]
    sheet.refuse(
        ~np.array([*is_living, False])[labels.codes],
        "state",
        f"is not a living state. Write one of: {listing(living, 20)}.",
    )
    names = [labels.names[code] for code in labels.codes]
    if not sheet.has("duration"):
        return names
    return list(zip(names, np.nan_to_num(sheet.ages("duration").start).tolist(), strict=True))


def _amount_column(sheet: Sheet) -> str:
    if sheet.is_given("share"):
        return sheet.column("share")
    spare = [name for name in sheet.columns if name not in sheet.used]
    named = [found[0] for name in AMOUNT_NAMES if (found := same_name(name, spare))]
    if not named and len(spare) != 1:
        raise MsltError(
            f"{sheet.name} needs one column with the amount in each state, and has: "
            f"{listing(spare) or 'no other'}. Name it with --column share=NAME. {sheet.pointer()}"
        )
    return (named or spare)[0]


def _state_columns(sheet: Sheet, living: Sequence[str]) -> list[str]:
    states = set(map(fold, living))
    spare = [name for name in sheet.columns if name not in sheet.used]
    columns = [name for name in spare if {fold(name), fold(name.rpartition(":")[0])} & states]
    if not columns:
        raise MsltError(
            f"{sheet.name} has no starting mix. It has: {listing(sheet.columns, 30)}. Give the "
            f"columns state and share, or a column for each state ({listing(living)}). "
            f"{sheet.pointer()}"
        )
    return columns


def _repeated(
    sheet: Sheet, row: int, cells: Groups, spare: Sequence[str], groups: pd.DataFrame
) -> MsltError:
    varying = [name for name in spare if sheet.frame[name].nunique() > 1]
    remedy = "Give each once."
    if sheet.peek("age") in varying:
        remedy = "The rows differ in age. Keep those of the table's first age, where a mix applies."
    elif varying:
        remedy = (
            f"The rows differ in {listing(varying)}. Make a table for each, as with --by "
            f"{','.join([*groups.columns, varying[0]])}, or keep the rows of one."
        )
    return MsltError(
        f"{sheet.place(row)} gives a state's share a second time{cells.phrase(cells.codes[row])}. "
        f"{remedy}"
    )


def _from_nested(nested: Amounts, groups: pd.DataFrame) -> tuple[pd.DataFrame, list[Amounts]]:
    """Read {"f": {"work": 1}}, with a level of keys, or a place in a tuple, for each column."""
    if groups.columns.empty:
        raise MsltError(
            "--radix gives a mix for each group, but the table has no groups. Add --by, or give "
            "one mix."
        )
    leaves = _leaves(nested, ())
    depths = {len(keys) for keys, _ in leaves}
    if len(depths) > 1 or max(depths) > len(groups.columns):
        raise MsltError(
            f"--radix needs one level of keys for each group column ({listing(groups.columns)}), "
            "alike for every group, and then the amounts by state."
        )
    levels, free = {}, list(groups.columns)
    for keys in zip(*(keys for keys, _ in leaves), strict=True):
        # Levels follow the order of the columns, but may skip those that the mix ignores.
        known = [Matching({n: n}).shares_values(n, groups[n], keys) for n in free]
        levels[free.pop(known.index(True) if any(known) else 0)] = keys
    return pd.DataFrame(levels), [mix for _, mix in leaves]


def _leaves(nested: Any, path: tuple[Any, ...]) -> list[tuple[tuple[Any, ...], Amounts]]:
    entries = dict(nested.items())
    if not any(hasattr(value, "items") for value in entries.values()):
        return [(path, entries)]
    leaves = []
    for key, value in entries.items():
        if not hasattr(value, "items"):
            raise MsltError(
                f"--radix gives {key!r} a value, and other groups a mix. Give each group a "
                "mapping of states to amounts."
            )
        leaves += _leaves(value, (*path, *key) if isinstance(key, tuple) else (*path, key))
    return leaves


def _matched(
    cells: pd.DataFrame, mixes: list[Amounts], groups: pd.DataFrame, name: str, notes: list[Note]
) -> list[Amounts]:
    """Give each group the mix of its row of `cells`, whose columns are some of the groups'."""
    matching = Matching({column: column for column in cells.columns}, things="starting mixes")
    places = matching.find(groups, cells)
    for group in groups[places < 0][list(cells.columns)].head(1).to_dict("records"):
        known = "; ".join(f"{column} is {listing(cells[column].unique())}" for column in group)
        raise MsltError(
            f"{name} has no starting mix for {pairs(group)}. There, {known}. Add it, spelled as "
            "in the data."
        )
    if others := [column for column in groups.columns if column not in cells.columns]:
        text = f"Groups that differ only in {listing(others)} have the same starting mix."
        notes.append(Note("starting-mix", text))
    if spare := len(cells) - len(set(places)):
        text = f"Left out {count(spare, 'group')} of {name} that the table does not have."
        notes.append(Note("starting-mix", text))
    return [mixes[place] for place in places]
