"""The total of any reward, per year in a state or per move: its mean and its spread."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Floats
from mslt.core.cohorts import Cohort
from mslt.core.moments import Payments, central, moments
from mslt.errors import MsltError
from mslt.inputs.states import ALL, TOTAL
from mslt.notes import Note
from mslt.phrases import number, position
from mslt.results.course import BETWEEN_PEOPLE, Course, course_of, has_rates
from mslt.results.measures import Answer, measure
from mslt.results.view import View

HOLDS = Note(
    "measure", "A reward holds from its age until a later row replaces it; what has no row earns 0."
)


@dataclass(frozen=True)
class Reward:
    """One row of a rewards file.

    It holds from `age` (NaN: the first) until the next row for the same thing takes over. With no
    `destination` it is paid per year spent in `origin`. `account` names the total it goes to.
    """

    place: str
    age: float
    origin: str
    destination: str | None
    account: str
    amount: float


@measure("reward")
def reward(
    cohort: Cohort, view: View, rewards: tuple[Reward, ...] = (), discount: float = 0.0
) -> Answer:
    without_moves = cohort.chain(view.until) is None
    if without_moves and not discount and all(row.destination is None for row in rewards):
        return _population_reward(cohort, view, rewards)
    what = "--measure reward" + " per move or with --discount" * without_moves
    per_move = any(row.destination is not None for row in rewards)
    course = course_of(cohort, view, what, paths=bool(discount), moves=per_move)
    accounts, raw, notes = _moments(cohort, course, view, rewards, discount, 1)
    axes = {"age": view.ages, "start": course.starts, "state": accounts}
    return Answer(axes, raw[1], notes=notes)


@measure("reward-moments")
def reward_moments(
    cohort: Cohort, view: View, rewards: tuple[Reward, ...] = (), discount: float = 0.0
) -> Answer:
    course = course_of(cohort, view, "--measure reward-moments")
    accounts, raw, notes = _moments(cohort, course, view, rewards, discount, 3)
    found = central(raw)
    axes = {"age": view.ages, "start": course.starts, "statistic": list(found), "state": accounts}
    return Answer(axes, np.stack(list(found.values()), axis=-2), notes=(*notes, BETWEEN_PEOPLE))


def _moments(
    cohort: Cohort,
    course: Course,
    view: View,
    rewards: tuple[Reward, ...],
    discount: float,
    order: int,
) -> tuple[tuple[str, ...], Floats, tuple[Note, ...]]:
    """Return the accounts, their moments (order + 1, G, D, ages, B, M), and notes."""
    discount, chain = options.finite("--discount", discount), course.chain
    if not 0 <= discount < 1:
        raise MsltError("--discount is a yearly rate from 0 to 1. For 3%, give 0.03.")
    # Staying is a step of a table from probabilities, and a restart in one by duration.
    can_stay = chain.ageing is not None or not has_rates(cohort)
    accounts, per_year, per_move = _amounts(rewards, view, len(chain.widths), can_stay)
    per_move = per_move[:, chain.states[:, None], chain.column_states(len(view.living))]
    payments = Payments(
        per_year[:, chain.states], per_move if per_move.any() else None, math.log1p(discount)
    )
    notes = [HOLDS, *course.notes]
    if discount:
        notes.append(
            Note(
                "discount",
                f"Discounted to `age` at {number(100 * discount)}% a year, from the moment of each "
                "payment; rewards per year are paid continuously.",
            )
        )
    return accounts, course.weights @ moments(chain, payments, order, view.at), tuple(notes)


def _population_reward(cohort: Cohort, view: View, rewards: tuple[Reward, ...]) -> Answer:
    people = cohort.population(view.until)
    assert people is not None
    accounts, per_year, _ = _amounts(rewards, view, people.person_years.shape[-3], False)
    earned = replace(people, person_years=people.person_years @ per_year)
    axes = {"age": view.ages, "start": (ALL,), "state": accounts}
    return Answer(axes, earned.expectancies[:, :, view.at], notes=(HOLDS,))


def _amounts(
    rewards: tuple[Reward, ...], view: View, steps: int, can_stay: bool
) -> tuple[tuple[str, ...], Floats, Floats]:
    """Return the M accounts, and rewards per year (A, S, M) and per move (A, S, S + K, M)."""
    if not rewards:
        raise MsltError("This measure needs --rewards FILE, with columns from, to and reward.")
    if len(view.sets) > len(view.living):
        raise MsltError("--combine does not apply to rewards. Name totals in their column `state`.")
    accounts = tuple(sorted({row.account for row in rewards}))
    states = (*view.living, *view.absorbing)
    ages = view.grid.ages[np.minimum(np.arange(steps), len(view.grid.ages) - 1)]
    per_year = np.zeros((steps, len(view.living), len(accounts)))
    per_move = np.zeros((steps, len(view.living), len(states), len(accounts)))
    for row in sorted(rewards, key=lambda row: -np.inf if np.isnan(row.age) else row.age):
        inside = view.grid.ages[0] < row.age < view.grid.end
        if inside and np.abs(view.grid.ages - row.age).min() > AGE_TOLERANCE:
            raise MsltError(
                f"{row.place}: no interval of the table starts at age {number(row.age)}. "
                "Give rewards at the table's own ages."
            )
        held = ~(ages < row.age - AGE_TOLERANCE)
        origin, account = position(row.place, row.origin, view.living), accounts.index(row.account)
        if row.destination is None:
            per_year[held, origin, account] = row.amount
            continue
        destination = position(row.place, row.destination, states)
        if destination == origin and not can_stay:
            raise MsltError(
                f"{row.place}: staying is not a move in a table from rates. "
                "Leave `to` blank for a reward per year in the state."
            )
        per_move[held, origin, destination, account] = row.amount
    if accounts == (TOTAL,):
        return accounts, per_year, per_move
    if TOTAL in accounts:
        raise MsltError(f"The rewards name a state {TOTAL!r} beside others. Choose another name.")
    with_total = np.hstack([np.eye(len(accounts)), np.ones((len(accounts), 1))])
    return (*accounts, TOTAL), per_year @ with_total, per_move @ with_total
