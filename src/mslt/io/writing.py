"""Results to files. A file appears whole or not at all, and never replaces an input."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from mslt.errors import MsltError
from mslt.phrases import listing

EXTENSIONS = (".csv", ".json")


def to_csv(frame: pd.DataFrame) -> str:
    return str(frame.to_csv(index=False, lineterminator="\n"))


def to_json(frame: pd.DataFrame) -> str:
    """Return a list of rows at full precision."""
    rows = frame.astype(object).where(frame.notna(), None).to_dict(orient="records")
    return json.dumps(rows, indent=1, ensure_ascii=False) + "\n"


def check_target(path: Path, inputs: Iterable[str]) -> None:
    """Refuse a path that cannot be written, or that is one of the inputs."""
    if not path.parent.is_dir():
        raise MsltError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it.")
    if path.exists() and any(os.path.exists(name) and path.samefile(name) for name in inputs):
        raise MsltError(f"{path} is an input and would be overwritten. Choose another name.")


@contextmanager
def atomic(path: Path, inputs: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` if all goes well."""
    check_target(path, inputs)
    partial = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise MsltError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
    finally:
        partial.unlink(missing_ok=True)


def write_frames(
    path: Path, frames: Mapping[str, pd.DataFrame], notes: Sequence[str], inputs: Iterable[str]
) -> None:
    """Write by extension. The first frame is the result; formats with sheets take the rest too."""
    frame = next(iter(frames.values()))
    extension = path.suffix.lower()
    if extension not in EXTENSIONS:
        raise MsltError(f"Cannot write {path}: end its name in one of {listing(EXTENSIONS)}.")
    with atomic(path, inputs) as partial:
        text = to_csv(frame) if extension == ".csv" else to_json(frame)
        partial.write_bytes(text.encode())
