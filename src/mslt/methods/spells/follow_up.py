"""Spells ended at the end of follow-up, and cut into calendar periods."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats
from mslt.core.ordering import begins_run
from mslt.errors import MsltError
from mslt.inputs import follow_up_checks as checks
from mslt.inputs.follow_up import (
    AFTER_FOLLOW_UP,
    OUTSIDE_PERIODS,
    PERIOD,
    FollowUp,
    Timeline,
    note_idle_year,
    period_labels,
)
from mslt.inputs.groups import Groups
from mslt.inputs.records import occurring
from mslt.inputs.survey import SurveyOptions
from mslt.io.selection import Conditions, columns_in
from mslt.io.sheet import Sheet
from mslt.methods.spells.rows import INSTANT, EventHistories, SpellOptions, read_spells
from mslt.phrases import count, listing
from mslt.stats.contacts import ADDED, DIED, ENDED, SEEN, Contacts

OUTCOMES = ("age_end", "date_end", "to")


def read_followed(
    sheet: Sheet, given: SpellOptions, design: SurveyOptions, follow_up: FollowUp, where: Conditions
) -> EventHistories:
    """Read spells, and end them at the end of follow-up."""
    histories = read_spells(sheet, given, design)
    named = (text for each in (given.status, given.times) for text in options.names(each))
    _check_filter(histories, where, [text.rpartition("=")[2] for text in named])
    histories = _followed(histories, follow_up)
    if not sheet.anywhere(histories.spells.moved.any()):
        raise MsltError(f"{sheet.name}: every spell is censored. Check the column `to`.")
    return histories


def _followed(histories: EventHistories, follow_up: FollowUp) -> EventHistories:
    """End everyone's history at the end of follow-up; without one, check that none is needed."""
    sheet, spells = histories.sheet, histories.spells
    timeline = Timeline.of(histories, histories.clock, spells.start)
    note_idle_year(sheet, histories.clock, follow_up)
    codes = {
        name: pd.factorize(own)[0][spells.group] for name, own in histories.groups.frame.items()
    }
    checks.check_held_still(sheet, histories.person, pd.DataFrame(codes))
    is_last = np.roll(is_first := begins_run(histories.person), -1)
    # A death in a spell of no length, some time after the person was last seen.
    is_traced = histories.dies & (spells.end - spells.start < 2 * INSTANT) & ~histories.continues
    is_traced &= ~is_first
    if follow_up.end is None:
        span = checks.span_of_deaths(timeline, spells.end, histories.dies)
        sheet.report(
            _check_followed, (is_traced.sum(), _contacts(histories, timeline, is_last), span)
        )
        return histories

    ends = timeline.ends(follow_up.end, spells.end, is_last & ~histories.dies, spells.start)[
        histories.person
    ]
    dies, start = histories.dies, np.where(is_traced, np.roll(spells.end, 1), spells.start)
    entered = np.where(is_traced, start, spells.entered)
    histories = replace(histories, spells=replace(spells, start=start, entered=entered))
    histories, is_added = _extended(
        histories, is_last & ~histories.dies & (spells.end < ends), ends
    )
    ends = ends[np.cumsum(~is_added) - 1]
    is_late = histories.spells.start >= ends - AGE_TOLERANCE
    histories = histories.without(is_late, AFTER_FOLLOW_UP, by_design=True)
    histories = replace(
        histories, spells=histories.spells.cut(-np.inf, np.nan_to_num(ends[~is_late], nan=np.inf))
    )
    sheet.note("follow-up-end", "In the time that this adds, people stay in their last state.")
    contacts = _contacts(histories, timeline, added=is_added[~is_late])
    sheet.report(_check_added_time, (contacts, checks.span_of_deaths(timeline, spells.end, dies)))
    return histories


def _check_followed(sheet: Sheet, tallies: Sequence[tuple[int, Contacts, Any]]) -> None:
    traced, intervals, spans = zip(*tallies, strict=True)
    if sum(traced):
        late = count(int(sum(traced)), "death")
        checks.warn_of_longer(sheet, f"{late} come after the person's last spell has ended")
    else:
        checks.check_survivors_followed(sheet, contacts := checks.of_everyone(intervals), False)
        checks.check_deaths_go_on(sheet, contacts, spans)


def _check_added_time(sheet: Sheet, tallies: Sequence[tuple[Contacts, Any]]) -> None:
    intervals, spans = zip(*tallies, strict=True)
    if checks.check_deaths_go_on(sheet, contacts := checks.of_everyone(intervals), spans):
        checks.check_added_time(sheet, contacts, False)


def in_periods(histories: EventHistories, follow_up: FollowUp) -> EventHistories:
    """Cut spells at each bound, and make the period a group."""
    if not len(bounds := follow_up.bounds(histories.sheet)):
        return histories
    timeline = Timeline.of(histories, histories.clock, histories.spells.start)
    edges, spells = np.array(list(timeline.periods(bounds))).T, histories.spells
    inside = np.column_stack(
        [
            (spells.end > low[histories.person] + AGE_TOLERANCE)
            & (spells.start < high[histories.person] - AGE_TOLERANCE)
            for low, high in pairwise(edges.T)
        ]
    )
    used = inside.sum(axis=1) > 0
    spell, period = np.nonzero(inside[used])
    pieces = histories.without(~used, OUTSIDE_PERIODS, by_design=True).take(spell)
    spells = pieces.spells.cut(edges[pieces.person, period], edges[pieces.person, period + 1])
    cell = spells.group * len(bounds) + period
    is_seen = occurring(cell, len(histories.groups.frame) * len(bounds))
    cells = np.flatnonzero(histories.sheet.anywhere(is_seen))
    group = np.searchsorted(cells, cell)
    frame = histories.groups.frame.iloc[cells // len(bounds)].reset_index(drop=True)
    frame[PERIOD] = period_labels(histories.sheet, bounds, period)[cells % len(bounds)]
    return replace(pieces, groups=Groups(frame, group), spells=replace(spells, group=group))


def _extended(
    histories: EventHistories, marked: Bools, ends: Floats
) -> tuple[EventHistories, Bools]:
    """Follow each marked spell with one that is censored at `ends`. Also marks the new ones."""
    spell = np.repeat(np.arange(len(marked)), 1 + marked)
    longer, is_added = histories.take(spell), np.diff(spell, prepend=-1) == 0
    spells = longer.spells
    start = np.where(is_added, spells.end, spells.start)
    added = replace(
        spells,
        start=start,
        end=np.where(is_added, ends[spell], spells.end),
        origin=np.where(is_added, spells.destination, spells.origin),
        entered=start,
    )
    return replace(longer, spells=added), is_added


def _contacts(
    histories: EventHistories,
    timeline: Timeline,
    is_last: Bools | bool = False,
    added: Bools | bool = False,
) -> Contacts:
    spells, zero = histories.spells, timeline.zero[histories.person]
    end = np.where(histories.dies, DIED, np.where(added, ADDED, SEEN))
    stays = Contacts(
        spells.start, spells.start - zero, spells.end - spells.start, end, spells.copies
    )
    last = is_last & ~histories.dies
    ages = spells.end[last]
    ends = Contacts(
        ages, ages - zero[last], 0 * ages, np.full(len(ages), ENDED), spells.copies[last]
    )
    return checks.tally_of(histories.sheet, Contacts.joined([stays.merged(), ends.merged()]))


def _check_filter(histories: EventHistories, where: Conditions, outcomes: Sequence[str]) -> None:
    """Warn of a `--where` that names the end of a spell, or any of its other `outcomes`."""
    whole = histories.sheet.before_where
    if whole is None:
        return
    columns = set(map(whole.find, (*OUTCOMES, *outcomes)))
    if named := [name for name in columns_in(whole, where) if name in columns]:
        checks.warn_of_filter(
            histories.sheet, f"chooses spells by how or when they end ({listing(named)})"
        )
