from math import exp

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mslt

from support import frame, matrix, noted, pick, years

HIGH_RATES = """
    age,from,to,rate
    60,H,U,0.1
    60,H,D,0.6
    60,U,H,0.1
    60,U,D,0.8
    65,H,D,0.6
    65,U,D,0.8
"""


def alive(ages, **columns):
    return pd.DataFrame({"age": ages, "from": "alive", "to": "dead", **columns})


def test_linear_refuses_negative_probabilities_and_exponential_does_not(cli, write):
    path = write(HIGH_RATES)
    assert cli("rates", path, "--method", "linear").refused("age 60", "-0.2676", "exponential")
    assert cli("rates", path, "--method", "single-move").refused("age 60", "exponential")
    found = mslt.from_rates(path).measure("transitions", at=60)
    expected = [[0.033029, 0.009940, 0.957031]]
    assert_allclose(matrix(found, ["H"], ["H", "U", "D"], "value"), expected, atol=5e-7)


def test_no_deaths_in_a_closed_interval_is_fine_but_not_in_the_open_one(cli, write):
    text = "age,from,to,events,exposure\n60-64,alive,dead,0,1000\n65+,alive,dead,{},1000"
    assert years(mslt.from_rates(write(text.format(100)))) == pytest.approx(15)
    assert cli("rates", write(text.format(0))).refused("line 3", "age 65", "infinite")


@pytest.mark.parametrize(
    ("ages", "rates", "expected"),
    [
        (["20-24", "25+"], [0.01, 0.1], 14.389352),
        (["80 - 84", "85 +"], [0.1, 0.2], 6.967347),
        (["45-49"], [0.1], (1 - exp(-0.5)) / 0.1),
    ],
)
def test_age_labels(ages, rates, expected):
    assert years(mslt.from_rates(alive(ages, rate=rates))) == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize("method", ["exponential", "linear", "single-move"])
def test_uneven_ages_at_a_constant_rate(method):
    table = mslt.from_rates(alive(["0", "2", "5+"], rate=0.1), method=method)
    assert_allclose(table.expectancy(at="all")["years"], 10)
    assert noted(table.notes, "widths 2, 3")


@pytest.mark.parametrize(
    ("close", "last"), [("open", 1 / 0.2), ("die", 2.5), ("stop", (1 - exp(-1)) / 0.2)]
)
def test_closing_rules_by_hand(close, last):
    table = mslt.from_rates(alive([60, 65], rate=[0.1, 0.2]), close=close)
    assert years(table) == pytest.approx((1 - exp(-0.5)) / 0.1 + exp(-0.5) * last)
    assert noted(table.notes, f"--close {close}")


@pytest.mark.parametrize("until", [62.5, 65, 71.25])
def test_until_is_an_exact_age(until):
    table = mslt.from_rates(alive([60, 65], rate=0.1))
    assert years(table, until=until) == pytest.approx((1 - exp(-0.1 * (until - 60))) / 0.1)


def test_an_open_interval_that_stretches_lives_past_belief_is_warned_about(cli, write):
    path = write("age,from,to,rate\n50,alive,dead,0.002\n60,alive,dead,0.004")
    assert "Warning: Some expectancies run past age 110" in cli("rates", path).err
    for flags in (["--until", 70], ["--close", "stop"], ["--close", "die"]):
        assert "Warning" not in cli("rates", path, *flags).err
    with pytest.warns(mslt.MsltWarning, match=r"60\+, holds for ever"):
        mslt.from_rates(path).expectancy()
    # Those who reach 110 may well live two years more.
    oldest = mslt.from_rates(alive([100, 105, 110], rate=0.5)).expectancy("all")
    assert not any("Warning" in note for note in oldest.attrs["notes"])


def test_a_stray_word_on_the_command_line_is_named(cli, write):
    assert cli("rates", write(HIGH_RATES), "--by", "sex", "year").refused("'year'", "quotes")


def test_nobody_at_risk_at_the_top_closes_the_table_earlier():
    rows = alive(["107", "108", "109", "110+"], events=[1, 1, 0, 0], exposure=[4, 2, 0, 0])
    table = mslt.from_rates(rows)
    assert years(table, at=108) == pytest.approx(2)
    assert noted(table.notes, "past age 108")


def test_each_group_closes_at_its_own_age():
    women = alive([107, 108, 109], events=[1, 1, 1], exposure=[4, 2, 1], sex="f")
    men = alive([107, 108, 109], events=[1, 1, 0], exposure=[4, 2, 0], sex="m")
    both = mslt.from_rates(pd.concat([men, women]), by="sex").expectancy()
    for sex, rows in ("f", women), ("m", men):
        alone = years(mslt.from_rates(rows))
        assert pick(both, sex=sex, start="all", state="total")["years"] == pytest.approx(alone)


def test_open_age_pools_counts():
    rows = alive([90, 95, 100], events=[10, 5, 0], exposure=[50, 9, 1])
    assert years(mslt.from_rates(rows, open_age=95), at=95) == pytest.approx(10 / 5)


def test_pooling_counts_the_exposure_of_ages_where_a_move_has_no_row():
    rows = frame("""
        age,from,to,events,exposure
        90,H,U,3,20
        90,H,dead,2,20
        95,H,dead,4,10
        90,U,dead,1,2
    """)
    rates = mslt.from_rates(rows, open_age=90).measure("rates")
    assert pick(rates, start="H", state="U")["value"] == pytest.approx(3 / 30)


EMPTY_CELL = """
    age,from,to,events,exposure
    0,H,U,{onsets},100
    0,H,dead,10,100
    0,U,dead,0,0
    1,H,U,10,100
    1,H,dead,10,100
    1,U,dead,20,100
"""


def test_an_empty_cell_is_an_error_if_anyone_can_be_in_it(cli, write):
    path = write(EMPTY_CELL.format(onsets=5))
    assert cli("rates", path).refused("line 4", "U at age 0", "--blank zero")
    assert noted(mslt.from_rates(path, blank="zero").notes, "--blank zero")


def test_an_empty_cell_is_harmless_if_nobody_can_be_in_it(write):
    result = mslt.from_rates(write(EMPTY_CELL.format(onsets=0))).expectancy()
    # From 1 on: 5 years in H, and half go on to 5 years in U.
    expected = (1 - exp(-0.1)) / 0.1 + exp(-0.1) * 7.5
    assert pick(result, start="all", state="total")["years"] == pytest.approx(expected)
    assert result.query("start == 'U' and state != 'H'").empty
    assert noted(result.attrs["notes"], "Left out", "missing")


def test_the_error_names_the_gap_that_matters(cli, write):
    path = write(EMPTY_CELL.format(onsets=0).rstrip() + "\n    2,H,dead,,100\n    2,U,dead,9,10")
    assert cli("rates", path).refused("line 8", "H at age 2")
    assert cli("rates", path, "--until", 2).status == 0


def test_rates_per_thousand(cli, write):
    path = write("age,from,to,rate\n60,alive,dead,10\n65,alive,dead,100")
    assert cli("rates", path).refused("line 2", "--per 1000")
    expected = (1 - exp(-0.05)) / 0.01 + exp(-0.05) * 10
    assert years(mslt.from_rates(path, per=1000)) == pytest.approx(expected)


def test_spellings_of_a_state_are_one_state():
    rows = pd.DataFrame(
        {"age": [0, 1, 2], "from": ["Healthy", "healthy ", "healthy"], "to": "DEAD", "rate": 0.1}
    )
    table = mslt.from_rates(rows)
    assert table.states == ("healthy",)
    assert noted(table.notes, "'Healthy'", "'healthy '")


def test_several_absorbing_states_share_the_deaths():
    rows = frame("age,from,to,rate\n0,alive,cancer,0.01\n0,alive,other,0.03")
    row = pick(mslt.from_rates(rows, absorbing="cancer,other").to_frame(), state="alive")
    assert row[["e", "to_cancer", "to_other"]].tolist() == pytest.approx([25, 25_000, 75_000])


def test_expectancies_by_birth_and_by_current_state():
    rows = frame("age,from,to,rate\n0,A,B,0.1\n0,A,dead,0\n0,B,dead,0\n5,A,dead,0.1\n5,B,dead,0.2")
    table = mslt.from_rates(rows)
    assert years(table, "A", at=5) == pytest.approx(10)
    born = exp(-0.5) * 10 + (1 - exp(-0.5)) * 5
    assert years(table, "A", at=5, by_birth=True) == pytest.approx(born)
    assert "all" not in set(table.expectancy()["start"])
    assert noted(table.notes, "--radix")


DRAWN = {"by": "sex", "draws": 5, "seed": 1}


@pytest.fixture(scope="module")
def in_order():
    rows = mslt.datasets.load("rates")
    return rows, mslt.from_rates(rows, radix="healthy=9,disabled=1", **DRAWN).expectancy()


@given(st.randoms(use_true_random=False))
def test_the_order_of_rows_and_of_the_radix_is_irrelevant(in_order, random):
    rows, expected = in_order
    shuffled = rows.iloc[random.sample(range(len(rows)), len(rows))]
    found = mslt.from_rates(shuffled, radix={"disabled": 0.1, "healthy": 0.9}, **DRAWN)
    pd.testing.assert_frame_equal(found.expectancy(), expected, rtol=1e-13)


@given(st.permutations(["a", "b", "c"]), st.integers(0, 1000))
def test_the_order_of_states_is_irrelevant_and_their_years_sum_to_the_total(names, seed):
    cells = pd.MultiIndex.from_product(
        [[0, 5], [*"abc"], [*"abc", "dead"]], names=["age", "from", "to"]
    )
    rows = cells.to_frame(index=False).query("`from` != to")
    rows["rate"] = np.random.default_rng(seed).uniform(0.01, 0.2, len(rows))
    expected = matrix(mslt.from_rates(rows).expectancy(), [*"abc"], [*"abc", "total"])
    renamed = mslt.from_rates(rows.replace(dict(zip("abc", names, strict=True)))).expectancy()
    assert_allclose(matrix(renamed, names, [*names, "total"]), expected, rtol=1e-12)
    assert_allclose(expected[:, :3].sum(axis=1), expected[:, 3])


def test_draws_give_the_poisson_standard_error():
    # e = exposure / deaths, so its standard error is about e / sqrt(deaths).
    table = mslt.from_rates(alive([65], events=2500, exposure=25_000), draws=4000, seed=1)
    row = pick(table.expectancy(), start="all", state="total")
    assert row["years"] == pytest.approx(10)
    assert row["se"] == pytest.approx(10 / 50, rel=4 / np.sqrt(2 * 4000))
    narrow = pick(table.expectancy(level=0.5), start="all", state="total")
    assert row["lower"] < narrow["lower"] < 10 < narrow["upper"] < row["upper"]


def test_intervals_cover_the_truth_of_simulated_counts():
    rates, samples = np.array([0.02, 0.05, 0.15]), 400
    events = np.random.default_rng(1).poisson(rates * 1000, (samples, 3))
    rows = alive([60, 70, 80] * samples, events=events.ravel(), exposure=1000)
    rows["sample"] = np.repeat(np.arange(samples), 3)
    found = mslt.from_rates(rows, by="sample", draws=500, seed=2).expectancy()
    found = found.query("start == 'all' and state == 'total'")
    truth = years(mslt.from_rates(alive([60, 70, 80], rate=rates)))
    covered = ((found["lower"] < truth) & (truth < found["upper"])).mean()
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / samples))


def test_a_seed_gives_the_same_numbers_for_any_jobs():
    rows = mslt.datasets.load("rates")
    one, three, other = (
        mslt.from_rates(rows, by="sex", draws=600, seed=seed, jobs=jobs).expectancy()
        for seed, jobs in [(1, 1), (1, 3), (2, 1)]
    )
    pd.testing.assert_frame_equal(one, three, check_exact=True)
    assert (one["se"] != other["se"]).all()


HEAD = "age,from,to,rate\n"
GOOD = HEAD + "0,H,dead,0.1\n5,H,dead,0.2"


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        (HEAD + "0,H,dead,fast", "", ["line 2", "'rate'", "fast"]),
        (HEAD + "0,H,dead,-0.1", "", ["line 2", "negative"]),
        (HEAD + "0,H,dead,inf", "", ["line 2", "inf"]),
        (HEAD + "0,H,dead,0.1\nold,H,dead,0.1\n5,H,dead,0.1", "", ["line 3", "old"]),
        (HEAD + "0,,dead,0.1", "", ["line 2", "'from'"]),
        (HEAD + "0,H,dead,0.1\n0,H,dead,0.2", "", ["lines 2, 3"]),
        ("sex," + HEAD + "f,0,H,dead,0.1\nm,0,H,dead,0.2", "", ["--by sex"]),
        (HEAD + "0,H,dead,0.1\n0,H,daed,0.1", "", ["daed", "--absorbing"]),
        (HEAD + "0,H,dead,0.1\n0,dead,H,0.1", "", ["line 3", "cannot be left"]),
        (HEAD + "0,total,dead,0.1", "", ["'total'", "another name"]),
        (HEAD + "0,H,U,0.1\n0,U,H,0.1", "", ["--close stop"]),
        (HEAD + "0-4,H,dead,0.1\n10-14,H,dead,0.1", "", ["line 2", "missing ages"]),
        (HEAD, "", ["no rows"]),
        ("age,from,to,probability\n0,H,dead,0.1", "", ["mslt probabilities"]),
        ("age,from,to,events,exposure\n0,H,dead,3,0", "", ["line 2", "no exposure"]),
        ("age,from,to,rate,ax\n0,H,dead,0.1,7\n5,H,dead,0.1,", "", ["line 2", "ax"]),
        (GOOD, "--radix U=1", ["'U'", "H"]),
        (GOOD, "--radix H=0", ["--radix"]),
        (GOOD, "--at 11 --close stop", ["--at 11", "from age 0 to 10"]),
        (GOOD, "--until 0", ["--until"]),
        (GOOD, "--until 11 --close stop", ["end of the table at 10"]),
        (GOOD, "--draws 100", ["events and exposure"]),
        (GOOD, "--level 95", ["0.95"]),
        (GOOD, "--by sex", ["sex", "--by"]),
        (GOOD, "--measure life", ["expectancy"]),
        (GOOD, "--measure transitions --by-birth", ["--by-birth", "does not apply"]),
        (GOOD, "--method cubic", ["cubic"]),
        (GOOD, "--contrast sex=f", ["--versus"]),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_file(cli, write, tmp_path, text, flags, words):
    run = cli("rates", write(text), *flags.split(), "--out", tmp_path / "result.csv")
    assert run.refused(*words), run.err
    assert [path.name for path in tmp_path.iterdir()] == ["input.csv"]


@pytest.mark.parametrize(
    "name", ["moves", "transitions", "rates", "survivorship-ratios", "fundamental"]
)
def test_combine_is_refused_by_measures_that_would_ignore_it(name):
    rows = frame(HIGH_RATES).rename(columns={"rate": "probability"})
    with pytest.raises(mslt.MsltError, match=f"`combine` does not apply to measure=.{name}"):
        mslt.from_probabilities(rows).measure(name, combine="either=H+U")


def test_the_notes_say_that_ax_closes_a_table_in_which_all_die():
    table = mslt.from_rates(alive([60, 65], rate=[0, 0.1], ax=1), method="exponential", close="die")
    assert years(table) == pytest.approx(5 + 1)
    assert noted(table.notes, "ax", "--close die")


def test_a_contrast_notes_its_end_and_groups_that_start_at_different_ages():
    table = mslt.from_rates(alive([60, 65, 65], rate=0.1, sex=["f", "f", "m"]), by="sex")
    notes = table.contrast("sex=f", "sex=m", at=65, until=80).attrs["notes"]
    assert noted(notes, "exact age 80")
    assert noted(notes, "start at different ages")


def test_a_contrast_with_a_group_that_has_no_table_is_refused():
    rows = alive([60, 60], events=[1, 0], exposure=[10, 0], sex=["f", "m"])
    with pytest.raises(mslt.MsltError, match="no table for sex=m"):
        mslt.from_rates(rows, by="sex").contrast("sex=f", "sex=m")
