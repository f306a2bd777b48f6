"""The tables in R's .rds and .RData files: data frames, matrices and arrays."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import CharFlags, RObject, RObjectType

from mslt import limits
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.io import files, labelled, typed
from mslt.io.cells import spell
from mslt.io.matrices import ROUNDING
from mslt.io.r_objects import pairs, parse
from mslt.io.sheet import Sheet
from mslt.phrases import fold

WHAT = "an R data file"
_NUMBERS = (RObjectType.INT, RObjectType.REAL, RObjectType.LGL)
# Tables are sought this deep in lists of lists.
_DEEPEST = 3
_HOUR, _DAY, _DAYS_IN_A_YEAR = 3600, 86400, 365.25
_NO_INTEGER64 = np.iinfo(np.int64).min


@dataclass(frozen=True)
class _Reader:
    """Turns objects into columns. `encoding` is that of texts which name none of their own."""

    sheet: Sheet
    encoding: str

    def cells(self, node: RObject | None) -> Any:
        """Return a vector as an array: of floats, or of objects with None for NA."""
        if node is None or node.info.type is RObjectType.NILVALUE:
            return np.zeros(0, dtype=object)
        if node.info.type is RObjectType.STR:
            # Equal texts are one object.
            texts = {key: self._text(item) for key, item in {id(i): i for i in node.value}.items()}
            return np.array([texts[id(item)] for item in node.value], dtype=object)
        if node.info.type not in _NUMBERS:
            return np.full(len(node.value), f"(an R {node.info.type.name} object)", dtype=object)
        values: Floats = np.ma.filled(np.ma.asarray(node.value, dtype=float), np.nan)
        if node.info.type is RObjectType.LGL:
            return np.array(["FALSE", "TRUE", None])[np.nan_to_num(values, nan=2).astype(int)]
        # R's NA is a signalling NaN, at which NumPy would warn.
        return np.where(np.isnan(values), np.nan, values)

    def texts(self, node: RObject | None) -> list[str]:
        return ["" if pd.isna(cell) else spell(cell) for cell in self.cells(node).tolist()]

    def _text(self, item: RObject) -> str | None:
        encoding = "cp1252" if item.info.gp & CharFlags.LATIN1 else self.encoding
        encoding = "utf-8" if item.info.gp & CharFlags.UTF8 else encoding
        try:
            return None if item.value is None else item.value.decode(encoding)
        except UnicodeDecodeError:
            raise MsltError(
                f"{self.sheet.name} has a text that is not in {encoding}: {item.value[:40]!r}. "
                f"Name its encoding, as in {self.sheet.flag('encoding')} cp1252."
            ) from None

    def tables(self, name: str, node: RObject, depth: int = 0) -> Iterator[tuple[str, RObject]]:
        about = dict(pairs(node.attributes))
        is_list = node.info.type is RObjectType.VEC
        if (is_list and "data.frame" in self.texts(about.get("class"))) or (
            node.info.type in (*_NUMBERS, RObjectType.STR) and "dim" in about
        ):
            yield name, node
        elif is_list and depth < _DEEPEST:
            names = self.texts(about.get("names")) or [""] * len(node.value)
            for place, (own, item) in enumerate(zip(names, node.value, strict=True), 1):
                yield from self.tables(f"{name}/{own or place}".lstrip("/"), item, depth + 1)

    def columns(self, node: RObject) -> list[tuple[str, Any]]:
        about = dict(pairs(node.attributes))
        if node.info.type is not RObjectType.VEC:
            return self._array(node, about)
        rows = about.get("row.names")
        has_names = rows is not None and rows.info.type is RObjectType.STR
        found = [("", self.cells(rows))] if has_names else []
        limits.check("columns", len(node.value), self.sheet.name)
        for name, column in zip(self.texts(about.get("names")), node.value, strict=True):
            own = dict(pairs(column.attributes))
            if "row.names" in own or len(self.cells(own.get("dim"))) == 2:
                found += [(f"{name}.{part}", cells) for part, cells in self.columns(column) if part]
            else:
                found.append((name, self._column(column, own)))
        return found

    def _array(self, node: RObject, about: dict[str, RObject]) -> list[tuple[str, Any]]:
        """Return a matrix as R prints it, and any other array with a row for each cell."""
        shape = [int(size) for size in self.cells(about["dim"])]
        cells, given = self.cells(node), about.get("dimnames")
        if math.prod(shape) != len(cells) or min(shape) < 1:
            raise ValueError("an array is empty, or does not have its stated size")
        limits.check("cells", len(cells) * len(shape), self.sheet.name)
        labels = [self.texts(each) for each in given.value] if given else [[]] * len(shape)
        axes = self.texts(dict(pairs(given and given.attributes)).get("names")) or [""] * len(shape)
        if "ratetable" in self.texts(about.get("class")):
            self.sheet.note(
                "column-role",
                f"{self.sheet.name} is a ratetable of the package survival. Its rates per day were "
                f"multiplied by {_DAYS_IN_A_YEAR}.",
            )
            axes = self.texts(about.get("dimid")) or axes
            return [*_keys(shape, axes, labels), ("rate", cells * _DAYS_IN_A_YEAR)]
        of_moves = _is_transition_matrix(cells, shape)
        if of_moves and not any(labels):
            labels = [[str(state) for state in range(1, shape[0] + 1)]] * 2
        if len(shape) == 2 and (of_moves or not all(axes)):
            limits.check("columns", shape[1], self.sheet.name)
            names = labels[1] or [f"V{place + 1}" for place in range(shape[1])]
            first = [(axes[0], np.array(labels[0], dtype=object))] if labels[0] else []
            return [*first, *zip(names, cells.reshape(shape[::-1]), strict=True)]
        return [*_keys(shape, axes, labels), ("value", cells)]

    def _column(self, node: RObject, about: dict[str, RObject]) -> Any:
        classes = self.texts(about.get("class"))
        if "integer64" in classes:
            wholes = node.value.view(np.int64)
            return np.where(wholes == _NO_INTEGER64, None, wholes)
        if "POSIXlt" in classes:
            parts = dict(zip(self.texts(about["names"]), map(self.cells, node.value), strict=True))
            months = (12 * (parts["year"] - 70) + parts["mon"]).astype("datetime64[M]")
            days = months.astype("datetime64[D]").astype(float) + parts["mday"] - 1
            return labelled.as_dates(np.where(np.isnat(months), np.nan, days), "1970-01-01", "D")
        cells = self.cells(node)
        if "factor" in classes:
            levels = np.array([None, *self.texts(about["levels"])], dtype=object)
            codes = np.nan_to_num(cells).astype(np.int64)
            if (codes < 0).any():
                raise ValueError("a factor has a negative code")
            names = [name for name in dict.fromkeys(levels) if name is not None]
            # R sorts the levels by the alphabet unless someone has put them in order.
            ordered = "ordered" in classes or names not in (sorted(names), sorted(names, key=fold))
            return pd.Categorical(levels[codes], names, ordered=ordered)
        if "Date" in classes:
            return labelled.as_dates(cells, "1970-01-01", "D")
        if "POSIXct" in classes:
            return _times(cells, [*self.texts(about.get("tzone")), ""][0])
        if "labels" in about or "na_values" in about or "na_range" in about:
            return self._labelled(node, about)
        return cells

    def _labelled(self, node: RObject, about: dict[str, RObject]) -> labelled.Coded:
        """Read a column of the package haven, which keeps what Stata or SPSS declared."""
        given = about.get("labels")
        texts = self.texts(dict(pairs(given and given.attributes)).get("names"))
        labels = dict(zip(self._tagged(given), texts, strict=False))
        missing = [(code, code) for code in self.cells(about.get("na_values")).tolist()]
        if "na_range" in about:
            missing.append(tuple(self.cells(about["na_range"]).tolist()))
        is_text = node.info.type is RObjectType.STR
        return labelled.Coded(pd.Series(self._tagged(node)), is_text, labels, missing)

    def _tagged(self, node: RObject | None) -> list[Any]:
        """Return cells with Stata's .a to .z, which haven keeps in a byte of NA."""
        cells = self.cells(node).tolist()
        if node is not None and node.info.type is RObjectType.REAL:
            tags = node.value.view(np.uint64) >> 32 & 0xFF
            for place in np.flatnonzero(np.isnan(node.value) & (tags >= 97) & (tags <= 122)):
                cells[place] = chr(tags[place])
        return cells


def _keys(shape: list[int], axes: list[str], labels: list[list[str]]) -> list[tuple[str, Any]]:
    """Return a column for each dimension of an array, with a row for each cell."""
    places = np.unravel_index(np.arange(math.prod(shape)), shape, order="F")
    return [
        (axis or f"Var{number}", np.array(own, dtype=object)[at] if own else at + 1)
        for number, (axis, own, at) in enumerate(zip(axes, labels, places, strict=True), 1)
    ]


def _is_transition_matrix(cells: Any, shape: list[int]) -> bool:
    """Say whether a matrix is square, with rows or columns that all sum to 1, or all to 0."""
    if len(shape) != 2 or shape[0] != shape[1] or cells.dtype != float:
        return False
    sums = [cells.reshape(shape).sum(axis=axis) for axis in (0, 1)]
    return any(np.allclose(own, total, atol=ROUNDING) for own in sums for total in (0, 1))


def _times(seconds: Floats, zone: str) -> Any:
    """Return times as the clock showed them. R does not save the zone of the computer itself."""
    if zone:
        with suppress(KeyError, ValueError):
            times = pd.to_datetime(seconds, unit="s", utc=True, errors="coerce")
            return times.tz_convert(zone).tz_localize(None)
    # Midnight falls from 13 hours before that of UTC to 11 after, and summer time shifts it.
    days, clock = np.divmod(seconds + 13 * _HOUR, _DAY)
    clock = clock[~np.isnan(clock)]
    if len(clock) and np.ptp(clock) <= 2 * _HOUR and not (clock % (_HOUR / 4)).any():
        assumed = "as local midnights, since all are at about the same hour"
    else:
        days, assumed = seconds // _DAY, "in UTC, so a date may be off by one day"
    return labelled.Coded(
        pd.Series(days),
        is_text=False,
        dates=partial(labelled.as_dates, origin="1970-01-01", unit="D"),
        assumed=f"Times in {{}} have no known time zone, and were read {assumed}.",
    )


def read(sheet: Sheet, file: files.File) -> Sheet:
    """Fill an empty sheet from the table that is named, or from the only one."""
    with files.damaged(file.name, WHAT), np.errstate(invalid="ignore"):
        reader, tables = _tables(sheet, file)
        columns = reader.columns(tables[typed.choose(sheet, list(tables), "table")])
        return labelled.read_columns(sheet, columns)


def tables_in(file: files.File) -> list[str]:
    with files.damaged(file.name, WHAT), np.errstate(invalid="ignore"):
        return list(_tables(Sheet(pd.DataFrame(), file.name), file)[1])


def _tables(sheet: Sheet, file: files.File) -> tuple[_Reader, dict[str, RObject]]:
    objects, declared = parse(file)
    reader = _Reader(sheet, sheet.settings.encoding or declared or "utf-8")
    tables: dict[str, RObject] = {}
    for name, table in (found for each in objects for found in reader.tables(*each)):
        tables[f"{name}/{len(tables) + 1}" if name in tables else name] = table
    if not tables:
        raise MsltError(
            f"{file.name} holds no data frame, matrix or array. In R, save the table with "
            "saveRDS(as.data.frame(x), FILE)."
        )
    return reader, tables
