"""What a life table can be asked on arrays, whichever method made it.

`until` is always in years since the table's first age, or None for the whole table. Arrays that
it cuts short have fewer intervals; steps that it unrolls from an open interval come extra.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core import recursion
from mslt.core.chains import Chain
from mslt.core.pieces import Intervals, Piece, cut, intervals
from mslt.core.schedules import Schedule
from mslt.errors import MsltError


@dataclass(frozen=True)
class Population:
    """B cohorts followed from the first age, each of size 1.

    Attributes
    ----------
    survivors, person_years : (..., A, B, S)
    moves : (..., A, B, S, S + K), optional
        The expected number of moves in each interval; zero on the diagonal.
    """

    survivors: Floats
    person_years: Floats
    moves: Floats | None = None

    @property
    def expectancies(self) -> Floats:
        """Years (..., A, B, S) ahead in each state for a member of the cohort alive at each age."""
        alive = self.survivors.sum(axis=-1, keepdims=True)
        return recursion.ratio(recursion.remaining(self.person_years), alive)


class Cohort(ABC):
    """A batch of life tables. Leading axes are (groups, draws)."""

    @abstractmethod
    def population(self, until: float | None, moves: bool = False) -> Population | None:
        """Follow the table's starting mix (B = 1); None where it has none."""

    def born_in(self, until: float | None, moves: bool = False) -> Population | None:
        """Follow one cohort from each state (B = S); None without transition probabilities."""
        return None

    def by_start(self, until: float | None) -> Floats | None:
        """Return `E` (..., A, S, S); None without transition probabilities."""
        return None

    def expectancies(self, until: float | None, at: Ints) -> tuple[Floats | None, Floats | None]:
        """Return years at the intervals `at`: for the population (..., 1, S), and by start."""
        population, by_start = self.population(until), self.by_start(until)
        return (
            None if population is None else population.expectancies[..., at, :, :],
            None if by_start is None else by_start[..., at, :, :],
        )

    def chain(self, until: float | None) -> Chain | None:
        """Return the table as a chain on C cells; None without transition probabilities."""
        return None

    def chain_starts(self, at: Ints) -> tuple[Floats | None, Floats]:
        """Return how people are spread over the cells of `chain` at the intervals `at`.

        The first is for the population (..., len(at), 1, C), the second for those in each state
        (..., len(at), S, C). They are the starts that `expectancies` has.
        """
        raise NotImplementedError

    def scaled(self, factors: Floats) -> "Cohort | None":
        """Multiply each move's rate by `factors` (..., A, S, S + K); None if there are no rates."""
        return None


@dataclass(frozen=True)
class MarkovCohort(Cohort):
    """A schedule and, where known, the shares (..., S) that start in each state."""

    schedule: Schedule
    radix: Floats | None = None

    def pieces(self, until: float | None) -> tuple[Piece, ...]:
        return cut(self.schedule.pieces(), until)

    def intervals(self, until: float | None) -> Intervals:
        return intervals(self.pieces(until))

    def population(self, until: float | None, moves: bool = False) -> Population | None:
        if self.radix is None:
            return None
        return _follow(self.intervals(until), self.radix[..., None, :], moves)

    def born_in(self, until: float | None, moves: bool = False) -> Population:
        return _follow(self.intervals(until), np.eye(self.schedule.flows.shape[-2]), moves)

    def by_start(self, until: float | None) -> Floats:
        steps = self.intervals(until)
        return recursion.backward(steps.p, steps.y)

    def expectancies(self, until: float | None, at: Ints) -> tuple[Floats | None, Floats]:
        steps = self.intervals(until)
        by_start = recursion.backward(steps.p, steps.y)[..., at, :, :]
        mix = self.mix(steps.p, at)
        return None if mix is None else mix @ by_start, by_start

    def chain(self, until: float | None) -> Chain:
        return Chain(self.pieces(until), np.arange(self.schedule.flows.shape[-2]))

    def chain_starts(self, at: Ints) -> tuple[Floats | None, Floats]:
        size = self.schedule.flows.shape[-2]
        by_state = np.broadcast_to(np.eye(size), (1, 1, len(at), size, size))
        if self.radix is None:
            return None, by_state
        needed = self.schedule.widths[: int(at.max()) + 1]
        return self.mix(self.intervals(float(needed.sum())).p, at), by_state

    def scaled(self, factors: Floats) -> "MarkovCohort":
        return replace(self, schedule=self.schedule.scaled(factors))

    def mix(self, p: Floats, at: Ints) -> Floats | None:
        """Return the shares (..., len(at), 1, S) of the living in each state; NaN if none live."""
        if self.radix is None:
            return None
        needed = p[..., : int(at.max()) + 1, :, :]
        survivors = recursion.forward(needed, self.radix[..., None, :])[..., at, :, :]
        return recursion.ratio(survivors, survivors.sum(axis=-1, keepdims=True))


@dataclass(frozen=True)
class StationaryCohort(Cohort):
    """Survivors and person-years (..., A, S) with no transition probabilities behind them.

    `widths` (A,) ends in inf where the last interval is open.
    """

    survivors: Floats
    person_years: Floats
    widths: Floats

    def population(self, until: float | None, moves: bool = False) -> Population:
        kept = len(self.widths)
        ends = np.cumsum(self.widths)
        if until is not None and until < ends[-1]:
            kept = int(np.abs(ends - until).argmin()) + 1
            if abs(ends[kept - 1] - until) > AGE_TOLERANCE:
                raise MsltError(
                    "--until falls inside an age interval, and this method does not say when in "
                    "an interval its years are lived. Choose an age at which an interval starts."
                )
        survivors, person_years = np.broadcast_arrays(self.survivors, self.person_years)
        return Population(survivors[..., :kept, None, :], person_years[..., :kept, None, :])


def _follow(steps: Intervals, start: Floats, moves: bool) -> Population:
    survivors = recursion.forward(steps.p, start)
    counts = None
    if moves:
        changes = steps.flows * (1 - np.eye(*steps.flows.shape[-2:]))
        counts = (survivors @ steps.at_risk)[..., None] * changes[..., None, :, :]
    return Population(survivors, survivors @ steps.y, counts)
