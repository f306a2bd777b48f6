"""The gap in expectancy between two groups, split by age, by move and by starting mix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Bools, Floats
from mslt.core import effects, parallel
from mslt.core.chains import Chain
from mslt.core.cohorts import Cohort
from mslt.core.pieces import Discrete
from mslt.errors import MsltError
from mslt.phrases import choose, listing, pairs
from mslt.results import gaps
from mslt.results.contrasts import joint_draws, matched_groups
from mslt.results.course import course_of
from mslt.results.data import ALL, Grid, TableData
from mslt.results.evaluate import Question, draw_slices, label_rows, until_notes, with_groups
from mslt.results.measures import Answer
from mslt.results.summaries import summarise
from mslt.results.view import View

SPLITS = ("age", "move")
MIX = "starting mix"
# A part smaller than this everywhere is a move that the two groups share, or that never happens.
NOTHING = 1e-13


@dataclass(frozen=True)
class _Splitter:
    """Splits the gap between two cohorts into (1, draws, ages, B, later ages, parts, sets)."""

    view: View
    by_age: bool

    def __call__(self, first: Cohort, second: Cohort) -> Floats:
        view = self.view
        if first.chain(view.until) is None:
            one, other = first.population(view.until), second.population(view.until)
            assert one is not None
            assert other is not None
            parts = effects.population_gap_parts(one, other, view.at, view.shown)
        else:
            a, b = (course_of(each, view, "--decompose", paths=False) for each in (first, second))
            _check_alike(a.chain, b.chain)
            if a.starts != b.starts:
                raise MsltError("Only one of the groups has a starting mix. Give --radix.")
            size = len(view.living)
            cells = a.weights.size * len(a.chain.widths) * size * a.chain.columns
            limits.check("table cells", cells)
            tables = effects.passes(a.chain, size), effects.passes(b.chain, size)
            parts = effects.gap_parts(*tables, (a.weights, b.weights), view.at, view.shown)
        return view.add_up(parts if self.by_age else parts.sum(axis=-3, keepdims=True))


def decompose(
    data: TableData,
    question: Question,
    selections: Sequence[options.Assignments],
    split: options.Names,
    level: float,
) -> pd.DataFrame:
    """Return the parts of the first group's expectancies minus the second's, as a tidy frame."""
    splits = {choose("--split", name, SPLITS) for name in options.names(split)} or set(SPLITS)
    chosen = [options.assignments("--contrast", selection) for selection in selections]
    others, matched = matched_groups(data, chosen)
    notes = [
        f"The parts of one age, start and state add up to ({pairs(chosen[0])}) minus "
        f"({pairs(chosen[1])}). Each group is the standard in turn, and the two are averaged."
    ]
    frames = []
    for index, groups in enumerate(matched):
        frame, found = _decompose_pair(data, question, groups, splits, level)
        frames.append(with_groups(others.iloc[[index] * len(frame)], frame))
        notes += found
    result = pd.concat(frames, ignore_index=True).rename(columns={"value": "years"})
    result.attrs["notes"] = tuple(dict.fromkeys([*notes, *until_notes(question)]))
    return result


def _decompose_pair(
    data: TableData, question: Question, groups: list[int], splits: set[str], level: float
) -> tuple[pd.DataFrame, list[str]]:
    (block, place), (other, other_place) = (data.locate(group) for group in groups)
    view = question.view(data, block)
    _check_grids(view, question.view(data, other))
    split = _Splitter(view, "age" in splits)
    first, second = block.source.estimate(place), other.source.estimate(other_place)
    values = split(first, second)
    missing = gaps.unsupported(block.source, place, lambda c: split(c, second), values, view.until)
    missing |= gaps.unsupported(
        other.source, other_place, lambda c: split(first, c), values, view.until
    )
    if "move" not in splits:
        values = values.sum(axis=-2, keepdims=True)

    def stacked(own: bool, theirs: bool) -> Floats:
        def compute(draws: slice) -> Floats:
            parts = split(
                block.source.sample(place, draws) if own else first,
                other.source.sample(other_place, draws) if theirs else second,
            )[0]
            parts = parts if "move" in splits else parts.sum(axis=-2, keepdims=True)
            return np.broadcast_to(parts, (draws.stop - draws.start, *parts.shape[1:]))

        slices = draw_slices(block.source if own else other.source, data.draws)
        if own and theirs and slices != draw_slices(other.source, data.draws):
            raise _unlike()
        return np.concatenate(parallel.map_threads(compute, slices, data.jobs))

    estimate, draws = values[0, 0], None
    limits.check("table cells", data.draws * estimate.size)
    if data.draws and data.interval == "delta":
        sides = [stacked(True, False), stacked(False, True)]
        joint = joint_draws(data, groups, [estimate, estimate], sides)
        draws = joint[0] + joint[1] - estimate
    elif data.draws:
        draws = stacked(True, True)

    names, starts, notes = _labels(first, view)
    lost = (missing[0, 0].any(axis=(-3, -2)) | np.isnan(estimate).any(axis=(-3, -2)))[
        ..., None, None, :
    ]
    if lost.all():
        raise MsltError(
            "The split needs each group's moves from every state that either group is in, and "
            "some are missing or nobody is alive. Fill them in, or choose other ages."
        )
    if lost.any():
        notes.append("Left out the gaps whose split needs missing data, or where nobody is alive.")
    keep = ~lost & _kept(view, names, splits, estimate[None] if draws is None else draws)
    axes = {
        "age": view.ages,
        "start": starts,
        "later_age": view.later_ages if "age" in splits else [ALL],
        "component": names if "move" in splits else [ALL],
        "state": view.sets_and_total,
    }
    keep = np.broadcast_to(keep, estimate.shape)
    summary = summarise(
        estimate[keep], None if draws is None else draws[:, keep], data.interval, level
    )
    unused = [
        name
        for by, name in zip(SPLITS, ("later_age", "component"), strict=True)
        if by not in splits
    ]
    rows = label_rows(Answer(axes, values, keep)).drop(columns=unused)
    return rows.assign(**summary), notes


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


def _labels(cohort: Cohort, view: View) -> tuple[list[str], tuple[str, ...], list[str]]:
    """Return the names of the parts and of the starts, and what the parts mean."""
    if cohort.chain(view.until) is None:
        note = (
            "Mortality is counted at the age where it differs, though the years that it costs are "
            "lived later. Prevalence is the difference in each state's share of the years lived."
        )
        return ["mortality", "prevalence"], (ALL,), [note]
    course = course_of(cohort, view, "--decompose", paths=False)
    moves = [f"{i} -> {j}" for i in view.living for j in (*view.living, *view.absorbing)]
    note = (
        "Parts are the differences in each move's probability; staying is the residual."
        if isinstance(course.chain.pieces[0], Discrete)
        else "Parts are the differences in each move's rate; no probability is a residual."
    )
    mix = f"The {MIX} is the difference in where people are at `age`."
    return [*moves, "timing", MIX], course.starts, [f"{note} {mix}"]


def _check_grids(view: View, other: View) -> None:
    def counted(grid: Grid, shown: int) -> Floats:
        return grid.ages[grid.reported[:shown]]

    ages = counted(view.grid, len(view.shown)), counted(other.grid, len(other.shown))
    same_end = view.until is not None or view.grid.end == other.grid.end
    if not (same_end and np.array_equal(view.shown, other.shown) and np.allclose(*ages)):
        raise _unlike(f" (they start at {listing(ages[0], 4)}, and at {listing(ages[1], 4)})")


def _check_alike(first: Chain, second: Chain) -> None:
    def shape(chain: Chain) -> list[object]:
        pieces = [(type(p), np.round(p.widths, 8).tolist(), p.span == np.inf) for p in chain.pieces]
        return [pieces, chain.states.tolist(), np.asarray(chain.ageing).tolist()]

    if shape(first) != shape(second):
        raise _unlike()


def _unlike(detail: str = "") -> MsltError:
    return MsltError(
        f"--decompose needs two groups with the same age intervals and closing rule{detail}. Give "
        "both the same ages, or stop before they differ with --until."
    )
