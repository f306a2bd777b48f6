"""Small files that each stand for a kind of fault, with the right outcome in cases.toml."""

import shlex
import tomllib
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(__file__).parent / "cases"
CASES = tomllib.loads((FOLDER / "cases.toml").read_text(encoding="utf-8"))["case"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["run"][:60])
def test_case(cli, monkeypatch, case):
    monkeypatch.chdir(FOLDER)
    run = cli(*shlex.split(case["run"]), "--format", "csv")
    alarms = [line for line in run.err.splitlines() if "Warning" in line or "error:" in line]

    def says(words):
        return any(all(word.lower() in line.lower() for word in words) for line in alarms)

    assert says(case["warns"]) if "warns" in case else run.status == 0
    assert "never" not in case or not says(case["never"])
    if case.keys() & {"value", "above"} and not ("or_warns" in case and says(case["or_warns"])):
        rows = run.frame
        for name, label in case["row"].items():
            rows = rows[rows[name] == label]
        found = rows[case.get("column", "years")].iloc[0]
        if "above" in case:
            assert pd.isna(found) or found > case["above"]
        else:
            assert found == pytest.approx(case["value"], abs=case.get("within", 1e-3))
