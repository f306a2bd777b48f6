"""Errors and coverage on simulated areas whose truth is known. `pytest -s` prints the figures."""

import numpy as np
import pytest
from areas import AGES, areas, years

import mslt

pytestmark = pytest.mark.slow
SEEDS = range(20)
STATES = ("healthy", "total")


def direct(counts):
    """Return each area's own healthy and total years. An empty cell has the value of all areas."""
    deaths, people, n = (
        counts[name].to_numpy(float).reshape(-1, len(AGES))
        for name in ("deaths", "population", "n")
    )
    ill = np.nan_to_num(counts["prevalence"].to_numpy().reshape(n.shape)) * n
    rates, shares = deaths / people, ill / np.maximum(n, 1)
    rates[deaths[:, -1] == 0, -1] = deaths[:, -1].sum() / people[:, -1].sum()
    return years(rates + 1e-9, np.where(n > 0, shares, ill.sum(axis=0) / n.sum(axis=0)))


def covers(rows, truth):
    return ((rows["lower"] <= truth) & (truth <= rows["upper"])).mean()


def trial(flags, **design):
    """Return the error as a share of the direct estimate's, and the coverage, for `STATES`."""
    found = []
    for seed in SEEDS:
        counts, rates, prevalence = areas(seed, **design)
        result = mslt.sullivan(counts, by="area", **flags).expectancy()
        for state, truth, own in zip(STATES, years(rates, prevalence), direct(counts), strict=True):
            rows = result[result["state"] == state]
            share = np.sqrt(np.mean((rows["years"] - truth) ** 2) / np.mean((own - truth) ** 2))
            found.append([share, covers(rows, truth)])
    shares, coverage = np.reshape(found, (-1, 2, 2)).mean(axis=0).T
    print(flags, design, "error", shares.round(3), "coverage", coverage.round(3))
    return shares, coverage


@pytest.mark.parametrize(
    ("design", "limits"),
    [({}, (0.80, 0.55)), ({"people": (30_000, 300_000), "surveyed": 1000}, (0.92, 0.88))],
)
def test_borrowing_comes_near_the_best_possible_error(design, limits):
    shares, coverage = trial({"borrow": "area"}, **design)
    assert (shares <= limits).all()
    assert ((coverage >= 0.92) & (coverage <= 0.98)).all()


@pytest.mark.parametrize(
    ("flags", "design"),
    [
        ({"smooth": True}, {}),
        ({"borrow": "area"}, {"count": 15}),
        ({"borrow": "area", "extend": "kannisto"}, {}),
    ],
)
def test_other_fits_beat_the_direct_estimate_and_cover(flags, design):
    shares, coverage = trial(flags, **design)
    assert (shares < 1).all()
    assert ((coverage >= 0.92) & (coverage <= 0.98)).all()


def test_the_draws_of_rates_cover():
    coverage = []
    for seed in SEEDS:
        counts, rates, prevalence = areas(seed)
        table = mslt.from_rates(
            counts.drop(columns=["prevalence", "n"]), by="area", borrow="area", draws=500, seed=seed
        )
        rows = table.expectancy().query("start == 'all' and state == 'total'")
        coverage.append(covers(rows, years(rates, prevalence)[1]))
    print("rates: coverage", np.mean(coverage).round(3))
    assert 0.92 <= np.mean(coverage) <= 0.98


@pytest.mark.parametrize("flags", [{}, {"smooth": True}, {"borrow": "area"}])
def test_contrasts_with_the_total_cover(flags):
    coverage = []
    for seed in range(150):
        counts, rates, prevalence = areas(seed, 5, (30_000, 300_000), 3000)
        people = counts["population"].to_numpy().reshape(rates.shape)
        whole = years(*(np.average(v, axis=0, weights=people) for v in (rates, prevalence)))
        result = mslt.sullivan(counts, by="area", total="area", **flags).contrast("all", "area=all")
        each = zip(STATES, years(rates, prevalence), whole, strict=True)
        coverage.append(
            [covers(result[result["state"] == state], own - all_) for state, own, all_ in each]
        )
    coverage = np.mean(coverage, axis=0)
    print(flags, "contrasts: coverage", coverage.round(3))
    assert ((coverage >= 0.92) & (coverage <= 0.98)).all()
