"""Multistate life tables: how many years people spend in each state, and how sure we are.

Only the names in `__all__` are public. They load on first use, so that commands start fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mslt.errors import MsltError, MsltWarning
from mslt.version import __version__ as __version__

if TYPE_CHECKING:
    from mslt import datasets
    from mslt.api.table import LifeTable
    from mslt.io.reading import read_table
    from mslt.loading import load
    from mslt.models.cross_section import fit_cross_section
    from mslt.models.hazards import fit_hazards
    from mslt.models.panel import fit_panel
    from mslt.tables.birth_death import birth_death
    from mslt.tables.ddmslt import from_ddmslt
    from mslt.tables.durations import from_durations
    from mslt.tables.probabilities import from_probabilities
    from mslt.tables.rates import from_rates
    from mslt.tables.spells import from_spells
    from mslt.tables.sullivan import sullivan

__all__ = [
    "LifeTable",
    "MsltError",
    "MsltWarning",
    "birth_death",
    "datasets",
    "fit_cross_section",
    "fit_hazards",
    "fit_panel",
    "from_ddmslt",
    "from_durations",
    "from_probabilities",
    "from_rates",
    "from_spells",
    "load",
    "read_table",
    "sullivan",
]

_HOMES = {
    "LifeTable": "api.table",
    "birth_death": "tables.birth_death",
    "fit_cross_section": "models.cross_section",
    "fit_hazards": "models.hazards",
    "fit_panel": "models.panel",
    "from_ddmslt": "tables.ddmslt",
    "from_durations": "tables.durations",
    "from_probabilities": "tables.probabilities",
    "from_rates": "tables.rates",
    "from_spells": "tables.spells",
    "load": "loading",
    "read_table": "io.reading",
    "sullivan": "tables.sullivan",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("mslt.datasets")
    if name in _HOMES:
        return getattr(import_module(f"mslt.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'mslt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
