"""Layouts of clinical and register files, and cohorts that are followed from one event."""

import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

import mslt
from mslt import MsltError, MsltWarning

from support import frame, noted, pick

# Two deaths in 14 years: 6 well and 2 ill with one death each, and 6 more well and censored.
REGISTER = frame("""
    born,entered,onset,death,left
    1940.5,2000.5,2002.5,2004.5,2004.5
    1940.5,2000.5,,2004.5,2006.5
    1940.5,2000.5,,,2006.5
""")
DATED = {"column": "birth=born,date_start=entered", "times": "left", "ages": "60:60"}
CODED = frame("""
    id,agein,ageout,icd
    1,60,62,162
    2,60,63,410
    3,60,64,420
    4,60,66,0
""")
AGES = {"column": "age_start=agein,age_end=ageout", "ages": "60:60"}
CHAINED = frame("""
    id,from,to,time
    1,ill,dead,4
    1,well,ill,2
    2,well,dead,4
    3,well,cens,6
""")


def total(table, start="all"):
    return pick(table.expectancy(), start=start, state="total")["years"]


def counted(table):
    rows = table.details["events"][["from", "to", "events", "exposure"]]
    return {(a, b): (n, years) for a, b, n, years in rows.to_numpy()}


def test_events_given_by_their_dates():
    found = mslt.from_spells(
        REGISTER.assign(**{"from": "well"}), status="ill=onset:when,dead=death:when", **DATED
    )
    assert counted(found) == counted(mslt.from_spells(CHAINED, times="time", ages="0:0"))
    assert counted(found) == {
        ("well", "ill"): (1, 12),
        ("well", "dead"): (1, 12),
        ("ill", "dead"): (1, 2),
    }


def test_all_other_codes_above_zero():
    table = mslt.from_spells(
        CODED, status="lung=icd:162,other=icd:positive", absorbing="lung,other", **AGES
    )
    assert counted(table) == {("event-free", "lung"): (1, 15), ("event-free", "other"): (2, 15)}


@pytest.mark.parametrize(
    ("rows", "flags", "words"),
    [
        (REGISTER, DATED | {"status": "dead=death"}, "dead=death:when"),
        (REGISTER, DATED | {"status": "dead=death:when", "times": None}, "with `times`"),
        (REGISTER.assign(left=2003.5), DATED | {"status": "dead=death:when"}, "after the end"),
        (CODED, AGES | {"status": "icd"}, "dead=icd:positive"),
        (CHAINED, {}, 'add times="time"'),
        (CHAINED.assign(age_start=0), {"times": "time"}, "has the starts"),
        (CODED, {"times": "ageout"}, "needs `status`"),
    ],
)
def test_refusals_name_the_remedy(rows, flags, words):
    with pytest.raises(MsltError, match=words):
        mslt.from_spells(rows, **flags)


def test_a_time_of_zero_may_mean_no_event():
    rows = frame("died,left\n2,2\n0,4")
    flags = {"status": "dead=died:when", "times": "left", "ages": "0:0"}
    with pytest.raises(MsltError, match="died=0"):
        mslt.from_spells(rows, **flags)
    assert total(mslt.from_spells(rows, missing="died=0", **flags)) == pytest.approx(6)


def copies(rows, times=30):
    """Repeat the people, under new identifiers."""
    each = [rows.assign(id=rows["id"] + 10 * n) if "id" in rows else rows for n in range(times)]
    return pd.concat(each, ignore_index=True)


@pytest.mark.parametrize(
    ("rows", "age", "expected"),
    [
        (copies(REGISTER), 60, 14 / 2),
        (copies(CODED).assign(icd=lambda r: r["icd"] * (r.index + 1)), 60, 15 / 3),
        (copies(CODED).replace({"id": {12: 1}, "icd": {410: 162, 420: 162}}), 60, 15 / 3),
        (copies(frame("time,status\n2,1\n3,2\n4,0")), 0, 9 / 2),
        (copies(frame("time,status\n2,1\n3,2\n4,1")), 0, 9),
        (copies(CHAINED).assign(age=70), 0, 6 + 2 / 2),
    ],
    ids=["dates", "many codes", "an id twice", "competing risks", "1 and 2", "ends only"],
)
def test_inspect_offers_a_command(cli, write, rows, age, expected):
    command = mslt.inspect(write(rows.to_csv(index=False))).commands[0]
    found = cli(*shlex.split(command)[1:], "--ages", f"{age}:{age}", "--format", "csv").frame
    start = "well" if "from" in rows else "all"
    assert pick(found, start=start, state="total")["years"] == pytest.approx(expected)


def test_where_the_unit_is_a_guess_both_are_offered():
    commands = mslt.inspect(copies(frame("time,status\n200,1\n300,1\n400,1"))).commands
    assert [line.split()[-1] for line in commands] == ["months", "days"]


def test_a_treatment_that_begins_during_follow_up_is_not_age_in_disguise():
    random = np.random.default_rng(1)
    treated, end = random.exponential(2, 200), random.exponential(3, 200)
    before = {"age_start": 0.0, "age_end": np.minimum(treated, end), "died": end < treated}
    after = {"age_start": treated, "age_end": end, "died": True}
    rows = pd.concat(
        [pd.DataFrame(before).assign(x=0), pd.DataFrame(after).assign(x=1)[end > treated]]
    ).reset_index(names="id")
    with pytest.warns(MsltWarning, match="x changes within"):
        model = mslt.fit_spells(rows, "x", status="died", draws=0)
    sums = rows.assign(years=rows["age_end"] - rows["age_start"]).groupby("x").sum()
    rates = sums["died"] / sums["years"]
    found = pick(model.coefficients, term="x")["estimate"]
    assert found == pytest.approx(np.log(rates[1] / rates[0]))


@pytest.fixture(scope="module")
def transplants():
    """All start in hospital, leave at a rate of 4, and then die at 0.05. Follow-up is 6 years."""
    random = np.random.default_rng(2)
    home = random.exponential(1 / 4, 600)
    death = home + random.exponential(20, 600)
    first = {"from": "hospital", "to": "home", "time": home}
    second = {"from": "home", "to": np.where(death < 6, "dead", ""), "time": np.minimum(death, 6)}
    return pd.concat(map(pd.DataFrame, (first, second))).reset_index(names="id")


def doubts(rows, **flags):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MsltWarning)
        table = mslt.from_spells(rows, times="time", sparse="nearest", **flags)
    return table, [note for note in table.notes if note.is_warning]


def test_a_cohort_from_one_event_is_warned_of_its_mix_and_its_tail(transplants):
    found = doubts(transplants)[1]
    assert noted(found, "--radix hospital=1")
    assert noted(found, "extrapolation", "--close stop")
    table, found = doubts(transplants, radix="hospital=1", close="stop")
    assert not found
    lived = transplants.groupby("from")["time"].mean()
    assert total(table) == pytest.approx(lived["home"], abs=0.02)
    hospital = pick(table.expectancy(), start="all", state="hospital")["years"]
    assert hospital == pytest.approx(lived["hospital"], abs=0.01)


def test_inspect_offers_such_a_cohort_its_restricted_mean(cli, write, transplants):
    command = mslt.inspect(write(transplants.to_csv(index=False))).commands[0]
    found = cli(*shlex.split(command)[1:], "--format", "csv").frame
    lived = transplants.groupby("from")["time"].mean()["home"]
    assert pick(found, start="all", state="total")["years"] == pytest.approx(lived)


@pytest.mark.parametrize("name", ["spells", "cohort"])
def test_ordinary_cohorts_get_neither_warning(name):
    ending = {"absorbing": "circulatory,other"} if name == "cohort" else {}
    table = mslt.from_spells(mslt.datasets.load(name), width=5, **ending)
    assert not {note.code for note in table.notes} & {"common-start", "unseen-tail"}


def test_limits_from_few_people_stay_possible():
    rows = frame("id,age_start,age_end,status\n1,0,0.1,1\n2,0,0.2,1\n3,0,9,1")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MsltWarning)
        table = mslt.from_spells(rows, status="status", ages="0:0", draws=50, seed=1)
        found = pick(table.expectancy(), start="all", state="total")
    assert found["years"] - 4 * found["se"] < found["lower"] == 0
