"""Individual records: who each row is about, its state and age, and what became of every row."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.core.ordering import begins_run, stable_order
from mslt.errors import MsltError
from mslt.inputs.identifiers import as_written, check_alike, identifiers
from mslt.io.columns import Labels
from mslt.io.sheet import Sheet
from mslt.notes import Note, warn
from mslt.phrases import count, fold, listing, position

# State codes for a blank, and for "alive, but in which state is not known".
UNKNOWN, ALIVE = -1, -2
BLANK_STATES = ("na", "nan", "n/a", ".")
_NONRESPONSE = re.compile(r"-\d+|9{2,}[78]?|\.[a-z]|refus\w+|(don.?t|not) know\w?|unknown|missing")
NOBODY = ("", "NA", ".")
YES, NO = ("1", "true", "yes", "y"), ("0", "false", "no", "n")
NO_STATE = "no state"
NO_AGE, REPEATS, AFTER_END = "no age", "repeats another row", "after an absorbing state"
# Past this share of all deaths, leaving out those without an age gives no usable result.
MOST_UNDATED = 0.02


class Undated(NamedTuple):
    """How many deaths are `without` and `with_age`, and the `first` such line with its error."""

    without: float = 0.0
    with_age: float = 0.0
    first: tuple[float, str] = (np.inf, "")


@dataclass(frozen=True)
class People:
    """Each row's person, numbered from 0 in the order of their sorted identifiers, `names`.

    `known_order` is `order`, if that was found on the way.
    """

    codes: Ints
    names: Sequence[str]
    known_order: Ints | None = None

    @property
    def order(self) -> Ints:
        """The rows by person, and otherwise as in the file."""
        return stable_order(self.codes) if self.known_order is None else self.known_order


@dataclass(frozen=True)
class _Spelled(Sequence[str]):
    """Whole numbers, which are spelled only when a message names one."""

    numbers: Ints

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, place: Any) -> Any:
        return (
            _Spelled(self.numbers[place]) if isinstance(place, slice) else str(self.numbers[place])
        )


@dataclass(frozen=True)
class Account:
    """How many `rows` there were, and how many, and how many `deaths`, each reason left out."""

    rows: int
    left_out: Mapping[str, int] = field(default_factory=dict)
    deaths: Mapping[str, int] = field(default_factory=dict)

    @property
    def used(self) -> int:
        return self.rows - sum(self.left_out.values())

    def without(self, reason: str, rows: int, deaths: int = 0) -> "Account":
        """Leave out more rows. `reason` describes them, as in "no age"."""
        return replace(
            self,
            left_out=_added(self.left_out, {reason: rows}),
            deaths=_added(self.deaths, {reason: deaths}),
        )

    def __add__(self, other: "Account") -> "Account":
        """Join the accounts of two parts of a file."""
        return Account(
            self.rows + other.rows,
            _added(self.left_out, other.left_out),
            _added(self.deaths, other.deaths),
        )

    def frame(self) -> pd.DataFrame:
        """Return `what` became of how many `rows`. They sum to the file's."""
        rows = [(f"left out: {reason}", amount) for reason, amount in self.left_out.items()]
        return pd.DataFrame([("used", self.used), *rows], columns=["what", "rows"])

    def summary(self, used_as: str = "used") -> str:
        rest = f" Left out: {_itemised(self.left_out)}." if self.left_out else ""
        return f"{count(self.rows, 'row')}, {self.used:,} {used_as}.{rest}"

    def notes(self, used_as: str = "used") -> list[Note]:
        """Return the summary, and a warning for any deaths that are among the rows left out."""
        notes = [Note("rows", self.summary(used_as))]
        if self.deaths:
            lost = count(sum(self.deaths.values()), "death")
            notes.append(
                warn(
                    "deaths-left-out",
                    f"Left out {lost}: {_itemised(self.deaths)}. Unless survivors are left out "
                    "alike, that lengthens lives. Fill in what those rows lack.",
                )
            )
        return notes


@dataclass(frozen=True)
class Records:
    """The rows that a method uses, in its own order. Each kind adds what it knows of them.

    Attributes
    ----------
    sheet, people
        All the rows of the file, in its order. Covariates and the design are read from these.
    rows : (records,)
        Each record's row in `sheet`.
    is_part
        Whether there may be no record here, since someone else will say so.
    """

    # The fields with a value for each record: arrays, frames, or anything else that has `take`.
    _each: ClassVar[tuple[str, ...]] = ()

    sheet: Sheet
    people: People | None
    rows: Ints
    account: Account
    is_part: bool = field(default=False, kw_only=True)

    @cached_property
    def person(self) -> Ints:
        """Each record's person. Where people are not known, each row is one."""
        return self.rows if self.people is None else self.people.codes[self.rows]

    @property
    def dies(self) -> Bools:
        """Mark the records that carry a move into an absorbing state."""
        return np.zeros(len(self.rows), dtype=bool)

    def how_many(self, marked: Bools) -> int:
        """Count the file's rows behind some records."""
        return int(np.count_nonzero(marked))

    def rows_in(self, marked: Bools) -> int:
        """Count the file's rows that have no record but those marked. Neighbours may share one."""
        begins = begins_run(self.rows)
        if begins.all():
            return self.how_many(marked)
        return int(np.logical_and.reduceat(marked, np.flatnonzero(begins)).sum())

    def take(self, records: Ints) -> Self:
        """Return some records, or copies of them, with no change to the account."""
        return replace(
            self, **{n: _taken(getattr(self, n), records) for n in ("rows", *self._each)}
        )

    def without(self, marked: Bools, reason: str, by_design: bool = False) -> Self:
        """Leave out some records, and account for them and, unless `by_design`, their deaths."""
        if not marked.any():
            return self
        deaths = 0 if by_design else self.how_many(marked & self.dies)
        account = self.account.without(reason, self.rows_in(marked), deaths)
        if marked.all() and not self.is_part:
            raise nothing_left(self.sheet, account)
        return replace(self.take(np.flatnonzero(~marked)), account=account)

    def complete(self, columns: pd.DataFrame, reason: str = "no {}") -> Self:
        """Leave out the records that lack any of `columns`, which cover the whole sheet."""
        for name, values in columns.items():
            if (lacking := values.isna().to_numpy()).any():
                self = self.without(lacking[self.rows], reason.format(name))
        return self

    def where(self, *records: Any) -> str:
        """Name records of one person for an error: "panel.csv, lines 4, 9 (person 17)"."""
        place = self.sheet.place(*np.unique(self.rows[list(records)]))
        if self.people is None:
            return place
        return f"{place} (person {self.people.names[self.person[records[0]]]})"


def read_people(sheet: Sheet, id: str) -> People:
    """Read identifiers. Unlike other labels, two that differ in letter case are two people."""
    cells = as_written(sheet, id)
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iu" and cells.min() >= 0:
        return _numbered(cells.to_numpy())
    codes, values = pd.factorize(cells)
    texts = identifiers(values)
    blank = np.append(texts.isin(NOBODY), True)
    sheet.refuse(blank[codes], id, "identifies nobody. Fill it in, or remove the row.")
    merged, names = pd.factorize(texts, sort=True)
    check_alike(sheet, sheet.column(id), names)
    # Shorter first, so that numbers come in their own order.
    order = np.argsort(names.str.len().to_numpy(), kind="stable")
    return People(np.argsort(order)[merged][codes], names[order].tolist())


def _numbered(ids: Ints) -> People:
    order = None if (ids[1:] >= ids[:-1]).all() else stable_order(ids)
    ordered = ids if order is None else ids[order]
    firsts = np.flatnonzero(begins_run(ordered))
    codes = ranks = np.arange(len(firsts)).repeat(np.diff(firsts, append=len(ids)))
    if order is not None:
        codes = np.empty_like(ranks)
        codes[order] = ranks
    return People(codes, _Spelled(ordered[firsts]), order)


def read_states(
    sheet: Sheet,
    column: str,
    alive: options.Names = None,
    sets: Mapping[str, Sequence[str]] | None = None,
) -> Labels:
    """Read a column of observed states. Codes are UNKNOWN for a blank and ALIVE for `alive`.

    The code of one of several `sets` of states is read as the first of them.
    """
    labels = sheet.labels(column, BLANK_STATES)
    vague = set(map(fold, options.names(alive)))
    sets = {fold(code): members for code, members in (sets or {}).items()}
    names = tuple(name for name in labels.names if fold(name) not in (*vague, *sets))
    if not names:
        raise MsltError(f"{sheet.name}: column {column!r} holds no state. Check --state.")
    if suspect := [name for name in names if _NONRESPONSE.fullmatch(fold(name))]:
        sheet.warn(
            "suspect-state",
            f"Column {column!r} has {listing(suspect)}, counted as a state. If it means that "
            f"the state is not known, add --missing={','.join(suspect)}.",
        )
    places = [names.index(name) if name in names else ALIVE for name in labels.names]
    for place, name in enumerate(labels.names):
        if fold(name) in sets:
            places[place] = position(f"--state-set {name}", sets[fold(name)][0], names)
    return Labels(np.array([*places, UNKNOWN])[labels.codes], names)


def read_indicator(sheet: Sheet, column: str, problem: str, no: Sequence[str] = NO) -> Bools:
    """Read a column of yes and no, and refuse anything else with `problem`."""
    labels = sheet.labels(column)
    words = np.array([*map(fold, labels.names), ""])[labels.codes]
    sheet.refuse(~np.isin(words, [*YES, *no]), column, problem)
    return np.isin(words, YES)


def read_covariates(sheet: Sheet, names: Collection[str]) -> pd.DataFrame:
    """Read the terms of a model from every row. Missing values stay in, for `complete`."""
    sheet.require(*names, advice="Check the names in --formula and --by.")
    return pd.DataFrame({name: sheet.covariate(name) for name in names}, index=range(len(sheet)))


def with_undated_deaths(
    account: Account, sheet: Sheet, role: str, undated: Ints, dated: Ints, frequency: str | None
) -> Account:
    """Account for the deaths, at the rows `undated`, that are left out for want of `role`."""
    sizes = np.broadcast_to(1.0, len(sheet))
    if frequency:
        sizes = np.nan_to_num(sheet.numbers(frequency), nan=1.0)
    undated, first = undated[sizes[undated] > 0], Undated().first
    if len(undated):
        problem = (
            "leaves a death without an age, and to drop it would lengthen lives. Give when it "
            "happened, or the wave by which it was known."
        )
        row = int(undated[sheet.frame.index[undated].argmin()])
        first = sheet.frame.index[row], str(sheet.error(row, role, problem))
    sheet.settle(_check_undated, Undated(sizes[undated].sum(), sizes[dated].sum(), first))
    return account.without(NO_AGE, 0, len(undated))


def _check_undated(sheet: Sheet, tallies: Sequence[Undated]) -> None:
    """Refuse to leave out more than a few deaths for want of an age."""
    without, with_age, firsts = zip(*tallies, strict=True)
    if sum(without) > MOST_UNDATED * (sum(without) + sum(with_age)):
        raise MsltError(min(firsts)[1])


class NothingLeft(MsltError):
    """No row is left to use. In one part of a file, that is no error, and its `account` counts."""

    account: Account


def nothing_left(sheet: Sheet, account: Account) -> NothingLeft:
    error = NothingLeft(
        f"{sheet.name}: no row is left to use. {account.summary()} Check the columns, and the "
        "flags that choose rows."
    )
    error.account = account
    return error


def _added(first: Mapping[str, int], second: Mapping[str, int]) -> dict[str, int]:
    totals = {key: int(first.get(key, 0) + second.get(key, 0)) for key in {**first, **second}}
    return {key: total for key, total in totals.items() if total}


def _itemised(amounts: Mapping[str, int]) -> str:
    return "; ".join(f"{reason} ({amount:,})" for reason, amount in amounts.items())


def one_each(sheet: Sheet, people: People | None, column: str, values: Floats) -> Floats:
    """Return for each row its person's value of a column, which any of their rows may give."""
    if people is None:
        return values
    given = ~np.isnan(values)
    each = np.full(len(people.names), np.nan)
    each[people.codes[given][::-1]] = values[given][::-1]
    # A value that was worked out afresh on each row may differ in its last digits.
    differs = given & (np.abs(values - each[people.codes]) > 2.0**-23 * np.abs(values))
    sheet.refuse(differs, column, "differs from this person's earlier rows. Give one value.")
    return each[people.codes]


def _taken(values: Any, places: Ints) -> Any:
    if isinstance(values, pd.DataFrame):
        return values.iloc[places].reset_index(drop=True)
    return values[places] if isinstance(values, np.ndarray) else values and values.take(places)


def check_weighted(
    sheet: Sheet, living: Sequence[str], origin: Ints, is_weighted: Bools, reached: Ints
) -> None:
    """Refuse a state that is `reached`, but in which all time at risk has a weight of 0."""
    if sheet.anywhere(not is_weighted.all()):
        size = len(living)
        seen = [occurring(each, size) for each in (origin, origin[is_weighted], reached)]
        sheet.settle(_check_weighted, seen, living)


def occurring(codes: Ints, size: int) -> Bools:
    """Mark which of the codes from 0 to `size` - 1 occur. None may be below ALIVE."""
    return np.bincount(codes - ALIVE, minlength=size - ALIVE)[-ALIVE : size - ALIVE] > 0


def _check_weighted(sheet: Sheet, tallies: Sequence[list[Bools]], living: Sequence[str]) -> None:
    at_risk, is_weighted, reached = np.any(tallies, axis=0)
    if bare := np.flatnonzero(at_risk & reached & ~is_weighted).tolist():
        raise MsltError(
            f"{sheet.name}: every row in {listing(living[state] for state in bare)} has a weight "
            "of 0, so nothing shows how people leave it. Surveys often give no weight to people "
            "in institutions. Use a weight that covers them, such as each person's at entry."
        )
