"""The distribution of the number of people in a state.

Islam's sum for it alternates in sign. Here the count is a sum of independent *families*, each
descended from one person, and its probabilities are read off the product of their generating
functions by a Fourier transform, which is stable for any radix.
"""

from dataclasses import dataclass

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.birth_death.cohort import Trajectory, mean_decay

# Probabilities below this are rounding error of the transform.
NOISE = 1e-14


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

    def probabilities(self) -> tuple[Ints, Floats]:
        """Return the counts that hold all but 1e-14 of one law, and their probabilities."""
        mean, deviation = float(self.mean), float(np.sqrt(self.variance))
        if deviation == 0:
            return np.array([round(mean)]), np.ones(1)
        # Normal tails, and beyond them the geometric tail of one large family.
        least = max(0, int(mean - 10 * deviation - 10))
        most = mean + 10 * deviation + 40 * (1 + self.spread.max())
        length = 1 << int(most - least).bit_length()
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


def birth_death_families(course: Trajectory, widths: Floats, at: Ints) -> Families:
    """Return the families (..., len(at), S, A) of each state at the intervals `at`.

    `course` counts people. The first kind is the radix; kind x arrived, while the state was thin,
    in the interval before x.
    """
    ages = len(widths)
    net = widths[:, None] * (course.exits - course.births)
    growth, born = np.exp(-net), widths[:, None] * course.births * mean_decay(net)
    size, spread = np.zeros((2, *net.shape[:-2], net.shape[-1], ages))
    sizes, spreads = [], []
    for age in range(int(at.max()) + 1):
        size[..., age] = 1.0
        if age in at:
            sizes.append(size.copy())
            spreads.append(spread.copy())
        size *= growth[..., age, :, None]
        spread[..., : age + 1] *= growth[..., age, :, None]
        spread[..., : age + 1] += born[..., age, :, None]
    founders, arrivals = np.zeros((2, *size.shape))
    founders[..., 0] = np.round(course.survivors[..., 0, :])
    arrivals[..., 1:] = course.arrivals[..., :-1, :].swapaxes(-1, -2)
    starts = founders[..., None, :, :], arrivals[..., None, :, :]
    return Families(*np.broadcast_arrays(*starts, np.stack(sizes, -3), np.stack(spreads, -3)))


def closed_cohort_families(founders: Floats, probabilities: Floats) -> Families:
    """Return one binomial for each of B starting states.

    `founders` (..., B) start in each, and are in each state with `probabilities` (..., ages, B, S).
    """
    size = probabilities.swapaxes(-1, -2).clip(max=1.0)
    return Families(*np.broadcast_arrays(founders[..., None, None, :], 0.0, size, 0.0))


def whole_people(shares: Floats, people: int) -> Floats:
    """Share out `people` in whole numbers, by largest remainder."""
    exact = shares * people
    whole = np.floor(exact)
    rank = np.argsort(np.argsort(whole - exact, axis=-1, kind="stable"), axis=-1)
    return whole + (rank < people - whole.sum(axis=-1, keepdims=True))
