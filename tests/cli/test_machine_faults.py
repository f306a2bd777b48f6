"""A full disk, a short write and a lack of memory end in one message, and spoil no file."""

import errno
import fcntl
import os
import resource
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import mslt
from mslt.io.files import damaged


@contextmanager
def room_for(size):
    """Fail any write past `size` bytes of a file, as a full disk does."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    # Python 3.11 would leave its own cached modules cut short.
    sys.dont_write_bytecode, was = True, sys.dont_write_bytecode
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        sys.dont_write_bytecode = was


def process(*arguments, first="", stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **variables):
    """Run the command in a process of its own, after the Python code `first`."""
    code = f"from resource import *\nfrom mslt.cli.app import main\n{first}\nmain()"
    variables = {"PYTHONPATH": str(Path(mslt.__file__).parents[1]), **variables}
    return subprocess.run(
        [sys.executable, "-B", "-c", code, *map(str, arguments)],
        env=os.environ | {"PYTHONUNBUFFERED": ""} | variables,
        stdout=stdout,
        stderr=stderr,
        text=True,
    )


def message(run, status=2):
    assert run.returncode == status, run.stderr
    (line,) = run.stderr.splitlines()
    assert line.startswith("mslt: error: ")
    return line


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def rates(tmp_path_factory):
    # Loading matplotlib may write its list of fonts, which must not be cut short.
    import matplotlib.font_manager  # noqa: F401

    path = tmp_path_factory.mktemp("data") / "rates.csv"
    mslt.datasets.load("rates").to_csv(path, index=False)
    return "rates", path, "--by", "sex"


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "extension", ["csv", "json", "xlsx", "parquet", "dta", "html", "mslt", "png", "svg", "pdf"]
)
def test_a_full_disk_keeps_the_old_file(cli, rates, tmp_path, extension):
    path = tmp_path / f"result.{extension}"
    path.write_text("as it was")
    asked = ("--plot", "survivors") if extension in ("png", "svg", "pdf") else ()
    with room_for(500):
        run = cli(*rates, *asked, "--out", path)
    assert run.refused(f"Cannot write {path}: File too large. Raise the limit")
    assert contents(tmp_path) == {path.name: "as it was"}


def test_a_writer_that_fails_anew_while_it_tidies_up(cli, rates, tmp_path, monkeypatch):
    def write(path, content):
        try:
            raise OSError(errno.ENOSPC, "full")
        finally:
            raise AttributeError("pos")

    monkeypatch.setattr(Path, "write_bytes", write)
    assert cli(*rates, "--out", tmp_path / "result.csv").refused("No space left", "Make room")


def test_python_names_the_file_that_did_not_fit(tmp_path):
    table = mslt.from_rates(mslt.datasets.load("rates"), by="sex")
    with pytest.raises(mslt.MsltError, match=r"table\.mslt: File too large"), room_for(500):
        table.save(tmp_path / "table.mslt")
    assert not contents(tmp_path)


def test_examples_are_copied_all_or_none(cli, tmp_path):
    with room_for(100_000):
        run = cli("example", "--copy", tmp_path)
    assert run.refused("panel.csv", "File too large")
    assert not contents(tmp_path)


def test_streaming_removes_what_it_wrote(cli, tmp_path, monkeypatch):
    mslt.datasets.load("panel").to_parquet(tmp_path / "panel.parquet")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with room_for(5_000):
        run = cli("panel", tmp_path / "panel.parquet", "--stream")
    assert run.refused("File too large", "TMPDIR")
    assert os.listdir(tmp_path) == ["panel.parquet"]


@pytest.mark.parametrize("help", [(), ("--help",)], ids=["result", "help"])
def test_standard_output_on_a_full_disk(rates, help):
    with open("/dev/full", "w") as full:
        assert "standard output: No space left" in message(process(*rates, *help, stdout=full))


def test_the_status_tells_when_no_message_can():
    with open("/dev/full", "w") as full:
        assert process("--version", stdout=full, stderr=full).returncode == 2


@pytest.mark.parametrize("unbuffered", ["", "1"], ids=["buffered", "unbuffered"])
def test_a_file_that_takes_part_of_the_output(tmp_path, unbuffered):
    limit = "setrlimit(RLIMIT_FSIZE, (3, 3))"
    with open(tmp_path / "out", "w") as file:
        run = process("--version", first=limit, stdout=file, PYTHONUNBUFFERED=unbuffered)
    assert "File too large. The output is incomplete" in message(run)


@pytest.mark.parametrize("unbuffered", ["", "1"], ids=["buffered", "unbuffered"])
def test_a_pipe_that_takes_part_of_the_output(rates, unbuffered):
    reader, writer = os.pipe2(os.O_NONBLOCK)
    fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, 4096)
    long = "--measure", "table", "--format", "json"
    with open(reader), open(writer, "w") as pipe:
        run = process(*rates, *long, stdout=pipe, PYTHONUNBUFFERED=unbuffered)
    assert "The output is incomplete" in message(run)


@pytest.mark.parametrize("help", [(), ("--help",)], ids=["result", "help"])
def test_a_closed_pipe_is_no_fault(rates, help):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        run = process(*rates, *help, stdout=pipe)
    assert (run.returncode, run.stderr) == (0, "")


def test_libraries_that_do_not_fit_in_memory(rates):
    limit = (
        "size = int(open('/proc/self/statm').read().split()[0]) * getpagesize() + 20 * 2**20\n"
        "setrlimit(RLIMIT_AS, (size, size))"
    )
    assert "not enough memory" in message(process(*rates, first=limit), status=3)


@pytest.mark.parametrize("error", [SystemError, ImportError])
def test_a_library_that_gives_no_reason(cli, rates, tmp_path, monkeypatch, error):
    command = *rates, "--out", tmp_path / "result.csv"
    monkeypatch.setattr(os, "fsync", raising(error()))
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**30, 2**30))
    assert cli(*command).status == 3
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (resource.RLIM_INFINITY,) * 2)
    with pytest.raises(error):
        cli(*command)


def start_a_huge_thread():
    before = threading.stack_size(2**60)
    try:
        threading.Thread().start()
    finally:
        threading.stack_size(before)


def fail_inside_a_reader():
    with damaged("data.parquet", "Parquet"):
        start_a_huge_thread()


def raising(error):
    def fail(*given, **named):
        raise error

    return fail


@pytest.mark.parametrize(
    "fault",
    [
        lambda: bytearray(2**60),
        lambda: np.empty(2**60, np.uint8),
        lambda: pa.allocate_buffer(2**60, pa.system_memory_pool()),
        start_a_huge_thread,
        fail_inside_a_reader,
        raising(OSError(errno.ENOMEM, "mmap")),
        raising(ImportError("libarrow.so: failed to map segment from shared object")),
        raising(pa.ArrowException("Unknown error: Failed to launch worker thread")),
    ],
    ids=["python", "numpy", "arrow", "thread", "reader", "system", "library", "arrow-thread"],
)
def test_memory_ends_while_a_file_is_written(cli, rates, tmp_path, monkeypatch, fault):
    (tmp_path / "result.csv").write_text("as it was")
    monkeypatch.setattr(os, "fsync", lambda number: fault())
    run = cli(*rates, "--out", tmp_path / "result.csv")
    assert (run.status, run.out, run.err.count("\n")) == (3, "", 1)
    assert run.err.startswith("mslt: error: There is not enough memory")
    assert contents(tmp_path) == {"result.csv": "as it was"}


def test_python_keeps_a_memory_error(tmp_path, monkeypatch):
    table = mslt.from_rates(mslt.datasets.load("rates"), by="sex")
    monkeypatch.setattr(os, "fsync", raising(MemoryError()))
    with pytest.raises(MemoryError):
        table.save(tmp_path / "table.mslt")
    assert not contents(tmp_path)


def test_other_errors_are_not_blamed_on_memory(cli, rates, tmp_path, monkeypatch):
    assert cli("rates", "out of memory.csv").refused("cannot be read")
    assert cli(*rates, "out of memory").refused("out of memory")
    monkeypatch.setattr(os, "fsync", raising(RuntimeError("a bug")))
    with pytest.raises(RuntimeError, match="a bug"):
        cli(*rates, "--out", tmp_path / "result.csv")


def test_a_calling_program_may_redirect_the_streams():
    first = "import atexit, io, os, sys; sys.stdout = text = io.StringIO(); "
    first += "atexit.register(lambda: os.write(2, text.getvalue().encode()))"
    run = process("--version", first=first)
    assert (run.returncode, run.stderr.strip()) == (0, mslt.__version__)
