"""The total of any reward, per year in a state or per move: its mean and its spread."""

import math
from dataclasses import replace

import numpy as np

from mslt import options
from mslt.arrays import Floats
from mslt.core.cohorts import Cohort
from mslt.core.moments import central, moments
from mslt.errors import MsltError
from mslt.inputs.rewards import Rewards
from mslt.inputs.states import ALL
from mslt.notes import Note
from mslt.phrases import number
from mslt.results.course import BETWEEN_PEOPLE, course_of, duration_schedule, has_rates
from mslt.results.measures import Answer, measure
from mslt.results.payments import amounts_of, with_durations
from mslt.results.view import View

HOLDS = Note(
    "measure", "A reward holds from its age until a later row replaces it; what has no row earns 0."
)


@measure("reward", any_age=True)
def reward(
    cohort: Cohort, view: View, rewards: Rewards | None = None, discount: float = 0.0
) -> Answer:
    rewards, without_moves = _needed(rewards), cohort.chain(view.until) is None
    by_duration = any(row.duration for row in rewards.rows)
    if without_moves and not (discount or rewards.pays_moves or by_duration):
        return _population_reward(cohort, view, rewards)
    what = "--measure reward" + " per move or with --discount" * without_moves
    found = reward_powers(cohort, view, rewards, discount, 1, what)
    return replace(found, values=found.values[1])


@measure("reward-moments", any_age=True)
def reward_moments(
    cohort: Cohort, view: View, rewards: Rewards | None = None, discount: float = 0.0
) -> Answer:
    raw = reward_powers(cohort, view, _needed(rewards), discount, 3, "--measure reward-moments")
    found, axes = central(raw.values), dict(raw.axes)
    axes |= {"statistic": list(found), "state": axes.pop("state")}
    return Answer(axes, np.stack(list(found.values()), axis=-2), notes=(*raw.notes, BETWEEN_PEOPLE))


def reward_powers(
    cohort: Cohort, view: View, rewards: Rewards, discount: float, order: int, what: str
) -> Answer:
    """Return the moments 0 to `order` of each total, along one more leading axis."""
    discount = options.finite("--discount", discount)
    if not 0 <= discount < 1:
        raise MsltError("--discount is a yearly rate from 0 to 1. For 3%, give 0.03.")
    # Staying is a step of a table from probabilities, and a restart in one by duration.
    can_stay = duration_schedule(cohort) is not None or not has_rates(cohort)
    cohort, notes = with_durations(cohort, view, rewards)
    course = course_of(cohort, view, what, bool(discount) or order > 1, rewards.pays_moves)
    chain, schedule = course.chain, duration_schedule(cohort)
    width = 1.0 if schedule is None else schedule.width
    amounts = amounts_of(rewards, view, len(chain.widths), can_stay, width)
    payments = amounts.on_cells(chain, schedule, math.log1p(discount))
    if discount:
        notes.append(
            Note(
                "discount",
                f"Discounted to `age` at {number(100 * discount)}% a year, from the moment of each "
                "payment; rewards per year are paid continuously.",
            )
        )
    axes = {"age": view.ages, "start": course.starts, "state": amounts.accounts}
    raw: Floats = course.weights @ moments(chain, payments, order, view.at)
    return Answer(axes, raw, notes=(HOLDS, *course.notes, *notes))


def _needed(rewards: Rewards | None) -> Rewards:
    if rewards is None:
        raise MsltError("This measure needs --rewards FILE, with columns from, to and reward.")
    return rewards


def _population_reward(cohort: Cohort, view: View, rewards: Rewards) -> Answer:
    people = cohort.population(view.until)
    assert people is not None
    amounts = amounts_of(rewards, view, people.person_years.shape[-3], False, 1.0)
    per_year = np.moveaxis(amounts.per_year[..., 0, :, :], 0, 2)
    earned = replace(people, person_years=people.person_years @ per_year)
    axes = {"age": view.ages, "start": (ALL,), "state": amounts.accounts}
    return Answer(axes, earned.expectancies[:, :, view.at], notes=(HOLDS,))
