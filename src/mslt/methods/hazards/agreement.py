"""Observed against fitted: what each visit recorded, beside what the earlier ones led to expect."""

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.core.recursion import ratio
from mslt.methods.hazards.intervals import VisitIntervals
from mslt.methods.hazards.pieces import Pieces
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
    outcome = codes.members[codes.code[after]] & (codes.code[after] >= 0)[:, None]
    probabilities = (
        passes[0][ends, :living] * (outcome[:, :living].any(axis=1) / alive[ends])[:, None]
    )
    log_odds = likelihood.from_free(point)[likelihood.uses.sum() :]
    wrong = codes.may_be_wrong[after]
    probabilities[wrong] = probabilities[wrong] @ likelihood.recording.probabilities(log_odds)[:-1]
    fitted = np.hstack([probabilities, expected])
    observed = outcome * np.maximum(fitted, 1e-200)
    observed /= np.maximum(observed.sum(axis=1, keepdims=True), 1e-300)

    is_single = legs.start < living
    ages, weights = legs.ages[legs.opens], weights[intervals.path[legs.opens]][is_single]
    width = 5 if np.ptp(ages) > SINGLE_YEARS else 1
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
