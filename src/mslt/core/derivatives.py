"""The derivatives of a table's values by all of its rates, from one pass each way.

A change in one step adds `l[x] (dY[x] + dP[x] E[x + 1])` to a value: those who reach the step,
times what it does to each of them. So one copy of the table, with a move nudged at every age, gives
that move's derivatives at them all. Here a cohort's first draw is the estimate, and the N others
are such copies. Arrays have G groups, A steps, C cells, B cohorts and M values.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core import recursion
from mslt.core.chains import Chain
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.durations import DurationCohort
from mslt.core.durations import recursion as by_duration
from mslt.core.durations.cohort import on_cells
from mslt.core.exponential import LANE_STATES
from mslt.core.moments import Payments
from mslt.core.pieces import cut, join
from mslt.core.present_values import Valuation
from mslt.core.splitting import SplitDurations
from mslt.core.tangents import Tangents, nudges, tangents


@dataclass(frozen=True)
class Walk(ABC):
    """A table's steps, on cells that are states or else states and durations.

    Attributes
    ----------
    layout : (D, S, C)
        The cell of each duration and state at a birthday.
    states, durations : (C,)
    radix : (G, D, S), optional
    """

    widths: Floats
    layout: Floats
    states: Ints
    durations: Ints
    radix: Floats | None

    @abstractmethod
    def years(self, sums: Floats) -> tuple[Floats, Floats]:
        """Return some `sums` (S, M) of the years in each state during each step, (G, A, C, M), and
        what each nudge adds to them, (G, N, A, C, M)."""

    @abstractmethod
    def forward(self, start: Floats, first: int, last: int) -> Floats:
        """Follow (G, B, C) from the step `first` to the start of `last`: (G, steps, B, C)."""

    @abstractmethod
    def backward(self, gains: Floats) -> Floats:
        """Total `gains` (G, steps, C, M) from each step on. There may be A + 1 steps."""

    @abstractmethod
    def changes(self, later: Floats) -> Floats:
        """Return what each nudge adds (G, N, steps, C, M) to the value at the start of each step,
        given the values (G, steps, C, M) at their ends."""

    def weighed(self, people: Floats, changes: Floats) -> Floats:
        """Sum `changes` over `people` (G, steps, B, C), by duration: (G, N, steps, D, B, M)."""
        members = np.eye(len(self.layout))[self.durations].T
        apart = people[:, :, None] * members[:, None]
        apart = apart.reshape(*people.shape[:2], -1, len(self.states))
        # With the nudges side by side as columns, each step is one product and not N.
        columns = np.moveaxis(changes, 1, -2)
        product = _product(apart, columns.reshape(*columns.shape[:3], -1))
        product = product.reshape(*product.shape[:2], len(members), -1, *columns.shape[3:])
        return np.moveaxis(product, -2, 1)


@dataclass(frozen=True)
class _ChainWalk(Walk):
    chain: Chain

    @cached_property
    def _steps(self) -> Tangents:
        p, y, dp, dy = map(join, zip(*map(tangents, self.chain.pieces), strict=True))
        return Tangents(self.chain.aged(p), y, self.chain.aged(dp), dy)

    def _by_nudge(self, rows: Floats) -> Floats:
        apart = rows.reshape(*rows.shape[:2], self.chain.size, -1, rows.shape[-1])
        return np.moveaxis(apart, -2, 1)

    def years(self, sums: Floats) -> tuple[Floats, Floats]:
        sums = sums[self.states]
        return _product(self._steps.y, sums), self._by_nudge(_product(self._steps.dy, sums))

    def forward(self, start: Floats, first: int, last: int) -> Floats:
        if first == last:
            return start[:, None]
        return recursion.forward(self._steps.p[:, first : last + 1], start)

    def backward(self, gains: Floats) -> Floats:
        if gains.shape[1] == 1:
            return gains
        # The last step's probabilities are never read.
        steps = np.minimum(np.arange(gains.shape[1]), len(self.widths) - 1)
        return recursion.backward(self._steps.p[:, steps], gains)

    def changes(self, later: Floats) -> Floats:
        return self._by_nudge(_product(self._steps.dp[:, : later.shape[1]], later))


@dataclass(frozen=True)
class _BlockWalk(Walk):
    """A table by duration, at a cost that is linear in the number of durations."""

    steps: by_duration.DurationSteps
    members: Floats

    def years(self, sums: Floats) -> tuple[Floats, Floats]:
        years = _joined(self.steps.y @ (self.members @ sums))
        return years[:, 0], nudges(years)

    def forward(self, start: Floats, first: int, last: int) -> Floats:
        start = start.reshape(*start.shape[:2], len(self.layout), -1).swapaxes(1, 2)
        people = by_duration.forward(self._estimate(slice(first, last + 1)), start)
        people = np.moveaxis(people, 1, -2)
        return people.reshape(*people.shape[:3], -1)

    def backward(self, gains: Floats) -> Floats:
        return _joined(by_duration.backward(self._estimate(slice(None)), self._apart(gains)))

    def changes(self, later: Floats) -> Floats:
        steps, later = self.steps, self._apart(later)[:, None]
        enter, carry = (nudges(p[..., : later.shape[3], :, :]) for p in (steps.enter, steps.carry))
        return _joined(enter @ later[:, :, :1] + carry @ later[:, :, steps.following])

    def weighed(self, people: Floats, changes: Floats) -> Floats:
        people = people.reshape(*people.shape[:3], len(self.layout), -1).swapaxes(2, 3)
        return people[:, None] @ self._apart(changes).swapaxes(-3, -4)

    def _estimate(self, ages: slice) -> by_duration.DurationSteps:
        steps = self.steps
        return replace(steps, enter=steps.enter[:, 0, :, ages], carry=steps.carry[:, 0, :, ages])

    def _apart(self, values: Floats) -> Floats:
        """Turn (..., A, C, M) into (..., D, A, S, M)."""
        shape = *values.shape[:-2], *self.layout.shape[:2], values.shape[-1]
        return values.reshape(shape).swapaxes(-3, -4)


def _product(first: Floats, second: Floats) -> Floats:
    """Multiply stacks (G, A, any, any). Small matrices are fastest with steps last in memory."""
    if first.shape[-1] > LANE_STATES:
        return np.ascontiguousarray(first) @ np.ascontiguousarray(second)
    sides = (np.ascontiguousarray(np.moveaxis(v, (-2, -1), (0, 1))) for v in (first, second))
    return np.moveaxis(np.einsum("ij...,jk...->ik...", *sides), (0, 1), (-2, -1))


def _joined(values: Floats) -> Floats:
    values = values.swapaxes(-3, -4)
    return values.reshape(*values.shape[:-3], -1, values.shape[-1])


def walk_of(cohort: Cohort, until: float | None, chain: Chain | None = None) -> Walk:
    """Return a table's walk; given its `chain`, one on that chain's cells."""
    whole = cohort.whole if isinstance(cohort, SplitDurations) else cohort
    if isinstance(whole, MarkovCohort):
        chain = chain or whole.chain(until)
        radix = None if whole.radix is None else whole.radix[:, :1]
        layout: Floats = np.eye(chain.size)[None]
        return _ChainWalk(chain.widths, layout, chain.states, 0 * chain.states, radix, chain)
    assert isinstance(whole, DurationCohort)
    schedule, radix = whole.schedule, None if whole.radix is None else whole.radix[:, 0]
    shape = schedule.durations, len(schedule.timed)
    cells = np.eye(shape[0] * shape[1]).reshape(*shape, -1)
    if chain is not None or whole is not cohort:
        chain = chain or cohort.chain(until)
        assert chain is not None
        layout = on_cells(schedule, cells.reshape(*shape, *shape))
        return _ChainWalk(
            chain.widths, layout, chain.states, schedule.chain_durations, radix, chain
        )
    steps = by_duration.solve_blocks(schedule, until)
    assert not steps.repeats
    ages = schedule.ordinary(schedule.flows[:1, :1, :, 0], None).pieces()
    widths = np.concatenate([piece.widths for piece in cut(ages, until)])
    durations, states = np.indices(shape).reshape(2, -1)
    members = np.eye(shape[1])[schedule.cell_states]
    return _BlockWalk(widths, cells, states, durations, radix, steps, members)


@dataclass(frozen=True)
class Totals:
    """Something that builds up along a life.

    Attributes
    ----------
    ahead : (G, A, C, M)
        What is still to come at the start of each step.
    own : (G, N, A, C, M)
        What each nudge adds to that through the step itself.
    forward
        As `Walk.forward`, with any discounting.
    """

    ahead: Floats
    own: Floats
    forward: Callable[[Floats, int, int], Floats]


def gained(walk: Walk, gains: Floats, changes: Floats) -> Totals:
    """Return the totals of `gains` (G, A, C, M) in each step, to which the nudges add `changes`."""
    ahead = walk.backward(gains)
    later = np.concatenate([ahead[:, 1:], 0 * ahead[:, :1]], axis=1)
    own = walk.changes(later)
    own += changes
    return Totals(ahead, own, walk.forward)


def found(walk: Walk, marks: Floats) -> Totals:
    """Return the totals of `marks` (G, A + 1, C, M), for being in a cell between two steps."""
    ahead = walk.backward(marks)
    return Totals(ahead[:, :-1], walk.changes(ahead[:, 1:]), walk.forward)


def earned(valuation: Valuation, first: int) -> Totals:
    """Return the totals of some rewards, from the step `first` on."""
    estimate = replace(valuation, chain=valuation.chain.of_draws(slice(0, 1)))
    size, steps = estimate.chain.size, len(estimate.chain.widths)
    ahead = estimate.moments(1, np.arange(first, steps))[1]
    own = nudges(valuation.steps_back(np.roll(ahead, -1, axis=2), first))
    # With nothing paid, a step carries values back by its discounted probabilities.
    nothing = dict.fromkeys(estimate.streams, Payments(np.zeros((1, size, size))))
    cells = np.broadcast_to(np.eye(size), (steps - first, size, size))
    p = replace(estimate, streams=nothing).steps_back(cells, first)[:, 0]

    def forward(start: Floats, step: int, last: int) -> Floats:
        return recursion.forward(p[:, step - first : last + 1 - first], start)

    before = [(0, 0), (0, 0), (first, 0), (0, 0), (0, 0)]
    return Totals(np.pad(ahead, before)[:, 0], np.pad(own, before), forward)


@dataclass(frozen=True)
class Starts:
    """Who each of B rows is about: the survivors of a cohort who are in some cells.

    Attributes
    ----------
    first : (G, B, C)
        The cohort at the table's first age.
    among, otherwise : (B, C)
        The cells that count, and where to start if nobody is in them.
    is_mix : (B,)
        Whether the cohort is the starting mix.
    """

    first: Floats
    among: Floats
    otherwise: Floats
    is_mix: Bools

    @classmethod
    def of(cls, walk: Walk, groups: int, by_birth: bool = False) -> "Starts":
        """Return everyone, if there is a starting mix; then those in each state, or born in it."""
        entrants, size = walk.layout[0], walk.layout.shape[1]
        among = np.ones(entrants.shape) if by_birth else np.eye(size)[walk.states].T
        first = np.broadcast_to(entrants * by_birth, (groups, *entrants.shape))
        if walk.radix is None:
            return cls(first, among, entrants, np.zeros(size, dtype=bool))
        mix = np.tensordot(walk.radix, walk.layout, 2)[:, None]
        is_mix = np.append(True, np.full(size, not by_birth))
        first = np.where(is_mix[:, None], mix, np.concatenate([first[:, :1], first], axis=1))
        everyone = np.ones((1, len(walk.states)))
        return cls(first, np.vstack([everyone, among]), np.vstack([0 * everyone, entrants]), is_mix)

    def take(self, rows: slice) -> "Starts":
        return Starts(
            self.first[:, rows], self.among[rows], self.otherwise[rows], self.is_mix[rows]
        )


@dataclass(frozen=True)
class Derivatives:
    """Values (G, B, M), and how they change.

    Attributes
    ----------
    by_step : (G, N, A, D, B, M)
        With each nudge, through those who start each step at each duration.
    by_mix : (G, D, S, B, M)
        With each share of the starting mix.
    """

    values: Floats
    by_step: Floats
    by_mix: Floats

    def __add__(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(*map(np.add, vars(self).values(), vars(other).values()))

    def as_shares(self) -> "Derivatives":
        """Divide by the last of the M values, and drop it."""
        whole = np.nan_to_num(recursion.ratio(np.ones(1), self.values[..., -1:]))
        shares = self.values[..., :-1] * whole

        def divided(slopes: Floats) -> Floats:
            across = (slice(None), *[None] * (slopes.ndim - 3))
            return (slopes[..., :-1] - shares[across] * slopes[..., -1:]) * whole[across]

        return Derivatives(shares, divided(self.by_step), divided(self.by_mix))


def derivatives(walk: Walk, totals: Totals, starts: Starts, step: int) -> Derivatives:
    """Return what is still to come at the start of a step, and its derivatives."""
    people, ahead = walk.forward(starts.first, 0, step), totals.ahead[:, step]
    counted = people[:, -1] * starts.among
    each = np.nan_to_num(recursion.ratio(starts.among, counted.sum(axis=-1, keepdims=True)))
    weights = recursion.ratio(counted, counted.sum(axis=-1, keepdims=True))
    weights = np.where(np.isnan(weights), starts.otherwise, weights)
    values = weights @ ahead

    onward = totals.forward(weights, step, len(walk.widths) - 1)
    by_step = walk.weighed(onward, totals.own[:, :, step:])
    if step:
        by_step = np.pad(by_step, [(0, 0), (0, 0), (step, 0), (0, 0), (0, 0), (0, 0)])
    by_mix = np.zeros((len(values), *walk.layout.shape[:2], *values.shape[1:]))
    # Earlier steps and the mix matter as far as they change who is counted.
    pulls = each[..., None] * (ahead[:, None] - values[:, :, None])
    for row in np.flatnonzero(pulls.any(axis=(0, 2, 3))).tolist():
        pull: Floats = np.zeros((len(values), step + 1, *ahead.shape[1:]))
        pull[:, -1] = pulls[:, row]
        pull = walk.backward(pull)
        by_mix[..., row, :] = starts.is_mix[row] * walk.layout @ pull[:, None, 0]
        if step:
            earlier = walk.weighed(people[:, :-1, row, None], walk.changes(pull[:, 1:]))
            by_step[:, :, :step, :, row] = earlier[..., 0, :]
    return Derivatives(values, by_step, by_mix)
