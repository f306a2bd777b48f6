"""Panel models against cases worked by hand and independent computations."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import mslt
from mslt import MsltError
from mslt.methods.panel.fit import fit_panel
from mslt.methods.panel.model import PanelModel

from support import frame, matrix, noted, pick, years

STATES = ["disabled", "healthy"]


def counts(text, header="age,from,to,count"):
    return frame("\n".join([header, *text.split()]))


@pytest.fixture(scope="module")
def panel():
    rows = mslt.datasets.load("panel")
    rows = rows[rows["id"] <= 1200]
    return rows.assign(school=rows["id"] % 3, income=np.sin(rows["id"]), group=rows["id"] // 12)


def transitions(table):
    return table.measure("transitions").rename(columns={"start": "from", "state": "to"})


def test_observed_shares_worked_by_hand():
    # At 60, H stays with 0.6, moves to U with 0.2 and dies with 0.2. At 61 everyone dies.
    # From H, with moves at mid-year: H gets 0.6 + 0.4 / 2 + 0.6 / 2, U gets 0.2 / 2 + 0.2 / 2.
    # From U, which half survive: U gets 0.5 + 0.5 / 2 + 0.5 / 2. The mix is 10 H to 2 U.
    data = counts("60,H,H,6 60,H,U,2 60,H,D,2 60,U,U,1 60,U,D,1 61,H,D,3 61,U,D,1")
    model = fit_panel(data, draws=0)
    found = matrix(model.life_table().expectancy(), ["H", "U", "all"], ["H", "U"])
    np.testing.assert_allclose(found, [[1.1, 0.2], [0, 1], [11 / 12, 4 / 12]])
    fit = model.details["fit"].set_index("statistic")["value"]
    assert fit["log-likelihood"] == pytest.approx(6 * np.log(0.6) + 4 * np.log(0.2) - np.log(4))
    assert fit["parameters"] == 3
    assert years(model.life_table(timing="end"), "H") == pytest.approx(1.8)


def test_an_open_interval_pools_the_oldest_shares():
    # From 61, 4 of 20 die in a step: 1 / 0.2 - 0.5 years are left.
    model = fit_panel(counts("60,H,H,5 61,H,H,9 61,H,D,1 62,H,H,7 62,H,D,3"), draws=0)
    assert years(model.life_table(ages="60:61")) == pytest.approx(1 + 4.5)
    with pytest.raises(MsltError, match="expectancy is infinite"):
        fit_panel(counts("60,H,D,1 60,H,H,5 61,H,H,9")).life_table().expectancy()


def test_sparse_old_ages_are_pooled_unasked():
    # Nobody dies at 62, so 61 and 62 are pooled: 1 of 4 dies in a step.
    table = fit_panel(counts("60,H,H,50 60,H,D,50 61,H,H,2 61,H,D,1 62,H,H,1")).life_table()
    assert years(table) == pytest.approx(0.75 + 0.5 * 3.5)
    assert noted(table.notes, "from age 61 on are pooled")


@pytest.mark.parametrize("formula", ["I(age >= 65)", "C(age)", "C(age // 5)", "I(AGE >= 65)"])
def test_age_advances_in_every_term(formula):
    # Rates of 0.02 to 64 and 0.05 from 65. With deaths at mid-year, a constant q gives
    # (1 - q / 2) / q years for each death.
    chances = 1 - np.exp(-np.repeat([0.02, 0.05], 5))
    data = pd.DataFrame({"age": range(60, 70), "from": "H", "D": 1e6 * chances})
    data = data.assign(H=1e6 - data["D"]).melt(["age", "from"], var_name="to", value_name="count")
    early, late = (1 - chances[[0, -1]] / 2) / chances[[0, -1]]
    expected = early * (1 - np.exp(-0.1)) + late * np.exp(-0.1)
    assert years(fit_panel(data, formula, draws=0).life_table()) == pytest.approx(expected)
    assert expected == pytest.approx(22.854877, abs=0.004)


def test_a_table_is_that_of_the_printed_coefficients(panel):
    model = fit_panel(panel, "age + I(age**2) + sex", draws=0)
    ages = np.arange(70, 106)
    rows = []
    for origin, own in model.coefficients.groupby("from"):
        slopes = own.set_index(["to", "term"])["estimate"].unstack()
        terms = {"Intercept": 1, "age": ages, "I(age ** 2)": ages**2, "sex[T.male]": 1}
        terms = pd.DataFrame(terms).rename(columns=lambda name: name.replace(" ", ""))
        odds = np.exp(terms @ slopes.rename(columns=lambda name: name.replace(" ", "")).T)
        chances = odds.div(1 + odds.sum(axis=1), axis=0).assign(age=ages, **{"from": origin})
        rows.append(chances.melt(["age", "from"], var_name="to", value_name="probability"))
    settings = {"radix": "healthy", "timing": "disabled:dead=0.2"}
    expected = mslt.from_probabilities(pd.concat(rows), **settings).expectancy()
    table = model.life_table({"sex": "male"}, ages="70:105", **settings)
    pd.testing.assert_frame_equal(table.expectancy().drop(columns="sex"), expected)
    assert noted(table.notes, "Warning", "extrapolated")


def test_a_pooled_model_with_every_interaction_is_the_model_by_origin(panel):
    models = fit_panel(panel, "age"), fit_panel(panel, "origin * age", pooled=True)
    first, second = (model.life_table(draws=0).expectancy() for model in models)
    pd.testing.assert_frame_equal(first, second)


def test_age_dummies_fit_the_observed_probabilities(panel):
    fitted = fit_panel(panel, "C(age)", draws=0).details["fitted"]
    np.testing.assert_allclose(fitted["fitted"], fitted["observed"], atol=1e-7)
    at_risk = (
        (panel["age"] == 75) & (panel["state"] == "healthy") & panel["id"].duplicated(keep="last")
    )
    assert pick(fitted, age=75, to="dead", **{"from": "healthy"})["n"] == at_risk.sum()


@pytest.mark.parametrize("x", [0, 2000])
def test_a_slope_does_not_depend_on_the_origin_of_its_covariate(x):
    text = f"60,H,D,20,{x} 60,H,H,80,{x} 60,H,D,30,{x + 1} 60,H,H,70,{x + 1}"
    slope = pick(fit_panel(counts(text, "age,from,to,count,x"), "x").coefficients, term="x")
    assert slope["estimate"] == pytest.approx(0.538997, abs=1e-6)
    assert slope["se"] == pytest.approx(0.331842, abs=1e-6)


def test_the_scale_of_weights_changes_nothing_but_that_of_frequencies_does():
    data = counts("60,H,D,1 60,H,H,1 60,H,H,2", "age,from,to,w")

    def intercept(times, **role):
        return fit_panel(data.assign(w=data["w"] * times), "1", **role).coefficients.iloc[0]

    small, large = intercept(1, weight="w"), intercept(10**6, weight="w")
    assert expit(small["estimate"]) == pytest.approx(0.25)
    # Scores of 3/4, -1/4 and -2/4, times 3/2, over an information of 4 * 3/16.
    assert small["se"] == pytest.approx(np.sqrt(1.5 * 14 / 16) / 0.75)
    assert large["se"] == pytest.approx(small["se"])
    assert intercept(10**6, frequency="w")["se"] == pytest.approx(1e-3 / np.sqrt(0.75))


RECOVERIES = counts(
    "60,U,H,5,f 60,U,U,10,f 60,U,D,5,f 60,U,U,15,m 60,U,D,5,m "
    "60,H,H,14,f 60,H,U,4,f 60,H,D,2,f 60,H,H,12,m 60,H,U,4,m 60,H,D,4,m",
    "age,from,to,count,sex",
)


def recoveries(**settings):
    table = fit_panel(RECOVERIES, "sex", seed=1, draws=50, **settings).life_table(
        by="sex", close="stop"
    )
    found = transitions(table)
    return found[(found["from"] == "U") & (found["to"] == "H")].set_index("sex"), table


def test_an_empty_cell_is_named_and_gets_no_interval():
    found, table = recoveries()
    np.testing.assert_allclose(found["value"], [0.25, 0], atol=1e-8)
    assert found["se"].isna().tolist() == [False, True]
    assert noted(table.notes, "Warning", "U to H at sex=m", "--penalty", "--impossible")
    coefficients = table.details["coefficients"]
    assert coefficients["se"][coefficients["from"] == "U"].isna().all()
    assert coefficients["estimate"].isna().sum() == 1


@pytest.mark.parametrize("interval", ["normal", "bootstrap"])
def test_a_table_that_avoids_the_empty_cell_keeps_its_intervals(interval):
    data = RECOVERIES.assign(count=10 * RECOVERIES["count"])
    model = fit_panel(data, "sex", interval=interval, draws=400, seed=1)
    found = pick(transitions(model.life_table("sex=f", close="stop")), to="H", **{"from": "U"})
    assert found["se"] == pytest.approx(np.sqrt(0.25 * 0.75 / 200), rel=4 / np.sqrt(800))


def test_normal_draws_of_small_counts_are_centred():
    # One death in 20 at each of 40 ages. Draws that raised small counts would shorten life.
    data = counts(" ".join(f"{age},H,D,1 {age},H,H,19" for age in range(40)))
    found = pick(
        fit_panel(data, seed=1).life_table(close="stop").expectancy(), start="H", state="H"
    )
    assert abs((found["lower"] + found["upper"]) / 2 - found["years"]) < found["se"] / 4


@pytest.mark.parametrize("interval", ["normal", "bootstrap", "bayes"])
def test_a_penalty_gives_the_empty_cell_an_interval(interval):
    men = recoveries(penalty=1, interval=interval)[0].loc["m"]
    assert 0 <= men["lower"] < men["value"] < 0.15 < men["upper"] + 0.05


def test_an_empty_cell_has_no_posterior_without_a_penalty():
    found, table = recoveries(interval="bayes")
    assert "se" not in found
    assert noted(table.notes, "improper")


def test_a_structural_zero_is_exact_and_needs_its_covariate():
    found, table = recoveries(impossible="U:H when sex=m")
    assert found.loc["m", "upper"] == 0
    assert found.loc["f", "lower"] < found.loc["f", "value"] == pytest.approx(0.25)
    assert not noted(table.notes, "never show")
    with pytest.raises(MsltError, match='by="sex"'):
        fit_panel(RECOVERIES, "sex", impossible="U:H when sex=m").life_table()


def test_a_structural_zero_by_age_and_several_absorbing_states():
    data = counts("60,W,W,8 60,W,D,2 61,W,W,4 61,W,R,4 61,W,D,1 62,W,W,4 62,W,R,2 62,W,D,1")
    model = fit_panel(data, "1", absorbing="R,D", impossible="*:R when age<61", draws=0)
    found = transitions(model.life_table(close="stop"))
    # Odds of 4/16 for D at all ages; R then has 6 of the 16 steps at risk of it.
    np.testing.assert_allclose(found[found["to"] == "R"]["value"], [0, 6 / 16, 6 / 16], atol=1e-9)
    assert pick(found, age=60, to="D")["value"] == pytest.approx(0.2)


def test_a_level_that_an_origin_lacks_is_never_taken_as_the_reference():
    data = RECOVERIES[(RECOVERIES["from"] == "H") | (RECOVERIES["sex"] == "f")]
    model = fit_panel(data, "sex", draws=0)
    assert years(model.life_table("sex=f")) > 0
    with pytest.raises(MsltError, match="U at age 60 for sex=m is not determined"):
        model.life_table("sex=m").expectancy()


def test_duration_feeds_the_duration_table(panel):
    model = fit_panel(panel, "age + duration", max_duration=2, draws=20, seed=1)
    slopes = model.coefficients.set_index(["from", "to", "term"])["estimate"].unstack()
    cells = pd.MultiIndex.from_product([range(70, 101), range(3)], names=["age", "duration"])
    rows = slopes.reset_index().merge(cells.to_frame(index=False), how="cross", suffixes=("_b", ""))
    odds = np.exp(rows.eval("Intercept + age_b * age + duration_b * duration"))
    rows["p"] = odds / (
        1 + odds.groupby([rows["from"], rows["age"], rows["duration"]]).transform("sum")
    )
    # A recursion on (state, duration) in which those alive at 101 live no more.
    ahead = {(state, d): np.zeros(2) for state in STATES for d in range(3)}
    for _, at_age in sorted(rows.groupby("age"), reverse=True):
        later = dict(ahead)
        for (state, d), moves in at_age.groupby(["from", "duration"]):
            own = np.eye(2)[STATES.index(state)]
            total = (1 - moves["p"].sum()) * (own + later[state, min(d + 1, 2)])
            for to, p in zip(moves["to"], moves["p"], strict=True):
                total += p * own / 2
                total += 0 if to == "dead" else p * ((1 - own) / 2 + later[to, 0])
            ahead[state, d] = total
    for start in (0, 2):
        table = model.life_table(ages="70:100", close="stop", start_duration=start)
        found = table.expectancy()
        np.testing.assert_allclose(matrix(found, STATES, STATES), [ahead[s, start] for s in STATES])
    assert (found["se"] > 0).all()


def test_outside_mortality_is_the_same_in_every_state():
    # Of the survivors a fifth retire, in either sex. Women die with 0.1 and then 0.5 a year.
    data = counts(
        "60,W,W,8,f 60,W,R,2,f 60,R,R,5,f 60,W,W,4,m 60,W,R,1,m 60,R,R,5,m", "age,from,to,n,sex"
    )
    life = counts("60,0.1,F 61,0.5,F 60,0.2,M 61,0.6,M", "age,qx,sex")
    timing = counts("60,W,R,0.25", "age,from,to,time_in_origin")
    model = fit_panel(data, "sex", mortality=life, time_in_origin=timing, draws=0)
    table = model.life_table("sex=f", radix="W")
    found = transitions(model.life_table("sex=f", close="stop"))
    np.testing.assert_allclose(
        found[found["from"] == "W"]["value"], [0.18, 0.72, 0.1, 0.1, 0.4, 0.5]
    )
    assert years(table) == pytest.approx(0.95 + 0.9 * 1.5)
    assert years(table, state="W", until=61) == pytest.approx(0.72 + 0.18 * 0.25 + 0.05)
    with pytest.raises(MsltError, match="`mortality` depends on sex"):
        model.life_table()
    with pytest.raises(MsltError, match="covers ages 60"):
        model.life_table("sex=f", ages="50:61")
    with pytest.raises(MsltError, match="deaths of their own"):
        fit_panel(counts("60,W,dead,1 60,W,W,1"), mortality=life[:2])


def test_a_profile_at_means_takes_the_mean_log_odds():
    data = counts("60,H,D,20,a 60,H,H,80,a 60,H,D,150,b 60,H,H,150,b", "age,from,to,count,g")
    model = fit_panel(data, "g", draws=0)
    assert years(model.life_table()) == pytest.approx(1 / expit(logit(0.2) / 4) - 0.5)
    # A quarter live 1 / 0.2 - 0.5 years, and the rest 1 / 0.5 - 0.5. At 61, 0.2 and 0.375 are left.
    averaged = model.life_table(average=True, ages="60:61")
    assert years(averaged) == pytest.approx(4.5 / 4 + 1.5 * 3 / 4)
    assert years(averaged, "H", at=61) == pytest.approx((0.2 * 4.5 + 0.375 * 1.5) / 0.575)


@pytest.mark.parametrize("measure", ["expectancy", "risk"])
def test_an_averaged_profile_is_the_mean_of_its_peoples_tables(panel, measure):
    model = fit_panel(panel, "age + sex + C(school)", draws=20, seed=1)
    people = panel.drop_duplicates("id")
    for means, chosen in (("all", people), ("own", people[people["sex"] == "male"])):
        table = model.life_table({"sex": "male", "means": means}, average=True, radix="healthy")
        each = model.life_table("sex=male", by="school", radix="healthy").measure(measure)
        column = "years" if measure == "expectancy" else "value"
        shares = chosen["school"].value_counts(normalize=True).sort_index().to_numpy()
        expected = shares @ each[column].to_numpy().reshape(3, -1)
        np.testing.assert_allclose(table.measure(measure)[column], expected)


def test_averaging_over_a_continuous_covariate_is_close_to_exact(panel):
    frail = panel.assign(income=panel["income"] + panel.groupby("id")["age"].transform("size") / 8)
    model = fit_panel(frail, "age + income", draws=0)
    each = model.life_table({"income": frail.drop_duplicates("id")["income"]}).expectancy()
    expected = each[(each["start"] == "all") & (each["state"] == "total")]["years"].mean()
    assert years(model.life_table(average=True)) == pytest.approx(expected, abs=1e-3)
    assert abs(years(model.life_table()) - expected) > 0.1


def first_shares(model, *profile, age=70, **settings):
    # With moves at the end of a step, the first year is spent in the starting state.
    table = model.life_table(*profile, ages=(age, age), timing="end", **settings)
    return pick(table.expectancy(until=age + 1), start="all", state="disabled")


def test_the_observed_mix_and_its_error(panel):
    starts = panel[panel["id"].duplicated(keep="last") & (panel["sex"] == "male")]
    for window, chosen in ((None, starts["age"] == 80), ("80:84", starts["age"].between(80, 84))):
        model = fit_panel(panel, "age + sex", radix_ages=window, draws=4000, seed=1)
        found = first_shares(model, "sex=male", age=80)
        disabled = starts["state"][chosen] == "disabled"
        assert found["years"] == pytest.approx(disabled.mean())
        by_person = (disabled - disabled.mean()).groupby(starts["id"]).sum()
        assert found["se"] == pytest.approx(np.sqrt((by_person**2).sum()) / chosen.sum(), rel=0.08)
    assert first_shares(model, radix="healthy=3,disabled=1")["se"] < 1e-12


@pytest.mark.parametrize("interval", ["normal", "bootstrap", "bayes"])
def test_a_modelled_mix_with_a_dummy_for_each_group_is_the_observed_one(panel, interval):
    settings = {"radix_formula": "sex", "radix_ages": "70:110", "interval": interval}
    model = fit_panel(panel, "age + sex", draws=300, seed=1, **settings)
    modelled, observed = (
        first_shares(model, "sex=male", radix=radix) for radix in (None, "observed")
    )
    assert modelled["years"] == pytest.approx(observed["years"], rel=0.005)
    assert modelled["se"] == pytest.approx(observed["se"], rel=0.02)


@pytest.mark.parametrize("interval", ["normal", "bootstrap", "bayes"])
@pytest.mark.parametrize("formula", [None, "1"])
def test_every_interval_has_the_binomial_error(interval, formula):
    model = fit_panel(counts("60,H,D,200 60,H,H,800"), formula, interval=interval, seed=1)
    found = pick(transitions(model.life_table(close="stop")), to="D")
    assert found["se"] == pytest.approx(np.sqrt(0.2 * 0.8 / 1000), rel=4 / np.sqrt(2000))


@pytest.mark.parametrize("interval", ["normal", "bootstrap"])
def test_errors_are_clustered_by_person(panel, interval):
    # Two copies of each person in one cluster hold no more information than one.
    twins = pd.concat([panel, panel.assign(id=-panel["id"])]).assign(twin=lambda d: abs(d["id"]))
    one, two = (
        fit_panel(data, "age", cluster=cluster, interval=interval, draws=200, seed=1)
        for data, cluster in ((panel, "id"), (twins, "twin"))
    )
    np.testing.assert_allclose(two.coefficients["se"], one.coefficients["se"], rtol=1e-6)
    first, second = (model.life_table().expectancy() for model in (one, two))
    pd.testing.assert_frame_equal(first, second)


def test_a_covariance_too_large_to_keep_gives_the_same_errors(panel, monkeypatch):
    def errors():
        return fit_panel(panel, ages="70:85", draws=2000, seed=1).life_table().expectancy()["se"]

    expected = errors()
    monkeypatch.setattr("mslt.inputs.uncertainty.MOST_ESTIMATES", 10)
    # Two sets of 2,000 draws, and 1,000 projections.
    np.testing.assert_allclose(errors(), expected, rtol=4 * np.sqrt(2 / 4000 + 1 / 2000))


@pytest.mark.parametrize("span", [12, 30])
def test_a_cubic_in_calendar_year_needs_no_centring(panel, span):
    rows = panel.assign(year=2000 + panel["id"] % span)
    raw, centred = (
        fit_panel(rows, f"age + I({x}) + I(({x})**2) + I(({x})**3)", interval="delta")
        for x in ("year", "year - 2005")
    )
    found, expected = (model.life_table("year=2008").expectancy() for model in (raw, centred))
    np.testing.assert_allclose(found["years"], expected["years"], 1e-6)
    np.testing.assert_allclose(found["se"], expected["se"], 1e-3)
    found, expected = (model.predict("year=2008", at=75) for model in (raw, centred))
    np.testing.assert_allclose(found["value"], expected["value"], 1e-6)
    assert found["se"].isna().all()
    assert noted(found.attrs["notes"], "Centre the covariate")
    assert (expected["se"] > 0).all()


def test_a_person_drawn_twice_has_two_histories(panel):
    times = 1 + panel["id"] % 2
    twice = pd.concat([panel, panel[times == 2].assign(id=lambda d: -d["id"])])
    expected = fit_panel(twice, "age").coefficients
    found = fit_panel(panel.assign(times=times), "age", frequency="times").coefficients
    pd.testing.assert_frame_equal(found, expected)


def test_replicates_that_lose_a_level_are_counted():
    people = [(person, "high" if person == 0 else "low") for person in range(20)]
    data = pd.DataFrame(
        [
            (p, edu, 60 + k, "dead" if k == 2 + p % 3 else "H")
            for p, edu in people
            for k in range(5)
        ],
        columns=["id", "edu", "age", "state"],
    )
    data = data[data["age"] <= 62 + data["id"] % 3]
    model = fit_panel(data, "edu", interval="bootstrap", draws=400, seed=1)
    failed = 400 - model.life_table("edu=high")._data.draws
    # Each of 19 picks misses the one person with chance 0.95.
    assert failed == pytest.approx(400 * 0.95**19, abs=4 * 10)
    assert noted(model.notes, "Warning", f"{failed} of 400")
    assert len(model.coefficients) == 2


def test_jackknife_weights_need_their_multiplier(panel):
    half = {f"rep{g}": (panel["group"] % 20 != g) * 20 / 19 for g in range(20)}
    data = panel.assign(psu=panel["group"] % 20, **half)
    expected = fit_panel(data, "age", cluster="psu").coefficients["se"]
    model = fit_panel(data, "age", replicate_weights="rep*", replicate_scale=19 / 20)
    np.testing.assert_allclose(model.coefficients["se"], expected)
    assert not noted(model.notes, "vary too little")
    assert noted(fit_panel(data, "age", replicate_weights="rep*").notes, "--replicate-scale")


def test_bayes_reports_its_diagnostics(panel):
    model = fit_panel(panel, "age", interval="bayes", draws=200, seed=1)
    assert (model.coefficients["rhat"] < 1.02).all()
    assert noted(model.notes, "R-hat")
    assert len(model.details["draws"]) == 200 * len(model.coefficients)


@pytest.mark.parametrize("interval", ["normal", "bootstrap", "bayes"])
def test_a_seed_gives_the_same_numbers_for_any_jobs(panel, interval):
    first, second = (
        fit_panel(panel, "age", interval=interval, draws=210, seed=3, jobs=jobs)
        .life_table(jobs=jobs)
        .expectancy()
        for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_only_normal_draws_can_be_made_afresh(panel):
    model = fit_panel(panel, "age")
    first, second = (model.life_table(draws=50, seed=1).expectancy() for _ in range(2))
    pd.testing.assert_frame_equal(first, second)
    with pytest.raises(MsltError, match="give them to the fit"):
        fit_panel(panel, "age", interval="bootstrap", draws=10).life_table(draws=50)


@pytest.mark.parametrize(
    "settings",
    [
        {"by": "sex", "ages": "70:85", "interval": "bootstrap"},
        {"formula": "ns(age, df=2) + sex + duration", "pooled": True, "radix_formula": "age"},
        {"formula": "age + sex", "timing": "end", "impossible": "healthy:healthy when age>110"},
    ],
)
def test_a_saved_model_gives_the_same_tables(panel, tmp_path, settings):
    model = fit_panel(panel, draws=20, seed=1, **settings)
    model.save(tmp_path / "fit.mslt")
    loaded = mslt.load(tmp_path / "fit.mslt")
    assert isinstance(loaded, PanelModel)
    first, second = (each.life_table(by="sex") for each in (model, loaded))
    pd.testing.assert_frame_equal(first.expectancy(), second.expectancy())
    assert first.notes == second.notes


def test_the_command_gives_contrasts_and_details(cli, tmp_path, panel):
    panel.to_csv(path := tmp_path / "panel.csv", index=False)
    common = ["panel", path, "--formula", "age + sex", "--by", "sex", "--format", "csv"]
    found = cli(*common, "--seed", 1, "--contrast", "sex=female", "--versus", "sex=male").frame
    table = fit_panel(panel, "age + sex", seed=1).life_table(by="sex")
    expected = table.contrast("sex=female", "sex=male")
    np.testing.assert_allclose(found[["years", "se"]], expected[["years", "se"]])
    assert "se" not in cli(*common, "--draws", 0, "--radix", "modelled", "--average").frame
    assert cli(*common, "--measure", "rows").frame["rows"].sum() == len(panel)
    columns = ["age", "from", "to", "n", "observed", "fitted"]
    assert list(cli(*common, "--measure", "fitted").frame) == columns


def test_replicate_weights_need_the_weight_that_they_vary_about(panel):
    # Weights with a mean of 1 pass any check of scale, yet the estimate would be unweighted.
    person = pd.factorize(panel["id"])[0]
    weight = np.where(person % 2, 0.5, 1.5)
    data = panel.assign(
        w=weight, **{f"rep{k}": weight * (person % 40 != k) * 40 / 39 for k in range(40)}
    )
    settings = {"replicate_weights": "rep*", "replicate_scale": 39 / 40}
    assert fit_panel(data, "age", weight="w", **settings).coefficients["se"].min() > 0
    with pytest.raises(MsltError, match="Give `weight` too"):
        fit_panel(data, "age", **settings)


def test_deaths_by_another_name_do_not_count_twice():
    life = counts("60,0.1 61,0.5", "age,qx")
    for name, absorbing in (("D", "D"), ("D", None), ("Died", "Died")):
        with pytest.raises(MsltError, match="count twice"):
            fit_panel(counts(f"60,W,{name},1 60,W,W,3"), mortality=life, absorbing=absorbing)
    coded = fit_panel(counts("60,W,X,1 60,W,W,3"), mortality=life, absorbing="X", step=1, draws=0)
    assert noted(coded.notes, "Warning", "count twice")
    disabled = fit_panel(counts("60,W,D,1 60,W,W,3 60,D,W,2"), mortality=life, step=1, draws=0)
    assert not noted(disabled.notes, "count twice")


@pytest.mark.parametrize(
    ("ages", "step", "words"),
    [
        ((60, 61), 1, None),
        ((60, 62), 2, None),
        ((60, 61), 2, ["0.5 years into"]),
        (("60-64", "65-69"), 5, ["Warning", "2.0 years into"]),
    ],
)
def test_shares_say_how_late_in_its_class_a_step_begins(ages, step, words):
    data = counts(" ".join(f"{age},H,H,8 {age},H,dead,2" for age in ages))
    notes = fit_panel(data, step=step, draws=0).notes
    assert noted(notes, *words) if words else not noted(notes, "years into")


@pytest.mark.parametrize("pooled", [False, True])
def test_normal_draws_of_a_curve_through_three_moves_get_a_warning(pooled):
    rows = mslt.datasets.load("panel").query("id <= 900")
    deaths = rows[(rows["state"] == "dead") & (rows["state"].shift() == "healthy")]
    rare = [*deaths.query("age == 79").index[:2], deaths.query("age == 81").index[0]]
    rows = rows.assign(state=rows["state"].mask(rows.index.isin(rare), "abroad"))

    def warned_of(formula, **settings):
        model = mslt.fit_panel(rows, formula, pooled=pooled, absorbing="dead,abroad", **settings)
        return [note for note in model.notes if note.code == "near-boundary"]

    (warning,) = warned_of("poly(age, 2)")
    assert "so little about healthy to abroad" in warning
    assert not warned_of("age")
    assert not warned_of("poly(age, 2)", interval="delta")
