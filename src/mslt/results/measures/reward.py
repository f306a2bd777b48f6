"""The total of any reward, per year in a state or per move: its mean and its spread."""

from dataclasses import replace

import numpy as np

from mslt.core.cohorts import Cohort
from mslt.core.moments import central
from mslt.core.present_values import CONTINUOUS, Discount
from mslt.errors import MsltError
from mslt.inputs.rewards import Rewards
from mslt.inputs.states import ALL
from mslt.notes import Note
from mslt.results.course import BETWEEN_PEOPLE
from mslt.results.measures import Answer, measure
from mslt.results.payments import amounts_of
from mslt.results.valuation import valued
from mslt.results.view import View

NO_DISCOUNT = Discount.flat(0.0)


@measure("reward", any_age=True)
def reward(
    cohort: Cohort, view: View, rewards: Rewards | None = None, discount: Discount = NO_DISCOUNT
) -> Answer:
    answer = expected(cohort, view, needed(rewards), discount, "--measure reward")
    return replace(answer, notes=(*described(needed(rewards), discount), *answer.notes))


@measure("reward-moments", any_age=True)
def reward_moments(
    cohort: Cohort, view: View, rewards: Rewards | None = None, discount: Discount = NO_DISCOUNT
) -> Answer:
    raw = valued(cohort, view, needed(rewards), discount, 3, "--measure reward-moments")
    found = central(raw.moments)
    axes = {"age": view.ages, "start": raw.starts, "statistic": list(found), "state": raw.accounts}
    notes = (*described(needed(rewards), discount), *raw.notes, BETWEEN_PEOPLE)
    return Answer(axes, np.stack(list(found.values()), axis=-2), notes=notes)


def expected(
    cohort: Cohort,
    view: View,
    rewards: Rewards,
    discount: Discount,
    what: str,
    issue_age: float | None = None,
) -> Answer:
    """Return the mean of each total, by `age`, `start` and `state`."""
    if cohort.chain(view.until) is None:
        by_duration = any(row.duration for row in rewards.rows)
        if not (discount or rewards.pays_moves or by_duration) and rewards.timings == [CONTINUOUS]:
            return _population_reward(cohort, view, rewards)
        what += " per move, on dates or with --discount"
    raw = valued(cohort, view, rewards, discount, 1, what, issue_age)
    axes = {"age": view.ages, "start": raw.starts, "state": raw.accounts}
    return Answer(axes, raw.moments[1], notes=raw.notes)


def needed(rewards: Rewards | None) -> Rewards:
    if rewards is None:
        raise MsltError("This measure needs --rewards FILE, with columns from, to and reward.")
    return rewards


def described(rewards: Rewards, discount: Discount) -> list[Note]:
    """Say how long rewards hold and, where it matters, when they are paid."""
    texts = ["A reward holds from its age until a later row replaces it; what has no row earns 0."]
    if any(paid.frequency for paid in rewards.timings):
        texts.append(
            "Dates of payment count from `age`, or for a reserve from issue. A reward per year is "
            "paid in equal parts to those in the state on each date, and a transition in arrears "
            "on the next date."
        )
    if discount and CONTINUOUS in rewards.timings:
        texts.append(
            "Unless `paid` says otherwise, rewards per year are paid continuously, and a "
            "transition is paid when it happens."
        )
    return [Note("measure", text) for text in texts]


def _population_reward(cohort: Cohort, view: View, rewards: Rewards) -> Answer:
    people = cohort.population(view.until)
    assert people is not None
    amounts = amounts_of(rewards, view, people.person_years.shape[-3], False, 1.0, CONTINUOUS)
    per_year = np.moveaxis(amounts.per_year[..., 0, :, :], 0, 2)
    earned = replace(people, person_years=people.person_years @ per_year)
    axes = {"age": view.ages, "start": (ALL,), "state": rewards.totals}
    return Answer(axes, earned.expectancies[:, :, view.at])
