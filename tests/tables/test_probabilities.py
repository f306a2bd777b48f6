import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mslt

from support import frame, matrix, noted, pick, reference, shared, years

MCWR_TOLERANCE = 1e-4
WORK = """
    age,from,to,probability
    60,working,retired,0.4
    60,working,dead,0.1
    60,retired,dead,0.2
    62,working,dead,1
    62,retired,dead,1
"""


def mcwr_cases(name):
    for case in reference(name)["cases"].values():
        timing = {"t = 1 x": "end", "t = 0.5": "mid"}.get(case["timing"][:7])
        settings = {"timing": timing, "last_width": 1, "radix": case.get("start_distribution")}
        yield case, mslt.from_probabilities(shared(case["probabilities"]), **settings)


def test_every_mcwr_life_table():
    cases = list(mcwr_cases("mcwr_life_tables"))
    assert len(cases) == 6
    for case, table in cases:
        assert years(table) == pytest.approx(case["life_expectancy"], abs=MCWR_TOLERANCE)


def test_every_mcwr_retirement_table():
    cases = list(mcwr_cases("mcwr_retirement"))
    assert len(cases) == 8
    for case, table in cases:
        expected = pd.DataFrame({**case["by_start"], "all": case["weighted"]}).T
        found = matrix(table.expectancy(), expected.index, expected.columns)
        assert_allclose(found, expected, rtol=0, atol=MCWR_TOLERANCE)


@pytest.mark.parametrize(
    ("timing", "expected"),
    [
        ("end", 10.016928),
        ("mid", 9.541928),
        ("working:retired=0.25,unemployed:retired=0.25", 9.387540),
    ],
)
def test_working_years_from_the_command_line(cli, timing, expected):
    flags = "--radix", "working=95,unemployed=4,retired=1", "--timing", timing, "--format", "csv"
    result = cli("probabilities", shared("data/retirement.csv"), *flags).frame
    found = pick(result, start="all", state="working")["years"]
    assert found == pytest.approx(expected, abs=MCWR_TOLERANCE)


def test_lievre_schedule():
    known, states = reference("lievre_2003"), ["healthy", "disabled"]
    rows = pd.read_csv(shared("data/lievre_2003_annual_probabilities.csv"))
    # The reference adds up the state probabilities at ages 50 to 111.
    rows = pd.concat([rows, rows.query("age == 110").assign(age=111)])
    result = mslt.from_probabilities(rows, by="sex", timing="end", close="die").expectancy()
    for sex, expected in known["published"][
        "years_by_state_starting_healthy_minus_starting_disabled"
    ].items():
        found = matrix(result[result["sex"] == sex], states, states)
        assert_allclose(found[0] - found[1], expected, rtol=0, atol=1e-8)


def test_bundled_schedule_is_the_published_model():
    outside = pd.read_csv(shared("data/lievre_2003_annual_probabilities.csv"))
    ours = mslt.datasets.load("probabilities").assign(sex=lambda rows: rows["sex"].str[0])
    both = ours.merge(outside, on=["sex", "age", "from", "to"])
    assert len(both) == len(ours)
    assert_allclose(both["probability_x"], both["probability_y"], rtol=0, atol=1e-9)


def test_us_working_life():
    known = reference("us_hrs_working_life")
    states = known["conventions"]["states"]
    result = mslt.from_probabilities(shared("data/us_hrs_working_life.csv"), by="sex").expectancy()
    for sex in "fm":
        found = matrix(result[result["sex"] == sex], states, states)
        assert_allclose(found, known["check"][sex]["e50_by_start_state"], rtol=0, atol=5e-4)


def test_rounded_italian_probabilities_are_rescaled():
    table = mslt.from_probabilities(shared("data/italy_share_females.csv"), by="measure")
    assert noted(table.notes, "divided by its sum")
    sums = table.measure("transitions").groupby(["measure", "age", "start"])["value"].sum()
    assert_allclose(sums, 1, atol=1e-12)


@pytest.mark.parametrize(
    ("timing", "working", "retired"),
    [
        # Half stay for 2 years and half leave at t; then the 0.5 and 0.4 left live t more.
        ("start", 1.0, 0.4 * 2),
        (None, 1 + 0.5 + 0.5, 0.4 + 0.4),
        ("end", 1 + 1 + 1, 0.8),
        (0.25, 1 + 0.25 + 0.25, 0.4 * 1.5 + 0.4 * 0.5),
        ({("working", "retired"): 0.25}, 1 + 0.4 * 0.5 + 0.1 + 0.5, 0.4 * 1.5 + 0.4),
        ("end,working:retired=start", 1 + 0.2 + 1, 0.4 * 2 + 0.4 * 2),
    ],
)
def test_timing_by_hand(timing, working, retired):
    result = mslt.from_probabilities(frame(WORK), timing=timing).expectancy()
    assert_allclose(matrix(result, ["working"], ["working", "retired"]), [[working, retired]])


@pytest.mark.parametrize(("close", "expected"), [("open", 9.5), ("die", 1.4), ("stop", 1.805)])
def test_closing_rules_by_hand(close, expected):
    # Each step gives 0.95 years and 0.9 survivors: 0.95 / 0.1, 0.95 + 0.9 / 2, 0.95 (1 + 0.9).
    rows = frame("age,from,to,probability\n0,alive,dead,0.1\n1,alive,dead,0.1")
    assert years(mslt.from_probabilities(rows, close=close)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("until", "expected"), [(0.25, 0.25), (0.75, 0.5 + 0.9 * 0.25), (3, 0.95 * (1 + 0.9 + 0.81))]
)
def test_until_inside_a_step_and_past_the_last_age(until, expected):
    table = mslt.from_probabilities(
        frame("age,from,to,probability\n0,alive,dead,0.1"), timing="mid"
    )
    assert years(table, until=until) == pytest.approx(expected)


def test_mid_timing_is_the_fundamental_matrix_less_half_a_step():
    rows = mslt.datasets.load("probabilities").query("sex == 'male'")
    table, states = mslt.from_probabilities(rows), ["healthy", "disabled"]
    visits = table.measure("fundamental", at=70)
    assert pick(visits, start="healthy", later_age=70, state="healthy")["value"] == 1
    summed = visits.groupby(["start", "state"], as_index=False)["value"].sum()
    expected = matrix(summed, states, states, "value") - np.eye(2) / 2
    assert_allclose(matrix(table.expectancy(), states, states), expected, rtol=1e-12)


def test_rewards_by_hand(cli, write):
    # Working years: 1.5 from 60 and 0.5 from 62; 0.4 retire; 0.8 years are spent retired.
    rewards = """
        age,from,to,state,reward
        60,working,,pay,10
        62,working,,pay,20
        60,working,retired,pension,100
        60,retired,,pension,5
    """
    flags = "--measure", "reward", "--rewards", write(rewards, "rewards.csv"), "--format", "csv"
    result = cli("probabilities", write(WORK), *flags).frame
    found = matrix(result, ["working"], ["pay", "pension", "total"], "value")
    assert_allclose(found, [[15 + 10, 40 + 4, 69]])


def test_awkward_state_names_and_quarter_years(write):
    names = ["not_working", "a.b:c", "01", "1", "NA"]
    lines = [
        f"{age},{a},{b},0.1"
        for age in (50, 50.25, 50.5)
        for a in names
        for b in ("dead", "1")
        if a != b
    ]
    path = write("\n".join(["age,from,to,probability", *lines]))
    table = mslt.from_probabilities(path, timing="a.b:c:dead=0.1")
    assert sorted(table.states) == sorted(names)
    rows = pd.read_csv(path, dtype={"from": str, "to": str}, keep_default_na=False)
    stretched = mslt.from_probabilities(rows.assign(age=rows["age"] * 4), timing="a.b:c:dead=0.1")
    assert_allclose(stretched.expectancy()["years"], 4 * table.expectancy()["years"])


def test_rows_must_sum_to_one(cli, write):
    text = "age,from,to,probability\n0,H,H,{}\n0,H,U,{}\n0,H,dead,{}\n0,U,dead,1"
    assert not noted(mslt.from_probabilities(write(text.format(0.7, 0.2, 0.1))).notes, "its sum")
    assert cli("probabilities", write(text.format(0.7, 0.2, 0.2))).refused("lines 2, 3, 4", "1.1")
    thirds = mslt.from_probabilities(write(text.format(0.333, 0.333, 0.333)))
    assert noted(thirds.notes, "its sum")
    # 1.5 steps begin in H; the first is entered at its start, so half a step is taken off.
    assert years(thirds, "H", "H") == pytest.approx(1.0)
    assert cli("probabilities", write(text.format(70, 20, 10))).refused("--per 100")


def test_rates_that_no_process_has_are_labelled():
    rows = frame("age,from,to,probability\n0,H,U,0.2\n0,U,dead,0.3\n2,H,U,0.2\n2,U,dead,0.3")
    rates = mslt.from_probabilities(rows).measure("rates", at=0)
    assert pick(rates, start="H", state="dead")["value"] < 0
    assert noted(rates.attrs["notes"], "negative", "approximation")


def test_a_missing_age_is_warned_about():
    rows = pd.DataFrame({"age": [0, 1, 3, 4, 5], "from": "alive", "to": "dead", "probability": 0.1})
    with pytest.warns(mslt.MsltWarning, match="starting at 1"):
        mslt.from_probabilities(rows)


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        (WORK, "--timing 2", ["--timing", "fraction"]),
        (WORK, "--timing working:retierd=0.5", ["retierd", "retired"]),
        (WORK.replace("0.4", ""), "", ["working at age 60", "blank"]),
        (WORK.replace("0.4", "0.95"), "", ["lines 2, 3", "1.05"]),
        (WORK.replace("retired,dead,1", "retired,dead,0"), "", ["retired at age 62", "infinite"]),
        ("age,from,to,probability,time_in_origin\n0,a,dead,0.1,3\n1,a,dead,1,3", "", ["line 2"]),
    ],
)
def test_bad_input(cli, write, text, flags, words):
    run = cli("probabilities", write(text), *flags.split())
    assert run.refused(*words), run.err


@pytest.mark.parametrize(("ages", "wide"), [([50, 51, 52, 53, 55], 53), ([50, 52, 53, 54, 55], 50)])
def test_an_age_missing_next_to_either_end_gets_a_warning(ages, wide):
    rows = pd.DataFrame({"age": ages, "from": "alive", "to": "dead", "probability": 0.1})
    with pytest.warns(mslt.MsltWarning, match=f"starting at {wide} are wider"):
        mslt.from_probabilities(rows)


def test_a_blank_that_changes_moves_but_no_years_is_refused_for_moves_alone():
    rows = frame("age,from,to,probability\n50,a,dead,0.1\n51,a,dead,")
    table = mslt.from_probabilities(rows, close="stop", timing="end")
    assert years(table) == pytest.approx(1 + 0.9)
    with pytest.raises(mslt.MsltError, match="age 51 has a blank"):
        table.measure("moves")
