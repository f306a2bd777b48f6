"""Flags that say how to read a file."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from cyclopts import Group, Parameter


@dataclass(frozen=True)
class _Keywords:
    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}


@Parameter(name="*", group=Group("Reading files", sort_key=3))
@dataclass(frozen=True)
class Reading(_Keywords):
    """How to read a file.

    Parameters
    ----------
    column
        Which column plays which part, as in rate=m. Repeatable.
    where
        The rows to keep, as in Year=2012, sex!=total or "age>=50". Repeatable.
    missing
        Further values that mean missing, as in --missing=-9,refused; or state=9 for one column.
    sheet
        The sheet of a workbook, by name or number.
    exposure
        A second file, with the exposures that go with a file of deaths.
    header
        The line that holds the column names. Default: found.
    separator
        The character between values, or tab or space. Default: found.
    decimal
        The decimal mark, point or comma. Default: decided from each column.
    encoding
        The text encoding, such as cp1250. Default: found.
    date_order
        Whether dates such as 01/02/2010 have the day or the month first.
    """

    column: list[str] | None = None
    where: list[str] | None = None
    missing: str | None = None
    sheet: str | None = None
    exposure: str | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None


@Parameter(name="*", group=Group("Reading the mortality file", sort_key=3))
@dataclass(frozen=True)
class MortalityReading(_Keywords):
    """How to read `--mortality FILE`. The main file's flags do not apply to it.

    Parameters
    ----------
    mortality_column
        As --column, as in qx=q_2012.
    mortality_where
        As --where, as in Year=2012.
    mortality_missing
        As --missing.
    mortality_sheet
        As --sheet.
    mortality_exposure
        As --exposure.
    mortality_header
        As --header.
    mortality_separator
        As --separator.
    mortality_decimal
        As --decimal.
    mortality_encoding
        As --encoding.
    """

    mortality_column: list[str] | None = None
    mortality_where: list[str] | None = None
    mortality_missing: str | None = None
    mortality_sheet: str | None = None
    mortality_exposure: str | None = None
    mortality_header: int | None = None
    mortality_separator: str | None = None
    mortality_decimal: str | None = None
    mortality_encoding: str | None = None


MORTALITY_DEFAULTS = MortalityReading()
