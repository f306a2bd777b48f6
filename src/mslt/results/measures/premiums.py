"""The level premium that balances some rewards, and the reserve that such a policy needs."""

from dataclasses import dataclass

import numpy as np

from mslt import options
from mslt.arrays import Floats
from mslt.core.cohorts import Cohort
from mslt.core.pieces import SAME_AGE
from mslt.core.present_values import CONTINUOUS, Discount, Paid
from mslt.core.recursion import ratio
from mslt.errors import MsltError
from mslt.inputs.rewards import MOST_OFTEN, Reward, Rewards
from mslt.inputs.states import ALL, TOTAL
from mslt.notes import Note, distinct_notes
from mslt.phrases import count, fold, listing, number, position
from mslt.results.course import chain_of, duration_schedule, unmixed
from mslt.results.measures import Answer, Measure, measure
from mslt.results.measures.expectancy import BY_STATE
from mslt.results.measures.reward import NO_DISCOUNT, described, expected, needed
from mslt.results.view import View

# A reserve this small beside the benefits is rounding error.
BALANCED = 1e-11


@dataclass(frozen=True)
class _Policy:
    """The `benefits`, and `premiums` of 1 a year while in the `paying` states."""

    benefits: Rewards
    premiums: Rewards
    paying: tuple[str, ...]
    discount: Discount
    notes: tuple[Note, ...]


@measure("premium", any_age=True)
def premium(
    cohort: Cohort,
    view: View,
    rewards: Rewards | None = None,
    discount: Discount = NO_DISCOUNT,
    premium_while: options.Names = None,
    premium_paid: options.PremiumPaid | None = None,
    premium_frequency: int | None = None,
    premium_until: float | None = None,
) -> Answer:
    terms = premium_while, premium_paid, premium_frequency, premium_until
    policy = _policy(view, needed(rewards), discount, *terms)
    sides = _sides(cohort, view, policy, None)
    axes = {**sides.axes, "state": policy.benefits.totals}
    return Answer(axes, _level(sides.values), notes=(*policy.notes, *sides.notes))


@measure("reserve", every_age=True, splits_itself=True)
def reserve(
    cohort: Cohort,
    view: View,
    rewards: Rewards | None = None,
    discount: Discount = NO_DISCOUNT,
    premium_while: options.Names = None,
    premium_paid: options.PremiumPaid | None = None,
    premium_frequency: int | None = None,
    premium_until: float | None = None,
    issue_age: float | None = None,
    issue_state: str | None = None,
) -> Answer:
    chain_of(unmixed(cohort), view.until, "--measure reserve")
    terms = premium_while, premium_paid, premium_frequency, premium_until
    policy = _policy(view, needed(rewards), discount, *terms)
    age = _issue_age(view, issue_age, premium_until)
    ages = _ages_from_issue(view, age)
    found = _SIDES.compute(cohort, view.at_ages([age, *ages]), policy=policy, issue_age=age)
    starts = found.axes["start"]
    state = _issue_state(policy, issue_state, starts)
    level = _level(found.values[:, :, :1, [starts.index(state)]])
    asked = slice(0 if ages.min() < age + SAME_AGE else 1, None)
    sides = found.values[:, :, asked, -len(view.living) :]
    values = sides[..., :-1] - level * sides[..., -1:]
    values = np.where(np.abs(values) < BALANCED * np.abs(sides[..., :-1]), 0.0, values)
    text = (
        f"The policy is issued at age {number(age)} to {'everyone' if state == ALL else state}. "
        "The reserve is the value of future rewards less future premiums, for someone in `start` "
        "at `age`: after that date's payments in arrears, and before those in advance."
    )
    by_duration = [BY_STATE] * (duration_schedule(cohort) is not None)
    notes = [Note("reserve", text), *policy.notes, *found.notes, *by_duration]
    axes = {"age": found.axes["age"][asked], "start": view.living, "state": policy.benefits.totals}
    return Answer(axes, values, notes=distinct_notes(notes))


def _sides(cohort: Cohort, view: View, policy: _Policy, issue_age: float | None) -> Answer:
    """Return the value of each total of benefits and then, last, that of the premiums."""
    benefits, premiums = (
        expected(cohort, view, rewards, policy.discount, "A premium", issue_age)
        for rewards in (policy.benefits, policy.premiums)
    )
    leading = np.broadcast_shapes(benefits.values.shape[:-1], premiums.values.shape[:-1])
    both = [np.broadcast_to(a.values, (*leading, a.values.shape[-1])) for a in (benefits, premiums)]
    axes = {**benefits.axes, "state": (*policy.benefits.totals, "")}
    return Answer(axes, np.concatenate(both, axis=-1), notes=benefits.notes + premiums.notes)


_SIDES = Measure("reserve", _sides, any_age=True)


def _level(sides: Floats) -> Floats:
    # Those who never pay have no premium, whatever rounding error says.
    return ratio(sides[..., :-1], np.where(sides[..., -1:] > 1e-12, sides[..., -1:], 0.0))


def _policy(
    view: View,
    benefits: Rewards,
    discount: Discount,
    states: options.Names,
    when: options.PremiumPaid | None,
    frequency: int | None,
    until: float | None,
) -> _Policy:
    names = options.names(states)
    if not names and len(view.living) > 1:
        raise MsltError(
            "This measure needs --premium-while, with the states in which premiums are paid: "
            f"some of {listing(view.living)}; or all."
        )
    paying = view.living
    if names and ALL not in map(fold, names):
        paying = tuple({view.living[position("--premium-while", n, view.living)]: 0 for n in names})
    paid, words = CONTINUOUS, "continuously"
    if when is not None and when != "continuous":
        times = 1 if frequency is None else options.whole("--premium-frequency", frequency, least=1)
        if times > MOST_OFTEN:
            raise MsltError(f"--premium-frequency is at most {MOST_OFTEN}. Or pay continuously.")
        paid, words = Paid(when, times), f"in {when}, in {count(times, 'part')} a year"
    elif frequency is not None:
        raise MsltError("--premium-frequency needs dates. Add --premium-paid advance, or arrears.")
    ages = {-np.inf: 1.0}
    if until is not None:
        ages[options.finite("--premium-until", until)] = 0.0
        words += f", up to age {number(until)}"
    rows = tuple(
        Reward("--premium-until", age, 0.0, state, None, TOTAL, amount, paid)
        for age, amount in ages.items()
        for state in paying
    )
    text = f"The premium is an amount per year, paid {words}, while in {listing(paying)}."
    text += " There is no discount (see --discount)." * (not discount)
    notes = (Note("premium", text), *described(benefits, discount))
    return _Policy(benefits, Rewards((rows,), 0 * benefits.of_group, rows), paying, discount, notes)


def _issue_age(view: View, given: float | None, premiums_end: float | None) -> float:
    first = float(view.grid.ages[0])
    age = first if given is None else view.grid.meant(options.finite("--issue-age", given))
    end = min(view.end, np.inf if premiums_end is None else float(premiums_end))
    if not first - SAME_AGE <= age < end - SAME_AGE:
        ages = "on" if np.isinf(end) else f"up to {number(end)}"
        raise MsltError(
            f"--issue-age {number(age)} is outside the ages at which premiums are paid, from "
            f"{number(first)} {ages}. Choose one of those."
        )
    return age


def _issue_state(policy: _Policy, given: str | None, starts: tuple[str, ...]) -> str:
    if given is None and len(policy.paying) > 1:
        raise MsltError(
            "Premiums are paid in several states, so say in which the policy starts, as in "
            f"--issue-state {policy.paying[0]}."
        )
    return starts[position("--issue-state", policy.paying[0] if given is None else given, starts)]


def _ages_from_issue(view: View, age: float) -> Floats:
    """Narrow all ages to those from issue on, and refuse an earlier one that was named."""
    ages = np.append(view.ages, view.between)
    if len(view.at) == len(view.shown):
        return np.append(age, ages[ages > age])
    if ages.min() < age - SAME_AGE:
        raise MsltError(
            f"--at {number(ages.min())} is before --issue-age {number(age)}. Choose a later age."
        )
    return ages
