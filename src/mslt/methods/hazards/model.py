"""The fitted model of `mslt hazards`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mslt import commands
from mslt.rate_models.model import RateModel
from mslt.stats.recording import Recording


@dataclass(frozen=True, repr=False, eq=False)
class HazardModel(RateModel):
    """Rates, or an embedded chain, fitted to irregular visits. `fit_hazards` returns one."""

    _command = commands.HAZARDS
    _traits: ClassVar[tuple[str, ...]] = ("between-visits",)

    @property
    def _how_recorded(self) -> Recording:
        return Recording.exact(len(self._states.living), len(self._states.names))

    def _held(self) -> dict[str, float]:
        recording, living, held = self._how_recorded, self._states.living, super()._held()
        for i, true in enumerate(living):
            for j, recorded in enumerate(living):
                if i != j and not recording.free[i, j]:
                    what = f"the probability of misclassifying {true}:{recorded}"
                    held[what] = float(recording.fixed[i, j])
        if "first-state" in self._fit.details and not recording.free[-1].any():
            shares = recording.probabilities(np.zeros(recording.size))[-1]
            for first, share in zip(living, shares.tolist(), strict=True):
                held[f"the share that is first {first}"] = share
        return held
