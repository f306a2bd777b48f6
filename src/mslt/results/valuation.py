"""The moments of a total of rewards, whenever they are paid and however they are discounted."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core.chains import Chain
from mslt.core.cohorts import Cohort
from mslt.core.moments import Payments, moments, shifted
from mslt.core.pieces import Discrete
from mslt.core.present_values import (
    AT_START,
    CONTINUOUS,
    SAME_DATE,
    Discount,
    Paid,
    Valuation,
    cycle,
    divides,
)
from mslt.errors import MsltError
from mslt.inputs.rewards import Rewards
from mslt.notes import Note
from mslt.phrases import fold
from mslt.results.course import course_of, duration_schedule, has_rates
from mslt.results.payments import amounts_of, held_too_long, with_durations
from mslt.results.view import View

Streams = Mapping[Paid, Payments]
DIVIDED = Note(
    "split",
    "Some dates of payment, or terms of the discount, lie inside an interval, which is split there "
    "as for --at: under probabilities its moves are spread over it, and under rates both parts "
    "have its rates.",
)


@dataclass(frozen=True)
class Valued:
    """The moments (order + 1, groups, draws, ages, B, M) of M totals, for B cohorts."""

    moments: Floats
    starts: tuple[str, ...]
    accounts: tuple[str, ...]
    notes: tuple[Note, ...]


def valued(
    cohort: Cohort,
    view: View,
    rewards: Rewards,
    discount: Discount,
    order: int,
    what: str,
    issue_age: float | None = None,
) -> Valued:
    """Value rewards at a view's ages. Dates and terms count from each, or from `issue_age`."""
    # Staying is a step of a table from probabilities, and a restart in one by duration.
    can_stay = duration_schedule(cohort) is not None or not has_rates(cohort)
    cohort, notes = with_durations(cohort, view, rewards)
    notes += held_too_long(rewards, view)
    timings, schedule = rewards.timings, duration_schedule(cohort)
    is_dated = any(paid.frequency for paid in timings)
    paths = bool(discount) or order > 1 or is_dated
    course = course_of(cohort, view, what, paths, rewards.pays_moves)
    times = np.append(0.0, np.cumsum(course.chain.widths[:-1]))[view.at]
    origins = times if issue_age is None else np.full(len(times), issue_age - view.grid.ages[0])
    is_plain = discount.is_flat and discount.forces[0] >= 0

    def laid_out(chain: Chain, paid: Paid) -> Payments:
        width = 1.0 if schedule is None else schedule.width
        amounts = amounts_of(rewards, view, len(chain.widths), can_stay, width, paid)
        return amounts.on_cells(chain, schedule, discount.forces[0])

    chain, repeats = course.chain, None
    if is_dated or not is_plain:
        _refuse_long_stays(cohort, view)
        if chain.is_open:
            repeats, until = cycle(chain, origins.max() + discount.terms[-1])
            chain = course_of(cohort, replace(view, until=until), what).chain

    found = []
    for own in _together(rewards, discount, order):
        if own == [CONTINUOUS] and is_plain:
            found.append(moments(course.chain, laid_out(course.chain, CONTINUOUS), order, view.at))
            continue
        streams, runs = {paid: laid_out(chain, paid) for paid in own}, []
        places = list(sharing_dates(origins, streams, discount))
        for alike in places:
            valuation = Valuation(chain, streams, discount, origins[alike[0]], repeats)
            if divides(chain, valuation.knots):
                _refuse_staying(rewards, own, has_rates(cohort))
                notes.append(DIVIDED)
            runs.append(valuation.moments(order, view.at[alike]))
        found.append(np.concatenate(runs, axis=-3)[..., np.argsort(np.concatenate(places)), :, :])
    raw = found[0]
    raw[1] += sum(each[1] for each in found[1:])
    if AT_START in timings:
        is_due = (np.abs(times - origins) < SAME_DATE)[:, None, None]
        lumps = laid_out(course.chain, AT_START).per_year[view.at]
        raw = shifted(raw, np.moveaxis(lumps, 0, -3) * is_due)
    return Valued(course.weights @ raw, course.starts, rewards.totals, (*course.notes, *notes))


def _together(rewards: Rewards, discount: Discount, order: int) -> list[list[Paid]]:
    """Return the streams of each valuation. Means add up, so there each stream has its own."""
    timings = [paid for paid in rewards.timings if paid != AT_START] or [CONTINUOUS]
    if order == 1:
        return [[paid] for paid in timings]
    for row in rewards.rows if discount and CONTINUOUS in timings else ():
        if row.destination is not None and row.paid.frequency:
            raise MsltError(
                f"{row.place}: with --discount, the variation between people is not computed for "
                "a transition paid in arrears beside rewards that are paid continuously or at "
                "once. Give those dates too, or ask for --measure reward."
            )
    return [timings]


def sharing_dates(origins: Floats, streams: Streams, discount: Discount) -> Iterator[Ints]:
    """Yield the places of origins that have the same later dates and discounts."""
    kinds = origins
    if discount.is_flat:
        frequency = math.gcd(*(paid.frequency for paid in streams))
        kinds = (origins * frequency + SAME_DATE / 2) % 1
    codes = np.floor(kinds / SAME_DATE)
    yield from (np.flatnonzero(codes == code) for code in np.unique(codes))


def _refuse_staying(rewards: Rewards, timings: list[Paid], has_rates: bool) -> None:
    for row in () if has_rates else rewards.rows:
        if row.paid in timings and fold(row.origin) == fold(row.destination or ""):
            raise MsltError(
                f"{row.place}: a reward for a step of staying needs whole steps, but dates of "
                "payment or terms of the discount fall inside them. Give it as a reward per year."
            )


def _refuse_long_stays(cohort: Cohort, view: View) -> None:
    """Refuse an exact time of death that lies beyond the end of a repeating step."""
    chain = cohort.chain(None)
    assert chain is not None
    last = chain.pieces[-1]
    if isinstance(last, Discrete) and view.end > view.grid.ages[-1] + AGE_TOLERANCE:
        step = last.steps(np.array([-1]))
        if (step.dated & (step.probabilities > 0) & (step.timing > step.widths + 1e-6)).any():
            raise MsltError(
                "The open last interval has a time_in_origin longer than its step, so it does not "
                "say who is alive on each date. Name that column ax if it is a mean, or end the "
                "count at that age with --until."
            )
