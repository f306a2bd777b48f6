"""From parts to one row for each kind of step.

A first pass over the parts tallies the moves between visits, which settle the states and the step
for all. A second pairs the visits and adds up the steps.
"""

import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslt import options
from mslt.arguments import flag_of
from mslt.arrays import Bools, Floats, Ints
from mslt.core import parallel
from mslt.errors import MsltError
from mslt.inputs import histories, visits, wide
from mslt.inputs.follow_up import WAVE
from mslt.inputs.follow_up_checks import are_at_waves
from mslt.inputs.formula import collapse
from mslt.inputs.histories import Histories
from mslt.inputs.records import AFTER_END, ALIVE, NO_AGE, REPEATS, Account, nothing_left
from mslt.inputs.states import States
from mslt.inputs.survey import read_survey, read_weights
from mslt.io.datasets import Dataset
from mslt.io.reading import MORTALITY, read
from mslt.io.selection import Conditions
from mslt.io.sheet import Sheet
from mslt.methods.panel import pairs as pairing
from mslt.methods.panel.pairs import MISSING, NO_WEIGHT, Pairs, Tracing
from mslt.methods.panel.sample import Plan, StepSample, read_sample, read_step_covariates
from mslt.methods.panel.steps import DURATION, Step
from mslt.methods.panel.streaming.partitioning import (
    NotStreamable,
    Parts,
    check_distinct,
    partition,
    written,
)
from mslt.methods.panel.streaming.people import ByPerson, PeopleOnDisk
from mslt.notes import Note
from mslt.phrases import count
from mslt.stats.contacts import DIED, SEEN, Contacts

# Some 300 MB go to each part that is being worked on.
MOST_THREADS = 8
# The columns that define a kind of step, beside its covariates, and those that are added up.
FROM, DESTINATION, AGE, GAP = "(origin)", "(destination)", "(age)", "(gap)"
SUMS = STEPS, WEIGHT, PEOPLE, FIRSTS, FIRST_WEIGHT, TIMED = [
    f"({name})" for name in ("steps", "weight", "people", "firsts", "first weight", "timed")
]
UNTIMED = -1.0
# In the order in which rows are left out.
_REASONS = (
    *(NO_AGE, REPEATS, AFTER_END),
    *(
        pairing.NO_STATE,
        pairing.ALIVE_ONLY,
        pairing.ENDS,
        pairing.LAST,
        pairing.GAP,
        pairing.TOO_SOON,
    ),
)


@dataclass(frozen=True)
class StepTotals(StepSample):
    """A sample whose rows are kinds of step.

    `sums` has for each the `PEOPLE` it stands for, how many are people's `FIRSTS`, the weight of
    those, and how many are `TIMED`: people's first whose duration, if needed, is known.
    """

    sums: pd.DataFrame

    def without(self, steps: Bools, reason: str) -> "StepTotals":
        kept = super().without(steps, reason)
        return StepTotals(kept.pairs, kept.covariates, kept.survey, self.sums[~steps])

    @property
    def people(self) -> Floats:
        return self.sums[PEOPLE].to_numpy()

    def first_steps(self, one_each: bool) -> tuple[Ints, Floats]:
        people = self.sums[FIRSTS].to_numpy().astype(np.int64)
        weights = (self.sums[FIRST_WEIGHT] / self.sums[WEIGHT]).to_numpy() * self.survey.weights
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
    notes: list[Note]
    contacts: Contacts | None = None


def reduce_panel(
    dataset: Dataset, heading: Sheet, plan: Plan, where: Conditions, folder: Path
) -> StepTotals:
    """Stream a long panel. `heading` is its first row. The result needs `folder` to stay."""
    columns, weight = plan.columns, plan.design.weight
    jobs = options.jobs(plan.design.jobs) or min(parallel.cores(), MOST_THREADS)
    columns.require(heading)
    heading.require(*plan.terms.covariates, advice="Check the names in --formula and --by.")
    heading.require(*filter(None, [weight]), advice="Check the flags.")
    roles = [columns.age, columns.state, *plan.terms.covariates]
    roles += [DURATION] if plan.terms.has_duration and heading.has(DURATION) else []
    roles += [WAVE] if heading.has(WAVE) else []
    listed = list(dict.fromkeys(map(heading.column, roles)))
    id, weight = heading.column(columns.id), weight and heading.column(weight)
    if id in listed:
        raise NotStreamable(f"{id} is both the identifier and another column.")
    parts = partition(dataset, heading, id, listed, weight, where, folder, jobs)

    states, step, tracing = _settle(parts, plan, jobs)
    work = partial(_reduce, parts, plan, states, step, tracing)
    reduced = parallel.map_tasks(work, range(parts.count), jobs, "Counting steps")
    _take_notes(heading, [part.notes for part in reduced])
    account = _total_account([part.account for part in reduced], plan)
    account.check_undated()
    contacts = Contacts.joined([part.contacts for part in reduced if part.contacts])
    visits.check_follow_up(heading, contacts, are_at_waves(contacts))
    if not account.used:
        raise nothing_left(heading, account)
    people = PeopleOnDisk(folder, tuple(part.people for part in reduced), jobs)
    kinds = _merge(people)
    heading.note(
        "streamed",
        f"{heading.name} was streamed in {count(parts.count, 'part')}, each with all the rows of "
        f"its people, and reduced to {count(len(kinds), 'kind')} of step.",
    )
    sheet = replace(heading, sha256=dataset.digest())
    return _as_sample(sheet, plan, states, step, account, kinds, people)


def _visits(sheet: Sheet, plan: Plan) -> Histories:
    alive = visits.alive_labels(sheet, plan.columns.state, plan.visits.alive)
    found = histories.sort_visits(sheet, plan.columns, plan.visits.absorbing, alive)
    return visits.with_blanks_alive(found, alive)


class _Moves(NamedTuple):
    """A part's moves with their gaps, its number of visits, and how many of them have no state."""

    tally: pd.DataFrame
    visits: int = 0
    alive: int = 0
    states: Sequence[str] = ()
    notes: Sequence[Note] = ()


def _moves(parts: Parts, plan: Plan, part: int) -> _Moves:
    sheet = parts.sheet(part)
    if not len(sheet):
        return _Moves(pd.DataFrame())
    every = _visits(sheet, plan)
    known = pairing.with_states(every)
    first = np.flatnonzero(known.has_next)
    moves = {FROM: known.state[first], DESTINATION: known.state[first + 1]}
    gaps = {GAP: known.age[first + 1] - known.age[first], STEPS: np.ones(len(first))}
    found = _added(pd.DataFrame(moves | gaps))[0] if len(first) else pd.DataFrame()
    alive = int((every.state == ALIVE).sum())
    return _Moves(found, len(every.rows), alive, known.states.living, sheet.notes)


def _settle(parts: Parts, plan: Plan, jobs: int) -> tuple[States, Step, Tracing | None]:
    heading = parts.heading
    found = parallel.map_tasks(partial(_moves, parts, plan), range(parts.count), jobs, "Checking")
    tallies, rows, alive, spellings, notes = zip(*found, strict=True)
    _take_notes(heading, notes)
    histories.check_visits(heading, sum(rows))
    none = pd.DataFrame(dict.fromkeys([FROM, DESTINATION, GAP, STEPS], np.zeros(0, dtype=int)))
    moves, names = pd.concat([none, *filter(len, tallies)]), max(spellings, key=len)
    origin, destination, gaps, times = (moves[name].to_numpy() for name in none.columns)
    moved = origin != destination
    changes = origin[moved], destination[moved], times[moved]
    states = histories.find_states(names, *changes, plan.visits.absorbing, heading.notes)
    is_end = np.isin(names, states.absorbing)
    # Nothing counts after an absorbing state.
    own = ~is_end[origin]
    between = gaps[own], is_end[destination[own]], times[own]
    step = pairing.find_step(heading, *between, plan.step, plan.tolerance, any(alive))
    lengths, dies, times = between
    contacts = Contacts(0 * lengths, 0 * lengths, lengths, np.where(dies, DIED, SEEN), times)
    return states, step, Tracing(None, are_at_waves(contacts)) if any(alive) else None


def _reduce(
    parts: Parts, plan: Plan, states: States, step: Step, tracing: Tracing | None, part: int
) -> _Reduced:
    """Write a part's kinds of step, and who takes which."""
    sheet = parts.sheet(part)
    if not len(sheet):
        return _Reduced(Account(0), 0, [])
    found = histories.in_states(_visits(sheet, plan), states, plan.columns)
    contacts = visits.contacts_of(found, plan.columns, visits.timeline_of(found, plan.columns))
    pairs = pairing.pair_visits(found, step, None, tracing)
    if len(pairs.rows):
        pairs, steps = read_step_covariates(pairs, plan)
    if not len(pairs.rows):
        return _Reduced(pairs.account, 0, sheet.notes, contacts)
    weights = read_weights(sheet.take(pairs.rows), plan.design.weight)
    is_first = _is_first(pairs.person)
    ids = sheet.frame[sheet.column(plan.columns.id)].iloc[pairs.rows[is_first]]

    used = weights > 0
    person, weights = (np.cumsum(is_first) - 1)[used], weights[used]
    pairs, steps = pairs.without(~used, NO_WEIGHT, by_design=True), steps[used]
    is_first, is_timed = _is_first(person), np.ones(len(person), dtype=bool)
    if plan.terms.has_duration:
        is_timed = steps[DURATION].notna().to_numpy(copy=True)
        steps = steps.fillna({DURATION: UNTIMED})
    is_timed[np.flatnonzero(is_timed)] = _is_first(person[is_timed])
    moves = {FROM: pairs.origin, DESTINATION: pairs.destination, AGE: pairs.age}
    amounts = 1.0, weights, 1 / np.bincount(person)[person], is_first, is_first * weights, is_timed
    steps = steps.assign(**moves, **dict(zip(SUMS, amounts, strict=True)))
    kinds, kind = _added(steps) if len(steps) else (steps, person)
    PeopleOnDisk.write(parts.folder, part, ids, person, kind, weights)
    with written(parts.folder / f"kinds-{part}") as draft:
        kinds.to_feather(draft)
    return _Reduced(pairs.account, len(ids), sheet.notes, contacts)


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


def _take_notes(heading: Sheet, notes: Sequence[Sequence[Note]]) -> None:
    heading.add(*(note for own in notes for note in own))


def _total_account(accounts: Sequence[Account], plan: Plan) -> Account:
    total = sum(accounts, Account(0))
    reasons = [*_REASONS, *map(MISSING.format, plan.terms.covariates), NO_WEIGHT]
    ordered = {reason: total.left_out[reason] for reason in reasons if reason in total.left_out}
    return replace(total, left_out=ordered | dict(total.left_out))


def _as_sample(
    sheet: Sheet,
    plan: Plan,
    states: States,
    step: Step,
    account: Account,
    kinds: pd.DataFrame,
    people: PeopleOnDisk,
) -> StepTotals:
    rows, times, weights = np.arange(len(kinds)), kinds[STEPS].to_numpy(), kinds[WEIGHT].to_numpy()
    moves = (kinds[name].to_numpy() for name in (AGE, FROM, DESTINATION))
    age, origin, destination = moves
    pairs = Pairs(
        sheet, None, rows, account, states, step, age, origin, destination, None, times=times
    )
    covariates = kinds.drop(columns=[AGE, FROM, DESTINATION, *SUMS])
    for name in covariates.select_dtypes("category"):
        # The files between the passes keep a category's labels only.
        if declared := sheet.declared.get(sheet.column(name)):
            covariates[name] = declared.categories(covariates[name].array)
    if plan.terms.has_duration:
        covariates[DURATION] = covariates[DURATION].mask(covariates[DURATION] == UNTIMED)
    design = pd.DataFrame({plan.design.weight or WEIGHT: weights / times, STEPS: times})
    totals = Sheet(design, sheet.name, notes=sheet.notes)
    survey = read_survey(
        totals,
        rows,
        None,
        replace(plan.design, frequency=STEPS),
        behind=people.size,
        shared=kinds[PEOPLE].to_numpy(),
    )
    resampling = ByPerson(**vars(survey.resampling), people=people, weights=weights)
    return StepTotals(pairs, covariates, replace(survey, resampling=resampling), kinds[SUMS])


@contextmanager
def open_sample(
    sheet: Sheet,
    plan: Plan,
    dataset: Dataset | None,
    stream: bool | None,
    reading: Mapping[str, Any],
) -> Iterator[StepSample]:
    """Yield the steps to fit. With a `dataset`, `sheet` is only its first row."""
    if dataset is None:
        yield read_sample(sheet, plan)
        return
    with _scratch() as folder:
        notes = list(sheet.notes)
        try:
            _check_options(sheet, plan, reading)
            sample: StepSample = reduce_panel(dataset, sheet, plan, reading.get("where"), folder)
        except NotStreamable as obstacle:
            if stream or dataset.is_folder:
                raise MsltError(
                    f"{sheet.name} cannot be streamed: {obstacle} If it fits in memory, give it as "
                    "one file, without --stream."
                ) from None
            sheet.notes[:] = notes
            sample = read_sample(_whole(sheet, reading, obstacle), plan)
        yield sample


def _check_options(sheet: Sheet, plan: Plan, reading: Mapping[str, Any]) -> None:
    columns = plan.columns
    given = {
        name: getattr(plan.design, name) for name in ("strata", "cluster", "replicate_weights")
    }
    given |= {"frequency": columns.frequency, "exposure": reading.get("exposure")}
    clock, follow_up = columns.clock, plan.visits.follow_up
    given |= {"birth": clock.birth, "year": clock.year, "entry_age": clock.entry_age}
    given |= {"follow_up_end": follow_up.end, "periods": follow_up.periods}
    for name, value in (given | {"waves": plan.visits.waves}).items():
        if value is not None:
            raise NotStreamable(f"{flag_of(name)} needs all the rows at once.")
    if not sheet.has(columns.state) and (
        sheet.has("from", "to") or wide.find_waves(sheet, columns.state, None)
    ):
        raise NotStreamable("only a long panel can be, with one row for each person and visit.")


def _whole(sheet: Sheet, reading: Mapping[str, Any], obstacle: NotStreamable) -> Sheet:
    """Read into memory a large file that nobody asked to have streamed."""
    own = {name: value for name, value in reading.items() if not name.startswith(MORTALITY)}
    try:
        whole = read(sheet.name, **own)
    except MsltError as error:
        raise MsltError(f"{error} It cannot be streamed instead: {obstacle}") from None
    sheet.add(*whole.notes)
    sheet.note("not-streamed", f"{sheet.name} was read whole. It cannot be streamed: {obstacle}")
    return replace(whole, notes=sheet.notes)


@contextmanager
def _scratch() -> Iterator[Path]:
    """Yield a folder that only this user can open, and remove it whatever happens."""
    folder = None
    try:
        folder = Path(tempfile.mkdtemp(prefix="mslt-"))
        yield folder
    except OSError as error:
        raise MsltError(
            f"Streaming cannot use its temporary folder{f' {folder}' if folder else ''}: "
            f"{error.strerror or error}. Set the environment variable TMPDIR to a folder with more "
            "room."
        ) from error
    finally:
        if folder is not None:
            # Tasks that are still running can add nothing to a folder that has another name.
            with suppress(OSError):
                folder = folder.rename(f"{folder}-done")
            shutil.rmtree(folder, ignore_errors=True)
