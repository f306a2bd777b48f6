"""Kernels give the same numbers whatever the state of Numba's cache."""

import importlib.util
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

import mslt
from mslt.core.compiling import compiler

# Its eight bytes can be found in the machine code.
FACTOR = 0x1122334455667


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def fresh(tmp_path, cache, monkeypatch):
    """Give a function that returns the kernel as a new process would find it."""

    def kernel(factor=FACTOR):
        path, text = tmp_path / "scaling.py", f"def scale(x):\n    return x * {factor}\n"
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
        module = importlib.util.module_from_spec(
            importlib.util.spec_from_file_location("scaling", path)
        )
        monkeypatch.setitem(sys.modules, "scaling", module)
        exec(compile(text, path, "exec"), vars(module))
        return compiler(nogil=True)(module.scale)

    return kernel


def comes_from_cache(kernel):
    assert kernel(3) == 3 * FACTOR
    return bool(kernel.stats.cache_hits)


def test_a_sound_cache_is_used(fresh):
    assert [comes_from_cache(fresh()) for _ in range(2)] == [False, True]


def test_no_folder_can_be_written(fresh, cache, tmp_path, monkeypatch):
    # Permissions do not stop root, but a file in a folder's place does.
    for blocked in (cache, tmp_path / "__pycache__"):
        blocked.touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(cache))
    kernel = fresh()
    assert not comes_from_cache(kernel)
    assert kernel.stats.cache_path is None
    assert kernel.targetoptions["nogil"]


def test_the_folder_goes_away(fresh, cache):
    kernel = fresh()
    shutil.rmtree(cache)
    cache.touch()
    assert not comes_from_cache(kernel)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"], ids=["index", "data"])
@pytest.mark.parametrize(
    "damage",
    [lambda old: b"", lambda old: old[: len(old) // 2], lambda old: old[::-1]],
    ids=["empty", "truncated", "corrupt"],
)
def test_a_damaged_file_is_replaced(fresh, cache, pattern, damage):
    fresh()(3)
    (path,) = cache.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert [comes_from_cache(fresh()) for _ in range(2)] == [False, True]


def test_damaged_machine_code_is_not_run(fresh, cache):
    fresh()(3)
    (path,) = cache.rglob("*.nbc")
    content = path.read_bytes()
    # Some processors build a constant from pieces, so a name in the file is changed too.
    changed = bytearray(content.replace(FACTOR.to_bytes(8, "little"), bytes(8)))
    changed[content.index(b"scale") + 1] ^= 1
    path.write_bytes(changed)
    assert [comes_from_cache(fresh()) for _ in range(2)] == [False, True]


def test_code_for_other_types_is_not_run(fresh, cache):
    kernel = fresh()
    kernel(3), kernel(0.5)
    for_integers, for_floats = sorted(cache.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert fresh()(0.5) == FACTOR / 2


def test_a_failed_save_does_not_revive_older_code(fresh, cache):
    assert fresh(factor=2)(3) == 6
    (index,), (data,) = cache.rglob("*.nbi"), cache.rglob("*.nbc")
    kernel, before = fresh(), resource.getrlimit(resource.RLIMIT_FSIZE)
    room_for_the_index = (index.stat().st_size + data.stat().st_size) // 2
    resource.setrlimit(resource.RLIMIT_FSIZE, (room_for_the_index, before[1]))
    try:
        found = kernel(3)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert found == 3 * FACTOR
    assert [comes_from_cache(fresh()) for _ in range(2)] == [False, True]


def test_a_numba_with_other_internals_gets_no_cache(fresh, cache, monkeypatch):
    monkeypatch.delattr(caching.IndexDataCacheFile, "flush")
    assert not comes_from_cache(fresh())
    assert not list(cache.rglob("*.nb?"))


def test_no_kernel_asks_numba_for_a_cache_itself():
    sources = Path(mslt.__file__).parent.rglob("*.py")
    asking = [path.name for path in sources if "cache=True" in path.read_text(encoding="utf-8")]
    assert asking == ["compiling.py"]


def test_numba_is_not_loaded_before_a_kernel_is_made():
    code = "import sys, mslt.core.simulation; print('numba' in sys.modules)"
    source = Path(mslt.__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=source).strip() == b"False"


def test_a_new_process_runs_a_cached_kernel_without_the_compilers_modules(tmp_path):
    (tmp_path / "kernel.py").write_text(
        "import sys, numpy as np\n"
        "from mslt.core.compiling import compiler\n"
        "total = compiler()(lambda n: np.ones(n).sum())\n"
        "print(total(3), 'numba.typed.typeddict' in sys.modules)\n"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(mslt.__file__).parents[1])}
    call = [sys.executable, tmp_path / "kernel.py"]
    said = [subprocess.check_output(call, env=environment).split() for _ in range(2)]
    assert said == [[b"3.0", b"True"], [b"3.0", b"False"]]
