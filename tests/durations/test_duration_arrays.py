"""The block recursion against Calhoun's matrices, built literally, on random models."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from mslt.core import recursion
from mslt.core.cohorts import MarkovCohort
from mslt.core.durations import DurationCohort, DurationSchedule

METHODS = ["exponential", "linear", "probabilities"]
CLOSES = ["open", "stop", "die"]
NEW = "new"


def random_cohort(seed, method, close):
    random = np.random.default_rng(seed)
    ages, durations, size, deaths = random.integers([1, 1, 1, 1], [7, 6, 5, 3])
    timed = random.random(size) < 0.7
    width = random.choice([0.5, 1.0, 5.0])
    shape = (ages, durations, size, size + deaths)
    flows = random.uniform(0.01, 0.9, shape) / shape[-1]
    radix = random.random((durations, size))
    radix[1:, ~timed] = 0
    schedule = DurationSchedule(
        (flows if method == "probabilities" else flows / width)[None, None],
        width,
        close,
        method,
        timed,
        keep=(random.random((size, size)) < 0.4)
        & np.outer(timed, timed)
        & ~np.eye(size, dtype=bool),
        restart=timed & (random.random(size) < 0.5),
        timing=random.uniform(0, width, shape) if method == "probabilities" else None,
        top=random.integers(0, durations, (ages, size)),
    )
    return DurationCohort(schedule, (radix / radix.sum())[None, None])


def literal(schedule):
    """Return the cells, and years (A, cell, state) from each, one matrix entry at a time."""
    flows, n = schedule.flows[0, 0], schedule.width
    ages, durations, size, columns = flows.shape
    cells = [
        (i, d)
        for i in range(size)
        for d in ([NEW, *range(durations)] if schedule.timed[i] else [0])
    ]
    identity, states = np.eye(len(cells)), np.eye(size)[[i for i, _ in cells]]
    birthday = np.zeros_like(identity)
    for row, (i, d) in enumerate(cells):
        older = 0 if d == NEW or not schedule.timed[i] else min(d + 1, durations - 1)
        birthday[row, cells.index((i, older))] = 1

    ahead = [np.zeros_like(states)]
    for x in reversed(range(ages)):
        q, y = np.zeros_like(identity), n * identity
        close = schedule.close if x == ages - 1 else "stop"
        for row, (i, d) in enumerate(cells):
            at = 0 if d == NEW else d
            moves = flows[x, at, i].copy()
            if not schedule.in_steps and schedule.timed[i] and d != NEW and d < schedule.top[x, i]:
                moves = (moves + flows[x, d + 1, i]) / 2
            moves[i] *= schedule.restart[i]
            if close == "die":
                moves[:size] = 0
                moves /= moves.sum()
            for j in range(columns):
                left = n - schedule.timing[x, at, i, j] if schedule.in_steps else n / 2
                q[row, row] -= moves[j]
                y[row, row] -= moves[j] * left
                if j < size:
                    target = 0 if not schedule.timed[j] else d if schedule.keep[i, j] else NEW
                    q[row, cells.index((j, target))] += moves[j]
                    y[row, cells.index((j, target))] += moves[j] * left
        if schedule.in_steps or close == "die":
            p = identity + q
            if close == "open":
                y = np.linalg.solve(identity - p @ birthday, y)
        elif close == "open":
            p, y = 0 * q, np.linalg.inv(-q)
        elif schedule.method == "linear":
            p = np.linalg.solve(identity - n * q / 2, identity + n * q / 2)
            y = n * (identity + p) / 2
        else:
            p = expm(n * q)
            y = np.linalg.solve(q, p - identity)
        ahead.insert(0, y @ states + p @ birthday @ ahead[0])
    return cells, np.array(ahead[:-1])


@pytest.mark.parametrize("close", CLOSES)
@pytest.mark.parametrize("method", METHODS)
def test_the_literal_matrices_agree(method, close):
    for seed in range(12):
        cohort = random_cohort(seed, method, close)
        cells, expected = literal(cohort.schedule)
        found = cohort.by_duration(None)[0, 0]
        everyone = 0
        for row, (i, d) in enumerate(cells):
            if d != NEW:
                np.testing.assert_allclose(found[:, d, i], expected[:, row], atol=1e-11)
                everyone += cohort.radix[0, 0, d, i] * expected[0, row]
        lived = cohort.population(None).person_years[0, 0, :, 0].sum(axis=0)
        np.testing.assert_allclose(lived, everyone, atol=1e-11)


@pytest.mark.parametrize("close", CLOSES)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("share", [None, 0.63, 1.9])
def test_the_expanded_chain_and_both_directions_agree(method, close, share):
    for seed in range(4):
        cohort = random_cohort(seed, method, close)
        schedule = cohort.schedule
        ages = schedule.flows.shape[-4]
        until = share and share * schedule.width * ages
        ours, chain = cohort.population(until), cohort.chain(until)
        at = np.arange(min(ages, ours.survivors.shape[2]))
        everyone, by_state = cohort.expectancies(until, at)
        np.testing.assert_allclose(everyone, ours.expectancies[:, :, at], atol=1e-11)
        steps = chain.intervals()
        ahead = recursion.backward(steps.p, steps.y @ np.eye(len(schedule.timed))[chain.states])
        for start, expected in zip(cohort.chain_starts(at), (everyone, by_state), strict=True):
            np.testing.assert_allclose(start @ ahead[:, :, at], expected, atol=1e-11)
        survivors, years = cohort.table(until, by_birth=False)
        np.testing.assert_allclose(survivors.sum(axis=-1), ours.survivors, atol=1e-12)
        np.testing.assert_allclose(years.sum(axis=-1), ours.person_years, atol=1e-11)


@pytest.mark.parametrize("close", CLOSES)
@pytest.mark.parametrize("method", METHODS)
def test_flows_that_ignore_duration_give_the_ordinary_table(method, close):
    for seed in range(4):
        cohort = random_cohort(seed, method, close)
        same = cohort.schedule.flows[:, :, :, :1]
        flows = np.broadcast_to(same, cohort.schedule.flows.shape)
        flat = replace(cohort, schedule=replace(cohort.schedule, flows=flows, timing=None))
        plain = same[:, :, :, 0] * (1 - np.eye(*same.shape[-2:]))
        ordinary = MarkovCohort(flat.schedule.ordinary(plain, None), cohort.radix.sum(axis=-2))
        for table in (flat, flat.pooled()):
            np.testing.assert_allclose(table.by_start(None), ordinary.by_start(None), atol=1e-12)
        changes = flat.born_in(None, moves=True).moves * (1 - np.eye(*same.shape[-2:]))
        np.testing.assert_allclose(changes, ordinary.born_in(None, moves=True).moves, atol=1e-12)


@pytest.mark.parametrize("close", CLOSES)
@pytest.mark.parametrize("method", ["linear", "probabilities"])
def test_the_pooled_table_has_the_same_population(method, close):
    for seed in range(6):
        cohort = random_cohort(seed, method, close)
        ours, pooled = cohort.population(None), cohort.pooled().population(None)
        np.testing.assert_allclose(pooled.person_years, ours.person_years, atol=1e-11)


@pytest.mark.parametrize("method", ["exponential", "linear"])
def test_person_years_by_duration_times_the_rates_are_the_moves(method):
    for seed in range(6):
        cohort = random_cohort(seed, method, "open")
        schedule = cohort.schedule
        counted = 1 - np.eye(*schedule.flows.shape[-2:]) * ~schedule.restart[:, None]
        years = cohort.table(None, by_birth=False)[1][0, 0, :, 0]
        expected = np.einsum("aid,adij->aij", years, schedule.flows[0, 0] * counted)
        moves = cohort.population(None, moves=True).moves[0, 0, :, 0]
        np.testing.assert_allclose(moves, expected, atol=1e-12)
