"""Comparisons between groups, draw by draw, and the labelled draws behind any result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Bools, Floats, Ints
from mslt.core.recursion import ratio
from mslt.errors import MsltError
from mslt.inputs.groups import with_groups
from mslt.inputs.small_areas.request import OVERLAP, share_data
from mslt.inputs.states import ALL
from mslt.notes import Note, distinct_notes, warn
from mslt.phrases import count, listing, pairs
from mslt.results.blanks import Comparisons
from mslt.results.data import TableData
from mslt.results.evaluate import Estimates, Question, age_notes, estimates, omission_notes
from mslt.results.rows import identified, label_columns, marks
from mslt.results.sides import (
    Side,
    matched_sides,
    read_sides,
)
from mslt.results.summaries import (
    Interval,
    Range,
    difference,
    probability_positive,
    slopes,
    summarise,
)
from mslt.stats.delta import independent_parts, small_steps

# A gap smaller than this, relative to the values compared, is rounding error.
NO_GAP = 1e-12


@dataclass(frozen=True)
class Comparison:
    """A function of several groups' values, and the words for it."""

    compute: Callable[..., Floats]
    wording: str
    keeps_unit: bool = False


def _explained(first: Floats, second: Floats, adjusted: Floats) -> Floats:
    gap = np.where(np.abs(first - second) > NO_GAP * np.abs(first), first - second, 0.0)
    return 1 - ratio(first - adjusted, gap)


DIFFERENCE = Comparison(difference, "({0}) minus ({1})", keeps_unit=True)
RATIO = Comparison(ratio, "({0}) divided by ({1})")
EXPLAINED = Comparison(
    _explained,
    "the share of the gap between ({0}) and ({1}) that is explained, where ({2}) is the second "
    "with the covariates of the first",
)


def compare(
    data: TableData,
    question: Question,
    comparison: Comparison,
    selections: Sequence[options.Assignments],
    level: float,
    only: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Return a comparison as a tidy frame, with `p_greater` where there are draws.

    Warnings concern the rows that have the labels in `only`.
    """
    chosen = read_sides(selections)
    names = [pairs(side) or "each of the others" for side in chosen]
    notes = [Note("contrast", f"Contrast: {comparison.wording.format(*names)}.")]
    others, sets = matched_sides(data, chosen, notes)
    if question.measure.intervals:
        notes += overlap_notes(data, [[side.group for side in sides] for sides in sets])
    frames, unclear, find = Comparisons(data, others), [], _finder(data, question)
    for index, sides in enumerate(sets):
        found = frames.attempt(
            index, [side.group for side in sides], partial(aligned, data, question, sides, find)
        )
        if found is None:
            continue
        rows, values, draws, freedom, possible, found_notes = found
        estimate = comparison.compute(*values)
        sampled = None if draws is None else comparison.compute(*draws)
        summary = summarise(estimate, sampled, data.interval, level, freedom)
        summary |= _limits(comparison, summary, possible)
        if draws is not None and sampled is not None:
            gap = difference(values[0], values[1]), difference(draws[0], draws[1])
            if comparison is EXPLAINED:
                unsure = _may_be_zero(*gap, data.interval, level, freedom)
                if data.interval == "posterior":
                    median = summarise(estimate, sampled, data.interval, 0.0)["lower"]
                    summary["value"] = np.where(unsure, median, summary["value"])
                unclear.append(unsure[~np.isnan(estimate)])
            else:
                summary["p_greater"] = probability_positive(*gap, data.interval, freedom)
        frame = rows.assign(**summary)[~np.isnan(estimate)]
        frames.add(index, frame)
        notes += [*found_notes, *omission_notes(0, len(rows) - len(frame))]
    result = frames.joined(notes)
    if unclear:
        matters = identified(data, {"measure": question.measure.name}, result)
        matters = matters & marks(result, only or {}) & result["value"].notna().to_numpy()
        matters[result["value"].notna()] &= np.concatenate(unclear)
        notes += _unstable_shares(result.loc[matters, label_columns(result)], data.interval)
    if comparison.keeps_unit:
        result = result.rename(columns={"value": question.measure.column})
    result.attrs["notes"] = distinct_notes([*notes, *age_notes(data, question)])
    return result


def overlap_notes(data: TableData, sets: Sequence[Sequence[int]]) -> list[Note]:
    """Warn of comparisons between windows that share data, where their errors ignore that."""
    if not (data.draws and any(note.code == OVERLAP for note in data.notes)):
        return []
    labels = data.groups.to_numpy(object)
    shared = [own for own in sets if share_data(labels[own[0]], labels[own[1]])]
    if not shared:
        return []
    first, second = (pairs(data.group_values(group)) for group in shared[0][:2])
    text = (
        f"The windows overlap in {count(len(shared), 'comparison')}, such as ({first}) with "
        f"({second}). Their errors count as independent, so those intervals are too wide, and a "
        "real change can be missed. Compare windows that do not overlap."
    )
    return [warn("overlapping-contrast", text)]


def _limits(
    comparison: Comparison, summary: dict[str, Floats], possible: Sequence[Range]
) -> dict[str, Floats]:
    """Keep analytic limits to what the sides' `possible` values allow."""
    if not possible or comparison is EXPLAINED:
        return {}
    first, second = possible
    if comparison is RATIO:
        return Range(first.least).limits(summary)
    widest = Range(first.least - second.most, first.most - second.least)
    return widest.limits(summary, on_own_scale=True)


def _finder(data: TableData, question: Question) -> Callable[[int], Estimates]:
    """Return a function from a group to its estimates, which computes a reference only once."""
    return lru_cache(maxsize=16)(partial(estimates, data, question))


def joint_draws(
    data: TableData, groups: Sequence[int], values: Sequence[Floats], draws: Sequence[Floats]
) -> list[Floats]:
    """Line up several groups' draws (D, ...) so that they can be combined draw by draw."""
    if data.interval != "delta":
        return list(draws)
    # The groups' own sources of error are written in terms of new ones, all independent.
    own = len(draws[0]) // 2
    if data.links is None:
        same = np.equal.outer(groups, groups)
        correlation = np.kron(same, np.eye(own))
    else:
        correlation = data.links.among(groups)
    parts = independent_parts(correlation)
    parts = parts[parts.any(axis=1)]
    steps = small_steps(parts).reshape(-1, len(groups), own)
    return [
        value + np.tensordot(steps[:, side], slopes(sampled), axes=1)
        for side, (value, sampled) in enumerate(zip(values, draws, strict=True))
    ]


def aligned(
    data: TableData, question: Question, sides: Sequence[Side], find: Callable[[int], Estimates]
) -> tuple[pd.DataFrame, list[Floats], list[Floats] | None, Floats, list[Range], list[Note]]:
    """Return the rows that sides share, each side's values and joint draws there, the fewest
    degrees of freedom among them, any ranges of analytic limits, and notes."""
    groups = [side.group for side in sides]
    found = [find(group) for group in groups]
    if sides[-1].start is None:
        places = _common_rows([each.rows for each in found])
        rows = found[0].rows.iloc[places[0]]
    else:
        rows, places = _rows_by_start(question, [each.rows for each in found], sides)
    notes = [note for each in found for note in each.notes]
    grids = [data.locate(group)[0].grid for group in groups]
    if len({grid.end for grid in grids}) > 1 and question.until is None:
        notes.append(
            Note(
                "different-ages",
                "These groups' tables end at different ages; --until gives them one end.",
            )
        )
    if len({grid.ages[0] for grid in grids}) > 1:
        notes.append(
            Note(
                "different-ages",
                "These groups' tables start at different ages, and so do their cohorts.",
            )
        )
    values = [each.values[0, place] for each, place in zip(found, places, strict=True)]
    draws = [
        each.draws[:, 0, place]
        for each, place in zip(found, places, strict=True)
        if each.draws is not None
    ]
    joint = joint_draws(data, groups, values, draws) if draws else None
    sided = list(zip(found, places, strict=True))
    if derivatives := [each.slopes[:, place] for each, place in sided if each.slopes is not None]:
        joint = _row_by_row(data, groups, values, draws, derivatives)
    possible = [each.possible.take(place) for each, place in sided if each.possible is not None]
    freedom = np.min([e.freedom[0, place] for e, place in zip(found, places, strict=True)], axis=0)
    return rows, values, joint, freedom, possible, notes


def _row_by_row(
    data: TableData,
    groups: Sequence[int],
    values: Sequence[Floats],
    draws: Sequence[Floats],
    derivatives: Sequence[Floats],
) -> list[Floats]:
    """Return draws that have the sides' covariance in each row. A blank error stays blank."""
    loadings = data.sampling_of(groups).loadings
    assert loadings is not None
    covariance = np.nan_to_num(loadings.covariance(range(len(groups)), derivatives))
    varies = np.array([own[0] != own[1] for own in draws])
    parts = independent_parts(np.moveaxis(covariance * varies * varies[:, None], -1, 0))
    steps = small_steps(np.moveaxis(parts, 0, -1))
    return [values[side] + steps[:, side] + 0 * own[0] for side, own in enumerate(draws)]


def _rows_by_start(
    question: Question, frames: Sequence[pd.DataFrame], sides: Sequence[Side]
) -> tuple[pd.DataFrame, list[Ints]]:
    """Line up rows that differ in `start`. A first side that names none has every other state."""
    for frame, side in zip(frames, sides, strict=True):
        have = list(frame["start"].unique()) if "start" in frame else []
        if side.start is not None and side.start not in have:
            raise MsltError(
                f"This table's {question.measure.name} has no rows with start={side.start}"
                + (f", only with {listing(have)}. " if have else ". ")
                + "Compare groups, or other starting states."
            )
    keys, first = list(frames[0].columns.drop("start")), frames[0]["start"]
    is_first = first == sides[0].start if sides[0].start else ~first.isin([ALL, sides[1].start])
    rows = frames[0][is_first]
    wanted = pd.MultiIndex.from_frame(rows[keys])
    places = [np.flatnonzero(is_first)]
    for frame, side in zip(frames[1:], sides[1:], strict=True):
        own = np.flatnonzero(frame["start"] == side.start)
        found = pd.MultiIndex.from_frame(frame.iloc[own][keys]).get_indexer(wanted)
        places.append(np.where(found < 0, -1, own[found]))
    shared = (np.array(places) >= 0).all(axis=0)
    if not shared.any():
        raise MsltError("These starting states have no result in common. Choose others, or --at.")
    return (rows[keys] if sides[0].start else rows)[shared], [own[shared] for own in places]


def _common_rows(frames: Sequence[pd.DataFrame]) -> list[Ints]:
    """Return the places, in each frame, of the rows that all of them have."""
    if all(frame.equals(frames[0]) for frame in frames[1:]):
        return [np.arange(len(frames[0]))] * len(frames)
    keys = [pd.MultiIndex.from_frame(frame) for frame in frames]
    common = np.logical_and.reduce([keys[0].isin(key) for key in keys])
    if not common.any():
        raise MsltError("These groups start at different ages. Name one that they share with --at.")
    return [key.get_indexer(keys[0][common]) for key in keys]


def _may_be_zero(
    estimate: Floats, draws: Floats, interval: Interval, level: float, freedom: Floats
) -> Bools:
    summary = summarise(estimate, draws, interval, level, freedom)
    return (summary["lower"] <= 0) & (summary["upper"] >= 0)


def _unstable_shares(rows: pd.DataFrame, interval: Interval) -> list[Note]:
    if rows.empty:
        return []
    named = listing([f"({pairs(row)})" for row in rows.to_dict("records")], 3)
    value = " Their value is the median of the draws." if interval == "posterior" else ""
    text = f"The gap may be 0, so the share explained and its se mean little, in the rows {named}."
    return [warn("unclear-gap", text + value)]


def labelled_draws(
    data: TableData,
    question: Question,
    groups: Bools,
    comparison: Comparison | None = None,
    selections: Sequence[options.Assignments] = (),
) -> tuple[pd.DataFrame, Floats]:
    """Return the labels of R rows and their draws (D, R): of `groups`, or of a comparison.

    The rows are those of the result's frame, in the same order.
    """
    if not (data.has_random_draws and question.measure.intervals):
        raise MsltError(_no_draws(data, question))
    notes: list[Note] = []
    if comparison is None:
        labels, sets = data.groups[groups], [[Side(int(group))] for group in np.flatnonzero(groups)]
    else:
        labels, sets = matched_sides(data, read_sides(selections), notes)
    frames, parts, find, tried = [], [], _finder(data, question), Comparisons(data, labels)
    for place, sides in enumerate(sets):
        members = [side.group for side in sides]
        found = tried.attempt(place, members, partial(aligned, data, question, sides, find))
        if found is None:
            continue
        rows, sided, joint, *_, found_notes = found
        assert joint is not None
        values, draws = (
            v[0] if comparison is None else comparison.compute(*v) for v in (sided, joint)
        )
        defined = ~np.isnan(values)
        limits.check("table cells", len(sets) * draws.size)
        frames.append(with_groups(labels.iloc[[place] * defined.sum()], rows[defined]))
        parts.append(draws[:, defined])
        notes += found_notes
    frame = pd.concat(frames, ignore_index=True)
    frame.attrs["notes"] = distinct_notes(notes)
    return frame, np.concatenate(parts, axis=1)


def _no_draws(data: TableData, question: Question) -> str:
    if not question.measure.intervals:
        return f"--measure {question.measure.name} has no draws. Choose another measure."
    if data.draws:
        return "This table's standard errors come from formulas, not draws. Use --plot groups."
    return "This table has no draws. Make it with --draws 1000, where its method allows."
