"""Ctrl-C, sent to a real process in the middle of long work."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import mslt

# Runs the command line, and says when a function is first called.
ANNOUNCED = """
import importlib, os, sys
from mslt.cli import app

module, name = sys.argv.pop(1).split(":")
module = importlib.import_module(module)
function = getattr(module, name)

def announced(*given, **named):
    setattr(module, name, function)
    os.write(1, b"started\\n")
    return function(*given, **named)

setattr(module, name, announced)
if "--stream" in sys.argv:
    importlib.import_module("mslt.inputs.streaming.partitioning").PART_ROWS = 500
app.main()
"""
MANY = "--draws 1000000"
GIBBS = (
    "cross-section nmes1988.csv --state adl --unhealthy limited --formula age --sampler gibbs "
    "--mortality us_qx_2014_sex.csv --mortality-where sex=female"
)
STREAM = "mslt.methods.panel.streamed:read_waves", "panel panel.parquet --stream"
# Enough for a busy machine.
PATIENCE_SECONDS = 15


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    mslt.datasets.copy(folder)
    mslt.datasets.load("panel").to_parquet(folder / "panel.parquet")
    visits = mslt.datasets.load("visits")
    copies = [visits.assign(id=visits["id"] + 10_000 * n) for n in range(10)]
    pd.concat(copies).eval("x = id % 997 / 997").to_parquet(folder / "visits.parquet")
    return folder


def interrupted(examples, folder, function, command, out="result.csv", number=signal.SIGINT):
    """Interrupt a run that is to replace `out`, and return the names that were there meanwhile."""
    (folder / out).write_text("as it was")
    environment = {"PYTHONPATH": str(Path(mslt.__file__).parents[1]), "TMPDIR": str(folder)}
    with subprocess.Popen(
        [sys.executable, "-c", ANNOUNCED, function, *command.split(), "--out", folder / out],
        cwd=examples,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background inherits an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stdout.readline() == "started\n", process.stderr.read()
            time.sleep(0.2)
            meanwhile = {path.name for path in folder.iterdir()} - {out}
            process.send_signal(number)
            process.wait(PATIENCE_SECONDS)
        finally:
            process.kill()
        assert (process.returncode, process.stderr.read()) == (128 + number, "mslt: interrupted\n")
    assert [path.name for path in folder.iterdir()] == [out]
    assert (folder / out).read_text() == "as it was"
    return meanwhile


@pytest.mark.parametrize(
    ("function", "command"),
    [
        ("mslt.results.evaluate:draw_slices", f"rates rates.csv --by sex {MANY}"),
        (
            "mslt.stats.logit_errors:_refit_batch",
            f"panel panel.csv --formula age --interval bootstrap {MANY}",
        ),
        ("mslt.stats.probit:_gibbs_segment", f"{GIBBS} {MANY}"),
        (
            "mslt.stats.path_fit:Problem",
            f"hazards visits.parquet --formula age+x --interval bootstrap {MANY}",
        ),
    ],
    ids=["draws", "bootstrap", "gibbs", "hazards"],
)
def test_long_work_ends_at_once(examples, tmp_path, function, command):
    interrupted(examples, tmp_path, function, command)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "terminated"])
def test_streaming_removes_its_folder(examples, tmp_path, number):
    (folder,) = interrupted(examples, tmp_path, *STREAM, number=number)
    assert folder.startswith("mslt-")


def test_a_file_that_was_being_written_is_removed(examples, tmp_path):
    command = "rates rates.csv --by sex --draws 30000"
    (name,) = interrupted(examples, tmp_path, "zipfile:_get_compressor", command, "result.mslt")
    assert "partial" in name
