"""Rows of events and exposure, replaced by rows of pooled, smoothed or extended rates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats, Ints
from mslt.inputs.groups import Groups
from mslt.inputs.moves import Moves, scaled
from mslt.inputs.rates import RateRows, end_at_last_exposure, rates_of
from mslt.inputs.small_areas.counts import Counts, Series, check_areas, common_ages, laid_out
from mslt.inputs.small_areas.estimates import SMOOTHED, Estimates, estimate
from mslt.inputs.small_areas.fitting import Fitted
from mslt.inputs.small_areas.request import (
    Pooling,
    SmallAreas,
    in_windows,
    note_overlap,
)
from mslt.io import ax as rules
from mslt.io.ages import Ages
from mslt.io.life_rows import without_sparse_top
from mslt.io.life_tables import PUBLISHED
from mslt.io.sheet import Sheet
from mslt.options import Close
from mslt.phrases import count

# The column in which a method that made the rows gives their design effects.
DISPERSION = "(design effect)"
# Counts that go as low as this would be 0 in some cells too.
FEW_EVENTS = 5


@dataclass(frozen=True)
class Estimated:
    """New rows, whose events are as observed, and the flat place (C, B) of each in `estimates`."""

    rows: RateRows
    durations: Ages
    cells: Ints
    estimates: Estimates

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        return {SMOOTHED: self.estimates.frame()} if self.estimates.is_modelled else {}

    def trimmed(self, close: Close | None, is_plain: bool = False) -> "Estimated":
        """End each group as it would end if it had been read from a file, unless a model fills it.

        A plain life table also takes its last ages without deaths into the open interval.
        """
        if close == "stop" or self.estimates.is_modelled:
            return self
        # Each row's number takes the place of its rate, to show which rows are kept.
        rows = replace(self.rows, rates=np.arange(len(self.cells), dtype=float))
        rows = end_at_last_exposure(_open_at_last_death(rows, close) if is_plain else rows)
        assert rows.events is not None
        assert rows.exposure is not None
        used, rates = rows.rates.astype(np.int64), rates_of(rows.events, rows.exposure)
        durations = Ages(self.durations.start[used], self.durations.end[used])
        return Estimated(replace(rows, rates=rates), durations, self.cells[used], self.estimates)


@dataclass(frozen=True)
class CountedRows:
    """Rows laid out as counts, before anything is fitted.

    Attributes
    ----------
    own
        The counts of the file's groups, before `windows` pool them.
    source : (G, C, A)
        The row behind each of their cells, or -1.
    firsts : (C,)
        A row of each series.
    """

    rows: RateRows
    durations: Ages
    asked: SmallAreas
    own: Counts
    windows: Pooling
    source: Ints
    firsts: Ints

    @classmethod
    def of(
        cls, rows: RateRows, asked: SmallAreas, close: Close | None, durations: Ages | None = None
    ) -> Self:
        moves, sheet = rows.moves, rows.moves.sheet
        if rows.events is None:
            raise asked.needs_counts(sheet.name, "events and exposure")
        asked.check(moves.groups.frame)
        durations = durations or Ages(*np.full((2, len(moves.origin)), np.nan))
        grid, age = common_ages(sheet, moves.ages, close in (None, "open"), asked)
        starts = np.nan_to_num(durations.start, nan=-1)
        _refuse_unlike_durations(moves, durations, asked)
        keys = np.column_stack([moves.origin, moves.destination, starts])
        _, firsts, own = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        source = np.full((len(moves.groups.frame), len(firsts), len(grid.start)), -1)
        counts = _counts(rows, (moves.groups.codes, own.ravel(), age), source, keys[firsts], grid)
        windows = in_windows(counts.groups, asked, sheet)
        note_overlap(sheet, asked)
        _describe_absent(sheet, source >= 0, close != "stop" and all(np.isnan(moves.ages.end)))
        _warn_of_absent_zeros(sheet, counts, source >= 0)
        check_areas(sheet, counts.groups, asked, counts.events, counts.exposure)
        return cls(rows, durations, asked, counts, windows, source, firsts)

    @cached_property
    def counts(self) -> Counts:
        return self.own.pooled(self.windows)

    def estimated(self, fitted: Fitted | None = None) -> Estimated:
        """Give every group a row for each transition, age and duration that now has a rate."""
        moves, sheet, source = self.rows.moves, self.rows.moves.sheet, self.source
        found = estimate(self.counts, self.asked, sheet, fitted)
        listed = found.totals.sums(self.windows.sums(1.0 * (source >= 0))) > 0
        kept = _wanted(found, listed, self.asked)
        group, series, age = np.nonzero(kept)
        # An area's own row where it has one, so that an error names it.
        origins = self.windows.firsts[found.totals.firsts][group]
        place = found.padded(source, -1)[origins, series, age]
        place = np.where(place >= 0, place, source.max(axis=(1, 2))[origins])
        is_labelled = found.extension is not None or not np.isnan(moves.ages.end).all()
        ages = Ages(found.ages.start[age], np.where(is_labelled, found.ages.end[age], np.nan))
        first, made = self.firsts[series], {}
        if sheet.has("width") and found.extension is None:
            widths = np.append(sheet.numbers("width"), np.nan)[source]
            made["width"] = np.fmax.reduce(widths, axis=(0, 1))[age]
        new = self._with_ax(place, made, found, kept)
        groups = Groups(found.counts.groups, group)
        rows = RateRows(
            Moves(new, moves.states, groups, ages, moves.origin[first], moves.destination[first]),
            found.values[kept],
            found.padded(found.counts.events)[kept],
            found.padded(found.first_at_risk(self.asked, sheet))[kept],
        )
        durations = Ages(self.durations.start[first], self.durations.end[first])
        return Estimated(rows, durations, series * kept.shape[2] + age, found)

    def _with_ax(
        self, place: Ints, made: dict[str, Floats], found: Estimates, kept: Bools
    ) -> Sheet:
        """Return the sheet of the new rows. A rule for ax is applied again, to the new rates."""
        sheet = self.rows.moves.sheet
        changed = [sheet.column(role) for role in ("ax", "width") if sheet.has(role)]
        carried = [name for name in sheet.columns if name not in (*changed, PUBLISHED)]
        bare, (group, series, age) = sheet.derive(place, carried, made), np.nonzero(kept)
        if rules.asked(sheet).rule is not None and len(self.firsts) == 1:
            rates, widths = pd.Series(found.values[kept]), (found.ages.end - found.ages.start)[age]
            columns = {"group": group, "age": found.ages.start[age], "is_open": np.isinf(widths)}
            frame = pd.DataFrame(columns).assign(step=np.nan_to_num(widths, posinf=1.0))
            ax = rules.by_rule(bare, frame, rates, rates * np.nan).to_numpy()
        elif sheet.has("ax"):
            given = np.append(scaled(sheet, "ax", None), np.nan)[self.source]
            # A state has one ax, which may stand on any of its rows.
            cells = [group, self.rows.moves.origin[self.firsts][series], age]
            ax = pd.Series(found.ax(sheet, given, self.own, self.windows)[kept])
            ax = ax.groupby(cells).transform("min").to_numpy()
        else:
            return bare
        return rules.finished(sheet.derive(place, carried, made | {"ax": ax}))


def _refuse_unlike_durations(moves: Moves, durations: Ages, asked: SmallAreas) -> None:
    cells = [moves.origin, np.nan_to_num(durations.start, nan=-1)]
    ends = pd.Series(np.nan_to_num(durations.end, nan=-1))
    if (unlike := (ends != ends.groupby(cells).transform("first")).to_numpy()).any():
        problem = f"ends differently in another row, but {asked.flag} needs the same durations"
        moves.sheet.refuse(unlike, "duration", f"{problem} in all. Give them one --open-duration.")


def _open_at_last_death(rows: RateRows, close: Close | None) -> RateRows:
    moves = rows.moves
    columns = {"group": moves.groups.codes, "age": moves.ages.start, "end": moves.ages.end}
    frame = pd.DataFrame(columns).assign(mx=np.nan, deaths=rows.events, population=rows.exposure)
    frame = without_sparse_top(moves.sheet.read_with(keeps_top=False), frame, close)
    rows = rows.take(np.isin(np.arange(len(rows.rates)), frame.index))
    moves = replace(rows.moves, ages=Ages(rows.moves.ages.start, frame["end"].to_numpy()))
    return RateRows(moves, rows.rates, frame["deaths"].to_numpy(), frame["population"].to_numpy())


def _describe_absent(sheet: Sheet, listed: Bools, may_be_open: bool) -> None:
    has_age = listed.max(axis=1)
    if lacking := int((~has_age).any(axis=1).sum()):
        text = f"Some ages have no rows in {count(lacking, 'group')}, and count as having no data."
        sheet.note("absent-ages", text)
    if may_be_open and (short := int((~has_age[:, -1]).sum())):
        sheet.warn(
            "short-groups",
            f"The rows of {count(short, 'group')} end before the last age, and their last row "
            "counts as a closed interval. If it holds all later ages too, give every group that "
            "--open-age.",
        )


def _warn_of_absent_zeros(sheet: Sheet, counts: Counts, listed: Bools) -> None:
    """Tell a file that lists only the cells with events, and so hides time at risk without any."""
    events = counts.events[listed & (counts.exposure > 0)]
    absent = ~listed & (counts.exposure == 0) & counts.series.covered
    absent &= listed.any(axis=2, keepdims=True)
    is_told = any(note.code == "absent-zeros" for note in sheet.notes)
    if absent.any() and 0 < events.min(initial=np.inf) <= FEW_EVENTS and not is_told:
        sheet.warn(
            "absent-zeros",
            f"{sheet.name} lacks rows at some ages, and has no row with 0 events. If rows without "
            "events were left out, rates come out too high. Add them, with 0 and their exposure.",
        )


def _counts(
    rows: RateRows,
    cells: tuple[Ints, Ints, Ints],
    source: Ints,
    keys: Floats,
    grid: Ages,
) -> Counts:
    """Lay out the rows, and record the row of each cell in `source`."""
    moves = rows.moves
    assert rows.events is not None
    assert rows.exposure is not None
    # Where `--blank zero` has given a row its rate, a blank is no event.
    given = np.where(rows.rates == 0, 0.0, rows.events)
    events, exposure = laid_out(moves.sheet, cells, source.shape, given, rows.exposure)
    source[cells], spread = np.arange(len(given)), np.ones(source.shape)
    if DISPERSION in moves.sheet.columns:
        spread[cells] = moves.sheet.numbers(DISPERSION)
    origin, destination = keys[:, :2].astype(np.int64).T
    is_timed = keys[:, 2] >= 0
    curves, states = (
        np.unique(np.column_stack(key), axis=0, return_inverse=True)[1].ravel()
        for key in ((origin, destination, is_timed), (origin, keys[:, 2]))
    )
    seen = (curves[:, None] == curves) @ (source >= 0).max(axis=0)
    covered: Bools = (
        np.logical_or.accumulate(seen, 1) & np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
    )
    for state in np.unique(states):
        # A transition with no row at some age had no events there, but its origin was at risk.
        own = states == state
        at_risk = exposure[:, own].max(axis=1, keepdims=True) * covered[own]
        exposure[:, own] = np.where(source[:, own] < 0, at_risk, exposure[:, own])
    names = [*moves.states.names, "any state"]
    series = Series(
        [f"{names[i]} to {names[j]}" for i, j in zip(origin, destination, strict=True)],
        destination >= len(moves.states.living),
        np.where(is_timed, keys[:, 2], np.nan),
        curves,
        covered,
    )
    widths = grid.end - grid.start
    return Counts(moves.groups.frame, grid.start, widths, series, events, exposure, spread)


def _wanted(found: Estimates, listed: Bools, asked: SmallAreas) -> Bools:
    """Mark the cells (G, C, B) that get a row, given those (G, C, A) that had one."""
    covered, has_age = found.counts.series.covered, listed.max(axis=1, keepdims=True)
    begun = np.logical_or.accumulate(has_age, axis=2) | bool(asked.borrow)
    ended = ~np.logical_or.accumulate(has_age[..., ::-1], axis=2)[..., ::-1]
    kept = listed | (covered & begun & (found.counts.exposure > 0))
    if asked.smooths:
        kept = covered & begun
    elif asked.extend:
        kept |= covered & ended & listed.any(axis=2, keepdims=True)
    # An age inside a group's range keeps a row, so that the one before does not take it in.
    kept = kept | (covered & begun & ~ended & ~has_age)
    return np.concatenate([kept, kept[..., [-1] * (len(found.ages.start) - kept.shape[2])]], axis=2)
