"""A panel larger than memory: its people are dealt into parts on disk, and each part is reduced.

Every part goes through the functions that a whole file goes through, so it meets the same checks.
"""

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mslt.errors import MsltError
from mslt.io.datasets import Dataset
from mslt.io.reading import MORTALITY, read
from mslt.io.sheet import Sheet
from mslt.models.panel import wide
from mslt.models.panel.sample import Plan, Sample, read_sample
from mslt.models.panel.streaming.dealing import NotStreamable
from mslt.models.panel.streaming.reduction import reduce_panel


@contextmanager
def open_sample(
    sheet: Sheet,
    plan: Plan,
    dataset: Dataset | None,
    stream: bool | None,
    reading: Mapping[str, Any],
) -> Iterator[Sample]:
    """Yield the steps to fit. With a `dataset`, `sheet` is only its first row."""
    if dataset is None:
        yield read_sample(sheet, plan)
        return
    with _scratch() as folder:
        notes = list(sheet.notes)
        try:
            _check_options(sheet, plan, reading)
            sample: Sample = reduce_panel(dataset, sheet, plan, reading.get("where"), folder)
        except NotStreamable as obstacle:
            if stream or dataset.is_folder:
                raise MsltError(
                    f"{sheet.name} cannot be streamed: {obstacle} If it fits in memory, give it as "
                    "one file, without --stream."
                ) from None
            sheet.notes[:] = notes
            sample = read_sample(_whole(sheet, reading, obstacle), plan)
        yield sample


def _check_options(sheet: Sheet, plan: Plan, reading: Mapping[str, Any]) -> None:
    columns = plan.columns
    given = {name: plan.design[name] for name in ("strata", "cluster", "replicate_weights")}
    given |= {"frequency": columns.frequency, "exposure": reading.get("exposure")}
    for name, value in (given | {"waves": columns.waves}).items():
        if value is not None:
            raise NotStreamable(f"--{name.replace('_', '-')} needs all the rows at once.")
    if not sheet.has(columns.state) and (
        sheet.has("from", "to") or wide.find_waves(sheet, columns.state, None)
    ):
        raise NotStreamable("only a long panel can be, with one row for each person and visit.")


def _whole(sheet: Sheet, reading: Mapping[str, Any], obstacle: NotStreamable) -> Sheet:
    """Read into memory a large file that nobody asked to have streamed."""
    own = {name: value for name, value in reading.items() if not name.startswith(MORTALITY)}
    try:
        whole = read(sheet.name, **own)
    except MsltError as error:
        raise MsltError(f"{error} It cannot be streamed instead: {obstacle}") from None
    for note in whole.notes:
        sheet.note(note)
    sheet.note(f"{sheet.name} was read whole. It cannot be streamed: {obstacle}")
    return replace(whole, notes=sheet.notes)


@contextmanager
def _scratch() -> Iterator[Path]:
    """Yield a folder that only this user can open, and remove it whatever happens."""
    folder = None
    try:
        folder = Path(tempfile.mkdtemp(prefix="mslt-"))
        yield folder
    except OSError as error:
        raise MsltError(
            f"Streaming cannot use its temporary folder: {error.strerror or error}. Set the "
            "environment variable TMPDIR to a folder with more room."
        ) from error
    finally:
        if folder is not None:
            # Tasks that are still running can add nothing to a folder that has another name.
            with suppress(OSError):
                folder = folder.rename(f"{folder}-done")
            shutil.rmtree(folder, ignore_errors=True)
