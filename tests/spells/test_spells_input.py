import pandas as pd
import pytest

import mslt

from support import frame, noted, years

HEADER = "id,age_start,age_end,from,to\n"
OTHERS = ["8,50,70,H,dead", "9,50,55,H,U", "9,55,70,U,dead"]


def table(*rows, **options):
    return mslt.from_spells(frame(HEADER + "\n".join([*rows, *OTHERS])), ages="50:50", **options)


def counted(*rows, **options):
    events = table(*rows, **options).details["events"]
    return {(r["from"], r["to"]): (r["events"], r["exposure"]) for _, r in events.iterrows()}


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        (["1,60,62,H,dead", "1,60,62,H,dead"], "repeats another row (1)"),
        (["1,60,62,H,dead", "1,62,64,dead,"], "after an absorbing state (1)"),
        (["1,60,62,H,dead", "2,61,61,H,"], "no length (1)"),
        (["1,60,62,H,dead", "2,40,45,H,dead"], "outside the table's ages (1)"),
        (["1,60,62,H,U", "1,62,62,U,dead"], "several moves at one exact age"),
        (["1,62,62,H,dead", "1,62,62,U,H", "1,60,62,H,U"], "joined to the spell before (2)"),
        (["1,60,61,H,H", "1,61,62,H,dead"], "counts as censored"),
        (["1,60,61,H,censored", "1,65,66,H,dead"], "not observed"),
        (["1,60,61,h ,", "1,61,62,H,Dead"], "one label"),
    ],
)
def test_untidy_rows_are_noted_and_change_nothing(rows, note):
    assert counted(*rows) == counted("1,60,62,H,dead")
    found = table(*rows)
    assert noted(found.notes, note)
    assert found.details["rows"]["rows"].sum() == len(rows) + len(OTHERS)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (["1,60,63,H,U", "1,62,64,U,"], ["lines 2, 3", "person 1", "overlap"]),
        (["1,60,63,H,U", "1,60,63,H,"], ["lines 2, 3", "overlap"]),
        (["1,60,63,H,", "1,61,61,H,U"], ["overlap"]),
        (["1,60,62,H,U", "1,62,64,H,"], ["person 1", "starts in H"]),
        (["1,60,62,H,", "1,62,64,U,"], ["person 1", "starts in U"]),
        (["1,60,62,H,dead", "1,63,64,H,"], ["person 1", "after dead"]),
        (["1,60,62,dead,H"], ["person 1", "after dead"]),
        (["1,60,62,H,", "1,62,62,U,dead"], ["do not follow"]),
        (["1,62,60,H,"], ["line 2", "age_end", "before"]),
        (["1,60,,H,"], ["line 2", "age_end", "blank"]),
        (["1,-1,5,H,"], ["line 2", "before birth"]),
        (["1,sixty,62,H,"], ["line 2", "sixty"]),
        ([",60,62,H,"], ["line 2", "id"]),
        (["1,60,62,,U"], ["line 2", "from"]),
        (["1,60,62,H,deda"], ["deda", "--absorbing"]),
        (["1,60,62,total,"], ["total"]),
    ],
)
def test_broken_histories_are_refused(cli, write, rows, words):
    assert cli("spells", write(HEADER + "\n".join([*rows, *OTHERS]))).refused(*words)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--method aalen-johansen --close open", ["--close open", "needs rates"]),
        ("--method aalen-johansen --max-duration 2", ["--max-duration"]),
        ("--method aalen-johansen --sparse nearest", ["--sparse nearest"]),
        ("--first-spell new", ["--max-duration"]),
        ("--first-spell unknown --max-duration 2", ["--radix"]),
        ("--max-duration 3 --width 2", ["multiple"]),
        ("--max-duration 2 --duration-in X", ["'X'", "H, U"]),
        ("--cluster id", ["--draws"]),
        ("--ages 80", ["ended by 70"]),
        ("--ages 80:90", ["no row is left", "outside the table"]),
        ("--ages 80:90 --method aalen-johansen", ["no row is left", "outside the table"]),
        ("--ages 50:53 --width 2", ["whole steps"]),
        ("--ages x", ["--ages"]),
        ("--width 0", ["--width"]),
        ("--width 1e-9", ["limit"]),
        ("--absorbing none", ["--close stop"]),
        ("--radix X=1", ["'X'"]),
        ("--by sex", ["sex"]),
    ],
)
def test_flags_that_cannot_apply_are_refused(cli, write, flags, words):
    assert cli("spells", write(HEADER + "\n".join(OTHERS)), *flags.split()).refused(*words)


def test_other_layouts_point_to_their_command(cli, write):
    assert cli("spells", write("id,age,state\n1,60,H")).refused("age_start", "mslt panel")


def test_na_is_censoring_unless_it_is_a_state(cli, write):
    rows = HEADER + "1,0,4,{0},NA\n2,0,2,{0},dead\n"
    assert years(mslt.from_spells(write(rows.format("A")))) == pytest.approx(6)
    with_state = mslt.from_spells(write(rows.format("A") + "1,4,5,NA,dead"))
    assert with_state.states == ("A", "NA")


def test_an_unseen_change_of_state_is_warned_about():
    assert noted(table("1,60,61,H,", "1,62,63,U,").notes, "Warning", "unseen", "row 1")


def test_a_chosen_absorbing_state_ends_each_history():
    rows = "1,60,62,H,U", "1,62,63,U,H", "1,63,69,H,dead"
    assert counted(*rows, absorbing="U,dead") == {("H", "U"): (2, 27), ("H", "dead"): (1, 27)}


def test_dates_give_ages():
    data = pd.DataFrame(
        {
            "person": ["a", "A"],
            "birth": ["1940-03-01", "1944-03-01"],
            "date_start": ["2000-03-01", "2004-03-01"],
            "date_end": ["2004-03-01", "2012-03-01"],
            "from": "alive",
            "to": "dead",
        }
    )
    found = mslt.from_spells(data, id="person", method="aalen-johansen").expectancy().iloc[0]
    assert (found["age"], found["years"]) == pytest.approx((60, 6))


def test_weights_on_any_scale_give_the_same_table():
    data = frame(HEADER + "1,0,1,A,dead\n2,0,1,A,\n3,0,1,A,\n4,0,1,A,dead")
    for scale in (1, 1e6):
        weighted = data.assign(w=[scale, scale, 2 * scale, 0])
        assert years(mslt.from_spells(weighted, weight="w")) == pytest.approx(4)


def test_ages_in_other_units_are_warned_about():
    found = mslt.from_spells(frame(HEADER + "1,600,840,A,dead"), width=12)
    assert noted(found.notes, "Warning", "--time-unit")
