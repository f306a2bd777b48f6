"""Running a measure over every group and draw, a chunk at a time, and framing the result."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits
from mslt.arrays import Floats, Ints
from mslt.core import parallel
from mslt.core.cohorts import Cohort
from mslt.errors import GroupFailure
from mslt.inputs.groups import with_groups
from mslt.notes import Note, distinct_notes, warn
from mslt.phrases import count, listing, number
from mslt.results import analytic, gaps
from mslt.results.blanks import blanked, failure_notes, with_blank_rows
from mslt.results.cohort_size import People
from mslt.results.data import Block, Source, TableData
from mslt.results.measures import Answer, Measure, find
from mslt.results.sampling import Sampling
from mslt.results.summaries import Interval, Range, summarise
from mslt.results.view import At, Combine, View, make_view
from mslt.stats.delta import small_steps

CHUNK_CELLS = 1_000_000
# Nudged copies of this many cells stay in the cache, and reuse the memory of those before.
NUDGED_CELLS = 500_000
DRAWS_PER_CHUNK = 250
UNDEFINED_DRAWS = Note(
    "undefined-draws",
    "Some values are undefined in some draws; their intervals use the other draws.",
)
# As many draws as lie beyond one limit of a 95% interval.
MOST_UNDEFINED = 0.025
MANY_UNDEFINED = (
    f"Some values are undefined in over {MOST_UNDEFINED:.1%} of the draws. Their intervals use the "
    "other draws, and may be too narrow. Wider groups or ages give them more events to rest on."
)


@dataclass(frozen=True)
class Question:
    """A measure, the part of the table that it is asked of, and its own options."""

    measure: Measure
    at: At = None
    until: float | str | None = None
    combine: Combine = None
    options: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    def view(self, data: TableData, block: Block) -> View:
        at = "all" if self.at is None and self.measure.every_age else self.at
        view = make_view(data, block.grid, at, self.until, self.combine, self.measure.with_end)
        return replace(view, groups=block.groups)

    def of_groups(self, groups: Ints) -> "Question":
        """Narrow a cohort's size that differs by group."""
        if not isinstance(size := self.options.get("cohort_size"), People):
            return self
        return replace(self, options={**self.options, "cohort_size": size.of_groups(groups)})

    def needs_only_expectancies(self, view: View) -> bool:
        is_usual = not (len(view.between) or self.options.get("by_birth"))
        return is_usual and self.measure.name in ("expectancy", "share")

    def answer(self, cohort: Cohort, view: View) -> Answer:
        return self.measure.compute(cohort, view, **self.options)


@dataclass(frozen=True)
class Estimates:
    """A measure for some groups of one block.

    Attributes
    ----------
    rows
        The labels of the R rows that each group has.
    values : (groups, R)
        NaN where a row cannot be reported.
    draws : (D, groups, R), optional
        NaN throughout where an error cannot be estimated.
    freedom : (groups, R)
        The degrees of freedom of each value's interval.
    unsupported
        How many of the NaN are due to gaps in the data.
    failures
        With `--keep-going`, the reason for each group that has no values, by its place here.
    possible
        For `--interval delta`, the range of each row.
    slopes : (any, R), optional
        For one group of a nudged table, the derivatives. Its `draws` then serve each row alone.
    """

    rows: pd.DataFrame
    values: Floats
    draws: Floats | None
    freedom: Floats
    unsupported: int
    notes: tuple[Note, ...]
    failures: Mapping[int, str] = field(default_factory=dict)
    possible: Range | None = None
    slopes: Floats | None = None


@dataclass(frozen=True)
class _Chunk:
    source: Source
    groups: slice
    question: Question
    view: View
    draws: int
    job_cells: int
    jobs: int | None
    sampling: Sampling
    keeps_going: bool
    advice: str
    is_analytic: bool


def estimates(data: TableData, question: Question, group: int) -> Estimates:
    """Return a measure for one group, with its draws."""
    block, place = data.locate(group)
    return _estimate(replace(_chunk(data, question, block, place), keeps_going=False), True)


def tabulate(data: TableData, question: Question, level: float) -> pd.DataFrame:
    """Return a measure for every group as a tidy frame, with notes in `attrs["notes"]`."""
    return _tabulated(data, question, level)[0]


def _tabulated(
    data: TableData, question: Question, level: float
) -> tuple[pd.DataFrame, dict[int, str]]:
    """Also return the reason for each group that is blank."""
    chunks, members, cells = [], [], _cells(data)
    for block in data.blocks:
        first = _chunk(data, question, block, slice(0, 1), cells)
        # Nudged copies are taken a few groups at a time, and are not kept.
        draws = min(first.draws, 1) if data.is_nudged else first.draws
        per_group = block.source.cells * min(max(draws, 1), _draws_at_once(block.source))
        # All the draws of a chunk's rows are held for their percentiles.
        held = draws * len(first.view.at) * len(first.view.sets) ** 2
        for groups in parallel.spans(len(block.groups), max(1, CHUNK_CELLS // (per_group + held))):
            sampling = data.sampling_of(block.groups[groups])
            asked = question.of_groups(block.groups[groups])
            chunk = replace(first, groups=groups, question=asked, sampling=sampling)
            chunks.append((chunk, data.interval, level))
            members.append(block.groups[groups])
    # A few chunks that run side by side all end together, so their draws say more of progress.
    label = None if 1 < len(chunks) <= (data.jobs or parallel.cores()) else "Life tables"
    with data.place.resumed():
        parts = parallel.map_tasks(_summarise_chunk, chunks, data.jobs, label)

    frame = pd.concat([part.frame for part in parts], ignore_index=True)
    owners = np.concatenate([np.repeat(m, p.rows) for m, p in zip(members, parts, strict=True)])
    defined, reasons = frame["value"].notna().to_numpy(), dict(data.blanks)
    for own, part in zip(members, parts, strict=True):
        reasons |= {int(own[place]): text for place, text in part.failures.items()}
    order = np.flatnonzero(defined)[np.argsort(owners[defined], kind="stable")]
    frame = frame.iloc[order].rename(columns={"value": question.measure.column})
    frame = with_groups(data.groups.iloc[owners[order]], frame)

    notes = [note for part in parts for note in part.notes]
    if data.has_reasons:
        frame = with_blank_rows(frame, owners[order], data.groups, reasons, question.measure.column)
        notes += failure_notes(data.groups, reasons)
        defined = defined | np.isin(owners, list(reasons))
    unsupported = sum(part.unsupported for part in parts)
    notes += omission_notes(unsupported, int((~defined).sum()) - unsupported)
    notes += age_notes(data, question)
    frame.attrs["notes"] = distinct_notes(notes)
    return frame, reasons


def without_gaps(data: TableData, at: At, until: float | None) -> TableData:
    """Refuse the groups whose population's years depend on missing data, or else blank them."""
    question = Question(find("expectancy"), at, until)
    reasons = _tabulated(replace(data, draws=0), question, data.level)[1]
    return blanked(data, reasons).noted(*failure_notes(data.groups, reasons))


def draw_slices(source: Source, draws: int) -> list[slice]:
    """Return the slices in which a source is always asked for its draws."""
    return parallel.spans(draws, _draws_at_once(source))


def age_notes(data: TableData, question: Question) -> Iterator[Note]:
    """Say at which age the starting mix applies, and at which counting stops."""
    if any(note.code == "starting-mix" for note in data.notes):
        firsts = np.unique([block.grid.ages[0] for block in data.blocks])
        text = f"The starting mix applies at the table's first age, {listing(firsts)}."
        if question.at is not None:
            text += " At a later age, `all` is the survivors of that mix: --at does not move it."
        yield Note("starting-age", text)
    if question.until is not None:
        yield Note("until", f"Counted up to exact age {number(question.until)} only.")
    elif question.at is None and question.measure.name == "table":
        ends = {round(block.grid.end, 9) for block in data.blocks if block.grid.close == "stop"}
        how = f"--at all,{listing(ends)}" if len(ends) == 1 else "--measure survival"
        if ends:
            yield Note("last-survivors", f"For the survivors at the table's end, give {how}.")


def omission_notes(unsupported: int, undefined: int) -> Iterator[Note]:
    """Say which rows were left out, and why."""
    if unsupported:
        yield (
            Note(
                "missing-data",
                f"Left out {count(unsupported, 'value')} for states that nobody in the table is "
                "in, where the data are missing.",
            )
        )
    if undefined:
        yield Note(
            "undefined-values",
            f"Left out {count(undefined, 'undefined value')}, such as an average over nobody.",
        )


def _cells(data: TableData) -> int:
    return sum(len(each.groups) * each.source.cells for each in data.blocks)


def _chunk(
    data: TableData, question: Question, block: Block, groups: slice, cells: int = 0
) -> _Chunk:
    draws = data.draws if question.measure.intervals else 0
    is_analytic = bool(draws) and data.interval == "analytic"
    draws *= not is_analytic or question.measure.name in analytic.MEASURES
    # Nudged copies are few, and NumPy is done with them before compiled code would have loaded.
    cells = (cells or _cells(data)) * (1 if data.is_nudged else max(draws, 1))
    view, question = question.view(data, block), question.of_groups(block.groups[groups])
    sampling = data.sampling_of(block.groups[groups])
    return _Chunk(
        block.source,
        groups,
        question,
        view,
        draws,
        cells,
        data.jobs,
        sampling,
        data.keeps_going,
        data.advice,
        is_analytic,
    )


def _draws_at_once(source: Source) -> int:
    return max(1, min(DRAWS_PER_CHUNK, CHUNK_CELLS // source.cells))


def _estimate(chunk: _Chunk, with_slopes: bool = False) -> Estimates:
    source, groups = chunk.source, chunk.groups
    chunk = replace(chunk, view=chunk.view.of_groups(groups))

    def compute(cohort: Cohort) -> Floats:
        return chunk.question.answer(cohort, chunk.view).flat()

    def compute_draws(draws: slice) -> tuple[Floats, tuple[Note, ...]]:
        is_plain = chunk.question.needs_only_expectancies(chunk.view)
        sample = source.sample_expectancies if is_plain else source.sample
        drawn = chunk.question.answer(sample(groups, draws), chunk.view)
        shape = len(values), draws.stop - draws.start, values.shape[-1]
        return np.broadcast_to(drawn.flat(), shape), drawn.notes

    with parallel.expecting(chunk.job_cells):
        answer = chunk.question.answer(source.estimate(groups), chunk.view)
        values = answer.flat()
        missing, failing = gaps.examine(source, groups, compute, values, chunk.view.until)
        for _, message in () if chunk.keeps_going else failing:
            raise GroupFailure(message + chunk.advice)
        failures = dict(failing)
        missing[list(failures)] = True
        sampled, slopes, notes = None, None, chunk.question.notes + answer.notes
        if chunk.draws and chunk.sampling.loadings is not None:
            sampled, slopes = _backward(chunk, values[:, 0], with_slopes)
        elif chunk.is_analytic and not chunk.draws:
            notes += (analytic.needs_draws(f"--measure {chunk.question.measure.name}"),)
        elif chunk.draws:
            limits.check("table cells", chunk.draws * values.size)
            batches = draw_slices(source, chunk.draws)
            parts = parallel.map_threads(compute_draws, batches, chunk.jobs, "Draws")
            sampled = np.concatenate([part.swapaxes(0, 1) for part, _ in parts])
            # What is impossible in a draw reaches the interval, even where the estimate is sound.
            warnings = [note for _, said in parts for note in said if note.is_warning]
            notes = distinct_notes([*notes, *warnings])

    values, freedom = np.where(missing, np.nan, values)[:, 0], np.full(missing[:, 0].shape, np.inf)
    if sampled is not None:
        blank, remarks = chunk.sampling.unknown(
            partial(source.moved, groups), compute, values, sampled
        )
        undefined = (np.isnan(sampled) & ~np.isnan(values) & ~blank).mean(axis=0).max(initial=0)
        if undefined > MOST_UNDEFINED:
            remarks += (warn(UNDEFINED_DRAWS.code, MANY_UNDEFINED),)
        elif undefined:
            remarks += (UNDEFINED_DRAWS,)
        sampled[:, blank] = np.nan
        notes, freedom = notes + remarks, chunk.sampling.freedom_of(sampled)
    rows = label_rows(answer)
    if doubts := chunk.question.measure.doubts:
        notes += doubts(chunk.view, rows, values)
    unsupported = int(np.delete(missing, list(failures), axis=0).sum())
    asked = chunk.question.measure.name, chunk.view, rows, chunk.question.options
    possible = analytic.possible_range(*asked) if chunk.is_analytic and chunk.draws else None
    return Estimates(rows, values, sampled, freedom, unsupported, notes, failures, possible, slopes)


def _backward(chunk: _Chunk, values: Floats, with_slopes: bool) -> tuple[Floats, Floats | None]:
    """Return two draws that have each value's standard error, and one group's derivatives."""
    loadings, question, first = chunk.sampling.loadings, chunk.question, chunk.groups.start
    assert loadings is not None

    def asked(some: slice) -> analytic.Backward:
        groups = slice(first + some.start, first + some.stop)
        nudged = chunk.source.sample(groups, slice(0, chunk.draws))
        view = chunk.view.of_groups(some)
        return analytic.Backward(nudged, question.measure, view, question.options)

    if with_slopes:
        slopes = asked(slice(0, 1)).slopes(values.size)[0]
        variances = loadings.covariance([0], [slopes])[0]
    else:
        spans = parallel.spans(len(values), NUDGED_CELLS // (chunk.source.cells * chunk.draws) + 1)
        slopes = None
        variances = np.vstack([asked(some).variances(loadings.take(some)) for some in spans])
    return values + small_steps(analytic.standard_errors(variances, values)[None]), slopes


def label_rows(answer: Answer) -> pd.DataFrame:
    """Return the labels of the rows that an answer keeps."""
    shape = [len(labels) for labels in answer.axes.values()]
    places = np.indices(shape).reshape(len(shape), -1)
    if answer.keep is not None:
        places = places[:, np.broadcast_to(answer.keep, shape).ravel()]
    named = zip(answer.axes.items(), places, strict=True)
    return pd.DataFrame({name: _labels(labels)[place] for (name, labels), place in named})


def _labels(labels: Sequence[Any] | Floats) -> Any:
    if any(isinstance(label, str) for label in islice(labels, 1)):
        return pd.Index(labels)
    values = np.asarray(labels)
    return values.astype(np.int64) if (values == np.round(values)).all() else values


@dataclass(frozen=True)
class _Part:
    frame: pd.DataFrame
    rows: int
    unsupported: int
    notes: tuple[Note, ...]
    failures: Mapping[int, str]


def _summarise_chunk(task: tuple[_Chunk, Interval, float]) -> _Part:
    chunk, interval, level = task
    found = _estimate(chunk)
    summary = summarise(found.values, found.draws, interval, level, found.freedom)
    summary |= {} if found.possible is None else found.possible.limits(summary)
    if (name := chunk.question.measure.name) in ("expectancy", "share") and "lower" in summary:
        # Limits that are widened by Student's t can pass what is possible.
        least, most = analytic.possible_range(name, chunk.view, found.rows, {})
        summary["lower"] = np.maximum(summary["lower"], np.fmin(least, summary["value"]))
        summary["upper"] = np.minimum(summary["upper"], np.fmax(most, summary["value"]))
    summary["value"] = np.where(np.isnan(found.values), np.nan, summary["value"])
    frame = found.rows.iloc[np.tile(np.arange(len(found.rows)), len(found.values))]
    frame = frame.assign(**{name: values.ravel() for name, values in summary.items()})
    return _Part(frame, len(found.rows), found.unsupported, found.notes, found.failures)
