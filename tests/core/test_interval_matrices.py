import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

from mslt.core import exponential, kernels, parallel, recursion
from mslt.core.cohorts import MarkovCohort
from mslt.core.pieces import Continuous, Linear, intervals
from mslt.core.schedules import CLOSES, METHODS, ProbabilitySchedule, RateSchedule

SEEDS = st.integers(0, 10**6)


def random_rates(seed, shape=(6, 3, 5), scale=0.05):
    rates = np.random.default_rng(seed).gamma(2, scale / 2, shape)
    return rates * (1 - np.eye(*shape[-2:]))


def by_scipy(rates, width):
    """Van Loan: the exponential of [[Q, I], [0, 0]] holds both P and its integral."""
    size = len(rates)
    q = rates[:, :size] - np.diag(rates.sum(axis=1))
    whole = expm(width * np.block([[q, np.eye(size)], [np.zeros((size, 2 * size))]]))
    return whole[:size, :size], whole[:size, size:]


def awkward_rates():
    cases = [random_rates(seed, (3, 4), scale) for seed, scale in enumerate([1e-9, 0.01, 1, 30])]
    no_deaths = random_rates(5, (3, 4), 0.5) * [1, 1, 1, 0]
    equal_exits = [[0, 0.3, 0, 0], [0, 0, 0.3, 0], [0, 0, 0, 0.3]]
    stiff = [[0, 500, 0, 1e-6], [0, 0, 1e-3, 1e-4], [200, 0, 0, 0.01]]
    return np.array([*cases, np.zeros((3, 4)), no_deaths, equal_exits, stiff])


@pytest.mark.parametrize("compute", [exponential.constant_rates, kernels.constant_rates])
def test_exponential_equals_scipy_for_singular_and_stiff_matrices(compute):
    rates, widths = awkward_rates(), np.array([0.25, 1.0, 5.0])
    p, y = compute(np.repeat(rates[:, None], 3, axis=1), widths)
    expected = np.array([[by_scipy(matrix, width) for width in widths] for matrix in rates])
    assert_allclose(p, expected[:, :, 0], rtol=0, atol=1e-12)
    assert_allclose(y, expected[:, :, 1], rtol=0, atol=1e-12)


@given(SEEDS, st.floats(-4, 1.3))
def test_kernel_equals_scipy_on_random_rates(seed, log_scale):
    rates = random_rates(seed, (2, 1, 3, 4), 10**log_scale)
    rates *= np.random.default_rng(seed).random(rates.shape) < 0.7
    p, y = kernels.constant_rates(rates, np.array([2.0]))
    expected = np.array([by_scipy(matrix[0], 2.0) for matrix in rates])
    assert_allclose(p[:, 0], expected[:, 0], rtol=0, atol=1e-12)
    assert_allclose(y[:, 0], expected[:, 1], rtol=0, atol=1e-12)


def test_large_batches_give_the_same_tables_as_small_ones():
    # 131 tables leave the last group of vector lanes part empty.
    cohort = MarkovCohort(RateSchedule(random_rates(1, (131, 7, 3, 4)), np.full(7, 5.0), "open"))
    with parallel.expecting(parallel.COMPILE_FROM_CELLS):
        assert exponential.use_kernel(cohort.schedule.flows)
        compiled = cohort.by_start(None)
    assert not exponential.use_kernel(cohort.schedule.flows)
    assert_allclose(compiled, cohort.by_start(None), rtol=1e-13)


def test_illness_death_by_hand():
    # H to U at 0.2 and U to D at 0.3. P(H,U) = 0.2 (e^-0.2 - e^-0.3) / 0.1, and its integral
    # over the year is 2 ((1 - e^-0.2) / 0.2 - (1 - e^-0.3) / 0.3).
    steps = Continuous(np.array([[[0, 0.2, 0], [0, 0, 0.3]]]), np.ones(1)).intervals()
    h, u = np.exp(-0.2), np.exp(-0.3)
    assert_allclose(steps.p[0], [[h, 2 * (h - u)], [0, u]], atol=1e-15)
    years_h, years_u = (1 - h) / 0.2, (1 - u) / 0.3
    assert_allclose(steps.y[0], [[years_h, 2 * (years_h - years_u)], [0, years_u]], atol=1e-15)
    assert steps.absorbed[0, 0, 0] == pytest.approx(0.025444, abs=5e-7)


def test_linear_with_ax_by_hand():
    # q = n m / (1 + (n - a) m) = 0.4 / 1.3, and L = n - (n - a) q.
    steps = Linear(np.array([[[0, 0.1]]]), np.array([4.0]), np.array([[1.0]])).intervals()
    assert steps.absorbed.item() == pytest.approx(0.4 / 1.3)
    assert steps.y.item() == pytest.approx(4 - 3 * 0.4 / 1.3)


@given(SEEDS)
def test_rogers_and_ledent_equation_9(seed):
    rates, n = random_rates(seed, (1, 2, 3)), 5.0
    linear, single = (
        intervals(RateSchedule(rates, np.array([n]), "stop", method).pieces()).p[0, 0, 0]
        for method in ("linear", "single-move")
    )
    q1, q2 = 1 + n / 2 * rates[0].sum(axis=1)
    both_ways = (n / 2) ** 2 * rates[0, 0, 1] * rates[0, 1, 0]
    assert linear == pytest.approx(single + both_ways / (q1 * q2 - both_ways) * (single + 1))


@given(SEEDS, st.sampled_from(METHODS), st.sampled_from(CLOSES))
def test_people_are_conserved(seed, method, close):
    widths = np.array([1, 4, 5, 2, 0.5, 3])
    ax = np.random.default_rng(seed).random((6, 3)) * widths[:, None]
    schedule = RateSchedule(random_rates(seed, scale=0.01), widths, close, method, ax)
    steps = intervals(schedule.pieces())
    assert_allclose(steps.p.sum(axis=-1) + steps.absorbed.sum(axis=-1), 1, atol=1e-12)
    people = MarkovCohort(schedule).born_in(None, moves=True)
    change = people.moves.sum(axis=-2)[..., :3] - people.moves.sum(axis=-1)
    assert_allclose(np.diff(people.survivors, axis=0), change[:-1], atol=1e-12)
    if close != "stop":
        assert_allclose(people.moves[..., 3:].sum(axis=(0, 2, 3)), 1, atol=1e-12)


@given(SEEDS, st.floats(0.01, 0.99))
def test_splitting_an_interval_leaves_the_exponential_table_unchanged(seed, share):
    rates, widths = random_rates(seed), np.full(6, 5.0)
    split = np.array([5, 5, 5 * share, 5 * (1 - share), 5, 5, 5])
    whole = MarkovCohort(RateSchedule(rates, widths, "open")).by_start(None)
    parts = MarkovCohort(RateSchedule(rates[[0, 1, 2, 2, 3, 4, 5]], split, "open")).by_start(None)
    assert_allclose(parts[[0, 1, 2, 4, 5, 6]], whole, rtol=1e-12)


@given(SEEDS, st.sampled_from(METHODS))
def test_forward_and_backward_recursions_agree(seed, method):
    schedule = RateSchedule(random_rates(seed, scale=0.02), np.full(6, 2.0), "open", method)
    cohort = MarkovCohort(schedule, np.array([0.7, 0.3, 0.0]))
    population, _ = cohort.expectancies(None, np.arange(6))
    assert_allclose(population, cohort.population(None).expectancies, rtol=1e-12)


@given(SEEDS)
def test_rewards_equation_3_built_literally_equals_the_recursion(seed):
    """Build the age-by-state chain with its reward matrix, origin in columns as in the paper."""
    random, ages, size = np.random.default_rng(seed), 5, 3
    widths = random.choice([1.0, 2.0, 5.0], ages)
    probabilities = random.dirichlet(np.ones(size + 1), (ages, size))
    probabilities[-1] = np.eye(size + 1)[size]
    timing = random.random(probabilities.shape) * widths[:, None, None]

    cells = ages * size
    chain, rewards = np.zeros((cells + 1, cells + 1)), np.zeros((size, cells + 1, cells + 1))
    for x, i, j in np.ndindex(ages, size, size + 1):
        if probabilities[x, i, j]:
            source, target = x * size + i, cells if j == size else (x + 1) * size + j
            chain[target, source] = probabilities[x, i, j]
            rewards[i, target, source] += timing[x, i, j]
            if j < size:
                rewards[j, target, source] += widths[x] - timing[x, i, j]
    fundamental = np.linalg.inv(np.eye(cells) - chain[:cells, :cells])
    living = np.eye(cells, cells + 1)
    literal = [fundamental.T @ living @ (chain * r).T @ np.ones(cells + 1) for r in rewards]

    found = MarkovCohort(ProbabilitySchedule(probabilities, widths, "stop", timing)).by_start(None)
    assert_allclose(found.reshape(cells, size), np.transpose(literal), atol=1e-12)


def test_merged_steps_equal_one_long_interval():
    rates = random_rates(3, (2, 3, 4))
    fine = Continuous(rates[[0, 0, 0, 1, 1]], np.array([1, 2, 2, 0.5, 0.5])).intervals()
    coarse = Continuous(rates, np.array([5.0, 1.0])).intervals()
    p, y = recursion.merge_steps(fine.p, fine.y, np.array([0, 3]))
    assert_allclose(p, coarse.p, atol=1e-14)
    assert_allclose(y, coarse.y, atol=1e-14)


@pytest.mark.parametrize("shape", [(5000,), (70, 61), (4200, 2)])
def test_a_large_batch_gives_the_exponentials_of_its_small_parts(shape):
    """Large batches are laid out entry by entry. Rates here need from 0 to 10 halvings."""
    random = np.random.default_rng(1)
    rates = random.lognormal(-2, 2, (*shape, 3, 4)) * (1 - np.eye(3, 4))
    q, widths = exponential.generator_matrix(rates), random.uniform(0.1, 2, shape[-1])
    found = np.reshape(exponential.exp_and_integral(q, widths), (2, -1, 3, 3))
    q, widths = q.reshape(-1, 3, 3), np.broadcast_to(widths, shape).ravel()
    parts = [
        exponential.exp_and_integral(q[first : first + 500], widths[first : first + 500])
        for first in range(0, len(q), 500)
    ]
    np.testing.assert_allclose(found, np.concatenate(parts, axis=1), 1e-10, 1e-14)
