"""The source behind Sullivan tables. Its draws are the small steps of the delta method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core.cohorts import StationaryCohort
from mslt.core.recursion import ratio
from mslt.core.sullivan import (
    log_rate_slopes,
    mortality_errors,
    multinomial_covariance,
    stationary_cohort,
)
from mslt.methods.sullivan.matching import Match, MatchedMortality
from mslt.methods.sullivan.prevalence import Prevalence
from mslt.phrases import number
from mslt.results.data import Gap, Source
from mslt.results.summaries import ErrorLinks
from mslt.stats.delta import DELTA_STEP, independent_parts

if TYPE_CHECKING:
    from scipy.sparse import coo_array, csr_array

NO_PREVALENCE = (
    "and the result depends on it. Fill it in, pool ages with --age-groups or --open-age, or fit "
    "it with --smooth or --borrow."
)


@dataclass(frozen=True)
class SullivanSource(Source):
    """G life tables of A intervals, with the prevalence of S states in C age groups.

    The first K sources of error move prevalence, and the next A move one interval's mortality
    each. Any further ones, which other blocks have, move nothing.

    Attributes
    ----------
    widths : (A,)
        Ends in inf where the last interval is open.
    qx, ax, mortality_errors : (G, A)
        As in `core.sullivan`.
    shares : (G, C, S)
        Prevalence outside institutions.
    institutions : (G, A, S)
        The share of everyone that is in each state because it lives in an institution.
    errors : (G, K, C or 1, S)
    reach : (K, C)
        Source `k` moves `shares[g]` by `errors[g, k]`, in the age groups that it reaches.
    all_gaps
        A gap's cell is (age group,).
    fitted_errors : (G, J, A), optional
        In place of `mortality_errors`: how J sources, from `first_fitted` on, move all intervals.
    """

    widths: Floats
    qx: Floats
    ax: Floats
    mortality_errors: Floats
    cell_of_interval: Ints
    shares: Floats
    institutions: Floats
    errors: Floats
    reach: Bools
    all_gaps: tuple[Gap, ...] = ()
    fitted_errors: Floats | None = None
    first_fitted: int = 0

    @property
    def cells(self) -> int:
        return 4 * int(self.institutions[0].size)

    def error_count(self, mortality_variance: str) -> int:
        if self.fitted_errors is not None:
            return self.first_fitted + self.fitted_errors.shape[1]
        return len(self.reach) + (mortality_variance != "none") * len(self.widths)

    def with_log_rate_errors(self, errors: Floats, first: int, mortality_variance: str) -> Self:
        slopes = log_rate_slopes(self.qx, self.ax, self.widths)
        slopes *= _is_counted(self.widths, mortality_variance)
        return replace(self, fitted_errors=errors * slopes[:, None], first_fitted=first)

    def estimate(self, groups: slice) -> StationaryCohort:
        return self._cohort(groups, self.shares[groups, None])

    def sample(self, groups: slice, draws: slice) -> StationaryCohort:
        source, downwards = np.divmod(np.arange(draws.start, draws.stop), 2)
        step = DELTA_STEP * (1 - 2 * downwards)
        shares = np.repeat(self.shares[groups, None], len(source), axis=1)
        own = source < len(self.reach)
        reached = step[own, None] * self.reach[source[own]]
        shares[:, own] += self.errors[groups][:, source[own]] * reached[..., None]
        if self.fitted_errors is not None:
            moved = (source - self.first_fitted)[:, None] == np.arange(self.fitted_errors.shape[1])
            return self._cohort(groups, shares, moved * step[:, None] @ self.fitted_errors[groups])
        interval = (source - len(self.reach))[:, None] == np.arange(len(self.widths))
        change = self.mortality_errors[groups, None] * (interval * step[:, None])
        return self._cohort(groups, shares, change)

    def gaps(self, groups: slice) -> Sequence[Gap]:
        return [gap for gap in self.all_gaps if groups.start <= gap.group < groups.stop]

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> StationaryCohort:
        shares = self.shares[groups, None].copy()
        # No two states change alike, so that no sum over some of them stays the same.
        other = np.sqrt(np.arange(2.0, shares.shape[-1] + 2)) + np.pi
        for gap in gaps:
            shares[gap.group - groups.start, 0, gap.cell[0]] = other / other.sum()
        return self._cohort(groups, shares)

    def _cohort(
        self, groups: slice, shares: Floats, change: Floats | float = 0.0
    ) -> StationaryCohort:
        institutions, is_open = self.institutions[groups, None], np.isinf(self.widths)
        outside = 1 - institutions.sum(axis=-1, keepdims=True)
        return stationary_cohort(
            self.qx[groups, None] + change * ~is_open,
            self.ax[groups, None] + change * is_open,
            self.widths,
            institutions + outside * shares[:, :, self.cell_of_interval],
        )


@dataclass(frozen=True)
class Institutions:
    """Where people in institutions are counted.

    Attributes
    ----------
    state
        A place among the states, or their number for a state of its own.
    by_interval
        Their share for each row of the life tables, if it does not come with the prevalence.
    """

    state: int
    by_interval: Floats | None


def make_source(
    match: Match,
    prevalence: Prevalence,
    mortality: MatchedMortality,
    institutions: Institutions | None,
    mortality_variance: str,
) -> SullivanSource:
    """Gather the arrays of one block."""
    grid, surveyed = match.grid, len(prevalence.states)
    widths = np.append(grid.widths[:-1], np.inf) if grid.close == "open" else grid.widths
    qx, ax, deaths = (mortality.column(name)[match.intervals] for name in ("qx", "ax", "deaths"))
    if grid.close == "die":
        qx[:, -1] = 1.0

    shares = prevalence.shares[match.cells]
    blank = np.isnan(shares).any(axis=-1)
    shares[blank] = 1 / surveyed
    size = surveyed if institutions is None else max(surveyed, institutions.state + 1)
    inside = np.zeros((*qx.shape, size))
    if institutions is not None and institutions.by_interval is not None:
        inside[..., institutions.state] = institutions.by_interval[match.intervals]
    elif institutions is not None and prevalence.institutions is not None:
        cells = match.cells[:, match.cell_of_interval]
        inside[..., institutions.state] = prevalence.institutions[cells]
    errors, reach = _prevalence_errors(match, prevalence, shares, inside[..., :surveyed])
    widened = np.eye(surveyed, size)
    return SullivanSource(
        widths,
        qx,
        ax,
        mortality_errors(qx, ax, widths, deaths) * _is_counted(widths, mortality_variance),
        match.cell_of_interval,
        shares @ widened,
        inside,
        errors @ widened,
        reach,
        tuple(_gap(prevalence, match, group, cell) for group, cell in np.argwhere(blank)),
    )


def _is_counted(widths: Floats, mortality_variance: str) -> Bools:
    return (mortality_variance == "all") | ((mortality_variance == "closed") & np.isfinite(widths))


def link_errors(
    matches: Sequence[Match], sources: Sequence[SullivanSource], prevalence: Prevalence, count: int
) -> ErrorLinks:
    """Say how the `count` sources of error of each group bear on other groups'."""
    numbers = np.arange(len(prevalence.groups.frame) * count).reshape(-1, count)
    for match, source in zip(matches, sources, strict=True):
        if source.fitted_errors is None:
            first = len(source.reach)
            shared = numbers.size + match.intervals[:, : count - first]
            numbers[match.groups, first : first + shared.shape[1]] = shared
    if prevalence.design is None:
        none = np.zeros(0, dtype=np.int64)
        return ErrorLinks(numbers, none, none, np.zeros(0))
    pairs = correlated_sources(matches, sources, prevalence, prevalence.design, count)
    kept = np.flatnonzero(pairs.row // count < pairs.col // count)
    kept = kept[np.argsort(pairs.row[kept], kind="stable")]
    return ErrorLinks(numbers, pairs.row[kept], pairs.col[kept], pairs.data[kept])


def _prevalence_errors(
    match: Match, prevalence: Prevalence, shares: Floats, inside: Floats
) -> tuple[Floats, Bools]:
    groups, cells, size = shares.shape
    free = size - 1
    if prevalence.design is not None:
        design = prevalence.design
        spans = [slice(own[0] * size, (own[-1] + 1) * size) for own in match.cells]
        parts = independent_parts(np.array([design[span, span].toarray() for span in spans]))
        errors = parts[:, : cells * free].reshape(groups, cells * free, cells, size)
        return errors, np.ones((cells * free, cells), dtype=bool)
    if prevalence.covariance is not None:
        covariance = prevalence.covariance[match.cells]
    elif prevalence.n is not None:
        # Jagger's guide takes the binomial variance at the prevalence with institutions included.
        starts = np.flatnonzero(np.diff(match.cell_of_interval, prepend=-1))
        mean = (
            np.add.reduceat(inside, starts, axis=1) / np.bincount(match.cell_of_interval)[:, None]
        )
        overall = mean + (1 - mean.sum(axis=-1, keepdims=True)) * shares
        covariance = np.nan_to_num(multinomial_covariance(overall, prevalence.n[match.cells]))
    else:
        covariance = np.zeros((groups, cells, size, size))
    errors = independent_parts(covariance)[:, :, :free].reshape(groups, cells * free, 1, size)
    return errors, np.repeat(np.eye(cells, dtype=bool), free, axis=0)


def correlated_sources(
    matches: Sequence[Match],
    sources: Sequence[SullivanSource],
    prevalence: Prevalence,
    covariance: "csr_array",
    count: int,
) -> "coo_array":
    """Turn the covariance of shares into correlations between sources, numbered by group."""
    from scipy.sparse import coo_array

    size = len(prevalence.states)
    entries = []
    for match, source in zip(matches, sources, strict=True):
        errors = source.errors[..., :size]
        # A group's errors are orthogonal, so each over its squared length recovers its source.
        inverse = np.nan_to_num(ratio(errors, (errors**2).sum(axis=(2, 3), keepdims=True)))
        group, own, place, state = np.nonzero(inverse)
        cell = place if errors.shape[2] > 1 else source.reach.argmax(axis=1)[own]
        rows, columns = match.groups[group] * count + own, match.cells[group, cell] * size + state
        entries.append((inverse[group, own, place, state], rows, columns))
    values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
    shape = (len(prevalence.groups.frame) * count, prevalence.shares.size)
    recover = coo_array((values, (rows, columns)), shape=shape).tocsr()
    return coo_array(recover @ covariance @ recover.T)


def _gap(prevalence: Prevalence, match: Match, group: int, cell: int) -> Gap:
    own, sheet = match.cells[group, cell], prevalence.sheet
    row, age = int(prevalence.rows[own]), number(prevalence.ages.start[own])
    # A cell that was added to fit other groups' ages borrows a row.
    has_row = sheet.has("prevalence") and (prevalence.rows[match.cells[group]] == row).sum() == 1
    whose = prevalence.groups.phrase(int(match.groups[group]))
    problem = f"there is no prevalence at age {age}{whose}, {NO_PREVALENCE}"
    return Gap(
        int(group), (int(cell),), f"{sheet.place(row) if has_row else sheet.name}: {problem}"
    )
