"""The measures on the tables of fitted models: fine steps, averages and cross-sections."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from life_course.cases import values
from scipy.integrate import solve_ivp

import mslt

from support import noted, years

LIVING = ["healthy", "disabled"]
MIX = {"healthy": 0.75, "disabled": 0.25}
KEYS = ["start", "state"]


@cache
def hazards():
    """Rates by age and region, where no man lives in the north and sex itself has no effect."""
    visits = mslt.datasets.load("visits").query("id <= 1500")
    visits["region"] = np.array(["north", "south", "west"])[visits["id"] % 3]
    visits = visits.query("sex == 'female' or region != 'north'")
    return mslt.fit_hazards(visits, "age + region", radix_formula="sex", draws=0)


@cache
def solved(region, until):
    """Solve the forward equations for the disability of a cohort that is healthy at 70."""
    coefficients = np.zeros((2, 3, 4))
    coefficients[..., 0] = -np.inf
    for (origin, target), terms in hazards().coefficients.groupby(["from", "to"]):
        coefficients[LIVING.index(origin), [*LIVING, "dead"].index(target)] = terms["estimate"]

    def change(age, now):
        m = np.exp(coefficients @ [1, age, region == "south", region == "west"])
        q = m[:, :2] - np.diag(m.sum(axis=1))
        alive, lived, never = now[:2], now[2:4], now[4]
        onsets = never * m[0, 1]
        totals = [onsets, age * onsets, alive[0] * m[0, 1], alive[1], 2 * lived[1]]
        totals += [alive[1] * m[1, 2], alive[1] * 1.03 ** (70 - age)]
        return [*alive @ q, *(lived @ q + alive * [0, 1]), never * q[0, 0], *totals]

    start = np.array([1.0, 0, 0, 0, 1, *[0] * 7])
    end = solve_ivp(change, (70, until), start, rtol=1e-9, atol=1e-11).y[5:, -1]
    names = ["risk", "age times risk", "entries", "years", "square", "dies", "discounted"]
    return pd.Series(end, names)


def measured(life, until):
    def one(name, **labels):
        found = life.measure(name, until=until, **labels.pop("flags", {}))
        return values(found, "state", start="healthy", **labels)["disabled"]

    mean = years(life, "healthy", "disabled", until=until)
    paid = {"rewards": pd.DataFrame({"from": ["disabled"], "state": "disabled", "reward": 1})}
    return [
        one("risk"),
        one("risk") * one("first-entry", statistic="mean"),
        one("episodes", statistic="entries"),
        mean,
        one("sd") ** 2 + mean**2,
        one("death", statistic="probability"),
        one("reward", flags={**paid, "discount": 0.03}),
    ]


def test_a_hazards_table_against_its_differential_equations():
    life = hazards().life_table({"region": "west"}, ages="70:95", radix=MIX)
    np.testing.assert_allclose(measured(life, 89), solved("west", 89), rtol=1e-5)


def test_an_average_against_the_differential_equations_of_its_kinds(tmp_path):
    visits = mslt.datasets.load("visits").query("id <= 1500 and sex == 'male' and id % 3 > 0")
    fitted = visits.groupby("id").size().loc[lambda rows: rows > 1]
    west = (fitted.index % 3 == 2).mean()
    profile = {"sex": "male", "means": "own"}
    life = hazards().life_table(profile, average=True, ages="70:95", radix=MIX)
    expected = west * solved("west", 89) + (1 - west) * solved("south", 89)
    np.testing.assert_allclose(measured(life, 89), expected, rtol=1e-5)
    life.save(tmp_path / "average.mslt")
    np.testing.assert_allclose(
        measured(mslt.load(tmp_path / "average.mslt"), 89), measured(life, 89)
    )


def test_averages_over_different_people_differ_by_their_mix_alone():
    profiles = [{"sex": sex, "means": "own"} for sex in ("female", "male")]
    life = hazards().life_table(profiles, average=True, ages="70:90", radix=MIX)
    parts = life.decompose("sex=female", "sex=male", split="move")
    gap = values(life.contrast("sex=female", "sex=male"), KEYS, "years")
    assert gap.abs().min() > 1e-3
    np.testing.assert_allclose(values(parts, KEYS, "years", component="starting mix"), gap)
    assert set(parts["component"]) == {"starting mix"}
    assert noted(parts.attrs["notes"], "starting mix", "covariates")


def test_a_cross_section_table_against_its_simulated_lives():
    ages = np.arange(66, 101)
    mortality = pd.DataFrame({"age": ages, "mx": 0.02 * np.exp(0.09 * (ages - 66))})
    survey = mslt.datasets.load("nmes1988")
    settings = {"mortality": mortality, "state": "adl", "unhealthy": "limited", "draws": 0}
    life, people = mslt.fit_cross_section(survey, **settings).life_table(), 40_000
    spells = life.simulate(people, "spells", at=70, until=90, seed=1)
    ill = (spells["from"] == "unhealthy").groupby(spells["id"])
    lived = (spells["age_end"] - spells["age_start"]).where(spells["from"] == "unhealthy", 0)
    lived = lived.groupby(spells["id"]).sum()

    def ours(name, **labels):
        found = life.measure(name, at=70, until=90)
        return values(found, "state", start="all", **labels)["unhealthy"]

    for sample, expected in (
        (ill.any(), ours("risk")),
        (ill.sum(), ours("episodes", statistic="number")),
        ((lived - lived.mean()) ** 2, ours("sd") ** 2),
    ):
        assert sample.mean() == pytest.approx(expected, abs=4 * sample.sem())
