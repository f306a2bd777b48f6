"""Comparisons between groups, draw by draw, and the labelled draws behind any result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Bools, Floats, Ints
from mslt.core.recursion import ratio
from mslt.errors import MsltError
from mslt.inputs.groups import select, with_groups
from mslt.notes import Note, distinct_notes, warn
from mslt.phrases import fold, listing, pairs
from mslt.results.data import TableData
from mslt.results.evaluate import Question, age_notes, estimates, omission_notes
from mslt.results.summaries import (
    DELTA_STEP,
    Interval,
    difference,
    independent_parts,
    probability_positive,
    slopes,
    summarise,
)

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
    "the share of the gap between ({0}) and ({1}) that goes when the second becomes ({2})",
)


def compare(
    data: TableData,
    question: Question,
    comparison: Comparison,
    selections: Sequence[options.Assignments],
    level: float,
) -> pd.DataFrame:
    """Return a comparison as a tidy frame, with `p_greater` where there are draws."""
    chosen = [options.assignments("--contrast", selection) for selection in selections]
    others, sets = matched_groups(data, chosen)
    wording = comparison.wording.format(*map(pairs, chosen))
    notes = [Note("contrast", f"Contrast: {wording}."), *age_notes(data, question)]
    frames = []
    for index, groups in enumerate(sets):
        rows, values, draws, freedom, found_notes = aligned(data, question, groups)
        estimate = comparison.compute(*values)
        sampled = None if draws is None else comparison.compute(*draws)
        summary = summarise(estimate, sampled, data.interval, level, freedom)
        if draws is not None and sampled is not None:
            gap = difference(values[0], values[1]), difference(draws[0], draws[1])
            if comparison is EXPLAINED:
                unsure = _may_be_zero(*gap, data.interval, level, freedom) & ~np.isnan(estimate)
                if data.interval == "posterior":
                    median = summarise(estimate, sampled, data.interval, 0.0)["lower"]
                    summary["value"] = np.where(unsure, median, summary["value"])
                named = with_groups(others.iloc[[index] * len(rows)], rows)[unsure]
                notes += _unstable_shares(named, data.interval)
            else:
                summary["p_greater"] = probability_positive(*gap, data.interval, freedom)
        frame = rows.assign(**summary)[~np.isnan(estimate)]
        frames.append(with_groups(others.iloc[[index] * len(frame)], frame))
        notes += [*found_notes, *omission_notes(0, len(rows) - len(frame))]
    result = pd.concat(frames, ignore_index=True)
    if comparison.keeps_unit:
        result = result.rename(columns={"value": question.measure.column})
    result.attrs["notes"] = distinct_notes(notes)
    return result


def matched_groups(
    data: TableData, selections: Sequence[Mapping[str, Any]]
) -> tuple[pd.DataFrame, list[list[int]]]:
    """Find the groups that selections name.

    Where each names several (sex=f, in a table by sex and year) they are paired on the columns
    left over. Returns those columns' values and the groups, for each pairing.
    """
    if data.groups.columns.empty:
        raise MsltError("A contrast needs groups. Build the table with --by or with profiles.")
    found = [np.flatnonzero(select(data.groups, selection)) for selection in selections]
    if np.array_equal(found[0], found[1]):
        raise MsltError("Both sides of the contrast name the same group. Name two groups.")
    if all(len(groups) == 1 for groups in found):
        return pd.DataFrame(index=[0]), [[int(groups[0]) for groups in found]]
    named = {fold(name) for selection in selections for name in selection}
    # A column that is constant on each side describes the sides, and cannot pair their groups.
    pairing = [
        name
        for name, column in data.groups.items()
        if fold(name) not in named
        and any(column.iloc[side].nunique(dropna=False) > 1 for side in found)
    ]
    rest = data.groups[pairing]
    keys = [{tuple(rest.iloc[group]): int(group) for group in groups} for groups in found]
    if any(k.keys() != keys[0].keys() or len(k) < len(g) for k, g in zip(keys, found, strict=True)):
        raise MsltError(
            "The sides of the contrast name several groups that do not pair up. Name one group "
            f"on each side, using the columns {listing(data.groups.columns)}."
        )
    return rest.iloc[found[0]], [[side[key] for side in keys] for key in keys[0]]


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
    steps = DELTA_STEP * np.stack([parts, -parts], axis=1).reshape(-1, len(groups), own)
    return [
        value + np.tensordot(steps[:, side], slopes(sampled), axes=1)
        for side, (value, sampled) in enumerate(zip(values, draws, strict=True))
    ]


def aligned(
    data: TableData, question: Question, groups: Sequence[int]
) -> tuple[pd.DataFrame, list[Floats], list[Floats] | None, Floats, list[Note]]:
    """Return the rows that groups share, each group's values and joint draws there, the fewest
    degrees of freedom among them, and notes."""
    found = [estimates(data, question, group) for group in groups]
    places = _common_rows([each.rows for each in found])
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
    freedom = np.min([e.freedom[0, place] for e, place in zip(found, places, strict=True)], axis=0)
    return found[0].rows.iloc[places[0]], values, joint, freedom, notes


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


def has_draws(data: TableData, question: Question) -> bool:
    """Say whether there are random draws. Those of the delta method are small fixed steps."""
    return data.draws > 0 and data.interval != "delta" and question.measure.intervals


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
    if not has_draws(data, question):
        raise MsltError(_no_draws(data, question))
    if comparison is None:
        labels, sets = data.groups[groups], [[int(group)] for group in np.flatnonzero(groups)]
    else:
        chosen = [options.assignments("--contrast", selection) for selection in selections]
        labels, sets = matched_groups(data, chosen)
    frames, parts = [], []
    notes: list[Note] = []
    for place, members in enumerate(sets):
        rows, values, draws, found_notes = _one(data, question, comparison, members)
        defined = ~np.isnan(values)
        limits.check("table cells", len(sets) * draws.size)
        frames.append(with_groups(labels.iloc[[place] * int(defined.sum())], rows[defined]))
        parts.append(draws[:, defined])
        notes += found_notes
    frame = pd.concat(frames, ignore_index=True)
    frame.attrs["notes"] = distinct_notes(notes)
    return frame, np.concatenate(parts, axis=1)


def _one(
    data: TableData, question: Question, comparison: Comparison | None, groups: list[int]
) -> tuple[pd.DataFrame, Floats, Any, Sequence[Note]]:
    if comparison is None:
        found = estimates(data, question, groups[0])
        assert found.draws is not None
        return found.rows, found.values[0], found.draws[:, 0], found.notes
    rows, values, draws, _, notes = aligned(data, question, groups)
    assert draws is not None
    return rows, comparison.compute(*values), comparison.compute(*draws), notes


def _no_draws(data: TableData, question: Question) -> str:
    if not question.measure.intervals:
        return f"--measure {question.measure.name} has no draws. Choose another measure."
    if data.draws:
        return "This table's standard errors come from formulas, not draws. Use --plot groups."
    return "This table has no draws. Make it with --draws 1000, where its method allows."
