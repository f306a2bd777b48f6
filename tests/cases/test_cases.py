"""Small files that each stand for a kind of fault, with the right outcome in cases.toml."""

import io
import shlex
import tomllib
from pathlib import Path

import pandas as pd
import pytest

CASES = [
    pytest.param(path.parent, case, id=f"{path.parent.name}: {case['run'][:60]}")
    for path in sorted(Path(__file__).parent.glob("*/cases.toml"))
    for case in tomllib.loads(path.read_text(encoding="utf-8"))["case"]
]


def cell(text, case):
    rows = pd.read_csv(io.StringIO(text), dtype=str)
    for name, label in case.get("row", {}).items():
        labels = rows[name] if isinstance(label, str) else pd.to_numeric(rows[name], "coerce")
        rows = rows[labels == label]
    return float(rows[case.get("column", "years" if "years" in rows else "value")].iloc[0])


@pytest.mark.parametrize(("folder", "case"), CASES)
def test_case(cli, monkeypatch, folder, case):
    monkeypatch.chdir(folder)
    run = cli(*shlex.split(case["run"]), "--format", "csv")
    alarms = [line for line in run.err.splitlines() if "Warning" in line or "error:" in line]

    def says(key):
        words = [word.lower() for word in case.get(key, ())]
        return key in case and any(all(word in line.lower() for word in words) for line in alarms)

    if says("or_warns"):
        return
    assert says("warns") == ("warns" in case)
    assert not says("never")
    assert run.status == 0 or ("warns" in case and "value" not in case), run.err
    if run.status == 0 and "above" in case:
        assert not cell(run.out, case) <= case["above"]
    elif "value" in case:
        assert cell(run.out, case) == pytest.approx(case["value"], abs=case.get("within", 1e-3))
