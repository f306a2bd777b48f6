"""A paper's table in each format, the order of states and groups, and the notes under it."""

import io
import re
import sys

import openpyxl
import pandas as pd
import pytest

import mslt
from mslt import datasets
from mslt.notes import Note
from mslt.report import notices

from support import frame, pick

# From well: 1 / 0.4 = 2.5 years there, and 3/4 fall ill and stay 1 / 0.1 = 10. Group y is twice as
# fast, so its years are half.
RATES = """
    g,age,from,to,rate
    x,60,well,ill,0.3
    x,60,well,dead,0.1
    x,60,ill,dead,0.1
    y,60,well,ill,0.6
    y,60,well,dead,0.2
    y,60,ill,dead,0.2
"""


@pytest.fixture
def run(cli, write):
    return lambda *flags: cli("rates", write(RATES), "--by", "g", "--radix", "well", *flags)


@pytest.fixture(scope="module")
def table():
    return mslt.from_rates(datasets.load("rates"), by="sex", draws=40, seed=1)


def words(text):
    return [line.split() for line in text.splitlines()]


def test_a_row_for_each_group_and_a_column_for_each_state(run):
    assert words(run("--format", "wide", "--digits", 2, "--order", "well").out) == [
        ["g", "age", "well", "ill", "total"],
        ["x", "60", "2.50", "7.50", "10.00"],
        ["y", "60", "1.25", "3.75", "5.00"],
    ]


def test_cells_hold_the_value_and_its_interval(table):
    summary = table.summary(at=[70, 80], level=0.9)
    for row in table.expectancy([70, 80], level=0.9).query("start == 'all'").itertuples():
        cell = pick(summary, sex=row.sex, age=row.age)[row.state]
        assert cell == f"{row.years:.1f} ({row.lower:.1f} to {row.upper:.1f})"
    assert summary.attrs["caption"].endswith("with 90% confidence intervals.")
    assert list(table.summary(only="start=*")["start"][:3]) == ["all", "disabled", "healthy"]


def test_markdown_and_latex(run, tmp_path):
    flags = ("--digits", 2, "--order", "well", "--contrast", "g=y", "--versus", "g=x")
    assert run(*flags, "--format", "markdown").out.splitlines()[:3] == [
        "|  Well |   Ill | Total |",
        "| ----: | ----: | ----: |",
        "| -1.25 | -3.75 | -5.00 |",
    ]
    latex = run(*flags, "--format", "latex").out
    assert r"$-$1.25 & $-$3.75 & $-$5.00 \\" in latex
    assert r"\caption{Difference in expected years: g: y minus g: x, at age 60.}" in latex
    assert run(*flags, "--out", tmp_path / "t.tex").status == 0
    assert (tmp_path / "t.tex").read_text() == latex


@pytest.mark.parametrize(
    ("form", "escaped"), [("markdown", r"a\|b\_5% \& \$c"), ("latex", r"a\textbar{}b\_5\% \& \$c")]
)
def test_labels_are_never_markup(cli, write, form, escaped):
    source = write(RATES.replace("x,", "a|b_5% & $c,"))
    assert escaped in cli("rates", source, "--by", "g", "--format", form).out


@pytest.mark.parametrize("form", ["markdown", "latex"])
def test_the_life_tables_symbols_keep_their_case(run, form):
    heading = next(
        line
        for line in run("--measure", "table", "--format", form).out.split("\n")
        if "To " in line
    )
    assert re.findall(r"\b[lLTeE]\b", heading) == ["l", "L", "T", "e"]


def test_a_workbook_has_the_summary_then_every_digit_then_the_notes(run, tmp_path):
    assert run("--out", tmp_path / "r.xlsx", "--digits", 0, "--order", "well").status == 0
    book = openpyxl.load_workbook(tmp_path / "r.xlsx")
    assert book.sheetnames == ["summary", "result", "notes"]
    assert list(book["summary"].values)[2] == ("y", 60, 1, 4, 5)
    assert ("y", 60, "all", "well", 1.25) in list(book["result"].values)


@pytest.mark.parametrize("form", ["csv", "json"])
def test_exact_formats_keep_their_rows_and_columns(run, form):
    out = io.StringIO(run("--format", form).out)
    result = pd.read_csv(out) if form == "csv" else pd.read_json(out)
    assert list(result.columns) == ["g", "age", "start", "state", "years"]
    assert len(result) == 2 * 3 * 3
    assert run("--format", form, "--digits", 2).refused("keeps every digit")


def test_the_order_holds_in_every_format(run):
    flags = ("--order", "total,well", "--order", "g=y")
    result = run(*flags, "--format", "csv").frame
    assert list(result["g"].unique()) == ["y", "x"]
    assert list(result["state"][:3]) == ["total", "well", "ill"]
    for form in ("table", "wide"):
        heading, first, *_ = words(run(*flags, "--format", form).out)
        assert (heading[-3:], first[0]) == (["total", "well", "ill"], "y")
    moves = run("--measure", "moves", "--order", "dead", "--format", "wide")
    assert words(moves.out)[0][-3] == "dead"
    assert run("--order", "wel").refused("Did you mean 'well'?")


def test_the_order_holds_in_figures_and_saved_files_and_changes_no_number(table, tmp_path):
    table.reorder(["disabled", "sex=male"]).save(tmp_path / "t.mslt")
    ordered = mslt.load(tmp_path / "t.mslt")
    ax = ordered.plot("groups")
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["Men", "Women"]
    assert ax.get_title("left") == "Disabled"
    keys = ["sex", "start", "state"]
    pd.testing.assert_frame_equal(
        *(each.expectancy().sort_values(keys, ignore_index=True) for each in (ordered, table))
    )


def test_a_summary_of_labelled_profiles_keeps_the_group_that_was_chosen(survey):
    summary = survey.summary(only="gender=male")
    assert list(summary.columns[:2]) == ["gender", "label"]


def test_rows_that_are_not_identified_are_marked_wherever_they_are_shown(survey, cli, tmp_path):
    summary = survey.summary(only="start=*")
    assert list(summary["total"].str.endswith("†")) == list(summary["start"] != "all")
    assert "† Not identified" in summary.attrs["caption"]
    assert "healthy†" in repr(survey)
    survey.save(saved := tmp_path / "s.mslt")
    assert "healthy†" in cli("show", saved).out
    assert "†" not in cli("show", saved, "--format", "csv").out
    cli("show", saved, "--out", tmp_path / "s.xlsx")
    full = pd.read_excel(tmp_path / "s.xlsx", "result", engine="openpyxl")
    assert list(full["identified"]) == list(full["start"] == "all")
    assert "† Not identified" in survey.plot("groups", measure="risk").figure.get_supxlabel()


NOTES = [
    Note("a", "First."),
    Note("thin", "Only 3 people for area=North East, sex=f.", "warning"),
    Note("b", "Second."),
    Note("thin", "Only 7 people for area=South, sex=m.", "warning"),
]
GROUPS = frame("area,sex\nNorth East,f\nSouth,m")


def test_warnings_stand_last_and_notes_that_repeat_by_group_are_folded():
    assert notices.render(NOTES, GROUPS) == (
        "Notes:\n- First.\n- Second.\n\nWarnings:\n"
        "- Warning: Only 3 people for area=North East, sex=f; 7 people for area=South, sex=m.\n"
    )
    many = [Note("thin", f"Few deaths for area=a{n}.") for n in range(900)]
    (folded,) = notices.folded(many)
    assert len(folded) < 400
    assert folded.count("area=") + int(re.search(r"(\d+) more", folded)[1]) == 900


@pytest.mark.parametrize("is_terminal", [True, False])
def test_warnings_are_in_colour_only_on_a_terminal(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    notices.show(NOTES, GROUPS)
    notes, warnings = stream.getvalue().split("Second.\n")
    assert "\x1b" not in notes
    assert ("\x1b[1;31m" in warnings) is is_terminal


@pytest.mark.parametrize(("events", "is_warned"), [(2, True), (5, False)])
def test_an_interval_that_lacks_many_of_its_draws_is_warned_of(events, is_warned):
    # A replicate with no event has no age at entry: exp(-2) = 14% of them, or exp(-5) = 0.7%.
    rows = ["id,age_start,age_end,from,to"]
    for person in range(200):
        onset, end = 61 + person % 7, 70 + person % 9
        ill = [f"{person},60,{onset},a,b", f"{person},{onset},{end},b,dead"]
        rows += ill if person < events else [f"{person},60,{end},a,dead"]
    table = mslt.from_spells(frame("\n".join(rows)), ages="60:60", draws=1000, seed=1)
    notes = table.first_entry().attrs["notes"]
    assert [n.is_warning for n in notes if n.code == "undefined-draws"] == [is_warned]
    assert [n.is_warning for n in table.notes if n.code == "thin-replicates"] == [is_warned]
