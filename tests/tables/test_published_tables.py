"""Rogers and Ledent's equation 8: the rates behind a finished multistate table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mslt
from mslt import MsltError

from support import noted, pick, reference, shared

REGIONS = mslt.datasets.load("regions")


def by_start(table):
    return table.expectancy().query("start != 'all'")["years"].to_numpy()


@pytest.mark.parametrize("method", ["exponential", "linear", "single-move"])
@pytest.mark.parametrize("per_birth", [False, True])
def test_our_own_tables_give_back_their_rates(method, per_birth):
    table = mslt.from_rates(REGIONS, method=method)
    full = table.to_frame(by_birth=True)
    full["L"] /= 100_000 if per_birth else 1
    rebuilt = mslt.from_rates(full, method=method if method == "single-move" else None)
    assert_allclose(by_start(rebuilt), by_start(table))
    assert_allclose(rebuilt.measure("rates")["value"], table.measure("rates")["value"], atol=1e-12)
    assert noted(rebuilt.notes, "L is for 1 birth") == per_birth
    assert not noted(rebuilt.notes, "Warning")


def test_a_single_move_table_that_no_other_rates_give():
    # Nobody gets from a to c in one interval, which needs a negative rate if people move twice.
    moves = [("a", "b", 0.1), ("b", "c", 0.1), *((state, "dead", 0.02) for state in "abc")]
    rows = [(age, *move) for age in (0, 5, 10) for move in moves]
    rows = pd.DataFrame(rows, columns=["age", "from", "to", "rate"])
    table = mslt.from_rates(rows, method="single-move")
    full = table.to_frame(by_birth=True)
    with pytest.raises(MsltError, match=r"use method=.single-move"):
        mslt.from_rates(full, method="linear")
    for method in (None, "single-move"):
        assert_allclose(by_start(mslt.from_rates(full, method=method)), by_start(table))


def test_a_table_that_stops_is_rebuilt_up_to_its_last_survivors():
    table = mslt.from_rates(REGIONS, method="linear", close="stop")
    rebuilt = mslt.from_rates(table.to_frame(by_birth=True).query("age <= 85"), close="stop")
    expected = table.expectancy(until=85).query("start != 'all'")["years"]
    assert_allclose(by_start(rebuilt), expected)
    assert noted(rebuilt.notes, "at 85 give only the survivors")


def test_person_years_on_no_known_scale_are_refused():
    full = mslt.from_rates(REGIONS).to_frame(by_birth=True)
    with pytest.raises(MsltError, match="L does not fit l at age 0"):
        mslt.from_rates(full.assign(L=full["L"] / 3))


def test_the_printed_table_of_yugoslavia():
    known, regions = reference("yugoslavia_1961_females"), ["slovenia", "rest_of_yugoslavia"]
    index = pd.MultiIndex.from_product(
        [range(0, 90, 5), regions, regions], names=["age", "start", "state"]
    )
    printed = {name: np.ravel(known["published"][f"{name}x"]) for name in "lL"}
    table = mslt.from_rates(pd.DataFrame(printed, index).reset_index())
    found = table.expectancy()
    for start, row in zip(regions, known["e0_by_summing_published_Lx"], strict=True):
        for state, expected in zip(regions, row, strict=True):
            # l is printed to 0.5 in 100,000, over 85 years.
            assert pick(found, start=start, state=state)["years"] == pytest.approx(
                expected, abs=5e-4
            )
    rates = table.measure("rates").rename(columns={"start": "from", "state": "to"})
    given = pd.read_csv(shared("data/yugoslavia_1961_females.csv")).merge(rates)
    assert_allclose(given["value"], given["events"] / given["exposure"], atol=2e-5)
