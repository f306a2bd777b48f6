"""The pieces of each interval between visits within which the model stands still."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.schedules import GAUSS
from mslt.methods.hazards.intervals import VisitIntervals
from mslt.stats.paths import Paths
from mslt.stats.stretches import cut, divided, numbered

# Months of unequal length, and ages rounded to two decimals, stay this near to whole months.
MONTH_TOLERANCE = 0.15
# A death takes the rate of the age that it ends, which matters where the rate jumps.
JUST_BEFORE = 1e-7
# In years. Yearly and two-yearly visits that come a little late need no extra stretch.
LONGEST_STRETCH = 1.25


@dataclass(frozen=True)
class Pieces:
    """Paths, with each piece's interval (N,) and the `age` (N,) at which it is evaluated."""

    paths: Paths
    interval_of: Ints
    age: Floats


class Stretches(NamedTuple):
    """Spans of age, each within an interval between visits, in order."""

    interval_of: Ints
    low: Floats
    high: Floats

    @classmethod
    def whole(cls, intervals: VisitIntervals) -> "Stretches":
        ages = intervals.ages
        return cls(np.arange(len(ages)), ages, ages + intervals.lengths)

    def cut_at(self, cuts: Floats, born: Floats | None = None) -> "Stretches":
        """Cut at some ages; or at calendar times, given when each interval's person was `born`."""
        zero = np.zeros(len(self.low)) if born is None else -born[self.interval_of]
        own, low, high = cut(self.low, self.high, cuts, zero)
        return Stretches(self.interval_of[own], low, high)

    def shortened(self) -> "Stretches":
        """Cut each long stretch into equal parts."""
        own, low, high = divided(self.low, self.high, LONGEST_STRETCH)
        return Stretches(self.interval_of[own], low, high)


def continuous_pieces(intervals: VisitIntervals, stretches: Stretches, halved: bool) -> Pieces:
    """Make each stretch one piece at its middle age, or two half-steps at its Gauss points."""
    interval_of, low, high = stretches
    nodes = GAUSS if halved else np.array([0.5])
    ages = (low[:, None] + (high - low)[:, None] * nodes).ravel()
    interval_of, widths = (
        interval_of.repeat(len(nodes)),
        (high - low).repeat(len(nodes)) / len(nodes),
    )

    dying = np.flatnonzero(intervals.ends_dated)
    after = np.searchsorted(interval_of, dying, side="right")
    fatal = np.insert(intervals.ends_undated[interval_of], after, True)
    ages = np.insert(ages, after, (intervals.ages + intervals.lengths)[dying] - JUST_BEFORE)
    interval_of = np.insert(interval_of, after, dying)
    paths = intervals.paths(interval_of, np.insert(widths, after, 1.0), fatal)
    return Pieces(replace(paths, halved=halved), interval_of, ages)


def embedded_pieces(intervals: VisitIntervals, months: int) -> Pieces:
    """Cut gaps into steps of some months, each evaluated at the age at which it starts.

    What is left over is a fraction of a step. A dated death comes at the end of a whole one.
    """
    lengths = intervals.lengths * 12
    if np.abs(lengths - lengths.round()).max() <= MONTH_TOLERANCE:
        lengths = np.where(lengths.round() > 0, lengths.round(), lengths)
    steps, dated = lengths / months, intervals.ends_dated
    counts = np.maximum(np.ceil(steps - 1e-6), 1).astype(np.int64)
    interval_of, place = numbered(counts)
    widths = np.minimum(np.where(dated, counts, steps)[interval_of] - place, 1.0)
    is_last = place == counts[interval_of] - 1
    fatal = (dated[interval_of] & is_last) | intervals.ends_undated[interval_of]
    paths = intervals.paths(interval_of, widths, fatal)
    # Rounded, so that twelve steps of a month reach a birthday exactly.
    ages = np.round(intervals.ages[interval_of] + place * months / 12, 10)
    return Pieces(replace(paths, instant=np.zeros_like(paths.instant)), interval_of, ages)
