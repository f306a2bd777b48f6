"""The intervals between visits, and the pieces of them within which the model stands still."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt import limits
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.compiling import UNKNOWN_END
from mslt.errors import MsltError
from mslt.inputs.histories import Histories
from mslt.inputs.records import ALIVE, NO_STATE, UNKNOWN, check_weighted
from mslt.inputs.visits import Visits
from mslt.phrases import count, listing, number
from mslt.stats.paths import Paths

# Wider than any lifetime in years or months, so such ages are in days or are not ages.
WIDEST_SPAN = 2_000
# Months of unequal length, and ages rounded to two decimals, stay this near to whole months.
MONTH_TOLERANCE = 0.15
# A death takes the rate of the age that it ends, which matters where the rate jumps.
JUST_BEFORE = 1e-7


@dataclass(frozen=True)
class VisitIntervals:
    """G gaps between neighbouring visits, joined into R paths from one known state to the next.

    Attributes
    ----------
    visit : (G,)
        The visit in `histories` that opens each gap.
    source : (G,)
        The visit that gives each gap its covariates.
    path : (G,)
    dated : (R,)
        Whether the path ends in an absorbing state at an exact age.
    """

    histories: Histories
    visit: Ints
    source: Ints
    path: Ints
    dated: Bools

    @property
    def opens(self) -> Bools:
        """Mark the first gap of each path."""
        return np.diff(self.path, prepend=-1) > 0

    @property
    def rows(self) -> Ints:
        """The row of the sheet that opens each path."""
        return self.histories.rows[self.visit[self.opens]]

    @property
    def closes(self) -> Bools:
        return np.append(self.opens[1:], True)

    @property
    def start(self) -> Ints:
        return self.histories.state[self.visit[self.opens]]

    @property
    def end(self) -> Ints:
        state = self.histories.state[self.visit[self.closes] + 1]
        return np.where(state < 0, UNKNOWN_END, state)

    @property
    def ends_dated(self) -> Bools:
        """Mark the gaps that end at the exact age of a death."""
        return self.closes & self.dated[self.path]

    @property
    def ends_undated(self) -> Bools:
        """Mark the gaps at some time in which the person died."""
        dies = self.histories.state[self.visit + 1] >= len(self.histories.states.living)
        return dies & ~self.dated[self.path]

    @property
    def ages(self) -> Floats:
        """The age at which each gap opens."""
        return self.histories.age[self.visit]

    @property
    def lengths(self) -> Floats:
        return self.histories.age[self.visit + 1] - self.ages

    @property
    def age_span(self) -> tuple[float, float]:
        return float(self.ages.min()), float((self.ages + self.lengths).max())

    def where(self, path: int) -> str:
        """Name the person and the rows at the two ends of a path."""
        visits = self.visit[self.path == path]
        return self.histories.where(visits[0], visits[-1] + 1)


def recorded(visits: Visits) -> tuple[Histories, Ints | None]:
    """Return the histories to fit, with no blank state, and any period of each of their records."""
    histories, period = visits.followed(_settle_blanks(visits)), None
    is_vague = histories.dies & (histories.earliest < histories.age)
    if spanned := int((is_vague & np.isfinite(histories.earliest)).sum()):
        histories.sheet.note(
            "vague-deaths",
            f"{count(spanned, 'death')} known by year or month may lie anywhere in it.",
        )
        earliest = np.roll(histories.earliest, -1)
        shows_life = (
            histories.has_next & np.roll(is_vague, -1) & (earliest > histories.age + AGE_TOLERANCE)
        )
        histories = histories.alive_at(shows_life, earliest)
    if len(visits.bounds):
        histories, period = visits.in_periods(histories)
    return histories, period


def find_intervals(
    histories: Histories, covariates: pd.DataFrame, is_weighted: Bools
) -> VisitIntervals:
    """Join visits into paths, and account for the rows that none uses.

    `covariates`, and `is_weighted` for a weight other than 0, have a row for each visit.
    """
    visits = np.arange(len(histories.rows))
    known = histories.state >= 0
    complete = covariates.notna().all(axis=1).to_numpy()
    opener = np.maximum.accumulate(np.where(known, visits, 0))
    has_start = known[opener] & (histories.person[opener] == histories.person)
    usable = histories.has_next & has_start & complete[opener] & is_weighted[opener]
    used = usable | np.roll(usable, 1)

    alone = ~histories.has_next & ~np.roll(histories.has_next, 1)
    # A history's last row is lost for the same reason as the gap before it.
    blamed = np.where(histories.has_next, visits, visits - 1)
    blanks = listing(covariates.columns[covariates.isna().any()])
    # A death that is dated in a column of its own shares its row with the visit before.
    account, left = histories.account, ~used & (np.diff(histories.rows, prepend=-1) != 0)
    lost, no_weight = ~used & histories.dies & is_weighted, "weight 0"
    for reason, marks in {
        "the person's only visit": alone,
        "no known state before it": ~has_start[blamed],
        no_weight: ~is_weighted[opener[blamed]],
        f"no value for {blanks}": ~complete[opener[blamed]],
    }.items():
        deaths = 0 if reason == no_weight else int((lost & marks).sum())
        account = account.without(reason, int((left & marks).sum()), deaths)
        left, lost = left & ~marks, lost & ~marks
    if incomplete := int((histories.has_next & known & ~complete & is_weighted).sum()):
        histories.sheet.note(
            "rows-left-out",
            f"Left out {count(incomplete, 'gap')} whose earlier visit has no value for {blanks}.",
        )
    goes_on = histories.has_next & known
    reached = np.roll(histories.state, -1)[usable]
    check_weighted(
        histories.sheet,
        histories.states.living,
        histories.state[goes_on],
        is_weighted[goes_on],
        reached,
    )
    visit = np.flatnonzero(usable)
    if not len(visit):
        raise MsltError(
            f"{histories.sheet.name}: nobody is seen in a known state and then seen again, so "
            f"there is nothing to fit. {account.summary()} Check --id, --age and --state."
        )

    source = np.maximum.accumulate(np.where(complete, visits, 0))[visit]
    if carried := int((source != visit).sum()):
        histories.sheet.note(
            "covariates",
            f"At {count(carried, 'visit')} with an unknown state and a blank covariate, the "
            "covariates of the visit before are kept.",
        )
    path = np.cumsum(known[visit]) - 1
    last = visit[np.append(known[visit[1:]], True)] + 1
    dies = histories.state[last] >= len(histories.states.living)
    dated = dies & (histories.earliest[last] >= histories.age[last])
    return VisitIntervals(replace(histories, account=account), visit, source, path, dated)


def _settle_blanks(visits: Visits) -> Histories:
    """Keep a blank state only where a later row shows that the person was alive at it."""
    histories = visits.histories
    blank, person = histories.state == UNKNOWN, histories.person
    if not blank.any():
        return histories
    alive_until = np.full(len(histories.people.names), -np.inf)
    np.maximum.at(alive_until, person[~blank], histories.earliest[~blank])
    doubtful = blank & (histories.age > alive_until[person])
    # A wide file has a cell for every wave, whether or not the person was sought.
    if doubtful.any() and visits.ends is None and not visits.is_wide:
        histories.sheet.warn(
            "blank-states",
            f"Left out {count(int(doubtful.sum()), 'row')} with no state, after which the "
            "person is not seen alive. If these people were known to be alive, leaving them "
            "out overstates mortality: add --alive blank.",
        )
    settled = replace(histories, state=np.where(blank, ALIVE, histories.state))
    return settled.without(doubtful, NO_STATE)


@dataclass(frozen=True)
class Pieces:
    """Paths, with each piece's interval (N,) and the `age` (N,) at which it is evaluated."""

    paths: Paths
    interval_of: Ints
    age: Floats


def break_ages(formulas: Iterable[str], low: float, high: float) -> Floats:
    """Return the ages strictly between two at which a rate might jump or bend.

    They are the whole ages, and any number in a formula, such as the one in `I(age >= 62.5)`.
    """
    if high - low > WIDEST_SPAN:
        raise MsltError(
            f"Ages run from {number(low)} to {number(high)}. Give their unit with --time-unit, or "
            "list any code for a missing age in --missing."
        )
    named = [float(text) for formula in formulas for text in re.findall(r"\d*\.\d+", formula)]
    ages = np.union1d(np.arange(np.ceil(low), high), named)
    return ages[(ages > low + AGE_TOLERANCE) & (ages < high - AGE_TOLERANCE)]


def continuous_pieces(intervals: VisitIntervals, breaks: Floats | None) -> Pieces:
    """Cut gaps at `breaks` and take each piece's middle age; with None, freeze age at the start."""
    starts, ends = intervals.ages, intervals.ages + intervals.lengths
    cuts = np.empty(0) if breaks is None else breaks
    first = np.searchsorted(cuts, starts + AGE_TOLERANCE)
    counts = np.maximum(np.searchsorted(cuts, ends - AGE_TOLERANCE) - first, 0) + 1
    interval_of, place = _number(counts + intervals.ends_dated)
    edges = np.concatenate([[-np.inf], cuts, [np.inf, np.inf]])
    low = np.where(place == 0, starts[interval_of], edges[first[interval_of] + place])
    high = np.where(
        place >= counts[interval_of] - 1, ends[interval_of], edges[first[interval_of] + place + 1]
    )

    instant = place == counts[interval_of]
    widths = np.where(instant, 1.0, high - low)
    ages = np.where(instant, high - JUST_BEFORE, high - widths / 2)
    fatal = instant | intervals.ends_undated[interval_of]
    paths = Paths(
        intervals.start, intervals.end, intervals.dated, intervals.path[interval_of], widths, fatal
    )
    return Pieces(paths, interval_of, starts[interval_of] if breaks is None else ages)


def embedded_pieces(intervals: VisitIntervals, months: int, advancing: bool) -> Pieces:
    """Cut gaps into steps of some months, each evaluated at the age at which it starts.

    What is left over is a fraction of a step. A dated death comes at the end of a whole one.
    """
    lengths = intervals.lengths * 12
    if np.abs(lengths - lengths.round()).max() <= MONTH_TOLERANCE:
        lengths = np.where(lengths.round() > 0, lengths.round(), lengths)
    steps, dated = lengths / months, intervals.ends_dated
    counts = np.maximum(np.ceil(steps - 1e-6), 1).astype(np.int64)
    interval_of, place = _number(counts)
    widths = np.minimum(np.where(dated, counts, steps)[interval_of] - place, 1.0)
    fatal = (dated[interval_of] & (place == counts[interval_of] - 1)) | intervals.ends_undated[
        interval_of
    ]
    instant = np.zeros(len(intervals.dated), dtype=bool)
    paths = Paths(
        intervals.start, intervals.end, instant, intervals.path[interval_of], widths, fatal
    )
    # Rounded, so that twelve steps of a month reach a birthday exactly.
    return Pieces(
        paths,
        interval_of,
        np.round(intervals.ages[interval_of] + advancing * place * months / 12, 10),
    )


def _number(counts: Ints) -> tuple[Ints, Ints]:
    """Return the gap of each piece, and its place there, given each gap's number of pieces."""
    limits.check("table cells", 5 * int(counts.sum()))
    interval_of = np.repeat(np.arange(len(counts)), counts)
    return interval_of, np.arange(len(interval_of)) - (np.cumsum(counts) - counts)[interval_of]
