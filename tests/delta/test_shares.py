"""`--interval delta` for a panel's observed shares, however many they are."""

import numpy as np
import pandas as pd
import pytest
from delta.simulated import REWARDS, simulate, visits

import mslt
from mslt.stats.influence import Influence
from mslt.stats.resampling import Clusters, Resampling

from support import design_covariance, noted

GROUPS, FIRST, STEPS = 70, 70, 6


@pytest.fixture(scope="module")
def steps():
    """Simulated people, who move between the groups: healthy (0), disabled (1) or dead (2)."""
    random, size = np.random.default_rng(1), 100 * GROUPS
    person, group = np.arange(size), np.arange(size) % GROUPS
    state, rows = random.integers(2, size=size), []
    for age in range(FIRST, FIRST + STEPS):
        after = np.where(random.random(len(state)) < 0.1, 2, random.integers(2, size=len(state)))
        rows.append(pd.DataFrame({"id": person, "g": group, "age": age, "i": state, "j": after}))
        group = np.where(random.random(len(state)) < 0.1, group ^ 1, group)
        person, group, state = person[after < 2], group[after < 2], after[after < 2]
    return pd.concat(rows, ignore_index=True)


def influences(steps):
    """Return each person's influence (people, groups) on total years, from matrix products."""
    cell = tuple(steps[["g", "age", "i", "j"]].to_numpy().T - np.array([[0], [FIRST], [0], [0]]))
    counts = np.zeros((GROUPS, STEPS, 2, 3))
    np.add.at(counts, cell, steps["w"])

    def years(counts):
        alive = counts[..., 0, :, :].sum(axis=-1)
        alive, total = alive / alive.sum(axis=-1, keepdims=True), 0.0
        for own in np.moveaxis(counts / counts.sum(axis=-1, keepdims=True), -3, 0):
            later = np.einsum("...i,...ij->...j", alive, own[..., :2])
            alive, total = later, total + (alive + later).sum(axis=-1) / 2
        return total

    # An imaginary step gives derivatives to the last digit.
    each = 1e-20j * np.eye(counts[0].size).reshape(-1, *counts.shape[1:])
    slopes = 1e20 * years(counts[:, None] + each).imag.reshape(counts.shape)
    found = np.zeros((steps["id"].max() + 1, GROUPS))
    np.add.at(found, (steps["id"], steps["g"]), steps["w"] * slopes[cell])
    return found


@pytest.mark.parametrize(
    ("stream", "design"),
    [
        (False, {}),
        (True, {"strata": "s", "cluster": "c"}),
        pytest.param(True, {}, marks=pytest.mark.slow),
        pytest.param(False, {"strata": "s", "cluster": "c"}, marks=pytest.mark.slow),
        pytest.param(True, {"strata": "s"}, marks=pytest.mark.slow),
    ],
)
def test_thousands_of_shares_have_exact_errors(steps, tmp_path, stream, design):
    steps = steps.assign(w=1 + steps["id"] % 11 / 5, c=steps["id"] % 39, s=steps["id"] % 3)
    ends = steps.drop_duplicates("id", keep="last").eval("age = age + 1").eval("i = j")
    rows = pd.concat([steps, ends]).sort_values(["id", "age"])
    rows["state"] = np.array(["healthy", "disabled", "dead"])[rows["i"]]
    rows.to_parquet(path := tmp_path / "panel.parquet", index=False)
    model = mslt.fit_panel(path, by="g", weight="w", interval="delta", stream=stream, **design)
    assert model._sampled.errors.size > 2000
    table = model.life_table(close="stop", ages=(FIRST, FIRST + STEPS - 1))
    assert not noted(table.notes, "random")

    totals = influences(steps)
    if "cluster" in design:
        totals = pd.DataFrame(totals).groupby(np.arange(len(totals)) % 39).sum().to_numpy()
    covariance = design_covariance(np.arange(len(totals)) % (3 if design else 1), totals)
    gap = np.sqrt(covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1])
    model.save(tmp_path / "model.mslt"), table.save(tmp_path / "table.mslt")
    again = mslt.load(tmp_path / "model.mslt")
    settings = {"close": "stop", "ages": (FIRST, FIRST + STEPS - 1)}

    def errors(frame):
        return frame.query("start == 'all' and state == 'total'")["se"]

    for own in table, mslt.load(tmp_path / "table.mslt"), again.life_table(**settings):
        np.testing.assert_allclose(errors(own.expectancy()), np.sqrt(np.diag(covariance)), 1e-6)
        np.testing.assert_allclose(errors(own.contrast("g=0", "g=1")), gap, 1e-6)
    drawn = errors(again.life_table("g=0", draws=1000, seed=1, **settings).expectancy())
    np.testing.assert_allclose(drawn, np.sqrt(covariance[0, 0]), 4 / np.sqrt(2000))


@pytest.mark.parametrize("units", [6, 60])
def test_sources_and_draws_have_the_designs_covariance(units, monkeypatch):
    from scipy import sparse

    random, stratum = np.random.default_rng(2), np.arange(units) % 3
    totals = random.random((units, 12)) * (np.arange(units)[:, None] % 2 == np.arange(12) % 2)
    design = Resampling(Clusters(np.arange(units), stratum), "normal", 0, 0, corrected=True)
    kept = Influence.of_totals(*design.sparse_roots([sparse.csr_array(totals)])).without_records()
    assert kept.is_squared == (units > 12)
    expected, sources = design_covariance(stratum, totals), kept.sources()
    np.testing.assert_allclose(sources.T @ sources, expected, atol=1e-10)
    monkeypatch.setattr("mslt.stats.influence.FULL_MATRIX", 0)
    drawn = np.cov(kept.draws(20_000, random), rowvar=False)
    np.testing.assert_allclose(drawn, expected, atol=0.04 * expected.max())


def life_table():
    ages = np.arange(60, 111)
    return pd.DataFrame({"age": ages, "qx": np.minimum(0.03 * 1.08 ** (ages - 70.0), 1.0)})


ASKED = {
    "pooled groups": lambda model: model.life_table(by=[]).expectancy(),
    "a later age": lambda model: model.life_table(ages="72:76").expectancy([72, 73.5]),
    "rewards": lambda model: model.life_table().measure("reward", rewards=REWARDS, discount=0.03),
    "calibration": lambda model: model.life_table(ages="70:76").calibrate(life_table()).share(),
}


@pytest.mark.parametrize("name", ASKED)
def test_errors_equal_those_of_refits(name):
    rows = visits(simulate(np.random.default_rng(3), 2000, 0.2), dated=False)
    rows = rows.assign(cluster=rows["cluster"] % 3)

    def asked(weight, **design):
        model = mslt.fit_panel(rows.assign(weight=weight), by="sex", weight="weight", **design)
        return ASKED[name](model).rename(columns={"years": "value", "share": "value"})

    def values(cluster, step):
        return asked(rows["weight"] * (1 + step * (rows["cluster"] == cluster)), draws=0)["value"]

    slopes = np.array([values(c, 1e-3) - values(c, -1e-3) for c in range(3)]) / 2e-3
    found = asked(rows["weight"], cluster="cluster", interval="delta")["se"]
    np.testing.assert_allclose(
        found, np.sqrt(np.diag(design_covariance(np.zeros(3), slopes))), 1e-4
    )
