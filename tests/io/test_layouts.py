"""Wide files, plain life tables, and tables as their producers publish them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mslt
from mslt import MsltError
from mslt.io.layouts import as_rewards
from mslt.io.mortality import read_mortality
from mslt.io.reading import read

from support import frame, noted, pick, reference, shared, years

TWO_WAY = "age,H->U,H->D,U->H,U->D\n60,0.05,0.02,0.1,0.1\n65,0.1,0.03,0.05,0.15\n70,0.1,0.1,0,0.2"
BUILDERS = [mslt.from_rates, mslt.from_probabilities]
ONS = "downloads/ons_nationallifetables3yearuk.xlsx"
NCHS = "downloads/nchs_2021_Table01.xlsx"
WHO = "downloads/who_gho_Belgium.csv"


def totals(table):
    return table.expectancy(at="all").query("start == 'all' and state == 'total'")


def hmd(name):
    rows = pd.read_csv(shared(f"downloads/{name}.txt"), sep=r"\s+", skiprows=2, na_values=".")
    return rows.assign(Age=rows["Age"].str.extract(r"(\d+)")[0].astype(int))


def constant_rates(rates):
    """Life expectancy from single-year rates, the last of them open."""
    left = 1 / rates[-1]
    for rate in rates[-2::-1]:
        left = (-np.expm1(-rate) / rate if rate else 1.0) + np.exp(-rate) * left
    return left


@pytest.mark.parametrize("names", ["H->U,H->D,U->D", "H > U,H→D,U to D", "m_H_U,m_H_D,m_U_D"])
def test_a_column_for_each_move(names):
    wide = frame(f"sex,age,{names}\nf,60,0.1,0.2,0.3\nf,65+,0.4,0.5,0.6\nm,60+,0.1,0.1,0.5")
    tidy = wide.set_axis(["sex", "age", "HU", "HD", "UD"], axis=1)
    tidy = tidy.melt(["sex", "age"], value_name="rate")
    tidy["from"], tidy["to"] = tidy["variable"].str[0], tidy["variable"].str[1]
    assert_frame_equal(*(mslt.from_rates(rows, by="sex").expectancy() for rows in (wide, tidy)))


def test_a_column_that_is_not_named_like_a_move_gets_a_warning():
    table = mslt.from_rates(frame("age,H->D,H-U\n0,0.1,0.2"))
    assert noted(table.notes, "Warning", "not used: H-U")


def test_errors_in_wide_files_name_the_line(write, cli):
    path = write("age,p11,p12\n0,0.9,0.1\n1,0.9,x")
    assert cli("probabilities", path).refused("line 3", "'p12'")
    assert cli("rates", path).refused("p11, p12", "mslt probabilities")
    assert cli("probabilities", write("age,p11,p12\n0,0.9,0.3\n1,0,1")).refused("line 2", "1.2")


@pytest.mark.parametrize(
    ("example", "case"),
    [(1, "retirement_mid"), (4, "two_states_mid"), (5, "two_states_mid")],
)
def test_mcwr_retirement(example, case):
    known = reference("mcwr_retirement")["cases"][case]["by_start"]
    codes = {"working": "1", "unemployed": "2", "retired": "4", "total": "total"}
    result = mslt.from_probabilities(shared(f"data/mcwr_example{example}_wide.csv")).expectancy()
    for start, row in known.items():
        for state, expected in row.items():
            found = pick(result, age=50, start=codes[start], state=codes[state])["years"]
            assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("example", "case"),
    [(2, "1y_ax"), (3, "5y_ax"), (6, "1y_ax"), (7, "5y_ax"), (8, "1y_mid"), (9, "5y_mid")],
)
def test_mcwr_life_tables(example, case):
    expected = reference("mcwr_life_tables")["cases"][f"life_table_{case}"]["life_expectancy"]
    table = mslt.from_probabilities(shared(f"data/mcwr_example{example}_wide.csv"))
    assert years(table, at=0) == pytest.approx(expected, abs=1e-4)
    assert noted(table.notes, "ends of intervals") == (example > 3)


def test_rewards_that_are_not_years():
    rows = frame("age,p11,p12,r1_11,r1_12\n0,,,,\n1,0.5,0.5,100,30\n2,,1,,30")
    table = mslt.from_probabilities(rows)
    # Half live 0.5 years, and half 1.5.
    assert years(table) == 1
    assert noted(table.notes, "Warning", "--rewards")
    tidy = as_rewards(read(rows), [])
    assert tidy.numbers("reward").tolist() == [100, 30, 30]
    assert tidy.ages().start.tolist() == [0, 0, 1]


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize(
    "table",
    [
        "age,qx,ax\n0,0.1,0.2\n1-4,0.5,1\n5+,1,10",
        "x,lx,Lx\n0,1000,920\n1,900,2250\n5,450,4500",
        "age,q(x),a(x),e(x)\n0,0.1,0.2,\n1,0.5,1,\n5,0.07,0.5,10",
        f"Age,nMx,nax\n0,{100 / 920},0.2\n1,0.2,1\n5,0.1,",
        "age,deaths,pop,ax\n0,100,920,0.2\n1,450,2250,1\n5,450,4500,",
    ],
)
def test_a_plain_life_table_from_any_of_its_columns(build, table):
    # Of 1000 born, 100 live 0.2 years, 450 live 2 and 450 live 15: 7670 years.
    assert years(build(frame(table)), state="alive") == pytest.approx(7.67, abs=1e-12)


@pytest.mark.parametrize("build", BUILDERS)
def test_scale_and_closing_of_a_life_table(build):
    rows = frame("age,qx,ax\n0,100,0.5\n1,200,0.5")
    with pytest.raises(MsltError, match=r"above 1.*per=1000"):
        build(rows)
    assert years(build(rows, per=1000, close="stop")) == pytest.approx(0.95 + 0.9 * 0.9)
    assert years(build(rows, per=1000, close="die")) == pytest.approx(0.95 + 0.9 * 0.5)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("age,lx\n0,100\n1,120\n2,50", "row 1.*below the survivors"),
        ("age,lx,Lx\n0,1000,9200\n1,900,4500", "row 1.*does not fit"),
        ("age,qx\n0-4,0.1\n10+,1", "row 1.*missing ages"),
        ("age,qx\n0,0.1\n1,\n2,1", "row 2.*no usable mortality"),
        ("age,qx,ax\n0,0.1,3\n1,1,2", "row 1.*longer than"),
        ("age,deaths,exposure\n60-64,10,1000\n65+,0,1000", "infinite"),
    ],
)
def test_life_tables_that_cannot_be_right(table, words):
    with pytest.raises(MsltError, match=words):
        mslt.from_rates(frame(table)).expectancy()


def test_a_table_that_misses_its_own_expectancy_gets_a_warning():
    table = mslt.from_rates(frame("age,qx,ex\n0,0.5,9\n1,1,4"))
    assert noted(table.notes, "Warning", "6.25 years from the ex")


def test_empty_oldest_ages_are_pooled():
    rows = frame("age,deaths,exposure\n107,2,4\n108,0,0\n109,1,1\n110+,0,1")
    for table in (build(rows) for build in BUILDERS):
        assert years(table) == 6 / 3
        assert noted(table.notes, "open interval", "107", "pooled")


def test_a_survey_keeps_its_columns_for_the_sexes():
    rows = frame("age,male,female,disabled\n70,1,0,0\n71,0,1,1")
    assert_frame_equal(mslt.read_table(rows), rows)


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize("name", ["USA_fltper_1x1", "USA_fltper_5x1"])
def test_hmd_life_tables(build, name):
    found = totals(build(shared(f"downloads/{name}.txt"), by="Year"))
    assert_allclose(found["years"], hmd(name)["ex"], rtol=0, atol=0.01)


def test_hmd_death_rates(cli):
    path = shared("downloads/AUS_Mx_1x1.txt")
    assert cli("rates", path).refused("--by Year,sex", "--where Year=1921,sex=female")
    result = mslt.from_rates(path, by="Year,sex").expectancy()
    for year, rows in hmd("AUS_Mx_1x1").groupby("Year"):
        for sex in ("Female", "Male", "Total"):
            expected = constant_rates(np.trim_zeros(rows[sex].fillna(0).to_numpy(), "b"))
            found = pick(result, Year=year, sex=sex.lower(), start="all", state="total")
            assert found["years"] == pytest.approx(expected, abs=1e-9)
    by_column = mslt.from_rates(path, where={"Year": year}, column="rate=Total")
    assert years(by_column) == pytest.approx(expected, abs=1e-9)


def test_deaths_with_exposures(cli, tmp_path):
    deaths, exposures = (shared(f"downloads/JMD_{n}_1x1.txt") for n in ("Deaths", "Exposures"))
    assert cli("rates", deaths).refused("--exposure FILE")
    assert cli("rates", exposures, "--exposure", deaths).refused("deaths or events alone")
    result = mslt.from_rates(deaths, exposure=exposures, by="Year,sex").expectancy()
    rates = (hmd("JMD_Deaths_1x1") / hmd("JMD_Exposures_1x1"))["Female"].to_numpy()
    expected = constant_rates(rates[-111:])
    found = pick(result, Year=2024, sex="female", start="all", state="total")["years"]
    assert found == pytest.approx(expected, abs=1e-9)
    one = mslt.from_rates(deaths, exposure=exposures, where="Year=2024", column="deaths=Female")
    assert years(one) == pytest.approx(expected, abs=1e-9)

    short = tmp_path / "exposures.txt"
    short.write_text("\n".join(exposures.read_text().splitlines()[:114]))
    assert cli("rates", deaths, "--exposure", short).refused("line 115", "no row in")
    flags = ["--exposure", short, "--where", "Year=1947,sex=total"]
    assert cli("rates", deaths, *flags).status == 0
    copy = short.rename(tmp_path / "exposures.csv")
    assert cli("rates", deaths, *flags[2:], "--exposure", copy, "--out", copy).refused("input")


@pytest.mark.parametrize("build", BUILDERS)
def test_nchs(build):
    published = pd.read_excel(shared(NCHS), header=2, nrows=101, engine="openpyxl")["ex"]
    assert_allclose(totals(build(shared(NCHS)))["years"], published, rtol=0, atol=1e-3)


@pytest.mark.parametrize("which", [[0, -1], pytest.param(range(38), marks=pytest.mark.slow)])
def test_ons(which):
    book = openpyxl.load_workbook(shared(ONS), read_only=True)
    for name in (book.sheetnames[4:][place] for place in which):
        rows = list(book[name].iter_rows(min_row=8, max_row=108, values_only=True))
        published = [row[column] for column in (11, 5) for row in rows]
        found = totals(mslt.from_rates(shared(ONS), sheet=name, by="sex"))
        assert_allclose(found["years"], published, rtol=0, atol=0.01)
    book.close()


def test_who_is_rebuilt_from_its_survivors():
    rows = pd.read_csv(shared(WHO), header=[0, 1], index_col=[0, 1])
    survivors, lived = (rows[rows.index.get_level_values(0).str.match(s)] for s in ("lx", "Tx"))
    table = mslt.from_rates(shared(WHO), by="year,sex")
    assert noted(table.notes, "from lx", "more digits than qx")
    for (year, sex), found in totals(table).groupby(["year", "sex"]):
        column = str(year), f" {sex.title()}"
        expected = lived[column].to_numpy() / survivors[column].to_numpy()
        assert_allclose(found["years"], expected, rtol=0, atol=1e-4)
    rough = mslt.from_rates(shared(WHO), where="year=2016,sex=male", column="rate=mx")
    assert noted(rough.notes, "Warning", "rounded to 0.001")


DOWNLOADS = {
    "USA_fltper_1x1.txt": {"where": "Year=2022"},
    "USA_fltper_5x1.txt": {"where": "Year=2013"},
    "AUS_Mx_1x1.txt": {"where": "Year=1921,sex=male"},
    "JMD_Deaths_1x1.txt": {"where": "Year=1947,sex=male", "exposure": "JMD_Exposures_1x1.txt"},
    "nchs_2021_Table01.xlsx": {},
    "ons_nationallifetables3yearuk.xlsx": {"sheet": "2017-2019", "where": "sex=Females"},
    "who_gho_Belgium.csv": {"where": "year=2016,sex=female"},
}


@pytest.mark.parametrize("name", DOWNLOADS)
def test_downloads_as_mortality_files(name, cli, write, monkeypatch):
    monkeypatch.chdir(shared("downloads"))
    flags = [
        part for flag, value in DOWNLOADS[name].items() for part in (f"--mortality-{flag}", value)
    ]
    prevalence = write("age,prevalence\n0,0.1\n65+,0.1")
    result = cli("sullivan", prevalence, "--mortality", name, *flags, "--format", "csv").frame
    expected = years(mslt.from_probabilities(name, **DOWNLOADS[name]))
    assert pick(result, state="unhealthy")["years"] == pytest.approx(expected / 10, abs=1e-9)


def test_a_mortality_file_with_several_tables_names_its_own_flag(cli, write):
    path = shared("downloads/USA_fltper_5x1.txt")
    run = cli("sullivan", write("age,prevalence\n0,0.1"), "--mortality", path)
    assert run.refused("--mortality-where Year=1933")


def test_the_last_interval_of_a_mortality_file():
    sheet = read(frame("age,qx,mx\n60-64,0.1,0.021\n65-69,0.2,0.05"))
    assert read_mortality(sheet).iloc[-1][["width", "qx"]].tolist() == [5, 0.2]
    last = read_mortality(sheet, close="open").iloc[-1]
    assert last[["width", "qx", "ax"]].tolist() == [np.inf, 1, 20]


@pytest.mark.parametrize("method", ["linear", "exponential"])
def test_a_finished_table_is_rebuilt_by_the_method_that_made_it(method):
    table = mslt.from_rates(frame(TWO_WAY), method=method)
    rebuilt = mslt.from_rates(table.to_frame(by_birth=True).round(4))
    assert noted(rebuilt.notes, f"Method {method}")
    assert not noted(rebuilt.notes, "Warning")
    expected = table.expectancy().query("start != 'all'")["years"]
    assert_allclose(rebuilt.expectancy()["years"], expected, rtol=0, atol=1e-6)


def test_rates_that_rounding_leaves_open_get_a_warning():
    table = mslt.from_rates(mslt.datasets.load("rates"), where="sex=male")
    rebuilt = mslt.from_rates(table.to_frame(by_birth=True).round(0))
    assert noted(rebuilt.notes, "Warning", "rounded", "more digits")
