"""Life-course measures in cases that can be worked by hand."""

import math

import numpy as np
import pytest
from life_course.cases import illness, values
from pytest import approx  # noqa: PT013
from scipy import stats

import mslt

from support import frame, noted, pick

# Constant rates give the same answers however the ages are cut.
GRIDS = [(50,), (50, 51, 53, 60, 90)]


def statistics(table, name, state, start="healthy", **settings):
    return values(table.measure(name, **settings), "statistic", start=start, state=state).to_dict()


@pytest.mark.parametrize("ages", GRIDS)
def test_illness_with_recovery(ages):
    # Onset 0.1 against death 0.05: a healthy spell lasts 1 / 0.15 and ends in illness 2 times in 3.
    # Recovery 0.3 against death 0.2: an ill spell lasts 2 and ends in recovery 3 times in 5.
    # So another illness follows an illness with chance 2/5, and there are (2/3) / (3/5) of them.
    table = illness(recovery=0.3, ages=ages)
    assert pick(table.measure("risk"), start="healthy", state="ill")["value"] == approx(2 / 3)
    assert statistics(table, "episodes", "ill") == approx(
        {"number": 10 / 9, "entries": 10 / 9, "length": 2}
    )
    assert statistics(table, "episodes", "healthy")["number"] == approx(5 / 3)
    assert statistics(table, "first-entry", "ill") == approx(
        {"probability": 2 / 3, "mean": 50 + 1 / 0.15, "sd": 1 / 0.15}
    )
    # Given any illness, the number of (healthy, ill) cycles is geometric with mean 5/3 and variance
    # 10/9; a cycle has mean 26/3 and variance 400/9 + 4.
    variance = 5 / 3 * (400 / 9 + 4) + 10 / 9 * (26 / 3) ** 2
    assert statistics(table, "last-exit", "ill") == approx(
        {"probability": 2 / 3, "mean": 50 + 5 / 3 * 26 / 3, "sd": math.sqrt(variance)}
    )
    assert statistics(table, "death", "ill")["probability"] == approx(10 / 9 * 2 / 5)

    # Years ill are 0 with chance 1/3, and otherwise exponential with mean 10/3.
    square = 2 / 3 * 2 * (10 / 3) ** 2
    found = pick(table.measure("sd"), start="healthy", state="ill")["value"]
    assert found == approx(math.sqrt(square - (20 / 9) ** 2))
    found = statistics(table, "distribution", "ill", quantiles="0.25,0.5,0.999999")
    assert found["none"] == approx(1 / 3, abs=1e-12)
    assert found["q25"] == 0
    assert found["q50"] == approx(-10 / 3 * math.log(0.5 * 3 / 2), abs=0.01)
    assert found["q99.9999"] == approx(-10 / 3 * math.log(1e-6 * 3 / 2), abs=0.05)


def test_a_finer_resolution_closes_in_on_the_quantile():
    table, exact = illness(recovery=0.3, ages=(50, 51)), -10 / 3 * math.log(0.1 * 3 / 2)
    coarse, fine = (
        abs(statistics(table, "distribution", "ill", resolution=step)["q90"] - exact)
        for step in (0.5, 0.05)
    )
    # The error goes with the square of the step.
    assert 0 < fine < coarse / 50


@pytest.mark.parametrize(("ages", "until"), [((50,), 79.9), ((50, 51, 68.3, 69.4), None)])
def test_quantiles_in_an_interval_that_is_no_whole_number_of_steps(ages, until):
    # Everyone dies at the rate 0.1, so the years lived are exponential.
    table = illness(ill_death=0.1, healthy_death=0.1, ages=ages)
    found = statistics(table, "distribution", "total", until=until)
    for share in (0.1, 0.25, 0.5, 0.75, 0.9):
        assert found[f"q{100 * share:g}"] == approx(-10 * math.log(1 - share), abs=0.01)


@pytest.mark.parametrize("until", [60, 59.9])
def test_those_who_never_leave_have_the_whole_window(until):
    # About exp(-0.15 * 10) = 22% stay healthy to the end.
    found = statistics(illness(), "distribution", "healthy", until=until, quantiles="0.75,0.8")
    assert found["q80"] == approx(until - 50, abs=1e-12)
    assert found["q75"] == approx(-math.log(0.25) / 0.15, abs=0.01)


def test_a_move_at_the_start_of_a_step_stays_there_on_any_lattice():
    rows = frame("age,from,to,probability\n0,a,dead,0.5\n1,a,dead,0.5")
    table = mslt.from_probabilities(rows, timing="start", radix="a=1", close="stop")
    found = statistics(table, "distribution", "a", "all", until=1.87)
    assert (found["none"], found["q25"]) == (0.5, 0)


def test_moves_undone_within_an_interval_count():
    # Illness lasts two days, so it is almost never seen at a birthday.
    table = illness(onset=1.0, recovery=200.0, healthy_death=0.0, ill_death=0.0, close="stop")
    assert pick(table.measure("risk"), start="all", state="ill")["value"] == approx(
        1 - math.exp(-1)
    )
    assert statistics(table, "episodes", "ill")["length"] == approx(1 / 200, rel=0.01)


@pytest.mark.parametrize("ages", GRIDS)
@pytest.mark.parametrize("recovery", [0.3, 5000.0])
def test_annuity_and_assurance(ages, recovery):
    # With death at 0.1 in both states and a force of interest d, Z = exp(-d T) has the moments
    # 0.1 / (0.1 + k d). A unit paid at death is Z, and a unit a year is (1 - Z) / d.
    table = illness(recovery=recovery, healthy_death=0.1, ill_death=0.1, ages=ages)
    rewards = frame("""
        from,to,reward,state
        healthy,,1,annuity
        ill,,1,annuity
        healthy,dead,1,assurance
        ill,dead,1,assurance
    """)
    force = math.log(1.04)
    mean, variance, skewness = stats.beta(0.1 / force, 1).stats("mvs")
    expected = {
        "assurance": (mean, variance, skewness),
        "annuity": ((1 - mean) / force, variance / force**2, -skewness),
        "total": (mean + (1 - mean) / force, variance * (1 - 1 / force) ** 2, -skewness),
    }
    for account, numbers in expected.items():
        found = statistics(table, "reward-moments", account, rewards=rewards, discount=0.04)
        assert (found["mean"], found["variance"], found["skewness"]) == approx(numbers, rel=1e-8)


def test_a_repeating_step():
    # Half die in each year, at its middle: life is a geometric number of years less a half.
    table = mslt.from_probabilities(frame("age,from,to,probability\n0,alive,dead,0.5"))
    assert pick(table.measure("sd"), start="alive", state="alive")["value"] == approx(math.sqrt(2))
    chances = table.measure("distribution-by-years")
    chances = values(chances, "years_spent", start="alive", state="alive")
    np.testing.assert_allclose(chances[[0, 0.5, 1, 1.5, 2.5]], [0, 0.5, 0, 0.25, 0.125])
    assert chances.sum() == approx(1)
    # Paying 1 at death at 25%: the k-th moment is 0.5 v^(k/2) / (1 - 0.5 v^k), with v = 0.8.
    rewards = frame("from,to,reward\nalive,dead,1")
    found = statistics(table, "reward-moments", "total", "alive", rewards=rewards, discount=0.25)
    mean = 0.5 * math.sqrt(0.8) / 0.6
    assert (found["mean"], found["variance"]) == approx((mean, 0.4 / 0.68 - mean**2))


def test_each_cause_of_death_keeps_its_own_timing():
    rows = frame("age,from,to,probability,time_in_origin\n0,alive,x,0.3,0.25\n0,alive,y,0.2,0.75")
    table = mslt.from_probabilities(rows, absorbing="x,y", close="stop")
    chances = table.measure("distribution-by-years")
    chances = values(chances, "years_spent", start="alive", state="alive")
    assert chances.to_dict() == approx({0: 0, 0.25: 0.3, 0.5: 0, 0.75: 0.2, 1: 0.5})


def test_nothing_varies_where_nobody_moves():
    table = illness(onset=0.0, healthy_death=0.0, ages=(50, 60), close="stop")
    spread = table.measure("sd")
    assert pick(spread, start="healthy", state="healthy")["value"] == 0
    assert statistics(table, "distribution", "healthy")["q90"] == 20
    never = table.measure("first-entry")
    assert statistics(table, "first-entry", "ill") == {"probability": 0}
    assert noted(never.attrs["notes"], "undefined")


def test_sensitivity_to_a_constant_rate():
    # Healthy years are 1 / (0.1 + 0.05), and years ill 0.1 / 0.15 / 0.2.
    table = illness(ages=(50, 55, 70))
    slopes = table.measure("sensitivity").groupby(["start", "state", "from", "to"])["value"].sum()
    assert slopes["all", "healthy", "healthy", "ill"] == approx(-1 / 0.15**2)
    assert slopes["all", "ill", "healthy", "ill"] == approx(0.05 / 0.15**2 / 0.2)
    shares = table.measure("elasticity").groupby(["start", "state", "from", "to"])["value"].sum()
    assert shares["all", "ill", "ill", "dead"] == approx(-1)
    assert shares["all", "total"].sum() == approx(-1)
