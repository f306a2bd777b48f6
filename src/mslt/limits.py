"""Sizes, far above real use, past which a request is refused before memory is taken."""

from mslt.errors import MsltError

# name: (the most, the likely cause of more)
LIMITS = {
    "states": (2_000, "Check that the state columns hold states, not identifiers."),
    "ages": (20_000, "Check the age column, or group the ages."),
    "draws": (1_000_000, "About 1,000 are enough for most intervals."),
    "formula characters": (2_000, "Write a shorter formula."),
    "formula columns": (1_000, "Use fewer terms, or covariates with fewer levels."),
    "profiles": (100_000, "Ask for fewer values, or fix more covariates."),
    "table cells": (250_000_000, "Split the groups over several runs, or use fewer states."),
}


def check(name: str, amount: int) -> None:
    """Refuse an `amount` above the named limit."""
    most, advice = LIMITS[name]
    if amount > most:
        raise MsltError(f"This needs {amount:,} {name}; the limit is {most:,}. {advice}")
