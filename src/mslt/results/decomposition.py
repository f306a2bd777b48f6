"""The gap in expectancy between two groups, split by age, by move and by starting mix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats
from mslt.core import effects, parallel
from mslt.core.chains import Chain, on_knots, some_draws
from mslt.core.cohorts import Cohort
from mslt.core.pieces import Discrete
from mslt.errors import MsltError
from mslt.inputs.states import ALL
from mslt.notes import Note, distinct_notes
from mslt.phrases import choose, fold, listing, pairs
from mslt.results import gaps, splitting
from mslt.results.analytic import needs_draws
from mslt.results.blanks import Comparisons
from mslt.results.contrasts import joint_draws, overlap_notes
from mslt.results.course import Course, course_of, unmixed
from mslt.results.data import Source, TableData
from mslt.results.evaluate import Question, age_notes, draw_slices, label_rows
from mslt.results.measures import Answer
from mslt.results.sides import matched_groups, read_sides
from mslt.results.summaries import summarise
from mslt.results.view import View

SPLITS = ("age", "move")
MIX = "starting mix"
# A part smaller than this everywhere is a move that the two groups share, or that never happens.
NOTHING = 1e-13


@dataclass(frozen=True)
class _Side:
    """One group's cohort, and which of the draws in it are wanted."""

    cohort: Cohort
    draws: slice | None = None

    def course(self, view: View) -> Course:
        course = course_of(self.cohort, view, "--decompose", paths=False)
        if self.draws is None:
            return course
        chain = course.chain.of_draws(self.draws)
        return replace(course, chain=chain, weights=some_draws(course.weights, self.draws))


@dataclass(frozen=True)
class _Splitter:
    """Splits the gap between two cohorts into (1, draws, ages, B, later ages, parts, sets)."""

    views: tuple[View, View]
    by_age: bool

    def sides(self, first: _Side, second: _Side) -> list[tuple[Cohort, View]]:
        """Return each group's table and view, split at an age where no interval starts."""
        pairs = zip((first, second), self.views, strict=True)
        return [next(splitting.parts(side.cohort, view, True)) for side, view in pairs]

    def __call__(self, first: _Side, second: _Side) -> Floats:
        (own, view), (theirs, other_view) = self.sides(first, second)
        first, second = replace(first, cohort=own), replace(second, cohort=theirs)
        if first.cohort.chain(view.until) is not None:
            parts = self._by_move(first.course(view), second.course(other_view), view)
        else:
            one, other = first.cohort.population(view.until), second.cohort.population(view.until)
            if one is None or other is None or one.survivors.shape[2:] != other.survivors.shape[2:]:
                raise _unlike()
            parts = effects.population_gap_parts(one, other, view.at, view.shown)
        return view.add_up(parts if self.by_age else parts.sum(axis=-3, keepdims=True))

    def _by_move(self, first: Course, second: Course, view: View) -> Floats:
        if first.starts != second.starts:
            raise MsltError("Only one of the groups has a starting mix. Give --radix.")
        size = len(view.living)
        one: Chain | None = first.chain
        other: Chain | None = second.chain
        at, shown = view.at, view.shown
        if view.grid.shown is not None and _shape(first.chain) != _shape(second.chain):
            # Each group's steps end at its own events; both are cut at the events of either.
            own = np.append(0.0, np.cumsum(first.chain.widths))
            knots = np.sort(np.append(own, np.cumsum(second.chain.widths)))
            knots = knots[np.diff(knots, prepend=-1.0) > AGE_TOLERANCE]
            one, other = on_knots(first.chain, knots), on_knots(second.chain, knots)
            at, shown = (np.searchsorted(knots, own[s] - AGE_TOLERANCE) for s in (at, shown))
        if one is None or other is None or _shape(one) != _shape(other):
            raise _unlike()
        limits.check("table cells", first.weights.size * len(one.widths) * size * (size + 2))
        tables = effects.passes(one, size), effects.passes(other, size)
        return effects.gap_parts(*tables, (first.weights, second.weights), at, shown)


def decompose(
    data: TableData,
    question: Question,
    selections: Sequence[options.Assignments],
    split: options.Names,
    level: float,
) -> pd.DataFrame:
    """Return the parts of the first group's expectancies minus the second's, as a tidy frame."""
    splits = {choose("--split", name, SPLITS) for name in options.names(split)} or set(SPLITS)
    chosen = read_sides(selections)
    if not chosen[0] or any(fold(name) == "start" for side in chosen for name in side):
        raise MsltError(
            "A decomposition splits the gap between two groups, in each starting state. Name one "
            "group on each side, as in --contrast sex=f --versus sex=m."
        )
    others, matched = matched_groups(data, chosen)
    notes = [
        Note(
            "decomposition",
            f"The parts of one age, start and state add up to ({pairs(chosen[0])}) minus "
            f"({pairs(chosen[1])}). Each group is the standard in turn, and the two are averaged.",
        ),
        *overlap_notes(data, matched),
    ]
    if data.draws and data.interval == "analytic":
        data = replace(data, draws=0)
        notes.append(needs_draws("A decomposition"))

    def split_pair(groups: list[int]) -> pd.DataFrame:
        views = [question.view(data, data.locate(group)[0]) for group in groups]
        _check_grids(*views)
        block, place = data.locate(groups[0])
        notes.extend(splitting.split_notes(block.source.estimate(place), views[0]))
        pieces = []
        for one, other in zip(*map(_one_split_each, views), strict=True):
            frame, found = _decompose_pair(data, groups, (one, other), splits, level)
            pieces.append(frame)
            notes.extend(found)
        return pd.concat(pieces).sort_values("age", kind="stable")

    frames = Comparisons(data, others)
    for index, groups in enumerate(matched):
        if (frame := frames.attempt(index, groups, partial(split_pair, groups))) is not None:
            frames.add(index, frame)
    result = frames.joined(notes).rename(columns={"value": "years"})
    result.attrs["notes"] = distinct_notes([*notes, *age_notes(data, question)])
    return result


def _one_split_each(view: View) -> list[View]:
    """Part the ages asked for into those that start an interval, and each of the others."""
    whole = [replace(view, between=view.between[:0])] if len(view.at) else []
    return whole + [replace(view, at=view.at[:0], between=age) for age in view.between[:, None]]


def _decompose_pair(
    data: TableData, groups: list[int], asked: tuple[View, View], splits: set[str], level: float
) -> tuple[pd.DataFrame, list[Note]]:
    (block, place), (other, other_place) = (data.locate(group) for group in groups)
    split = _Splitter(asked, "age" in splits)
    first, second = _Side(block.source.estimate(place)), _Side(other.source.estimate(other_place))
    values, (cohort, view) = split(first, second), split.sides(first, second)[0]
    missing = gaps.unsupported(
        block.source, place, lambda probe: split(_Side(probe), second), values, view.until
    ) | gaps.unsupported(
        other.source, other_place, lambda probe: split(first, _Side(probe)), values, view.until
    )
    if "move" not in splits:
        values = values.sum(axis=-2, keepdims=True)

    def parts_of(side: _Side) -> Floats:
        parts = split(side, second)
        return parts if "move" in splits else parts.sum(axis=-2, keepdims=True)

    def stacked(own: bool, theirs: bool) -> Floats:
        def compute(draws: slice) -> Floats:
            parts = split(
                _drawn(block.source, place, draws, data.draws) if own else first,
                _drawn(other.source, other_place, draws, data.draws) if theirs else second,
            )[0]
            parts = parts if "move" in splits else parts.sum(axis=-2, keepdims=True)
            return np.broadcast_to(parts, (draws.stop - draws.start, *parts.shape[1:]))

        sources = [each.source for each, drawn in ((block, own), (other, theirs)) if drawn]
        cuts = {part.start for source in sources for part in draw_slices(source, data.draws)}
        slices = [slice(*ends) for ends in pairwise([*sorted(cuts), data.draws])]
        return np.concatenate(parallel.map_threads(compute, slices, data.jobs))

    estimate, draws = values[0, 0], None
    limits.check("table cells", data.draws * estimate.size)
    if data.draws and data.interval == "delta":
        sides = [stacked(True, False), stacked(False, True)]
        joint = joint_draws(data, groups, [estimate, estimate], sides)
        draws = joint[0] + joint[1] - estimate
    elif data.draws:
        draws = stacked(True, True)

    names, starts, notes = _labels(cohort, view)
    lost = (missing[0, 0].any(axis=(-3, -2)) | np.isnan(estimate).any(axis=(-3, -2)))[
        ..., None, None, :
    ]
    if lost.all():
        raise MsltError(
            "The split needs each group's moves from every state that either group is in, and "
            "some are missing or nobody is alive. Fill them in, or choose other ages."
        )
    if lost.any():
        notes.append(
            Note(
                "missing-data",
                "Left out the gaps whose split needs missing data, or where nobody is alive.",
            )
        )
    keep = ~lost & _kept(view, names, splits, estimate[None] if draws is None else draws)
    axes = {
        "age": view.ages,
        "start": starts,
        "later_age": view.later_ages if "age" in splits else [ALL],
        "component": names if "move" in splits else [ALL],
        "state": view.sets_and_total,
    }
    keep = np.broadcast_to(keep, estimate.shape)
    sampling = data.sampling_of(groups)
    if draws is not None:
        blank, remarks = sampling.take(np.argsort(sampling.freedom)[:1]).unknown(
            lambda own: own.moved(first.cohort),
            lambda moved: parts_of(_Side(moved)),
            estimate[None],
            draws[:, None],
        )
        draws, notes = np.where(blank, np.nan, draws)[:, keep], [*notes, *remarks]
    summary = summarise(estimate[keep], draws, data.interval, level, sampling.freedom.min())
    unused = [
        name
        for by, name in zip(SPLITS, ("later_age", "component"), strict=True)
        if by not in splits
    ]
    rows = label_rows(Answer(axes, values, keep)).drop(columns=unused)
    return rows.assign(**summary), notes


def _drawn(source: Source, place: slice, wanted: slice, draws: int) -> _Side:
    """Return some draws, which lie within one of the slices that the source makes."""
    whole = next(part for part in draw_slices(source, draws) if wanted.start < part.stop)
    within = slice(wanted.start - whole.start, wanted.stop - whole.start)
    return _Side(source.sample(place, whole), None if whole == wanted else within)


def _kept(view: View, names: list[str], splits: set[str], parts: Floats) -> Bools:
    """Mark the rows (ages, 1, later ages, parts, 1) that can hold anything."""
    keep = view.not_yet_passed[..., None] if "age" in splits else np.ones((1, 1, 1, 1), dtype=bool)
    if "move" in splits:
        always = np.isin(names, (MIX, "mortality", "prevalence"))
        keep = keep & (always | (np.abs(parts) > NOTHING).any(axis=(0, 1, 2, 3, 5)))
        if "age" in splits:
            first = (view.at[:, None] == view.shown)[:, None, :, None]
            keep = keep & (first | (np.array(names) != MIX))
    return keep[..., None]


def _labels(cohort: Cohort, view: View) -> tuple[list[str], tuple[str, ...], list[Note]]:
    """Return the names of the parts and of the starts, and what the parts mean."""
    if cohort.chain(view.until) is None:
        note = Note(
            "decomposition",
            "Mortality is counted at the age where it differs, though the years that it costs are "
            "lived later. Prevalence is the difference in each state's share of the years lived.",
        )
        return ["mortality", "prevalence"], (ALL,), [note]
    course = course_of(cohort, view, "--decompose", paths=False)
    moves = [f"{i} -> {j}" for i in view.living for j in (*view.living, *view.absorbing)]
    note = (
        Note(
            "decomposition",
            "Parts are the differences in each move's probability; staying is the residual.",
        )
        if isinstance(course.chain.pieces[0], Discrete)
        else Note(
            "decomposition",
            "Parts are the differences in each move's rate; no probability is a residual.",
        )
    )
    mix = f"The {MIX} is the difference in where people are at `age`"
    mix += "." if unmixed(cohort) is cohort else ", and in the covariates that are averaged over."
    return [*moves, "timing", MIX], course.starts, [Note(note.code, f"{note} {mix}")]


def _check_grids(view: View, other: View) -> None:
    ages = view.later_ages, other.later_ages
    same_end = view.until is not None or math.isclose(view.grid.end, other.grid.end)
    if not (same_end and len(ages[0]) == len(ages[1]) and np.allclose(*ages)):
        raise _unlike(f" (they start at {listing(ages[0], 4)}, and at {listing(ages[1], 4)})")


def _shape(chain: Chain) -> list[object]:
    pieces = [(type(p), np.round(p.widths, 8).tolist(), p.span == np.inf) for p in chain.pieces]
    return [pieces, chain.states.tolist(), np.asarray(chain.ageing).tolist()]


def _unlike(detail: str = "") -> MsltError:
    return MsltError(
        f"--decompose needs two groups with the same age intervals and closing rule{detail}. Give "
        "both the same ages, or stop before they differ with --until."
    )
