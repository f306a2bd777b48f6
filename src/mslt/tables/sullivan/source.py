"""The source behind Sullivan tables. Its draws are the small steps of the delta method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core.cohorts import StationaryCohort
from mslt.core.sullivan import stationary_cohort
from mslt.results.data import DELTA_STEP, Gap, Source


@dataclass(frozen=True)
class SullivanSource(Source):
    """G life tables of A intervals, with the prevalence of S states in C age groups.

    The first K sources of error move prevalence, and the next A move one interval's mortality
    each. Any further ones, which other blocks have, move nothing.

    Attributes
    ----------
    widths : (A,)
        Ends in inf where the last interval is open.
    qx, ax, mortality_errors : (G, A)
        As in `core.sullivan`.
    shares : (G, C, S)
        Prevalence outside institutions.
    institutions : (G, A, S)
        The share of everyone that is in each state because it lives in an institution.
    errors : (G, K, C or 1, S)
    reach : (K, C)
        Source `k` moves `shares[g]` by `errors[g, k]`, in the age groups that it reaches.
    all_gaps
        A gap's cell is (age group,).
    """

    widths: Floats
    qx: Floats
    ax: Floats
    mortality_errors: Floats
    cell_of_interval: Ints
    shares: Floats
    institutions: Floats
    errors: Floats
    reach: Bools
    all_gaps: tuple[Gap, ...] = ()

    @property
    def cells(self) -> int:
        return 4 * int(self.institutions[0].size)

    def estimate(self, groups: slice) -> StationaryCohort:
        return self._cohort(groups, self.shares[groups, None])

    def sample(self, groups: slice, draws: slice) -> StationaryCohort:
        source, downwards = np.divmod(np.arange(draws.start, draws.stop), 2)
        step = DELTA_STEP * (1 - 2 * downwards)
        shares = np.repeat(self.shares[groups, None], len(source), axis=1)
        own = source < len(self.reach)
        reached = step[own, None] * self.reach[source[own]]
        shares[:, own] += self.errors[groups][:, source[own]] * reached[..., None]
        interval = (source - len(self.reach))[:, None] == np.arange(len(self.widths))
        change = self.mortality_errors[groups, None] * (interval * step[:, None])
        return self._cohort(groups, shares, change)

    def gaps(self, groups: slice) -> Sequence[Gap]:
        return [gap for gap in self.all_gaps if groups.start <= gap.group < groups.stop]

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> StationaryCohort:
        shares = self.shares[groups, None].copy()
        # No two states change alike, so that no sum over some of them stays the same.
        other = np.sqrt(np.arange(2.0, shares.shape[-1] + 2)) + np.pi
        for gap in gaps:
            shares[gap.group - groups.start, 0, gap.cell[0]] = other / other.sum()
        return self._cohort(groups, shares)

    def _cohort(
        self, groups: slice, shares: Floats, change: Floats | float = 0.0
    ) -> StationaryCohort:
        institutions, is_open = self.institutions[groups, None], np.isinf(self.widths)
        outside = 1 - institutions.sum(axis=-1, keepdims=True)
        return stationary_cohort(
            self.qx[groups, None] + change * ~is_open,
            self.ax[groups, None] + change * is_open,
            self.widths,
            institutions + outside * shares[:, :, self.cell_of_interval],
        )
