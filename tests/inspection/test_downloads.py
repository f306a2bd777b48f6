"""Published files, unedited, through the commands that `inspect` offers for them."""

import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mslt

from support import matrix, pick, shared


@pytest.fixture
def offered(cli):
    """Run the command that `mslt inspect` prints first."""

    def run(name, *reading, more=()):
        shown = cli("inspect", shared(f"downloads/{name}"), *reading).out.splitlines()
        first = next(line for line in shown if line.startswith("mslt "))
        return cli(*shlex.split(first)[1:], *more, "--format", "csv")

    return run


def totals(run):
    return run.frame.query("start == 'all' and state == 'total'")


def test_social_security(offered):
    rows = totals(offered("ssa_period_females.csv"))
    assert dict(zip(rows["Year"], rows["years"].round(2), strict=True)) == {
        1900: 48.96,
        2017: 80.96,
    }


def test_destatis(offered):
    rows = totals(offered("destatis_2022-2024.csv"))
    assert list(rows["sex"]) == ["männlich", "weiblich"]
    assert list(rows["years"].round(2)) == [78.47, 83.19]


def test_world_population_prospects(offered):
    rows = totals(offered("wpp2019_mxF.txt"))
    published = pd.read_csv(shared("downloads/wpp2019_e0F.txt"), sep="\t").set_index("name")
    published = published.filter(like="-")
    assert len(rows) == 3 * 30
    short = (published - rows.pivot(index="name", columns="period", values="years")).dropna(axis=1)
    assert short.shape == (3, 14)
    # Constant rates in five-year groups fall short.
    assert short.abs().max(axis=None).round(1) <= 0.3


@pytest.mark.parametrize(
    ("sheet", "healthy", "total"), [("Ex 4", 66.542, 81.372), ("Ex 1", 66.573, 81.415)]
)
def test_sullivan_guide(offered, sheet, healthy, total):
    rows = offered("sullivan_guide_workbook.xls", "--sheet", sheet).frame
    assert pick(rows, state="healthy")["years"] == pytest.approx(healthy, abs=5e-4)
    assert pick(rows, state="total")["years"] == pytest.approx(total, abs=5e-4)


def test_a_row_for_each_of_five_states_of_health(offered):
    rows = offered("foltyn_olsson_health.csv").frame
    file = pd.read_csv(shared("downloads/foltyn_olsson_health.csv")).query("health > 0")
    steps = file.filter(like="Health").to_numpy().reshape(-1, 5, 5)
    # The last age's matrix goes on. Each step counts half at its start and half at its end.
    visits = np.linalg.inv(np.eye(5) - steps[-1])
    for step in steps[-2::-1]:
        visits = np.eye(5) + step @ visits
    found = matrix(rows.astype({"start": str}), list("12345"), list("12345"))
    assert_allclose(found, visits - np.eye(5) / 2, atol=1e-4)


def test_cdc_wonder(offered):
    name = "cdc_wonder_by_cause.txt"
    run = offered(name)
    assert "1,653 deaths short of the total rows" in run.err
    file = pd.read_csv(shared(f"downloads/{name}"), sep="\t").query("Notes == 'Total'").iloc[:11]
    rates = (file["Deaths"] / file["Population"].astype(float)).to_numpy()
    left = 1 / rates[-1]
    for rate, width in zip(rates[-2::-1], [*[10] * 8, 4, 1], strict=True):
        left = -np.expm1(-rate * width) / rate + np.exp(-rate * width) * left
    assert totals(run)["years"].item() == pytest.approx(left)

    by_cause = mslt.inspect(shared(f"downloads/{name}")).commands[1]
    assert by_cause.endswith("--measure death")
    causes = offered(name, more=["--measure", "death"])
    assert "Malignant neoplasms" in causes.out


def life_expectancy(qx):
    return 0.5 + np.cumprod(1 - np.asarray(qx, float)).sum()


def test_society_of_actuaries(offered):
    qx = pd.read_csv(shared("downloads/soa_rp2014.csv"), skiprows=3).iloc[:, 2].dropna()
    row = totals(offered("soa_rp2014.csv")).iloc[0]
    assert (row["age"], row["years"]) == (50, pytest.approx(life_expectancy(qx)))


def test_insee(offered):
    name = "insee_fe_t69qmort.xlsx"
    run = offered(name)
    cells = pd.read_excel(
        shared(f"downloads/{name}"), "T69qmortf", header=None, index_col=0, engine="calamine"
    )
    qx = cells[cells.index.astype(str) == "1994"].iloc[0].dropna().to_numpy(float) / 1e5
    # The last probability holds at every later age.
    expected = life_expectancy([*qx, *[qx[-1]] * 100])
    assert pick(totals(run), Année=1994)["years"] == pytest.approx(expected, abs=1e-3)
    assert "Âge atteint" in run.err
    assert run.err.count("- Warning") == 1


def test_eurostat_as_a_tidy_frame():
    rows = mslt.read_table(shared("downloads/eurostat_demo_mlexpec.tsv"))
    assert list(rows) == ["unit", "sex", "age", "geo", "year", "value"]
    assert pick(rows, sex="F", age="Y1", geo="AT", year=2017)["value"] == 83.2
    assert np.isnan(pick(rows, sex="F", age="Y1", geo="AT", year=2018)["value"])


def test_deaths_by_age_as_a_tidy_frame():
    path = shared("downloads/wpp2017_deaths_females.csv")
    assert "--across age --values deaths" in mslt.inspect(path).problems[0]
    rows = mslt.read_table(path, across="age", values="deaths")
    wide = pd.read_csv(path, skiprows=12, thousands=" ")
    assert len(rows) == 32 * 20
    assert_allclose(rows["deaths"], wide.iloc[:, 6:].to_numpy(float).T.ravel())
    assert list(rows["age"].unique()) == list(range(0, 100, 5))
