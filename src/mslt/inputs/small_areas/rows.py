"""Rows of events and exposure, replaced by rows of pooled, smoothed or extended rates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats, Ints
from mslt.inputs.groups import Groups
from mslt.inputs.moves import Moves, scaled
from mslt.inputs.rates import RateRows, end_at_last_exposure
from mslt.inputs.small_areas.counts import Counts, Series, common_ages, laid_out
from mslt.inputs.small_areas.estimates import SMOOTHED, Estimates, estimate
from mslt.inputs.small_areas.request import (
    Pooling,
    SmallAreas,
    column_of,
    families,
    in_windows,
    note_overlap,
)
from mslt.io import ax as rules
from mslt.io.ages import Ages
from mslt.io.life_tables import PUBLISHED
from mslt.io.sheet import Sheet
from mslt.notes import Note
from mslt.options import Close
from mslt.phrases import count


@dataclass(frozen=True)
class Estimated:
    """New rows, whose events are as observed, and the flat place (C, B) of each in `estimates`."""

    rows: RateRows
    durations: Ages
    cells: Ints
    estimates: Estimates

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        is_fitted = self.estimates.fitted or self.estimates.extension
        return {SMOOTHED: self.estimates.frame()} if is_fitted else {}

    def draw_note(self, draws: int, seed: int) -> Note:
        law = "the fit's normal law of the log rates" if self.estimates.fitted else "Poisson counts"
        return Note(
            "intervals",
            f"Intervals are percentiles of {draws:,} draws (seed {seed}) from {law}, with exposure "
            "and the starting mix as fixed.",
        )


def estimate_rows(
    rows: RateRows,
    asked: SmallAreas,
    close: Close | None,
    durations: Ages | None = None,
    dispersion: Floats | float = 1.0,
) -> Estimated:
    """Give every group a row for each transition, age and duration that `asked` gives a rate."""
    moves, sheet = rows.moves, rows.moves.sheet
    if rows.events is None:
        raise asked.needs_counts(sheet.name, "events and exposure")
    asked.check(moves.groups.frame)
    durations = durations or Ages(*np.full((2, len(moves.origin)), np.nan))
    grid, age = common_ages(sheet, moves.ages, close in (None, "open"), asked)
    keys = np.column_stack([moves.origin, moves.destination, np.nan_to_num(durations.start, nan=-1)])
    _, firsts, own = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    cells = moves.groups.codes, own.ravel(), age
    source = np.full((len(moves.groups.frame), len(firsts), len(grid.start)), -1)
    counts = _counts(rows, cells, source, keys[firsts], grid, dispersion)

    windows = in_windows(counts.groups, asked, sheet)
    note_overlap(sheet, asked)
    found = estimate(counts.pooled(windows), asked, sheet)
    kept = _wanted(found, found.totals.sums(windows.sums(1.0 * (source >= 0))) > 0, asked, sheet)
    group, series, age = np.nonzero(kept)
    # An area's own row where it has one, so that an error names it.
    origins = windows.firsts[found.totals.firsts]
    place = found.padded(source, -1)[origins[group], series, age]
    place = np.where(place >= 0, place, np.unique(cells[0], return_index=True)[1][origins[group]])
    is_labelled = found.extension is not None or not np.isnan(moves.ages.end).all()
    ages = Ages(found.ages.start[age], np.where(is_labelled, found.ages.end[age], np.nan))
    rates, first = found.values[kept], firsts[series]
    made = {}
    if sheet.has("width") and found.extension is None:
        made["width"] = pd.Series(sheet.numbers("width")).groupby(cells[2]).max().to_numpy()[age]
    new = _with_ax(sheet, place, made, found, windows, counts, source, kept)
    groups = Groups(found.counts.groups, group)
    exposure = _at_risk(found, asked, sheet)
    made_rows = RateRows(
        Moves(new, moves.states, groups, ages, moves.origin[first], moves.destination[first]),
        rates,
        found.padded(found.counts.events)[kept],
        found.padded(exposure)[kept],
    )
    used = np.ones(len(rates), dtype=bool)
    if not asked.models and close != "stop":
        numbered = end_at_last_exposure(replace(made_rows, rates=np.arange(len(rates), dtype=float)))
        used = np.isin(np.arange(len(rates)), numbered.rates)
        made_rows = replace(numbered, rates=rates[used])
    own_durations = Ages(durations.start[first][used], durations.end[first][used])
    return Estimated(made_rows, own_durations, (series * kept.shape[2] + age)[used], found)


def _counts(
    rows: RateRows,
    cells: tuple[Ints, Ints, Ints],
    source: Ints,
    keys: Floats,
    grid: Ages,
    dispersion: Floats | float,
) -> Counts:
    """Lay out the rows, and record the row of each cell in `source`."""
    moves = rows.moves
    assert rows.events is not None
    assert rows.exposure is not None
    # Where `--blank zero` has given a row its rate, a blank is no event.
    given = np.where(rows.rates == 0, 0.0, rows.events)
    events, exposure = laid_out(moves.sheet, cells, source.shape, given, rows.exposure)
    source[cells], spread = np.arange(len(given)), np.ones(source.shape)
    spread[cells] = dispersion
    origin, destination = keys[:, :2].astype(np.int64).T
    is_timed = keys[:, 2] >= 0
    curves, states = (
        np.unique(np.column_stack(key), axis=0, return_inverse=True)[1].ravel()
        for key in ((origin, destination, is_timed), (origin, keys[:, 2]))
    )
    seen = (source >= 0).any(axis=0)
    seen = (curves[:, None] == curves) @ seen
    covered = np.logical_or.accumulate(seen, 1) & np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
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


def _wanted(found: Estimates, listed: Bools, asked: SmallAreas, sheet: Sheet) -> Bools:
    """Mark the cells (G, C, B) that get a row, given those (G, C, A) that had one."""
    covered, has_age = found.counts.series.covered, listed.any(axis=1, keepdims=True)
    if lacking := int((~has_age).any(axis=(1, 2)).sum()):
        sheet.note(
            "absent-ages",
            f"Some ages have no rows in {count(lacking, 'group')}. They count as having no data, "
            "and the other rows as covering the same ages as in other groups.",
        )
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


def _at_risk(found: Estimates, asked: SmallAreas, sheet: Sheet) -> Floats:
    """Return the exposure. A smoothed area with none at its first age takes the others' mix."""
    exposure = found.counts.exposure.copy()
    empty = ~exposure[..., 0].any(axis=1)
    if asked.borrow and empty.any():
        groups = found.counts.groups
        family = families(groups, column_of(groups, asked.borrow))
        totals = pd.DataFrame(exposure[..., 0]).groupby(family).transform("sum").to_numpy()
        # Only the shares matter, and the area's count of its own exposure stays as it is.
        exposure[empty, :, 0] = 1e-12 * totals[empty]
        if len(found.counts.series.names) > 1:
            sheet.note(
                "borrowed-mix",
                f"In {count(int(empty.sum()), 'group')} nobody is at risk at the first age, so the "
                "observed starting mix is that of all areas.",
            )
    return exposure


def _with_ax(
    sheet: Sheet,
    place: Ints,
    made: dict[str, Floats],
    found: Estimates,
    windows: Pooling,
    counts: Counts,
    source: Ints,
    kept: Bools,
) -> Sheet:
    """Return the sheet of the new rows. A rule for ax is applied again, to the new rates."""
    changed = [sheet.column(role) for role in ("ax", "width") if sheet.has(role)]
    carried = [name for name in sheet.columns if name not in (*changed, PUBLISHED)]
    if not sheet.has("ax"):
        return sheet.derive(place, carried, made)
    group, _, age = np.nonzero(kept)
    ages, rates = found.ages, pd.Series(found.values[kept])
    if rules.asked(sheet).rule is not None and len(counts.series.names) == 1:
        widths = (ages.end - ages.start)[age]
        columns = {"group": group, "age": ages.start[age], "is_open": np.isinf(widths)}
        frame = pd.DataFrame(columns).assign(step=np.nan_to_num(widths, posinf=1.0))
        bare = sheet.derive(place, carried, made)
        ax = rules.by_rule(bare, frame, rates, rates * np.nan).to_numpy()
    else:
        given = np.append(scaled(sheet, "ax", None), np.nan)[source]
        ax = found.ax(sheet, given, counts, windows)[kept]
        # A state has one ax, which may stand on any of its rows.
        origin = pd.Series(counts.series.names).str.rpartition(" to ")[0].to_numpy()
        ax = pd.Series(ax).groupby([group, origin[np.nonzero(kept)[1]], age]).transform("min")
    return rules.finished(sheet.derive(place, carried, made | {"ax": np.asarray(ax)}))
