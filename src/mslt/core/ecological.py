"""Lynch and Brown's ecological step: moves between two states, from their shares and mortality.

An interval begins with the shares `h0` healthy and `u0` unhealthy, and ends with `h1`, `u1` and
`q` dead. That leaves two numbers free: `s`, the share that starts healthy and survives, and `v`,
the part of it that ends unhealthy. (The paper's U is `s - v`; the shear keeps areas.) They lie in

    h0 (1 - q) <= s <= h0              the healthy die no faster than the unhealthy
    v >= max(0, s - h1)                no share is negative
    v < s u0 + u1 h0 - h0 u0           the probabilities of staying add to more than 1

which is two trapezoids that meet at `s = h1`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mslt.arrays import Bools, Floats

# Shares are kept this far from 0 and 1, so that every row of a matrix has someone in it.
EDGE = 1e-9


def inside(shares: Floats) -> Floats:
    return np.clip(shares, EDGE, 1 - EDGE)


@dataclass(frozen=True)
class Polygon:
    """The tables that fit an interval's margins. All arrays have one shape."""

    h0: Floats
    u0: Floats
    h1: Floats
    u1: Floats

    @classmethod
    def between(cls, before: Floats, after: Floats, q: Floats) -> "Polygon":
        """Take the prevalence at an interval's start and end, and its probability of death."""
        before, after, alive = np.broadcast_arrays(inside(before), inside(after), inside(1 - q))
        return cls(1 - before, before, alive * (1 - after), alive * after)

    @property
    def is_empty(self) -> Bools:
        return self._areas.sum(axis=0) <= 0

    def draw(self, first: Floats, second: Floats) -> Floats:
        """Turn two uniform numbers into a uniform point, as probabilities (..., 2, 2)."""
        left, right = self._areas
        area = first * (left + right)
        is_right = area > left
        start = np.where(is_right, self._sides[1, 0], self._sides[0, 0])
        area, slope = np.where(is_right, area - left, area), np.where(is_right, -self.h0, self.u0)
        # How far from `start` the trapezoid holds that area.
        height = self._height(start)
        mean = (height + np.sqrt(np.maximum(height**2 + 2 * slope * area, 0))) / 2
        s = start + area / np.where(mean > 0, mean, 1)
        return self._probabilities(s, self._floor(s) + second * self._height(s))

    def centre(self) -> Floats:
        """Return the probabilities (..., 2, 2) at the centroid, which is the mean of the draws."""
        low, high = self._sides[:, 0], self._sides[:, 1]
        s = np.stack([low, (low + high) / 2, high])
        height = self._height(s)
        # Simpson's rule is exact for the quadratics here.
        mass = np.stack([high - low, 4 * (high - low), high - low]) * height
        mass /= np.where(self.is_empty, 1, mass.sum(axis=(0, 1)))
        v = self._floor(s) + height / 2
        return self._probabilities((mass * s).sum(axis=(0, 1)), (mass * v).sum(axis=(0, 1)))

    @property
    def _equal_mortality(self) -> Floats:
        return self.h0 * (self.h1 + self.u1)

    def _floor(self, s: Floats) -> Floats:
        return np.maximum(s - self.h1, 0)

    def _height(self, s: Floats) -> Floats:
        return np.maximum((s - self.h0) * self.u0 + self.u1 * self.h0 - self._floor(s), 0)

    @cached_property
    def _sides(self) -> Floats:
        """The least and greatest `s` of each trapezoid, (2, 2, ...)."""
        low = np.maximum(self._equal_mortality, self.h0 * (1 - self.u1 / self.u0))
        high = np.maximum(np.minimum(self.h0, self.h1 / self.h0 + self.u1 - self.u0), low)
        kink = np.clip(self.h1, low, high)
        return np.array([[low, kink], [kink, high]])

    @cached_property
    def _areas(self) -> Floats:
        return (self._sides[:, 1] - self._sides[:, 0]) * self._height(self._sides).mean(axis=1)

    def _probabilities(self, s: Floats, v: Floats) -> Floats:
        # Where nothing fits: equal mortality, and the smallest flow that keeps the margins.
        empty = self.is_empty
        s = np.where(empty, self._equal_mortality, s)
        v = np.where(empty, self._floor(s), v)
        result = np.empty((*s.shape, 2, 2))
        result[..., 0, 0], result[..., 0, 1] = (s - v) / self.h0, v / self.h0
        result[..., 1, 0], result[..., 1, 1] = (self.h1 - s + v) / self.u0, (self.u1 - v) / self.u0
        result[empty] = np.maximum(result[empty], EDGE**2 * np.eye(2))
        return np.maximum(result, 0)


def constant_force_rates(p: Floats, widths: Floats) -> Floats:
    """Return the rates (..., A, 2, 3) in `logm(P) / n`, for `p` (..., A, 2, 2) among the living.

    This is Sylvester's formula, with its limit at equal eigenvalues. A death rate may be negative.
    """
    a, b, c, d = p[..., 0, 0], p[..., 0, 1], p[..., 1, 0], p[..., 1, 1]
    middle, spread = (a + d) / 2, np.sqrt(((a - d) / 2) ** 2 + b * c)
    larger = middle + spread
    smaller = np.maximum((a * d - b * c) / larger, np.finfo(float).tiny)
    apart = np.maximum(2 * spread / smaller, np.finfo(float).eps)
    slope = np.log1p(apart) / apart / smaller
    level = np.log(larger) - slope * larger
    logarithm = slope[..., None, None] * p + level[..., None, None] * np.eye(2)
    return _rates(logarithm / widths[:, None, None])


def linear_rates(p: Floats, widths: Floats, ax: Floats) -> Floats:
    """Return the rates (..., A, 2, 3) that give `p` by the linear method, with `ax` (..., A)."""
    early = ax[..., None, None]
    years = early * np.eye(2) + (widths[:, None, None] - early) * p
    return _rates(np.linalg.solve(years, p - np.eye(2)))


def open_rates(before: Floats, within: Floats, expectancy: Floats) -> Floats:
    """Return rates (..., 2, 3) for an open interval whose life expectancy is known.

    Both states die alike. The smallest flow takes the prevalence `before` at its start to the
    share `within` of its person-years.
    """
    before, within = inside(before), inside(within)
    rates = np.zeros((*np.broadcast_shapes(before.shape, expectancy.shape), 2, 3))
    rates[..., 0, 1] = np.maximum((1 - before) / (1 - within) - 1, 0)
    rates[..., 1, 0] = np.maximum(before / within - 1, 0)
    rates[..., 2] = 1
    return rates / expectancy[..., None, None]


def _rates(q: Floats) -> Floats:
    return np.concatenate([q * (1 - np.eye(2)), -q.sum(axis=-1, keepdims=True)], axis=-1)
