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
from mslt.core.exponential import exp_and_integral, generator_matrix
from mslt.core.pieces import SAME_AGE, Intervals, Piece, Split, cut, intervals, locate
from mslt.core.schedules import Schedule
from mslt.core.spreading import spread
from mslt.errors import MsltError


@dataclass(frozen=True)
class Population:
    """B cohorts followed from the first age, each of size 1.

    Attributes
    ----------
    survivors, person_years : (..., A, B, S)
    moves : (..., A, B, S, S + K), optional
        The expected number of moves in each interval; zero on the diagonal.
    deaths : (..., A, B), optional
        In place of `moves`, where only the deaths in all states together are known.
    """

    survivors: Floats
    person_years: Floats
    moves: Floats | None = None
    deaths: Floats | None = None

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

    def with_split(self, split: Split) -> "Cohort":
        """Return the table with more intervals. It can be asked, but not changed or saved."""
        raise NotImplementedError


@dataclass(frozen=True)
class MarkovCohort(Cohort):
    """A schedule and, where known, the shares (..., S) that start in each state."""

    schedule: Schedule
    radix: Floats | None = None
    split: Split | None = None

    def uncut_pieces(self) -> tuple[Piece, ...]:
        pieces = self.schedule.pieces()
        return pieces if self.split is None else self.split.divided(pieces)

    def pieces(self, until: float | None) -> tuple[Piece, ...]:
        pieces = cut(self.uncut_pieces(), until)
        return pieces if self.split is None else self.split.ended(pieces)

    def with_split(self, split: Split) -> "MarkovCohort":
        return replace(self, split=split)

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
        needed = float(self.schedule.widths[: int(at.max()) + 1].sum())
        return self.mix(self.intervals(None if self.split else needed).p, at), by_state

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

    Attributes
    ----------
    widths : (A,)
        They end in inf where the last interval is open.
    ends : (..., A, S), optional
        The survivors at the end of each interval. Default: those who start the next, with this
        one's prevalence, which leaves the end of a closed last interval unknown.
    open_rates : (..., S, S + K), optional
        The rates of an open interval. Default: a constant death rate, and no moves.
    """

    survivors: Floats
    person_years: Floats
    widths: Floats
    ends: Floats | None = None
    open_rates: Floats | None = None
    final: float | None = None

    def population(self, until: float | None, moves: bool = False) -> Population:
        table = self if until is None else self._divided(until)
        starts = np.append(0.0, np.cumsum(table.widths[:-1]))
        kept = len(starts) if until is None else int((starts < until - AGE_TOLERANCE).sum())
        survivors, years = np.broadcast_arrays(table.survivors, table.person_years)
        deaths = table._deaths()[..., :kept, None] if moves else None
        if self.final is not None and table.widths[:kept].sum() < self.final + SAME_AGE:
            last = table._ends(kept - 1) if kept == len(starts) else survivors[..., kept, :]
            survivors, years = _inserted(survivors, kept, last), _inserted(years, kept, 0 * last)
            deaths = None if deaths is None else _inserted(deaths, kept, np.zeros(1))
            kept += 1
        return Population(survivors[..., :kept, None, :], years[..., :kept, None, :], None, deaths)

    def with_split(self, split: Split) -> "StationaryCohort":
        table = self
        for edge in split.edges:
            table = table._divided(edge)
        return replace(table, final=split.final)

    def _deaths(self) -> Floats:
        alive = self.survivors.sum(axis=-1)
        left: Floats | float = 0.0
        if np.isfinite(self.widths[-1]):
            left = np.nan if self.ends is None else self.ends[..., -1:, :].sum(axis=-1)
        left = np.broadcast_to(left, alive[..., :1].shape)
        return alive - np.concatenate([alive[..., 1:], left], axis=-1)

    def _ends(self, step: int) -> Floats:
        if self.ends is not None:
            return self.ends[..., step, :]
        if step == len(self.widths) - 1:
            raise MsltError(
                "This saved table does not hold the survivors at the end of its last interval. "
                "Make it again, or choose an age no later than that interval's start."
            )
        now, later = self.survivors[..., step, :], self.survivors[..., step + 1, :]
        surviving = recursion.ratio(*(each.sum(axis=-1, keepdims=True) for each in (later, now)))
        return now * np.nan_to_num(surviving)

    def _divided(self, edge: float) -> "StationaryCohort":
        """Split the interval that holds `edge`, keeping its survivors and person-years."""
        if (found := locate(self.widths, edge)) is None:
            return self
        (step, years), size = found, self.survivors.shape[-1]
        start, lived = self.survivors[..., step, :], self.person_years[..., step, :]
        if np.isfinite(width := self.widths[step]):
            end = self._ends(step)
            mean = np.nan_to_num(recursion.ratio(lived / width - end, start - end))
            share, before, _ = spread(mean, years / width)
            left = (start - end) * share
            middle, first = start - left, years * (start - left) + width * before * left
        else:
            if self.open_rates is None:
                q: Floats = -np.eye(size) * np.nan_to_num(recursion.ratio(start, lived))[..., None]
            else:
                q = generator_matrix(self.open_rates)
            middle, first = (
                (start[..., None, :] @ m)[..., 0, :] for m in exp_and_integral(q, years)
            )
        person_years = _inserted(self.person_years, step, first)
        person_years[..., step + 1, :] -= first
        return replace(
            self,
            survivors=_inserted(self.survivors, step + 1, middle),
            person_years=person_years,
            widths=np.concatenate(
                [self.widths[:step], [years, width - years], self.widths[step + 1 :]]
            ),
            ends=None if self.ends is None else _inserted(self.ends, step, middle),
        )


def _inserted(values: Floats, step: int, row: Floats) -> Floats:
    """Put a `row` (..., S) into `values` (..., A, S) before a step."""
    leading = np.broadcast_shapes(values.shape[:-2], row.shape[:-1])
    parts = values[..., :step, :], row[..., None, :], values[..., step:, :]
    return np.concatenate([np.broadcast_to(p, leading + p.shape[-2:]) for p in parts], axis=-2)


def _follow(steps: Intervals, start: Floats, moves: bool) -> Population:
    survivors = recursion.forward(steps.p, start)
    counts = None
    if moves:
        changes = steps.flows * (1 - np.eye(*steps.flows.shape[-2:]))
        counts = (survivors @ steps.at_risk)[..., None] * changes[..., None, :, :]
    return Population(survivors, survivors @ steps.y, counts)
