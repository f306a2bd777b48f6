"""Flags that several commands share, each declared once."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from cyclopts import Parameter

from mslt.cli.life_course import LifeCourse
from mslt.cli.output import Output
from mslt.cli.query import Query
from mslt.cli.reading import Reading

File = Annotated[str, Parameter(allow_leading_hyphen=True)]
By = Annotated[str | None, Parameter(help="Columns that define groups, as in sex,year.")]
Radix = Annotated[
    str | None,
    Parameter(help="The starting mix, on any scale, as in healthy=0.9,disabled=0.1."),
]
Close = Annotated[
    Literal["open", "die", "stop"] | None,
    Parameter(
        help="The last interval goes on for ever (open), everyone dies in it (die), or the table "
        "ends after it (stop). Default: open, or stop where its label has an upper end."
    ),
]
Absorbing = Annotated[
    str | None,
    Parameter(help="Absorbing states, or none. Default: dead, or the one state never left."),
]
LastWidth = Annotated[
    float | None, Parameter(help="The width of the last interval. Default: that of the one before.")
]
Per = Annotated[float | None, Parameter(help="What values are per, such as 100 or 1000.")]
Blank = Annotated[
    Literal["missing", "zero"] | None,
    Parameter(help="How to read a blank value. Default: missing, an error where it matters."),
]
Timing = Annotated[
    list[str] | None,
    Parameter(
        help="When moves happen in their interval: start, mid (default), end, a fraction, or by "
        "move as in working:retired=0.25. Repeatable."
    ),
]
Draws = Annotated[int, Parameter(help="The number of draws behind intervals; 0 for none.")]
Seed = Annotated[int | None, Parameter(help="Makes draws repeatable. Default: random, and noted.")]
Jobs = Annotated[int | None, Parameter(help="Threads to use. Default: all cores.")]


@Parameter(name="*")
@dataclass(frozen=True)
class Shared:
    """The flags of every command that makes a table."""

    query: Query = field(default_factory=Query)
    life_course: LifeCourse = field(default_factory=LifeCourse)
    reading: Reading = field(default_factory=Reading)
    output: Output = field(default_factory=Output)
    scheduler: Annotated[
        str | None,
        Parameter(help="Spread the work over the Dask cluster at this address, which you trust."),
    ] = None


DEFAULTS = Shared()
