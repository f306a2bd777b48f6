"""An ordinary life table, read at any ages and placed on any grid.

One rule holds for every method. Survival to each of the table's own ages is the table's. Between
them the force of mortality is constant or, where the table gives `ax`, the ages at death follow
the exponential density that has that mean. With `ax`, a grid also keeps the life expectancy at
each of its ages: a method with constant rates gets the rates that lose as many years as the table.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats, Ints

# A probability of death is kept this far below 1, so that its hazard is finite.
NEARLY_ALL = 1 - 1e-9
# The density of ages at death changes across an interval by a log factor within these.
LEAST_TILT, MOST_TILT = 1e-5, 500.0


@dataclass(frozen=True)
class Survival:
    """A life table of K intervals. The last goes on for ever.

    Attributes
    ----------
    ages : (K,)
        The start of each interval.
    hazards : (K,)
        They give the table's own probabilities of death.
    rates : (K,)
        Deaths per person-year. They give the table's own person-years.
    has_ax
        Whether the table said how long the dying live, so that `rates` are more than a convention.
    repeats_last
        Whether the last rate is only that of the last probability, repeated.
    """

    ages: Floats
    hazards: Floats
    rates: Floats
    has_ax: bool = False
    repeats_last: bool = False

    @classmethod
    def from_columns(
        cls, ages: Floats, widths: Floats, qx: Floats, mx: Floats, **given: bool
    ) -> "Survival":
        """Read a table. Where its last interval is closed, that hazard goes on past its end."""
        hazards = np.where(np.isinf(widths), mx, hazard(qx, widths))
        if np.isinf(widths[-1]):
            return cls(ages, hazards, mx, **given)
        last = max(hazards[-1], 1 - NEARLY_ALL)
        ages = np.append(ages, ages[-1] + widths[-1])
        return cls(ages, np.append(hazards, last), np.append(mx, last), **given)

    @classmethod
    def of_probabilities(cls, ages: Floats, widths: Floats, qx: Floats) -> "Survival":
        """Take the force of mortality as constant in each interval."""
        return cls.from_columns(ages, widths, qx, hazard(qx, widths))

    def interval(self, ages: Floats) -> Ints:
        """Return the index of the interval that holds each age."""
        return np.maximum(np.searchsorted(self.ages, ages + AGE_TOLERANCE, "right") - 1, 0)

    def between(self, edges: Floats) -> tuple[Floats, Floats]:
        """Return the cumulative hazard, and the years lived per person, from each age to the next.

        The last age may be infinite.
        """
        edges = np.append(edges[:-1], min(edges[-1], 1e18))
        apart = np.abs(self.ages[:, None] - edges).min(axis=1) > AGE_TOLERANCE
        knots = np.union1d(
            edges, self.ages[apart & (self.ages > edges[0]) & (self.ages < edges[-1])]
        )
        fall, lived = self._pieces(knots[:-1], np.diff(knots))
        firsts = np.searchsorted(knots, edges)
        before = np.append(0.0, np.cumsum(fall[:-1]))
        alive = np.exp(np.repeat(before[firsts[:-1]], np.diff(firsts)) - before)
        return np.add.reduceat(fall, firsts[:-1]), np.add.reduceat(alive * lived, firsts[:-1])

    def person_years(self, starts: Floats) -> Floats:
        """Return the years lived from each age to the next, and on from the last, per person."""
        fall, lived = self.between(np.append(starts, np.inf))
        return lived * np.exp(-np.append(0.0, np.cumsum(fall[:-1])))

    def ahead(self, edges: Floats, is_open: bool = True) -> Floats:
        """Return the years left at each age: for life or, unless `is_open`, up to the last."""
        fall, lived = self.between(np.append(edges, np.inf))
        years = np.append(lived[:-1], lived[-1] * is_open)
        for place in range(len(edges) - 2, -1, -1):
            years[place] += np.exp(-fall[place]) * years[place + 1]
        return years

    def steps(self, edges: Floats) -> tuple[Floats, Floats]:
        """Return `qx` and `ax` between successive ages."""
        fall, lived = self.between(edges)
        q, widths = -np.expm1(-fall), np.diff(edges)
        ax = np.divide(lived - (1 - q) * widths, q, out=widths / 2, where=q > 1e-7)
        return q, np.clip(ax, widths / 100, widths)

    def years_lost(self, edges: Floats, is_open: bool) -> tuple[Floats, Floats]:
        """Return the years that each step's deaths take from a life, and the years after it."""
        ahead = self.ahead(edges, is_open)
        return np.diff(edges) + np.diff(ahead), ahead[1:]

    def as_steps(self, edges: Floats, is_open: bool) -> tuple[Floats, Floats]:
        """Return each step's probability of death, and the years that the dying live in it.

        Those are NaN without `ax`. An open last step, repeated, gives the table's own years.
        """
        (q, ax), width = self.steps(edges), edges[-1] - edges[-2]
        ax = ax if self.has_ax else np.full(len(q), np.nan)
        if is_open and not (self.repeats_last and edges[-2] > self.ages[-1] - AGE_TOLERANCE):
            years = self.ahead(edges[-2:-1])[0]
            lived = min(width / 2, years)
            q[-1], ax[-1] = width / (years + width - lived), lived if self.has_ax else np.nan
        return q, ax

    def as_rates(self, edges: Floats, is_open: bool, is_linear: bool = False) -> Floats:
        """Return one death rate for each step. An open last one gives the table's own years."""
        widths = np.diff(edges)
        if self.has_ax:
            lost, later = self.years_lost(edges, is_open)
            # Deaths at mid-step lose half of it; under a constant rate they come a little sooner.
            q = lost / (later + widths / 2)
            rates = q / (widths * (1 - q / 2).clip(min=1e-9))
            if not is_linear:
                falls = _solve(
                    lambda fall: -np.expm1(-fall) * later + widths * (1 + np.expm1(-fall) / fall),
                    lost,
                    1e-300,
                    MOST_TILT,
                )
                rates = np.where(lost > 1e-12, falls / widths, 0.0)
        else:
            fall, lived = self.between(edges)
            rates = -np.expm1(-fall) / lived
        if is_open:
            rates[-1] = 1 / self.ahead(edges[-2:-1])[0]
        return rates

    def _pieces(self, starts: Floats, spans: Floats) -> tuple[Floats, Floats]:
        """As `between`, for spans of age that each lie within one interval."""
        place = self.interval(starts)
        fall, rates = self.hazards[place] * spans, self.rates[place]
        lived = np.divide(-np.expm1(-fall), rates, out=spans.copy(), where=rates > 0)
        if not self.has_ax:
            return fall, lived
        own = (place < len(self.ages) - 1) & (rates > 0)
        place, widths = place[own], np.diff(self.ages)[place[own]]
        q = -np.expm1(-self.hazards[place] * widths)
        # The mean share of the interval that the dying do not live.
        missed = (1 - q / (rates[own] * widths)) / q
        tilt = _solve(lambda tilt: -_dead_by(tilt, 1.0)[1], -missed, -MOST_TILT, MOST_TILT)
        first = (starts[own] - self.ages[place]) / widths
        (dead, gone), (later, lost) = (
            _dead_by(tilt, u) for u in (first, first + spans[own] / widths)
        )
        alive = 1 - q * dead
        fall[own] = -np.log1p(-np.minimum(q * (later - dead) / alive, NEARLY_ALL))
        lived[own] = (spans[own] - q * widths * (lost - gone)) / alive
        return fall, lived


def hazard(q: Floats, widths: Floats | float) -> Floats:
    """Return the constant hazard that gives a probability of death over an interval."""
    return -np.log1p(-np.minimum(q, NEARLY_ALL)) / widths


def _dead_by(tilt: Floats, share: Floats | float) -> tuple[Floats, Floats]:
    """Return the part of an interval's deaths within a `share` of it, and that part's integral."""
    tilt = np.where(np.abs(tilt) < LEAST_TILT, LEAST_TILT, tilt)
    grown, total = np.expm1(tilt * share), np.expm1(tilt)
    return grown / total, (grown / tilt - share) / total


def _solve(rising: Callable[[Floats], Floats], targets: Floats, low: float, high: float) -> Floats:
    """Find where a rising function meets each target, by bisection."""
    lows, highs = np.full((2, len(targets)), [[low], [high]])
    for _ in range(62):
        middles = (lows + highs) / 2
        is_below = rising(middles) < targets
        lows, highs = np.where(is_below, middles, lows), np.where(is_below, highs, middles)
    return (lows + highs) / 2
