"""Flags that say how to read a file."""

from dataclasses import asdict, dataclass
from typing import Any

from cyclopts import Group, Parameter


@Parameter(name="*", group=Group("Reading files", sort_key=3))
@dataclass(frozen=True)
class Reading:
    """How to read a file.

    Parameters
    ----------
    column
        Which column plays which part, as in rate=mx. Repeatable.
    missing
        Further values that mean missing, as in --missing=-9,refused.
    """

    column: list[str] | None = None
    missing: str | None = None

    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}


@Parameter(name="*", group=Group("Reading the mortality file", sort_key=3))
@dataclass(frozen=True)
class MortalityReading:
    """How to read `--mortality FILE`. The main file's flags do not apply to it.

    Parameters
    ----------
    mortality_column
        As --column, as in qx=q_2012.
    """

    mortality_column: list[str] | None = None

    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}


MORTALITY_DEFAULTS = MortalityReading()
