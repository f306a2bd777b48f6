"""Registers that date deaths roughly, lag behind the survey, or count time in their own way."""

import ageing_survey
import numpy as np
import pandas as pd
import pytest
from follow_up.test_follow_up import LATE, WHOLE, both_panels, codes, every_command, table, visits

import mslt

from support import noted, years


def day(times):
    return (pd.Timestamp("2000-01-01") + pd.to_timedelta(times * 365.25, "D")).dt.strftime("%F")


@pytest.fixture(scope="module")
def traced():
    """A simulated survey with every fault of attendance, and a register. `time` is from 2000."""
    data = ageing_survey.survey(
        8000, 1, jitter=0.4, skip=0.1, attrition=0.1, register=4, entry=(65, 90)
    )
    birth = np.random.default_rng(1).random(8000)[data["id"]] - data.groupby("id")["age"].transform(
        "first"
    )
    return data.assign(time=birth + data["age"], birth=day(birth), date=day(birth + data["age"]))


def total(data, **flags):
    model = mslt.fit_panel(data, "age", draws=0, **flags)
    return years(model.life_table(ages="70:110", radix="healthy"))


@pytest.mark.parametrize("end", [2014, "last-wave"])
def test_years_of_death_give_the_table_of_their_dates(traced, end):
    dates = traced.drop(columns="age")
    rough = dates.assign(date=dates["date"].where(dates["state"] != "dead", dates["date"].str[:4]))
    flags = {"birth": "birth", "date": "date", "follow_up_end": end}
    assert total(rough, **flags) == pytest.approx(total(dates, **flags), abs=0.1)


def test_whole_ages_at_uneven_waves_give_the_table_of_exact_ones(traced):
    whole = traced.assign(age=traced["age"] // 1)
    assert total(whole, follow_up_end="last-wave", completed_years=True) == pytest.approx(
        total(traced, follow_up_end="last-wave"), abs=0.15
    )


@every_command
def test_a_register_that_lags_is_told_and_its_end_mends_it(command):
    # Each month 5 die, until the register stops in 2014. Interviews go on to 2016.
    ages = 70 + (np.arange(48) + 0.5) / 12
    dying = [(5, [70, 72][: 1 + (age > 72)], age) for age in ages]
    lagging = visits(*dying, (760, [70, 72, 74, 76], None))
    for end in (None, 2017):
        found = table(command, lagging, year="year", follow_up_end=end)
        assert noted(found.notes, "after the last death", "--follow-up-end 2013-12-1")
    mended = table(command, lagging, year="year", follow_up_end=2014)
    assert "deaths-stop-early" not in codes(mended)
    assert years(mended) == pytest.approx((760 * 4 + 240 * 2) / 240)


@both_panels
def test_deaths_put_midway_between_waves_are_no_lag(command):
    data = ageing_survey.survey(3000, 1, jitter=0.3, deaths="wave")
    midway = (data["age"] + data["age"].shift()) / 2
    data["age"] = data["age"].where(data["state"] != "dead", midway)
    assert "deaths-stop-early" not in codes(table(command, data))


def test_deaths_that_die_away_are_no_lag():
    times = np.random.default_rng(1).exponential(1, 2000)
    cured = pd.DataFrame({"time": np.append(times, [15] * 2000), "status": [1] * 2000 + [0] * 2000})
    found = mslt.from_spells(cured, status="status", method="aalen-johansen")
    assert "deaths-stop-early" not in codes(found)


def since_entry(unit, end):
    data = visits(*LATE, entry=70, end=end)
    return data.assign(age=(data["age"] - 70) * unit).drop(columns="year")


@every_command
@pytest.mark.parametrize(
    ("unit", "name", "end"),
    [(365.25, "days", 1461), (12, "months", 48), (1, "years", 4), (365.25, "days", 74)],
)
def test_a_column_of_ends_may_be_in_the_unit_of_the_times(command, unit, name, end):
    flags = {"entry_age": "entry", "time_unit": name, "follow_up_end": "end"}
    found = table(command, since_entry(unit, end), **flags)
    assert years(found) == pytest.approx(years(table(command, visits(*WHOLE))))
    assert "end-seems-time" not in codes(found)


@every_command
def test_times_that_could_be_ages_get_a_warning(command):
    flags = {"entry_age": "entry", "time_unit": "months", "follow_up_end": "end"}
    assert "end-seems-time" in codes(table(command, since_entry(12, 90), **flags))


@both_panels
def test_an_end_that_differs_in_its_last_digits_is_one_value(command):
    data = visits(*LATE)
    data["end"] = 74 + 1e-13 * (data.index % 3)
    assert years(table(command, data, follow_up_end="end")) == pytest.approx(9, abs=0.01)


@both_panels
def test_a_late_death_in_its_own_column_is_no_drift_of_the_calendar(command):
    data = visits((200, [70, 72], None), (200, [70, 72, 74, 76], None))
    data["died"] = np.select([data["id"] < 100, data["id"] < 200], [2013, 2015.5], np.nan)
    found = table(command, data, year="year", death="died", follow_up_end=2016)
    assert "calendar-drift" not in codes(found)


def test_a_code_for_no_date_can_be_listed_as_the_error_says():
    data = visits((2, [70, 72], None))
    data["died"] = np.where(data["id"] == 0, "2013-01-01", "9999-12-31")
    flags = {"year": "year", "death": "died", "follow_up_end": 2014}
    with pytest.raises(mslt.MsltError, match=r"no date in .?missing"):
        table("hazards", data, **flags)
    assert years(table("hazards", data, missing="9999-12-31", **flags)) == pytest.approx(
        7, abs=0.01
    )


def test_survival_data_may_have_a_column_of_ages():
    data = pd.DataFrame({"age": 70, "time": [1, 2, 3, 4], "status": [1, 1, 0, 0]})
    by_time = mslt.from_spells(data, status="status", ages=(0, 0))
    assert noted(by_time.notes, "--entry-age age")
    by_age = mslt.from_spells(data, status="status", entry_age="age", ages=(70, 70))
    assert years(by_time) == years(by_age) == pytest.approx(5)


def test_an_early_interview_of_the_last_wave_begins_no_step():
    # Whole ages put the last wave at 73, 74 or 75. A fifth die in each of the two steps before it.
    last = [(people, [70, 72, age], None) for people, age in ((80, 73), (480, 74), (80, 75))]
    found = table("panel", visits(*LATE[:2], *last), follow_up_end="last-wave")
    assert years(found) == pytest.approx(9)
