import pytest

from mslt import MsltError
from mslt.inputs.clock import Clock
from mslt.inputs.histories import VisitColumns, read_histories
from mslt.inputs.records import AFTER_END, ALIVE, UNKNOWN
from mslt.io.reading import read

from support import noted


@pytest.fixture
def histories(write):
    def read_rows(rows, header="id,age,state", missing=None, columns=None, **settings):
        sheet = read(write("\n".join([header, *rows.split()])), missing=missing)
        return read_histories(sheet, VisitColumns(**columns or {}), **settings)

    return read_rows


def test_rows_are_sorted_by_person_and_age(histories):
    found = histories("10,64,U 10,60,H 9,61,U 10,62,H 9,62,H")
    assert found.people.names == ["9", "10"]
    assert found.age.tolist() == [61, 62, 60, 62, 64]
    assert found.rows.tolist() == [2, 4, 1, 3, 0]
    assert found.has_next.tolist() == [True, False, True, True, False]


def test_identifiers_that_differ_in_case_are_two_people(histories):
    assert len(histories("aB,60,H aB,61,dead Ab,60,H Ab,61,dead").people.names) == 2


def test_a_repeated_row_counts_once_and_a_blank_gives_way(histories):
    found = histories("1,60, 1,60,H 1,60,H 1,61,dead 1,,H")
    assert found.state.tolist() == [0, 1]
    assert found.account.left_out == {"no age": 1, "repeats another row": 2}
    assert found.account.frame()["rows"].sum() == 5


def test_conflicting_rows_are_refused_with_both_lines(histories):
    with pytest.raises(MsltError, match=r"lines 2, 4 \(person 1\).*differ in state"):
        histories("1,60,H 1,61,U 1,60,U", absorbing="none")
    with pytest.raises(MsltError, match="differ in income"):
        histories(
            "1,60,H,5 1,60,H,6 1,61,dead,", "id,age,state,income", columns={"others": ["income"]}
        )


def test_life_after_death_is_refused_and_a_second_death_is_not_counted(histories):
    with pytest.raises(MsltError, match=r"lines 3, 4 \(person 7\).*H at age 62 follows dead"):
        histories("7,60,H 7,61,dead 7,62,H")
    found = histories("7,60,H 7,61,D 7,62,D 7,63,")
    assert found.states.absorbing == ("D",)
    assert found.account.left_out == {AFTER_END: 2}


def test_missing_states_are_kept_as_unknown(histories):
    rows = "1,60,H 1,61,NA 1,62,-9 1,63,alive 1,64,dead"
    found = histories(rows, missing="-9", alive="alive")
    assert found.state.tolist() == [0, UNKNOWN, UNKNOWN, ALIVE, 1]


@pytest.mark.parametrize("code", ["-9", "refused"])
def test_a_code_for_no_answer_is_never_a_silent_state(histories, code):
    found = histories(f"1,60,H 1,61,{code} 1,62,dead")
    assert noted(found.sheet.notes, "Warning", f"--missing={code}")


def test_ages_may_come_from_dates(histories):
    rows = "1,dead,1940-01-01,2004-01-01 1,H,,2000-01-01"
    found = histories(rows, "id,state,born,seen", columns={"clock": Clock("born"), "date": "seen"})
    assert (found.state.tolist(), found.age.round(9).tolist()) == ([0, 1], [60, 64])


def test_spell_columns_point_to_the_right_command(histories):
    with pytest.raises(MsltError, match=r"age_start.*Needed: id, age, state.*mslt spells"):
        histories("1,60,61,H,dead", "id,age_start,age_end,from,to")
