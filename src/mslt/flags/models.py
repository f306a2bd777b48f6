"""Options of a model, and of the tables that it gives."""

from mslt import options
from mslt.arguments import (
    NUMBER,
    NUMBERS,
    PROFILES,
    RANGE,
    SWITCH,
    TEXT,
    Given,
    Option,
    one_of,
    section,
)
from mslt.flags.tables import BY, CLOSE, DRAWS, JOBS, RADIX, SEED, TIMING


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
    BY.but("Make a table for each value of these covariates, as in sex,race."),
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
            "The starting mix at the table's first age: shares, as in healthy=0.9,disabled=0.1; a "
            "file with the group columns, state and share; or observed (default). Models of "
            "transitions also take modelled, and models of rates stable: the prevalence that the "
            "fitted rates lead to."
        ),
        CLOSE,
    ),
    *MODEL_DRAWS,
)
PREDICTION = (
    *MODEL_TABLES[:2],
    Option("at", NUMBERS, "Exact ages. Default: each whole age of the data."),
    Option(
        "duration", NUMBERS, "Years in the state, where that is a term. Default: each whole one."
    ),
)
AVERAGE = Option(
    "average",
    SWITCH,
    "Average each profile's table over the sample's values of the covariates that it leaves out, "
    "instead of holding them at their means.",
    leaves="averaged",
)
START_DURATION = Option(
    "start_duration",
    NUMBER,
    "Where duration is a term: the years already spent in the first state. Default: 0.",
)
MORTALITY_MODEL = Option(
    "mortality_model",
    one_of(options.MortalityModel),
    "For a cross-section: a profile's own life table (observed), a line through the probits of the "
    "probabilities (fitted), or that line drawn with a unit error variance (sampled). Default: "
    "observed where a profile fixes every column of --match, else fitted.",
)
PERSON_YEARS = Option(
    "method",
    one_of(options.PersonYears),
    "For a cross-section: constant forces within an age interval (exponential, the default), or "
    "linear person-years.",
)
ANY_MODEL_TABLES = (*MODEL_TABLES, AVERAGE, TIMING, START_DURATION, MORTALITY_MODEL, PERSON_YEARS)
