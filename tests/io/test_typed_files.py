"""Workbooks, statistical programs' files, Parquet and frames."""

import datetime
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import mslt
from mslt import MsltError
from mslt.io.reading import read

from support import noted, shared, years

RATES = pd.DataFrame({"age": ["80-84", "85+"], "from": "alive", "to": "dead", "rate": [0.1, 0.2]})
# Five years at 0.1, then the survivors live 1 / 0.2.
E80 = (1 - np.exp(-0.5)) / 0.1 + np.exp(-0.5) / 0.2
ROWS = [list(RATES), *RATES.to_numpy().tolist()]


def workbook(path, merged=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
        if merged:
            page.merge_cells(merged)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "save",
    [
        lambda rows, path: rows.to_excel(path, engine="openpyxl", startrow=3, startcol=2),
        lambda rows, path: rows.to_parquet(path),
        lambda rows, path: rows.to_stata(path, version=114),
        lambda rows, path: rows.to_stata(path, version=118),
        lambda rows, path: pyreadstat.write_sav(rows, path),
        lambda rows, path: pyreadstat.write_sav(rows, path, compress=True),
        lambda rows, path: pyreadstat.write_xport(rows, path),
    ],
    ids=["xlsx", "parquet", "old stata", "stata", "spss", "zsav", "sas transport"],
)
def test_formats_are_known_by_content(save, tmp_path):
    path = tmp_path / "whatever.xlsx"
    save(RATES.rename(columns={"from": "origin", "to": "dest"}), path)
    assert years(mslt.from_rates(path)) == pytest.approx(E80, abs=1e-12)


def test_xls():
    assert years(mslt.from_rates(Path(__file__).with_name("rates.xls"))) == pytest.approx(E80)


@pytest.mark.parametrize(
    "data",
    [
        polars.from_pandas(RATES),
        pyarrow.Table.from_pandas(RATES),
        RATES.set_index(["age", "from"]),
        RATES.astype({"age": "category", "rate": "float32"}),
        RATES.convert_dtypes(),
        RATES.to_dict("list"),
    ],
    ids=["polars", "arrow", "index", "single precision", "nullable", "mapping"],
)
def test_frames(data):
    assert years(mslt.from_rates(data)) == pytest.approx(E80, abs=1e-12)


def test_a_frame_is_left_as_it_was():
    rows = pd.DataFrame({" a ": [[1], "x"], 2: [1, 2]})
    kept = rows.copy()
    assert mslt.read_table(rows, column={"b": "2"}).to_dict("list") == {
        "a": ["[1]", "x"],
        "b": [1, 2],
    }
    assert_frame_equal(rows, kept)


def test_changing_what_was_read_leaves_the_frame_alone():
    rows = pd.DataFrame({"n": [1, 2], "x": [0.5, 1.5]})
    found = mslt.read_table(rows)
    found.loc[0] = 9
    assert rows.to_dict("list") == {"n": [1, 2], "x": [0.5, 1.5]}


def test_sheets(tmp_path, cli):
    path = workbook(tmp_path / "one.xlsx", about=[["Invented rates"]], data=ROWS)
    assert noted(mslt.from_rates(path).notes, "sheet 'data'")
    path = workbook(tmp_path / "two.xlsx", men=ROWS[:2], Women=ROWS)
    assert cli("rates", path).refused("--sheet", "men, Women")
    assert cli("rates", path, "--sheet", "all").refused("no sheet 'all'", "men, Women")
    for sheet in ("women", 2):
        assert years(mslt.from_rates(path, sheet=sheet)) == pytest.approx(E80)


def test_cells_of_a_workbook(tmp_path, cli):
    path = tmp_path / "book.xlsx"
    workbook(path, merged="B2:B3", data=[*ROWS[:2], ["85+", None, "dead", "0,2"]])
    assert years(mslt.from_rates(path)) == pytest.approx(E80)
    workbook(path, data=[["Title"], *ROWS[:2], [datetime.date(2024, 4, 1), "alive", "dead", 1]])
    assert cli("rates", path).refused("row 4", "2024-04-01", "spreadsheet")


def test_stata_labels_and_tagged_missing_values(tmp_path):
    path = tmp_path / "panel.dta"
    rows = pd.DataFrame({"state": [1, 2, "a", 3, -9], "school": [12, 18, 8, "b", -9]})
    labels = {
        "state": {1: "well", 2: "ill", 3: "ill", -9: "refused", "a": "not asked"},
        "school": {18: "18 or more", -9: "refused"},
    }
    tags = {"state": ["a"], "school": ["b"]}
    pyreadstat.write_dta(rows, path, variable_value_labels=labels, missing_user_values=tags)
    for missing in ("-9", "refused"):
        sheet = read(path, missing=missing)
        states = sheet.labels("state")
        assert (states.names, states.codes.tolist()) == (("ill", "well"), [1, 0, -1, 0, -1])
        assert_array_equal(sheet.values("school"), [12, 18, 8, np.nan, np.nan])
        assert noted(sheet.notes, "share a label", "ill")
    with pytest.raises(MsltError, match=r"row 5.*labelled 'refused'.*--missing"):
        read(path).values("school")


def test_spss_declared_missing_values_and_dates(tmp_path):
    path = tmp_path / "survey.sav"
    rows = pd.DataFrame({"health": [1.0, 9.0], "born": [datetime.date(1970, 1, 1), None]})
    labels = {"health": {1: "good", 9: "no answer"}}
    pyreadstat.write_sav(rows, path, variable_value_labels=labels, missing_ranges={"health": [9]})
    assert read(path).labels("health").codes.tolist() == [0, -1]
    assert_array_equal(read(path).dates("born"), [1970, np.nan])


def test_stata_single_precision_is_read_as_typed(tmp_path):
    pd.DataFrame({"age": np.float32([62.1, 64.1])}).to_stata(tmp_path / "a.dta", write_index=False)
    assert read(tmp_path / "a.dta").ages().start.tolist() == [62.1, 64.1]


def test_sas_labels_come_from_a_catalogue_beside_the_file(tmp_path, monkeypatch):
    path = tmp_path / "panel.xpt"
    rows = pd.DataFrame({"state": [1.0, 2.0]})
    pyreadstat.write_xport(rows, path, variable_format={"state": "HEALTH8."})
    (tmp_path / "formats.sas7bcat").write_text("no catalogue")
    with pytest.raises(MsltError, match="SAS catalogue"):
        read(path)
    # Only SAS writes catalogues, so their reader is replaced.
    found = SimpleNamespace(value_labels={"HEALTH": {1.0: "well", 2.0: "ill"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda _: (None, found))
    assert mslt.read_table(path)["state"].tolist() == ["well", "ill"]


def test_a_missing_extra_says_how_to_install_it(tmp_path, cli, monkeypatch):
    RATES.to_parquet(tmp_path / "rates.parquet")
    RATES.to_csv(tmp_path / "rates.csv")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    advice = 'pip install "mslt[parquet]"'
    assert cli("rates", tmp_path / "rates.parquet").refused(advice)
    assert cli("rates", tmp_path / "rates.csv", "--out", tmp_path / "e.parquet").refused(advice)


def test_nmes_is_the_same_in_three_formats(cli):
    flags = [
        "--state",
        "adl",
        "--unhealthy",
        "limited",
        "--match",
        "gender=sex",
        "--mortality-where",
        "race=white",
        "--profile",
        "gender=female,region=west",
        "--draws",
        "100",
        "--seed",
        "1",
        "--format",
        "csv",
    ]
    flags += ["--formula", "age + gender + region + income"]
    flags += ["--mortality", shared("data/us_qx_1988_sex_race.csv")]
    paths = [shared(f"data/nmes1988.{kind}") for kind in ("csv", "dta", "sav")]
    runs = [cli("cross-section", path, *flags) for path in paths]
    assert len(runs[0].frame) > 0
    for path, run in zip(paths[1:], runs[1:], strict=True):
        assert run.out == runs[0].out
        assert_frame_equal(mslt.read_table(path), mslt.read_table(paths[0]), check_exact=True)
