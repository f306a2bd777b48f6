"""Prevalence pooled over ages, years or areas, and how many people each share is worth."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.groups import Groups
from mslt.inputs.rates import open_limit, rates_of
from mslt.inputs.small_areas.counts import common_ages
from mslt.inputs.small_areas.request import Pooling, SmallAreas
from mslt.io.ages import Ages
from mslt.methods.sullivan.prevalence import Prevalence, cells_of
from mslt.methods.sullivan.records import AgeGroupsOption, read_age_groups
from mslt.phrases import listing, number

# A group's own design effect counts for its degrees of freedom, and that of all groups for these.
COMMON_FREEDOM = 10


def effective_sizes(prevalence: Prevalence) -> Floats | None:
    """Return the size (C,) of a simple random sample that is as precise; 0 for a blank."""
    shares, codes = prevalence.shares, prevalence.groups.codes
    is_known = ~np.isnan(shares).any(axis=1)
    if prevalence.covariance is None:
        if prevalence.n is None:
            return None
        n = np.nan_to_num(prevalence.n) * is_known
        return n if prevalence.design is None else n / _design_effects(prevalence, n)[codes]
    sizes = rates_of(
        (shares * (1 - shares)).sum(axis=1), np.einsum("css->c", prevalence.covariance)
    )
    # A share of 0 has no error to tell its size, and takes that of the ages beside it.
    has_size = sizes > 0
    for cell in np.flatnonzero(is_known & ~has_size):
        others = has_size & (codes == codes[cell])
        others = np.flatnonzero(others if others.any() else has_size)
        sizes[cell] = np.interp(cell, others, sizes[others]) if len(others) else 0.0
    return np.where(is_known, sizes, 0.0)


def in_age_groups(
    prevalence: Prevalence, age_groups: AgeGroupsOption, open_age: float | None
) -> Prevalence:
    """Apply `--age-groups` and `--open-age` to a file of prevalence."""
    if age_groups is None and open_age is None:
        return prevalence
    ages, codes = prevalence.ages, prevalence.groups.codes
    bounds = starts = np.unique(ages.start)
    if age_groups is not None:
        given = read_age_groups(age_groups)
        if len(given) == 1:
            bounds = starts[np.unique(np.floor(starts / given[0] + 1e-9), return_index=True)[1]]
        else:
            bounds = given[given >= starts[0] - AGE_TOLERANCE]
            for age in given[(given > starts[0]) & ~np.isin(given.round(9), starts)]:
                raise MsltError(
                    f"--age-groups {number(age)}: no age group of {prevalence.sheet.name} starts "
                    f"there. Choose from {listing(starts, 25)}."
                )
            bounds = np.union1d(bounds, starts[:1]) if given[0] < starts[0] else bounds
    if (limit := open_limit("age", open_age, ages.start, prevalence.groups)) is not None:
        bounds = np.append(bounds[bounds < limit], limit)
    old = np.flatnonzero(ages.start >= bounds[0] - AGE_TOLERANCE)
    start = bounds[np.searchsorted(bounds, ages.start[old] + AGE_TOLERANCE) - 1]
    new, firsts = cells_of(codes[old], start)
    end = ages.end[old[np.append(firsts[1:], len(old)) - 1]]
    grouped = Ages(start[firsts], np.where(start[firsts] == limit, np.inf, end))
    flag = "--open-age" if age_groups is None else "--age-groups"
    groups = replace(prevalence.groups, codes=codes[old[firsts]])
    weights, basis = _weights(prevalence, flag, by_population=False)
    prevalence.sheet.note(
        "age-groups",
        f"Prevalence was pooled, by {basis}, in age groups that start at {listing(bounds, 25)} "
        f"({flag}).",
    )
    return _pooled(prevalence, new, old, weights, groups, grouped)


def on_common_ages(prevalence: Prevalence, asked: SmallAreas) -> Prevalence:
    """Give every group the same age groups, blank where it has no row."""
    sheet, codes = prevalence.sheet.take(prevalence.rows), prevalence.groups.codes
    ages, place = common_ages(sheet, prevalence.ages, True, asked)
    groups, size = prevalence.groups.frame, len(ages.start)
    if len(codes) == len(groups) * size:
        return prevalence
    every, tiled = _cells(Pooling.none(groups), ages.start, ages.end)
    old = np.arange(len(codes))
    found = _pooled(prevalence, codes * size + place, old, np.ones(len(old)), every, tiled)
    own = prevalence.rows[np.searchsorted(codes, every.codes).clip(max=len(codes) - 1)]
    own[codes * size + place] = prevalence.rows
    return replace(found, rows=own)


def in_groups(prevalence: Prevalence, pooling: Pooling, weights: Floats) -> Prevalence:
    """Pool groups that are `on_common_ages`."""
    size = len(prevalence.rows) // len(prevalence.groups.frame)
    new, old = ((v[:, None] * size + np.arange(size)).ravel() for v in (pooling.new, pooling.old))
    cells = _cells(pooling, prevalence.ages.start[:size], prevalence.ages.end[:size])
    found = _pooled(prevalence, new, old, weights, *cells)
    if prevalence.freedom is None:
        return found
    return replace(
        found, freedom=np.minimum(pooling.sums(prevalence.freedom), prevalence.most_freedom)
    )


def window_weights(prevalence: Prevalence) -> Floats:
    return _weights(prevalence, "--window", by_population=False)[0]


def total_weights(prevalence: Prevalence) -> Floats:
    """Return the people (C,) whom each cell stands for, and say how they were found."""
    weights, basis = _weights(prevalence, "--total", by_population=True)
    text = f"Prevalence for all areas is their mean at each age, weighted by {basis} (--total)."
    if prevalence.population is None:
        advice = " If areas were sampled at different rates, add a column population."
        prevalence.sheet.warn("total", text + advice)
    else:
        prevalence.sheet.note("total", text)
    return weights


def _weights(prevalence: Prevalence, flag: str, by_population: bool) -> tuple[Floats, str]:
    is_sample = prevalence.n is not None and prevalence.design is None
    if prevalence.population is not None and (by_population or not is_sample):
        return np.nan_to_num(prevalence.population), "population"
    if (sizes := effective_sizes(prevalence)) is None:
        raise MsltError(
            f"{flag} pools prevalence, and {prevalence.sheet.name} does not say what weight each "
            "value has. Add a column n (people surveyed), se or population."
        )
    return sizes, "sample size"


def _cells(pooling: Pooling, starts: Floats, ends: Floats) -> tuple[Groups, Ages]:
    size = len(pooling.frame)
    groups = Groups(pooling.frame, np.repeat(np.arange(size), len(starts)))
    return groups, Ages(np.tile(starts, size), np.tile(ends, size))


def _pooled(
    prevalence: Prevalence, new: Ints, old: Ints, weights: Floats, groups: Groups, ages: Ages
) -> Prevalence:
    """Return the weighted means of the `old` cells in each `new` one. Weights count as fixed."""
    size, states = len(groups.codes), len(prevalence.states)

    def sums(values: Floats, factors: Floats | float = 1.0) -> Floats:
        found = np.zeros((size, *values.shape[1:]))
        np.add.at(found, new, (np.nan_to_num(values[old]).T * factors).T)
        return found

    # A value that is given has some weight, even where nobody is counted behind it.
    weights = (weights + 1e-12) * ~np.isnan(prevalence.shares).any(axis=1)
    whole = sums(weights)
    parts = np.nan_to_num(rates_of(weights[old], whole[new]))
    rows = np.zeros(size, dtype=np.int64)
    rows[new[::-1]] = prevalence.rows[old[::-1]]
    made = {
        "shares": np.where(whole[:, None] > 0, sums(prevalence.shares, parts).clip(max=1), np.nan),
        "respondents": None if prevalence.people is None else sums(prevalence.people),
        "population": None if prevalence.population is None else sums(prevalence.population),
    }
    if prevalence.n is not None:
        made["n"] = rates_of(np.ones(size), sums(1 / prevalence.n, parts**2)).round(9)
    if prevalence.covariance is not None:
        made["covariance"] = sums(prevalence.covariance, parts**2)
    if prevalence.institutions is not None:
        every = weights + 1e-12 if prevalence.population is None else prevalence.population + 1e-12
        made["institutions"] = np.nan_to_num(
            rates_of(sums(prevalence.institutions * every), sums(every))
        )
    design = prevalence.design
    if design is not None:
        from scipy import sparse

        means = sparse.csr_array((parts, (new, old)), shape=(size, len(weights)))
        means = sparse.kron(means, sparse.eye_array(states), format="csr")
        design, made["n"] = sparse.csr_array(means @ design @ means.T), made["respondents"]
    return replace(prevalence, rows=rows, groups=groups, ages=ages, design=design, **made)  # type: ignore[arg-type]


def _design_effects(prevalence: Prevalence, n: Floats) -> Floats:
    """Return each group's design effect (G,), at least 1.

    Clusters correlate the ages, so it is that of a sum over ages, unless single ages' is larger.
    """
    from scipy import sparse

    assert prevalence.design is not None
    shares, size = np.nan_to_num(prevalence.shares), len(prevalence.groups.frame)
    cell, state = np.indices(shares.shape).reshape(2, -1)
    codes, states = prevalence.groups.codes[cell], shares.shape[1]
    sums = sparse.csr_array(
        (n[cell], (codes * states + state, np.arange(len(cell)))), shape=(size * states, len(cell))
    )
    joint = (sums @ prevalence.design @ sums.T).diagonal().reshape(size, states).sum(axis=1)
    alone: Any = np.bincount(codes, n[cell] ** 2 * prevalence.design.diagonal(), size)
    simple: Any = np.bincount(codes, n[cell] * (shares * (1 - shares)).ravel(), size)
    freedom = np.minimum(1e9 if prevalence.freedom is None else prevalence.freedom, 1e9) * (
        simple > 0
    )
    effects: Sequence[Floats] = [np.nan_to_num(rates_of(v, simple)) for v in (joint, alone)]
    common = [np.average(own, weights=freedom + 1e-9) for own in effects]
    steadied = [
        (freedom * own + COMMON_FREEDOM * mean) / (freedom + COMMON_FREEDOM)
        for own, mean in zip(effects, common, strict=True)
    ]
    return np.maximum.reduce([*steadied, np.ones(size)])
