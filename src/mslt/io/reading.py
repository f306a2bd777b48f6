"""The one way in: a path or a frame becomes a `Sheet`."""

import io
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias, TypedDict, Unpack

import pandas as pd

from mslt import flags, options
from mslt.arguments import DATA, Option, takes
from mslt.arrays import keep_freed_memory
from mslt.errors import MsltError, WrongType
from mslt.io import files, formats, selection, text_batches, typed
from mslt.io.cells import decimal_marks
from mslt.io.clues import warn_of_ages_reached, warn_of_rates_that_end_at_1, with_qx_from_px
from mslt.io.datasets import Dataset
from mslt.io.exposures import join_exposure
from mslt.io.indicators import spread_indicators
from mslt.io.roles import SPELLINGS
from mslt.io.selection import Conditions
from mslt.io.settings import read_settings, with_own_flags
from mslt.io.shaping import described, shaped, with_headings
from mslt.io.sheet import A_FRAME, Sheet
from mslt.io.totals import without_totals
from mslt.notes import Note

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Any
Roles: TypeAlias = str | Mapping[str, str] | list[str] | None
# From here on, a column is too large for the memory that is reused unasked.
MANY_ROWS = 16_000
MORTALITY = "mortality_"


class ReadOptions(TypedDict, total=False):
    """Keyword arguments that every function that reads a file accepts; see `read_table`."""

    column: Roles
    ignore: options.Names
    across: str | None
    values: str | None
    where: Conditions
    missing: options.Names
    sheet: str | int | None
    exposure: Data | None
    header: int | str | None
    separator: str | None
    decimal: str | None
    encoding: str | None
    date_order: options.DateOrder | None
    ax: str | None


class MortalityOptions(ReadOptions, total=False):
    """`ReadOptions`, and their counterparts for a `mortality` file."""

    mortality_column: Roles
    mortality_ignore: options.Names
    mortality_across: str | None
    mortality_values: str | None
    mortality_where: Conditions
    mortality_missing: options.Names
    mortality_sheet: str | int | None
    mortality_exposure: Data | None
    mortality_header: int | str | None
    mortality_separator: str | None
    mortality_decimal: str | None
    mortality_encoding: str | None
    mortality_ax: str | None


def read(data: Data, **reading: Unpack[ReadOptions]) -> Sheet:
    """Read a path, "-" for standard input, an open file, or a pandas, polars or Arrow frame.

    A `Sheet` that a method has built for itself is returned as it is.
    """
    check_keywords(reading, ReadOptions)
    if isinstance(data, Sheet):
        return data
    return _read(data, reading, "--", [])


def read_for(flag: str, data: Data, **reading: Unpack[ReadOptions]) -> Sheet:
    """Read the file of a flag such as --calibrate, whose own flags begin with that name."""
    check_keywords(reading, ReadOptions)
    return _read(data, reading, f"{flag}-", [])


def read_side_file(flag: str, data: Data) -> Sheet:
    """Read the file of a flag such as --rewards, which is described as "FILE --sheet 2"."""
    return data if isinstance(data, Sheet) else _read(data, {"owner": flag}, "--", [])


def read_with_mortality(
    data: Data, mortality: Data | None, **reading: Unpack[MortalityOptions]
) -> tuple[Sheet, Sheet | None]:
    """Read a command's file and its `mortality` file, which share their notes but no option."""
    check_keywords(reading, MortalityOptions)
    if isinstance(data, Sheet):
        return data, None
    given = {name: value for name, value in reading.items() if value is not None}
    own = {n.removeprefix(MORTALITY): v for n, v in given.items() if n.startswith(MORTALITY)}
    if mortality is None:
        for name in own:
            raise MsltError(f"--mortality-{name} needs --mortality FILE. Add it, or leave it out.")
    sheet, own = _read(data, given, "--", []), {"ax": given.get("ax")} | own
    return sheet, None if mortality is None else _read(mortality, own, "--mortality-", sheet.notes)


@takes(
    Option(
        "data",
        DATA,
        "Delimited text, Excel, Stata, SPSS, SAS, R, Parquet, JSON or XTbML, compressed or not; - "
        "for standard input; or a pandas, polars or Arrow frame.",
    ),
    *flags.READING,
)
def read_table(data: Data, **reading: Unpack[ReadOptions]) -> pd.DataFrame:
    """Read a file as every command does, and return its rows as a frame.

    Here `column` renames the columns.

    Returns
    -------
    DataFrame
        Columns of numbers, and categorical columns of text. ``attrs["notes"]`` lists what was
        assumed and left out.
    """
    check_keywords(reading, ReadOptions)
    sheet = _read(data, reading, "--", [], as_frame=True)
    renamed = {column: role for role, column in sheet.roles.items()}
    sheet = replace(sheet, roles={}, repeated=(), aside=frozenset())
    kept = [name for name in sheet.columns if name in renamed or name not in renamed.values()]
    frame = pd.DataFrame({renamed.get(name, name): sheet.series(name) for name in kept}, copy=False)
    frame.attrs["notes"] = tuple(sheet.notes)
    return frame


def check_keywords(given: Mapping[str, Any], known: type) -> None:
    for name in given.keys() - known.__annotations__.keys():
        raise WrongType(f"This function does not take the argument {name!r}. Leave it out.")


def _read(
    data: Data, given: Mapping[str, Any], prefix: str, notes: list[Note], as_frame: bool = False
) -> Sheet:
    """`as_frame` keeps totals, and the spelling of `--column`, for a user who wants the rows."""
    data, given = with_own_flags(data, given, prefix)
    sheet = _load(data, given, prefix, notes, as_frame)
    if given.get("exposure") is None or isinstance(data, Dataset):
        return sheet
    second, own = with_own_flags(given["exposure"], {"owner": f"{prefix}exposure"}, "--")
    shared = {name: given.get(name) for name in ("decimal", "missing")}
    exposures = _load(second, shared | own, prefix, notes, as_frame, sheet.settings.across)
    sheet = join_exposure(sheet, exposures)
    if own.get("column"):
        exposures.check_roles()
    return sheet


def _load(
    data: Data,
    given: Mapping[str, Any],
    prefix: str,
    notes: list[Note],
    as_frame: bool,
    deaths_across: str | None = None,
) -> Sheet:
    """Read the cells, make the table long, settle what holds for whole columns, and select rows.

    Exposures run across `deaths_across`, as their deaths do, unless they have such a column.
    """
    settings, where = read_settings(given, prefix), given.get("where")
    roles = {
        str(role) if as_frame else SPELLINGS.get(str(role), str(role)): str(name)
        for role, name in options.assignments(settings.flag("column"), given.get("column")).items()
    }
    listed = given.get("missing")
    missing = tuple(options.names([listed] if isinstance(listed, int | float) else listed))
    empty = Sheet(pd.DataFrame(), A_FRAME, missing=missing, notes=notes, settings=settings)
    sheet, separator = _cells(data, empty, hashed=not as_frame)
    if isinstance(data, Dataset) or len(sheet) > MANY_ROWS:
        keep_freed_memory()
    if deaths_across and not (settings.across or sheet.candidates(deaths_across)):
        settings = replace(settings, across=deaths_across, values="exposure")
        sheet = replace(sheet, settings=settings)
    if isinstance(data, Dataset):
        # Only the first rows are here. Whoever streams the rest selects from them.
        return _checked_missing(described(with_headings(sheet), roles, settings.ignore))
    selected = selection.names_in(settings.flag("where"), where)
    sheet = _with_marks(_checked_missing(shaped(sheet, roles, selected)), separator)
    sheet = selection.select(sheet, where)
    if selected and (spread := spread_indicators(sheet)) is not sheet:
        sheet = _with_marks(spread, separator)
    if as_frame:
        return sheet
    sheet = without_totals(sheet, by_cause=prefix in ("--", "--against-"))
    sheet = with_qx_from_px(sheet)
    warn_of_rates_that_end_at_1(sheet)
    warn_of_ages_reached(sheet)
    return sheet


def _checked_missing(sheet: Sheet) -> Sheet:
    for entry in sheet.missing:
        if "=" in entry:
            sheet.require(
                entry.rpartition("=")[0].strip(), advice=f"Check {sheet.flag('missing')}."
            )
    return sheet


def _with_marks(sheet: Sheet, separator: str | None) -> Sheet:
    if sheet.settings.decimal is not None:
        return sheet
    return replace(sheet, marks=decimal_marks(sheet.frame, semicolons=separator == ";"))


def _cells(data: Data, empty: Sheet, hashed: bool) -> tuple[Sheet, str | None]:
    unused = empty.settings.refuse_unused
    if isinstance(data, Dataset):
        unused(data.name, "streamed", "across", "values")
        empty.add(*data.notes)
        empty = replace(empty, name=data.name, members=data.members)
        if data.is_text:
            return _first_lines(data, empty), None
        unused(data.name, "Parquet", "sheet", "header", "separator", "encoding")
        return typed.read_frame(empty, data.first_row()), None
    if isinstance(data, pd.DataFrame) or not (
        isinstance(data, str | os.PathLike) or hasattr(data, "read")
    ):
        unused("The input", "a frame", "sheet", "header", "separator", "encoding")
        return typed.read_frame(empty, data), None
    file = files.fetch(data, hashed)
    sheet, separator = formats.read_file(replace(empty, name=file.name), file)
    return replace(sheet, sha256=file.digest.result()), separator


def _first_lines(data: Dataset, empty: Sheet) -> Sheet:
    """Read how a streamed text begins, and keep the separator for the rest."""
    first = data.stretches[0]
    file = files.fetch(io.BytesIO(text_batches.head(first.path)), hashed=False)
    sheet, separator = formats.read_file(empty, replace(file, name=data.name))
    frame = sheet.frame.assign(
        **{key: v for key, v in first.keys.items() if key not in sheet.frame}
    )
    return replace(sheet, frame=frame).read_with(separator=separator)
