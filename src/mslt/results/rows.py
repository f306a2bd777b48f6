"""The rows of a tidy result: their labels, which to show, in what order, and which to trust."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Ints
from mslt.errors import MsltError
from mslt.inputs.groups import select
from mslt.inputs.states import ALL, TOTAL
from mslt.phrases import fold, listing, nearest, position
from mslt.results.data import PRIOR_MIX, TableData

VALUE_COLUMNS = ("years", "value", "estimate")
STATE_COLUMNS = ("start", "state", "from", "to")
EVERY = "*"
# What one survey and a life table fix, for the whole population.
MARGINS = ("expectancy", "share", "prevalence", "survival", "table")


def value_column(frame: pd.DataFrame) -> str | None:
    """Name a tidy result's value column. Its labels come before it, and its interval after."""
    # Anywhere but after the steps of a projection, `population` is a label or a count.
    names = list(frame.columns)
    is_projected = "step" in names and "population" in names[names.index("step") :]
    known = ("population",) if is_projected else VALUE_COLUMNS
    return next((name for name in reversed(names) if name in known), None)


def label_columns(frame: pd.DataFrame) -> list[str]:
    names, value = list(frame.columns), value_column(frame)
    return names if value is None else names[: names.index(value)]


def varying(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Return the columns among `names` that take more than one value."""
    return [name for name in names if name in frame and frame[name].nunique(dropna=False) > 1]


def row_codes(frame: pd.DataFrame, columns: Sequence[str]) -> Ints:
    """Number the combinations of `columns` in the order in which they first appear."""
    if not columns:
        return np.zeros(len(frame), dtype=np.int64)
    return frame.groupby(list(columns), sort=False, dropna=False, observed=True).ngroup().to_numpy()


def marks(frame: pd.DataFrame, only: Mapping[str, Any]) -> Bools:
    """Mark the rows that have the labels in `only`. `a|b` allows either, and `*` any."""
    kept = np.ones(len(frame), dtype=bool)
    labels = label_columns(frame)
    for name, given in only.items():
        column = frame[[labels[position("--only", name, labels)]]]
        values = given.split("|") if isinstance(given, str) else np.atleast_1d(given).tolist()
        if EVERY not in values:
            kept[kept] = np.logical_or.reduce([select(column[kept], {name: v}) for v in values])
    return kept


def read_order(data: TableData, order: Any, sets: Iterable[str] = ()) -> dict[str, list[str]]:
    """Read `--order`: folded labels by group column, and under "state" those of states and `sets`.

    A label without a column's name belongs to whichever columns have it.
    """
    known = {name: list(column.unique()) for name, column in data.groups.items()}
    known["state"] = [*data.living, *sets, TOTAL, *data.absorbing]
    folded = {name: [fold(label) for label in labels] for name, labels in known.items()}
    texts = [order] if isinstance(order, str) or hasattr(order, "items") else list(order)
    found: dict[str, list[str]] = {}
    for text in texts:
        is_named = hasattr(text, "items") or "=" in str(text)
        for name, labels in (
            options.assignments("--order", text) if is_named else {"": text}
        ).items():
            columns = list(known)
            columns = [columns[position("--order", name, columns)]] if name else columns
            for label in map(fold, options.names(labels)):
                owners = [column for column in columns if label in folded[column]]
                if not owners:
                    have = "; ".join(f"{c} is {listing(known[c])}" for c in reversed(columns))
                    raise MsltError(
                        f"--order names {label!r}, but {have}. Choose from those."
                        + nearest(label, [each for c in columns for each in known[c]])
                    )
                for column in owners:
                    found[column] = list(dict.fromkeys([*found.get(column, ()), label]))
    return found


def ranks(labels: Iterable[Any], wanted: Sequence[str]) -> list[int]:
    """Return each label's place among the `wanted`; those not named follow."""
    places = {label: place for place, label in enumerate(wanted)}
    return [places.get(fold(label), len(wanted)) for label in labels]


def ordered_rows(data: TableData, frame: pd.DataFrame) -> Ints:
    """Return the positions that put rows in the table's order. Otherwise they keep their own."""
    keys: list[Any] = [np.zeros(len(frame))]
    labels = label_columns(frame)
    for place, name in enumerate(labels):
        wanted = data.order.get("state" if name in STATE_COLUMNS else name)
        if not wanted:
            continue
        above = labels[:place]
        if name not in STATE_COLUMNS:
            # A column that only describes this one, as a region does an area, cannot sort it.
            kinds = frame[name].nunique(dropna=False)
            above = [n for n in above if row_codes(frame, [n, name]).max(initial=-1) >= kinds]
        codes, distinct = pd.factorize(frame[name], use_na_sentinel=False)
        first = [ALL] * (name == "start")
        keys += [row_codes(frame, above), np.array(ranks(distinct, [*first, *wanted]))[codes]]
    return np.lexsort(keys[::-1])


def in_order(data: TableData, frame: pd.DataFrame) -> pd.DataFrame:
    """Return a result in the table's order."""
    if not data.order or frame.empty:
        return frame
    frame = frame.iloc[ordered_rows(data, frame)].reset_index(drop=True)
    moves = [f"to_{state}" for state in (*data.living, *data.absorbing) if f"to_{state}" in frame]
    wanted = data.order.get("state", ())
    moves.sort(key=lambda name: ranks([name.removeprefix("to_")], wanted))
    return frame[[*frame.columns.drop(moves), *moves]]


def identified(data: TableData, asked: Mapping[str, Any], frame: pd.DataFrame) -> Bools:
    """Mark the rows that the data determine. A single survey leaves the others to its prior."""
    measure = asked.get("measure", "expectancy")
    if "cross-section" not in data.traits or measure in data.details or "simulate" in asked:
        return np.ones(len(frame), dtype=bool)
    if measure not in MARGINS or PRIOR_MIX in data.traits or "decompose" in asked:
        return np.zeros(len(frame), dtype=bool)
    labels = frame.reindex(columns=["start", "scenario"])
    known = labels["start"] == ALL
    if any(note.code == "scenario" for note in data.notes):
        known &= labels["scenario"] == "baseline"
    return known.to_numpy()
