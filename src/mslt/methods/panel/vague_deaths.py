"""Deaths whose recorded year, month or whole age holds the end of a step."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.inputs.histories import HALF_A_DAY, Histories
from mslt.inputs.records import UNKNOWN
from mslt.io.sheet import Sheet
from mslt.methods.panel.steps import AGE_ROUNDING
from mslt.phrases import count

A_DAY = 2 * HALF_A_DAY
# Rounding puts half as many deaths at a visit's own age as at the age a step later.
ROUNDED = 0.25


def after_the_step(
    histories: Histories, visits: Histories, years: float, ends: Floats, is_last_wave: bool
) -> Ints:
    """Choose the steps whose death is taken to come after their end.

    Deaths are spread evenly over their span of time. Those who were seen in it died in what was
    left of it, and the others make up the number that an even spread puts after the step's end.

    Parameters
    ----------
    histories
        Every record, of which `visits` are those with a known state.
    years
        The length of a step.
    ends : (visits,)
        The age at the end of follow-up, or NaN. With `is_last_wave`, it is that of the last wave.
    """
    earliest, latest, alive = np.full((3, len(histories.people.names)), np.nan)
    dies, is_alive = histories.dies, ~histories.dies & (histories.state != UNKNOWN)
    earliest[histories.person[dies]] = histories.earliest[dies]
    latest[histories.person[dies]] = histories.age[dies]
    alive[histories.person[is_alive]] = histories.age[is_alive]
    sheet = visits.sheet
    goes_on = sheet.anywhere((earliest[visits.person] > ends + years / 2).any())

    steps = np.flatnonzero(~visits.dies & ~np.isnan(latest[visits.person]))
    start, person = visits.age[steps], visits.person[steps]
    due, low, high, seen = start + years, earliest[person], latest[person], alive[person]
    is_tied = (np.abs(high - due) < A_DAY) & (high - low < A_DAY) & ~np.isnan(ends[steps])
    if sheet.settle(_are_rounded, ((high - start < A_DAY).sum(), is_tied.sum())):
        # Both ages are rounded alike, so either is as likely to have come first.
        low, high = np.where(is_tied, due - A_DAY, low), np.where(is_tied, due + A_DAY, high)
    across = (low < due) & (due < high) & ~(due > ends[steps] + AGE_ROUNDING)
    steps, start, due, low, high, seen = (
        each[across] for each in (steps, start, due, low, high, seen)
    )

    even = (high - due) / (high - np.maximum(low, start))
    is_seen = (seen >= low) & (seen > start)
    later = np.where(is_seen, (high - due) / (high - np.minimum(seen, due)), 0.0)
    # At the last wave, tracing may stop at each visit, so that no later death is in the file.
    is_whole = ends[steps] > due + years / 2 if is_last_wave else ends[steps] >= high
    is_whole |= goes_on & ~np.isnan(ends[steps])
    unseen = is_whole & ~is_seen
    share = sheet.settle(_share, ((even - later)[is_whole].sum(), even[unseen].sum()))
    later[unseen] = even[unseen] * share

    some = np.flatnonzero(later > 0)
    names = [visits.people.names[each] for each in visits.person[steps[some]]]
    keys = {"seen": is_seen[some], "state": visits.state[steps[some]], "age": start[some]}
    # Shorter names first, as people are numbered.
    own = pd.DataFrame(keys | {"length": list(map(len, names)), "name": np.array(names, object)})
    picked = sheet.settle(_spread_evenly, own.assign(chance=later[some]))
    chosen = some[np.array([step in picked for step in zip(names, start[some], strict=True)], bool)]
    sheet.report(_note_guessed, ((seen[chosen] < due[chosen]).sum(), (seen < due).sum()))
    return steps[chosen]


def _are_rounded(sheet: Sheet, tallies: Sequence[tuple[int, int]]) -> bool:
    at_visit, tied = np.sum(tallies, axis=0)
    return at_visit >= ROUNDED * tied


def _share(sheet: Sheet, tallies: Sequence[tuple[float, float]]) -> float:
    lacking, unseen = np.sum(tallies, axis=0)
    return np.clip(lacking / unseen, 0, 1).round(12) if unseen else 0.0


def _spread_evenly(sheet: Sheet, tallies: Sequence[pd.DataFrame]) -> set[tuple[str, float]]:
    """Choose steps evenly over states and ages, so that no random numbers are needed."""
    steps = pd.concat([each for each in tallies if len(each)] or tallies[:1])
    steps = steps.sort_values(list(steps.columns))
    chosen = steps[np.diff(np.floor(np.cumsum(steps["chance"].to_numpy()) + 0.5), prepend=0) > 0]
    return set(zip(chosen["name"], chosen["age"], strict=True))


def _note_guessed(sheet: Sheet, tallies: Sequence[tuple[int, int]]) -> None:
    guessed, vague = np.sum(tallies, axis=0).tolist()
    if guessed:
        sheet.note(
            "tied-deaths",
            f"Of {count(vague, 'death')} recorded too roughly to say on which side of a step's "
            f"end they lie, {guessed:,} are taken to come after it, so that deaths are spread "
            "evenly in time.",
        )
