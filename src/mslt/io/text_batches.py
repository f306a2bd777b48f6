"""Arrow's parser on delimited text that is too large to hold, with one row to a line."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mslt.arrays import Bools
from mslt.errors import MsltError
from mslt.io.files import CHUNK, damaged

HEAD = 2**16
SUFFIXES = tuple(f".{kind}{end}" for kind in ("csv", "tsv", "txt") for end in ("", ".gz", ".bz2"))
REMEDY = "To be streamed, a text needs one row on each line, and no notes below the table."


class Layout(NamedTuple):
    """How rows are written, below the `skipped` lines of titles and names.

    `names` has each column's name, in the file's order, under its `column_at` in the first file.
    """

    separator: str
    encoding: str
    skipped: int
    names: Mapping[str, str] = {}


def layouts(paths: Sequence[str], first: Layout) -> dict[str, Layout]:
    """Match the columns of every file with those of the first, by their names."""

    def names_in(path: str) -> list[str]:
        line = b"".join(head(path).splitlines()[: first.skipped][-1:])
        text = line.decode(first.encoding, errors="replace").lstrip("\ufeff")
        return [name.strip() for name in next(csv.reader([text], delimiter=first.separator), [])]

    found, usual = {}, names_in(paths[0])
    for path in paths:
        places: Sequence[int] = range(len(names := names_in(path)))
        if names != usual:
            if sorted(names) != sorted(usual) or len(set(names)) < len(names):
                raise MsltError(
                    f"{path} has other column names than {paths[0]}, or another separator. Give "
                    "every file in the folder the same."
                )
            places = list(map(usual.index, names))
        found[path] = first._replace(names={column_at(p + 1): usual[p] for p in places})
    return found


def not_data(batch: Any, layout: Layout) -> tuple[Bools, Bools]:
    """Mark the rows that are empty, and those that repeat the column names."""
    import pyarrow.compute as pc

    def all_are(texts: Mapping[str, str]) -> Bools:
        marks = np.full(len(batch), bool(texts))
        for name in batch.schema.names:
            if marks.any():
                marks &= pc.equal(batch[name], texts.get(name, "")).to_numpy(zero_copy_only=False)
        return marks

    return all_are(dict.fromkeys(batch.schema.names, "")), all_are(layout.names)


def head(path: str) -> bytes:
    """Return a file's first lines."""
    with damaged(path, "text"), _opened(path) as stream:
        start = stream.read(HEAD)
    if b"\r" in start and b"\n" not in start:
        raise MsltError(
            f"{path} cannot be streamed: its lines end with a carriage return alone. Give it "
            "without --stream, or save it with the usual line ends."
        )
    return start if len(start) < HEAD else start[: start.rfind(b"\n") + 1]


def count_lines(path: str) -> int:
    lines, last = 0, b"\n"
    with damaged(path, "text"), _opened(path) as stream:
        while chunk := stream.read(CHUNK):
            lines, last = lines + chunk.count(b"\n"), chunk[-1:]
    return lines + (last != b"\n")


def column_at(place: int) -> str:
    """Name a column, counted from 1, as `batches` takes it."""
    return f"f{place - 1}"


def batches(path: str, layout: Layout, names: Sequence[str], lines: int) -> Iterator[Any]:
    """Yield some columns as text, with a row for each line, even an empty one."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    is_in_order = all(name == column_at(place) for place, name in enumerate(layout.names, 1))
    reading = arrow.ReadOptions(
        use_threads=False,
        block_size=2**20,
        skip_rows=layout.skipped,
        autogenerate_column_names=is_in_order,
        column_names=None if is_in_order else list(layout.names),
        encoding=layout.encoding,
    )
    parsing = arrow.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False)
    texts = arrow.ConvertOptions(
        column_types=dict.fromkeys(names, pa.large_string()), include_columns=names
    )
    rows = 0
    try:
        with _opened(path) as stream:
            for batch in arrow.open_csv(stream, reading, parsing, texts):
                rows += batch.num_rows
                yield batch
    except (pa.ArrowInvalid, UnicodeError) as error:
        # Arrow goes on to quote the row, which may be long.
        cause = " ".join(str(error).split())[:100]
        is_letters = isinstance(error, UnicodeError) or "UTF8" in cause
        remedy = "Name its encoding with --encoding." if is_letters else REMEDY
        raise MsltError(f"{path} cannot be parsed ({cause}). {remedy}") from None
    if layout.skipped + rows != lines:
        raise MsltError(
            f"{path} has {lines - layout.skipped:,} lines of data but {rows:,} rows. Look for a "
            f"quotation mark that is not closed on its line. {REMEDY}"
        )


def _opened(path: str) -> Any:
    import pyarrow as pa

    return pa.input_stream(path, compression="detect")
