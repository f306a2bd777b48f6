"""Simulate, refit and recover; and the measures on the tables that fitted methods make."""

import numpy as np
import pandas as pd
import pytest
from life_course.cases import illness, table, values

import mslt
from mslt.core import simulation
from mslt.core.cohorts import MarkovCohort
from mslt.core.schedules import RateSchedule
from mslt.results.measures.variation import QUANTILES

from support import frame, years

KEYS = ["start", "state"]


def assert_recovered(truth, refitted, **window):
    found = refitted.expectancy(**window).set_index(KEYS)
    expected = values(truth.expectancy(**window), KEYS, "years")[found.index]
    assert (found["se"] < 0.03 * expected.max()).all()
    assert ((found["years"] - expected).abs() <= 4 * found["se"]).all()


def test_a_simulated_panel_file_gives_back_its_table(cli, tmp_path):
    rows = mslt.datasets.load("probabilities").query("sex == 'male' and age <= 85")
    source, panel = tmp_path / "probabilities.csv", tmp_path / "panel.csv"
    rows.drop(columns="sex").to_csv(source, index=False)
    flags = ("--radix", "healthy=3,disabled=1", "--close", "stop")
    run = cli(
        "probabilities", source, *flags, "--simulate", 6000, "--simulate-seed", 1, "--out", panel
    )
    assert run.status == 0, run.err
    refitted = mslt.fit_panel(panel).life_table(ages="70:85", close="stop", draws=100, seed=1)
    assert_recovered(mslt.from_probabilities(source, radix=flags[1], close="stop"), refitted)


@pytest.mark.parametrize("method", ["exponential", "aalen-johansen"])
def test_simulated_spells_give_back_their_table(method):
    truth = illness(recovery=0.3, ages=(50, 55), radix="healthy=2,ill=1")
    spells = truth.simulate(1500, "spells", until=60, seed=1)
    refitted = mslt.from_spells(spells, method=method, ages="50:59", draws=40, seed=1)
    assert_recovered(truth, refitted, until=60)


def test_spells_with_several_moves_at_one_age_are_read_back():
    # Under the linear method some people fall ill twice in one instant: that is no repeated row.
    truth = illness(0.3, 0.6, ages=(50, 52, 54), method="linear", close="stop")
    spells = truth.simulate(1500, "spells", seed=1)
    assert spells.duplicated().any()
    refitted = mslt.from_spells(spells, method="aalen-johansen", ages="50:55")
    lived = (spells["age_end"] - spells["age_start"])[spells["from"] == "ill"].sum()
    assert years(refitted, state="ill") == pytest.approx(lived / 1500)


def test_aalen_johansen_measures_are_the_samples_own():
    # With nobody censored, the chance of a first illness and the years lived are plain averages.
    groups = {"f": illness(ages=(50, 55)), "m": illness(0.2, ages=(50, 55))}
    spells = pd.concat(
        life.simulate(300, "spells", until=56, seed=seed).assign(
            sex=sex, id=lambda f, sex=sex: sex + f["id"].astype(str)
        )
        for seed, (sex, life) in enumerate(groups.items())
    )
    life = mslt.from_spells(spells, method="aalen-johansen", by="sex", ages="50:55")
    women = spells[spells["sex"] == "f"]
    onsets = women.loc[women["to"] == "ill", "age_end"]
    entry = values(life.measure("first-entry"), "statistic", sex="f", start="all", state="ill")
    np.testing.assert_allclose(entry, [len(onsets) / 300, onsets.mean(), onsets.std(ddof=0)])
    lived = women.groupby("id")["age_end"].max() - 50
    chances = life.measure("distribution-by-years")
    chances = values(chances, "years_spent", sex="f", start="all", state="total")
    assert chances @ chances.index == pytest.approx(lived.mean())

    # Each group steps at its own events, so the split first puts both on one grid.
    parts = life.decompose("sex=f", "sex=m", at=[50, 53]).groupby(["age", *KEYS])["years"].sum()
    gap = values(life.contrast("sex=f", "sex=m", at=[50, 53]), ["age", *KEYS], "years")
    np.testing.assert_allclose(parts[gap.index], gap, atol=1e-10)


def test_aalen_johansen_quantiles_do_not_depend_on_the_ages_reported():
    spells = illness(ages=(50, 55)).simulate(1000, "spells", until=70, seed=1)
    life = mslt.from_spells(spells, method="aalen-johansen", ages="50:60", width=10)
    found = values(life.measure("distribution"), "statistic", start="all", state="healthy")
    healthy = spells.loc[spells["from"] == "healthy", "age_end"] - 50
    np.testing.assert_allclose(found.drop("none"), healthy.quantile(QUANTILES), atol=0.25)


def test_draws_cut_differently_for_each_group_still_pair_up(monkeypatch):
    monkeypatch.setattr("mslt.results.evaluate.CHUNK_CELLS", 30_000)
    spells = mslt.datasets.load("spells")
    settings = {"method": "aalen-johansen", "by": "sex", "ages": "80:80", "width": 5}
    spells = spells[(spells["sex"] == "male") | (spells["id"] % 4 == 0)]
    life = mslt.from_spells(spells, draws=250, seed=1, **settings)
    parts = life.decompose("sex=female", "sex=male", split="age")
    gap = life.contrast("sex=female", "sex=male")
    np.testing.assert_allclose(parts[["years", "se"]], gap[["years", "se"]], atol=1e-10)


def test_a_negative_death_rate_is_simulated_from_its_probabilities():
    # The Bayesian Sullivan method makes such rates, whose probabilities are all valid.
    rates = np.array([[[0, 0.5, -0.02], [0.1, 0, 0.4]], [[0, 0.1, 0.1], [0.1, 0, 0.3]]])
    cohort = MarkovCohort(RateSchedule(rates[None, None], np.ones(2), "stop"))
    chain, people = cohort.chain(None), 200_000
    rules = simulation.rules_of(chain, 2, 0.0)
    lives = simulation.Lives(rules, np.array([1.0, 0.0]), 0, range(people), 2.0)
    spells = simulation.simulate([lives], 1, None, seen=True)
    _, wave, state = simulation.waves_seen(spells, np.arange(3.0), 2)
    p = chain.intervals().p[0, 0]
    found = np.bincount(state[wave == 2], minlength=3)[:2] / people
    np.testing.assert_allclose(found, (p[0] @ p[1])[0], atol=4 * 0.5 / np.sqrt(people))


def test_a_restart_is_a_new_spell_but_no_new_episode():
    rows = frame("""
        age,duration,from,to,rate
        20,0,job,job,0.4
        20,0,job,dead,0.1
        21,0,job,job,0.4
        21,1,job,job,0.4
        21,0,job,dead,0.1
        21,1,job,dead,0.1
    """)
    life = mslt.from_durations(rows, radix="job=1")
    assert values(life.measure("episodes"), "statistic", start="all")["number"] == pytest.approx(1)
    changes = life.measure("reward", rewards=frame("from,to,reward\njob,job,1"))
    assert values(changes, "start")["all"] == pytest.approx(4)
    # Spells are geometric, with mean 5 and variance 20.
    assert len(life.simulate(2000, "spells", seed=1)) / 2000 == pytest.approx(5, abs=4 * 0.1)


def test_a_changed_table_can_be_saved(tmp_path):
    life = table("exponential", "open").what_if("a:b=2")
    life.save(tmp_path / "changed.mslt")
    assert years(mslt.load(tmp_path / "changed.mslt")) == pytest.approx(years(life), abs=1e-12)
