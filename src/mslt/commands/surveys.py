"""The methods that start from one survey and a life table."""

from mslt import flags, options
from mslt.arguments import (
    COLUMN,
    NAMES,
    NUMBER,
    NUMBERS,
    TEXT,
    WHOLE,
    Option,
    one_of,
)
from mslt.commands.command import Command, main_file
from mslt.flags import BLANK, BY, CLOSE, JOBS, OPEN_AGE, PER

SULLIVAN = Command(
    "sullivan",
    ("sullivan.table", "sullivan"),
    "Healthy life expectancy from prevalence and a life table: Sullivan's method.",
    main_file(
        "Columns age and prevalence (the share unhealthy), with n (people surveyed) or se, and "
        "optionally state. Or a survey's records, one row for each person. --measure observed "
        "prints the prevalence used."
    ),
    (
        flags.MORTALITY.but(
            f"{flags.MORTALITY.help} It is matched on the --by columns that it has. Default: these "
            "columns of the main file."
        ),
        BY,
        flags.AGE,
        flags.STATE.but("The column of health states. Default: state, if there is one."),
        flags.UNHEALTHY.but(f"{flags.UNHEALTHY.help} Default: keep all states."),
        Option(
            "age_groups",
            NUMBERS,
            "A width, or the ages at which prevalence's groups start, as in 65,75,85. Default: the "
            "file's own, or for exact ages five years with the oldest pooled.",
        ),
        OPEN_AGE.but("Pool prevalence, and any counts of deaths, from this age on."),
        Option(
            "institutions",
            COLUMN,
            "The column, in either file, with the share of people who live in institutions, whom "
            "the survey does not reach.",
        ),
        Option(
            "institution_state",
            TEXT,
            "The state that they are in. Default: unhealthy if there is one, else institution.",
            needs=("institutions",),
        ),
        Option(
            "mortality_variance",
            one_of(options.MortalityVariance),
            "Which intervals' counted deaths add to standard errors. Default: all. closed leaves "
            "out an open interval's, as in the practical guide of Jagger and others.",
        ),
        CLOSE,
        PER.but("What prevalence, se and the share in institutions are out of, such as 100."),
        BLANK,
        JOBS,
        *flags.SMALL_AREAS,
        *flags.SURVEY,
        *flags.READING,
        flags.MORTALITY_PER.but(needs=()),
        flags.MATCH_VALUES,
        *flags.MORTALITY_READING,
    ),
    "nhanes.csv --mortality us_qx_2014_sex.csv --by sex --state cholesterol",
)
CROSS_SECTION = Command(
    "cross-section",
    ("cross_section.fit", "fit_cross_section"),
    "Healthy life expectancy by covariates, from a survey and a life table: Bayesian Sullivan.",
    main_file(
        "A survey with one row for each person: age, health and covariates. --measure also takes "
        "coefficients, fit, fitted, mortality, rows and draws."
    ),
    (
        flags.MORTALITY.but(
            f"{flags.MORTALITY.help} It is matched on the columns of --match.", is_required=True
        ),
        flags.UNHEALTHY.but(is_required=True),
        flags.STATE,
        flags.AGE,
        flags.FORMULA.but(
            "The terms of the probit, in which age is the middle of each person's age interval. "
            "Default: age and the columns of --match."
        ),
        Option(
            "match",
            NAMES,
            "The columns besides age that both files have, as in sex,race. Where their names "
            "differ, put the survey's first: gender=sex.",
        ),
        Option(
            "unmatched",
            one_of(options.Unmatched),
            "What to do with people whom the mortality file does not cover. Their lines are named. "
            "Default: error.",
            leaves="unmatched",
            is_fallback=True,
        ),
        flags.MORTALITY_MODEL,
        Option(
            "mortality_formula",
            TEXT,
            "The terms of that line. Default: age and the columns of --match.",
            leaves="mortality-line",
            acts_in_tables=True,
        ),
        flags.PERSON_YEARS,
        Option(
            "prior",
            NUMBER,
            "The standard deviation of a normal prior on each term's effect, across its two values "
            "or two standard deviations, such as 2.5: the remedy for separation. Default: a flat "
            "prior.",
        ),
        Option(
            "sampler",
            one_of(options.Sampler),
            "Both are exact. The default, metropolis, is the faster; gibbs is the paper's.",
        ),
        Option("chains", WHOLE, "The number of chains that share the draws. Default: 4."),
        *flags.MODEL_DRAWS,
        *flags.SURVEY,
        *flags.READING,
        *flags.WITH_LIFE_TABLE,
    ),
    "nmes1988.csv --state adl --unhealthy limited --mortality us_qx_2014_sex.csv --match "
    "gender=sex --by gender",
    tables=(*flags.MODEL_TABLES, flags.MORTALITY_MODEL, flags.PERSON_YEARS),
)
