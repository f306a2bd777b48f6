"""What files beside a table share: rows for its groups, a column of states, and spare columns."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from mslt.arrays import Ints
from mslt.errors import MsltError
from mslt.inputs.groups import Groups, read_groups
from mslt.inputs.mortality import Matching
from mslt.io.cells import distinct, spell
from mslt.io.sheet import Sheet
from mslt.options import is_number
from mslt.phrases import count, fold, listing, pairs


def matched_rows(sheet: Sheet, groups: pd.DataFrame, thing: str) -> tuple[Groups, Ints]:
    """Return the file's own groups, and the one of them that holds for each of a table's.

    They are matched on the group columns that the file has. `thing` is what it gives a group.
    """
    cells = read_groups(sheet, [name for name in groups.columns if sheet.has(name)])
    names = list(cells.frame.columns)
    matching = Matching({name: name for name in names}, things=f"rows of {sheet.name}")
    places = matching.find(groups, cells.frame)
    for group in groups[places < 0][names].head(1).to_dict("records"):
        known = "; ".join(f"{name} is {listing(cells.frame[name].unique())}" for name in names)
        raise MsltError(
            f"{sheet.name} has no {thing} for {pairs(group)}. There, {known}. Add its rows, "
            "spelled as in the data, or leave that group out of the table with --where."
        )
    if others := [name for name in groups.columns.drop(names) if groups[name].nunique() > 1]:
        text = f"Groups that differ only in {listing(others)} have the same {thing}."
        sheet.note("common-rows", f"{sheet.name} has no column {listing(others)}. {text}")
    if spare := len(cells.frame) - len(np.unique(places)):
        text = f"Left out {count(spare, 'group')} of {sheet.name} that the table does not have."
        sheet.note("rows-left-out", text)
    return cells, places


def state_column(sheet: Sheet, states: Sequence[str], taken: Collection[str] = ()) -> str | None:
    """Return the column `state`; failing that, the one whose labels are mostly states."""
    if "state" not in taken and sheet.has("state"):
        return sheet.find("state")
    known, others = set(map(fold, states)), {sheet.peek(name) for name in ("age", *taken)}
    found = []
    for name in (name for name in sheet.columns if name not in others):
        labels = {fold(spell(cell)) for cell in distinct(sheet.frame[name])[1]}
        # Numbers that happen to be the names of states need a column that says what it is.
        is_named = fold(name) in ("region", "area", "status") or not all(map(is_number, known))
        if is_named and 2 * len(labels & known) >= min(len(labels), len(known)) > (len(known) > 1):
            found.append(name)
    return found[0] if len(found) == 1 else None


def warn_of_spare_columns(sheet: Sheet, parts: str) -> None:
    """Warn of the columns that nothing has read. `parts` lists those that the file may have."""
    if spare := [name for name in sheet.columns if name not in sheet.used]:
        sheet.warn(
            "unused-columns",
            f"These columns of {sheet.name} are not {parts}, and were not "
            f"used: {listing(spare)}. Rename or remove them.",
        )


def first_named(sheet: Sheet, *names: str) -> str | None:
    """Return the first of some names for one part that the file has a column for."""
    return next((name for name in names if sheet.has(name)), None)
