"""The register of methods. Their commands, reference pages and common checks are built from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

from mslt import flags, options
from mslt.arguments import (
    COLUMN,
    DATA,
    MOVES,
    NAMES,
    NUMBER,
    NUMBERS,
    PAIRS,
    PATH,
    RANGE,
    SWITCH,
    TEXT,
    WHOLE,
    Arguments,
    Option,
    Result,
    one_of,
    takes,
)
from mslt.flags import ABSORBING, BLANK, BY, CLOSE, JOBS, LAST_WIDTH, OPEN_AGE, PER, RADIX


@dataclass(frozen=True)
class Command:
    """A method, as a command and as a function.

    Attributes
    ----------
    function
        Its module in `mslt.methods` and its name, which is public.
    file
        The function's first argument, and the command's only one that is no flag.
    options
        The function's other arguments, but for `level` and `client`.
    tables
        Where the function fits a model: the arguments that its `life_table` takes.
    settings
        Options of the measures that only this method has.
    example
        Arguments that run in the folder of `mslt example --copy`.
    """

    name: str
    function: tuple[str, str]
    summary: str
    file: Option
    options: tuple[Option, ...]
    example: str
    tables: tuple[Option, ...] = ()
    settings: tuple[Option, ...] = ()

    @property
    def flags(self) -> tuple[Option, ...]:
        """All that the command line takes. Where two share a name, the first counts."""
        every = (*self.options, *self.tables, *self.settings, *flags.NOT_READ, *flags.DELIVERY)
        first = {option.name: option for option in reversed(every)}
        return tuple(first[name] for name in dict.fromkeys(option.name for option in every))

    def load(self) -> Any:
        return getattr(import_module(f"mslt.methods.{self.function[0]}"), self.function[1])


def _file(help: str) -> Option:
    return Option("data", DATA, help)


_BOTH_DATES = "Ages from dates need both --birth and --date."
_LIFE_TABLE = (*flags.LIFE_TABLE, *flags.MORTALITY_READING)
_RATE_ROWS = (BY, RADIX, CLOSE, ABSORBING, OPEN_AGE, LAST_WIDTH, PER, BLANK, *flags.POISSON_DRAWS)

RATES = Command(
    "rates",
    ("rates", "from_rates"),
    "A life table from rates, or from events and exposure.",
    _file(
        "Columns age, from, to, and rate (per person per year) or events and exposure; optionally "
        "ax and width. Or a column for each move (H->U), a plain life table, or a finished table "
        "with age, start, state, l and L."
    ),
    (
        Option(
            "method",
            one_of(options.Method),
            "What happens within an interval. Default: exponential, or linear where ax is given.",
        ),
        *_RATE_ROWS,
        *flags.READING,
    ),
    "rates.csv --by sex",
)
PROBABILITIES = Command(
    "probabilities",
    ("probabilities", "from_probabilities"),
    "A life table from transition probabilities: a Markov chain with rewards.",
    _file(
        "Columns age, from, to and probability; optionally time_in_origin (years before the move) "
        "and width. The row for staying may be left out. Or a column for each move (p12, H->U), or "
        "a plain life table."
    ),
    (
        flags.TIMING,
        BY,
        RADIX.but("The starting mix, on any scale, as in healthy=0.9,disabled=0.1."),
        *(CLOSE, ABSORBING, LAST_WIDTH, PER, BLANK, JOBS),
        *flags.READING,
    ),
    "probabilities.csv --by sex --radix healthy=0.95,disabled=0.05",
)
DURATIONS = Command(
    "durations",
    ("durations.table", "from_durations"),
    "A life table whose moves depend on age and on the time spent in the current state.\n\nIts own "
    "measures are duration-table (l, L, T and e by duration), duration-expectancy (by current "
    "state and duration) and duration-effect (beside the table that ignores duration).",
    _file(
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
            "What happens within an interval, for rates. Default: exponential.",
        ),
        Option("keep", MOVES, "Moves that preserve duration, as in part:full,full:part."),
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
            "The starting mix, with any durations in years, as in single=0.7,married:5=0.3. "
            "Default: observed, from the exposure at the first age."
        ),
        *(CLOSE, ABSORBING, OPEN_AGE, PER, BLANK),
        *flags.POISSON_DRAWS,
        *flags.READING,
        *_LIFE_TABLE,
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
            "What happens within an interval, for totals and rates. Default: linear, as in the "
            "original.",
        ),
        CLOSE.but("How the last interval ends. Default: open for last = 1, and stop for last = 0."),
        flags.SPARSE,
        PER,
        *flags.POISSON_DRAWS,
    ),
    "",
)
BIRTH_DEATH = Command(
    "birth-death",
    ("birth_death", "birth_death"),
    "A life table by Islam's birth-death method, for many states or for the law of counts.\n\nIts "
    "own measures are drift (the sum over states against the number alive), counts (the mean, "
    "variance and quantiles of the number in each state) and count-probabilities.",
    _file("Columns age, from, to, and rate or events and exposure."),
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
            "Values of to that mean lost to follow-up. They end exposure, and are not exits.",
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
SULLIVAN = Command(
    "sullivan",
    ("sullivan.table", "sullivan"),
    "Healthy life expectancy from prevalence and a life table: Sullivan's method.",
    _file(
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
            "For records: a width, or the ages at which groups start, as in 65,75,85. Default: the "
            "records' own labels, or five years with the oldest pooled.",
        ),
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
            "Which intervals' counted deaths add to standard errors. Default: closed, which is all "
            "but an open interval, as in the practical guide of Jagger and others.",
        ),
        CLOSE,
        PER.but("What prevalence, se and the share in institutions are out of, such as 100."),
        BLANK,
        JOBS,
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
    _file(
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
        *_LIFE_TABLE,
    ),
    "nmes1988.csv --state adl --unhealthy limited --mortality us_qx_2014_sex.csv --match "
    "gender=sex --by gender",
    tables=(*flags.MODEL_TABLES, flags.MORTALITY_MODEL, flags.PERSON_YEARS),
)
PANEL = Command(
    "panel",
    ("panel.fit", "fit_panel"),
    "Expectancies with intervals from a panel with regular waves: shares or a multinomial logit.",
    _file(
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
        Option(
            "waves",
            NAMES,
            "The state columns of a wide panel, in order, where their names do not tell.",
        ),
        Option("step", NUMBER, "The years between waves. Default: the usual gap between visits."),
        Option(
            "tolerance",
            NUMBER,
            "How many years a gap may differ from the step. Default: a quarter of the step.",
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
            'Moves with probability 0, as in retired:working or "*:retired when age<55". '
            "Repeatable.",
            needs=("formula",),
        ),
        flags.PENALTY.but(needs=("formula",)),
        Option("max_duration", NUMBER, "The cap on duration, in years. Default: five steps."),
        flags.FIRST_SPELL.but(f"{flags.FIRST_SPELL.help} Default: drop."),
        flags.MORTALITY.but(
            "A life table, for data without deaths. It is matched on the covariates that it has."
        ),
        flags.TIMING,
        Option(
            "time_in_origin",
            DATA,
            "A file of age, from, to and time_in_origin: the years before each move, by age.",
        ),
        *flags.SAMPLE_MIX,
        Option(
            "stream",
            replace(SWITCH, flag_type=bool | None),
            "Read a long panel in Parquet a part at a time, so that it need not fit in memory. "
            "Default: for a folder, and for a file of 10 million rows or more.",
        ),
        *flags.MODEL_GROUPS,
        *flags.MODEL_DRAWS,
        *flags.SURVEY,
        flags.INTERVAL,
        *flags.READING,
        *_LIFE_TABLE,
    ),
    'panel.csv --formula "age + sex" --by sex',
    tables=(*flags.MODEL_TABLES, flags.AVERAGE, flags.TIMING, flags.START_DURATION),
)
HAZARDS = Command(
    "hazards",
    ("hazards.fit", "fit_hazards"),
    "A life table from a panel with uneven gaps, dated deaths and unknown states.\n\nEach move has "
    "a log-linear rate in continuous time.",
    _file("One row for each person and visit, and one for a death: id, age, state and covariates."),
    (
        flags.FORMULA.but(
            'The terms of each log rate, as in "age + sex"; 1 gives constant rates. '
            "Covariates come from the earlier visit of each gap. Default: age."
        ),
        Option(
            "move_formula",
            PAIRS.repeatable,
            'The terms of one move, as in "ill:dead=age + sex". Repeatable.',
        ),
        Option(
            "moves",
            MOVES,
            "The direct moves, as in healthy:ill,ill:dead. Default: the changes seen between "
            "visits.",
        ),
        *(flags.ID, flags.AGE, flags.STATE),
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
            "The column of dates of death. With it, a death needs no row of its own.",
            needs=("birth",),
            remedy=_BOTH_DATES,
        ),
        ABSORBING,
        Option(
            "alive",
            NAMES,
            'States that mean "alive, state unknown"; blank for a missing one. Default: unknown.',
        ),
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
SPELLS = Command(
    "spells",
    ("spells.table", "from_spells"),
    "A life table from dated event histories, with late entry and censoring.",
    _file(
        "Columns id, age_start, age_end, from and to (blank if censored); or birth, date_start and "
        "date_end in place of the ages. --measure events prints events and exposure, timing the "
        "mean time of each move, and rows what became of each row."
    ),
    (
        Option(
            "method",
            one_of(options.SpellMethod),
            "Constant rates within each interval (exponential, the default), or the nonparametric "
            "table with exact time in state, which always stops.",
        ),
        flags.ID,
        BY,
        Option(
            "ages",
            RANGE,
            "The starts of the first and last intervals, as in 60:95, or the first alone. Default: "
            "as far as the data carry.",
        ),
        Option(
            "width",
            NUMBER,
            "Of the intervals, in years. For aalen-johansen they are only the ages reported. "
            "Default: 1.",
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
            "Bootstrap samples of people, or of clusters within strata, for intervals. Default: 0, "
            "or all the --replicate-weights."
        ),
        flags.SEED,
        JOBS,
        *flags.SURVEY,
        *flags.READING,
    ),
    "spells.csv --by sex --ages 70:90 --width 5",
)

METHODS = {
    command.name: command
    for command in (
        RATES,
        PROBABILITIES,
        DURATIONS,
        DDMSLT,
        BIRTH_DEATH,
        SULLIVAN,
        CROSS_SECTION,
        PANEL,
        HAZARDS,
        SPELLS,
    )
}


def entry_of(
    command: Command,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Mark a method's public function, whose arguments are the command's options."""
    return takes(command.file, *command.options, flags.LEVEL, flags.CLIENT)
