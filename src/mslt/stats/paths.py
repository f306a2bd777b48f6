"""The likelihood of a Markov chain that is seen only now and then.

A *path* runs from a visit with a known state to the next one, through any visits at which the
person was alive in an unknown state. Paths are independent. Each is a row of *pieces*, within
which the rates, or the probabilities of an embedded chain, are constant.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core.compiling import PATH_LANES, UNKNOWN_END
from mslt.core.parallel import map_threads

# A batch this small stays in the cache, and its products stay on one BLAS thread.
SLOTS_PER_BATCH = 256

_UNWANTED = np.empty((0, 0, PATH_LANES))


@dataclass(frozen=True)
class Transitions:
    """The M moves that can happen. States are numbered with the `living` ones first.

    With `embedded`, a move's linear predictor is its log odds against staying for one step;
    otherwise it is the log of its rate.
    """

    origin: Ints
    target: Ints
    living: int
    embedded: bool = False

    def flows(self, predictors: Floats) -> Floats:
        """Turn linear predictors (..., M, n) into rates, or probabilities per step."""
        # No rate near the cap is ever kept: it only saves a wild trial from overflow.
        odds = np.exp(np.minimum(predictors, 300.0))
        return odds / (1 + self._rivals @ odds) if self.embedded else odds

    def through_link(self, flows: Floats, slopes: Floats) -> Floats:
        """Turn derivatives (M, n) with respect to flows into those for the linear predictors."""
        slopes = slopes * flows
        return slopes - flows * (self._rivals @ slopes) if self.embedded else slopes

    @property
    def _rivals(self) -> Floats:
        return (self.origin[:, None] == self.origin).astype(float)


@dataclass(frozen=True)
class Paths:
    """R paths and their N pieces.

    Attributes
    ----------
    start, end : (R,)
        States. An end may be absorbing, or UNKNOWN for any living state.
    instant : (R,)
        Whether the last piece is the instant of a dated death: it has width 1 and gives a rate.
    path : (N,)
        Each piece's path, in rising order.
    widths : (N,)
        Years, or the fraction of a step of an embedded chain.
    fatal : (N,)
        Whether the path's death may have happened in the piece.
    """

    start: Ints
    end: Ints
    instant: Bools
    path: Ints
    widths: Floats
    fatal: Bools


@dataclass(frozen=True)
class Batch:
    """Paths laid out for the kernel: blocks of PATH_LANES paths, with one slot for each piece.

    Spare slots have no width, and spare lanes no weight.

    Attributes
    ----------
    x : (C, slots * PATH_LANES)
    widths, caught : (slots, PATH_LANES)
        `caught` is the absorbing state whose entrants count towards the likelihood, if any.
    single : (slots,)
        Whether the slot is one step of a discrete chain.
    firsts : (blocks + 1,)
        The first slot of each block.
    paths, start, end : (blocks, PATH_LANES)
        `paths` is -1 in a spare lane. Any absorbing `end` is numbered S.
    """

    x: Floats
    widths: Floats
    caught: Ints
    single: Bools
    firsts: Ints
    paths: Ints
    start: Ints
    end: Ints


class Likelihood:
    """The log-likelihood of some paths, as a function of P coefficients.

    Parameters
    ----------
    x : (N, C)
        The design row of each piece.
    uses : (M, C)
        The columns that each move has a coefficient for. Coefficients run move by move.
    """

    def __init__(self, chain: Transitions, paths: Paths, x: Floats, uses: Bools) -> None:
        self.chain, self.uses, self.size = chain, uses, len(paths.start)
        self._batches, self._cells = _lay_out(chain, paths, x)

    def __call__(
        self, coefficients: Floats, weights: Floats, jobs: int | None = None
    ) -> tuple[float, Floats]:
        """Return the log-likelihood, with `weights` (R,), and its gradient. It may be -inf."""
        padded = np.append(weights, 0.0)

        def work(batch: Batch) -> tuple[float, Floats]:
            value, slopes = self._slopes(batch, coefficients, padded)
            return value, slopes @ batch.x.T

        values, gradients = zip(*map_threads(work, self._batches, jobs), strict=True)
        return sum(values), np.sum(gradients, axis=0)[self.uses]

    def scores(self, coefficients: Floats, weights: Floats, jobs: int | None = None) -> Floats:
        """Return each path's weighted part (R, P) of the gradient."""
        padded = np.append(weights, 0.0)
        scores = np.empty((self.size + 1, len(coefficients)))
        moves, columns = np.nonzero(self.uses)

        def work(batch: Batch) -> None:
            parts = self._slopes(batch, coefficients, padded)[1][moves] * batch.x[columns]
            parts = np.add.reduceat(
                parts.reshape(len(moves), -1, PATH_LANES), batch.firsts[:-1], axis=1
            )
            scores[batch.paths.ravel()] = parts.reshape(len(moves), -1).T

        map_threads(work, self._batches, jobs)
        return scores[:-1]

    def value(self, coefficients: Floats, weights: Floats) -> float:
        """Return the log-likelihood alone, which takes half the time."""
        padded = np.append(weights, 0.0)
        return sum(
            self._carry(batch, self._flows(batch, coefficients), padded) for batch in self._batches
        )

    def reached(self, coefficients: Floats, absorbing: int) -> Floats:
        """Return (N, S + 1): the probability, by the end of each piece, of each living state and of
        having entered one absorbing state, given only the start of the path."""
        parts, no_weights = [], np.zeros(self.size + 1)
        for batch in self._batches:
            reached = np.zeros((len(batch.single), self.chain.living + 1, PATH_LANES))
            open_to_all = replace(batch, caught=np.full_like(batch.caught, absorbing))
            self._carry(open_to_all, self._flows(batch, coefficients), no_weights, reached=reached)
            parts.append(reached.swapaxes(1, 2).reshape(-1, self.chain.living + 1))
        return np.concatenate(parts)[self._cells]

    def _flows(self, batch: Batch, coefficients: Floats) -> Floats:
        return self.chain.flows(by_move(coefficients, self.uses) @ batch.x)

    def _slopes(self, batch: Batch, coefficients: Floats, weights: Floats) -> tuple[float, Floats]:
        flows = self._flows(batch, coefficients)
        slopes = np.empty(flows.shape)
        value = self._carry(batch, flows, weights, slopes.reshape(len(flows), -1, PATH_LANES))
        if not np.isfinite(value):
            return -np.inf, np.zeros(flows.shape)
        return value, self.chain.through_link(flows, slopes)

    def _carry(
        self,
        batch: Batch,
        flows: Floats,
        weights: Floats,
        slopes: Floats = _UNWANTED,
        reached: Floats = _UNWANTED,
    ) -> float:
        from mslt.stats.path_kernel import carry

        return carry(
            flows.reshape(len(flows), -1, PATH_LANES),
            batch.widths,
            batch.caught,
            batch.single,
            batch.firsts,
            batch.start,
            batch.end,
            weights[batch.paths],
            np.array(self.chain.origin, dtype=np.int64),
            np.array(self.chain.target, dtype=np.int64),
            self.chain.living,
            slopes,
            reached,
        )


def by_move(coefficients: Floats, uses: Bools) -> Floats:
    """Spread (..., P) over (..., M, C), with 0 where a move does not use a column."""
    spread = np.zeros((*coefficients.shape[:-1], *uses.shape))
    spread[..., uses] = coefficients
    return spread


def _lay_out(chain: Transitions, paths: Paths, x: Floats) -> tuple[list[Batch], Ints]:
    """Return the batches, and each piece's cell among all their slots and lanes."""
    size = len(paths.start)
    counts = np.bincount(paths.path, minlength=size)
    ordinary = counts - paths.instant
    # Neighbouring lanes wait for each other, so like paths go together.
    order = np.lexsort((np.bincount(paths.path, paths.widths, size), ordinary, paths.instant))
    members = np.append(order, np.full(-size % PATH_LANES, -1)).reshape(-1, PATH_LANES)

    def by_lane(values: Any) -> Ints:
        return np.append(values, 0).astype(np.int64)[members]

    has_instant = by_lane(paths.instant).max(axis=1)
    firsts = np.append(0, np.cumsum(by_lane(ordinary).max(axis=1) + has_instant))
    block, lane = np.divmod(np.argsort(order), PATH_LANES)
    lasts = np.cumsum(counts) - 1
    slot = np.arange(len(paths.path)) + (firsts[block] - (lasts + 1 - counts))[paths.path]
    slot[lasts[paths.instant]] = firsts[block[paths.instant] + 1] - 1
    cells = slot * PATH_LANES + lane[paths.path]

    source = np.full(firsts[-1] * PATH_LANES, -1)
    source[cells] = np.arange(len(cells))
    single = np.full(firsts[-1], chain.embedded)
    single[firsts[1:][has_instant > 0] - 1] = True
    start, end = by_lane(paths.start), by_lane(np.minimum(paths.end, chain.living))

    def batch(low: int, high: int) -> Batch:
        pieces = source[firsts[low] * PATH_LANES : firsts[high] * PATH_LANES]
        real = pieces >= 0
        caught = np.where(real & paths.fatal[pieces], paths.end[paths.path[pieces]], UNKNOWN_END)
        return Batch(
            np.ascontiguousarray(x[pieces].T * real),
            (paths.widths[pieces] * real).reshape(-1, PATH_LANES).astype(np.float64),
            caught.reshape(-1, PATH_LANES).astype(np.int16),
            single[firsts[low] : firsts[high]],
            (firsts[low : high + 1] - firsts[low]).astype(np.int64),
            members[low:high],
            start[low:high],
            end[low:high],
        )

    cuts = np.unique(firsts[:-1] // SLOTS_PER_BATCH, return_index=True)[1]
    return [batch(*ends) for ends in zip(cuts, [*cuts[1:], len(members)], strict=True)], cells
