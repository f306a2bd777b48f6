"""Results to files. A file appears whole or not at all, and never replaces an input."""

import errno
import io
import json
import os
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits
from mslt.errors import MsltError
from mslt.io.files import STANDARD_INPUT
from mslt.io.typed import need_parquet
from mslt.notes import Note
from mslt.phrases import listing, printable

EXTENSIONS = (".csv", ".json", ".xlsx", ".parquet", ".dta")

# Characters that move a terminal's cursor or reverse its text.
_STEERING = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# A spreadsheet set to split at semicolons or tabs starts a new cell after those too.
_FORMULA = re.compile(r"(^|[;\t\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_HARMLESS = re.compile(r"[+-]?[\d.]*")
_REMEDIES: dict[int | None, str] = {
    errno.ENOSPC: "Make room on the disk",
    errno.EDQUOT: "Make room within your quota",
    errno.EFBIG: "Raise the limit on the size of a file (ulimit -f)",
}


def to_csv(frame: pd.DataFrame) -> str:
    """Return CSV at full precision. A text that a spreadsheet would run gets a leading quote."""
    safe = frame.set_axis(range(frame.shape[1]), axis=1)
    for place, column in safe.items():
        if not pd.api.types.is_numeric_dtype(column):
            changes = {text: _inert(text) for text in column.unique() if isinstance(text, str)}
            if any(text != inert for text, inert in changes.items()):
                safe[place] = [changes.get(cell, cell) for cell in column.tolist()]
    header = [_inert(str(name)) for name in frame.columns]
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


def to_json(frame: pd.DataFrame) -> str:
    """Return a list of rows at full precision. JSON has no NaN or infinity, so those are null."""
    known = frame.notna() & ~frame.isin([np.inf, -np.inf])
    rows = frame.astype(object).where(known, None).to_dict(orient="records")
    text = json.dumps(rows, indent=1, ensure_ascii=False, default=str)
    return _STEERING.sub(lambda match: f"\\u{ord(match[0]):04x}", text) + "\n"


def check_target(path: Path, inputs: Iterable[str]) -> None:
    """Refuse a path that cannot be written, or that is one of the inputs. Call it early."""
    try:
        if not path.parent.is_dir():
            raise MsltError(
                f"Cannot write {path}: the folder {path.parent} does not exist. Create it."
            )
        if path.exists() and not path.is_file():
            raise MsltError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        if path.exists() and any(_is_same(path, name) for name in inputs):
            raise MsltError(f"{path} is an input and would be overwritten. Choose another name.")
    except OSError as error:
        raise _unwritable(path, error) from error
    if path.suffix.lower() == ".parquet":
        need_parquet(f"Writing {path}")


@contextmanager
def atomic(path: Path, inputs: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` if all goes well."""
    check_target(path, inputs)
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".mslt-{os.urandom(8).hex()}.partial{path.suffix}")
    try:
        yield partial
        with partial.open("ab") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise _unwritable(path, error) from error
    except (MsltError, MemoryError):
        raise
    except Exception as error:
        # A writer that tidies up after a failed write can fail anew, as matplotlib's for PDF does.
        first = error.__context__
        if isinstance(first, OSError) and first.errno in _REMEDIES:
            raise _unwritable(path, first) from first
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def write_frames(
    path: Path, frames: Mapping[str, pd.DataFrame], notes: Sequence[Note], inputs: Iterable[str]
) -> None:
    """Write by extension. The first frame is the result; a workbook takes the rest too."""
    frame = next(iter(frames.values()))
    extension = path.suffix.lower()
    if extension not in EXTENSIONS:
        raise MsltError(f"Cannot write {path}: end its name in one of {listing(EXTENSIONS)}.")
    with atomic(path, inputs) as partial:
        if extension == ".xlsx":
            partial.write_bytes(_workbook({**frames, "notes": pd.DataFrame({"note": notes})}))
        elif extension == ".parquet":
            table = _one_type_each(frame)
            table.attrs = {"notes": list(map(printable, notes))}
            table.to_parquet(partial, index=False)
        elif extension == ".dta":
            _write_stata(partial, _one_type_each(frame))
        else:
            partial.write_bytes((to_csv if extension == ".csv" else to_json)(frame).encode())


def _inert(text: str) -> str:
    text = _STEERING.sub(lambda match: printable(match[0]), text)
    return text if _HARMLESS.fullmatch(text) else _FORMULA.sub(r"\1'", text)


def _is_same(path: Path, name: str) -> bool:
    with suppress(OSError, ValueError):
        if os.path.isdir(name):
            return path.resolve().is_relative_to(Path(name).resolve())
        return os.path.samestat(
            path.stat(), os.fstat(0) if name == STANDARD_INPUT else os.stat(name)
        )
    return False


def _unwritable(path: Path, error: OSError) -> MsltError:
    """Say why `path` could not be written, and what to do."""
    # Arrow puts a long text of its own in `strerror`.
    reason = os.strerror(error.errno) if error.errno else error
    remedy = _REMEDIES.get(error.errno, "Close it if it is open elsewhere")
    return MsltError(f"Cannot write {path}: {reason}. {remedy}, or choose another place.")


def _one_type_each(frame: pd.DataFrame) -> pd.DataFrame:
    """Make each column numbers or text, as typed formats demand."""
    frame = frame.infer_objects()
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            text = column.astype(object).map(str, na_action="ignore")
            # In pandas 2, astype("str") would spell a blank as "nan".
            frame[name] = text.astype(pd.StringDtype(na_value=np.nan))
    return frame


def _workbook(frames: Mapping[str, pd.DataFrame]) -> bytes:
    import xlsxwriter

    for frame in frames.values():
        limits.check("rows in a worksheet", len(frame) + 1)
        limits.check("columns in a worksheet", frame.shape[1])
    content, taken = io.BytesIO(), {"history"}
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        bold = book.add_format({"bold": True})
        for name, frame in frames.items():
            title = re.sub(r"[\[\]:*?/\\']", "_", printable(name))[:31] or "_"
            if title.lower() in taken:
                title = f"{title[:25]} ({len(taken)})"
            taken.add(title.lower())
            page = book.add_worksheet(title)
            page.freeze_panes(1, 0)
            for place, (heading, column) in enumerate(frame.items()):
                _write_cell(page, 0, place, str(heading), bold)
                for row, cell in enumerate(column.tolist(), 1):
                    _write_cell(page, row, place, cell)
            page.autofit(900)
    return content.getvalue()


def _write_cell(page: Any, row: int, place: int, cell: Any, style: Any = None) -> None:
    if isinstance(cell, bool):
        page.write_boolean(row, place, cell)
    elif isinstance(cell, int | float) and np.isfinite(cell):
        page.write_number(row, place, cell)
    elif not pd.isna(cell):
        text = _STEERING.sub(lambda match: printable(match[0]), str(cell))
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would copy such a text into the file as markup.
            text += " "
        page.write_string(row, place, text, style)


def _write_stata(path: Path, frame: pd.DataFrame) -> None:
    """Write Stata 14's format. Names are made valid, and kept in full as variable labels."""
    names: dict[str, str] = {}
    for original in map(str, frame.columns):
        name = re.sub(r"^(?=\d)|[^A-Za-z0-9_]", "_", original)[:28] or "_"
        names[f"{name}_{len(names)}" if name in names else name] = printable(original)[:80]
    frame = frame.set_axis(list(names), axis=1).replace([np.inf, -np.inf], np.nan)
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            frame[name] = column.fillna("").astype(object)
    with warnings.catch_warnings():
        # pandas renames Stata's reserved words itself.
        warnings.simplefilter("ignore", pd.errors.InvalidColumnName)
        frame.to_stata(path, write_index=False, version=118, variable_labels=names)
