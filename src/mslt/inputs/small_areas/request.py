"""What the user asks to be done with thin counts, and the groups that pooling makes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from mslt import options
from mslt.arguments import flag_of
from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.groups import Failures
from mslt.inputs.states import ALL
from mslt.io.columns import natural_order
from mslt.io.sheet import Sheet
from mslt.phrases import choose, fold, listing, number, position

THRESHOLDS = ("deaths", "respondents", "exposure")
OVERLAP = "overlapping-windows"


@dataclass(frozen=True)
class SmallAreas:
    """The options of `flags.SMALL_AREAS`, in its order."""

    smooth: bool = False
    smooth_penalty: float | None = None
    borrow: str | None = None
    extend: options.OldAgeLaw | None = None
    extend_from: float | None = None
    window: options.Assignments = None
    total: str | None = None
    keep_going: bool = False
    suppress: options.Assignments | float = None

    @cached_property
    def failures(self) -> Failures:
        return Failures(bool(self.keep_going))

    @property
    def smooths(self) -> bool:
        return bool(self.smooth or self.borrow)

    @property
    def models(self) -> bool:
        return bool(self.smooths or self.extend)

    @property
    def shares_ages(self) -> bool:
        """Whether groups are combined or fitted at once, and so need the same age groups."""
        return bool(self.smooths or self.window or self.total)

    @property
    def flag(self) -> str:
        """The first flag given that changes the counts; "" if there is none."""
        names = ("borrow", "smooth", "extend", "window", "total")
        return next((flag_of(name) for name in names if getattr(self, name)), "")

    def check_interval(self, interval: str | None) -> None:
        if interval == "delta" and self.flag:
            raise MsltError(
                f"{self.flag} makes rates share their errors, which --interval delta does not "
                "follow. Give --draws 1000 in its place."
            )

    @property
    def span(self) -> tuple[str, int]:
        """Read `--window year=3`."""
        given = options.assignments("--window", self.window)
        size = options.finite("--window", next(iter(given.values()), 0))
        if len(given) != 1 or size < 2 or size % 1:
            raise MsltError("--window needs one column and a count of 2 or more, as in year=3.")
        return str(next(iter(given))), int(size)

    @property
    def thresholds(self) -> dict[str, float]:
        """Read `--suppress`: the least of each count that a group must have to be shown."""
        given: Any = self.suppress
        if given is None:
            return {}
        is_number = not (isinstance(given, Mapping | list | tuple) or "=" in str(given))
        named = {"deaths": given} if is_number else options.assignments("--suppress", given)
        return {
            choose("--suppress", name, THRESHOLDS): options.positive("--suppress", value)
            for name, value in named.items()
        }

    def within(self, groups: pd.DataFrame) -> Self:
        """Return what is asked of a side file, which may lack some of the study's groups."""
        return replace(
            self,
            smooth=self.smooths,
            borrow=column_of(groups, self.borrow),
            total=column_of(groups, self.total),
            window=self.window if self.window and column_of(groups, self.span[0]) else None,
        )

    def needs_counts(self, name: str, columns: str) -> MsltError:
        return MsltError(
            f"{self.flag} needs counts, which say how precise each value is, and {name} has none. "
            f"Give {columns}, or leave it out."
        )

    def check(self, groups: pd.DataFrame) -> None:
        """Refuse a column that defines no groups."""
        named = {"borrow": self.borrow, "total": self.total}
        for option, name in (named | {"window": self.span[0] if self.window else None}).items():
            if name and column_of(groups, name) is None:
                raise MsltError(
                    f"{flag_of(option)} names {name!r}, which is not a column of --by "
                    f"({listing(groups.columns) or 'none is given'}). Add it there."
                )
        if self.window and fold(self.span[0]) in map(fold, named.values()):
            raise MsltError(
                f"Windows of {self.span[0]} overlap, so --borrow and --total cannot treat them as "
                "areas. Name another column."
            )


@dataclass(frozen=True)
class Pooling:
    """New groups, and each pair of a `new` group and an `old` one in it, sorted by the first."""

    frame: pd.DataFrame
    new: Ints
    old: Ints

    @classmethod
    def none(cls, frame: pd.DataFrame) -> Self:
        return cls(frame, np.arange(len(frame)), np.arange(len(frame)))

    @property
    def firsts(self) -> Ints:
        """An old group in each new one."""
        return self.old[np.flatnonzero(np.diff(self.new, prepend=-1))]

    def span(self, group: int) -> slice:
        """Return the pairs of a new group."""
        return slice(*np.searchsorted(self.new, [group, group + 1]))

    def members(self, group: int) -> Ints:
        return self.old[self.span(group)]

    def sums(self, values: Floats) -> Floats:
        """Add up (old groups, ...) as (new groups, ...)."""
        return np.add.reduceat(values[self.old], np.flatnonzero(np.diff(self.new, prepend=-1)))

    def copies(self, codes: Ints) -> tuple[Ints, Ints]:
        """Repeat rows, given their old groups, for each new one. Returns the rows and groups."""
        order = np.argsort(self.old, kind="stable")
        sizes = np.bincount(self.old, minlength=codes.max(initial=0) + 1)
        own = sizes[codes]
        rows = np.repeat(np.arange(len(codes)), own)
        shift = (np.cumsum(sizes) - sizes)[codes] - (np.cumsum(own) - own)
        return rows, self.new[order[np.arange(len(rows)) + shift[rows]]]


def column_of(groups: pd.DataFrame, name: str | None) -> str | None:
    """Return the group column that `name` means, if there is one."""
    names = list(groups.columns)
    return names[position("", name, names)] if name and fold(name) in map(fold, names) else None


def families(groups: pd.DataFrame, column: str | None) -> Ints:
    """Number the sets of groups that differ in `column` alone."""
    others = [name for name in groups.columns if name != column]
    if not others:
        return np.zeros(len(groups), dtype=np.int64)
    return groups.groupby(others, observed=True, sort=False).ngroup().to_numpy()


def with_totals(groups: pd.DataFrame, asked: SmallAreas) -> Pooling:
    """Keep the groups, and after them add one for all the areas of each family."""
    column, own = column_of(groups, asked.total), np.arange(len(groups))
    if column is None:
        return Pooling.none(groups)
    labels = groups[column].map(number)
    if ALL in map(fold, labels):
        raise MsltError(
            f"--total adds {column}={ALL}, which the data have already. Leave out those rows with "
            f'--where "{column}!={ALL}".'
        )
    family = families(groups, column)
    totals = groups.iloc[np.unique(family, return_index=True)[1]].assign(**{column: ALL})
    frame = pd.concat([groups.assign(**{column: labels}), totals], ignore_index=True)
    order = np.argsort(family, kind="stable")
    return Pooling(frame, np.append(own, len(own) + family[order]), np.append(own, order))


def in_windows(groups: pd.DataFrame, asked: SmallAreas, sheet: Sheet) -> Pooling:
    """Replace the groups by moving windows. Those that lack a value are left out."""
    column = column_of(groups, asked.span[0]) if asked.window else None
    if column is None:
        return Pooling.none(groups)
    size, family = asked.span[1], families(groups, column)
    is_number = pd.api.types.is_numeric_dtype(groups[column])
    values = sorted(groups[column].unique().tolist(), key=None if is_number else natural_order)
    if is_number and len(values) > 2 and np.ptp(np.diff(values)) > 1e-9:
        sheet.warn(
            "uneven-windows",
            f"The values of {column} are unevenly spaced ({listing(values, 20)}), so windows "
            "span different lengths of time. If some are missing, add their rows.",
        )
    places = np.full((family.max() + 1, max(len(values), size)), -1)
    places[family, pd.Index(values).get_indexer(groups[column])] = np.arange(len(groups))
    members = np.lib.stride_tricks.sliding_window_view(places, size, axis=1).reshape(-1, size)
    is_whole = (members >= 0).all(axis=1)
    if not is_whole.any():
        raise MsltError(
            f"--window {column}={size}: no group has so many values of {column} in a row "
            f"({listing(values)}). Choose a shorter window."
        )
    if not is_whole.all():
        text = f"Left out {(~is_whole).sum():,} of the windows, which lack a value of {column}."
        sheet.warn("part-windows", text)
    members = members[is_whole]
    members = members[np.argsort(members[:, 0], kind="stable")]
    ends = groups[column].to_numpy(object)[members[:, [0, -1]]]
    frame = groups.iloc[members[:, 0]].assign(**{column: [_joined(*each) for each in ends]})
    sheet.note("windows", f"Counts are pooled in moving windows of {size} values of {column}.")
    new = np.repeat(np.arange(len(members)), size)
    return Pooling(frame.reset_index(drop=True), new, members.ravel())


def note_overlap(sheet: Sheet, asked: SmallAreas) -> None:
    if asked.window:
        sheet.note(
            OVERLAP,
            "Windows that overlap share data, but their errors count as independent, so the "
            "interval of a contrast between them is too wide. Contrast windows that are apart.",
        )


def share_data(first: Sequence[object], second: Sequence[object]) -> bool:
    """Say whether two groups' labels differ in windows that overlap, and else only by a total."""
    differing = [(number(a), number(b)) for a, b in zip(first, second, strict=True) if a != b]
    windows = [[_ends(label) for label in pair] for pair in differing if ALL not in pair]
    return bool(windows) and all(a[0] <= b[-1] and b[0] <= a[-1] for a, b in windows)


def _ends(label: str) -> list[Any]:
    """Undo `_joined`, as keys to sort by. Any other label has one end."""
    ends = label.split("-" if re.fullmatch(r"\d{4}-\d{4}", label) else " to ")
    return [natural_order(end) for end in ends]


def _joined(first: object, last: object) -> str:
    """Write 2010 to 2012, or 2000-2004 to 2005-2009, as one range."""
    spans = [re.fullmatch(r"(\d{4})(?:-(\d{4}))?", number(label)) for label in (first, last)]
    if spans[0] and spans[1]:
        return f"{spans[0][1]}-{spans[1][2] or spans[1][1]}"
    return f"{number(first)} to {number(last)}"
