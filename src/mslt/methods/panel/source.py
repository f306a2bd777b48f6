"""The arrays behind a panel model's life tables, made a chunk of profiles and draws at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats, Ints
from mslt.core import parallel
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.durations import DurationCohort, DurationSchedule
from mslt.core.mixtures import MixtureCohort, by_member
from mslt.core.schedules import ProbabilitySchedule, trapped, with_staying
from mslt.inputs.grid import Grid, too_long
from mslt.inputs.states import States
from mslt.notes import Note
from mslt.phrases import number, pairs
from mslt.results.data import Gap, Source
from mslt.results.nudging import Counted, Estimated

# A chance of leaving that is below this is a limit of 0, as far as Newton's method went.
NEGLIGIBLE_EXIT = 1e-8
ESTIMATE = slice(0, 1)
CHUNK_CELLS = 1_000_000


@dataclass(frozen=True)
class LogitProbabilities:
    """Probabilities from coefficients. Draw 0 is the estimate; steps are ages by durations.

    Attributes
    ----------
    rows : (S or 1, G, steps, P)
    coefficients : (S or 1, S + K, 1 + draws, P)
    blind : (S or 1, S + K, P)
    allowed : (S, S + K, G, steps)
    shape
        The numbers of ages and of durations.
    """

    rows: Floats
    coefficients: Floats
    aliased: Floats
    allowed: Bools
    shape: tuple[int, ...]

    def at(self, groups: slice, draws: slice) -> Floats:
        """Return (groups, draws, A, U, S, S + K), with rows of 0 where nothing is allowed."""
        logs = np.where(
            self.allowed[:, :, None, groups],
            self._logs(groups, self.coefficients[:, :, draws]),
            -1e300,
        )
        odds = np.exp(logs - logs.max(axis=1, keepdims=True)) * self.allowed[:, :, None, groups]
        odds /= np.maximum(odds.sum(axis=1, keepdims=True), 1.0)
        probabilities = np.ascontiguousarray(odds.transpose(3, 2, 4, 0, 1))
        return probabilities.reshape(
            *probabilities.shape[:2], *self.shape, *probabilities.shape[-2:]
        )

    def unknown(self, groups: slice) -> Bools:
        """Mark the rows (groups, A, U, S) that the data do not determine."""
        return self.changed_by(self.aliased, groups) > 1e-6

    def changed_by(self, direction: Floats, groups: slice = slice(None)) -> Floats:
        """Return how far a change of the coefficients moves any log odds, (groups, A, U, S).

        It is inf in a row that allows no move.
        """
        allowed = self.allowed[:, :, groups]
        change = self._logs(groups, direction[:, :, None])[:, :, 0]
        spread = np.where(allowed, change, -np.inf).max(axis=1)
        spread -= np.where(allowed, change, np.inf).min(axis=1)
        return np.moveaxis(np.abs(spread), 0, -1).reshape(-1, *self.shape, len(allowed))

    def _logs(self, groups: slice, coefficients: Floats) -> Floats:
        rows = self.rows[:, groups]
        flat = rows.reshape(len(rows), 1, -1, rows.shape[-1]).swapaxes(2, 3)
        logs = coefficients @ flat
        return logs.reshape(*logs.shape[:3], *rows.shape[1:3])


@dataclass(frozen=True)
class ShareProbabilities:
    """Probabilities from `totals` (G, 1 + draws, classes, S, S + K), by each age's class (A,).

    The sparse `sums` (G * classes * S * (S + K), estimates) give the totals.
    """

    totals: Floats
    classes: Ints
    sums: Any

    def slopes(self) -> Any:
        """Return the sparse derivatives of the shares by the estimates, laid out like `sums`."""
        from scipy import sparse

        size = self.totals.shape[-1]
        totals = self.totals[:, 0].reshape(-1, size, 1)
        whole = totals.sum(axis=1, keepdims=True)
        whole[whole == 0] = np.inf
        places = np.arange(len(totals) + 1)
        blocks = sparse.bsr_array(((np.eye(size) - totals / whole) / whole, places[:-1], places))
        return blocks.tocsr() @ self.sums

    def at(self, groups: slice, draws: slice) -> Floats:
        totals = self.totals[groups, draws]
        totals = np.where(totals.any(axis=-1, keepdims=True), totals, self.totals[groups, ESTIMATE])
        shares = totals / np.maximum(totals.sum(axis=-1, keepdims=True), 1e-300)
        return shares[:, :, self.classes, None]

    def unknown(self, groups: slice) -> Bools:
        return self.totals[groups, 0].sum(axis=-1)[:, self.classes, None] == 0


@dataclass(frozen=True)
class PanelSource(Source):
    """Tables of G profiles, or of M kinds of people in each. Arrays have a row for each kind.

    Attributes
    ----------
    possible : (S, S + K)
        The moves that might happen in a gap. A gap's cell is (kind, age, duration, origin).
    dying : (G M, A), optional
        An outside probability of dying, which adds the last state.
    timing, dated : (G M or 1, A, S, S + K)
    radix : (G M, 1 + draws, S), optional
    start : (U,), optional
        The share that starts at each duration, where duration is a term.
    shares : (G, M), optional
    """

    probabilities: LogitProbabilities | ShareProbabilities
    grid: Grid
    possible: Bools
    dying: Floats | None
    timing: Floats
    radix: Floats | None
    start: Floats | None
    shares: Floats | None
    dated: Bools
    all_gaps: tuple[Gap, ...] = ()

    @property
    def kinds(self) -> int:
        return 1 if self.shares is None else self.shares.shape[1]

    @property
    def cells(self) -> int:
        return self.kinds * self.timing[0].size * (1 if self.start is None else 4 * len(self.start))

    def estimate(self, groups: slice) -> Cohort:
        return self._cohort(groups, ESTIMATE, self.flows(groups, ESTIMATE)[0])

    def sample(self, groups: slice, draws: slice) -> Cohort:
        own = slice(draws.start + 1, draws.stop + 1)
        return self._cohort(groups, own, self.flows(groups, own)[0])

    def gaps(self, groups: slice) -> Sequence[Gap]:
        return [gap for gap in self.all_gaps if groups.start <= gap.group < groups.stop]

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> Cohort:
        flows = self.flows(groups, ESTIMATE)[0]
        for gap in gaps:
            kind, *cell = gap.cell
            row = flows[((gap.group - groups.start) * self.kinds + kind, 0, *cell)]
            row[:] = (row + self._stand_in(0.2, 0.1)[cell[-1]]) / 2
        return self._cohort(groups, ESTIMATE, flows)

    def counted(self) -> Counted:
        """Say where the observed shares enter. Their places are followed by those of the mix."""
        shares = self.probabilities
        assert isinstance(shares, ShareProbabilities)
        own = np.arange(shares.totals[:, 0].size).reshape(shares.totals[:, 0].shape)
        places, mix = own[:, shares.classes], np.arange(own[:, 0, :, 0].size).reshape(len(own), -1)
        factors = 1.0 * (shares.totals[:, 0, shares.classes] > 0)
        if self.dying is not None:
            factors *= 1 - self.dying[..., None, None]
            places, factors = (np.pad(v, [(0, 0)] * 3 + [(0, 1)]) for v in (places, factors))
        return Counted(Estimated(places, factors), Estimated(own.size + mix, np.ones(mix.shape)))

    def flows(self, groups: slice, draws: slice) -> tuple[Floats, Bools, Bools]:
        """Return probabilities (kinds, draws, A, U, S, S + K), and where they are stand-ins.

        Those are the rows (kinds, A, U, S) that are unknown, and the states (kinds, S) from which
        the estimate's open last interval has no way out.
        """
        rows = self._rows(groups)
        flows, unknown = self.probabilities.at(rows, draws), self.probabilities.unknown(rows)
        if self.dying is not None:
            dying = np.broadcast_to(self.dying[rows, None, :, None, None], flows.shape[:-1])
            flows = np.concatenate([flows * (1 - dying[..., None]), dying[..., None]], axis=-1)
        if unknown.any():
            # A state that a group is never seen to enter must not make its table depend on it.
            entering = flows[..., : flows.shape[-2]]
            is_unknown = unknown[:, None, :, :, None].any(axis=(2, 3), keepdims=True)
            entering[is_unknown & (entering < NEGLIGIBLE_EXIT)] = 0.0
            flows = np.where(unknown[:, None, ..., None], self._stand_in(0.3, 0.4), flows)
        endless = np.zeros((len(flows), 1, flows.shape[-2]), dtype=bool)
        if self.grid.close == "open":
            last = flows[:, :, -1, -1]
            endless = trapped(np.where(last > NEGLIGIBLE_EXIT, last, 0.0))
            if draws == ESTIMATE:
                last[:] = np.where(endless[..., None], self._stand_in(0.3, 0.4), last)
            elif endless.any():
                estimate = self.flows(groups, ESTIMATE)[0][:, :, -1, -1]
                last[:] = np.where(endless[..., None], estimate, last)
        return flows, unknown, endless[:, 0]

    def _stand_in(self, first: float, last: float) -> Floats:
        # Unequal amounts, so that no two changes cancel.
        possible = self.possible | ~self.possible.any(axis=1, keepdims=True)
        possible[:, len(possible) :] = True
        amounts = np.linspace(first, last, possible.size).reshape(possible.shape)
        return with_staying(possible * amounts / possible.shape[1])

    def _rows(self, groups: slice) -> slice:
        return slice(groups.start * self.kinds, groups.stop * self.kinds)

    def _cohort(self, groups: slice, draws: slice, flows: Floats) -> Cohort:
        def arranged(values: Any) -> Any:
            return values if self.shares is None else by_member(values, self.kinds)

        rows, grid = self._rows(groups), self.grid
        radix = None if self.radix is None else arranged(self.radix[rows, draws])
        timing, dated = (
            each[0] if len(each) == 1 else arranged(each[rows, None])
            for each in (self.timing, self.dated)
        )
        cohort: Cohort
        if self.start is None:
            steps = ProbabilitySchedule(
                arranged(flows[:, :, :, 0]), grid.widths, grid.close, timing, dated
            )
            cohort = MarkovCohort(steps, radix)
        else:
            schedule = DurationSchedule(
                arranged(flows),
                float(grid.widths[0]),
                grid.close,
                "probabilities",
                timed=np.ones(len(self.possible), dtype=bool),
                timing=timing[..., None, :, :],
                dated=dated[..., None, :, :],
            )
            start = None if radix is None else self.start[:, None] * radix[..., None, :]
            cohort = DurationCohort(schedule, start)
        return cohort if self.shares is None else MixtureCohort(cohort, self.shares[groups, None])


def find_gaps(source: PanelSource, states: States, labels: pd.DataFrame) -> tuple[Gap, ...]:
    """List the rows of probabilities that are stand-ins, each with its error."""
    ages, step = source.grid.ages, source.grid.widths[0]
    cause = "is not determined by the data, and the result depends on it. Simplify --formula"
    if isinstance(source.probabilities, ShareProbabilities):
        cause = "has nobody in it, and the result depends on it. Smooth over ages with --formula"
    gaps = []
    for groups in _chunks(source, len(labels)):
        _, unknown, endless = source.flows(groups, ESTIMATE)
        unknown[:, -1, -1] |= endless
        is_last = np.zeros(unknown.shape, dtype=bool)
        is_last[:, -1, -1] = endless
        for row, age, duration, origin in np.argwhere(unknown).tolist():
            group, kind = divmod(groups.start * source.kinds + row, source.kinds)
            values = {name: labels[name].iloc[group] for name in labels.columns}
            place = f"{states.living[origin]} at age {number(ages[age])}"
            place += "" if source.start is None else f" and duration {number(duration * step)}"
            place += f" for {pairs(values)}" if values else ""
            message = f"The state {place} {cause}, or shorten the table with --ages."
            if is_last[row, age, duration, origin]:
                message = (
                    f"The state {place} never leads to an absorbing state, and the last interval "
                    "is open, so the expectancy is infinite. End the table earlier with --ages, "
                    "or with --close stop or --close die; or add --mortality FILE."
                )
            gaps.append(Gap(group, (kind, age, duration, origin), message))
    return tuple(gaps)


def check_last_interval(source: PanelSource, size: int) -> tuple[Note, ...]:
    """Warn where the probabilities that hold for ever give lives longer than anyone's."""
    grid, longest = source.grid, 0.0
    for groups in _chunks(source, size) if grid.close == "open" else ():
        last = source.flows(groups, ESTIMATE)[0][:, 0, -1, -1]
        staying = last[..., : last.shape[-2]]
        steps = np.linalg.inv(np.eye(last.shape[-2]) - staying).sum(axis=-1)
        longest = max(longest, float(steps.max() - 0.5) * grid.widths[-1])
    return too_long(grid, float(grid.ages[-1]), longest)


def _chunks(source: PanelSource, size: int) -> list[slice]:
    return parallel.spans(size, CHUNK_CELLS // source.cells + 1)
