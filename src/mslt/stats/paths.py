"""The likelihood of a Markov chain that is seen only now and then.

A *path* runs from a visit with a known state to the next one, through any visits at which the
person was alive in an unknown state. Paths are independent. Each is a row of *pieces*, within
which the rates, or the probabilities of an embedded chain, are constant.

Where states are misclassified, or recorded only as one of a set, a path runs on through those
visits too. The probability of each record, given the true state, is a factor in its likelihood.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core.compiling import LARGEST_LOG, PATH_LANES, UNKNOWN_END
from mslt.core.parallel import map_threads
from mslt.stats.ascent import FreeParameters
from mslt.stats.recording import NO_RECORD, Recording

# Enough to make the interpreter's part small, and few enough for threads to share the work.
SLOTS_PER_BATCH = 1536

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
        odds = np.minimum(predictors, LARGEST_LOG)
        np.exp(odds, out=odds)
        rivals = (self.origin[:, None] == self.origin) * 1.0
        return odds / (1 + rivals @ odds) if self.embedded else odds

    @cached_property
    def pattern(self) -> tuple[Ints, Ints]:
        """The entries of a step's matrix, whose last row and column stand for absorbing states.

        Returns
        -------
        entries : (S + 1 + M, 3)
            The row, column and true target of each: the diagonal, and then the moves.
        links : (2, S + 1, 1 + any, 2)
            For each column, and then each row: its number of entries without and with the
            absorbing ones, followed by each entry and the state at its other end.
        """
        states = np.arange(self.living + 1)
        origin, target = np.append(states, self.origin), np.append(states, self.target)
        entries = np.column_stack([origin, np.minimum(target, self.living), target])
        links = np.zeros((2, len(states), 1 + len(entries), 2), dtype=np.int64)
        for side, state in np.ndindex(links.shape[:2]):
            own = np.flatnonzero(entries[:, 1 - side] == state)
            own = own[np.argsort(entries[own, side], kind="stable")]
            links[side, state, 0] = (entries[own, side] < self.living).sum(), len(own)
            links[side, state, 1 : 1 + len(own)] = np.column_stack([own, entries[own, side]])
        return entries.astype(np.int64), links


@dataclass(frozen=True)
class Paths:
    """R paths and their N pieces.

    Attributes
    ----------
    start, end : (R,)
        States. An end may be absorbing, or UNKNOWN for any living state. With a `Recording`, a
        start is one of its records, and an end may be a code for several absorbing states.
    instant : (R,)
        Whether the last piece is the instant of a dated death: it has width 1 and gives a rate.
    path : (N,)
        Each piece's path, in rising order.
    widths : (N,)
        Years, or the fraction of a step of an embedded chain.
    fatal : (N,)
        Whether the path's death may have happened in the piece.
    records : (N,), optional
        What a visit at the end of the piece records, if that leaves the state in doubt.
    halved
        Whether pieces, but for instants, come in pairs that are evaluated at the two Gauss points
        of their stretch.
    first_rows : (R, Z), optional
        The covariates of the first state, for a `Recording` with `first_terms`.
    """

    start: Ints
    end: Ints
    instant: Bools
    path: Ints
    widths: Floats
    fatal: Bools
    records: Ints | None = None
    halved: bool = False
    first_rows: Floats | None = None


@dataclass(frozen=True)
class Batch:
    """Paths laid out for the kernel: blocks of PATH_LANES paths, with one slot for each piece.

    Spare slots have no width, and spare lanes no weight.

    Attributes
    ----------
    x : (slots, C, PATH_LANES)
    widths, caught, records : (slots, PATH_LANES)
        `caught` codes the absorbing states whose entrants count towards the likelihood, if any.
    partner : (slots,)
        How many slots on the other half of each half-step is: 1, -1, or 0 if it is whole.
    single : (slots,)
        Whether the slot is one step of a discrete chain.
    firsts : (blocks + 1,)
        The first slot of each block.
    paths, start, end : (blocks, PATH_LANES)
        `paths` is -1 in a spare lane. Any absorbing `end` is numbered S.
    first_rows : (blocks, PATH_LANES, Z), optional
    """

    x: Floats
    widths: Floats
    caught: Ints
    records: Ints
    partner: Ints
    single: Bools
    firsts: Ints
    paths: Ints
    start: Ints
    end: Ints
    first_rows: Floats | None


class _Values(NamedTuple):
    """The coefficients (M, C) and log odds (H,) at a point, and its `Recording.factors`."""

    coefficients: Floats
    log_odds: Floats
    factors: Floats
    factor_slopes: Floats


class Likelihood(FreeParameters):
    """The log-likelihood of some paths, as a function of F free parameters.

    Parameters
    ----------
    x : (N, C)
        The design row of each piece.
    uses : (M, C)
        The columns that each move has a coefficient for. The P coefficients run move by move.
    recording
        How states are recorded, if not exactly. Its H parameters follow the coefficients.
    basis : (P + H, F), optional
        Orthonormal columns that give all of those from fewer free ones, where some are shared.
    """

    def __init__(
        self,
        chain: Transitions,
        paths: Paths,
        x: Floats,
        uses: Bools,
        recording: Recording | None = None,
        basis: Floats | None = None,
    ) -> None:
        self.chain, self.uses, self.size, self.basis = chain, uses, len(paths.start), basis
        states = max(chain.living, chain.target.max() + 1, paths.end.max() + 1)
        self.recording = recording or Recording.exact(chain.living, states)
        # The added row is for UNKNOWN_END, which catches nobody.
        self._catches = np.pad(self.recording.members, ((0, 1), (0, 0)))
        self._batches, self._cells = _lay_out(chain, paths, x)

    def __call__(
        self, point: Floats, weights: Floats, jobs: int | None = None
    ) -> tuple[float, Floats]:
        """Return the log-likelihood, with `weights` (R,), and its gradient. It may be -inf."""
        padded, values = np.append(weights, 0.0), self._values(point)
        used = self.uses.ravel()

        def work(batch: Batch) -> tuple[float, Floats]:
            value, scores, of_records = self._carry(batch, values, padded, 1)
            return value, np.append(scores[0, used].sum(axis=1), of_records.sum(axis=(0, 1)))

        totals, gradients = zip(*map_threads(work, self._batches, jobs), strict=True)
        return sum(totals), self.to_free(np.sum(gradients, axis=0))

    def scores(self, point: Floats, weights: Floats, jobs: int | None = None) -> Floats:
        """Return each path's weighted part (R, F) of the gradient."""
        padded, values = np.append(weights, 0.0), self._values(point)
        used = np.flatnonzero(self.uses)
        scores = np.empty((self.size + 1, len(used) + self.recording.size))

        def work(batch: Batch) -> None:
            _, own, of_records = self._carry(batch, values, padded, len(batch.paths))
            scores[batch.paths] = np.concatenate([own[:, used].swapaxes(1, 2), of_records], axis=2)

        map_threads(work, self._batches, jobs)
        return self.to_free(scores[:-1])

    def value(self, point: Floats, weights: Floats) -> float:
        """Return the log-likelihood alone, which takes half the time."""
        padded, values = np.append(weights, 0.0), self._values(point)
        return sum(self._carry(batch, values, padded)[0] for batch in self._batches)

    def reached(self, point: Floats, absorbing: int) -> Floats:
        """Return (N, S + 1): the probability, by the end of each piece, of each living state and of
        having entered one absorbing state, given the path up to its last record before then."""
        parts, no_weights, values = [], np.zeros(self.size + 1), self._values(point)
        for batch in self._batches:
            reached = np.zeros((len(batch.single), self.chain.living + 1, PATH_LANES))
            open_to_all = replace(batch, caught=np.full_like(batch.caught, absorbing))
            self._carry(open_to_all, values, no_weights, reached=reached)
            parts.append(reached.swapaxes(1, 2).reshape(-1, self.chain.living + 1))
        return np.concatenate(parts)[self._cells]

    def without_weightless(self, weights: Floats) -> "Likelihood":
        """Return a likelihood with the same value and gradient under `weights`, for less work."""
        lighter, is_kept = copy(self), np.append(weights != 0, False)
        batches = [(batch, np.flatnonzero(is_kept[batch.paths])) for batch in self._batches]
        lighter._batches = [
            _with_only(batch, lanes, self.chain.embedded) for batch, lanes in batches if len(lanes)
        ]
        return lighter if lighter._batches else self

    def _values(self, point: Floats) -> _Values:
        coefficients, log_odds = np.split(self.from_free(point), [self.uses.sum()])
        return _Values(
            by_move(coefficients, self.uses), log_odds, *self.recording.factors(log_odds)
        )

    def _carry(
        self,
        batch: Batch,
        values: _Values,
        weights: Floats,
        blocks: int = 0,
        reached: Floats = _UNWANTED,
    ) -> tuple[float, Floats, Floats]:
        """Return the value, and the scores of the coefficients and the records. The former are
        (blocks, M * C, PATH_LANES): for each block, summed in one, or not wanted."""
        from mslt.stats.path_kernel import carry

        scores = np.zeros((blocks, self.uses.size, PATH_LANES))
        of_records = np.zeros((*batch.paths.shape, self.recording.size))
        recording, rows = self.recording, batch.first_rows
        value = carry(
            values.coefficients,
            batch.x,
            batch.widths,
            batch.caught,
            batch.records,
            batch.partner,
            batch.single,
            batch.firsts,
            batch.start,
            _UNWANTED if rows is None else recording.tilts(values.log_odds, rows),
            batch.end,
            weights[batch.paths],
            *self.chain.pattern,
            self.chain.embedded,
            self._catches,
            values.factors,
            values.factor_slopes,
            scores,
            of_records,
            reached,
        )
        if not np.isfinite(value):
            return -np.inf, np.zeros(scores.shape), np.zeros(of_records.shape)
        if rows is not None and blocks:
            recording.add_tilts(of_records, values.log_odds, rows, weights[batch.paths])
        return value, scores, of_records


def by_move(coefficients: Floats, uses: Bools) -> Floats:
    """Spread (..., P) over (..., M, C), with 0 where a move does not use a column."""
    spread = np.zeros((*coefficients.shape[:-1], *uses.shape))
    spread[..., uses] = coefficients
    return spread


def _slots(ordinary: Ints, instant: Ints, embedded: bool, halved: bool) -> tuple[Ints, Bools, Ints]:
    """Return a batch's `firsts`, `single` and `partner`, from each lane's numbers of pieces."""
    has_instant = instant.max(axis=1)
    firsts = np.append(0, np.cumsum(ordinary.max(axis=1) + has_instant)).astype(np.int64)
    single = np.full(firsts[-1], embedded)
    single[firsts[1:][has_instant > 0] - 1] = True
    place = np.arange(firsts[-1]) - np.repeat(firsts[:-1], np.diff(firsts))
    return firsts, single, (((place ^ 1) - place) * (~single & halved)).astype(np.int64)


def _with_only(batch: Batch, lanes: Ints, embedded: bool) -> Batch:
    """Close up some lanes of a batch, which are numbered across its blocks."""
    from mslt.stats.path_kernel import move_lanes

    # Spare lanes repeat the last one, with no weight.
    padded = np.append(lanes, lanes[-1:].repeat(-len(lanes) % PATH_LANES)).reshape(-1, PATH_LANES)
    has_instant, blocks = batch.single[batch.firsts[1:] - 1] & (not embedded), padded // PATH_LANES
    ordinary, instant = np.diff(batch.firsts) - has_instant, has_instant.astype(np.int64)
    firsts, single, partner = _slots(
        ordinary[blocks], instant[blocks], embedded, bool(batch.partner.any())
    )
    old = batch.x, batch.widths, batch.caught, batch.records
    x, widths, caught, records = new = tuple(
        np.empty((firsts[-1], *each.shape[1:]), each.dtype) for each in old
    )
    move_lanes(old, new, batch.firsts, firsts, has_instant, padded)
    paths, start, end = (each.take(padded) for each in (batch.paths, batch.start, batch.end))
    paths.flat[len(lanes) :] = -1
    rows = None if batch.first_rows is None else batch.first_rows[blocks, padded % PATH_LANES]
    return Batch(x, widths, caught, records, partner, single, firsts, paths, start, end, rows)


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

    firsts, single, partner = _slots(
        by_lane(ordinary), by_lane(paths.instant), chain.embedded, paths.halved
    )
    block, lane = np.divmod(np.argsort(order), PATH_LANES)
    lasts = np.cumsum(counts) - 1
    slot = np.arange(len(paths.path)) + (firsts[block] - (lasts + 1 - counts))[paths.path]
    slot[lasts[paths.instant]] = firsts[block[paths.instant] + 1] - 1
    cells = slot * PATH_LANES + lane[paths.path]

    source = np.full(firsts[-1] * PATH_LANES, -1)
    source[cells] = np.arange(len(cells))
    start, end = by_lane(paths.start), by_lane(np.minimum(paths.end, chain.living))

    def batch(low: int, high: int) -> Batch:
        pieces = source[firsts[low] * PATH_LANES : firsts[high] * PATH_LANES]
        real = pieces >= 0
        caught = np.where(real & paths.fatal[pieces], paths.end[paths.path[pieces]], UNKNOWN_END)
        records = NO_RECORD if paths.records is None else paths.records[pieces]
        rows = x[pieces] * real[:, None]
        return Batch(
            np.ascontiguousarray(rows.reshape(-1, PATH_LANES, x.shape[1]).swapaxes(1, 2)),
            (paths.widths[pieces] * real).reshape(-1, PATH_LANES).astype(np.float64),
            caught.reshape(-1, PATH_LANES).astype(np.int16),
            np.where(real, records, NO_RECORD).reshape(-1, PATH_LANES).astype(np.int16),
            partner[firsts[low] : firsts[high]],
            single[firsts[low] : firsts[high]],
            (firsts[low : high + 1] - firsts[low]).astype(np.int64),
            members[low:high],
            start[low:high],
            end[low:high],
            None if paths.first_rows is None else paths.first_rows[members[low:high]],
        )

    cuts = np.unique(firsts[:-1] // SLOTS_PER_BATCH, return_index=True)[1]
    return [batch(*ends) for ends in zip(cuts, [*cuts[1:], len(members)], strict=True)], cells
