"""Options that say what becomes of a result."""

from mslt import options
from mslt.arguments import (
    COLUMN,
    NAMES,
    PAIRS,
    PATH,
    TEXT,
    WHOLE,
    Option,
    one_of,
    section,
)
from mslt.flags.cohorts import COHORTS
from mslt.flags.questions import CALIBRATE, CALIBRATE_READING, QUESTION, SCENARIO, SIMULATION
from mslt.flags.reading import LIFE_TABLE
from mslt.flags.tables import SCHEDULER

FORMAT, DIGITS, ONLY, OUT, PLOT, ALONG, PLOT_ONLY, TITLE = OUTPUT = section(
    "Output",
    Option(
        "format",
        one_of(options.Format),
        "What to print: a readable table (default); CSV or JSON at full precision; or a paper's "
        "table, with a row for each group and a column for each state: wide, markdown or latex.",
    ),
    Option("digits", WHOLE, "The decimals in tables for reading, figures and a report."),
    Option(
        "only",
        PAIRS,
        'Show only the rows with these labels, as in "sex=f,state=healthy|total". "start=*" gives '
        "a figure or a paper's table every starting state.",
    ),
    Option(
        "out",
        PATH,
        "Write to this file. Its extension gives the format: .csv, .json, .xlsx, .parquet or .dta "
        "for the result, .md or .tex for a paper's table, .html for a report, .mslt for mslt show, "
        ".png, .svg or .pdf for --plot.",
    ),
    Option("plot", one_of(options.Plot), "The figure to draw."),
    Option(
        "along",
        COLUMN,
        "The group column that --plot trend runs along, or that --plot ranking ranks.",
        needs=("plot",),
    ),
    Option("plot_only", PAIRS, "As --only.", needs=("plot",), excludes=("only",), is_shown=False),
    Option("title", TEXT, "The title of an .html report."),
)
ORDER = Option(
    "order",
    NAMES.repeatable,
    "The states or groups to show first, as in healthy,disabled or sex=male,female. Repeatable.",
    section="Output",
)

# What every command that makes a table can go on to do with it.
DELIVERY = (
    *QUESTION,
    *SCENARIO,
    CALIBRATE,
    *CALIBRATE_READING,
    *SIMULATION,
    *COHORTS,
    *LIFE_TABLE,
    *OUTPUT,
    ORDER,
    SCHEDULER,
)
