"""The intervals between visits, and the paths that they form."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.compiling import UNKNOWN_END
from mslt.errors import MsltError
from mslt.inputs.histories import Histories
from mslt.inputs.records import ALIVE, NO_STATE, UNKNOWN, check_weighted
from mslt.inputs.visits import Visits
from mslt.methods.hazards.codes import Codes
from mslt.phrases import count, listing
from mslt.stats.paths import Paths
from mslt.stats.recording import NO_RECORD


@dataclass(frozen=True)
class VisitIntervals:
    """G gaps between neighbouring visits, joined into R paths from one certain state to the next.

    Attributes
    ----------
    visit : (G,)
        The visit in `histories` and `codes` that opens each gap.
    source : (G,)
        The visit that gives each gap its covariates.
    path : (G,)
    models_first
        Whether the likelihood holds people's first states even where those are certain.
    born : (G,), optional
        The calendar time of each person's birth, where a formula needs it.
    """

    histories: Histories
    codes: Codes
    visit: Ints
    source: Ints
    path: Ints
    models_first: bool = False
    born: Floats | None = None

    @cached_property
    def legs(self) -> "VisitIntervals":
        """The same gaps, joined from one recorded state to the next, whether certain or not."""
        return replace(self, path=np.cumsum(self.codes.code[self.visit] >= 0) - 1)

    @cached_property
    def opens(self) -> Bools:
        """Mark the first gap of each path."""
        return np.diff(self.path, prepend=-1) > 0

    @property
    def closes(self) -> Bools:
        return np.append(self.opens[1:], True)

    @cached_property
    def first_visits(self) -> Ints:
        return self.visit[self.opens]

    @cached_property
    def last_visits(self) -> Ints:
        return self.visit[self.closes] + 1

    @property
    def rows(self) -> Ints:
        """The row of the sheet that opens each path."""
        return self.histories.rows[self.first_visits]

    @property
    def start(self) -> Ints:
        """The code that opens each path."""
        return self.codes.code[self.first_visits]

    @property
    def end(self) -> Ints:
        return np.maximum(self.codes.code[self.last_visits], UNKNOWN_END)

    @property
    def is_persons_first(self) -> Bools:
        return np.diff(self.histories.person[self.first_visits], prepend=-1) > 0

    @property
    def is_drawn(self) -> Bools:
        """Mark the paths whose true first state comes from the distribution of first states."""
        in_doubt = ~self.codes.is_certain[self.first_visits]
        is_modelled = (self.models_first or in_doubt.any()) and not self.codes.may_be_wrong.any()
        return in_doubt | (self.is_persons_first & is_modelled)

    @cached_property
    def dated(self) -> Bools:
        """Mark the paths that end in an absorbing state at an exact age."""
        histories = self.histories
        return (histories.dies & (histories.earliest >= histories.age))[self.last_visits]

    @property
    def ends_dated(self) -> Bools:
        """Mark the gaps that end at the exact age of a death."""
        return self.closes & self.dated[self.path]

    @property
    def ends_undated(self) -> Bools:
        """Mark the gaps at some time in which the person died."""
        return self.histories.dies[self.visit + 1] & ~self.dated[self.path]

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
        return self.histories.where(self.first_visits[path], self.last_visits[path])

    def paths(self, interval_of: Ints, widths: Floats, fatal: Bools) -> Paths:
        """Return the paths for the likelihood, given their pieces."""
        codes, ends = self.codes, self.visit + 1
        in_doubt = ((codes.code >= 0) & ~codes.is_certain & ~self.histories.dies)[ends]
        records = None
        if in_doubt.any():
            records = np.where(in_doubt, codes.records(ends), NO_RECORD)[interval_of]
            records[:-1][np.diff(interval_of) == 0] = NO_RECORD
        start = codes.records(self.first_visits, self.is_drawn)
        end = np.where(in_doubt[self.closes], UNKNOWN_END, self.end)
        return Paths(start, end, self.dated, self.path[interval_of], widths, fatal, records)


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
    histories: Histories, codes: Codes, covariates: pd.DataFrame, is_weighted: Bools
) -> VisitIntervals:
    """Join visits into paths, and account for the rows that none uses.

    `covariates`, and `is_weighted` for a weight other than 0, have a row for each visit.
    """
    visits = np.arange(len(histories.rows))
    known = histories.state >= 0
    complete = covariates.notna().all(axis=1).to_numpy()
    opener = np.maximum.accumulate(np.where(known, visits, 0))
    has_start = known[opener] & (histories.person[opener] == histories.person)
    # A path runs on through records that leave the state in doubt, whatever their rows lack.
    is_afresh, can_open = codes.is_certain | histories.is_first, known & complete & is_weighted
    afresh = np.maximum.accumulate(np.where(is_afresh, visits, 0))
    usable = histories.has_next & (np.maximum.accumulate(np.where(can_open, visits, -1)) >= afresh)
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
    if incomplete := int((histories.has_next & known & ~usable & is_weighted).sum()):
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
        (is_weighted | usable)[goes_on],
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
            f"At {count(carried, 'visit')} with an unknown or uncertain state and a blank "
            "covariate, the covariates of the visit before are kept.",
        )
    path = np.cumsum((is_afresh | ~np.roll(usable, 1))[visit]) - 1
    return VisitIntervals(replace(histories, account=account), codes, visit, source, path)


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
