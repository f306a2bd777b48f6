"""Spells whose moves are told by indicators, and moves that take no time."""

import ageing_survey
import pandas as pd
import pytest

import mslt

from support import frame, noted, pick, years

PEOPLE = frame("""
    age,ill_time,ill,death_time,death
    60,24,1,48,1
    60,72,0,72,1
    60,24,0,24,0
    60,12,1,12,1
""")
SINCE_ENTRY = {"entry_age": "age", "time_unit": "months", "ages": "60:60"}


@pytest.mark.parametrize(
    "names",
    [
        ["from", "to", "Tstart", "Tstop", "status"],
        ["_from", "_to", "_start", "_stop", "_status"],
    ],
    ids=["mstate", "msset"],
)
def test_a_row_for_each_possible_move_gives_the_table_of_the_spells(names):
    spells = ageing_survey.spells(300, 1)
    rows = spells.merge(pd.DataFrame({"risk": ageing_survey.STATES}), how="cross").query(
        "risk != `from`"
    )
    rows = rows.assign(status=(rows["risk"] == rows["to"]) * 1).sample(frac=1, random_state=1)
    long = rows[["id", "from", "risk", "age_start", "age_end", "status"]].set_axis(
        ["id", *names], axis=1
    )
    found, plain = (
        mslt.from_spells(long, status=names[-1], width=10),
        mslt.from_spells(spells, width=10),
    )
    pd.testing.assert_frame_equal(found.details["events"], plain.details["events"])
    assert found.details["rows"]["rows"].sum() == len(long)


@pytest.mark.parametrize(
    "flags",
    [{"status": "ill,death"}, {"status": ["dead=death", "ill"], "times": "death_time,ill_time"}],
)
def test_one_row_per_person(flags):
    events = mslt.from_spells(PEOPLE, **flags, **SINCE_ENTRY).details["events"]
    found = {(r["from"], r["to"]): (r["events"], r["exposure"]) for _, r in events.iterrows()}
    assert found == {
        ("event-free", "ill"): (1, 11),
        ("event-free", "dead"): (2, 11),
        ("ill", "dead"): (1, 2),
    }


def test_plain_survival_data():
    data = PEOPLE[["age", "death_time", "death"]].set_axis(["age", "time", "status"], axis=1)
    assert years(mslt.from_spells(data, status="status", **SINCE_ENTRY)) == pytest.approx(13 / 3)
    with pytest.raises(mslt.MsltError, match="`status`"):
        mslt.from_spells(data)


@pytest.mark.parametrize(
    ("change", "flags", "words"),
    [
        ({"death": 2}, {}, "is no status"),
        ({"ill_time": None}, {}, "leaves ill without a time"),
        ({}, {"times": "age,ill_time,death_time"}, "one column for each"),
        ({"other": 1}, {"status": "other"}, "`times`"),
    ],
)
def test_bad_indicators_are_refused(change, flags, words):
    with pytest.raises(mslt.MsltError, match=words):
        mslt.from_spells(PEOPLE.assign(**change), **{"status": "ill,death"} | flags)


def test_an_indicator_of_death_alone_is_no_unused_status():
    spells = ageing_survey.spells(100, 1)
    found = mslt.from_spells(spells.assign(death=(spells["to"] == "dead") * 1), width=10)
    assert not noted(found.notes, "--status")


def test_moves_at_entry_are_kept_and_the_next_spell_follows():
    data = frame("""
        id,age_start,age_end,from,to
        1,0,4,B,dead
        1,0,0,A,B
        2,0,0,B,dead
        2,0,0,A,B
        3,0,8,A,dead
        4,0,8,A,dead
    """)
    found = mslt.from_spells(data, method="aalen-johansen").expectancy()
    assert [pick(found, start="all", state=s)["years"] for s in "AB"] == pytest.approx(
        [4, 1], abs=1e-5
    )


def test_competing_risks_with_a_code_for_each_event(cli, write):
    # 20 years at risk, two relapses and one death.
    file = write("age_end,cause\n2,1\n3,1\n5,2\n10,0")
    run = ["spells", file, "--ages", "0:0", "--measure", "events", "--format", "csv", "--status"]
    assert cli(*run, "cause").refused("--status relapse=cause:1,dead=cause:2")
    assert cli(*run, "dead=cause:2").refused("has the codes 0, 1, 2")
    found = cli(*run, "relapse=cause:1,dead=cause:2", "--absorbing", "relapse,dead")
    rates = found.frame.set_index("to").eval("events / exposure")
    assert rates.to_dict() == {"relapse": 0.1, "dead": 0.05}
    assert "0 means censored" in found.err
