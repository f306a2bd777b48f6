import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special

from mslt import MsltWarning
from mslt.inputs.survey import SurveyOptions, read_survey
from mslt.io.reading import read
from mslt.results.coefficients import chain_notes, draws_frame, tabulate_coefficients
from mslt.stats import mcmc
from mslt.stats.mcmc import diagnose


def autoregressive(correlation, length, seed=1):
    noise = np.random.default_rng(seed).standard_normal((4, length, 3))
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


@pytest.mark.parametrize(
    "draws",
    [
        autoregressive(0, 500),
        autoregressive(0.9, 501),
        autoregressive(-0.6, 300),
        autoregressive(0.999, 40),
        autoregressive(0.5, 200).round(),
        autoregressive(0.3, 400) + np.arange(4)[:, None, None],
        np.exp(autoregressive(0.3, 400) * np.arange(1, 5)[:, None, None]),
    ],
    ids=["independent", "slow", "antithetic", "short", "ties", "apart", "unequal spread"],
)
def test_diagnostics_equal_arviz(draws):
    with warnings.catch_warnings(action="ignore"):
        import arviz
    found = diagnose(draws)
    for column in range(3):
        one = draws[..., column]
        assert found.rhat[column] == pytest.approx(arviz.rhat(one), rel=1e-9)
        assert found.ess_bulk[column] == pytest.approx(arviz.ess(one, method="bulk"), rel=1e-9)
        assert found.ess_tail[column] == pytest.approx(arviz.ess(one, method="tail"), rel=1e-9)


def test_chains_that_never_move_fail():
    found = diagnose(np.ones((4, 100, 1)))
    assert (found.rhat[0], found.ess_bulk[0]) == (np.inf, 1)


SHAPES = np.array([1.5, 3.0, 50.0])


def log_gamma(points):
    """The logarithms of gamma variables: skewed, with mode log(a) and curvature a."""
    return (SHAPES * points - np.exp(points)).sum(axis=1)


def skewed(**keywords):
    return mcmc.sample(log_gamma, np.log(SHAPES), np.diag(1 / SHAPES), seed=1, **keywords)


def test_a_skewed_posterior_is_sampled_exactly():
    posterior = skewed(draws=20_000)
    variance = special.polygamma(1, SHAPES)
    error = np.sqrt(variance / posterior.diagnostics.ess_bulk)
    assert (abs(posterior.draws.mean(axis=0) - special.digamma(SHAPES)) < 4 * error).all()
    assert posterior.draws.var(axis=0) == pytest.approx(variance, rel=0.06)
    assert posterior.diagnostics.ess_bulk.min() > 10_000


def test_threads_and_batches_do_not_change_the_draws():
    draws = skewed(draws=333, jobs=1).draws
    assert draws.shape == (333, 3)
    assert (draws == skewed(draws=333, jobs=3, rows=20_000).draws).all()


def test_batches_shrink_as_rows_grow():
    sizes = []

    def normal(points):
        sizes.append(len(points))
        return -(points**2).sum(axis=1) / 2

    mcmc.sample(normal, np.zeros(2), np.eye(2), draws=100, seed=1, rows=100_000)
    assert max(sizes) * 100_000 <= mcmc.BATCH_CELLS


def test_impossible_points_are_never_kept():
    def half_normal(points):
        return np.where(points[:, 0] > 0, -(points[:, 0] ** 2) / 2, np.nan)

    draws = mcmc.sample(half_normal, np.zeros(1), np.eye(1), draws=8000, seed=1).draws
    assert draws.min() > 0
    assert draws.mean() == pytest.approx(np.sqrt(2 / np.pi), abs=0.03)


@pytest.mark.parametrize("target", [[[4, 1], [1, 2]], [[1, 1], [1, 1]]])
def test_draws_take_the_design_covariance(target):
    covariance = np.array([[1, -0.5], [-0.5, 1]])
    precision = np.linalg.inv(covariance)
    posterior = mcmc.sample(
        lambda points: -((points - 3) @ precision * (points - 3)).sum(axis=1) / 2,
        np.full(2, 3.0),
        covariance,
        draws=20_000,
        seed=1,
        design_covariance=np.array(target),
    )
    assert np.cov(posterior.draws.T) == pytest.approx(np.array(target), abs=0.15)
    assert posterior.draws.mean(axis=0) == pytest.approx(3, abs=0.03)


def test_bad_chains_are_warned_about_by_name():
    chains = autoregressive(0, 500)
    with warnings.catch_warnings(action="error"):
        assert len(chain_notes(mcmc.Posterior(chains, 100), "abc", seed=1)) == 2
    chains[0, :, 1] += 2
    with pytest.warns(MsltWarning, match="for b, so"):
        notes = chain_notes(mcmc.Posterior(chains, 100), "abc", seed=1)
    assert "R-hat above 1.01" in notes[2]
    assert "fewer than 400 effective draws" in notes[3]


@pytest.mark.parametrize(("size", "expected"), [(8000, 8000 / 3), (4000, 2400), (1000, 1000)])
def test_the_effective_size_is_that_of_the_draws_kept(size, expected):
    # Every k-th draw has the autocorrelation r = 0.5**k, and n are worth n (1 - r) / (1 + r).
    posterior = mcmc.Posterior(autoregressive(0.5, 2000), size)
    assert posterior.effective_draws.max() <= size
    assert posterior.effective_draws.mean() == pytest.approx(expected, rel=0.15)
    note = chain_notes(posterior, "abc", seed=1)[1]
    assert f"{size:,} draws" in note
    assert f"size of {posterior.effective_draws.min():,.0f}." in note


def test_frames_label_the_draws():
    posterior = mcmc.Posterior(autoregressive(0, 10), 20)
    frame = draws_frame(posterior, ["a", "b", "c"]).set_index(["chain", "draw", "term"])
    assert frame.loc[(2, 3, "b"), "value"] == posterior.chains[1, 4, 1]
    survey = read_survey(read(pd.DataFrame({"x": range(50)})), np.arange(50), None, SurveyOptions())
    labels = pd.DataFrame({"term": list("abc")})
    found = tabulate_coefficients(
        labels, np.zeros(3), np.eye(3), survey, [], posterior=posterior, names=list("abc")
    )
    summary = found.frames["coefficients"]
    assert summary["estimate"][2] == pytest.approx(posterior.chains[..., 2].mean())
