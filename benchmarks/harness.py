"""Timing and reporting for the benchmarks. Each `bench_*.py` has a `main(scale)`."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

SHARED = Path(__file__).resolve().parents[2] / "shared"
missed = []

# A child's peak memory starts at its parent's, so a small process stands between them.
_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Seconds(float):
    """The time that some work measured itself, as R does to leave out its start."""


def median_time(work, repeats=3):
    """Return the median time of several calls, in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(result if isinstance(result, Seconds) else time.perf_counter() - started)
    return median(times), result


def median_times(*works, repeats=9):
    """Return each function's median time. They take turns, so that a slow spell hits all."""
    rounds = [[median_time(work, 1)[0] for work in works] for _ in range(repeats)]
    return [median(times) for times in zip(*rounds, strict=True)]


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
    if least is not None or most is not None:
        is_met = value >= least if most is None else value <= most
        target = f"at least {least:g}" if most is None else f"at most {most:g}"
        verdict = f"  (target {target}: {'met' if is_met else 'MISSED'})"
        missed.extend([] if is_met else [what])
    print(f"  {what}: {value:,.4g} {unit}".rstrip() + verdict, flush=True)
