"""Options of individual records and their sample design."""

from mslt import options
from mslt.arguments import (
    COLUMN,
    DATA_OR_NAMES,
    NAMES,
    NUMBER,
    Option,
    one_of,
    section,
)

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
        "lonely_cluster",
        one_of(options.LonelyCluster),
        "What a stratum with one cluster adds to a variance, as in R's survey. adjust (default, "
        "with a warning): its distance from the whole sample's mean. average: the other strata's "
        "mean. certainty or remove: nothing. fail: it is refused.",
        needs=("strata",),
        leaves="lonely-cluster",
        is_fallback=True,
    ),
    Option(
        "frequency",
        COLUMN,
        "The column that says how many observations each row stands for. Unlike --weight, it "
        "narrows confidence intervals.",
    ),
    Option(
        "replicate_weights",
        DATA_OR_NAMES,
        'The survey\'s own replicate weights: columns, as in "rep*", or a file with a row per '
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
    "resampled people, or clusters within strata. bayes: posterior draws. delta: analytic errors, "
    "without draws, for expectancies, shares, rewards, survival and prevalence.",
    idle=lambda given: "--draws is 0" if given.get("draws") == 0 else None,
    section=SAMPLE,
)
