"""Multistate life tables: how many years people spend in each state, and how sure we are.

Only the names in `__all__` are public. They load on first use, so that commands start fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mslt.errors import MsltError, MsltWarning
from mslt.version import __version__ as __version__

if TYPE_CHECKING:
    from mslt import datasets
    from mslt.comparison import compare
    from mslt.inspection.findings import inspect
    from mslt.io.reading import read_table
    from mslt.loading import load
    from mslt.methods.birth_death import birth_death
    from mslt.methods.cross_section.fit import fit_cross_section
    from mslt.methods.cross_section.model import CrossSectionModel
    from mslt.methods.ddmslt import from_ddmslt
    from mslt.methods.durations.table import from_durations
    from mslt.methods.hazards.fit import fit_hazards
    from mslt.methods.hazards.model import HazardModel
    from mslt.methods.panel.fit import fit_panel
    from mslt.methods.panel.model import PanelModel
    from mslt.methods.probabilities import from_probabilities
    from mslt.methods.rates import from_rates
    from mslt.methods.spells.fit import fit_spells
    from mslt.methods.spells.model import SpellModel
    from mslt.methods.spells.table import from_spells
    from mslt.methods.sullivan.table import sullivan
    from mslt.model import Model
    from mslt.table import LifeTable

__all__ = [
    "CrossSectionModel",
    "HazardModel",
    "LifeTable",
    "Model",
    "MsltError",
    "MsltWarning",
    "PanelModel",
    "SpellModel",
    "birth_death",
    "compare",
    "datasets",
    "fit_cross_section",
    "fit_hazards",
    "fit_panel",
    "fit_spells",
    "from_ddmslt",
    "from_durations",
    "from_probabilities",
    "from_rates",
    "from_spells",
    "inspect",
    "load",
    "read_table",
    "sullivan",
]

_HOMES = {
    "CrossSectionModel": "methods.cross_section.model",
    "HazardModel": "methods.hazards.model",
    "LifeTable": "table",
    "Model": "model",
    "PanelModel": "methods.panel.model",
    "SpellModel": "methods.spells.model",
    "compare": "comparison",
    "inspect": "inspection.findings",
    "load": "loading",
    "read_table": "io.reading",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("mslt.datasets")
    if name in _HOMES:
        return getattr(import_module(f"mslt.{_HOMES[name]}"), name)
    if name in __all__:
        from mslt.commands import METHODS

        return next(each for each in METHODS.values() if each.function[1] == name).load()
    raise AttributeError(f"module 'mslt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
