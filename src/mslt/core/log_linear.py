"""Expectancies of very many tables with log-linear rates, which never hold those rates."""

from dataclasses import dataclass

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core import pieces, recursion
from mslt.core.cohorts import Cohort, MarkovCohort, Population
from mslt.core.schedules import AgeSteps


@dataclass(frozen=True)
class LogLinearMembers(Cohort):
    """The members (groups, draws, kinds) of a mixture, of which only expectancies can be asked.

    Attributes
    ----------
    points : (draws, M, C)
    x : (groups, kinds, A, C)
        The design rows of the closed `steps`. Log rates are held within `limits`.
    moves : (M, 2)
        The origin and the target of each.
    rest
        The steps that follow them, with the table's starting mix.
    """

    points: Floats
    x: Floats
    moves: Ints
    limits: tuple[float, float]
    steps: AgeSteps
    rest: MarkovCohort

    @property
    def radix(self) -> Floats | None:
        return self.rest.radix

    def population(self, until: float | None, moves: bool = False) -> Population | None:
        raise NotImplementedError

    def joined(self, until: float | None, at: Ints) -> tuple[Floats, Floats, Ints]:
        """Return `P` and `Y` of the runs of steps that `at` divides, and the run of each `at`."""
        from mslt.core import kernels

        steps, size = self.steps, self.rest.schedule.flows.shape[-2]
        widths, span = steps.widths, float(steps.widths.sum())
        widths = widths if until is None else pieces.widths_within(widths, until)
        starts = np.union1d(at, [0, len(steps.widths)])
        closed = starts[starts < len(widths)]
        p, y = kernels.log_linear(
            self.points, self.x, self.moves, self.limits, steps.partner, widths, closed, size
        )
        if until is None or until > span + AGE_TOLERANCE:
            rest = self.rest.intervals(None if until is None else until - span)
            later = recursion.merge_steps(rest.p, rest.y, starts[len(closed) :] - len(widths))
            p, y = pieces.join([p, later[0]]), pieces.join([y, later[1]])
        return p, y, np.searchsorted(starts, at)
