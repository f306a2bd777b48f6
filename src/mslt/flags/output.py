"""Options that say what becomes of a result."""

from mslt import options
from mslt.arguments import (
    PAIRS,
    PATH,
    TEXT,
    Option,
    one_of,
    section,
)
from mslt.flags.questions import CALIBRATE, CALIBRATE_READING, QUESTION, SCENARIO, SIMULATION
from mslt.flags.reading import LIFE_TABLE
from mslt.flags.tables import SCHEDULER

FORMAT, OUT, PLOT, PLOT_ONLY, TITLE = OUTPUT = section(
    "Output",
    Option(
        "format",
        one_of(options.Format),
        "What to print: a readable table (default), or CSV or JSON at full precision.",
    ),
    Option(
        "out",
        PATH,
        "Write to this file. Its extension gives the format: .csv, .json, .xlsx, .parquet or .dta "
        "for the result, .html for a report, .mslt for mslt show, .png, .svg or .pdf for --plot.",
    ),
    Option("plot", one_of(options.Plot), "The figure to draw."),
    Option(
        "plot_only",
        PAIRS,
        'Plot only the rows with these labels, as in "sex=f,state=healthy|total".',
        needs=("plot",),
    ),
    Option("title", TEXT, "The title of an .html report."),
)

# What every command that makes a table can go on to do with it.
DELIVERY = (
    *QUESTION,
    *SCENARIO,
    CALIBRATE,
    *CALIBRATE_READING,
    *SIMULATION,
    *LIFE_TABLE,
    *OUTPUT,
    SCHEDULER,
)
