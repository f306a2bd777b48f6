"""Running independent tasks side by side, and deciding when compiled code is worth loading.

Work is cut into tasks by its size alone, never by the number of workers, and each task seeds its
own generator. That is why a seed gives the same numbers for any `--jobs`.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

import numpy as np

from mslt.progress import progress

Task = TypeVar("Task")
Result = TypeVar("Result")

# Below this many matrix cells NumPy finishes before Numba would have loaded.
COMPILE_FROM_CELLS = 2_000_000

_expected_cells: ContextVar[int] = ContextVar("expected_cells", default=0)
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


@contextmanager
def expecting(cells: int) -> Iterator[None]:
    """Declare the size of a whole job, so that each of its chunks takes the compiled path."""
    token = _expected_cells.set(cells)
    try:
        yield
    finally:
        _expected_cells.reset(token)


def worth_compiling(cells: int) -> bool:
    """Say whether an array of this size, or the job it belongs to, repays loading Numba."""
    return max(cells, _expected_cells.get()) >= COMPILE_FROM_CELLS


def generator(seed: int, *key: int) -> "np.random.Generator":
    """Return the random stream that belongs to one task."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def spans(total: int, size: int) -> list[slice]:
    """Cut `range(total)` into slices of `size`."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def map_threads(
    work: Callable[[Task], Result], tasks: Sequence[Task], jobs: int | None = None
) -> list[Result]:
    """Run `work` on each task in this process, in order. A nested call stays on its thread."""
    workers = min(_threads.get() or jobs or _cores(), len(tasks))

    def alone(task: Task) -> Result:
        _threads.set(1)
        return work(task)

    if len(tasks) == 1 and jobs is None:
        return [work(tasks[0])]
    if workers <= 1:
        return [copy_context().run(alone, task) for task in tasks]

    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(workers)
    try:
        futures = [pool.submit(copy_context().run, alone, task) for task in tasks]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def map_tasks(
    work: Callable[[Task], Result],
    tasks: Sequence[Task],
    jobs: int | None = None,
    label: str | None = None,
) -> list[Result]:
    """Run tasks that share no memory: `work`, the tasks and the results can all be pickled.

    With a `label`, a long run shows a progress bar.
    """
    with progress(label, len(tasks)) as advance:

        def counted(task: Task) -> Result:
            result = work(task)
            advance(1)
            return result

        return map_threads(counted, tasks, jobs)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
