"""Tables along birth cohorts. Small tables are invented; Sweden's is real."""

import numpy as np
import pandas as pd
import pytest
from life_course.cases import BY_DURATION, KINDS, build, moves, table
from life_course.kinds import any_table, reopened

import mslt

from support import frame, noted, pick, reference, shared, warned, years

# Ages 0, 1 and 2+ in three years.
SURFACE = frame("""
    year,age,mx
    2000,0,0.10
    2000,1,0.20
    2000,2,0.50
    2001,0,0.08
    2001,1,0.16
    2001,2,0.40
    2002,0,0.06
    2002,1,0.12
    2002,2,0.30
""")


def rates_of(life, **labels):
    found = life.measure("rates")
    for name, label in {"state": "dead", **labels}.items():
        found = found[found[name] == label]
    return found["value"].to_numpy()


def same(first, second, value="years"):
    assert len(first)
    np.testing.assert_allclose(first[value], second[value], rtol=1e-11, atol=1e-13)


def test_each_age_has_the_mean_of_two_years_and_the_last_rates_hold():
    with pytest.warns(mslt.MsltWarning, match="born in 2000 from age 2, 2001 from age 1"):
        cohorts = mslt.from_rates(SURFACE, by="year").cohort("2000:2001")
    assert cohorts.groups.to_dict("list") == {"cohort": [2000, 2001]}
    np.testing.assert_allclose(rates_of(cohorts, cohort=2000), [0.09, 0.14, 0.3])
    np.testing.assert_allclose(rates_of(cohorts, cohort=2001), [0.07, 0.12, 0.3])


def test_years_before_the_data_get_a_warning():
    with pytest.warns(mslt.MsltWarning, match="begin in 2000.*1999 before age 1"):
        cohorts = mslt.from_rates(SURFACE, by="year").cohort(1999)
    np.testing.assert_allclose(rates_of(cohorts), [0.1, 0.18, 0.35])


def test_later_years_decline_from_the_last():
    cohorts = mslt.from_rates(SURFACE, by="year").cohort(2001, improve=0.1)
    # Age 1 is lived in 2002 and 2003, and age 2 in 2003 and 2004.
    np.testing.assert_allclose(rates_of(cohorts), [0.07, 0.12 * 1.9 / 2, 0.3 * (0.9 + 0.81) / 2])
    assert not any(note.is_warning for note in cohorts.notes)
    assert noted(cohorts.notes, "From 2003 on", "fall by 10% a year")


def test_wide_ages_and_periods_are_weighted_by_the_time_spent_in_each():
    random, ages, starts = np.random.default_rng(1), [0, 1, 5, 10], range(1950, 1975, 5)
    surface = random.uniform(0.01, 0.2, (5, 4))
    rows = [
        (f"{start}-{start + 4}", age, surface[p, x])
        for p, start in enumerate(starts)
        for x, age in enumerate(ages)
    ]
    life = mslt.from_rates(pd.DataFrame(rows, columns=["year", "age", "mx"]), by="year")
    fine = (np.arange(600) + 0.5) / 600
    counted = [
        surface[((3 + age + fine[:, None] + width * fine) // 5).astype(int), x].mean()
        for x, (age, width) in enumerate(zip(ages, [1, 4, 5, 5], strict=True))
    ]
    np.testing.assert_allclose(rates_of(life.cohort(1953)), counted, atol=1e-4)


def test_improvement_by_transition_and_from_a_file_by_age_and_group():
    life = table("exponential", "open", ("f", "m"))

    def factors(improve, **labels):
        after = life.cohort(1950, improve=improve, base_year=2010)
        return rates_of(after, **labels) / rates_of(life, **labels)

    def expected(*declines):
        # Two years of age are lived a quarter, a half and a quarter in three calendar years.
        return [
            (1 - d) ** (2 * x) * (1 + 2 * (1 - d) + (1 - d) ** 2) / 4
            for x, d in enumerate(declines)
        ]

    by_move = "a:x=0.03,all:x=0.01,a:b=-0.02"
    for start, state, decline in (("a", "x", 0.03), ("b", "x", 0.01), ("a", "b", -0.02)):
        found = factors(by_move, sex="f", start=start, state=state)
        np.testing.assert_allclose(found, expected(*[decline] * 4))
    np.testing.assert_allclose(factors(by_move, sex="f", start="a", state="y"), 1)

    scale = frame("sex,age,improvement\nf,0,0.02\nf,63,0.04\nm,60,0.01")
    found = factors(scale, sex="f", start="c", state="y")
    np.testing.assert_allclose(found, expected(0.02, 0.03, 0.04, 0.04))
    np.testing.assert_allclose(factors(scale, sex="m", start="c", state="x"), expected(*[0.01] * 4))
    np.testing.assert_allclose(factors(scale, sex="m", start="c", state="a"), 1)
    onset = frame("age,from,to,improvement\n60,a,b,0.05")
    np.testing.assert_allclose(factors(onset, sex="m", start="a", state="b"), expected(*[0.05] * 4))


@pytest.mark.parametrize("kind", KINDS + BY_DURATION)
def test_rates_that_never_change_give_the_period_table(kind):
    close = ("open", "die", "stop")[len(kind) % 3]
    rows = pd.concat([moves(kind).assign(year=year) for year in range(2000, 2010)])
    cohorts = build(rows, kind, close, by="year").cohort(1940)
    asked = {"at": [60, 63], "until": 67}
    for life in (cohorts, reopened(cohorts)):
        same(life.expectancy(**asked), table(kind, close).expectancy(**asked))


@pytest.mark.parametrize(
    "kind",
    [
        "panel averaged",
        "saved timed",
        "aalen-johansen",
        pytest.param("hazards", marks=pytest.mark.slow),
    ],
)
def test_so_does_any_table_without_improvement(kind):
    life = any_table(kind)
    same(life.cohort(1950, improve=0, base_year=2000).expectancy(), life.expectancy())


def test_a_model_s_draws_are_carried():
    fitted = mslt.fit_panel(mslt.datasets.load("panel").query("id < 400"), "age", draws=20, seed=1)
    life = fitted.life_table(ages="70:100")
    same(life.cohort(1950, improve=0, base_year=2000).expectancy(), life.expectancy(), "se")
    assert years(life.cohort(1950, improve=0.02, base_year=2000)) > years(life) + 1


def test_each_year_has_its_own_error_and_it_is_saved():
    counts = pd.DataFrame({"year": [2000, 2001], "age": 0, "deaths": 400, "population": 4000})
    life = mslt.from_rates(counts, by="year", draws=4000, seed=1).cohort(2000)
    found = life.measure("rates")
    # The mean of two independent rates, each with an error of 20 / 4000.
    assert found["se"].item() == pytest.approx(0.005 / np.sqrt(2), rel=0.04)
    pd.testing.assert_frame_equal(reopened(life).measure("rates"), found)


def test_a_year_that_ends_sooner_lends_its_open_rate():
    rows = SURFACE.query("not (year == 2001 and age == 2)")
    cohorts = mslt.from_rates(rows, by="year").cohort(1999)
    np.testing.assert_allclose(rates_of(cohorts), [0.1, 0.18, (0.16 + 0.3) / 2])


def test_a_blank_rate_stops_only_the_cohorts_that_need_it():
    rows = SURFACE.assign(**{"from": "alive", "to": "dead"}).rename(columns={"mx": "rate"})
    rows.loc[(rows["year"] == 2000) & (rows["age"] == 1), "rate"] = np.nan
    life = mslt.from_rates(rows, by="year")
    np.testing.assert_allclose(rates_of(reopened(life.cohort(2000))), [0.09, 0.14, 0.3])
    for cohorts in (life.cohort([1999, 2000]), reopened(life.cohort([1999, 2000]))):
        with pytest.raises(mslt.MsltError, match="alive at age 1 for year=2000 has a blank"):
            cohorts.expectancy()


def test_a_suppressed_year_blanks_its_cohorts():
    rows = SURFACE.assign(population=1000, deaths=1000 * SURFACE["mx"]).drop(columns="mx")
    rows.loc[rows["year"] == 2000, "deaths"] = 1
    found = mslt.from_rates(rows, by="year", suppress=10).cohort([2000, 2001]).expectancy()
    assert found.groupby("cohort")["years"].count().tolist() == [0, 4]
    assert "need the table for year=2000" in found["reason"].iloc[0]


def test_sweden_agrees_with_the_reference_and_the_published_cohort_tables():
    known = reference("cohort_vs_period")
    life = mslt.from_rates(shared("data/sweden_female_surface.csv"), by="year")
    cohorts = life.cohort([each["cohort"] for each in known["cohorts"]])
    assert not any(note.is_warning for note in cohorts.notes)
    found = cohorts.expectancy(known["ages"]).query("start == 'all' and state == 'total'")
    found = found["years"].to_numpy().reshape(3, 4)
    wanted = [each["two_diagonals_exponential"] for each in known["cohorts"]]
    np.testing.assert_allclose(found, wanted, rtol=1e-10)
    published = [each["hmd_cohort_published"] for each in known["cohorts"]]
    gaps = known["computed_minus_published_over_cohorts_1850_1905"]["two_diagonals_exponential"]
    assert (np.abs(found - published) <= gaps["largest_absolute"]).all()


def test_so_does_the_linear_method():
    known = reference("cohort_vs_period")
    rows = pd.read_csv(shared("data/sweden_female_surface.csv"))
    rows["ax"] = np.where(rows["age"] == 0, known["cohorts"][0]["hmd_cohort_a0"], 0.5)
    cohorts = mslt.from_rates(rows, by="year").cohort([each["cohort"] for each in known["cohorts"]])
    found = cohorts.expectancy(known["ages"]).query("start == 'all' and state == 'total'")
    wanted = [each["two_diagonals_linear"] for each in known["cohorts"]]
    np.testing.assert_allclose(found["years"], np.ravel(wanted), rtol=1e-10)


def test_the_command_groups_by_year_itself_and_its_advice_works(cli, write):
    both = pd.concat([SURFACE.assign(sex="f"), SURFACE.assign(sex="m", mx=SURFACE["mx"] * 1.5)])
    path = write(both.rename(columns={"year": "Year"}).to_csv(index=False))
    asked = ("rates", path, "--by", "sex", "--cohort", "2000,2001", "--format", "csv")
    held, chosen = cli(*asked), cli(*asked, "--improve", "0")
    assert list(held.frame.columns[:3]) == ["sex", "cohort", "age"]
    assert warned(held, "--improve 0")
    assert not warned(chosen)
    assert chosen.out == held.out
    contrast = ("--contrast", "cohort=2001", "--versus", "cohort=2000", "--measure", "rates")
    gap = pick(cli(*asked, *contrast).frame, sex="m", age=0)
    assert gap["value"] == pytest.approx(-0.03)


def test_skipped_years_and_an_idle_improvement_get_warnings():
    with pytest.warns(mslt.MsltWarning, match="skip the years after 2000"):
        mslt.from_rates(SURFACE.query("year != 2001"), by="year").cohort(2000, improve=0)
    longer = pd.concat([SURFACE, SURFACE.assign(year=SURFACE["year"] + 3)])
    with pytest.warns(mslt.MsltWarning, match="does nothing here: no cohort lives past"):
        mslt.from_rates(longer, by="year").cohort(2000, improve=0.01)


@pytest.mark.parametrize(
    ("rows", "settings", "words"),
    [
        (SURFACE, {"births": "19"}, "needs years of birth"),
        (SURFACE, {"improve": 1.5}, "give 0.015"),
        (SURFACE, {"improve": frame("age,improvement\n1,0.01")}, "starts at age 1"),
        (SURFACE, {"improve": frame("age,improvement\n0,2")}, "give 0.015"),
        (SURFACE, {"improve": "alive:gone=0.01"}, "'gone', which is not one of"),
        (SURFACE, {"base_year": 2000}, "without a column year"),
        (SURFACE.replace({"year": {2002: "late"}}), {}, "cannot place year=late"),
        (SURFACE.drop(index=4), {}, "same ages and durations in every year"),
    ],
)
def test_what_cannot_be_followed_is_refused(rows, settings, words):
    with pytest.raises(mslt.MsltError, match=words):
        mslt.from_rates(rows, by="year").cohort(**{"births": 2000, **settings})


def test_a_table_without_years_or_transitions_is_refused():
    with pytest.raises(mslt.MsltError, match="needs a table by year"):
        table("steps", "open").cohort(1950)
    with pytest.raises(mslt.MsltError, match="only the number in each state"):
        any_table("sullivan").cohort(1950, base_year=2000)


def test_the_periods_of_event_histories_are_calendar_time(cli, write):
    spells = mslt.datasets.load("spells").query("id <= 1500")
    first = spells.groupby("id")["age_start"].transform("min")
    path = write(
        spells.assign(year=2000 + spells["id"] % 8 + spells["age_start"] - first).to_csv(
            index=False
        )
    )
    asked = ("spells", path, "--year", "year", "--periods", "2000,2005,2010", "--ages", "70:85")
    asked += ("--width", "5", "--draws", "0", "--measure", "rates", "--format", "csv")
    periods = cli(*asked).frame.query("age == 70 and start == 'healthy' and state == 'dead'")
    found = pick(cli(*asked, "--cohort", "1931").frame, age=70, start="healthy", state="dead")
    # Born in mid-1931 on average, they live three and a half of those five years before 2005.
    assert found["value"] == pytest.approx(periods["value"] @ [0.7, 0.3])
