"""Life years lost: against everyone, nobody or a life table, and by cause."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

import mslt

from support import frame, noted, pick

RATES = """
    age,from,to,rate
    60,well,ill,0.1
    60,well,cancer,0.01
    60,well,other,0.04
    60,ill,cancer,0.15
    60,ill,other,0.05
    70,well,ill,0.2
    70,well,cancer,0.02
    70,well,other,0.08
    70,ill,cancer,0.2
    70,ill,other,0.1
"""
OUTSIDE = pd.DataFrame({"age": [50, 50], "cause": ["cancer", "other"], "mx": [0.02, 0.03]})


@pytest.fixture(scope="module")
def table():
    return mslt.from_rates(frame(RATES), absorbing="cancer,other", radix={"well": 0.8, "ill": 0.2})


def lost(result, start, to="total"):
    return pick(result, start=start, to=to)["years"]


def time_dead(at, until):
    """Integrate the chance of having died of each cause: (well, ill) by (cancer, other)."""
    order, generators = ["well", "ill", "cancer", "other"], []
    for _, rows in frame(RATES).groupby("age"):
        q = rows.pivot(index="from", columns="to", values="rate").reindex(order, columns=order)
        generators.append(q.fillna(0).to_numpy() - np.diag(q.sum(axis=1)))

    def dead(age):
        spans = max(min(age, 70) - at, 0), max(age - max(at, 70), 0)
        early, late = (linalg.expm(q * span) for q, span in zip(generators, spans, strict=True))
        return (early @ late)[:2, 2:]

    return integrate.quad_vec(dead, at, until, points=[70])[0]


def test_by_hand(table):
    # From 70 the ill live 1 / 0.3 years, and the well 1 / 0.3 and then two in three as long again.
    found = table.years_lost(70, against=pd.DataFrame({"age": [0], "mx": [0.1]}))
    assert [lost(found, "ill"), lost(found, "well")] == pytest.approx([10 - 10 / 3, 10 - 50 / 9])
    assert noted(found.attrs["notes"], "not split by cause", "until")


@pytest.mark.parametrize(("at", "until"), [(60, 85), (63.5, 68), (72, 90.5)])
def test_each_cause_takes_the_area_under_its_cumulative_incidence(table, at, until):
    found, expected = table.years_lost(at, until=until, against="none"), time_dead(at, until)
    for start, row in zip(["well", "ill"], expected, strict=True):
        own = [lost(found, start, to) for to in ("cancer", "other", "total")]
        assert own == pytest.approx([*row, row.sum()])


def test_against_everyone(table):
    found, expected = table.years_lost(until=85), time_dead(60, 85)
    assert [lost(found, "ill", to) for to in ("cancer", "other")] == pytest.approx(
        0.8 * (expected[1] - expected[0])
    )
    years = table.expectancy().query("state == 'total'").set_index("start")["years"]
    assert lost(table.years_lost(), "ill") == pytest.approx(years["all"] - years["ill"])


def test_against_deaths_by_cause(table):
    theirs = (25 - (1 - np.exp(-0.05 * 25)) / 0.05) * np.array([0.4, 0.6])
    found = table.years_lost(until=85, against=OUTSIDE)
    own = [lost(found, "ill", to) for to in ("cancer", "other")]
    assert own == pytest.approx(time_dead(60, 85)[1] - theirs)
    with pytest.raises(mslt.MsltError, match="Name them alike"):
        table.years_lost(until=85, against=OUTSIDE.assign(cause=["heart", "lung"]))


def test_a_table_loses_nothing_against_itself():
    life = mslt.datasets.load("us_qx_2014_sex")
    found = mslt.from_rates(life, by="sex").years_lost([0, 65], until=95, against=life)
    np.testing.assert_allclose(found["years"], 0, atol=1e-6)


def test_groups_are_matched_and_the_file_is_described(cli, write):
    rates = write("sex,age,mx\nf,60,0.1\nm,60,0.2")
    outside = write("year,sex,x,m\n1990,male,0,1\n2020,male,0,100\n2020,female,0,40", "all.csv")
    run = ["rates", rates, "--by", "sex", "--measure", "years-lost", "--format", "csv", "--against"]
    how = ["--against-where", "year=2020", "--against-column", "age=x,mx=m", "--against-per", 1000]
    found = cli(*run, outside, *how).frame.groupby("sex")["years"].first()
    assert found.tolist() == pytest.approx([25 - 10, 10 - 5])
    assert cli(*run, "none", *how[:2]).refused("--against-where does not apply")
    assert cli(*run, "none").refused("--until")


def test_a_reference_that_starts_too_late_is_refused(table):
    with pytest.raises(mslt.MsltError, match="covers ages 65"):
        table.years_lost(against=pd.DataFrame({"age": [65], "mx": [0.1]}))


def test_intervals_are_those_of_the_contrast_between_starting_states():
    table = mslt.from_rates(mslt.datasets.load("rates"), by="sex", draws=100, seed=1)
    found = table.years_lost().query("start == 'disabled'")
    expected = table.contrast("start=all", "start=disabled").query("state == 'total'")
    columns = ["years", "se", "lower", "upper"]
    np.testing.assert_allclose(found[columns], expected[columns])
