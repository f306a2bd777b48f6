"""Gaps split into parts, and sensitivities."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from life_course.cases import ALL_TABLES, CLOSES, COMBINE, KINDS, build, moves, table, values

import mslt

from support import frame, noted, pick, years

KEYS = ["age", "start", "state"]
GROUPS = ("f", "m")


def assert_sums_to_gap(life, first="sex=f", second="sex=m", **window):
    parts = life.decompose(first, second, **window)
    gap = values(life.contrast(first, second, **window), KEYS, "years")
    assert gap.abs().max() > 0.01
    found = parts.groupby(KEYS)["years"].sum()
    np.testing.assert_allclose(found[gap.index], gap, rtol=0, atol=1e-10)
    return parts


@pytest.mark.parametrize(("kind", "close"), ALL_TABLES)
def test_parts_sum_to_the_gap(kind, close):
    parts = assert_sums_to_gap(table(kind, close, GROUPS), at=[60, 64], combine=COMBINE)
    # Timing is found as what the moves leave, so it must not hide an error in them.
    assert ("timing" in set(parts["component"])) == (kind in ("ax", "timed"))
    assert not parts["component"].isin(["a -> a", "b -> b", "c -> c"]).any()


@pytest.mark.parametrize("kind", ["exponential", "ax", "steps", "duration steps"])
def test_parts_sum_to_the_gap_up_to_an_age(kind):
    assert_sums_to_gap(table(kind, "open", GROUPS), until=71.3)


@pytest.mark.parametrize("kind", ["exponential", "linear", "timed"])
def test_one_difference_gets_the_whole_gap(kind):
    rows = moves(kind)
    other = rows.assign(sex="m")
    changed = (other["age"] == 62) & (other["from"] == "b") & (other["to"] == "y")
    other.loc[changed, rows.columns[4]] *= 0.5
    life = build(pd.concat([rows, other]), kind, "open")
    parts = assert_sums_to_gap(life)
    found = parts[parts["years"].abs() > 1e-13]
    assert set(zip(found["later_age"], found["component"], strict=True)) == {(62, "b -> y")}
    later = life.decompose("sex=f", "sex=m", at=64)
    assert set(later["component"]) == {"starting mix"}


def test_a_gap_worked_by_hand():
    # Death is from two causes, at (0.1, 0.1) and at (0.15, 0.25): e is 5 and 2.5. A part is
    # -(difference in rate) x (years at risk in one group) x (years lost in the other).
    rows = frame("""
        sex,age,from,to,rate
        f,0,alive,x,0.1
        f,0,alive,y,0.1
        m,0,alive,x,0.15
        m,0,alive,y,0.25
    """)
    life = mslt.from_rates(rows, by="sex", absorbing="x,y")
    parts = life.decompose("sex=f", "sex=m", split="move")
    assert list(parts.columns) == ["age", "start", "component", "state", "years"]
    assert values(
        parts, "component", "years", start="all", state="total"
    ).to_dict() == pytest.approx(
        {"alive -> x": 0.05 * 12.5, "alive -> y": 0.15 * 12.5, "starting mix": 0}
    )


def test_swapping_the_groups_changes_only_the_sign():
    life = table("timed", "open", GROUPS)
    forth, back = life.decompose("sex=f", "sex=m"), life.decompose("sex=m", "sex=f")
    np.testing.assert_allclose(forth["years"], -back["years"], atol=1e-13)
    assert noted(forth.attrs["notes"], "staying is the residual")


def test_intervals_come_from_the_same_draws_as_the_contrast():
    life = mslt.from_rates(mslt.datasets.load("rates"), by="sex", draws=60, seed=1)
    by_age = life.decompose("sex=female", "sex=male", split="age", at=90)
    gap = life.contrast("sex=female", "sex=male", at=90)
    columns = ["years", "se", "lower", "upper"]
    np.testing.assert_allclose(by_age[columns], gap[columns], atol=1e-10)


SULLIVAN = """
    sex,age,mx,prevalence,n
    f,60,0.1,0.2,100
    m,60,0.2,0.5,400
"""


def test_sullivan_by_hand():
    # Years 10 and 5, shares healthy 0.8 and 0.5: mortality gives 5 x 0.65, prevalence 7.5 x 0.3.
    life = mslt.sullivan(frame(SULLIVAN), by="sex")
    parts = life.decompose("sex=f", "sex=m")
    found = parts[parts["state"] == "healthy"].set_index("component")
    assert found["years"].to_dict() == pytest.approx({"mortality": 3.25, "prevalence": 2.25})
    se = np.sqrt(0.2 * 0.8 / 100 + 0.5 * 0.5 / 400)
    assert found["se"].to_dict() == pytest.approx({"mortality": 2.5 * se, "prevalence": 7.5 * se})


def test_sullivan_counts_mortality_where_it_differs():
    rows = mslt.datasets.load("prevalence")
    assert_sums_to_gap(mslt.sullivan(rows, by="sex"), "sex=female", "sex=male", at=[70, 80])
    rows = rows[rows["sex"] == "female"]
    other = rows.assign(sex="male", deaths=rows["deaths"] * np.where(rows["age"] == 75, 2, 1))
    life = mslt.sullivan(pd.concat([rows, other]), by="sex")
    parts = assert_sums_to_gap(life, "sex=female", "sex=male")
    found = parts[parts["years"].abs() > 1e-12]
    assert set(zip(found["later_age"], found["component"], strict=True)) == {(75, "mortality")}


def test_groups_with_other_ages_need_a_common_window():
    rows = moves(groups=GROUPS)
    life = build(rows[(rows["sex"] == "f") | (rows["age"] < 66)], "exponential", "open")
    with pytest.raises(mslt.MsltError, match="same age intervals"):
        life.decompose("sex=f", "sex=m")
    assert_sums_to_gap(life, until=64)


def test_a_part_never_rests_on_a_stand_in_for_missing_data():
    # No man is ever ill, so his blank rate is harmless to his own table, but not to the split.
    rows = frame("""
        sex,age,from,to,rate
        f,0,well,ill,0.1
        f,0,well,dead,0.1
        f,0,ill,dead,0.3
        m,0,well,ill,0
        m,0,well,dead,0.2
        m,0,ill,dead,
    """)
    life = mslt.from_rates(rows, by="sex", radix="well=1")
    assert pick(life.contrast("sex=f", "sex=m"), start="all", state="ill")["years"] > 0
    parts = life.decompose("sex=f", "sex=m")
    assert noted(parts.attrs["notes"], "missing data")
    assert parts.query("start == 'all' and state == 'ill'").empty


@pytest.mark.parametrize(
    ("kind", "close", "until"),
    [("exponential", "open", None), ("linear", "die", None), ("timed", "open", 71.3)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [*product(KINDS, CLOSES, [None]), ("single-move", "stop", 66.5)]
    ],
)
def test_sensitivities_against_finite_differences(kind, close, until):
    rows, step = moves(kind), 1e-6
    column = "rate" if "rate" in rows else "probability"
    index = ["later_age", "from", "to"]
    life, total = table(kind, close), years(table(kind, close), state="b", until=until)
    slopes, shares = (
        values(life.measure(name, until=until), index, start="all", state="b")
        for name in ("sensitivity", "elasticity")
    )
    for row in (18, 40, 43):
        change = step * (rows.index == row)
        up, down = (
            years(build(rows.assign(**{column: new}), kind, close), state="b", until=until)
            for new in (rows[column] + change, rows[column] - change)
        )
        cell, slope = tuple(rows.loc[row, ["age", "from", "to"]]), (up - down) / (2 * step)
        assert slopes[cell] == pytest.approx(slope, abs=1e-7)
        assert shares[cell] == pytest.approx(slope * rows.loc[row, column] / total, abs=1e-7)
