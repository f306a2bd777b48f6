"""Arrow's parser on delimited text that is too large to hold, with one row to a line."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mslt.errors import MsltError
from mslt.io.files import CHUNK, damaged

HEAD = 2**16
SUFFIXES = tuple(f".{kind}{end}" for kind in ("csv", "tsv", "txt") for end in ("", ".gz", ".bz2"))
REMEDY = "To be streamed, a text needs one row on each line, and no notes below the table."


class Layout(NamedTuple):
    """How rows are written, below the `skipped` lines of titles and names."""

    separator: str
    encoding: str
    skipped: int


def head(path: str) -> bytes:
    """Return a file's first lines."""
    with damaged(path, "text"), _opened(path) as stream:
        start = stream.read(HEAD)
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
    from pyarrow import csv

    reading = csv.ReadOptions(
        use_threads=False,
        block_size=2**20,
        skip_rows=layout.skipped,
        autogenerate_column_names=True,
        encoding=layout.encoding,
    )
    parsing = csv.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False)
    texts = csv.ConvertOptions(
        column_types=dict.fromkeys(names, pa.large_string()), include_columns=names
    )
    rows = 0
    try:
        with _opened(path) as stream:
            for batch in csv.open_csv(stream, reading, parsing, texts):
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
