"""Observed against fitted: what each visit recorded, beside what the earlier ones led to expect."""

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.core.recursion import ratio
from mslt.methods.hazards.codes import Codes
from mslt.methods.hazards.intervals import VisitIntervals
from mslt.methods.hazards.pieces import Pieces
from mslt.results.agreement import (
    Mortality,
    Prevalence,
    observed_expected,
    spread_over,
    whole_years,
)
from mslt.stats.paths import Likelihood

# Ages are taken in fives once they span more than this.
SINGLE_YEARS = 15


def agreement(
    intervals: VisitIntervals,
    pieces: Pieces,
    likelihood: Likelihood,
    point: Floats,
    weights: Floats,
) -> pd.DataFrame:
    """Return `age, from, to, n, observed, fitted`, as shares of the `n` gaps of an age group.

    A dated death cuts its own gap short, so the risk of dying within the gaps as they turned out
    is too low. Expected deaths are then the hazard that people ran up, and the survivors are
    shared out by each one's probabilities given survival. States are as recorded, and a record of
    a set is shared among its states as the model expects. `weights` are those of the paths.
    """
    states, paths, legs, codes = (
        intervals.histories.states,
        pieces.paths,
        intervals.legs,
        intervals.codes,
    )
    living, size = len(states.living), len(states.names)
    is_last = np.append(np.diff(paths.path) > 0, True)
    chosen = legs.opens[pieces.interval_of] & ~(is_last & paths.instant[paths.path])
    begins = np.diff(pieces.interval_of[chosen], prepend=-1) > 0
    # With no absorbing state the one pass catches nobody.
    passes = [likelihood.reached(point, k)[chosen] for k in range(living, max(size, living + 1))]
    alive = np.maximum(passes[0][:, :living].sum(axis=1), 1e-300)
    dead = np.stack([each[:, living] for each in passes], axis=1)[:, : size - living]

    deaths = dead - np.where(begins[:, None], 0.0, np.roll(dead, 1, axis=0))
    if intervals.dated.any():
        alive_before = np.where(begins, 1.0, np.roll(alive, 1))
        deaths /= alive_before[:, None]
        if not likelihood.chain.embedded:
            risk = np.clip(1 - alive / alive_before, 1e-12, 1 - 1e-12)
            deaths *= (-np.log1p(-risk) / risk)[:, None]
    expected = np.add.reduceat(deaths, np.flatnonzero(begins), axis=0)
    ends = np.append(begins[1:], True)
    after = legs.first_visits + 1
    fitted = np.hstack([_records(codes, after, passes[0][ends], likelihood, point), expected])
    observed = _observed(codes, after, fitted)

    is_single = legs.start < living
    ages, weights = legs.ages[legs.opens], weights[intervals.path[legs.opens]][is_single]
    width = _class_width(ages)
    cells, cell = np.unique((ages // width * living + legs.start)[is_single], return_inverse=True)
    n = np.bincount(cell, weights)

    def shares(amounts: Floats) -> Floats:
        sums: Floats = np.column_stack(
            [np.bincount(cell, weights * each) for each in amounts[is_single].T]
        )
        died = sums[:, living:] / np.maximum(n, sums[:, living:].sum(axis=1))[:, None]
        mix = ratio(sums[:, :living], sums[:, :living].sum(axis=1, keepdims=True))
        return np.hstack([np.nan_to_num(mix) * (1 - died.sum(axis=1, keepdims=True)), died])

    return pd.DataFrame(
        {
            "age": np.repeat(cells // living * width, size).astype(np.int64),
            "from": np.repeat(np.array(states.living)[(cells % living).astype(int)], size),
            "to": np.tile(states.names, len(cells)),
            "n": np.repeat(n, size),
            "observed": shares(observed).ravel(),
            "fitted": shares(fitted).ravel(),
        }
    )


def against_expected(
    intervals: VisitIntervals,
    pieces: Pieces,
    likelihood: Likelihood,
    point: Floats,
    weights: Floats,
) -> pd.DataFrame:
    """Return observed and expected prevalence at the visits, and survival."""
    states, paths, legs = intervals.histories.states, pieces.paths, intervals.legs
    living, leg = len(states.living), legs.path[pieces.interval_of]
    reached, closes = likelihood.reached(point, living), np.diff(leg, append=-1) != 0
    visits, codes = legs.last_visits, intervals.codes
    expected = _records(codes, visits, reached[closes], likelihood, point)
    seen = expected.any(axis=1)
    ages, counts = intervals.histories.age[visits][seen], weights[paths.path[closes]][seen]
    width = _class_width(intervals.ages)
    classes, own = np.unique(ages // width * width, return_inverse=True)
    n = np.bincount(own, counts).astype(float)
    shares = (
        ratio(np.column_stack([np.bincount(own, counts * s) for s in each[seen].T]), n[:, None])
        for each in (_observed(codes, visits, expected), expected)
    )
    mortality = _mortality(intervals, pieces, reached[:, :living].sum(axis=1), weights)
    prevalence = Prevalence(classes, n, *shares)
    return observed_expected(states.living, prevalence, mortality if states.absorbing else None)


def _mortality(
    intervals: VisitIntervals, pieces: Pieces, alive: Floats, weights: Floats
) -> Mortality:
    """Set deaths against the hazard that people ran up, given `alive` at the end of each piece."""
    paths, interval = pieces.paths, pieces.interval_of
    is_instant = (np.diff(paths.path, append=-1) != 0) & paths.instant[paths.path]
    logs = np.log(np.maximum(alive, 1e-300))
    begins = np.diff(intervals.legs.path[interval], prepend=-1) != 0
    hazard = np.maximum(np.where(begins, 0.0, np.roll(logs, 1)) - logs, 1e-12) * ~is_instant
    widths = paths.widths * ~is_instant
    years = (
        widths * (intervals.lengths / np.maximum(np.bincount(interval, widths), 1e-300))[interval]
    )
    end = np.cumsum(years)
    end += (intervals.ages + intervals.lengths - end[np.diff(interval, append=-1) != 0])[interval]

    # Someone who died at an unknown time lived this share of it, on average, under the model.
    whole = np.bincount(paths.path, hazard * paths.fatal)[paths.path].clip(1e-12, 100.0)
    lived = np.where(paths.fatal & (whole > 1e-6), 1 / whole - 1 / np.expm1(whole), 1.0)
    deaths = np.where(is_instant, 1.0, paths.fatal * hazard / whole)
    edges = whole_years(*intervals.age_span)
    n, observed, expected = (
        spread_over(edges, end - years, end, weights[paths.path] * each)
        for each in (years * lived, deaths, hazard * lived)
    )
    return Mortality(edges, n, ratio(observed, n), ratio(expected, n))


def _records(
    codes: Codes, visits: Ints, reached: Floats, likelihood: Likelihood, point: Floats
) -> Floats:
    """Return the chance (visits, S) of recording each living state; 0 where none is recorded."""
    living, code = likelihood.chain.living, codes.code[visits]
    is_recorded = codes.members[code, :living].any(axis=1) & (code >= 0)
    shares = reached[:, :living] * is_recorded[:, None]
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    log_odds = likelihood.from_free(point)[likelihood.uses.sum() :]
    wrong = codes.may_be_wrong[visits]
    shares[wrong] = shares[wrong] @ likelihood.recording.probabilities(log_odds)[:-1]
    return shares


def _observed(codes: Codes, visits: Ints, expected: Floats) -> Floats:
    code = codes.code[visits]
    outcome = codes.members[code, : expected.shape[1]] & (code >= 0)[:, None]
    observed = outcome * np.maximum(expected, 1e-200)
    return observed / np.maximum(observed.sum(axis=1, keepdims=True), 1e-300)


def _class_width(ages: Floats) -> int:
    return 5 if np.ptp(ages) > SINGLE_YEARS else 1
