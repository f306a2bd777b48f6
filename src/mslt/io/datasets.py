"""A Parquet file, or a folder of them, read a part at a time exactly as the whole would be."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.io.cells import decimal_marks
from mslt.io.columns import Column, Labels
from mslt.io.files import CHUNK, damaged
from mslt.io.sheet import Sheet
from mslt.io.typed import need_parquet
from mslt.phrases import listing

# From this many rows on, a file is streamed unasked.
LARGE_ROWS = 10_000_000
BATCH_ROWS = 1_000_000
# The column that numbers the rows from 1, through the files in the order of their paths.
ROW = "(row)"
TIMES = "(times)"
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")


@dataclass(frozen=True)
class Stretch:
    """Consecutive row groups of one file. `keys` come from folder names such as year=2010."""

    path: str
    groups: tuple[int, ...]
    first: int
    rows: int
    keys: Mapping[str, Any]


@dataclass(frozen=True)
class Dataset:
    """Where the rows are. `schema` is Arrow's, with one plain type for each column."""

    name: str
    is_folder: bool
    schema: Any
    stretches: tuple[Stretch, ...]

    @property
    def rows(self) -> int:
        return sum(stretch.rows for stretch in self.stretches)

    @property
    def paths(self) -> list[str]:
        return list(dict.fromkeys(stretch.path for stretch in self.stretches))

    def first_row(self) -> pd.DataFrame:
        """Return one row, whose categories have the levels that its file declares."""
        import pyarrow as pa

        first, parquet = self.stretches[0], need_parquet(f"Reading {self.name}")
        with damaged(self.name, "Parquet"), parquet.ParquetFile(first.path) as file:
            frame = as_frame(next(self._tables(first, self.schema.names, 1)).drop_columns(ROW))
            for name in (own.name for own in file.schema_arrow if pa.types.is_dictionary(own.type)):
                batch = next(file.iter_batches(1, first.groups, [name], use_threads=False))
                frame[name] = batch[name].to_pandas()
        return frame

    def pieces(self) -> list["Dataset"]:
        """Cut the rows into runs of about a batch, as far as the row groups allow."""
        runs: list[list[Stretch]] = []
        for stretch in self.stretches:
            if not runs or stretch.first - runs[-1][0].first >= BATCH_ROWS:
                runs.append([])
            runs[-1].append(stretch)
        return [replace(self, stretches=tuple(run)) for run in runs]

    def batches(self, columns: Mapping[str, str]) -> Iterator[Any]:
        """Yield Arrow tables of `ROW` and some columns, given as new name: name in the file."""
        import pyarrow as pa

        held: list[Any] = []
        with damaged(self.name, "Parquet"):
            for stretch in self.stretches:
                for table in self._tables(stretch, list(columns.values()), BATCH_ROWS):
                    held.append(table.rename_columns([*columns, ROW]))
                    if sum(map(len, held)) >= BATCH_ROWS:
                        yield pa.concat_tables(held)
                        held = []
        if held:
            yield pa.concat_tables(held)

    def digest(self) -> str:
        """Return the SHA-256 of the files' bytes, laid end to end."""
        digest = hashlib.sha256()
        for path in self.paths:
            with damaged(self.name, "Parquet"), open(path, "rb") as stream:
                while chunk := stream.read(CHUNK):
                    digest.update(chunk)
        return digest.hexdigest()

    def _tables(self, stretch: Stretch, names: Sequence[str], size: int) -> Iterator[Any]:
        import pyarrow as pa

        schema, first = pa.schema(map(self.schema.field, names)), stretch.first
        parquet = need_parquet(f"Reading {self.name}")
        with parquet.ParquetFile(stretch.path, buffer_size=CHUNK, pre_buffer=False) as file:
            own = [name for name in names if name in file.schema_arrow.names]
            for batch in file.iter_batches(size, stretch.groups, own, use_threads=False):
                rows = batch.num_rows
                columns = [
                    batch[name] if name in own else pa.repeat(stretch.keys.get(name), rows)
                    for name in names
                ]
                numbers = pa.array(np.arange(first, first := first + rows))
                yield pa.table(columns, names=names).cast(schema).append_column(ROW, numbers)


def find_dataset(data: Any, stream: bool | None) -> Dataset | None:
    """Open `data` if it is to be streamed: as asked, or else if it is a folder or large."""
    if stream is False:
        return None
    name = os.path.expanduser(data) if isinstance(data, str | os.PathLike) else ""
    if os.path.isdir(name) or _is_parquet(name):
        return _open(name, os.path.isdir(name)) if stream or _is_large(name) else None
    if stream and (os.path.exists(name) or name in ("", "-")):
        raise MsltError("--stream needs the path of a Parquet file, or of a folder of them.")
    return None


def as_frame(table: Any) -> pd.DataFrame:
    return table.to_pandas(integer_object_nulls=True, ignore_metadata=True, use_threads=False)


def _is_parquet(name: str) -> bool:
    if os.path.isfile(name):
        with suppress(OSError), open(name, "rb") as stream:
            return stream.read(4) == b"PAR1"
    return False


def _is_large(name: str) -> bool:
    if os.path.isdir(name):
        return True
    parquet = need_parquet(f"Reading {name}")
    with damaged(name, "Parquet"):
        return parquet.read_metadata(name).num_rows >= LARGE_ROWS


def _open(name: str, is_folder: bool) -> Dataset:
    parquet = need_parquet(f"Reading {name}")
    stretches: list[Stretch] = []
    schemas, first = {}, 1
    for path, keys in _files(name) if is_folder else [(os.path.abspath(name), {})]:
        with damaged(path if is_folder else name, "Parquet"), parquet.ParquetFile(path) as file:
            about, schema = file.metadata, file.schema_arrow
        for group in range(about.num_row_groups):
            if rows := about.row_group(group).num_rows:
                schemas[path] = _plain(schema, keys)
                own = Stretch(path, (group,), first, rows, keys)
                if stretches and (last := stretches[-1]).path == path and last.rows < BATCH_ROWS:
                    own = replace(stretches.pop(), groups=(*last.groups, group))
                    own = replace(own, rows=last.rows + rows)
                stretches.append(own)
                first += rows
    if not stretches:
        raise MsltError(f"{name} holds no rows in Parquet. Check the path.")
    return Dataset(name, is_folder, _joint_schema(name, schemas), tuple(stretches))


def _files(folder: str) -> list[tuple[str, dict[str, Any]]]:
    """List the files below a folder, but for those whose names begin with a point or _."""
    import pyarrow as pa
    from pyarrow import dataset

    root = os.path.abspath(folder)
    # With a schema, no file is opened yet, and one that is no Parquet can be named later.
    paths = sorted(dataset.dataset(root, schema=pa.schema([]), format="parquet").files)
    for path in paths:
        if not _is_parquet(path):
            raise MsltError(
                f"{folder} is a folder, and {os.path.relpath(path, root)} in it is not Parquet. "
                "Name one file, or a folder that holds only the panel's Parquet files."
            )
    keys = [_folder_keys(os.path.relpath(path, root)) for path in paths]
    names = dict.fromkeys(name for own in keys for name in own)
    # As in a text file, 01 is a code and 1 is a number.
    is_whole = {n: all(_WHOLE.fullmatch(own.get(n) or "0") for own in keys) for n in names}
    return [
        (
            path,
            {name: text and (int(text) if is_whole[name] else text) for name, text in own.items()},
        )
        for path, own in zip(paths, keys, strict=True)
    ]


def _folder_keys(path: str) -> dict[str, str | None]:
    """Read the folders of a path such as region=01/year=2010/part-0.parquet."""
    parts = [folder.partition("=") for folder in path.split(os.sep)[:-1] if "=" in folder]
    return {
        unquote(name): None if text in ("", _NO_KEY) else unquote(text) for name, _, text in parts
    }


def _plain(schema: Any, keys: Mapping[str, Any]) -> Any:
    import pyarrow as pa

    def plain(kind: Any) -> Any:
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        return pa.large_string() if kind in (pa.string(), pa.string_view()) else kind

    fields = [(field.name, field.type) for field in schema]
    fields += [(key, pa.scalar(v).type) for key, v in keys.items() if key not in schema.names]
    return pa.schema([(name, plain(kind)) for name, kind in fields])


def _joint_schema(name: str, schemas: Mapping[str, Any]) -> Any:
    import pyarrow as pa

    first, joint = next(iter(schemas.items()))
    for path, schema in schemas.items():
        if len(set(schema.names)) < len(schema.names):
            raise MsltError(f"{path} has several columns of one name. Rename or drop one.")
        if odd := set(schema.names) ^ set(joint.names):
            raise MsltError(
                f"Only one of {first} and {path} has {listing(sorted(odd))}. Give every file in "
                f"{name} the same columns."
            )
        try:
            joint = pa.unify_schemas([joint, schema], promote_options="permissive")
        except pa.ArrowException as error:
            raise MsltError(
                f"A column of {path} has another type than in the files before it ({error}). "
                "Give it one type in all."
            ) from None
    return joint


def tally(table: Any, names: Sequence[str]) -> Any:
    """Return an Arrow table's distinct rows of some columns, with their first `ROW` and `TIMES`.

    Tallies laid end to end can be tallied again.
    """
    counted = (TIMES, "sum") if TIMES in table.column_names else (ROW, "count")
    found = table.group_by(list(names), use_threads=False).aggregate([(ROW, "min"), counted])
    found = found.select([*names, f"{ROW}_min", "_".join(counted)])
    return found.rename_columns([*names, ROW, TIMES]).sort_by(ROW)


def tallied(heading: Sheet, counts: Any) -> Sheet:
    """Return a tally as a sheet, whose errors name the first row that has a cell."""
    frame = as_frame(counts).set_index(ROW)
    times = frame.pop(TIMES)
    return replace(heading, frame=_in_place(heading, frame), times=times)


def with_marks(heading: Sheet, tallies: Sequence[Any]) -> Sheet:
    """Settle the decimal marks of the tallied columns."""
    if heading.settings.decimal is not None:
        return heading
    frame = pd.concat([as_frame(each.drop_columns([ROW, TIMES])) for each in tallies], axis=1)
    return replace(heading, marks=decimal_marks(frame, semicolons=False))


@dataclass(frozen=True)
class Part(Sheet):
    """Rows whose columns, if they have a tally, hold places in it."""

    tallies: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, heading: Sheet, table: Any, tallies: Mapping[str, Any]) -> "Part":
        """Read an Arrow table. Its notes are its own, not those of `heading`."""
        import pyarrow.compute as pc

        columns = {name: table[name] for name in table.column_names}
        for name, counts in tallies.items():
            if counts.num_rows > 1:
                columns[name] = pc.index_in(table[name], counts[name].combine_chunks())
            else:
                columns[name] = np.zeros(table.num_rows, dtype=np.int8)
        frame = _in_place(heading, as_frame(table.from_pydict(columns)).set_index(ROW))
        own = replace(heading, frame=frame, notes=[], asked=set(), used=set())
        return cls(**vars(own), tallies=tallies)

    def numbers(self, role: str, per: float | None = None) -> Floats:
        whole, places = self._whole(role)
        return super().numbers(role, per) if whole is None else whole.numbers(role, per)[places]

    def values(self, role: str, covariate: bool = True) -> Any:
        whole, places = self._whole(role)
        if whole is None:
            return super().values(role, covariate)
        return whole.values(role, covariate)[places]

    def covariate(self, role: str) -> Any:
        whole, places = self._whole(role)
        return super().covariate(role) if whole is None else whole.covariate(role)[places]

    def labels(self, role: str, missing: tuple[str, ...] = ()) -> Labels:
        whole, places = self._whole(role)
        if whole is None:
            return super().labels(role, missing)
        labels = whole.labels(role, missing)
        return Labels(labels.codes[places], labels.names)

    def error(self, row: int, role: str, problem: str) -> MsltError:
        whole, places = self._whole(role)
        if whole is None:
            return super().error(row, role, problem)
        cell = whole.frame.iloc[[places[row]]].set_axis(self.frame.index[[row]])
        return replace(whole, frame=cell).error(0, role, problem)

    def _whole(self, role: str) -> tuple[Sheet | None, Ints]:
        """Return the sheet of a column's distinct cells, and each row's place in it."""
        column = self.column(role)
        places = self.frame[column].to_numpy()
        if column not in self.tallies:
            return None, places
        plain = Sheet(**{name: value for name, value in vars(self).items() if name != "tallies"})
        return tallied(plain, self.tallies[column]), places

    def _reader(self, role: str) -> Column:
        assert self.column(role) not in self.tallies
        # A note would count this part's rows as if they were all.
        return replace(super()._reader(role), add=lambda note: None)


def _in_place(heading: Sheet, frame: pd.DataFrame) -> pd.DataFrame:
    """Add the file's other columns, empty: which column plays a role depends on all their names."""
    empty = np.broadcast_to(np.False_, len(frame))
    columns = {name: frame.get(name, empty) for name in heading.columns}
    return pd.DataFrame(columns, index=frame.index, copy=False)
