"""Options that describe a policy's premiums."""

from mslt import options
from mslt.arguments import NAMES, NUMBER, TEXT, WHOLE, Option, one_of, section

PREMIUMS = section(
    "Premiums and reserves",
    Option(
        "premium_while",
        NAMES,
        "For --measure premium and reserve: the states in which premiums are paid, or all.",
    ),
    Option(
        "premium_paid", one_of(options.PremiumPaid), "When premiums are paid. Default: continuous."
    ),
    Option(
        "premium_frequency",
        WHOLE,
        "How many times a year premiums are paid in advance or in arrears. Default: 1.",
    ),
    Option("premium_until", NUMBER, "The age at which premiums stop, if cover goes on longer."),
    Option("issue_age", NUMBER, "For --measure reserve: the age at issue. Default: the first."),
    Option(
        "issue_state",
        TEXT,
        "For --measure reserve: the state at issue. Default: that of --premium-while.",
    ),
)
