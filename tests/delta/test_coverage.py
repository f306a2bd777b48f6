"""Analytic errors beside 10,000 draws, and how often their 95% intervals hold the truth.

`pytest -m slow -s tests/delta/test_coverage.py` prints the figures.
"""

import numpy as np
import pandas as pd
import pytest
from delta.simulated import (
    BY_DURATION,
    DESIGN,
    MIX,
    RATES,
    REWARDS,
    SEXES,
    STATES,
    TABLE,
    YEARS,
    simulate,
    visits,
)
from scipy import linalg

import mslt

pytestmark = pytest.mark.slow
SAMPLES = 1000


def counted(make, **settings):
    """Counts take their starting mix as known, and people as independent."""

    def table(spells, **intervals):
        events = mslt.from_spells(spells, **TABLE, **settings).details["events"]
        return make(events, by="sex", close="stop", radix=MIX, **intervals)

    return table


def from_spells(**settings):
    return lambda spells, **kind: mslt.from_spells(spells, **TABLE, **DESIGN, **settings, **kind)


def fitted(fit, formula, rows, **settings):
    def table(spells, **intervals):
        return fit(rows(spells), formula, **DESIGN, **settings, **intervals).life_table(**TABLE)

    return table


METHODS = {
    "rates": counted(mslt.from_rates),
    "durations": counted(mslt.from_durations, **BY_DURATION),
    "spells": from_spells(),
    "spells by duration": from_spells(**BY_DURATION),
    "aalen-johansen": from_spells(method="aalen-johansen"),
    "spells regression": fitted(mslt.fit_spells, "age + sex", lambda spells: spells),
    "hazards": fitted(mslt.fit_hazards, "sex", lambda spells: visits(spells, True)),
    "panel logit": fitted(mslt.fit_panel, "age + sex", lambda spells: visits(spells, False)),
    "panel shares": fitted(mslt.fit_panel, None, lambda spells: visits(spells, False), by="sex"),
}


def sample(name, random, size):
    return simulate(random, size, 0.0 if name in ("rates", "durations") else 0.2)


def results(table):
    found = [
        table.expectancy([70, 74]),
        table.measure("share"),
        table.measure("reward", rewards=REWARDS, discount=0.03),
        table.contrast("sex=f", "sex=m"),
        table.contrast("sex=f", "sex=m", kind="ratio"),
    ]
    return pd.concat(each.rename(columns={"years": "value"}) for each in found)


def headline(table, name):
    """Rewards take a second on Aalen-Johansen's steps, and are left to the test beside draws."""
    found = [table.expectancy(), table.measure("share"), table.contrast("sex=f", "sex=m")]
    if name != "aalen-johansen":
        found.append(table.measure("reward", rewards=REWARDS, discount=0.03))
    return pd.concat(each.rename(columns={"years": "value"}) for each in found)


def truth(name):
    """A panel's table has the exact probabilities of a year, and its moves in the middle."""
    values, column, make = RATES, "rate", mslt.from_rates
    if name.startswith("panel"):
        generators = np.pad(RATES, [(0, 0), (0, 1), (0, 0)])
        generators -= generators.sum(axis=2, keepdims=True) * np.eye(3)
        values, column, make = (
            linalg.expm(generators)[:, :2],
            "probability",
            mslt.from_probabilities,
        )
    rows = [
        (SEXES[sex], 70 + age, STATES[i], STATES[j], value)
        for (sex, i, j), value in np.ndenumerate(values)
        for age in range(YEARS)
        if i != j
    ]
    rows = pd.DataFrame(rows, columns=["sex", "age", "from", "to", column])
    return headline(make(rows, by="sex", close="stop", radix=MIX), name)["value"].to_numpy()


@pytest.mark.parametrize("name", METHODS)
def test_errors_are_within_five_per_cent_of_those_from_10000_draws(name):
    # Aalen-Johansen holds every draw of every step, so its sample must be smaller.
    spells = sample(name, np.random.default_rng(1), 3000 if name == "aalen-johansen" else 20_000)
    analytic = results(METHODS[name](spells, interval="delta"))["se"].to_numpy()
    drawn = results(METHODS[name](spells, draws=10_000, seed=1))["se"].to_numpy()
    ratios = analytic / drawn
    print(f"\n{name}: {len(ratios)} ratios from {ratios.min():.3f} to {ratios.max():.3f}")
    np.testing.assert_allclose(ratios, 1, atol=0.05)


@pytest.mark.parametrize("name", METHODS)
def test_coverage(name):
    random, true, held = np.random.default_rng(2), truth(name), []
    for _ in range(SAMPLES):
        found = headline(METHODS[name](sample(name, random, 2000), interval="delta"), name)
        held.append(found["lower"].le(true) & found["upper"].ge(true))
    coverage = np.mean(held, axis=0)
    print(f"\n{name}: {coverage.min():.1%} to {coverage.max():.1%}, mean {coverage.mean():.1%}")
    assert coverage.min() >= 0.92
    assert coverage.max() <= 0.98
