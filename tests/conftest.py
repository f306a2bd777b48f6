import gc
import io
import os
import textwrap
from dataclasses import dataclass

import pandas as pd
import pytest
from hypothesis import settings

from mslt.cli import app

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# As in the command itself: with so many modules loaded, frequent collections take 6% of the time.
gc.set_threshold(200_000)


def _fail_skips_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_skips_in_ci((yield))


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def frame(self):
        """The result of a run with --format csv."""
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))

    def refused(self, *words):
        """Say whether the run ended as bad input should, with these words in its one message."""
        message = self.err.startswith("mslt: error:") and self.err.count("\n") == 1
        return self.status == 2 and not self.out and message and all(w in self.err for w in words)


@pytest.fixture
def cli(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        capsys.readouterr()
        status = app.run([str(argument) for argument in arguments])
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture
def write(tmp_path):
    """Write text to a file and return its path."""

    def write_file(text, name="input.csv"):
        path = tmp_path / name
        path.write_text(textwrap.dedent(text).strip() + "\n", encoding="utf-8")
        return path

    return write_file
