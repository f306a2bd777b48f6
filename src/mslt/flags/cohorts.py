"""Options that read a table along birth cohorts."""

from mslt.arguments import NUMBER, NUMBER_OR_DATA, NUMBERS, Option, section

COHORT, IMPROVE, BASE_YEAR = COHORTS = section(
    "Birth cohorts",
    Option(
        "cohort",
        NUMBERS,
        "Years of birth, as in 1900,1910 or 1900:1910. Rates by age and year are read along each.",
    ),
    Option(
        "improve",
        NUMBER_OR_DATA,
        "The yearly decline in rates after the last year: 0.01 for all mortality, "
        "healthy:dead=0.02,healthy:disabled=0.01 by transition, or a file with age and "
        "improvement, and optionally from, to and group columns.",
        needs=("cohort",),
    ),
    Option(
        "base_year",
        NUMBER,
        "The year that the rates are for, where the table is not by year.",
        needs=("cohort",),
    ),
)
