import json
import os

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mslt
from mslt import MsltError
from mslt.io import writing

LABELS = ["=1+1", "+A1", "-A1", "@SUM(1)", "[red]été", "01", "{=1}", "http://a.b", "-9"]
RESULT = pd.DataFrame({"=state": LABELS, "l": np.arange(9) / 7, "L": [np.nan, *range(8)]})
RATES = "age,from,to,rate\n0,{0},dead,0.1"


@pytest.mark.parametrize("extension", [".csv", ".xlsx", ".parquet", ".dta"])
def test_what_is_written_is_read_back(extension, tmp_path):
    path = tmp_path / f"result{extension}"
    writing.write_frames(path, {"result": RESULT}, ["A note."], [])
    back = mslt.read_table(path)
    assert back.iloc[:, 0].tolist() == LABELS
    # A workbook holds 16 digits.
    np.testing.assert_allclose(back[["l", "L"]], RESULT[["l", "L"]], rtol=1e-15)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("extension", "read"), [(".parquet", pd.read_parquet), (".dta", pd.read_stata)]
)
def test_a_blank_label_stays_blank(extension, read, tmp_path):
    path = tmp_path / f"result{extension}"
    writing.write_frames(path, {"result": pd.DataFrame({"state": ["a", None, np.nan, 1]})}, [], [])
    assert read(path)["state"].fillna("").tolist() == ["a", "", "", "1"]


def test_a_workbook_has_every_table_the_notes_and_no_formula(tmp_path):
    frames = {"result": RESULT, "a/b": pd.DataFrame({"x": [np.inf, "<r>x</r>"]}), "Notes": RESULT}
    writing.write_frames(tmp_path / "a.xlsx", frames, ["=HYPERLINK(1)"], [])
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert book.sheetnames[:3] == ["result", "a_b", "Notes"]
    assert [cell.value for cell in book["result"]["A"]] == ["=state", *LABELS]
    assert book.worksheets[3]["A2"].value == "=HYPERLINK(1)"
    cells = [cell for page in book for row in page.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert not any(cell.hyperlink for cell in cells)


def test_csv_starts_no_formula():
    lines = writing.to_csv(pd.DataFrame({"=a": [" =1", "a;=1", "-9"], "b": -0.5})).splitlines()
    assert lines == ["'=a,b", "' =1,-0.5", "a;'=1,-0.5", "-9,-0.5"]


def test_json_is_strict_and_exact():
    rows = pd.DataFrame({"state": ["\x9b=\u202e"], "years": 1 / 3, "se": np.nan, "width": np.inf})
    text = writing.to_json(rows)
    assert text.isascii()
    assert json.loads(text) == [{"state": "\x9b=\u202e", "years": 1 / 3, "se": None, "width": None}]


@pytest.mark.parametrize("form", ["table", "csv", "json"])
def test_names_cannot_steer_a_terminal(form, cli, write):
    path = write("Title\n" + RATES.format("[bold]\x1b[2J\x9b1m"), name="\x1b]0;title.csv")
    run = cli("rates", path, "--format", form)
    assert "[bold]\\" in run.out
    assert not {"\x1b", "\x9b"} & set(run.out + run.err)


def test_an_input_is_never_overwritten(cli, write, tmp_path):
    path = write(RATES.format("alive"))
    (tmp_path / "link.csv").symlink_to(path)
    os.link(path, tmp_path / "twin.csv")
    for name in ("input.csv", "link.csv", "twin.csv"):
        assert cli("rates", path, "--out", tmp_path / name).refused("is an input")
    assert path.read_text().strip() == RATES.format("alive")


def test_places_that_cannot_be_written(cli, write, tmp_path):
    path = write(RATES.format("alive"))
    (tmp_path / "folder.csv").mkdir()
    assert cli("rates", path, "--out", tmp_path / "folder.csv").refused("folder")
    assert cli("rates", path, "--out", tmp_path / "absent" / "a.csv").refused("does not exist")
    assert cli("rates", path, "--out", tmp_path / "a.doc").refused(".xlsx")
    assert cli("rates", path, "--out", tmp_path / ("a" * 300 + ".csv")).refused("Cannot write")


@pytest.mark.parametrize(
    ("fault", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, MsltError)]
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(fault, raised, write, tmp_path):
    def fail(path):
        with writing.atomic(path) as partial:
            partial.write_text("half")
            raise fault

    path = write("old")
    with pytest.raises(raised):
        fail(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old\n")


def test_too_many_rows_for_a_worksheet(tmp_path):
    with pytest.raises(MsltError, match="CSV or Parquet"):
        writing.write_frames(tmp_path / "a.xlsx", {"a": pd.DataFrame({"a": range(2**20)})}, [], [])
