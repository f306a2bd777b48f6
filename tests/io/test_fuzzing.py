"""A damaged file is read or refused: no other error, no warning, and no great use of memory."""

import gzip
import io
import lzma
import tracemalloc
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

import mslt
from mslt import MsltError, MsltWarning, limits
from mslt.io import files

from savers import tarred, xtbml, zipped

HERE = Path(__file__).parent
LIFE = "age,qx\n90,0.2\n91,0.25\n92,1\n"
QX = pd.Series([0.2, 0.25, 1], pd.Index([90, 91, 92], name="Age"))
SELECT = pd.Series(0.1, pd.MultiIndex.from_product([[89, 90], [1, 2]], names=["Age", "Duration"]))
JSON = b'{"rows": [{"age": 90, "qx": 0.2, "a": [true]}, {"age": "91+", "qx": 1e0, "a": null}]}'
# Lengths and codes that a binary format may trust, and what a text format gives a meaning.
WORDS = [n.to_bytes(4, signed=True) for n in (-(2**31), -1, 0, 1, 2, 13, 19, 238, 254, 2**31 - 1)]
TOKENS = rb'" < > & [ { } , - 0 1e999 99999999999 nan null \u0000 <Axis> </Axis> <Y/> &#0;'.split()
MOST_BYTES = 50_000_000


def r_file(name, unpack=gzip.decompress):
    return unpack((HERE / "r" / name).read_bytes())


def workbook_parts():
    with xlsxwriter.Workbook(packed := io.BytesIO(), {"in_memory": True}) as book:
        page = book.add_worksheet()
        page.write_row("A1", ["age", "qx", "deaths"])
        page.write_column("A2", [90, 91, 92])
        page.write_column("B2", [0.2, 0.25, 1], book.add_format({"num_format": "0.0%"}))
        page.merge_range("C2:C3", 5)
        page.write_formula("C4", "=1/0", None, "#DIV/0!")
        page.set_row(2, options={"hidden": True})
        page.set_column("C:C", options={"hidden": True})
    archive = zipfile.ZipFile(packed)
    return {name: archive.read(name) for name in archive.namelist()}


PARTS, SHEET = workbook_parts(), "xl/worksheets/sheet1.xml"
# The bytes to damage, the table to ask for, and how the bytes become a file.
SAMPLES = {
    "R's columns": (r_file("kinds.rds"), None, bytes),
    "R's functions": (r_file("one.RData", lzma.decompress), None, bytes),
    "R's times": (r_file("special.RData"), "clocks", bytes),
    "R's arrays": (r_file("special.RData"), "daily", bytes),
    "XTbML": (xtbml(SELECT, QX), "select", bytes),
    "JSON": (JSON, None, bytes),
    "zip": (zipped({"about.txt": "Invented.", "life.csv": LIFE}), None, bytes),
    "tar": (tarred({"about.txt": "Invented.", "life.csv": LIFE})[:2048], None, bytes),
    "worksheet": (PARTS[SHEET], None, lambda sheet: zipped(PARTS | {SHEET: sheet})),
}


def damaged(content, random):
    """Change a byte, a word or a token, drop or repeat a stretch, or cut the file short."""
    at = int(random.integers(len(content)))
    end = at + int(random.integers(1, 40))
    word = content.rfind(b"\0\0\0", 0, at)
    word = at if word < 0 else word
    return [
        content[:at] + random.bytes(1) + content[at + 1 :],
        content[:word] + WORDS[random.integers(len(WORDS))] + content[word + 4 :],
        content[:at] + TOKENS[random.integers(len(TOKENS))] + content[at:],
        content[:at] + content[end:],
        content[:end] + content[at:],
        content[:at],
    ][random.choice(6, p=[0.35, 0.25, 0.2, 0.08, 0.08, 0.04])]


def read_damaged(name, tries):
    content, sheet, pack = SAMPLES[name]
    assert len(mslt.read_table(io.BytesIO(pack(content)), sheet=sheet)) > 1
    random = np.random.default_rng(tries)
    for _ in range(tries):
        with suppress(MsltError), warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", MsltWarning)
            mslt.read_table(io.BytesIO(pack(damaged(content, random))), sheet=sheet)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_read_or_refused(name):
    read_damaged(name, 25)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_damage_takes_little_memory(name):
    # Libraries load first, since tracing would count them.
    read_damaged(name, 0)
    tracemalloc.start()
    try:
        read_damaged(name, 500)
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["R's columns", "XTbML", "JSON"])
def test_items_are_counted(name, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "items", (4, ""))
    with pytest.raises(MsltError, match="items; the limit is 4"):
        mslt.read_table(io.BytesIO(SAMPLES[name][0]), sheet=SAMPLES[name][1])


@pytest.mark.parametrize(
    "pack",
    [
        lambda text: zipped({"a.csv": text, "README": ""}),
        lambda text: gzip.compress(tarred({"a.csv": text})),
        lambda text: zipped({"a.csv.gz": gzip.compress(text, 1)}),
        lambda text: gzip.compress(zipped({"a.csv": text})),
    ],
    ids=["zip", "tar.gz", "gzip in zip", "zip in gzip"],
)
def test_packing_twice_gains_nothing(pack, monkeypatch):
    monkeypatch.setattr(files, "KEPT_AT_ONCE", 100_000)
    with pytest.raises(MsltError, match="bytes for each packed byte"):
        mslt.read_table(io.BytesIO(pack(b"0,0\n" * 250_000)))
