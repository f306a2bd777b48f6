"""Events, exposure and risk sets from spells, for the sample or for any weights of its clusters.

A spell is at risk on (start, end]: a move at an exact age belongs to the interval that ends there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self

import numpy as np

from mslt import limits
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Spells:
    """One value for each spell.

    Attributes
    ----------
    weight, copies
        `weight` includes `copies`, the number of people that the spell stands for.
    start, end
        Exact ages, with `start < end`.
    origin, destination
        States; equal where the spell is censored.
    entered
        The age at which the stay in `origin` began.
    """

    group: Ints
    cluster: Ints
    weight: Floats
    copies: Floats
    start: Floats
    end: Floats
    origin: Ints
    destination: Ints
    entered: Floats

    @property
    def moved(self) -> Bools:
        return self.origin != self.destination

    def take(self, rows: Bools | Ints) -> Self:
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        # Fields that are one array stay one, and those that are `constant` take no memory.
        arrays = {id(each): each for each in vars(self).values()}
        taken = {
            key: each[rows] if each.strides[0] else np.broadcast_to(each[:1], len(rows))
            for key, each in arrays.items()
        }
        return replace(self, **{name: taken[id(each)] for name, each in vars(self).items()})

    def within(self, first: float, last: float) -> Self:
        """Keep the time between two ages. A spell that goes on past `last` is censored there."""
        inside = (self.end > first) & (self.start < last)
        return (self if inside.all() else self.take(inside)).cut(first, last)

    def intervals(self, bounds: Floats, zero: Floats | float = 0.0) -> tuple[Ints, Ints]:
        """Return the first and the last interval of each spell, among those that `split` takes."""
        first = _places(bounds, self.start - zero + AGE_TOLERANCE, "right")
        return first, np.maximum(_places(bounds, self.end - zero - AGE_TOLERANCE, "left"), first)

    def split(self, bounds: Floats, zero: Floats | float = 0.0) -> tuple[Self, Ints]:
        """Cut spells at the ages `zero + bounds`. Returns the pieces, and each one's interval.

        `bounds` (B,) rise from at most the earliest start, and the last interval has no end.
        """
        zero = np.broadcast_to(zero, self.start.shape)
        first, last = self.intervals(bounds, zero)
        pieces = last - first + 1
        spell = np.repeat(np.arange(len(pieces)), pieces)
        interval = np.arange(len(spell)) - (np.cumsum(pieces) - pieces - first)[spell]
        ends = np.append(bounds, np.inf)[interval + 1]
        low = np.where(interval == first[spell], -np.inf, zero[spell] + bounds[interval])
        high = np.where(interval == last[spell], np.inf, zero[spell] + ends)
        return self.take(spell).cut(low, high), interval

    def cut(self, low: Floats | float, high: Floats | float) -> Self:
        return replace(
            self,
            start=np.maximum(self.start, low),
            end=np.minimum(self.end, high),
            destination=np.where(self.end > high, self.origin, self.destination),
        )


def constant(values: Any) -> Any:
    """Hold values that are all the same as one."""
    return np.broadcast_to(values[0], len(values)) if (values == values[0]).all() else values


class Summed(Protocol):
    """Amounts in the cells of an array of `shape`, which `sums` adds up as a `Tally` does."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def sums(self, weights: Floats | None = None) -> Floats: ...


@dataclass(frozen=True)
class Tally:
    """Amounts, each from one cluster, that add up into the cells of an array of `shape`."""

    cells: Ints
    clusters: Ints
    amounts: Floats
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls,
        spells: Spells,
        places: Sequence[Ints],
        shape: Sequence[int],
        values: Floats | float = 1.0,
    ) -> Self:
        """Tally weighted `values` of spells at their `places`, one array for each axis."""
        cells = np.ravel_multi_index(tuple(places), shape)
        return cls(np.asarray(cells), spells.cluster, spells.weight * values, tuple(shape))

    def sums(self, weights: Floats | None = None) -> Floats:
        """Return (R, *shape) for weights (R, clusters); or (1, *shape) for the sample itself."""
        if weights is None:
            sums = np.bincount(self.cells, self.amounts, math.prod(self.shape)).astype(float)
        else:
            sums = (self._matrix @ weights.T[: self._matrix.shape[1]]).T
        return sums.reshape(1 if weights is None else len(weights), *self.shape)

    @cached_property
    def _matrix(self) -> "csr_array":
        from scipy.sparse import csr_array

        shape = math.prod(self.shape), self.clusters.max(initial=0) + 1
        return csr_array((self.amounts, (self.cells, self.clusters)), shape=shape)


@dataclass(frozen=True)
class Exposure:
    """The years that spells spend in the cells (G, A, D, S).

    Attributes
    ----------
    totals
        For the sample itself. Only replicates need the spells to be cut into `pieces`.
    duration : (spells,)
    """

    spells: Spells
    duration: Ints
    ages: Floats
    totals: Floats

    @classmethod
    def of(
        cls,
        spells: Spells,
        duration: Ints,
        ages: Floats,
        intervals: tuple[Ints, Ints],
        shape: Sequence[int],
    ) -> Self:
        """Add each spell's first and last piece, and count the intervals that it fills."""
        (first, last), (groups, size, durations, states) = intervals, shape
        track = ((spells.group * durations + duration) * states + spells.origin) * size

        def added(interval: Ints, amounts: Floats | Bools) -> Floats:
            sums = np.bincount(track + interval, amounts, math.prod(shape))
            return sums.astype(float).reshape(-1, size)

        def filling(weights: Floats | Bools) -> Floats:
            entering = added(first, weights)
            return np.cumsum(entering - added(last, weights), axis=1) - entering

        edges, goes_on = np.append(ages[1:], np.inf), last > first
        years = added(
            first, spells.weight * (np.where(goes_on, edges[first], spells.end) - spells.start)
        )
        years = years + added(
            last, (weights := spells.weight * goes_on) * (spells.end - ages[last])
        )
        # Weights cancel only to rounding error, and an empty interval must have exactly 0.
        full = np.where(filling(weights > 0) > 0, filling(weights), 0.0)
        years[:, :-1] += full[:, :-1] * np.diff(ages)
        totals = np.moveaxis(years.reshape(groups, durations, states, size), -1, 1)
        return cls(spells, duration, ages, totals)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.totals.shape

    def sums(self, weights: Floats | None = None) -> Floats:
        return self.totals[None].copy() if weights is None else self.pieces.sums(weights)

    @cached_property
    def pieces(self) -> Tally:
        first, last = self.spells.intervals(self.ages)
        limits.check("table cells", 8 * int((last - first).sum()))
        pieces, age = self.spells.split(self.ages)
        places = pieces.group, age, self.duration.repeat(last - first + 1), pieces.origin
        return Tally.of(pieces, places, self.shape, pieces.end - pieces.start)


def _places(bounds: Floats, values: Floats, side: Literal["left", "right"]) -> Ints:
    """Return `searchsorted` less 1. Even bounds need a division and no search."""
    steps = np.diff(bounds)
    if len(bounds) < 3 or np.ptp(steps) > 1e-7 * steps[0]:
        return np.searchsorted(bounds, values, side) - 1
    nearest = np.rint((values - bounds[0]) / steps.mean()).clip(0, len(steps)).astype(np.int64)
    return nearest - (values < bounds[nearest] if side == "right" else values <= bounds[nearest])


def under_observation(spells: Spells, ages: Floats) -> Floats:
    """Count the people at risk just after each age."""

    def up_to(times: Floats) -> Floats:
        if (spells.copies == 1).all():
            return np.searchsorted(np.sort(times), ages, "right") * 1.0
        order = np.argsort(times)
        totals = np.append(0.0, np.cumsum(spells.copies[order]))
        return totals[np.searchsorted(times[order], ages, "right")]

    # Counts that are not whole cancel only to rounding error.
    return (up_to(spells.start) - up_to(spells.end)).round(6)


@dataclass(frozen=True)
class RiskSets:
    """Who is at risk at the end of each of A steps, and the moves that happen then.

    Attributes
    ----------
    places : (N,)
        The cells of (A, S, S + K) in which some move happens, as flat positions.
    """

    places: Ints
    moves: Tally
    entries: Tally
    exits: Tally
    states: int

    @classmethod
    def of(cls, spells: Spells, knots: Floats, living: int, states: int) -> Self:
        """`knots` (A + 1,) are the steps' edges. They span the spells and hold each move's age."""
        first, stop = (np.searchsorted(knots, v, "right") - 1 for v in (spells.start, spells.end))
        moves = spells.take(spells.moved)
        flat = ((stop[spells.moved] - 1) * living + moves.origin) * states + moves.destination
        places, move = np.unique(flat, return_inverse=True)
        shape = len(knots), living
        return cls(
            places,
            Tally.of(moves, [move], places.shape) if len(places) else _nothing(),
            Tally.of(spells, [first, spells.origin], shape),
            Tally.of(spells, [stop, spells.origin], shape),
            states,
        )

    def probabilities(self, weights: Floats | None = None) -> Floats:
        """Return moves over the number at risk (R, N); NaN where a replicate has nobody at risk."""
        entries = self.entries.sums(weights)
        at_risk = np.cumsum(entries - self.exits.sums(weights), axis=1).reshape(len(entries), -1)
        at_risk, moves = at_risk[:, self.places // self.states], self.moves.sums(weights)
        # Entries and exits cancel only to rounding error, and all at risk may be moving.
        rounding = 1e-13 * entries.sum(axis=(1, 2))[:, None]
        at_risk = np.where(np.abs(at_risk - moves) < rounding, moves, at_risk)
        return moves / np.where(at_risk > rounding, at_risk, np.nan)


def _nothing() -> Tally:
    none = np.zeros(0, dtype=np.int64)
    return Tally(none, none, np.zeros(0), (0,))
