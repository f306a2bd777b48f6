"""The part of a table that a question is about: ages, an end age and sets of states."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.pieces import SAME_AGE
from mslt.errors import MsltError
from mslt.inputs.grid import Grid
from mslt.inputs.states import ALL, TOTAL
from mslt.phrases import fold, number, position
from mslt.results.data import TableData

MOST_OPEN_STEPS = 10_000

At = float | str | Iterable[float] | None
Combine = str | Iterable[str] | Mapping[str, str | Iterable[str]] | None


@dataclass(frozen=True)
class View:
    """What a measure needs to label its arrays.

    Attributes
    ----------
    at
        The steps asked for.
    shown
        The steps at which a reported interval starts, up to `until`.
    until
        Years from the table's first age to the end of the count, or None.
    sets
        Names for `members` (S, M): each living state, then each combined set.
    has_formal_rates
        As for the table: its moves must be counted from its probabilities.
    between
        The ages asked for that start no reported interval. A measure is never given any: it gets a
        table that is split there.
    narrowest
        The years in the narrowest reported interval, before any split.
    groups
        The table's groups that the cohort holds, as row positions.
    adds_end
        Whether the last step is one of no length, for the last survivors, which the cohort lacks.
    """

    grid: Grid
    living: tuple[str, ...]
    absorbing: tuple[str, ...]
    at: Ints
    shown: Ints
    until: float | None
    sets: tuple[str, ...]
    members: Floats
    has_formal_rates: bool
    between: Floats
    narrowest: float
    groups: Ints | None = None
    adds_end: bool = False

    @property
    def end(self) -> float:
        """The age at which counting stops."""
        until = np.inf if self.until is None else float(self.grid.ages[0]) + self.until
        return min(until, self.grid.end)

    @property
    def stops(self) -> bool:
        """Whether the count runs to the end of a table that stops, where some are still alive."""
        return self.grid.close == "stop" and self.until is None

    @property
    def ends_later(self) -> bool:
        """Whether the count ends with some alive, at an age past the last of `later_ages`."""
        is_cut = self.until is not None or self.grid.close == "stop"
        return bool(is_cut and self.end > self.later_ages[-1] + SAME_AGE)

    def through_end(self) -> "View":
        """Turn the end of a table that stops from an age `between` steps into one more step."""
        grid, last = self.grid, len(self.grid.ages)
        shown, widths = np.append(self.shown, last), np.append(grid.widths, 0.0)
        grid = Grid(np.append(grid.ages, round(grid.end, 9)), widths, grid.close, shown)
        at, between = np.append(self.at, last), self.between[:0]
        return replace(self, grid=grid, at=at, shown=shown, between=between, adds_end=True)

    def at_ages(self, ages: Iterable[float]) -> "View":
        at, between = _steps(self.grid, self.shown, ages, self.until, False)
        return replace(self, at=at, between=between)

    def of_groups(self, some: slice) -> "View":
        assert self.groups is not None
        return replace(self, groups=self.groups[some])

    @property
    def ages(self) -> Floats:
        return self.grid.ages[self.at]

    @property
    def at_among_shown(self) -> Ints:
        return np.searchsorted(self.shown, self.at)

    @property
    def later_ages(self) -> Floats:
        return self.grid.ages[self.shown]

    @property
    def not_yet_passed(self) -> Bools:
        """Mark (ages, 1, later ages) the intervals that lie ahead of each age asked for."""
        return (self.at[:, None] <= self.shown)[:, None, :]

    @property
    def sets_and_total(self) -> tuple[str, ...]:
        return (*self.sets, TOTAL)

    def refuse_sets(self, measure: str) -> None:
        """Refuse `--combine` for a measure that has no sums over states."""
        if len(self.sets) > len(self.living):
            raise MsltError(f"--combine does not apply to --measure {measure}. Leave it out.")

    def add_up(self, values: Floats) -> Floats:
        """Turn a last axis of living states into one of `sets_and_total`."""
        combined = values @ self.members[:, len(self.living) :]
        return np.concatenate([values, combined, values.sum(axis=-1, keepdims=True)], axis=-1)

    def over_shown(self, values: Floats) -> Floats:
        """Sum (groups, draws, steps, ...) over the steps of each interval asked for."""
        return np.add.reduceat(values, self.shown, axis=2)[:, :, self.at_among_shown]


def make_view(
    data: TableData,
    grid: Grid,
    at: At,
    until: float | str | None,
    combine: Combine,
    with_end: bool = False,
) -> View:
    """Check a question against one grid.

    `at=None` is the first age. `with_end` counts the end of a table that stops among `all` ages.
    """
    shown, years = grid.reported, None
    if until is not None:
        end = _end_age(grid, until)
        shown = shown[grid.ages[shown] < end - AGE_TOLERANCE]
        years = end - float(grid.ages[0])
    sets, members = _sets(data.living, combine)
    steps, between = _steps(grid, shown, at, years, with_end)
    widths = np.add.reduceat(grid.widths, grid.reported)
    # A last interval that is open, or one fine step, is no guide to the others.
    narrowest = float((widths[:-1] if len(widths) > 1 else widths).min())
    formal = data.has_formal_rates
    return View(
        grid,
        data.living,
        data.absorbing,
        steps,
        shown,
        years,
        sets,
        members,
        formal,
        between,
        narrowest,
    )


def _end_age(grid: Grid, until: float | str) -> float:
    end = grid.meant(options.finite("--until", until))
    if end <= grid.ages[0] + AGE_TOLERANCE:
        raise MsltError(
            f"--until {number(end)} is not past the table's first age, {number(grid.ages[0])}. "
            "Give the exact age at which counting stops."
        )
    if grid.close == "stop" and end > grid.end + AGE_TOLERANCE:
        raise MsltError(
            f"--until {number(end)} is past the end of the table at {number(grid.end)}. "
            "Choose an earlier age, or let the last interval go on with --close open."
        )
    if end > grid.ages[-1] + MOST_OPEN_STEPS * grid.widths[-1]:
        raise MsltError(f"--until {number(end)} is far past any age. Leave it out to count all.")
    return end


def _steps(
    grid: Grid, shown: Ints, at: At, until: float | None, with_end: bool
) -> tuple[Ints, Floats]:
    """Return the reported steps that are asked for, and the other ages that are."""
    if at is None:
        return shown[:1], np.zeros(0)
    asked: list[Any] = options.names(at) if isinstance(at, str | Iterable) else [at]
    if not asked:
        raise MsltError("--at names no age. Give ages such as 50,65, or all.")
    if with_end and grid.close == "stop" and until is None and ALL in map(fold, asked):
        asked = [*asked, grid.end]
    ages = np.sort([grid.meant(options.finite("--at", v)) for v in asked if fold(v) != ALL])
    first = float(grid.ages[0])
    for age in ages:
        if not first - SAME_AGE <= age <= grid.end + SAME_AGE:
            end = "on" if grid.close == "open" else f"to {number(round(grid.end, 6))}"
            raise MsltError(
                f"--at {number(age)} is outside the table, which runs from age {number(first)} "
                f"{end}. Choose an age within it."
            )
        if until is not None and age > first + until + SAME_AGE:
            raise MsltError(
                f"--at {number(age)} is past --until {number(first + until)}. Lower the one, or "
                "raise the other."
            )
        if age > grid.ages[-1] + MOST_OPEN_STEPS * grid.widths[-1]:
            raise MsltError(f"--at {number(age)} is far past any age. Choose a lower one.")
    same = np.abs(ages[:, None] - grid.ages[shown]) <= SAME_AGE
    steps = shown if len(ages) < len(asked) else shown[same.any(axis=0)]
    between = ages[~same.any(axis=1)]
    return steps, between[np.diff(between, prepend=-np.inf) > SAME_AGE]


def _sets(living: tuple[str, ...], combine: Combine) -> tuple[tuple[str, ...], Floats]:
    combined = options.assignments("--combine", combine)
    members = np.eye(len(living), len(living) + len(combined))
    for column, (name, parts) in enumerate(combined.items(), start=len(living)):
        if fold(name) in {fold(taken) for taken in (*living, ALL, TOTAL)}:
            raise MsltError(f"--combine: the name {name!r} is taken. Choose another for the set.")
        for part in parts.split("+") if isinstance(parts, str) else parts:
            members[position("--combine", part, living), column] = 1.0
    return (*living, *map(str, combined)), members


def by_start(
    view: View, population: Floats | None, states: Floats | None
) -> tuple[tuple[str, ...], Floats]:
    """Stack the `all` row (G, D, ages, 1, ...) on the rows by state (G, D, ages, S, ...).

    Either may be None. Returns the labels of the `start` axis and the values.
    """
    present = [
        (names, v) for names, v in (((ALL,), population), (view.living, states)) if v is not None
    ]
    leading = np.broadcast_shapes(*(values.shape[:2] for _, values in present))
    stacked = np.concatenate(
        [np.broadcast_to(v, leading + v.shape[2:]) for _, v in present], axis=3
    )
    return tuple(name for names, _ in present for name in names), stacked
