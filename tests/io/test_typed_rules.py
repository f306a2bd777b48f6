"""Typed files obey the rules of text files: cells of workbooks, labels, levels and dates."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter

import mslt
from mslt import MsltError
from mslt.io.reading import read

from support import noted, years

LIFE = [["age", "qx"], [90, 0.2], [91, 0.25], [92, 1]]
SCHOOLS = ["none", "low", "middle", "high"]
# Of 20 people with each schooling but none, these die in a step: 1 / q - 0.5 years are lived.
DEATHS = {"low": 2, "middle": 8, "high": 4}
LOW, MIDDLE, HIGH, MIDDLE_OR_HIGH = 9.5, 2.0, 4.5, 40 / 12 - 0.5


@pytest.fixture
def workbook(tmp_path):
    """Write rows, and let `change` alter the worksheet."""

    def save(rows, change):
        with xlsxwriter.Workbook(path := tmp_path / "book.xlsx") as book:
            page = book.add_worksheet()
            for place, row in enumerate(rows):
                page.write_row(place, 0, row)
            change(page, book)
        return path

    return save


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!"])
def test_an_error_cell_is_no_blank(error, workbook, cli):
    path = workbook(LIFE, lambda page, _: page.write_formula("B3", "=1/0", None, error))
    assert cli("rates", path).refused("row 3", f"'{error}' is not a number")


def test_an_error_cell_is_no_quiet_label(workbook):
    rows = [["id", "sex"], [1, "f"], [2, "m"], [3, "m"]]
    path = workbook(rows, lambda page, _: page.write_formula("B4", "=Z1", None, "#REF!"))
    assert noted(mslt.read_table(path).attrs["notes"], "Warning", "#REF!", "--missing")
    found = mslt.read_table(path, missing="#REF!")
    assert found["sex"].dropna().tolist() == ["f", "m"]
    assert not noted(found.attrs["notes"], "Warning")


def test_formulas_give_their_saved_values_or_are_refused(workbook, cli):
    path = workbook(LIFE, lambda page, _: page.write_formula("B3", "=1/4", None, 0.25))
    assert years(mslt.from_rates(path)) == pytest.approx(1.9)
    # openpyxl saves a formula without its value.
    openpyxl.load_workbook(path).save(path)
    assert cli("rates", path).refused("row 3", "#NOT-CALCULATED")


def test_a_merged_count_is_refused_but_a_rate_or_shared_exposure_is_not(workbook, cli):
    def merging(cells, value):
        return lambda page, _: page.merge_range(cells, value)

    rows = [["age", "deaths", "exposure"], [80, None, 400], [85, None, 400]]
    assert cli("rates", workbook(rows, merging("B2:B3", 80))).refused("row 2", "merged")
    rows = [["age", "mx"], [80], [85]]
    assert years(mslt.from_rates(workbook(rows, merging("B2:B3", 0.2)))) == pytest.approx(5)
    rows = [["age", "from", "to", "events", "exposure"], [80, "H", "U", 10], [80, "H", "D", 10]]
    table = mslt.from_rates(workbook([*rows, [80, "U", "D", 25, 100]], merging("E2:E3", 100)))
    assert years(table, "H") == pytest.approx(1 / 0.2 + 0.5 / 0.25)


@pytest.mark.parametrize(("form", "is_per_cent"), [("0%", True), ("0.0 %", True), ('0"%"', False)])
def test_per_cent_is_divided_once(form, is_per_cent, workbook, cli):
    def shown(page, book):
        values = [row[1] * (1 if is_per_cent else 100) for row in LIFE[1:]]
        page.write_column("B2", values, book.add_format({"num_format": form}))

    path = workbook(LIFE, shown)
    assert years(mslt.from_rates(path, per=None if is_per_cent else 100)) == pytest.approx(1.9)
    assert bool(cli("rates", path, "--per", 100).refused("Leave out --per")) == is_per_cent


def test_hidden_rows_and_columns_are_read_with_a_note(workbook):
    def hide(page, _):
        page.set_row(2, options={"hidden": True})
        page.set_column("B:B", options={"hidden": True})

    table = mslt.from_rates(workbook(LIFE, hide))
    assert years(table) == pytest.approx(1.9)
    assert noted(table.notes, "1 hidden row", ": 3.")
    assert noted(table.notes, "1 hidden column", ": qx.")


def test_the_same_in_xls():
    path = Path(__file__).with_name("cell_formats.xls")
    table = mslt.from_rates(path)
    assert years(table) == pytest.approx(1.9)
    assert noted(table.notes, "1 hidden row")
    with pytest.raises(MsltError, match="Leave out `per`"):
        mslt.from_rates(path, per=100)
    with pytest.raises(MsltError, match=r"row 3.*#REF!"):
        read(path).numbers("checked")


@pytest.fixture(scope="module")
def panels(tmp_path_factory):
    """One panel: labelled in Stata and SPSS, ordered in Parquet, plain in CSV, and in folders."""
    folder = tmp_path_factory.mktemp("panels")
    people = [(school, n < dying) for school, dying in DEATHS.items() for n in range(20)]
    rows = pd.DataFrame(
        {"id": id, "age": age, "state": "dead" if dies and age > 70 else "alive", "educ": school}
        for id, (school, dies) in enumerate(people)
        for age in (70, 71)
    )
    rows.to_csv(folder / "csv", index=False)
    rows.astype({"educ": pd.CategoricalDtype(SCHOOLS, True)}).to_parquet(folder / "parquet")
    coded = rows.assign(educ=rows["educ"].map(SCHOOLS.index), state=1 + (rows["state"] == "dead"))
    labels = {"educ": dict(enumerate(SCHOOLS)), "state": {1: "alive", 2: "dead"}}
    pyreadstat.write_dta(coded, folder / "dta", variable_value_labels=labels)
    ordinal = {"educ": "ordinal"}
    pyreadstat.write_sav(
        coded, folder / "sav", variable_value_labels=labels, variable_measure=ordinal
    )
    for code, own in rows.groupby(coded["educ"]):
        (part := folder / "folders" / f"educ=0{code}").mkdir(parents=True)
        own.drop(columns="educ").to_parquet(part / "rows.parquet", index=False)
    return folder


def by_school(model, **asked):
    rows = model.life_table(**(asked or {"by": "educ"})).expectancy()
    rows = rows.query("start == 'all' and state == 'total'")
    return dict(zip(rows["educ"], rows["years"], strict=True))


def fit(path, formula="educ", **flags):
    return mslt.fit_panel(path, formula=formula, draws=0, **flags)


def near(**expected):
    return pytest.approx(expected, abs=1e-5)


def test_codes_in_folder_names_stay_codes(panels):
    found = by_school(fit(panels / "folders", where="educ!=03"))
    assert found == near(**{"01": LOW, "02": MIDDLE})


@pytest.mark.parametrize("name", ["dta", "sav"])
@pytest.mark.parametrize(("value", "quoted"), [("2", "2"), ("middle", "'middle'")])
def test_a_labelled_column_answers_to_codes_and_labels(name, value, quoted, panels):
    model = fit(panels / name, f"I(educ == {quoted})", where=f"educ<={value}", absorbing="2")
    assert by_school(model) == near(low=LOW, middle=MIDDLE)
    assert by_school(model, profiles=f"educ={value}") == near(middle=MIDDLE)
    assert set(mslt.read_table(panels / name, where=f"educ={value}")["educ"]) == {"middle"}


def test_codes_name_a_reference_and_a_group_and_a_saved_model_needs_none(panels, tmp_path):
    model = fit(panels / "dta", "C(educ, ref=2)")
    assert not model.coefficients["term"].str.contains("middle").any()
    assert by_school(model, profiles="educ=mean(educ:3)") == near(**{"mean(educ:3)": HIGH})
    model.save(tmp_path / "model.mslt")
    assert by_school(mslt.load(tmp_path / "model.mslt")) == near(low=LOW, middle=MIDDLE, high=HIGH)


@pytest.mark.parametrize(
    ("name", "flags"), [("sav", {}), ("parquet", {}), ("parquet", {"stream": True})]
)
def test_an_ordered_category_keeps_its_order(name, flags, panels):
    found = by_school(fit(panels / name, "I(educ >= 'middle')", **flags))
    assert found == near(low=LOW, middle=MIDDLE_OR_HIGH, high=MIDDLE_OR_HIGH)
    assert list(found) == SCHOOLS[1:]
    model = fit(panels / name, where="educ>low", **flags)
    assert model.coefficients["term"].tolist()[1:] == ["educ[T.high]"]


def test_text_has_no_order(panels):
    with pytest.raises(MsltError, match="no order"):
        fit(panels / "csv", "I(educ >= 'middle')")
    with pytest.raises(MsltError, match="no order"):
        fit(panels / "csv", where="educ>=middle")
    with pytest.raises(MsltError, match="arithmetic on a category"):
        fit(panels / "dta", "I(educ * 2)")


@pytest.mark.parametrize("name", ["csv", "dta", "parquet"])
def test_a_level_must_exist(name, panels):
    path = panels / name
    for absent in ["mid", "none"] if name == "csv" else ["mid", "7"]:
        with pytest.raises(MsltError, match=f"No row .* has educ={absent}"):
            read(path, where=f"educ!={absent}")
        with pytest.raises(MsltError, match=f"no level '{absent}'"):
            fit(path, f"I(educ == '{absent}')")
    # The file has high before --where, and a typed one declares none.
    formula = "I((educ == 'low') | (educ == 'high'))"
    model = fit(path, formula, where="educ!=high" + ",educ!=none" * (name != "csv"))
    assert by_school(model) == near(low=LOW, middle=MIDDLE)


def test_a_declared_missing_code_is_reported_with_its_label(tmp_path):
    labels = {"health": {1: "good", 8: "refused"}, "state": {1: "well", 9: "deceased"}}
    rows = pd.DataFrame({"health": [1, 8, 8], "state": [1, 1, 9]})
    missing = {"health": [8], "state": [9]}
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(rows, path, variable_value_labels=labels, missing_ranges=missing)
    notes = mslt.read_table(path).attrs["notes"]
    assert noted(notes, "'health'", "2 of 8 ('refused')")
    assert noted(notes, "Warning", "1 of 9 ('deceased')")
    assert not noted(notes, "Warning", "refused")


DAY = np.datetime64("2010-03-25")
DAYS = (DAY - np.datetime64("1960-01-01")).astype(float)
SPSS_SECONDS = (DAY - np.datetime64("1582-10-14")).astype(float) * 86400


@pytest.mark.parametrize(
    ("kind", "stored", "forms", "expected"),
    [
        ("dta", DAYS, "%td %tdDD/NN/CCYY %tdMonth_dd,_CCYY %d %-td %dD_m_Y", "2010-03-25"),
        ("dta", DAYS * 86_400_000, "%tc %tC %tcDDmonCCYY_HH:MM", "2010-03-25"),
        ("dta", 50 * 12 + 2, "%tm %tmCCYY-NN", "2010-03"),
        ("dta", 50 * 4, "%tq", "2010-02-15"),
        ("dta", 50 * 52 + 1, "%tw", "2010-01-11"),
        ("dta", 50 * 2 + 1, "%th", "2010-10-01"),
        ("dta", 2010, "%ty %9.0g", 2010),
        ("sav", SPSS_SECONDS, "DATE11 ADATE10 EDATE10 JDATE7 SDATE10 DATETIME20", "2010-03-25"),
        ("sav", SPSS_SECONDS, "MOYR8 QYR8 WKYR10 YMDHMS19", "2010-03-25"),
        ("xport", DAYS, "DATE9. DDMMYY10. YYMMDDN8. MONYY7. WORDDATE. E8601DA.", "2010-03-25"),
        ("xport", DAYS * 86400, "DATETIME20. E8601DT. DTDATE9.", "2010-03-25"),
        ("xport", 3600, "TIME8. BEST12.", 3600),
    ],
)
def test_a_date_is_a_date_in_any_display_format(kind, stored, forms, expected, tmp_path):
    forms = {f"d{place}": form for place, form in enumerate(forms.split())}
    rows = pd.DataFrame({name: [float(stored), np.nan, float(stored)] for name in forms})
    getattr(pyreadstat, f"write_{kind}")(rows, tmp_path / "dates", variable_format=forms)
    found = mslt.read_table(tmp_path / "dates")
    assert found.iloc[0].tolist() == [expected] * len(forms)
    assert found.iloc[1].isna().all()
    assert noted(found.attrs["notes"], "middle") == (forms["d0"] in ("%tq", "%tw", "%th"))


@pytest.mark.parametrize("name", ["iso.csv", "dmy.csv", "a.xlsx", "a.dta", "a.parquet"])
def test_where_compares_dates(name, tmp_path):
    born = pd.to_datetime(["1944-12-31", "1945-06-29", "1945-06-30", "1945-12-31", None])
    rows, path = pd.DataFrame({"id": range(5), "born": born}), tmp_path / name
    {
        "iso.csv": lambda: rows.to_csv(path, index=False),
        "dmy.csv": lambda: rows.to_csv(path, index=False, date_format="%d/%m/%Y"),
        "a.xlsx": lambda: rows.to_excel(path, index=False),
        "a.dta": lambda: rows.to_stata(path, write_index=False, convert_dates={"born": "td"}),
        "a.parquet": lambda: rows.to_parquet(path),
    }[name]()
    for where, kept in {
        "born<1945-06-30": [0, 1],
        "born>=30jun1945": [2, 3],
        "born=1945-06-30": [2],
        "born=1945-06": [1, 2],
        "born<=1945": [0, 1, 2, 3],
        "born>1944": [1, 2, 3],
    }.items():
        assert mslt.read_table(path, where=where)["id"].tolist() == kept, where
    with pytest.raises(MsltError, match="day or the month first"):
        read(path, where="born<01/02/1945")
