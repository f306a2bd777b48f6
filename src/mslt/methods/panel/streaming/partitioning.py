"""Sharing out a file's rows among parts on disk, so that all of a person's rows are in one part."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Ints
from mslt.core import parallel
from mslt.errors import MsltError
from mslt.inputs.records import identifiers
from mslt.io import selection
from mslt.io.datasets import ROW, Dataset, Part, as_frame, tallied, tally, with_marks
from mslt.io.sheet import Sheet

PART_ROWS = 1_000_000
# The most distinct values of a column, or kinds of step.
MOST_DISTINCT = 2_000_000


class NotStreamable(Exception):
    """Why a file must be read whole. The text continues "It cannot be streamed: "."""


@dataclass(frozen=True)
class Parts:
    """Partitioned rows. Each of the `files` holds one batch of rows for each part."""

    folder: Path
    heading: Sheet
    count: int
    files: Sequence[str]
    tallies: Mapping[str, Any]

    def sheet(self, part: int) -> Part:
        import pyarrow as pa

        batches = []
        for name in self.files:
            with pa.OSFile(str(self.folder / name)) as file:
                serial = pa.ipc.IpcReadOptions(use_threads=False)
                batches.append(pa.ipc.open_file(file, options=serial).get_batch(part))
        return Part.of(self.heading, pa.Table.from_batches(batches), self.tallies)


@dataclass(frozen=True)
class _Partitioning:
    folder: Path
    columns: Mapping[str, str]
    id: str
    listed: Sequence[str]
    kept: Mapping[str, Any]
    parts: int


def partition(
    dataset: Dataset,
    heading: Sheet,
    id: str,
    listed: Sequence[str],
    weight: str | None,
    where: selection.Conditions,
    folder: Path,
    jobs: int | None,
) -> Parts:
    """Partition the rows that `where` keeps, and tally the few values of the columns `listed`."""
    import pyarrow as pa

    in_file = dict(zip(heading.columns, dataset.schema.names, strict=True))
    chosen = selection.columns_in(heading, where)
    columns = {name: in_file[name] for name in (id, *listed, *chosen, *filter(None, [weight]))}
    for name, own in columns.items():
        kind = dataset.schema.field(own).type
        is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind)
        if pa.types.is_nested(kind) or (name == weight and not is_number):
            raise NotStreamable(f"the column {name!r} is stored as {kind}.")
    pieces, kept = dataset.pieces(), {}
    if chosen:
        work = partial(_tally_piece, folder, {name: in_file[name] for name in chosen})
        counts = _joined(parallel.map_tasks(work, pieces, jobs, "Selecting rows"), chosen)
        rows = selection.select(tallied(with_marks(heading, [counts]), counts), where).frame.index
        counts = counts.filter(np.isin(counts[ROW], rows))
        kept = {name: counts[name].unique() for name in chosen}

    how = _Partitioning(folder, columns, id, listed, kept, math.ceil(dataset.rows / PART_ROWS))
    written_batches = parallel.map_tasks(
        partial(_partition_piece, how), pieces, jobs, "Reading rows"
    )
    batches = [batch for piece in written_batches for batch in piece]
    tallies = {name: _joined([own[name] for _, own in batches], [name]) for name in listed}
    heading = with_marks(heading, list(tallies.values()))
    return Parts(folder, heading, how.parts, [name for name, _ in batches], tallies)


def check_distinct(size: int, what: str) -> None:
    if size > MOST_DISTINCT:
        raise NotStreamable(
            f"it has more than {MOST_DISTINCT:,} different {what}. Round ages and continuous "
            "covariates, or group them."
        )


@contextmanager
def written(path: Path) -> Iterator[Path]:
    """Yield a path that becomes `path` when complete, since a task may be run more than once."""
    draft = path.with_name(f"{os.urandom(8).hex()}-{path.name}")
    yield draft
    draft.replace(path)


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
    return _joined([tally(table, list(columns)) for table in piece.batches(columns)], list(columns))


def _joined(tallies: Sequence[Any], names: Sequence[str]) -> Any:
    import pyarrow as pa

    total = tallies[0]
    for some in parallel.spans(len(tallies) - 1, 8):
        total = tally(pa.concat_tables([total, *tallies[1:][some]]), names)
        check_distinct(total.num_rows, f"values of {', '.join(names)}")
    return total


def _partition_piece(how: _Partitioning, piece: Dataset) -> list[tuple[str, dict[str, Any]]]:
    """Write a file for each batch of rows, and return its name and its tallies."""
    import pyarrow as pa
    import pyarrow.compute as pc

    _check_reach(how.folder, piece)
    found = []
    for table in piece.batches(how.columns):
        parallel.check_wanted()
        name = f"rows-{table[ROW][0]}"
        for column, values in how.kept.items():
            if len(values) and not pa.types.is_null(values.type):
                table = table.filter(pc.is_in(table[column], values))
        tallies = {column: tally(table, [column]) for column in how.listed}
        for column, counts in tallies.items():
            # Nearly a value for each row: the tallies of all the batches would fill the memory.
            if counts.num_rows > max(table.num_rows / 2, MOST_DISTINCT / 8):
                check_distinct(counts.num_rows * how.parts, f"values of {column}")
        part = _parts_of(as_frame(table.select([how.id]))[how.id], how.parts)
        order = np.argsort(part.astype(np.min_scalar_type(how.parts)), kind="stable")
        ends = np.append(0, np.cumsum(np.bincount(part, minlength=how.parts)))
        rows = pa.record_batch([each.combine_chunks() for each in table.columns], table.schema)
        packed = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
        with (
            written(how.folder / name) as draft,
            pa.ipc.new_file(str(draft), table.schema, options=packed) as file,
        ):
            for first, last in pairwise(ends):
                file.write_batch(rows.take(order[first:last]))
        found.append((name, tallies))
    return found


def _parts_of(ids: pd.Series, parts: int) -> Ints:
    """Give each row a part, by a hash of its identifier that is the same on every machine."""
    if ids.dtype.kind in "iu":
        return (pd.util.hash_array(ids.to_numpy()) % parts).astype(np.int64)
    codes, values = pd.factorize(ids)
    hashes = pd.util.hash_array(identifiers(values).to_numpy(dtype=object), categorize=False)
    # Whichever part gets a blank identifier refuses it.
    return np.append((hashes % parts).astype(np.int64), 0)[codes]
