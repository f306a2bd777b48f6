"""Options of the methods that follow people over time: their clock, and when follow-up ends."""

from datetime import date
from typing import Literal

from mslt.arguments import (
    COLUMN,
    NAME_OR_NUMBER,
    NAMES,
    NUMBERS,
    SWITCH,
    Form,
    Option,
    one_of,
    section,
)

TimeUnit = Literal["years", "months", "weeks", "days"]
EndOption = str | float | date | None
LAST_WAVE = "last-wave"
TIME = "Time and follow-up"
_BOTH_DATES = "Ages from dates need both --birth and --date."

FOLLOW_UP = section(
    TIME,
    Option(
        "follow_up_end",
        Form(
            f'an age, a year, a date, the name of a column or "{LAST_WAVE}"',
            lambda value: NAME_OR_NUMBER.accepts(value) or isinstance(value, date),
        ),
        "Until when all deaths are traced, also those of drop-outs: an age, a year, a date, a "
        f"column that holds one, or {LAST_WAVE}. Whoever is not known to have died is alive until "
        "then, and later deaths are censored.",
    ),
    Option(
        "periods",
        NUMBERS,
        "The years or dates that bound calendar periods, as in 2000,2010,2020. Each period gets "
        "a table, labelled by its start in the column period. A whole year means 1 January.",
    ),
    Option("year", COLUMN, "The column of calendar time, where ages do not come from dates."),
    Option(
        "entry_age", COLUMN, "The column of ages at entry, in years, if times count from there."
    ),
    Option(
        "time_unit",
        one_of(TimeUnit),
        "The unit of the file's ages or times. Results and other flags stay in years.",
    ),
    Option("completed_years", SWITCH, "Ages are rounded down, so half a year is added to each."),
)
VISITS = (
    Option(
        "waves",
        NAMES,
        "The state columns of a wide panel, in order, where their names do not tell.",
    ),
    Option(
        "alive",
        NAMES,
        'States that mean "alive, state unknown"; blank for a missing one. Default: unknown.',
    ),
    *section(
        TIME,
        Option(
            "birth",
            COLUMN,
            "The column of dates of birth. With --date it replaces --age.",
            needs=("date",),
            remedy=_BOTH_DATES,
        ),
        Option(
            "date", COLUMN, "The column of dates of visits.", needs=("birth",), remedy=_BOTH_DATES
        ),
        Option(
            "death",
            COLUMN,
            "The column of dates of death. With it, a death needs no row of its own. One known "
            "by its year or month lies somewhere in it.",
            needs=("birth", "year"),
            remedy="A date gives an age only with --birth and --date, or with --year.",
        ),
    ),
    *FOLLOW_UP,
)
