"""The methods that start from rates or probabilities."""

from mslt import flags, options
from mslt.arguments import (
    DATA,
    MOVES,
    NAMES,
    NUMBER,
    PATH,
    RANGE,
    Option,
    one_of,
)
from mslt.commands.command import Command, main_file
from mslt.flags import ABSORBING, BLANK, BY, CLOSE, JOBS, LAST_WIDTH, OPEN_AGE, PER, RADIX

_RATE_ROWS = (BY, RADIX, CLOSE, ABSORBING, OPEN_AGE, LAST_WIDTH, PER, BLANK, *flags.POISSON_DRAWS)

RATES = Command(
    "rates",
    ("rates", "from_rates"),
    "A life table from transition rates, or from events and exposure.",
    main_file(
        "Columns age, from, to, and rate (per person per year) or events and exposure; optionally "
        "ax and width. Or a column for each transition (H->U), an ordinary life table, or a "
        "finished table with age, start, state, l and L."
    ),
    (
        Option(
            "method",
            one_of(options.Method),
            "What is assumed within an age interval. Default: exponential, or linear where ax is "
            "given.",
        ),
        Option(
            "deaths",
            DATA,
            "A second file, of deaths by age and state, where the first has only transitions "
            "between living states. The populations are in it too, or in --exposure.",
        ),
        *_RATE_ROWS,
        flags.DELTA,
        *flags.SMALL_AREAS,
        *flags.READING,
    ),
    "rates.csv --by sex",
)
PROBABILITIES = Command(
    "probabilities",
    ("probabilities", "from_probabilities"),
    "A life table from transition probabilities: a Markov chain with rewards.",
    main_file(
        "Columns age, from, to and probability; optionally time_in_origin (years before the "
        "transition) and width. The row for staying may be left out. Or a column for each "
        "transition (p12, H->U), or an ordinary life table."
    ),
    (
        flags.MORTALITY.but(
            "A life table, by age and perhaps by state. The probabilities are then for those who "
            "survive the step."
        ),
        Option(
            "census",
            NUMBER,
            "The file is a census, with the count of people by age, by state now (to) and by "
            "state this many years ago (from).",
            needs=("mortality",),
            remedy="A census counts only survivors, so give the deaths in each state.",
            excludes=("per", "absorbing"),
        ),
        flags.TIMING,
        BY,
        RADIX.but(
            "The starting mix at the table's first age, on any scale, as in "
            "healthy=0.9,disabled=0.1; or a file with the group columns, state and share."
        ),
        *(CLOSE, ABSORBING, LAST_WIDTH, PER, BLANK, JOBS),
        *flags.READING,
        *flags.WITH_LIFE_TABLE,
    ),
    "probabilities.csv --by sex --radix healthy=0.95,disabled=0.05",
)
DURATIONS = Command(
    "durations",
    ("durations.table", "from_durations"),
    "A life table whose transitions depend on age and on the time spent in the current state.\n\n"
    "Its own measures are duration-table, duration-expectancy, duration-transitions and "
    "duration-effect.",
    main_file(
        "Columns age, duration, from, to, and rate, or events and exposure, or probability. Ages "
        "are on an even grid, and durations are multiples of its width. A blank duration holds for "
        "the whole state, and a blank from gives deaths in every state."
    ),
    (
        flags.MORTALITY.but(
            "A life table by age, or by state and age; or deaths in rows like the main file's."
        ),
        Option(
            "method",
            one_of(options.PersonYears),
            "What is assumed within an age interval, for rates. Default: exponential.",
        ),
        Option("keep", MOVES, "Transitions that preserve duration, as in part:full,full:part."),
        Option(
            "restart",
            NAMES,
            "Values of to, such as new_job, that mean entering the same state again at duration 0.",
        ),
        Option(
            "open_duration",
            NUMBER,
            "Start the last duration here, pooling later events and exposure. Default: each "
            "state's longest.",
        ),
        flags.SPARSE,
        flags.TIMING,
        BY,
        RADIX.but(
            "The starting mix at the table's first age, with any durations in years, as in "
            "single=0.7,married:5=0.3; or a file with the group columns, state, duration and "
            "share. Default: observed, from the exposure at the first age."
        ),
        *(CLOSE, ABSORBING, OPEN_AGE, PER, BLANK),
        *flags.POISSON_DRAWS,
        flags.DELTA,
        *flags.SMALL_AREAS,
        *flags.READING,
        *flags.WITH_LIFE_TABLE,
    ),
    "durations.csv --radix single",
)
DDMSLT = Command(
    "ddmslt",
    ("ddmslt", "from_ddmslt"),
    "A life table by age and duration from the input files of Calhoun's DDMSLT.\n\nIt has the "
    "measures of mslt durations.",
    Option(
        "model",
        PATH,
        "A TOML file with n1, n2, n3, a1, a2, u, width, data, last, deaths, radix and mask, and "
        "optionally names. The vectors are text files beside it: m.dat, p.dat and d.dat for "
        "totals, mr.dat and dr.dat for rates, mp.dat and dp.dat for probabilities.",
    ),
    (
        Option(
            "method",
            one_of(options.PersonYears),
            "What is assumed within an age interval, for totals and rates. Default: linear, as in "
            "the original.",
        ),
        CLOSE.but(
            "How the last interval ends. Default: open for last = 1 with totals or rates, and "
            "otherwise stop."
        ),
        flags.SPARSE,
        PER,
        *flags.POISSON_DRAWS,
    ),
    "",
)
BIRTH_DEATH = Command(
    "birth-death",
    ("birth_death", "birth_death"),
    "A life table by Islam's birth-death method, for many states or for the distribution of "
    "counts.\n\nIts own measures are drift, counts, count-probabilities and "
    "birth-death-parameters.",
    main_file("Columns age, from, to, and rate or events and exposure."),
    (
        Option(
            "kind",
            one_of(options.DataKind),
            "Period data (default) are iterated to the table's own person-years; a cohort's "
            "exposure is used as observed.",
        ),
        Option(
            "lost",
            NAMES,
            "Values of to that mean lost to follow-up. They end exposure and are not exits, and "
            "a cohort is adjusted where they differ by state.",
        ),
        *_RATE_ROWS,
        *flags.READING,
    ),
    "rates.csv --by sex",
    settings=(
        Option(
            "counts",
            RANGE,
            "For --measure count-probabilities: the least and the most, as in 40:60. Default: 0 to "
            "--cohort-size.",
        ),
    ),
)
