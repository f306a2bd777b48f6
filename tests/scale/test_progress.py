"""What a terminal shows while a command runs."""

import os
import re
import select
import subprocess
import sys
from pathlib import Path

import pytest

import mslt

pty = pytest.importorskip("pty")

# Holds up one function of the command line until the test has seen enough.
HELD = """
import importlib, sys
from mslt import progress
from mslt.cli import app

module, name = sys.argv.pop(1).split(":")
module = importlib.import_module(module)
function, progress.PATIENCE_SECONDS = getattr(module, name), 0.01

def held(*given, **named):
    sys.stdin.read()
    return function(*given, **named)

setattr(module, name, held)
app.main()
"""
ERASE_LINE, SHOW_CURSOR = "\x1b[2K", "\x1b[?25h"


def on_a_terminal(function, awaited, *arguments):
    """Return all that was written. The run is held up in `function` until `awaited` shows."""
    ours, theirs = pty.openpty()
    environment = os.environ | {"PYTHONPATH": str(Path(mslt.__file__).parents[1]), "TERM": "xterm"}
    call, seen = [sys.executable, "-c", HELD, function, *map(str, arguments)], b""
    streams = {"stdin": subprocess.PIPE, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen(call, env=environment, **streams) as process:
        os.close(theirs)
        while more := waited_for(ours, process):
            seen += more
            if re.search(awaited, seen.decode(errors="ignore")):
                process.stdin.close()
    os.close(ours)
    return process.returncode, seen.decode()


def waited_for(terminal, process):
    if not select.select([terminal], [], [], 60)[0]:
        process.kill()
    try:
        return os.read(terminal, 2**16)
    except OSError:
        return b""


@pytest.mark.parametrize(
    ("function", "awaited", "flags", "status", "ending"),
    [
        ("mslt.io.formats:read_file", r"Working.*0:00:", [], 0, "female"),
        ("mslt.io.formats:read_file", r"Working", ["--absorbing", "gone"], 2, "mslt: "),
        (
            "mslt.results.evaluate:_summarise_chunk",
            r"Life tables.*0:00:",
            ["--draws", 10],
            0,
            "female",
        ),
    ],
    ids=["uncounted work", "an error", "tables"],
)
def test_a_wait_is_shown_and_erased_before_the_result(
    tmp_path, function, awaited, flags, status, ending
):
    mslt.datasets.load("rates").to_csv(path := tmp_path / "rates.csv", index=False)
    found, text = on_a_terminal(function, awaited, "rates", path, "--by", "sex", *flags)
    waiting, _, result = text.rpartition(ERASE_LINE)
    assert found == status
    assert re.search(awaited, waiting)
    assert SHOW_CURSOR in waiting
    assert ending in result
    assert ending not in waiting


@pytest.mark.parametrize(
    ("function", "awaited", "flags"),
    [
        ("mslt.stats.path_fit:maximise", r"Fitting.*0:00:", ["--draws", 0]),
        ("mslt.rate_models.source:use_kernel", r"Draws.*0%", ["--average"]),
    ],
    ids=["the fit", "draws"],
)
def test_a_model_of_rates_names_its_waits(tmp_path, function, awaited, flags):
    mslt.datasets.load("cohort").to_csv(path := tmp_path / "cohort.csv", index=False)
    model = ["--absorbing", "circulatory,other", "--formula", "age + smoker"]
    found, text = on_a_terminal(function, awaited, "spells", path, *model, *flags)
    assert found == 0
    assert re.search(awaited, text.rpartition(ERASE_LINE)[0])
