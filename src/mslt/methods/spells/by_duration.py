"""Tables from spells whose rates depend on the time in the current state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats
from mslt.core.durations import DurationCohort
from mslt.core.parallel import spans
from mslt.errors import MsltError
from mslt.inputs.clock import YEARS_IN
from mslt.inputs.durations import first_spell_rule
from mslt.inputs.grid import Grid
from mslt.inputs.small_areas.request import SmallAreas
from mslt.inputs.small_areas.rows import DISPERSION
from mslt.inputs.starting_mix import is_given, replicate_mixes
from mslt.io.reading import read
from mslt.io.sheet import Sheet
from mslt.methods.durations.blocks import ENDLESS, DurationSource
from mslt.methods.durations.table import DurationOptions, duration_data
from mslt.methods.spells.counts import SpellCounts, events_frame
from mslt.methods.spells.rates import THIN_REPLICATE, Occurrence, note_patched, resample
from mslt.methods.spells.rows import EventHistories
from mslt.methods.spells.small_areas import dispersion
from mslt.notes import Note, except_for
from mslt.phrases import count, number, position
from mslt.results.data import Block, Gap, Redrawn, TableData


@dataclass(frozen=True)
class ResampledDurations(Redrawn):
    """A table by duration, with replicates of its rates (draws, rows) and mix (G, draws, D, S)."""

    inner: DurationSource
    rates: Floats | None = None
    mixes: Floats | None = None

    def sample(self, groups: slice, draws: slice) -> DurationCohort:
        assert self.rates is not None
        cohort = self.inner.with_rates(groups, self.rates[draws])
        return cohort if self.mixes is None else replace(cohort, radix=self.mixes[groups, draws])


def timed_states(histories: EventHistories, names: options.Names) -> Bools:
    """Mark the living states (S,) that `--duration-in` names; by default, all."""
    living = histories.states.living
    chosen = [position("--duration-in", name, living) for name in options.names(names) or living]
    return np.isin(np.arange(len(living)), chosen)


def with_durations(
    histories: EventHistories, timed: Bools, longest: float, first_spell: options.FirstSpell | None
) -> EventHistories:
    """Set the age at which each stay began, from earlier spells or a `duration` column."""
    sheet, spells, continues = histories.sheet, histories.spells, histories.continues
    given, rule = _given_durations(histories), first_spell_rule(first_spell or "new")
    begins = ~continues | np.roll(spells.moved, 1) | ~np.isnan(given)
    opener = np.maximum.accumulate(np.where(begins, np.arange(len(begins)), 0))
    entered = (spells.start - np.nan_to_num(given))[opener]
    unknown = (~continues & np.isnan(given))[opener] & timed[spells.origin]
    stays = int((unknown & begins).sum())
    if rule == "longest" and np.isinf(longest):
        raise MsltError("--first-spell longest needs --max-duration, which says how long that is.")
    if rule == "longest":
        is_first = (np.diff(histories.person, prepend=-1) != 0)[opener]
        entered, unknown = entered - longest * (unknown & is_first), unknown & ~is_first
    spells = replace(spells, entered=np.where(timed[spells.origin], entered, spells.end))
    if rule != "zero":
        but = "; a person's first counts as that long already" if rule == "longest" else ""
        use = f"count only after {number(longest)} years in them{but}"
        text = f"of unknown length {'are left out' if np.isinf(longest) else use}."
        sheet.report(_note_stays, stays, text, False)
        start = np.where(unknown, np.maximum(spells.start, entered + longest), spells.start)
        histories = replace(histories, spells=replace(spells, start=start.round(9)))
        return histories.without(
            start >= spells.end - AGE_TOLERANCE, "duration unknown", by_design=True
        )
    assumed = "whose beginning was not seen start at duration 0 (--first-spell new)."
    if unknown.any():
        sheet.report(_note_stays, stays, assumed, not first_spell)
    return replace(histories, spells=spells)


def _note_stays(sheet: Sheet, stays: Sequence[int], text: str, is_unasked: bool) -> None:
    text = f"{count(sum(stays), 'stay')} {text}"
    if is_unasked:
        remedy = "If they began earlier, add a duration column or use --first-spell unknown."
        sheet.warn("first-spell", f"{text} {remedy}")
    else:
        sheet.note("first-spell", text)


def duration_table(
    histories: EventHistories,
    counts: SpellCounts,
    timed: Bools,
    grid: Grid,
    radix: options.Radix,
    sparse: options.Sparse | None,
    asked: SmallAreas,
    areas: pd.DataFrame,
) -> TableData:
    """Return the table that `mslt durations` makes of the counts, with its bootstrap or fit."""
    frame, own_asked = (
        events_frame(histories, counts, timed),
        SmallAreas(keep_going=asked.keep_going),
    )
    if asked.models:
        group, *_, move = np.unravel_index(frame.index.to_numpy(), counts.events.shape)
        frame[DISPERSION] = dispersion(histories, counts, grid)[group, move]
        frame, own_asked = frame[group < len(areas)], replace(asked, window=None)
    settings = DurationOptions(
        seed=histories.survey.resampling.seed,
        sparse=sparse,
        by=list(histories.groups.frame.columns),
        radix=radix,
        close=grid.close,
        absorbing=histories.states.absorbing or "none",
    )
    data = duration_data(read(frame), settings, own_asked)[0]
    notes = (
        *except_for(data.notes, "keep-duration"),
        Note("restart", "Every move restarts the duration."),
    )
    # Reading the counts has sorted the groups anew.
    groups = histories.groups.frame
    ours, theirs = (
        [tuple(map(number, row)) for row in f.to_numpy()] for f in (groups, data.groups)
    )
    places = {labels: place for place, labels in enumerate(ours)}
    order = np.array([places[labels] for labels in theirs])
    asked.failures.reasons.update({int(order[g]): v for g, v in own_asked.failures.reasons.items()})
    blocks = [replace(block, groups=order[block.groups]) for block in data.blocks]
    data = replace(data, groups=groups, blocks=tuple(blocks), notes=notes)
    if asked.models:
        return data
    statistic, replicates = Occurrence(counts), None
    own = statistic(None)[0]
    if histories.survey.draws:
        replicates, exposure = resample(histories.survey, statistic, own.size)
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
            if not is_given(radix, data.living) and inner.radix is not None:
                states = [histories.states.living.index(name) for name in data.living]
                first = exposure[:, block.groups, : inner.radix.shape[2]][..., states]
                source = replace(source, mixes=replicate_mixes(first, inner.radix))
        blocks.append(replace(block, source=source))
    if replicates is not None:
        note_patched(histories, int(patched.sum()), THIN_REPLICATE)
    return replace(data, blocks=tuple(blocks))


def _given_durations(histories: EventHistories) -> Floats:
    sheet, spells = histories.sheet, histories.spells
    if not sheet.has("duration"):
        return np.full(len(spells.start), np.nan)
    clock = histories.clock
    unit = "years" if clock.birth else clock.time_unit or "years"
    given = sheet.numbers("duration") * YEARS_IN[unit]
    sheet.refuse(given < 0, "duration", f"is negative. Give the {unit} in the state at age_start.")
    is_length = np.allclose(given[histories.rows], spells.end - spells.start, atol=0.01)
    if not sheet.anywhere(not is_length):
        raise MsltError(
            f"{sheet.name}: duration is the length of each spell, but it should be the years "
            "already spent in the state when the spell starts. Rename or remove the column."
        )
    sheet.note(
        "duration", f"The column duration gives the {unit} already spent in the state at age_start."
    )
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
            f"{number(block.grid.ages[-1])}, so the expectancy is infinite. Lower the last age "
            "of --ages, lower --max-duration, or use --close stop."
        )
    else:
        problem = (
            f"{data.living[gap.cell[1]]} at age {number(block.grid.ages[gap.cell[0]])}{group} has "
            "nobody at risk at some duration, and the result depends on it. Lower --max-duration, "
            "raise --width, or borrow the nearest duration's rates with --sparse nearest."
        )
    return replace(gap, message=f"{name}: {problem}")
