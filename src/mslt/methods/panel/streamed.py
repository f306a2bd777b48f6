"""A streamed panel, reduced a part at a time to one row for each kind of step."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats, Ints
from mslt.core.ordering import begins_run
from mslt.grouping import collapse
from mslt.inputs import wide
from mslt.inputs.clusters import read_clusters
from mslt.inputs.follow_up import AFTER_FOLLOW_UP, OUTSIDE_PERIODS, WAVE
from mslt.inputs.records import AFTER_END, NO_AGE, REPEATS, Account
from mslt.inputs.states import States
from mslt.inputs.streaming.codes import check_distinct
from mslt.inputs.streaming.opening import opened, refuse
from mslt.inputs.streaming.partitioning import Needs, Parts
from mslt.inputs.streaming.passes import note_streamed, read_parts, total_account
from mslt.inputs.streaming.people import PeopleOnDisk, save_lines, survey_of_people
from mslt.inputs.survey import Survey, read_survey, read_weights, refuse_weightless
from mslt.io.datasets import Dataset, NotStreamable
from mslt.io.sheet import Sheet
from mslt.methods.panel import pairs as pairing
from mslt.methods.panel.by_person import ByPerson, save_steps
from mslt.methods.panel.pairs import MISSING, NO_WEIGHT, Pairs, read_waves
from mslt.methods.panel.sample import (
    Plan,
    StepSample,
    check_states_informed,
    read_sample,
    read_step_covariates,
)
from mslt.methods.panel.steps import DURATION, Step
from mslt.phrases import count

# The columns that define a kind of step, beside its covariates, and those that are added up.
FROM, DESTINATION, AGE = "(origin)", "(destination)", "(age)"
SUMS = STEPS, WEIGHT, PEOPLE, FIRSTS, FIRST_WEIGHT, TIMED = [
    f"({name})" for name in ("steps", "weight", "people", "firsts", "first weight", "timed")
]
UNTIMED = -1.0
MERGED_AT_ONCE = 8
# In the order in which rows are left out.
_REASONS = (
    *(NO_AGE, REPEATS, AFTER_END, pairing.NO_STATE, pairing.ALIVE_ONLY, pairing.ENDS),
    *(
        pairing.NO_START,
        AFTER_FOLLOW_UP,
        pairing.LAST,
        pairing.GAP,
        pairing.TOO_SOON,
        OUTSIDE_PERIODS,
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


class _Reduced(NamedTuple):
    """What comes back from a part. Its `people` have a step, if perhaps with a weight of 0."""

    states: States
    step: Step
    account: Account
    people: int


def open_sample(
    sheet: Sheet, plan: Plan, dataset: Dataset | None, reading: Mapping[str, Any]
) -> AbstractContextManager[StepSample]:
    """Give the steps to fit. With a `dataset`, `sheet` has only its first rows."""
    return opened(sheet, dataset, reading, plan.design, plan, _needs, _of_parts, read_sample)


def _needs(sheet: Sheet, plan: Plan) -> Needs:
    columns, follow_up = plan.columns.found_in(sheet.apart()), plan.visits.follow_up
    refuse(waves=plan.visits.waves)
    if not sheet.has(columns.state) and (
        sheet.has("from", "to") or wide.find_waves(sheet, columns.state, None)
    ):
        raise NotStreamable("only a long panel can be, with one row for each person and visit.")
    columns.require(sheet)
    times = [columns.date or columns.age, columns.death, *columns.clock.columns]
    end = follow_up.end if isinstance(follow_up.end, str) else None
    others = [columns.state, *plan.terms.covariates, WAVE, end]
    return Needs(columns.id, [*times, *[DURATION] * plan.terms.has_duration], others)


def _of_parts(parts: Parts, plan: Plan) -> StepSample:
    found, unused = read_parts(parts, partial(_reduce, parts, plan), "Counting steps")
    reasons = [*_REASONS, *map(MISSING.format, plan.terms.covariates), NO_WEIGHT]
    account = total_account([unused, *(part.account for part in found.values())], reasons)
    sheet, (states, step, *_) = parts.heading, next(iter(found.values()))
    kinds = _merge(parts, list(found))
    refuse_weightless(sheet, len(kinds))
    note_streamed(parts, f"{count(len(kinds), 'kind')} of step")

    age, origin, destination, times = (kinds[n].to_numpy() for n in (AGE, FROM, DESTINATION, STEPS))
    rows = np.arange(len(kinds))
    pairs = Pairs(
        sheet, None, rows, account, states, step, age, origin, destination, None, times=times
    )
    covariates = kinds.drop(columns=[AGE, FROM, DESTINATION, *SUMS])
    if plan.terms.has_duration:
        covariates[DURATION] = covariates[DURATION].mask(covariates[DURATION] == UNTIMED)
    size = sum(part.people for part in found.values())
    people = PeopleOnDisk(parts, list(found), size, plan.design, None)
    return StepTotals(pairs, covariates, _survey(people, kinds), kinds[SUMS])


def _reduce(parts: Parts, plan: Plan, sheet: Sheet, part: int) -> _Reduced:
    """Save a part's kinds of step, and who takes which."""
    pairs, design = read_waves(sheet, plan.visits, plan.step, plan.tolerance), plan.design
    pairs, steps = read_step_covariates(pairs, plan)
    weights: Floats = np.ones(len(steps))
    if design.weight:
        weights = read_weights(sheet.take(pairs.rows), design.weight)
    if design.is_designed:
        read_clusters(sheet, pairs.rows, pairs.people, design.strata, design.cluster)
    check_states_informed(pairs, used := weights > 0)
    save_lines(parts, part, sheet, pairs.rows, pairs.person, weights)

    ends = np.append(np.flatnonzero(begins_run(pairs.person)), len(used))
    if not used.all():
        ends, weights, steps = np.append(0, np.cumsum(used))[ends], weights[used], steps[used]
        pairs = replace(pairs, is_part=True).without(~used, NO_WEIGHT, by_design=True)
    sizes = np.diff(ends)
    firsts = timed = ends[:-1][sizes > 0]
    if plan.terms.has_duration:
        timed = np.flatnonzero(steps[DURATION].notna())
        timed, steps = timed[begins_run(pairs.person[timed])], steps.fillna({DURATION: UNTIMED})
    moves = {FROM: pairs.origin, DESTINATION: pairs.destination, AGE: pairs.age}
    columns = {str(name): column.array for name, column in steps.items()} | moves
    kind, examples = collapse(list(columns.values()))
    shares = np.zeros(pairs.person.max(initial=0) + 1)
    shares[pairs.person[firsts]] = 1 / sizes[sizes > 0]

    def total(some: Any, amounts: Floats | None = None) -> Floats:
        own = None if amounts is None else amounts[some]
        return 1.0 * np.bincount(kind[some], own, len(examples))

    times = total(every := slice(None))
    sums = [times, total(every, weights) if design.weight else times]
    sums += [
        total(every, shares[pairs.person]),
        total(firsts),
        total(firsts, weights),
        total(timed),
    ]
    kinds = {name: own[examples] for name, own in columns.items()}
    save_steps(parts, part, ends, kind, weights)
    parts.save("kinds", part, pd.DataFrame(kinds | dict(zip(SUMS, sums, strict=True))))
    return _Reduced(pairs.states, pairs.step, pairs.account, len(sizes))


def _merge(parts: Parts, used: Sequence[int]) -> pd.DataFrame:
    """Add up the parts' kinds a few parts at a time, and save the place of each in the whole."""
    total = parts.load("kinds", used[0])[:0]
    for first in range(0, len(used), MERGED_AT_ONCE):
        some = used[first : first + MERGED_AT_ONCE]
        frames = [total, *(parts.load("kinds", part) for part in some)]
        rows = pd.concat(frames, ignore_index=True)
        # Kinds keep their places, and new ones go to the end.
        kind, examples = collapse([rows[name] for name in rows.columns if name not in SUMS])
        places, order = pd.factorize(kind)
        total = rows.iloc[examples[order]].assign(**{n: np.bincount(places, rows[n]) for n in SUMS})
        check_distinct(len(total), "combinations of age, states and covariates")
        ends = np.cumsum(list(map(len, frames)))
        for part, own in zip(some, np.split(places, ends)[1:], strict=False):
            parts.save("places", part, own)
    return total.reset_index(drop=True)


def _survey(people: PeopleOnDisk, kinds: pd.DataFrame) -> Survey:
    """Return the design of the kinds of step, behind which are the people."""
    given, sheet = people.given, people.parts.heading
    times, weights, rows = kinds[STEPS].to_numpy(), kinds[WEIGHT].to_numpy(), np.arange(len(kinds))
    totals = pd.DataFrame({given.weight or WEIGHT: weights / times, STEPS: times})
    survey = read_survey(
        Sheet(totals, sheet.name, notes=[] if given.is_designed else sheet.notes),
        rows,
        None,
        replace(given, frequency=STEPS, strata=None, cluster=None),
        behind=people.size,
        shared=kinds[PEOPLE].to_numpy(),
    )
    resampling = survey.resampling
    if given.is_designed:
        design = survey_of_people(people.parts, people.used, given)
        people = replace(people, design=design.resampling)
        resampling = replace(design.resampling, clusters=resampling.clusters)
        survey = replace(design, weights=survey.weights, frequencies=survey.frequencies)
    return replace(survey, resampling=ByPerson(**vars(resampling), people=people, weights=weights))
