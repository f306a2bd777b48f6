"""Files in format 1 open for ever, and give the numbers that they gave when they were written.

The files in format1/ were made from the example data, each when its kind came in. Never remake or
change what is expected of them: add files for new kinds of table or model instead.
"""

import json
import zipfile
from pathlib import Path

import pytest

import mslt
from mslt.loading import MODELS
from mslt.saved.cohorts import KINDS

FOLDER = Path(__file__).with_name("format1")
CASES = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
PAGE = Path(__file__).parents[2] / "docs" / "saved-results.md"
# The keys of these mappings are the user's names, not the format's.
NAMED_BY_USERS = ("details", "levels", "ranges", "state", "values")


def contents(path):
    with zipfile.ZipFile(path) as file:
        return json.loads(file.read("mslt.json"))


def keys(value, parent=None):
    """Return the format's own keys in a document."""
    if isinstance(value, list):
        return set().union(*(keys(item, parent) for item in value))
    if not isinstance(value, dict) or parent in (*NAMED_BY_USERS, "pools"):
        return set()
    own = {key.removeprefix("gap:") for key in value}
    return own.union(*(keys(item, key) for key, item in value.items() if key != "$frame"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['file']} {case['flags']}".strip())
def test_an_old_file_gives_its_numbers(cli, case):
    run = cli("show", FOLDER / case["file"], *case["flags"].split(), "--format", "csv")
    if "refusal" in case:
        assert run.refused(case["refusal"])
        return
    for column, expected in case["columns"].items():
        assert list(run.frame[column]) == pytest.approx(expected, rel=1e-7, abs=1e-9), column


def test_every_kind_of_table_and_model_has_an_old_file():
    documents = [contents(FOLDER / name) for name in {case["file"] for case in CASES}]
    assert {each["table"]["blocks"][0]["estimate"]["kind"] for each in documents} == set(KINDS)
    assert {each["model"]["kind"] for each in documents if each["model"]} == set(MODELS)


def test_every_key_that_is_written_today_is_documented(tmp_path):
    written = set()
    for path in FOLDER.glob("*.mslt"):
        for part in (part for part in ("table", "model") if contents(path)[part]):
            mslt.load(path, part).save(tmp_path / "again.mslt")
            written |= keys(contents(tmp_path / "again.mslt"))
    page = PAGE.read_text(encoding="utf-8")
    assert {"blocks", "record"} < written
    assert [key for key in written if f"`{key}`" not in page and f'"{key}"' not in page] == []
