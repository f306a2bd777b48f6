"""A large file in Parquet or text, or a folder of them, read a batch of rows at a time."""

import hashlib
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from mslt import limits
from mslt.errors import MsltError
from mslt.io import text_batches
from mslt.io.cells import texts_of
from mslt.io.files import CHUNK, damaged, kind_of
from mslt.io.numbers import NO_NUMBER
from mslt.io.sheet import Sheet
from mslt.io.typed import need_parquet
from mslt.notes import Note, warn
from mslt.phrases import count, listing

# From this many rows on, a Parquet file is streamed unasked.
LARGE_ROWS = 10_000_000
BATCH_ROWS = 1_000_000
SAMPLE_ROWS = 20_000
MOST_PIECES = 64
# The column that numbers the rows from 1, through the files in the order of their paths.
ROW = "(row)"
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_HIDDEN = re.compile(r"(^|[/\\])[._]")
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")


class NotStreamable(Exception):
    """Why a file must be read whole. The text continues "It cannot be streamed: "."""


@dataclass(frozen=True)
class Stretch:
    """Consecutive row groups of one file, or a text's lines. `keys` come from folder names."""

    path: str
    groups: tuple[int, ...]
    first: int
    rows: int
    keys: Mapping[str, Any]


@dataclass(frozen=True)
class Dataset:
    """Where the rows are. One that `is_asked` for must be streamed, and others may be.

    `schema` is Arrow's, with one plain type for each column. A text has only its folders' keys
    there, until it is `laid_out`, which gives the `layouts` of its files.
    """

    name: str
    is_asked: bool
    is_text: bool
    schema: Any
    stretches: tuple[Stretch, ...]
    notes: tuple[Note, ...] = ()
    layouts: Mapping[str, text_batches.Layout] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return sum(stretch.rows for stretch in self.stretches)

    @property
    def paths(self) -> list[str]:
        return list(dict.fromkeys(stretch.path for stretch in self.stretches))

    @property
    def members(self) -> tuple[tuple[int, str], ...]:
        """The first `ROW` of each of a folder's files, and its path as the user would type it."""
        firsts = {stretch.path: stretch.first for stretch in reversed(self.stretches)}
        return tuple(
            (firsts[path], os.path.join(self.name, os.path.relpath(path, self.name)))
            for path in (self.paths if os.path.isdir(self.name) else ())
        )

    def first_row(self) -> pd.DataFrame:
        """Return one row, whose categories have the levels that its file declares."""
        import pyarrow as pa

        first, parquet = self.stretches[0], need_parquet(f"Reading {self.name}")
        with damaged(self.name, "Parquet"), parquet.ParquetFile(first.path) as file:
            frame = as_frame(next(self._tables(first, self.schema, 1)).drop_columns(ROW))
            for name in (own.name for own in file.schema_arrow if pa.types.is_dictionary(own.type)):
                batch = next(file.iter_batches(1, first.groups, [name], use_threads=False))
                frame[name] = batch[name].to_pandas()
        return frame

    def laid_out(self, heading: Sheet, names: Sequence[str]) -> tuple["Dataset", dict[str, str]]:
        """Return this, ready to read some of a heading's columns, and their names in the file."""
        import pyarrow as pa

        places = {each.column: each.place for each in heading.headings}
        if not self.is_text:
            columns = {name: self.schema.names[places[name] - 1] for name in names}
            for name, own in columns.items():
                if pa.types.is_nested(kind := self.schema.field(own).type):
                    raise NotStreamable(f"the column {name!r} is stored as {kind}.")
            return self, columns
        keys, settings = self.schema.names, heading.settings
        columns = {n: n if n in keys else text_batches.column_at(places[n]) for n in names}
        if settings.separator not in tuple(",;|\t"):
            raise NotStreamable("only commas, semicolons, tabs or bars may separate its columns.")
        skipped = int(heading.frame.index[0]) - 1
        layout = text_batches.Layout(str(settings.separator), settings.encoding or "utf8", skipped)
        layouts = text_batches.layouts(self.paths, layout)
        texts = [(own, pa.large_string()) for own in columns.values() if own not in keys]
        found = replace(self, schema=pa.schema([*self.schema, *texts]), layouts=layouts)
        first = as_frame(found.sample(columns)[:1])
        for name in (name for name in columns if name not in keys):
            if texts_of(first[name])[1] != texts_of(heading.frame[name][:1])[1]:
                raise NotStreamable(f"its column {name!r} is not laid out plainly.")
        return found, columns

    def pieces(self) -> list["Dataset"]:
        """Cut the rows into runs of a batch or more, as far as the row groups allow."""
        runs: list[list[Stretch]] = []
        least = max(BATCH_ROWS, self.rows // MOST_PIECES)
        for stretch in self.stretches:
            if not runs or stretch.first - runs[-1][0].first >= least:
                runs.append([])
            runs[-1].append(stretch)
        return [replace(self, stretches=tuple(run)) for run in runs]

    def sample(self, columns: Mapping[str, str]) -> Any:
        """Return the first rows, as `batches` would."""
        return next(self.batches(columns, size=SAMPLE_ROWS))

    def batches(
        self,
        columns: Mapping[str, str],
        as_codes: Collection[str] = (),
        size: int | None = None,
        headings: list[int] | None = None,
    ) -> Iterator[Any]:
        """Yield Arrow tables of `ROW` and some columns, given as new name: name in the file.

        Texts that are wanted `as_codes` come as dictionaries. Empty lines are left out, and so are
        those that repeat the column names, whose `ROW` is added to `headings`.
        """
        import pyarrow as pa

        held, size, fields = list[Any](), size or BATCH_ROWS, []
        for name, own in columns.items():
            kind = self.schema.field(own).type
            is_coded = name in as_codes and kind == pa.large_string()
            fields.append((own, pa.dictionary(pa.int32(), kind) if is_coded else kind))
        with damaged(self.name, "text" if self.is_text else "Parquet"):
            for stretch in self.stretches:
                for table in self._tables(stretch, pa.schema(fields), size, headings):
                    held.append(table.rename_columns([*columns, ROW]))
                    if sum(map(len, held)) >= size:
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

    def _tables(
        self, stretch: Stretch, schema: Any, size: int, headings: list[int] | None = None
    ) -> Iterator[Any]:
        import pyarrow as pa

        layout = self.layouts.get(stretch.path)
        first = stretch.first + (layout.skipped if layout else 0)
        for batch in self._read(stretch, schema, size):
            rows, own = batch.num_rows, batch.schema.names
            columns = [
                batch[name] if name in own else pa.repeat(stretch.keys.get(name), rows)
                for name in schema.names
            ]
            numbers = pa.array(np.arange(first, first := first + rows))
            table = pa.table(list(map(_cast, columns, schema.types)), schema=schema)
            table = table.append_column(ROW, numbers)
            if layout is not None:
                is_empty, is_heading = text_batches.not_data(batch, layout)
                if headings is not None:
                    headings += numbers.to_numpy()[is_heading].tolist()
                if (is_empty | is_heading).any():
                    table = table.filter(~is_empty & ~is_heading)
            yield table

    def _read(self, stretch: Stretch, schema: Any, size: int) -> Iterator[Any]:
        import pyarrow as pa

        if (layout := self.layouts.get(stretch.path)) is not None:
            # A line is judged by every column in use, though only some may be wanted now.
            own = [name for name in self.schema.names if name not in stretch.keys]
            yield from text_batches.batches(stretch.path, layout, own, stretch.rows)
            return
        parquet = need_parquet(f"Reading {self.name}")
        stored = parquet.read_schema(stretch.path).names
        own = [name for name in schema.names if name in stored]
        coded = [name for name in own if pa.types.is_dictionary(schema.field(name).type)]
        with parquet.ParquetFile(
            stretch.path, read_dictionary=coded, buffer_size=CHUNK, pre_buffer=False
        ) as file:
            yield from file.iter_batches(size, stretch.groups, own, use_threads=False)


def find_dataset(data: Any, stream: bool | None, if_large: bool = True) -> Dataset | None:
    """Open `data` if it is to be streamed: as asked, or if it is a folder or past the limits.

    `if_large` streams a large Parquet file too.
    """
    if stream is False:
        return None
    name = os.path.expanduser(data) if isinstance(data, str | os.PathLike) else ""
    if os.path.isdir(name):
        files, notes = _files(name)
        return replace(_open(name, True, files), notes=notes)
    if _is_parquet(name) or _is_text(name):
        is_wanted = stream or _is_large(name, if_large)
        return _open(name, bool(stream), [(os.path.abspath(name), {})]) if is_wanted else None
    if stream and (os.path.exists(name) or name in ("", "-")):
        raise MsltError("--stream needs the path of a Parquet or CSV file, or of a folder of them.")
    return None


def as_frame(table: Any) -> pd.DataFrame:
    return table.to_pandas(integer_object_nulls=True, ignore_metadata=True, use_threads=False)


def as_numbers(column: Any) -> Any:
    """Turn an Arrow column of text into numbers, if each cell is a plain one or is missing."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if column.type == pa.large_string():
        blanks = pa.array([*NO_NUMBER, "NA"], column.type)
        with suppress(pa.ArrowInvalid):
            return pc.if_else(pc.is_in(column, blanks), None, column).cast(pa.float64())
    return column


def _cast(column: Any, kind: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_dictionary(kind) and not pa.types.is_dictionary(column.type):
        return column.cast(kind.value_type).dictionary_encode()
    return column.cast(kind)


def _is_text(name: str) -> bool:
    if not os.path.isfile(name):
        return False
    with suppress(OSError), open(name, "rb") as stream:
        return name.lower().endswith(text_batches.SUFFIXES) and kind_of(stream.read(300)) == "text"
    return False


def _is_parquet(name: str) -> bool:
    if os.path.isfile(name):
        with suppress(OSError), open(name, "rb") as stream:
            return stream.read(4) == b"PAR1"
    return False


def _is_large(name: str, if_large: bool) -> bool:
    if os.path.getsize(name) > limits.LIMITS["bytes"][0]:
        return True
    if not _is_parquet(name):
        return False
    with damaged(name, "Parquet"):
        about = need_parquet(f"Reading {name}").read_metadata(name)
    is_too_large = about.num_rows * about.num_columns > limits.LIMITS["cells"][0]
    return is_too_large or (if_large and about.num_rows >= LARGE_ROWS)


def _open(name: str, is_asked: bool, files: Sequence[tuple[str, dict[str, Any]]]) -> Dataset:
    parquet = need_parquet(f"Streaming {name}")
    import pyarrow as pa

    stretches: list[Stretch] = []
    schemas, first, is_folder = {}, 1, os.path.isdir(name)
    is_text = bool(files) and not _is_parquet(files[0][0])
    for path, keys in files:
        if is_text:
            stretches.append(Stretch(path, (), first, text_batches.count_lines(path), keys))
            schemas[path], first = _plain(pa.schema([]), keys), first + stretches[-1].rows
            continue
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
        raise MsltError(f"{name} holds no rows. Check the path.")
    return Dataset(name, is_asked, is_text, _joint_schema(name, schemas), tuple(stretches))


def _files(folder: str) -> tuple[list[tuple[str, dict[str, Any]]], tuple[Note, ...]]:
    """List the files below a folder, but for those whose names begin with a point or _."""
    need_parquet(f"Reading {folder}")
    import pyarrow as pa
    from pyarrow import dataset

    root = os.path.abspath(folder)
    # With a schema, no file is opened yet, and one that is no Parquet can be named later.
    every = dataset.dataset(root, schema=pa.schema([]), format="parquet", ignore_prefixes=[]).files
    hidden = [path for path in sorted(every) if _HIDDEN.search(os.path.relpath(path, root))]
    paths = sorted({*every} - {*hidden})
    is_like, kind = (_is_parquet, "Parquet") if any(map(_is_parquet, paths)) else (_is_text, "CSV")
    for path in paths:
        if not is_like(path):
            raise MsltError(
                f"{folder} is a folder, and {os.path.relpath(path, root)} in it is not {kind}. "
                "Name one file, or a folder that holds only Parquet files, or only CSV files."
            )
    keys: list[Any] = [_folder_keys(os.path.relpath(path, root)) for path in paths]
    names = dict.fromkeys(name for own in keys for name in own)
    # As in a text file, 01 is a code and 1 is a number.
    is_whole = {n: all(_WHOLE.fullmatch(own.get(n) or "0") for own in keys) for n in names}
    keys = [
        {n: text and (int(text) if is_whole[n] else text) for n, text in k.items()} for k in keys
    ]
    notes = [Note("folder", f"Read {count(len(paths), 'file')} in {folder}.")]
    passed = [path for path in hidden if not path.endswith("metadata") and is_like(path)]
    if passed := [os.path.relpath(path, root) for path in passed]:
        text = f"Did not read {listing(passed)} in {folder}. To include a file, take the _ or the "
        notes.append(warn("files-passed-over", f"{text}point off the start of its name."))
    return list(zip(paths, keys, strict=True)), tuple(notes)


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

    fields = [(each.name, each.type) for each in schema]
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
    # A column that is blank in every file has no type.
    return pa.schema([f.with_type(pa.large_string()) if f.type == pa.null() else f for f in joint])
