"""A progress bar on standard error, shown only in a terminal and only once a run proves long."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

PATIENCE_SECONDS = 1.0
_one_bar = threading.Lock()


@contextmanager
def progress(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that any thread may call with the amount of work it has just done."""
    if label is None or not (sys.stderr and sys.stderr.isatty() and _one_bar.acquire(False)):
        yield lambda amount: None
        return
    started, done, counting = time.monotonic(), 0, threading.Lock()
    show: Callable[[int], None] | None = None

    def advance(amount: int) -> None:
        nonlocal done, show
        with counting:
            done += amount
            if show is None and done < total and time.monotonic() - started > PATIENCE_SECONDS:
                show = _open_bar(stack, label, total)
            if show is not None:
                show(done)

    with ExitStack() as stack:
        stack.callback(_one_bar.release)
        yield advance


def _open_bar(stack: ExitStack, label: str, total: int) -> Callable[[int], None]:
    from rich.console import Console
    from rich.progress import Progress

    bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
    task = bar.add_task(label, total=total)
    return lambda done: bar.update(task, completed=done)
