"""Cutting the gaps between visits into pieces, within each of which the model stands still."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mslt import limits
from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.errors import MsltError
from mslt.models.hazards.visits import Gaps
from mslt.phrases import number
from mslt.stats.paths import Paths

# Wider than any lifetime in years or months, so such ages are in days or are not ages.
WIDEST_SPAN = 2_000
# Months of unequal length, and ages rounded to two decimals, stay this near to whole months.
MONTH_TOLERANCE = 0.15
# A death takes the rate of the age that it ends, which matters where the rate jumps.
JUST_BEFORE = 1e-7


@dataclass(frozen=True)
class Pieces:
    """Paths, with the `gap` (N,) of each piece and the `age` (N,) at which it is evaluated."""

    paths: Paths
    gap: Ints
    age: Floats


def break_ages(formulas: Iterable[str], low: float, high: float) -> Floats:
    """Return the ages strictly between two at which a rate might jump or bend.

    They are the whole ages, and any number in a formula, such as the one in `I(age >= 62.5)`.
    """
    if high - low > WIDEST_SPAN:
        raise MsltError(
            f"Ages run from {number(low)} to {number(high)}. Check that they are in years, and "
            "list any code for a missing age in --missing."
        )
    named = [float(text) for formula in formulas for text in re.findall(r"\d*\.\d+", formula)]
    ages = np.union1d(np.arange(np.ceil(low), high), named)
    return ages[(ages > low + AGE_TOLERANCE) & (ages < high - AGE_TOLERANCE)]


def continuous(gaps: Gaps, breaks: Floats | None) -> Pieces:
    """Cut gaps at `breaks` and take each piece's middle age; with None, freeze age at the start."""
    starts, ends = gaps.ages, gaps.ages + gaps.lengths
    cuts = np.empty(0) if breaks is None else breaks
    first = np.searchsorted(cuts, starts + AGE_TOLERANCE)
    counts = np.maximum(np.searchsorted(cuts, ends - AGE_TOLERANCE) - first, 0) + 1
    gap, place = _number(counts + gaps.ends_dated)
    edges = np.concatenate([[-np.inf], cuts, [np.inf, np.inf]])
    low = np.where(place == 0, starts[gap], edges[first[gap] + place])
    high = np.where(place >= counts[gap] - 1, ends[gap], edges[first[gap] + place + 1])

    instant = place == counts[gap]
    widths = np.where(instant, 1.0, high - low)
    ages = np.where(instant, high - JUST_BEFORE, high - widths / 2)
    fatal = instant | gaps.ends_undated[gap]
    paths = Paths(gaps.start, gaps.end, gaps.dated, gaps.path[gap], widths, fatal)
    return Pieces(paths, gap, starts[gap] if breaks is None else ages)


def embedded(gaps: Gaps, months: int, advancing: bool) -> Pieces:
    """Cut gaps into steps of some months, each evaluated at the age at which it starts.

    What is left over is a fraction of a step. A dated death comes at the end of a whole one.
    """
    lengths = gaps.lengths * 12
    if np.abs(lengths - lengths.round()).max() <= MONTH_TOLERANCE:
        lengths = np.where(lengths.round() > 0, lengths.round(), lengths)
    steps, dated = lengths / months, gaps.ends_dated
    counts = np.maximum(np.ceil(steps - 1e-6), 1).astype(np.int64)
    gap, place = _number(counts)
    widths = np.minimum(np.where(dated, counts, steps)[gap] - place, 1.0)
    fatal = (dated[gap] & (place == counts[gap] - 1)) | gaps.ends_undated[gap]
    instant = np.zeros(len(gaps.dated), dtype=bool)
    paths = Paths(gaps.start, gaps.end, instant, gaps.path[gap], widths, fatal)
    # Rounded, so that twelve steps of a month reach a birthday exactly.
    return Pieces(paths, gap, np.round(gaps.ages[gap] + advancing * place * months / 12, 10))


def _number(counts: Ints) -> tuple[Ints, Ints]:
    """Return the gap of each piece, and its place there, given each gap's number of pieces."""
    limits.check("table cells", 5 * int(counts.sum()))
    gap = np.repeat(np.arange(len(counts)), counts)
    return gap, np.arange(len(gap)) - (np.cumsum(counts) - counts)[gap]
