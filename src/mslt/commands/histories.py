"""The methods that follow people over time."""

from dataclasses import replace

from mslt import flags, options
from mslt.arguments import (
    COLUMN,
    DATA,
    MOVES,
    NAMES,
    NUMBER,
    PAIRS,
    RANGE,
    SWITCH,
    TEXT,
    WHOLE,
    Option,
    one_of,
    section,
)
from mslt.commands.command import Command, main_file
from mslt.flags import ABSORBING, BY, CLOSE, JOBS, RADIX

MOVE_FORMULA = Option(
    "move_formula",
    PAIRS.repeatable,
    'The terms of one transition, as in "ill:dead=age + sex". Repeatable.',
)
SHARED = Option(
    "shared",
    PAIRS.repeatable,
    'A term with one effect on several transitions, as in "sex=healthy:dead,ill:dead", or alone '
    "for every transition that has it. Repeatable.",
)

STREAM = Option(
    "stream",
    replace(SWITCH, flag_type=bool | None),
    "Read Parquet or CSV a part at a time, so that it need not fit in memory. Default: for a "
    "folder, for Parquet of 10 million rows or more, and for a file too large to be read whole.",
)
PANEL = Command(
    "panel",
    ("panel.fit", "fit_panel"),
    "A life table from a panel with regular waves: observed shares or a multinomial logit.",
    main_file(
        "Long (id, age, state), wide (state1, state2, ...), pairs (age, from, to) or their counts "
        "(age, from, to, count). --measure also takes coefficients, fit, fitted, counts and rows."
    ),
    (
        flags.FORMULA.but(
            'The terms of a multinomial logit for the next state, as in "ns(age, df=3) + sex"; '
            "duration is the time in the current state. Default: no model, but observed shares by "
            "age and --by."
        ),
        *(flags.ID, flags.AGE, flags.STATE),
        *flags.VISITS,
        Option("step", NUMBER, "The years between waves. Default: the usual time between visits."),
        Option(
            "tolerance",
            NUMBER,
            "By how many years the time between visits may differ from the step. Default: a "
            "quarter of the step.",
        ),
        ABSORBING,
        Option(
            "pooled",
            SWITCH,
            "One model for all origins, with origin as a term. Default: one for each origin.",
            needs=("formula",),
        ),
        Option(
            "impossible",
            replace(PAIRS, words="text, or a list of texts").repeatable,
            'Transitions with probability 0, as in retired:working or "*:retired when age<55". '
            "Repeatable.",
            needs=("formula",),
        ),
        flags.PENALTY.but(needs=("formula",)),
        Option(
            "max_duration",
            NUMBER,
            "The duration from which probabilities no longer change with it. Default: five steps.",
        ),
        flags.FIRST_SPELL.but(f"{flags.FIRST_SPELL.help} Default: drop."),
        flags.MORTALITY.but(
            "A life table, for data without deaths. It is matched on the covariates that it has."
        ),
        flags.TIMING,
        Option(
            "time_in_origin",
            DATA,
            "A file of age, from, to and time_in_origin: the years before each transition, by age.",
        ),
        *flags.SAMPLE_MIX,
        STREAM,
        *flags.MODEL_GROUPS,
        *flags.MODEL_DRAWS,
        *flags.SURVEY,
        flags.INTERVAL,
        *flags.READING,
        *flags.WITH_LIFE_TABLE,
    ),
    'panel.csv --formula "age + sex" --by sex',
    tables=(*flags.MODEL_TABLES, flags.AVERAGE, flags.TIMING, flags.START_DURATION),
)
UNCERTAIN_STATES = section(
    "States that are uncertain",
    Option(
        "misclassify",
        replace(MOVES, words='text such as "a:b,b:a=0.1", a list of pairs, or a dict'),
        "True states and what they may be recorded as, as in 1:2,2:1. Each probability is "
        "estimated, or fixed as in 1:2=0.1. Rates and tables are then for true states.",
    ),
    Option(
        "true_when",
        COLUMN,
        "The column that is 1 in the rows whose state is certain.",
        needs=("misclassify",),
        leaves="true-when",
    ),
    Option(
        "first_state",
        PAIRS,
        "The distribution of true states at people's first visits: shares, as in 1=0.9,2=0.1, one "
        "state, or estimated. Default: estimated if any first state is uncertain.",
        leaves="first-state",
    ),
    Option(
        "first_formula",
        TEXT,
        'Let the true state at a first visit depend on these terms, as in "age + sex".',
        needs=("misclassify", "state_set"),
        excludes=("first_state",),
        leaves="first-formula",
    ),
    Option(
        "state_set",
        PAIRS.repeatable,
        "A code that means one of several states, as in 12=1+2. Repeatable.",
    ),
)
HAZARDS = Command(
    "hazards",
    ("hazards.fit", "fit_hazards"),
    "A life table from a panel with irregular visits, dated deaths and unknown states.\n\nEach "
    "transition has a log-linear rate in continuous time.",
    main_file(
        "One row for each person and visit, and one for a death: id, age, state and covariates. "
        "Or wide (state1, state2, ...). --measure also takes coefficients, fit, fitted, rows, "
        "misclassification and first-state."
    ),
    (
        flags.FORMULA.but(
            'The terms of each log rate, as in "age + sex"; 1 gives constant rates. Age and '
            "calendar time (--year) advance between visits; other covariates come from the "
            "earlier visit. Default: age."
        ),
        MOVE_FORMULA,
        SHARED,
        Option(
            "moves",
            MOVES,
            "The direct transitions, as in healthy:ill,ill:dead. Default: the changes seen "
            "between visits.",
        ),
        *(flags.ID, flags.AGE, flags.STATE),
        ABSORBING,
        *flags.VISITS,
        Option(
            "deaths",
            one_of(options.Deaths),
            "Whether a death's age is exact (dated, the default), or that of the visit by which it "
            "had happened.",
        ),
        Option(
            "age_within_gap",
            one_of(options.AgeWithinGap),
            "frozen holds the rates at the age of the earlier visit, as R's msm does. Default: "
            "advancing.",
            leaves="age-within-gap",
        ),
        Option(
            "embedded",
            WHOLE,
            "Fit a chain of logits with steps of this many months, as IMaCh does, instead of "
            "rates.",
        ),
        *UNCERTAIN_STATES,
        flags.PENALTY,
        *flags.SAMPLE_MIX,
        *flags.MODEL_DRAWS,
        *flags.SURVEY,
        flags.INTERVAL,
        *flags.READING,
    ),
    'visits.csv --formula "age + sex" --by sex',
    tables=(*flags.MODEL_TABLES, flags.AVERAGE),
)
SPELL_ROWS = (
    flags.ID,
    Option(
        "status",
        NAMES,
        "The column that says whether the transition to `to` happened (1) or not (0), as in R's "
        "mstate and Stata's msset. Or, for one row per person, each event's indicator, as in "
        "ill=relapse,dead=died, or its code, as in ill=cause:1,dead=cause:2. dead=icd:positive "
        "takes all other codes above 0, and dead=died:when a column of times, blank for no event.",
    ),
    Option(
        "times",
        NAMES,
        "For one row per person: the column of each event's time, or of the end of its "
        "follow-up, in the order of --status. Default: named after the indicator, or time. With a "
        "column `to`: the ends of spells that follow one another from time 0.",
    ),
    *flags.FOLLOW_UP,
)
SPELLS = Command(
    "spells",
    ("spells.table", "from_spells"),
    "A life table from dated event histories, with late entry and censoring.\n\nWith --formula, "
    "the rates come from a regression.",
    main_file(
        "Columns id, age_start, age_end, from and to (blank if censored); or birth, date_start "
        "and date_end in place of the ages. --measure events prints events and exposure, timing "
        "the mean time of each transition, and rows what became of each row."
    ),
    (
        Option(
            "method",
            one_of(options.SpellMethod),
            "Constant rates within each interval (exponential, the default), or the nonparametric "
            "table with exact time in state, which always stops.",
        ),
        *SPELL_ROWS,
        BY,
        Option(
            "ages",
            RANGE,
            "The starts of the first and last intervals, as in 60:95, or the first alone. "
            "Default: the ages with enough data.",
        ),
        Option(
            "width",
            NUMBER,
            "The width of age intervals, in years. For aalen-johansen it only sets the ages "
            "reported. Default: 1.",
        ),
        *(RADIX, CLOSE, ABSORBING, flags.SPARSE),
        Option(
            "max_duration",
            NUMBER,
            "Let rates depend on the years in the current state too, up to an open interval that "
            "starts here. An optional column, duration, gives those years at age_start.",
        ),
        Option(
            "duration_in",
            NAMES,
            "The states whose rates depend on duration. Default: all.",
            needs=("max_duration",),
        ),
        flags.FIRST_SPELL.but(
            f"{flags.FIRST_SPELL.help} Default: zero, with a warning.", needs=("max_duration",)
        ),
        flags.DRAWS.but(
            "Bootstrap samples of people, or of clusters within strata. Default: 0, or with "
            "--replicate-weights all of them (1000 beside --replicate-scale)."
        ),
        flags.SEED,
        JOBS,
        STREAM,
        *flags.SMALL_AREAS,
        *flags.SURVEY,
        flags.INTERVAL.but(f"{flags.INTERVAL.help} Without --formula, only delta."),
        *flags.READING,
    ),
    "spells.csv --by sex --ages 70:90 --width 5",
)
SPELL_MODEL = Command(
    "spells",
    ("spells.fit", "fit_spells"),
    SPELLS.summary,
    SPELLS.file,
    (
        flags.FORMULA.but(
            'Fit log-linear rates with these terms, as in "ns(age, df=3) + sex". age, duration '
            "(the time in the current state) and year advance within each spell. Confidence "
            "intervals are then the default."
        ),
        MOVE_FORMULA,
        SHARED,
        *SPELL_ROWS,
        ABSORBING,
        Option(
            "max_duration",
            NUMBER,
            "The duration from which rates no longer change with it. Default: the longest that is "
            "seen.",
        ),
        flags.FIRST_SPELL.but(f"{flags.FIRST_SPELL.help} Default: zero, with a warning."),
        flags.PENALTY,
        *flags.SAMPLE_MIX,
        *flags.MODEL_DRAWS,
        *flags.SURVEY,
        flags.INTERVAL,
        *flags.READING,
    ),
    'spells.csv --formula "age + sex" --by sex',
    tables=(*flags.MODEL_TABLES, flags.AVERAGE, flags.START_DURATION),
    chosen_by=("formula", "move_formula"),
)
