"""The draws behind a result, with their labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Bools, Floats
from mslt.errors import MsltError
from mslt.inputs.groups import with_groups
from mslt.notes import Note, distinct_notes
from mslt.results import contrasts
from mslt.results.data import TableData
from mslt.results.evaluate import Question, estimates


def has_draws(data: TableData, question: Question) -> bool:
    """Say whether there are random draws. Those of the delta method are small fixed steps."""
    return data.draws > 0 and data.interval != "delta" and question.measure.intervals


def labelled_draws(
    data: TableData,
    question: Question,
    groups: Bools,
    comparison: contrasts.Comparison | None = None,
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
        labels, sets = contrasts.matched_groups(data, chosen)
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
    data: TableData, question: Question, comparison: contrasts.Comparison | None, groups: list[int]
) -> tuple[pd.DataFrame, Floats, Any, Sequence[Note]]:
    if comparison is None:
        found = estimates(data, question, groups[0])
        assert found.draws is not None
        return found.rows, found.values[0], found.draws[:, 0], found.notes
    rows, values, draws, notes = contrasts.aligned(data, question, groups)
    assert draws is not None
    return rows, comparison.compute(*values), comparison.compute(*draws), notes


def _no_draws(data: TableData, question: Question) -> str:
    if not question.measure.intervals:
        return f"--measure {question.measure.name} has no draws. Choose another measure."
    if data.draws:
        return "This table's standard errors come from formulas, not draws. Use --plot groups."
    return "This table has no draws. Make it with --draws 1000, where its method allows."
