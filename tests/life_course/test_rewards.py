"""Rewards that differ by group and by duration."""

import numpy as np
import pandas as pd
import pytest
from life_course.cases import BY_DURATION, illness, table, values
from life_course.kinds import LIFE, any_table, lives, model

import mslt

from support import frame, noted, pick

KEYS = ["age", "start", "state"]
GROUPS = ("f", "m")
OWN = {"f": frame("from,to,reward\nb,,2\na,c,7"), "m": frame("from,to,reward\nb,,3\nc,,1")}
WAITING = frame("from,to,duration,reward\nill,,1,100")


def total(life, rewards, start="all", **settings):
    return pick(life.measure("reward", rewards=rewards, **settings), start=start)["value"]


@pytest.mark.parametrize("kind", ["exponential", "ax", "timed", "duration rates", "duration steps"])
@pytest.mark.parametrize("measure", ["reward", "reward-moments"])
def test_each_group_gets_its_own_rewards(kind, measure):
    life, asked = table(kind, "open", GROUPS), {"at": [60, 63], "discount": 0.03}
    both = pd.concat(own.assign(sex=sex) for sex, own in OWN.items())
    found = life.measure(measure, rewards=both, **asked)
    for sex, own in OWN.items():
        alone = life.measure(measure, rewards=own, **asked)
        pd.testing.assert_frame_equal(found[found["sex"] == sex], alone[alone["sex"] == sex])
    assert not any(note.is_warning for note in found.attrs["notes"])


def test_groups_of_models_surveys_and_scenarios(monkeypatch):
    monkeypatch.setattr("mslt.results.evaluate.CHUNK_CELLS", 1)
    rewards = frame("rich,from,reward\n0,b,2\n1,b,5")
    survey = lives("panel").query("state in ['a', 'b', 'c']").drop(columns="id")
    for life in (
        model("panel").life_table([{"rich": 0}, {"rich": 1}], ages="60:66"),
        mslt.sullivan(survey, mortality=LIFE, by="rich"),
    ):
        lived = values(life.expectancy(), "rich", "years", start="all", state="b")
        found = values(life.measure("reward", rewards=rewards), "rich", start="all")
        np.testing.assert_allclose(found, lived * [2, 5])
    # A programme that costs 10 a healthy year and stops all illness, against 100 a year of it.
    both = illness().what_if("healthy:ill=0", with_baseline=True)
    costs = frame("scenario,from,reward\n,ill,100\nchanged,healthy,10")
    gap = both.contrast("scenario=changed", "scenario=baseline", measure="reward", rewards=costs)
    assert pick(gap, start="all")["value"] == pytest.approx(10 / 0.05 - 100 * (0.1 / 0.15) / 0.2)


def test_a_groups_own_row_replaces_one_for_every_group():
    life = table("steps", "open", GROUPS)
    rewards = frame("sex,age,from,reward\n,60,b,1\n,64,b,1\nWomen,60,b,4")
    found = values(life.measure("reward", rewards=rewards), "sex", start="all")
    lived = values(life.expectancy(), "sex", "years", start="all", state="b")
    np.testing.assert_allclose(found, lived * [4, 1])
    misspelt = life.measure("reward", rewards=rewards.replace("Women", "wmen"))
    assert noted(misspelt.attrs["notes"], "Warning", "Left out 1 reward", "row 3")


def test_a_column_that_is_not_understood_is_never_dropped_in_silence():
    life, rows = table("steps", "open"), OWN["f"]
    notes = life.measure("reward", rewards=rows.assign(wait=1)).attrs["notes"]
    assert noted(notes, "Warning", "were not used: wait", "Rename or remove")
    renamed = life.measure("reward", rewards=rows.assign(duration=2))
    assert not any(note.is_warning for note in renamed.attrs["notes"])
    both = pd.concat(own.assign(sex=sex) for sex, own in OWN.items())
    with pytest.raises(mslt.MsltError, match=r"differ in sex.*by=.sex., or keep the rows of one"):
        life.measure("reward", rewards=both)
    assert total(life, both.query("sex == 'f'")) == total(life, rows)


def test_the_remedies_for_a_group_without_rewards_or_with_two():
    life = table("steps", "open", GROUPS)
    women = OWN["f"].assign(sex="f")
    with pytest.raises(mslt.MsltError, match=r"no rewards for sex=m.*left blank"):
        life.measure("reward", rewards=women)
    blank = life.measure("reward", rewards=pd.concat([women, OWN["f"]]))
    pd.testing.assert_frame_equal(blank, life.measure("reward", rewards=OWN["f"]))
    life = life.what_if("a:b=1", with_baseline=True)
    crossed = frame("sex,scenario,from,reward\nf,,b,1\n,changed,b,2\n,,a,0")
    with pytest.raises(mslt.MsltError, match=r"both give a reward.*Fill in"):
        life.measure("reward", rewards=crossed)
    found = life.measure("reward", rewards=crossed.fillna({"scenario": "baseline"}))
    found = values(found, "scenario", start="all", sex="f")
    assert found["changed"] == pytest.approx(2 * found["baseline"])


@pytest.mark.parametrize("kind", [*BY_DURATION, "panel by duration", "saved duration steps"])
@pytest.mark.parametrize("close", ["open", "stop"])
def test_a_waiting_period_pays_for_the_years_at_later_durations(kind, close):
    life = any_table(kind, close)
    lived = life.measure("duration-table", cohort_size=1).query("state == 'b' and duration >= 2")
    rewards = frame("from,duration,reward\nb,2,1")
    assert total(life, rewards) == pytest.approx(lived["L"].sum(), rel=1e-9)


@pytest.mark.parametrize(
    "kind", ["exponential", "linear", "steps", "timed", *BY_DURATION, "panel", "spells"]
)
def test_rewards_that_are_alike_at_every_duration_are_the_plain_ones(kind):
    life, asked = any_table(kind), {"at": [60, 62.5, 69], "discount": 0.02}
    plain = frame("from,to,reward\na,,1\nb,,2\na,b,7\nb,x,3")
    by_duration = pd.concat(plain.assign(duration=d) for d in (0, 2, 6))
    found, expected = (
        life.measure("reward-moments", rewards=each, **asked) for each in (by_duration, plain)
    )
    # Inside a step, the cells of a table by duration do not let an entrant move as the others do.
    whole = found["age"] == 60
    np.testing.assert_allclose(found["value"][whole], expected["value"][whole], rtol=1e-8)
    np.testing.assert_allclose(found["value"], expected["value"], rtol=0.02, atol=0.02)


def test_a_waiting_period_under_constant_rates():
    # Two thirds fall ill, exp(-0.2) of them last a year, and those live five more.
    exact = 100 * 2 / 3 * np.exp(-0.2) * 5
    assert total(illness(), WAITING) == pytest.approx(exact, rel=0.01)
    monthly = illness(ages=50 + np.arange(3) / 4)
    assert total(monthly, WAITING) == pytest.approx(exact, rel=5e-4)
    # The same people die after the waiting period.
    at_death = WAITING.assign(to="dead")
    assert total(monthly, at_death) == pytest.approx(exact / 5, rel=5e-4)


def test_a_benefit_that_ends_by_hand():
    # Someone ill at the start lasts 2 steps with chance 0.25, and is paid at durations 0 and 1.
    rows = frame("age,from,to,probability\n0,ill,dead,0.5")
    life = mslt.from_probabilities(rows, timing="end")
    assert total(life, frame("from,duration,reward\nill,0,10\nill,2,0")) == pytest.approx(15)
    assert total(life, frame("from,to,duration,reward\nill,dead,2,8")) == pytest.approx(2)


def test_a_move_is_paid_at_the_duration_whose_rate_causes_it():
    rows = frame("age,duration,from,to,rate\n0,0,ill,dead,0\n0,1,ill,dead,0.4")
    life = mslt.from_durations(pd.concat([rows, rows.assign(age=1)]), close="stop")
    assert total(life, WAITING.assign(to="dead")) == pytest.approx(-100 * np.expm1(-0.6))


def test_the_remedies_for_durations_that_a_table_cannot_tell():
    exact = 100 * 2 / 3 * np.exp(-0.2) * 5
    with pytest.raises(mslt.MsltError, match=r"intervals of 5 years.*other intervals"):
        total(illness(ages=(50, 55)), WAITING)
    assert total(illness(ages=(50, 55)), WAITING.assign(duration=5)) > 0
    for life in (illness(ages=(50, 51, 53)), illness(ages=(50, 51), method="single-move")):
        with pytest.raises(mslt.MsltError, match=r"even intervals.*method=.exponential"):
            total(life, WAITING)
    assert total(illness(ages=(50, 51, 52, 53)), WAITING) == pytest.approx(exact, rel=0.01)
    for kind in ("sullivan", "panel averaged", "aalen-johansen"):
        with pytest.raises(mslt.MsltError, match="without a duration"):
            total(any_table(kind), frame("from,duration,reward\nb,2,1"))
    short, long = (
        illness(ages=range(50, end), method="linear").measure("reward", rewards=WAITING)
        for end in (55, 100)
    )
    assert noted(short.attrs["notes"], "Warning", "do not advance", "an age that few reach")
    assert not any(note.is_warning for note in long.attrs["notes"])
    assert pick(long, start="all")["value"] == pytest.approx(exact, rel=0.01)
