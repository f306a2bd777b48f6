"""From draws of the coefficients to life tables, through the ecological step."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy import special

from mslt.arrays import Bools, Floats
from mslt.core import ecological, parallel
from mslt.core.cohorts import MarkovCohort
from mslt.core.schedules import RateSchedule
from mslt.inputs.grid import Grid
from mslt.methods.cross_section.line import (
    line_probabilities,
)
from mslt.notes import Note
from mslt.options import Method
from mslt.phrases import count
from mslt.results.data import Source

MOST_AUDITED = 200_000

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


def streams(*arrays: Floats) -> tuple[int, ...]:
    """Number each profile by its own values, so that asking for others does not change it."""
    rows = np.hstack([array.reshape(len(array), -1) for array in arrays])
    return tuple(zlib.crc32(row.tobytes()) for row in rows.astype("<f4") + np.float32(0))


def audit_notes(source: EcologicalSource, draws: int) -> list[Note]:
    """State the method's two limits, with how often its matrices needed the fallback."""
    groups, ages = source.q.shape
    checked = min(draws, max(1, MOST_AUDITED // (groups * ages)), 250)
    per_task = max(1, MOST_AUDITED // (10 * ages * max(checked, 1)))
    made, empty, negative = np.sum(
        [
            source.audit(part, slice(0, checked) if draws else None)
            for part in parallel.spans(groups, per_task)
        ],
        axis=0,
    ).tolist()
    notes = [
        Note(
            "identified",
            "The data fix only prevalence and the years and shares of life in the `all` rows. "
            "Results by starting state, moves, episodes, risks and what-ifs come from a uniform "
            "prior on the tables that fit those margins.",
        )
    ]
    which = f" in the first {count(checked, 'draw')}" if checked < draws else ""
    matrices = count(made, "transition matrix", "transition matrices") + which
    if negative:
        notes.append(
            Note(
                "negative-rates",
                f"{negative:,} of {matrices} ({negative / made:.0%}) imply a negative death rate "
                "in one state, as the paper's conditions allow. Their probabilities are valid, so "
                "moves, risks and what-ifs are computed from those.",
            )
        )
    if empty:
        notes.append(
            Note(
                "empty-polygons",
                f"For {empty:,} of {matrices} no table met the paper's conditions, so both states "
                "were given the same mortality and the smallest flow that fits the margins.",
            )
        )
    return notes
