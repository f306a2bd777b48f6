import numpy as np
import pytest
from scipy import linalg, stats

from mslt.core import ecological
from mslt.core.ecological import Polygon
from mslt.core.exponential import generator_matrix
from mslt.core.pieces import Continuous, Linear
from mslt.core.survival import Survival


def polygon(before, after, q, size=1):
    return Polygon.between(np.full(size, before), np.array(after), np.array(q))


def draw(shape, seed=1):
    return shape.draw(*np.random.default_rng(seed).random((2, *shape.h0.shape)))


def meets_the_papers_conditions(shape, u, v, slack=0.0):
    h0, u0, h1, u1 = shape.h0, shape.u0, shape.h1, shape.u1
    box = (u >= -slack) & (u <= h1 + slack) & (v >= -slack) & (v <= u1 + slack)
    survival = (h0 * (h1 + u1) <= u + v + slack) & (u + v <= h0 + slack)
    return box & survival & (u / h0 + (u1 - v) / u0 > 1 - slack)


def test_centroid_by_hand():
    # h0 = u0 = 1/2, q = 0.2, h1 = u1 = 0.4. With s = U + V in [0.4, 0.5], V runs from s - 0.4 to
    # s/2 - 0.05. Write s = 0.4 + t: the height is 0.15 - t/2, so the area is 0.0125, the mean of t
    # is (0.00075 - 0.001/6) / 0.0125 = 7/150, and that of V, the integral of
    # ((0.15 + t/2)^2 - t^2) / 2 over the area, is 0.001375 / 0.0125 = 0.11.
    s, v = 0.4 + 7 / 150, 0.11
    expected = 2 * np.array([[s - v, v], [0.4 - s + v, 0.4 - v]])
    assert polygon(0.5, 0.5, 0.2).centre()[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "margins",
    [(0.1, 0.11, 0.004), (0.5, 0.5, 0.2), (0.4, 0.25, 0.3), (0.3, 0.4, 0.35), (0.6, 0.2, 0.45)],
)
def test_draws_are_uniform_like_the_papers_rejection_sampler(margins):
    shape = polygon(*margins, size=20_000)
    p = draw(shape)
    ours = p[:, 0] * shape.h0[:, None]

    one = polygon(*margins)
    least = one.h0 * (one.h1 + one.u1)
    random = np.random.default_rng(2)
    u = random.uniform(max(least - one.u1, 0), one.h1, 400_000)
    v = random.uniform(max(least - one.h1, 0), one.u1, 400_000)
    theirs = np.column_stack([u, v])[meets_the_papers_conditions(one, u, v)]
    assert len(theirs) > 2000

    # Equal counts in a grid along and across the polygon, which is a thin diagonal strip.
    sides = [np.column_stack([each.sum(axis=1), each[:, 1]]) for each in (ours, theirs)]
    edges = np.quantile(np.vstack(sides), np.linspace(0, 1, 7), axis=0).T
    counts = np.array([np.histogramdd(side, list(edges))[0].ravel() for side in sides])
    assert stats.chi2_contingency(counts[:, counts.sum(axis=0) > 20]).pvalue > 0.001
    error = p.std(axis=0) / np.sqrt(len(p))
    assert (abs(p.mean(axis=0) - one.centre()[0]) < 4 * error).all()


@pytest.fixture(scope="module")
def any_margins():
    random = np.random.default_rng(3)
    before, after, q = random.beta(0.4, 0.4, (3, 30_000))
    extremes = np.array(np.meshgrid(*[[0, 1e-12, 0.3, 1]] * 3)).reshape(3, -1)
    return Polygon.between(*np.hstack([[before, after, q], extremes]))


def test_every_draw_keeps_the_margins(any_margins):
    shape = any_margins
    start, end = np.stack([shape.h0, shape.u0], -1), np.stack([shape.h1, shape.u1], -1)
    for p in (draw(shape), shape.centre(), shape.draw(0 * shape.h0, 0 * shape.h0)):
        assert np.abs((start[:, None] @ p)[:, 0] - end).max() < 1e-14
        assert p.min() >= 0
        assert p.sum(axis=-1).max() < 1 + 1e-6
        meets = meets_the_papers_conditions(shape, *(p[:, 0].T * shape.h0), slack=1e-6)
        assert meets[~shape.is_empty].all()
    assert 0.1 < shape.is_empty.mean() < 0.9


def test_rates_are_finite_for_any_margins(any_margins):
    p = draw(any_margins)[:, None]
    assert np.isfinite(ecological.constant_force_rates(p, np.ones(1))).all()


def test_an_empty_polygon_takes_equal_mortality_and_the_least_flow():
    # 40% survive in each state. Prevalence goes from 1/2 to 3/4, so half the healthy must move.
    shape = polygon(0.5, 0.75, 0.6)
    assert shape.is_empty.all()
    assert draw(shape)[0] == pytest.approx(np.array([[0.2, 0.2], [0, 0.4]]))


def test_logarithm_equals_scipy_even_at_equal_eigenvalues():
    equal = [[[0.8, 0.1], [0, 0.8]], [[0.7, 0], [0, 0.7]], [[0.8, 0.1], [1e-20, 0.8 + 1e-12]]]
    p = np.concatenate([draw(polygon(0.3, 0.35, 0.1, size=20)), equal])
    rates = ecological.constant_force_rates(p[:, None], np.array([5.0]))
    expected = np.array([linalg.logm(each) / 5 for each in p])
    assert generator_matrix(rates[:, 0]) == pytest.approx(expected, abs=1e-11)


def test_linear_rates_give_back_the_matrix():
    p, widths, ax = (
        draw(polygon(0.3, 0.35, 0.1, size=3)),
        np.array([1.0, 4, 5]),
        np.arange(1, 4) / 2,
    )
    rates = ecological.linear_rates(p, widths, ax)
    assert Linear(rates, widths, np.column_stack([ax, ax])).intervals().p == pytest.approx(p)


@pytest.mark.parametrize("within", [0.1, 0.3, 0.6])
def test_the_open_interval_keeps_its_expectancy_and_prevalence(within):
    rates = ecological.open_rates(np.array([0.3]), np.array([within]), np.array([4.0]))
    years = np.array([0.7, 0.3]) @ Continuous(rates, np.array([np.inf])).intervals().y[0]
    assert years == pytest.approx([4 * (1 - within), 4 * within])


def test_a_life_table_read_at_any_age():
    # Nobody dies at 60-64. A fifth die at 65-69, living 1 year of it, so L = 4.2. Then e = 10.
    table = Survival.from_columns(
        np.array([60.0, 65, 70]),
        np.array([5, 5, np.inf]),
        np.array([0, 0.2, 1]),
        np.array([0, 0.2 / 4.2, 0.1]),
    )
    ages = np.array([60.0, 62, 65, 70, 80])
    assert table.ahead(ages) == pytest.approx([17.2, 15.2, 12.2, 10, 10])
    assert table.person_years(ages) == pytest.approx([2, 3, 4.2, 8 - 8 / np.e, 8 / np.e])
    q, ax = table.steps(ages[1:])
    assert q == pytest.approx([0, 0.2, 1 - 1 / np.e])
    assert ax == pytest.approx([1.5, 1, 10 - 10 / (np.e - 1)])
