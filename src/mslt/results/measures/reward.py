"""The expected total of any reward: per year in a state, or per move."""

from dataclasses import dataclass

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats
from mslt.core import recursion
from mslt.core.cohorts import Cohort
from mslt.core.schedules import ProbabilitySchedule
from mslt.errors import MsltError
from mslt.phrases import number, position
from mslt.results.data import TOTAL
from mslt.results.measures import Answer, by_start, markov, measure
from mslt.results.view import View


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
def reward(cohort: Cohort, view: View, rewards: tuple[Reward, ...] = ()) -> Answer:
    chain = markov(cohort, "--measure reward")
    if not rewards:
        raise MsltError("--measure reward needs --rewards FILE, with columns from, to and reward.")
    steps = chain.intervals(view.until)
    has_steps = isinstance(chain.schedule, ProbabilitySchedule)
    accounts, per_year, per_move = _amounts(rewards, view, steps.p.shape[-3], has_steps)
    gains = steps.y @ per_year + steps.at_risk @ (steps.flows[..., None] * per_move).sum(axis=-2)
    expected = recursion.backward(steps.p, gains)[:, :, view.at]
    mix = chain.mix(steps.p, view.at)
    starts, values = by_start(view, None if mix is None else mix @ expected, expected)
    if accounts != (TOTAL,):
        values = np.concatenate([values, values.sum(axis=-1, keepdims=True)], axis=-1)
        accounts = (*accounts, TOTAL)
    note = "A reward holds from its age until a later row replaces it; what has no row earns 0."
    return Answer({"age": view.ages, "start": starts, "state": accounts}, values, notes=(note,))


def _amounts(
    rewards: tuple[Reward, ...], view: View, steps: int, has_steps: bool
) -> tuple[tuple[str, ...], Floats, Floats]:
    """Return the M accounts, and rewards per year (A, S, M) and per move (A, S, S + K, M)."""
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
        if destination == origin and not has_steps:
            raise MsltError(
                f"{row.place}: staying is not a move in a table from rates. "
                "Leave `to` blank for a reward per year in the state."
            )
        per_move[held, origin, destination, account] = row.amount
    return accounts, per_year, per_move
