"""Scaling mortality by age until a table's population survives as a given life table does."""

from dataclasses import dataclass

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core import recursion
from mslt.core.cohorts import Cohort

TOLERANCE = 1e-11
MOST_ROUNDS = 200
# Factors stay within exp(-LIMIT) and exp(LIMIT), so that a hopeless search stays finite.
LIMIT = 20.0
NO_DEATHS = 1e-14
# A life table with less mortality than this in a run has none, but for rounding.
LEAST_TARGET = 1e-11


@dataclass(frozen=True)
class Runs:
    """Runs of steps that each get one factor.

    Attributes
    ----------
    bounds : (R + 1,)
        The first step of each run, and the step after the last run.
    is_open
        Whether the last run goes on for ever.
    steps, states, causes
        The table's numbers of steps, living states and absorbing states.
    lengths : (R,), optional
        In years.
    """

    bounds: Ints
    is_open: bool
    steps: int
    states: int
    causes: int
    lengths: Floats | None = None

    def mortality(self, cohort: Cohort, later: Floats | None = None) -> Floats:
        """Return each run's cumulative hazard (..., R); for an open run, 1 / life expectancy.

        Given the years (..., R) that lie `later` than each run, return in place of the hazard the
        years that its deaths take from a life.
        """
        people = cohort.population(None, moves=self.bounds[-1] == self.steps and not self.is_open)
        assert people is not None
        alive = people.survivors.sum(axis=(-2, -1))
        left = alive[..., -1:]
        if people.moves is not None:
            left = left - people.moves[..., -1:, 0, :, self.states :].sum(axis=(-2, -1))
        alive = np.concatenate([alive, left], axis=-1)[..., self.bounds]
        with np.errstate(divide="ignore", invalid="ignore"):
            found = -np.log(alive[..., 1:] / alive[..., :-1])
        if later is not None:
            assert self.lengths is not None
            lived = people.person_years[..., : self.bounds[-1], :, :].sum(axis=(-2, -1))
            lived = recursion.ratio(
                np.add.reduceat(lived, self.bounds[:-1], axis=-1), alive[..., :-1]
            )
            lost = self.lengths - lived - np.expm1(-found) * later
            found = np.where(np.abs(found) < NO_DEATHS, 0.0, lost)
        if self.is_open:
            years = people.person_years[..., self.bounds[-2] :, :, :].sum(axis=(-3, -2, -1))
            found[..., -1] = recursion.ratio(alive[..., -2], years)
        return found

    def scaled(self, cohort: Cohort, factors: Floats) -> Cohort:
        """Multiply every rate of absorption in each run by its factor (..., R)."""
        by_step = np.ones((*factors.shape[:-1], self.steps, self.states, self.states + self.causes))
        repeated = np.repeat(factors, np.diff(self.bounds), axis=-1)
        by_step[..., : self.bounds[-1], :, self.states :] = repeated[..., None, None]
        result = cohort.scaled(by_step)
        assert result is not None
        return result

    def solve(
        self, cohort: Cohort, target: Floats, later: Floats | None = None
    ) -> tuple[Floats, Bools, Bools]:
        """Return the factors (..., R) that give the `target` mortality.

        Also marks the runs that have no deaths to scale, which keep a factor of 1, and the others
        that no factor fits. A run depends on earlier ones only through the mix of states, so all
        take secant steps at once, on logarithms.
        """
        found = self.mortality(cohort, later)
        empty = np.abs(found) < NO_DEATHS
        kept = np.broadcast_to(target > LEAST_TARGET, found.shape) | empty
        logs, slope = np.zeros(found.shape), np.ones(found.shape)
        if not kept.all():
            found = self.mortality(self.scaled(cohort, kept * 1.0), later)
        step, before = np.zeros(found.shape), np.zeros(found.shape)
        for _ in range(MOST_ROUNDS):
            with np.errstate(divide="ignore", invalid="ignore"):
                miss = np.nan_to_num(np.log(found / target), nan=1.0, posinf=1.0, neginf=-1.0)
            unmet = (
                kept
                & ~empty
                & ~(
                    np.abs(found - target)
                    <= TOLERANCE * target + (1e-14 if later is None else 1e-11)
                )
            )
            if not unmet.any():
                break
            miss = np.where(unmet, miss, 0.0)
            np.divide(miss - before, step, out=slope, where=unmet & (step != 0))
            step, before = (-miss / slope.clip(0.25, 4.0)).clip(-2.0, 2.0), miss
            logs = (logs + step).clip(-LIMIT, LIMIT)
            found = self.mortality(self.scaled(cohort, kept * np.exp(logs)), later)
        return np.where(kept, np.exp(logs), 0.0), empty, unmet
