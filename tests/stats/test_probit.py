from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from mslt.stats import probit, probit_kernels


def simulated(rows, seed=1):
    random = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), random.normal(size=rows)])
    return x, (x @ [-0.5, 1] + random.normal(size=rows) > 0) * 1.0


def fitted(x, y, weights=None, prior=None):
    model = probit.make_probit(x, y, np.ones(len(y)) if weights is None else weights, prior)
    return model, *probit.find_mode(model)


def test_two_groups_by_hand_wherever_the_covariate_is_centred():
    # 20 of 100 and 30 of 100: the slope is the difference of the two probits, and the variance of
    # each probit is p (1 - p) / (n density^2).
    y = np.concatenate([np.arange(100) < 20, np.arange(100) < 30]) * 1.0
    shares = np.array([0.2, 0.3])
    variance = (shares * (1 - shares) / (100 * stats.norm.pdf(special.ndtri(shares)) ** 2)).sum()
    for first in (0, 2000):
        model, mode, separation = fitted(
            np.column_stack([y * 0 + 1, np.repeat([0, 1], 100) + first]), y
        )
        assert separation is None
        assert (model.basis @ mode)[1] == pytest.approx(np.diff(special.ndtri(shares))[0])
        assert (model.basis @ model.covariance(mode) @ model.basis.T)[1, 1] == pytest.approx(
            variance
        )


def test_separation_is_found_but_a_steep_fit_is_not_mistaken_for_it():
    z = np.linspace(-1, 1, 200)
    x, y = np.column_stack([z * 0 + 1, z]), (z > 0) * 1.0
    assert fitted(x, y)[2] is not None
    assert fitted(x, y, prior=2.5)[2] is None
    y[[99, 100]] = 1, 0
    assert fitted(x, y)[2] is None


def test_compiled_likelihood_equals_scipy_far_into_the_tails():
    model, mode, _ = fitted(*simulated(777), weights=np.linspace(0.1, 2, 777))
    points = mode + np.geomspace(0.1, 1e4, 41)[:, None] * np.random.default_rng(1).normal(
        size=(41, 2)
    )
    compiled = replace(model, compiled=True).log_density(points)
    assert compiled == pytest.approx(model.log_density(points), rel=1e-11)


def test_only_equal_rows_are_merged():
    x, y = simulated(500)
    first, kind = probit.distinct_rows(x.round(), y)
    assert len(first) == len(np.unique(np.column_stack([x.round(), y]), axis=0)) < 20
    assert (x.round()[first][kind] == x.round()).all()
    # A huge column hides the others in a sum.
    assert len(probit.distinct_rows(x * [1e30, 1], y)[0]) == 500


@pytest.mark.parametrize("mean", [-60, -9, -5.01, -4.99, -1, 0, 2, 12])
def test_latent_scores_follow_the_truncated_normal_even_in_the_tails(mean):
    scores = probit_kernels.positive_normal(np.full(20_000, mean), np.random.default_rng(1))
    assert stats.kstest(scores, stats.truncnorm(-mean, np.inf, loc=mean).cdf).pvalue > 0.001


def test_tables_equal_scipy():
    means = np.linspace(-5, 10, 50_000)
    uniform = 1 - np.random.default_rng(1).random(len(means))
    scores = probit_kernels.positive_normal(means, np.random.default_rng(1))
    assert np.abs(scores - means + special.ndtri(uniform * special.ndtr(means))).max() < 1e-8


@pytest.mark.parametrize("sampler", [probit.metropolis, probit.gibbs])
@pytest.mark.parametrize("prior", [None, 1.0])
def test_a_small_skewed_posterior_equals_numerical_integration(sampler, prior):
    x, y = simulated(20)
    grid = np.stack(np.meshgrid(*[np.linspace(-9, 9, 181)] * 2), axis=-1).reshape(-1, 2)
    logs = special.log_ndtr(grid @ x.T * (2 * y - 1)).sum(axis=1)
    if prior:
        logs -= (grid[:, 1] * 2 * x[:, 1].std()) ** 2 / 2 + (grid @ x.mean(axis=0) / 10) ** 2 / 2
    mass = special.softmax(logs)
    mean = mass @ grid
    deviation = np.sqrt(mass @ (grid - mean) ** 2)

    model, mode, _ = fitted(x, y, prior=prior)
    posterior = sampler(model, mode, 8000, 4, 1, None).mapped(model.basis)
    error = deviation / np.sqrt(posterior.diagnostics.ess_bulk)
    assert (abs(posterior.draws.mean(axis=0) - mean) < 4 * error).all()
    assert (abs(posterior.draws.std(axis=0) - deviation) < 4 * error).all()
    assert prior or abs((model.basis @ mode - mean)[1]) > 8 * error[1]


def test_gibbs_chains_depend_on_the_seed_alone_and_carry_on_across_segments(monkeypatch):
    monkeypatch.setattr(probit, "SEGMENT_CELLS", 300 * 7)
    model, mode, _ = fitted(*simulated(300))
    starts = mode + np.array([[300.0, 300], [0, 0]])
    chains = probit.run_gibbs(model, starts, 40, 3, seed=1, jobs=1)
    assert chains.shape == (2, 40, 2)
    assert (chains == probit.run_gibbs(model, starts, 40, 3, seed=1, jobs=2)).all()
    assert len(np.unique(chains)) == chains.size
    assert np.abs(chains[0, -10:] - mode).max() < np.abs(chains[0, 0] - mode).max() / 4
