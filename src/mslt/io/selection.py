"""`--where`, and rows that repeat for want of it."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mslt import options
from mslt.arrays import Bools, Ints
from mslt.errors import MsltError
from mslt.grouping import has_repeats
from mslt.io.ages import is_date, parse_ages
from mslt.io.cells import FIRST_ROWS, holds_numbers, is_typed, texts_of
from mslt.io.comparisons import ORDERS, described, levels_beyond, same_levels
from mslt.io.dates import Moments, in_days, parse_dates, spans
from mslt.io.levels import Declared
from mslt.io.numbers import is_blank, is_number
from mslt.io.sheet import Labels, Sheet
from mslt.io.totals import ageless
from mslt.phrases import fold, listing, number

Conditions = str | Mapping[str, Any] | Iterable[str] | None
_CONDITION = re.compile(r"([^=!<>]+)(==?|!=|<=?|>=?)(.*)", re.DOTALL)


def select(sheet: Sheet, where: Conditions) -> Sheet:
    """Keep the rows that meet every condition."""
    flag, size, wording, whole = sheet.flag("where"), sheet.size, [], sheet
    columns_in(sheet, where)
    for name, sign, wanted in _conditions(flag, where):
        wording.append(f"{name}{sign}{','.join(wanted)}")
        if sign in ORDERS:
            keep = _beyond(sheet, whole, name, sign, ",".join(wanted).strip())
        else:
            keep = _equal(sheet, whole, name, wanted) == (sign != "!=")
        if not keep.any():
            raise MsltError(f"{flag} {listing(wording)} leaves no rows of {sheet.name}. Widen it.")
        sheet = sheet.take(keep)
    if wording:
        sheet.note(
            "selected", f"Kept {sheet.size:,} of {size:,} rows of {sheet.name}: {listing(wording)}."
        )
    return sheet if len(sheet) == len(whole) else replace(sheet, before_where=whole)


def columns_in(sheet: Sheet, where: Conditions) -> list[str]:
    """Return the columns that the conditions name."""
    flag = sheet.flag("where")
    names = names_in(flag, where)
    for name in names:
        sheet.require(name, advice=f"Check the names given to {flag}.")
    return list(dict.fromkeys(map(sheet.column, names)))


def names_in(flag: str, where: Conditions) -> list[str]:
    return [name for name, _, _ in _conditions(flag, where)]


def _conditions(flag: str, where: Conditions) -> list[tuple[str, str, list[str]]]:
    """Read "year=2011,2012,sex!=total": a part with no sign is one more value."""
    if where is None:
        return []
    if isinstance(where, Mapping):
        listed = {n: v if pd.api.types.is_list_like(v) else [v] for n, v in where.items()}
        return [(str(name), "=", list(map(str, values))) for name, values in listed.items()]
    found = []
    for text in [where] if isinstance(where, str) else where:
        for place, part in enumerate(text.split(",")):
            if match := _CONDITION.fullmatch(part.strip()):
                found.append((match[1].strip(), match[2].replace("==", "="), [match[3]]))
            elif place:
                found[-1][2].append(part)
            else:
                raise MsltError(f"{flag} {text!r} is not understood. Write Year=2012 or age>=50.")
    return found


def _equal(sheet: Sheet, whole: Sheet, name: str, wanted: list[str]) -> Bools:
    """Mark the rows that have any of the values. Each must be a level of the `whole` file."""
    labels = sheet.labels(name)
    levels: Sequence[str] = labels.names
    if sheet.column(name) in sheet.declared or not all(
        same_levels(levels, v).any() for v in wanted
    ):
        levels = whole.levels(name)
    if fold(",".join(wanted)) in map(fold, levels):
        # One label with a comma in it, such as "Korea, Republic of".
        wanted = [",".join(wanted)]
    chosen, rows = np.zeros(len(levels), dtype=bool), np.zeros(len(sheet), dtype=bool)
    for value in wanted:
        same = same_levels(levels, value)
        chosen |= same
        if not fold(value):
            rows |= labels.codes < 0
        elif not same.any() and _holds_dates(levels) and is_date(value):
            rows |= _by_date(sheet, name, ">=", value) & _by_date(sheet, name, "<=", value)
        elif not same.any():
            raise MsltError(
                f"No row of {sheet.name} has {name}={value.strip()} ({sheet.flag('where')}). "
                f"That column has: {described(levels)}."
            )
    return _rows_with(labels, levels, chosen) | rows


def _rows_with(labels: Labels, levels: Sequence[str], chosen: Bools) -> Bools:
    keys = {fold(level) for level, is_chosen in zip(levels, chosen, strict=True) if is_chosen}
    return np.array([*(fold(name) in keys for name in labels.names), False])[labels.codes]


def _beyond(sheet: Sheet, whole: Sheet, name: str, sign: str, value: str) -> Bools:
    """Mark the rows below or above a number, a date or a level. A blank is neither."""
    column, is_plain = sheet.column(name), is_number(value)
    declared = sheet.declared.get(column, Declared())
    cells = sheet.frame[column]
    holds_dates = not is_typed(cells) and _holds_dates(texts_of(cells.iloc[:FIRST_ROWS])[1])
    if holds_dates or (not is_plain and is_date(value) and not declared.names):
        return _by_date(sheet, name, sign, value)
    is_word = not (is_plain or holds_numbers(cells) or column == sheet.peek("age"))
    if (declared.ordered or declared.codes or is_word) and not (is_plain and is_typed(cells)):
        labels, levels = sheet.labels(name), whole.levels(name)
        return _rows_with(labels, levels, levels_beyond(name, levels, labels.names, sign, value))
    bound = options.finite(sheet.flag("where"), value)
    if is_typed(cells) and column != sheet.peek("age"):
        return ORDERS[sign](sheet.numbers(name), bound)
    keep = ~ageless(sheet, column)
    keep[keep] = ORDERS[sign](sheet.take(keep).ages(name).start, bound)
    return keep


def _holds_dates(texts: Sequence[str]) -> bool:
    """Say whether texts are dates. A run of seasons, such as 2010-11, is also one of ranges."""
    given = [text for text in texts[:FIRST_ROWS] if not is_blank(text)]
    dates = parse_dates(given)
    is_day = np.isfinite(np.fmax(*dates.years.values())) & ~dates.by_year
    is_day &= np.array([not is_number(text) for text in given], dtype=bool)
    return 2 * is_day.sum() > len(given) and bool(parse_ages(given)[1].any())


def _by_date(sheet: Sheet, name: str, sign: str, value: str) -> Bools:
    """Compare dates by the day. A month or a year stands for all its days."""
    flag, order = sheet.flag("where"), sheet.settings.date_order
    given = parse_dates([value])
    readings = [years[0] for own, years in given.years.items() if order in (None, own)]
    found = np.unique([years for years in readings if np.isfinite(years)])
    if len(found) != 1:
        problem = "could have the day or the month first" if len(found) else "is not a date"
        raise MsltError(f"{flag} {name}{sign}{value}: {value!r} {problem}. Write it as 2010-12-31.")
    first, last = _days(spans(found, given.by_month, given.by_year))
    moments = sheet.moments(name)
    earliest, latest = _days(moments)
    bound = first if sign in ("<", ">=") else last
    known, keep = ~np.isnan(moments.years), ORDERS[sign](earliest, bound)
    sheet.refuse(
        known & (keep != ORDERS[sign](latest, bound)),
        name,
        f"could be before or after {value}. Give {flag} a whole month or year, as the file does.",
    )
    return known & keep


def _days(moments: Moments) -> tuple["np.ndarray", "np.ndarray"]:
    """Return the first and the last day that each date can be."""
    first, end = (in_days(np.nan_to_num(each, nan=1970)) for each in moments[1:])
    return first, np.maximum(first, end - 1)


def refuse_repeats(
    sheet: Sheet, keys: Sequence[ArrayLike], claimed: Collection[str], what: str
) -> None:
    """Refuse rows with equal `keys`, naming any unclaimed columns that would tell them apart."""
    if not has_repeats(keys):
        return
    frame = pd.DataFrame(dict(enumerate(keys)))
    same = frame.groupby(list(frame.columns), dropna=False).ngroup().to_numpy()
    second = int(frame.duplicated().to_numpy().argmax())
    first = int((same == same[second]).argmax())
    taken = {sheet.find(role) for role in claimed}
    telling = telling_columns(sheet, same, [name for name in sheet.columns if name not in taken])
    remedy = "Keep one of them, or add them up."
    if telling:
        names = ",".join(telling)
        example = ",".join(f"{n}={number(sheet.frame[n].iloc[first]).strip()}" for n in telling)
        is_main = sheet.flag("where") == "--where"
        remedy = f"For one table per group, add --by {names}" if is_main else f"Match on {names}"
        remedy += f"; or keep one with {sheet.flag('where')} {example}."
        if owner := sheet.settings.owner:
            remedy = (
                f'The table is not by {names}. Keep one, as in {owner} "{sheet.name} --where '
                f'{example}"; or make the table with --by {names}.'
            )
    rows = sheet.place(first, second)
    if sheet.frame.index[first] == sheet.frame.index[second]:
        raise MsltError(f"{rows} gives the same {what} several times. {remedy}")
    raise MsltError(f"{rows} give the same {what}. {remedy}")


def telling_columns(sheet: Sheet, same: "np.ndarray", spare: list[str]) -> list[str]:
    """Return few columns that split repeated rows, trying those with fewest values first."""
    codes = {name: pd.factorize(sheet.frame[name], use_na_sentinel=False)[0] for name in spare}
    telling = []
    for name in sorted(spare, key=lambda name: codes[name].max()):
        finer = pd.factorize(same * (codes[name].max() + 1) + codes[name])[0]
        if finer.max() > same.max():
            telling.append(name)
            same = finer
    return [name for name in spare if name in telling]


def group_codes(sheet: Sheet, groups: Sequence[str], claimed: Sequence[str]) -> Ints:
    """Number the groups, and refuse an age that is blank or comes twice in one."""
    codes = np.zeros(len(sheet), dtype=np.int64)
    for name in groups:
        codes = pd.factorize(codes * (len(sheet) + 1) + sheet.labels(name).codes)[0]
    start = sheet.ages().start
    sheet.refuse(np.isnan(start), "age", "is not an age. Fill it in, or remove the row.")
    refuse_repeats(sheet, [codes, start], ["age", "ax", "width", *groups, *claimed], "age")
    return codes
