"""Timing and reporting for the benchmarks. Each `bench_*.py` has a `main(scale)`."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

SHARED = Path(__file__).resolve().parents[2] / "shared"

# A child's peak memory starts at its parent's, so a small process stands between them.
_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def best_time(work, repeats=3):
    """Return the shortest time of several calls, in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def best_times(*works, repeats=9):
    """Return the shortest time of each function. They take turns, so that a slow spell hits all."""
    rounds = [[best_time(work, 1)[0] for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def command(*arguments):
    """Return a function that runs the command line in a new process and returns its output."""
    return program(sys.executable, "-m", "mslt", *arguments)


def program(*arguments):
    call = [str(argument) for argument in arguments]
    return lambda: subprocess.run(call, check=True, capture_output=True, text=True).stdout


def measured_command(*arguments, **environment):
    """Run the command line once, and return its seconds and its peak memory in megabytes."""
    call = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "mslt", *map(str, arguments)]
    done = subprocess.run(call, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return seconds, _megabytes(peak)


def has_r(package):
    """Say whether R and one of its packages are installed, and say so if not."""
    found = shutil.which("Rscript") is not None
    if found:
        check = ["Rscript", "-e", f"library({package})"]
        found = subprocess.run(check, capture_output=True).returncode == 0
    if not found:
        print(f"  R with {package} is not installed: going on without that comparison")
    return found


def peak_megabytes():
    """Return this process's peak resident memory."""
    import resource

    return _megabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def _megabytes(peak):
    return peak / 2**20 if sys.platform == "darwin" else peak / 2**10


def report(what, value, unit="", least=None, most=None):
    """Print one figure, and whether it meets its target."""
    verdict = ""
    if least is not None:
        verdict = f"  (target at least {least:g}: {'met' if value >= least else 'MISSED'})"
    if most is not None:
        verdict = f"  (target at most {most:g}: {'met' if value <= most else 'MISSED'})"
    print(f"  {what}: {value:,.4g} {unit}".rstrip() + verdict, flush=True)
