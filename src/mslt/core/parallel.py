"""Running independent tasks side by side, and deciding when compiled code is worth loading.

Work is cut into tasks by its size alone, never by the number of workers, and each task seeds its
own generator. That is why a seed gives the same numbers for any `--jobs`.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from functools import partial, wraps
from typing import Any, TypeAlias, TypeVar

import numpy as np

from mslt.arguments import Arguments, Result
from mslt.errors import MsltError
from mslt.progress import progress

Task = TypeVar("Task")
# A `dask.distributed.Client`, or None. Dask is optional, so its type cannot be named.
Client: TypeAlias = Any

# Below this many matrix cells NumPy finishes before Numba would have loaded.
COMPILE_FROM_CELLS = 2_000_000

_expected_cells: ContextVar[int] = ContextVar("expected_cells", default=0)
_threads: ContextVar[int | None] = ContextVar("threads", default=None)
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
_client: ContextVar[Any] = ContextVar("client", default=None)


@contextmanager
def on_cluster(client: Client) -> Iterator[None]:
    """Send `map_tasks` to a Dask client. None changes nothing."""
    token = _client.set(_client.get() if client is None else client)
    try:
        yield
    finally:
        _client.reset(token)


def takes_client(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function on the cluster of its keyword `client`. The tables that it makes keep it."""

    @wraps(function)
    def spread(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        client = named.get("client")
        if client is not None and not _is_open(client):
            raise MsltError(f"client must be an open dask.distributed.Client, but got {client!r}.")
        with on_cluster(client):
            return function(*given, **named)

    return spread


class Place:
    """Where work was being sent when this was made, for work that is asked for later.

    Once the client is closed, and in a pickled copy, the work stays on this machine.
    """

    def __init__(self) -> None:
        self._client = _client.get()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Place, ()

    def resumed(self) -> AbstractContextManager[None]:
        return on_cluster(self._client if _is_open(self._client) else None)


def _is_open(client: Client) -> bool:
    is_client = hasattr(client, "submit") and hasattr(client, "wait_for_workers")
    return is_client and client.status not in ("closing", "closed")


@contextmanager
def expecting(cells: int) -> Iterator[None]:
    """Declare the size of a whole job, so that each of its chunks takes the compiled path."""
    token = _expected_cells.set(max(cells, _expected_cells.get()))
    try:
        yield
    finally:
        _expected_cells.reset(token)


def worth_compiling(cells: int, effort: int = 1) -> bool:
    """Say whether an array of this size, or the job it belongs to, repays loading Numba.

    `effort` is the work that each cell takes, as a multiple of that in a plain table.
    """
    return max(cells, _expected_cells.get()) * effort >= COMPILE_FROM_CELLS


def generator(seed: int, *key: int) -> "np.random.Generator":
    """Return the random stream that belongs to one task."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def spans(total: int, size: int) -> list[slice]:
    """Cut `range(total)` into slices of `size`."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def check_wanted() -> None:
    """End a task whose result nobody awaits any longer. Long tasks call this now and then."""
    abandoned = _abandoned.get()
    if abandoned is not None and abandoned.is_set():
        raise KeyboardInterrupt


def map_threads(
    work: Callable[[Task], Result],
    tasks: Sequence[Task],
    jobs: int | None = None,
    label: str | None = None,
) -> list[Result]:
    """Run `work` on each task in this process, in order. A nested call stays on its thread.

    With a `label`, a long run shows a progress bar.
    """
    if label is not None:
        with progress(label, len(tasks)) as advance:

            def counted(task: Task) -> Result:
                result = work(task)
                advance(1)
                return result

            return map_threads(counted, tasks, jobs)

    workers = _threads.get() or jobs or cores()
    abandoned = _abandoned.get() or threading.Event()

    def run(task: Task) -> Result:
        _abandoned.set(abandoned)
        check_wanted()
        # A lone task may share out its own parts.
        _threads.set(workers if len(tasks) == 1 else 1)
        return work(task)

    if min(workers, len(tasks)) <= 1:
        return [copy_context().run(run, task) for task in tasks]

    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(min(workers, len(tasks)))
    try:
        futures = [pool.submit(copy_context().run, run, task) for task in tasks]
        return [future.result() for future in futures]
    except BaseException:
        abandoned.set()
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def map_tasks(
    work: Callable[[Task], Result],
    tasks: Sequence[Task],
    jobs: int | None = None,
    label: str | None = None,
) -> list[Result]:
    """Run tasks that share no memory, on the cluster if there is one.

    `work`, the tasks and the results can all be pickled. With a `label`, a long run shows a
    progress bar.
    """
    if _client.get() is None:
        return map_threads(work, tasks, jobs, label)

    from mslt.core.cluster import map_on

    with progress(label, len(tasks)) as advance:
        sized = partial(_with_job_size, _expected_cells.get(), work)
        return map_on(_client.get(), sized, tasks, advance)


def _with_job_size(cells: int, work: Callable[[Task], Result], task: Task) -> Result:
    # A cluster's thread runs one task, which starts no threads of its own.
    with expecting(cells):
        return map_threads(work, [task], jobs=1)[0]


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
