"""Tables printed for the eye, made long: blocks side by side, sections under one another, or a
column for each sex."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mslt.io import roles
from mslt.io.ages import is_age
from mslt.io.cells import FIRST_ROWS, blank_rows, is_typed, texts_of
from mslt.io.numbers import is_number
from mslt.io.sheet import Heading, Sheet
from mslt.phrases import listing

VALUE = "value"
YEARS = re.compile(r"(1[5-9]|2[0-2])\d\d([-–/]\d+)?")
# What a title says that the numbers are. The first that fits is taken.
_TITLES = {
    "mx": r"\b(death|mortality) rates?\b",
    "exposure": r"\bexposures?\b",
    "deaths": r"\bdeaths\b",
    "population": r"\bpopulation\b",
}


def lift_sections(sheet: Sheet) -> Sheet:
    """Turn lone headings among the ages of the first column, such as Males, into a column."""
    frame = sheet.frame
    if len(sheet.columns) < 2 or len(sheet) < 2 or frame.dtypes.iloc[0] != "object":
        return sheet
    if sheet.peek("age") not in (None, sheet.columns[0]):
        return sheet
    if not any(map(_is_age, texts_of(frame.iloc[:3, 0])[1])):
        return sheet
    codes, texts = texts_of(frame.iloc[:, 0])
    is_heading = np.array([bool(text) and not _is_age(text) for text in texts])[codes]
    rest = frame.iloc[is_heading, 1:]
    if not is_heading.any() or not all(blank_rows(cells).all() for _, cells in rest.items()):
        return sheet
    labels = [texts[code] for code in codes[is_heading]]
    if not is_heading[0]:
        # The first heading may stand above the column names.
        labels.insert(0, sheet.headings[0].above)
    if not labels[0] or is_heading[-1] or len(set(labels)) < len(labels):
        return sheet
    kind, labels = _kind(labels, sheet.columns)
    sheet.note(
        "layout",
        f"The headings within {sheet.name} were read as a column {kind}: {listing(labels)}.",
    )
    section = np.array(labels, dtype=object)[np.cumsum(is_heading) - is_heading[0]]
    return replace(sheet, frame=frame.assign(**{kind: section})[~is_heading])


def name_ages(sheet: Sheet) -> Sheet:
    """Call a first column without a name `age`, if its labels are ages and not bare numbers."""
    if not sheet.headings or sheet.headings[0].printed or sheet.candidates("age"):
        return sheet
    name = sheet.headings[0].column
    if name not in sheet.frame or is_typed(sheet.frame[name]):
        return sheet
    texts = texts_of(sheet.frame[name].iloc[:FIRST_ROWS])[1]
    if not all(map(_is_age, texts)) or all(map(is_number, texts)):
        return sheet
    sheet.note("column-role", f"The first column of {sheet.name} has no name, and was read as age.")
    return sheet.renamed({name: "age"})


def stack_blocks(sheet: Sheet) -> Sheet:
    """Put blocks with the same columns under one another, and drop copies of a column."""
    if not sheet.repeated:
        return sheet
    stacked = _stacked(sheet)
    if stacked is None:
        # The ages may be printed at both edges.
        sheet = _without_copies(sheet, [n for n in sheet.repeated if _is_label(n)])
        stacked = _stacked(sheet)
    return _without_copies(sheet, sheet.repeated) if stacked is None else stacked


def _is_age(text: str) -> bool:
    return is_age(text) and not YEARS.fullmatch(text)


def _names_age(name: str) -> bool:
    return roles.key(name) in ("age", "x") or bool(roles.usual_name("age", [name], ()))


def _is_label(name: str) -> bool:
    return _names_age(name) or roles.key(name) in roles.DIMENSIONS


def _without_copies(sheet: Sheet, names: Sequence[str]) -> Sheet:
    copies = []
    for name in names:
        first, *others = (
            h for h in sheet.headings if h.printed == name and h.column in sheet.frame
        )
        copies += [h for h in others if sheet.frame[h.column].equals(sheet.frame[first.column])]
    if not copies:
        return sheet
    sheet.note(
        "repeated-names",
        f"Columns that {sheet.name} prints twice were read once: "
        f"{listing(dict.fromkeys(each.printed for each in copies))}.",
    )
    headings = tuple(h._replace(column=h.printed) if h in copies else h for h in sheet.headings)
    return replace(sheet, headings=headings).without([each.column for each in copies])


def _stacked(sheet: Sheet) -> Sheet | None:
    """Stack blocks that each have a heading of their own, or that go on to other ages."""
    first = {each.column: each for each in reversed(sheet.headings)}
    present = [first[name] for name in sheet.columns if name in first]
    times = Counter(each.printed for each in present)
    inside = [each for each in present if each.printed and times[each.printed] > 1]
    if not inside:
        return None
    size = max(len(inside) // times[inside[0].printed], 1)
    blocks = [inside[at : at + size] for at in range(0, len(inside), size)]
    inner = [each.printed for each in blocks[0]]
    above = [{each.above for each in block} - {""} for block in blocks]
    if len(set(inner)) < size or any([h.printed for h in block] != inner for block in blocks):
        return None
    is_headed = all(len(each) == 1 for each in above)
    labels = [min(each) if is_headed else "" for each in above]
    shared = [name for name in sheet.columns if name not in {each.column for each in inside}]
    parts = [
        sheet.frame[[*shared, *(each.column for each in block)]].set_axis(shared + inner, axis=1)
        for block in blocks
    ]
    if len(set(labels)) < len(labels):
        parts = [part[~np.all([blank_rows(part[n]) for n in inner], axis=0)] for part in parts]
        if not _is_continued(parts, labels, inner, shared):
            return None
    frame = pd.concat(parts)
    headings = [
        h._replace(column=h.printed, above="") if h in inside else h for h in sheet.headings
    ]
    if len(set(labels)) > 1:
        kind, labels = _kind(labels, list(frame.columns))
        frame.insert(0, kind, np.repeat(labels, [len(part) for part in parts]))
        headings.append(Heading(kind, 0, "group"))
        read_as = f"a column {kind}: {listing(dict.fromkeys(labels))}"
    else:
        read_as = "one table, continued to the right"
    sheet.note("layout", f"The blocks of {sheet.name} were read as {read_as}.")
    stacked = replace(sheet, frame=frame, headings=tuple(headings), repeated=())
    return _with_strays_aside(stacked, [h for h in present if h not in inside], inside[0].place)


def _is_continued(
    parts: Sequence[pd.DataFrame], labels: Sequence[str], inner: Sequence[str], shared: list[str]
) -> bool:
    """Say whether blocks under one heading, or under none, have different ages."""
    ages = [name for name in inner if _names_age(name)]
    if len(ages) != 1 or len(inner) < 2 or not all(map(_is_label, shared)):
        return False
    seen: set[tuple[str, str]] = set()
    for part, label in zip(parts, labels, strict=True):
        own = {(label, text) for text in texts_of(part[ages[0]])[1]}
        if own & seen:
            return False
        seen |= own
    return True


def _with_strays_aside(sheet: Sheet, outside: Sequence[Heading], begins: int) -> Sheet:
    """Set aside measures that stand among or after the blocks: they belong to none of them."""
    measures = {name for role in roles.MEASURES for name in sheet.candidates(role)}
    strays = [h.column for h in outside if h.place > begins and h.column in measures]
    if strays:
        sheet.note(
            "unused-columns",
            f"{listing(strays)} in {sheet.name} lies outside the blocks, and counts only if "
            f"{sheet.flag('column')} names it.",
        )
    return replace(sheet, aside=sheet.aside | set(strays))


def _kind(labels: list[str], taken: Sequence[str]) -> tuple[str, list[str]]:
    """Name a column made of headings. English words for the sexes get one spelling."""
    kind = "year" if all(map(YEARS.fullmatch, labels)) else "group"
    keys = list(map(roles.key, labels))
    if all(key in roles.SEXES for key in keys):
        kind = "sex"
        if not any(key in roles.FOREIGN_SEXES for key in keys):
            labels = [roles.SEXES[key] for key in keys]
    while kind in taken:
        kind = "sub" + kind
    return kind, labels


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
    if not sheet.has("age") or any(n not in labelled and not _is_label(n) for n in keys):
        return sheet
    chosen = {role: name for role, name in sheet.roles.items() if name in sexes}
    if len(chosen) > 1:
        return sheet
    titled = [name for name, words in _TITLES.items() if re.search(words, sheet.title, re.I)]
    titled = [] if sheet.settings.values else titled
    value = titled[0] if titled else VALUE
    if chosen:
        sexes = {name: sexes[name] for name in chosen.values()}
    parts = [
        sheet.frame[keys].assign(sex=sex, **{value: sheet.frame[n]}) for n, sex in sexes.items()
    ]
    meaning = f"{value}, as the title says" if titled else value
    sheet.note("layout", f"In {sheet.name}, {listing(sexes)} became the columns sex and {meaning}.")
    given = sheet.roles | dict.fromkeys(chosen, value)
    return replace(sheet, frame=pd.concat(parts), roles=given)
