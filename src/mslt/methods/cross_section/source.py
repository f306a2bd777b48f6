"""From draws of the coefficients to life tables, through the ecological step."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mslt.arrays import Bools, Floats
from mslt.core import ecological, parallel
from mslt.core.cohorts import MarkovCohort
from mslt.core.schedules import RateSchedule
from mslt.inputs.grid import Grid
from mslt.methods.cross_section.line import line_probabilities
from mslt.options import Method
from mslt.results.data import Source

_ECOLOGICAL = 121


@dataclass(frozen=True)
class LinearPredictor:
    """A linear predictor: design `rows` (G, ages, P), an `estimate` (P,) and `draws` (D, P)."""

    rows: Floats
    estimate: Floats
    draws: Floats

    def values(self, groups: slice, draws: slice | None) -> Floats:
        """Return (groups, draws, ages); None is the estimate."""
        coefficients = self.estimate[None] if draws is None else self.draws[draws]
        return np.einsum("dp,gap->gda", coefficients, self.rows[groups])


@dataclass(frozen=True)
class OpenInterval:
    """The mortality file's own account of the years past the table's last age.

    Attributes
    ----------
    used : (G,)
        The profiles whose mortality is observed.
    health
        The probit of prevalence in each later year of age.
    person_years : (G, later ages)
        Lived in each of them, per person at the last age.
    """

    used: Bools
    health: LinearPredictor
    person_years: Floats


@dataclass(frozen=True)
class EcologicalSource(Source):
    """The tables of G profiles on A intervals.

    Attributes
    ----------
    health
        The probit of prevalence at the A + 1 exact ages that bound the intervals.
    q, ax : (G, A)
    sampled, relative_widths
        The mortality line where it is drawn too, in place of `q`, and the intervals' widths as
        multiples of its own.
    radix : (G, 2), optional
        Default: the prevalence at the first age.
    streams
        A number for each profile that, with `seed`, fixes its points in the polygons.
    """

    grid: Grid
    method: Method
    health: LinearPredictor
    q: Floats
    ax: Floats
    sampled: LinearPredictor | None
    relative_widths: Floats
    open_interval: OpenInterval | None
    radix: Floats | None
    streams: tuple[int, ...]
    seed: int

    @property
    def cells(self) -> int:
        return 6 * len(self.grid.ages)

    def estimate(self, groups: slice) -> MarkovCohort:
        return self._cohort(groups, None)

    def sample(self, groups: slice, draws: slice) -> MarkovCohort:
        return self._cohort(groups, draws)

    def audit(self, groups: slice, draws: slice | None) -> tuple[int, int, int]:
        """Count the matrices made, those from empty polygons and those with a negative rate."""
        polygon, _ = self._margins(groups, draws)
        used = np.ones(polygon.h0.shape, dtype=bool)
        if self.open_interval is not None:
            used[self.open_interval.used[groups], :, -1] = False
        if self.grid.close == "die":
            used[..., -1] = False
        negative = self._cohort(groups, draws).schedule.flows.min(axis=(-2, -1)) < -1e-12
        return int(used.sum()), int(polygon.is_empty[used].sum()), int(negative[used].sum())

    def _margins(self, groups: slice, draws: slice | None) -> tuple[ecological.Polygon, Floats]:
        prevalence = special.ndtr(self.health.values(groups, draws))
        q = self.q[groups, None]
        if self.sampled is not None:
            q = line_probabilities(self.sampled.values(groups, draws), self.relative_widths)
        return ecological.Polygon.between(prevalence[..., :-1], prevalence[..., 1:], q), prevalence

    def _cohort(self, groups: slice, draws: slice | None) -> MarkovCohort:
        polygon, prevalence = self._margins(groups, draws)
        p = polygon.centre() if draws is None else polygon.draw(*self._uniforms(groups, draws))
        widths, ax = self.grid.widths, self.ax[groups, None]
        if self.method == "exponential":
            rates = ecological.constant_force_rates(p, widths)
        else:
            rates = ecological.linear_rates(p, widths, ax)
            if self.grid.close == "open":
                last = ecological.constant_force_rates(p[..., -1:, :, :], widths[-1:])
                rates[..., -1:, :, :] = last
        if (later := self.open_interval) is not None:
            lived = later.person_years[groups, None]
            years = lived.sum(axis=-1)
            within = (special.ndtr(later.health.values(groups, draws)) * lived).sum(axis=-1) / years
            own = later.used[groups]
            rates[own, :, -1] = ecological.open_rates(prevalence[..., -2], within, years)[own]
        radix = np.stack([polygon.h0[..., 0], polygon.u0[..., 0]], axis=-1)
        if self.radix is not None:
            radix[:] = self.radix[groups, None]
        by_state = np.repeat(ax[..., None], 2, axis=-1)
        schedule = RateSchedule(rates, widths, self.grid.close, self.method, by_state)
        return MarkovCohort(schedule, radix)

    def _uniforms(self, groups: slice, draws: slice) -> Floats:
        """Return (2, groups, draws, A). A draw's numbers do not depend on the slice it is in."""
        found = []
        for stream in self.streams[groups]:
            random = parallel.generator(self.seed, _ECOLOGICAL, stream)
            random.bit_generator.advance(draws.start * 2 * len(self.grid.ages))  # type: ignore[attr-defined]
            found.append(random.random((draws.stop - draws.start, len(self.grid.ages), 2)))
        return np.moveaxis(np.array(found), -1, 0)
