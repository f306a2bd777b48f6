import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import mslt
from mslt import MsltError, MsltWarning

from support import frame, noted, pick, reference, shared, years

NMES = mslt.datasets.load("nmes1988")
US_1988 = mslt.datasets.load("us_qx_1988_sex_race")
FORMULA = "age + gender + afam + I(region == 'other') + school + income"
WHITE, BLACK, ADJUSTED = (
    "afam=no,means=afam:no",
    "afam=yes,means=afam:yes",
    "afam=yes,means=afam:no",
)


def fit_nmes(formula=FORMULA, data=NMES, **keywords):
    settings = {
        "mortality": US_1988,
        "state": "adl",
        "unhealthy": "limited",
        "match": "gender=sex,afam=race",
        "match_values": {"afam": {"yes": "black", "no": "white"}},
        "seed": 1,
    }
    return mslt.fit_cross_section(data, formula, **settings | keywords)


@pytest.fixture(scope="module")
def nmes():
    return fit_nmes(draws=2000)


def hazard_to(age, factor=1.0):
    return factor * 0.005 / 0.09 * np.expm1(0.09 * (age - 50))


def gompertz(width=1, last=110, factor=1.0):
    ages = np.arange(50, last + 1, width)
    deaths = -np.expm1(hazard_to(ages, factor) - hazard_to(ages + width, factor))
    return pd.DataFrame({"age": ages, "qx": deaths})


def prevalence(age, x=0.0):
    return special.ndtr(-1.4 + 0.04 * (age - 50) + 0.4 * x)


def true_healthy_years(x=0.0):
    return integrate.quad(lambda age: np.exp(-hazard_to(age)) * (1 - prevalence(age, x)), 50, 130)[
        0
    ]


def simulate(people, seed=1, oldest=100):
    random = np.random.default_rng(seed)
    age, x = random.uniform(50, oldest, people), random.normal(size=people)
    state = np.where(random.random(people) < prevalence(age, x), "ill", "well")
    return pd.DataFrame({"age": age.astype(int), "exact": age, "x": x, "state": state})


def fit(data, formula=None, **keywords):
    settings = {"mortality": gompertz(), "unhealthy": "ill", "draws": 0, "seed": 1}
    return mslt.fit_cross_section(data, formula, **settings | keywords)


QUARTER = pd.DataFrame({"age": [60, 61] * 4, "state": ["ill"] * 2 + ["well"] * 6})
SHORT = frame("age,qx,mx\n60,0.2,\n61,,0.5")


def test_by_hand():
    # A quarter are ill at both ages. Linear person-years are 0.9 at 60, and 0.8 / 0.5 from 61.
    table = fit(QUARTER, mortality=SHORT, method="linear").life_table(ages="60:61")
    assert years(table) == pytest.approx(2.5)
    assert years(table, state="unhealthy") == pytest.approx(2.5 / 4)
    assert years(table, at=61) == pytest.approx(2)
    assert table.states == ("healthy", "unhealthy")


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, 2.5),
        ({"ages": "60:60"}, 2.5),
        ({"ages": "60:60", "close": "stop"}, 0.9),
        ({"ages": "60:60", "close": "die"}, 0.5),
        ({"radix": "healthy", "ages": "61:61"}, 2),
    ],
)
def test_the_files_life_expectancy_is_kept_wherever_the_table_ends(settings, expected):
    table = fit(QUARTER, mortality=SHORT, method="linear").life_table(**settings)
    assert years(table) == pytest.approx(expected)


def in_completed_years(coefficients):
    """The references use age as given, and the model the middle of each year of age."""
    shifted = np.array(coefficients, dtype=float)
    shifted[..., 0] += shifted[..., 1] / 2
    return shifted


def test_probit_equals_glm():
    expected = reference("probit_nmes")["ml"]
    model = fit_nmes(data=shared("data/nmes1988.csv"), draws=0)
    found = model.coefficients
    assert in_completed_years(found["estimate"]) == pytest.approx(
        list(expected["coef"].values()), abs=1e-5
    )
    assert list(found["se"][1:]) == pytest.approx(
        list(expected["se_expected"].values())[1:], abs=1e-5
    )
    log_likelihood = pick(model.details["fit"], statistic="log-likelihood")["value"]
    assert log_likelihood == pytest.approx(expected["loglik"], abs=1e-5)


@pytest.mark.parametrize("sampler", ["metropolis", "gibbs"])
def test_posterior_equals_mcmcpack(sampler, nmes):
    theirs = {
        k: np.array(list(v.values()))
        for k, v in reference("probit_nmes")["posterior"].items()
        if isinstance(v, dict)
    }
    model = nmes if sampler == "metropolis" else fit_nmes(sampler=sampler, draws=2000)
    draws = in_completed_years(model.details["draws"]["value"].to_numpy().reshape(-1, 7))
    effective = model.coefficients[["ess_bulk", "ess_tail"]].min(axis=1).to_numpy()
    error = theirs["sd"] * np.sqrt(1 / effective + 1 / theirs["ess"])
    assert effective.min() > 750
    assert model.coefficients["rhat"].max() < 1.01
    assert (abs(draws.mean(axis=0) - theirs["mean"]) < 4 * error).all()
    assert (abs(draws.std(axis=0) - theirs["sd"]) < 4 * error / np.sqrt(2)).all()
    # The error of a normal law's 2.5% quantile is 2.67 times that of its mean.
    for share, name in ((0.025, "q025"), (0.975, "q975")):
        assert (abs(np.quantile(draws, share, axis=0) - theirs[name]) < 4 * 2.67 * error).all()


def fit_nhanes(data=None, **keywords):
    return mslt.fit_cross_section(
        shared("data/nhanes.csv") if data is None else data,
        "C(age) + C(sex, ref='male')",
        mortality=shared("data/us_qx_2014_sex.csv"),
        age="age_group",
        state="high_chol",
        unhealthy=1,
        match="sex",
        weight="weight",
        strata="stratum",
        cluster="psu",
        seed=1,
        **keywords,
    )


def test_design_based_probit_equals_survey():
    expected = reference("survey_nhanes")["probit"]
    model = fit_nhanes(draws=0)
    assert list(model.coefficients["estimate"]) == pytest.approx(
        list(expected["coef"].values()), abs=1e-5
    )
    assert list(model.coefficients["se"]) == pytest.approx(list(expected["se"].values()), abs=1e-5)
    assert pick(model.details["rows"], what="used")["rows"] == 7846

    model = fit_nhanes(draws=20_000)
    draws = model.details["draws"]["value"].to_numpy().reshape(-1, 5)
    assert np.cov(draws.T) == pytest.approx(np.array(expected["cov"]), abs=0.0008)
    assert noted(model.notes, "16 degrees of freedom")
    assert noted(model.notes, "adjusted to the design")


def test_dummies_for_wide_age_groups_hold_over_each_whole_group():
    expected = reference("survey_nhanes")["probit"]["coef"]
    table = fit_nhanes(draws=0).life_table("sex=male")
    for age, term in ((21, "age_20_39"), (38, "age_20_39"), (41, "age_40_59"), (61, "age_60_plus")):
        share = pick(table.measure("share", age, until=age + 1), start="all", state="unhealthy")
        assert share["value"] == pytest.approx(
            special.ndtr(expected["intercept"] + expected[term]), abs=1e-4
        )


def test_the_scale_of_weights_does_not_matter():
    data = simulate(300).assign(w=[1, 1, 2] * 100)
    small, large = (fit(data.assign(w=data["w"] * k), weight="w").coefficients for k in (1, 1e6))
    pd.testing.assert_frame_equal(small, large)
    repeated = fit(data.loc[data.index.repeat(data["w"])]).coefficients
    assert list(small["estimate"]) == pytest.approx(list(repeated["estimate"]))


def test_age_dummies_reproduce_sullivans_method():
    data, life = simulate(100_000), gompertz(last=95)
    table = fit(data, "C(age)", mortality=life, method="linear", draws=500).life_table(ages="50:95")
    sullivan = mslt.sullivan(data, mortality=life, state="state", unhealthy="ill", age_groups=1)
    both = table.expectancy("all").merge(sullivan.expectancy("all"), on=["age", "start", "state"])
    gaps = (both["years_x"] - both["years_y"]).abs().groupby(both["state"]).mean()
    assert len(both) == 3 * 46
    assert gaps["healthy"] < 0.05
    assert gaps["unhealthy"] < 0.05
    assert gaps["total"] < 1e-9
    assert (both["se_x"] - both["se_y"]).abs().mean() < 0.005


@pytest.fixture(scope="module")
def large():
    return simulate(60_000)


@pytest.mark.parametrize("formula", ["age", "age + I(age^2)", "poly(age, 3)", "ns(age, df=4)"])
def test_a_simulated_truth_is_recovered(large, formula):
    table = fit(large, f"{formula} + x").life_table("x=1")
    assert years(table, state="healthy") == pytest.approx(true_healthy_years(1), abs=0.25)


def test_the_table_equals_integration_of_the_fitted_prevalence(large):
    model = fit(large, "age + x")
    a, b, _ = model.coefficients["estimate"]
    expected = integrate.quad(
        lambda age: np.exp(-hazard_to(age)) * special.ndtr(a + b * age), 50, 130
    )[0]
    for method in ("exponential", "linear"):
        table = model.life_table("x=0", method=method)
        assert years(table, state="unhealthy") == pytest.approx(expected, abs=0.02)


def test_every_form_of_age_gives_the_same_fit(large):
    starts = large["age"] // 5 * 5
    labels = starts.map({start: f"{start}-{start + 4}" for start in range(50, 100, 5)})
    forms = [large["age"], large["exact"], starts, labels, labels.mask(starts >= 95, "95+")]
    models = [fit(large.assign(age=form), "age + x") for form in forms]
    found = [years(model.life_table("x=0"), state="healthy") for model in models]
    assert found == pytest.approx([found[0]] * 5, abs=0.08)
    assert found[2] == found[3]
    assert noted(models[1].notes, "taken as exact")
    assert noted(models[2].notes, "starts of 5-year groups")
    assert noted(models[4].notes, "95+ are placed at 97.")


@pytest.mark.parametrize("method", ["exponential", "linear"])
@pytest.mark.parametrize("mortality_model", ["observed", "fitted", "sampled"])
def test_five_year_groups_to_age_100(mortality_model, method):
    data = simulate(3000).assign(age=lambda rows: rows["age"] // 5 * 5)
    model = fit(data, "age + x", mortality=gompertz(5, 100), draws=200, method=method)
    table = model.life_table("x=0", mortality_model=mortality_model)
    result = table.expectancy("all")
    assert list(result["age"].unique()) == list(range(50, 101, 5))
    assert (result["years"] >= 0).all()
    assert np.isfinite(result["upper"]).all()
    assert years(table, state="healthy") == pytest.approx(true_healthy_years(), abs=1.5)
    assert noted(table.notes, "no table met the paper's conditions")


def test_the_line_is_the_regression_on_the_merged_rows(nmes):
    people = NMES.assign(sex=NMES["gender"], race=NMES["afam"].map({"yes": "black", "no": "white"}))
    merged = people.merge(US_1988, on=["sex", "race", "age"]).query("age < 109")
    model = fit_nmes(data=NMES[NMES["age"] < 109], draws=0)
    x = np.column_stack(
        [
            merged["age"] * 0 + 1,
            merged["age"] + 0.5,
            merged["sex"] == "male",
            merged["race"] == "black",
        ]
    )
    line = model.details["mortality"]
    assert list(line["estimate"]) == pytest.approx(
        np.linalg.lstsq(x, special.ndtri(merged["qx"]))[0]
    )
    assert list(line["se"]) == pytest.approx(np.sqrt(np.diag(np.linalg.inv(x.T @ x))))


def test_the_three_mortality_models(nmes):
    def total(model, **settings):
        table = nmes.life_table(
            "gender=female,afam=no", mortality_model=model, draws=500, **settings
        )
        return pick(table.expectancy(), start="all", state="total")

    observed, fitted, sampled = (
        total(m, method="linear", ages="65:100") for m in (None, "fitted", "sampled")
    )
    published = reference("us_life_expectancy_check")["results"][1]
    assert observed["years"] == pytest.approx(published["e65"], abs=1e-5)
    assert observed["se"] < 1e-9
    assert 0.01 < abs(fitted["years"] - observed["years"]) < 0.5
    assert fitted["se"] < 0.01
    assert 0.2 < sampled["se"] < 0.6
    assert sampled["years"] == pytest.approx(fitted["years"], abs=4 * sampled["se"] / 500**0.5)


def test_the_default_mortality_follows_the_profile(nmes):
    assert noted(nmes.life_table("afam=no", draws=0).notes, "Fitted mortality is the line")
    with pytest.warns(MsltWarning, match="1 profile is fitted instead"):
        nmes.life_table(["afam=no", "afam=no,gender=male"], draws=0)
    with pytest.raises(MsltError, match="Fix gender, afam"):
        nmes.life_table("afam=no", mortality_model="observed")


def test_a_line_that_fits_badly_is_warned_about():
    with pytest.warns(MsltWarning, match="misses the file's life expectancies at 0"):
        fit_nhanes(draws=0).life_table()


def test_a_line_that_cannot_be_fitted_matters_only_when_needed():
    life = gompertz().assign(qx=lambda rows: rows["qx"].mask(rows["age"] == 52, 0))
    model = fit(simulate(500), mortality=life)
    assert years(model.life_table()) > 20
    with pytest.raises(MsltError, match=r"0 or 1 at age 52\.5"):
        model.life_table(mortality_model="fitted")


def test_gaps_and_the_share_explained_come_from_the_same_draws(nmes):
    table = nmes.life_table([WHITE, BLACK, ADJUSTED], by="gender", draws=500, method="linear")
    row = {"gender": "female", "start": "all", "state": "healthy"}
    gap = pick(table.contrast(WHITE, BLACK), **row)
    explained = pick(table.explained(WHITE, BLACK, ADJUSTED), **row)
    of_life = pick(table.explained(WHITE, BLACK, ADJUSTED, measure="share"), **row)

    # Sullivan's sums for each draw of the coefficients, with nothing of the library's tables.
    draws = table.details["draws"]["value"].to_numpy().reshape(-1, 7)
    means = (
        NMES.assign(south=NMES["region"] == "other")
        .groupby("afam")[["south", "school", "income"]]
        .mean()
    )

    def sullivan(race, afam, whose):
        q = US_1988.query("sex == 'female' and race == @race and age >= 66")["qx"].to_numpy()
        lived = np.cumprod(np.append(1, 1 - q[:-1])) * (1 - q / 2)
        x = [[1, age + 0.5, 0, afam, *means.loc[whose]] for age in range(66, 110)]
        healthy = special.ndtr(-draws @ np.transpose(x)) @ lived
        return np.array([healthy, healthy / lived.sum()])

    white, black, adjusted = (
        sullivan("white", 0, "no"),
        sullivan("black", 1, "yes"),
        sullivan("black", 1, "no"),
    )
    shares = 1 - (white - adjusted) / (white - black)
    assert gap["years"] == pytest.approx((white - black)[0].mean(), abs=0.01)
    assert gap["se"] == pytest.approx((white - black)[0].std(), rel=0.01)
    assert gap["p_greater"] == 1
    assert explained["value"] == pytest.approx(shares[0].mean(), abs=0.002)
    assert of_life["lower"] == pytest.approx(np.quantile(shares[1], 0.025), abs=0.005)


def test_the_methods_limits_are_in_the_notes(nmes):
    notes = nmes.life_table(draws=100).notes
    assert noted(notes, "uniform prior")
    assert noted(notes, "Kept from the chains: 100 draws")
    assert not noted(notes, "2,000 draws")
    assert noted(notes, "of 3,500 transition matrices", "negative death rate")


def test_results_depend_on_the_seed_alone(nmes):
    def male(table):
        return table.expectancy().query("gender == 'male'").reset_index(drop=True)

    both = male(nmes.life_table(by="gender", draws=600, jobs=1))
    pd.testing.assert_frame_equal(both, male(nmes.life_table("gender=male", draws=600, jobs=2)))
    assert not both.equals(male(nmes.life_table(by="gender", draws=600, seed=2)))
    data = simulate(300)
    one, two = (fit(data, draws=50, jobs=jobs).coefficients for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_the_order_of_rows_does_not_matter():
    ordered = fit_nmes(draws=0).life_table(by="afam").expectancy()
    shuffled = fit_nmes(data=NMES[::-1], mortality=US_1988[::-1], draws=0)
    pd.testing.assert_frame_equal(shuffled.life_table(by="afam").expectancy(), ordered)


def test_repeated_cross_sections():
    data = pd.concat(
        [
            simulate(1500, seed, oldest=85).assign(year=year)
            for seed, year in enumerate([2000, 2010])
        ]
    )
    tables = [gompertz(last=85).assign(year=2000), gompertz(factor=0.8).assign(year=2010)]
    model = fit(data, "age + year", mortality=pd.concat(tables), match="year", method="linear")
    result = model.life_table("year=2000|2010").expectancy()
    for year, life in zip([2000, 2010], tables, strict=True):
        alone = fit(data, mortality=life[["age", "qx"]], method="linear").life_table()
        assert pick(result, year=year, start="all", state="total")["years"] == pytest.approx(
            years(alone)
        )
    between = [years(model.life_table({"year": y}, mortality_model="fitted")) for y in (2000, 2010)]
    assert between[0] < years(model.life_table("year=2005")) < between[1]


def test_codes_are_matched_as_categories():
    data = simulate(900).assign(**{"race code": [1, 2, 3] * 300})
    life = pd.concat([gompertz().assign(race="white"), gompertz(factor=1.5).assign(race="black")])
    model = fit(
        data,
        "age",
        mortality=life,
        match={"race code": "race"},
        match_values="race code=1:White+2:black+3:white",
    )
    totals = (
        model.life_table(by="race code").expectancy().query("start == 'all' and state == 'total'")
    )
    one, two, three = totals["years"]
    assert one == three > two + 2
    assert len(model.details["mortality"]) == 4


def test_unmatched_people_are_named():
    data = NMES.assign(gender=NMES["gender"].mask(NMES.index == 6, "other"))
    data.loc[8, "age"] = 60
    life = US_1988[US_1988["age"] >= 65]
    with pytest.raises(MsltError, match=r"rows 7, 9: 2 people.*\(gender=other, afam=no\), age 60"):
        fit_nmes(data=data, mortality=life)
    with pytest.warns(MsltWarning, match="rows 7, 9: 2 people without a match"):
        model = fit_nmes(data=data, mortality=life, unmatched="drop", draws=0)
    assert model.details["rows"]["rows"].tolist() == [4404, 2]


def test_every_row_is_accounted_for():
    data = simulate(200).assign(w=1.0)
    data.loc[0, "age"], data.loc[1, "x"], data.loc[2, "w"] = np.nan, np.nan, 0
    data.loc[3:6, "state"] = ["NA", "-9", None, " ILL"]
    model = fit(data, "age + x", weight="w", missing="-9")
    assert noted(
        model.notes, "200 rows, 194 used", "no age (1); no state (3); no x (1); weight 0 (1)"
    )
    with pytest.warns(MsltWarning, match="--missing=-9"):
        fit(data)


def test_overlapping_age_groups_cannot_have_dummies():
    data = QUARTER.assign(age=["60-64", "65+"] * 3 + ["60-64", "65-69"])
    with pytest.raises(MsltError, match="rows 8, 2 have age groups that overlap"):
        fit(data, "C(age)")


def test_a_closed_life_table_stops():
    life = frame("age,qx\n60-64,0.1\n65-69,0.2")
    model = fit(QUARTER, "1", mortality=life, method="linear")
    assert years(model.life_table()) == pytest.approx(5 * 0.95 + 0.9 * 5 * 0.9)
    with pytest.warns(MsltWarning, match="Mortality ends at 70"):
        model.life_table(close="open")


def test_separation_is_named_and_a_prior_mends_it():
    data = simulate(400).assign(site=["a"] * 12 + ["b", "c"] * 194)
    data.loc[:11, "state"] = "well"
    with pytest.raises(MsltError, match=r"Separation.*site=a \(0 of 12 unhealthy\).*prior="):
        fit(data, "age + site")
    with pytest.raises(MsltError, match=r"Separation.*age=\d+ \("):
        fit_nmes("C(age)")
    model = fit(data, "age + site", prior=2.5, draws=1000)
    assert 0.5 < pick(model.coefficients, term="site[T.b]")["estimate"] < 5
    assert model.coefficients["rhat"].max() < 1.01


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"unhealthy": "sick"}, "not one of: limited, normal"),
        ({"unhealthy": "limited,normal"}, "everyone is unhealthy"),
        ({"unhealthy": ""}, "names no value"),
        ({"state": "illness"}, "no column for illness"),
        ({"match": "sex"}, "SURVEY=MORTALITY"),
        ({"match": "gender=sex", "match_values": None}, "race"),
        ({"match_values": None}, "shares no value.*match_values="),
        ({"match_values": "afam=yes:blue"}, "not one of: black, white"),
        ({"match_values": "region=a:b"}, "matched on: gender, afam"),
        ({"formula": "age + school + I(2 * school)"}, "follows from those before it"),
        ({"mortality_formula": "age + school"}, "names school"),
        ({"mortality_formula": "age", "mortality_model": "observed"}, "does not apply"),
        ({"sampler": "gibbs", "weight": "school"}, "not exact with weights"),
        ({"sampler": "gibbs", "draws": 0}, "do not apply"),
        ({"chains": 1}, "2 or more"),
        ({"prior": 0}, "above 0"),
        ({"data": NMES.assign(age=NMES["age"].mask(NMES.index == 3, 999))}, "row 4.*`missing`"),
        ({"data": NMES.assign(school=np.nan)}, "no row is left"),
    ],
)
def test_bad_fits_are_refused(keywords, words):
    with pytest.raises(MsltError, match=words):
        fit_nmes(**keywords)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"draws": 2001}, "holds 2,000 posterior draws"),
        ({"draws": 0, "mortality_model": "sampled"}, "needs draws"),
        ({"ages": "66.5:99.5"}, "nearest start at 66, 67"),
        ({"ages": "66:500"}, "past 130"),
        ({"profiles": "Gender=male"}, "gender \\(female, male\\)"),
    ],
)
def test_bad_tables_are_refused(nmes, keywords, words):
    with pytest.raises(MsltError, match=words):
        nmes.life_table(**keywords)


def test_a_saved_model_answers_alike(nmes, tmp_path):
    for model, asked in (
        (nmes, [WHITE, BLACK]),
        (fit(QUARTER, "C(age)", mortality=SHORT, draws=100), None),
    ):
        model.save(tmp_path / "fit.mslt")
        for copy in (mslt.load(tmp_path / "fit.mslt"), pickle.loads(pickle.dumps(model))):
            before, after = (m.life_table(asked, draws=100, ages="61:90") for m in (model, copy))
            pd.testing.assert_frame_equal(after.expectancy(), before.expectancy())
            assert after.notes == before.notes


def test_memory_does_not_grow_as_rows_times_draws():
    data = simulate(1500)
    tracemalloc.start()
    fit(data, "age + x", draws=8000, jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * 8000 * 8 / 4


def test_command(cli, tmp_path):
    NMES.to_csv(tmp_path / "survey.csv", index=False)
    US_1988.to_csv(tmp_path / "life.csv", index=False)
    base = ["cross-section", tmp_path / "survey.csv", "--mortality", tmp_path / "life.csv"]
    base += ["--state", "adl", "--unhealthy", "limited", "--match", "gender=sex,afam=race"]
    assert cli(*base).refused("afam", "--match-values")
    base += ["--match-values", "afam=yes:black+no:white", "--formula", FORMULA, "--format", "csv"]
    base += [part for profile in (WHITE, BLACK, ADJUSTED) for part in ("--profile", profile)]
    compare = ["--contrast", WHITE, "--versus", BLACK, "--adjusted", ADJUSTED]
    run = cli(*base, *compare, "--draws", 200, "--seed", 1)
    table = fit_nmes(draws=200).life_table([WHITE, BLACK, ADJUSTED])
    pd.testing.assert_frame_equal(run.frame, table.explained(WHITE, BLACK, ADJUSTED))
    assert "R-hat" in run.err
    assert len(cli(*base, "--draws", 0, "--measure", "coefficients").frame) == 7


def clustered(seed):
    """Return 200 villages whose people are alike in health, with the ill sampled twice as often."""
    random = np.random.default_rng(seed)
    data = simulate(4000, seed + 10**6).assign(village=np.arange(4000) // 20)
    luck = 0.2**0.5 * random.normal(size=200)[data["village"]] + 0.8**0.5 * random.normal(size=4000)
    ill = special.ndtr(luck) < prevalence(data["exact"], data["x"])
    data = data.assign(state=np.where(ill, "ill", "well"), w=np.where(ill, 1, 2))
    return data[random.random(4000) < 1 / data["w"]]


@pytest.mark.slow
@pytest.mark.parametrize("design", ["simple", "gibbs", "clustered"])
def test_intervals_cover_the_truth(design):
    truth, covered, repeats = true_healthy_years(0.5), 0, 400
    settings = {"gibbs": {"sampler": "gibbs"}, "clustered": {"weight": "w", "cluster": "village"}}
    for seed in range(repeats):
        data = clustered(seed) if design == "clustered" else simulate(1000, seed)
        model = fit(data, "age + x", draws=1000, seed=seed, **settings.get(design, {}))
        row = pick(model.life_table("x=0.5").expectancy(), start="all", state="healthy")
        covered += row["lower"] <= truth <= row["upper"]
    print(f"{design}: {covered / repeats:.1%}")
    assert abs(covered / repeats - 0.95) < 3 * np.sqrt(0.95 * 0.05 / repeats)


@pytest.mark.parametrize("method", ["exponential", "linear"])
def test_negative_death_rates_reach_no_chance_or_count(nmes, method):
    table = nmes.life_table("gender=female,afam=no", ages="80:90", draws=80, method=method)
    rates = table.measure("rates")
    assert rates["lower"].min() < 0
    assert noted(rates.attrs["notes"], "Warning", "negative")
    for name in ("risk", "death-by-age", "first-entry-by-age", "last-exit-by-age"):
        chances = table.measure(name, level=0.9999)
        assert chances["lower"].min() >= 0
        assert chances["upper"].max() <= 1 + 1e-12
        assert noted(chances.attrs["notes"], "followed by its probabilities")
    assert table.measure("moves", level=0.9999)["lower"].min() >= 0
    changed = table.what_if("healthy:unhealthy=0").measure("transitions", level=0.9999)
    assert changed["lower"].min() >= 0


def test_risk_and_deaths_follow_the_printed_probabilities(nmes):
    table = nmes.life_table("gender=male,afam=no", ages="80:82", close="stop", draws=0)
    p = table.measure("transitions")["value"].to_numpy().reshape(3, 2, 3)
    (stay, onset, _), (first, second, third) = p[:, 0].T, p
    risk = table.measure("risk").query("start == 'healthy' and state == 'unhealthy'")
    assert risk["value"].item() == pytest.approx(
        onset[0] + stay[0] * onset[1] + stay[0] * stay[1] * onset[2], abs=1e-12
    )
    deaths = table.measure("death-by-age").query("start == 'healthy' and later_age == 82")
    expected = (first[:, :2] @ second[:, :2])[0] * third[:, 2]
    np.testing.assert_allclose(deaths["value"][:2], expected, atol=1e-12)


@pytest.mark.parametrize(("method", "within"), [("linear", 1e-9), ("exponential", 0.01)])
def test_following_probabilities_keeps_the_years(nmes, method, within):
    table = nmes.life_table("gender=female,afam=no", draws=20, method=method)
    unchanged = table.what_if("healthy:dead=1").expectancy()
    np.testing.assert_allclose(unchanged["years"], table.expectancy()["years"], atol=within)


def test_a_column_that_is_age_in_disguise_is_never_held_still():
    data = simulate(600).assign(
        age2=lambda f: f["age"] ** 2, band=lambda f: np.where(f["age"] < 75, "young", "old")
    )
    for formula in ("age + age2", "band + x"):
        with pytest.raises(MsltError, match="is fixed by age"):
            fit(data, formula)
    assert noted(fit(data, "exact + x").notes, "Warning", "no term in age")
    assert not noted(fit(data, "exact + x", age="exact").notes, "Warning")


def test_uneven_age_groups_run_to_the_next_start():
    data, starts = simulate(2000, oldest=95), np.array([50, 53, 65, 75, 85])
    labels = np.array(["50-52", "53-64", "65-74", "75-84", "85-94"])
    group = np.searchsorted(starts, data["age"], "right") - 1
    plain, labelled = (fit(data.assign(age=names[group])) for names in (starts, labels))
    pd.testing.assert_frame_equal(plain.coefficients, labelled.coefficients)
    assert noted(plain.notes, "Warning", "starts of groups")
    assert not noted(labelled.notes, "Warning")
    assert noted(fit(data.assign(age=data["age"] // 5 * 5 + 2)).notes, "Warning", "52, 57")


def test_a_top_coded_age_is_warned_about():
    data = simulate(600)
    assert not noted(fit(data).notes, "Warning")
    assert noted(fit(data.assign(age=data["age"].clip(upper=85))).notes, "Warning", "write 85+")
    labelled = data["age"].astype(str).mask(data["age"] >= 85, "85+")
    assert not noted(fit(data.assign(age=labelled)).notes, "Warning")
