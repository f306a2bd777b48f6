"""A line of progress on standard error, shown only in a terminal and only once a run proves long.

It has a bar for work that is counted. Between such work, a command shows the time that passes.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta

from mslt.errors import MsltError

PATIENCE_SECONDS, REDRAW_SECONDS = 1.0, 0.25


@dataclass
class _Work:
    label: str
    total: int | None
    done: int = 0


class _Line(threading.Thread):
    """Draws the outermost of `works` that is counted in several parts, or else the innermost."""

    def __init__(self, work: _Work) -> None:
        super().__init__(daemon=True)
        self.works, self.ended, self._began = [work], threading.Event(), time.monotonic()

    def run(self) -> None:
        if self.ended.wait(PATIENCE_SECONDS):
            return
        from rich.console import Console
        from rich.progress import Progress

        bar = Progress(
            *Progress.get_default_columns()[:3],
            "{task.fields[passed]}",
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        # A terminal that has gone is for the command to report.
        with suppress(OSError, MsltError), bar:
            while works := list(self.works):
                work = next((each for each in works if each.total), works[-1])
                passed = timedelta(seconds=round(time.monotonic() - self._began))
                task = bar.add_task(
                    work.label, total=work.total, completed=work.done, passed=passed
                )
                if self.ended.wait(REDRAW_SECONDS):
                    return
                bar.remove_task(task)


_lines: list[_Line] = []
_changing = threading.Lock()


@contextmanager
def progress(label: str | None, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that any thread may call with the amount of work it has just done."""
    if label is None or not (sys.stderr and sys.stderr.isatty()):
        yield lambda amount: None
        return
    work = _Work(label, None if total == 1 else total)

    def advance(amount: int) -> None:
        with _changing:
            work.done += amount

    with _changing:
        if _lines:
            _lines[0].works.append(work)
        else:
            (new := _Line(work)).start()
            _lines.append(new)
        line = _lines[0]
    try:
        yield advance
    finally:
        with _changing:
            line.works = [each for each in line.works if each is not work]
        if not line.works:
            clear()


def clear() -> None:
    """Take the line away, as is needed before anything else is printed."""
    if isinstance(threading.current_thread(), _Line):
        return
    with _changing:
        lines, _lines[:] = list(_lines), []
    for line in lines:
        line.ended.set()
        line.join()
