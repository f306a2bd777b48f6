"""Transition matrices as tidy moves: by state, or by age and state, and either way round."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.io import across, roles
from mslt.io.cells import DASHES, blank_rows, rough_numbers, row_codes, texts_of
from mslt.io.life_tables import Value
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing

# Entries printed to two decimals can miss their sum by this much.
ROUNDING = 0.02
# Values are cut off here before they are summed, so that no sum overflows.
HUGE = 1e100
DEATH = re.compile(r"d|dead|deaths?|died|deceased")
_AGE = r"(?:age ?)?(\d{1,3}(?:\.\d+)?)\+?"
_AGE_AT_END = re.compile(r"(.+?)(?:::|[_ ])([0-9]{1,3}(?:\.[0-9]+)?)")
_AGE_AND_STATE = (
    re.compile(rf"{_AGE}(?:::|[:_ ,|/.-]) ?(.+)", re.IGNORECASE),
    re.compile(rf"(.+?)(?:::|[:_ ,|/.-])? ?{_AGE}", re.IGNORECASE),
)


def from_matrix(
    sheet: Sheet, value: Value, groups: Sequence[str], per: float | None
) -> Sheet | None:
    """Return tidy moves if a column's labels are also the names of other columns."""
    sheet = with_row_labels(sheet)
    kept = [str(sheet.find(name)) for name in groups]
    end = next((role for role in across.OTHER_END if sheet.has(role)), None)
    column = across.find_states(sheet, kept)
    if column is None or (end and column != sheet.find(end)) or sheet.has(value):
        return None
    spare = across.spare_numbers(sheet, [*kept, column])
    states = across.state_labels(sheet, column, [n for n in spare if fold(n) != "total"])
    if len(states) < 2:
        return None
    codes, texts = texts_of(sheet.frame[sheet.column(end or column)])
    own, others = (
        np.array(texts, dtype=object)[codes],
        np.array(list(states.values()), dtype=object),
    )
    sheet.refuse(own == "", column, "is no state. Fill it in, or remove the row.")
    diagonal = np.array([*map(fold, texts)])[codes][:, None] == np.array([*map(fold, others)])
    values = _entries(sheet, list(states), diagonal, per)
    carried = [
        name for name in sheet.columns if name not in (column, *states) and fold(name) != "total"
    ]
    tables = row_codes(sheet.frame, [*kept, *filter(None, [sheet.find("age")])])
    if end is None:
        end, reason = _direction(values / (per or 1.0), diagonal, tables, own, others)
    else:
        reason = f"the column {column!r} says"
    sheet.note(
        "layout",
        f"{sheet.name} was read as a matrix with a {'row' if end == 'from' else 'column'} for each "
        f"origin, as {reason}.",
    )
    row, place = np.indices(values.shape).reshape(2, -1)
    moves = {end: own[row], across.OTHER_END[end]: others[place], value: values.ravel()}
    if value == "rate" and end == "from" and are_counts(sheet, values):
        sheet.note(
            "layout", "Its cells are whole numbers beside exposures, and were read as events."
        )
        moves["events"] = moves.pop(value)
        moving = ~diagonal.ravel()
        return sheet.derive(row[moving], carried, {n: each[moving] for n, each in moves.items()})
    if not sheet.has("age") and (aged := _ages_and_states([*texts, *others])):
        kept_cells, moves = _by_age(sheet, row, moves, value, aged)
        row = row[kept_cells]
    return without_closed_rows(sheet.derive(row, carried, moves), value)


def are_counts(sheet: Sheet, values: Floats) -> bool:
    return bool(sheet.candidates("exposure")) and not (values % 1 > 0).any()


def with_row_labels(sheet: Sheet) -> Sheet:
    """Label the rows of a bare square matrix as its columns are, or number both from 1.

    Only its sums show a square of numbers to be one: 1 for probabilities, and 0 for rates.
    """
    names = sheet.columns
    if not 1 < len(sheet) == len(names) or sheet.roles or any(map(roles.is_known, names)):
        return sheet
    values = np.column_stack([rough_numbers(sheet.frame[name]) for name in names])
    values = values.clip(-HUGE, HUGE)
    total, slack = (0, -ROUNDING * values.min()) if values.min() < 0 else (1, ROUNDING)
    if not any((np.abs(values.sum(axis=axis) - total) <= slack).all() for axis in (0, 1)):
        return sheet
    if not any(each.printed for each in sheet.headings):
        sheet = sheet.renamed({name: str(place) for place, name in enumerate(names, 1)})
    sheet.note("layout", f"The rows of {sheet.name} were read as {listing(sheet.columns)}.")
    labels = pd.Series(sheet.columns, sheet.frame.index, dtype=object, name="state")
    return replace(sheet, frame=pd.concat([labels, sheet.frame], axis=1))


def without_ages_in_labels(sheet: Sheet) -> Sheet:
    """Take the ages off moves such as H_80 to U_81, if each origin ends in its row's age."""
    age, columns = sheet.peek("age"), [sheet.peek(end) for end in across.OTHER_END]
    if age is None or None in columns:
        return sheet
    made, numbers = {}, []
    for column in columns:
        if not any(map(_AGE_AT_END.fullmatch, texts_of(sheet.frame[column].iloc[:20])[1])):
            return sheet
        codes, labels = texts_of(sheet.frame[column])
        split = [m.groups() if (m := _AGE_AT_END.fullmatch(n)) else (n, "nan") for n in labels]
        made[str(column)], ages = np.array(split, dtype=object)[codes].T
        numbers.append(ages.astype(float))
    (entered, left), ages = numbers, rough_numbers(sheet.frame[age])
    if not (np.isnan(left) | (left == ages)).all() or (entered < left).any() or np.ptp(ages) == 0:
        return sheet
    sheet.note("layout", "Each label of a state was read without the age at its end.")
    return replace(sheet, frame=sheet.frame.assign(**made))


def without_closed_rows(sheet: Sheet, value: str) -> Sheet:
    """Drop the zeros that only fill a matrix's rows for a state that nobody ever leaves."""
    ends = (texts_of(sheet.frame[sheet.find(end)]) for end in ("from", "to"))
    origin, destination = (np.array([*map(fold, texts)])[codes] for codes, texts in ends)
    moving = origin != destination
    is_zero = rough_numbers(sheet.frame[value]) == 0
    is_zero |= blank_rows(sheet.frame[value])
    return sheet.take(~moving | np.isin(origin, origin[moving & ~is_zero]))


def _entries(sheet: Sheet, columns: list[str], diagonal: Bools, per: float | None) -> Floats:
    """Read (rows, columns). A dash on the diagonal is a blank."""
    found = []
    for name, on_diagonal in zip(columns, diagonal.T, strict=True):
        cells = sheet.frame[name]
        dashed = on_diagonal & cells.isin(DASHES).to_numpy()
        frame = sheet.frame.assign(**{name: cells.mask(dashed)}) if dashed.any() else sheet.frame
        # A state may be called L or p, which are names of parts too.
        own = replace(sheet, frame=frame, roles={"entry": name}, asked=set(), played=set())
        found.append(own.numbers("entry", per))
    return np.column_stack(found)


def _direction(
    values: Floats, diagonal: Bools, tables: Ints, rows: "np.ndarray", columns: "np.ndarray"
) -> tuple[str, str]:
    """Say whether the rows are `from` or `to`, and what shows it."""
    values = np.nan_to_num(values).clip(-HUGE, HUGE)
    sums = {"from": values.sum(axis=1), "to": pd.DataFrame(values).groupby(tables).sum().to_numpy()}
    scale = 100 if values.max() > 50 else 1
    if (values < 0).any():
        # In a matrix of rates, the diagonal makes each origin's sum 0.
        slack = -ROUNDING * values.min()
        fits = [end for end, each in sums.items() if (np.abs(each) <= slack).all()]
    else:
        miss = {end: np.abs(each[each > 0] / scale - 1) for end, each in sums.items()}
        fits = [end for end in sums if (miss[end] <= ROUNDING).all()]
    if len(fits) == 1:
        return fits[0], "its sums show"
    moving = np.where(diagonal, 0.0, values) != 0
    left = {"from": set(rows[moving.any(axis=1)]), "to": set(columns[moving.any(axis=0)])}
    fits = [end for end in left if not any(DEATH.fullmatch(fold(each)) for each in left[end])]
    if len(fits) == 1:
        return fits[0], "the dead do not move"
    if set(map(fold, rows)) > set(map(fold, columns)):
        return "to", "only the rows have every state"
    return "from", 'is usual (if not, add --column "to=#1", with the position of the labels)'


def _ages_and_states(labels: Sequence[str]) -> dict[str, tuple[float, str]] | None:
    """Split labels such as 80::H or H_80, if several states each come at the same several ages."""
    for order, pattern in enumerate(_AGE_AND_STATE):
        found = {
            label: (float(match[1 + order]), match[2 - order])
            for label in labels
            if (match := pattern.fullmatch(label))
        }
        ages, states = {age for age, _ in found.values()}, {state for _, state in found.values()}
        # State 1, State 2 and State 3 are no ages.
        is_marked = len(states) > 1 or any("::" in label for label in found)
        is_full = 2 * len(set(found.values())) > len(ages) * len(states) + 1
        is_marked &= min(ages, default=0) != 1 or max(ages, default=0) > 9
        if len(ages) > 1 and is_marked and is_full and 2 * len(found) > len(set(labels)):
            return found
    return None


def _by_age(
    sheet: Sheet,
    row: Ints,
    moves: Mapping[str, Any],
    value: Value,
    aged: Mapping[str, tuple[float, str]],
) -> tuple[Bools, dict[str, Any]]:
    """Keep the cells that lead to the next age or to a state without ages, and split their labels.

    At the last age, cells may lead to the same age, which makes it open.
    """
    ages, states = {}, {}
    for end in across.OTHER_END:
        codes, labels = pd.factorize(moves[end])
        split = [aged.get(label, (np.nan, label)) for label in labels]
        ages[end] = np.array([age for age, _ in split])[codes]
        states[end] = np.array([state for _, state in split], dtype=object)[codes]
    grid = np.unique([age for age, _ in aged.values()])
    following = np.append(grid[1:], [grid[-1]] * 2)[np.searchsorted(grid, ages["from"])]
    living = ~np.isnan(ages["from"])
    kept = living & (np.isnan(ages["to"]) | (ages["to"] == following))
    stray = ~kept & (np.nan_to_num(moves[value]) != 0) & (moves["from"] != moves["to"])
    stray |= ~kept & living & (np.nan_to_num(moves[value]) > 0)
    for cell in np.flatnonzero(stray):
        raise MsltError(
            f"{sheet.place(row[cell])} has a move from {moves['from'][cell]} to "
            f"{moves['to'][cell]}, which is not one step of age. Correct it."
        )
    sheet.note("layout", "Each label of the matrix was read as an age and a state.")
    made = {"age": ages["from"], **states, value: np.nan_to_num(moves[value])}
    return kept, {role: each[kept] for role, each in made.items()}
