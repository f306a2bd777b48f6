"""The register of methods. Their commands, reference pages and common checks are built from it."""

from mslt.commands.command import Command, entry_of
from mslt.commands.histories import HAZARDS, PANEL, SPELL_MODEL, SPELLS
from mslt.commands.surveys import CROSS_SECTION, SULLIVAN
from mslt.commands.tables import BIRTH_DEATH, DDMSLT, DURATIONS, PROBABILITIES, RATES

__all__ = [
    "BIRTH_DEATH",
    "CROSS_SECTION",
    "DDMSLT",
    "DURATIONS",
    "HAZARDS",
    "METHODS",
    "PANEL",
    "PROBABILITIES",
    "RATES",
    "SPELLS",
    "SPELL_MODEL",
    "SULLIVAN",
    "Command",
    "entry_of",
    "named",
]

METHODS = {
    command.key: command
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
        SPELL_MODEL,
    )
}


def named(name: str) -> list[Command]:
    """Return the methods behind a command: its own, then any that a flag selects."""
    return [each for each in METHODS.values() if each.name == name]
