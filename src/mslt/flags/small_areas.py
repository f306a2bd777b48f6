"""Options for thin data: smoothing, pooling, and groups that get no figures."""

from mslt import options
from mslt.arguments import COLUMN, NUMBER, PAIRS, SWITCH, Form, Option, one_of, section

SMALL_AREAS = section(
    "Small areas and sparse data",
    Option(
        "smooth",
        SWITCH,
        "Replace each group's rates and prevalence by a penalised spline over age. --measure "
        "smoothed compares the two.",
    ),
    Option(
        "smooth_penalty",
        NUMBER,
        "The penalty on the spline's second differences, such as 100. Default: chosen by REML.",
        needs=("smooth", "borrow"),
    ),
    Option(
        "borrow",
        COLUMN,
        "The column of --by that names areas. Each gets the smooth schedule of all areas, plus "
        "deviations of its own that are shrunk by as much as the data suggest.",
    ),
    Option(
        "extend",
        one_of(options.OldAgeLaw),
        "Fit this law to the deaths from age 80, and extend mortality to 110+.",
    ),
    Option(
        "extend_from",
        NUMBER,
        "The age from which the law replaces observed mortality. Default: the first from 80 with "
        "at most 100 deaths a year of age in either sex, and 95 at the latest.",
        needs=("extend",),
    ),
    Option(
        "window",
        PAIRS,
        "Pool moving windows of a column of --by, as in year=3 for 2010-2012, 2011-2013 and so on.",
    ),
    Option(
        "total",
        COLUMN,
        "Add a table, labelled all, for all values of this column of --by together. A contrast "
        "with it allows for each area's share in it.",
    ),
    Option(
        "keep_going",
        SWITCH,
        "Give a group that cannot be computed blank rows and a reason, and compute the others.",
    ),
    Option(
        "suppress",
        Form(
            'a number, text such as "deaths=20,respondents=50", or a dict',
            lambda value: NUMBER.accepts(value) or PAIRS.accepts(value),
        ),
        "Blank the groups with fewer deaths than this, in every output. Or name the thresholds, as "
        "in deaths=20,respondents=50,exposure=5000. --measure reliability lists these counts.",
    ),
)
