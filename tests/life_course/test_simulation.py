"""Simulated lives, and each measure against them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from life_course.cases import BY_DURATION, CLOSES, COMBINE, KINDS, SETS, illness, table, values

import mslt
from mslt.core import parallel, simulation

from support import frame, noted, years

PEOPLE = 100_000
# With some 3,000 comparisons in all, a true value stays within this many standard errors.
ERRORS = 4.5
REWARDS = frame("""
    from,to,reward
    a,,1
    b,,-2
    a,c,5
    c,x,3
""")
QUICK = [
    ("exponential", "open"),
    ("linear", "stop"),
    ("duration steps", "open"),
]
# With ax that differs by state, the linear method's years belong to no individual life.
REST = [(k, c) for k in KINDS + BY_DURATION for c in CLOSES if k != "ax" and (k, c) not in QUICK]


def assert_mean(sample, expected):
    sample = np.asarray(sample, dtype=float)
    assert abs(sample.mean() - expected) <= ERRORS * sample.std() / np.sqrt(len(sample)) + 1e-9


def assert_spread(sample, mean, sd):
    assert_mean(sample, mean)
    assert_mean((sample - mean) ** 2, sd**2)


def assert_event(ages, people, found):
    assert_mean(np.arange(people) < len(ages), found["probability"])
    assert_spread(ages, found["mean"], found["sd"])


@pytest.mark.parametrize(
    ("kind", "close"), QUICK + [pytest.param(*case, marks=pytest.mark.slow) for case in REST]
)
def test_each_measure_against_simulated_lives(kind, close):
    life = table(kind, close)
    spells = life.simulate(PEOPLE, "spells", at=62, seed=1)
    person, start, end = (spells[name].to_numpy() for name in ("id", "age_start", "age_end"))
    first = np.diff(person, prepend=0) > 0

    def ours(name, index=("state", "statistic"), **labels):
        found = life.measure(name, at=62, combine=COMBINE)
        return values(found, list(index), start="all", **labels).sort_index()

    def per_person(amounts):
        return np.bincount(person - 1, amounts, PEOPLE)

    risk, sd = ours("risk", ["state"]), ours("sd", ["state"])
    episodes, entry, leaving = ours("episodes"), ours("first-entry"), ours("last-exit")
    death, quantiles = ours("death", to="x"), ours("distribution")
    for name, members in SETS.items():
        inside, onward = (spells[side].isin(members).to_numpy() for side in ("from", "to"))
        lived = per_person(inside * (end - start))
        assert_spread(lived, years(life, state=name, at=62, combine=COMBINE), sd[name])
        assert_mean(lived == 0, quantiles[name, "none"])
        low, high = np.quantile(lived, [0.74, 0.76])
        assert low - 0.15 <= quantiles[name, "q75"] <= high + 0.15
        assert_event(end[inside & (spells["to"] == "x")], PEOPLE, death[name])
        if name == "total":
            continue
        assert_mean(per_person(inside) > 0, risk[name])
        assert_mean(per_person(inside & first | ~inside & onward), episodes[name, "number"])
        entries = spells[~inside & onward & ~inside[first][person - 1]].drop_duplicates("id")
        assert_event(entries["age_end"], (~inside[first]).sum(), entry[name])
        exits = spells[inside & ~onward & spells["to"].notna()].drop_duplicates("id", keep="last")
        assert_event(exits["age_end"], PEOPLE, leaving[name])

    early, late = 1.05 ** (62 - start), 1.05 ** (62 - end)
    a, b, c = (spells["from"] == state for state in "abc")
    paid = (1 * a - 2 * b) * (early - late) / np.log(1.05)
    paid = per_person(paid + late * (5 * a * (spells["to"] == "c") + 3 * c * (spells["to"] == "x")))
    found = life.measure("reward-moments", at=62, rewards=REWARDS, discount=0.05)
    found = values(found, "statistic", start="all")
    assert_spread(paid, found["mean"], found["sd"])
    assert_mean(((paid - found["mean"]) / found["sd"]) ** 3, found["skewness"])


@pytest.mark.parametrize("kind", ["exponential", "ax", "timed", "duration linear"])
def test_a_panel_has_the_tables_survivors(kind):
    life = table(kind, "open")
    panel = life.simulate(PEOPLE, seed=2)
    counts = panel.groupby(["age", "state"], observed=False).size()
    survival = life.measure("survival")
    for (age, state), share in values(survival, ["later_age", "state"], start="all").items():
        if state != "total":
            assert_mean(np.arange(PEOPLE) < counts[age, state], share)
    last = panel.drop_duplicates("id", keep="last")
    assert last["state"].isin(["x", "y"]).all()
    assert panel["state"].isin(["x", "y"]).sum() == PEOPLE
    assert (panel.groupby("id")["age"].diff().dropna() == 2).all()


@pytest.mark.parametrize(("timing", "when"), [("start", 0), ("end", 1)])
def test_a_wave_sees_the_state_before_the_steps_move(timing, when):
    rows = frame("age,from,to,probability\n0,a,b,1\n0,b,dead,1\n1,a,b,1\n1,b,dead,1")
    life = mslt.from_probabilities(rows, timing=timing, radix="a=1")
    assert life.simulate(1).to_numpy().tolist() == [[1, 0, "a"], [1, 1, "b"], [1, 2, "dead"]]
    assert life.simulate(1, "spells")["age_end"].tolist() == [when, when + 1]


def test_waves_and_censoring_follow_the_window():
    life = illness(ages=(50, 55, 60))
    panel = life.simulate(500, at=55, until=58.2, every=0.5, seed=1)
    assert sorted(panel["age"].unique()) == [55, 55.5, 56, 56.5, 57, 57.5, 58]
    spells = life.simulate(500, "spells", at=55, until=58.2, seed=1)
    assert spells.loc[spells["to"].isna(), "age_end"].to_numpy() == pytest.approx(58.2)
    at_57 = spells[(spells["age_start"] <= 57) & (spells["age_end"] > 57)]
    seen = panel[(panel["age"] == 57) & (panel["state"] != "dead")]
    assert at_57[["id", "from"]].to_numpy().tolist() == seen[["id", "state"]].to_numpy().tolist()


def test_every_death_has_a_wave_when_all_die_in_the_last_interval():
    panel = illness(ages=(50, 55), close="die").simulate(200, every=7, seed=1)
    assert (panel["state"] == "dead").sum() == 200


def test_a_seed_gives_the_same_lives_for_any_jobs():
    one, two = (illness(jobs=jobs).simulate(150_000, "spells", seed=3) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert not one["age_end"].duplicated().any()
    assert noted(one.attrs["notes"], "Simulated", "--simulate-seed 3")


@pytest.mark.parametrize("kind", ["exponential", "linear", "duration steps"])
def test_the_kernel_is_the_same_compiled_or_not_and_outgrows_its_buffer(kind):
    chain = table(kind, "open")._data.blocks[0].source.estimate(slice(0, 1)).chain(None)
    start = np.eye(chain.size)[0]
    lives = simulation.Lives(simulation.rules_of(chain, 3, 60.0), start, 0, range(300), 9.0)
    plain = simulation.simulate([lives], 4, None, seen=True)
    with parallel.expecting(parallel.COMPILE_FROM_CELLS):
        cramped = simulation.simulate([replace(lives, spells_each=0.01)], 4, None, seen=True)
    assert len(plain.person) > 600
    np.testing.assert_allclose(plain, cramped, rtol=1e-12)


def test_groups_get_their_own_people():
    panel = table("steps", "die", ("f", "m")).simulate(50, seed=1)
    assert list(panel.columns) == ["id", "sex", "age", "state"]
    assert panel.groupby("sex")["id"].agg(["min", "max"]).to_numpy().tolist() == [
        [1, 50],
        [51, 100],
    ]


def test_a_constant_rate_at_all_durations_leaves_ten_years():
    rows = frame("age,duration,from,to,rate\n50,0,a,dead,0.1\n51,0,a,dead,0.1\n51,1,a,dead,0.1")
    spells = mslt.from_durations(rows, radix="a=1").simulate(PEOPLE, "spells", seed=1)
    assert len(spells) == PEOPLE
    assert_mean(spells["age_end"] - 50, 10)
