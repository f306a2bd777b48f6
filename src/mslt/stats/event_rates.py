"""The likelihood of dated histories under log-linear rates.

A spell adds the log rate of the move that ends it, less the integral of every rate out of its
state. With the integral as a weighted sum over nodes, that is a Poisson regression's likelihood.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.stats.ascent import FreeParameters

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Beyond this log rate the likelihood is as good as -inf, and exp would overflow.
HIGHEST = 300.0


class MoveRows(NamedTuple):
    """What one move's likelihood needs, for N spells and the R nodes of its origin.

    Attributes
    ----------
    x : (R, C)
    years : (N, R)
        The time that each spell spends at each node.
    ended : (E,)
        The spells that the move ends.
    at_events : (E, C)
    """

    x: Floats
    years: "csr_array"
    ended: Ints
    at_events: Floats


@dataclass(frozen=True)
class EventLikelihood(FreeParameters):
    """`places` holds, for each move, the parameters (C,) that multiply its columns."""

    moves: Sequence[MoveRows]
    places: Sequence[Ints]
    basis: Floats | None = None

    @property
    def size(self) -> int:
        return int(self.moves[0].years.shape[0])

    def __call__(
        self, point: Floats, weights: Floats, jobs: int | None = None
    ) -> tuple[float, Floats]:
        """Return the weighted log-likelihood and its gradient."""
        point = self.from_free(point)
        value, gradient = 0.0, np.zeros(len(point))
        for move, own, expected in self._expected(point, weights):
            seen = weights[move.ended] @ move.at_events
            value += seen @ point[own] - expected.sum()
            gradient[own] += seen - expected @ move.x
        return float(value), self.to_free(gradient)

    def value(self, point: Floats, weights: Floats) -> float:
        return self(point, weights)[0]

    def information(self, point: Floats, weights: Floats) -> Floats:
        """Return minus the Hessian (F, F)."""
        point = self.from_free(point)
        total = np.zeros((len(point), len(point)))
        for move, own, expected in self._expected(point, weights):
            total[np.ix_(own, own)] += (move.x.T * expected) @ move.x
        return self.to_free(self.to_free(total).T)

    def scores(self, point: Floats, weights: Floats, jobs: int | None = None) -> Floats:
        """Return each spell's weighted gradient (N, F)."""
        point = self.from_free(point)
        scores = np.zeros((len(point), self.size))
        for move, own in zip(self.moves, self.places, strict=True):
            part = -(move.years @ (move.x * _rates(move, point[own])[:, None]))
            part[move.ended] += move.at_events
            scores[own] += part.T
        scores *= weights
        return self.to_free(scores.T)

    def expected(self, point: Floats) -> Floats:
        """Return each spell's cumulative rate of each move (N, M)."""
        pairs = zip(self.moves, self.rates(point), strict=True)
        return np.column_stack([move.years @ rates for move, rates in pairs])

    def rates(self, point: Floats) -> list[Floats]:
        """Return each move's rates (R,) at the nodes of its origin."""
        point, pairs = self.from_free(point), zip(self.moves, self.places, strict=True)
        return [_rates(move, point[own]) for move, own in pairs]

    def crude(self, weights: Floats) -> Floats:
        """Return (M,): the log of events over exposure, with half an event added."""
        events = np.array([weights[move.ended].sum() for move in self.moves])
        exposure = np.array([(weights @ move.years).sum() for move in self.moves])
        return np.log((events + 0.5) / np.where(exposure > 0, exposure, exposure.max()))

    def _expected(self, point: Floats, weights: Floats) -> Iterator[tuple[MoveRows, Ints, Floats]]:
        """Yield each move, with the events that it is expected to have at each node."""
        years, exposure = None, np.zeros(0)
        for move, own in zip(self.moves, self.places, strict=True):
            if move.years is not years:
                years, exposure = move.years, weights @ move.years
            yield move, own, exposure * _rates(move, point[own])


def _rates(move: MoveRows, coefficients: Floats) -> Floats:
    return np.exp(np.minimum(move.x @ coefficients, HIGHEST))


def gauss_nodes(starts: Floats, ends: Floats, order: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights (pieces, order) of Gauss-Legendre quadrature."""
    points, weights = np.polynomial.legendre.leggauss(order)
    half = (ends - starts)[:, None] / 2
    return starts[:, None] + half * (1 + points), half * weights
