import numpy as np
import pytest
from scipy import stats

from mslt.results.summaries import (
    DELTA_STEP,
    ErrorLinks,
    difference,
    probability_positive,
    summarise,
)
from mslt.stats.delta import independent_parts


def steps(value, changes):
    """Return the "delta" draws of a value that each source of error moves by `changes`."""
    return value + DELTA_STEP * np.kron(changes, [1, -1])[:, None]


@pytest.mark.parametrize("interval", ["percentile", "posterior"])
def test_summaries_match_numpy_and_pass_over_undefined_draws(interval):
    draws = np.random.default_rng(1).gamma(2, size=(101, 3, 2))
    draws[::7, 1] = np.nan
    found = summarise(np.ones((3, 2)), draws, interval, 0.8)
    centre = np.nanmean(draws, axis=0) if interval == "posterior" else np.ones((3, 2))
    assert found["value"] == pytest.approx(centre)
    assert found["se"] == pytest.approx(np.nanstd(draws, axis=0, ddof=1))
    ends = np.array([found["lower"], found["upper"]])
    assert ends == pytest.approx(np.nanquantile(draws, [0.1, 0.9], axis=0))


def test_no_draws_give_no_interval():
    assert list(summarise(np.ones(1), None, "percentile", 0.95)) == ["value"]
    found = summarise(np.ones(1), np.full((5, 1), np.nan), "percentile", 0.95)
    assert np.isnan([found["se"], found["lower"], found["upper"]]).all()


def test_delta_errors_add_in_squares():
    value = np.array([10.0])
    found = summarise(value, steps(value, [3, -4, 0]), "delta", 0.95)
    assert found["se"] == pytest.approx(5)
    assert [*found["lower"], *found["upper"]] == pytest.approx(stats.norm.interval(0.95, 10, 5))
    assert probability_positive(value, steps(value, [3, 4]), "delta") == pytest.approx(
        stats.norm.cdf(2)
    )


def test_chances_count_ties_as_half():
    draws = np.array([[1.0], [0.0], [-1.0], [2.0], [np.nan]])
    assert probability_positive(np.ones(1), draws, "percentile") == pytest.approx(2.5 / 4)
    for value, chance in ((0.0, 0.5), (1.0, 1.0), (-1.0, 0.0)):
        exact = np.array([value])
        assert probability_positive(exact, steps(exact, [0]), "delta") == chance


def test_rounding_error_is_no_difference():
    assert difference(np.array([0.1 + 0.2, 1 + 1e-12]), np.array([0.3, 1])).tolist() == [
        0,
        pytest.approx(1e-12, rel=1e-3),
    ]


def test_independent_parts_rebuild_a_singular_covariance():
    root = np.random.default_rng(2).normal(size=(3, 2, 5))
    covariance = root.swapaxes(1, 2) @ root
    parts = independent_parts(covariance)
    assert parts.swapaxes(1, 2) @ parts == pytest.approx(covariance)
    assert not parts[:, 2:].any()


def test_links_join_common_and_correlated_sources():
    sources = np.array([[0, 9], [2, 9], [4, 8]])
    links = ErrorLinks(sources, np.array([0, 0]), np.array([2, 4]), np.array([0.5, -0.25]))
    assert links.among([1, 0]).tolist() == [
        [1, 0, 0.5, 0],
        [0, 1, 0, 1],
        [0.5, 0, 1, 0],
        [0, 1, 0, 1],
    ]
    assert links.among([1, 2]).tolist() == np.eye(4).tolist()
