"""The source of a table whose rates are pooled, smoothed or extended, and so share errors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.cohorts import Cohort
from mslt.inputs.small_areas.estimates import Estimates
from mslt.inputs.small_areas.rows import Estimated
from mslt.results.data import Redrawn, Source


@dataclass(frozen=True)
class EstimatedSource(Redrawn):
    """Multiplies the rates of `inner` by draws of `estimates`.

    Attributes
    ----------
    members : (G,)
        Each group's place among those of the estimates.
    places : (G, ...)
        The flat place in the estimates of each of a group's rates; -1 if it has none.
    has_draws
        Whether `inner` has draws of its own, as of a separate life table.
    edges : (A + 1,), optional
        Where the estimates are one life table's and `places` count other intervals, their bounds.
    """

    inner: Source
    estimates: Estimates
    members: Ints
    places: Ints
    seed: int
    has_draws: bool = False
    edges: Floats | None = None

    def sample(self, groups: slice, draws: slice) -> Cohort:
        cohort: Any = self.inner.sample(groups, draws) if self.has_draws else self.estimate(groups)
        size, places = draws.stop - draws.start, self.places[groups]
        flows = np.empty((len(places), size, *places.shape[1:]))
        for own, group, place in zip(flows, self.members[groups].tolist(), places, strict=True):
            factors = self.estimates.factors(group, draws, self.seed).reshape(size, -1)
            if self.edges is not None:
                factors = factors @ self.estimates.shares_of_deaths(group, self.edges)
            own[...] = np.hstack([factors, np.ones((size, 1))])[:, place]
        flows *= cohort.schedule.flows
        return replace(cohort, schedule=replace(cohort.schedule, flows=flows))


def places_of(found: Estimated, rows: Ints) -> Ints:
    """Return `places`, given the row of `found` behind each rate. Any other number means none."""
    is_own = (rows >= 0) & (rows < len(found.cells))
    return np.where(is_own, found.cells[rows * is_own], -1)
