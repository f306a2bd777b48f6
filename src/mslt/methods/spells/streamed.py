"""Streamed spells, reduced a part at a time to events and exposure."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import Floats
from mslt.inputs.follow_up import AFTER_FOLLOW_UP, OUTSIDE_PERIODS
from mslt.inputs.groups import Groups
from mslt.inputs.records import AFTER_END, NO_AGE, REPEATS, People, read_people
from mslt.inputs.streaming.opening import opened
from mslt.inputs.streaming.partitioning import Needs, Parts
from mslt.inputs.streaming.passes import note_streamed, read_parts, total_account, without_rows
from mslt.inputs.streaming.people import NOBODY, PeopleOnDisk, save_lines, survey_of_people
from mslt.inputs.survey import read_weights
from mslt.io.datasets import Dataset, NotStreamable
from mslt.io.sheet import Sheet
from mslt.methods.spells import rows
from mslt.methods.spells.counts import SpellCounts
from mslt.methods.spells.sample import (
    AALEN_JOHANSEN,
    OUTSIDE_AGES,
    Counted,
    Coverage,
    Plan,
    SpellSample,
    read_sample,
)
from mslt.methods.spells.status import status_columns
from mslt.stats.resampling import Clusters, tally
from mslt.stats.spells import Exposure, Tally

TALLIES = ("events", "timing", "exposure")
# In the order in which rows are left out.
_REASONS = (
    *(NO_AGE, rows.NOT_MADE, REPEATS, AFTER_END, rows.JOINED, rows.NO_LENGTH, rows.NO_WEIGHT),
    *(AFTER_FOLLOW_UP, "duration unknown", OUTSIDE_PERIODS, "in no window", OUTSIDE_AGES),
)


@dataclass(frozen=True)
class _Totals:
    """Reads as a `Tally` does. What each of the `people` adds is on disk, under the `name`."""

    totals: Floats
    name: str
    people: PeopleOnDisk | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.totals.shape

    def sums(self, weights: Floats | None = None) -> Floats:
        if weights is None:
            return self.totals[None].copy()
        assert self.people is not None
        found = self.people.by_replicate(partial(self.people.parts.load, self.name), weights)
        return found.reshape(len(weights), *self.shape)


def open_sample(
    sheet: Sheet, plan: Plan, dataset: Dataset | None, reading: Mapping[str, Any]
) -> AbstractContextManager[SpellSample]:
    """Give the spells of a table. With a `dataset`, `sheet` has only its first rows."""
    return opened(sheet, dataset, reading, plan.design, plan, _needs, _of_parts, read_sample)


def _needs(sheet: Sheet, plan: Plan) -> Needs:
    given, end = plan.spells, plan.follow_up.end
    if plan.method == AALEN_JOHANSEN:
        raise NotStreamable("Aalen-Johansen has a step for the age of each transition.")
    if plan.areas.models and plan.design.is_complex:
        raise NotStreamable(f"with a survey design, {plan.areas.flag} needs all the rows at once.")
    if given.times is not None or (given.status and not sheet.has("to")):
        raise NotStreamable("only spells can be, each with its start, its end, from and to.")
    times = [*rows.time_roles(sheet, plan.design.id), *given.clock.columns]
    names = [
        *options.names(given.by),
        *options.names(given.status),
        *status_columns(sheet),
        end if isinstance(end, str) else None,
    ]
    durations = ["duration"] * (plan.max_duration is not None)
    return Needs(plan.design.id, [*times, *durations], ["from", "to", *names])


def _of_parts(parts: Parts, plan: Plan) -> SpellSample:
    found, unused = read_parts(parts, partial(_reduce, parts, plan), "Counting spells")
    (first, reasons), each = next(iter(found.values())), [own.counted for own, _ in found.values()]
    plan.areas.failures.reasons.update(reasons)
    note_streamed(parts, "events and exposure")
    survey, people, seen = first.histories.survey, None, [(NOBODY, NOBODY)]
    if plan.design.draws != 0:
        # Those who have no spell in use were drawn all the same.
        survey = survey_of_people(parts, parts.saved("lines"), plan.design)
        design = survey.resampling
        people = PeopleOnDisk(parts, list(found), design.units, plan.design, design)
        for part in found:
            person, group = parts.load("members", part)
            seen.append((parts.load("units", part)[person], group))

    grids, counts, by_age, covered = zip(*filter(None, each), strict=True)
    accounts, sizes, amounts, moves, *_ = zip(*covered, strict=True)
    coverage = Coverage(
        total_account([unused, *accounts], _REASONS),
        sum(sizes),
        np.sum(amounts, axis=0),
        np.any(moves, axis=0),
        covered[0].guides,
        covered[0].suppressed,
        *map(np.concatenate, zip(*seen, strict=True)),
    )
    counted = Counted(grids[0], _added(counts, people), _added(by_age, None), coverage)
    histories = replace(first.histories, sheet=parts.heading, survey=survey)
    return first._replace(histories=histories, counted=counted, people=people)


def _reduce(
    parts: Parts, plan: Plan, sheet: Sheet, part: int
) -> tuple[SpellSample, dict[int, str]]:
    """Return a part's totals, without its records, and why any groups fail."""
    design = plan.design
    if design.draws != 0:
        people = read_people(sheet, design.id)
        order, weights = people.order, read_weights(sheet, design.weight)
        save_lines(parts, part, sheet, order, people.codes[order], weights[order])
    # Each reading keeps its own failures, since it may rest on a wrong guess.
    sample = read_sample(sheet, plan := replace(plan, areas=replace(plan.areas)))
    assert sample.counted is not None
    histories, (grid, counts, by_age, coverage) = sample.histories, sample.counted
    if design.draws != 0:
        _save_people(parts, part, sample, is_analytic=design.interval == "delta")
    resampling = replace(histories.survey.resampling, clusters=Clusters(NOBODY, NOBODY))
    bare = replace(
        histories.take(NOBODY),
        sheet=without_rows(sheet),
        people=People(NOBODY, ()),
        groups=Groups(histories.groups.frame, NOBODY),
        survey=replace(histories.survey.take(NOBODY), resampling=resampling),
    )
    coverage = coverage._replace(units=NOBODY, groups=NOBODY)
    counted = Counted(grid, _added([counts], None), _added([by_age], None), coverage)
    return sample._replace(histories=bare, counted=counted), plan.areas.failures.reasons


def _save_people(parts: Parts, part: int, sample: SpellSample, is_analytic: bool) -> None:
    """Save what intervals need of each person."""
    assert sample.counted is not None
    histories, (_, counts, _, coverage) = sample.histories, sample.counted
    groups, size = len(histories.groups.frame), len(histories.people.names)
    parts.save(
        "members", part, np.divmod(np.unique(coverage.units * groups + coverage.groups), groups)
    )
    if is_analytic:
        parts.save("spells", part, (histories.spells, size))
        return
    assert isinstance(counts.events, Tally)
    assert isinstance(counts.exposure, Exposure)
    for name, own in (("events", counts.events), ("exposure", counts.exposure.pieces)):
        cells = int(np.prod(own.shape))
        parts.save(name, part, tally(own.clusters, own.cells, own.amounts, size, cells))


def _added(counts: Sequence[SpellCounts], people: PeopleOnDisk | None) -> SpellCounts:
    totals: dict[str, Any] = {
        name: _Totals(
            np.sum([getattr(each, name).sums()[0] for each in counts], axis=0), name, people
        )
        for name in TALLIES
    }
    return replace(counts[0], **totals)
