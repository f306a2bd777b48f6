"""Splines, shrinkage and the laws of old age: by hand, independently, and against R."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from scipy.interpolate import BSpline

import mslt
from mslt.stats.old_age import Law, fit_law
from mslt.stats.shrinkage import shrink
from mslt.stats.splines import fit_splines, spline_basis

from support import noted, pick, reference, shared, years


@pytest.fixture
def sweden():
    return pd.read_csv(shared("data/sweden_female_2010.csv"))


def counts(age, deaths, exposure):
    return pd.DataFrame({"age": age, "deaths": deaths, "population": exposure})


@pytest.mark.parametrize(
    ("case", "penalty", "within"), [("lambda_100", 100, 1e-6), ("reml", None, 1e-5)]
)
def test_the_spline_is_that_of_mortalitysmooth_and_mgcv(sweden, case, penalty, within):
    wanted, own = reference("smoothing")["pspline"][case], sweden[sweden["age"].between(30, 99)]
    data = counts(own["age"], own["small_deaths"], own["small_exposure"])
    table = mslt.from_rates(data, close="stop", smooth=True, smooth_penalty=penalty)
    assert np.log(table.details["smoothed"]["fitted"]).tolist() == pytest.approx(
        wanted["log_rate"], abs=within
    )

    basis = spline_basis(data["age"].to_numpy(float))
    fit = fit_splines(
        basis, *(data[n].to_numpy(float)[None] for n in ("deaths", "population")), False, penalty
    )
    errors = np.sqrt(np.diag(basis.design @ fit.covariance[0] @ basis.design.T))
    assert errors == pytest.approx(wanted["se_bayes"], abs=within)
    assert fit.degrees_of_freedom[0] == pytest.approx(wanted["edf"], abs=10 * within)
    assert fit.penalties[0, 0] == pytest.approx(wanted.get("lambda", 100), rel=1e-4)


def test_kannisto_s_law_has_its_exact_maximum_and_replaces_what_the_hmd_does(sweden):
    wanted = reference("smoothing")["kannisto"]
    best = wanted["exact_maximum"]
    table = mslt.from_rates(sweden[["age", "deaths", "exposure"]], extend="kannisto")
    rates = table.details["smoothed"].set_index("age")
    first = wanted["replace_from_age"]
    assert rates["fitted"].loc[first:].tolist() == pytest.approx(
        best["fitted_80_to_110"][first - 80 :], rel=1e-7
    )
    assert rates["fitted"].loc[: first - 1].equals(rates["observed"].loc[: first - 1])
    assert rates["fitted"].loc[80:].tolist() == pytest.approx(
        wanted["hmd_code"]["rates_80_to_110"], rel=1e-5
    )

    old = sweden[sweden["age"] >= 80]
    ages, deaths, exposure = (old[name].to_numpy(float) for name in ("age", "deaths", "exposure"))
    level, slope = fit_law(Law(True), ages, np.ones(31), deaths[None], exposure[None]).parameters[0]
    assert (np.exp(level), slope) == pytest.approx((best["a"], best["b"]), rel=1e-7)


def test_a_line_is_kept_and_an_empty_cell_filled_from_it():
    # A line has no second differences, so it is the best fit at any penalty.
    ages = np.arange(40, 80)
    rates, exposure = 1e-3 * np.exp(0.09 * (ages - 40)), np.where(ages == 55, 0.0, 1000.0)
    table = mslt.from_rates(counts(ages, rates * exposure, exposure), close="stop", smooth=True)
    assert table.details["smoothed"]["fitted"].to_numpy() == pytest.approx(rates, rel=1e-7)
    alive = np.exp(-np.append(0, np.cumsum(rates)))
    assert years(table) == pytest.approx((-np.diff(alive) / rates).sum())


@pytest.mark.parametrize("law", ["gompertz", "kannisto"])
def test_a_law_is_recovered_from_five_year_groups_and_carried_on(law):
    single = np.arange(60, 160) + 0.5
    force = 0.05 * np.exp(0.11 * (single - 80))
    force = force / (1 + force * (law == "kannisto"))
    deaths = 1e5 * -np.diff(np.exp(-np.append(0, np.cumsum(force))))
    starts = np.arange(0, 35, 5)
    data = counts(60 + starts, *(np.add.reduceat(v, starts) for v in (deaths, deaths / force)))
    fitted = mslt.from_rates(data, extend=law).details["smoothed"].set_index("age")["fitted"]
    assert fitted.index[-1] == 110
    assert fitted[100] == pytest.approx(
        deaths[40:45].sum() / (deaths / force)[40:45].sum(), rel=1e-6
    )


def test_the_drop_after_infancy_is_followed():
    ages = np.arange(60)
    rates = np.where(ages == 0, 0.006, 1e-4 + 6e-4 * np.exp(-ages / 2) + 2e-5 * np.exp(0.1 * ages))
    data = counts(ages, rates * 1e5, 1e5)
    fitted = mslt.from_rates(data, close="stop", smooth=True).details["smoothed"]["fitted"]
    assert fitted[0] == pytest.approx(0.006, rel=0.005)
    # The bias is under half of a count's own standard error.
    assert (np.abs(fitted - rates) < 0.5 * np.sqrt(rates / 1e5)).all()


def test_prevalence_is_the_binomial_p_spline_whose_penalty_maximises_reml():
    random, ages = np.random.default_rng(3), np.arange(30, 80, 2.0)
    n = np.full(len(ages), 200)
    ill = random.binomial(n, special.expit(-1 + np.sin(ages / 9)))
    low, high = 31 - 0.48, 79 + 0.48
    knots = low + (high - low) / 10 * np.arange(-3, 14)
    x = BSpline.design_matrix(ages + 1, knots, 3).toarray()
    second = np.diff(np.eye(13), 2, axis=0)

    def fit(log_penalty):
        penalty, a = np.exp(log_penalty) * second.T @ second, np.zeros(13)
        for _ in range(25):
            p = special.expit(x @ a)
            information = x.T * (n * p * (1 - p)) @ x + penalty
            a = a + np.linalg.solve(information, x.T @ (ill - n * p) - penalty @ a)
        deviance = a @ penalty @ a - 2 * (ill * np.log(p) + (n - ill) * np.log1p(-p)).sum()
        return deviance + np.linalg.slogdet(information)[1] - 11 * log_penalty, p, information

    best = optimize.minimize_scalar(lambda v: fit(v)[0], bounds=(-3, 8), options={"xatol": 1e-8})
    _, p, information = fit(best.x)
    labels = [f"{age:g}-{age + 1:g}" for age in ages]
    data = pd.DataFrame({"age": labels, "qx": 0.0, "prevalence": ill / n, "n": n})
    table = mslt.sullivan(data, smooth=True)
    assert table.details["smoothed"]["fitted"].to_numpy() == pytest.approx(p, abs=1e-6)
    # Nobody dies, so each age group has two years, and the error is that of a sum.
    slopes, found = 2 * p * (1 - p) @ x, pick(table.expectancy(), state="unhealthy")
    assert found["years"] == pytest.approx(2 * p.sum())
    assert found["se"] == pytest.approx(
        np.sqrt(slopes @ np.linalg.solve(information, slopes)), rel=1e-5
    )


def test_shrinkage_is_the_mode_of_the_mixed_model_and_widens_for_its_own_error():
    random, size = np.random.default_rng(1), 12
    x = np.column_stack([np.ones(6), np.linspace(-1, 1, 6)])
    exposure = random.uniform(100, 900, (size, 6))
    true = x @ [-3, 1] + random.normal(0, 0.3, (size, 2)) @ x.T
    events = 1.0 * random.poisson(exposure * np.exp(true))
    fit = shrink(x, x, np.zeros(2), np.array([-3.0, 1.0]), events, exposure, np.zeros(6, bool))

    design = np.hstack([np.tile(x, (size, 1)), np.kron(np.eye(size), x)])
    prior = np.kron(np.diag([0, *[1] * size]), np.linalg.inv(fit.between))
    found = np.append(fit.common, fit.deviations)
    means = exposure.ravel() * np.exp(design @ found)
    assert design.T @ (events.ravel() - means) == pytest.approx(prior @ found, abs=1e-4)
    covariance = np.linalg.inv(design.T * means @ design + prior)
    assert fit.common_covariance == pytest.approx(covariance[:2, :2], rel=1e-4)
    shared_part = fit.response @ fit.common_covariance @ fit.response.swapaxes(1, 2)
    ours = np.einsum("gii->gi", shared_part + fit.own_covariance).ravel()
    assert (ours > np.diag(covariance)[2:]).all()
    assert (ours < 1.5 * np.diag(covariance)[2:]).all()


def test_areas_that_are_alike_get_the_schedule_of_all():
    ages = np.arange(50, 90, 5)
    rates = 0.004 * np.exp(0.09 * (ages - 50))
    sizes = {"a": 100.0, "b": 5000.0, "c": 900.0, "d": 0.0}
    data = pd.concat(counts(ages, rates * size, size).assign(area=a) for a, size in sizes.items())
    table = mslt.from_rates(data, by="area", borrow="area", close="stop")
    assert table.details["smoothed"]["fitted"].to_numpy() == pytest.approx(
        np.tile(rates, 4), rel=1e-5
    )
    assert noted(table.notes, "Extreme areas are pulled in")
