"""Sullivan's method for small areas: pooling, totals, fits and their errors."""

import numpy as np
import pandas as pd
import pytest
from areas import areas

import mslt
from mslt.report.headline import sentences

from support import frame, noted, pick, years

TWO_AREAS = """
    area,age,deaths,population,prevalence,n
    a,60,20,1000,0.2,100
    a,70,40,400,0.5,50
    b,60,90,3000,0.3,100
    b,70,90,600,0.4,80
"""
VALUES = ["years", "se"]


def same(one, other, within=1e-9):
    assert one[VALUES].to_numpy() == pytest.approx(other[VALUES].to_numpy(), rel=within, abs=1e-9)


def test_age_groups_and_the_open_age_add_up_the_counts():
    rows = frame("""
        age,deaths,population,prevalence,n
        60,10,1000,0.1,100
        65,20,1000,0.3,300
        70,30,500,0.5,40
        75,10,100,,0
        80,0,20,0.7,10
    """)
    # (10 + 90) / 400, and (20 + 7) / 50.
    prevalence = frame("age,prevalence,n\n60,0.25,400\n70,0.54,50")
    life = frame("age,deaths,population\n60,10,1000\n65,20,1000\n70,40,620")
    pooled = mslt.sullivan(rows, age_groups=10, open_age=70)
    same(pooled.expectancy(), mslt.sullivan(prevalence, mortality=life).expectancy())


def test_a_total_weights_prevalence_by_population_and_leaves_the_areas_as_they_are():
    found = mslt.sullivan(frame(TWO_AREAS), by="area", total="area").expectancy()
    same(found[found["area"] != "all"], mslt.sullivan(frame(TWO_AREAS), by="area").expectancy())
    # The weights are 1/4 and 3/4, then 2/5 and 3/5; n is 1 over the sum of weight ** 2 / n.
    sizes = [1 / (1 / 1600 + 9 / 1600), 1 / (0.16 / 50 + 0.36 / 80)]
    whole = frame("age,deaths,population,prevalence\n60,110,4000,0.275\n70,130,1000,0.44")
    same(found[found["area"] == "all"], mslt.sullivan(whole.assign(n=sizes)).expectancy())


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [{}, {"extend": "kannisto", "extend_from": 80}, {"smooth": True, "smooth_penalty": 1e7}],
)
def test_a_contrast_with_the_total_has_the_error_of_the_counts_behind_both(flags):
    rows = areas(1, 3, (100_000, 400_000), 8000)[0]
    rows = rows[rows["age"].isin(["75-79", "80-84", "85-89", "90+"])].reset_index(drop=True)
    if "smooth" in flags:
        rows["age"] = rows["age"].replace("90+", "90-94")

    def gap(data):
        table = mslt.sullivan(data, by="area", total="area", **flags)
        return pick(table.contrast("area=a000", "area=all"), state="healthy"), table

    found, table = gap(rows)
    variance, p = 0.0, rows["prevalence"]
    errors = {"deaths": rows["deaths"] ** 0.5, "prevalence": (p * (1 - p) / rows["n"]) ** 0.5}
    for name, spread in errors.items():
        for row, error in spread.items():
            moved = rows.assign(**{name: rows[name] + 0.01 * error * (rows.index == row)})
            variance += (100 * (gap(moved)[0]["years"] - found["years"])) ** 2
    apart = table.expectancy().query("state == 'healthy' and area in ('a000', 'all')")["se"]
    # Chiang's deaths are binomial, and so vary less than these Poisson counts.
    assert 0.88 < found["se"] / variance**0.5 < 1.02
    assert np.hypot(*apart) / variance**0.5 > 1.02


def test_with_prevalence_alone_that_error_is_exact():
    table = mslt.sullivan(frame(TWO_AREAS), by="area", total="area", mortality_variance="none")
    lived = table.to_frame(cohort_size=1).query("state == 'total'").set_index(["area", "age"])["L"]
    own, whole = lived["a"].to_numpy(), lived["all"].to_numpy()
    weights, a, b = (
        np.array([0.25, 0.4]),
        np.array([0.16 / 100, 0.25 / 50]),
        np.array([0.21 / 100, 0.24 / 80]),
    )
    # The total's own variance is binomial at its prevalence.
    pooled = np.array([0.275 * 0.725 / 160, 0.44 * 0.56 * (0.16 / 50 + 0.36 / 80)])
    assert pooled == pytest.approx(weights**2 * a + (1 - weights) ** 2 * b, rel=0.03)
    variance = (own**2 * a + whole**2 * pooled - 2 * own * whole * weights * a).sum()
    found = pick(table.contrast("area=a", "area=all"), state="healthy")
    assert found["se"] == pytest.approx(variance**0.5, rel=1e-6)


def test_a_total_of_records_is_the_table_of_the_whole_sample():
    records, life = mslt.datasets.load("nhanes"), mslt.datasets.load("us_qx_2014_sex")
    given = {
        "mortality": life,
        "state": "cholesterol",
        "weight": "weight",
        "strata": "stratum",
        "cluster": "psu",
    }
    found = mslt.sullivan(records, by="sex,race", total="race", **given).expectancy()
    whole = mslt.sullivan(records, by="sex", **given).expectancy()
    found = found[found["race"] == "all"]
    assert found["years"].to_numpy() == pytest.approx(whole["years"].to_numpy())
    # The areas' shares of the sample count as fixed.
    assert found["se"].to_numpy() == pytest.approx(whole["se"].to_numpy(), rel=0.05)


@pytest.mark.slow
def test_a_survey_counts_for_its_effective_size():
    random = np.random.default_rng(2)
    age = random.integers(50, 90, 600)
    ill = np.where(random.random(600) < (age - 40) / 70, "ill", "well")
    people = pd.DataFrame({"age": age, "state": ill, "home": range(600)})
    life = pd.DataFrame({"age": range(50, 90, 5), "mx": 0.03})

    def error(data, **design):
        return pick(
            mslt.sullivan(data, mortality=life, smooth=True, age_groups=5, **design).expectancy(),
            state="ill",
        )["se"]

    # Four copies of each person, in one cluster, say no more than one.
    copies = pd.concat([people] * 4)
    assert error(copies, cluster="home") == pytest.approx(error(people), rel=0.05)
    assert error(copies) == pytest.approx(error(people) / 2, rel=0.1)


def test_errors_that_are_given_stand_for_a_sample_size():
    rows = areas(2, 1, surveyed=5000)[0]
    p = rows["prevalence"]
    by_error = rows.assign(se=(p * (1 - p) / rows["n"]) ** 0.5).drop(columns="n")
    same(*(mslt.sullivan(data, smooth=True).expectancy() for data in (rows, by_error)), 1e-6)


def test_several_states_are_smoothed_to_shares_that_sum_to_one():
    ages = np.arange(50, 90, 5)
    severe, mild = 1 / (1 + np.exp(4 - (ages - 50) / 15)), 1 / (1 + np.exp(2 - (ages - 50) / 20))
    shares = {
        "a well": (1 - severe) * (1 - mild),
        "b mild": (1 - severe) * mild,
        "c severe": severe,
    }
    labels = [f"{age}-{age + 4}" for age in ages]
    rows = pd.concat(
        pd.DataFrame({"age": labels, "state": state, "prevalence": own, "n": 300, "mx": 0.02})
        for state, own in shares.items()
    )
    # These shares lie on the fit's own lines.
    direct, smooth = (mslt.sullivan(rows, smooth=flag).expectancy() for flag in (False, True))
    assert smooth["years"].to_numpy() == pytest.approx(direct["years"].to_numpy(), rel=1e-6)
    assert smooth["se"].to_numpy() == pytest.approx(direct["se"].to_numpy(), rel=0.03, abs=1e-9)


def test_borrowing_is_the_same_from_one_file_or_two_and_with_rows_absent():
    rows = areas(3, 8)[0]
    rows.loc[25, ["deaths", "population", "prevalence", "n"]] = 0, 0, np.nan, 0
    given = {"by": "area", "borrow": "area", "total": "area"}
    wanted = mslt.sullivan(rows, **given)
    assert noted(wanted.notes, "mortality and health may be correlated")
    life = rows[["area", "age", "deaths", "population"]].assign(area=rows["area"].str.upper())
    apart = mslt.sullivan(
        rows.dropna().drop(columns=["deaths", "population"]), mortality=life[::-1], **given
    )
    same(apart.expectancy(), wanted.expectancy(), 1e-6)
    same(mslt.sullivan(rows.drop(index=25), **given).expectancy(), wanted.expectancy(), 1e-6)


def test_an_area_without_a_survey_learns_its_health_from_its_deaths():
    rows = areas(4, 60, (30_000, 300_000), 1000)[0]
    unsurveyed = rows["area"].isin(["a000", "a001"])
    rows.loc[unsurveyed, ["prevalence", "n"]] = np.nan, 0
    rows["deaths"] *= np.where(rows["area"] == "a000", 2, 1)
    fitted = mslt.sullivan(rows, by="area", borrow="area").details["smoothed"]
    ill = fitted.query("schedule == 'unhealthy' and age == 60").set_index("area")["fitted"]
    assert ill["a000"] > ill["a001"] + 0.03


def test_institutions_in_the_life_table_are_pooled_with_it():
    rows = frame(TWO_AREAS).assign(homes=[0.0, 0.1, 0.04, 0.2])
    given = {"by": "area", "total": "area", "institutions": "homes"}
    life = rows.drop(columns=["prevalence", "n"])
    apart = mslt.sullivan(rows[["area", "age", "prevalence", "n"]], mortality=life, **given)
    assert apart.expectancy()["years"].to_numpy() == pytest.approx(
        mslt.sullivan(rows, **given).expectancy()["years"].to_numpy()
    )
    inside = pick(apart.to_frame(), area="all", age=70, state="unhealthy")["prevalence"]
    assert inside == pytest.approx(0.16 + 0.84 * 0.44)


@pytest.mark.parametrize(
    "remedy", [{"age_groups": 10}, {"open_age": 80}, {"smooth": True}, {"borrow": "area"}]
)
def test_each_remedy_for_an_empty_cell_comes_near_the_whole_data(remedy):
    rows = areas(5, 3, (300_000, 400_000), 20_000)[0]
    whole = mslt.sullivan(rows, by="area", **remedy).expectancy()["years"]
    rows.loc[18, ["prevalence", "n"]] = np.nan, 0
    with pytest.raises(mslt.MsltError, match=r"age 85 for area=a000.*keep_going") as error:
        mslt.sullivan(rows, by="area").expectancy()
    assert next(iter(remedy)) in str(error.value)
    assert "blank=" not in str(error.value)
    found = mslt.sullivan(rows, by="area", **remedy).expectancy()["years"]
    assert found.to_numpy() == pytest.approx(whole.to_numpy(), abs=0.4)


def test_keep_going_passes_over_each_kind_of_bad_group():
    rows = areas(6, 6, (300_000, 400_000), 5000)[0]
    good = mslt.sullivan(rows, by="area").expectancy()
    rows.loc[[19, 25], "deaths"], rows.loc[25, "population"] = 0, 0
    rows.loc[45, "prevalence"] = np.nan
    life = rows.query("area != 'a004'")[["area", "age", "deaths", "population"]]
    life = life.assign(deaths=life["deaths"].mask(life["area"] == "a000", 0))
    prevalence = rows.drop(index=65, columns=["deaths", "population"])
    found = mslt.sullivan(prevalence, mortality=life, by="area", keep_going=True).expectancy()
    same(found[found["area"] == "a005"], good[good["area"] == "a005"])
    reasons = found.dropna(subset="reason").drop_duplicates("area")["reason"]
    words = [
        "mortality at age 90",
        "mortality at age 20",
        "no prevalence",
        "does not end",
        "no life table",
    ]
    assert all(word in reason for word, reason in zip(words, reasons, strict=True))
    assert found["years"].isna().sum() == 15


def test_records_with_an_empty_age_group_fail_alone_or_borrow():
    random = np.random.default_rng(1)
    people = pd.DataFrame(
        {
            "age": random.integers(60, 90, 900),
            "area": random.choice([*"abc"], 900),
            "state": random.choice(["ill", "well"], 900),
        }
    )
    people = people[~((people["area"] == "b") & people["age"].between(65, 69))]
    given = {"mortality": pd.DataFrame({"age": range(60, 90, 5), "mx": 0.05}), "by": "area"}
    with pytest.raises(mslt.MsltError, match=r"area=b is aged from 65.*keep_going"):
        mslt.sullivan(people, **given)
    found = mslt.sullivan(people, keep_going=True, **given).expectancy()
    same(
        found[found["area"] != "b"],
        mslt.sullivan(people.query("area != 'b'"), **given).expectancy(),
    )
    assert mslt.sullivan(people, borrow="area", **given).expectancy()["years"].notna().all()


def test_an_open_interval_that_rests_on_two_deaths_is_doubted_in_any_form():
    rows = areas(7, 1, (20_000, 20_001), 5000)[0].drop(columns="area")
    assert not any(note.is_warning for note in mslt.sullivan(rows).notes)
    rows.loc[19, "deaths"] = 2
    rates = rows.assign(mx=rows.pop("deaths") / rows.pop("population"))
    for table in (mslt.sullivan(rates), mslt.from_rates(rates[["age", "mx"]])):
        assert years(table) > 90
        assert noted(table.notes, "Warning", "open interval")
        last = pick(
            table.to_frame(cohort_size=1)
            .query("state != 'total'")
            .groupby("age", as_index=False)["L"]
            .sum(),
            age=90,
        )
        assert table.measure("reliability")["open_share"][0] == pytest.approx(
            last["L"] / years(table)
        )


@pytest.mark.slow
def test_small_samples_that_agree_by_chance_are_not_called_copies():
    for seed in range(2):
        assert not noted(
            mslt.sullivan(areas(seed)[0], by="area", keep_going=True).notes, "repeat one"
        )


def test_the_report_does_not_lead_with_an_unreliable_area():
    rows = areas(7, 5, (20_000, 20_001), 5000)[0]
    rows.loc[19, "deaths"] = 2
    subject = mslt.sullivan(rows, by="area")._subject({})
    lead = " ".join(sentences(subject, subject.frame()))
    assert "a000" not in lead.lower()
    assert "leaves out 1 group" in lead
