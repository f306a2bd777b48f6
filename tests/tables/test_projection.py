"""Survivorship ratios, and the transitions of tables by duration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mslt
from mslt import MsltError

from support import matrix, noted, pick

STATES = ["a", "b"]


def constant(ages, rate=0.01):
    return pd.DataFrame({"age": ages, "mx": rate})


def two_states(ages):
    moves = [("a", "b", 0.03), ("b", "a", 0.05), ("a", "dead", 0.01), ("b", "dead", 0.04)]
    rows = [(x, i, j, rate * (1 + x / 20)) for x in ages for i, j, rate in moves]
    return pd.DataFrame(rows, columns=["age", "from", "to", "rate"])


def test_infants_are_pooled_and_the_last_ratio_has_two_rules():
    table = mslt.from_rates(constant([0, 1, 5, 10, 15]))
    found, p = table.measure("survivorship-ratios"), np.exp(-0.05)
    assert found["age"].tolist() == [0, 5, 10]
    assert_allclose(found["value"], [p, p, p / (1 - p)])
    assert noted(found.attrs["notes"], "pooled into groups that start at 0")
    assert_allclose(table.measure("survivorship-ratios", last_ratio="pooled")["value"], p)


@pytest.mark.parametrize("method", ["exponential", "linear", "single-move"])
def test_ratios_are_those_of_person_years_by_birth(method):
    table = mslt.from_rates(two_states([0, 1, 5, 10, 15]), method=method)
    full = table.to_frame(by_birth=True)
    lived = [matrix(rows, STATES, STATES, "L") for _, rows in full.groupby("age")]
    lived = [lived[0] + lived[1], *lived[2:]]
    for rule, last in ("rogers", lived[2]), ("pooled", lived[2] + lived[3]):
        found = table.measure("survivorship-ratios", last_ratio=rule)
        expected = np.linalg.solve([*lived[:2], last], lived[1:])
        assert_allclose(found["value"], expected.ravel(), atol=1e-12)


def test_groups_that_cannot_be_pooled_are_refused_with_a_way_on():
    uneven = mslt.from_rates(constant([0, 3, 10, 15]))
    with pytest.raises(MsltError, match=r"one width.*measure=.transitions"):
        uneven.measure("survivorship-ratios")
    assert pick(uneven.measure("transitions"), age=3, state="alive")["value"] == pytest.approx(
        np.exp(-0.07)
    )
    abridged = mslt.from_rates(constant([0, 1, 5, 10, 15]))
    with pytest.raises(MsltError, match="Give `at` the start of a group"):
        abridged.measure("survivorship-ratios", at=1)
    assert_allclose(abridged.measure("survivorship-ratios", at=5)["value"], np.exp(-0.05))


def test_a_table_that_stops_has_no_last_ratio_to_choose():
    table = mslt.from_rates(constant([0, 5, 10]), close="stop")
    found = table.measure("survivorship-ratios", last_ratio="pooled")
    assert_allclose(found["value"], [np.exp(-0.05)] * 2)
    assert noted(found.attrs["notes"], "--last-ratio does nothing")
    assert table.measure("survivorship-ratios", until=12)["age"].tolist() == [0]


@pytest.mark.parametrize("name", ["transitions", "survivorship-ratios"])
@pytest.mark.parametrize("close", ["open", "die", "stop"])
@pytest.mark.parametrize("value", ["rate", "probability"])
def test_moves_that_ignore_duration_give_the_ordinary_results(name, close, value):
    rows = two_states(range(5)).rename(columns={"rate": value})
    timed = rows.merge(pd.DataFrame({"duration": ["0", "1", "2+"]}), how="cross")
    plain = mslt.from_rates if value == "rate" else mslt.from_probabilities
    pd.testing.assert_frame_equal(
        mslt.from_durations(timed, radix="a", close=close).measure(name),
        plain(rows, radix="a", close=close).measure(name),
        atol=1e-12,
    )


@pytest.fixture(scope="module")
def sickness():
    """Half the well fall ill each year; 0.4 of the ill die in their first year, and 0.1 later."""
    moves = [("", "well", "ill", 0.5), ("0", "ill", "dead", 0.4), ("1+", "ill", "dead", 0.1)]
    rows = [(age, *move) for age in range(4) for move in moves]
    rows = pd.DataFrame(rows, columns=["age", "duration", "from", "to", "probability"])
    return mslt.from_durations(rows, radix="well", close="stop")


def test_transitions_by_duration_by_hand(sickness):
    found = sickness.measure("duration-transitions", at=2).query("start == 'ill'")
    assert_allclose(found.query("state == 'dead'")["value"], [0.4, 0.1])
    # At 2, 0.25 have just fallen ill and 0.3 have been ill for a year.
    pooled = pick(sickness.measure("transitions"), age=2, start="ill", state="dead")
    assert pooled["value"] == pytest.approx((0.25 * 0.4 + 0.3 * 0.1) / 0.55)


def test_a_duration_tables_ratios_project_its_own_population(sickness):
    states = ["ill", "well"]
    lived = sickness.to_frame().pivot(index="age", columns="state", values="L")[states]
    ratios = sickness.measure("survivorship-ratios")
    for age, rows in ratios.groupby("age"):
        assert_allclose(lived.loc[age] @ matrix(rows, states, states, "value"), lived.loc[age + 1])


def test_a_duration_table_that_stops_has_survivors_at_its_end(sickness):
    last = sickness.measure("duration-table").query("age == 4")
    # The ill at duration 1+ go 0.3, 0.42 and then 0.42 x 0.9 + 0.125 x 0.6.
    assert_allclose(last["l"] / 1e5, [0.0625, 0.453, 0.0625])
    assert not last[["L", "T", "e"]].any(axis=None)
