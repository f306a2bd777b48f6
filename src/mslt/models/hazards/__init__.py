"""Panels with irregular visits: rates in continuous time, or an embedded chain of short steps."""

from mslt.models.hazards.fit import fit_hazards
from mslt.models.hazards.model import HazardModel

__all__ = ["HazardModel", "fit_hazards"]
