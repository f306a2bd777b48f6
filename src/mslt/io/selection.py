"""`--where`, and rows that repeat for want of it."""

import operator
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
from mslt.io import roles
from mslt.io.numbers import parse_numbers
from mslt.io.sheet import Sheet
from mslt.io.totals import ageless
from mslt.phrases import fold, listing, number

Conditions = str | Mapping[str, Any] | Iterable[str] | None
_CONDITION = re.compile(r"([^=!<>]+)(==?|!=|<=?|>=?)(.*)", re.DOTALL)
_ORDERED = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def select(sheet: Sheet, where: Conditions) -> Sheet:
    """Keep the rows that meet every condition."""
    flag, size, wording, whole = sheet.flag("where"), sheet.size, [], sheet
    columns_in(sheet, where)
    for name, sign, wanted in _conditions(flag, where):
        wording.append(f"{name}{sign}{','.join(wanted)}")
        if sign in _ORDERED:
            keep = ~ageless(sheet, sheet.column(name))
            bound = options.finite(flag, ",".join(wanted))
            keep[keep] = _ORDERED[sign](sheet.take(keep).ages(name).start, bound)
        else:
            keep = _equal(sheet, name, wanted) == (sign != "!=")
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


def _equal(sheet: Sheet, name: str, wanted: list[str]) -> Bools:
    labels = sheet.labels(name)
    folded = np.array([*map(fold, labels.names), ""], dtype=object)
    if fold(",".join(wanted)) in folded:
        # One label with a comma in it, such as "Korea, Republic of".
        wanted = [",".join(wanted)]
    chosen = np.zeros(len(folded), dtype=bool)
    for value in wanted:
        same = folded == fold(value)
        if not same.any() and roles.key(value) in roles.SEXES:
            sex = roles.SEXES[roles.key(value)]
            same = np.array([roles.SEXES.get(roles.key(label)) == sex for label in folded])
        if not same.any():
            numbers = parse_numbers([value, *folded], ".").values
            same = numbers[1:] == numbers[0]
        if not same.any():
            raise MsltError(
                f"No row of {sheet.name} has {name}={value.strip()} ({sheet.flag('where')}). "
                f"That column has: {listing(labels.names, 20)}."
            )
        chosen |= same
    return chosen[labels.codes]


def refuse_repeats(
    sheet: Sheet, keys: Sequence[ArrayLike], claimed: Collection[str], what: str
) -> None:
    """Refuse rows with equal `keys`, naming any unclaimed columns that would tell them apart."""
    frame = pd.DataFrame(dict(enumerate(keys)))
    repeated = frame.duplicated().to_numpy()
    if not repeated.any():
        return
    same = frame.groupby(list(frame.columns), dropna=False).ngroup().to_numpy()
    second = int(repeated.argmax())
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
