"""Counts by age group: the age at which a formula takes each group's steps to begin."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mslt.arrays import Floats
from mslt.errors import warn
from mslt.models import syntax
from mslt.phrases import number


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
        self, formula: str | None, age_names: Collection[str], starts: Floats, notes: list[str]
    ) -> Floats:
        """Return the ages that a formula sees, for rows in the groups that begin at `starts`."""
        terms = syntax.check(formula or "1")
        if set(terms.variables).isdisjoint(age_names):
            return starts
        if not terms.grouped.isdisjoint(age_names):
            notes.append(
                f"In {formula!r}, age is the first of its group, so that a dummy covers all of it."
            )
            return starts
        notes.append(f"In {formula!r}, age is the middle of its group, such as 62 for 60-64.")
        if np.isinf(self.lasts[-1]):
            first, middle = self.firsts[-1], self.middles(self.firsts)[-1]
            notes.append(
                warn(
                    f"Steps at {number(first)}+ are placed at {number(middle)}. If "
                    "their mean age is far from that, write it in place of the label."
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
