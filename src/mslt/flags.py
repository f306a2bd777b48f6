"""The options that several commands have, each declared once. Nothing here imports pandas."""

from mslt import options
from mslt.arguments import (
    COLUMN,
    DATA,
    DATA_OR_NAMES,
    NAME_OR_NUMBER,
    NAMES,
    NUMBER,
    NUMBERS,
    PAIRS,
    PATH,
    PROFILES,
    RANGE,
    SWITCH,
    TEXT,
    WHOLE,
    Form,
    Given,
    Option,
    one_of,
    section,
)

# The table

BY = Option("by", NAMES, "Columns that define groups, as in sex,year. Each gets its own table.")
RADIX = Option(
    "radix",
    PAIRS,
    "The starting mix, on any scale, as in healthy=0.9,disabled=0.1. Default: observed, from the "
    "exposure at the first age.",
)
CLOSE = Option(
    "close",
    one_of(options.Close),
    "The last interval goes on for ever (open), everyone dies in it (die), or the table ends after "
    "it (stop). Default: open, or stop where its label has an upper end.",
)
ABSORBING = Option(
    "absorbing", NAMES, "Absorbing states, or none. Default: dead, or the one state never left."
)
OPEN_AGE = Option(
    "open_age", NUMBER, "Start the last interval at this age, pooling later events and exposure."
)
LAST_WIDTH = Option(
    "last_width", NUMBER, "The width of the last interval. Default: that of the one before."
)
PER = Option("per", NUMBER, "What values are per, such as 100 or 1000.")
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
    "When moves happen in their interval: start, mid (default), end, a fraction, or by move as in "
    "working:retired=0.25. Repeatable.",
)
SPARSE = Option(
    "sparse",
    one_of(options.Sparse),
    "Where nobody is at risk: take the rates of the nearest duration (nearest-duration, or "
    "nearest) or age (nearest-age, or nearest without durations), or let nobody move (zero). "
    "Default: an error, if the result depends on it.",
    leaves="sparse",
    is_fallback=True,
)
FIRST_SPELL = Option(
    "first_spell",
    one_of(options.FirstSpell),
    "A stay whose beginning was not seen starts at duration 0 (zero, or new), is used only once it "
    "has lasted --max-duration (drop, or unknown), or counts as the longest.",
)
DRAWS = Option("draws", WHOLE, "The number of draws behind intervals; 0 for none.")
SEED = Option("seed", WHOLE, "Makes draws repeatable. Default: random, and noted.")
JOBS = Option("jobs", WHOLE, "Threads to use. Default: all cores.")
LEVEL = Option("level", NUMBER, "The coverage of intervals. Default: 0.95, or the table's own.")
CLIENT = Option(
    "client",
    Form("a dask.distributed.Client", lambda _: True),
    "A cluster that you trust, over which to spread the work.",
)
SCHEDULER = Option(
    "scheduler", TEXT, "Spread the work over the Dask cluster at this address, which you trust."
)
POISSON_DRAWS = (
    DRAWS.but("Draws of the rates for intervals, from events and exposure. Default: 0."),
    SEED,
    JOBS,
)

# Records and their design

ID = Option("id", COLUMN, "The column that identifies a person. Default: id.")
AGE = Option("age", COLUMN, "The column of ages. Default: age.")
STATE = Option("state", COLUMN, "The column of states. Default: state.")
UNHEALTHY = Option(
    "unhealthy", NAMES, "The values of --state that count as unhealthy. All others are healthy."
)
SAMPLE = "Sample design and intervals"
SURVEY = section(
    SAMPLE,
    Option("weight", COLUMN, "The column of sampling weights."),
    Option("strata", COLUMN, "The column of sampling strata."),
    Option("cluster", COLUMN, "The column of clusters (primary sampling units)."),
    Option(
        "frequency",
        COLUMN,
        "The column that says how many observations each row stands for. Unlike --weight, it "
        "narrows intervals.",
    ),
    Option(
        "replicate_weights",
        DATA_OR_NAMES,
        "The survey's own replicate weights: columns, as in 'rep*', or a file with a row per "
        "person.",
        excludes=("strata", "cluster"),
    ),
    Option(
        "replicate_scale",
        NUMBER,
        "For jackknife or Fay weights: the multiplier of their sum of squares in a variance.",
        needs=("replicate_weights",),
    ),
)
INTERVAL = Option(
    "interval",
    one_of(options.IntervalKind),
    "normal (default): draws from a covariance clustered by person or cluster. bootstrap: refit on "
    "resampled people, or clusters within strata. bayes: posterior draws.",
    idle=lambda given: "--draws is 0" if given.get("draws") == 0 else None,
    section=SAMPLE,
)

# Models, and their tables


def _unless_observed(given: Given) -> str | None:
    is_observed = options.mix_kind(given.get("radix", "observed")) == "observed"
    return None if is_observed else "it applies only to an observed starting mix (see --radix)"


FORMULA = Option("formula", TEXT, 'The terms of the model, as in "age + I(age**2) + sex".')
PENALTY = Option(
    "penalty",
    NUMBER,
    "The precision of a normal prior on each coefficient but the intercepts, per unit of a 0/1 "
    "term and per standard deviation of any other: the remedy for separation. Try 1.",
)
SAMPLE_MIX = (
    Option(
        "radix_ages",
        RANGE,
        "Ages to pool for an observed starting mix, as in 50:54. Default: the first.",
        idle=_unless_observed,
    ),
    Option(
        "radix_formula",
        TEXT,
        "Model the starting mix on these terms. --radix modelled alone takes those of --formula.",
    ),
)
FROM_MODEL = "Life tables from the model"
MODEL_DRAWS = section(
    FROM_MODEL, DRAWS.but(f"{DRAWS.help} Default: 1000, or as the model was fitted."), SEED, JOBS
)
MODEL_GROUPS = section(
    FROM_MODEL,
    BY.but("Covariates for each of whose values to make a table, as in sex,race."),
    Option(
        "ages",
        RANGE,
        "The starts of the table's first and last intervals, as in 50:99. It does not filter data.",
    ),
)
MODEL_TABLES = (
    *section(
        FROM_MODEL,
        Option(
            "profiles",
            PROFILES.repeatable,
            "Covariate values, as in sex=f,school=12. Repeatable. Covariates left out are held at "
            "their means; add means=own or means=race:white for a group's means, and label=NAME to "
            "name it.",
            flag_name="profile",
        ),
        *MODEL_GROUPS,
        RADIX.but(
            "The starting mix: shares, as in healthy=0.9,disabled=0.1, or observed (default). For "
            "panel and hazards also modelled, and for hazards stable: the prevalence that the "
            "fitted rates lead to."
        ),
        CLOSE,
    ),
    *MODEL_DRAWS,
)
AVERAGE = Option(
    "average",
    SWITCH,
    "For panel and hazards: average each profile's table over the sample's values of the "
    "covariates that it leaves out, instead of holding them at their means.",
    leaves="averaged",
)
START_DURATION = Option(
    "start_duration",
    NUMBER,
    "Where duration is a panel's term: the years already spent in the first state. Default: 0.",
)
MORTALITY_MODEL = Option(
    "mortality_model",
    one_of(options.MortalityModel),
    "For a cross-section: a profile's own life table (observed), a line through the probits of the "
    "probabilities (fitted), or that line with the paper's noise (sampled). Default: observed "
    "where a profile fixes every column of --match, else fitted.",
)
PERSON_YEARS = Option(
    "method",
    one_of(options.PersonYears),
    "For a cross-section: constant forces within an age interval (exponential, the default), or "
    "linear person-years.",
)
ANY_MODEL_TABLES = (*MODEL_TABLES, AVERAGE, TIMING, START_DURATION, MORTALITY_MODEL, PERSON_YEARS)

# Reading

_ANY_FILE = (
    Option("column", PAIRS.repeatable, "Which column plays which part, as in rate=m. Repeatable."),
    Option(
        "where",
        PAIRS.repeatable,
        'The rows to keep, as in Year=2012, sex!=total or "age>=50". Repeatable.',
    ),
    Option(
        "missing",
        NAMES,
        "Further values that mean missing, as in -9,refused (typed --missing=-9,refused); or "
        "state=9 for one column.",
        leaves="missing-values",
        is_fallback=True,
    ),
    Option("sheet", NAME_OR_NUMBER, "The sheet of a workbook, by name or by number from 1."),
    Option("exposure", DATA, "A second file, with the exposures that go with a file of deaths."),
    Option("header", WHOLE, "The line that holds the column names, from 1. Default: found."),
    Option("separator", TEXT, "The character between values, or tab or space. Default: found."),
    Option("decimal", TEXT, "The decimal mark, point or comma. Default: decided from each column."),
    Option("encoding", TEXT, "The text encoding, such as cp1250. Default: found."),
)
READING = section(
    "Reading files",
    *_ANY_FILE,
    Option(
        "date_order",
        one_of(options.DateOrder),
        "Whether dates such as 01/02/2010 have the day or the month first.",
        leaves="ages-from-dates",
    ),
)

# For a command that reads no table, so that it can say so.
NOT_READ = tuple(each.but(is_shown=False) for each in READING)


def _for_file(file: str, *members: Option) -> tuple[Option, ...]:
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
MORTALITY_READING = section(LIFE_TABLE_FILE, *_for_file("mortality", *_ANY_FILE))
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

# Questions

AT = Option(
    "at", NUMBERS, "Ages to report, as in 50,65, or all. Default: the first; all for tables by age."
)
UNTIL = Option("until", NUMBER, "Count years up to this exact age only.")
MEASURE = Option(
    "measure",
    TEXT,
    "expectancy (default), share, table, prevalence, risk, episodes, first-entry, last-exit, "
    "death, sd, distribution, reward, sensitivity, and more: an unknown name lists them all.",
)
MEASURE_SETTINGS = (
    AT,
    UNTIL,
    Option(
        "combine",
        PAIRS.repeatable,
        "A set of states to report too, as in active=working+unemployed. Repeatable.",
    ),
    Option(
        "by_birth",
        SWITCH,
        "Follow one cohort from each state at the first age, such as each region of birth.",
    ),
    Option(
        "cohort_size",
        NUMBER,
        "The size of the cohort in --measure table and moves. Default: 100,000.",
    ),
    Option(
        "rewards",
        DATA,
        "For --measure reward: a file with from, to and reward, and optionally age and state.",
    ),
    Option("discount", NUMBER, "For rewards: the yearly rate of discount, such as 0.03."),
    Option("quantiles", NUMBERS, "For --measure distribution, as in 0.1,0.5,0.9."),
    Option(
        "resolution",
        NUMBER,
        "The step, in years, in which a distribution is counted. Default: exact, or 0.25 at most.",
    ),
    Option("exit_to", NAMES, "For --measure last-exit: count only moves to these states."),
    LEVEL,
)
_TWO_GROUPS = "A contrast needs two groups, as in --contrast sex=f --versus sex=m."
CONTRAST = Option(
    "contrast",
    PAIRS,
    "Compare this group, as in sex=f, with the one named by --versus.",
    needs=("versus",),
    remedy=_TWO_GROUPS,
)
ADJUSTED = Option(
    "adjusted",
    PAIRS,
    "The --versus group with the other's covariates: gives the share of the gap they explain.",
    needs=("contrast",),
    remedy=_TWO_GROUPS,
)
SPLIT = Option(
    "split", NAMES, "What to decompose by: age, move, or age,move (default).", needs=("decompose",)
)
LIFE_COURSE = "Decomposition, scenarios and simulation"
QUESTION = (
    *section(
        "What to report",
        MEASURE,
        *MEASURE_SETTINGS,
        CONTRAST,
        Option(
            "versus",
            PAIRS,
            "The group that is subtracted in a contrast.",
            needs=("contrast",),
            remedy=_TWO_GROUPS,
        ),
        Option(
            "ratio",
            SWITCH,
            "Divide the groups instead of subtracting.",
            needs=("contrast",),
            remedy=_TWO_GROUPS,
            excludes=("adjusted",),
        ),
        ADJUSTED,
    ),
    *section(
        LIFE_COURSE,
        Option(
            "decompose",
            SWITCH,
            "Split the gap between --contrast and --versus by age, move and starting mix.",
            needs=("contrast",),
            remedy=_TWO_GROUPS,
            excludes=("ratio", "adjusted", "simulate"),
        ),
        SPLIT,
    ),
)
_CHANGES = ("what_if", "delete_cause")
WHAT_IF, WHAT_IF_AGES, DELETE_CAUSE, WITH_BASELINE = SCENARIO = section(
    LIFE_COURSE,
    Option(
        "what_if",
        PAIRS.repeatable,
        "Multiply a move's rate, as in healthy:disabled=0.8 or all:dead=0.9. Repeatable.",
    ),
    Option(
        "what_if_ages",
        RANGE,
        "The exact ages at which the change starts and stops, as in 70:80 or 70:. Default: all.",
        needs=_CHANGES,
    ),
    Option("delete_cause", NAMES, "Absorbing states that nobody enters any more."),
    Option(
        "with_baseline",
        SWITCH,
        "Keep the unchanged table too, as scenario=baseline beside scenario=changed.",
        needs=_CHANGES,
    ),
)
CALIBRATE = Option(
    "calibrate",
    DATA,
    "Scale mortality by age to match this life table. --measure calibration compares the two. "
    "--calibrate-where, -column, -per, -match-values and the like say how to read it.",
    section=LIFE_COURSE,
)
CALIBRATE_READING = tuple(
    each.but(is_shown=False) for each in _for_file("calibrate", *_ANY_FILE, PER, MATCH_VALUES)
)
SIMULATE, SIMULATE_AS, SIMULATE_EVERY, SIMULATE_SEED = SIMULATION = section(
    LIFE_COURSE,
    Option("simulate", WHOLE, "Report this many simulated lives for each group."),
    Option(
        "simulate_as",
        one_of(options.LivesForm),
        "The form of simulated lives. Default: panel.",
        needs=("simulate",),
    ),
    Option(
        "simulate_every",
        NUMBER,
        "Years between the waves of a simulated panel. Default: the table's intervals.",
        needs=("simulate",),
    ),
    Option(
        "simulate_seed",
        WHOLE,
        "Makes simulated lives repeatable. Default: the table's seed, or random and noted.",
        needs=("simulate",),
    ),
)

# Output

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
