"""Observed against fitted: how gaps that begin in a known state end, by age."""

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.core.recursion import ratio
from mslt.models.hazards.pieces import Pieces
from mslt.models.hazards.visits import Gaps
from mslt.stats.paths import Likelihood

# Ages are taken in fives once they span more than this.
SINGLE_YEARS = 15


def agreement(
    gaps: Gaps, pieces: Pieces, likelihood: Likelihood, point: Floats, weights: Floats
) -> pd.DataFrame:
    """Return `age, from, to, n, observed, fitted`, as shares of the `n` gaps of an age group.

    A dated death cuts its own gap short, so the chance of dying within the gaps as they turned out
    is too low. Expected deaths are then the hazard that people ran up, and the survivors are
    shared out by each one's chances given survival.
    """
    states, paths = gaps.histories.states, pieces.paths
    living, size = len(states.living), len(states.names)
    is_last = np.append(np.diff(paths.path) > 0, True)
    chosen = gaps.opens[pieces.gap] & ~(is_last & paths.instant[paths.path])
    path = paths.path[chosen]
    begins = np.diff(path, prepend=-1) > 0
    # With no absorbing state the one pass catches nobody.
    passes = [likelihood.reached(point, k)[chosen] for k in range(living, max(size, living + 1))]
    alive = np.maximum(passes[0][:, :living].sum(axis=1), 1e-300)
    dead = np.stack([each[:, living] for each in passes], axis=1)[:, : size - living]

    deaths = dead - np.where(begins[:, None], 0.0, np.roll(dead, 1, axis=0))
    if gaps.dated.any():
        alive_before = np.where(begins, 1.0, np.roll(alive, 1))
        deaths /= alive_before[:, None]
        if not likelihood.chain.embedded:
            risk = np.clip(1 - alive / alive_before, 1e-12, 1 - 1e-12)
            deaths *= (-np.log1p(-risk) / risk)[:, None]
    expected = np.add.reduceat(deaths, np.flatnonzero(begins), axis=0)
    ends = np.append(begins[1:], True)
    outcome = gaps.histories.state[gaps.visit[gaps.opens] + 1]
    is_seen = (outcome >= 0) & (outcome < living)
    chances = passes[0][ends, :living] * (is_seen / alive[ends])[:, None]

    ages = gaps.ages[gaps.opens]
    width = 5 if np.ptp(ages) > SINGLE_YEARS else 1
    cells, cell = np.unique(ages // width * living + gaps.start, return_inverse=True)
    n = np.bincount(cell, weights)

    def shares(amounts: Floats) -> Floats:
        sums: Floats = np.column_stack([np.bincount(cell, weights * each) for each in amounts.T])
        died = sums[:, living:] / np.maximum(n, sums[:, living:].sum(axis=1))[:, None]
        mix = ratio(sums[:, :living], sums[:, :living].sum(axis=1, keepdims=True))
        return np.hstack([np.nan_to_num(mix) * (1 - died.sum(axis=1, keepdims=True)), died])

    return pd.DataFrame(
        {
            "age": np.repeat(cells // living * width, size).astype(np.int64),
            "from": np.repeat(np.array(states.living)[(cells % living).astype(int)], size),
            "to": np.tile(states.names, len(cells)),
            "n": np.repeat(n, size),
            "observed": shares(1.0 * (outcome[:, None] == np.arange(size))).ravel(),
            "fitted": shares(np.hstack([chances, expected])).ravel(),
        }
    )
