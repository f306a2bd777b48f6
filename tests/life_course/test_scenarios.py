"""What-if and calibration."""

import numpy as np
import pandas as pd
import pytest
from life_course.cases import AGES, ALL_TABLES, build, illness, moves, table, values

import mslt

from support import frame, noted, pick, shared, years

LIFE = frame("age,qx,mx\n60,0.1,\n62,0.3,\n64,0.05,\n66,0.2,\n68,,0.25")


@pytest.mark.parametrize("kind", ["exponential", "ax", "single-move", "duration rates"])
def test_what_if_is_the_table_of_the_edited_file(kind):
    rows = moves(kind)
    factors = np.where((rows["from"] == "b") & (rows["to"] == "c"), 0.5, 1.0)
    factors *= np.where(rows["to"] == "x", 0.0, 1.0) * np.where(rows["from"] == "a", 1.1, 1.0)
    edited = rows.assign(rate=rows["rate"] * np.where(rows["age"].isin([62, 64]), factors, 1))
    changed = table(kind, "open").what_if("b:c=0.5,a:all=1.1", ages="62:66", delete_cause="x")
    expected = build(edited, kind, "open").expectancy(at="all")
    pd.testing.assert_frame_equal(changed.expectancy(at="all"), expected, rtol=1e-12)
    assert noted(changed.notes, "What if, from age 62 up to exact age 66", "b to c", "0.5")
    assert not noted(changed.notes, "changed step")


def test_deleting_a_cause_from_probabilities_is_chiangs_rule():
    # Survival is 0.64 and half of the deaths go, so it becomes 0.64 ** 0.5.
    rows = frame("age,from,to,probability\n0,alive,x,0.18\n0,alive,y,0.18")
    life = mslt.from_probabilities(rows, absorbing="x,y", close="stop").what_if(delete_cause="x")
    found = values(life.measure("transitions"), "state").to_dict()
    assert found == pytest.approx({"alive": 0.8, "x": 0, "y": 0.2})
    assert noted(life.notes, "logarithm")


def test_the_baseline_shares_its_draws_with_the_scenario():
    life = mslt.from_rates(mslt.datasets.load("rates"), by="sex", draws=50, seed=1)
    both = life.what_if({("healthy", "disabled"): 0.99}, with_baseline=True)
    gain = both.contrast("scenario=changed", "scenario=baseline")
    row = pick(gain, sex="male", start="all", state="healthy")
    assert 0 < row["lower"] < row["years"] < row["upper"] < 0.1
    parts = both.decompose("scenario=changed", "scenario=baseline", split="move")
    assert set(parts["component"]) == {"healthy -> disabled", "starting mix"}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "Name a change"),
        ({"moves": "healthy:sick=2"}, "not one of"),
        ({"moves": "healthy=2"}, "is not a move"),
        ({"moves": "healthy:ill=-0.2"}, "give 0.8"),
        ({"moves": "ill:healthy=2"}, "no such move"),
        ({"moves": "healthy:ill=2", "ages": "52:60"}, "no interval starts at age 52"),
        ({"moves": "healthy:ill=2", "ages": "55:90"}, "no interval starts at age 90"),
        ({"moves": "healthy:ill=2", "ages": "60:55"}, "covers none"),
        ({"delete_cause": "dead"}, "infinite"),
        ({"delete_cause": "ill"}, "not one of"),
    ],
)
def test_what_if_refuses(settings, words):
    with pytest.raises(mslt.MsltError, match=words):
        illness(ages=(50, 55, 60)).what_if(**settings)


def test_rates_too_high_for_the_linear_method_are_refused():
    with pytest.raises(mslt.MsltError, match="at age 50 are too high"):
        illness(ages=(50, 55, 60), method="linear").what_if("all:dead=5")


@pytest.mark.parametrize(("kind", "close"), ALL_TABLES)
def test_calibrated_survival_is_the_life_tables(kind, close):
    life = table(kind, close).calibrate(LIFE)
    alive = values(life.to_frame(cohort_size=1), "age", "l", state="total")
    np.testing.assert_allclose(alive, [1, 0.9, 0.63, 0.5985], rtol=1e-9)
    if close == "open":
        # Of those alive at 66, a fifth live one year, and the rest two and then four more.
        assert years(life, at=66) == pytest.approx(0.2 + 0.8 * 6, rel=1e-9)
    if close == "stop":
        died = pick(
            life.measure("death"), start="all", state="total", to="total", statistic="probability"
        )
        assert died["value"] == pytest.approx(1 - 0.5985 * 0.8, rel=1e-9)


def test_calibration_keeps_ratios_and_reports_the_comparison():
    before = table("exponential", "open")
    after = before.calibrate(LIFE)
    index = ["age", "start", "state"]
    ratios = values(after.measure("rates"), index) / values(before.measure("rates"), index)
    compared = after.details["calibration"].set_index("age")
    for (age, _, destination), ratio in ratios.items():
        expected = compared.loc[age, "factor"] if destination in "xy" else 1
        assert ratio == pytest.approx(expected, rel=1e-9)
    assert compared.loc[60, "expectancy"] == pytest.approx(years(before))
    assert compared.loc[64, "reference_survival"] == pytest.approx(0.63)
    assert compared.loc[64, "reference_expectancy"] == pytest.approx(0.05 + 0.95 * (2 + 5))
    assert tuple(compared.index) == AGES


def test_an_abridged_life_table_gives_one_factor_to_each_of_its_intervals():
    # The table starts half way through 58-61, so it must survive the rest with chance 0.81 ** 0.5.
    abridged = frame("age,qx,mx\n58,0.19,\n62,0.5,\n66,,0.2")
    life = table("exponential", "open").calibrate(abridged)
    assert life.details["calibration"]["age"].tolist() == [60, 62, 66]
    alive = values(life.to_frame(cohort_size=1), "age", "l", state="total")
    np.testing.assert_allclose(alive[[62, 66]], [0.9, 0.45], rtol=1e-9)


def test_each_draw_and_group_is_calibrated_to_its_national_table():
    life = mslt.from_rates(mslt.datasets.load("rates"), by="sex", draws=20, seed=1)
    national = mslt.datasets.load("us_qx_2014_sex")
    after = life.calibrate(national)
    for sex, qx in national[national["age"].between(70, 84)].groupby("sex")["qx"]:
        row = pick(after.measure("survival"), sex=sex, start="all", later_age=85, state="total")
        assert row[["value", "lower", "upper"]].tolist() == pytest.approx([(1 - qx).prod()] * 3)
    assert pick(after.expectancy(), sex="male", start="all", state="healthy")["se"] > 0.01


def test_real_probabilities_calibrate_to_a_national_table():
    rows = pd.read_csv(shared("data/lievre_2003_annual_probabilities.csv"))
    life = mslt.from_probabilities(rows, by="sex", radix="healthy=1")
    national = mslt.datasets.load("us_qx_2014_sex")
    national["sex"] = national["sex"].str[0]
    after = life.calibrate(national)
    compared = after.details["calibration"].drop_duplicates("sex").set_index("sex")
    found = values(after.expectancy(), "sex", "years", start="all", state="total")
    np.testing.assert_allclose(found, compared["reference_expectancy"], rtol=1e-9)


@pytest.mark.parametrize(
    ("life", "mortality", "words"),
    [
        (lambda: illness(ages=(60, 62), radix=None), LIFE, "needs `radix`"),
        (lambda: illness(ages=(50, 62)), LIFE, r"covers ages 60\+"),
        (lambda: illness(ages=(60, 62)), frame("age,qx\n60-61,0.1\n62-63,0.1"), "open last"),
        (lambda: illness(0.1, 0, 0, 0, (60, 62), close="stop"), LIFE, "no deaths from age 60"),
        (lambda: illness(0.001, 0, 0, 0.1, (60, 62), close="stop"), LIFE, "no scaling"),
        (lambda: table("steps", "open", ("f", "m")), LIFE.assign(sex="f"), "for sex=m"),
    ],
)
def test_calibrate_refuses(life, mortality, words):
    with pytest.raises(mslt.MsltError, match=words):
        life().calibrate(mortality)
