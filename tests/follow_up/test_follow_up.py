"""Time at risk never depends on the outcome, in any method that follows people."""

import datetime
import itertools

import ageing_survey
import numpy as np
import pandas as pd
import pytest

import mslt
from mslt.commands import METHODS

from support import frame, noted, pick, years

FOLLOWING = [c.name for c in METHODS.values() if any(o.name == "follow_up_end" for o in c.options)]
every_command = pytest.mark.parametrize("command", FOLLOWING)
both_panels = pytest.mark.parametrize("command", ["panel", "hazards"])


def visits(*histories, **constants):
    """Rows for (people, ages of visits, age at death or None), all born in 1940."""
    rows, first = [], 0
    for people, ages, death in histories:
        own = [*((age, "alive") for age in ages), *[(death, "dead")] * (death is not None)]
        rows += [(id, *row) for id in range(first, first + people) for row in own]
        first += people
    found = pd.DataFrame(rows, columns=["id", "age", "state"])
    return found.assign(year=1940 + found["age"], **constants)


def table(command, data, **flags):
    """Fit constant mortality to the visits, or to the spells that they amount to."""
    if command != "spells":
        fit = {"panel": mslt.fit_panel, "hazards": mslt.fit_hazards}[command]
        step = {"step": 2} if command == "panel" else {}
        return fit(data, "1", draws=0, **step, **flags).life_table()
    first, last = (
        data.drop_duplicates("id", keep=keep).set_index("id") for keep in ("first", "last")
    )
    time = {"date": ("date_start", "date_end")}.get(flags.get("date"), ("age_start", "age_end"))
    column = flags.pop("date", None) or flags.pop("age", "age")
    flags.pop("birth", None)
    spells = first.assign(**{time[0]: first[column], time[1]: last[column], "from": "alive"})
    spells = spells.assign(to=last["state"].where(last["state"] == "dead")).reset_index()
    youngest = 70.5 if flags.get("completed_years") else 70
    return mslt.from_spells(spells, **{"ages": (youngest, youngest), "width": 1} | flags)


def codes(result):
    return {note.code for note in result.notes if note.is_warning}


# A fifth die in each two years, at the middle, so 9 years are left. Interviews stop at 72.
LATE = (200, [70], 71), (160, [70, 72], 73), (640, [70, 72], None)
WHOLE = (200, [70], 71), (160, [70, 72], 73), (640, [70, 72, 74], None)


@every_command
@pytest.mark.parametrize(
    "flags",
    [
        {"follow_up_end": 74},
        {"follow_up_end": "72"},
        {"follow_up_end": "last-wave"},
        {"follow_up_end": "traced"},
        {"follow_up_end": 2014, "year": "year"},
        {"follow_up_end": "2014-01-01", "year": "year"},
        {"follow_up_end": datetime.date(2012, 1, 1), "year": "year"},
        {"follow_up_end": "linked", "year": "year"},
    ],
    ids=str,
)
def test_every_form_of_the_end_mends_late_deaths(command, flags):
    found = table(command, visits(*LATE, traced=74, linked="2014-01-01"), **flags)
    assert years(found) == pytest.approx(9)
    assert not codes(found)


@every_command
def test_late_deaths_get_a_warning_and_timely_ones_none(command):
    late = table(command, visits(*LATE))
    assert noted(late.notes, "Warning", "160 deaths", "--follow-up-end", "drop-outs")
    assert not codes(table(command, visits(*WHOLE)))


@every_command
def test_an_early_end_cuts_survivors_too(command):
    data = visits((200, [70], 71), (400, [70, 72], 73), (400, [70, 72, 74], None))
    assert years(table(command, data, follow_up_end=72)) == pytest.approx(9)


@every_command
def test_an_end_beyond_the_tracing_gets_a_warning(command):
    found = table(command, visits(*WHOLE), follow_up_end=78)
    assert noted(found.notes, "Warning", "--follow-up-end", "immortal")


@every_command
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"follow_up_end": 2014}, "year=.year"),
        ({"follow_up_end": 60}, "leaves nobody"),
        ({"follow_up_end": "soon"}, "not understood"),
        ({"follow_up_end": "01/02/2014", "year": "year"}, "not understood"),
        ({"follow_up_end": "year"}, "differs from this person"),
        ({"periods": [2010], "year": "year"}, "two or more"),
        ({"periods": "2014,2010", "year": "year"}, "rising order"),
        ({"periods": "2010,2014"}, "needs calendar time"),
    ],
    ids=str,
)
def test_an_end_or_periods_that_make_no_sense_are_refused(command, flags, words):
    if command == "spells" and flags.get("follow_up_end") == "year":
        words = "needs calendar time"
    with pytest.raises(mslt.MsltError, match=words):
        table(command, visits(*LATE), **flags)


@every_command
def test_each_period_has_its_own_mortality(command):
    data = visits((200, [70], 71), (400, [70, 72], 73), (400, [70, 72, 74], None))
    flags = {"year": "year", "periods": "2010,2012,2014"}
    found = table(command, data, **flags, **({"radix": "alive"} if command == "spells" else {}))
    found = found.expectancy().query("start == 'alive' and state == 'total'")
    assert dict(zip(found["period"], found["years"], strict=True)) == pytest.approx(
        {2010: 9, 2012: 3}
    )
    alone = table(command, data, year="year", periods=[2010, 2012])
    assert pick(alone.expectancy(), period=2010, start="alive", state="total")[
        "years"
    ] == pytest.approx(9)


def test_periods_split_the_time_of_a_realistic_survey():
    spells = ageing_survey.spells(600, 1)
    born = 1930 + spells["id"] % 17 + 0.3
    spells["year"] = born + spells["age_start"]
    flags = {"ages": "50:50", "year": "year"}
    bounds = [1970, 2000.5, 2010, 2060]
    events = mslt.from_spells(spells, periods=bounds, radix="healthy", **flags).details["events"]
    for low, high in itertools.pairwise(bounds):
        ended = born + spells["age_end"]
        inside = (ended.clip(low, high) - spells["year"].clip(low, high))[
            spells["from"] == "healthy"
        ]
        died = (spells["from"] == "healthy") & (spells["to"] == "dead") & ended.between(low, high)
        row = pick(events, period=low, to="dead", **{"from": "healthy"})
        assert (row["events"], row["exposure"]) == pytest.approx((died.sum(), inside.sum()))


def test_a_bound_between_visits_gives_each_period_its_part_of_the_time():
    data = visits((10, [70], 71), (20, [70], 73), (30, [70, 74], None))
    model = mslt.fit_hazards(data, "1", year="year", periods="2010,2012,2014", draws=0)
    found = model.life_table().expectancy().query("start == 'alive' and state == 'total'")
    assert found["years"].tolist() == pytest.approx([110 / 10, 80 / 20])


@both_panels
def test_a_saved_model_keeps_its_periods(command, tmp_path):
    fit = METHODS[command].load()
    fit(visits(*WHOLE), "1", year="year", periods="2010,2012,2014", draws=0).save(
        tmp_path / "m.mslt"
    )
    assert set(mslt.load(tmp_path / "m.mslt").life_table().expectancy()["period"]) == {2010, 2012}


@both_panels
def test_a_filter_that_cuts_histories_is_caught_unless_it_cuts_alike(command):
    cut, alike = (table(command, visits(*WHOLE), where=f"year<={last}") for last in (2013, 2012))
    assert noted(cut.notes, "Warning", "--where", "--periods")
    assert not codes(alike)
    # A covariate is often blank in the row of a death.
    data = visits(*WHOLE).eval("married = state == 'alive' or id < 100")
    assert "filter-cuts-histories" in codes(table(command, data, where="married=True"))


def test_a_filter_on_how_spells_end_is_caught():
    spells = ageing_survey.spells(300, 1)
    cut, people = (mslt.from_spells(spells, width=10, where=w) for w in ("age_end<=85", "sex=f"))
    assert "filter-cuts-histories" in codes(cut) - codes(people)


def test_a_death_after_a_break_is_kept_and_the_end_fills_the_break():
    rows = [f"{id},70,72,alive," for id in range(5)] + ["0,73,73,alive,dead"]
    data = frame("\n".join(["id,age_start,age_end,from,to", *rows]))
    assert "deaths-followed-longer" in codes(mslt.from_spells(data, ages="70:70"))
    assert years(mslt.from_spells(data, ages="70:70", follow_up_end=74)) == pytest.approx(19)


@every_command
def test_times_since_entry_in_any_unit(command):
    data = visits(*WHOLE, entry=70)
    for unit, size in (("days", 365.25), ("weeks", 365.25 / 7), ("months", 12)):
        timed = data.assign(time=(data["age"] - 70) * size).drop(columns="age")
        found = table(command, timed, age="time", entry_age="entry", time_unit=unit)
        assert tuple(found.expectancy().iloc[-1][["age", "years"]]) == pytest.approx((70, 9))
    months = data.assign(age=data["age"] * 12)
    assert years(table(command, months, time_unit="months")) == pytest.approx(9)


@both_panels
def test_age_in_a_formula_advances_though_the_age_at_entry_has_that_name(command):
    data, fit = ageing_survey.survey(400, 1), METHODS[command].load()
    entry = data.groupby("id")["age"].transform("first")
    timed = data.assign(age=entry, time=data["age"] - entry)
    own, plain = fit(timed, "age", age="time", entry_age="age", draws=0), fit(data, "age", draws=0)
    np.testing.assert_allclose(own.coefficients["estimate"], plain.coefficients["estimate"], 1e-5)


@every_command
def test_whole_ages_get_a_note_and_the_flag_adds_half_a_year(command):
    assert noted(table(command, visits(*WHOLE)).notes, "--completed-years")
    found = table(command, visits(*WHOLE), completed_years=True, follow_up_end=72.5)
    assert years(found, start="alive") == pytest.approx(9)
    assert not noted(found.notes, "--completed-years")


def dated(data):
    date = (1940 + data["age"]).astype(str) + "-03-01"
    return data.assign(birth="1940-03-01", date=date).drop(columns=["age", "year"])


@every_command
def test_dates_give_the_same_table_and_the_calendar(command):
    data = dated(visits(*LATE))
    found = table(command, data, birth="birth", date="date", follow_up_end="2014-03-01")
    assert years(found) == pytest.approx(9)


@both_panels
def test_columns_of_dates_are_found_and_a_death_needs_no_row(command):
    data = dated(visits(*WHOLE))
    data["death"] = (
        data["date"].where(data["state"] == "dead").groupby(data["id"]).transform("last")
    )
    found = table(command, data[data["state"] != "dead"])
    assert years(found) == pytest.approx(9)
    assert found.details["rows"]["rows"].sum() == (data["state"] != "dead").sum()


@pytest.mark.parametrize(
    ("death", "low", "high"),
    [("2011", 1, 2), ("2010", 0.5, 1), ("2011-02", 1 + 31 / 365, 1 + 59 / 365)],
)
@pytest.mark.parametrize("has_row", [False, True])
def test_a_death_known_by_year_or_month_lies_somewhere_in_it(death, low, high, has_row):
    seen = "2010-07-02" if low == 0.5 else "2010-01-01"
    rows = [
        (1, seen, "alive", death),
        (2, "2010-01-01", "alive", ""),
        (2, "2014-01-01", "alive", ""),
    ]
    rows += [(1, death, "dead", "")] * has_row
    data = pd.DataFrame(rows, columns=["id", "date", "state", "died"]).assign(birth="1940-01-01")
    model = mslt.fit_hazards(
        data, "1", birth="birth", date="date", death=None if has_row else "died", draws=0
    )
    # The likelihood is exp(-m (4 + before)) (1 - exp(-m span)).
    before, span = (0, 1 - 182 / 365) if low == 0.5 else (low, high - low)
    rate = np.log1p(span / (4 + before)) / span
    assert np.exp(model.coefficients["estimate"][0]) == pytest.approx(rate, rel=1e-5)


def test_a_spell_that_ends_in_a_year_of_death_ends_in_the_middle_of_what_is_left():
    data = frame("""
        id,birth,date_start,date_end,from,to
        1,1940-01-01,2010-01-01,2011,alive,dead
        2,1940-01-01,2012-07-02,2012,alive,dead
        3,1940-01-01,2010-01-01,2013-01-01,alive,
    """)
    assert years(mslt.from_spells(data, ages="70:70")) == pytest.approx((1.5 + 0.25 + 3) / 2)


@both_panels
@pytest.mark.parametrize("has_dates", [False, True])
def test_a_wide_file_gives_the_fit_of_the_long_one(command, has_dates):
    data, fit = ageing_survey.survey(400, 1, attrition=0.1), METHODS[command].load()
    flags = {"birth": "birth", "date": "date"} if has_dates else {}
    time = "date" if has_dates else "age"
    data["date"] = 1930.25 + data["age"].round(3)
    wide = data.pivot(index=["id", "sex"], columns="wave", values=[time, "state"])
    wide = wide.set_axis(
        [f"r{wave + 1}{name}" for name, wave in wide.columns], axis=1
    ).reset_index()
    own, long = (
        fit(each.assign(birth=1930.25), "age + sex", draws=0, **flags) for each in (wide, data)
    )
    np.testing.assert_allclose(own.coefficients["estimate"], long.coefficients["estimate"], 1e-6)
    assert codes(own) == codes(long)


@both_panels
def test_a_year_of_death_beside_years_of_interview(command):
    rows = [(2001, 2000, 70, 0, None, None, None)] * 2 + [(None, 2000, 70, 0, 2002, 72, 0)] * 8
    data = pd.DataFrame(
        rows, columns=["radyear", "r1year", "r1age", "r1adl", "r2year", "r2age", "r2adl"]
    )
    assert years(table(command, data, state="adl", year="year", death="radyear")) == pytest.approx(
        9
    )


@pytest.mark.parametrize("command", FOLLOWING)
def test_a_covariate_that_changes_is_named(command):
    is_spells = command == "spells"
    data = ageing_survey.spells(300, 1) if is_spells else ageing_survey.survey(300, 1)
    data["married"] = data["age_start" if is_spells else "age"] < 60 + data["id"] % 30
    for name, changes in (("married", True), ("sex", False)):
        flags = {"by": name, "ages": "70:70"} if is_spells else {"formula": name, "draws": 0}
        found = METHODS[command].load()(data, **flags)
        assert noted(found.notes, "Warning", f"{name} changes within") == changes


@pytest.mark.parametrize("has_visits", [False, True])
def test_dated_onsets_are_told_from_visits(has_visits):
    spells, survey = ageing_survey.spells(600, 1), ageing_survey.survey(600, 1)
    starts = spells.assign(age=spells["age_start"], state=spells["from"])
    last = spells.drop_duplicates("id", keep="last")
    ends = last.assign(age=last["age_end"], state=last["to"].fillna(last["from"]))
    onsets = starts[starts["id"].duplicated()]
    rows = pd.concat([onsets, survey] if has_visits else [starts, ends], ignore_index=True)
    try:
        said = mslt.fit_hazards(rows[["id", "age", "state"]], "1", draws=0).notes
    except mslt.MsltError as error:
        said = [str(error)]
    assert noted(said, "Warning", "If the dates are exact, use mslt", "spells")
    assert not codes(mslt.fit_hazards(ageing_survey.survey(600, 1, jitter=0.9), "1", draws=0))


def test_deaths_are_said_to_be_dated_or_not_where_the_flag_is_wrong():
    for deaths, right, wrong in (("wave", "interval", "dated"), ("dated", "dated", "interval")):
        data = ageing_survey.survey(600, 1, jitter=0.5, deaths=deaths)
        found = [mslt.fit_hazards(data, "1", deaths=each, draws=0).notes for each in (right, wrong)]
        assert [noted(notes, "Warning", "--deaths interval") for notes in found] == [False, True]


def test_drop_outs_are_told_from_people_who_joined_at_a_later_wave():
    data = ageing_survey.survey(1500, 1)
    data = data[(data["id"] % 2 == 0) | (data["wave"] >= 3)]
    data = data[data.groupby("id")["state"].transform("first") != "dead"]
    plain, ended = (
        mslt.fit_hazards(data, "1", draws=0, follow_up_end=end) for end in (None, "last-wave")
    )
    np.testing.assert_allclose(ended.coefficients["estimate"], plain.coefficients["estimate"], 1e-6)
    blind = mslt.fit_hazards(data.drop(columns="wave"), "1", draws=0, follow_up_end="last-wave")
    assert "untraced-drop-outs" in codes(blind) - codes(ended)


@pytest.mark.parametrize("stored", [np.float32(70.1).item(), 70.099998, 70.1000001])
def test_ages_that_differ_by_single_precision_are_equal(stored):
    rows = [(1, 69, "H"), (1, 70.1, "H"), (1, stored, "dead"), (2, 69, "H"), (2, 71, "H")]
    model = mslt.fit_hazards(pd.DataFrame(rows, columns=["id", "age", "state"]), "1", draws=0)
    assert years(model.life_table()) == pytest.approx(3.1, abs=2e-3)
    odd = 61.23456789
    rows = [
        (1, 60, np.float32(odd).item(), "H", "U"),
        (1, odd, stored, "U", "dead"),
        (2, 60, 70.1, "U", ""),
    ]
    spells = pd.DataFrame(rows, columns=["id", "age_start", "age_end", "from", "to"])
    found = mslt.from_spells(spells, method="aalen-johansen", radix="U", ages=60)
    assert years(found) == pytest.approx(10.1)
    assert not noted(found.notes, "break")


def test_a_column_of_durations_is_in_the_unit_of_the_times():
    spells = ageing_survey.spells(300, 1)
    spells["duration"] = np.where(spells["id"].duplicated(), np.nan, 1.5)
    months = spells.assign(**{n: spells[n] * 12 for n in ("age_start", "age_end", "duration")})
    flags = {"ages": "70:80", "max_duration": 3, "sparse": "nearest"}
    pd.testing.assert_frame_equal(
        mslt.from_spells(months, time_unit="months", **flags).details["events"],
        mslt.from_spells(spells, **flags).details["events"],
    )
