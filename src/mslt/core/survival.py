"""An ordinary life table, read at any ages."""

from dataclasses import dataclass

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats, Ints

# A probability of death is kept this far below 1, so that its hazard is finite.
NEARLY_ALL = 1 - 1e-9


@dataclass(frozen=True)
class Survival:
    """A life table with a constant hazard inside each interval. The last goes on for ever.

    Attributes
    ----------
    ages : (K,)
        The start of each interval.
    hazards : (K,)
        They give the table's own probabilities of death.
    rates : (K,)
        Deaths per person-year. They give the table's own person-years, whatever its `ax`.
    """

    ages: Floats
    hazards: Floats
    rates: Floats

    @classmethod
    def from_columns(cls, ages: Floats, widths: Floats, qx: Floats, mx: Floats) -> "Survival":
        """Read a table. Where its last interval is closed, that hazard goes on past its end."""
        hazards = np.where(np.isinf(widths), mx, hazard(qx, widths))
        if np.isinf(widths[-1]):
            return cls(ages, hazards, mx)
        last = max(hazards[-1], 1 - NEARLY_ALL)
        ages = np.append(ages, ages[-1] + widths[-1])
        return cls(ages, np.append(hazards, last), np.append(mx, last))

    @classmethod
    def of_probabilities(cls, ages: Floats, widths: Floats, qx: Floats) -> "Survival":
        """Take the force of mortality as constant in each interval."""
        return cls.from_columns(ages, widths, qx, hazard(qx, widths))

    def interval(self, ages: Floats) -> Ints:
        """Return the index of the interval that holds each age."""
        return np.maximum(np.searchsorted(self.ages, ages + AGE_TOLERANCE, "right") - 1, 0)

    def cumulative_hazard(self, ages: Floats) -> Floats:
        before = np.append(0.0, np.cumsum(self.hazards[:-1] * np.diff(self.ages)))
        place = self.interval(ages)
        return before[place] + self.hazards[place] * (ages - self.ages[place])

    def expectancy(self, ages: Floats) -> Floats:
        """Return the years left at each age."""
        following = np.zeros(len(self.ages))
        for place in range(len(self.ages) - 1, 0, -1):
            following[place - 1] = self._years(self.ages[place], place, following)
        return self._years(ages, self.interval(ages), following)

    def steps(self, edges: Floats) -> tuple[Floats, Floats]:
        """Return `qx` and `ax` between successive ages."""
        q, widths = -np.expm1(-np.diff(self.cumulative_hazard(edges))), np.diff(edges)
        ahead = self.expectancy(edges)
        lived_by_dying = ahead[:-1] - (1 - q) * (ahead[1:] + widths)
        ax = np.divide(lived_by_dying, q, out=widths / 2, where=q > 1e-7)
        return q, np.clip(ax, widths / 100, widths)

    def person_years(self, starts: Floats) -> Floats:
        """Return the years lived from each age to the next, and on from the last, per person."""
        hazard = self.cumulative_hazard(starts)
        ahead = np.exp(hazard[0] - hazard) * self.expectancy(starts)
        return -np.diff(ahead, append=0.0)

    def _years(self, ages: Floats, place: Ints | int, following: Floats) -> Floats:
        left = np.append(self.ages[1:], np.inf)[place] - ages
        dying, rates = -np.expm1(-self.hazards[place] * left), self.rates[place]
        lived = np.where(rates > 0, dying / np.where(rates > 0, rates, 1), left)
        return lived + (1 - dying) * following[place]


def hazard(q: Floats, widths: Floats | float) -> Floats:
    """Return the constant hazard that gives a probability of death over an interval."""
    return -np.log1p(-np.minimum(q, NEARLY_ALL)) / widths
