"""From parts to one row for each kind of step.

A first pass over the parts tallies the moves between visits, which settle the states and the step
for all. A second pairs the visits and adds up the steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.core import parallel
from mslt.io.datasets import Dataset
from mslt.io.selection import Conditions
from mslt.io.sheet import Sheet
from mslt.models import histories
from mslt.models.cells import collapse
from mslt.models.histories import Histories
from mslt.models.panel import pairs as pairing
from mslt.models.panel.pairs import Pairs
from mslt.models.panel.sample import (
    MISSING,
    NO_WEIGHT,
    Plan,
    Sample,
    read_covariates,
    require_covariates,
)
from mslt.models.panel.steps import DURATION, Step
from mslt.models.panel.streaming.dealing import NotStreamable, Parts, check_distinct, deal, written
from mslt.models.panel.streaming.people import ByPerson, PeopleOnDisk
from mslt.models.sampling import read_sampling, read_weights
from mslt.phrases import count
from mslt.tables.account import Account
from mslt.tables.states import States

# Some 300 MB go to each part that is being worked on.
MOST_THREADS = 8
# The columns that define a kind of step, beside its covariates, and those that are added up.
ORIGIN, DESTINATION, AGE, GAP = "(origin)", "(destination)", "(age)", "(gap)"
SUMS = STEPS, WEIGHT, PEOPLE, FIRSTS, FIRST_WEIGHT, TIMED = [
    f"({name})" for name in ("steps", "weight", "people", "firsts", "first weight", "timed")
]
UNTIMED = -1.0
# In the order in which rows are left out.
_REASONS = (
    *(histories.NO_AGE, histories.REPEATS, histories.AFTER_END),
    *(pairing.NO_STATE, pairing.ENDS, pairing.LAST, pairing.GAP, pairing.TOO_SOON),
)


@dataclass(frozen=True)
class Totals(Sample):
    """A sample whose rows are kinds of step.

    `sums` has for each the `PEOPLE` it stands for, how many are people's `FIRSTS`, the weight of
    those, and how many are `TIMED`: people's first whose duration, if needed, is known.
    """

    sums: pd.DataFrame

    def without(self, steps: Bools, reason: str) -> "Totals":
        kept = super().without(steps, reason)
        return Totals(kept.pairs, kept.covariates, kept.sampling, self.sums[~steps])

    @property
    def people(self) -> Floats:
        return self.sums[PEOPLE].to_numpy()

    def first_steps(self, one_each: bool) -> tuple[Ints, Floats]:
        people = self.sums[FIRSTS].to_numpy().astype(np.int64)
        weights = (self.sums[FIRST_WEIGHT] / self.sums[WEIGHT]).to_numpy() * self.sampling.weights
        if not one_each:
            return np.flatnonzero(people), weights[people > 0]
        steps = np.arange(len(people)).repeat(people)
        return steps, weights[steps] / people[steps]

    def count_people(self) -> float:
        return self.sums[TIMED].sum()


@dataclass(frozen=True)
class _Reduced:
    """What comes back from a part. Its `people` have a step, if perhaps with a weight of 0."""

    account: Account
    people: int
    notes: list[str]


def reduce_panel(
    dataset: Dataset, heading: Sheet, plan: Plan, where: Conditions, folder: Path
) -> Totals:
    """Stream a long panel. `heading` is its first row. The result needs `folder` to stay."""
    columns, weight = plan.columns, plan.design["weight"]
    jobs = options.jobs(plan.design["jobs"]) or min(parallel.cores(), MOST_THREADS)
    histories.require_columns(heading, columns.id, columns.age, columns.state)
    require_covariates(heading, plan.terms)
    heading.require(*filter(None, [weight]), advice="Check the flags.")
    roles = [columns.age, columns.state, *plan.terms.covariates]
    roles += [DURATION] if plan.terms.has_duration and heading.has(DURATION) else []
    listed = list(dict.fromkeys(map(heading.column, roles)))
    id, weight = heading.column(columns.id), weight and heading.column(weight)
    if id in listed:
        raise NotStreamable(f"{id} is both the identifier and another column.")
    parts = deal(dataset, heading, id, listed, weight, where, folder, jobs)

    states, step = _settle(parts, plan, jobs)
    work = partial(_reduce, parts, plan, states, step)
    reduced = parallel.map_tasks(work, range(parts.count), jobs, "Counting steps")
    _take_notes(heading, [part.notes for part in reduced])
    account = _total_account([part.account for part in reduced], plan)
    pairing.check_steps(heading, account)
    people = PeopleOnDisk(folder, tuple(part.people for part in reduced), jobs)
    kinds = _merge(people)
    heading.note(
        f"{heading.name} was streamed in {count(parts.count, 'part')}, each with all the rows of "
        f"its people, and reduced to {count(len(kinds), 'kind')} of step."
    )
    sheet = replace(heading, sha256=dataset.digest())
    return _as_sample(sheet, plan, states, step, account, kinds, people)


def _visits(sheet: Sheet, plan: Plan) -> Histories:
    columns = plan.columns
    others = [name for name in columns.others if sheet.has(name)]
    return histories.sort_visits(sheet, columns.id, columns.age, columns.state, covariates=others)


def _moves(
    parts: Parts, plan: Plan, part: int
) -> tuple[pd.DataFrame, int, Sequence[str], list[str]]:
    """Return a part's moves and their gaps, its number of visits, the states and the notes."""
    sheet = parts.sheet(part)
    if not len(sheet):
        return pd.DataFrame(), 0, (), []
    every = _visits(sheet, plan)
    visits = pairing.with_states(every)
    first = np.flatnonzero(visits.has_next)
    moves = {ORIGIN: visits.state[first], DESTINATION: visits.state[first + 1]}
    gaps = {GAP: visits.age[first + 1] - visits.age[first], STEPS: np.ones(len(first))}
    found = _added(pd.DataFrame(moves | gaps))[0] if len(first) else pd.DataFrame()
    return found, len(every.rows), visits.states.living, sheet.notes


def _settle(parts: Parts, plan: Plan, jobs: int) -> tuple[States, Step]:
    heading = parts.heading
    found = parallel.map_tasks(partial(_moves, parts, plan), range(parts.count), jobs, "Checking")
    tallies, visits, spellings, notes = zip(*found, strict=True)
    _take_notes(heading, notes)
    histories.check_visits(heading, sum(visits))
    none = pd.DataFrame(dict.fromkeys([ORIGIN, DESTINATION, GAP, STEPS], np.zeros(0, dtype=int)))
    moves, names = pd.concat([none, *filter(len, tallies)]), max(spellings, key=len)
    origin, destination, gaps, times = (moves[name].to_numpy() for name in none.columns)
    moved = origin != destination
    changes = origin[moved], destination[moved], times[moved]
    states = histories.find_states(names, *changes, plan.absorbing, heading.notes)
    is_end = np.isin(names, states.absorbing)
    # Nothing counts after an absorbing state.
    own = ~is_end[origin]
    between = gaps[own], is_end[destination[own]], times[own]
    return states, pairing.find_step(heading, *between, plan.step, plan.tolerance)


def _reduce(parts: Parts, plan: Plan, states: States, step: Step, part: int) -> _Reduced:
    """Write a part's kinds of step, and who takes which."""
    sheet = parts.sheet(part)
    if not len(sheet):
        return _Reduced(Account(0), 0, [])
    visits = histories.in_states(_visits(sheet, plan), states)
    pairing.check_undated_deaths(visits, plan.columns)
    pairs = replace(pairing.pair_visits(pairing.with_states(visits), step, None), is_part=True)
    if len(pairs.rows):
        pairs, steps = read_covariates(pairs, plan)
    if not len(pairs.rows):
        return _Reduced(pairs.account, 0, sheet.notes)
    weights = read_weights(sheet.take(pairs.rows), plan.design["weight"])
    is_first = _is_first(visits.people.codes[pairs.rows])
    ids = sheet.frame[sheet.column(plan.columns.id)].iloc[pairs.rows[is_first]]

    used = weights > 0
    person, weights = (np.cumsum(is_first) - 1)[used], weights[used]
    pairs, steps = pairs.without(~used, NO_WEIGHT), steps[used]
    is_first, is_timed = _is_first(person), np.ones(len(person), dtype=bool)
    if plan.terms.has_duration:
        is_timed = steps[DURATION].notna().to_numpy(copy=True)
        steps = steps.fillna({DURATION: UNTIMED})
    is_timed[np.flatnonzero(is_timed)] = _is_first(person[is_timed])
    moves = {ORIGIN: pairs.origin, DESTINATION: pairs.destination, AGE: pairs.age}
    amounts = 1.0, weights, 1 / np.bincount(person)[person], is_first, is_first * weights, is_timed
    steps = steps.assign(**moves, **dict(zip(SUMS, amounts, strict=True)))
    kinds, kind = _added(steps) if len(steps) else (steps, person)
    PeopleOnDisk.write(parts.folder, part, ids, person, kind, weights)
    with written(parts.folder / f"kinds-{part}") as draft:
        kinds.to_feather(draft)
    return _Reduced(pairs.account, len(ids), sheet.notes)


def _is_first(person: Ints) -> Bools:
    return np.diff(person, prepend=-1) != 0


def _added(rows: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """Add up the `SUMS` of rows that agree in the rest. Also returns where each row went."""
    keys = [name for name in rows.columns if name not in SUMS]
    kind, examples = collapse([rows[name] for name in keys])
    sums = {name: np.bincount(kind, rows[name]) for name in rows.columns if name in SUMS}
    return rows[keys].iloc[examples].reset_index(drop=True).assign(**sums), kind


def _merge(people: PeopleOnDisk) -> pd.DataFrame:
    """Add up the parts' kinds one part at a time, and record the place of each in the whole."""
    total = None
    for part in people.parts:
        own = pd.read_feather(people.folder / f"kinds-{part}")
        places = np.arange(len(own))
        if total is None or not len(total):
            total = own
        elif len(own):
            known = len(total)
            total, kind = _added(pd.concat([total, own], ignore_index=True))
            # Kinds keep their places, and new ones go to the end.
            order = pd.unique(kind)
            total, places = total.iloc[order], np.argsort(order)[kind[known:]]
            check_distinct(len(total), "combinations of age, states and covariates")
        people.write_places(part, places)
    assert total is not None
    return total.reset_index(drop=True)


def _take_notes(heading: Sheet, notes: Sequence[Sequence[str]]) -> None:
    for note in dict.fromkeys(note for own in notes for note in own):
        heading.note(note)


def _total_account(accounts: Sequence[Account], plan: Plan) -> Account:
    total = Account(sum(account.rows for account in accounts))
    reasons = [*_REASONS, *map(MISSING.format, plan.terms.covariates), NO_WEIGHT]
    for reason in dict.fromkeys([*reasons, *(r for each in accounts for r in each.left_out)]):
        total = total.without(reason, sum(each.left_out.get(reason, 0) for each in accounts))
    return total


def _as_sample(
    sheet: Sheet,
    plan: Plan,
    states: States,
    step: Step,
    account: Account,
    kinds: pd.DataFrame,
    people: PeopleOnDisk,
) -> Totals:
    rows, times, weights = np.arange(len(kinds)), kinds[STEPS].to_numpy(), kinds[WEIGHT].to_numpy()
    moves = (kinds[name].to_numpy() for name in (AGE, ORIGIN, DESTINATION))
    age, origin, destination = moves
    pairs = Pairs(
        sheet, None, states, step, rows, age, origin, destination, account, None, times=times
    )
    covariates = kinds.drop(columns=[AGE, ORIGIN, DESTINATION, *SUMS])
    if plan.terms.has_duration:
        covariates[DURATION] = covariates[DURATION].mask(covariates[DURATION] == UNTIMED)
    design = pd.DataFrame({plan.design["weight"] or WEIGHT: weights / times, STEPS: times})
    totals = Sheet(design, sheet.name, notes=sheet.notes)
    sampling = read_sampling(totals, rows, None, frequency=STEPS, behind=people.size, **plan.design)
    resampling = ByPerson(**vars(sampling.resampling), people=people, weights=weights)
    return Totals(pairs, covariates, replace(sampling, resampling=resampling), kinds[SUMS])
