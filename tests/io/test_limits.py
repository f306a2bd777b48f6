"""Oversized requests are refused before memory is taken."""

import gzip
import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import mslt
from mslt.limits import LIMITS

ROOT = Path(__file__).resolve().parents[2]
# Runs each command with this much more address space than the loaded libraries take.
UNDER_A_CAP = """
import contextlib, io, json, resource, sys
import pyarrow.parquet, python_calamine
import mslt.methods.cross_section.fit, mslt.methods.rates
from mslt.cli import app

taken = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (taken + 400 * 2**20,) * 2)
results = []
for arguments in json.loads(sys.argv[1]):
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        results.append((app.run(arguments), errors.getvalue()))
print(json.dumps(results))
"""


def oversized(folder):
    """Write the files, and return commands with the limit that each must meet."""
    (folder / "bomb.gz").write_bytes(gzip.compress(b"0,0\n" * 2**22) * 600)
    with (folder / "huge.csv").open("wb") as sparse:
        sparse.truncate(LIMITS["bytes"][0] + 1)
    (folder / "line.csv").write_text("a," * 6_000_000)
    (folder / "columns.csv").write_text("a," * 60_000 + "\n1,2")
    (folder / "ragged.csv").write_text("a," * 40_000 + "a\n" + "1,2\n" * 10_000)
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "age", 1
    book.save(folder / "far.xlsx")
    with zipfile.ZipFile(folder / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b" " * 70_000_000)

    def rates(name, ages, origins):
        rows = {"age": ages, "from": origins, "to": "dead", "events": 1, "exposure": 10}
        pd.DataFrame(rows).to_csv(folder / name, index=False)

    rates("states.csv", 0, range(5_000))
    rates("ages.csv", range(25_000), "alive")
    rates("cells.csv", range(1_500), range(1_500))
    rates("small.csv", [0], "alive")
    mslt.datasets.load("nmes1988").to_csv(folder / "survey.csv", index=False)
    mslt.datasets.load("us_qx_2014_sex").query("sex == 'male'").to_csv(folder / "life.csv")
    survey = "cross-section survey.csv --mortality life.csv --state adl --unhealthy limited"
    return {
        "rates bomb.gz": "bytes for each packed byte",
        "rates bomb.xlsx": "bytes for each packed byte",
        "rates huge.csv": "bytes",
        "rates line.csv": "bytes in a line",
        "rates columns.csv": "columns",
        "rates ragged.csv --header 1": "cells",
        "rates far.xlsx": "cells in a worksheet",
        "rates states.csv": "states",
        "rates ages.csv": "ages",
        "rates cells.csv": "table cells",
        "rates small.csv --draws 2000000000": "draws",
        f"{survey} --formula {'age+' * 600}age": "formula characters",
        f"{survey} --formula C(id)": "formula columns",
    }


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is set through /proc")
def test_refusals_come_before_memory_is_taken(tmp_path):
    cases = oversized(tmp_path)
    commands = json.dumps([command.split() for command in cases])
    environment = os.environ | {"PYTHONPATH": str(Path(mslt.__file__).parents[1])}
    run = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP, commands],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    for name, (status, message) in zip(cases.values(), json.loads(run.stdout), strict=True):
        assert status == 2
        assert f"{name}; the limit is {LIMITS[name][0]:,}." in message


def test_the_manual_states_every_limit():
    page = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    stated = dict(re.findall(r"^\| ([a-z ]+) \| ([\d,]+) \|", page, re.MULTILINE))
    assert stated == {name: f"{most:,}" for name, (most, _) in LIMITS.items()}
