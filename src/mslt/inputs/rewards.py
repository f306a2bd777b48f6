"""`--rewards`: amounts per year in a state or per move, by age, duration and group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Ints
from mslt.core.present_values import AT_START, CONTINUOUS, Paid
from mslt.errors import MsltError
from mslt.inputs.mortality import Matching
from mslt.inputs.side_files import warn_of_spare_columns
from mslt.inputs.states import TOTAL
from mslt.io.layouts import as_rewards
from mslt.io.sheet import Sheet
from mslt.phrases import count, fold, listing, number, pairs

# Payments that come more often than weekly are as good as continuous.
MOST_OFTEN = 52
# A row's value in each group column; None for any.
Cell = tuple[str | None, ...]


@dataclass(frozen=True)
class Reward:
    """One row of a rewards file.

    It holds from `age` and from `duration` years in `origin`, until a later row for the same thing
    takes over. With no `destination` it is paid per year spent in `origin`. `account` names the
    total that it goes to. One that is `paid` at the start is a lump sum. `ends` are those of
    the labels of its age and duration, such as 75 for 70-74.
    """

    place: str
    age: float
    duration: float
    origin: str
    destination: str | None
    account: str
    amount: float
    paid: Paid = CONTINUOUS
    ends: tuple[float, float] = (np.inf, np.inf)

    @property
    def thing(self) -> tuple[str, str | None, str, bool]:
        destination = self.destination and fold(self.destination)
        return fold(self.origin), destination, self.account, self.paid == AT_START


@dataclass(frozen=True)
class Rewards:
    """Sets of rows, each in the order in which they replace one another.

    `of_group` (G,) is the set of each of a table's groups. `rows` has the rows of them all.
    """

    sets: tuple[tuple[Reward, ...], ...]
    of_group: Ints
    rows: tuple[Reward, ...]

    @property
    def accounts(self) -> tuple[str, ...]:
        return tuple(sorted({row.account for row in self.rows}))

    @property
    def totals(self) -> tuple[str, ...]:
        """The accounts, and then their sum."""
        return tuple(dict.fromkeys([*self.accounts, TOTAL]))

    @property
    def timings(self) -> list[Paid]:
        return sorted({row.paid for row in self.rows if row.amount}) or [CONTINUOUS]

    @property
    def pays_moves(self) -> bool:
        return any(row.destination is not None for row in self.rows)


def read_rewards(file: Sheet, groups: pd.DataFrame) -> Rewards:
    """Read the rewards of a table's `groups`. A blank in a group column stands for every group."""
    by = [name for name in groups.columns if file.has(name)]
    sheet = as_rewards(file, by)
    sheet.require("from", "reward")
    rows, matching = _rows(sheet, by), Matching({name: name for name in by})
    theirs = _cells(matching, {n: sheet.values(n, covariate=False) for n in by}, len(sheet))
    file.check_roles()
    spare = [name for name in file.columns if name not in file.used]
    _refuse_repeats(sheet, rows, theirs, spare, list(groups.columns))
    parts = "age, duration, from, to, state, reward or paid"
    warn_of_spare_columns(file, f"groups of the table, nor {parts}")
    by_cell: dict[Cell, list[Reward]] = {}
    for cell, row in sorted(
        zip(theirs, rows, strict=True), key=lambda p: (p[1].age, p[1].duration)
    ):
        by_cell.setdefault(cell, []).append(row)
    # Rows that name more group columns come later, and so replace the others.
    named = sorted({tuple(value is not None for value in cell) for cell in by_cell}, key=sum)
    kinds: dict[tuple[Cell, ...], int] = {}
    of_group = []
    for group, ours in enumerate(_cells(matching, groups[by], len(groups))):
        wanted = [
            tuple(v if k else None for v, k in zip(ours, each, strict=True)) for each in named
        ]
        cells = tuple(cell for cell in wanted if cell in by_cell)
        if cells not in kinds:
            _check_cells(sheet, groups[by].iloc[group], cells, by_cell)
        of_group.append(kinds.setdefault(cells, len(kinds)))
    used = {cell for cells in kinds for cell in cells}
    if idle := [row for cell, own in by_cell.items() if cell not in used for row in own]:
        # Beside rows for every group, a misspelt group would go unnoticed.
        say = sheet.warn if len(named) > 1 else sheet.note
        say(
            "rows-left-out",
            f"Left out {count(len(idle), 'reward')} for groups that the table does not have, "
            f"first at {idle[0].place}.",
        )
    return Rewards(
        tuple(tuple(row for cell in cells for row in by_cell[cell]) for cells in kinds),
        np.array(of_group),
        tuple(row for cell, row in zip(theirs, rows, strict=True) if cell in used),
    )


def _rows(sheet: Sheet, by: list[str]) -> list[Reward]:
    def texts(role: str, blank: str | None) -> list[Any]:
        if not sheet.has(role):
            return [blank] * len(sheet)
        labels = sheet.labels(role)
        return [blank if code < 0 else labels.names[code] for code in labels.codes]

    def starts(role: str, blank: float) -> list[float]:
        given = sheet.ages(role).start if sheet.has(role) else np.full(len(sheet), np.nan)
        return list(np.where(np.isnan(given), blank, given))

    amounts = sheet.numbers("reward")
    sheet.refuse(np.isnan(amounts), "reward", "is no reward. Write 0 for none.")
    for role in ("from", "state"):
        if sheet.has(role):
            sheet.refuse(sheet.labels(role).codes < 0, role, "is no state. Fill it in.")
    durations = starts("duration", 0.0)
    sheet.refuse(np.less(durations, 0), "duration", "is negative. Give years in the state.")
    places = [sheet.place(row) for row in range(len(sheet))]
    things = texts("from", None), texts("to", None), texts("state", TOTAL)
    paid = [CONTINUOUS] * len(sheet)
    if sheet.has("paid") and sheet.find("paid") not in by:
        is_move = np.array([to is not None for to in things[1]])
        paid = _timings(sheet, texts("paid", "continuous"), is_move)
    ends = np.full((len(sheet), 2), np.inf)
    for place, role in enumerate(("age", "duration")):
        if sheet.has(role):
            ends[:, place] = np.fmin(sheet.ages(role).end, np.inf)
    columns = zip(places, starts("age", -np.inf), durations, *things, amounts, paid, strict=True)
    pairs_of_ends = zip(columns, map(tuple, ends.tolist()), strict=True)
    return [replace(Reward(*row), ends=own) for row, own in pairs_of_ends]


def _timings(sheet: Sheet, texts: list[str], is_move: Bools) -> list[Paid]:
    words = [fold(text).removeprefix("in ").removesuffix("ly") for text in texts]
    when = np.array(words)
    known = np.isin(when, ["continuous", "advance", "arrears", "start"])
    sheet.refuse(~known, "paid", "is not understood. Write advance, arrears or start, or nothing.")
    sheet.refuse(
        is_move & np.isin(when, ["advance", "start"]),
        "paid",
        "would pay for a transition before it happens. Write arrears, or leave it blank.",
    )
    is_dated = np.isin(when, ["advance", "arrears"])
    times = sheet.numbers("frequency") if sheet.has("frequency") else np.full(len(when), np.nan)
    if not np.isnan(times).all():
        problem = "has no dates to count. Leave it blank, or write advance or arrears under paid."
        sheet.refuse(~np.isnan(times) & ~is_dated, "frequency", problem)
        is_odd = ~np.isnan(times) & ~np.isin(times, range(1, MOST_OFTEN + 1))
        problem = f"is not a number of payments a year, from 1 to {MOST_OFTEN}. Correct it."
        sheet.refuse(is_odd, "frequency", problem)
    times = np.nan_to_num(times, nan=1.0) * is_dated
    return [Paid(*pair) for pair in zip(when.tolist(), map(int, times), strict=True)]


def _cells(matching: Matching, columns: Any, size: int) -> list[Cell]:
    keys = [
        [None if pd.isna(v) else matching.key(name, number(v), False) for v in columns[name]]
        for name in matching.columns
    ]
    return list(zip(*keys, strict=True)) if keys else [()] * size


def _refuse_repeats(
    sheet: Sheet, rows: list[Reward], cells: list[Cell], spare: Sequence[str], by: list[str]
) -> None:
    first: dict[Any, int] = {}
    for place, (row, cell) in enumerate(zip(rows, cells, strict=True)):
        if (earlier := first.setdefault((cell, row.age, row.duration, row.thing), place)) == place:
            continue
        both, remedy = sheet.frame.iloc[[earlier, place]], "Keep one of them."
        if rows[earlier].paid != row.paid:
            remedy = "To pay both, give them different names in a column state."
        elif differ := [n for n in spare if n in both and both[n].nunique(dropna=False) > 1]:
            remedy = (
                f"They differ in {listing(differ)}, which is no group of the table. Make a table "
                f"for each, as with --by {','.join([*by, differ[0]])}, or keep the rows of one."
            )
            remedy += f" If it means {' or '.join(by)}, rename it." * bool(by)
        raise sheet.error(place, "reward", f"repeats an earlier row's age and move. {remedy}")


def _check_cells(
    sheet: Sheet, group: pd.Series, cells: Sequence[Cell], by_cell: dict[Cell, list[Reward]]
) -> None:
    """Refuse a group that has no rows, or two for one thing of which neither is the narrower."""
    if not cells:
        raise MsltError(
            f"{sheet.name} has no rewards for {pairs(group.to_dict())}. Add its rows, spelled as "
            "in the data, or rows with the group left blank, which hold for every group."
        )
    for one, other in combinations(cells, 2):
        if all(value is None or value == also for value, also in zip(one, other, strict=True)):
            continue
        things = {row.thing: row for row in by_cell[one]}
        for row in (row for row in by_cell[other] if row.thing in things):
            raise MsltError(
                f"{row.place} and {things[row.thing].place} both give a reward for "
                f"{pairs(group.to_dict())}. Fill in their blank group columns."
            )
