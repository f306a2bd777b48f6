"""Dealing a file's rows into parts on disk, so that all of a person's rows are in one part.

Arrow sorts each batch of rows by part, and stores it. Here rows get their parts, and cells codes.
"""

import math
import os
import pickle
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslt.core import parallel
from mslt.core.ordering import begins_run
from mslt.errors import MsltError
from mslt.inputs.streaming.codes import Coder, Codes, check_distinct, hashed, narrow
from mslt.io import selection
from mslt.io.cells import decimal_marks
from mslt.io.datasets import ROW, Dataset, NotStreamable, as_frame, as_numbers
from mslt.io.parts import TIMES, Ledger, Part, tallied
from mslt.io.sheet import Sheet
from mslt.phrases import count

# Smaller parts keep threads waiting for each other, and larger ones outgrow the processor's cache.
PART_ROWS = 500_000
# More parts than this are dealt in two rounds, so that batches on disk stay large.
MOST_AT_ONCE = 128
# Amounts with more distinct values than this in the first rows are not tallied.
FEW_VALUES = 2000
PIECE, KEPT, FIRST, SECOND = "(piece)", "(kept)", "first", "second"


@dataclass(frozen=True)
class Needs:
    """The roles that a method reads: the `id`, `amounts` such as ages, and any `others`."""

    id: str
    amounts: Collection[str | None]
    others: Collection[str | None]


class Share(NamedTuple):
    """The batch of a file that holds some rows of a part."""

    part: int
    path: str
    batch: int


@dataclass(frozen=True)
class Parts:
    """The `shares` of each part, and what turns them into a sheet. `folder` takes any others."""

    folder: Path
    heading: Sheet
    id: str
    shares: Sequence[Sequence[Share]]
    codes: Mapping[str, Codes]
    is_selected: bool
    jobs: int
    readings: tuple[dict[Any, Any], dict[Any, Any]] = field(default_factory=lambda: ({}, {}))

    def __len__(self) -> int:
        return len(self.shares)

    def sheet(self, part: int, ledger: Ledger | None = None) -> Part:
        table = _read(self.shares[part])
        if not ((rows := table[ROW].to_numpy())[1:] > rows[:-1]).all():
            table = table.sort_by(ROW)
        kept = table.filter(table[KEPT]) if self.is_selected else table
        whole = self._frame(table, False) if self.is_selected else None
        return self.holding(self._frame(kept, True), whole, ledger)

    def holding(
        self, kept: pd.DataFrame, whole: pd.DataFrame | None, ledger: Ledger | None = None
    ) -> Part:
        """Return the sheet of some rows, which `--where` has `kept` of the `whole`."""

        def of(frame: pd.DataFrame, is_kept: bool, **more: Any) -> Part:
            tallies = {name: codes.tallies[is_kept] for name, codes in self.codes.items()}
            return Part.of(
                self.heading, frame, tallies=tallies, readings=self.readings[is_kept], **more
            )

        before = None if whole is None else of(whole, False)
        return of(kept, True, before_where=before, ledger=ledger)

    def save(self, what: str, part: int, value: Any) -> None:
        # A task may be run twice at once, so a file gets its name only when it is complete.
        draft = self.folder / os.urandom(8).hex()
        with draft.open("wb") as file:
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        draft.replace(self.folder / f"{what}-{part}")

    def load(self, what: str, part: int) -> Any:
        with (self.folder / f"{what}-{part}").open("rb") as file:
            return pickle.load(file)

    def saved(self, what: str) -> list[int]:
        """Return the parts that have saved something."""
        return [part for part in range(len(self)) if (self.folder / f"{what}-{part}").exists()]

    def _frame(self, table: Any, is_kept: bool) -> pd.DataFrame:
        columns, piece = {}, table[PIECE].to_numpy().astype(np.intp)
        for name in (name for name in table.column_names if name not in (ROW, PIECE, KEPT)):
            if name in self.codes:
                columns[name] = self.codes[name].places(piece, table[name].to_numpy(), is_kept)
            elif name == self.id:
                columns[name] = _ids(table[name])
            else:
                columns[name] = as_numbers(table[name]).to_numpy(zero_copy_only=False)
        return pd.DataFrame(columns, index=table[ROW].to_numpy().astype(np.int64), copy=False)


@dataclass(frozen=True)
class _Dealing:
    """`columns` maps names to the file's own. Rows go to `first` * `second` parts."""

    folder: Path
    columns: Mapping[str, str]
    id: str
    plain: Sequence[str]
    coded: Sequence[str]
    kept: Mapping[str, Any]
    first: int
    second: int


def partition(
    dataset: Dataset,
    heading: Sheet,
    needs: Needs,
    where: selection.Conditions,
    folder: Path,
    jobs: int,
) -> Parts:
    """Deal out the rows. `heading` has the file's first ones."""
    id, chosen = heading.column(needs.id), selection.columns_in(heading, where)
    quiet = replace(heading.apart(), asked=set(), used=set(), played=set(), parts={})
    amounts, others = (
        [quiet.column(role) for role in roles if role and quiet.has(role)]
        for roles in (needs.amounts, needs.others)
    )
    if id in (*amounts, *others):
        raise NotStreamable(f"{id} is both the identifier and another column.")
    dataset, columns = dataset.laid_out(heading, [id, *amounts, *others, *chosen])
    plain = _plain_amounts(dataset, heading, {n: columns[n] for n in amounts if n not in others})
    coded = [name for name in dict.fromkeys([*amounts, *others]) if name not in plain]
    pieces = dataset.pieces()
    kept = _selected(pieces, heading, {name: columns[name] for name in chosen}, where, folder, jobs)

    parts = math.ceil(dataset.rows / PART_ROWS)
    first = parts if parts <= MOST_AT_ONCE else math.ceil(math.sqrt(parts))
    how = _Dealing(folder, columns, id, plain, coded, kept, first, math.ceil(parts / first))
    dealt = parallel.map_tasks(partial(_deal, how), list(enumerate(pieces)), jobs, "Reading rows")
    shares = _by_part(share for own, _, _ in dealt for share in own)
    if how.second > 1:
        again = parallel.map_tasks(partial(_deal_again, folder), shares, jobs, "Dealing rows")
        for path in {share.path for own in shares for share in own}:
            os.remove(path)
        shares = [part for own in again for part in _by_part(own)]
    codes = {name: Codes.of(name, [coders[name] for _, coders, _ in dealt]) for name in coded}
    if repeats := [line for _, _, lines in dealt for line in lines]:
        heading.note(
            "rows-left-out",
            f"Left out {count(len(repeats), 'line')} with the column names again (first: "
            f"{heading.place_of(repeats[:1])}).",
        )
    heading = _with_marks(heading, [each.tallies[False] for each in codes.values()])
    return Parts(folder, heading, id, shares, codes, bool(kept), jobs)


def _plain_amounts(dataset: Dataset, heading: Sheet, columns: Mapping[str, str]) -> list[str]:
    """Choose the amounts that are kept as they are: numbers that need no tally, or have many."""
    import pyarrow as pa

    def is_number(column: Any) -> bool:
        return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)

    sample = dataset.sample(columns)
    has_points = heading.settings.decimal != "," and not _marks(heading, as_frame(sample))
    return [
        name
        for name in columns
        if (is_number(own := sample[name]) and not heading.missing_in(name))
        or (len(own.unique()) > FEW_VALUES and is_number(as_numbers(own) if has_points else own))
    ]


def _selected(
    pieces: Sequence[Dataset],
    heading: Sheet,
    columns: Mapping[str, str],
    where: selection.Conditions,
    folder: Path,
    jobs: int,
) -> dict[str, Any]:
    """Return the values that `where` keeps of each of its columns; nothing if it keeps all rows."""
    if not columns:
        return {}
    work = partial(_tally_piece, folder, columns)
    found = parallel.map_tasks(work, pieces, jobs, "Selecting rows")
    # Copied, since Arrow complains of buffers that a cluster has sent unaligned.
    counts = _tally([each.take(np.arange(len(each))) for each in found], list(columns))
    frame = as_frame(counts).set_index(ROW)
    rows = selection.select(tallied(_with_marks(heading, [frame]), frame), where).frame.index
    kept = counts.filter(frame.index.isin(rows))
    return {name: kept[name].unique() for name in columns if len(rows) < len(frame)}


def _with_marks(heading: Sheet, tallies: Sequence[pd.DataFrame]) -> Sheet:
    if heading.settings.decimal is not None or not tallies:
        return heading
    cells = [each.drop(columns=TIMES).reset_index(drop=True) for each in tallies]
    return replace(heading, marks=_marks(heading, pd.concat(cells, axis=1)))


def _marks(heading: Sheet, frame: pd.DataFrame) -> dict[str, str]:
    return decimal_marks(frame, semicolons=heading.settings.separator == ";")


def _check_reach(folder: Path, piece: Dataset) -> None:
    if not all(map(os.path.isfile, piece.paths)):
        raise MsltError(f"A worker cannot see {piece.name}. Put it on a disk that all share.")
    if not os.access(folder, os.W_OK):
        raise MsltError(
            f"A worker cannot write to {folder}. Set the environment variable TMPDIR to a folder "
            "that this machine and the workers share, and run them as the same user."
        )


def _tally_piece(folder: Path, columns: Mapping[str, str], piece: Dataset) -> Any:
    _check_reach(folder, piece)
    names = list(columns)
    ones = (t.append_column(TIMES, [np.ones(len(t), np.int64)]) for t in piece.batches(columns))
    return _tally([_tally([table], names) for table in ones], names)


def _tally(tables: Sequence[Any], names: list[str]) -> Any:
    """Return the distinct rows of some columns, with their first `ROW` and their `TIMES`."""
    import pyarrow as pa

    groups = pa.concat_tables(tables).group_by(names, use_threads=False)
    found = groups.aggregate([(ROW, "min"), (TIMES, "sum")])
    check_distinct(len(found), f"values of {', '.join(names)}")
    found = found.select([*names, f"{ROW}_min", f"{TIMES}_sum"])
    return found.rename_columns([*names, ROW, TIMES]).sort_by(ROW)


def _deal(
    how: _Dealing, task: tuple[int, Dataset]
) -> tuple[list[Share], dict[str, Coder], list[int]]:
    """Deal out one piece of the file. Returns where rows went, their codes, and any headings."""
    import pyarrow as pa
    import pyarrow.compute as pc

    place, piece = task
    _check_reach(how.folder, piece)
    shares, coders = [], {name: Coder(name) for name in how.coded}
    headings: list[int] = []
    unselected = [name for name in how.coded if name not in how.kept]
    for table in piece.batches(how.columns, as_codes=unselected, headings=headings):
        parallel.check_wanted()
        rows, hashes, kept = table[ROW].to_numpy(), hashed(table[how.id]), None
        columns = {ROW: narrow(rows)} | {name: table[name] for name in (how.id, *how.plain)}
        if how.kept:
            marks = [pc.is_in(table[name], values).to_numpy() for name, values in how.kept.items()]
            columns[KEPT] = kept = np.all(marks, axis=0)
        columns |= {name: own.code(table[name], rows, kept) for name, own in coders.items()}
        columns[PIECE] = np.full(len(rows), place, dtype=np.uint8)
        part = (hashes >> 1) // np.uint32(math.ceil(2**31 / (how.first * how.second)))
        if how.second > 1:
            part, second = np.divmod(part, how.second)
            columns[SECOND] = second.astype(np.int16)
        columns[FIRST] = part.astype(np.int16)
        shares += _write(pa.table(columns), FIRST, how.folder)
    return shares, coders, headings


def _deal_again(folder: Path, shares: Sequence[Share]) -> list[Share]:
    dealt = []
    for some in parallel.spans(len(shares), MOST_AT_ONCE):
        parallel.check_wanted()
        dealt += _write(_read(shares[some]), SECOND, folder)
    return dealt


def _read(shares: Sequence[Share]) -> Any:
    import pyarrow as pa

    tables, serial = [], pa.ipc.IpcReadOptions(use_threads=False)
    for share in shares:
        with pa.OSFile(share.path) as file:
            batch = pa.ipc.open_file(file, options=serial).get_batch(share.batch)
        tables.append(pa.Table.from_batches([batch]))
    return pa.concat_tables(tables, promote_options="permissive")


def _write(table: Any, key: str, folder: Path) -> list[Share]:
    """Write a file with a batch for each value of `key`. It is new, as a task may be run twice."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not len(table):
        return []
    (rows,) = table.combine_chunks().to_batches()
    rows = pc.take(rows, pc.sort_indices(rows[key]), boundscheck=False)
    firsts = np.flatnonzero(begins_run(keys := rows[key].to_numpy()))
    path, rows = str(folder / os.urandom(8).hex()), rows.drop_columns([key])
    with pa.OSFile(path, "wb") as file, pa.ipc.new_file(file, rows.schema) as writer:
        batches = [rows[first:end] for first, end in pairwise([*firsts, len(rows)])]
        writer.write_table(pa.Table.from_batches(batches))
    return [Share(part, path, batch) for batch, part in enumerate(keys[firsts].tolist())]


def _by_part(shares: Iterable[Share]) -> list[list[Share]]:
    found: dict[int, list[Share]] = {}
    for share in shares:
        found.setdefault(share.part, []).append(share)
    return [found[part] for part in sorted(found)]


def _ids(column: Any) -> Any:
    """Turn texts into whole numbers, which sort faster, if they spell just those."""
    import pyarrow as pa

    try:
        numbers = column.cast(pa.int64()) if column.type == pa.large_string() else column
    except pa.ArrowInvalid:
        numbers = column
    is_whole = pa.types.is_integer(numbers.type) and not numbers.null_count
    if is_whole and (numbers is column or numbers.cast(column.type).equals(column)):
        return numbers.to_numpy()
    return as_frame(pa.table({"id": column}))["id"].array
