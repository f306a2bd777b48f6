"""A command that might fit a file, and what comes of trying it."""

import io
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mslt.arguments import flag_of
from mslt.commands import METHODS
from mslt.errors import MsltError
from mslt.inputs.groups import Groups
from mslt.io import text_batches
from mslt.io.datasets import as_frame, find_dataset
from mslt.io.files import STANDARD_INPUT
from mslt.io.reading import Data, ReadOptions, read
from mslt.io.sheet import Sheet
from mslt.notes import Note
from mslt.phrases import command_line, count, number

# Commands are offered untried on more rows than this: for a table, and for people's records.
MOST_ROWS, MOST_RECORDS = 500_000, 50_000
# No population has a higher life expectancy.
LONGEST_LIFE = 100
LIFE_TABLE, EXPOSURES = "--mortality FILE, with death rates", "--exposure FILE, with the population"


@dataclass(frozen=True)
class Plan:
    """A command's name and flags, and what it takes the file to be.

    Attributes
    ----------
    guesses
        For each column whose part is not in its name: that part, and what suggests it.
    assumed
        What the user must check, since the file does not say.
    lacks
        What the command needs besides this file, if anything. It is then never offered.
    """

    command: str = ""
    flags: Mapping[str, Any] = field(default_factory=dict)
    guesses: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    kind: str = ""
    assumed: tuple[str, ...] = ()
    lacks: str = ""

    @property
    def is_far_fetched(self) -> bool:
        """Whether even the moves are a guess, so that a refusal says nothing about the file."""
        return len(self.assumed) > 1 and any(part == "to" for part, _ in self.guesses.values())

    def adding(self, **flags: Any) -> "Plan":
        """Return the plan with more flags. A list adds to the one that is there."""
        new = {
            name: [*self.flags.get(name, ()), *value] if isinstance(value, list) else value
            for name, value in flags.items()
            if value not in (None, "", [])
        }
        return replace(self, flags={**self.flags, **new})

    def noting(self, column: str, part: str, why: str) -> "Plan":
        return replace(self, guesses={**self.guesses, column: (part, why)})

    def naming(self, sheet: Sheet, column: str, part: str, why: str) -> "Plan":
        """Give a column a part with `--column`."""
        return self.adding(column=[f"{part}={sheet.position(column)}"]).noting(column, part, why)

    def assuming(self, text: str) -> "Plan":
        return replace(self, assumed=(*self.assumed, text))

    def to(self, command: str, kind: str) -> "Plan":
        return replace(self, command=command, kind=kind)

    def line(self, path: str) -> str:
        words = ["mslt", self.command, path]
        for name, value in self.flags.items():
            if value is True:
                words.append(flag_of(name))
                continue
            for each in map(number, value if isinstance(value, list) else [value]):
                words += [f"{flag_of(name)}={each}"] if each[:1] == "-" else [flag_of(name), each]
        return command_line(words)


@dataclass(frozen=True)
class Trial:
    """A plan with its `outcome` in words, or the `error` that stopped it."""

    plan: Plan
    outcome: str = ""
    error: str = ""
    notes: tuple[Note, ...] = ()
    parts: Mapping[str, str] = field(default_factory=dict)

    @property
    def works(self) -> bool:
        return not (self.error or self.plan.lacks)


class Source:
    """A file that can be read again and again, though it came through a pipe."""

    def __init__(self, data: Data) -> None:
        self.data, self.held, self.name = data, None, "FILE"
        # Of a folder or a huge Parquet file, only the first rows are looked at.
        self.is_streamed = False
        self._last: tuple[str, Sheet] | None = None
        if isinstance(data, str | os.PathLike):
            self.name = os.fspath(data)
            if self.name == "-":
                self.held = sys.stdin.buffer.read()
            elif (dataset := find_dataset(data, None)) and dataset.is_text:
                self.held, self.is_streamed = text_batches.head(dataset.paths[0]), True
            elif dataset:
                names = dataset.schema.names
                first = next(dataset.batches(dict(zip(names, names, strict=True))))
                self.data, self.is_streamed = as_frame(first.select(names)), True
        elif hasattr(data, "read"):
            content = data.read()
            self.held = content.encode() if isinstance(content, str) else content

    def opened(self) -> Data:
        if self.held is None:
            return self.data
        stream = io.BytesIO(self.held)
        stream.name = STANDARD_INPUT if self.name == "-" else "the file"
        return stream

    def read(self, plan: Plan) -> Sheet:
        """Return the sheet that the plan's reading flags give, with no column yet used."""
        flags: Any = {n: v for n, v in plan.flags.items() if n in ReadOptions.__annotations__}
        if self._last is None or self._last[0] != repr(flags):
            sheet = read(self.opened(), **flags)
            if self.is_streamed:
                sheet = replace(sheet, name=self.name)
                sheet.note("layout", "This is read a part at a time, and the first part is shown.")
            self._last = repr(flags), sheet
        sheet = self._last[1]
        copied: Any = {
            name: getattr(sheet, name).copy()
            for name in ("notes", "asked", "used", "played", "parts")
        }
        return replace(sheet, **copied)

    def attempt(self, plan: Plan) -> Trial:
        if plan.lacks:
            return Trial(plan)
        if (
            self.is_streamed
            and plan.command not in ("panel", "spells")
            and os.path.isdir(self.name)
        ):
            return Trial(plan, error="Only mslt panel and spells read a folder. Name one file.")
        try:
            return self._run(plan)
        except MsltError as error:
            return Trial(plan, error=str(error))

    def _run(self, plan: Plan) -> Trial:
        command, sheet = METHODS[plan.command], self.read(plan)
        if len(sheet) > (MOST_RECORDS if command.tables else MOST_ROWS):
            return Trial(plan, "It was not tried, since the file is large.", "", tuple(sheet.notes))
        given = {n: v for n, v in plan.flags.items() if n not in ReadOptions.__annotations__}
        given.pop("measure", None)
        if command.tables:
            ending = {name: given.pop(name) for name in given.keys() & {"close"}}
            table = command.load()(sheet, **given, draws=0).life_table(**ending)
        else:
            table = command.load()(sheet, **given)
        rows, groups = table.expectancy(), table._data.groups
        keys = ["start", *groups.columns]
        whole = rows[(rows["state"] == "total") & rows["years"].notna()]
        if whole.empty:
            return Trial(plan, error="Every result is blank.")
        first = rows.merge(whole[keys].iloc[:1])
        years = first.loc[first["state"] == "total"].iloc[0]
        start = "" if years["start"] == "all" else f" in state {years['start']}"
        group = Groups(first[list(groups.columns)], first.index.to_numpy()).phrase(0)
        is_guess = any(part in ("qx", "mx") for part, _ in plan.guesses.values())
        if is_guess and years["years"] > LONGEST_LIFE:
            return Trial(plan, error=f"People would live {years['years']:.0f} years.")
        own = first[first["state"] != "total"]
        parts = ", ".join(f"{row.years:.2f} in {row.state}" for row in own.itertuples())
        outcome = (
            f"It gives {count(len(groups), 'table')}, with {years['years']:.2f} years to live"
            f"{f' ({parts})' if 1 < len(own) <= 3 else ''} at age {number(years['age'])}"
            f"{start}{group}."
        )
        if years["years"] > LONGEST_LIFE:
            outcome += " That is longer than people live, so check the units."
        if alarms := sum(note.is_warning for note in table.notes):
            outcome += f" It has {count(alarms, 'warning')}."
        return Trial(plan, outcome, "", tuple(table.notes), sheet.parts)
