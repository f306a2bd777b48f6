"""`--interval delta` for tables of counted rates: their draws are nudged copies of the estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mslt import limits
from mslt.arrays import Bools, Floats, Ints
from mslt.core.cohorts import Cohort
from mslt.core.durations import DurationSchedule
from mslt.core.schedules import ProbabilitySchedule, staying
from mslt.errors import MsltError
from mslt.results.data import Redrawn, Source, TableData
from mslt.results.loadings import Loadings
from mslt.results.sampling import Sampling
from mslt.stats.delta import small_steps
from mslt.stats.influence import Influence

# A rate or probability is lowered by this much, or by this share of itself if that is less. Both
# the rounding and the curvature then leave derivatives right to about six digits.
NUDGE, MOST_SHARE = 1e-7, 0.01


class Estimated(NamedTuple):
    """The estimate behind each number of an array, and how far a unit of it moves that number."""

    places: Ints
    factors: Floats


class Counted(NamedTuple):
    """A block's rates (G, A, [D], S, S + K), and any estimated starting mix (G, [D], S).

    `moves` are `Sampling`'s, for a table that has none.
    """

    flows: Estimated
    mix: Estimated | None = None
    moves: Bools | None = None


def poisson(places: Ints, rates: Floats, events: Floats) -> Counted:
    """Treat the events behind each rate as a Poisson count. They are NaN where none is given."""
    errors = rates / np.sqrt(np.where(events > 0, events, np.inf))
    moves = np.asarray((events >= 0).reshape(-1, *events.shape[-2:]).any(axis=0))
    return Counted(Estimated(places, errors), moves=moves)


@dataclass(frozen=True)
class _Nudged(Redrawn):
    """Draw 0 is the estimate. Each other has one move nudged, at every age.

    A step of a table by duration uses the rates at duration 0, at its own and at the next. So three
    copies tell all durations apart: one for duration 0, one for the odd, and one for the even.

    Attributes
    ----------
    moves : (N, 3)
        Each copy's kind of duration (0, 1 for odd or 2 for even), origin and destination.
    """

    inner: Source
    moves: Ints

    def sample(self, groups: slice, draws: slice) -> Cohort:
        cohort: Any = self.estimate(groups)
        schedule, sizes = cohort.schedule, _sizes(_flows(cohort))
        flows = np.repeat(_flows(cohort)[:, None], draws.stop - draws.start, axis=1)
        kinds = _kinds(flows.shape[3])
        for draw in range(max(draws.start, 1), draws.stop):
            kind, origin, destination = self.moves[draw - 1]
            row = flows[:, draw - draws.start, :, :, origin]
            change = sizes[..., origin, destination] * (kinds == kind)
            row[..., destination] -= change
            if isinstance(schedule, ProbabilitySchedule):
                row[..., origin] += change
        flows = flows if isinstance(schedule, DurationSchedule) else flows[:, :, :, 0]
        return replace(cohort, schedule=replace(schedule, flows=flows))


def with_analytic_errors(
    data: TableData, counted: Sequence[Counted], influence: Influence | None = None
) -> TableData:
    """Give a table the errors of what was `counted` in each of its blocks."""
    cohorts: list[Any] = [b.source.estimate(slice(0, len(b.groups))) for b in data.blocks]
    varying = np.any([_varying(c, own.flows) for c, own in zip(cohorts, counted, strict=True)], 0)
    moves = np.argwhere(varying) if varying.any() else np.zeros((1, 3), dtype=np.int64)
    places: list[Ints] = [np.zeros(0, dtype=np.int64)] * len(data.groups)
    factors: list[Floats] = [np.zeros(0)] * len(data.groups)
    for block, cohort, own in zip(data.blocks, cohorts, counted, strict=True):
        limits.check("nudged cells", block.source.cells * (1 + len(moves)), "--interval delta")
        for group, *loading in zip(block.groups, *_loadings(cohort, own, moves), strict=True):
            places[group], factors[group] = loading
    listed = np.any([own.moves for own in counted if own.moves is not None], axis=0)
    sampling = data.sampling or Sampling(np.full(len(data.groups), np.inf), listed)
    return replace(
        data,
        blocks=tuple(replace(b, source=_Nudged(b.source, moves)) for b in data.blocks),
        draws=1 + len(moves),
        interval="analytic",
        sampling=replace(sampling, loadings=Loadings(tuple(places), tuple(factors), influence)),
    )


@dataclass(frozen=True)
class _Stepped(Redrawn):
    """The `steps` (draws, estimates) of a table of probabilities that has so many `nudges`."""

    inner: Source
    nudges: int
    loadings: Loadings
    steps: Floats

    def sample(self, groups: slice, draws: slice) -> Cohort:
        cohort: Any = self.estimate(groups)
        nudged: Any = self.inner.sample(groups, slice(0, 1 + self.nudges))
        changes, own = (
            nudged.schedule.flows[:, 1:] - cohort.schedule.flows,
            self.loadings.take(groups),
        )
        amounts = (self.steps[draws][:, np.array(own.places)] * own.factors).swapaxes(0, 1)
        by_step, by_mix = np.split(amounts, [self.nudges * changes.shape[2]], axis=-1)
        by_step = by_step.reshape(*by_step.shape[:2], self.nudges, -1)
        flows = cohort.schedule.flows + np.einsum("gdna,gnaij->gdaij", by_step, changes)
        schedule = replace(cohort.schedule, flows=flows.clip(min=0.0))
        radix = None if cohort.radix is None else cohort.radix + by_mix
        return replace(cohort, schedule=schedule, radix=radix)


def in_small_steps(data: TableData, change: str) -> TableData:
    """Trade nudged copies for `small_steps`, which can follow a `change` that links ages."""
    if data.sampling is None or (loadings := data.sampling.loadings) is None:
        return data
    if loadings.influence is None or loadings.influence.has_knots:
        raise MsltError(
            f"{change}, which --interval delta cannot follow in a table of counted rates. Give "
            "--draws 1000 in its place."
        )
    sources = loadings.influence.sources()
    steps = small_steps(sources if len(sources) else np.zeros((1, sources.shape[1])))
    blocks = tuple(
        replace(b, source=_Stepped(b.source, data.draws - 1, loadings.take(b.groups), steps))
        for b in data.blocks
    )
    sampling = replace(data.sampling, loadings=None)
    return replace(data, blocks=blocks, draws=len(steps), sampling=sampling)


def _flows(cohort: Any) -> Floats:
    """Return an estimate's rates or probabilities as (G, A, D, S, S + K)."""
    flows: Floats = cohort.schedule.flows[:, 0]
    return flows if isinstance(cohort.schedule, DurationSchedule) else flows[:, :, None]


def _sizes(flows: Floats) -> Floats:
    return np.minimum(NUDGE, MOST_SHARE * flows)


def _kinds(durations: int) -> Ints:
    return np.append(0, 1 + np.arange(durations - 1) % 2)


def _varying(cohort: Any, estimated: Estimated) -> Bools:
    """Mark the moves (3, S, S + K) that have an error at each kind of duration."""
    flows = _flows(cohort)
    marks = (estimated.factors.reshape(flows.shape) * flows != 0).any(axis=(0, 1))
    if isinstance(cohort.schedule, DurationSchedule):
        marks[1:, ~cohort.schedule.timed] = False
    else:
        marks &= staying(flows) == 0
    return np.array([marks[_kinds(len(marks)) == kind].any(axis=0) for kind in range(3)])


def _loadings(cohort: Any, counted: Counted, moves: Ints) -> tuple[Ints, Floats]:
    flows = _flows(cohort)
    groups, _, durations, size, _ = flows.shape
    kind, origin, destination = moves.T[..., None]
    # The duration whose rate a copy has nudged, for those who start a step at each duration.
    own = np.arange(durations)
    nudged = (own + (own + kind) % 2) * (kind > 0)
    exists = (kind == 0) | ((nudged > 0) & (nudged < durations))
    sizes = _sizes(flows)
    per_nudge = counted.flows.factors.reshape(flows.shape) / np.where(sizes > 0, -sizes, np.inf)

    def laid_out(by_cell: Any, of_mix: Any) -> Any:
        chosen = by_cell.reshape(flows.shape)[:, :, nudged * exists, origin, destination] * exists
        mix = np.broadcast_to(of_mix.reshape(len(of_mix), -1), (groups, durations * size))
        return np.hstack([chosen.swapaxes(1, 2).reshape(groups, -1), mix])

    mix = counted.mix or Estimated(np.zeros(1, dtype=np.int64), np.zeros(1))
    return laid_out(counted.flows.places, mix.places), laid_out(per_nudge, mix.factors)
