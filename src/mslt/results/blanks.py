"""Groups that get blank rows and a reason: those that cannot be computed, and those suppressed."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Ints
from mslt.core.cohorts import Cohort
from mslt.errors import GroupFailure, MsltError
from mslt.inputs.groups import with_groups
from mslt.notes import Note, warn
from mslt.phrases import count
from mslt.results.data import Block, Gap, Source, TableData
from mslt.results.sampling import named_groups

REASON = "reason"
SUPPRESSED = "Suppressed: "
BLANK_NOTES = ("blank-groups", "suppressed")
Found = TypeVar("Found")


@dataclass(frozen=True)
class _Later(Source):
    """The groups of a source from the one at `first` on."""

    inner: Source
    first: int

    @property
    def cells(self) -> int:
        return self.inner.cells

    def estimate(self, groups: slice) -> Cohort:
        return self.inner.estimate(self._moved(groups))

    def sample(self, groups: slice, draws: slice) -> Cohort:
        return self.inner.sample(self._moved(groups), draws)

    def gaps(self, groups: slice) -> Sequence[Gap]:
        found = self.inner.gaps(self._moved(groups))
        return [replace(gap, group=gap.group - self.first) for gap in found]

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> Cohort:
        own = [replace(gap, group=gap.group + self.first) for gap in gaps]
        return self.inner.probe(self._moved(groups), own)

    def _moved(self, groups: slice) -> slice:
        return slice(groups.start + self.first, groups.stop + self.first)


def blanked(data: TableData, reasons: Mapping[int, str]) -> TableData:
    """Take some groups' tables out, so that no result or saved file has their figures."""
    if not reasons:
        return data
    blocks = tuple(part for block in data.blocks for part in _without(block, list(reasons)))
    if not blocks:
        raise MsltError(f"No group is left. {reasons[min(reasons)]}")
    assert data.screening is not None
    screening = replace(data.screening, blanks={**data.blanks, **reasons})
    return replace(data, blocks=blocks, screening=screening)


def with_blank_rows(
    frame: pd.DataFrame, owners: Ints, labels: pd.DataFrame, reasons: Mapping[int, str], value: str
) -> pd.DataFrame:
    """Add rows without values for the sets of `labels` that have a reason, and that column.

    `owners` are the places in `labels` of the frame's rows. The columns between the labels and
    `value` say which rows a set has.
    """
    if reasons and not len(frame):
        raise MsltError(f"No group is left. {reasons[min(reasons)]}")
    if reasons:
        names = frame.columns[labels.shape[1] : list(frame.columns).index(value)]
        rows = frame.loc[owners == np.bincount(owners).argmax(), names]
        blank = np.repeat(sorted(reasons), len(rows))
        rows = rows.iloc[np.tile(np.arange(len(rows)), len(reasons))]
        frame = pd.concat([frame, with_groups(labels.iloc[blank], rows)], ignore_index=True)
        owners = np.append(owners, blank)
    whole = with_groups(frame, reason_column(reasons, len(labels)).iloc[owners])
    return whole.iloc[np.argsort(owners, kind="stable")].reset_index(drop=True)


def without_blank_rows(data: TableData, frame: pd.DataFrame) -> pd.DataFrame:
    if not data.has_reasons or REASON not in frame:
        return frame
    return frame[frame[REASON].isna()].drop(columns=REASON)


def reason_column(reasons: Mapping[int, str], size: int) -> pd.DataFrame:
    """Return what is wrong with each group. The remedy, which follows it, is left to a warning."""
    texts = [reasons[g].split(". ")[0].rstrip(".") if g in reasons else None for g in range(size)]
    return pd.DataFrame({REASON: pd.Series(texts, dtype=object)})


class Comparisons:
    """Gathers a frame for each of several sets of groups, with blank rows where one has failed."""

    def __init__(self, data: TableData, labels: pd.DataFrame) -> None:
        self._data, self._labels = data, labels
        self._frames: dict[int, pd.DataFrame] = {}
        self._reasons: dict[int, str] = {}

    def attempt(self, place: int, groups: Sequence[int], work: Callable[[], Found]) -> Found | None:
        """Return what `work` finds, or None if one of the groups has no figures."""
        try:
            return work()
        except GroupFailure as error:
            known = [self._data.blanks[group] for group in groups if group in self._data.blanks]
            if len(self._labels) == 1 or not (known or self._data.keeps_going):
                raise
            self._reasons[place] = known[0] if known else str(error)
            if len(self._reasons) == len(self._labels):
                raise MsltError(f"No comparison is left. {self._reasons[0]}") from None
            return None

    def add(self, place: int, frame: pd.DataFrame) -> None:
        self._frames[place] = with_groups(self._labels.iloc[[place] * len(frame)], frame)

    def joined(self, notes: list[Note]) -> pd.DataFrame:
        """Return the frames, whose values are in the column "value", as one."""
        frame = pd.concat(self._frames.values(), ignore_index=True)
        if not self._data.has_reasons:
            return frame
        notes += failure_notes(self._labels, self._reasons)
        owners = np.repeat(list(self._frames), [len(each) for each in self._frames.values()])
        return with_blank_rows(frame, owners, self._labels, self._reasons, "value")


def failure_notes(labels: pd.DataFrame, reasons: Mapping[int, str]) -> list[Note]:
    """Warn of the blank rows that the user has not asked for."""
    failed = sorted(place for place, text in reasons.items() if not text.startswith(SUPPRESSED))
    if not failed:
        return []
    named = named_groups(labels, np.isin(np.arange(len(labels)), failed), 3)
    text = f"The rows of {count(len(failed), 'group')} are blank, for want of usable data: {named}."
    return [warn("blank-groups", f"{text} The first reason: {reasons[failed[0]]}")]


def rows_of(frame: pd.DataFrame, groups: pd.DataFrame) -> Bools:
    """Mark the rows of a frame that belong to some groups."""
    if groups.columns.empty or not groups.columns.isin(frame.columns).all():
        return np.zeros(len(frame), dtype=bool)
    own, wanted = (pd.MultiIndex.from_frame(f[groups.columns].astype(str)) for f in (frame, groups))
    return np.asarray(own.isin(wanted))


def _without(block: Block, groups: Sequence[int]) -> Iterator[Block]:
    kept = ~np.isin(block.groups, groups)
    for first, last in np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2):
        source = _Later(block.source, int(first)) if first else block.source
        yield replace(block, groups=block.groups[first:last], source=source)
