"""pandas's parser on a large, regular text, with checks for what that parser would hide."""

import io
import warnings
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import cached_property, partial
from mmap import mmap
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools
from mslt.io.cells import FIRST_ROWS, is_typed
from mslt.io.columns import natural_order
from mslt.io.files import meanwhile

# Bytes to a pass: with two scratch arrays, they stay in the cache.
PART = 2**18
FEW_LABELS = 100


@dataclass(frozen=True)
class Marks:
    """What a file holds anywhere that pandas's parser would hide: 01, quotation marks, NUL."""

    leading_zeros: bool
    quotes: bool
    zero_bytes: bool


@dataclass(frozen=True)
class Parser:
    """pandas's parser on the lines of `content` after the first `skipped`."""

    content: bytes | mmap
    path: str | None
    separator: str
    skipped: int
    names: list[str]
    marks: Future[Marks]
    spelled: dict[str, pd.Series] = field(default_factory=dict)

    def table(self, blanks: dict[int, list[str]], all_text: bool) -> pd.DataFrame | None:
        """Parse the columns in `blanks` as numbers if they all prove to be, and others as text."""
        try:
            frame = self._parse(dtype=object if all_text else None, na_values=blanks)
        except (ValueError, OverflowError):
            return None
        if self.marks.result().zero_bytes:
            return None
        coded = {}
        for place, (name, column) in enumerate(frame.items()):
            if place not in blanks or not is_typed(column):
                # pandas 2 gives text as objects, so the type alone does not tell.
                is_text = all_text or pd.api.types.infer_dtype(column, skipna=False) == "string"
                text = column if is_text and place not in blanks else self._text(name)
                coded[name] = meanwhile(partial(_coded, text))
        columns = {name: coded[name].result() if name in coded else frame[name] for name in frame}
        frame = pd.DataFrame(columns, index=frame.index, copy=False)
        first, final = frame.iloc[:, 0], frame.iloc[:, -1]
        if not is_typed(first):
            labels = map(str, first.cat.categories.tolist())
            if any(each.startswith("#") or each == self.names[0] for each in labels):
                return None
        if self.marks.result().quotes:
            lines = self._count("\n") + (self.content[-1:] != b"\n")
            if lines != len(frame):
                return None
        if not _blank(final).any():
            return frame
        maybe = frame[_blank(final) & _blank(first)]
        empty = maybe.index[np.all([_blank(column) for _, column in maybe.items()], axis=0)]
        needed = (len(frame) - len(empty)) * (len(self.names) - 1)
        short = self._count(self.separator) < needed
        return None if short else frame.drop(empty)

    def respell(self, column: pd.Series, zeros_only: bool) -> pd.Series | None:
        """Return the rows of a column of numbers as text, unless that can add nothing."""
        name = str(column.name)
        if name not in self.names:
            return None
        if (zeros_only or column.dtype.kind in "iu") and not self.marks.result().leading_zeros:
            return None
        return self._text(name).loc[column.index]

    def _text(self, name: str) -> pd.Series:
        if name not in self.spelled:
            only = [self.names.index(name)]
            self.spelled[name] = self._parse(usecols=only, dtype=object, na_filter=False)[name]
        return self.spelled[name]

    @cached_property
    def _start(self) -> int:
        start = 0
        for _ in range(self.skipped):
            start = self.content.find(b"\n", start) + 1
        return start

    def _count(self, letter: str) -> int:
        text = np.frombuffer(self.content, np.uint8)[self._start :]
        parts = (text[at : at + PART] for at in range(0, len(text), PART))
        return sum(int(np.count_nonzero(part == ord(letter))) for part in parts)

    def _parse(self, **settings: Any) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                self.path or io.BytesIO(self.content[self._start :]),
                skiprows=1 if self.path else 0,
                compression=None,
                sep=self.separator,
                header=None,
                names=range(len(self.names)),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=f"{self.separator} ".encode() in self.content[:PART],
                **settings,
            )
        frame.columns = pd.Index([self.names[place] for place in frame.columns])
        frame.index = pd.RangeIndex(self.skipped + 1, self.skipped + 1 + len(frame))
        return frame


def _coded(column: pd.Series) -> pd.Categorical:
    if getattr(column.dtype, "storage", None) == "pyarrow":
        import pyarrow
        import pyarrow.compute as arrow

        # Looking up the first rows' labels is quicker than collecting all, and they often are all.
        cells = column.array.__arrow_array__()
        labels = arrow.unique(cells[:FIRST_ROWS]).drop_null()
        if len(labels) < FEW_LABELS:
            # In their final order, the codes need no second pass.
            names = sorted(labels.to_pylist(), key=natural_order)
            codes = arrow.index_in(cells, value_set=pyarrow.array(names, cells.type))
            if not codes.null_count:
                parts = [part.to_numpy() for part in codes.chunks]
                small = np.concatenate(parts, dtype=np.int8, casting="unsafe")
                return pd.Categorical.from_codes(small, names, validate=False)
    return pd.Categorical.from_codes(*pd.factorize(column), validate=False)


def _blank(column: pd.Series) -> Bools:
    return (column.isna() if is_typed(column) else column.isna() | (column == "")).to_numpy()


def scan(content: bytes | mmap, separator: str) -> Marks:
    """Look for all the marks in one pass, a part at a time while it is in the cache."""
    text = np.frombuffer(content, np.uint8)
    leading_zeros = quotes = zero_bytes = False
    # Fresh arrays for each part would take longer to get than to fill.
    scratch = np.empty((2, PART), dtype=bool)
    for at in range(0, len(text), PART):
        part = text[at : at + PART + 2]
        zero_bytes = zero_bytes or not part.min()
        quotes = quotes or content.find(b'"', at, at + PART) >= 0
        if leading_zeros:
            continue
        begins, test = scratch[:, : len(part[2:])]
        # Line ends, tabs, spaces and quotes all come before the comma.
        np.less_equal(part[:-2], ord(","), out=begins)
        if separator > ",":
            begins |= np.equal(part[:-2], ord(separator), out=test)
        begins &= np.equal(part[1:-1], ord("0"), out=test)
        begins &= np.greater_equal(part[2:], ord("0"), out=test)
        if begins.any():
            leading_zeros = bool((part[2:][begins] <= ord("9")).any())
    return Marks(leading_zeros, quotes, zero_bytes)
