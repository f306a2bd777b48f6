"""Running tasks on a Dask cluster. Dask is imported only here, and only when one is asked for."""

import math
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from mslt.errors import MsltError
from mslt.version import __version__

# Enough for idle workers to find work, and few enough that shared arrays are not sent too often.
BUNDLES_PER_THREAD = 8
PATIENCE_SECONDS = 10

_checked: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yield a client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise MsltError(
            '--scheduler needs Dask. Install it with: pip install "mslt[cluster]"'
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
    from distributed.comm.core import CommClosedError

    futures: dict[Any, slice] = {}
    results: list[Any] = [None] * len(tasks)
    try:
        size = math.ceil(len(tasks) / (BUNDLES_PER_THREAD * _threads(client))) or 1
        for first in range(0, len(tasks), size):
            # Pickled here, a bundle holds each shared array once and Dask does not search it.
            bundle = pickle.dumps((work, tasks[(own := slice(first, first + size))]))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                futures[client.submit(_run, bundle, pure=False)] = own
        for future in as_completed(list(futures), loop=client.loop):
            results[futures[future]] = done = future.result()
            advance(len(done))
    except KilledWorker:
        raise MsltError(
            "The cluster's workers died again and again on one task. Give them more memory."
        ) from None
    except (CancelledError, CommClosedError):
        raise MsltError(
            "The Dask scheduler was lost, or the work was cancelled there. Check it, and run again."
        ) from None
    finally:
        # Cancelling needs the scheduler, whose loss must not hide the error that says so.
        with suppress(Exception):
            if client.status == "running":
                client.cancel(list(futures))
    return results


def _run(bundle: bytes) -> list[Any]:
    work, tasks = pickle.loads(bundle)
    return [work(task) for task in tasks]


def _threads(client: Any) -> int:
    """Count the cluster's threads, once sure that they would compute what this machine does."""
    try:
        client.wait_for_workers(1, timeout=PATIENCE_SECONDS)
    except TimeoutError:
        raise MsltError("The Dask cluster has no workers. Start some, and run again.") from None
    threads, checked = client.nthreads(), _checked.setdefault(client, set())
    if new := list(threads.keys() - checked):
        # NumPy's random streams may change between its versions.
        for package, ours in (("mslt", __version__), ("numpy", np.__version__)):
            answers = client.run(version, package, workers=new, on_error="return")
            for worker, found in answers.items():
                if isinstance(found, PackageNotFoundError | str) and found != ours:
                    has = found if isinstance(found, str) else "none"
                    raise MsltError(
                        f"The worker at {worker} needs {package} {ours} to give the same numbers "
                        f"as this machine, but has {has}. Install that version there."
                    )
        checked.update(new)
    return max(1, sum(threads.values()))
