"""What `inspect` shows, and that the commands which it offers give the right numbers."""

import io
import shlex
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import mslt

from support import noted, pick

AGES = np.arange(111)
MX = 0.0005 + np.exp(-10 + 0.09 * AGES)
QX = np.append(-np.expm1(-MX[:-1]), 1)
LX = 1e5 * np.append(1, np.cumprod(1 - QX[:-1]))
E0 = 0.5 + LX[1:].sum() / 1e5
# Rates of 0.2 from well to ill, 0.1 from well to dead, and 0.5 from ill to dead.
WELL = 1 / 0.3 + (0.2 / 0.3) / 0.5


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def by_age(header, *rows):
    return "\n".join([header, *(f"{age},{row}" for age in (50, 55, 60) for row in rows)])


@pytest.fixture
def offers(cli, write):
    """Return the lines that start with `mslt `, each as its words."""

    def run(text, *flags, name="input.csv"):
        shown = cli("inspect", write(text, name), *flags)
        assert (shown.status, shown.err) == (0, "")
        lines = [line for line in shown.out.splitlines() if line.startswith("mslt ")]
        assert len(lines) <= 3
        assert not lines or shown.out.splitlines()[-len(lines) :] == lines
        return [shlex.split(line)[1:] for line in lines]

    return run


def first_total(cli, words, **labels):
    rows = cli(*words, "--format", "csv").frame.query("state == 'total'")
    return (pick(rows, **labels) if labels else rows.iloc[0])["years"]


LIFE_TABLES = {
    "usual names": table(age=AGES, qx=QX),
    "per 1,000": table(Edad=AGES, Hombres=QX * 1000, Mujeres=QX * 1000),
    "survivors": table(vek=AGES, a=LX),
    "deaths of a life table": table(age=AGES, dx=LX * QX),
    "survival": table(age=AGES, a=1 - QX),
    "a column for each year": table(age=AGES, X2019=QX, X2020=QX),
    "a column for each age": pd.DataFrame([QX, QX], ["a", "b"]).rename_axis("region").to_csv(),
    "a column for each sex": table(x=AGES, qx_f=QX, qx_m=QX),
    "no header": table(a=AGES, b=QX).partition("\n")[2],
    "a name twice": table(age=AGES, qx=QX, other=QX).replace("other", "qx"),
    "a rate on another scale": table(age=AGES, qx=QX, mortality_rate=MX * 1e5),
    "a group with a comma": table(
        **{"Area, name": np.repeat(["a b", "c"], 111), "age": [*AGES] * 2, "qx": [*QX] * 2}
    ),
}


@pytest.mark.parametrize("kind", LIFE_TABLES)
def test_life_tables(cli, offers, kind):
    # They differ in the years after 110, which hardly anyone reaches.
    first = offers(LIFE_TABLES[kind], name="a table's rows.csv")[0]
    assert first_total(cli, first) == pytest.approx(E0, abs=0.01)


@pytest.mark.parametrize("names", ["A,P,D,Y", "alter,year,Dx,Ex", "age,per,dt,risk"])
def test_counts_are_not_taken_for_groups_or_probabilities(cli, offers, names):
    rows = [
        f"{age},{year},{deaths},{deaths * (year - 1990)}"
        for year in (2000, 2010)
        for age, deaths in zip(range(0, 100, 5), range(20, 40), strict=True)
    ]
    first = offers("\n".join([names, *rows]))[0]
    found = cli(*first, "--format", "csv").frame.query("state == 'total' and start == 'all'")
    assert list(found["years"]) == pytest.approx([10, 20])


@pytest.mark.parametrize(
    "text",
    [
        by_age("alter,von,nach,wert", "well,ill,0.2", "well,dead,0.1", "ill,dead,0.5"),
        by_age("x,next,now,estimate", "ill,well,0.2", "dead,well,0.1", "dead,ill,0.5"),
        by_age("age,transition,value", "well->ill,0.2", "well->dead,0.1", "ill->dead,0.5"),
        by_age("age,from,to,d,at_risk", "well,ill,20,100", "well,dead,10,100", "ill,dead,5,10"),
        by_age("age,well_ill,well_dead,ill_dead", "0.2,0.1,0.5"),
        "from,to,50,55,60\nwell,ill,0.2,0.2,0.2\nwell,dead,0.1,0.1,0.1\nill,dead,0.5,0.5,0.5",
        by_age(
            "age,from,to,0,5,10", "well,ill,.2,.2,.2", "well,dead,.1,.1,.1", "ill,dead,.5,.5,.5"
        ),
        ",well,ill,dead\nwell,-0.3,0.2,0.1\nill,0,-0.5,0.5\ndead,0,0,0",
    ],
)
def test_rates_of_moves(cli, offers, text):
    assert first_total(cli, offers(text)[0], start="well") == pytest.approx(WELL)


def test_states_numbered_from_0_are_no_parities(cli, offers):
    first = offers(by_age("age,from,to,rate", "0,1,0.2", "0,2,0.1", "1,2,0.5"))[0]
    assert first_total(cli, first, start=0) == pytest.approx(WELL)


def test_parities_stop_at_the_last_age(cli, offers):
    first = offers("x,m1x,m2x\n" + "\n".join(f"{age},0.1,0.2" for age in range(15, 50)))[0]
    assert first_total(cli, first, start=0) == pytest.approx(35)


@pytest.mark.parametrize(
    "text",
    [
        by_age("age,from,to,rate", "1,1,0.8", "1,2,0.2"),
        by_age("age,now,well,dead", "well,80,20", "dead,0,100"),
        by_age("age,HH,HI,HD,II,ID", "0.5,0.3,0.2,0.8,0.2"),
    ],
)
def test_sums_show_probabilities_whatever_they_are_called(cli, offers, text):
    (only,) = offers(text)
    assert only[0] == "probabilities"
    assert first_total(cli, only) == pytest.approx(5 * (1 / 0.2 - 0.5))


def test_where_the_values_do_not_decide_both_readings_are_offered(write):
    found = mslt.inspect(write(table(age=AGES[:90], a=MX[:90])))
    assert [line.split()[-1] for line in found.commands] == ["qx=a", "mx=a"]
    assert "probabilities of dying" in found.readings[0]
    assert "death rates" in found.readings[1]


def test_a_guess_that_gives_no_human_life_span_is_not_offered(offers):
    assert offers(table(age=AGES, rare_cause=MX / 100)) == []


def test_prevalence_in_per_cent(cli, offers):
    first = offers(table(age=AGES, qx=QX, limited=np.resize([24.9, 25, 25.1], 111)))[0]
    rows = cli(*first, "--format", "csv").frame
    assert pick(rows, state="unhealthy")["years"] == pytest.approx(E0 / 4, abs=0.01)


def people(header, stays, dies):
    """Of 100 people, 80 have the rows `stays` and 20 the rows `dies`."""
    rows = (row.format(n) for n in range(100) for row in (stays if n % 5 else dies))
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("text", "command", "expected"),
    [
        # 20 deaths in 180 years.
        (people("subject,entry,exit,status", ["{},70,72,0"], ["{},70,71,1"]), "spells", 9),
        (people("months,E", ["6,0"], ["3,1"]), "spells", 9 / 4),
        (
            people("patient,age,health", ["{},70,a", "{},72,a"], ["{},70,a", "{},72,dead"]),
            "panel",
            2 / 0.2 - 1,
        ),
        (
            people("hhidpn,r1age,r2age,r1adl,r2adl", ["{},70,72,a,a"], ["{},70,72,a,dead"]),
            "panel",
            9,
        ),
    ],
    ids=["spells", "survival", "visits", "waves"],
)
def test_records(cli, offers, text, command, expected):
    first = offers(text)[0]
    assert first[0] == command
    if command == "spells":
        first += ["--ages", "70:70" if "entry" in text else "0:0"]
    assert first_total(cli, first) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "flag"), [("cohort", "--absorbing"), ("census", "--close"), ("areas", "--keep-going")]
)
def test_the_usual_remedies_are_applied(name, flag):
    rows = mslt.datasets.load(name)
    rows = rows.query("area in ('A03', 'A04')") if name == "areas" else rows
    assert flag in mslt.inspect(rows).commands[0].split()


def test_a_column_for_each_cause(cli, offers):
    first = offers(by_age("age,population,cancer,heart", "100,5,15"))[0]
    assert first_total(cli, first) == pytest.approx(5)


def test_what_is_shown(write):
    text = "A title\n\nsex,vek,a,remark\n" + "\n".join(
        f"{sex},{age},{qx},x" for sex in "fm" for age, qx in zip(AGES, QX, strict=True)
    )
    found = mslt.inspect(write(text))
    assert found.rows == 222
    assert noted(found.notes, "line 3")
    assert list(found.columns["position"]) == ["#1", "#2", "#3", "#4"]
    assert list(found.columns["part"]) == ["group", "age", "qx", ""]
    assert pick(found.columns, name="a")["why"] == "it rises with age to exactly 1"
    assert found.groups == {"sex": ("f", "m")}
    assert not found.problems
    assert f"2 tables, with {E0:.2f} years" in found.readings[0]


def test_sheets_with_a_table_come_first(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Table": [1, 2], "Title": ["A", "B"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        pd.DataFrame({"age": AGES, "qx": QX}).to_excel(book, sheet_name="Table 1", index=False)
    found = mslt.inspect(tmp_path / "book.xlsx")
    assert found.sheets == ("Notes", "Table 1")
    assert found.commands[0].endswith('--sheet "Table 1"')


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age,qx\n0,0.2\n1,-0.1\n2,1", ["line 3", "negative"]),
        ("age,deaths\n0,20\n1,10", ["--exposure FILE"]),
        ("age,prevalence\n0,0.2\n1,0.3", ["--mortality FILE"]),
        ("name,colour\na,red\nb,blue", ["No command fits"]),
        ("age,qx", ["No command fits"]),
    ],
)
def test_a_command_that_would_fail_is_not_offered(write, text, words):
    found = mslt.inspect(write(text))
    assert found.commands == ()
    assert noted(found.problems, *words)


def test_warnings_are_shown_and_not_raised(write):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = mslt.inspect(write("sex,Age reached,qx\nf,0,0.2\nf,1,1\nm,0,0.2\nm,1,1"))
    assert noted(found.problems, "exact ages")


def test_the_users_flags_are_kept(cli, offers, write):
    exposures = write("age,exposure\n0,100\n1,100", "exposures.csv")
    text = "sex,age,deaths\nf,0,10\nf,1,10\nm,0,20\nm,1,20"
    first = offers(text, "--where", "sex=m", "--exposure", exposures)[0]
    assert first_total(cli, first) == pytest.approx(5)


def test_a_frame_and_a_pipe(cli, monkeypatch):
    rows = pd.DataFrame({"age": AGES, "a": QX})
    assert mslt.inspect(rows).commands[0] == "mslt rates FILE --column qx=a"
    piped = io.TextIOWrapper(io.BytesIO(rows.to_csv(index=False).encode()))
    monkeypatch.setattr(sys, "stdin", piped)
    assert cli("inspect", "-").out.endswith("mslt rates - --column qx=a\n")


def test_text_in_a_file_cannot_pose_as_a_command(offers):
    name = '"x\nmslt $(rm) `y`\x1b"'
    (only,) = offers(table(age=AGES, a=QX).replace("age,a", f"age,{name}"))
    assert only[0] == "rates"


def test_each_count_of_deaths_goes_with_its_own_exposure(cli, offers):
    commands = offers(by_age("age,D.ill,D.well,Y.well,Y.ill", "10,20,400,50"))
    assert [first_total(cli, words) for words in commands] == pytest.approx([5, 20])


def test_of_a_select_table_only_the_ultimate_rates_hold_for_life(cli, offers):
    select = {str(year): np.append(QX[:-1] * (0.8 + year / 10), 1) for year in range(3)}
    (only,) = offers(table(age=AGES, **select))
    assert first_total(cli, only) == pytest.approx(E0)
