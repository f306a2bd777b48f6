"""Present values of payments on fixed dates, or under a curve of interest.

Steps are cut at the dates and at the curve's terms, and `core.moments` runs back through the parts.
Times are in years from the table's first age; dates and terms count from an `origin`.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core.chains import Chain
from mslt.core.growth import dominant
from mslt.core.moments import Payments, ends_of_lives, settle, shifted, step_back
from mslt.core.pieces import Continuous, Discrete, Linear, Piece
from mslt.errors import MsltError

# A date this close to the end of a step, in years, falls on it.
SAME_DATE = 1e-5
LONGEST_CYCLE = 100


class Paid(NamedTuple):
    """When a reward is paid, and for "advance" and "arrears", how many times a year."""

    when: Literal["continuous", "advance", "arrears", "start"] = "continuous"
    frequency: int = 0


CONTINUOUS, AT_START = Paid(), Paid("start")


@dataclass(frozen=True)
class Discount:
    """Forces of interest, each from one of the `terms` on. The first term is 0."""

    terms: Floats
    forces: Floats

    @classmethod
    def flat(cls, rate: float) -> "Discount":
        return cls(np.zeros(1), np.array([math.log1p(rate)]))

    def __bool__(self) -> bool:
        return bool(self.forces.any())

    @property
    def is_flat(self) -> bool:
        return len(self.terms) == 1

    def between(self, first: float, last: float) -> float:
        """Return minus the log of the discount factor from one term to a later one."""
        edges = np.append(np.clip(self.terms, first, last), last)
        return float(self.forces @ np.diff(edges))


class _Part(NamedTuple):
    """The interval at a `place` in a piece, which runs from `start` to `end`."""

    piece: Piece
    place: int
    start: float
    end: float


def cycle(chain: Chain, settled: float) -> tuple[float, float]:
    """Return a stretch of an open interval that repeats for ever, dates and all.

    It starts no sooner than `settled`, and lasts a whole number of years and of steps.
    """
    last, start = chain.pieces[-1], float(chain.widths[:-1].sum())
    if not isinstance(last, Discrete):
        return max(start, settled), max(start, settled) + 1.0
    width = float(last.widths[-1])
    start += width * max(math.ceil((settled - start) / width - SAME_DATE), 0)
    fraction = Fraction(width).limit_denominator(1000)
    if abs(fraction / width - 1) > SAME_DATE / LONGEST_CYCLE or fraction.numerator > LONGEST_CYCLE:
        raise MsltError(
            f"The open interval repeats a step of {width:.6g} years, which never falls in with the "
            "dates of payment. End the count with --until."
        )
    return start, start + width * fraction.denominator


def divides(chain: Chain, knots: Floats) -> bool:
    """Say whether some of the knots fall inside a step that is not at constant rates."""
    edges, ends = np.append(0.0, np.cumsum(chain.widths)), np.cumsum([p.span for p in chain.pieces])
    after = np.clip(np.searchsorted(edges, knots), 1, len(edges) - 1)
    inner = knots[np.minimum(knots - edges[after - 1], edges[after] - knots) > SAME_DATE]
    pieces = np.unique(np.searchsorted(ends, inner))
    return any(not isinstance(chain.pieces[place], Continuous) for place in pieces)


@dataclass(frozen=True)
class Valuation:
    """Streams of payments on a chain of finite length, which repeats from any time `repeats` on.

    A stream's rewards per year are paid to those in a state on each date. Its rewards per move are
    paid at the moment, or for "arrears" on the next date. Where there is a discount, one valuation
    cannot have both those and a continuous stream.
    """

    chain: Chain
    streams: Mapping[Paid, Payments]
    discount: Discount
    origin: float
    repeats: float | None

    @property
    def knots(self) -> Floats:
        """The times at which steps must be cut."""
        years = float(self.chain.widths.sum()) - self.origin
        dates = [np.arange(years * m) / m for _, m in self.streams if m]
        knots = self.origin + np.concatenate([self.discount.terms, *dates])
        return np.unique(np.append(knots, self.repeats or 0.0).round(12))

    def moments(self, order: int, at: Ints) -> Floats:
        """Return the moments (order + 1, ..., len(at), C, M) of the value at the steps `at`."""
        size, knots = self.chain.size, self.knots
        values = self._at_end(order, knots)
        result = np.empty((*values.shape[:-2], len(at), size, values.shape[-1]))
        for step, parts in self._steps(knots, int(at.min())):
            values = self._through(step, parts, values)
            result[..., at == step, :, :] = values[..., None, :size, :]
        return result

    def steps_back(self, later: Floats, first: int) -> Floats:
        """Return the mean (..., steps, C, M) at the start of each step from the `first` on, given
        that at its end. After the last step, it is the valuation's own and not `later`."""
        size, knots, last = self.chain.size, self.knots, first + later.shape[-3] - 1
        values = self._at_end(1, knots)
        result = np.empty((*values.shape[1:-2], *later.shape[-3:]))
        for step, parts in self._steps(knots, first):
            if step < last:
                values[1, ..., :size, :] = later[..., step - first, :, :]
            result[..., step - first, :, :] = self._through(step, parts, values)[1, ..., :size, :]
        return result

    def _at_end(self, order: int, knots: Floats) -> Floats:
        values = ends_of_lives(self.chain, next(iter(self.streams.values())), order)
        if self.repeats is not None:
            values[..., : self.chain.size, :] = self._for_ever(values, knots)
        return values

    def _for_ever(self, values: Floats, knots: Floats) -> Floats:
        """Return the living cells' values that one more cycle leaves as they are."""
        assert self.repeats is not None
        size, first = self.chain.size, self.repeats - SAME_DATE
        last = int(np.searchsorted(np.cumsum(self.chain.widths), self.repeats + SAME_DATE))
        steps = [
            (step, [part for part in parts if part.start > first])
            for step, parts in self._steps(knots, last)
        ]
        surviving: Floats = np.eye(size)
        for step, parts in steps:
            surviving = surviving[..., self._ageing(step, parts), :]
            for part in reversed(parts):
                surviving = _alone(part.piece, part.place).intervals().p[..., 0, :, :] @ surviving
        factor = math.exp(-self.discount.forces[-1] * (steps[0][1][-1].end - self.repeats))
        if (dominant(surviving) * factor ** (len(values) - 1) > 1 - 1e-12).any():
            raise MsltError(
                "In the open last interval, the negative --discount raises payments faster than "
                "people die, so the result is infinite. End the count with --until."
            )

        def once(later: Floats) -> Floats:
            for step, parts in steps:
                later = self._through(step, parts, later)
            return later[..., :size, :]

        return settle(once, lambda k: np.eye(size) - factor**k * surviving, values, size)

    def _steps(self, knots: Floats, first: int) -> Iterator[tuple[int, list[_Part]]]:
        """Yield the chain's steps in parts, from the last back to the `first`."""
        steps = [(p, index) for p in self.chain.pieces for index in range(len(p.widths))]
        edges = np.append(0.0, np.cumsum(self.chain.widths))
        for step in range(len(steps) - 1, first - 1, -1):
            start, end = edges[step : step + 2]
            inner = knots[slice(*np.searchsorted(knots, [start + SAME_DATE, end - SAME_DATE]))]
            inner = inner[np.diff(inner, prepend=start) > SAME_DATE]
            yield step, list(_parts(*steps[step], np.concatenate([[start], inner, [end]])))

    def _ageing(self, step: int, parts: list[_Part]) -> Ints:
        # Durations do not advance in an open interval at constant rates.
        is_open = self.repeats is not None and step == len(self.chain.widths) - 1
        if self.chain.ageing is None or (is_open and isinstance(parts[0].piece, Continuous)):
            return np.arange(self.chain.size)
        return np.asarray(self.chain.ageing[step])

    def _through(self, step: int, parts: list[_Part], later: Floats) -> Floats:
        """Return the values at the start of a step's parts, from those after its end."""
        size, values = self.chain.size, later.copy()
        values[..., :size, :] = values[..., self._ageing(step, parts), :]
        streams = {paid: payments.during(step) for paid, payments in self.streams.items()}
        for part in (part for part in reversed(parts) if part.end > part.start + AGE_TOLERANCE):
            start, end = part.start - self.origin, part.end - self.origin
            values[..., :size, :] = _with_due(values[..., :size, :], streams, "arrears", end)
            pay, left = self._within(streams, start, end)
            if left:
                values *= np.exp(-left * np.arange(len(values))).reshape(
                    -1, *[1] * (values.ndim - 1)
                )
            earlier = step_back(part.piece, part.place, pay, values)
            values[..., :size, :] = _with_due(earlier, streams, "advance", start)
        return values

    def _within(
        self, streams: Mapping[Paid, Payments], start: float, end: float
    ) -> tuple[Payments, float]:
        """Return what is earned between two terms, and any discount that it leaves to be applied.

        A move that is paid on a later date is worth the same whenever it happens.
        """
        fall = self.discount.between(start, end)
        pay = streams.get(CONTINUOUS) or Payments(0 * next(iter(streams.values())).per_year)
        deferred = [
            own.per_move
            * math.exp(-self.discount.between(start, math.ceil((end - SAME_DATE) * m) / m))
            for (_, m), own in streams.items()
            if m and own.per_move is not None
        ]
        if not deferred:
            return replace(pay, force=fall / (end - start)), 0.0
        at_once = [] if pay.per_move is None else [pay.per_move]
        return replace(pay, per_move=np.sum([*deferred, *at_once], axis=0), force=0.0), fall


def _with_due(values: Floats, streams: Mapping[Paid, Payments], when: str, term: float) -> Floats:
    for paid, payments in streams.items():
        count = term * paid.frequency
        if paid.when == when and abs(count - round(count)) < 2 * SAME_DATE * paid.frequency:
            values = shifted(values, payments.per_year / paid.frequency)
    return values


def _parts(piece: Piece, index: int, edges: Floats) -> Iterator[_Part]:
    for start, end in pairwise(edges[:-1]):
        piece, index = _alone(piece, index).divided(0, end - start), 1
        yield _Part(piece, 0, start, end)
    yield _Part(piece, index, edges[-2], edges[-1])


def _alone(piece: Piece, index: int) -> Piece:
    """Return one interval of a piece."""
    if isinstance(piece, Discrete):
        return piece.steps(np.array([index]))
    rates, widths = piece.rates[..., index : index + 1, :, :], piece.widths[index : index + 1]
    if isinstance(piece, Linear):
        return Linear(rates, widths, piece.ax[..., index : index + 1, :])
    return Continuous(rates, widths)
