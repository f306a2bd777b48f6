"""XTbML, JSON and archives."""

import gzip
import io
import tarfile

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mslt
from mslt import MsltError

from savers import SAVERS, tarred, xtbml, zipped
from support import noted, years

QX = pd.Series([0.2, 0.25, 1], pd.Index([90, 91, 92], name="Age"))
LIFE, SHORTER = "age,qx\n90,0.2\n91,0.25\n92,1\n", "age,qx\n90,0.4\n91,0.5\n92,1\n"
E90, SHORTER_E90 = 0.5 + 0.8 + 0.6, 0.5 + 0.6 + 0.3
archives = pytest.mark.parametrize("pack", [zipped, tarred])


def expectancy(content, **reading):
    return years(mslt.from_rates(io.BytesIO(content), **reading))


def rows(content, **reading):
    return mslt.read_table(io.BytesIO(content), **reading)


def test_xtbml_of_qx_or_lx():
    assert expectancy(xtbml(QX)) == pytest.approx(E90)
    assert expectancy(xtbml(QX).decode().encode("utf-16")) == pytest.approx(E90)
    survivors = pd.Series([1000, 800, 600, 0], pd.RangeIndex(90, 94, name="Age"))
    assert expectancy(xtbml(survivors, content="Life Table")) == pytest.approx(E90)


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (xtbml(QX, content="Projection Scale"), "of the kind 'Projection Scale'"),
        (xtbml(QX, scale=3), "scaling factor 3"),
        (xtbml(QX * 1000), "go above 1"),
        (xtbml(QX.rename({92: 95})), "skip ages"),
        (xtbml(QX.rename_axis("Duration")), "do not run by age"),
    ],
    ids=["kind", "scale", "above 1", "gaps", "axis"],
)
def test_xtbml_values_in_doubt_are_not_taken_for_qx(content, doubt):
    assert noted(rows(content).attrs["notes"], doubt, "'value'")
    with pytest.raises(MsltError, match="no column"):
        expectancy(content)


def test_xtbml_values_can_be_named():
    assert expectancy(xtbml(QX * 1000), values="qx", per=1000) == pytest.approx(E90)


@pytest.mark.parametrize("first", [0, 1])
def test_a_select_table_goes_on_with_the_ultimate(first):
    index = pd.MultiIndex.from_product([[89, 90], [first, first + 1]], names=["Age", "Duration"])
    content = xtbml(pd.Series([0.1, 0.15, 0.05, None], index), QX)
    assert rows(content, sheet="select").to_dict("list") == {
        "issue_age": [89, 89, 89, 89, 90, 90, 90],
        "age": [89, 90, 91, 92, 90, 91, 92],
        "qx": [0.1, 0.15, 0.25, 1, 0.05, 0.25, 1],
    }
    found = expectancy(content, sheet="select", where="issue_age=90")
    assert found == pytest.approx(0.5 + 0.95 + 0.95 * 0.75)
    assert expectancy(content, sheet="ultimate") == pytest.approx(E90)
    with pytest.raises(MsltError, match="`sheet`: select, ultimate"):
        rows(content)


def test_ultimate_values_beside_each_age_at_issue_are_not_taken_for_qx():
    index = pd.MultiIndex.from_product([QX.index, [1, 2]], names=["Age", "Duration"])
    found = rows(xtbml(pd.Series(0.1, index), QX), sheet=2)
    assert list(found) == ["age", "value"]
    assert noted(found.attrs["notes"], "by age at issue")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("entity", ['"0.2"', 'SYSTEM "{}"'], ids=["internal", "external"])
def test_xml_expands_no_entities(entity, encoding, write):
    entity = entity.format(write("0.2", "value.txt").as_uri())
    text = xtbml(QX).decode().replace(">0.2<", ">&q;<")
    declared = text.replace("<XTbML>", f"<!DOCTYPE XTbML [<!ENTITY q {entity}>]><XTbML>")
    with pytest.raises(MsltError, match="DOCTYPE"):
        rows(declared.encode(encoding))
    with pytest.raises(MsltError, match="undefined entity"):
        rows(text.encode(encoding))


def test_our_own_json_reads_as_our_own_csv(write, cli, tmp_path):
    rates = "area,age,from,to,rate\n01,60,H,U,0.1\n01,60,H,D,0.1\n01,60,U,D,0.2\n01,61,H,U,0.3\n"
    path = write(rates + "01,61,H,D,0.2\n01,61,U,D,0.3")
    for name in ("a.json", "a.csv"):
        flags = ["--by", "area", "--measure", "transitions", "--out", tmp_path / name]
        assert cli("rates", path, *flags).status == 0
    ours = mslt.read_table(tmp_path / "a.json")
    assert set(ours["area"]) == {"01"}
    assert_frame_equal(ours, mslt.read_table(tmp_path / "a.csv"), check_exact=True)


def test_json_under_a_key_with_blanks_and_long_numbers():
    found = rows(b'{"n": 2, "data": [{"id": 9007199254740993, "x": null, "b": true}, {"id": 1}]}')
    assert found["id"].tolist() == ["9007199254740993", "1"]
    assert found["x"].isna().all()
    assert found["b"].dropna().tolist() == ["true"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b'[{"age": 0, "age": 1}]', "'age' twice"),
        (b'{"age": [0, 1]}', "without a list of rows"),
        (b'{"men": [{"age": 0}], "women": [{"age": 0}]}', "`sheet`: men, women"),
        (b'[{"age": 0}, {"age"', "cannot be read as JSON"),
        (b'[{"a":' + b"[" * 200_000, "cannot be read as JSON"),
        (b'[{"a": "\\ud800"}]', "cannot be read as JSON"),
        (b'<?xml version="1.0"?><rows/>', "no table in XTbML"),
        (xtbml(QX).replace(b"</Values>", b'<Y t="93">1</Y></Values>'), "outside its axes"),
        (zipped({}), "is empty"),
        (zipped({"a.tar": tarred({"a.csv": LIFE})}), "another archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_refused(content, words):
    with pytest.raises(MsltError, match=words):
        rows(content)


@archives
def test_one_table_among_other_files(pack):
    others = {
        "README.txt": LIFE,
        "life_MetaData.csv": "id,name\n1,age\n",
        "about.txt": "Made on 3 March 2024 from invented figures.\n",
        "info.json": '{"title": "Life table", "year": 2024}',
        "schema.xml": '<?xml version="1.0"?>\n<columns>2</columns>',
        "read.do": "import delimited life.csv, rowrange(2)",
    }
    content = pack({**others, "__MACOSX/._life.csv": b"\0", "life.csv": SHORTER})
    table = mslt.from_rates(io.BytesIO(content))
    assert years(table) == pytest.approx(SHORTER_E90)
    assert noted(table.notes, "Read the file 'life.csv'", *others)
    assert expectancy(content, sheet="README.txt") == pytest.approx(E90)


@archives
@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_one_of_several_tables_is_never_guessed(pack, separator):
    women = "sex,age,qx,note\nf,90,0.2,x\nf,91,0.25,x\nf,92,1,x\n".replace(",", separator)
    content = pack({"README": "Invented.", "t/men.csv": SHORTER, "t/women.csv": women})
    with pytest.raises(MsltError, match=r"`sheet`: t/men\.csv, t/women\.csv\.$"):
        rows(content)
    for sheet in ("t/women.csv", "women.csv", 2):
        assert expectancy(content, sheet=sheet) == pytest.approx(E90)


def test_a_typed_file_in_an_archive(tmp_path):
    SAVERS["RData"](pd.read_csv(io.StringIO(LIFE)), tmp_path / "life.rda")
    inner = gzip.compress((tmp_path / "life.rda").read_bytes())
    assert expectancy(tarred({"DESCRIPTION": "Version: 1", "life.rda": inner})) == pytest.approx(
        E90
    )
    content = zipped({"a.csv": SHORTER, "life.rda": inner})
    assert expectancy(content, sheet="life.rda/rows") == pytest.approx(E90)


def test_a_link_in_a_tar_file_is_not_followed(write):
    link, packed = tarfile.TarInfo("life.csv"), io.BytesIO()
    link.type, link.linkname = tarfile.SYMTYPE, str(write(LIFE))
    with tarfile.open(fileobj=packed, mode="w") as archive:
        archive.addfile(link)
    with pytest.raises(MsltError, match="is empty"):
        rows(packed.getvalue())
