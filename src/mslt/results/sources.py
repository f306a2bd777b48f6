"""The source behind tables that are given as rates or probabilities."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from mslt.arrays import Bools, Floats
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.parallel import generator
from mslt.core.schedules import ProbabilitySchedule, Schedule, trapped, with_staying
from mslt.inputs.moves import Layout, possible_moves
from mslt.results.data import Gap, Source
from mslt.results.evaluate import draw_slices
from mslt.stats.poisson import poisson_noise

NO_WAY_OUT = (
    "never leads to an absorbing state, and the last interval is open, so the expectancy is "
    "infinite. Pool the oldest ages so that they include deaths, or end the table with --close "
    "stop or --close die."
)


@dataclass(frozen=True)
class ScheduleSource(Source):
    """Fixed schedules, and draws of rates where events were counted.

    Attributes
    ----------
    schedule
        Its arrays have the leading axes (groups, 1).
    radix : (groups, 1, S), optional
    unknown : (S, S + K), optional
        The moves that might happen in a gap. A gap's cell is (age, origin).
    events : like `schedule.flows`, optional
    streams : (groups,)
        A number for each group that, with `seed`, fixes its draws.
    """

    schedule: Schedule
    radix: Floats | None = None
    all_gaps: tuple[Gap, ...] = ()
    unknown: Bools | None = None
    events: Floats | None = None
    streams: tuple[int, ...] = ()
    seed: int = 0

    @property
    def cells(self) -> int:
        return int(self.schedule.flows[0].size)

    def estimate(self, groups: slice) -> MarkovCohort:
        arrays = {f.name: getattr(self.schedule, f.name) for f in fields(self.schedule)}
        chosen = {name: value[groups] for name, value in arrays.items() if np.ndim(value) >= 4}
        radix = None if self.radix is None else self.radix[groups]
        return MarkovCohort(replace(self.schedule, **chosen), radix)

    def sample(self, groups: slice, draws: slice) -> MarkovCohort:
        assert self.events is not None
        cohort = self.estimate(groups)
        rates = np.repeat(cohort.schedule.flows, draws.stop - draws.start, axis=1)
        for own, events, stream in zip(
            rates, self.events[groups], self.streams[groups], strict=True
        ):
            own *= poisson_noise(events[0], len(own), generator(self.seed, stream, draws.start))
        return replace(cohort, schedule=replace(cohort.schedule, flows=rates))

    def gaps(self, groups: slice) -> Sequence[Gap]:
        return [gap for gap in self.all_gaps if groups.start <= gap.group < groups.stop]

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> MarkovCohort:
        assert self.unknown is not None
        cohort = self.estimate(groups)
        flows = cohort.schedule.flows.copy()
        moves = stand_in_moves(self.unknown)
        if isinstance(cohort.schedule, ProbabilitySchedule):
            moves = with_staying(moves)
        for gap in gaps:
            age, origin = gap.cell
            row = flows[gap.group - groups.start, 0, age, origin]
            row[:] = (row + moves[origin]) / 2
        return replace(cohort, schedule=replace(cohort.schedule, flows=flows))


def estimate_and_draws(
    source: Source, groups: int, draws: int
) -> Iterator[tuple[int, Cohort, str]]:
    """Yield all of a block's tables, for a check: the first group, a batch, and words for it."""
    yield 0, source.estimate(slice(0, groups)), ""
    for group in range(groups):
        for batch in draw_slices(source, draws):
            yield group, source.sample(slice(group, group + 1), batch), " in some draws"


def stand_in_moves(unknown: Bools) -> Floats:
    """Return flows for the moves marked in (..., S, S + K), to probe a gap with."""
    rows, columns = unknown.shape[-2:]
    # Unequal amounts, so that no two changes cancel.
    return unknown * np.linspace(0.1, 0.2, rows * columns).reshape(rows, columns) / columns


def fill_gaps(layout: Layout, flows: Floats, remedy: str) -> tuple[Floats, tuple[Gap, ...], Bools]:
    """Stand in for missing flows (G, A, S, S + K), and for a way out of an endless last interval.

    The diagonal is not read. Returns the flows, the gaps, and the moves possible in a gap.
    """
    size = flows.shape[-2]
    messages = {
        (int(g), int(x), int(i)): f"{layout.where(g, x, i)} {remedy}"
        for g, x, i in np.argwhere(np.isnan(flows).any(axis=-1))
    }
    flows = np.nan_to_num(flows) * (1 - np.eye(*flows.shape[-2:]))
    unknown = possible_moves(layout.moves)
    if layout.grid.close == "open":
        last = len(layout.grid.ages) - 1
        endless = trapped(flows[:, last])
        flows[:, last, :, size][endless] = 1.0
        flows[:, last][endless] /= flows[:, last][endless].sum(axis=-1, keepdims=True)
        unknown[endless.any(axis=0), size] = True
        for g, i in np.argwhere(endless):
            messages.setdefault(
                (int(g), last, int(i)),
                f"{layout.where(g, last, i)} {NO_WAY_OUT}",
            )
    gaps = tuple(Gap(cell[0], cell[1:], message) for cell, message in sorted(messages.items()))
    return flows, gaps, unknown
