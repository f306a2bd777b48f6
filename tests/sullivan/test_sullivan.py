import numpy as np
import pandas as pd
import pytest

import mslt

from support import frame, noted, pick, years

# Survivors are 1 and 0.8, so L = 10 * 0.8 + 5 * 0.2 = 9 and 0.8 / 0.1 = 8.
TWO_AGES = """
    age,qx,deaths,population,prevalence,n
    60,0.2,40,1800,0.1,100
    70,1,100,1000,0.5,25
    """
LIFE = frame(TWO_AGES)[["age", "qx", "deaths", "population"]]
FROM_PREVALENCE = 9**2 * 0.09 / 100 + 8**2 * 0.25 / 25
VARIANCE_OF_Q = 0.2**2 * 0.8 / 40
# Life expectancy at 70 is 10 years from 100 deaths: a variance of 1, for the 0.8 who reach it.
OF_TOTAL = 15**2 * VARIANCE_OF_Q + 0.8**2
OF_HEALTHY = FROM_PREVALENCE + 9.5**2 * VARIANCE_OF_Q + (0.8 * 0.5) ** 2


def variance(table, state, **settings):
    return pick(table.expectancy(**settings), state=state)["se"] ** 2


def test_by_hand():
    table = mslt.sullivan(frame(TWO_AGES))
    assert years(table, state="healthy") == pytest.approx(9 * 0.9 + 8 * 0.5)
    assert years(table, state="unhealthy", at=70) == pytest.approx(5)
    assert years(table, state="healthy", until=70) == pytest.approx(8.1)
    # A death at 60 loses 5 * 0.9 healthy years there and 5 later, out of 5 + 10 in all.
    assert variance(table, "healthy") == pytest.approx(OF_HEALTHY)
    assert variance(table, "total") == pytest.approx(OF_TOTAL)
    row = pick(table.expectancy(level=0.9), state="total")
    assert row["upper"] - 17 == 17 - row["lower"] == pytest.approx(1.6448536 * row["se"])


def test_the_table_has_prevalence_and_for_the_total_q_and_d():
    found = mslt.sullivan(frame(TWO_AGES)).to_frame()
    assert found["prevalence"].tolist() == pytest.approx([0.9, 0.1, 1, 0.5, 0.5, 1])
    is_total = found["state"] == "total"
    assert found.loc[is_total, "q"].tolist() == pytest.approx([0.2, 1])
    assert found.loc[is_total, "d"].tolist() == pytest.approx([20_000, 80_000])
    assert found.loc[~is_total, ["q", "d"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("close", "asked", "deaths"),
    [
        ("stop", {}, [20, 40]),
        ("die", {}, [20, 80]),
        ("stop", {"until": 75}, [20, 20]),
        ("stop", {"at": [60, 65, 70, 80]}, [10, 10, 40, 0]),
    ],
)
def test_deaths_in_a_table_that_is_closed_or_cut(close, asked, deaths):
    table = mslt.sullivan(frame("age,qx,prevalence\n60-69,0.2,0.1\n70-79,0.5,0.5"), close=close)
    total = table.to_frame(cohort_size=100, **asked).query("state == 'total'")
    assert total["d"].tolist() == pytest.approx(deaths)
    assert (total["q"] * total["l"]).tolist() == pytest.approx(deaths)


def test_which_deaths_add_to_the_variance():
    none, closed, every = (
        mslt.sullivan(frame(TWO_AGES), mortality_variance=v) for v in ("none", "closed", "all")
    )
    assert variance(none, "healthy") == pytest.approx(FROM_PREVALENCE)
    assert variance(none, "total") == 0
    assert variance(closed, "total") == pytest.approx(15**2 * VARIANCE_OF_Q)
    assert np.isnan(variance(closed, "total", at=70))
    assert variance(every, "total", at=70) == pytest.approx(1)
    assert variance(every, "total") == pytest.approx(OF_TOTAL)


def test_share_of_life_has_the_error_of_a_ratio():
    share = pick(mslt.sullivan(frame(TWO_AGES)).measure("share"), state="healthy")
    assert share["value"] == pytest.approx(12.1 / 17)
    by_death = (9.5 * 17 - 12.1 * 15) / 17**2
    by_last_years = 0.8 * (0.5 * 17 - 12.1) / 17**2
    expected = FROM_PREVALENCE / 17**2 + by_death**2 * VARIANCE_OF_Q + by_last_years**2
    assert share["se"] ** 2 == pytest.approx(expected)


def test_errors_match_a_simulation_of_the_survey_and_the_deaths():
    random, draws = np.random.default_rng(1), 200_000
    q = random.binomial(200, 0.2, draws) / 200
    first, second = random.binomial(100, 0.9, draws) / 100, random.binomial(25, 0.5, draws) / 25
    simulated = (10 - 5 * q) * first + (1 - q) * 10 * second
    found = variance(mslt.sullivan(frame(TWO_AGES), mortality_variance="closed"), "healthy")
    assert found == pytest.approx(simulated.var(), rel=4 * np.sqrt(2 / draws))


def test_one_estimate_over_several_intervals_is_one_source_of_error():
    table = mslt.sullivan(
        frame("age,prevalence,n\n60+,0.1,100"), mortality=LIFE, mortality_variance="none"
    )
    assert years(table, state="unhealthy") == pytest.approx(1.7)
    assert variance(table, "unhealthy") == pytest.approx(17**2 * 0.09 / 100)


def test_given_errors_replace_the_binomial():
    given = frame(TWO_AGES).assign(prevalence=[10, 50], se=[2, 20])
    table = mslt.sullivan(given, per=100, mortality_variance="none")
    assert variance(table, "healthy") == pytest.approx((9 * 0.02) ** 2 + (8 * 0.2) ** 2)
    assert noted(table.notes, "n was not used")


THREE = """
    age,state,prevalence,n,qx,mx
    60,well,0.9,100,0.2,
    60,mild,0.1,100,0.2,
    70,severe,0.2,25,,
    70,well,0.5,,1,0.1
    70,mild,0.3,25,,
    """


def test_any_number_of_states():
    table = mslt.sullivan(frame(THREE))
    assert table.states == ("mild", "severe", "well")
    assert years(table, state="mild") == pytest.approx(0.9 + 8 * 0.3)
    assert variance(table, "severe") == pytest.approx(8**2 * 0.16 / 25)
    assert variance(table, "ill", combine="ill=mild+severe") == pytest.approx(FROM_PREVALENCE)
    assert variance(table, "total") == 0
    merged = mslt.sullivan(frame(THREE), unhealthy="mild,severe")
    assert years(merged, state="healthy") == pytest.approx(12.1)
    assert variance(merged, "healthy") == pytest.approx(FROM_PREVALENCE)


@pytest.mark.parametrize("errors", [[0.03, 0.04, 0.05], [0.01, 0.02, 0.02, 0.035], [0.02, 0, 0.02]])
def test_given_errors_of_several_states_are_kept_and_cancel_in_the_total(errors):
    states = list("abcd")[: len(errors)]
    given = pd.DataFrame({"age": 70, "state": states, "prevalence": 1 / len(states), "se": errors})
    found = mslt.sullivan(given.assign(mx=0.1)).expectancy()
    assert found["se"].to_numpy() == pytest.approx([*(10 * np.array(errors)), 0], abs=1e-8)


@pytest.mark.parametrize("where", ["prevalence", "mortality"])
def test_institutions(where):
    survey, life = frame(TWO_AGES)[["age", "prevalence", "n"]], LIFE.copy()
    (survey if where == "prevalence" else life)["homes"] = [0, 0.2]
    options = {"mortality": life, "institutions": "homes", "mortality_variance": "none"}
    table = mslt.sullivan(survey, **options)
    assert years(table, state="unhealthy") == pytest.approx(0.9 + 8 * (0.2 + 0.8 * 0.5))
    assert variance(table, "healthy", at=70) == pytest.approx(8**2 * 0.6 * 0.4 / 25)
    apart = mslt.sullivan(survey, institution_state="home", **options)
    assert years(apart, state="home") == pytest.approx(1.6)
    assert years(apart, state="healthy") == pytest.approx(years(table, state="healthy"))
    assert variance(apart, "healthy", at=70) == pytest.approx(8**2 * 0.25 / 25)


@pytest.mark.parametrize(
    ("ages", "close", "total"),
    [
        (["60-69", "70-79"], None, 9 + 0.8 * 10 / 1.5),
        (["60-69", "70-79"], "open", 17),
        (["60", "70"], "stop", 9 + 0.8 * 10 / 1.5),
        (["60", "70+"], "die", 9 + 0.8 * 5),
    ],
)
def test_closing(ages, close, total):
    data = pd.DataFrame({"age": ages, "mx": [0.2 / 9, 0.1], "prevalence": 0.5})
    table = mslt.sullivan(data, close=close)
    assert years(table) == pytest.approx(total)
    assert noted(table.notes, f"--close {close or 'stop'}")
    assert "se" not in table.expectancy()
    assert noted(table.notes, "no standard errors")


def test_the_table_covers_the_ages_that_both_files_have():
    life = pd.DataFrame({"age": [50, 60, 70, 80], "qx": [0.5, 0.2, 0.5, 1], "mx": 0.1})
    table = mslt.sullivan(frame("age,prevalence\n55-69,0.1\n70-79,0.5"), mortality=life)
    assert list(table.to_frame()["age"].unique()) == [60, 70]
    assert years(table, state="unhealthy") == pytest.approx(0.9 + 0.8 * 7.5 * 0.5)
    assert noted(table.notes, "starts at 60")
    assert noted(table.notes, "stops at 80")
    early = mslt.sullivan(frame("age,prevalence\n40,0.9\n50,0.1"), mortality=LIFE)
    assert years(early, state="unhealthy") == pytest.approx(1.7)
    assert noted(early.notes, "Prevalence at 40", "not used")


def test_a_blank_prevalence_matters_only_where_it_is_used():
    data = frame(TWO_AGES).assign(prevalence=[None, 0.5])
    assert years(mslt.sullivan(data), state="healthy", at=70) == pytest.approx(5)
    with pytest.raises(mslt.MsltError, match=r"row 1.*no prevalence at age 60.*smooth"):
        mslt.sullivan(data).expectancy()
    assert years(mslt.sullivan(data, blank="zero"), state="healthy") == pytest.approx(13)


def grouped():
    keys = pd.DataFrame({"sex": ["F", "F", "M", "M"], "school": ["high", "low", "high", "low"]})
    survey = keys.merge(frame(TWO_AGES)[["age", "prevalence", "n"]], how="cross")
    life = pd.DataFrame({"sex": ["male", "female"]}).merge(LIFE, how="cross")
    return mslt.sullivan(survey[::-1], mortality=life, by="sex,school")


def test_mortality_that_groups_share_cancels_in_their_contrast():
    table = grouped()
    assert noted(table.notes, "no column school")
    within = table.contrast("school=high", "school=low")
    for sex in "FM":
        assert pick(within, sex=sex, state="healthy")["se"] ** 2 == pytest.approx(
            2 * FROM_PREVALENCE
        )
        total = pick(within, sex=sex, state="total")
        assert (total["years"], total["se"], total["p_greater"]) == (0, 0, 0.5)
    across = pick(table.contrast("sex=F", "sex=M"), school="low", state="total")
    assert across["se"] ** 2 == pytest.approx(2 * OF_TOTAL)


def test_groups_on_different_grids_match_their_own_tables():
    short = frame(TWO_AGES)
    long = pd.concat([short.iloc[:1].assign(age=50, prevalence=0.05), short])
    table = mslt.sullivan(pd.concat([short.assign(g="a"), long.assign(g="b")]), by="g")
    for name, own in (("a", short), ("b", long)):
        found = table.expectancy(at="all").set_index("g").loc[name]
        pd.testing.assert_frame_equal(
            found.reset_index(drop=True), mslt.sullivan(own).expectancy(at="all")
        )
    gap = pick(table.contrast("g=a", "g=b", at=60), state="healthy")
    assert gap["se"] ** 2 == pytest.approx(2 * OF_HEALTHY)


def test_an_estimate_copied_down_single_ages_is_warned_about():
    data = pd.DataFrame({"age": range(60, 65), "mx": 0.1, "prevalence": 0.2, "n": 400})
    assert noted(mslt.sullivan(data).notes, "Warning", "too small", "--mortality")


def test_rates_and_counts_in_other_forms():
    # No deaths at 60-64 and a rate of 0.1 after: 15 years.
    counts = frame("age,deaths,population,prevalence\n60-64,0,1000,0\n65+,100,1000,0.5")
    assert years(mslt.sullivan(counts.assign(n=[None, 50]))) == pytest.approx(15)
    per_1000 = frame("age,mx,prevalence\n60-64,0,0\n65+,100,0.5")
    assert years(mslt.sullivan(per_1000, mortality_per=1000)) == pytest.approx(15)


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("age,mx,prevalence\n60,0.1,25", "", ["line 2", "--per 100"]),
        ("age,mx,prevalence\n60,0.1,-0.1", "", ["line 2", "negative"]),
        ("age,qx,prevalence\n60,12,0.1\n61,15,0.1", "", ["line 2", "--mortality-per 1000"]),
        ("age,prevalence\n60,0.1", "", ["no mortality", "--mortality"]),
        ("age,mx,share\n60,0.1,0.1", "", ["prevalence", "--state"]),
        ("age,deaths,population,prevalence\n60,5,100,0.1\n65,0,100,0.1", "", ["age 65"]),
        ("sex,age,mx,prevalence\nf,60,0.1,0.1\nm,60,0.1,0.2", "", ["--by sex"]),
        ("age,mx,prevalence\n60-64,0.1,0.1\n70+,0.1,0.2", "", ["line 2", "missing ages"]),
        ("age,mx,prevalence,n\n60,0.1,0.1,", "", ["line 2", "sample size"]),
        ("age,mx,prevalence,n\n60,0.1,0.1,0", "", ["line 2", "sample size"]),
        ("age,mx,prevalence,n\n0,.1,.1,1\n1,.1,.2,4\n5,.1,.3,5", "", ["widths"]),
        ("age,mx,prevalence,se\n60,0.1,0.1,", "", ["line 2", "standard error"]),
        ("age,mx,prevalence,se\n60,0.1,0.1,2", "", ["line 2", "too large"]),
        ("age,mx,state,prevalence\n60,0.1,a,0.7\n60,0.1,b,0.4", "", ["lines 2, 3", "1.1"]),
        ("age,mx,state,prevalence\n60,0.1,ill,0.2", "", ["healthy too"]),
        ("age,mx,state,prevalence\n60,0.1,a,0.5\n60,0.2,b,0.5", "", ["mx", "differs"]),
        ("age,mx,state,prevalence,n\n60,.1,a,.7,70\n60,.1,b,.3,30", "", ["whole age group"]),
        ("age,mx,state,prevalence,se\n60,.1,a,.7,.01\n60,.1,b,.3,.03", "", ["cannot have"]),
        ("age,mx,state,prevalence\n60,0.1,a,0.5\n60,0.1,dead,0.5", "", ["living"]),
        ("age,mx,state,prevalence\n60,0.1,a,0.5\n60,0.1,total,0.5", "", ["total"]),
        ("age,mx,state,prevalence\n60,0.1,a,1", "--unhealthy b", ["'b'"]),
        ("age,mx,prevalence\n60,0.1,0.1", "--unhealthy b", ["no state column"]),
        ("age,mx,prevalence\n60,0.1,0.1", "--weight w", ["--weight", "records"]),
        ("age,mx,prevalence\n60,0.1,0.1", "--institutions homes", ["homes"]),
        ("age,mx,prevalence,homes\n60,0.1,0.1,", "--institutions homes", ["Write 0"]),
        ("age,mx,prevalence\n60,0.1,0.1", "--institution-state a", ["--institutions"]),
        ("age,mx,prevalence,n\n60,0.1,0.1,9", "--mortality-variance all", ["deaths"]),
        ("age,mx,prevalence\n60,0.1,0.1", "--measure transitions", ["Sullivan"]),
    ],
)
def test_bad_input_is_refused(cli, write, text, flags, words):
    run = cli("sullivan", write(text), *flags.split())
    assert run.refused(*words), run.err


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("age,prevalence\n60,0.1\n65,0.2", "", ["line 3", "60 to 70", "Pool"]),
        ("age,prevalence\n60,0.1\n80,0.2", "", ["line 3", "70+"]),
        ("age,prevalence\n60-69,0.1\n70-79,0.2", "", ["line 3", "--close open"]),
        ("age,prevalence\n20-39,0.1", "", ["life table (60 to 70)"]),
        ("sex,age,prevalence\nm,60,0.1", "--by sex", ["no life table for sex=m", "sex is f"]),
    ],
)
def test_files_that_do_not_fit_are_refused(cli, write, text, flags, words):
    life = write("sex,age,mx\nf,60,0.02\nf,70,0.1", "life.csv")
    run = cli("sullivan", write(text), "--mortality", life, *flags.split())
    assert run.refused(*words), run.err


def test_rounded_shares_are_rescaled():
    data = pd.DataFrame({"age": 60, "mx": 0.1, "state": list("abc"), "prevalence": 0.333})
    table = mslt.sullivan(data)
    assert years(table, state="a") == pytest.approx(10 / 3)
    assert noted(table.notes, "divided by its sum")


def test_a_death_rate_too_high_for_its_interval_keeps_its_years_and_is_noted():
    table = mslt.sullivan(frame("age,prevalence,mx\n90,0.1,0.3\n95,0.2,0.5\n100,0.3,0.6"))
    assert years(table, at=95) == pytest.approx(1 / 0.5)
    assert noted(table.notes, "age 95", "nobody survives")


def test_a_table_that_stops_takes_its_last_width_from_the_column():
    rows = frame("age,width,prevalence,qx\n60,5,0.1,0\n65,5,0.2,0\n70,10,0.3,0")
    assert years(mslt.sullivan(rows, close="stop"), state="unhealthy") == pytest.approx(4.5)


def test_oldest_ages_with_nobody_in_them_close_the_table():
    rows = frame("age,prevalence,deaths,population\n108,0.25,1,2\n109,,0,0\n110+,,0,0")
    table = mslt.sullivan(rows)
    assert years(table, state="unhealthy") == pytest.approx(2 * 0.25)
    assert noted(table.notes, "109, 110", "not used")
    # Later ages that have deaths are no empty top, and their prevalence cannot be passed over.
    with pytest.raises(mslt.MsltError, match="starts inside"):
        mslt.sullivan(rows.assign(deaths=[1, 0, 5], population=[2, 0, 9]))


def test_deaths_without_population_add_no_error_and_the_notes_say_so():
    table = mslt.sullivan(frame(TWO_AGES).drop(columns="population").assign(mx=[None, 0.1]))
    assert variance(table, "healthy") == pytest.approx(FROM_PREVALENCE)
    assert noted(table.notes, "'deaths' was not used", "population")
