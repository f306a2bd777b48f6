"""Options for reading a command's file, and a life table beside it."""

from mslt import options
from mslt.arguments import (
    DATA,
    NAME_OR_NUMBER,
    NAMES,
    NUMBER,
    PAIRS,
    TEXT,
    Option,
    one_of,
    section,
)
from mslt.flags.tables import AX

ANY_FILE = (
    Option(
        "column",
        PAIRS.repeatable,
        'The role of a column, by name or by position, as in qx=q2020 or "age=#1". Repeatable.',
    ),
    Option("ignore", NAMES.repeatable, 'Columns not to use, as in "total,#7,se_*". Repeatable.'),
    Option(
        "across",
        TEXT,
        "What the remaining column names are values of, such as year, age, to or from.",
    ),
    Option(
        "values",
        TEXT,
        "What the cells of those columns hold, such as qx, deaths or probability.",
    ),
    Option(
        "where",
        PAIRS.repeatable,
        'The rows to keep, as in Year=2012, sex!=total or "age>=50". Repeatable.',
    ),
    Option(
        "missing",
        NAMES,
        'Further values that mean missing, as in "--missing=-9,refused"; or state=9 for one '
        "column.",
        leaves="missing-values",
        is_fallback=True,
    ),
    Option(
        "sheet",
        NAME_OR_NUMBER,
        "The sheet of a workbook, or the table in an archive, R, XTbML or JSON file, by name or "
        "by number from 1.",
    ),
    Option("exposure", DATA, "A second file, with the exposures that go with a file of deaths."),
    Option(
        "header",
        NAME_OR_NUMBER,
        "The line that holds the column names, from 1, or none. Default: found.",
    ),
    Option("separator", TEXT, "The character between values, or tab or space. Default: found."),
    Option("decimal", TEXT, "The decimal mark, point or comma. Default: decided from each column."),
    Option("encoding", TEXT, "The text encoding, such as cp1250. Default: found."),
)
READING = section(
    "Reading files",
    *ANY_FILE,
    Option(
        "date_order",
        one_of(options.DateOrder),
        "Whether dates such as 01/02/2010 have the day or the month first.",
        leaves="ages-from-dates",
    ),
    AX,
)

ANY_DATA = Option("data", DATA, "Any file that a command can read.")

# For a command that reads no table, so that it can say so.
NOT_READ = tuple(each.but(is_shown=False) for each in READING)


def for_file(file: str, *members: Option) -> tuple[Option, ...]:
    """Return reading options for the file of another flag. The main file's do not apply to it."""
    return tuple(
        each.but(
            f"As {each.flag}, for the --{file} file.", name=f"{file}_{each.name}", needs=(file,)
        )
        for each in members
    )


MORTALITY = Option(
    "mortality",
    DATA,
    "A life table: age and qx, mx, lx, or deaths and population; optionally ax or Lx.",
)
LIFE_TABLE_FILE = "Reading a life table"
MORTALITY_READING = section(LIFE_TABLE_FILE, *for_file("mortality", *ANY_FILE, AX))
MORTALITY_PER, MATCH_VALUES = LIFE_TABLE = section(
    LIFE_TABLE_FILE,
    Option(
        "mortality_per",
        NUMBER,
        "What the life table's qx and mx are out of, such as 1000.",
        needs=("mortality", "calibrate"),
    ),
    Option(
        "match_values",
        PAIRS.repeatable,
        "The life table's value for each of the data's, as in sex=1:male+2:female. Repeatable. F, "
        "women and female match without it.",
        needs=("mortality", "calibrate"),
    ),
)

WITH_LIFE_TABLE = (*LIFE_TABLE, *MORTALITY_READING)
