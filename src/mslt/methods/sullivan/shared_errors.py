"""Errors that move many ages or groups at once: those of fitted schedules, and of totals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core.sullivan import multinomial_covariance
from mslt.inputs.rates import rates_of
from mslt.inputs.small_areas.estimates import area_shares
from mslt.inputs.small_areas.request import Pooling
from mslt.methods.sullivan.matching import Match, MatchedMortality
from mslt.methods.sullivan.schedules import Schedules
from mslt.methods.sullivan.source import SullivanSource, correlated_sources, link_errors
from mslt.results.summaries import ErrorLinks
from mslt.stats.delta import independent_parts

Pairs = tuple[Ints, Ints, Floats]


@dataclass(frozen=True)
class Errors:
    """What K sources of error add to N values of each of G groups.

    Attributes
    ----------
    changes : (G, K, N)
    sources : (G, K)
        Equal numbers are one source. Others are independent, but for `pairs`.
    shared
        How many of an area's first sources other areas have too.
    """

    changes: Floats
    sources: Ints
    shared: int = 0
    pairs: tuple[Pairs, ...] = ()

    def with_totals(self, totals: Pooling, parts: Floats) -> Self:
        """Add the groups that are sums of areas, whose weights are `parts` (pairs, N).

        A total keeps the shared sources, and has at most N new ones in place of its areas' own.
        """
        areas, size, cells = self.changes.shape
        if len(totals.frame) == areas:
            return self
        made, pairs, unused = [], [], int(self.sources.max()) + 1
        for total in range(areas, len(totals.frame)):
            members, shared = totals.members(total), slice(self.shared)
            changes = self.changes[members] * parts[totals.span(total), None]
            numbers, place = np.unique(self.sources[members, shared].ravel(), return_inverse=True)
            common = np.zeros((len(numbers), cells))
            np.add.at(common, place, changes[:, shared].reshape(-1, cells))
            own = changes[:, self.shared :].reshape(-1, cells)
            fresh = independent_parts(own.T @ own)
            fresh = fresh[fresh.any(axis=1)]
            correlations = own @ fresh.T / (fresh**2).sum(axis=1)
            old, new = np.nonzero(np.abs(correlations) > 1e-12)
            theirs = self.sources[members, self.shared :].ravel()
            pairs.append((theirs[old], unused + new, correlations[old, new]))
            numbers = np.append(numbers, unused + np.arange(len(fresh)))
            made.append((np.vstack([common, fresh]), numbers))
            unused += len(fresh)
        shape = len(totals.frame), max(size, *(len(numbers) for _, numbers in made))
        changes, sources = np.zeros((*shape, cells)), unused + np.arange(np.prod(shape))
        sources = sources.reshape(shape)
        changes[:areas, :size], sources[:areas, :size] = self.changes, self.sources
        for total, (values, numbers) in enumerate(made, areas):
            changes[total, : len(numbers)], sources[total, : len(numbers)] = values, numbers
        return replace(self, changes=changes, sources=sources, pairs=tuple(pairs))


def with_shared_errors(
    schedules: Schedules,
    tables: MatchedMortality,
    matches: Sequence[Match],
    sources: Sequence[SullivanSource],
    variance: str,
) -> tuple[list[SullivanSource], ErrorLinks]:
    """Give the sources the errors of any fit, and link each group's errors to the others'."""
    shares, rates = _fitted_errors(schedules, variance)
    is_joint = schedules.shares is not None and schedules.shares.is_joint
    made, taken = [], []
    for match, source in zip(matches, sources, strict=True):
        own: list[tuple[int, Ints]] = []
        if shares is not None:
            states = len(schedules.prevalence.states)
            size = len(schedules.prevalence.rows) // len(shares.changes)
            changes = shares.changes[match.groups, :, : size * states]
            changes = changes.reshape(*changes.shape[:2], size, states)
            changes = np.take_along_axis(changes, (match.cells % size)[:, None, :, None], axis=2)
            widened = changes @ np.eye(states, source.shares.shape[-1])
            source = replace(source, errors=widened, reach=np.ones(changes.shape[1:3], dtype=bool))
            own.append((0, 2 * shares.sources[match.groups]))
        if rates is not None:
            theirs, slopes = _log_rate_errors(schedules, tables, match, rates, is_joint)
            first = 0 if is_joint else len(source.reach)
            source = source.with_log_rate_errors(slopes, first, variance)
            own += [] if is_joint else [(first, 2 * rates.sources[theirs] + 1)]
        made.append(source)
        taken.append(own)

    count = max(1, *(source.error_count(variance) for source in made))
    links = link_errors(matches, made, schedules.prevalence, count)
    # The fits' sources are numbered after the others: even for prevalence, odd for mortality.
    numbers, unused = links.sources, links.sources.size + len(tables.life.rows)
    for match, own in zip(matches, taken, strict=True):
        for first, places in own:
            numbers[match.groups, first : first + places.shape[1]] = unused + places
    pairs = [(links.first, links.second, links.correlations)]
    for kind, errors in enumerate((shares, None if is_joint else rates)):
        for one, other, values in () if errors is None else errors.pairs:
            pairs.append((unused + 2 * one + kind, unused + 2 * other + kind, values))
    if schedules.parts is not None and shares is None and schedules.prevalence.design is None:
        pairs.append(_prevalence_in_totals(schedules, matches, made, count))
    if schedules.estimated is not None and not schedules.has_fitted_deaths:
        area, total, values = _deaths_in_totals(schedules, tables)
        pairs.append((numbers.size + area, numbers.size + total, values))
    one, other, values = (np.concatenate(part) for part in zip(*pairs, strict=True))
    order = np.argsort(one, kind="stable")
    return made, ErrorLinks(numbers, one[order], other[order], values[order])


def _fitted_errors(schedules: Schedules, variance: str) -> tuple[Errors | None, Errors | None]:
    """Return those of the shares and of the log death rates; one and the same if fitted jointly."""
    found, totals, parts = schedules.shares, schedules.totals, schedules.parts
    shares = rates = None
    if found is not None:
        changes = found.changes()
        flat = changes.reshape(*changes.shape[:2], -1)
        shares = Errors(flat, found.fitted.sources(found.places), found.fitted.shared)
        parts = np.zeros((len(totals.new), 0)) if parts is None else parts
        parts = np.repeat(parts, changes.shape[-1], axis=1)
    if schedules.estimated is not None and schedules.has_fitted_deaths and variance != "none":
        estimates = schedules.estimated.estimates
        sums, counts, fitted = estimates.totals, estimates.counts, estimates.fitted
        areas = np.arange(sums.old.max() + 1)
        weights = np.zeros((len(areas), len(counts.ages)))
        for total in range(len(areas), len(sums.frame)):
            own = sums.members(total)
            weights[own] = area_shares(counts.exposure[own], estimates.before[own])[:, 0]
        if fitted is None:
            spread = np.nan_to_num(rates_of(np.ones(weights.shape), counts.events[areas, 0] ** 0.5))
            numbers = np.arange(weights.size).reshape(weights.shape)
            rates = Errors(spread[:, None] * np.eye(len(counts.ages)), numbers)
        else:
            rates = Errors(fitted.slopes(areas)[:, :, 0], fitted.sources(areas), fitted.shared)
        if shares is not None and found is not None and parts is not None and found.is_joint:
            both = np.concatenate([shares.changes, rates.changes[found.places]], axis=-1)
            parts = np.hstack([parts, weights[found.places[totals.old]]])
            joint = replace(shares, changes=both).with_totals(totals, parts)
            return joint, joint
        rates = rates.with_totals(sums, weights[sums.old])
    return (None if shares is None or parts is None else shares.with_totals(totals, parts)), rates


def _log_rate_errors(
    schedules: Schedules, tables: MatchedMortality, match: Match, rates: Errors, is_joint: bool
) -> tuple[Ints, Floats]:
    """Return each group's place among the life tables, and its errors (G, K, A) on its own ages."""
    found = schedules.estimated
    assert found is not None
    rows = tables.life.rows.index.to_numpy()[match.intervals]
    theirs, extension = found.rows.moves.groups.codes[rows[:, 0]], found.estimates.extension
    ages = len(found.estimates.counts.ages)
    changes = rates.changes[match.groups if is_joint else theirs, :, -ages:]
    if extension is not None:
        each = zip(theirs.tolist(), changes[:, :, None], strict=True)
        changes = np.array([extension.changes(*own)[:, 0] for own in each])
    return theirs, np.take_along_axis(changes, found.cells[rows][:, None], axis=2)


def _prevalence_in_totals(
    schedules: Schedules, matches: Sequence[Match], sources: Sequence[SullivanSource], count: int
) -> Pairs:
    """Correlate the errors of each area's own sample with those of its total."""
    from scipy import sparse

    prevalence, totals, parts = schedules.prevalence, schedules.totals, schedules.parts
    assert parts is not None
    covariance = prevalence.covariance
    if covariance is None:
        assert prevalence.n is not None
        covariance = np.nan_to_num(multinomial_covariance(prevalence.shares, prevalence.n))
    ages, states, later = parts.shape[1], len(prevalence.states), totals.new != totals.old
    new, old = ((v[later, None] * ages + np.arange(ages)).ravel() for v in (totals.new, totals.old))
    values = covariance[old] * parts[later].reshape(-1, 1, 1)
    cell, one, other = np.indices(values.shape).reshape(3, -1)
    places = old[cell] * states + one, new[cell] * states + other
    crossed = sparse.csr_array((values.ravel(), places), shape=(prevalence.shares.size,) * 2)
    found = correlated_sources(matches, sources, prevalence, crossed, count)
    return found.row.astype(np.int64), found.col.astype(np.int64), found.data


def _deaths_in_totals(schedules: Schedules, tables: MatchedMortality) -> Pairs:
    """Correlate each row of an area's life table with the total's row that holds its deaths."""
    assert schedules.estimated is not None
    totals, life = schedules.estimated.estimates.totals, tables.life
    codes = schedules.estimated.rows.moves.groups.codes[life.rows.index]
    members = {int(codes[rows[0]]): rows for rows in life.members}
    ages, deaths = life.column("age"), np.nan_to_num(life.column("deaths"))
    # An open interval's error is that of its expectancy, which deaths lower.
    signs = np.where(np.isinf(life.column("width")), -1.0, 1.0)
    found = [np.zeros((2, 0), dtype=np.int64)]
    for total, area in zip(totals.new.tolist(), totals.old.tolist(), strict=True):
        if total != area and members.keys() >= {total, area}:
            own, whole = members[area], members[total]
            place = np.searchsorted(ages[whole], ages[own] + AGE_TOLERANCE) - 1
            found.append(np.array([own, whole[place]]))
    own, whole = np.hstack(found)
    shares = np.nan_to_num(rates_of(deaths[own], deaths[whole])).clip(max=1.0)
    return own, whole, signs[own] * signs[whole] * np.sqrt(shares)
