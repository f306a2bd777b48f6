"""From rows to the checked arrays of the groups that share a grid."""

from dataclasses import dataclass

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.core.durations import DurationCohort, DurationMethod, DurationSchedule
from mslt.core.durations.recursion import solve_blocks
from mslt.errors import MsltError
from mslt.phrases import count, listing, number
from mslt.results.data import Block, Gap
from mslt.tables.durations import cells
from mslt.tables.durations.cells import UNKNOWN, Frame, Sparse, look_up
from mslt.tables.durations.mortality import Entries, Mortality
from mslt.tables.durations.radix import starting_mix
from mslt.tables.durations.rows import DurationRows
from mslt.tables.durations.source import ENDLESS, WAY_OUT, DurationSource
from mslt.tables.moves import scaled
from mslt.tables.probabilities import ROUNDING
from mslt.tables.sources import NO_WAY_OUT, estimate_and_draws
from mslt.tables.timing import Timing

BORROWED = {
    "nearest-duration": "took the values of the nearest duration, or else of the nearest age",
    "nearest-age": "took the values of the nearest age, or else of the nearest duration",
    "zero": "count as having no moves",
}


@dataclass(frozen=True)
class Model:
    """What every block of one table shares."""

    rows: DurationRows
    mortality: Mortality | None
    method: DurationMethod
    timed: Bools
    keep: Bools
    restart: Bools
    timing: Timing | None
    radix: options.Assignments
    sparse: Sparse | None
    seed: int
    draws: int = 0

    @property
    def notes(self) -> list[str]:
        return self.rows.moves.sheet.notes


def make_block(model: Model, frame: Frame) -> Block:
    """Lay out the groups of `frame`, deal with their empty cells and check the result."""
    index, entries = _index(model, frame)
    radix = starting_mix(model.radix, model.rows, model.timed, frame)
    reach = _reach(frame, radix, model.timed)
    top = cells.longest_known(_missing(index, entries))
    if model.sparse is not None:
        index = _fill(model, index, entries, np.maximum(top, reach))
        if model.sparse != "zero":
            top = cells.longest_known(_missing(index, entries))
    missing, timing = _missing(index, entries), None
    flows = np.nan_to_num(look_up(entries.values, index[..., :-1]))
    if model.timing is not None:
        flows = _as_probabilities(model, frame, index, entries, flows)
        timing = _timing(model, frame, index[..., :-1])[:, None]
    schedule = DurationSchedule(
        flows[:, None],
        frame.width,
        frame.grid.close,
        model.method,
        model.timed,
        model.keep,
        model.restart,
        timing,
        top[:, None],
        np.full((len(frame.groups), 1, 1, 1), WAY_OUT),
    )
    gaps = (*_empty_cells(model, frame, missing, reach), *_endless(model, frame, schedule))
    lines = model.rows.moves.sheet.frame.index.to_numpy()
    source = DurationSource(
        schedule, radix, index[..., :-1], entries, lines, missing, gaps, model.seed
    )
    if model.method == "linear":
        _refuse_negative(model, frame, source)
    return Block(frame.groups, frame.grid, source)


def _index(model: Model, frame: Frame) -> tuple[Ints, Entries]:
    index, entries = cells.place(model.rows, frame, frame.groups), Entries.of(model.rows)
    if model.mortality is None:
        return index, entries
    deaths, further = model.mortality.place(frame, len(entries.values))
    index = cells.overlay(index, deaths, model.notes)
    if index.max() < len(entries.values):
        raise MsltError(
            "--mortality adds nothing: the main file has its own deaths at every age that both "
            "cover. Leave it out, or remove the main file's deaths."
        )
    return index, entries.followed_by(further, len(model.rows.moves.groups.frame))


def _missing(index: Ints, entries: Entries) -> Bools:
    return np.isnan(look_up(entries.values, index[..., :-1]))


def _reach(frame: Frame, radix: Floats | None, timed: Bools) -> Ints:
    """Return the longest duration (G, A, S) that anyone could have at each age."""
    start = np.zeros(len(frame.groups), dtype=np.int64)
    if radix is not None:
        start = ((radix[:, 0].sum(axis=-1) > 0) * np.arange(frame.durations)).max(axis=-1)
    longest = np.minimum(start[:, None] + np.arange(len(frame.grid.ages)), frame.durations - 1)
    return longest[..., None] * timed


def _fill(model: Model, index: Ints, entries: Entries, longest: Ints) -> Ints:
    assert model.sparse is not None
    missing = np.isnan(look_up(entries.values, index))
    wanted = np.arange(index.shape[2])[:, None] <= longest[:, :, None]
    rule = model.sparse
    filled = cells.borrow(index, missing, rule)
    if rule == "zero":
        filled[..., -1] = index[..., -1]
    filled = np.where((wanted | ~model.timed)[..., None], filled, index)
    changed = ((filled != index)[..., :-1].any(axis=-1) & wanted).sum(axis=(0, 1, 2))
    living = model.rows.moves.states.living
    each = [f"{n:,} of {state}" for state, n in zip(living, changed, strict=True) if n]
    model.notes.append(
        f"{count(int(changed.sum()), 'cell')} by age and duration had no data ({listing(each)}) "
        f"and {BORROWED[rule]} (--sparse {rule})."
        if each
        else "No cell that anyone can reach is empty, so --sparse changed nothing."
    )
    return filled


def _where(model: Model, frame: Frame, group: int, age: int, state: int, durations: Ints) -> str:
    moves = model.rows.moves
    years = listing(np.round(durations * frame.width, 6))
    return (
        f"{moves.sheet.name}: {moves.states.living[state]} at age {number(frame.grid.ages[age])}"
        + (f", duration {years}" if model.timed[state] else "")
        + moves.groups.phrase(int(frame.groups[group]))
    )


def _as_probabilities(
    model: Model, frame: Frame, index: Ints, entries: Entries, moves: Floats
) -> Floats:
    """Make each cell's moves fit its row for staying, and a separate file's deaths."""
    stays = look_up(entries.values, np.where(index[..., -1] < 0, UNKNOWN, index[..., -1]))
    separate = index[..., :-1] >= len(model.rows.values)
    complete = ~np.isnan(stays) & ~_missing(index, entries).any(axis=-1)
    own, deaths = (moves * ~separate).sum(axis=-1), (moves * separate).sum(axis=-1)
    totals = own + np.nan_to_num(stays)
    # Rows that sum to 1 without the deaths of another file are probabilities among survivors.
    survivors = complete & (deaths > 0) & (np.abs(totals - 1) < np.abs(totals + deaths - 1))
    if survivors.any():
        model.notes.append("Probabilities that sum to 1 without deaths hold among survivors.")
    totals = np.where(survivors, totals, totals + deaths)
    totals = np.where(complete, totals, np.maximum(totals, 1.0))
    miss = np.abs(totals - 1)
    for group, age, duration, state in np.argwhere(miss > ROUNDING)[:1]:
        raise MsltError(
            f"{_where(model, frame, group, age, state, np.array([duration]))} has probabilities, "
            f"deaths included, that sum to {totals[group, age, duration, state]:.6g}, not 1. "
            "Correct them, add the missing move, or leave out the row for staying."
        )
    if miss.max() > 1e-9:
        model.notes.append(
            f"Some probabilities missed a sum of 1, by {miss.max():.2g} at most; each set was "
            "divided by its sum."
        )
    among = survivors[..., None]
    own_share = np.where(among, 1 - deaths[..., None], 1.0) / totals[..., None]
    return moves * np.where(separate & among, 1.0, own_share)


def _timing(model: Model, frame: Frame, index: Ints) -> Floats:
    assert model.timing is not None
    sheet, given = model.rows.moves.sheet, np.full(len(model.rows.values), np.nan)
    if sheet.has("time_in_origin"):
        given = scaled(sheet, "time_in_origin", None)
        problem = f"is longer than its interval of {frame.width:g}. Give years within the interval."
        sheet.refuse(given > frame.width + 1e-6, "time_in_origin", problem)
    in_file = look_up(given, np.where((index < 0) | (index >= len(given)), UNKNOWN, index))
    return model.timing.years(frame.grid.widths, in_file.swapaxes(1, 2)).swapaxes(1, 2)


def _refuse_negative(model: Model, frame: Frame, source: DurationSource) -> None:
    for first, cohort, when in estimate_and_draws(source, len(frame.groups), model.draws):
        assert isinstance(cohort, DurationCohort)
        if not (frame.width / 2 * cohort.schedule.flows.sum(axis=-1) > 1).any():
            continue
        steps = solve_blocks(cohort.schedule, None)
        least = np.minimum(steps.enter, steps.carry).min(axis=(1, -1)).swapaxes(1, 2)
        for group, age, duration, state in np.argwhere(least < -1e-12)[:1]:
            raise MsltError(
                f"{_where(model, frame, first + group, age, state, np.array([duration]))} has "
                f"rates too high{when} for the linear method: a probability would be "
                f"{least[group, age, duration, state]:.4f}. Use --method exponential."
            )


def _empty_cells(model: Model, frame: Frame, missing: Bools, reach: Ints) -> list[Gap]:
    empty, gaps = np.asarray(missing.any(axis=-1)), []
    where = "" if model.mortality is None else " (here or in the mortality file)"
    for group, age, state in np.argwhere(empty.any(axis=2)).tolist():
        durations = np.flatnonzero(empty[group, age, :, state])
        reachable = durations[durations <= reach[group, age, state]]
        place = _where(model, frame, group, age, state, reachable if len(reachable) else durations)
        message = (
            f"{place} has no row, a blank or no exposure{where}, and the result depends on it. "
            "Fill it in, pool with --open-duration or --open-age, or choose a rule: --sparse "
            "nearest-duration, nearest-age or zero."
        )
        gaps.append(Gap(group, (age, state), message))
    return gaps


def _endless(model: Model, frame: Frame, schedule: DurationSchedule) -> list[Gap]:
    if frame.grid.close != "open":
        return []
    endless, gaps = schedule.endless()[:, 0], []
    for group in np.flatnonzero(endless.any(axis=(1, 2))).tolist():
        state = schedule.cell_states[np.argwhere(endless[group])[0, 1]]
        durations = np.flatnonzero(endless[group][:, schedule.cell_states == state].any(axis=1))
        message = f"{_where(model, frame, group, -1, state, durations)} {NO_WAY_OUT}"
        gaps.append(Gap(group, ENDLESS, message))
    return gaps
