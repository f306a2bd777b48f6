"""The kernel and the optimiser, on arrays."""

import numpy as np
import pytest
from scipy.linalg import expm

from mslt.core.compiling import UNKNOWN_END
from mslt.stats import ascent
from mslt.stats.paths import Likelihood, Paths, Transitions

# Three living states and two absorbing ones.
ORIGIN, TARGET = np.array([0, 0, 1, 1, 1, 2, 2, 2]), np.array([1, 3, 0, 2, 4, 1, 3, 4])


def random_case(embedded, size=150, seed=0):
    random = np.random.default_rng(seed)
    end = random.integers(-1, 5, size)
    instant = (end >= 3) & (random.random(size) < 0.5) & (not embedded)
    counts = random.integers(4, 8, size)
    path = np.repeat(np.arange(size), counts)
    left = np.cumsum(counts)[path] - np.arange(len(path))
    is_instant = instant[path] & (left == 1)
    widths = np.where(is_instant, 1.0, random.uniform(0.01, 1, len(path)))
    fatal = (end[path] >= 3) & (left <= np.where(instant, 1, random.integers(1, 4, size))[path])
    paths = Paths(random.integers(3, size=size), end, instant, path, widths, fatal)
    x = np.column_stack([np.ones(len(path)), random.normal(size=(len(path), 2))])
    uses = np.column_stack([np.ones(8, dtype=bool), random.random((8, 2)) < 0.6])
    point = random.normal(-0.5, 0.5, uses.sum())
    return (
        Transitions(ORIGIN, TARGET, 3, embedded),
        paths,
        x,
        uses,
        point,
        random.uniform(0, 2, size),
    )


def literal(chain, paths, x, uses, point):
    """Return each path's log-likelihood, from full matrices and SciPy's exponential."""
    coefficients, found = np.zeros(uses.shape), []
    coefficients[uses] = point
    for path, (start, end) in enumerate(zip(paths.start, paths.end, strict=True)):
        vector, pieces = np.eye(5)[start], np.flatnonzero(paths.path == path)
        for piece in pieces:
            q = np.zeros((5, 5))
            q[ORIGIN, TARGET] = np.exp(coefficients @ x[piece])
            if chain.embedded:
                q /= 1 + q.sum(axis=1, keepdims=True)
            q = (q - np.diag(q.sum(axis=1))) * paths.widths[piece]
            if paths.instant[path] and piece == pieces[-1]:
                vector = vector @ q
            else:
                vector = vector @ (np.eye(5) + q if chain.embedded else expm(q))
            vector[3:] *= paths.fatal[piece]
        found.append(vector[:3].sum() if end == UNKNOWN_END else vector[end])
    return np.log(found)


@pytest.mark.parametrize("embedded", [False, True])
def test_the_value_equals_a_literal_product_of_matrices(embedded):
    chain, paths, x, uses, point, weights = random_case(embedded)
    likelihood, expected = Likelihood(chain, paths, x, uses), literal(chain, paths, x, uses, point)
    assert likelihood(point, weights)[0] == pytest.approx(weights @ expected, rel=1e-13)
    assert likelihood.value(point, weights) == pytest.approx(weights @ expected, rel=1e-13)


@pytest.mark.parametrize("embedded", [False, True])
def test_gradients_and_scores_equal_finite_differences(embedded):
    chain, paths, x, uses, point, weights = random_case(embedded, size=1300)
    likelihood = Likelihood(chain, paths, x, uses)

    def differences(weights):
        steps = 1e-5 * np.eye(len(point))
        values = [[likelihood.value(point + s * step, weights) for s in (1, -1)] for step in steps]
        return np.subtract(*np.transpose(values)) / 2e-5

    gradient, scores = likelihood(point, weights)[1], likelihood.scores(point, weights)
    np.testing.assert_allclose(gradient, differences(weights), rtol=1e-7, atol=1e-5)
    np.testing.assert_allclose(scores.sum(axis=0), gradient, rtol=1e-10)
    for path in (0, 1299):
        alone = weights * (np.arange(1300) == path)
        np.testing.assert_allclose(scores[path], differences(alone), atol=1e-8)
    assert likelihood(point, weights, jobs=1)[0] == likelihood(point, weights, jobs=2)[0]


@pytest.mark.parametrize("embedded", [False, True])
@pytest.mark.parametrize("share", [0.02, 0.6])
def test_leaving_out_weightless_paths_changes_nothing(embedded, share):
    chain, paths, x, uses, point, weights = random_case(embedded, size=6000)
    weights *= np.random.default_rng(1).random(len(weights)) < share
    whole = Likelihood(chain, paths, x, uses)
    lighter = whole.without_weightless(weights)
    for found, expected in zip(lighter(point, weights), whole(point, weights), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-11)
    assert sum(b.x.size for b in lighter._batches) < (share + 0.1) * sum(
        b.x.size for b in whole._batches
    )


def one_path(chain, rates, start, end, widths, fatal=None, instant=False):
    fatal = np.array(fatal or [False] * len(widths))
    ends = np.array([start]), np.array([end])
    paths = Paths(*ends, np.array([instant]), np.zeros(len(widths), int), np.array(widths), fatal)
    likelihood = Likelihood(chain, paths, np.ones((len(widths), 1)), np.ones((len(rates), 1), bool))
    return np.exp(likelihood(np.log(rates), np.ones(1))[0])


def test_monthly_deaths_by_hand():
    # With 0.01 a month, death in month 3 is 0.99^2 * 0.01, and death by month 3 is 1 - 0.99^3.
    chain, odds = Transitions(np.array([0]), np.array([1]), 1, embedded=True), [0.01 / 0.99]
    assert one_path(chain, odds, 0, 1, [1.0] * 3, [False, False, True]) == pytest.approx(0.009801)
    assert one_path(chain, odds, 0, 1, [1.0] * 3, [True] * 3) == pytest.approx(0.029701)
    # Half a step lies half way between none and one.
    assert one_path(chain, odds, 0, 0, [1.0, 0.5]) == pytest.approx(0.99 * 0.995)


def test_a_death_by_way_of_another_state_by_hand():
    # H>U 0.2 and U>D 0.3: P(H,U) = 2 (exp(-0.2) - exp(-0.3)), and a dated death is 0.3 times it.
    chain, ill = (
        Transitions(np.array([0, 1]), np.array([1, 2]), 2),
        2 * (np.exp(-0.2) - np.exp(-0.3)),
    )
    assert one_path(chain, [0.2, 0.3], 0, 2, [1.0], [True]) == pytest.approx(0.025444, abs=1e-6)
    dated = one_path(chain, [0.2, 0.3], 0, 2, [1.0, 1.0], [False, True], instant=True)
    assert dated == pytest.approx(0.3 * ill)
    assert one_path(chain, [0.2, 0.3], 0, UNKNOWN_END, [1.0]) == pytest.approx(np.exp(-0.2) + ill)


def test_tiny_probabilities_and_stiff_rates_keep_their_relative_accuracy():
    # Five moves at rate 1 in a row: the chance of exactly five is Poisson.
    ladder, t = Transitions(np.arange(6), np.arange(6) + 1, 6), 1e-4
    assert one_path(ladder, [1.0] * 6, 0, 5, [t]) == pytest.approx(
        np.exp(-t) * t**5 / 120, 1e-12, 0
    )
    assert one_path(ladder, [1.0] * 6, 0, 0, [200.0]) == pytest.approx(np.exp(-200), 1e-11, 0)
    swapping = Transitions(np.array([0, 1]), np.array([1, 0]), 2)
    assert one_path(swapping, [900.0, 300.0], 0, 1, [1.0]) == pytest.approx(0.75, 1e-11)
    assert one_path(swapping, [1e9, 1.0], 0, 1, [1.0]) == 0


def test_the_ascent_finds_the_top_its_curvature_and_what_is_flat():
    # Poisson counts 12 and 0 with exposure 3, and a third coefficient that nothing depends on.
    def objective(point):
        means = 3 * np.exp(point[:2])
        return 12 * point[0] - means.sum(), np.array([12 - means[0], -means[1], 0.0])

    optimum = ascent.maximise(objective, np.zeros(3), lambda point: np.eye(3))
    assert optimum.converged
    assert optimum.point[0] == pytest.approx(np.log(4), abs=1e-8)
    assert optimum.value == pytest.approx(12 * np.log(4) - 12, abs=1e-7)
    np.testing.assert_allclose(optimum.covariance, np.diag([1 / 12, 0, 0]), atol=1e-6)
    np.testing.assert_allclose(optimum.weak @ optimum.weak.T, np.diag([0, 1, 1]), atol=1e-6)


def test_the_ascent_leaves_a_saddle_and_admits_an_endless_slope():
    def saddle(point):
        a, b = point
        return -(a**2) - (b**2 - 1) ** 2, np.array([-2 * a, -4 * b * (b**2 - 1)])

    optimum = ascent.maximise(saddle, np.array([1.0, 0.0]), lambda point: np.eye(2))
    np.testing.assert_allclose(np.abs(optimum.point), [0, 1], atol=1e-7)
    endless = ascent.maximise(lambda p: (p[0], np.ones(1)), np.zeros(1), lambda point: np.eye(1))
    assert not endless.converged
