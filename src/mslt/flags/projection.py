"""Options that project a population."""

from mslt.arguments import DATA, TEXT, WHOLE, Option, section

PROJECTION = section(
    "Projection",
    Option(
        "project",
        DATA,
        "The people of one sex to project: a file with age, state and population, and optionally "
        "a year's births or fertility, and net migration. Its measures are projection (default), "
        "projection-totals, stable-growth, stable-distribution, stable-equivalent and "
        "net-reproduction.",
    ),
    Option(
        "steps", WHOLE, "How many steps to project, each as long as an age group.", ("project",)
    ),
    Option(
        "born_in",
        TEXT,
        "The state in which every child starts. Default: the parent's.",
        needs=("project",),
    ),
)
