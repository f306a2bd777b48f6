"""What-if: a new table in which some rates are scaled, or a cause of death is gone."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats
from mslt.core import scaling
from mslt.core.chains import Chain
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.durations import DurationCohort
from mslt.core.parallel import spans
from mslt.core.pieces import Discrete, Linear, flows_of, join
from mslt.core.schedules import ProbabilitySchedule, staying, trapped
from mslt.errors import MsltError
from mslt.inputs.grid import Grid
from mslt.inputs.groups import with_groups
from mslt.inputs.states import States
from mslt.notes import Note
from mslt.phrases import listing, number, position
from mslt.results.course import FROM_PROBABILITIES, chain_of, in_steps, unmixed
from mslt.results.data import Block, Gap, Source, TableData
from mslt.results.sampling import Sampling

AgeWindow = str | Sequence[float | None] | None
CELLS_CHECKED_AT_ONCE = 50_000
LARGEST_FACTOR = 1e6
BY_LOGARITHM = (
    "the rates behind each step's whole matrix (its logarithm) are scaled, so the change reaches "
    "moves that are hidden inside a step"
)
AMONG_SURVIVORS = (
    "the probabilities give no valid rates, so a move between living states is scaled among those "
    "who survive the step, keeping each state's mortality, and a move into an absorbing state as "
    "one of the competing rates out of its state"
)
STILL_DIE = Note("closing", "Everyone still dies in the last interval, whatever the change.")
OPEN_GROUP = Note(
    "closing", "In the open last interval, the rate that is scaled is 1 over the life expectancy."
)


@dataclass(frozen=True)
class ChangedSource(Source):
    """Another source, with one change made to its estimate and to each of its draws."""

    source: Source

    @abstractmethod
    def change(self, cohort: Cohort, groups: slice) -> Cohort: ...

    @property
    def cells(self) -> int:
        return self.source.cells

    def estimate(self, groups: slice) -> Cohort:
        return self.change(self.source.estimate(groups), groups)

    def sample(self, groups: slice, draws: slice) -> Cohort:
        return self.change(self.source.sample(groups, draws), groups)

    def gaps(self, groups: slice) -> Sequence[Gap]:
        return self.source.gaps(groups)

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> Cohort:
        return self.change(self.source.probe(groups, gaps), groups)

    def moved(self, groups: slice, sampling: Sampling) -> Cohort | None:
        moved = self.source.moved(groups, sampling)
        return None if moved is None else self.change(moved, groups)

    @property
    def is_changed(self) -> bool:
        return True


@dataclass(frozen=True)
class _Scaled(ChangedSource):
    """`factors` and `by_rates` are as in `scaling.what_if`. The estimate settles `by_rates`."""

    factors: Floats
    by_rates: Bools | None

    def change(self, cohort: Cohort, groups: slice) -> Cohort:
        by_rates = None if self.by_rates is None else self.by_rates[groups]
        return scaling.what_if(cohort, self.factors, by_rates)


@dataclass(frozen=True)
class _InSteps(ChangedSource):
    def change(self, cohort: Cohort, groups: slice) -> Cohort:
        return in_steps(cohort)


def scalable(data: TableData) -> TableData:
    """Restate a table whose rates can be negative, since scaled they give no probabilities."""
    if not data.has_formal_rates or any(
        note.code == FROM_PROBABILITIES.code for note in data.notes
    ):
        return data
    blocks = tuple(replace(block, source=_InSteps(block.source)) for block in data.blocks)
    return replace(data, blocks=blocks, notes=(*data.notes, FROM_PROBABILITIES))


def what_if(
    data: TableData,
    moves: options.Assignments,
    ages: AgeWindow,
    delete_cause: options.Names,
    with_baseline: bool,
) -> TableData:
    """Return the changed table; `with_baseline`, the old one too, with a `scenario` column."""
    data, changes = scalable(data), list(_changes(data, moves, delete_cause))
    if not changes:
        raise MsltError("Name a change, as in --what-if healthy:disabled=0.8 or --delete-cause X.")
    by_move = np.ones((len(data.living), len(data.living) + len(data.absorbing)))
    for marked, factor, _ in changes:
        by_move[marked] *= factor
    first, end = _window(ages)
    blocks, notes, happen = [], [], np.zeros(by_move.shape, dtype=bool)
    ages_by_rule: dict[str, list[float]] = {BY_LOGARITHM: [], AMONG_SURVIVORS: []}
    for block in data.blocks:
        inside = _steps_within(block.grid, first, end)
        factors = np.where(inside[:, None, None], by_move, 1.0)
        rules = [_rule(data, block, groups, inside) for groups in parts_of(block)]
        happen |= np.any([made for made, _ in rules], axis=0)
        by_rates = None if rules[0][1] is None else np.concatenate([marks for _, marks in rules])
        blocks.append(replace(block, source=_Scaled(block.source, factors, by_rates)))
        _check_way_out(block, blocks[-1], factors[-1], data)
        check_changed(blocks[-1], "--what-if")
        if by_rates is not None:
            closing = _closing_note(block, factors) if inside[-1] else []
            notes += closing
            used = inside.copy()
            used[-1] &= not closing
            for rule, marks in ((BY_LOGARITHM, by_rates), (AMONG_SURVIVORS, ~by_rates)):
                somewhere = marks.any(axis=-1).reshape(-1, len(used)).any(axis=0)
                ages_by_rule[rule] += block.grid.ages[used & somewhere].tolist()
        elif block.grid.close == "die" and inside[-1]:
            notes.append(STILL_DIE)
    for marked, _, words in changes:
        if not happen[marked].any():
            raise MsltError(f"--what-if: {words}, but the table has no such move at those ages.")

    when = "at all ages" if ages is None else f"from age {number(max(first, 0.0))}"
    when += f" up to exact age {number(end)}" if end < np.inf else ""
    note = Note(
        "scenario", f"What if, {when}: {'; '.join(w for *_, w in changes)}. Nothing else changes."
    )
    notes = [*_rule_notes(ages_by_rule), *notes]
    changed = replace(data, blocks=tuple(blocks), notes=(*data.notes, note, *dict.fromkeys(notes)))
    if not with_baseline:
        return changed
    return as_groups(changed, "scenario", {"baseline": data.blocks, "changed": blocks})


def as_groups(data: TableData, column: str, versions: Mapping[str, Sequence[Block]]) -> TableData:
    """Set versions of a table's blocks side by side, under their names in a new group column."""
    count = len(data.groups)
    repeated = np.tile(np.arange(count), len(versions))
    labels = pd.DataFrame({column: np.repeat(list(versions), count)})
    return replace(
        data,
        groups=with_groups(data.groups.iloc[repeated], labels),
        blocks=tuple(
            replace(block, groups=block.groups + place * count)
            for place, blocks in enumerate(versions.values())
            for block in blocks
        ),
        sampling=data.sampling and data.sampling.take(repeated),
        screening=data.screening and data.screening.repeated(len(versions)),
    )


def scenario_notes(data: TableData) -> list[Note]:
    """Return the notes which say that a table is a what-if, not the world as observed."""
    return [note for note in data.notes if note.code == "scenario"]


def parts_of(block: Block) -> list[slice]:
    """Cut a block's groups into runs whose point estimates can be looked at together."""
    return spans(len(block.groups), max(1, CELLS_CHECKED_AT_ONCE // block.source.cells))


def check_changed(block: Block, flag: str) -> None:
    """Refuse scaled rates that the table's method cannot take."""
    for groups in parts_of(block):
        cohort = unmixed(block.source.estimate(groups))
        piece = chain_of(cohort, None, flag).pieces[0]
        if isinstance(piece, Linear | Discrete):
            for *_, step, _, _ in np.argwhere(piece.intervals().p < -1e-12):
                raise MsltError(
                    f"After {flag}, the rates at age {number(block.grid.ages[step])} are too high "
                    "for this method, which gives a negative probability. Use --method exponential."
                )


def _closing_note(block: Block, factors: Floats) -> list[Note]:
    """Say what a change does to a last step in which everyone dies; nothing if some survive it."""
    if block.grid.close != "open":
        return [STILL_DIE] * (block.grid.close == "die")
    cohort = unmixed(block.source.estimate(parts_of(block)[0]))
    if not (isinstance(cohort, MarkovCohort) and isinstance(cohort.schedule, ProbabilitySchedule)):
        return []
    schedule = cohort.schedule
    if schedule.flows[..., -1, :, : factors.shape[-2]].any():
        return []
    is_same = (schedule.scaled_timing(factors) == schedule.timing).all()
    return [STILL_DIE if is_same else OPEN_GROUP]


def _rule(data: TableData, block: Block, groups: slice, inside: Bools) -> tuple[Bools, Any]:
    """Return the moves (S, S + K) that happen in the steps `inside`, and `_Scaled.by_rates`."""
    cohort = block.source.estimate(groups)
    made = _moves_made(chain_of(unmixed(cohort), None, "--what-if"), inside, data)
    matrices = scaling.step_matrices(cohort)
    if matrices is None:
        return made, None
    rates, valid = scaling.hidden_rates(matrices)
    valid &= inside[:, None]
    if gaps := block.source.gaps(groups):
        # A logarithm would spread the stand-ins for one state's missing data to the others.
        probed = scaling.step_matrices(block.source.probe(groups, gaps))
        valid &= np.all(probed == matrices, axis=(-2, -1))
    direct = np.where(valid[..., None, None], rates, matrices)[..., inside, :, :, :] > 0
    direct = direct.reshape(-1, *made.shape).any(axis=0) | (staying(matrices) == 1)
    return made & direct, valid


def _rule_notes(ages_by_rule: Mapping[str, list[float]]) -> Iterator[Note]:
    """Say how probabilities were scaled and, where both rules were used, at which ages."""
    used = {rule: np.unique(np.round(ages, 3)) for rule, ages in ages_by_rule.items() if ages}
    every = np.unique([age for ages in used.values() for age in ages])
    for rule, ages in used.items():
        runs = np.split(ages, np.flatnonzero(np.diff(np.searchsorted(every, ages)) > 1) + 1)
        named = listing((" to ".join(map(number, np.unique(run[[0, -1]]))) for run in runs), 20)
        where = (
            f"In steps that start at age {named}," if len(used) > 1 else "In every changed step,"
        )
        code = "scaled-by-logarithm" if rule == BY_LOGARITHM else "scaled-among-survivors"
        yield Note(code, f"{where} {rule}. The timing of moves is unchanged.")
    if len(every) < sum(map(len, used.values())):
        text = "Where an age has both rules, the rule differs between groups or between durations."
        yield Note("scaled-both-ways", text)


def _changes(
    data: TableData, moves: options.Assignments, delete_cause: options.Names
) -> Iterator[tuple[Bools, float, str]]:
    """Yield the moves (S, S + K) of each change, its factor, and words for it."""
    states = States(data.living, data.absorbing)
    for move, value in options.assignments("--what-if", moves).items():
        factor = options.finite("--what-if", value)
        if not 0 <= factor <= LARGEST_FACTOR:
            raise MsltError(
                f"--what-if cannot multiply a rate by {number(factor)}. For a fall of a fifth, "
                "give 0.8."
            )
        origin, destination = states.ends("--what-if", move)
        yield (
            states.moves("--what-if", move),
            factor,
            f"the rate from {origin} to {destination} is {number(factor)} times as high",
        )
    for cause in options.names(delete_cause):
        marked = np.zeros((len(data.living), len(states.names)), dtype=bool)
        marked[:, len(data.living) + position("--delete-cause", cause, data.absorbing)] = True
        yield marked, 0.0, f"nobody moves to {cause}, and the other rates are independent of it"


def _window(ages: AgeWindow) -> tuple[float, float]:
    ends = ages.split(":") if isinstance(ages, str) else [None, None] if ages is None else ages
    if not isinstance(ends, Sequence) or len(ends) != 2:
        raise MsltError(f"--what-if-ages {ages!r} is not understood. Write 70:80, 70: or :80.")
    first, end = (
        default if given in (None, "") else options.finite("--what-if-ages", given)
        for given, default in zip(ends, (-np.inf, np.inf), strict=True)
    )
    return first, end


def _steps_within(grid: Grid, first: float, end: float) -> Bools:
    first, end = grid.meant(first), grid.meant(end)
    for age in (first, end):
        within = grid.ages[0] < age < grid.end - AGE_TOLERANCE
        if within and np.abs(grid.ages - age).min() > 1e-6:
            shown = grid.ages[grid.reported]
            raise MsltError(
                f"--what-if-ages: no interval starts at age {number(age)}. The nearest start at "
                f"{listing(np.sort(shown[np.abs(shown - age).argsort()[:2]]))}; leave the end "
                "blank, as in 70:, to go on for life."
            )
    inside = (grid.ages > first - 1e-6) & (grid.ages < end - 1e-6)
    if not inside.any():
        raise MsltError(
            "--what-if-ages covers none of the table's intervals. Give the exact ages at which "
            "the change starts and stops."
        )
    return inside


def _moves_made(chain: Chain, inside: Bools, data: TableData) -> Bools:
    flows = join([flows_of(piece) for piece in chain.pieces])[..., inside, :, :]
    made = (flows != 0).reshape(-1, *flows.shape[-2:]).any(axis=0) & (staying(flows) == 0)
    size = len(data.living)
    by_state = np.eye(size + len(data.absorbing))[chain.column_states(size)]
    return by_state[: chain.size, :size].T @ made @ by_state > 0


def _check_way_out(block: Block, changed: Block, factors: Floats, data: TableData) -> None:
    """`factors` (S, S + K) are those of the last interval."""
    for groups in parts_of(block) if block.grid.close == "open" else ():
        chain = chain_of(unmixed(block.source.estimate(groups)), None, "--what-if")
        kept = factors[chain.states[:, None], chain.column_states(len(data.living))]
        endless = trapped(flows_of(chain.pieces[-1])[..., -1, :, :] * kept)
        # A move that is only the sum of two hidden ones goes when either does.
        after = unmixed(changed.source.estimate(groups))
        if isinstance(after, DurationCohort) and not block.source.gaps(groups):
            after = replace(after, schedule=replace(after.schedule, way_out=None))
        last = flows_of(chain_of(after, None, "--what-if").pieces[-1])[..., -1, :, :]
        for *_, cell in np.argwhere(endless | trapped(last)):
            raise MsltError(
                f"After this change {data.living[chain.states[cell]]} never leads to an absorbing "
                "state in the open last interval, so the expectancy is infinite. End the change "
                "earlier with --what-if-ages, or the table with --close stop."
            )
