"""Panels with regular waves: rows to pairs, pairs to counts, counts to a model, and its tables."""

from mslt.models.panel.fitting import fit_panel
from mslt.models.panel.model import PanelModel

__all__ = ["PanelModel", "fit_panel"]
