"""Tables printed for the eye, made long: blocks side by side, a column for each sex, or a row for
each life-table function."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mslt.io import roles
from mslt.io.cells import is_typed
from mslt.io.sheet import Sheet
from mslt.phrases import listing

VALUE = "value"
# What a title says that the numbers are. The first that fits is taken.
_TITLES = {
    "mx": r"\b(death|mortality) rates?\b",
    "exposure": r"\bexposures?\b",
    "deaths": r"\bdeaths\b",
    "population": r"\bpopulation\b",
}
_KEYS = {"year", "period", "country", "region", "indicator", "measure", "variable"}


def stack_blocks(
    sheet: Sheet, frame: pd.DataFrame, names: list[str], spanners: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Put blocks with the same columns under one another, if each has a heading of its own."""
    times = Counter(names)
    inside = [place for place, name in enumerate(names) if name and times[name] > 1]
    if not inside:
        return frame, names
    size = len(inside) // times[names[inside[0]]]
    blocks = [inside[at : at + size] for at in range(0, len(inside), max(size, 1))]
    inner = [names[place] for place in blocks[0]]
    headings = [{spanners[place] for place in block} - {""} for block in blocks]
    alike = all([names[place] for place in block] == inner for block in blocks)
    if not alike or any(len(heading) != 1 for heading in headings):
        return frame, names
    labels = [heading.pop() for heading in headings]
    if len(set(labels)) < len(labels):
        return frame, names
    kind = "year" if all(re.fullmatch(r"\d{4}([-–/]\d+)?", each) for each in labels) else "group"
    if all(roles.key(label) in roles.SEXES for label in labels):
        kind, labels = "sex", [roles.SEXES[roles.key(label)] for label in labels]
    shared = [place for place in range(len(names)) if place not in inside]
    parts = [
        frame.iloc[:, shared + block].set_axis(range(len(shared) + size), axis=1)
        for block in blocks
    ]
    stacked = pd.concat(parts)
    stacked.insert(0, -1, np.repeat(labels, len(frame)))
    sheet.note(
        "layout", f"The blocks of {sheet.name} were read as a column {kind}: {listing(labels)}."
    )
    return stacked, [kind, *(names[place] for place in shared), *inner]


def stack_sexes(sheet: Sheet) -> Sheet:
    """Turn the columns Female, Male and Total into `sex` and one value, named after the title.

    If `--column` names one of them, only that sex is kept.
    """
    sexes = {n: roles.SEXES[roles.key(n)] for n in sheet.columns if roles.key(n) in roles.SEXES}
    if not {"female", "male"} <= set(sexes.values()) or sheet.repeated:
        return sheet
    keys = [name for name in sheet.columns if name not in sexes]
    labelled = {sheet.find(role) for role in ("age", "duration", "from", "to")}
    # In a survey, such columns are covariates.
    if not sheet.has("age") or any(n not in labelled and roles.key(n) not in _KEYS for n in keys):
        return sheet
    chosen = {role: name for role, name in sheet.roles.items() if name in sexes}
    if len(chosen) > 1:
        return sheet
    titled = [name for name, words in _TITLES.items() if re.search(words, sheet.title, re.I)]
    value = titled[0] if titled else VALUE
    if chosen:
        sexes = {name: sexes[name] for name in chosen.values()}
    parts = [
        sheet.frame[keys].assign(sex=sex, **{value: sheet.frame[n]}) for n, sex in sexes.items()
    ]
    meaning = f"{value}, as the title says" if titled else value
    sheet.note("layout", f"In {sheet.name}, {listing(sexes)} became the columns sex and {meaning}.")
    given = sheet.roles | dict.fromkeys(chosen, value)
    return replace(sheet, frame=pd.concat(parts), roles=given, respell=None)


def spread_functions(sheet: Sheet) -> Sheet:
    """Give a column to each life-table function, where a column of labels names them."""
    frame = sheet.frame
    value = next((name for name in sheet.columns if roles.key(name) == VALUE), None)
    if value is None:
        return sheet
    for name in sheet.columns:
        if name == value or is_typed(frame[name]):
            continue
        codes, labels = pd.factorize(frame[name], use_na_sentinel=False)
        symbols = [roles.symbol(str(label)) for label in labels[: len(roles.LIFE_TABLE) + 1]]
        keys = [other for other in sheet.columns if other not in (name, value)]
        if not keys or None in symbols or len(set(symbols)) < max(len(labels), 2):
            continue
        rows = frame.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
        if pd.Index(rows * len(labels) + codes).has_duplicates:
            continue
        cells = np.full((rows.max() + 1, len(labels)), "", dtype=object)
        cells[rows, codes] = frame[value].to_numpy(dtype=object)
        wide = frame[keys].iloc[np.unique(rows, return_index=True)[1]]
        sheet.note(
            "layout", f"The rows of {name!r} in {sheet.name} became the columns {listing(symbols)}."
        )
        columns = dict(zip(map(str, symbols), cells.T, strict=True))
        return replace(sheet, frame=wide.assign(**columns), respell=None)
    return sheet
