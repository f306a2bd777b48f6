"""One small table, saved in the ways that people and programs save it."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mslt
from mslt import MsltError
from mslt.io import files, large_text, text
from mslt.io.reading import read, read_with_mortality

from support import noted

CLEAN = """\
age,from,to,events,exposure
60-64,sain,dépendant,12,1234.5
60-64,sain,dead,7,1234.5
60-64,dépendant,dead,9,310.25
65+,sain,dépendant,40,21500.5
65+,sain,dead,851,21500.5
65+,dépendant,dead,150,1200
"""
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(*names):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name in names:
            archive.writestr(name, CLEAN)
    return content.getvalue()


def each_line(change):
    return "".join(change(number, line) + "\n" for number, line in enumerate(CLEAN.splitlines()))


FORMS = {
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    },
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped("rates.csv"),
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned, with spaces in labels": CLEAN.replace(",", "   ").replace("65+", "65 and over"),
    "semicolons and decimal commas": EUROPEAN,
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "thousands points": EUROPEAN.replace("21500", "21.500").replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("21500.5", '"21,500.5"').replace("1200", '"1,200"'),
    "thousands spaces": CLEAN.replace(",", "\t").replace("21500", "21 500"),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "quotes": each_line(lambda _, line: '"' + line.replace(",", '","') + '"'),
    "stray spaces": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",,\n") + ",,,,,,\n",
    "row numbers": each_line(lambda n, line: f"{n or ''},{line}"),
    "R's write.table": each_line(lambda n, line: f'"{n}" ' * bool(n) + line.replace(",", " ")),
    "capitals": HEADER.upper() + "\n" + BODY,
    "usual names": "Age group,Origin,destination,Transitions,person_years\n" + BODY,
    "commented names": "# written by a script, for age and year\n# " + CLEAN,
    "titles": "Moves by age, from state to state, France, 2012, all\n\nYear:,2012\n" + CLEAN,
    "two rows of names": "Who,,,Counts,\n" + CLEAN,
    "units": f"{HEADER}\n(years),,,n,person-years\n{BODY}",
    "footnotes": CLEAN + "\nSource: INSEE, 2012, table 3\n1. Provisional\nPrinted,2024-01-02\n",
    "total": CLEAN + "Total,,,1069,46980.25\n",
    "blank rows and comments": "\n" + CLEAN.replace("\n65+,sain,dead", "\n \n# old\n65+,sain,dead"),
    "names repeated": CLEAN.replace("65+,sain,dead", HEADER + "\n65+,sain,dead"),
    "a stray full stop": CLEAN.replace("sain,dead,7", "sain.,dead,7"),
    "full-width letters": CLEAN.replace("age,", "Age（years）,").replace("sain", "ｓａｉｎ", 1),
    "total under a label": each_line(lambda n, line: ("f," if n else "sex,") + line)
    + "Total,375,,,1069,46980.25",
    "zero padding": CLEAN.replace("dead", "dead\0\0"),
    "decomposed accents": CLEAN.replace("é", "e\u0301", 1),
    "protected ages": CLEAN.replace("60-64", '"=""60-64"""'),
}


@pytest.fixture
def save(tmp_path):
    def saved(content, name="input.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return saved


@pytest.fixture(scope="module")
def expected():
    return mslt.from_rates(pd.read_csv(io.StringIO(CLEAN))).expectancy()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form, save, expected):
    assert_frame_equal(mslt.from_rates(save(FORMS[form])).expectancy(), expected, check_exact=True)


def test_standard_input(cli, save, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    assert cli("rates", "-").out == cli("rates", save(CLEAN)).out != ""


def test_what_is_left_out_or_assumed_is_noted(save):
    notes = read(save((FORMS["titles"] + "Source: INSEE\n").encode("cp1252"))).notes
    assert noted(notes, "Warning", "cp1252", "'dépendant'", "--encoding")
    assert noted(notes, "column names", "line 4")
    assert noted(notes, "Left out 1 line", "11", "Source: INSEE")


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("здоровые люди старше шестидесяти", "cp1251"), ("健康な人です", "cp932")],
)
def test_other_scripts(label, encoding, save):
    path = save(CLEAN.replace("dépendant", "ill").replace("sain", label).encode(encoding))
    assert noted(read(path).notes, "Warning", "--encoding")
    assert not noted(read(path).notes, "cp1252")
    assert label in read(path, encoding=encoding).labels("from").names


REFUSED = {
    "empty": ("", ["is empty"]),
    "names only": (HEADER, ["no rows"]),
    "bare decimal commas": (CLEAN.replace(".", ","), ["line 2 has 6 values", "5 column names"]),
    "ambiguous": (EUROPEAN.replace(";12;", ";1,234;"), ["line 2", "'1,234'", "--decimal"]),
    "ambiguous point": (EUROPEAN.replace(";12;", ";1.234;"), ["line 2", "--decimal"]),
    "open quote": (CLEAN.replace("sain,dead,851", '"sain,dead,851'), ["line 6", "quotation"]),
    "a typing slip in the last row": (CLEAN.replace("65+,dép", "6s+,dép"), ["line 7", "'6s+'"]),
    "a short aligned row": (FORMS["spaces"].replace(" 7 ", " "), ["line 3 has 4 values"]),
    "a scale in the units": (f"{HEADER}\n,,,n,thousands\n{BODY}", ["line 2"]),
    "two columns of one name": (each_line(lambda n, s: s + (",1" if n else ",age")), ["several"]),
    "two usual names": ("age,from,to,mx,hazard\n0,a,dead,1,2", ["mx, hazard", "--column rate="]),
    "unusual names": ("age,a,b,rate\n0,H,U,1\n0,U,D,1", ["--column from=NAME,to=NAME"]),
    "two encodings": (CLEAN.encode() + "70,é,dead,1,2".encode("cp1252"), ["line 8", "--encoding"]),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], ["gzip", "cut short"]),
    "archive": (zipped("a.csv", "b.csv"), ["a.csv, b.csv"]),
    "web page": ("<!DOCTYPE html><html>Log in", ["web page"]),
    "binary": (bytes(range(256)), ["not text"]),
    "broken workbook": (b"PK\x03\x04 and no more", ["cannot be read"]),
    "broken Stata file": (b"<stata_dta><header>", ["Stata"]),
    "broken Parquet": (b"PAR1 and no more", ["Parquet"]),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refusals_name_the_cause(form, save, cli):
    content, words = REFUSED[form]
    run = cli("rates", save(content))
    assert run.refused(*words), run.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--column rat=events", ["--column rat=events was not used"]),
        ("--column probability=events", ["probability=events was not used"]),
        ("--column rate=nothing", ["no column 'nothing'"]),
        ("--where year=2012", ["no column for year", "--where"]),
        ("--where to=gone", ["to=gone", "dead, dépendant"]),
        ("--where age>=90", ["leaves no rows"]),
        ("--where dead", ["not understood"]),
        ("--sheet 1", ["--sheet does not apply"]),
        ("--header 40", ["nothing on line 40"]),
        ("--separator ab", ["one character"]),
        ("--decimal x", ["point or comma"]),
        ("--encoding zip", ["not known"]),
        ("--encoding ascii", ["line 2", "not valid ascii"]),
    ],
)
def test_flags_that_do_not_fit_are_refused(flags, words, save, cli):
    run = cli("rates", save(CLEAN), *flags.split())
    assert run.refused(*words), run.err


def test_paths_that_are_no_files(cli, tmp_path):
    assert cli("rates", tmp_path).refused("folder")
    run = cli("rates", tmp_path / "\x1b[2Jgone.csv")
    assert run.refused("\\x1b[2Jgone.csv", "Check the path")
    assert "\x1b" not in run.err


def test_flags_settle_the_layout(save, expected):
    path = save("a:b:c:d:e\n" * 3 + "x:o:d:n:t\n" + BODY.replace(",", ":"))
    roles = "age=x,from=o,to=d,events=n,exposure=t"
    found = mslt.from_rates(path, separator=":", header=4, column=roles).expectancy()
    assert_frame_equal(found, expected)


def test_labels_are_not_taken_for_column_names(save):
    rows = mslt.read_table(save("gender,cause\nfemale,exposure\nmale,other"))
    assert rows.to_dict("list") == {"gender": ["female", "male"], "cause": ["exposure", "other"]}


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("x\ty\n1,5\t2,5", {"x": [1.5], "y": [2.5]}),
        ("id,2010,2012\n1,H,U", {"id": [1], "2010": ["H"], "2012": ["U"]}),
        ("Country,AT\nYear,1992\nage,q\n0,.1\n1,.2", {"age": [0, 1], "q": [0.1, 0.2]}),
        ("id,n\nP1,1\nP2,2\nP3,", {"id": ["P1", "P2", "P3"], "n": [1, 2, np.nan]}),
        ("first name\n1\n2", {"first name": [1, 2]}),
    ],
)
def test_narrow_tables(content, columns):
    np.testing.assert_equal(mslt.read_table(io.StringIO(content)).to_dict("list"), columns)


def test_a_rate_column_beats_usual_names_for_counts(save):
    table = mslt.from_rates(save("age,from,to,rate,deaths,pop\n0,a,dead,0.1,5,10"))
    assert set(table.expectancy()["years"]) == {10}


def test_a_table_above_the_names_is_not_dropped_as_a_title(save):
    with pytest.raises(MsltError, match=r"data above the column names on line 8.*--header"):
        read(save("a,b,c,d,e\n" + BODY + CLEAN))


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("year=2011", [0]),
        ("YEAR=2011.0,2013", [0, 2]),
        ("year!=2011,sex=Women", [1]),
        (["year>2011", "place=Korea, Republic of"], [2]),
        ({"year": [2012, 2013], "sex": "male"}, [2]),
    ],
)
def test_where(where, kept):
    rows = pd.DataFrame({"n": range(3), "year": [2011, 2012, 2013]})
    rows = rows.assign(sex=["female", "female", "male"], place=["a", "b", "Korea, Republic of"])
    assert mslt.read_table(rows, where=where)["n"].tolist() == kept


def test_survivors_and_person_years_differ_by_case_alone(save):
    sheet = read(save("x,Lx,lx\n0,1,2"))
    assert [sheet.find(role) for role in ("age", "l", "L")] == ["x", "lx", "Lx"]
    assert not read(save("age,Lx\n0,1")).has("l")
    assert not read(save("age,l\n0,1")).has("L")
    assert read(save("AGE,LX,LX\n0,1,2")).numbers("L") == [2]


def test_a_mortality_file_has_options_of_its_own(save):
    path = save("year,age,q\n2011,0,0.1\n2012,0,0.2")
    main, life = read_with_mortality(
        path, path, where="year=2011", mortality_where="year=2012", mortality_column="qx=q"
    )
    assert (main.numbers("q"), life.numbers("qx"), main.has("qx")) == (0.1, 0.2, False)
    with pytest.raises(MsltError, match=r"year=1 \(--mortality-where\)"):
        read_with_mortality(path, path, mortality_where="year=1")
    with pytest.raises(MsltError, match="--mortality-sheet needs --mortality"):
        read_with_mortality(path, None, mortality_sheet="1")


ROWS = [f"{n},{n % 3},{n / 7!r},{'ab'[n % 2]},{n % 5}" for n in range(1, 601)]
LATE = {
    "nothing": ("6000,0,0.5,a,1", True),
    "leading zero": ("6000,01,0.5,a,1", True),
    "codes with decimals": ("6000,1.10,0.5,a,1\n6001,1.1,0.5,a,1", True),
    "long identifiers": (f"{2**53},0,1,a,1\n{2**53 + 1},0,1,a,1\n,0,1,a,1", True),
    "markers": ("6000,NA,.,NA,", True),
    "text": ("6000,dead,0.5,a,1", True),
    "thousands": ('6000,0,"1,234.5",a,1', True),
    "blank lines": ("\n,,,,", True),
    "short row": ("6000,0,0.5", False),
    "comment": ("# a remark", False),
    "line break in a label": ('6000,0,0.5,"a\nb",1', False),
    "names again": ("id,state,x,label,last", False),
}


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr(text, "LARGE", 2000)
    monkeypatch.setattr(text, "SAMPLE", 1000)
    monkeypatch.setattr(large_text, "PART", 2000)
    monkeypatch.setattr(large_text, "FIRST_ROWS", 50)
    monkeypatch.setattr(files, "CHUNK", 4000)


@pytest.mark.usefixtures("small_is_large")
@pytest.mark.parametrize("late", LATE)
def test_large_files_are_read_as_small_ones_are(late, save, monkeypatch):
    line, is_quick = LATE[late]
    lines = ["Title", "id,state,x,label,last", *ROWS[:300], line, *ROWS[300:]]
    path = save("\n".join(lines))
    quick = read(path)
    monkeypatch.setattr(text, "LARGE", 10**9)
    monkeypatch.setattr(files, "CHUNK", 10**6)
    plain = read(path)
    assert (quick.respell is not None, plain.respell) == (is_quick, None)
    assert quick.frame.index.tolist() == plain.frame.index.tolist()
    for name in ("id", "state", "label"):
        ours, theirs = quick.labels(name), plain.labels(name)
        assert (ours.names, ours.codes.tolist()) == (theirs.names, theirs.codes.tolist())
    assert pd.Series(quick.values("state")).equals(pd.Series(plain.values("state")))
    np.testing.assert_allclose(quick.numbers("x"), plain.numbers("x"), rtol=1e-15)


@pytest.mark.usefixtures("small_is_large")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_an_accent_deep_in_a_large_file(encoding, save):
    lines = ["id,state,x,label,last", *ROWS[:300], "1,1,0,été,1", *ROWS[300:]]
    assert read(save("\r\n".join(lines).encode(encoding))).labels("label").names[-1] == "été"


@pytest.mark.usefixtures("small_is_large")
def test_a_zero_byte_deep_in_a_large_file_does_not_cut_a_number_short(save):
    lines = ["id,state,x,label,last", *ROWS[:300], "1,1,12\x0034,a,1", *ROWS[300:]]
    with pytest.raises(MsltError, match="is not text"):
        read(save("\n".join(lines))).numbers("x")


@pytest.mark.parametrize("separator", [",", ";"])
@pytest.mark.parametrize(
    ("mark", "cell"), [("leading_zeros", "01"), ("quotes", '"'), ("zero_bytes", "\0")]
)
def test_a_mark_is_found_wherever_the_parts_of_a_scan_meet(mark, cell, separator, monkeypatch):
    monkeypatch.setattr(large_text, "PART", 8)
    for before in range(1, 20):
        content = separator.join(["1" * before, cell, "0.05", "100"]).encode()
        found = vars(large_text.scan(content, separator))
        assert [name for name in found if found[name]] == [mark]


@pytest.mark.usefixtures("small_is_large")
def test_a_long_row_deep_in_a_large_file_is_named(save):
    with pytest.raises(MsltError, match="line 302 has 6 values"):
        read(save("\n".join(["id,state,x,label,last", *ROWS[:300], "1,1,0,5,a,1", *ROWS[300:]])))
