"""Tables from statistical databases: a row for each indicator, and Eurostat's TSV."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mslt import limits
from mslt.arrays import Ints
from mslt.errors import MsltError
from mslt.io import roles
from mslt.io.across import lengthened
from mslt.io.ages import parse_ages
from mslt.io.cells import blank_rows, is_typed, row_codes, texts_of
from mslt.io.sheet import Sheet
from mslt.io.stacking import VALUE, YEARS
from mslt.phrases import count, listing, number

# A first name such as unit,sex,age,geo\time: the rows' dimensions, then that of the columns.
COMPOUND = re.compile(r"(\w+(?:,\w+)+)\\(\w+) *(?:\t|$)")
MOST_INDICATORS = 40
_FLAGGED = re.compile(r"(:|[-+.\d][-+.\deE]*)(?: +([a-z@A-Z]{1,6}))?")
_VALUES = (VALUE, "obs_value", "valeur", "valor", "wert", "numeric")
_INDICATOR = re.compile(r"indic|element|élément|measure|variable|function|statistic|series|gho")
_CODES = {
    "probdeath": "qx",
    "deathrate": "mx",
    "survivors": "lx",
    "numberdying": "dx",
    "pylived": "Lx",
    "totpylived": "Tx",
    "lifexp": "ex",
    **{name: name for name in ("deaths", "population", "exposure", "events", "prevalence")},
}
_SCALE = re.compile(r"scalar|mult|scale")
_OPEN_CLASS = "Y_OPEN"


def split_compound(sheet: Sheet) -> Sheet:
    """Make Eurostat's TSV long: a column for each dimension, then `value` and any `flag`."""
    match = COMPOUND.fullmatch(sheet.columns[0]) if len(sheet.columns) > 1 else None
    if match is None or not len(sheet):
        return sheet
    first, *periods = sheet.columns
    names = match[1].split(",")
    across = "year" if all(map(YEARS.fullmatch, periods)) else match[2]
    if len({*names, across, VALUE, "flag"}) < len(names) + 3 or set(names) & set(periods):
        return sheet
    limits.check("cells", len(sheet) * len(periods) * (len(names) + 3), sheet.name)
    codes, texts = texts_of(sheet.frame[first])
    parts = [text.split(",") for text in texts]
    uneven = np.array([len(each) != len(names) for each in parts])[codes]
    sheet.refuse(uneven, first, f"does not have {len(names)} parts, as its name does. Correct it.")
    keys = dict(zip(names, np.array(parts, dtype=object)[codes].T, strict=True))
    wide = replace(sheet, frame=sheet.frame.assign(**keys)[[*names, *periods]], respell=None)
    long = lengthened(wide, {VALUE: {name: name for name in periods}}, across)
    codes, texts = texts_of(long.frame[VALUE])
    split = [m.groups("") if (m := _FLAGGED.fullmatch(text)) else (text, "") for text in texts]
    values, flags = np.array(split, dtype=object)[codes].T
    frame = long.frame.assign(**{VALUE: values})
    said = f"{sheet.name} was read as the columns {listing(frame.columns, 20)}."
    if flagged := int((flags != "").sum()):
        frame["flag"] = flags
        said += f" The flags of {count(flagged, 'value')} ({listing(sorted(set(flags) - {''}))})"
        said += " are in the column flag, and change nothing."
    sheet.note("layout", said)
    return replace(long, frame=frame, headings=())


def settle_open_ages(sheet: Sheet) -> Sheet:
    """Leave out what a database pads its series with, where ages are codes such as Y_GE85.

    Each series has a row for every code. It has values up to one open group, which is Y_OPEN where
    that differs between series.
    """
    value, age = sheet.peek(*_VALUES), sheet.peek("age")
    if value is None or age is None or is_typed(sheet.frame[age]):
        return sheet
    codes, texts = texts_of(sheet.frame[age])
    if not any(text.startswith(("Y_GE", _OPEN_CLASS)) for text in texts):
        return sheet
    keys = [name for name in sheet.columns[: sheet.columns.index(value)] if name != age]
    series, given = row_codes(sheet.frame, keys), ~blank_rows(sheet.frame[value])
    ages = parse_ages(texts)[0]
    start, end = ages.start[codes], np.where(np.isnan(ages.end), ages.start + 1, ages.end)[codes]
    is_class = (np.array(texts) == _OPEN_CLASS)[codes]
    is_open = np.isinf(end) | is_class

    def highest(values: "np.ndarray") -> "np.ndarray":
        return pd.Series(values).groupby(series).transform("max").to_numpy()

    top = highest(np.where(given & ~is_open, end, np.nan))
    opens = highest(given & is_open)
    # An open group that overlaps the single ages only sums them.
    is_sum = is_open & (start < top) & highest(given & is_open & ~(start < top))
    padding = ~given & (~highest(given) | (opens & (is_open | (start >= top)))) | is_sum
    labels = np.array(texts, dtype=object)[codes]
    named = is_class & np.isfinite(top)
    labels[named] = [f"Y_GE{number(each)}" for each in top[named]]
    if padding.all():
        return sheet
    if padding.any():
        sheet.note(
            "rows-left-out",
            f"Left out {count(int(padding.sum()), 'cell')} of {sheet.name}: series with no values, "
            "and ages that a series' open age group replaces.",
        )
    return replace(sheet, frame=sheet.frame.assign(**{age: labels})[~padding])


def spread_indicators(sheet: Sheet, kept: Collection[str] = ()) -> Sheet:
    """Give a column to each indicator, where a column of labels names life-table functions.

    A table is left as it is if `--column` names its values, or `kept` has its indicators.
    """
    value = sheet.peek(*_VALUES)
    if value is None or value in sheet.roles.values():
        return sheet
    for name in sheet.columns:
        if name == value or name in kept or is_typed(sheet.frame[name]):
            continue
        codes, labels = texts_of(sheet.frame[name])
        columns = _functions(name, labels) if len(labels) <= MOST_INDICATORS else None
        if columns and (spread := _spread(sheet, name, value, codes, columns)) is not None:
            return spread
    return sheet


def _functions(name: str, labels: Sequence[str]) -> list[str] | None:
    """Return a column's name for each label, if enough of them are life-table functions."""
    known = [_CODES.get(roles.key(label)) or roles.symbol(label) for label in labels]
    found = [each for each in known if each]
    is_named = bool(_INDICATOR.search(roles.key(name)))
    # One label alone may be a coincidence: MX is also Mexico.
    if len(found) < (1 if is_named else max(2, len(labels) / 2)):
        return None
    columns = [each or label for each, label in zip(known, labels, strict=True)]
    return columns if all(columns) and len(set(columns)) == len(columns) else None


def _spread(sheet: Sheet, name: str, value: str, codes: Ints, columns: list[str]) -> Sheet | None:
    """Find the columns that identify a row. Others, such as units and flags, go if they vary."""
    frame, age = sheet.frame, sheet.peek("age")
    others = [column for column in sheet.columns if column not in (name, value)]
    keys, cells = [], codes
    for column in sorted(others, key=lambda column: column != age):
        finer = row_codes(frame, [column], cells)
        if finer.max() > cells.max():
            keys.append(column)
            cells = finer
    if not others or cells.max() + 1 < len(frame) or set(columns) & set(others):
        return None
    rows = row_codes(frame, keys)
    kept = [column for column in others if row_codes(frame, [column], rows).max() == rows.max()]
    for column in set(others) - set(kept):
        if _SCALE.search(roles.key(column)):
            raise MsltError(
                f"The indicators of {sheet.name} are on different scales ({column!r}). Keep those "
                f"on one scale with {sheet.flag('where')}; or if that does no harm, add "
                f'{sheet.flag("ignore")} "{column}".'
            )
    limits.check("cells", (int(rows.max()) + 1) * len(columns), sheet.name)
    table = np.full((rows.max() + 1, len(columns)), "", dtype=object)
    places, texts = texts_of(frame[value])
    table[rows, codes] = np.array(texts, dtype=object)[places]
    wide = frame[kept].iloc[np.unique(rows, return_index=True)[1]]
    sheet.note(
        "layout", f"The rows of {name!r} in {sheet.name} became the columns {listing(columns, 12)}."
    )
    return replace(sheet, frame=wide.assign(**dict(zip(columns, table.T, strict=True))))
