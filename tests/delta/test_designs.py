"""`--interval delta` in every design, beside refits with each cluster's weights raised and lowered.

The refits have no intervals, and the covariances here are the textbook's.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from delta.simulated import BY_DURATION, REWARDS, TABLE, simulate, visits

import mslt

from support import design_covariance

CLUSTERS, STEP = 9, 1e-3
STRATUM = np.arange(CLUSTERS) // 3


def counted(**settings):
    return lambda rows, **design: [mslt.from_spells(rows, **TABLE, **settings, **design)]


def fitted(fit, formula, **settings):
    """A model gives a table for each kind of starting mix, and an average over the sample."""

    def tables(rows, **design):
        model = fit(rows, formula, radix_formula="age + sex", **settings, **design)
        table = TABLE | {"by": "sex,smoker"} if formula else TABLE
        mixes = ["observed", "modelled", *["stable"] * (fit is not mslt.fit_panel)]
        found = [model.life_table(**table, radix=mix) for mix in mixes]
        return [*found, model.life_table(**TABLE, average=True)] if formula else found

    return tables


METHODS = {
    "spells": counted(),
    "spells by duration": counted(**BY_DURATION),
    "aalen-johansen": counted(method="aalen-johansen"),
    "spells regression": fitted(mslt.fit_spells, "age + sex + smoker"),
    "hazards": fitted(mslt.fit_hazards, "age + sex + smoker"),
    "panel logit": fitted(mslt.fit_panel, "age + sex + smoker"),
    "panel shares": fitted(mslt.fit_panel, None, by="sex"),
}
every_method = pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n == "panel shares" else pytest.mark.slow) for n in METHODS],
)


@cache
def sample(name):
    rows = simulate(np.random.default_rng(3), 900, 0.2)
    if name.startswith(("hazards", "panel")):
        rows = visits(rows, dated=name == "hazards")
    cluster = rows["cluster"] % CLUSTERS
    rows = rows.assign(cluster=cluster, stratum=STRATUM[cluster], smoker=1 * (rows["id"] % 7 < 2))
    # An average takes the share of smokers as fixed, so every cluster is given the same share.
    people = rows.drop_duplicates("id").set_index("id")
    totals = people.groupby(["cluster", "sex", "smoker"])["weight"].transform("sum")
    return rows.assign(weight=rows["weight"] * rows["id"].map(40 / totals))


def results(name, rows, column="se", **design):
    found = [
        each.rename(columns={"years": "value"})[column]
        for table in METHODS[name](rows, **design)
        for each in (
            table.expectancy([70, 74]),
            table.measure("reward", rewards=REWARDS, discount=0.03),
            table.contrast("sex=f", "sex=m"),
            table.contrast("sex=f", "sex=m", kind="ratio", measure="share"),
            table.contrast("start=disabled", "start=healthy"),
        )
    ]
    return np.concatenate(found)


@cache
def slopes(name):
    """Return what each cluster adds to each value."""
    rows = sample(name)

    def values(cluster, step):
        weight = rows["weight"] * (1 + step * (rows["cluster"] == cluster))
        return results(name, rows.assign(weight=weight), "value", weight="weight", draws=0)

    return np.array([values(c, STEP) - values(c, -STEP) for c in range(CLUSTERS)]) / (2 * STEP)


def check(name, rows, variances, **design):
    found = results(name, rows, weight="weight", interval="delta", **design)
    assert (variances > 0).all()
    np.testing.assert_allclose(found, np.sqrt(variances), 1e-4)


@every_method
def test_strata_and_clusters(name):
    variances = np.diag(design_covariance(STRATUM, slopes(name)))
    check(name, sample(name), variances, strata="stratum", cluster="cluster")


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("rule", ["adjust", "average", "certainty"])
def test_a_stratum_of_one_cluster(name, rule):
    stratum, own = np.append(STRATUM[:-1], 3), slopes(name)
    others = np.diag(design_covariance(stratum[:-1], own[:-1]))
    variances = others + {"adjust": own[-1] ** 2, "average": others / 3, "certainty": 0}[rule]
    rows = sample(name).assign(stratum=lambda rows: stratum[rows["cluster"]])
    check(name, rows, variances, strata="stratum", cluster="cluster", lonely_cluster=rule)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("scale", [None, 0.3])
def test_replicate_weights(name, scale):
    factors, rows = np.random.default_rng(4).gamma(2, 0.5, (12, CLUSTERS)), sample(name)
    columns = {f"r{r}": rows["weight"] * own[rows["cluster"]] for r, own in enumerate(factors)}
    variances = (((factors - 1) @ slopes(name)) ** 2).sum(axis=0) * (scale or 1 / len(factors))
    check(name, rows.assign(**columns), variances, replicate_weights="r*", replicate_scale=scale)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("design", [{}, {"strata": "stratum"}])
def test_people_are_clusters_of_one(name, design):
    rows, design = sample(name), {"weight": "weight", "interval": "delta", **design}
    alone = results(name, rows.assign(own=rows["id"]), cluster="own", **design)
    np.testing.assert_allclose(results(name, rows, **design), alone, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("design", [{}, {"weight": "weight", "strata": "stratum"}])
def test_a_frequency_counts_as_so_many_people(name, design):
    rows, design = sample(name), {"interval": "delta", **design}
    is_twice = rows["id"] % 3 == 0
    everyone = pd.concat([rows, rows[is_twice].assign(id=lambda own: own["id"] + 1000)])
    found = results(name, rows.assign(n=1 + is_twice), frequency="n", **design)
    np.testing.assert_allclose(found, results(name, everyone, **design), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_clusters_outside_a_domain_count_with_totals_of_zero(name):
    rows = sample(name).assign(kept="yes")
    rest = rows[rows["cluster"] == 0].assign(kept="no", cluster=99, id=lambda own: own["id"] + 1000)
    own = np.vstack([slopes(name), 0 * slopes(name)[:1]])
    variances = np.diag(design_covariance(np.append(STRATUM, 0), own))
    design = {"strata": "stratum", "cluster": "cluster", "where": "kept=yes"}
    check(name, pd.concat([rest, rows]), variances, **design)
