"""Tables from spells whose rates depend on the time in the current state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mslt import limits, options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats
from mslt.core.durations import DurationCohort
from mslt.core.parallel import spans
from mslt.errors import MsltError, warn
from mslt.inputs.grid import Grid
from mslt.methods.durations.blocks import ENDLESS, DurationSource
from mslt.methods.durations.table import from_durations
from mslt.methods.spells.counts import SpellCounts, events_frame
from mslt.methods.spells.rates import THIN_REPLICATE, Bootstrap, Occurrence, replicate_mixes
from mslt.methods.spells.rows import EventHistories
from mslt.phrases import choose, count, number, position
from mslt.results.data import Block, Gap, Source, TableData

SPARSE = {None: None, "nearest": "nearest-duration", "zero": "zero"}


@dataclass(frozen=True)
class ResampledDurations(Source):
    """A table by duration, with replicates of its rates (draws, rows) and mix (G, draws, D, S)."""

    inner: DurationSource
    rates: Floats | None = None
    mixes: Floats | None = None

    @property
    def cells(self) -> int:
        return self.inner.cells

    def estimate(self, groups: slice) -> DurationCohort:
        return self.inner.estimate(groups)

    def sample(self, groups: slice, draws: slice) -> DurationCohort:
        assert self.rates is not None
        cohort = self.inner.with_rates(groups, self.rates[draws])
        return cohort if self.mixes is None else replace(cohort, radix=self.mixes[groups, draws])

    def gaps(self, groups: slice) -> Sequence[Gap]:
        return self.inner.gaps(groups)

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> DurationCohort:
        return self.inner.probe(groups, gaps)


def read_durations(longest: float, width: float) -> Floats:
    """Return the starts of the duration intervals, up to the open one at `--max-duration`."""
    steps = options.positive("--max-duration", longest) / width
    if round(steps) < 1 or abs(steps - round(steps)) > 1e-3:
        raise MsltError(
            f"--max-duration must be a multiple of --width, {number(width)}. Change one."
        )
    limits.check("ages", round(steps))
    return np.round(width * np.arange(round(steps) + 1), 9)


def timed_states(histories: EventHistories, names: options.Names) -> Bools:
    """Mark the living states (S,) that `--duration-in` names; by default, all."""
    living = histories.states.living
    chosen = [position("--duration-in", name, living) for name in options.names(names) or living]
    return np.isin(np.arange(len(living)), chosen)


def with_durations(
    histories: EventHistories, timed: Bools, longest: float, first_spell: str | None
) -> EventHistories:
    """Set the age at which each stay began, from earlier spells or a `duration` column.

    A stay of unknown length starts at 0 ("new"), or is used only from `longest` on ("unknown").
    """
    sheet, spells, continues = histories.sheet, histories.spells, histories.continues
    given = _given_durations(histories)
    begins = ~continues | np.roll(spells.moved, 1) | ~np.isnan(given)
    opener = np.maximum.accumulate(np.where(begins, np.arange(len(begins)), 0))
    entered = (spells.start - np.nan_to_num(given))[opener]
    unknown = (~continues & np.isnan(given))[opener] & timed[spells.origin]
    spells = replace(spells, entered=np.where(timed[spells.origin], entered, spells.end))
    stays = count(int((unknown & begins).sum()), "stay")
    if choose("--first-spell", first_spell or "new", ("new", "unknown")) == "unknown":
        sheet.note(f"{stays} of unknown length count only after {number(longest)} years in them.")
        start = np.where(unknown, np.maximum(spells.start, entered + longest), spells.start)
        histories = replace(histories, spells=replace(spells, start=start.round(9)))
        return histories.without(start >= spells.end - AGE_TOLERANCE, "duration unknown")
    if unknown.any():
        assumed = f"{stays} whose beginning was not seen start at duration 0 (--first-spell new)."
        remedy = " If they began earlier, add a duration column or use --first-spell unknown."
        sheet.note(assumed if first_spell else warn(assumed + remedy))
    return replace(histories, spells=spells)


def duration_table(
    histories: EventHistories,
    counts: SpellCounts,
    timed: Bools,
    grid: Grid,
    radix: options.Assignments,
    sparse: str | None,
    resampling: Bootstrap,
) -> TableData:
    """Return the table that `from_durations` makes of the counts, with its bootstrap."""
    frame = events_frame(histories, counts, timed)
    data = from_durations(
        frame,
        sparse=SPARSE[sparse],
        by=list(histories.groups.frame.columns),
        radix=radix,
        close=grid.close,
        absorbing=histories.states.absorbing or "none",
    )._data
    statistic, replicates = Occurrence(counts), None
    own = statistic(None)[0]
    if resampling.draws:
        replicates, exposure = resampling.run(histories, statistic, own.size)
        patched = np.asarray((np.isnan(replicates) & ~np.isnan(own)).any(axis=(1, 2, 3, 4)))
        replicates = np.where(np.isnan(replicates), own, replicates)

    blocks = []
    for block in data.blocks:
        inner = block.source
        assert isinstance(inner, DurationSource)
        gaps = tuple(_reworded(histories, data, block, gap) for gap in inner.all_gaps)
        source = ResampledDurations(replace(inner, all_gaps=gaps))
        if replicates is not None:
            cells = frame.index.to_numpy()[inner.lines - 1]
            rates = replicates.reshape(len(replicates), -1)[:, cells]
            if grid.close == "open":
                last = frame["age"].to_numpy()[inner.lines - 1] >= block.grid.ages[-1]
                endless = _endless(inner, rates)
                rates[np.ix_(endless, last)] = own.ravel()[cells[last]]
                patched |= endless
            source = replace(source, rates=rates)
            if radix is None and inner.radix is not None:
                states = [histories.states.living.index(name) for name in data.living]
                first = exposure[:, block.groups, : inner.radix.shape[2]][..., states]
                flat = (
                    first.reshape(*first.shape[:2], -1),
                    inner.radix.reshape(len(block.groups), 1, -1),
                )
                mixes = replicate_mixes(*flat).reshape(len(block.groups), -1, *first.shape[2:])
                source = replace(source, mixes=mixes)
        blocks.append(replace(block, source=source))
    if replicates is not None:
        resampling.note_patched(histories, int(patched.sum()), THIN_REPLICATE)
    notes = (
        note.replace(" (see --keep)", "").replace("nearest-duration", "nearest")
        for note in data.notes
    )
    return replace(data, blocks=tuple(blocks), notes=tuple(notes))


def _given_durations(histories: EventHistories) -> Floats:
    sheet, spells = histories.sheet, histories.spells
    if not sheet.has("duration"):
        return np.full(len(spells.start), np.nan)
    given = sheet.numbers("duration")
    sheet.refuse(given < 0, "duration", "is negative. Give the years in the state at age_start.")
    if np.allclose(given[histories.rows], spells.end - spells.start, atol=0.01):
        raise MsltError(
            f"{sheet.name}: duration is the length of each spell, but it should be the years "
            "already spent in the state when the spell starts. Rename or remove the column."
        )
    sheet.note("The column duration gives the years already spent in the state at age_start.")
    return given[histories.rows]


def _endless(source: DurationSource, rates: Floats) -> Bools:
    """Mark the replicates in which a cell loses its way out of the open interval."""
    groups = slice(0, len(source.index))
    always = source.estimate(groups).schedule.endless()
    marks = [
        (source.with_rates(groups, rates[span]).schedule.endless() & ~always).any(axis=(0, 2, 3))
        for span in spans(len(rates), 1 + 1_000_000 // (source.cells * groups.stop))
    ]
    return np.concatenate(marks)


def _reworded(histories: EventHistories, data: TableData, block: Block, gap: Gap) -> Gap:
    """Give a gap the remedies that spells have."""
    name, group = histories.sheet.name, histories.groups.phrase(int(block.groups[gap.group]))
    if gap.cell == ENDLESS:
        problem = (
            f"at some duration nobody{group} dies or moves on from age "
            f"{number(block.grid.ages[-1])}, so the expectancy is infinite. End --ages earlier, "
            "lower --max-duration, or use --close stop."
        )
    else:
        problem = (
            f"{data.living[gap.cell[1]]} at age {number(block.grid.ages[gap.cell[0]])}{group} has "
            "nobody at risk at some duration, and the result depends on it. Lower --max-duration, "
            "raise --width, or borrow the nearest duration's rates with --sparse nearest."
        )
    return replace(gap, message=f"{name}: {problem}")
