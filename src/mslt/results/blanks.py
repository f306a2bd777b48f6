"""Groups that get blank rows and a reason: those that cannot be computed, and those suppressed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Ints
from mslt.core.cohorts import Cohort
from mslt.errors import MsltError
from mslt.inputs.groups import with_groups
from mslt.notes import Note, warn
from mslt.phrases import count, listing, pairs
from mslt.results.data import Block, Gap, Source, TableData

REASON = "reason"
SUPPRESSED = "Suppressed: "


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
    return replace(data, blocks=blocks, blanks={**data.blanks, **reasons})


def with_blank_rows(
    frame: pd.DataFrame, owners: Ints, labels: pd.DataFrame, reasons: Mapping[int, str], value: str
) -> pd.DataFrame:
    """Add rows without values for the sets of `labels` that have a reason, and that column.

    `owners` are the places in `labels` of the frame's rows, which are in that order.
    """
    if not len(frame):
        raise MsltError(f"No group is left. {reasons[min(reasons)]}")
    names = frame.columns[labels.shape[1] : list(frame.columns).index(value)]
    rows = frame.loc[owners == np.bincount(owners).argmax(), names]
    blank = np.repeat(np.array(sorted(reasons), dtype=np.int64), len(rows))
    added = with_groups(labels.iloc[blank], rows.iloc[np.tile(np.arange(len(rows)), len(reasons))])
    every = np.append(owners, blank)
    whole = pd.concat([frame, added], ignore_index=True) if reasons else frame
    texts = pd.Series([reasons.get(place) for place in range(len(labels))], dtype=object)
    whole = with_groups(whole, pd.DataFrame({REASON: texts.to_numpy()[every]}))
    return whole.iloc[np.argsort(every, kind="stable")].reset_index(drop=True)


def has_reasons(data: TableData) -> bool:
    """Say whether results have the column of reasons, which does not depend on the data."""
    return bool(data.keep_going or data.blanks or "suppressed" in data.traits)


def failure_notes(labels: pd.DataFrame, reasons: Mapping[int, str]) -> list[Note]:
    """Warn of the blank rows that the user has not asked for."""
    failed = sorted(place for place, text in reasons.items() if not text.startswith(SUPPRESSED))
    if not failed:
        return []
    named = listing((f"({pairs(row)})" for row in labels.iloc[failed].to_dict("records")), 3)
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
