"""Rewards laid out on a table's groups, ages and cells."""

from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats
from mslt.core.chains import Chain
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.durations import DurationSchedule
from mslt.core.durations.refining import as_duration_table, refined
from mslt.core.moments import Payments
from mslt.core.pieces import sources
from mslt.core.present_values import AT_START, Paid
from mslt.core.recursion import ratio
from mslt.core.splitting import SplitDurations
from mslt.errors import MsltError
from mslt.inputs.rewards import Rewards
from mslt.inputs.states import TOTAL
from mslt.notes import Note
from mslt.phrases import number, position
from mslt.results.course import in_steps
from mslt.results.view import View

MOST_DURATIONS = 200
# More than this share of people in an open interval is worth a warning.
MANY = 0.01
IN_WHOLE_STEPS = Note(
    "reward-durations",
    "For rewards, duration counts the whole steps spent in the state at the start of each step.",
)
HALF_AND_HALF = Note(
    "reward-durations",
    "For rewards, duration counts whole intervals. Those in a state at the start of an interval "
    "reach their next duration halfway through it, on average, and earn the mean of both rewards.",
)
BY_AGE_ALONE = Note(
    "reward-durations",
    "Where the table's moves do not depend on duration, everyone starts at duration 0 at its "
    "first age.",
)
STILL = Note(
    "reward-durations-open",
    "durations do not advance in the open last interval, so a stay that begins there always earns "
    "the reward of duration 0. To count such stays, give rates up to an age that few reach.",
    "warning",
)


@dataclass(frozen=True)
class Amounts:
    """M totals, for U durations. The axes of groups and durations may have length 1.

    Attributes
    ----------
    per_year : (steps, groups, 1, U, S, M)
    per_move : (steps, groups, 1, U, S, S + K, M), optional
    """

    per_year: Floats
    per_move: Floats | None

    def on_cells(self, chain: Chain, schedule: DurationSchedule | None, force: float) -> Payments:
        """Return the payments of a chain. `schedule` is its own, if it is one by duration."""
        size = self.per_year.shape[-2]
        states, columns = chain.states, chain.column_states(size)
        if schedule is None or (last := self.per_year.shape[-3] - 1) == 0:
            per_move = self.per_move
            if per_move is not None:
                per_move = per_move[..., 0, states[:, None], columns, :]
            return Payments(self.per_year[..., 0, states, :], per_move, force)
        held = schedule.chain_durations
        # Under rates, all but an interval's new entrants pass to the next duration within it.
        passing = (np.arange(chain.size) >= size) & (not schedule.in_steps)
        now, then = np.minimum(held, last), np.minimum(held + passing, last)
        per_year = (self.per_year[..., now, states, :] + self.per_year[..., then, states, :]) / 2
        # Whoever ends a step past duration 0 spent the rest of it at the duration they began with.
        after = self.per_year[-1][..., now[:, None] * (held > 0), states, :]
        if self.per_move is None:
            return Payments(per_year, None, force, after)
        late = _late_moves(schedule, chain)[..., held, states, :, None]
        early, later = (self.per_move[..., each, states, :, :] for each in (now, then))
        return Payments(per_year, (early + late * (later - early))[..., columns, :], force, after)


def amounts_of(
    rewards: Rewards, view: View, steps: int, can_stay: bool, width: float, paid: Paid
) -> Amounts:
    """Lay out a view's rewards that are `paid` in one way. Durations count steps of `width`."""
    if len(view.sets) > len(view.living):
        raise MsltError("--combine does not apply to rewards. Name totals in their column `state`.")
    accounts, states = rewards.accounts, (*view.living, *view.absorbing)
    if TOTAL in accounts and len(accounts) > 1:
        raise MsltError(f"The rewards name a state {TOTAL!r} beside others. Choose another name.")
    ages = view.grid.ages[np.minimum(np.arange(steps), len(view.grid.ages) - 1)]
    kinds, kind_of_group = np.unique(rewards.of_group[view.groups], return_inverse=True)
    durations = 1 + round(max(row.duration for row in rewards.rows) / width)
    # The last column holds the reward per year.
    pays_moves = any(row.destination is not None and row.paid == paid for row in rewards.rows)
    columns = len(states) * pays_moves + 1
    table = np.zeros((steps, len(kinds), 1, durations, len(view.living), columns, len(accounts)))
    for place, kind in enumerate(kinds):
        for row in (replace(each, age=view.grid.meant(each.age)) for each in rewards.sets[kind]):
            inside = view.grid.ages[0] < row.age < view.grid.end
            if inside and np.abs(view.grid.ages - row.age).min() > AGE_TOLERANCE:
                raise MsltError(
                    f"{row.place}: no interval of the table starts at age {number(row.age)}. "
                    "Give one of the table's own ages."
                )
            origin = position(row.place, row.origin, view.living)
            to = -1 if row.destination is None else position(row.place, row.destination, states)
            if to == origin and not can_stay:
                raise MsltError(
                    f"{row.place}: staying is not a move in a table from rates. "
                    "Leave `to` blank for a reward per year in the state."
                )
            age, since = np.searchsorted(ages, row.age - AGE_TOLERANCE), round(row.duration / width)
            # A later row replaces an earlier one that is paid in another way, but for a lump sum.
            if (row.paid == AT_START) == (paid == AT_START) and (to < 0 or pays_moves):
                amount = row.amount * (row.paid == paid)
                table[age:, place, 0, since:, origin, to, accounts.index(row.account)] = amount
    if accounts != (TOTAL,):
        table = np.concatenate([table, table.sum(axis=-1, keepdims=True)], axis=-1)
    table = table if len(kinds) == 1 else table[:, kind_of_group]
    return Amounts(table[..., -1, :], table[..., :-1, :] if columns > 1 else None)


def held_too_long(rewards: Rewards, view: View) -> list[Note]:
    """Warn of a row such as 70-74 that goes on being paid, since no row starts where it ends."""
    last = min(float(view.grid.ages[-1]), view.end - 2 * AGE_TOLERANCE)
    for rows in rewards.sets:
        for row in (each for each in rows if each.amount and min(each.ends) < np.inf):
            for role, end in zip(("age", "duration"), row.ends, strict=True):
                starts = (getattr(other, role) for other in rows if other.thing == row.thing)
                if end <= last and not any(getattr(row, role) < each <= end for each in starts):
                    text = (
                        f"{row.place}: the {role} group ends at {number(end)}, but its reward "
                        f"holds until a later row replaces it. To end it, add a row for {role} "
                        f"{number(end)} with a reward of 0; to keep it, write only its start."
                    )
                    return [Note("reward-overrun", text, "warning")]
    return []


def with_durations(cohort: Cohort, view: View, rewards: Rewards) -> tuple[Cohort, list[Note]]:
    """Return the table on cells that tell apart the durations at which the rewards change."""
    rows = [row for row in rewards.rows if row.duration > 0]
    if not rows:
        return cohort, []
    whole = in_steps(cohort) if view.has_formal_rates else cohort
    split = cohort.split if isinstance(cohort, SplitDurations | MarkovCohort) else None
    if isinstance(whole, MarkovCohort):
        whole = replace(whole, split=None)
    elif isinstance(cohort, SplitDurations):
        whole = cohort.whole
    table = as_duration_table(whole)
    if table is None:
        raise MsltError(
            f"{rows[0].place}: a reward by duration needs one table of moves on even intervals, "
            "from probabilities or from rates without ax (--method exponential). Build such a "
            "table, as with mslt durations, or give rewards without a duration."
        )
    width, timed = table.schedule.width, np.zeros(len(view.living), dtype=bool)
    for row in rows:
        steps = row.duration / width
        if abs(steps - round(steps)) > 0.05 or not 0 < round(steps) <= MOST_DURATIONS:
            raise MsltError(
                f"{row.place}: the table counts duration in intervals of {number(width)} years, "
                f"up to {MOST_DURATIONS} of them, and cannot tell {number(row.duration)}. Give "
                "such a multiple, in years, or build the table on other intervals."
            )
        timed[position(row.place, row.origin, view.living)] = True
    notes = [IN_WHOLE_STEPS if table.schedule.in_steps else HALF_AND_HALF]
    notes += [BY_AGE_ALONE] * bool((timed & ~table.schedule.timed).any())
    durations = 1 + round(max(row.duration for row in rows) / width)
    if (timed & table.schedule.timed).any() and durations > table.schedule.durations:
        text = "Those who start in the table's open last duration are taken to be at its beginning."
        notes.append(Note("reward-durations", text))
    open_age = float(view.grid.ages[0]) + width * (table.schedule.flows.shape[-4] - 1)
    if view.end > open_age and _is_open_at_rates(table.schedule):
        alive = table.born_in(None).survivors.sum(axis=-1)
        latest = min(int((view.ages[-1] - view.grid.ages[0]) / width), alive.shape[-2] - 1)
        if (ratio(alive[..., -1, :], alive[..., latest, :]) > MANY).any():
            notes.append(STILL)
    table = refined(table, timed, durations)
    return table if split is None else SplitDurations(table, split), notes


def _is_open_at_rates(schedule: DurationSchedule) -> bool:
    return schedule.close == "open" and not schedule.in_steps


def _late_moves(schedule: DurationSchedule, chain: Chain) -> Floats:
    """Return the share (steps, ..., D, S, S + K) of moves that are made at the next duration."""
    early = schedule.flows
    late = np.where(schedule.spill[..., None] > 0, early[..., schedule.following, :, :], early)
    ages = sources(np.full(early.shape[-4], schedule.width), chain.widths)
    return np.moveaxis(np.nan_to_num(ratio(late, early + late)), -4, 0)[ages]
