"""Islam's birth-death method: each state is a process of its own, fed by the others.

No matrix is formed before an open interval. The families behind the law of counts are here too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mslt import limits
from mslt.arrays import Floats, Ints
from mslt.core.cohorts import Cohort, Population, StationaryCohort
from mslt.core.count_laws import Families
from mslt.core.exponential import generator_matrix
from mslt.core.pieces import Split
from mslt.core.recursion import ratio
from mslt.errors import MsltError
from mslt.options import Close

TOLERANCE = 1e-13
MOST_ITERATIONS = 5_000
# The most expected jumps in one step of `exact_survivors`, which keeps its weights in range.
MOST_JUMPS = 30


@dataclass(frozen=True)
class Trajectory:
    """Each state's own process. All arrays are (..., A, S).

    Attributes
    ----------
    person_years
        The mean of survivors at both ends of an interval, times its width: Islam's equation 18.
    at_risk
        The integral of the state's own curve of survivors, from which its moves are counted.
    births, exits
        The rates lambda and mu. Lambda is 0 where a state is thin.
    arrivals
        Where a state is thin: those who enter it in the interval and are still there at its end.
    """

    survivors: Floats
    person_years: Floats
    at_risk: Floats
    births: Floats
    exits: Floats
    arrivals: Floats


@dataclass(frozen=True)
class BirthDeathCohort(Cohort):
    """Rates for M moves between S living states and K absorbing ones.

    Attributes
    ----------
    rates : (..., A, 1, M)
    origin, destination : (M,)
    widths : (A,)
    radix : (..., 1, S)
    exposure : (..., A, S), optional
        A real cohort's person-years. Without them the table's own are found by iteration.
    way_out : (..., 1, S), optional
        A stand-in death rate for states that an open last interval would trap.
    """

    rates: Floats
    origin: Ints
    destination: Ints
    widths: Floats
    close: Close
    radix: Floats
    exposure: Floats | None = None
    way_out: Floats | None = None
    split: Split | None = None

    @property
    def size(self) -> int:
        return int(self.radix.shape[-1])

    def population(self, until: float | None, moves: bool = False) -> Population:
        course, widths, rates = self.course(), self.widths, None
        # Years are the mean of the survivors at an interval's two ends, times its width.
        ends = (2 * course.person_years / widths[:, None] - course.survivors).clip(min=0.0)
        if self.close == "open":
            widths, rates = np.append(widths[:-1], np.inf), self._open_rates()
        table = StationaryCohort(course.survivors, course.person_years, widths, ends, rates)
        return (table if self.split is None else table.with_split(self.split)).population(until)

    def with_split(self, split: Split) -> "BirthDeathCohort":
        return replace(self, split=split)

    def born_in(self, until: float | None, moves: bool = False) -> Population:
        people = self.births().population(until)
        return Population(
            *(v[..., 0, :].swapaxes(-2, -3) for v in (people.survivors, people.person_years))
        )

    def births(self) -> "BirthDeathCohort":
        """Return the tables of those who start in each state, along one more leading axis.

        A real cohort's exposure is that of all its members, so these find their own by iteration.
        """
        limits.check("table cells", self.rates.size * self.size)
        return replace(
            self,
            rates=self.rates[..., None, :, :, :],
            radix=np.eye(self.size)[:, None],
            exposure=None,
            way_out=None if self.way_out is None else self.way_out[..., None, :, :],
        )

    def with_last_survivors(self) -> "BirthDeathCohort":
        """Repeat the last interval, so that one starts with the survivors at the table's end."""
        ages = np.append(np.arange(len(self.widths)), -1)
        exposure = None if self.exposure is None else self.exposure[..., ages, :]
        rates = self.rates[..., ages, :, :]
        return replace(self, rates=rates, widths=self.widths[ages], exposure=exposure)

    def birth_rates(self, course: Trajectory) -> Floats:
        """Return Islam's lambda (..., A, S), in thin states too; NaN in those that are empty."""
        rates, n = self.rates[..., 0, :], self.widths[:, None]
        # In a thin state it is the rate that leads to the table's survivors.
        growth = np.log1p(ratio(course.arrivals, course.survivors * np.exp(-n * course.exits))) / n
        own = ratio(self._entries(rates, course.at_risk), course.at_risk)
        found: Floats = np.where(course.arrivals > 0, growth, own)
        if self.exposure is None:
            return found
        observed = ratio(self._entries(rates, self.exposure), self.exposure)
        return np.where(np.isnan(observed), found, observed)

    def course(self) -> Trajectory:
        """Follow every state from the radix."""
        exits = self._exits()
        shape = np.broadcast_shapes(exits.shape, self.radix.shape)
        survivors, years, at_risk, births, arrivals = np.zeros((5, *shape))
        now = np.broadcast_to(self.radix[..., 0, :], survivors[..., 0, :].shape)
        for age, width in enumerate(self.widths):
            here = np.s_[..., age, :]
            survivors[here] = now
            if age < len(self.widths) - 1 or self.close == "stop":
                later, at_risk[here], births[here], arrivals[here] = self._step(
                    age, now, exits[here]
                )
                years[here], now = width * (now + later) / 2, later
            else:
                last = width * now / 2 if self.close == "die" else self._for_ever(now)
                years[here] = at_risk[here] = last
        return Trajectory(
            survivors, years, at_risk, births, np.broadcast_to(exits, shape), arrivals
        )

    def exact_survivors(self, start: Floats) -> Floats:
        """Return survivors (..., A, B, S) of B cohorts (..., B, S) under constant rates.

        Uniformisation needs only the list of moves, and adds no negative terms.
        """
        exits = self._exits()[..., None, :]
        now = np.broadcast_to(start, np.broadcast_shapes(start.shape, exits[..., 0, :, :].shape))
        survivors = [now]
        for age, width in enumerate(self.widths[:-1]):
            rates, leaving = self.rates[..., age, :, :], exits[..., age, :, :]
            pace = float(leaving.max())
            steps = math.ceil(pace * width / MOST_JUMPS)
            for _ in range(steps):
                jumps, term, count = pace * width / steps, now, 0
                weight = math.exp(-jumps)
                now = weight * term
                while count < jumps or weight > 1e-18:
                    count += 1
                    weight *= jumps / count
                    term = term * (1 - leaving / pace) + self._entries(rates, term) / pace
                    now = now + weight * term
            survivors.append(now)
        return np.stack(survivors, axis=-3)

    def _step(self, age: int, now: Floats, exits: Floats) -> tuple[Floats, ...]:
        """Return survivors at an interval's end, with its years at risk, birth rates and arrivals.

        Moves are counted from the years under each state's own curve. Counting them from the mean
        of its two ends would create people wherever a state empties fast.
        """
        n, rates = self.widths[age], self.rates[..., age, 0, :]
        still_there = mean_decay(n * exits)
        entrant_years = n * _entrant_share(n * exits)
        observed, thin = None, np.zeros(now.shape, dtype=bool)
        if self.exposure is not None:
            at_risk = self.exposure[..., age, :]
            entered = self._entries(rates, at_risk)
            thin = thin | (at_risk / n <= entered)
            observed = entered / np.where(thin, np.inf, at_risk)
        years = n * now * still_there
        for _ in range(MOST_ITERATIONS):
            entries = self._entries(rates, years)
            # A state that has once been thin stays so, or the iteration could swing between rules.
            thin = thin | (now <= entries)
            births = entries / np.where(thin, np.inf, years) if observed is None else observed
            births, arrivals = births * ~thin, entries * still_there * thin
            net = n * (exits - births)
            change = n * now * mean_decay(net) + entries * entrant_years * thin - years
            if (np.abs(change) <= TOLERANCE * years + 1e-30 * now.sum(axis=-1)[..., None]).all():
                return now * np.exp(-net) + arrivals, years, births, arrivals
            years = years + change / 2
        raise MsltError(
            f"The birth-death iteration did not settle in interval {age + 1}: its rates are too "
            "high for its width. Use narrower intervals, or mslt rates."
        )

    def _for_ever(self, now: Floats) -> Floats:
        leaving = -generator_matrix(self._open_rates()).swapaxes(-1, -2)
        return np.linalg.solve(leaving, now[..., None])[..., 0]

    def _open_rates(self) -> Floats:
        last = self.rates[..., -1, 0, :]
        columns = self.size + 1
        cells = self.origin * columns + np.minimum(self.destination, self.size)
        rates = _totals(last, cells, self.size * columns).reshape(*last.shape[:-1], -1, columns)
        if self.way_out is not None:
            rates[..., -1] += self.way_out[..., 0, :]
        return rates

    def _exits(self) -> Floats:
        return _totals(self.rates[..., 0, :], self.origin, self.size)

    def _entries(self, rates: Floats, years: Floats) -> Floats:
        moves = rates * years[..., self.origin]
        return _totals(moves, np.minimum(self.destination, self.size), self.size + 1)[..., :-1]


def mean_decay(exponent: Floats) -> Floats:
    """Return `(1 - exp(-x)) / x`, which is 1 at 0."""
    return np.divide(-np.expm1(-exponent), exponent, np.ones(exponent.shape), where=exponent != 0)


def _entrant_share(exponent: Floats) -> Floats:
    """Return the share of an interval that is lived in a state by those who enter it evenly."""
    return np.divide(1 - mean_decay(exponent), exponent, 0.5 - exponent / 6, where=exponent > 1e-5)


def _totals(values: Floats, places: Ints, size: int) -> Floats:
    """Add up `values` (..., M) into (..., size) by their `places` (M,)."""
    tables = math.prod(values.shape[:-1])
    cells = (np.arange(tables)[:, None] * size + places).ravel()
    sums = np.bincount(cells, values.ravel(), tables * size).astype(np.float64, copy=False)
    return sums.reshape(*values.shape[:-1], size)


def islam_families(course: Trajectory, births: Floats, widths: Floats) -> Families:
    """Return the one kind of family (..., A, S, 1) of each state under Islam's equations.

    `course` counts people. The founders are the radix or, where that is 0, those in the state at
    the first age at which it holds anyone. Before then the size is 0.
    """
    net = widths[:, None] * (course.exits - np.nan_to_num(births))
    growth, born = np.exp(-net), widths[:, None] * np.nan_to_num(births) * mean_decay(net)
    founders, size, spread = np.zeros((3, *net.shape))
    for age in range(len(widths)):
        here, before = np.s_[..., age, :], np.s_[..., age - 1, :]
        is_founded, people = founders[before] > 0, np.round(course.survivors[here])
        founders[here] = np.where(is_founded, founders[before], people)
        size[here] = np.where(is_founded, size[before] * growth[before], people > 0)
        spread[here] = is_founded * (spread[before] * growth[before] + born[before])
    return Families(*(each[..., None] for each in (founders, 0 * size, size, spread)))


def birth_death_families(course: Trajectory, widths: Floats, at: Ints) -> Families:
    """Return the families (..., len(at), S, A) at the intervals `at`, with arrivals where thin.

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
