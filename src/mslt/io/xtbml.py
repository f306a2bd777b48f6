"""XTbML, in which the Society of Actuaries publishes its tables."""

import re
from collections.abc import Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element, TreeBuilder

import numpy as np
import pandas as pd

from mslt import limits
from mslt.errors import MsltError
from mslt.io import files, typed
from mslt.io.markup import parse_xml
from mslt.io.numbers import parse_numbers
from mslt.io.sheet import Sheet
from mslt.phrases import fold

VALUE, ISSUE_AGE = "value", "issue_age"
MOST_AXES = 4
_OF_DYING = re.compile(r"mortality|cso|group life|life table|^$", re.IGNORECASE)


def read(sheet: Sheet, file: files.File) -> Sheet:
    """Fill an empty sheet with a column for each axis of a table, and one for its values."""
    root = _root(file)
    tables = _tables(file.name, root)
    name = typed.choose(sheet, list(tables), "table")
    frame = _frame(file.name, tables[name])
    if name.isdigit() and (about := _text(tables[name], "MetaData/TableDescription")):
        sheet.note("sheet", f"Table {name} is described as {about[:300]!r}.")
    if ISSUE_AGE in frame:
        ultimate = _frame(file.name, tables["ultimate"]) if name == "select" else None
        frame = _by_attained_age(sheet, frame, ultimate)
    frame = frame.rename(columns={VALUE: _part(sheet, root, tables[name], frame)})
    return replace(typed.read_frame(sheet, frame), title=_text(root, "*/TableName"))


def tables_in(file: files.File) -> list[str]:
    return list(_tables(file.name, _root(file)))


def _root(file: files.File) -> Element:
    limits.check("items", file.content.count(b"<") // 2, file.name)
    tree = TreeBuilder()
    with files.damaged(file.name, "XML"):
        parse_xml(file.name, [file.content], tree.start, tree.end, tree.data)
        root = tree.close()
    if root.find("Table/Values") is None or root.tag != "XTbML":
        raise MsltError(f"{file.name} is XML, but no table in XTbML. Save it as CSV or xlsx.")
    return root


def _text(element: Element, path: str) -> str:
    return " ".join(element.findtext(path, "").split())


def _tables(file: str, root: Element) -> dict[str, Element]:
    """Name the tables: select and ultimate if that is what they are, or else by number."""
    tables = root.findall("Table[Values]")
    names = [str(number) for number in range(1, len(tables) + 1)] if len(tables) > 1 else [""]
    if [_axes(file, table) for table in tables[:3]] == [[ISSUE_AGE, "duration"], ["age"]]:
        names = names if _repeats_issue_ages(root, tables[1]) else ["select", "ultimate"]
    return dict(zip(names, tables, strict=True))


def _repeats_issue_ages(root: Element, table: Element) -> bool:
    """Say whether ultimate values stand as in print, beside each age at issue of a select table."""
    issue = [axis.get("t") for axis in root.findall("Table[1]/Values/Axis[Axis]")]
    return len(issue) > 1 and issue == [y.get("t") for y in table.findall("Values/Axis/Y")]


def _axes(file: str, table: Element) -> list[str]:
    """Name the axes along which the values run. One that has a single value may be left out."""
    depth = next((n for n in range(1, MOST_AXES + 1) if _has_depth(table, n)), 1)
    axes = table.findall("MetaData/AxisDef")
    if len(axes) > depth:
        axes = [a for a in axes if _text(a, "MinScaleValue") != _text(a, "MaxScaleValue")]
    names = [fold(_text(axis, "AxisName") or axis.get("id", "")) for axis in axes] or ["age"]
    if len({*names, VALUE}) != depth + 1 or len(names) != depth:
        raise MsltError(f"The values of {file} do not run along the axes that it names. Check it.")
    return [ISSUE_AGE, "duration"] if names == ["age", "duration"] else names


def _has_depth(table: Element, depth: int) -> bool:
    return table.find("Values/" + "Axis/" * depth + "Y") is not None


def _frame(file: str, table: Element) -> pd.DataFrame:
    names = _axes(file, table)

    def rows(parent: Element, keys: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
        for axis in parent.findall("Axis"):
            if len(keys) < len(names) - 1:
                yield from rows(axis, (*keys, axis.get("t", "")))
            else:
                yield from ((*keys, y.get("t", ""), y.text or "") for y in axis.findall("Y"))

    found = [row for values in table.findall("Values") for row in rows(values, ())]
    if len(found) != sum(1 for _ in table.iter("Y")):
        raise MsltError(f"Some values of {file} stand outside its axes. Check it.")
    # Tables are padded to a rectangle with empty cells.
    filled = [row for row in found if row[-1].strip()]
    return pd.DataFrame(filled, columns=[*names, VALUE], dtype=object)


def _numbers(column: pd.Series) -> "np.ndarray":
    return parse_numbers(column.tolist(), ".").values


def _by_attained_age(
    sheet: Sheet, select: pd.DataFrame, ultimate: pd.DataFrame | None
) -> pd.DataFrame:
    """Give each age at issue a table of its own, which goes on with the ultimate values."""
    issue, duration = _numbers(select[ISSUE_AGE]), _numbers(select["duration"])
    first = 0 if (duration == 0).any() else 1
    age = issue + duration - first
    frame = pd.DataFrame({ISSUE_AGE: issue, "age": age, VALUE: select[VALUE]})
    text = f"In {sheet.name}, age is the age at issue in the year of duration {first}"
    if ultimate is not None:
        ends = frame.groupby(ISSUE_AGE, as_index=False).agg(end=("age", "max"))
        limits.check("items", len(ends) * len(ultimate), sheet.name)
        later = ends.merge(ultimate.assign(age=_numbers(ultimate["age"])), how="cross")
        frame = pd.concat([frame, later[later["age"] > later["end"]].drop(columns="end")])
        text += ", and the ultimate table follows the select period"
    sheet.note("layout", f"{text}. There is one table for each {ISSUE_AGE}.")
    return frame.sort_values([ISSUE_AGE, "age"], kind="stable")


def _part(sheet: Sheet, root: Element, table: Element, frame: pd.DataFrame) -> str:
    """Say what the values are, if the file and the values themselves leave no doubt."""
    content, scale = _text(root, "*/ContentType"), _text(table, "MetaData/ScalingFactor")
    values = _numbers(frame[VALUE])
    ages = np.unique(_numbers(frame["age"])) if "age" in frame else np.zeros(0)
    if not _OF_DYING.search(content):
        doubt = f"are of the kind {content!r}"
    elif scale not in ("", "0"):
        doubt = f"have the scaling factor {scale}"
    elif (values > 1).any():
        if content.lower() == "life table" and (np.diff(values) <= 0).all():
            return "lx"
        doubt = "go above 1"
    elif set(frame) - {"age", "year", ISSUE_AGE, VALUE} or not len(ages):
        doubt = "do not run by age and year alone"
    elif _repeats_issue_ages(root, table):
        doubt = "may be listed by age at issue, not by attained age"
    elif (np.diff(ages) > 1).any():
        doubt = "skip ages, and may hold for one year or for several"
    else:
        sheet.note("column-role", f"The values of {sheet.name} were read as qx.")
        return "qx"
    sheet.note(
        "column-role",
        f"The values of {sheet.name} {doubt}. Their column is named {VALUE!r}, not qx.",
    )
    return VALUE
