from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import mslt
from mslt.core.cohorts import StationaryCohort
from mslt.inputs.grid import Grid
from mslt.results.data import Block, Source, TableData
from mslt.stats.delta import DELTA_STEP

from support import frame, noted, pick


@dataclass(frozen=True)
class Given(Source):
    """Tables of one open interval whose life expectancies (groups, 1 + draws) are given."""

    years: np.ndarray
    cells = 1

    def estimate(self, groups):
        return self.sample(groups, slice(-1, 0))

    def sample(self, groups, draws):
        lived = self.years[groups, draws.start + 1 : draws.stop + 1, None, None]
        return StationaryCohort(np.ones_like(lived), lived, np.array([np.inf]))


def table(years, groups=None, interval="percentile"):
    years = np.array(years, dtype=float)
    groups = pd.DataFrame(groups or {"g": list("abc")[: len(years)]})
    block = Block(np.arange(len(years)), Grid(np.zeros(1), np.ones(1), "open"), Given(years))
    data = TableData(
        "given", ("alive",), ("dead",), groups, (block,), (), years.shape[1] - 1, interval
    )
    return mslt.LifeTable(data)


def total(result, **labels):
    return pick(result, state="total", **labels)


def test_contrasts_are_taken_draw_by_draw():
    # The groups' draws move together, so their differences (1, 2, 3, -2) vary far less than they.
    both = table([[22, 11, 22, 33, 38], [20, 10, 20, 30, 40]])
    gap = total(both.contrast("g=a", "g=b", level=0.5))
    assert gap[["years", "lower", "upper", "p_greater"]].tolist() == [2, 0.25, 2.25, 0.75]
    assert gap["se"] == pytest.approx(np.std([1, 2, 3, -2], ddof=1))
    ratio = total(both.contrast("g=a", "g=b", kind="ratio"))
    assert ratio["value"] == pytest.approx(1.1)
    assert ratio["se"] == pytest.approx(np.std([1.1, 1.1, 1.1, 0.95], ddof=1))
    assert total(both.contrast("g=b", "g=a"))["p_greater"] == 0.25


def test_a_posterior_reports_the_mean_of_the_contrasts():
    both = table([[0.5, 2, 9], [1, 1, 3]], interval="posterior")
    assert total(both.contrast("g=a", "g=b", kind="ratio"))["value"] == pytest.approx(2.5)


def test_delta_groups_are_independent_unless_linked():
    years = [
        [value, value + DELTA_STEP * se, value - DELTA_STEP * se]
        for value, se in ((20, 3), (10, 4))
    ]
    both = table(years, interval="delta")
    assert total(both.contrast("g=a", "g=b"))["se"] == pytest.approx(5)
    ratio = total(both.contrast("g=a", "g=b", kind="ratio"))
    assert ratio["se"] == pytest.approx(2 * np.hypot(3 / 20, 4 / 10))
    # A group named twice is the same draws twice: none of the gap is explained, for certain.
    same = total(both.explained("g=a", "g=b", "g=b"))
    assert (same["value"], same["se"]) == pytest.approx((0, 0), abs=1e-9)


def test_share_explained():
    three = table([[20, 20, 21], [10, 10, 11], [14, 13, 16]])
    share = three.explained("g=a", "g=b", "g=c")
    assert total(share)["value"] == pytest.approx(0.4)
    assert total(share)["se"] == pytest.approx(np.std([0.3, 0.5], ddof=1))
    assert not noted(share.attrs["notes"], "Warning")


def test_a_share_of_a_doubtful_gap_is_warned_about():
    years = [[11, 12, 10.001, 8], [10, 10, 10, 10], [10.5, 11, 10.5, 10]]
    share = table(years, interval="posterior").explained("g=a", "g=b", "g=c")
    assert total(share)["value"] == pytest.approx(0.5)
    assert noted(share.attrs["notes"], "Warning", "gap may be 0", "state=total", "median")


def test_a_share_of_no_gap_is_left_out():
    share = table([[10], [10], [12]]).explained("g=a", "g=b", "g=c")
    assert share.empty
    assert noted(share.attrs["notes"], "undefined")


def test_sides_are_paired_on_the_columns_that_vary():
    groups = {"label": list("xxyy"), "race": list("wwbb"), "year": [2000, 2010, 2010, 2000]}
    gaps = table([[1], [2], [30], [50]], groups).contrast({"label": "Y"}, "LABEL=x")
    assert list(gaps.columns) == ["year", "age", "start", "state", "years"]
    assert [total(gaps, year=year)["years"] for year in (2000, 2010)] == [49, 28]


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ("sex=x", "sex=m", "sex takes the values f, m"),
        ("gender=f", "sex=m", "sex, year"),
        ("sex=f", "sex=F", "same group"),
        ("sex=f", "sex=m", "do not pair up"),
        ("sex=m,year=2010", "sex=f", "No group has"),
        ("f", "m", "NAME=VALUE"),
    ],
)
def test_unclear_sides_are_refused(first, second, words):
    groups = {"sex": list("ffm"), "year": [2000, 2010, 2000]}
    with pytest.raises(mslt.MsltError, match=words):
        table([[1], [2], [3]], groups).contrast(first, second)


RATES = "g,age,from,to,rate\na,60,A,dead,0.1\na,65,A,dead,0.1\nb,65,A,dead,0.2"


def test_groups_are_compared_at_ages_that_they_share():
    tables = mslt.from_rates(frame(RATES), by="g")
    with pytest.raises(mslt.MsltError, match="`at`"):
        tables.contrast("g=a", "g=b")
    assert total(tables.contrast("g=a", "g=b", at="all"), start="all")["years"] == pytest.approx(5)


def test_from_the_command_line(cli, write):
    command = ["rates", write(RATES), "--by", "g", "--at", 65, "--contrast", "g=a"]
    ratio = cli(*command, "--versus", "g=b", "--ratio", "--format", "csv").frame
    assert total(ratio, start="all")["value"] == pytest.approx(2)
    assert cli(*command).refused("--versus")
    alone = write("age,from,to,rate\n60,A,dead,0.1", "one.csv")
    assert cli("rates", alone, "--contrast", "g=a", "--versus", "g=b").refused("--by")


# Those in A stay 1 / 0.1 = 10 years, and those in B 1 / 0.5 = 2; in group y, half of that.
STARTS = "g,age,from,to,rate\nx,60,A,dead,0.1\nx,60,B,dead,0.5\ny,60,A,dead,0.2\ny,60,B,dead,1"


def test_starting_states_are_compared_within_each_group_or_across_two():
    tables = mslt.from_rates(frame(STARTS), by="g")
    gaps = tables.contrast("start=A", "start=B")
    assert [total(gaps, g=g)["years"] for g in "xy"] == pytest.approx([8, 4])
    assert total(tables.contrast("g=y,start=A", "g=x,start=B"))["years"] == pytest.approx(3)
    ratios = tables.contrast("all", "start=B", kind="ratio")
    assert total(ratios, g="y", start="A")["value"] == pytest.approx(5)
    with pytest.raises(mslt.MsltError, match="Only one side"):
        tables.contrast("start=A", "g=x")
    with pytest.raises(mslt.MsltError, match="between two groups"):
        tables.decompose("start=A", "start=B")


def test_the_interval_between_starting_states_comes_from_paired_draws():
    tables = mslt.from_rates(mslt.datasets.load("rates"), by="sex", draws=50, seed=1)
    draws = tables.to_xarray()["draws"].sel(sex="male", age=70, state="total")
    gaps = (draws.sel(start="healthy") - draws.sel(start="disabled")).to_numpy()
    found = total(tables.contrast("start=healthy", "start=disabled"), sex="male")
    assert found["se"] == pytest.approx(gaps.std(ddof=1))
    assert found["lower"] == pytest.approx(np.quantile(gaps, 0.025))


def test_every_group_is_compared_with_the_reference_that_is_otherwise_like_it():
    groups = {"sex": list("fffmmm"), "year": [2000, 2010, 2020] * 2}
    tables = table([[10], [13], [17], [5], [6], [8]], groups)
    gaps = tables.contrast("all", "year=2000").query("state == 'total'")
    assert gaps[["sex", "year", "years"]].to_numpy().tolist() == [
        *(["f", 2010, 3], ["f", 2020, 7], ["m", 2010, 1], ["m", 2020, 3])
    ]
    gaps = tables.contrast("all", "sex=m,year=2000").query("state == 'total'")
    assert list(gaps["years"]) == [5, 8, 12, 1, 3]
