"""Whether a file is streamed or read whole, and the temporary folder of one that is streamed."""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from mslt import options
from mslt.arguments import flag_of
from mslt.core import parallel
from mslt.errors import MsltError
from mslt.inputs.streaming.partitioning import Needs, Parts, partition
from mslt.inputs.survey import SurveyOptions
from mslt.io.datasets import Dataset, NotStreamable
from mslt.io.files import meanwhile
from mslt.io.reading import MORTALITY, read
from mslt.io.sheet import Sheet

Plan = TypeVar("Plan")
Result = TypeVar("Result")
# Each holds a part of some 200 MB, and more would mostly wait for the interpreter.
MOST_THREADS = 6


@contextmanager
def opened(
    sheet: Sheet,
    dataset: Dataset | None,
    reading: Mapping[str, Any],
    design: SurveyOptions,
    plan: Plan,
    needs: Callable[[Sheet, Plan], Needs],
    of_parts: Callable[[Parts, Plan], Result],
    of_whole: Callable[[Sheet, Plan], Result],
) -> Iterator[Result]:
    """Yield what a method makes of a file. With a `dataset`, `sheet` has only its first rows.

    `needs` names the columns to stream, or raises `NotStreamable`.
    """
    if dataset is None:
        yield of_whole(sheet, plan)
        return
    with _scratch() as folder:
        notes, jobs = list(sheet.notes), options.jobs(design.jobs)
        try:
            refuse(
                frequency=design.frequency,
                replicate_weights=design.replicate_weights,
                exposure=reading.get("exposure"),
            )
            own = needs(sheet, plan)
            sheet.require(*design.columns, advice="Check the flags.")
            own = Needs(
                own.id, [*own.amounts, design.weight], [*own.others, design.strata, design.cluster]
            )
            digest, jobs = meanwhile(dataset.digest), jobs or min(parallel.cores(), MOST_THREADS)
            parts = partition(dataset, sheet, own, reading.get("where"), folder, jobs)
            heading = replace(parts.heading, sha256=digest.result())
            found = of_parts(replace(parts, heading=heading), plan)
        except NotStreamable as obstacle:
            if dataset.is_asked:
                raise MsltError(
                    f"{sheet.name} cannot be streamed: {obstacle} If it fits in memory, give it as "
                    "one file, without --stream."
                ) from None
            sheet.notes[:] = notes
            found = of_whole(_whole(sheet, reading, obstacle), plan)
        yield found


def refuse(**given: Any) -> None:
    """Refuse to stream with any of these options that is given."""
    for name, value in given.items():
        if value is not None:
            raise NotStreamable(f"{flag_of(name)} needs all the rows at once.")


def _whole(sheet: Sheet, reading: Mapping[str, Any], obstacle: NotStreamable) -> Sheet:
    """Read into memory a large file that nobody asked to have streamed."""
    own = {name: value for name, value in reading.items() if not name.startswith(MORTALITY)}
    try:
        whole = read(sheet.name, **own)
    except MsltError as error:
        raise MsltError(f"{error} It cannot be streamed instead: {obstacle}") from None
    sheet.add(*whole.notes)
    sheet.note("not-streamed", f"{sheet.name} was read whole. It cannot be streamed: {obstacle}")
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
            f"Streaming cannot use its temporary folder{f' {folder}' if folder else ''}: "
            f"{error.strerror or error}. Set the environment variable TMPDIR to a folder with more "
            "room."
        ) from error
    finally:
        if folder is not None:
            # Tasks that are still running can add nothing to a folder that has another name.
            with suppress(OSError):
                folder = folder.rename(f"{folder}-done")
            shutil.rmtree(folder, ignore_errors=True)
