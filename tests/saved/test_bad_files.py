"""Damaged, oversized and newer files get one clear error, and never a wrong number."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import mslt
from mslt import MsltError, datasets
from mslt.saved import archive


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "sound.mslt"
    mslt.from_rates(datasets.load("rates"), by="sex", draws=4, seed=1).save(path)
    return path


def rewritten(source, target, change=None, **members):
    """Copy a file with valid checksums, changing its document or some members."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        contents = {name: old.read(name) for name in old.namelist()}
        if change:
            document = json.loads(contents["mslt.json"])
            change(document)
            contents["mslt.json"] = json.dumps(document)
        for name, content in (contents | members).items():
            if content is not None:
                new.writestr(name, content)
    return target


def npy(values, **settings):
    np.save(content := io.BytesIO(), values, **settings)
    return content.getvalue()


def block(document):
    return document["table"]["blocks"][0]


def test_other_files_are_named_as_such(cli, write, tmp_path):
    assert cli("show", tmp_path / "absent.mslt").refused("cannot be read")
    assert cli("show", tmp_path).refused("cannot be read")
    assert cli("show", write("age,rate\n0,1")).refused("not a saved result")
    pd.DataFrame({"a": [1]}).to_excel(tmp_path / "book.xlsx")
    assert cli("show", tmp_path / "book.xlsx").refused("not a saved result")


def test_a_file_cut_short_is_damaged(cli, sound, tmp_path):
    (tmp_path / "cut.mslt").write_bytes(sound.read_bytes()[:-30])
    assert cli("show", tmp_path / "cut.mslt").refused("cut.mslt is damaged")


def test_a_changed_byte_is_refused_or_harmless(sound, tmp_path):
    content, expected, refused = sound.read_bytes(), mslt.load(sound).expectancy(), 0
    places = range(0, len(content), 29)
    for place in places:
        changed = bytearray(content)
        changed[place] ^= 0x55
        (tmp_path / "changed.mslt").write_bytes(changed)
        try:
            loaded = mslt.load(tmp_path / "changed.mslt")
        except MsltError:
            refused += 1
        else:
            pd.testing.assert_frame_equal(loaded.expectancy(), expected)
    assert refused > len(places) / 2


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.update(format=2, mslt="9.0"),
        lambda d: block(d)["estimate"].update(kind="novel"),
        lambda d: d["table"].update(seed={"$novel": 1}),
        lambda d: d.update(table=None, model={"kind": "os.system", "record": {}}),
    ],
)
def test_a_newer_file_asks_for_an_upgrade(cli, sound, tmp_path, change):
    assert cli("show", rewritten(sound, tmp_path / "new.mslt", change)).refused("newer", "Upgrade")


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.pop("format"),
        lambda d: d.update(table=[]),
        lambda d: d["table"].update(draws=5),
        lambda d: d["table"].update(notes=[1]),
        lambda d: d["table"].update(groups=None),
        lambda d: d["table"]["living"].append("third"),
        lambda d: block(d).update(groups=[0, 0]),
        lambda d: block(d).update(shown=[0, 99]),
        lambda d: block(d)["ages"].reverse(),
        lambda d: block(d)["draws"]["parts"].clear(),
        lambda d: block(d)["estimate"]["settings"]["widths"].pop(),
        lambda d: block(d)["estimate"]["settings"].update(method="guess"),
        lambda d: block(d)["estimate"]["parts"][0]["arrays"].pop("rates"),
        lambda d: d.update(table=None, model={"kind": "panel", "record": {}}),
    ],
)
def test_a_document_that_contradicts_itself_is_damaged(sound, tmp_path, change):
    with pytest.raises(MsltError, match="is damaged"):
        mslt.load(rewritten(sound, tmp_path / "odd.mslt", change))


@pytest.mark.parametrize(
    "members",
    [
        {"arrays/0.npy": None},
        {"arrays/0.npy": npy(np.zeros(3))},
        {"arrays/0.npy": npy(np.zeros((2, 1, 5, 2, 3)))[:-8]},
        {"arrays/0.npy": npy(np.array([{}], dtype=object), allow_pickle=True)},
        {"mslt.json": "[" * 100_000},
        {"mslt.json": b"\xff"},
    ],
    ids=["absent", "misshapen", "short", "pickled", "nested", "binary"],
)
def test_a_bad_member_is_damaged(sound, tmp_path, members):
    with pytest.raises(MsltError, match="is damaged"):
        mslt.load(rewritten(sound, tmp_path / "odd.mslt", **members))


def test_a_file_that_expands_too_far_is_not_unpacked(cli, sound, tmp_path):
    padded = {"mslt.json": b" " * (archive.MOST_CONTENTS_BYTES + 1)}
    assert cli("show", rewritten(sound, tmp_path / "big.mslt", **padded)).refused("expands")


def test_what_could_not_be_opened_is_not_saved(sound, tmp_path, monkeypatch):
    table = mslt.load(sound)
    monkeypatch.setattr(archive, "MOST_ARRAY_BYTES", 1000)
    with pytest.raises(MsltError, match="too large to save"):
        table.save(tmp_path / "big.mslt")
    assert not list(tmp_path.iterdir())


def test_a_saved_formula_cannot_run_code(cli, tmp_path):
    model = mslt.fit_panel(datasets.load("panel"), "age + sex", id="id", age="age", state="state")
    model.save(tmp_path / "model.mslt")
    marker = tmp_path / "ran"
    text = zipfile.ZipFile(tmp_path / "model.mslt").read("mslt.json").decode()
    assert '"age + sex"' in text
    text = text.replace('"age + sex"', json.dumps(f"age + I(open({str(marker)!r}, 'w'))"))
    changed = rewritten(tmp_path / "model.mslt", tmp_path / "odd.mslt", **{"mslt.json": text})
    assert cli("show", changed).refused()
    assert not marker.exists()
