"""Whatever the method and closing rule, measures agree with the table and with one another."""

import numpy as np
import pandas as pd
import pytest
from life_course.cases import ALL_TABLES, COMBINE, STATES, build, moves, table, values

import mslt
from mslt.core import parallel
from mslt.core.chains import Chain
from mslt.core.moments import Payments, moments
from mslt.core.pieces import Continuous

KEYS = ["age", "start", "state"]
EVERY_TABLE = [pytest.param(*each.values, None, marks=each.marks) for each in ALL_TABLES] + [
    ("exponential", "open", 71.3),
    ("ax", "die", 65.5),
    ("timed", "open", 71.3),
    ("duration steps", "open", 71.3),
    ("duration rates", "open", 65.0),
]


def assert_same(first, second):
    np.testing.assert_allclose(first, second[first.index], rtol=0, atol=1e-10)


@pytest.mark.parametrize(("kind", "close", "until"), EVERY_TABLE)
def test_means_are_the_tables_own(kind, close, until):
    life, window = table(kind, close), {"at": [60, 64], "until": until}
    years = values(life.expectancy(combine=COMBINE, **window), KEYS, "years")

    rewards = pd.DataFrame({"from": STATES, "state": STATES, "reward": 1})
    assert_same(values(life.measure("reward", rewards=rewards, **window), KEYS), years)

    episodes = life.measure("episodes", combine=COMBINE, **window)
    number, length = (values(episodes, KEYS, statistic=name) for name in ("number", "length"))
    assert_same(number * length, years)

    if close != "open" or until:
        chances = life.measure("distribution-by-years", combine=COMBINE, **window)
        mean = (chances["years_spent"] * chances["value"]).groupby([chances[k] for k in KEYS]).sum()
        assert_same(mean, years)

    if close != "stop" and not until:
        deaths = life.measure("death", **window)
        found = values(deaths, ["statistic", *KEYS], to="total", state="total")
        np.testing.assert_allclose(found["probability"], 1, rtol=1e-12)
        assert_same(found["mean"] - found["mean"].index.get_level_values("age"), years)
        assert_same(found["sd"], values(life.measure("sd", **window), KEYS))


@pytest.mark.parametrize(("kind", "close", "until"), EVERY_TABLE[::2])
def test_chances_by_age_add_up(kind, close, until):
    life, window = table(kind, close), {"at": [60, 64], "until": until, "combine": COMBINE}
    for name, keys in (("first-entry", KEYS), ("last-exit", KEYS), ("death", [*KEYS, "to"])):
        by_age = life.measure(f"{name}-by-age", **window).groupby(keys)["value"].sum()
        assert_same(by_age, values(life.measure(name, **window), keys, statistic="probability"))


@pytest.mark.parametrize("kind", ["exponential", "timed", "duration rates", "duration steps"])
def test_no_years_is_no_risk(kind):
    life = table(kind, "open")
    none = values(life.measure("distribution", combine=COMBINE), KEYS, statistic="none")
    assert_same(1 - values(life.measure("risk", combine=COMBINE), KEYS), none)


def test_prevalence_is_the_share_of_person_years():
    life = table("linear", "open")
    lived = values(life.to_frame(), ["age", "state"], "L").unstack()
    found = values(life.measure("prevalence"), ["age", "state"]).unstack()
    np.testing.assert_allclose(found, lived[STATES].div(lived["total"], axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "close", "until"), EVERY_TABLE)
def test_every_kind_of_table_has_the_same_distribution_when_compiled(kind, close, until):
    def found():
        life = table(kind, close, groups=("f", "m"))
        return life.measure("distribution-by-years", at=[60, 64], until=until, combine=COMBINE)

    plain = found()
    with parallel.expecting(parallel.COMPILE_FROM_CELLS):
        pd.testing.assert_frame_equal(found(), plain, rtol=0, atol=1e-11)


@pytest.mark.parametrize("pace", [1, 20])
def test_compiled_moments_are_the_plain_ones(pace):
    random = np.random.default_rng(1)
    rates = pace * random.uniform(0, 0.2, (11, 4, 3, 5)) * (1 - np.eye(3, 5))
    chain = Chain((Continuous(rates, np.array([1, 0.5, 2, np.inf])),), np.arange(3))
    asked = chain, Payments(random.random((4, 11, 3, 2)), force=0.03), 3, np.array([0, 2])
    plain = moments(*asked, final := random.random((5, 2)))
    with parallel.expecting(parallel.COMPILE_FROM_CELLS):
        np.testing.assert_allclose(moments(*asked, final), plain, rtol=1e-11)


@pytest.mark.parametrize("close", ["open", "die"])
def test_a_quantile_does_not_depend_on_how_far_the_lattice_first_reaches(close):
    # Few are ever in "c", so its mean says little of its quantiles.
    rows = moves()
    rows.loc[rows["to"] == "c", "rate"] /= 100
    life = build(rows, "exponential", close)
    for share in (0.5, 0.999):
        alone, beside = (
            values(
                life.measure("distribution", quantiles=asked), KEYS, statistic=f"q{100 * share:g}"
            )
            for asked in ([share], [share, 1 - 1e-8])
        )
        assert_same(alone, beside)


@pytest.mark.slow
def test_the_compiled_distribution_is_the_plain_one():
    table = mslt.from_rates(mslt.datasets.load("rates"), by="sex")
    plain = table.measure("distribution-by-years", until=90)
    with parallel.expecting(parallel.COMPILE_FROM_CELLS):
        compiled = table.measure("distribution-by-years", until=90)
    np.testing.assert_allclose(compiled["value"], plain["value"], atol=1e-12)
