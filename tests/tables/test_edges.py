"""A life table's open group under a change, and side files that say less than they seem to."""

import numpy as np
import pandas as pd
import pytest

import mslt

from support import noted, pick, years

both = pytest.mark.parametrize("build", [mslt.from_rates, mslt.from_probabilities])


def life_table(left):
    return pd.DataFrame({"age": ["80-84", "85+"], "qx": [0.4, 1], "ex": [None, left]})


@both
@pytest.mark.parametrize("left", [4, 6])
@pytest.mark.parametrize("factor", [0.5, 1, 2])
def test_an_open_group_has_a_constant_rate_which_a_what_if_scales(build, left, factor):
    changed = build(life_table(left)).what_if(f"alive:dead={factor}")
    for age in (85, 87, 97):
        assert years(changed, at=age) == pytest.approx(left / factor)
    lived = left / factor * -np.expm1(-3 * factor / left)
    assert years(changed, at=85, until=88) == pytest.approx(lived)


@both
def test_calibration_reaches_an_open_group(build):
    assert years(build(life_table(6)).calibrate(life_table(4)), at=85) == pytest.approx(4)


def test_a_last_row_of_certain_death_is_said_to_stay():
    table = mslt.from_probabilities(pd.DataFrame({"age": [0, 1], "qx": [0.75, 1]}))
    changed = table.what_if("alive:dead=0.5")
    assert years(changed) == pytest.approx(1)
    assert noted(changed.notes, "Everyone still dies")


RATES = pd.DataFrame(
    [(age, *move) for age in (70, 75, 80) for move in [("well", "ill", 0.1), ("ill", "dead", 0.2)]],
    columns=["age", "from", "to", "rate"],
)


def test_shares_that_leave_out_the_rest_get_a_warning():
    assert noted(mslt.from_rates(RATES, radix="ill=0.1").notes, "Warning", "nobody starts in well")
    for radix, expected in (("ill=0.1,well=0.9", 14), ("ill=0.1,well=0", 5), ("ill", 5)):
        table = mslt.from_rates(RATES, radix=radix)
        assert years(table) == pytest.approx(expected)
        assert not noted(table.notes, "nobody starts")


def test_a_mix_for_several_ages_is_told_to_keep_the_first():
    mix = pd.DataFrame({"age": [70, 75], "well": [0.9, 0.5], "ill": [0.1, 0.5]})
    with pytest.raises(mslt.MsltError, match="Keep those of the table's first age"):
        mslt.from_rates(RATES, radix=mix)
    assert years(mslt.from_rates(RATES, radix=mix[:1])) == pytest.approx(14)


@pytest.mark.parametrize(
    ("ages", "amounts", "expected", "is_warned"),
    [
        (["70-74"], [1], 10, True),
        (["70-74", "80-84"], [1, 1], 10, True),
        (["70-74", "75"], [1, 0], -10 * np.expm1(-0.5), False),
        (["70"], [1], 10, False),
        (["70-74", "75-79", "80-84"], [1, 1, 1], 10, False),
    ],
)
def test_a_reward_that_outlasts_its_age_group_gets_a_warning(
    cli, tmp_path, ages, amounts, expected, is_warned
):
    RATES.to_csv(rates := tmp_path / "rates.csv", index=False)
    rewards = pd.DataFrame({"age": ages, "from": "well", "reward": amounts})
    rewards.to_csv(path := tmp_path / "rewards.csv", index=False)
    run = cli("rates", rates, "--measure", "reward", "--rewards", path)
    assert ("age group ends at 75" in run.err) == is_warned
    found = mslt.from_rates(RATES).measure("reward", rewards=rewards)
    assert pick(found, start="well")["value"] == pytest.approx(expected)
