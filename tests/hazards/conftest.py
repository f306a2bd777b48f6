import numpy as np
import pandas as pd
import pytest

from mslt.datasets.disability import STATES, monthly_probabilities

# Log rate at 70, slope in age, and effect of x, for the simulated continuous process.
GOMPERTZ = {
    ("healthy", "ill"): (-3.0, 0.07, 0.3),
    ("healthy", "dead"): (-4.0, 0.10, 0.0),
    ("ill", "healthy"): (-1.6, -0.04, 0.0),
    ("ill", "dead"): (-2.4, 0.08, 0.4),
}
NAMES = np.array(["healthy", "ill", "dead"])


def _generator(age, x=0, coefficients=GOMPERTZ):
    q = np.zeros((*np.shape(age), 3, 3))
    for (origin, target), (level, slope, effect) in coefficients.items():
        i, j = list(NAMES).index(origin), list(NAMES).index(target)
        q[..., i, j] = np.exp(level + slope * (np.asarray(age) - 70) + effect * x)
    return q - np.eye(3) * q.sum(axis=-1, keepdims=True)


def _simulate(people, seed, gaps=(1.0, 3.0), waves=4, level=None):
    """Draw exact histories from GOMPERTZ by thinning, and look at them at uneven visits.

    `level` (people,) is added to x, as a frailty that the file does not show.
    """
    random = np.random.default_rng(seed)
    age, x = random.uniform(70, 85, people), random.integers(2, size=people)
    risk = x if level is None else x + level
    state, who = (random.random(people) < 0.2) * 1, np.arange(people)
    rows = [(who, age.copy(), state.copy())]
    for _ in range(waves):
        who = np.flatnonzero(state < 2)
        visit = age + random.uniform(*gaps, people)
        ceiling = np.maximum(np.abs(_generator(age, risk)), np.abs(_generator(visit, risk)))
        ceiling = 2 * ceiling.max(axis=(1, 2))
        active = who
        while len(active):
            age[active] += random.exponential(1 / ceiling[active])
            age[active] = np.minimum(age[active], visit[active])
            active = active[age[active] < visit[active]]
            chances = (
                np.eye(3) + _generator(age[active], risk[active]) / ceiling[active, None, None]
            )
            below = chances[np.arange(len(active)), state[active]].cumsum(axis=1)[:, :2]
            state[active] = (random.random((len(active), 1)) > below).sum(axis=1)
            active = active[state[active] < 2]
        rows.append((who, age[who], state[who]))
    who, age, state = map(np.concatenate, zip(*rows, strict=True))
    frame = pd.DataFrame({"id": who, "age": age, "state": NAMES[state], "x": x[who]})
    return frame.sort_values(["id", "age"], ignore_index=True)


def _misread(data, seed, chances=(0.05, 0.15), states=("healthy", "ill")):
    """Record each of two states as the other by some chance, and keep the `true` one beside it."""
    draws, state = np.random.default_rng([seed, 1]).random(len(data)), data["state"]
    recorded = state
    for true, other, chance in zip(states, states[::-1], chances, strict=True):
        recorded = recorded.mask((state == true) & (draws < chance), other)
    return data.assign(true=state, state=recorded)


def _simulate_monthly(people, seed):
    """Draw from Lièvre's monthly chain, with gaps of 10 to 38 months and dated deaths."""
    random = np.random.default_rng(seed)
    first, female = random.integers(70 * 12, 92 * 12, people) / 12, random.integers(2, size=people)
    visits = np.cumsum(random.integers(10, 39, (people, 3)), axis=1)
    state, everyone = (random.random(people) < 0.2) * 1, np.arange(people)
    rows = [(everyone, first, state)]
    for month in range(visits.max()):
        chances = monthly_probabilities(first + month / 12, female * 1.0)[everyone, state]
        followed = (state < 2) & (month < visits[:, -1])
        state = (random.random((people, 1)) > chances.cumsum(axis=1)[:, :2]).sum(axis=1)
        seen = np.flatnonzero(followed & ((state == 2) | (visits == month + 1).any(axis=1)))
        rows.append((seen, first[seen] + (month + 1) / 12, state[seen]))
    who, age, state = map(np.concatenate, zip(*rows, strict=True))
    return pd.DataFrame({"id": who, "age": age, "state": STATES[state], "female": female[who]})


@pytest.fixture(scope="session")
def generator():
    """The rate matrices (..., 3, 3) of the simulated process at some ages."""
    return _generator


@pytest.fixture(scope="session")
def truth():
    return GOMPERTZ


@pytest.fixture(scope="session")
def simulate():
    return _simulate


@pytest.fixture(scope="session")
def misread():
    return _misread


@pytest.fixture(scope="session")
def simulate_monthly():
    return _simulate_monthly


@pytest.fixture(scope="session")
def sample():
    """A small simulated panel. Copy it before changing it."""
    return _simulate(400, seed=1)


@pytest.fixture(scope="session")
def statistic():
    """Read one row of a model's `fit` frame."""
    return lambda model, name="log-likelihood": (
        model.details["fit"].set_index("statistic").value[name]
    )


@pytest.fixture(scope="session")
def fitted_terms():
    """Return a model's coefficients by move, in the order of its terms."""

    def by_move(model, column="estimate"):
        groups = model.coefficients.groupby(["from", "to"])[column]
        return {move: values.to_numpy() for move, values in groups}

    return by_move
