"""Rows that remember where they came from, and turn into numbers, labels and ages on request."""

import re
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mslt.arguments import does_nothing
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MissingColumns, MsltError
from mslt.io import roles as names
from mslt.io.ages import Ages
from mslt.io.cells import distinct, spell, suspect_codes
from mslt.io.columns import Column, Labels, natural_order
from mslt.io.dates import Moments
from mslt.io.files import STANDARD_INPUT
from mslt.io.levels import Declared, joined
from mslt.io.merged import Merged, is_overcounted, repeats
from mslt.io.settings import Settings
from mslt.notes import Note, warn
from mslt.phrases import command_line, count, listing, nearest

__all__ = ["Labels", "Sheet", "natural_order"]

Answer = TypeVar("Answer")

A_FRAME = "the data frame"
LONGEST_SHOWN = 60
_POSITION = re.compile(r"(?:#|column )([0-9]{1,9})")


class Heading(NamedTuple):
    """A column as the file has it: its place from 1, its name there, and the text above that."""

    column: str
    place: int
    printed: str
    above: str = ""


@dataclass(frozen=True)
class Sheet:
    """A file's rows. Methods take a role ("rate") or a column's own name, and count rows from 0.

    Attributes
    ----------
    frame
        Indexed by line number. Read it through the methods: its types are not settled.
    roles
        What `--column` says.
    missing
        What `--missing` says: VALUE for every column, or COLUMN=VALUE.
    notes
        Every assumption made in reading. It grows as columns are read.
    title
        The text above the column names.
    marks
        The decimal mark of columns where it may be other than a point.
    declared
        The levels of columns, where a typed file gives them.
    merged
        The numbers that a workbook's merged cells repeat down a column.
    respell
        For a large file that was parsed straight to numbers: returns a column as it is spelled,
        or None if that is no different. Its flag says that only leading zeros matter.
    repeated
        Names that the file gives to several columns.
    headings
        The file's columns, each with the column of `frame` that it became.
    aside
        Columns that play no part unless `--column` says so, whatever their names.
    absorbing
        The states that the layout shows to be absorbing, such as causes of death.
    companions
        The name and digest of other files that the rows draw on.
    asked, used, played
        The roles looked up, the columns read and the roles that they were read in, by this sheet
        and those taken from it.
    parts
        The role in which each of those columns was first read.
    times
        Where alike rows are merged, how many there are of each. It is indexed as `frame` is.
    before_where
        All the rows, where `--where` has left some out.
    members
        For a folder: the index at which each of its files begins, and the file.
    """

    frame: pd.DataFrame
    name: str
    roles: dict[str, str] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    unit: str = "line"
    sha256: str = ""
    notes: list[Note] = field(default_factory=list)
    settings: Settings = field(default_factory=Settings)
    title: str = ""
    marks: Mapping[str, str] = field(default_factory=dict)
    declared: Mapping[str, Declared] = field(default_factory=dict)
    merged: tuple[Merged, ...] = ()
    respell: Callable[[pd.Series, bool], pd.Series | None] | None = None
    repeated: tuple[str, ...] = ()
    headings: tuple[Heading, ...] = ()
    aside: frozenset[str] = frozenset()
    absorbing: tuple[str, ...] = ()
    companions: tuple[tuple[str, str], ...] = ()
    members: tuple[tuple[int, str], ...] = ()
    asked: set[str] = field(default_factory=set)
    used: set[str] = field(default_factory=set)
    played: set[str] = field(default_factory=set)
    parts: dict[str, str] = field(default_factory=dict)
    times: pd.Series | None = None
    before_where: "Sheet | None" = None

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def is_part(self) -> bool:
        """Whether these are only some people's rows, of a file that is streamed."""
        return False

    @property
    def size(self) -> int:
        """The number of the file's rows behind these."""
        return len(self) if self.times is None else int(self.times[self.frame.index].sum())

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns.to_numpy())

    @cached_property
    def above(self) -> dict[str, str]:
        """The text that the file has above each column's name."""
        return {each.column: each.above for each in reversed(self.headings)}

    def flag(self, name: str) -> str:
        """Name one of this file's reading flags: --where, or --mortality-where."""
        return self.settings.flag(name)

    def named(self, name: str) -> list[str]:
        """Return the columns that a name, or a position such as #3, stands for."""
        columns = self.columns
        if found := names.same_name(name, columns):
            return found
        place = int(match[1]) if (match := _POSITION.fullmatch(name)) else -1
        found = [h.column for h in self.headings if h.place == place or h.printed == name != ""]
        return [column for column in dict.fromkeys(found) if column in columns]

    def candidates(self, role: str) -> list[str]:
        """Return the columns that could play a role: as `--column` says, or by their names."""
        if given := names.same_name(role, list(self.roles)):
            return self.named(self.roles[given[0]])
        usable = [name for name in self.columns if name not in self.aside]
        found = [c for c in self.named(role) if c in usable or role not in names.USUAL_NAMES]
        return found or names.usual_name(role, usable, self.roles.values())

    def peek(self, *roles: str) -> str | None:
        """Return the column of the first role that has just one. Unlike `find`, it is no use."""
        return next((found[0] for r in roles if len(found := self.candidates(r)) == 1), None)

    def position(self, column: str) -> str:
        """Write a column as a flag takes it: by name, or by position if the name would not do."""
        own = [each for each in self.headings if each.column == column]
        is_plain = column not in self.repeated and not re.search("[,=]", column)
        return column if not own or (is_plain and own[0].printed == column) else f"#{own[0].place}"

    def pointer(self) -> str:
        """Say how to see what was found in the file."""
        if self.name == A_FRAME:
            return "To see how it is read, use mslt.inspect(frame)."
        path, table = "-" if self.name == STANDARD_INPUT else self.name, self.settings.sheet
        words = [path] if table is None else [path, "--sheet", table]
        said, owner = (
            f"To see how it is read, run: mslt inspect {command_line(words)}",
            self.settings.owner,
        )
        if owner is None:
            return said
        return f'Flags for this file go in quotes with its name: {owner} "{path} FLAGS". {said}'

    def find(self, role: str) -> str | None:
        """Return the column that plays a role, if any: as `--column` says, or by its name."""
        self.asked.add(names.key(role))
        columns, found = self.columns, self.candidates(role)
        given = names.same_name(role, list(self.roles))
        if given and not found:
            raise MsltError(
                f"{self.name} has no column {self.roles[given[0]]!r} (from {self.flag('column')}). "
                f"Its columns are: {listing(columns, 30)}. {self.pointer()}"
            )
        if len(found) > 1:
            raise MsltError(
                f"{self.name} has several columns that could be {role}: {listing(found)}. "
                f"Choose one with {self.flag('column')} {role}=NAME. {self.pointer()}"
            )
        return found[0] if found else None

    def is_given(self, role: str) -> bool:
        """Say whether `--column` names a column for this role."""
        return bool(names.same_name(role, list(self.roles)))

    def is_named(self, role: str) -> bool:
        """Say whether a role is given, or has a column of its very name, not just a usual one."""
        return self.is_given(role) or bool(set(names.same_name(role, self.columns)) - self.aside)

    def has(self, *roles: str) -> bool:
        return all(self.find(role) is not None for role in roles)

    def require(self, *roles: str, advice: str = "") -> None:
        """Refuse a file that lacks columns or rows, saying what was found and what is needed."""
        absent = [role for role in roles if not self.has(role)]
        if absent:
            usual = f"If one has another name, say so with {self.flag('column')} {absent[0]}=NAME."
            strays = [role for role in self.roles if not names.is_known(role)]
            strays = [role for role in strays if names.key(role) not in self.asked]
            error = MissingColumns(
                f"{self.name} has no column for {listing(absent)}. It has: "
                f"{listing(map(shortened, self.columns), 30)}. Needed: {listing(roles)}."
                f"{nearest(absent[0], self.columns)} "
                + (advice or usual)
                + (f" Check {listing(strays)} in {self.flag('column')}." if strays else "")
                + f" {self.pointer()}"
            )
            error.absent = tuple(absent)
            raise error
        if not len(self):
            raise MsltError(f"{self.name} has column names but no rows. Check the file.")

    def column(self, role: str) -> str:
        """Return the column of a role that is about to be read."""
        self.require(role)
        column = str(self.find(role))
        if column in self.repeated:
            places = [f"#{each.place}" for each in self.headings if each.printed == column]
            raise MsltError(
                f"{self.name} has several columns named {column!r}: {listing(places)}. Choose one "
                f'with {self.flag("column")} "{role}={places[0]}", or set the others aside with '
                f"{self.flag('ignore')}. {self.pointer()}"
            )
        if not self.is_given(role) and names.key(column) not in (names.key(role), f"{role}x"):
            self.note("column-role", f"The column {column!r} was read as {role}.")
        self.used.add(column)
        self.played.add(names.key(role))
        self.parts.setdefault(column, role)
        return column

    def check_roles(self) -> None:
        """Refuse a `--column` or `--across` that made no difference, once columns are read."""
        self._check_played(self.roles)
        part = self.settings.values or "value"
        if self.settings.across and part in self.frame and part not in self.used:
            raise MsltError(
                f"{self.flag('across')} {self.settings.across} was not used: nothing here reads "
                f"its cells as {part!r}. Name their part with {self.flag('values')}, or leave it "
                "out."
            )

    def _check_played(self, roles: Mapping[str, str]) -> None:
        for role, column in roles.items():
            if names.key(role) not in self.asked or not names.same_name(column, list(self.used)):
                raise MsltError(
                    f"{self.flag('column')} {role}={column} was not used: nothing here reads a "
                    f"column as {role!r}. Check its spelling, or leave it out."
                )
            if names.key(role) not in self.played:
                flag = f"{self.flag('column')} {role}={column}"
                self.add(does_nothing(flag, f"no column is read as {role!r}"))

    def take(self, rows: Bools | Ints) -> "Sheet":
        """Return some rows, which keep their line numbers and share `notes`."""
        return replace(self, frame=self.frame.iloc[rows])

    def read_with(self, **settings: Any) -> "Sheet":
        return replace(self, settings=replace(self.settings, **settings))

    def without(self, columns: Collection[str]) -> "Sheet":
        """Drop some columns. If one of a repeated name is left, it takes that name."""
        sheet = replace(self, frame=self.frame.drop(columns=list(columns)))
        for name in self.repeated:
            left = [
                h.column for h in self.headings if h.printed == name and h.column in sheet.frame
            ]
            if len(set(left)) < 2:
                sheet = replace(sheet, repeated=tuple(n for n in sheet.repeated if n != name))
                sheet = sheet.renamed(dict.fromkeys(left, name))
        return sheet

    def renamed(self, new: Mapping[str, str]) -> "Sheet":
        """Give columns other names. Their positions still find them."""
        return replace(
            self,
            frame=self.frame.rename(columns=new),
            headings=tuple(h._replace(column=new.get(h.column, h.column)) for h in self.headings),
            roles={role: new.get(name, name) for role, name in self.roles.items()},
            declared={new.get(name, name): own for name, own in self.declared.items()},
        )

    def derive(self, rows: Ints, carried: Sequence[str], made: Mapping[str, Any]) -> "Sheet":
        """Return some `rows` of the `carried` columns, beside columns `made` from the others."""
        carried = [name for name in dict.fromkeys(carried) if name not in made]
        frame = self.frame[carried].iloc[rows].assign(**made)
        kept = {role: name for role, name in self.roles.items() if name in carried}
        gone = {role: column for role, column in self.roles.items() if role not in kept}
        self._check_played(gone)
        if (age := self.find("age")) in carried:
            # The name x means age only beside the life-table columns that may now be gone.
            kept.setdefault("age", str(age))
        marks = {name: mark for name, mark in self.marks.items() if name in carried}
        # `--missing` has been applied to what was made, and must not blank a computed 0 or 1.
        missing = tuple(f"{name}={value}" for name in carried for value in self.missing_in(name))
        return replace(self, frame=frame, roles=kept, marks=marks, missing=missing)

    def place(self, *rows: int) -> str:
        """Name rows as the user sees them: "rates.csv, lines 4, 9"."""
        lines = list(dict.fromkeys(int(self.frame.index[row]) for row in rows))
        return self.place_of(lines)

    def place_of(self, lines: Sequence[int]) -> str:
        """Name entries of the index, which in a folder runs on through all the files."""
        members, by_file = self.members or ((1, self.name),), dict[str, list[int]]()
        for line in lines:
            first, name = members[max(bisect_right(members, line, key=itemgetter(0)) - 1, 0)]
            by_file.setdefault(name, []).append(line - first + 1)
        return "; ".join(
            f"{name}, {self.unit}{'s' if len(own) > 1 else ''} {listing(own)}"
            for name, own in by_file.items()
        )

    def error(self, row: int, role: str, problem: str) -> MsltError:
        """Describe a bad cell. `problem` continues "the value ..." and ends with the remedy."""
        column = self.column(role)
        text = spell(distinct(self.frame[column].iloc[[row]])[1][0]).strip()
        shown = repr(shortened(text)) if text else "a blank"
        return MsltError(f"{self.place(row)}, column {column!r}: {shown} {problem}")

    def refuse(self, bad: Bools, role: str, problem: str) -> None:
        """Raise `error` for the first row marked `bad`, if there is one."""
        if bad.any():
            raise self.error(int(bad.argmax()), role, problem)

    def add(self, *notes: Note) -> None:
        for note in notes:
            if note not in self.notes:
                self.notes.append(note)

    def note(self, code: str, text: str) -> None:
        self.add(Note(code, text))

    def warn(self, code: str, text: str) -> None:
        self.add(warn(code, text))

    def settle(self, decide: Callable[..., Answer], tally: Any, *given: Any) -> Answer:
        """Decide what depends on everyone, as `decide(sheet, tallies, *given)`.

        There is one small tally for each part of a streamed file, and every part must ask.
        """
        return decide(self, [tally], *given)

    def report(self, check: Callable[..., None], tally: Any, *given: Any) -> None:
        """Like `settle`, where only notes come of it. A part with nothing to say need not ask."""
        check(self, [tally], *given)

    def apart(self) -> "Sheet":
        """Return these rows for a trial: it leaves no notes, and settles things by them alone."""
        return replace(self, notes=[])

    def anywhere(self, found: Any) -> Any:
        """Say whether something, or each of an array of things, is found in any part."""
        return self.settle(_in_any, found)

    def note_count(self, code: str, text: str, amount: int, *nouns: str) -> None:
        """Note how many of something there are, if any, in place of {count}."""
        self.report(_say_count, (amount, 0, ""), Note(code, text), nouns)

    def warn_of_rows(
        self,
        code: str,
        text: str,
        rows: Ints,
        *nouns: str,
        name: Callable[[int], str] | None = None,
    ) -> None:
        """Warn of some rows, if any, with their {count} and the {first}.

        `name` describes that one, given its place in `rows`.
        """
        if len(rows):
            first = int(self.frame.index[rows].argmin())
            place = self.place(rows[first]) if name is None else name(first)
            tally = len(rows), self.frame.index[rows[first]], place
            self.report(_say_count, tally, Note(code, text, "warning"), nouns or ("row",))

    def numbers(self, role: str, per: float | None = None) -> Floats:
        """Read finite numbers; a blank or missing value is NaN.

        `per` is what the caller will divide by, so that 12% is not scaled twice.
        """
        values = self._reader(role).numbers(per)
        if self.merged:
            self._check_merged(role, values)
        return values

    def _check_merged(self, role: str, values: Floats) -> None:
        column, to = self.column(role), self.peek("to")
        known_as = [role, column, *(own for own, name in self.roles.items() if name == column)]
        for rows in repeats(self.merged, self.frame, column, values):
            if is_overcounted(known_as, rows, None if to is None else self.frame[to]):
                raise self.error(
                    int(rows[0]),
                    role,
                    "is in a cell merged over several rows, so it is one count for all of them. "
                    "Give each row its own, or join the rows into one.",
                )
            self.note("merged", f"A merged cell of {column!r} was read as the value of each row.")

    def labels(self, role: str, missing: tuple[str, ...] = ()) -> Labels:
        """Read labels. Spellings that differ in letter case or spaces are one label, noted."""
        labels = self._reader(role).labels(missing)
        declared = self.declared.get(self.column(role))
        return labels if declared is None else declared.arranged(labels)

    def levels(self, role: str) -> tuple[str, ...]:
        """Return the levels that exist: those that the file declares, or has before `--where`."""
        column = self.column(role)
        whole = self.before_where
        whole = self if whole is None or column not in whole.frame else whole
        quiet = replace(whole, notes=[], asked=set(), used=set(), played=set(), missing=())
        declared = self.declared.get(column, Declared())
        return declared.arranged(quiet.labels(column), declared.names).names

    def declared_in(self, columns: Iterable[str]) -> Declared:
        """Return the levels that several columns agree on, such as the waves of one question."""
        return joined([self.declared.get(column, Declared()) for column in columns])

    def values(self, role: str, covariate: bool = True) -> Any:
        """Read a group or covariate: a NumPy array if all are numbers, else a Categorical.

        In a `covariate`, NA is missing, and a stray text among many numbers is refused.
        """
        values = self._reader(role).values(covariate)
        declared = self.declared.get(self.column(role))
        if declared is None or not isinstance(values, pd.Categorical):
            return values
        return declared.categories(values)

    def covariate(self, role: str) -> Any:
        """Return the `values` of a model's term, with a warning for likely codes of no answer.

        A category has all the `levels` that exist, so that a formula can be compared with them.
        """
        values = self._reader(role).values(covariate=True)
        if isinstance(values, pd.Categorical):
            declared = self.declared.get(self.column(role))
            if declared is not None or self.before_where is not None:
                return (declared or Declared()).categories(values, self.levels(role))
        elif codes := suspect_codes(values):
            name = self.column(role)
            listed = ",".join(f"{name}={code}" for code in codes)
            self.warn(
                "suspect-codes",
                f"Column {name!r} has {listing(codes)}, far from its other values, and used as "
                f"a quantity. If it means no answer, add {self.flag('missing')} {listed}.",
            )
        return values

    def series(self, role: str) -> pd.Series:
        """Return a group's `values`, indexed from 0, with no copy if they need no change."""
        reader = self._reader(role)
        if reader.is_ready():
            return reader.cells.reset_index(drop=True)
        values = reader.values(covariate=False)
        declared = self.declared.get(self.column(role))
        if isinstance(values, pd.Categorical) and declared is not None and declared.ordered:
            values = declared.categories(values)
            values = values.rename_categories(list(map(str, values.categories)))
        return pd.Series(values, copy=False)

    def ages(self, role: str = "age") -> Ages:
        """Read ages or durations, which may be labels such as 5-9 or 85+. A blank is NaN."""
        return self._reader(role).ages()

    def dates(self, role: str) -> Floats:
        """Read dates as years and the share of the year gone, such as 1998.37. A blank is NaN."""
        return self.moments(role).years

    def moments(self, role: str) -> Moments:
        """Read `dates`, with the month or year that each stands for where it gives no more."""
        return self._reader(role).moments()

    def missing_in(self, column: str) -> tuple[str, ...]:
        """Return the values that `--missing` lists for a column."""
        entries = [entry.rpartition("=") for entry in self.missing]
        listed = tuple(
            value.strip()
            for name, _, value in entries
            if name in ("", column) or self.find(name.strip()) == column
        )
        declared = self.declared.get(column)
        return listed if declared is None else (*listed, *declared.labels_of(listed))

    def _reader(self, role: str) -> Column:
        column = self.column(role)
        respell, declared = self.respell, self.declared.get(column, Declared())
        self.add(*declared.notes)
        return Column(
            self.frame[column],
            self.settings,
            self.settings.decimal or self.marks.get(column, "."),
            self.missing_in(column),
            declared.among_numbers,
            lambda zeros: respell(self.frame[column], zeros) if respell else None,
            lambda bad, problem: self.refuse(bad, role, problem),
            self.add,
            None if self.times is None else self.times[self.frame.index].to_numpy(),
        )


def _in_any(sheet: Sheet, found: Sequence[Any]) -> Any:
    return np.any(found, axis=0)


def _say_count(
    sheet: Sheet, tallies: Sequence[tuple[int, int, str]], note: Note, nouns: Sequence[str]
) -> None:
    if amount := int(sum(tally[0] for tally in tallies)):
        first = min(tally[1:] for tally in tallies)[1]
        text = note.text.replace("{count}", count(amount, *nouns)).replace("{first}", first)
        (sheet.warn if note.is_warning else sheet.note)(note.code, text)


def shortened(text: str) -> str:
    text = re.sub(r"\s+", " ", text[: 10 * LONGEST_SHOWN])
    return text if len(text) <= LONGEST_SHOWN else text[: LONGEST_SHOWN - 3] + "..."
