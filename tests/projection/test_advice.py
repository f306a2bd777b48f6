"""Slips of demographers and actuaries, and the remedies that are offered for them."""

import pandas as pd
import pytest

import mslt

from support import noted

RATES = pd.DataFrame({"age": [60, 65, 70], "mx": [0.01, 0.02, 0.1]})
PEOPLE = pd.DataFrame({"age": [60, 65, 70], "population": [300, 200, 100]})


def test_a_population_of_two_sexes_is_told_how_to_keep_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.concat([PEOPLE.assign(sex="f"), PEOPLE.assign(sex="m", population=1)]).to_csv(
        "people.csv", index=False
    )
    table = mslt.from_rates(RATES)
    with pytest.raises(mslt.MsltError, match=r"people\.csv (--)?where.sex=f"):
        table.project("people.csv", steps=1)
    kept = table.project("people.csv --where sex=f", steps=1)
    assert kept["population"].tolist() == table.project(PEOPLE, steps=1)["population"].tolist()


def test_cohorts_without_years_are_told_of_a_base_year(cli, tmp_path):
    RATES.to_csv(path := tmp_path / "rates.csv", index=False)
    error = cli("rates", path, "--cohort", "1950").err
    assert "--base-year 2020" in error
    assert "--by" not in error
    assert "1950" in cli("rates", path, "--cohort", "1950", "--base-year", "2020").out


def test_projected_totals_are_plotted_by_step():
    table = mslt.from_rates(RATES)
    totals = table.projection_totals(PEOPLE, steps=2).query("state == 'total'")["population"]
    asked = {"measure": "projection-totals", "project": PEOPLE, "steps": 2}
    assert table.plot("trend", **asked).lines[0].get_ydata().tolist() == totals.tolist()
    assert table.plot("groups", **asked).lines[0].get_xdata().tolist() == totals.tolist()


@pytest.mark.parametrize("rate", [0.5, 0.005, -0.4])
@pytest.mark.parametrize("is_curve", [False, True])
def test_a_discount_that_may_be_a_percentage_gets_a_warning(rate, is_curve):
    discount = pd.DataFrame({"term": [1, 5], "spot": [0.001, rate]}) if is_curve else rate
    rewards = pd.DataFrame({"from": ["alive"], "reward": [1]})
    found = mslt.from_rates(RATES).reward(rewards, discount=discount, until=70)
    assert noted(found.attrs["notes"], "Warning", f"give {rate / 100:g}") == (rate != 0.005)
