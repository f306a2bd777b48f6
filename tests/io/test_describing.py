"""Tables described with flags, and layouts that are recognised without any.

With qx = 0.2, 0.25, 1 people live 0.5 + 0.8 + 0.6 = 1.9 years, and with 0.4, 0.5, 1 they live 1.4.
"""

import re
import shlex
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mslt
from mslt import MsltError

from support import every_method, frame, matrix, noted, pick, years

BY_YEAR = "age,2019,2020\n0,0.2,0.4\n1,0.25,0.5\n2,1,1"
SURVIVORS = "age,a,b,c\n0,100,20,90\n1,80,20,70\n2,60,60,30"


@pytest.fixture
def totals(cli, write):
    """Return the life expectancy of each group, in order."""

    def run(text, flags="", command="rates"):
        rows = cli(command, write(text), *shlex.split(flags), "--format", "csv").frame
        return list(rows.query("start == 'all' and state == 'total'")["years"])

    return run


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (SURVIVORS, "--column lx=a --close die"),
        (SURVIVORS, "--column dx=b"),
        (SURVIVORS, "--column 'lx=#2' --column 'Lx=#4'"),
        ("age,a,b\n0,0.2,1.9\n1,0.25,1.25\n2,1,0.5", "--column qx=a,ex=b"),
        ("age,px\n0,0.8\n1,0.75\n2,0", ""),
        ("age,alive,qx\n0,0.8,0.1\n1,0.75,0.1\n2,0,1", "--column px=alive"),
        ("age,qx,qx\n0,0.4,0.2\n1,0.5,0.25\n2,1,1", "--column 'qx=#3'"),
        ("age,qx,qx\n0,0.4,0.2\n1,0.5,0.25\n2,1,1", "--ignore '#2'"),
        ("age,qx,mx,mx_se\n0,0.2,9,9\n1,0.25,9,9\n2,1,9,9", "--ignore 'mx*'"),
        ("age,qx,age,qx\n0,0.2,2,1\n1,0.25,,", ""),
        ("age,qx,age\n0,0.2,0\n1,0.25,1\n2,1,2", ""),
        ("Age,qx\nyears,rate\n0,0.2\n1,0.25\n2,1", ""),
        ("A title\n0 0.2\n1 0.25\n2 1", "--header none --column 'age=#1,qx=#2'"),
        (BY_YEAR, "--across year --values qx --where year=2019"),
        ("age,value\n0,0.2\n1,0.25\n2,1", "--values qx"),
        ("part,0,1,2\nqx,0.2,0.25,1\nlx,100,80,60", "--across age"),
    ],
)
def test_one_table(totals, text, flags):
    assert totals(text, flags) == pytest.approx([1.9])


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (BY_YEAR, "--across year --values qx --by year"),
        (BY_YEAR.replace(",20", ",qx_20"), "--across year --by year"),
        (BY_YEAR.replace(",20", ",X20"), "--across year --values qx --by year"),
        (BY_YEAR.replace("2019,2020", "qx_f,qx_m"), "--across sex --by sex"),
        (BY_YEAR.replace("2019,2020", "east,west"), "--across region --values qx --by region"),
        (BY_YEAR.replace("2019,2020", "Female,Male"), "--values qx --by sex"),
        ("name,code,0,1,2\na,7,0.2,0.25,1\nb,8,0.4,0.5,1", "--across age --values qx --by name"),
        (
            "code,name,age,east,west\n7,a,0,0.2,0.4\n7,a,1,0.25,0.5\n7,a,2,1,1",
            "--across region --values qx --by region",
        ),
        (",Females,,Males,\n" + "age,qx,age,qx\n0,0.2,0,0.4\n1,0.25,1,0.5\n2,1,2,1", "--by sex"),
        ("age,qx\nFemales,\n0,0.2\n1,0.25\n2,1\nMales,\n0,0.4\n1,0.5\n2,1", "--by sex"),
    ],
)
def test_two_tables(totals, text, flags):
    assert totals(text, flags) == pytest.approx([1.9, 1.4])


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        (SURVIVORS, "--column 'lx=#9'", ["#9", "mslt inspect"]),
        (SURVIVORS, "--column lx=a --ignore d", ["'d'", "--ignore"]),
        (SURVIVORS, "--ignore age,a,b,c", ["leaves no column"]),
        (SURVIVORS, "--header first", ["or none"]),
        (SURVIVORS, "--values qx", ["needs --across"]),
        ("age,qx\n0,0.2\n1,1", "--values qx", ["for qx already", "Leave out --values."]),
        (BY_YEAR, "--across age --values qx", ["already"]),
        (BY_YEAR, "--across year,sex", ["one name"]),
        (BY_YEAR, "--across year --by year", ["qx=value", "mx=value"]),
        (BY_YEAR, "--across year --values qx", ["--by year"]),
        ("age,2019,2019\n0,0.2,0.4\n1,1,1", "--across year --values qx", ["several columns"]),
        ("age,qx,qx\n0,0.4,0.2\n1,1,1", "", ["#2, #3", "mslt inspect"]),
        ("age,a\n0,0.8\n1,1.1\n2,0", "--column px=a", ["line 3", "no probability"]),
        ("age,Px\n0,900\n1,800\n2,850", "", ["no column for mortality"]),
        ("leeft,from,to,rate\n60,a,d,0.1\n65,a,d,0.2", "", ["--column age=leeft"]),
        ("leeft,from,to,rate\n60,a,b,0.1\n60,b,d,0.2", "", ["--column age=leeft"]),
    ],
)
def test_refusals(cli, write, text, flags, words):
    run = cli("rates", write(text), *shlex.split(flags))
    assert run.refused(*words), run.err


@pytest.mark.parametrize(
    ("values", "part", "others"),
    [
        ("0.2 0.25 1", "qx", ["mx"]),
        ("100 80 60", "lx", []),
        ("0.75 0.8 0", "px", []),
    ],
)
def test_a_refusal_offers_every_part_that_fits(cli, write, totals, values, part, others):
    text = "age,a\n" + "\n".join(f"{age},{each}" for age, each in enumerate(values.split()))
    offered = re.findall(r"--column (\w+)=a ", cli("rates", write(text)).err)
    assert offered == [part, *others]
    expected = 0.5 + 0.75 + 0.6 if part == "px" else 1.9
    assert totals(text, f"--column {part}=a --close die") == pytest.approx([expected])


@every_method("across")
def test_every_command_takes_the_flags_that_describe_a_table(cli, write, command):
    if not next(each for each in command.options if each.name == "across").is_shown:
        assert cli(command.name, "model.toml", "--across", "year").status == 2
        return
    path = write("a,b\n1,2\n3,4")
    needed = ["--mortality", path] * any(each.name == "mortality" for each in command.options)
    needed += ["--unhealthy", "ill"] * (command.name == "cross-section")
    assert cli(command.name, path, *needed, "--ignore", "#3").refused("#3", "mslt inspect")


@pytest.mark.parametrize("inside", [False, True])
def test_a_side_file_is_described_in_the_same_words(cli, write, inside):
    prevalence, path = write("age,prevalence\n0,0.5\n1,0.5\n2,0.5"), write(BY_YEAR, "qx.csv")
    flags = "--across year --values qx --where year=2020"
    given = [f"{path} {flags}"] if inside else [path, *flags.replace("--", "--mortality-").split()]
    rows = cli("sullivan", prevalence, "--mortality", *given, "--format", "csv").frame
    assert pick(rows, state="healthy")["years"] == pytest.approx(0.7)


TWO_STATES = "age,from,to,rate\n0,a,dead,0.1\n0,b,dead,0.5"


@pytest.mark.parametrize(
    ("flag", "text", "own", "more", "expected"),
    [
        ("--radix", "kind,n\na,1\nb,3", "--column state=kind,share=n", [], 4),
        (
            "--rewards",
            "from,to,cost\na,,3\nb,,0",
            "--column reward=cost",
            ["--measure", "reward", "--radix", "a"],
            30,
        ),
    ],
)
def test_any_file_takes_flags_after_its_name(cli, write, flag, text, own, more, expected):
    command, path = ["rates", write(TWO_STATES), *more, flag], write(text, "side.csv")
    assert cli(*command, path).refused(f'{flag} "{path} FLAGS"')
    rows = cli(*command, f"{path} {own}", "--format", "csv").frame.query("start == 'all'")
    assert rows["years" if "years" in rows else "value"].iloc[-1] == pytest.approx(expected)
    assert cli(*command, f"{path} {own}", "--out", path).refused("overwritten")
    assert cli(*command, f"{path} {own} --column qx=#1").refused("was not used")


@pytest.mark.parametrize(
    ("name", "cell", "warns"),
    [("Infant", 0.2, True), ("Total", 0.2, False), ("district", 7, False)],
)
def test_a_column_whose_name_is_no_age(name, cell, warns):
    table = mslt.from_rates(
        frame(f"year,{name},1,2\n2019,{cell},0.25,1"), across="age", values="qx"
    )
    assert noted(table.notes, "Warning", name, "no age") == warns


def test_exposures_run_across_as_their_deaths_do(totals, write):
    exposures = write("age,2019,2020\n0,100,50\n1,100,50", "exposures.csv")
    flags = f"--across year --values deaths --exposure {exposures} --by year"
    assert totals("age,2019,2020\n0,10,10\n1,10,10", flags) == pytest.approx([10, 5])


@pytest.mark.parametrize(
    "populations",
    [
        "2000 0+ 1000\n2001 0+ 1200",
        # The border changed on 1 January 2001.
        "2000 0+ 1000\n2001- 0+ 1200\n2001+ 0+ 5000",
    ],
)
def test_january_populations(totals, write, populations):
    path = write(f"Nowhere, Population size (1-year)\nYear Age Population\n{populations}", "p.txt")
    assert totals("Year,Age,deaths\n2000,0+,110", f"--exposure {path}") == pytest.approx([10])


def test_a_year_without_its_second_january_is_refused(cli, write):
    path = write("Population on 1 January\nYear,Age,Population\n2000,0+,1000", "p.csv")
    run = cli("rates", write("Year,Age,deaths\n2000,0+,110"), "--exposure", path)
    assert run.refused("line 2", "1 January")


STEP = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3]])
# Visits to each state, less the half step that mid timing takes from the first.
YEARS = np.linalg.inv(np.eye(2) - STEP[:, :2]) - np.eye(2) / 2
LONG = "H{0}H,0.7\nH{0}I,0.2\nH{0}D,0.1\nI{0}H,0.1\nI{0}I,0.6\nI{0}D,0.3"
ROW = "\n0.7,0.2,0.1,0.1,0.6,0.3"


def named(pattern):
    return ",".join(pattern.format(*move) for move in ("HH", "HI", "HD", "IH", "II", "ID"))


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        ("from,to,probability\n" + LONG.format(","), {}),
        ("kind,probability\n" + LONG.format("->"), {}),
        ("kind,probability\n" + LONG.format("->").replace("H->H", " H->H "), {}),
        ("transition,probability\n" + LONG.format(""), {}),
        *((named(each) + ROW, {}) for each in ("p{}{}", "P{}{}", "{}{}", "{}_{}", "px_{}_to_{}")),
        (f"{named('p{}{}')},{named('se_p{}{}')}{ROW}" + ",0.01" * 6, {}),
        (",H,I,D\nH,0.7,0.2,0.1\nI,0.1,0.6,0.3\nD,0,0,1", {}),
        (",H,I,D\nH,0.7,0.1,0\nI,0.2,0.6,0\nD,0.1,0.3,1", {}),
        ("H,I,D\n0.7,0.2,0.1\n0.1,0.6,0.3\n0,0,1", {}),
        ("state,H,I,D,Total\nH,0.7,0.2,0.1,1\nI,0.1,0.6,0.3,1", {}),
        ("now,to_h,to_i,D\nH,0.7,0.2,0.1\nI,0.1,0.6,0.3", {"across": "to"}),
        ("to,H,I\nH,0.7,0.1\nI,0.2,0.6\nD,0.1,0.3", {"across": "from"}),
    ],
)
def test_a_chain_without_ages(write, text, reading):
    values = {"values": "probability"} if reading else {}
    table = mslt.from_probabilities(write(text), **reading, **values)
    assert_allclose(matrix(table.expectancy(at=0), ["H", "I"], ["H", "I"]), YEARS)
    assert noted(table.notes, "every age from 0")


def test_a_matrix_without_any_labels(write):
    table = mslt.from_probabilities(write("0.7 0.2 0.1\n0.1 0.6 0.3\n0 0 1"), header="none")
    assert_allclose(matrix(table.expectancy(), ["1", "2"], ["1", "2"]), YEARS)


@pytest.mark.parametrize(
    "text",
    [
        ",H,I,D\nH,-0.3,0.2,0.1\nI,0.1,-0.4,0.3\nD,0,0,0",
        ",H,I,D\nH,-0.3,0.1,0\nI,0.2,-0.4,0\nD,0.1,0.3,0",
        ",H,I,D\nH,-,0.2,0.1\nI,0.1,-,0.3",
        "mx_H_to_I,mx_H_to_D,mx_I_to_H,mx_I_to_D,se_mx_H_to_I\n0.2,0.1,0.1,0.3,0.01",
        "from,exposure,H,I,D\nH,10,7,2,1\nI,10,1,,3",
        "HI,HD,IH,ID\n0.2,0.1,0.1,0.3",
    ],
)
def test_rates_without_ages(write, text):
    found = matrix(mslt.from_rates(write(text)).expectancy(), ["H", "I"], ["H", "I"])
    assert_allclose(found, np.linalg.inv([[0.3, -0.2], [-0.1, 0.4]]))


@pytest.mark.parametrize("names", ["AT,BE,DE,EE", "qx_f,qx_m,lx_f,lx_m", "a_b,a_c,d_b,d_c"])
def test_names_that_only_look_like_moves(names):
    with pytest.raises(MsltError, match="no column for mortality"):
        mslt.from_rates(frame(f"age,{names}\n0,0.1,0.1,0.1,0.1\n1,0.2,0.2,0.2,0.2"))


def test_labels_of_moves_stay_groups_if_asked():
    table = mslt.from_rates(frame("age,move,rate\n0,a->b,0.1\n0,b->c,0.2"), by="move")
    assert pick(table.expectancy(), move="a->b", start="all", state="total")[
        "years"
    ] == pytest.approx(10)


BY_AGE = {
    ("H", 80): {"H": 0.6, "I": 0.2, "dead": 0.2},
    ("I", 80): {"I": 0.5, "dead": 0.5},
    ("H", 81): {"dead": 1},
    ("I", 81): {"dead": 1},
}


@pytest.mark.parametrize(
    ("label", "layout"),
    [*product(["{1}::{0}", "{0}_{1}"], ["rows", "columns"]), ("{0}_{1}", "long")],
)
def test_labels_of_age_and_state(write, label, layout):
    def name(state, age):
        return state if state == "dead" else label.format(state, age)

    rows = frame(
        "age,from,to,probability\n"
        + "\n".join(
            f"{age},{name(state, age)},{name(to, age + 1)},{p}"
            for (state, age), moves in BY_AGE.items()
            for to, p in moves.items()
        )
    )
    if layout != "long":
        names = [*rows["from"].unique(), "dead"]
        rows = rows.pivot(index="from", columns="to", values="probability")
        rows = rows.reindex(index=names, columns=names).fillna(0)
        rows.loc["dead", "dead"] = 1
        rows = write((rows if layout == "rows" else rows.T).rename_axis(None).to_csv())
    found = matrix(mslt.from_probabilities(rows).expectancy(), ["H", "I"], ["H", "I"])
    assert_allclose(found, [[1.1, 0.2], [0, 1]])


def test_numbered_stages_are_no_ages():
    rows = frame("age,from,to,rate\n1,stage_1,stage_2,0.5\n1,stage_2,dead,0.25")
    assert years(mslt.from_rates(rows), "stage_1", "stage_2") == pytest.approx(4)


def test_parities_count_from_0():
    rows = frame(
        "x,w0x,m1x,q1x,l0x,m2px,q2px\n20,1,0.1,0.095,1000,0,0\n21,1,0.1,0.095,905,0.2,0.18"
    )
    table = mslt.from_rates(rows, absorbing="none", close="stop")
    assert years(table, "0", "0") == pytest.approx(-np.expm1(-0.2) / 0.1)
    assert years(table, "1", "2+") == pytest.approx(1 + np.expm1(-0.2) / 0.2)


FUNCTIONS = {"qx": (0.2, 0.25, 1), "lx": (100, 80, 60), "ex": (1.9, 1.25, 0.5)}
EUROSTAT = {"qx": "PROBDEATH", "lx": "SURVIVORS", "ex": "LIFEXP"}
CANADA = {
    "qx": "Death probability between age x and x+1 (qx)",
    "lx": "Number of survivors at age x (lx)",
    "ex": "Life expectancy (in years) at age x (ex)",
}


@pytest.mark.parametrize(
    ("header", "row", "functions", "ages"),
    [
        (
            "DATAFLOW,freq,indic_de,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG",
            "ESTAT:X(1.0),A,{function},F,{age},MX,2020,{value},p",
            EUROSTAT,
            ("Y_LT1", "Y1", "Y_GE2"),
        ),
        (
            "freq,indic_de,sex,age,geo\\TIME_PERIOD\t2019 \t2020 ",
            "A,{function},F,{age},AT\t: \t{value} ep",
            EUROSTAT,
            ("Y_LT1", "Y1", "Y_OPEN"),
        ),
        (
            "REF_DATE,GEO,Age group,Element,UOM,SCALAR_FACTOR,VECTOR,VALUE,STATUS",
            "2018/2020,Canada,{age},{function},Number,units,v{value},{value},",
            CANADA,
            ("0 year", "1 year", "2 years and over"),
        ),
    ],
)
def test_a_row_for_each_indicator(totals, header, row, functions, ages):
    rows = [
        row.format(function=functions[name], age=age, value=value)
        for name, values in FUNCTIONS.items()
        for age, value in zip(ages, values, strict=True)
    ]
    assert totals("\n".join([header, *sorted(rows)])) == pytest.approx([1.9])


def test_indicators_on_different_scales_are_refused(write):
    text = "age,element,scalar_factor,value\n0,deaths,units,5\n0,population,thousands,2"
    with pytest.raises(MsltError, match="different scales"):
        mslt.from_rates(write(text))


def test_eurostat_flags_are_kept_apart(write):
    rows = mslt.read_table(write("sex,age\\time\t2019 \t2020 \nF,Y1\t83.2 bp\t: c"))
    assert list(rows["flag"]) == ["bp", "c"]
    assert_allclose(rows["value"], [83.2, np.nan])


IMACH = """
    # id, sex, weight, birth, death, and two waves
    1 0 1.5 06/1920 99/9999 01/1990 1 01/1992 2
    2 1 0.5 99/1921 03/1991 01/1990 2 01/1992 3
    3 1 1.0 06/1922 99/9999 01/1990 1 01/1992 -1
"""


def test_imach(write):
    rows = mslt.read_table(write(IMACH))
    assert list(rows["id"]) == [1, 1, 2, 3, 3]
    assert list(rows["state"]) == ["1", "2", "2", "1", "unknown"]
    assert list(rows["V1"]) == [0, 0, 1, 1, 1]
    assert list(rows["weight"]) == [1.5, 1.5, 0.5, 1, 1]
    assert list(rows["death"].dropna()) == ["03/1991"]


def test_an_uneven_line_of_imach_is_named(write):
    with pytest.raises(MsltError, match="line 4"):
        mslt.read_table(write(IMACH.replace("01/1992 -1", "01/1992")))
