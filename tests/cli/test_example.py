import subprocess
import sys

import pandas as pd
import pytest

import mslt

from support import pick


def test_example_prints_a_table_and_its_notes(cli):
    run = cli("example")
    assert run.status == 0
    assert run.out.splitlines()[0].split() == [
        "sex",
        "age",
        "start",
        "disabled",
        "healthy",
        "total",
    ]
    assert "Notes:" in run.err


def test_copied_files_repeat_the_example(cli, tmp_path):
    assert cli("example", "--copy", tmp_path).status == 0
    assert {path.stem for path in tmp_path.iterdir()} == set(mslt.datasets.names())
    flags = "--by", "sex", "--radix", "healthy=0.95,disabled=0.05", "--format", "csv"
    repeated = cli("probabilities", tmp_path / "probabilities.csv", *flags).frame
    pd.testing.assert_frame_equal(repeated, cli("example", "--format", "csv").frame)


def test_copy_keeps_an_edited_template(cli, tmp_path):
    (tmp_path / "rates.csv").write_text("mine")
    assert cli("example", "--copy", tmp_path).refused("rates.csv", "overwritten")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_simulated_counts_come_from_the_published_model():
    settings = {"by": "sex", "radix": "healthy"}
    model = mslt.from_probabilities(mslt.datasets.load("probabilities"), **settings).expectancy()
    counted = mslt.from_rates(mslt.datasets.load("rates"), draws=200, seed=1, **settings)
    row = {"sex": "male", "start": "all", "state": "healthy"}
    found = pick(counted.expectancy(), **row)
    assert found["years"] == pytest.approx(pick(model, **row)["years"], abs=3 * found["se"])


@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [(["--help"], {"pandas", "numpy"}), (["example"], {"numba", "scipy", "matplotlib"})],
)
def test_short_runs_load_nothing_heavy(arguments, heavy):
    code = f"import sys; from mslt.cli.app import run; run({arguments}); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "mslt.cli.app" in loaded
    assert not heavy & loaded
