"""Options of a table: its groups, ages, starting mix and draws."""

from mslt import options
from mslt.arguments import (
    NAMES,
    NUMBER,
    PAIRS,
    PATH,
    TEXT,
    WHOLE,
    Form,
    Option,
    one_of,
)

BY = Option("by", NAMES, "Columns that define groups, as in sex,year. Each gets its own table.")
RADIX = Option(
    "radix",
    Form(
        'text such as "a=1,b=2", a dict, a dict of dicts by group, a path or a frame',
        lambda value: PAIRS.accepts(value) or PATH.accepts(value) or hasattr(value, "columns"),
    ),
    "The starting mix at the table's first age, on any scale, as in healthy=0.9,disabled=0.1; or "
    "a file with the group columns, state and share. Default: observed, from the exposure at the "
    "first age.",
)
AX = Option(
    "ax",
    TEXT,
    "A life table's ax. The unit of its column: years (default) or fraction of the interval. Or "
    "a rule to use instead: hmd, un, coale-demeny, keyfitz, constant or half; add the sex, as in "
    "un:female, if the file does not say it.",
    leaves="ax-as-asked",
)
CLOSE = Option(
    "close",
    one_of(options.Close),
    "The last age interval has no end (open), everyone dies in it (die), or the table ends after "
    "it (stop). Default: open, or stop where its label has an upper end.",
)
ABSORBING = Option(
    "absorbing", NAMES, "Absorbing states, or none. Default: dead, or the one state never left."
)
OPEN_AGE = Option(
    "open_age",
    NUMBER,
    "Start the last age interval at this age, pooling later events and exposure.",
)
LAST_WIDTH = Option(
    "last_width", NUMBER, "The width of the last age interval. Default: that of the one before."
)
PER = Option("per", NUMBER, "The unit of rates or probabilities: per 100 or 1000, for example.")
BLANK = Option(
    "blank",
    one_of(options.Blank),
    "How to read a blank value. Default: missing, an error where it matters.",
    leaves="blank-as-zero",
    is_fallback=True,
)
TIMING = Option(
    "timing",
    Form(
        'a fraction, text such as "end" or "a:b=0.25", a list, or a dict', NAMES.accepts, list[str]
    ),
    "When transitions happen in their interval: start, mid (default), end, a fraction, or by "
    "transition as in working:retired=0.25 or all:retired=0.25. Repeatable. Several values, as in "
    "mid,end, or named timings, as in usual=mid,early=all:retired=0.25, are compared as groups.",
)
SPARSE = Option(
    "sparse",
    one_of(options.Sparse),
    "Where nobody is at risk: take the rates of the nearest duration (nearest-duration, or "
    "nearest) or age (nearest-age, or nearest without durations), or allow no transitions (zero). "
    "Default: an error, if the result depends on it.",
    leaves="sparse",
    is_fallback=True,
)
FIRST_SPELL = Option(
    "first_spell",
    one_of(options.FirstSpell),
    "A spell whose beginning was not seen starts at duration 0 (zero, or new), is used only once "
    "it has lasted --max-duration (drop, or unknown), or counts as the longest.",
)
DRAWS = Option("draws", WHOLE, "Draws for confidence intervals; 0 for none.")
SEED = Option("seed", WHOLE, "Makes draws repeatable. Default: random, and noted.")
JOBS = Option("jobs", WHOLE, "Threads to use. Default: all cores.")
LEVEL = Option("level", NUMBER, "The confidence level. Default: 0.95, or the table's own.")
CLIENT = Option(
    "client",
    Form("a dask.distributed.Client", lambda _: True),
    "A cluster that you trust, over which to spread the work.",
)
SCHEDULER = Option(
    "scheduler", TEXT, "Spread the work over the Dask cluster at this address, which you trust."
)
DELTA = Option(
    "interval",
    one_of(options.Delta),
    "Analytic errors from events and exposure, in place of --draws: for expectancies, shares, "
    "rewards, survival and prevalence.",
    excludes=("draws",),
)
POISSON_DRAWS = (
    DRAWS.but(
        "Draws of the rates for confidence intervals; needs events and exposure. Default: 0."
    ),
    SEED,
    JOBS,
)
