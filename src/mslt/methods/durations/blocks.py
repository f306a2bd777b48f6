"""From rows to the checked arrays, and the source, of the groups that share a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.core.durations import DurationCohort, DurationMethod, DurationSchedule
from mslt.core.durations.recursion import solve_blocks
from mslt.core.parallel import generator
from mslt.errors import MsltError
from mslt.inputs.durations import NO_DATA, borrow
from mslt.inputs.groups import Failures
from mslt.inputs.moves import Moves, scaled
from mslt.inputs.radix import Amounts, split_key
from mslt.inputs.rates import SUM_ROUNDING, RateRows
from mslt.inputs.small_areas.rows import Estimated
from mslt.inputs.starting_mix import (
    as_shares,
    first_exposure,
    first_rows,
    observed_mix,
)
from mslt.inputs.timing import Timing
from mslt.methods.durations import cells
from mslt.methods.durations.cells import Lattice, duration_steps, in_intervals, look_up
from mslt.methods.durations.mortality import CellValues, DurationMortality
from mslt.methods.durations.rows import EVERY_STATE, DurationRows
from mslt.methods.durations.small_areas import with_estimates
from mslt.notes import Note
from mslt.phrases import count, listing, number, position
from mslt.results.data import Block, Gap, Source
from mslt.results.nudging import Counted, poisson
from mslt.results.sources import NO_WAY_OUT, estimate_and_draws, stand_in_moves
from mslt.stats.poisson import poisson_noise

# The cell of the gap where an open last interval has no way out, and its two stand-ins.
ENDLESS = (-1, -1)
WAY_OUT, OTHER_WAY_OUT = 0.5, 0.25
BORROWED = {
    "nearest": "took the values of the nearest duration, or else of the nearest age",
    "nearest-duration": "took the values of the nearest duration, or else of the nearest age",
    "nearest-age": "took the values of the nearest age, or else of the nearest duration",
    "zero": "count as having no moves",
}


@dataclass(frozen=True)
class DurationSource(Source):
    """A fixed schedule, and draws of its rates where events were counted.

    Attributes
    ----------
    schedule
        Its arrays have the leading axes (groups, 1).
    radix : (groups, 1, D, S), optional
    index : (groups, A, D, S, S + K)
        The place of each rate in `entries`, whose owners, with `seed`, fix their draws.
    lines
        The line of the main file behind each of the first entries.
    missing : like `index`
        A gap's cell is (age, origin), and covers every duration that is missing there.
    """

    schedule: DurationSchedule
    radix: Floats | None
    index: Ints
    entries: CellValues
    lines: Ints
    missing: Bools
    all_gaps: tuple[Gap, ...]
    seed: int

    @property
    def cells(self) -> int:
        ages, durations = self.index.shape[1:3]
        return int(ages * durations * len(self.schedule.cell_states) ** 2)

    def estimate(self, groups: slice) -> DurationCohort:
        arrays = {
            name: getattr(self.schedule, name)
            for name in ("flows", "timing", "top", "way_out", "dated")
        }
        chosen = {name: value[groups] for name, value in arrays.items() if value is not None}
        radix = None if self.radix is None else self.radix[groups]
        return DurationCohort(replace(self.schedule, **chosen), radix)

    def with_rates(self, groups: slice, rates: Floats) -> DurationCohort:
        """Return the tables with other `rates` (draws, len(lines)) for the main file's rows."""
        cohort = self.estimate(groups)
        values = np.tile(self.entries.values, (len(rates), 1))
        values[:, : len(self.lines)] = rates
        flows = look_up(values, self.index[groups]).swapaxes(0, 1)
        flows = np.where(self.missing[groups, None], 0.0, flows)
        return replace(cohort, schedule=replace(cohort.schedule, flows=flows))

    def sample(self, groups: slice, draws: slice) -> DurationCohort:
        cohort, entries, index = self.estimate(groups), self.entries, self.index[groups]
        flows = np.repeat(cohort.schedule.flows, draws.stop - draws.start, axis=1)
        owners = np.append(entries.owners, [-1, -1])[index]
        for owner in np.unique(owners[owners >= 0]).tolist():
            own, cells = np.flatnonzero(entries.owners == owner), owners == owner
            random = generator(self.seed, owner, draws.start)
            noise = poisson_noise(entries.events[own], flows.shape[1], random)
            flows.swapaxes(0, 1)[:, cells] *= noise[
                :, np.searchsorted(own, index[cells] - entries.shared[index[cells]])
            ]
        return replace(cohort, schedule=replace(cohort.schedule, flows=flows))

    def gaps(self, groups: slice) -> Sequence[Gap]:
        return [gap for gap in self.all_gaps if groups.start <= gap.group < groups.stop]

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> DurationCohort:
        cohort, missing = self.estimate(groups), self.missing[groups]
        schedule, way_out = cohort.schedule, np.full((len(missing), 1, 1, 1), WAY_OUT)
        probed = np.zeros(missing.shape[:2] + missing.shape[3:4], dtype=bool)
        for gap in gaps:
            if gap.cell == ENDLESS:
                way_out[gap.group - groups.start] = OTHER_WAY_OUT
            else:
                probed[(gap.group - groups.start, *gap.cell)] = True
        missing = (missing & probed[:, :, None, :, None])[:, None]
        other = (schedule.flows + stand_in_moves(missing)) / 2
        flows = np.where(missing.any(axis=-1, keepdims=True), other, schedule.flows)
        return replace(cohort, schedule=replace(schedule, flows=flows, way_out=way_out))


@dataclass(frozen=True)
class DurationInputs:
    """What every block of one table shares."""

    rows: DurationRows
    mortality: DurationMortality | None
    method: DurationMethod
    timed: Bools
    keep: Bools
    restart: Bools
    timing: Timing | None
    radix: Sequence[Amounts] | None
    sparse: options.Sparse | None
    seed: int
    draws: int = 0
    found: Estimated | None = None
    failures: Failures = field(default_factory=Failures)

    @property
    def notes(self) -> list[Note]:
        return self.rows.moves.sheet.notes


def make_block(model: DurationInputs, frame: Lattice) -> Block:
    """Lay out the groups of `frame`, deal with their empty cells and check the result."""
    index, entries = _index(model, frame)
    radix = _starting_mix(model.radix, model.rows, model.timed, frame, model.failures)
    reach = _reach(frame, radix, model.timed)
    top = cells.longest_known(_missing(index, entries))
    if model.sparse is not None:
        index = _fill(model, index, entries, np.maximum(top, reach))
        if model.sparse != "zero":
            top = cells.longest_known(_missing(index, entries))
    missing, timing, dated = _missing(index, entries), None, None
    flows = np.nan_to_num(look_up(entries.values, index[..., :-1]))
    if model.timing is not None:
        flows = _as_probabilities(model, frame, index, entries, flows)
        timing, dated = _timing(model, frame, index[..., :-1], entries)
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
        dated,
    )
    gaps = (*_empty_cells(model, frame, missing, reach), *_endless(model, frame, schedule))
    lines = model.rows.moves.sheet.frame.index.to_numpy()
    source: Source = DurationSource(
        schedule, radix, index[..., :-1], entries, lines, missing, gaps, model.seed
    )
    deaths = () if model.mortality is None else model.mortality.fitted
    if model.found is not None or deaths:
        edges = np.append(frame.grid.ages, frame.grid.end)
        places = index[..., :-1]
        source = with_estimates(
            source, places, frame.groups, edges, model.found, len(lines), deaths, model.seed
        )
    if model.method == "linear":
        _refuse_negative(model, frame, source)
    return Block(frame.groups, frame.grid, source)


def counted_rates(block: Block) -> Counted:
    """Return the count behind each rate. Cells that share draws share it, as do other blocks."""
    source = block.source
    assert isinstance(source, DurationSource)
    entries, index = source.entries, source.index
    counts = np.arange(len(entries.values)) - entries.shared
    places = (entries.owners.astype(np.int64) << 32) + entries.keys[counts]
    events = np.where(index >= 0, look_up(entries.events[counts], index), np.nan)
    return poisson(places[index.clip(min=0)], source.schedule.flows[:, 0], events)


def _index(model: DurationInputs, frame: Lattice) -> tuple[Ints, CellValues]:
    index, entries = (
        cells.place(model.rows, frame, frame.groups),
        CellValues.of(model.rows, is_drawn=model.found is None),
    )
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


def _missing(index: Ints, entries: CellValues) -> Bools:
    return np.isnan(look_up(entries.values, index[..., :-1]))


def _reach(frame: Lattice, radix: Floats | None, timed: Bools) -> Ints:
    """Return the longest duration (G, A, S) that anyone could have at each age."""
    start = np.zeros(len(frame.groups), dtype=np.int64)
    if radix is not None:
        start = ((radix[:, 0].sum(axis=-1) > 0) * np.arange(frame.durations)).max(axis=-1)
    longest = np.minimum(start[:, None] + np.arange(len(frame.grid.ages)), frame.durations - 1)
    return longest[..., None] * timed


def _fill(model: DurationInputs, index: Ints, entries: CellValues, longest: Ints) -> Ints:
    assert model.sparse is not None
    missing = np.isnan(look_up(entries.values, index))
    wanted = np.arange(index.shape[2])[:, None] <= longest[:, :, None]
    rule = model.sparse
    filled = borrow(index, missing, rule)
    if rule == "zero":
        filled[..., -1] = index[..., -1]
    filled = np.where((wanted | ~model.timed)[..., None], filled, index)
    changed = ((filled != index)[..., :-1].any(axis=-1) & wanted).sum(axis=(0, 1, 2))
    living = model.rows.moves.states.living
    each = [f"{n:,} of {state}" for state, n in zip(living, changed, strict=True) if n]
    model.notes.append(
        Note(
            "sparse",
            f"{count(int(changed.sum()), 'cell')} by age and duration had no data "
            f"({listing(each)}) and {BORROWED[rule]} (--sparse {rule})."
            if each
            else "No cell that anyone can reach is empty, so --sparse changed nothing.",
        )
    )
    return filled


def _where(
    model: DurationInputs, frame: Lattice, group: int, age: int, state: int, durations: Ints
) -> str:
    moves = model.rows.moves
    years = listing(np.round(durations * frame.width, 6))
    return (
        f"{moves.sheet.name}: {moves.states.living[state]} at age {number(frame.grid.ages[age])}"
        + (f", duration {years}" if model.timed[state] else "")
        + moves.groups.phrase(int(frame.groups[group]))
    )


def _as_probabilities(
    model: DurationInputs, frame: Lattice, index: Ints, entries: CellValues, moves: Floats
) -> Floats:
    """Make each cell's moves fit its row for staying, and a separate file's deaths."""
    stays = look_up(entries.values, np.where(index[..., -1] < 0, NO_DATA, index[..., -1]))
    separate = index[..., :-1] >= len(model.rows.values)
    complete = ~np.isnan(stays) & ~_missing(index, entries).any(axis=-1)
    own, deaths = (moves * ~separate).sum(axis=-1), (moves * separate).sum(axis=-1)
    totals = own + np.nan_to_num(stays)
    # Rows that sum to 1 without the deaths of another file are probabilities among survivors.
    survivors = complete & (deaths > 0) & (np.abs(totals - 1) < np.abs(totals + deaths - 1))
    if survivors.any():
        model.notes.append(
            Note(
                "among-survivors",
                "Probabilities that sum to 1 without deaths hold among survivors.",
            )
        )
    totals = np.where(survivors, totals, totals + deaths)
    totals = np.where(complete, totals, np.maximum(totals, 1.0))
    miss = np.abs(totals - 1)
    for group, age, duration, state in np.argwhere(miss > SUM_ROUNDING)[:1]:
        raise MsltError(
            f"{_where(model, frame, group, age, state, np.array([duration]))} has probabilities, "
            f"deaths included, that sum to {totals[group, age, duration, state]:.6g}, not 1. "
            "Correct them, add the missing move, or leave out the row for staying."
        )
    if miss.max() > 1e-9:
        model.notes.append(
            Note(
                "rescaled",
                f"Some probabilities missed a sum of 1, by {miss.max():.2g} at most; each set was "
                "divided by its sum.",
            )
        )
    among = survivors[..., None]
    own_share = np.where(among, 1 - deaths[..., None], 1.0) / totals[..., None]
    return moves * np.where(separate & among, 1.0, own_share)


def _timing(
    model: DurationInputs, frame: Lattice, index: Ints, entries: CellValues
) -> tuple[Floats, Bools]:
    assert model.timing is not None
    sheet, given = model.rows.moves.sheet, np.full(len(model.rows.values), np.nan)
    if sheet.has("time_in_origin"):
        given = scaled(sheet, "time_in_origin", None)
        problem = f"is longer than its interval of {frame.width:g}. Give years within the interval."
        sheet.refuse(given > frame.width + 1e-6, "time_in_origin", problem)
    in_file = look_up(
        np.append(given, entries.years[len(given) :]), np.where(index < 0, NO_DATA, index)
    )
    years = model.timing.years(frame.grid.widths, in_file.swapaxes(1, 2)).swapaxes(1, 2)
    is_own = (index < len(given)) & sheet.is_named("time_in_origin")
    return years[:, None], model.timing.dated(np.where(is_own, in_file, np.nan))[:, None]


def _refuse_negative(model: DurationInputs, frame: Lattice, source: Source) -> None:
    for first, cohort, when in estimate_and_draws(source, len(frame.groups), model.draws):
        assert isinstance(cohort, DurationCohort)
        if not (frame.width / 2 * cohort.schedule.flows.sum(axis=-1) > 1).any():
            continue
        steps = solve_blocks(cohort.schedule, None)
        least = np.minimum(steps.enter, steps.carry).min(axis=(1, -1)).swapaxes(1, 2)
        for group, age, duration, state in np.argwhere(least < -1e-12):
            model.failures.add(
                model.rows.moves.groups.frame,
                frame.groups[first + group],
                f"{_where(model, frame, first + group, age, state, np.array([duration]))} has "
                f"rates too high{when} for the linear method: a probability would be "
                f"{least[group, age, duration, state]:.4f}. Use --method exponential.",
            )


def _empty_cells(model: DurationInputs, frame: Lattice, missing: Bools, reach: Ints) -> list[Gap]:
    empty, gaps = np.asarray(missing.any(axis=-1)), []
    where = "" if model.mortality is None else " (here or in the mortality file)"
    for group, age, state in np.argwhere(empty.any(axis=2)).tolist():
        durations = np.flatnonzero(empty[group, age, :, state])
        reachable = durations[durations <= reach[group, age, state]]
        place = _where(model, frame, group, age, state, reachable if len(reachable) else durations)
        message = (
            f"{place} has no row, a blank or no exposure{where}, and the result depends on it. "
            "Fill it in, pool with --open-duration or --open-age, fit counts with --smooth, or "
            "choose a rule: --sparse nearest-duration, nearest-age or zero."
        )
        gaps.append(Gap(group, (age, state), message))
    return gaps


def _endless(model: DurationInputs, frame: Lattice, schedule: DurationSchedule) -> list[Gap]:
    if frame.grid.close != "open":
        return []
    endless, gaps = schedule.endless()[:, 0], []
    for group in np.flatnonzero(endless.any(axis=(1, 2))).tolist():
        state = schedule.cell_states[np.argwhere(endless[group])[0, 1]]
        durations = np.flatnonzero(endless[group][:, schedule.cell_states == state].any(axis=1))
        message = f"{_where(model, frame, group, -1, state, durations)} {NO_WAY_OUT}"
        gaps.append(Gap(group, ENDLESS, message))
    return gaps


def _starting_mix(
    radix: Sequence[Amounts] | None,
    rows: DurationRows,
    timed: Bools,
    frame: Lattice,
    failures: Failures,
) -> Floats | None:
    """Return shares (G, 1, D, S): as given, or else the exposure at the first age."""
    moves, living, notes = rows.moves, rows.moves.states.living, rows.moves.sheet.notes
    shares = np.zeros((len(frame.groups), 1, frame.durations, len(living)))
    if radix is not None:
        return _given([radix[group] for group in frame.groups], moves, timed, frame)
    duration = duration_steps(rows, frame.width)[0]
    own = np.isin(moves.groups.codes, frame.groups) & (moves.origin != EVERY_STATE)
    own &= rows.timed[moves.origin] != np.isnan(duration)
    values, steps = (
        RateRows(moves, rows.values, rows.events, rows.exposure),
        np.nan_to_num(duration),
    )
    exposure, remarks = (
        first_exposure(values, own, steps.astype(np.int64), frame.durations),
        list[Note](),
    )
    if exposure is not None and len(living) > 1:
        exposure = failures.with_anyone(moves.groups.frame, exposure)
    basis = "the exposure at the first age, by state and duration"
    mix = observed_mix(None if exposure is None else exposure[frame.groups], basis, living, remarks)
    if mix is None and len(living) == 1:
        notes.append(Note("starting-mix", "Everyone starts at duration 0."))
        return shares + np.eye(frame.durations, 1)
    notes += remarks + ([] if mix is None else _describe_mix(rows, own & first_rows(moves), frame))
    return mix


def _describe_mix(rows: DurationRows, first: Bools, frame: Lattice) -> list[Note]:
    notes = []
    moves, spans = rows.moves, (rows.durations.end - rows.durations.start)[first]
    if (spans[np.isfinite(spans)] > 1.5 * frame.width).any():
        notes.append(Note("starting-mix", "Those in a band of durations start at its shortest."))
    if len(absent := np.delete(moves.states.living, moves.origin[moves.origin != EVERY_STATE])):
        notes.append(
            Note(
                "starting-mix",
                f"Nobody starts in {listing(absent)}, for want of exposure in {moves.sheet.name}. "
                "To change that, give --radix.",
            )
        )
    return notes


def _given(radix: Sequence[Amounts], moves: Moves, timed: Bools, frame: Lattice) -> Floats:
    """Read each group's {"single": 0.7, "married:5": 0.3} as shares (G, 1, D, S)."""
    living, labels = moves.states.living, {}
    cells: dict[str, tuple[int, int]] = {}
    for key in dict.fromkeys(key for own in radix for key in own):
        name, years = split_key(key, living)
        state = position("--radix", name, living)
        duration, off = in_intervals(np.array(options.finite("--radix", years)), frame.width)
        if off or duration < 0 or (duration > 0 and not timed[state]):
            reason = f"durations are multiples of {number(frame.width)}"
            raise MsltError(
                f"--radix cannot start {living[state]} at duration {number(years)}: "
                f"{reason if timed[state] else 'its moves depend on age alone'}. Correct it."
            )
        labels[key] = living[state] + (f":{number(float(years))}" if timed[state] else "")
        cells[labels[key]] = min(int(duration), frame.durations - 1), state
    amounts = [dict.fromkeys(cells, 0.0) for _ in radix]
    for own, given in zip(amounts, radix, strict=True):
        for key, amount in given.items():
            own[labels[key]] += options.finite("--radix", amount)
    found = as_shares(
        amounts, list(cells), moves.groups.frame.iloc[frame.groups], moves.sheet.notes
    )
    shares = np.zeros((len(radix), frame.durations, len(living)))
    for cell, share in zip(cells.values(), found.T, strict=True):
        shares[:, cell[0], cell[1]] += share
    return shares[:, None]
