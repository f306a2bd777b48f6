"""Options that ask a table something, or change it."""

from mslt import options
from mslt.arguments import (
    DATA,
    NAME_OR_NUMBER,
    NAMES,
    NUMBER,
    NUMBER_OR_DATA,
    NUMBERS,
    PAIRS,
    RANGE,
    SWITCH,
    TEXT,
    WHOLE,
    Option,
    one_of,
    section,
)
from mslt.flags.premiums import PREMIUMS
from mslt.flags.projection import PROJECTION
from mslt.flags.reading import ANY_FILE, MATCH_VALUES, for_file
from mslt.flags.tables import AX, LEVEL, PER

AT = Option(
    "at",
    NUMBERS,
    "Any ages in the table, as in 50,62.5, or all. Default: the first; all for tables by age.",
)
UNTIL = Option("until", NUMBER, "Count years up to this exact age only.")
MEASURE = Option(
    "measure",
    TEXT,
    "expectancy (default), share, table, prevalence, risk, episodes, first-entry, last-exit, "
    "death, sd, distribution, reward, sensitivity, and more: an unknown name lists them all.",
)
AGAINST_READING = tuple(
    each.but(is_shown=False) for each in for_file("against", *ANY_FILE, AX, PER, MATCH_VALUES)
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
        NAME_OR_NUMBER,
        "The size of the cohort in tables and counts; or radix, to take the amounts in --radix as "
        "people. Default: 100,000.",
    ),
    Option(
        "rewards",
        DATA,
        "For --measure reward, premium and reserve: a file with from, to and reward, and "
        "optionally age, duration, state, paid, frequency and group columns.",
    ),
    Option(
        "discount",
        NUMBER_OR_DATA,
        "For rewards: the yearly rate of discount, such as 0.03 or -0.005; or a file with term "
        "and spot, forward or factor.",
    ),
    Option("quantiles", NUMBERS, "For --measure distribution, as in 0.1,0.5,0.9."),
    Option(
        "resolution",
        NUMBER,
        "The step, in years, in which a distribution is counted. Default: exact, or 0.25 at most.",
    ),
    Option(
        "last_ratio",
        one_of(options.LastRatio),
        "The survivorship ratio into an open group: rogers, T(x+n) / L(x), which drops that "
        "group's own survivors; or pooled, T(x+n) / T(x). Default: rogers; pooled with --project.",
    ),
    Option("exit_to", NAMES, "For --measure last-exit: count only transitions to these states."),
    Option(
        "against",
        DATA,
        "For --measure years-lost: everyone (default), none, or the file of a life table or of "
        "deaths by cause. --against-where, -column, -per and so on say how to read it.",
    ),
    *AGAINST_READING,
    *PROJECTION,
    *PREMIUMS,
    LEVEL,
)
_TWO_GROUPS = (
    "A contrast needs two groups, as in --contrast sex=f --versus sex=m, or --contrast all and a "
    "reference."
)
CONTRAST = Option(
    "contrast",
    PAIRS,
    "Compare this group or starting state, as in sex=f or start=healthy, with the one named by "
    "--versus. With all, compare every other one with it.",
    needs=("versus",),
    remedy=_TWO_GROUPS,
)
ADJUSTED = Option(
    "adjusted",
    PAIRS,
    "The --versus group with the other's covariates: gives the share of the gap that they explain.",
    needs=("contrast",),
    remedy=_TWO_GROUPS,
)
SPLIT = Option(
    "split",
    NAMES,
    "What to decompose by: age, move, or age,move (default).",
    needs=("decompose", "plot"),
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
            "Split the gap between --contrast and --versus by age, transition and starting mix.",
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
        "Multiply a transition rate, as in healthy:disabled=0.8 or all:dead=0.9. Repeatable.",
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
    "--calibrate-where, -column, -per, -match-values and so on say how to read it.",
    section=LIFE_COURSE,
)
CALIBRATE_READING = tuple(
    each.but(is_shown=False) for each in for_file("calibrate", *ANY_FILE, AX, PER, MATCH_VALUES)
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
