"""The length of one step between waves, and the classes and groups that ages fall into."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs import syntax
from mslt.notes import Note, warn
from mslt.phrases import number

DURATION, ORIGIN = "duration", "origin"
# Ages typed to three decimals, such as months, still count as even.
AGE_ROUNDING = 2e-3


@dataclass(frozen=True)
class Step:
    """A step in years, and how far the time between two visits may differ from it."""

    years: float
    tolerance: float

    def matches(self, gaps: Floats) -> Bools:
        return np.abs(gaps - self.years) <= self.tolerance + 1e-9

    @property
    def class_width(self) -> float:
        """Ages are counted in single years, or in steps if those are shorter."""
        return min(self.years, 1.0)

    def first_age(self, ages: Floats) -> float:
        """Return the youngest age where ages are on a grid, else the start of its class."""
        width, youngest = self.class_width, float(ages.min())
        if is_even(ages, width):
            return youngest
        return float(age_classes(ages.min(), 0.0, width) * width)


def make_step(years: float, tolerance: float | None) -> Step:
    years = options.positive("--step", years)
    months = round(12 * years)
    if months and abs(years - months / 12) < AGE_ROUNDING:
        years = months / 12
    slack = years / 4 if tolerance is None else options.finite("--tolerance", tolerance)
    if not 0 <= slack < years:
        raise MsltError(f"--tolerance must be at least 0 and below the step, {number(years)}.")
    return Step(years, slack)


def is_even(ages: Floats, width: float) -> bool:
    steps = (ages - ages.min()) / width
    return bool(np.abs(steps - np.round(steps)).max() * width < AGE_ROUNDING)


def age_classes(ages: Floats, first: float, width: float) -> Ints:
    """Number the classes of a given width, with 0 for the one that starts at `first`."""
    return np.floor((ages - first + min(AGE_ROUNDING, width / 10)) / width).astype(np.int64)


def class_notes(ages: Floats, weights: Floats, first: float, width: float) -> list[Note]:
    """Say how much older the people behind observed shares are than the table takes them to be."""
    late = float(
        np.average(ages - first - age_classes(ages, first, width) * width, weights=weights)
    )
    text = (
        f"Steps begin on average {late:.1f} years into their age class, so each row of the table "
        "is in effect for people that much older. A --formula uses the ages themselves."
    )
    return [] if late < 0.25 else [(Note if late < 0.75 else warn)("age-classes", text)]


@dataclass(frozen=True)
class AgeGroups:
    """Groups such as 60-64, by their first and last whole ages. An open one's last is inf."""

    firsts: Floats
    lasts: Floats

    @classmethod
    def of(cls, starts: Floats, ends: Floats) -> "AgeGroups | None":
        """Take each row's exact ages, with no end for a plain number. None if none is a group."""
        firsts, row = np.unique(starts, return_index=True)
        lasts = np.fmax(ends[row] - 1, firsts)
        return cls(firsts, lasts) if (lasts > firsts).any() else None

    @property
    def width(self) -> float | None:
        """The years in each closed group, if they are all alike."""
        widths = np.unique((self.lasts - self.firsts)[np.isfinite(self.lasts)]) + 1
        return float(widths[0]) if len(widths) == 1 else None

    @property
    def oldest(self) -> float:
        return float(self._closed_lasts[-1])

    def ages_in(
        self, formula: str, age_names: Collection[str], starts: Floats, notes: list[Note]
    ) -> Floats:
        """Return the ages that a formula sees, for rows in the groups that begin at `starts`."""
        terms = syntax.check(formula)
        if set(terms.variables).isdisjoint(age_names):
            return starts
        if not terms.grouped.isdisjoint(age_names):
            notes.append(
                Note(
                    "age-groups",
                    f"In {formula!r}, age is the first of its group, so that a dummy covers all of "
                    "it.",
                )
            )
            return starts
        notes.append(
            Note(
                "age-groups",
                f"In {formula!r}, age is the middle of its group, such as 62 for 60-64.",
            )
        )
        if np.isinf(self.lasts[-1]):
            first, middle = self.firsts[-1], self.middles(self.firsts)[-1]
            notes.append(
                warn(
                    "open-age-group",
                    f"Steps at {number(first)}+ are placed at {number(middle)}. If "
                    "their mean age is far from that, write it in place of the label.",
                )
            )
        return self.middles(starts)

    def middles(self, starts: Floats) -> Floats:
        return ((self.firsts + self._closed_lasts) / 2)[np.searchsorted(self.firsts, starts)]

    @property
    def _closed_lasts(self) -> Floats:
        """Make an open group as wide as the one before it."""
        before = np.diff(self.firsts, prepend=self.firsts[0] - 1)
        return np.where(np.isinf(self.lasts), self.firsts + np.maximum(before - 1, 0), self.lasts)
