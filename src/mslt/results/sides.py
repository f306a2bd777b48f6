"""The sides of a contrast: which groups or starting states are named, and how they pair up."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Ints
from mslt.errors import MsltError
from mslt.inputs.groups import select
from mslt.inputs.states import ALL
from mslt.notes import Note
from mslt.phrases import count, fold, listing, pairs, position
from mslt.results.data import TableData
from mslt.results.rows import row_codes, varying

NO_GROUPS = "A contrast needs groups. Build the table with --by or with profiles, or name a start."


class Side(NamedTuple):
    """What is compared: a group, and one starting state or else each that it has."""

    group: int
    start: str | None = None


def read_sides(selections: Sequence[options.Assignments]) -> list[dict[str, Any]]:
    """Read the sides of a comparison. A first side of "all" names nothing."""
    is_all = isinstance(selections[0], str) and fold(selections[0]) == ALL
    flags = ("--contrast", "--versus", "--adjusted")
    given = zip(flags, [None if is_all else selections[0], *selections[1:]], strict=False)
    return [options.assignments(flag, selection) for flag, selection in given]


def matched_sides(
    data: TableData, selections: Sequence[Mapping[str, Any]], notes: list[Note]
) -> tuple[pd.DataFrame, list[list[Side]]]:
    """Return the labels and the sides of each comparison that the selections ask for."""
    known = (ALL, *data.living)
    starts = [
        next(
            (known[position("start", v, known)] for n, v in own.items() if fold(n) == "start"), None
        )
        for own in selections
    ]
    groups = [{n: v for n, v in own.items() if fold(n) != "start"} for own in selections]
    is_all = not selections[0]
    if is_all and len(selections) > 2:
        raise MsltError("--adjusted goes with one group, not with --contrast all. Name the group.")
    if not is_all and None in starts and any(starts):
        raise MsltError(
            "Only one side of the contrast names a starting state. Name one on each side, as in "
            f"--contrast start={known[1]} --versus start={known[-1]}."
        )
    if any(starts) and all(own == groups[0] for own in groups):
        if starts[0] == starts[1]:
            raise MsltError("Both sides of the contrast name the same starting state. Name two.")
        members = np.intersect1d(np.flatnonzero(select(data.groups, groups[0])), _with_tables(data))
        labels, sets = data.groups.iloc[members], [[int(g)] * len(starts) for g in members]
    elif is_all:
        if any(starts):
            raise MsltError("With --contrast all, the reference is a group or a start. Name one.")
        labels, sets = _against_reference(data, groups[1], notes)
    else:
        labels, sets = matched_groups(data, groups)
    return labels, [list(map(Side, members, starts)) for members in sets]


def _with_tables(data: TableData) -> Ints:
    """Return the groups that have a table, or blank rows in place of one."""
    blanks = np.array(list(data.blanks), dtype=np.int64)
    return np.concatenate([blanks, *(block.groups for block in data.blocks)])


def _against_reference(
    data: TableData, reference: Mapping[str, Any], notes: list[Note]
) -> tuple[pd.DataFrame, list[list[int]]]:
    """Pair each other group with the reference group that is like it in the remaining columns."""
    if data.groups.columns.empty:
        raise MsltError(NO_GROUPS)
    is_reference = select(data.groups, reference)
    kinds = row_codes(data.groups, varying(data.groups[is_reference], data.groups.columns))
    usable = np.isin(np.arange(len(kinds)), _with_tables(data))
    standard = {kinds[group]: int(group) for group in np.flatnonzero(is_reference & usable)}
    members = np.flatnonzero(~is_reference & usable & np.isin(kinds, list(standard)))
    if not len(members):
        raise MsltError(
            f"No group can be compared with {pairs(reference)}. Name another reference."
        )
    if lost := int((~is_reference & usable).sum()) - len(members):
        text = f"Left out {count(lost, 'group')} with no reference group that is otherwise alike."
        notes.append(Note("no-reference", text))
    return data.groups.iloc[members], [[int(group), standard[kinds[group]]] for group in members]


def matched_groups(
    data: TableData, selections: Sequence[Mapping[str, Any]]
) -> tuple[pd.DataFrame, list[list[int]]]:
    """Find the groups that selections name.

    Where each names several (sex=f, in a table by sex and year) they are paired on the columns
    left over. Returns those columns' values and the groups, for each pairing.
    """
    if data.groups.columns.empty:
        raise MsltError(NO_GROUPS)
    found = [np.flatnonzero(select(data.groups, selection)) for selection in selections]
    if np.array_equal(found[0], found[1]):
        raise MsltError("Both sides of the contrast name the same group. Name two groups.")
    if all(len(groups) == 1 for groups in found):
        return pd.DataFrame(index=[0]), [[int(groups[0]) for groups in found]]
    named = {fold(name) for selection in selections for name in selection}
    # A column that is constant on each side describes the sides, and cannot pair their groups.
    pairing = [
        name
        for name, column in data.groups.items()
        if fold(name) not in named
        and any(column.iloc[side].nunique(dropna=False) > 1 for side in found)
    ]
    rest = data.groups[pairing]
    keys = [{tuple(rest.iloc[group]): int(group) for group in groups} for groups in found]
    if any(k.keys() != keys[0].keys() or len(k) < len(g) for k, g in zip(keys, found, strict=True)):
        raise MsltError(
            "The sides of the contrast name several groups that do not pair up. Name one group "
            f"on each side, using the columns {listing(data.groups.columns)}."
        )
    return rest.iloc[found[0]], [[side[key] for side in keys] for key in keys[0]]
