"""`--average`: a profile's table as the average of the tables of the people in the sample."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslt import limits
from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.models.covariates import SMALLEST_CELL, WEIGHT, Covariates, pool_small
from mslt.models.profiles import MEAN, MEANS, Profile, conditions
from mslt.phrases import count, fold, listing, pairs
from mslt.results.contrasts import select

# Covariates with many values are kept as the means of about this many bins, none of them tiny.
BINS = 120


class Member(Profile):
    """One kind of people within a profile: one row, with a value for every covariate."""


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


def read_members(
    people: pd.DataFrame,
    covariates: Covariates,
    labels: pd.DataFrame,
    profiles: Sequence[Profile],
    notes: list[str],
) -> tuple[list[Profile], Floats]:
    """Return M kinds of people for each of G profiles, profile by profile, and shares (G, M).

    A kind keeps its profile's `fixed`. All profiles have the same kinds in the same order, some
    with shares of 0, so that a decomposition compares like with like.
    """
    varied = [name for name in covariates.names if any(name not in p.fixed for p in profiles)]
    kind_of = people.groupby(varied).ngroup().to_numpy() if varied else np.zeros(len(people), int)
    weights = []
    for (_, label), profile in zip(labels.iterrows(), profiles, strict=True):
        rest = [name for name in covariates.names if name not in profile.fixed]
        for name in (name for name in rest if label.get(name, MEAN) != MEAN):
            raise MsltError(f"--average cannot hold {name} at {label[name]}. Give it a value.")
        whose = str(label.get(MEANS, "all")) if MEANS not in covariates.names else "all"
        group = {key: value for key, value in profile.fixed.items() if key in covariates.keys}
        if fold(whose) != "own":
            group = {} if fold(whose) == "all" else conditions(whose)
        chosen = select(people[list(covariates.keys)], group if rest else {})
        weights.append(np.bincount(kind_of, people[WEIGHT] * chosen))
        if rest:
            found = people.loc[chosen, rest].drop_duplicates()
            notes.append(
                f"Averaged over the {listing(rest)} of "
                f"{f'those with {pairs(group)}' if group else 'the sample'}, each person as first "
                f"seen ({count(len(found), 'combination')}). Intervals take these shares as fixed."
            )
    used = np.any(weights, axis=0)
    shares = np.array(weights)[:, used]
    limits.check("profiles", shares.size)
    kinds = people.iloc[np.unique(kind_of, return_index=True)[1][used]]
    members: list[Profile] = []
    for profile in profiles:
        rows = kinds.assign(**profile.fixed)[covariates.names]
        members += [Member(profile.fixed, rows.iloc[[k]], np.ones(1)) for k in range(len(rows))]
    return members, shares / shares.sum(axis=1, keepdims=True)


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
