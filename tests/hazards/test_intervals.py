"""Weights, designs and the three kinds of interval."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import mslt

from support import noted, pick


@pytest.fixture(scope="module")
def lives():
    """Sixty people with a constant death rate, whose estimate is deaths over exposure."""
    random = np.random.default_rng(0)
    spans, people = random.exponential(5, 60), np.arange(60)
    return pd.DataFrame(
        {
            "id": people,
            "years": np.minimum(spans, 4),
            "died": spans < 4,
            "w": random.uniform(0.5, 3, 60),
            "copies": random.integers(1, 4, 60),
            "psu": people // 5,
            "stratum": people // 20,
        }
    )


def visits(lives):
    last = lives.assign(age=60 + lives["years"], state=np.where(lives["died"], "dead", "alive"))
    return pd.concat([lives.assign(age=60, state="alive"), last])


def fit(lives, **settings):
    return mslt.fit_hazards(visits(lives), "1", **{"seed": 1} | settings)


def test_the_design_based_error_by_hand(lives):
    # The log rate is log(D / T); its linearisation is w (d - rate * t) / D, summed by cluster.
    deaths, exposure = lives["w"] @ lives["died"], lives["w"] @ lives["years"]
    scores = lives["w"] * (lives["died"] - deaths / exposure * lives["years"]) / deaths
    totals = scores.groupby([lives["stratum"], lives["psu"]]).sum()
    error = np.sqrt((4 * totals.groupby("stratum").var()).sum())
    for scale in (1, 1e6):
        model = fit(lives.assign(w=lives["w"] * scale), weight="w", strata="stratum", cluster="psu")
        assert model.coefficients["estimate"][0] == pytest.approx(np.log(deaths / exposure))
        assert model.coefficients["se"][0] == pytest.approx(error, rel=1e-4)
    # Twelve clusters in three strata: Student's t with 9 degrees of freedom.
    rate = model.coefficients.iloc[0]
    assert (rate["df"], rate["upper"] - rate["estimate"]) == pytest.approx(
        (9, 2.2622 * error), 1e-3
    )
    # The expectancy is 1 / rate, so its normal interval is that of the log rate turned over.
    total = pick(model.life_table(draws=4000).expectancy(), start="all", state="total")
    width = 2.2622 / 1.96 * total["years"] * 2 * np.sinh(1.96 * error)
    assert total["upper"] - total["lower"] == pytest.approx(width, rel=0.06)


def test_frequencies_are_copies_of_people(lives):
    copies = lives.loc[lives.index.repeat(lives["copies"])]
    counted, spelled_out = fit(lives, frequency="copies"), fit(copies.assign(id=range(len(copies))))
    for name in ("coefficients", "fit"):
        pd.testing.assert_frame_equal(counted.details[name], spelled_out.details[name], rtol=1e-4)


def test_each_replicate_is_a_refit(lives):
    factors = np.random.default_rng(1).multinomial(60, np.ones(60) / 60, 40)
    columns = pd.DataFrame(factors.T).add_prefix("rep")
    table = fit(lives.join(columns), replicate_weights="rep*").life_table()
    expected = (factors @ lives["years"]) / (factors @ lives["died"])
    total = pick(table.expectancy(), start="all", state="total")
    assert total["se"] == pytest.approx(expected.std(ddof=1), rel=1e-3)
    # Forty replicates give Student's t with 39 degrees of freedom.
    median, upper = np.quantile(expected, [0.5, 0.975])
    assert total["upper"] == pytest.approx(median + 2.0227 / 1.96 * (upper - median), rel=1e-3)


@pytest.mark.parametrize("settings", [{}, {"misclassify": "ill:healthy", "first_formula": "x"}])
def test_a_replicate_is_the_fit_to_those_it_draws(simulate, misread, settings):
    data = simulate(500, seed=2)
    data = misread(data, 1, (0.0, 0.15)) if settings else data
    counts = np.random.default_rng(1).poisson(1, (500, 2))[data["id"]]
    columns = pd.DataFrame(counts).add_prefix("rep")
    model = mslt.fit_hazards(data.join(columns), "age", replicate_weights="rep*", **settings)
    for draw, own in zip(model._fit.coefficient_draws, counts.T, strict=True):
        drawn = data.assign(n=own)[own > 0]
        refit = mslt.fit_hazards(drawn, "age", frequency="n", draws=0, **settings).coefficients
        errors = np.abs(draw - refit["estimate"]) / refit["se_unclustered"]
        # The first state's intercept is at the sample's means, which a refit has its own of.
        assert errors.drop(9, errors="ignore").max() < 0.003


def test_the_bootstrap_agrees_with_normal_draws(sample):
    def errors(**settings):
        return mslt.fit_hazards(sample, "1", seed=1, **settings).life_table().expectancy()["se"]

    np.testing.assert_allclose(errors(interval="bootstrap", draws=100), errors(), rtol=0.3)


def test_replicates_are_the_same_for_any_number_of_jobs(lives):
    models = [fit(lives, interval="bootstrap", draws=110, jobs=jobs) for jobs in (1, 2)]
    pd.testing.assert_frame_equal(*(model.coefficients for model in models), check_exact=True)


def test_replicates_that_lose_a_level_are_counted(lives):
    data = visits(lives.assign(edu=np.where(lives["id"] == lives["died"].idxmax(), "high", "low")))
    with pytest.warns(mslt.MsltWarning, match="of 50 bootstrap replicates could not be fitted"):
        model = mslt.fit_hazards(data, "edu", interval="bootstrap", draws=50, seed=1)
    assert list(model.coefficients["term"]) == ["Intercept", "edu[T.low]"]


def test_the_posterior_equals_its_integral(lives):
    few = lives[:12]
    deaths, exposure = few["died"].sum(), few["years"].sum()
    prior = stats.norm(np.log((deaths + 0.5) / exposure), 3)
    logs = np.linspace(-8, 2, 2001)
    density = np.exp(deaths * logs - exposure * np.exp(logs)) * prior.pdf(logs)
    density /= integrate.trapezoid(density, logs)

    model = fit(few, interval="bayes", draws=3000)
    found, mean = model.coefficients.iloc[0], integrate.trapezoid(logs * density, logs)
    assert abs(found["estimate"] - mean) < 4 * found["se"] / np.sqrt(found["ess_bulk"])
    assert mean < np.log(deaths / exposure) - 6 * found["se"] / np.sqrt(found["ess_bulk"])
    total = pick(model.life_table().expectancy(), start="all", state="total")
    expected = integrate.trapezoid(np.exp(-logs) * density, logs)
    assert abs(total["years"] - expected) < 4 * total["se"] / np.sqrt(found["ess_bulk"])
    assert noted(model.notes, "R-hat")


def test_a_contrast_from_the_command_line(cli, sample, tmp_path):
    sample.to_csv(path := tmp_path / "visits.csv", index=False)
    flags = ["hazards", path, "--formula", "age + x", "--by", "x", "--seed", 1, "--draws", 50]
    flags += ["--radix", "modelled", "--format", "csv"]
    each = cli(*flags).frame.query("start == 'all' and state == 'total'")["years"].to_numpy()
    gap = pick(
        cli(*flags, "--contrast", "x=0", "--versus", "x=1").frame, start="all", state="total"
    )
    assert gap["years"] == pytest.approx(each[0] - each[1])
    assert gap["lower"] < gap["years"] < gap["upper"]


@pytest.mark.slow
def test_intervals_cover_the_truth_in_clustered_weighted_samples(simulate):
    # Clusters share a frailty and the sample is tilted by x, so the target is the fit to a census.
    def survey(clusters, seed):
        random = np.random.default_rng(seed)
        data = simulate(25 * clusters, seed, level=np.repeat(random.normal(0, 1, clusters), 25))
        kept = (data["x"] == 1) | (random.random(25 * clusters) < 0.5)[data["id"]]
        return data.assign(psu=data["id"] // 25, w=2 - data["x"])[kept]

    def totals(data, draws):
        model = mslt.fit_hazards(data, weight="w", cluster="psu", draws=draws, seed=1)
        return pick(model.life_table(radix="healthy").expectancy(), start="all", state="healthy")

    target = totals(survey(8000, 0), 0)["years"]
    found = pd.DataFrame([totals(survey(80, seed), 400) for seed in range(1, 301)])
    covered = ((found["lower"] < target) & (target < found["upper"])).mean()
    assert 0.91 < covered < 0.985


def test_a_rate_close_to_zero_is_warned_of():
    """Of 1,000 who start well, 184 fall ill and 17 die. Deaths by way of illness explain 16.5."""
    ends = {"well": {"well": 799, "ill": 184, "dead": 17}, "ill": {"ill": 850, "dead": 150}}
    rows = pd.DataFrame(
        (f"{start}-{end}", age, state, size)
        for start, each in ends.items()
        for end, size in each.items()
        for age, state in ((0, start), (1, end))
    ).set_axis(["id", "age", "state", "n"], axis=1)
    flags = {"formula": "1", "frequency": "n", "deaths": "interval", "seed": 1}
    with pytest.warns(mslt.MsltWarning, match="so little about well:dead"):
        wild = mslt.fit_hazards(rows, draws=100, **flags)
    assert not noted(mslt.fit_hazards(rows, interval="delta", **flags).notes, "so little")
    errors = [
        pick(model.life_table().expectancy(), start="well", state="total")["se"]
        for model in (wild, mslt.fit_hazards(rows, interval="delta", **flags))
    ]
    assert errors[0] > 2 * errors[1]
