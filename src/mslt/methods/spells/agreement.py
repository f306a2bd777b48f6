"""A regression's check of fit: the tables that observed and expected transitions lead to."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.core import pieces
from mslt.core.parallel import spans
from mslt.core.recursion import ratio
from mslt.core.schedules import RateSchedule
from mslt.inputs.states import States
from mslt.methods.spells.nodes import Nodes
from mslt.results.agreement import (
    Mortality,
    Prevalence,
    followed,
    observed_expected,
    spread_over,
    whole_years,
)
from mslt.stats.paths import Transitions

STAYS_AT_ONCE = 100_000


def against_expected(
    nodes: Nodes, chain: Transitions, rates: Sequence[Floats], states: States, weights: Floats
) -> pd.DataFrame:
    """Return prevalence and survival by year of age, given each move's `rates` at its nodes."""
    spells, stays, living = nodes.spells, nodes.stays, chain.living
    edges = whole_years(spells.start.min(), spells.end.max())
    exposure = np.zeros((len(edges) - 1, living))
    events = np.zeros((2, *exposure.shape, len(states.names)))
    for origin, some in product(range(living), spans(len(stays.node), STAYS_AT_ONCE)):
        first, last = nodes.firsts[origin : origin + 2]
        is_own = (stays.node[some] >= first) & (stays.node[some] < last)
        spell, node, years, end = (each[some][is_own] for each in stays)
        moves = np.flatnonzero(chain.origin == origin).tolist()
        amounts = np.array([np.ones(len(node)), *(rates[move][node - first] for move in moves)])
        sums = spread_over(edges, end - years, end, amounts * years * weights[spell])
        exposure[:, origin] += sums[0]
        events[1][:, origin, chain.target[moves]] += sums[1:].T
    for origin, target in zip(chain.origin, chain.target, strict=True):
        ended = spells.moved & (spells.origin == origin) & (spells.destination == target)
        ages = spells.end[ended]
        events[0, :, origin, target] = spread_over(edges, ages, ages, weights[ended])
    n, run = exposure.sum(axis=1), followed(exposure.sum(axis=1))
    flows = np.nan_to_num(ratio(events, exposure[..., None]))[:, run]
    steps = pieces.intervals(RateSchedule(flows, np.ones(flows.shape[1]), "stop").pieces()).p
    mixes = [np.tile(exposure[run.start] / n[run.start], (2, 1))]
    for step in steps.swapaxes(0, 1):
        alive = np.einsum("ks,kst->kt", mixes[-1], step[..., :living])
        mixes.append(ratio(alive, alive.sum(axis=1, keepdims=True)))
    at_risk = np.append(n[run.start], n[run])
    prevalence = Prevalence(edges[run.start : run.stop + 1], at_risk, *np.stack(mixes, axis=1))
    deaths = ratio(events[..., living:].sum(axis=(2, 3)), n)
    mortality = Mortality(edges, n, *deaths) if states.absorbing else None
    return observed_expected(states.living, prevalence, mortality)
