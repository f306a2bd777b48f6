"""Each remedy that a message about tables, ages, scenarios or rewards offers, followed."""

import numpy as np
import pandas as pd
import pytest
from life_course.cases import illness

import mslt

from support import frame, noted, pick, years

# A healthy person in `illness` lives 1 / 0.15 healthy years, and two in three then live 5 ill ones.
HEALTHY, ILL = 1 / 0.15, 10 / 3


def rows(text):
    return frame(text.replace(" ", "\n"))


def refused(words):
    return pytest.raises(mslt.MsltError, match=words)


@pytest.mark.parametrize(
    ("text", "given", "words", "mended", "instead"),
    [
        ("age,qx 0,100 1,500 2,1000", {}, "per=1000", None, {"per": 1000}),
        ("age,lx 0,100 1,90 2,45 3,0", {"per": 1000}, "Leave it out", None, {}),
        ("age,lx 0,100 1,40 2,45 3,0", {}, "Correct one", "age,lx 0,100 1,90 2,45 3,0", {}),
        ("age,dx 0,325 1, 2,675", {}, "Write 0", "age,dx 0,325 1,0 2,675", {}),
        (
            "age,lx,Lx 0,100,195 1,90,67.5 2+,45,22.5",
            {},
            "does not fit the survivors.*Correct it",
            "age,lx,Lx 0,100,95 1,90,67.5 2+,45,22.5",
            {},
        ),
        (
            "age,qx,ahead,left 0,.1,185, 1,.5,900, 2+,1,2250,.5",
            {"column": "ex=ahead"},
            "Name another column",
            None,
            {"column": "ex=left", "ignore": "ahead"},
        ),
    ],
)
def test_an_ordinary_life_table(text, given, words, mended, instead):
    with refused(words):
        mslt.from_rates(rows(text), **given)
    # 1.35 in all reach the ages 1 and 2, and the dying live half a year.
    assert years(mslt.from_rates(rows(mended or text), **instead)) == pytest.approx(1.85)


def test_death_rates_per_thousand():
    life = rows("age,mx 0,20 1+,20")
    with refused("per=1000"):
        mslt.from_rates(life)
    assert years(mslt.from_rates(life, per=1000)) == pytest.approx(50)


def test_coarse_probabilities_give_way_to_survivors():
    qx = np.array([0.0004, 0.0004, 0.0012, 0.004, 0.02, 0.1, 0.3, 1])
    alive = np.cumprod(np.append(1, 1 - qx))
    life = pd.DataFrame({"age": range(8), "qx": qx.round(3)})
    assert noted(mslt.from_rates(life).notes, "Warning", "Use lx and Lx")
    lived = (alive[1:] + alive[:-1]) / 2
    table = mslt.from_rates(life.assign(lx=1e5 * alive[:-1], Lx=1e5 * lived))
    assert years(table) == pytest.approx(lived.sum())
    assert not noted(table.notes, "Warning")


@pytest.mark.parametrize(
    ("ages", "words", "mended", "settings"),
    [
        ("60-64 70+", "Add the missing ages", "60-69 70+", {}),
        ("60-64 65-69 70-74", 'add close="open"', "60-69 70-74", {"close": "open"}),
        ("60-62 63-69 70+", "Pool age groups", "60-69 70+", {}),
    ],
)
def test_prevalence_that_does_not_fit_its_life_table(ages, words, mended, settings):
    def table(labels, **more):
        life = rows("age,qx,ex 60,.1, 65,.2, 70+,1,10")
        prevalence = pd.DataFrame({"age": labels.split(), "prevalence": 0.25})
        return mslt.sullivan(prevalence, mortality=life, **more)

    with refused(words):
        table(ages)
    lived = years(table(mended, **settings), state="unhealthy")
    assert lived == pytest.approx(0.25 * (4.75 + 0.9 * 4.5 + 7.2))


def test_a_published_table_needs_a_cohort_from_each_state_and_enough_digits():
    life = illness(recovery=0.1, ages=(50, 55))
    with refused("by_birth=True"):
        mslt.from_rates(life.to_frame())
    full = life.to_frame(by_birth=True, cohort_size=1)
    assert noted(mslt.from_rates(full.round(2)).notes, "Warning", "more digits")
    finer = mslt.from_rates(full.round(7))
    assert not noted(finer.notes, "Warning")
    assert years(finer, "healthy") == pytest.approx(years(life), abs=1e-5)


def test_survivorship_ratios_at_an_age_that_has_none():
    life = mslt.from_rates(rows("age,mx 0,.01 1,.01 5,.01 10,.01 15+,.01"))
    for age, words in (15, "Choose another `at`"), (1, "the start of a group"):
        with refused(words):
            life.measure("survivorship-ratios", at=age)
    assert life.measure("survivorship-ratios", at=0)["value"].item() == pytest.approx(np.exp(-0.05))


@pytest.mark.parametrize(
    ("asked", "words", "mended", "expected"),
    [
        ({"until": 50}, "exact age at which counting stops", {"until": 60}, -np.expm1(-1.5)),
        ({"until": 1e6}, "Leave it out", {}, 1),
        ({"at": 1e6}, "Choose a lower one", {"at": 80}, 1),
        ({"at": 40}, "Choose an age within it", {"at": 50}, 1),
        ({"at": []}, "Give ages such as", {"at": "all"}, 1),
        ({"combine": "ill=healthy+ill"}, "Choose another", {"combine": "any=healthy+ill"}, 1),
    ],
)
def test_a_question_that_cannot_be_answered(asked, words, mended, expected):
    with refused(words):
        illness().expectancy(**asked)
    assert years(illness(), "healthy", "healthy", **mended) == pytest.approx(expected * HEALTHY)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"moves": {}}, "Name a change"),
        ({"moves": "healthy:ill=-0.2"}, "give 0.8"),
        ({"ages": "50-55"}, "Write 70:80, 70: or :80"),
        ({"ages": "50:57"}, "leave the end blank"),
        ({"ages": "20:30"}, "Give the exact ages"),
    ],
)
def test_a_what_if_that_is_not_understood(change, words):
    life, mended = illness(ages=(50, 55)), {"moves": "healthy:ill=0.8", "ages": "50:"}
    with refused(words):
        life.what_if(**mended | change)
    assert years(life.what_if(**mended), state="healthy") == pytest.approx(1 / 0.13)


def test_a_what_if_too_large_for_the_linear_method():
    with refused('Use method="exponential"'):
        illness(ages=(50, 55), method="linear").what_if("healthy:ill=9.5")
    changed = illness(ages=(50, 55), method="exponential").what_if("healthy:ill=9.5")
    assert years(changed, state="healthy") == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "asked", "words", "mended"),
    [
        (None, {}, "needs rewards=", "from,to,reward ill,,3"),
        ("from,to,reward ill,ill,3", {}, "Leave `to` blank", "from,to,reward ill,,3"),
        ("from,reward ill,3 healthy,", {}, "Write 0", "from,reward ill,3 healthy,0"),
        ("from,reward ill,3 ,0", {}, "Fill it in", "from,reward ill,3 healthy,0"),
        ("from,reward ill,3 ill,4", {}, "Keep one", "from,reward ill,3"),
        ("from,age,reward ill,52,3", {}, "table's own ages", "from,age,reward ill,50,3"),
        ("from,duration,reward ill,-1,3", {}, "years in the state", "from,duration,reward ill,0,3"),
        (
            "from,reward ill,3",
            {"combine": "any=healthy+ill"},
            "in their column `state`",
            "from,state,reward ill,any,3",
        ),
        (
            "from,state,reward ill,total,1 ill,care,2",
            {},
            "Choose another name",
            "from,state,reward ill,drugs,1 ill,care,2",
        ),
    ],
)
def test_rewards_that_are_not_understood(text, asked, words, mended):
    with refused(words):
        illness().measure("reward", rewards=text and rows(text), **asked)
    found = illness().measure("reward", rewards=rows(mended))
    assert pick(found, start="all", state="total")["value"] == pytest.approx(3 * ILL)


def test_rewards_whose_group_column_has_another_name():
    life, rewards = (
        illness().what_if("healthy:ill=0", with_baseline=True),
        rows("from,reward ill,3"),
    )
    rewards = pd.concat([rewards.assign(case="baseline"), rewards.assign(case="changed")])
    with refused("If it means scenario, rename it"):
        life.measure("reward", rewards=rewards)
    found = life.measure("reward", rewards=rewards.rename(columns={"case": "scenario"}))
    assert found.query("start == 'all'")["value"].tolist() == pytest.approx([3 * ILL, 0])


def test_rates_too_high_for_the_birth_death_method():
    def rates(ages):
        moves = rows("from,to,rate a,b,300 b,a,300 a,dead,1 b,dead,1")
        return pd.concat(moves.assign(age=age) for age in ages)

    settings = {"radix": "a", "per": 1}
    with refused("Use narrower intervals, or mslt.from_rates"):
        years(mslt.birth_death(rates([0, 5]), **settings))
    assert years(mslt.from_rates(rates([0, 5]), **settings)) == pytest.approx(1)
    narrow = mslt.birth_death(rates(np.arange(20) / 1000), **settings)
    assert years(narrow) == pytest.approx(1, abs=0.01)


def test_too_many_timings():
    steps = rows("age,from,to,probability 0,a,dead,1")
    with refused("Give fewer values"):
        mslt.from_probabilities(steps, timing=list(np.linspace(0, 1, 101)))
    found = mslt.from_probabilities(steps, timing=[0.1, 0.7]).expectancy()
    assert found.query("start == 'all' and state == 'total'")["years"].tolist() == [0.1, 0.7]


def test_a_measure_that_belongs_to_another_method():
    rates = rows("age,from,to,rate 0,a,b,.1 0,b,dead,.2 1,a,b,.1 1,b,dead,.2")
    with refused("give shares by state"):
        mslt.from_rates(rates, radix="stable")
    plain = mslt.from_rates(rates, radix="a=1")
    with refused("Give the rates to mslt.birth_death"):
        plain.measure("counts")
    counted = mslt.birth_death(rates, radix="a").measure("counts", at=1, cohort_size=100)
    assert pick(counted, state="a", law="birth-death")["mean"] == pytest.approx(100 * np.exp(-0.1))
    with refused("ask for .*expectancy"):
        plain.measure("duration-table")
    assert years(plain) == pytest.approx(15)
    by_duration = pd.concat(rates.assign(duration=d) for d in (0, 1))
    with refused("Give one with `radix`"):
        mslt.from_durations(by_duration).measure("duration-effect")
    effect = mslt.from_durations(by_duration, radix="a").measure("duration-effect")
    assert pick(effect, start="all", model="pooled", state="total")["years"] == pytest.approx(15)
