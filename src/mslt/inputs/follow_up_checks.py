"""Warnings for follow-up that depends on the outcome, and for data that are not what they seem."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats, Ints
from mslt.flags.follow_up import LAST_WAVE
from mslt.inputs.follow_up import PERIOD, Timeline
from mslt.inputs.histories import Histories
from mslt.io.dates import in_days
from mslt.io.sheet import Sheet
from mslt.phrases import count
from mslt.stats.contacts import ADDED, FEW_DEATHS, ROUNDING, Contacts

TRACE = (
    f"If everyone's death is traced, as in a register, add --follow-up-end {LAST_WAVE}, or the "
    "age or date up to which it is. That asserts that the deaths of drop-outs are traced too."
)
# The kinds of interval that the checks take from one part of a streamed file.
KINDS_IN_PART = 6000


def tally_of(sheet: Sheet, contacts: Contacts) -> Contacts:
    """Reduce intervals to what a check of the whole file needs from these rows."""
    return contacts.merged().thinned(KINDS_IN_PART) if sheet.is_part else contacts.merged()


def of_everyone(tallies: Sequence[Contacts]) -> Contacts:
    return tallies[0] if len(tallies) == 1 else Contacts.joined(tallies).merged()


def are_at_waves(contacts: Contacts) -> bool:
    """Say whether deaths seem to carry the age of the wave that found them."""
    soon = contacts.soon_after_contact()
    return soon.observed < min(soon.expected / 2, soon.expected - 2.1 * np.sqrt(soon.expected))


def check_deaths_dated(sheet: Sheet, contacts: Contacts, are_dated: bool) -> None:
    soon = contacts.soon_after_contact()
    text = f"{_deaths(soon.observed)} come soon after a visit, where {soon.expected:,.0f} would if"
    if are_dated and are_at_waves(contacts):
        sheet.warn(
            "deaths-at-waves",
            f"Only {text} they were dated, so deaths seem to carry the age of the wave that found "
            "them. That overstates life expectancy: add --deaths interval.",
        )
    elif not are_dated and soon.observed > max(0.75 * soon.expected, FEW_DEATHS):
        sheet.warn(
            "deaths-seem-dated",
            f"{text} they were dated, so they seem to be. Taking them to lie between visits then "
            "understates life expectancy: leave out --deaths interval.",
        )


def check_survivors_followed(sheet: Sheet, contacts: Contacts, has_visits: bool) -> None:
    """Warn where deaths are followed for longer than survivors."""
    if not contacts.deaths:
        return
    if late := contacts.after_survivors():
        warn_of_longer(sheet, f"{_deaths(late.observed)} come after most survivors are last seen")
    elif has_visits and (late := contacts.after_survivors(True) or contacts.after_missed_waves()):
        warn_of_longer(
            sheet,
            f"{_deaths(late.observed)} come long after the person's last visit, but survivors who "
            "stop coming are not followed",
        )


def warn_of_longer(sheet: Sheet, evidence: str) -> None:
    is_filtered = any(note.code == "selected" for note in sheet.notes)
    cut = " If --where cuts follow-up short, use --periods instead." * is_filtered
    sheet.warn(
        "deaths-followed-longer",
        f"Deaths are followed for longer than survivors, which shortens lives: {evidence}. "
        f"{TRACE}{cut}",
    )


def span_of_deaths(timeline: Timeline, ages: Floats, dies: Bools) -> tuple[float, float | None]:
    """Return the years into the study of the last death, and the study's start if it is known.

    `ages` and `dies` are those of the timeline's records.
    """
    deaths = np.flatnonzero(dies)
    last = float((ages[deaths] - timeline.zero[timeline.records.person[deaths]]).max(initial=0))
    born = timeline.born
    return last, None if born is None else np.fmin.reduce(born + timeline.zero)


def check_deaths_go_on(sheet: Sheet, contacts: Contacts, spans: Sequence[Any]) -> bool:
    """Warn, and return False, where survivors are followed past the last death in the file."""
    lasts, starts = zip(*spans, strict=True)
    if contacts.deaths and (lacking := contacts.after_deaths_stop(last := max(lasts))):
        end = f"a column with each person's age {last:.3g} years into the study"
        if starts[0] is not None:
            end = str(in_days(np.array([np.fmin.reduce(starts) + last]))[0])
        sheet.warn(
            "deaths-stop-early",
            f"Survivors are followed after the last death, where about {lacking:,.0f} more are "
            "expected. Deaths seem not to be traced that late, so those people are made "
            "immortal, which lengthens lives. If everyone's death is traced up to then, give "
            f"--follow-up-end {end}.",
        )
        return False
    return True


def check_added_time(sheet: Sheet, contacts: Contacts, has_visits: bool) -> None:
    """Warn where `--follow-up-end` makes drop-outs immortal."""
    is_added = contacts.end == ADDED
    if not (contacts.deaths and contacts.number(is_added)):
        return
    last = float(contacts.quantile(contacts.start, is_added | (contacts.length == 0), 0.9))
    if has_visits:
        starts, lags = np.array([last * (1 + ROUNDING)]), np.array([1.25 * contacts.usual])
    else:
        starts, lags = last * (1 + ROUNDING) * np.linspace(0.2, 1, 5), np.zeros(0)
    if found := contacts.in_added_time(starts, lags):
        sheet.warn(
            "untraced-drop-outs",
            f"The time that --follow-up-end adds holds about {_deaths(found.observed)}, where the "
            f"rest of the data lead one to expect {found.expected:,.0f}. Deaths seem not to be "
            "traced there, so those people are made immortal, which lengthens lives. Leave out "
            "--follow-up-end, or give each person's true end of tracing in a column.",
        )


def warn_of_filter(sheet: Sheet, what: str) -> None:
    sheet.warn(
        "filter-cuts-histories",
        f"--where {what}, so time at risk depends on who dies. Use it to choose whole people. To "
        "cut time, use --periods, --follow-up-end or --until, which cut everyone alike.",
    )


def check_filter(sheet: Sheet, contacts: Contacts, is_lost: Bools) -> None:
    """Warn where the intervals that `--where` cuts off hold too few or too many of the deaths."""
    lost = contacts.between(0.0, np.where(is_lost, np.inf, 0.0))
    miss, kept = abs(lost.observed - lost.expected), contacts.deaths - lost.observed
    chance = 2 * np.sqrt(lost.expected * max(1 - lost.expected / contacts.deaths, 0))
    if miss > max(0.01 * kept, 0.25 * lost.expected, chance):
        warn_of_filter(
            sheet,
            "cuts histories short, and with the time that it cuts off go "
            f"{_deaths(lost.observed)} where {lost.expected:,.0f} are expected",
        )


def check_not_dated_onsets(histories: Histories, usual: float) -> None:
    """Warn where rows record when states changed, and not what a visit found."""
    known = histories.state >= 0
    later = np.flatnonzero(histories.has_next & known & np.roll(known & ~histories.dies, -1)) + 1
    changed = histories.state[later] != histories.state[later - 1]
    is_inner = histories.has_next[later]
    only_changes = (changed & is_inner).sum() >= max(0.95 * is_inner.sum(), 5)
    # Among regular visits, a row that is added at an onset comes sooner than the next visit.
    is_soon = histories.age[later] - histories.age[later - 1] < usual / 2
    is_soon, changed = (each[histories.is_first[later - 1]] for each in (is_soon, changed))
    shares = [is_soon[own].mean() if own.sum() >= 20 else np.nan for own in (changed, ~changed)]
    if only_changes or shares[0] > max(0.25, 4 * shares[1]):
        histories.sheet.warn(
            "dated-onsets",
            "Rows seem to date the changes of state, but are taken as visits, with each change "
            "at some time since the row before. That distorts the rates. If the dates are exact, "
            "use mslt spells.",
        )


def check_held_still(sheet: Sheet, person: Ints, covariates: pd.DataFrame) -> None:
    """Say which covariates change within people, whose records come in order."""
    same = person[1:] == person[:-1]
    changing = [
        name
        for name, column in covariates.items()
        if name != PERIOD and (same & _changes(column)).any()
    ]
    for name in changing:
        sheet.warn(
            "covariates-change",
            f"{name} changes within some people, but a table holds it still for life. To follow "
            "its changes, make it part of the state; or use each person's first value.",
        )


def _changes(column: pd.Series) -> Bools:
    values = (column.cat.codes if hasattr(column, "cat") else column).to_numpy()
    return values[1:] != values[:-1]


def _deaths(amount: float) -> str:
    return count(round(amount), "death")
