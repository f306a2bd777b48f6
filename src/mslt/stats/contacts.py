"""Whether deaths are followed for as long as survivors are, judged from the intervals of follow-up.

Each test sets the deaths in some part of follow-up beside those that a Gompertz curve, fitted to
all of it, expects there. The curve need only be roughly right, since the faults are gross.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from mslt.arrays import Bools, Floats, Ints

# An interval ends in a contact or a death. A survivor's history ends in one of no length, or in
# time that was added on the user's word.
SEEN, DIED, ENDED, ADDED = range(4)
AGE_CLASS = 2.0
# Times are kept to this relative error, so that a large panel has few kinds of interval.
ROUNDING = 2.0**-7
SLOPES = np.linspace(-0.1, 0.15, 51)
# A fault that touches a smaller share of the deaths moves no expectancy by a tenth of a year.
MATTERS = 0.01
# Fewer deaths than this cannot show how they were recorded.
FEW_DEATHS = 10


class Deaths(NamedTuple):
    """The deaths in some part of follow-up."""

    observed: float
    expected: float


@dataclass(frozen=True)
class Contacts:
    """Kinds of interval from one contact with a person to the next.

    Attributes
    ----------
    age, start
        At the first contact: the person's age, and the time since the study began.
    times
        The number of intervals of each kind.
    """

    age: Floats
    start: Floats
    length: Floats
    end: Ints
    times: Floats

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Lay intervals end to end, without merging any."""
        whole = (np.concatenate([getattr(p, each.name) for p in parts]) for each in fields(cls))
        return cls(*whole)

    def merged(self) -> Self:
        """Round the intervals, and add up those that are then alike."""
        keys = np.floor(self.age * (1 / AGE_CLASS)).clip(0, 2**20).astype(np.int64) * 4 + self.end
        for each in (self.start, self.length):
            keys <<= 16
            keys |= (np.abs(each, dtype=np.float32).view(np.uint32) + np.uint32(2**15)) >> 16
        if (self.times == 1).all():
            keys, times = np.unique(keys, return_counts=True)
        else:
            keys, kind = np.unique(keys, return_inverse=True)
            times = np.bincount(kind, self.times)
        start, length = (
            ((each & 2**16 - 1) << 16).astype(np.uint32).view(np.float32).astype(float)
            for each in (keys >> 16, keys)
        )
        return type(self)(
            ((keys >> 34) + 0.5) * AGE_CLASS, start, length, keys >> 32 & 3, 1.0 * times
        )

    def thinned(self, most: int) -> Self:
        """Keep about `most` kinds, evenly through their order. Each way to end keeps its total."""
        if len(self.times) <= most:
            return self
        times = np.zeros(len(self.times))
        for end in np.unique(self.end):
            own = np.flatnonzero((self.end == end) & (self.times > 0))
            passed = np.cumsum(self.times[own])
            if len(own) <= most // 3:
                times[own] = self.times[own]
            else:
                share = passed[-1] / (most // 3)
                times[own] = share * np.diff(np.floor(passed / share + 0.5), prepend=0)
        kept = np.flatnonzero(times)
        arrays: list[Any] = [self.age, self.start, self.length, self.end, times]
        return type(self)(*(each[kept] for each in arrays))

    def number(self, marked: Bools) -> float:
        return float(self.times[marked].sum())

    def quantile(self, values: Floats, marked: Bools, shares: Floats | float) -> Any:
        weights = self.times[marked]
        return np.quantile(values[marked], shares, weights=weights, method="inverted_cdf")

    @cached_property
    def deaths(self) -> float:
        return self.number(self.end == DIED)

    @cached_property
    def usual(self) -> float:
        """The median time between two contacts; if there are none, to a death."""
        seen = self.end == SEEN
        seen = seen if self.number(seen) else self.times > 0
        return float(self.quantile(self.length, seen, 0.5))

    def with_deaths_between_waves(self) -> Self:
        """Move deaths from the wave that found them to the middle of the time before it."""
        sooner = (self.end == DIED) * np.minimum(self.length, self.usual) / 2
        return replace(self, length=self.length - sooner)

    def soon_after_contact(self) -> Deaths:
        """Return the deaths within half the usual interval. Those that a wave finds are not."""
        soon, later = self.usual * np.array([0.5, 1.5]) * (1 + ROUNDING)
        years = [self.times @ np.minimum(self.length, limit) for limit in (soon, later)]
        died = [self.number((self.end == DIED) & (self.length <= limit)) for limit in (soon, later)]
        return Deaths(died[0], died[1] * years[0] / max(years[1], 1e-100))

    def after_survivors(self, by_contact: bool = False) -> Deaths | None:
        """Find deaths later than survivors are seen: in the study, or since the last contact."""
        seen, zero = self.end == SEEN, self.start * (not by_contact)
        if not self.number(self.end == ENDED):
            return None
        if not self.number(seen):
            return Deaths(self.deaths, 0.0)
        shares = np.array([0.9, 0.95, 0.98, 0.99, 1.0])
        for cut in np.unique(self.quantile(zero + self.length, seen, shares)) * (1 + ROUNDING):
            found = self.between(cut - zero, np.inf)
            excess, least = found.observed - found.expected, 3.5 * np.sqrt(found.expected + 1)
            if excess > max(1.5 * found.expected, MATTERS * self.deaths, least):
                return found
        return None

    def after_missed_waves(self) -> Deaths | None:
        """Find deaths after a missed wave, where survivors who miss the last are not followed."""
        seen, ended = self.end == SEEN, self.end == ENDED
        if not (self.number(seen) and self.number(ended)):
            return None
        spread = 1.48 * self.quantile(np.abs(self.length - self.usual), seen, 0.5)
        longest = max(1.5 * self.usual * (1 + ROUNDING), self.usual + 3 * spread)
        missed = self.number((self.end == DIED) & (self.length > longest))
        lacking = self.quantile(self.start, ended, 0.9) - self.start
        lacking *= ended & (lacking > (longest - self.usual) * (1 + ROUNDING))
        unseen = float(self.times * lacking @ self._rate(self.age + lacking / 2))
        is_traced = missed >= max(3, MATTERS / 2 * self.deaths)
        return Deaths(missed, unseen) if is_traced and unseen > MATTERS * self.deaths else None

    def in_added_time(self, starts: Floats, lags: Floats) -> Deaths | None:
        """Find added time that holds far fewer deaths than expected.

        Which deaths fell in it is not known. But cells of follow-up, cut at some times since the
        study's start and since the last contact, differ in their share of added time.
        """
        is_added, cells = self.end == ADDED, []
        starts, lags = (np.concatenate([[-np.inf], each, [np.inf]]) for each in (starts, lags))
        for first, last in zip(
            starts[:-1, None] - self.start, starts[1:, None] - self.start, strict=True
        ):
            for low, high in zip(
                np.maximum(first, lags[:-1, None]), np.minimum(last, lags[1:, None]), strict=True
            ):
                expected = self._expected(low, high)
                died = self.between(low, high).observed
                cells.append((died, expected[~is_added].sum(), expected[is_added].sum()))
        died, own, added = np.array(cells).T
        traced = np.linspace(0, 1, 21)
        means = own + traced[:, None] * added
        means *= self.deaths / means.sum(axis=1, keepdims=True)
        likelihood = np.log(np.maximum(means, 1e-100)) @ died
        best = likelihood.argmax()
        level = self.deaths / (own + traced[best] * added).sum()
        expected, lacking = level * added.sum(), (level * (own + added) - died)[1:].sum()
        is_short = traced[best] <= 0.5 and likelihood[best] - likelihood[-1] > 4.5
        # The first cell is mostly people's own time, and cannot show a lack.
        matters = lacking > MATTERS * self.deaths
        return Deaths(traced[best] * expected, expected) if is_short and matters else None

    def after_deaths_stop(self, last: float) -> float:
        """Return the deaths expected after the `last`, a time in the study, if they stop abruptly.

        Deaths that die away, as after a cure, give 0. So do those that are heaped, as when each
        is put midway between two waves.
        """
        cut = last * (1 + ROUNDING) - self.start
        lacking, before = self.between(cut, np.inf).expected, self.between(cut - last / 10, cut)
        usual = before.expected * self.deaths / max(self.between(0.0, cut).expected, 1e-100)
        is_abrupt = max(FEW_DEATHS, usual / 2) <= before.observed < 1.4 * usual + 2 * usual**0.5
        return lacking if is_abrupt and lacking > max(FEW_DEATHS, MATTERS * self.deaths) else 0.0

    def between(self, low: Floats | float, high: Floats | float) -> Deaths:
        """Return the deaths between two times, which count from each interval's start."""
        died = (self.end == DIED) & (self.length > low) & (self.length <= high)
        return Deaths(self.number(died), float(self._expected(low, high).sum()))

    def _expected(self, low: Floats | float, high: Floats | float) -> Floats:
        low, high = np.clip(low, 0, self.length), np.clip(high, 0, self.length)
        years = np.maximum(high - low, 0)
        return self.times * years * self._rate(self.age + (low + high) / 2)

    def _rate(self, ages: Floats) -> Floats:
        level, slope, centre = self._curve
        return level * np.exp(slope * (ages - centre).clip(-100, 100))

    @cached_property
    def _curve(self) -> tuple[float, float, float]:
        middles, years = self.age + self.length / 2, self.times * self.length
        centre = float(middles @ years / years.sum())
        classes = ((middles - centre).clip(-100, 100) + 100.5).astype(np.int64)
        ages = np.arange(201) - 100
        totals = np.exp(SLOPES[:, None] * ages) @ np.bincount(classes, years, len(ages))
        older = ages @ np.bincount(classes, self.times * (self.end == DIED), len(ages))
        best = (SLOPES * older - self.deaths * np.log(totals)).argmax()
        return self.deaths / totals[best], float(SLOPES[best]), centre
