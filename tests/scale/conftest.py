import tempfile

import pytest

from mslt.inputs.streaming import partitioning
from mslt.io import datasets


@pytest.fixture
def small_parts(monkeypatch, tmp_path):
    """Stream a small file in several parts, and check that no temporary file is left."""
    monkeypatch.setattr(datasets, "BATCH_ROWS", 2500)
    monkeypatch.setattr(partitioning, "PART_ROWS", 3000)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield
    assert not list(scratch.iterdir())
