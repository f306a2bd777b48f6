"""The law of the number of people in a state, as a sum of families that grow and die out."""

from dataclasses import dataclass

import numpy as np

from mslt import limits
from mslt.arrays import Floats, Ints

# Probabilities below this are rounding error of the transform.
NOISE = 1e-14
# A family with a larger spread has so long a tail that, for few families, a sum is quicker.
WIDE_SPREAD, FEW_FAMILIES = 50.0, 200


@dataclass(frozen=True)
class Families:
    """F kinds of family. All arrays are (..., F).

    Attributes
    ----------
    founders, arrivals
        A kind has a fixed number of families, plus a Poisson number with the mean `arrivals`.
    size
        The mean size of one family: `exp(-G)`.
    spread
        `beta / (1 - beta)`. At 0 a family is one person, there with the probability `size`.
    """

    founders: Floats
    arrivals: Floats
    size: Floats
    spread: Floats

    @property
    def mean(self) -> Floats:
        return ((self.founders + self.arrivals) * self.size).sum(axis=-1)

    @property
    def variance(self) -> Floats:
        square = self.size * (1 + 2 * self.spread)
        variance = self.founders * (square - self.size**2) + self.arrivals * square
        return variance.sum(axis=-1).clip(min=0.0)

    def at(self, place: tuple[int, ...]) -> "Families":
        """Return the families of one count, without those that have no members."""
        arrays = [each[place] for each in (self.founders, self.arrivals, self.size, self.spread)]
        present = (arrays[0] + arrays[1]) * arrays[2] > 0
        return Families(*(each[present] for each in arrays))

    def quantiles(self, shares: Floats) -> Ints:
        """Return the least counts of one law at which these shares are reached."""
        shares = shares - 1e-12
        if not self._is_few_and_wide:
            people, probabilities = self.probabilities()
            return people[np.searchsorted(probabilities.cumsum() / probabilities.sum(), shares)]
        most = min(float(self.mean + 1e5 * np.sqrt(self.variance)), 2.0**62)
        lows, highs = np.full(len(shares), -1), np.full(len(shares), int(most) + 1)
        while (highs - lows > 1).any():
            middles = lows + (highs - lows + 1) // 2
            is_reached = self._at_most(middles) >= shares
            lows, highs = np.where(is_reached, lows, middles), np.where(is_reached, middles, highs)
        return highs

    def of_counts(self, counts: Ints) -> tuple[Floats, Floats]:
        """Return one law's probabilities of exactly, and of at most, some successive counts."""
        if self._is_few_and_wide:
            at_most = self._at_most(np.append(counts[0] - 1, counts))
            return np.diff(at_most).clip(min=0.0), at_most[1:]
        people, probabilities = self.probabilities()
        at_most = probabilities.cumsum().clip(max=1.0)
        return (
            np.interp(counts, people, probabilities, 0.0, 0.0),
            np.interp(counts, people, at_most, 0.0, 1.0),
        )

    @property
    def _is_few_and_wide(self) -> bool:
        is_one_kind = len(self.size) == 1 and self.arrivals[0] == 0
        return bool(
            is_one_kind and self.spread[0] > WIDE_SPREAD and self.founders[0] <= FEW_FAMILIES
        )

    def _at_most(self, counts: Ints) -> Floats:
        """Of the founders a binomial number leave families, whose total is negative binomial."""
        from scipy import special, stats

        founders, ending = int(self.founders[0]), 1 / (1 + self.spread[0])
        chances = stats.binom.pmf(np.arange(founders + 1), founders, min(self.size[0] * ending, 1))
        total = chances[0] * (counts >= 0)
        for lines in np.flatnonzero(chances[1:] > NOISE / FEW_FAMILIES) + 1:
            reached = special.betainc(lines, np.maximum(counts - lines + 1, 1), ending)
            total += chances[lines] * reached * (counts >= lines)
        return np.minimum(total, 1.0)

    def probabilities(self) -> tuple[Ints, Floats]:
        """Return the counts that hold all but 1e-14 of one law, and their probabilities."""
        mean, deviation = float(self.mean), float(np.sqrt(self.variance))
        if deviation == 0:
            return np.array([round(mean)]), np.ones(1)
        # Normal tails, and beyond them the geometric tail of one large family.
        least = max(0, int(mean - 10 * deviation - 10))
        most = mean + 10 * deviation + 40 * (1 + self.spread.max())
        length = 1 << int(most - least).bit_length()
        limits.check("table cells", length)
        w = -np.expm1(-2j * np.pi * np.arange(length // 2 + 1) / length)
        transform = np.ones(len(w), dtype=np.complex128)
        for founders, arrivals, size, spread in zip(
            self.founders, self.arrivals, self.size, self.spread, strict=True
        ):
            # One minus a family's generating function. Frequencies already at 0 stay there.
            live = np.abs(transform) > 1e-20
            rest = size * w[live] / (1 + spread * w[live])
            transform[live] *= (1 - rest) ** founders * np.exp(-arrivals * rest)
        probabilities = np.roll(np.fft.irfft(transform, length), -least)
        return least + np.arange(length), np.where(probabilities > NOISE, probabilities, 0.0)


def closed_cohort_families(founders: Floats, probabilities: Floats) -> Families:
    """Return one binomial for each of B starting states.

    `founders` (..., B) start in each, and are in each state with `probabilities` (..., ages, B, S).
    """
    size = probabilities.swapaxes(-1, -2).clip(max=1.0)
    return Families(*np.broadcast_arrays(founders[..., None, None, :], 0.0, size, 0.0))


def whole_people(shares: Floats, people: Floats) -> Floats:
    """Share out `people` in whole numbers, by largest remainder."""
    exact = shares * people
    whole = np.floor(exact)
    rank = np.argsort(np.argsort(whole - exact, axis=-1, kind="stable"), axis=-1)
    return whole + (rank < people - whole.sum(axis=-1, keepdims=True))
