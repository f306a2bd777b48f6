"""Running tasks on a Dask cluster. Dask is imported only here, and only when one is asked for."""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from mslt.errors import MsltError

# Enough for idle workers to find work, and few enough that shared arrays are not sent too often.
BUNDLES_PER_THREAD = 8
PATIENCE_SECONDS = 10


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yield a client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise MsltError(
            '--scheduler needs Dask. Install it with: pip install ".[cluster]" in mslt\'s folder.'
        ) from None
    try:
        client = Client(address, timeout=PATIENCE_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise MsltError(
            f"No Dask scheduler answers at {address!r}. Check the address, such as "
            "tcp://HOST:8786, and that the scheduler is running."
        ) from None
    with client:
        yield client


def map_on(
    client: Any,
    work: Callable[[Any], Any],
    tasks: Sequence[Any],
    advance: Callable[[int], None],
) -> list[Any]:
    """Run `work` on each task, in order.

    The scheduler keeps each bundle of tasks, so one that is lost with its worker runs again.
    """
    from distributed import KilledWorker, as_completed

    size = math.ceil(len(tasks) / (BUNDLES_PER_THREAD * _threads(client))) or 1
    # Pickled here, a bundle holds each shared array once and Dask does not search through it.
    futures = {
        client.submit(_run, pickle.dumps((work, tasks[first : first + size])), pure=False): first
        for first in range(0, len(tasks), size)
    }
    results: list[Any] = [None] * len(tasks)
    try:
        for future in as_completed(list(futures), loop=client.loop):
            done = future.result()
            results[futures[future] : futures[future] + len(done)] = done
            advance(len(done))
    except KilledWorker:
        raise MsltError(
            "The cluster's workers died again and again on one task. Give them more memory."
        ) from None
    finally:
        client.cancel(list(futures))
    return results


def _run(bundle: bytes) -> list[Any]:
    from mslt.core.parallel import map_threads

    work, tasks = pickle.loads(bundle)
    return map_threads(work, tasks, jobs=1)


def _threads(client: Any) -> int:
    """Count the cluster's threads, once sure that they would compute what this machine does."""
    if not hasattr(client, "submit") or not hasattr(client, "wait_for_workers"):
        raise MsltError(f"client must be a dask.distributed.Client, but got {client!r}.")
    try:
        client.wait_for_workers(1, timeout=PATIENCE_SECONDS)
    except TimeoutError:
        raise MsltError("The Dask cluster has no workers. Start some, and run again.") from None
    # NumPy's random streams may change between its versions.
    for package in ("mslt", "numpy"):
        for worker, found in client.run(version, package, on_error="return").items():
            if isinstance(found, PackageNotFoundError | str) and found != version(package):
                has = found if isinstance(found, str) else "none"
                raise MsltError(
                    f"The worker at {worker} needs {package} {version(package)} to give the same "
                    f"numbers as this machine, but has {has}. Install that version there."
                )
    return max(1, sum(client.nthreads().values()))
