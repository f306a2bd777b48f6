"""Numbers for a streamed file: a code for each distinct cell, and a hash for each person."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Ints
from mslt.grouping import times_of
from mslt.inputs.identifiers import identifiers
from mslt.io.datasets import NotStreamable, as_frame
from mslt.io.parts import TIMES

# The most distinct values of a column, or kinds of step.
MOST_DISTINCT = 2_000_000
# Most values first occur within so many rows.
EARLY_ROWS = 10_000
_NEVER = np.iinfo(np.int64).max
# 2**64 over the golden ratio: its multiples scatter any run of numbers.
_SCATTER = np.uint64(0x9E3779B97F4A7C15)


def check_distinct(size: int, what: str) -> None:
    if size > MOST_DISTINCT:
        raise NotStreamable(
            f"it has more than {MOST_DISTINCT:,} different {what}. Round ages and continuous "
            "covariates, or group them."
        )


def narrow(numbers: Ints) -> Ints:
    """Hold whole numbers in as few bytes as they need. Each batch may need others."""
    widest = min(int(numbers.min(initial=0)), -int(numbers.max(initial=0)) - 1)
    return numbers.astype(np.min_scalar_type(widest))


class Coder:
    """Numbers the distinct `values` in one piece of a column, batch by batch.

    `times` and `firsts` (2, values) have each one's count and first row: among all the rows, then
    among those that `--where` keeps.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.values: Any = None
        self.times = self.firsts = np.zeros((2, 0), dtype=np.int64)

    def code(self, column: Any, rows: Ints, kept: Bools | None) -> Ints:
        import pyarrow as pa

        column = column.combine_chunks()
        column = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        values = pa.concat_arrays([column.dictionary, pa.nulls(1, column.dictionary.type)])
        own = column.indices.fill_null(len(values) - 1) if column.null_count else column.indices
        lookup, codes = narrow(self.add(values)), own.to_numpy()
        is_same = np.array_equal(lookup, np.arange(len(lookup)))
        codes = codes.astype(lookup.dtype) if is_same else lookup.take(codes)
        views: list[Any] = [slice(None)] if kept is None else [slice(None), kept]
        for view, some in enumerate(views):
            times = times_of(seen := codes[some], self.times.shape[1])
            for early in (slice(EARLY_ROWS), slice(None)):
                if times[self.firsts[view] == _NEVER].any():
                    np.minimum.at(self.firsts[view], seen[early], rows[some][early])
            self.times[view] += times
        if kept is None:
            self.times[1], self.firsts[1] = self.times[0], self.firsts[0]
        return codes

    def add(self, values: Any) -> Ints:
        """Return the codes of some values, and make room for those that are new."""
        import pyarrow as pa

        known = self.times.shape[1]
        every = pa.concat_arrays([self.values, values]) if known else values
        encoded = every.dictionary_encode(null_encoding="encode")
        self.values, more = encoded.dictionary, ((0, 0), (0, len(encoded.dictionary) - known))
        check_distinct(len(self.values), f"values of {self.name}")
        self.times = np.pad(self.times, more)
        self.firsts = np.pad(self.firsts, more, constant_values=_NEVER)
        return encoded.indices.to_numpy()[known:]


@dataclass(frozen=True)
class Codes:
    """A column's `tallies`, of all rows and of those kept, and the places of each piece's codes.

    The codes of a piece begin at its offset in each of `lookups`.
    """

    tallies: Sequence[pd.DataFrame]
    lookups: Sequence[Ints]
    offsets: Ints

    @classmethod
    def of(cls, name: str, pieces: Sequence[Coder]) -> "Codes":
        import pyarrow as pa

        whole, codes = Coder(name), []
        for piece in (piece for piece in pieces if piece.times.size):
            codes.append(own := whole.add(piece.values))
            whole.times[:, own] += piece.times
            whole.firsts[:, own] = np.minimum(whole.firsts[:, own], piece.firsts)
        tallies, lookups = [], []
        for times, firsts in zip(whole.times, whole.firsts, strict=True):
            order = np.argsort(firsts)
            seen = order[: np.count_nonzero(times)]
            cells = pa.table({name: whole.values.take(seen), TIMES: times[seen]})
            tallies.append(as_frame(cells).set_axis(firsts[seen]))
            lookups.append(np.argsort(order)[np.concatenate(codes)])
        return cls(tallies, lookups, np.cumsum([0, *(piece.times.shape[1] for piece in pieces)]))

    def places(self, piece: Ints, codes: Ints, is_kept: bool) -> Ints:
        """Return each row's place in a tally, given its piece of the file and its code there."""
        return self.lookups[is_kept].take(self.offsets.take(piece) + codes)


def hashed(ids: Any) -> Ints:
    """Return 32 bits for each identifier in an Arrow column, the same on every machine."""
    import pyarrow as pa

    if pa.types.is_integer(ids.type):
        numbers = (ids.fill_null(0) if ids.null_count else ids).to_numpy().astype(np.uint64)
    elif pa.types.is_floating(ids.type):
        numbers = (ids.to_numpy().astype(float) + 0.0).view(np.uint64)
    else:
        if not (pa.types.is_binary(ids.type) or pa.types.is_fixed_size_binary(ids.type)):
            ids = _loosely(ids.cast(pa.large_string()))
        numbers = _words(ids.cast(pa.large_binary()).fill_null(b"").combine_chunks())
    numbers *= _SCATTER
    halves = numbers.astype("<u8", copy=False).view("<u4")
    folded = halves[::2] ^ halves[1::2]
    folded *= np.uint32(_SCATTER >> np.uint64(32))
    return folded


def _loosely(texts: Any) -> Any:
    """Give one spelling to identifiers that are the same, or that `check_alike` must compare."""
    import pyarrow as pa
    import pyarrow.compute as pc

    texts = pc.utf8_trim_whitespace(texts).fill_null("").combine_chunks()
    if any(pc.any(pc.match_substring(texts, sign)).as_py() for sign in ".+"):
        coded = texts.dictionary_encode()
        spelled = identifiers(pd.Index(coded.dictionary.to_pandas()))
        texts = pa.array(spelled.tolist(), texts.type).take(coded.indices)
    return pa.chunked_array([pc.ascii_ltrim(pc.utf8_lower(texts), "0")])


def _words(texts: Any) -> Ints:
    """Fold each text into one number, eight bytes at a time. Arrow has no such function."""
    ends = np.frombuffer(texts.buffers()[1], np.int64)[texts.offset :][: len(texts) + 1]
    content = np.append(np.frombuffer(texts.buffers()[2] or b"", np.uint8), np.zeros(8, np.uint8))
    words = np.ndarray(len(content) - 7, "<u8", content, strides=(1,))
    masks = np.array([2 ** (8 * size) - 1 for size in range(9)], dtype=np.uint64)
    sums, lengths = np.zeros(len(texts), dtype=np.uint64), np.diff(ends)
    for at in range(0, lengths.max(initial=0), 8):
        own = np.flatnonzero(lengths > at)
        word = words[ends[own] + at] & masks[(lengths[own] - at).clip(max=8)]
        sums[own] = sums[own] * _SCATTER + word
    return sums
