"""What profiles need to know of a sample, and the part of it that is safe to save."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.grouping import collapse
from mslt.inputs import syntax
from mslt.inputs.groups import select
from mslt.notes import Note, warn
from mslt.phrases import Level, listing, pairs, position

WEIGHT, SIZE = "(weight)", "(rows)"
# A number with this few values, such as a 0/1 code, can define a group for means.
FEW_VALUES = 12
# Nothing that is saved gives the means of fewer people than this.
SMALLEST_CELL = 5
# Covariates with many values are kept as the means of about this many bins, none of them tiny.
BINS = 120


@dataclass(frozen=True)
class Pools:
    """Small cells, merged.

    Attributes
    ----------
    totals
        One row for each pool, with its weight, size and means of the covariates that are not keys.
    values, shares
        For each key, its values and their shares (pools, values) of each pool.
    """

    totals: pd.DataFrame
    values: Mapping[str, list[Any]]
    shares: Mapping[str, Floats]

    def record(self) -> dict[str, Any]:
        return {"totals": self.totals, "values": self.values, "shares": self.shares}


@dataclass(frozen=True)
class Covariates:
    """A summary of the covariates.

    Attributes
    ----------
    levels
        The values of each category.
    ranges
        The least and greatest value of each number.
    keys
        The covariates that can define a group.
    cells
        One row for each combination of `keys`, with its weight, size and means of the rest.
    pools
        In a model that has been saved, what stands in for the smallest cells.
    """

    levels: Mapping[str, list[Any]]
    ranges: Mapping[str, list[float]]
    keys: tuple[str, ...]
    cells: pd.DataFrame
    pools: Pools | None = None

    @property
    def names(self) -> list[str]:
        return [*self.levels, *self.ranges]

    def values(self, key: str) -> list[Any]:
        """Return the values that a key takes."""
        if key in self.levels:
            return self.levels[key]
        return self.pools.values[key] if self.pools else sorted(set(self.cells[key]))

    def means(self, group: Mapping[str, Any], notes: list[Note]) -> dict[str, dict[Any, float]]:
        """Return a group's mean of each number and its mix of each category, as value: share."""
        wanted = self._spelt(group)
        inside = self.cells[(self.cells[list(wanted)] == pd.Series(wanted)).all(axis=1)]
        pools, membership = self.pools, np.zeros(0)
        if pools is not None:
            membership = np.ones(len(pools.totals))
            for key, value in wanted.items():
                membership *= pools.shares[key][:, pools.values[key].index(value)]
        pooled = self.cells[:0] if pools is None else pools.totals
        if group and inside[SIZE].sum() + membership @ pooled[SIZE] < SMALLEST_CELL - 1e-6:
            raise MsltError(
                f"--profile: fewer than {SMALLEST_CELL} people have {pairs(group)}, too few for "
                "means. Name a wider group, or give the covariates values."
            )
        if (membership * (1 - membership) > 1e-12).any():
            notes.append(
                warn(
                    "pooled-means",
                    f"The means for {pairs(group)} are approximate, since a saved model pools "
                    f"cells of fewer than {SMALLEST_CELL} people. For exact ones, fit it again.",
                )
            )

        found: dict[str, dict[Any, float]] = {}
        weights = membership * pooled[WEIGHT].to_numpy()
        total = inside[WEIGHT].sum() + weights.sum()
        for name in self.names:
            if name not in self.keys:
                mean = (inside[name] @ inside[WEIGHT] + pooled[name] @ weights) / total
                found[name] = {float(mean): 1.0}
                continue
            values = self.values(name)
            shares = inside[WEIGHT].groupby(inside[name]).sum().reindex(values, fill_value=0.0)
            if pools is not None and name in wanted:
                shares.loc[wanted[name]] += weights.sum()
            elif pools is not None:
                shares += weights @ pools.shares[name]
            found[name] = {v: float(s / total) for v, s in zip(values, shares, strict=True) if s}
            if name not in self.levels:
                found[name] = {float(shares @ np.array(values) / total): 1.0}
        return found

    def _spelt(self, group: Mapping[str, Any]) -> dict[str, Any]:
        """Return a group with its names and values as the data spell them."""
        wanted = {}
        for name, value in group.items():
            if name in self.names and name not in self.keys:
                usable = listing(self.keys) or "a category"
                raise MsltError(f"{name} has too many values to define a group. Use {usable}.")
            key = self.keys[position("--profile", name, self.keys)]
            values = self.values(key)
            if any(isinstance(level, Level) for level in values):
                value = values[position(f"--profile {key}", value, values)]
            wanted[key] = values[select(pd.DataFrame({key: values}), {key: value}).argmax()]
        return wanted

    def record(self) -> dict[str, Any]:
        """Return plain values in which every mean is that of `SMALLEST_CELL` people or more."""
        cells, pools = (self.cells, self.pools) if self.pools else self._pooled()
        return {
            "levels": self.levels,
            "ranges": self.ranges,
            "keys": self.keys,
            "cells": cells,
            "pools": pools and pools.record(),
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Covariates":
        saved = record["pools"]
        pools = Pools(saved["totals"], saved["values"], saved["shares"]) if saved else None
        keys = tuple(record["keys"])
        return cls(record["levels"], record["ranges"], keys, record["cells"], pools)

    def _pooled(self) -> tuple[pd.DataFrame, Pools | None]:
        cells, values = self.cells, {key: self.values(key) for key in self.keys}
        codes = np.zeros((len(cells), len(values)), dtype=np.int64)
        for column, key in enumerate(values):
            codes[:, column] = pd.Index(values[key]).get_indexer(cells[key])
        groups = pool_small(codes, cells[SIZE].to_numpy())
        merged = np.bincount(groups)[groups] > 1
        if not merged.any():
            return cells, None
        small, pool = cells[merged], np.unique(groups[merged], return_inverse=True)[1]
        totals = _weighted_means(small.drop(columns=list(self.keys)), pool)
        part = small[WEIGHT].to_numpy() / totals[WEIGHT].to_numpy()[pool]
        shares = {key: np.zeros((len(totals), len(values[key]))) for key in values}
        for column, key in enumerate(values):
            np.add.at(shares[key], (pool, codes[merged, column]), part)
        return cells[~merged].reset_index(drop=True), Pools(totals, values, shares)


def pool_small(codes: Ints, sizes: Floats) -> Ints:
    """Number groups of cells so that each holds `SMALLEST_CELL` people, if the whole does.

    Cells (cells, keys) are split on one key after another, those with the fewest values first,
    so the usual groups, such as the sexes, stay apart. Parts too small to stand go on together.
    """
    keys = sorted(codes.T, key=lambda column: len(np.unique(column)))
    groups = np.zeros(len(codes), dtype=np.int64)
    for column in keys:
        parts, part = np.unique(np.column_stack([groups, column]), axis=0, return_inverse=True)
        parent, size = parts[:, 0], np.bincount(part, sizes)
        together = size < SMALLEST_CELL - 1e-6
        # Where the small parts are still too few, the smallest of the others joins them.
        pooled = np.bincount(parent, size * together)
        order = np.lexsort((np.where(together, np.inf, size), parent))
        smallest = order[np.unique(parent[order], return_index=True)[1]]
        together[smallest] |= (pooled > 0) & (pooled < SMALLEST_CELL - 1e-6)
        numbers = np.where(together, -1 - parent, np.arange(len(parts)))
        groups = np.unique(numbers, return_inverse=True)[1][part]
    return groups


def summarise_covariates(
    frame: pd.DataFrame, weights: Floats, formulas: Collection[str], sizes: Floats | None = None
) -> Covariates:
    """Summarise complete rows of the covariates that a profile may set (so not age).

    `sizes` is the number of people in each row: a fraction where one person has several rows.
    """
    dummies = {name for formula in formulas for name in syntax.check(formula).dummies}
    levels, ranges = {}, {}
    for name, column in frame.items():
        if name in dummies or not pd.api.types.is_numeric_dtype(column):
            levels[name] = column.drop_duplicates().sort_values().tolist()
        else:
            ranges[name] = [float(column.min()), float(column.max())]
    keys = [name for name in frame.columns if name in levels or _has_few_values(frame[name])]
    rows = frame.assign(**{WEIGHT: weights, SIZE: 1.0 if sizes is None else sizes})
    rows = rows if (weights > 0).all() else rows[weights > 0]
    cell, examples = collapse([rows[key] for key in keys] or [np.zeros(len(rows))])
    first = rows[keys].iloc[examples].reset_index(drop=True)
    first = first.astype(dict.fromkeys(first.select_dtypes("category"), str))
    cells = first.join(_weighted_means(rows.drop(columns=keys), cell))
    return Covariates(levels, ranges, tuple(keys), cells)


def _has_few_values(column: pd.Series) -> bool:
    # The first rows settle it for a continuous covariate.
    return all(part.nunique() <= FEW_VALUES for part in (column.iloc[:1000], column))


def _weighted_means(rows: pd.DataFrame, groups: Ints) -> pd.DataFrame:
    """Sum weight and size by group, numbered from 0, and average the other columns."""
    weights = rows[WEIGHT].to_numpy()
    sums = {name: np.bincount(groups, rows[name]) for name in (WEIGHT, SIZE)}
    rest = rows.columns.drop([WEIGHT, SIZE])
    means = {
        name: np.bincount(groups, rows[name].to_numpy() * weights) / sums[WEIGHT] for name in rest
    }
    return pd.DataFrame(means | sums)


def describe_people(frame: pd.DataFrame, weights: Floats, covariates: Covariates) -> pd.DataFrame:
    """Return the sample's joint distribution of covariates, from one row for each person.

    People who agree in `covariates.keys` are split again and again at the mean of their most
    varied other covariate. Each bin is one row, with its means and its weight. Bins of very few
    people share their means, so that no row gives away a person's values.
    """
    keys = list(covariates.keys)
    rest = [name for name in covariates.names if name not in keys]
    frame, weights = frame[weights > 0].reset_index(drop=True), weights[weights > 0]
    bins: Ints = np.zeros(len(frame), dtype=np.int64)
    if keys:
        bins = frame.groupby(keys, observed=True).ngroup().to_numpy()
    values = frame[rest].to_numpy(dtype=float)
    if rest:
        bins = _split(values / np.maximum(values.std(axis=0), 1e-100), weights, bins)
    people = frame[keys].iloc[np.unique(bins, return_index=True)[1]].reset_index(drop=True)
    totals = np.bincount(bins, weights)
    pools: Ints = np.arange(len(people))
    if rest and keys:
        codes = np.column_stack([*(pd.factorize(people[key])[0] for key in keys), pools])
        pools = pool_small(codes, np.bincount(bins).astype(float))
    means = {
        name: (np.bincount(pools[bins], weights * v) / np.bincount(pools, totals))[pools]
        for name, v in zip(rest, values.T, strict=True)
    }
    people = people.astype(dict.fromkeys(people.select_dtypes("category"), str))
    return people.assign(**means, **{WEIGHT: totals})


def _split(values: Floats, weights: Floats, bins: Ints) -> Ints:
    """Cut the bins with the most variation in `values` (rows, K) in two, until there are enough."""
    bins = bins.copy()
    while (size := int(bins.max()) + 1) < BINS:
        people = np.bincount(bins)
        centred = np.array([v - (np.bincount(bins, v) / people)[bins] for v in values.T])
        spread = np.array([np.bincount(bins, weights * each**2) for each in centred])
        gain = np.where(people >= 2 * SMALLEST_CELL, spread.max(axis=0), 0.0)
        chosen = np.argsort(-gain, kind="stable")[: BINS - size]
        chosen = chosen[gain[chosen] > max(gain.max() / 8, 1e-12)]
        if not len(chosen):
            break
        place = np.full(size, -1)
        place[chosen] = np.arange(len(chosen))
        rows = np.flatnonzero(place[bins] >= 0)
        own, key = place[bins[rows]], centred[spread.argmax(axis=0)[bins[rows]], rows]
        sizes = people[chosen]
        below = np.bincount(own, key < 0).clip(SMALLEST_CELL, sizes - SMALLEST_CELL)
        order = np.lexsort((key, own))
        upper = order[np.arange(len(rows)) >= (np.cumsum(sizes) - sizes + below)[own[order]]]
        bins[rows[upper]] = size + own[upper]
    return bins
