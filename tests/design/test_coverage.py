"""How often 95% intervals hold the truth with eight clusters, and for Sullivan at the last age.

`pytest -m slow -s tests/design/test_coverage.py` prints the figures.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import mslt

pytestmark = pytest.mark.slow
STATES = np.array(["healthy", "disabled", "dead"])
CLUSTERS, PEOPLE, MONTHS, SAMPLES = 8, 120, 48, 1000
DESIGN = {"weight": "weight", "cluster": "cluster"}
LIFE = pd.DataFrame({"age": np.arange(70, 100), "mx": 0.025 * 1.09 ** np.arange(30)})


def simulate(random, frailties):
    """Return people, whose risks depend on their cluster's frailty, and their monthly states."""
    cluster = np.arange(len(frailties)).repeat(PEOPLE)
    size, frailty = len(cluster), 0.25 * frailties[cluster]
    age = random.integers(70, 90, size)
    states = [(random.random(size) < special.expit(0.07 * (age - 80) - 1 + frailty)) * 1]
    for month in range(MONTHS):
        state, risk = states[-1], np.exp(0.07 * (age + month / 12 - 80) + frailty)
        moves = np.where(state == 0, 0.1 * risk, 0.2 / np.sqrt(risk)) / 12
        dies, chance = np.where(state == 0, 0.04, 0.14) * risk / 12, random.random(size)
        choices = [(state == 2) | (chance < dies), chance < dies + moves]
        states.append(np.select(choices, [2, 1 - state], state))
    people = {"id": range(size), "cluster": cluster, "weight": random.uniform(0.5, 2, size)}
    return pd.DataFrame(people | {"age": age, "state": STATES[states[0]]}), np.array(states).T


def waves(people, states):
    person, wave = np.nonzero(np.insert(states[:, :-1:12] < 2, 0, True, axis=1))
    rows = people.iloc[person]
    return rows.assign(age=rows["age"] + wave, state=STATES[states[person, 12 * wave]])


def spells(people, states):
    ends = np.diff(states) != 0
    ends[:, -1] |= states[:, -1] < 2
    person, month = np.nonzero(ends)
    start = np.where(np.diff(person, prepend=-1) > 0, 0, np.roll(month + 1, 1))
    rows = people.iloc[person]
    ages = {"age_start": rows["age"] + start / 12, "age_end": rows["age"] + (month + 1) / 12}
    moves = {"from": STATES[states[person, month]], "to": STATES[states[person, month + 1]]}
    return rows.drop(columns=["age", "state"]).assign(**ages, **moves)


def sullivan(people, states, **draws):
    return mslt.sullivan(people, mortality=LIFE, **DESIGN)


def cross_section(people, states, **draws):
    model = mslt.fit_cross_section(people, mortality=LIFE, unhealthy="disabled", **DESIGN, **draws)
    return model.life_table()


def panel(people, states, **draws):
    model = mslt.fit_panel(waves(people, states), "age", radix_ages="70:72", **DESIGN, **draws)
    return model.life_table(ages="70:95")


def panel_bootstrap(people, states, **draws):
    return panel(people, states, **draws, interval="bootstrap" if draws["draws"] else None)


def hazards(people, states, **draws):
    model = mslt.fit_hazards(
        waves(people, states),
        "age",
        deaths="interval",
        age_within_gap="frozen",
        radix_ages="70:72",
        **DESIGN,
        **draws,
    )
    return model.life_table(ages="70:95")


def event_histories(people, states, **draws):
    design = DESIGN if draws["draws"] else {"weight": "weight"}
    return mslt.from_spells(spells(people, states), ages="70:85", width=5, **design, **draws)


def check(name, covered):
    found = np.mean(covered, axis=0)
    print(f"\n{name}: {found.min():.1%} to {found.max():.1%} of {len(covered):,} samples")
    assert found.min() >= 0.92
    assert found.max() <= 0.98


@pytest.mark.parametrize(
    "method", [sullivan, cross_section, panel, panel_bootstrap, hazards, event_histories]
)
def test_with_eight_clusters(method):
    random = np.random.default_rng(1)
    # The value that the estimator tends to, from evenly spread clusters.
    everyone = simulate(random, special.ndtri((np.arange(1000) + 0.5) / 1000))
    truth = method(*everyone, draws=0).expectancy()
    # With outside mortality the total is exact, and one survey says nothing by starting state.
    if method in (sullivan, cross_section):
        truth = truth.query("start == 'all' and state != 'total'")
    covered = []
    for seed in range(SAMPLES):
        sample = simulate(random, random.standard_normal(CLUSTERS))
        found = method(*sample, draws=400, seed=seed).expectancy().loc[truth.index]
        covered.append(truth["years"].between(found["lower"], found["upper"]))
    check(method.__name__, covered)


@pytest.mark.parametrize("deaths", [16, 64, 400])
def test_sullivan_at_the_last_age(deaths):
    random, rate, prevalence, shape = np.random.default_rng(1), 0.16, 0.4, (4 * SAMPLES, 2)
    rows = {
        "sample": np.arange(shape[0]).repeat(2),
        "age": ["80-84", "85+"] * shape[0],
        "prevalence": random.binomial(400, [0.3, prevalence], shape).ravel() / 400,
        "n": 400,
        "deaths": random.poisson([deaths * 0.07 / rate, deaths], shape).ravel(),
        "population": deaths / rate,
    }
    found = mslt.sullivan(pd.DataFrame(rows), by="sample").expectancy(at=85)
    truth = found["state"].map({"healthy": 1 - prevalence, "unhealthy": prevalence, "total": 1})
    covered = (truth / rate).between(found["lower"], found["upper"])
    check(f"{deaths} deaths at 85+", covered.to_numpy().reshape(-1, 3))
