"""Run every benchmark beside its peer, then at ten times its size, each in a process of its own.

Give names, such as `tables panel`, to run only those.
"""

import os
import platform
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
CALL = """
import harness, {module}
{module}.main({scale})
harness.report("peak memory of the benchmark's own process", harness.peak_megabytes(), "MB")
raise SystemExit(bool(harness.missed))
"""


def main(names):
    modules = [f"bench_{name}" for name in names] or sorted(p.stem for p in HERE.glob("bench_*.py"))
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    failed = []
    for module in modules:
        for scale, size in (1, "usual size"), (10, "ten times the size"):
            print(f"\n== {module.removeprefix('bench_')}, {size}", flush=True)
            call = [sys.executable, "-c", CALL.format(module=module, scale=scale)]
            if subprocess.run(call, cwd=HERE).returncode:
                failed.append(f"{module} ({size})")
    if failed:
        sys.exit(f"Failed, or missed a target: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
